"""The automatic basis on fronts, beside the expert GP: ``python -m benchmarks.fronts [NAME...]``.

``form`` fits the wall with its physics, and ``step`` times the network's step on two meshes.
"""

from __future__ import annotations

import sys
import time
import warnings
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.accuracy import Solves, outside, score, theirs
from benchmarks.measure import flux_error, record
from benchmarks.messages import network
from benchmarks.peers import ExpertGP
from benchmarks.problems.forms import Wall
from benchmarks.problems.front import Layer

PROBLEMS = {"wall": Wall, "layer": Layer}
SEED, TEST_SEED = 21, 22


def figures(data: wgp.Dataset, test: wgp.Dataset, far: wgp.Dataset) -> dict[str, Any]:
    """Of a fit with the default options, on solves in its range and on others outside."""
    start = time.process_time()
    model = wgp.fit(data, progress=False)
    seconds, report, beyond = time.process_time() - start, model.validate(test), model.validate(far)
    return {
        "basis": model.info["basis"],
        "seconds": seconds,
        "field": report.field_error,
        "flux": flux_error(report.predicted, report.true),
        "worst port": max(report.flux_error.values()),
        "imbalance": report.imbalance,
        "flux coverage": min(report.coverage.values()),
        "field coverage": report.field_coverage,
        "field outside": beyond.field_error,
        "field coverage outside": beyond.field_coverage,
    }


def compare(name: str) -> dict[str, Any]:
    """32 solves, tested on 32 others and on 16 outside the ranges."""
    problem = PROBLEMS.get(name, Wall)(MPI.COMM_SELF)
    design, test = problem.design(32, SEED), Solves(problem, problem.random(32, TEST_SEED))
    far = problem.dataset(outside(problem, 16))
    if name == "form":
        return figures(problem.recorded(design), test.data, far)
    train, volumes = Solves(problem, design), problem.space.volumes
    expert = theirs(ExpertGP(volumes=volumes), train)[0](test)
    return figures(train.data, test.data, far) | {
        "expert field": score(expert, test, volumes)["field"],
        "expert flux": flux_error(expert[1], test.fluxes),
    }


def step_times() -> dict[str, float]:
    """Median seconds of a step, by the number of cells. The meshes take turns."""
    steps = {}
    for n in (45, 354):
        problem = Wall(MPI.COMM_SELF, n)
        steps[len(problem.space.volumes)] = network(problem.dataset(problem.design(8, SEED)))
    times: dict[int, list[float]] = {cells: [] for cells in steps}
    for _ in range(60):
        for cells, step in steps.items():
            start = time.process_time()
            step()
            times[cells].append(time.process_time() - start)
    return {f"{cells:,} cells": float(np.median(each)) for cells, each in times.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or [*PROBLEMS, "form", "step"]:
        record(f"fronts_{part}", step_times() if part == "step" else compare(part))
