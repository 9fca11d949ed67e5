"""Cost against mesh size on the p-Laplacian: ``solve STEPS`` and ``fit STEPS``.

The mesh has ``2 STEPS^2`` cells. Times are CPU times, but for that of the fit on the wall clock.
"""

from __future__ import annotations

import sys
import time

from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.measure import record, resident, scratch
from benchmarks.problems.forms import PLaplacian

COMM = MPI.COMM_WORLD


def solve(steps: int) -> None:
    """Make a dataset, and time the solver apart from `Dataset.record`."""
    problem = PLaplacian(COMM, steps)
    data, times = wgp.Dataset(problem.space, physics=problem.physics), []
    for point in problem.design(32, 21):
        start = time.process_time()
        problem.run(**point)
        solved = time.process_time()
        data.record()
        times.append([solved - start, time.process_time() - solved])
    data.save(scratch(f"p_laplacian_{steps}.data"))
    problem.recorded(problem.random(6, 51)).save(scratch(f"p_laplacian_{steps}.test"))
    (solves, records), median = np.sum(times, 0), np.median(times, 0)[0]
    record(f"physics_solve_{steps}", {"solve": median, "solves": solves, "records": records})


def fit(steps: int) -> None:
    """Load a dataset and train with the defaults."""
    train = wgp.fit  # imports torch, which is not part of the time
    data = wgp.Dataset.load(scratch(f"p_laplacian_{steps}.data"))
    COMM.barrier()
    start = time.perf_counter(), time.process_time()
    model = train(data, progress=False)
    result = {"seconds": time.perf_counter() - start[0], "cpu": time.process_time() - start[1]}
    result["peak"] = COMM.allreduce(resident("VmHWM"))
    test = wgp.Dataset.load(scratch(f"p_laplacian_{steps}.test"), space=data.space)
    result |= {"field": model.validate(test).field_error, "info": model.info}
    if COMM.rank == 0:
        record(f"physics_fit_{steps}_{COMM.size}", result)


if __name__ == "__main__":
    {"solve": solve, "fit": fit}[sys.argv[1]](*map(int, sys.argv[2:]))
