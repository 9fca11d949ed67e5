"""Cost against mesh size on the bell: ``solve CELLS COUNT``, ``fit CELLS`` and ``query CELLS...``.

Solving and training are separate processes, so training's memory does not include the solver's.
"""

from __future__ import annotations

import sys
import time

from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.measure import costs, record, resident, scratch, seconds
from benchmarks.problems.bell import Bell

COMM = MPI.COMM_WORLD
BATCH = 10_000


def solve(cells: int, count: int) -> None:
    """Make a dataset, and time the solver alone, once its forms and symbolic factors exist."""
    problem = Bell(COMM, cells=cells)
    data, times = wgp.Dataset(problem.space, periodic=problem.periodic), []
    for point in problem.design(count, 0):
        start = time.perf_counter()
        solution = problem.solve(**point)
        times.append(time.perf_counter() - start)
        data.add(*solution, **point)
    data.save(scratch(f"bell_{cells}.data"))
    problem.dataset(problem.random(2, 1)).save(scratch(f"bell_{cells}.test"))
    result = {"cells": COMM.allreduce(len(problem.space.volumes)), "count": count}
    if COMM.rank == 0:
        record(f"solve_{cells}", result | {"seconds": np.median(times)})


def fit(cells: int) -> None:
    """Load a dataset and train with the defaults."""
    train = wgp.fit  # imports torch, which is not part of the time
    idle = resident()
    data = wgp.Dataset.load(scratch(f"bell_{cells}.data"))
    loading = resident("VmHWM")
    COMM.barrier()
    model, elapsed, _ = costs(lambda: train(data, progress=False))
    peak = max(loading, resident("VmHWM"))
    result = {"seconds": elapsed, "peak": COMM.allreduce(peak), "idle": COMM.allreduce(idle)}
    report = model.validate(wgp.Dataset.load(scratch(f"bell_{cells}.test"), space=data.space))
    model.save(scratch(f"bell_{cells}.wgp"))
    if COMM.rank == 0:
        record(f"fit_{cells}_{COMM.size}", result | {"field": report.field_error})


def query(*sizes: int) -> None:
    """Time queries with their band, and a step of the network. The sizes take turns."""
    from benchmarks.messages import network

    rng, jobs = np.random.default_rng(0), {}

    def inputs(count: int | None) -> dict:
        boundary = {"handle": 1.0, "crack": rng.random(count), "body": 0.0}
        return {"parameters": {"theta": 2 * np.pi * rng.random(count)}, "boundary": boundary}

    one, many = inputs(None), inputs(BATCH)
    for cells in sizes:
        data = wgp.Dataset.load(scratch(f"bell_{cells}.data"))
        model = wgp.load(scratch(f"bell_{cells}.wgp"), data.space)
        circuit = model.compile()
        jobs[cells, "single"] = (lambda c=circuit: c.predict(**one).interval("crack")), 200
        jobs[cells, "batch"] = (lambda c=circuit: c.predict(**many).interval("crack")), 1
        jobs[cells, "field"] = (lambda m=model: m.predict(**one).u), 3
        jobs[cells, "step"] = network(data), 5
    rounds = [{key: seconds(*job) for key, job in jobs.items()} for _ in range(9)]
    result: dict = {cells: {} for cells in sizes}
    for cells, kind in jobs:
        middle = np.median([times[cells, kind] for times in rounds])
        result[cells][kind] = middle / (BATCH if kind == "batch" else 1)
    record("query", result)


if __name__ == "__main__":
    {"solve": solve, "fit": fit, "query": query}[sys.argv[1]](*map(int, sys.argv[2:]))
