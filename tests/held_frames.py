"""Run by test_ranks.py on 2 ranks: ``held_frames.py FOLDER``. Prints the calls that hold on.

A call holds on if its caller's variables outlive the caller. With a DOLFINx solver among them, the
ranks would free it at different moments, and hang.
"""

import contextlib
import gc
import json
import sys
import warnings
import weakref
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import dolfinx_whitneygp as wgp
from cases import Drift
from dolfinx_whitneygp.parallel import collective
from helpers import COMM, ROOT

folder, holders = Path(sys.argv[1]), []


class Solver:
    """Stands for a solver."""


def call(name, job, error=()):
    def caller():
        solver = Solver()
        with contextlib.suppress(error):
            return weakref.ref(solver), job()
        return weakref.ref(solver), None

    solver, result = caller()
    assert (result is None) or not error, f"{name} did not fail"
    if COMM.allreduce(solver() is not None):
        holders.append(name)
    return result


def cycle_on_rank_0():
    if COMM.rank == 0:
        _frame = sys._getframe()


def fails_on_rank_1(**inputs):
    answer = problem.solve(**inputs)
    if COMM.rank == 1 and len(data) == 8 and not failures:
        failures.append(inputs)
        raise RuntimeError("diverged")
    return answer


def fails_with_its_own_solver(own):
    def solve():
        solver = Solver()
        own.append(weakref.ref(solver, lambda _: COMM.barrier()))
        if COMM.rank == 1:
            raise RuntimeError("diverged")

    with collective(COMM):
        solve()


problem, failures = Drift(), []
data, inputs = problem.dataset(problem.design(8, 0)), problem.at([0.3, 0.6])
gc.collect()
gc.disable()
warnings.simplefilter("ignore")

model = call("fit", lambda: wgp.fit(data, checkpoint=folder / "fit.checkpoint"))
call("network", lambda: wgp.fit(data, basis="network", steps=10, progress=False))
call("save", lambda: model.save(folder / "model.wgp"))
call("load", lambda: wgp.load(folder / "model.wgp", problem.space))
call("save data", lambda: data.save(folder / "data.wgp"))
call("load data", lambda: wgp.Dataset.load(folder / "data.wgp"))
call("predict", lambda: model.predict(**inputs).write(folder / "p.xdmf"))
call("plot", lambda: model.validate(data).plot(folder / "report.png"))
call("read_mesh", lambda: wgp.read_mesh(ROOT / "meshes" / "bell.msh"))
ranges = {"parameters": problem.parameters, "boundary": problem.boundary}
call("adapt", lambda: wgp.adapt(data, fails_on_rank_1, **ranges, budget=2, progress=False))
call("no mesh", lambda: wgp.read_mesh(folder / "none.msh"), OSError)
call("no model", lambda: wgp.load(folder / "none.wgp", problem.space), OSError)
call("no folder", lambda: model.save(folder / "none" / "model.wgp"), OSError)
call("no name", lambda: model.predict(), ValueError)
call("one rank fails", lambda: fails_with_its_own_solver([]), RuntimeError)
call("control", cycle_on_rank_0)
if COMM.rank == 0:
    print(json.dumps(holders))
