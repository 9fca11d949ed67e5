"""One job of an array, on any number of ranks: ``jobs.py FOLDER JOB``. Saves each kind."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from history.strips import Strip
from scripts.plates import Plate

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import PLaplacian
from cases import Drift

JOBS = 3


def share(items, job):
    """One job's part of a list; with None, all of it."""
    return (
        items if job is None else [items[i] for i in np.array_split(range(len(items)), JOBS)[job]]
    )


def from_data(comm, job):
    problem = Drift(comm)
    return problem.dataset(share(problem.design(18, 0), job)), problem.at([0.3, 0.6])


def with_form(comm, job):
    problem = PLaplacian(comm, 6)
    return problem.recorded(share(problem.design(18, 0), job)), problem.at(
        [0.3, 0.6, 0.5, 0.4, 0.5]
    )


def functions(comm, job):
    plate = Plate(comm, n=6)
    data = wgp.Dataset(physics=plate.physics)
    for seed in share(range(18), job):
        plate.draw(np.random.default_rng(seed))
        data.record()
    plate.draw(np.random.default_rng(99))
    return data, plate.query


def runs(comm, job):
    strip = Strip("newmark", comm)
    test = strip.test()
    query = {"times": test.times, "parameters": test.parameters, "boundary": test.boundary}
    return strip.recorded(share(strip.training(), job)), query | {"initial": 0.0}


KINDS = {kind.__name__: kind for kind in (from_data, with_form, functions, runs)}

if __name__ == "__main__":
    folder, job = Path(sys.argv[1]), int(sys.argv[2])
    for name, kind in KINDS.items():
        kind(MPI.COMM_WORLD, job)[0].save(folder / f"{name}{job}.wgp")
