"""A Function input on large meshes: ``python -m benchmarks.functions_scale JOB``.

``speed`` has a log-normal permeability of 20 terms on 250,000 cells. ``with`` and ``without``
measure the peak memory of a whole process on 1,000,000 cells: with a Function, and with Constants.
"""

from __future__ import annotations

import sys
import time
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.ndimage import gaussian_filter

import dolfinx_whitneygp as wgp
from benchmarks.measure import record, resident, seconds
from benchmarks.problems.grid import box

TERMS = 20
LENGTH = 0.3  # of the correlation
#: The quicker of these, at the time of the run, is the solver that a query is compared with.
SOLVERS = {
    "Cholesky": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
    },
    "multigrid": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10},
}


class Rock:
    """Flow across a square. ``log k`` has unit variance, and a Gaussian correlation.

    With ``blocks`` the permeability is instead a Constant in each of four.
    """

    def __init__(self, n: int, blocks: bool = False) -> None:
        msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
        V = fem.functionspace(msh, ("Lagrange", 1))
        self.blocks, self.u = blocks, fem.Function(V)
        if blocks:
            self.k = fem.Constant(msh, np.ones(4))
            left, low = (ufl.conditional(x < 0.5, 1, 0) for x in ufl.SpatialCoordinate(msh))
            shares = [left * low, (1 - left) * low, left * (1 - low), (1 - left) * (1 - low)]
            k = ufl.dot(self.k, ufl.as_vector(shares))
        else:
            k = self.k = fem.Function(fem.functionspace(msh, ("DG", 0)))
            self.x = self.k.function_space.tabulate_dof_coordinates().T
        bcs = [fem.dirichletbc(1.0 - x, fem.locate_dofs_geometrical(V, box(x)), V) for x in (0, 1)]
        p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
        a, L = k * ufl.dot(ufl.grad(p), ufl.grad(q)) * ufl.dx, fem.Constant(msh, 0.0) * q * ufl.dx
        self.solvers = {
            name: LinearProblem(a, L, bcs=bcs, u=self.u, petsc_options=o, petsc_options_prefix=name)
            for name, o in SOLVERS.items()
        }
        self.query = {"parameters": {"k": self.k}, "boundary": {"in": 1.0, "out": 0.0}}
        self.physics = wgp.Physics(a == L, self.u, bcs, **self.query)

    def draw(self, rng: np.random.Generator) -> None:
        """A new permeability."""
        if self.blocks:
            self.k.value = np.exp(rng.standard_normal(4))
            return
        waves = np.pi * np.array(sorted(np.ndindex(8, 8), key=lambda w: np.hypot(*w))[:TERMS])
        sizes = np.exp(-np.sum(waves**2, axis=1) * LENGTH**2 / 8) * np.sqrt(2.0) ** (waves > 0).sum(
            1
        )
        sizes /= np.sqrt(np.sum(sizes**2 / 2.0 ** (waves > 0).sum(1)))
        amounts = sizes * rng.standard_normal(TERMS)
        terms = (
            a * np.cos(i * self.x[0]) * np.cos(j * self.x[1]) for a, (i, j) in zip(amounts, waves)
        )
        self.k.x.array[:] = np.exp(sum(terms))

    def recorded(self, count: int, seed: int, draw: str = "draw") -> wgp.Dataset:
        """Solves of new permeabilities."""
        data, rng = wgp.Dataset(physics=self.physics), np.random.default_rng(seed)
        for _ in range(count):
            getattr(self, draw)(rng)
            self.solvers["multigrid"].solve()
            data.record()
        return data

    def draw_rough(self, rng: np.random.Generator) -> None:
        """One with a part of short correlation, whose size spans four decades."""
        self.draw(rng)
        noise = gaussian_filter(rng.standard_normal((200, 200)), 2)
        rows, columns = (200 * self.x[:2]).astype(int)
        self.k.x.array[:] *= np.exp(10 ** rng.uniform(-4, 0) * noise[rows, columns] / noise.std())


def speed(n: int = 354, solves: int = 128) -> dict[str, float | str]:
    """The errors, and a query with a new Function beside the solver."""
    warnings.simplefilter("ignore", wgp.ExtrapolationWarning)
    rock = Rock(n)
    data = rock.recorded(solves, 0)
    start = time.perf_counter()
    model = wgp.fit(data, progress=False)
    training = time.perf_counter() - start
    report = model.validate(rock.recorded(50, 7))
    errors = np.abs(report.predicted - report.true) / np.abs(report.true)

    rng, missed = np.random.default_rng(8), 0
    for _ in range(20):
        rough = rock.recorded(1, rng.integers(2**32), "draw_rough")
        found = model.validate(rough)
        missed += not (found.outside or min(found.coverage.values()) == 1)

    rock.draw(rng)
    times = {name: seconds(solver.solve, 5) for name, solver in rock.solvers.items()}
    query = seconds(lambda: model.predict(**rock.query), 50)
    return {
        "cells": 2 * n * n,
        "solves": solves,
        "training": training,
        "flux": errors.mean(),
        "worst_flux": errors.max(),
        "field": report.field_error,
        "coverage": min(report.coverage.values()),
        "flagged": report.outside / 50,
        "rough_missed": missed,
        "solver": min(times, key=times.get),
        "solve": min(times.values()),
        "query": query,
    }


def memory(has_function: bool, n: int = 708, solves: int = 64) -> dict[str, float]:
    """The peak of a process that solves, records and fits."""
    data = Rock(n, blocks=not has_function).recorded(solves, 0)
    recording = resident("VmHWM")
    start = time.perf_counter()
    model = wgp.fit(data, progress=False)
    training = time.perf_counter() - start
    peaks = {"recording": recording, "peak": resident("VmHWM")}
    return peaks | {"training": training, "states": model.info["partitions"]}


if __name__ == "__main__":
    job, *sizes = sys.argv[1:]
    sizes = list(map(int, sizes))
    record(f"functions_{job}", speed(*sizes) if job == "speed" else memory(job == "with", *sizes))
