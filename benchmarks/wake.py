"""DFG 2D-2 at Re 100, from runs at four others: ``python -m benchmarks.wake coupled|splitting``.

The solver first sheds for a while, and then each run goes on from the last. The solves take half an
hour, so they are kept beside the results. Delete them to solve again.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

from dolfinx import fem

import dolfinx_whitneygp as wgp
from benchmarks.measure import in_turns, record, scratch
from benchmarks.problems.wake import Cycle, Splitting, Wake

REYNOLDS = (80, 91, 110, 120)
SPIN_UP, RUN, TEST = 5.0, 3.0, 9.0  # seconds, of three periods each
STEPS = {"coupled": 0.005, "splitting": 0.002}
SETTLING, TIMED = 20, 100  # steps of the solver


def solved(wake: Wake, splitting: Splitting | None, reynolds: list[float], duration: float) -> Any:
    """A dataset of runs from the present state. A splitting has its own forces as outputs."""
    loadings = [wake.loading(each, duration) for each in reynolds]
    if splitting is None:
        return wake.recorded(loadings, resets=False)
    data, state = wgp.Dataset(wake.space, physics=wake.physics), [splitting.u, splitting.p]
    for loading in loadings:
        for function, value in zip(wake.previous, (splitting.u, splitting.old)):
            function.interpolate(value)
        run = data.trajectory(0.0)
        for t in splitting.march(loading):
            own = map(fem.assemble_scalar, splitting.forces)
            force = [*map(wake.space.comm.allreduce, own), 0.0]
            run.add(t, state, {"cylinder": force}, parameters=loading.parameters)
    return data


def datasets(wake: Wake, job: str) -> list[wgp.Dataset]:
    """Training's and the test's."""
    paths = [scratch(f"wake_{job}_{name}.wgp") for name in ("training", "test")]
    if not all(path.exists() for path in paths):
        splitting = Splitting(wake) if job == "splitting" else None
        list((splitting or wake).march(wake.loading(REYNOLDS[0], SPIN_UP)))
        solved(wake, splitting, list(REYNOLDS), RUN).save(paths[0])
        solved(wake, splitting, [100], TEST).save(paths[1])
    return [wgp.Dataset.load(path, space=wake.space, physics=wake.physics) for path in paths]


def measure(job: str) -> dict[str, Any]:
    """The three figures of the solver, of the model, and of the model after 1,000 periods."""
    warnings.simplefilter("ignore", wgp.ExtrapolationWarning)
    wake = Wake(MPI.COMM_WORLD, step=STEPS[job])
    training, test = datasets(wake, job)
    start = time.perf_counter()
    model = wgp.fit(training, progress=False)
    row = {"dofs": len(wake.u.x.array), "training": time.perf_counter() - start}
    report, loading = model.validate(test), wake.loading(100, TEST)
    row |= {"solver": Cycle.of(loading.times[1:], report.true[:, 0])}
    row |= {"model": Cycle.of(loading.times[1:], report.predicted[:, 0])}
    row |= {"coverage": min(report.field_coverage, report.coverage["cylinder"])}
    row |= {"field": report.field_error, "states": model.info["size"]["states"]}

    circuit = model.compile()
    long = wake.loading(100, 350.0).simulate(model)
    row |= {"later": Cycle.of(long.times, long.flux["cylinder"])}
    steps = solver_steps(wake, job, long.history(-1))
    solver, run = in_turns(steps, TIMED, lambda: loading.simulate(circuit, initial=long))
    return row | {"step": run / (len(loading.times) - 1), "solver_step": solver}


def solver_steps(wake: Wake, job: str, history: list[fem.Function]) -> Iterator[float]:
    """Its steps from the model's last state, once the solver has made that its own."""
    solver = Splitting(wake) if job == "splitting" else wake
    own = [solver.u, solver.old] if isinstance(solver, Splitting) else wake.previous
    for function, value in zip(own, history):
        function.interpolate(value)
    steps = solver.march(wake.loading(100, 1.0))
    for _ in range(SETTLING):
        next(steps)
    return steps


if __name__ == "__main__":
    record(f"wake_{sys.argv[1]}", measure(sys.argv[1]))
