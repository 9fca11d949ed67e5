"""Every method on one problem, at each size and seed: ``python -m benchmarks.accuracy NAME``."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks import peers
from benchmarks.measure import costs, record, seconds
from benchmarks.names import SIZES
from benchmarks.problems.base import Problem
from benchmarks.problems.bell import Bell
from benchmarks.problems.diode import Diode2D
from benchmarks.problems.front import Front
from benchmarks.problems.heat3d import Heat3D

PROBLEMS: dict[str, Callable[[MPI.Comm], Problem]] = {
    "bell": Bell,
    "sharp_bell": lambda comm: Bell(comm, k=0.02),
    "diode": Diode2D,
    "heat": Heat3D,
    "inclusion": Front,
}
SEEDS = (6, 7, 8)
Z95 = 1.959964

# A trained method: inputs to (fields, fluxes, low, high), and one timed query of the fluxes.
Trained = tuple[Callable[["Solves"], Any], Callable[[], Any]]


class Solves:
    """Inputs and their solves, as a dataset and as the peers' arrays."""

    def __init__(self, problem: Problem, inputs: list[dict[str, Any]]) -> None:
        self.inputs, self.data = inputs, problem.dataset(inputs)
        samples, count = self.data.samples, len(problem.parameters)
        numbers = np.array([sample.conditions.numbers for sample in samples])
        self.z, self.b = numbers[:, :count], numbers[:, count : None if problem.source else -1]
        self.fields = np.array([sample.u for sample in samples])
        self.fluxes = np.array([sample.totals for sample in samples])
        self.sources = numbers[:, -1] * problem.space.complex.volume


def outside(problem: Problem, count: int) -> list[dict[str, Any]]:
    """Inputs outside the ranges, by up to half of their widths. Angles stay on their circle."""
    points = np.random.default_rng(32).uniform(-0.5, 1.5, (50 * count, problem.dimension))
    names = [name for _, name, span in problem.ranges() if isinstance(span, tuple)]
    bounded = points[:, [name not in problem.periodic for name in names]]
    return [problem.at(p) for p in points[((bounded < 0) | (bounded > 1)).any(1)][:count]]


def ours(train: Solves, seed: int, **options: Any) -> Trained:
    """This package."""
    model = wgp.fit(train.data, seed=seed, progress=False, **options)
    circuit, port = model.compile(), next(iter(model.space.ports))

    def predict(solves: Solves) -> Any:
        answers = [model.predict(**point) for point in solves.inputs]
        bands = np.array([[p.interval(name) for name in p.flux] for p in answers])
        fluxes = [list(p.flux.values()) for p in answers]
        return np.array([p.u.x.array for p in answers]), np.array(fluxes), *bands.transpose(2, 0, 1)

    return predict, lambda: circuit.predict(**train.inputs[0]).interval(port)


def theirs(peer: peers.Peer, train: Solves) -> Trained:
    """A peer."""
    peer.fit(train.z, train.b, train.fields, train.fluxes)

    def predict(solves: Solves) -> Any:
        fields, fluxes, std = peer.predict(solves.z, solves.b)
        bands = (None, None) if std is None else (fluxes - Z95 * std, fluxes + Z95 * std)
        return fields, fluxes, *bands

    return predict, lambda: peer.predict_flux(train.z[:1], train.b[:1])


def score(answer: Any, true: Solves, volumes: np.ndarray) -> dict[str, float]:
    """Errors are relative to each solve's own field, and to the sum of its ports' |flux|."""
    fields, fluxes, low, high = answer
    size = np.abs(true.fluxes).sum(1, keepdims=True)
    errors = np.abs(fluxes - true.fluxes) / size
    squares = (fields - true.fields) ** 2 @ volumes / (true.fields**2 @ volumes)
    result = {
        "field": np.sqrt(squares).mean(),
        "flux": errors.sum(1).mean(),
        "imbalance": (np.abs(fluxes.sum(1) - true.sources) / np.abs(fluxes).sum(1)).max(),
    }
    if low is not None:
        result["coverage"] = np.mean((low <= true.fluxes) & (true.fluxes <= high))
        result["width"] = np.median((high - low) / 2 / size) / errors.mean()
        result["median width"] = np.median((high - low) / 2 / size) / np.median(errors)
    return result


def compare(problem: Problem, train: Solves, tests: dict[str, Solves], seed: int) -> list[dict]:
    """One row for each method."""
    space, rows = problem.space, []
    shared = [problem.periodic.get(name) for name in problem.parameters], space.volumes, seed

    def deeponet() -> Trained:
        time = rows[0]["training"]
        return theirs(peers.DeepONet(*shared, centroids=space.centroids, seconds=time), train)

    methods: dict[str, Callable[[], Trained]] = {
        "whitneygp": lambda: ours(train, seed),
        "POD + GP, expert": lambda: theirs(peers.ExpertGP(*shared), train),
        "POD + GP, newcomer": lambda: theirs(peers.NewcomerGP(*shared), train),
        "DeepONet": deeponet,
    }
    if isinstance(problem, Bell):
        methods["pyMOR reduced basis"] = lambda: theirs(peers.ReducedBasis(problem), train)
    for name, method in methods.items():
        (predict, query), training, memory = costs(method)
        row = {"method": name, "size": len(train.z), "seed": seed, "training": training}
        row |= {"memory": memory, "query": seconds(query, 50)}
        rows.append(row | {k: score(predict(t), t, space.volumes) for k, t in tests.items()})
    return rows


def main(name: str) -> None:
    """Measure and record."""
    warnings.simplefilter("ignore")
    problem = PROBLEMS[name](MPI.COMM_SELF)
    tests = {"in": Solves(problem, problem.random(128, 31))}
    fresh = iter(problem.random(9, 13))
    solve = seconds(lambda: problem.solve(**next(fresh)), 9)
    tests["out"] = Solves(problem, outside(problem, 64))
    warm = Solves(problem, problem.design(16, 99))  # pays for imports, outside the timings
    ours(warm, 0, basis="network", steps=10)
    if isinstance(problem, Bell):
        peers.ReducedBasis(problem)
    rows = []
    for seed in SEEDS:
        for size in SIZES:
            rows += compare(problem, Solves(problem, problem.design(size, seed)), tests, seed)
    record(f"accuracy_{name}", {"cells": len(problem.space.volumes), "solve": solve, "rows": rows})


if __name__ == "__main__":
    main(sys.argv[1])
