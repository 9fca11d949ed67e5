"""Runs in time by both routes, beside the solver's loop, opinf and pyMOR.

``python -m benchmarks.timed [PROBLEM...]``, in serial. Training has random jumps. The tests are
sines, ramps and square waves, 2.5 times as long; each error is the worst of those three runs.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.measure import record
from benchmarks.peers.timed import OperatorInference, PodGalerkin
from benchmarks.problems.timed import (
    ExponentialHeat,
    LinearHeat,
    NafemsT3,
    NonlinearHeat,
    arrays,
    errors,
)

#: Each problem, with its runs and their steps.
PROBLEMS = {
    "nonlinear": (NonlinearHeat, 8, 200),
    "exponential": (ExponentialHeat, 8, 200),
    "linear": (LinearHeat, 1, 1000),
    "nafems": (NafemsT3, 1, 1000),
}
SEED = 10


def measure(name: str) -> dict[str, Any]:
    """The size of training, and a row for each method."""
    kind, runs, steps = PROBLEMS[name]
    problem = kind(MPI.COMM_WORLD)
    cases, space = problem.jumps(runs, steps, seed=SEED), problem.space
    training = [problem.solved(case) for case in cases]
    tests = [problem.solved(case) for case in problem.waves(int(2.5 * steps), seed=SEED + 1)]

    def worst(answers: list[Any]) -> dict[str, float]:
        found = [errors(space, test, *answer) for test, answer in zip(tests, answers)]
        return dict(zip(("field", "flux"), np.max(found, axis=0)))

    rows: dict[str, dict[str, Any]] = {}
    if isinstance(problem, NafemsT3):
        rows["DOLFINx"] = {"probe": problem.solved(problem.sine()).outputs["probe"][-1]}
    routes = {
        "data alone": problem.from_arrays(training),
        "with the form": problem.with_form(cases),
    }
    for route, data in routes.items():
        model, cost = _timed(wgp.fit, data, progress=False)
        results, circuit = [test.case.simulate(model) for test in tests], model.compile()
        covered = [
            np.abs(result.flux[port] - true) <= 1.96 * result.std[port]
            for result, test in zip(results, tests)
            for port, true in zip(space.ports, test.flux.T)
        ]
        rows[route] = worst([arrays(space, result) for result in results]) | {
            "states": model.info["partitions"],
            "coverage": np.mean(covered),
            "fit": cost,
        }
        if isinstance(problem, NafemsT3):
            rows[route]["probe"] = problem.sine().simulate(circuit).outputs["probe"][-1]

    peers = {"opinf": _timed(OperatorInference, problem, training)}
    if kind is LinearHeat:  # its time includes solving the runs again, for their nodal values
        peers["pyMOR"] = _timed(PodGalerkin, problem, cases, rows["data alone"]["states"])
    for label, (peer, cost) in peers.items():
        rows[label] = worst([peer.simulate(test.case) for test in tests]) | {
            "states": peer.states,
            "fit": cost,
        }
    return {"runs": runs, "steps": steps, "rows": rows}


def _timed(job: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return job(*arguments, **options), time.perf_counter() - start


def main(names: list[str]) -> None:
    """Measure and record."""
    if MPI.COMM_WORLD.size > 1 or set(names) - set(PROBLEMS):
        sys.exit(f"Run without mpiexec, and choose from {list(PROBLEMS)}.")
    for name in names:
        record(f"timed_{name}", measure(name))


if __name__ == "__main__":
    main(sys.argv[1:] or list(PROBLEMS))
