"""What the options gain on the bell, and adaptive sampling on the diode."""

from __future__ import annotations

import sys
import warnings

from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.measure import costs, record
from benchmarks.problems.bell import Bell
from benchmarks.problems.diode import Diode1D

NETWORK = {"basis": "network"}
OPTIONS = [
    {},
    {"partitions": 6},
    {"partitions": 10},
    {"inputs": "endpoint"},
    {"kernel": "independent"},
    {"kernel": "independent", "inputs": "gradient"},
    {"kernel": "shared"},
    {"basis": "hybrid"},
    NETWORK,
    NETWORK | {"partitions": 6},
    NETWORK | {"partitions": 10},
    NETWORK | {"optimizer": "shampoo"},
    NETWORK | {"bilevel_steps": 100},
    NETWORK | {"kernel": "independent"},
    NETWORK | {"kernel": "independent", "bilevel_steps": 100},
]
TARGETS = (1e-2, 1e-3)


def options() -> None:
    """Each set of options on the same 64 solves."""
    problem, rows = Bell(MPI.COMM_SELF), []
    far = problem.random(128, 12)
    for point in far:
        point["boundary"]["crack"] = 2 + 3 * point["boundary"]["crack"]
    train, *tests = map(problem.dataset, (problem.design(64, 0), problem.random(128, 11), far))
    for given in OPTIONS:
        model, time, _ = costs(lambda given=given: wgp.fit(train, progress=False, **given))
        near, beyond = (model.validate(test) for test in tests)
        errors = [near.field_error, near.flux_error["crack"]]
        errors += [beyond.field_error, beyond.flux_error["crack"]]
        bands = [near.coverage["crack"], near.width["crack"]]
        rows.append({"options": given, "errors": errors, "bands": bands, "training": time})
    record("options", rows)


def adaptive() -> None:
    """The fewest solves after which the worst relative flux error first meets each target."""
    problem = Diode1D(MPI.COMM_SELF)
    test = problem.dataset([problem.at([t]) for t in np.linspace(0, 1, 200)])
    true = np.array([sample.totals[0] for sample in test.samples])
    biases = {"anode": np.linspace(-1, 1, 200), "cathode": 0.0}

    def needed(inputs: list[dict]) -> list[int | None]:
        counts: dict[float, int] = {}
        for count in range(8, len(inputs) + 1):
            model = wgp.fit(problem.dataset(inputs[:count]), basis="regression", progress=False)
            worst = np.abs(model.compile().predict(boundary=biases).flux["anode"] / true - 1).max()
            counts = {target: count for target in TARGETS if worst <= target} | counts
            if len(counts) == len(TARGETS):
                break
        return [counts.get(target) for target in TARGETS]

    rows = []
    for seed in range(3):
        chosen: list[dict] = []

        def solver(chosen: list[dict] = chosen, **inputs: dict) -> tuple:
            chosen.append(inputs)
            return problem.solve(**inputs)

        settings = {"tolerance": 0, "budget": 28, "seed": seed, "progress": False}
        wgp.adapt(wgp.Dataset(problem.space), solver, boundary=problem.boundary, **settings)
        rows.append({"adaptive": needed(chosen), "sobol": needed(problem.design(64, seed))})
    record("adaptive", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"options": options, "adaptive": adaptive}[sys.argv[1]]()
