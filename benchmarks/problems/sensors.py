"""Inference on synthetic truths: the solver's own readings, with noise."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from scipy.stats import qmc

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.inference import estimate

from .forms import NEWTON, FormProblem
from .grid import box
from .history import Loading, Scheme, jumps

PROBES = {f"probe{i}{j}": (0.2 + 0.3 * i, 0.15 + 0.35 * j) for i, j in np.ndindex(3, 3)}


class Truth(NamedTuple):
    """The unknown inputs' values, and the arguments of `infer` that hide them."""

    values: dict[str, float]
    arguments: dict[str, Any]


def probed(problem: FormProblem) -> FormProblem:
    """The problem on the unit square, with `PROBES` as its outputs."""
    problem.outputs = PROBES
    problem.physics = problem.declare(problem.F)
    return problem


def truths(
    problem: FormProblem, unknown: Sequence[str], noise: float, count: int, seed: int
) -> Iterator[Truth]:
    """Uniform in the problem's ranges. The probes and the flux on the right are measured."""
    rng = np.random.default_rng([seed, 1])
    points = problem.random(count, seed)
    right = list(problem.space.ports).index("right")
    for point, sample in zip(points, problem.recorded(points).samples):
        exact = sample.outputs | {"right": sample.totals[right]}
        observations = {name: (rng.normal(value, noise), noise) for name, value in exact.items()}
        values = {}
        for group, name, span in problem.ranges():
            if name in unknown:
                values[name] = point[group][name]
                point[group][name] = span
        yield Truth(values, point | {"observations": observations})


class Wall(Scheme):
    """``c du/dt = (k (1 + u) u')'`` from zero, with a film of the coefficient h on the right."""

    parameters = {"k": (0.5, 2.0), "c": (0.5, 2.0), "h": (1.0, 4.0)}
    times = 0.04 * np.arange(21)

    def __init__(self, comm: MPI.Comm) -> None:
        line = mesh.create_unit_interval(comm, 40)
        V = fem.functionspace(line, ("Lagrange", 1))
        u = self.u = fem.Function(V)
        old = fem.Function(V)
        v = ufl.TestFunction(V)
        self.constants = {name: fem.Constant(line, 1.0) for name in [*self.parameters, "left"]}
        k, c, h, left = self.constants.values()
        dt = fem.Constant(line, self.times[1])
        self.space = wgp.FineSpace(line, ports={"left": box(0), "right": box(1)})
        F = (c * (u - old) / dt * v + k * (1 + u) * u.dx(0) * v.dx(0)) * ufl.dx
        F += h * u * v * self.space.ds("right")
        bcs = [fem.dirichletbc(left, fem.locate_dofs_geometrical(V, box(0)), V)]
        options = NEWTON | {"snes_atol": 1e-13}
        self.solver = NonlinearProblem(
            F, u, bcs=bcs, petsc_options_prefix="wall_", petsc_options=options
        )
        self.previous = {old: u}
        self.physics = wgp.Physics(
            F,
            u,
            bcs,
            parameters={"k": k, "c": c, "h": h},
            boundary={"left": left, "right": 0.0},
            outputs={"inner": (0.3,), "outer": (0.9,)},
            previous=old,
            step=dt,
        )

    def loading(self, unit: np.ndarray, left: np.ndarray) -> Loading:
        """With the parameters at a point of the unit cube."""
        low, high = np.transpose(list(self.parameters.values()))
        parameters = dict(zip(self.parameters, (low + unit * (high - low)).tolist()))
        return Loading(self.times, parameters, {"left": left, "right": 0.0})

    def training(self, seed: int) -> wgp.Dataset:
        """Runs whose left end jumps."""
        rng = np.random.default_rng(seed)
        units = qmc.Sobol(3, rng=rng).random(16)
        return self.recorded(self.loading(unit, jumps(rng, 20, 8)) for unit in units)

    def truths(self, noise: float, count: int, seed: int) -> Iterator[Truth]:
        """Of one pulse. Both probes and the left flux are measured at each step."""
        rng = np.random.default_rng(seed)
        for unit in rng.random((count, 3)):
            loading = self.loading(unit, 0.1 + 0.7 * (self.times[1:] < 0.5))
            (run,) = self.recorded([loading]).runs.runs
            exact = np.vstack([np.transpose(run.outputs), np.transpose(run.totals)[0]])
            noises = {"inner": noise, "outer": noise, "left": 20 * noise}
            observations = {
                name: (rng.normal(series, std), std)
                for series, (name, std) in zip(exact, noises.items())
            }
            arguments = {"parameters": self.parameters, "boundary": loading.boundary}
            arguments |= {"observations": observations, "times": self.times, "initial": 0.0}
            yield Truth(dict(loading.parameters), arguments)


def coverage(model: wgp.Surrogate, cases: Sequence[Truth], band: bool = True) -> dict[str, Any]:
    """For each unknown: how often its 95% interval has the truth, and its mean width in spreads of
    the truths. Without ``band`` the likelihood has the noise alone."""
    hits = []
    widths = []
    unmixed = unexplained = 0
    bandless = mock.patch.object(estimate, "_NEGLIGIBLE", np.inf)
    with warnings.catch_warnings(action="ignore"), nullcontext() if band else bandless:
        for seed, (values, arguments) in enumerate(cases):
            post = wgp.infer(model, **arguments, seed=seed, progress=False)
            low, high = np.transpose([post.interval(name) for name in values])
            hits.append((low <= list(values.values())) & (list(values.values()) <= high))
            widths.append(high - low)
            unmixed += any("not mixed" in reason for reason in post.warnings)
            unexplained += any("No input" in reason for reason in post.warnings)
    spreads = np.ptp([list(case.values.values()) for case in cases], axis=0)
    return {
        "truths": len(cases),
        "coverage": np.mean(hits, axis=0).tolist(),
        "width": float(np.mean(widths / spreads)),
        "unmixed": unmixed,
        "unexplained": unexplained,
    }
