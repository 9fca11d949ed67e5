"""Schemes with a history, beside their solvers: ``python -m benchmarks.history JOB [SEED]``.

Each model is a default fit. The tests are other waveforms at other parameters, and at least twice
as long as training's runs. ``large`` is the notched bar on 50,000 cells.
"""

from __future__ import annotations

import sys
import time
import warnings
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.measure import in_turns, record
from benchmarks.problems.history import Bdf2Heat, Loading, NewmarkBeam, NotchedBar

SEED = 41
TESTS = 6
PROBLEMS = {
    "bdf2": Bdf2Heat,
    "newmark": NewmarkBeam,
    "plasticity": NotchedBar,
    "large": lambda comm: NotchedBar(comm, 80),
}


def scored(model: wgp.Surrogate, data: wgp.Dataset) -> dict[str, float]:
    """Errors of the worst step, over the root mean square along its run; and the least coverage."""
    report = model.validate(data)
    fluxes = [a.reshape(len(a), -1) for a in (report.predicted - report.true, report.true)]
    misses, sizes = (np.linalg.norm(a, axis=1) for a in fluxes)
    ends = np.cumsum([len(run.x) for run in data.runs.runs])[:-1]
    runs = zip(np.split(misses, ends), np.split(sizes, ends))
    return {
        "field": report.field_errors.max(),
        "flux": max(miss.max() / np.sqrt(np.mean(size**2)) for miss, size in runs),
        "coverage": min([report.field_coverage, *report.coverage.values()]),
        "flagged": report.outside / len(misses),
        "imbalance": report.imbalance,
    }


def speed_up(problem: Any, model: wgp.Surrogate, loading: Loading) -> dict[str, float]:
    """The seconds of a step: the solver's with its update, and the circuit's with its bands."""
    problem.reset()
    circuit = model.compile()
    steps = len(loading.times) - 1
    solver, run = in_turns(problem.march(loading), steps, lambda: loading.simulate(circuit))
    return {"solver": solver, "step": run / steps}


def ringing(beam: NewmarkBeam, model: wgp.Surrogate, steps: int = 10_000) -> float:
    """By how much the energy changes after a push, as a share of it."""
    tip = np.zeros((20 + steps, 2))
    tip[:17] = 0.3, 0.8
    energy = beam.loading(1234.0, tip).simulate(model).outputs["energy"][20:]
    return float(np.ptp(energy) / energy[0])


def measure(job: str, seed: int = SEED) -> dict[str, Any]:
    """One row."""
    warnings.simplefilter("ignore", wgp.ExtrapolationWarning)
    problem, rng = PROBLEMS[job](MPI.COMM_WORLD), np.random.default_rng(seed)
    data = problem.recorded(problem.training(rng))
    start = time.perf_counter()
    model = wgp.fit(data, progress=False)
    row = {"cells": len(data.space.volumes), "training": time.perf_counter() - start}
    tests = [problem.test(rng, kind) for kind in range(TESTS // (1 + (job == "large")))]
    row |= model.info["size"] | scored(model, problem.recorded(tests))
    row |= speed_up(problem, model, tests[0])
    return row | ({"energy": ringing(problem, model)} if job == "newmark" else {})


if __name__ == "__main__":
    record(f"history_{sys.argv[1]}", measure(sys.argv[1], *map(int, sys.argv[2:])))
