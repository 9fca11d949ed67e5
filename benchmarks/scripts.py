"""The gallery's scripts, fitted with default options: ``python -m benchmarks.scripts NAME [SEED]``.

Each is queried at fresh inputs, with its own objects as they stand after a solve.
"""

from __future__ import annotations

import runpy
import sys
import time
import warnings
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_whitneygp as wgp
from benchmarks.measure import record, seconds
from benchmarks.peers.galerkin import Galerkin

QUERIES = 100
SEED = 23


def script(name: str) -> SimpleNamespace:
    """Run one, and give its variables."""
    return SimpleNamespace(**runpy.run_module(f"benchmarks.gallery.{name}"))


def present(data: wgp.Dataset) -> dict[str, dict[str, Any]]:
    """The query of a dataset's physics, with its objects as they are now."""
    physics = data.binding.physics
    parameters = {name: entry.value for name, entry in physics.parameters.items()}
    parameters |= {name: f for name, f in physics.varying.items() if name not in physics.ports}
    return {"parameters": parameters, "boundary": dict(physics.ports)}


class Errors:
    """The worst field's relative L2 error, against the solve that a script's unknown holds."""

    def __init__(self, functions: list[fem.Function]) -> None:
        self._others = [fem.Function(function.function_space) for function in functions]
        self._forms = []
        for u, other in zip(functions, self._others):
            pairs = (
                zip(ufl.split(u), ufl.split(other)) if u.ufl_element().is_mixed else [(u, other)]
            )
            self._forms += [
                [fem.form(ufl.inner(e, e) * ufl.dx) for e in (true - ours, true)]
                for true, ours in pairs
            ]

    def __call__(self, values: np.ndarray) -> float:
        """Collective. ``values`` are the Functions' joined arrays."""
        ends = np.cumsum([len(other.x.array) for other in self._others])
        for other, part in zip(self._others, np.split(values, ends)):
            other.x.array[:] = part
        squares = np.array([[fem.assemble_scalar(form) for form in pair] for pair in self._forms])
        squares = self._others[0].function_space.mesh.comm.allreduce(squares)
        return float(np.sqrt(squares[:, 0] / squares[:, 1]).max())


def joined(solution: fem.Function | list[fem.Function]) -> np.ndarray:
    """The values of a prediction's solution."""
    return np.concatenate(
        [f.x.array for f in (solution if isinstance(solution, list) else [solution])]
    )


def scored(module: SimpleNamespace, model: wgp.Surrogate, count: int, seed: int) -> dict[str, Any]:
    """On fresh solves. Collective. On one rank they are projected too."""
    physics, rng = module.physics, np.random.default_rng(seed)
    fresh, error_of = wgp.Dataset(physics=physics), Errors(physics.functions)
    peer = None
    if MPI.COMM_WORLD.size == 1:
        peer = Galerkin(physics, np.array([sample.values for sample in module.data.samples]))
    errors, projected, solves, queries = [], [], [], []
    for _ in range(count):
        start = time.perf_counter()
        module.solve(rng)
        solves.append(time.perf_counter() - start)
        fresh.record()
        query = present(fresh)
        errors.append(error_of(joined(model.predict(**query).solution)))
        queries.append(seconds(lambda query=query: model.predict(**query), 3))
        if peer is not None:
            projected.append([error_of(peer.solve(basis)) for basis in peer.bases])

    report = model.validate(fresh)
    return {
        "cells": MPI.COMM_WORLD.allreduce(len(fresh.space.volumes)),
        "solves": len(module.data),
        "circuit": model.info["circuit"],
        "error": np.mean(errors),
        "projection": np.nanmin(np.mean(projected, axis=0)) if projected else np.nan,
        "coverage": min([report.field_coverage, *report.coverage.values()]),
        "flagged": report.outside / count,
        "imbalance": report.imbalance,
        "speed_up": np.median(solves) / np.median(queries),
    }


def main(name: str, seed: int = SEED) -> None:
    """Measure and record."""
    warnings.simplefilter("ignore", wgp.ExtrapolationWarning)
    module = script(name)
    start = time.perf_counter()
    model = wgp.fit(module.data, progress=False)
    row = {"training": time.perf_counter() - start} | scored(module, model, QUERIES, seed)
    record(f"script_{name}", row)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
