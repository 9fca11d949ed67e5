"""Changing shapes, beside POD with a GP on a grid: ``python -m benchmarks.shapes [NAME...]``."""

from __future__ import annotations

import sys
import time
import warnings
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
from scipy.spatial import KDTree

import dolfinx_whitneygp as wgp
from benchmarks.fronts import SEED, TEST_SEED, figures
from benchmarks.measure import flux_error, record
from benchmarks.peers import ExpertGP
from benchmarks.problems.shapes import CrackedBell, HoledPlate, Remeshed

PROBLEMS = {"plate": HoledPlate, "bell": CrackedBell}
GRID = 160  # points a side: about three to a cell's width


def on_grid(problem: Remeshed, train: wgp.Dataset, test: wgp.Dataset) -> dict[str, float]:
    """The expert GP on a common grid. Fields are linear across holes, and constant outside."""
    start, axes = time.process_time(), np.linspace(*problem.box, GRID).T
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)

    def spread(sample: Any) -> np.ndarray:
        points, u = sample.shape.centroids, sample.u
        distances, near = KDTree(points).query(grid, k=8)
        values = LinearNDInterpolator(points, u)(grid)
        values = np.where(np.isnan(values), u[near[:, 0]], values)
        # In the domain, a weighted linear fit: along walls the triangulation has long slivers.
        inside = distances[:, 0] < 0.75 * problem.size
        offsets = (points[near[inside]] - grid[inside, None]) / problem.size
        rows = np.concatenate([np.ones((*offsets.shape[:2], 1)), offsets], axis=2)
        weighted = rows.mT / (np.sum(offsets**2, axis=2)[:, None] + 0.01) ** 2
        values[inside] = np.linalg.solve(weighted @ rows, weighted @ u[near[inside], None])[:, 0, 0]
        return values

    def error(values: np.ndarray, sample: Any) -> float:
        found = RegularGridInterpolator(axes, values.reshape(GRID, GRID))(sample.shape.centroids)
        squares = np.array([(found - sample.u) ** 2, sample.u**2]) @ sample.shape.volumes
        return float(np.sqrt(squares[0] / squares[1]))

    def inputs(data: wgp.Dataset) -> list[np.ndarray]:
        numbers = np.array([sample.conditions.numbers for sample in data.samples])
        return np.hsplit(numbers[:, : None if problem.source else -1], [len(data.parameters)])

    known, true = (np.array([sample.totals for sample in data.samples]) for data in (train, test))
    peer = ExpertGP().fit(*inputs(train), np.array([*map(spread, train.samples)]), known)
    seconds, (fields, fluxes, std) = time.process_time() - start, peer.predict(*inputs(test))
    sources = np.array([s.conditions.numbers[-1] * s.shape.volume for s in test.samples])
    return {
        "grid seconds": seconds,
        "grid field": np.mean([*map(error, fields, test.samples)]),
        "grid round trip": np.mean([error(spread(s), s) for s in test.samples[:4]]),
        "grid flux": flux_error(fluxes, true),
        "grid imbalance": np.max(np.abs(fluxes.sum(1) - sources) / np.abs(fluxes).sum(1)),
        "grid flux coverage": np.mean(np.abs(fluxes - true) <= 1.96 * std, axis=0).min(),
    }


def compare(name: str) -> dict[str, Any]:
    """32 solves on 32 meshes, tested on 32 new meshes and on 8 with inputs outside the ranges."""
    problem = PROBLEMS[name](MPI.COMM_SELF)
    train, test = map(problem.dataset, (problem.design(32, SEED), problem.random(32, TEST_SEED)))
    # By up to a fifth of a range: further out, the hole or the crack would cut the outline.
    points = np.random.default_rng(TEST_SEED).uniform(-0.2, 1.2, (100, problem.dimension))
    far = problem.dataset([problem.at(p) for p in points if np.abs(p - 0.5).max() > 0.5][:8])
    return figures(train, test, far) | on_grid(problem, train, test)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PROBLEMS:
        record(f"shapes_{part}", compare(part))
