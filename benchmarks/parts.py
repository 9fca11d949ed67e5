"""Devices of parts, beside the solve of the whole: ``python -m benchmarks.parts JOB``.

The jobs are ``accuracy``, ``speed WIDTH`` and ``scale``. Each part is trained with default options.
"""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.measure import costs, record, scratch, seconds
from benchmarks.problems.devices import Errors, Hosted, Layout, across, block, frame, with_holes
from benchmarks.problems.parts import (
    CONDUCTION,
    ELASTICITY,
    Cell,
    Law,
    Shape,
    Whole,
    bar,
    cross,
    tile,
)

COMM = MPI.COMM_WORLD
SEED = 41
LAYOUTS = 50
CELLS = 2_000_000
#: Rows and columns of parts, and ranks.
SMALLER = [(40, 25, 1), (100, 100, 1), (100, 100, 2)]
LARGEST = [(400, 250, 1), (400, 250, 2)]
_ROUNDS = 3
_SCALED = cross(24)
_MODEL = "parts_cell.wgp"

#: Stopped where its flux is as near as 1e-4. One factorisation preconditions all steps.
_LAGGED = {
    "snes_rtol": 1e-6,
    "snes_linesearch_type": "none",
    "snes_lag_preconditioner": 10,
    "snes_error_if_not_converged": True,
    "ksp_type": "gmres",
    "ksp_rtol": 1e-2,
}
_AMD = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 0}
#: The fastest two that were found. PETSc's own LU, MUMPS's own ordering and GAMG were slower.
OPTIONS = {kind: _LAGGED | _AMD | {"pc_type": kind} for kind in ("lu", "cholesky")}


def trained(law: Law, *shapes: Shape) -> dict[int, wgp.Surrogate]:
    """The model of each shape."""
    return {id(shape): Cell(COMM, shape, law).train(seed=SEED) for shape in shapes}


def summary(errors: Sequence[Errors]) -> dict[str, float]:
    """The worst errors of some layouts, and their bands."""
    misses = np.abs(np.concatenate([own.fluxes for own in errors]))
    widths = 1.96 * np.concatenate([own.std for own in errors])
    worst = {
        key: max(getattr(own, key) for own in errors) for key in ("field", "flux", "imbalance")
    }
    bands = {"coverage": np.mean(misses <= widths), "width": widths.mean() / misses.mean()}
    return {"layouts": len(errors)} | worst | bands


def accuracy() -> dict[str, dict[str, float]]:
    """A row for each kind of device."""
    rng = np.random.default_rng(SEED)
    rows = {}
    for title, shape in (("Nonlinear lattice", cross(24)), ("Nonlinear tiles", tile(16))):
        models = trained(CONDUCTION, shape)
        layouts = (with_holes(shape, rng) for _ in range(LAYOUTS))
        rows[title] = summary([layout.errors(COMM, CONDUCTION, models) for layout in layouts])
    shapes = cross(18), bar(18)
    models = trained(ELASTICITY, *shapes)
    layouts = (frame(*shapes, rng) for _ in range(LAYOUTS))
    rows["Elastic frame"] = summary([layout.errors(COMM, ELASTICITY, models) for layout in layouts])
    shape = cross(24)
    models = {id(shape): Cell(COMM, shape, CONDUCTION, 0.02).train_in_time(seed=SEED)}
    layouts = (with_holes(shape, rng) for _ in range(5))
    runs = [layout.errors_in_time(COMM, CONDUCTION, models, 0.02, 60) for layout in layouts]
    rows["Nonlinear lattice, 60 steps"] = summary(runs)
    for title, law in (("Host with a hot spot", CONDUCTION), ("Elastic host", ELASTICITY)):
        (model,) = trained(law._replace(degree=2), block(12)).values()
        host = Hosted(COMM, law._replace(degree=2))
        k = rng.uniform(*law.parameter)
        given = {"bcs": host.bcs, "parameters": {"k": k}, "boundary": {"right": 0.0}}
        with wgp.CoupledProblem(
            host.F, host.u, model, {"left": host.interface}, **given
        ) as problem:
            problem.solve()
        rows[title] = {"layouts": 1, "field": host.error(k)}
    return rows


def timed(layout: Layout, models: dict[int, wgp.Surrogate]) -> dict[str, float]:
    """The seconds from the list of parts to an answer, and those of a later answer. The library
    and the model's tasks are compiled before."""
    across(layout.parts[0].shape, (2, 2), np.random.default_rng(0)).assembly(models).predict(
        boundary=layout.boundary
    )

    def first() -> tuple[wgp.Assembly, float]:
        assembly = layout.assembly(models)
        return assembly, assembly.predict(boundary=layout.boundary).flux["cold"]

    (assembly, flux), time, memory = costs(first)
    repeats = 3 if len(assembly) < 50_000 else 1
    later = seconds(lambda: assembly.predict(boundary=layout.boundary), repeats)
    row = {"parts": len(assembly), "ranks": COMM.size, "flux": flux}
    return row | {"first": time, "predict": later, "memory": COMM.allreduce(memory, MPI.MAX)}


def speed(width: int) -> dict[str, Any]:
    """With so many cells across a part. The whole's mesh, forms and analysis are not timed."""
    shape = cross(width)
    side = round(np.sqrt(CELLS / len(shape.cells)))
    layout = across(shape, (side, side), np.random.default_rng(SEED))
    row: dict[str, Any] = timed(layout, trained(CONDUCTION, shape))
    row |= {"cells": len(shape.cells), "whole": {}}
    for name, options in OPTIONS.items():
        whole = Whole(COMM, layout.parts, CONDUCTION, layout.ports, options=options)
        whole.set(layout.boundary)

        def solve(whole: Whole = whole) -> None:
            whole.u.x.array[:] = 0.5
            whole.solve()

        solve()
        row["whole"][name] = seconds(solve, 3)
    whole.solve()  # and so to far below the assembly's error
    return row | {"flux": abs(row["flux"] / whole.flux("cold") - 1)}


def scale() -> list[dict[str, float]]:
    """Each size in processes of its own. The smaller take turns, and keep their best round."""
    trained(CONDUCTION, _SCALED)[id(_SCALED)].save(scratch(_MODEL))
    rows: dict[tuple[int, ...], dict[str, float]] = {}
    for *counts, ranks in SMALLER * _ROUNDS + LARGEST:
        job = ["-m", "benchmarks.parts", "size", *map(str, counts)]
        command = ["mpiexec", "-n", str(ranks), sys.executable, *job]
        row = json.loads(subprocess.check_output(command))
        best = rows.get((*counts, ranks), row)
        rows[*counts, ranks] = row | {key: min(row[key], best[key]) for key in ("first", "predict")}
    return list(rows.values())


def size(*counts: int) -> dict[str, float]:
    """One row of `scale`."""
    models = {id(_SCALED): wgp.load(scratch(_MODEL), _SCALED.mesh(COMM))}
    return timed(across(_SCALED, counts, np.random.default_rng(SEED)), models)


if __name__ == "__main__":
    job, *numbers = sys.argv[1:]
    result = {"accuracy": accuracy, "speed": speed, "scale": scale, "size": size}[job](
        *map(int, numbers)
    )
    if job != "size":
        record("_".join(["parts", job, *numbers]), result)
    elif COMM.rank == 0:
        print(json.dumps(result))
