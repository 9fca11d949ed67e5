"""A plate with one nonlinear component in it: whole, and as a host with the component cut out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp

from .base import Problem
from .grid import Region, box, grid_mesh
from .mixed import DIRECT

# Two blocks, joined by a bar that meets the right one with two legs.
LEFT, RIGHT = box((0, 1), (0, 1)), box((2, 3), (0, 1))
PIECES = [box((1, 1.7), (0.35, 0.65)), box((1.5, 1.7), (0.1, 0.9))]
PIECES += [box((1.5, 2), (0.1, 0.3)), box((1.5, 2), (0.7, 0.9))]
INTERFACE = {"in": box(1, (0.35, 0.65)), "low": box(2, (0.1, 0.3)), "high": box(2, (0.7, 0.9))}
HOST_CONDUCTIVITY, HEATING = 10.0, 20.0
NEWTON = {**DIRECT, "snes_rtol": 1e-13, "snes_stol": 1e-11, "snes_error_if_not_converged": True}


def in_component(x: np.ndarray) -> np.ndarray:
    """Mask of the points in the component."""
    return np.any([piece(x) for piece in PIECES], axis=0)


def in_host(x: np.ndarray) -> np.ndarray:
    """Mask of the points in the two blocks."""
    return LEFT(x) | RIGHT(x)


def conductivity(u: Any) -> Any:
    """That of the component."""
    return 1 + u**2


def _part(comm: MPI.Comm, keep: Region) -> tuple[fem.Function, Any]:
    domain = grid_mesh(comm, [np.linspace(0, 3, 61), np.linspace(0, 1, 21)], keep)
    V = fem.functionspace(domain, ("Lagrange", 2))
    return fem.Function(V, name="u"), ufl.TestFunction(V)


def _fixed(u: fem.Function, where: Callable[..., Any], value: Any) -> fem.DirichletBC:
    V = u.function_space
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, where), V)


def _plate(comm: MPI.Comm, keep: Region) -> tuple[Any, fem.Function, list[fem.DirichletBC]]:
    """Residual, unknown and conditions: hot on the left, cold at the lower right, heated above."""
    u, v = _part(comm, keep)
    inside, source = (
        fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0))) for _ in "ab"
    )
    inside.interpolate(in_component)
    source.interpolate(lambda x: HEATING * box((2.5, 3), (0.7, 1))(x))
    k = inside * conductivity(u) + (1 - inside) * HOST_CONDUCTIVITY
    residual = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx
    return residual, u, [_fixed(u, box(0), 2.0), _fixed(u, box(3, (0, 0.5)), 0.0)]


def host(comm: MPI.Comm) -> tuple[Any, fem.Function, list[fem.DirichletBC], dict[str, Any]]:
    """The two blocks alone: residual, unknown, conditions and the interface's measures."""
    residual, u, bcs = _plate(comm, in_host)
    domain = u.function_space.mesh
    facets = [mesh.locate_entities_boundary(domain, 1, where) for where in INTERFACE.values()]
    indices, markers = np.concatenate(facets), np.repeat(range(3), [len(f) for f in facets])
    order = np.argsort(indices)
    tags = mesh.meshtags(domain, 1, indices[order], markers[order].astype(np.int32))
    ds = ufl.Measure("ds", domain=domain, subdomain_data=tags)
    return residual, u, bcs, {name: ds(i) for i, name in enumerate(INTERFACE)}


def whole(comm: MPI.Comm) -> tuple[fem.Function, dict[str, float]]:
    """The solution on the whole plate, and the component's outward flux through each interface."""
    residual, u, bcs = _plate(comm, lambda x: in_host(x) | in_component(x))
    NonlinearProblem(
        residual, u, bcs=bcs, petsc_options_prefix="whole_", petsc_options=NEWTON
    ).solve()
    inside, test = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0))), u.copy()
    inside.interpolate(in_component)
    form = fem.form(-inside * conductivity(u) * ufl.dot(ufl.grad(u), ufl.grad(test)) * ufl.dx)
    fluxes = {}
    for name, where in INTERFACE.items():
        test.interpolate(where)
        fluxes[name] = comm.allreduce(fem.assemble_scalar(form))
    return u, fluxes


class Component(Problem):
    """The component alone, with a value on each interface. Collective."""

    boundary = {"in": (1.0, 2.2), "low": (-0.1, 0.8), "high": (-0.1, 0.8)}

    def __init__(self, comm: MPI.Comm) -> None:
        self._u, v = _part(comm, in_component)
        domain = self._u.function_space.mesh
        self.space = wgp.FineSpace(domain, None, ports=INTERFACE)
        self._values = {name: fem.Constant(domain, 0.0) for name in INTERFACE}
        self._residual = conductivity(self._u) * ufl.dot(ufl.grad(self._u), ufl.grad(v)) * ufl.dx
        self._problem = NonlinearProblem(
            self._residual,
            self._u,
            bcs=[_fixed(self._u, INTERFACE[name], value) for name, value in self._values.items()],
            petsc_options_prefix="component_",
            petsc_options=NEWTON,
        )

    def solve(self, parameters: Any, boundary: Mapping[str, float]) -> tuple[Any, dict[str, float]]:
        """The field and the ports' outward totals. Collective."""
        for name, value in self._values.items():
            value.value = boundary[name]
        self._u.x.array[:] = np.mean(list(boundary.values()))
        self._problem.solve()
        return self._u.copy(), wgp.port_fluxes(self.space, self._residual)
