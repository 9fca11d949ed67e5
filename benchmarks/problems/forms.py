"""Problems that come with their UFL form, written as users write them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp

from .base import Problem
from .bell import Bell, mesh_path
from .grid import box
from .mixed import DIRECT

NEWTON = DIRECT | {
    "snes_rtol": 1e-12,
    "snes_stol": 1e-11,
    "snes_atol": 0.0,
    "snes_max_it": 100,
    "snes_error_if_not_converged": True,
}
LINEAR = DIRECT | {"snes_type": "ksponly"}
_serial = itertools.count()


class FormProblem(Problem):
    """A problem whose inputs are Constants in one residual.

    Attributes:
        constants: The Constant of each input.
        F: The residual.
        u: Its unknown.
        bcs: Its conditions.
        physics: All of those.
        incomplete: Whether the physics lacks a term of F.
    """

    incomplete = False

    def begin(
        self,
        domain: Any,
        ports: Mapping[str, Any],
        element: Any = ("Lagrange", 1),
        tags: Any = None,
    ) -> Any:
        """Make the spaces, the unknown and the Constants. Returns the test function."""
        self.space = wgp.FineSpace(domain, tags, ports)
        self.V = fem.functionspace(domain, element)
        self.u = fem.Function(self.V)
        self.constants = {name: fem.Constant(domain, 1.0) for _, name, _ in self.ranges()}
        return ufl.TestFunction(self.V)

    def fixed(self, ports: Sequence[str]) -> list[Any]:
        """Dirichlet conditions that take the ports' Constants."""
        facets, fdim = self.space.facets, self.space.mesh.topology.dim - 1
        dofs = [fem.locate_dofs_topological(self.V, fdim, facets[port]) for port in ports]
        return [fem.dirichletbc(self.constants[p], d, self.V) for p, d in zip(ports, dofs)]

    def finish(self, F: Any, bcs: list[Any], options: Mapping[str, Any], **outputs: Any) -> None:
        """Make the solver and the physics."""
        self.F, self.bcs, self.outputs = F, bcs, outputs
        self.solver = NonlinearProblem(
            F,
            self.u,
            bcs=bcs,
            petsc_options_prefix=f"form{next(_serial)}_",
            petsc_options=dict(options),
        )
        self.physics = self.declare(F)

    def declare(self, F: Any) -> wgp.Physics:
        """The physics of a residual in this problem's unknown and Constants."""
        groups = self.parameters, self.boundary
        parameters, boundary = ({name: self.constants[name] for name in group} for group in groups)
        return wgp.Physics(
            F, self.u, self.bcs, parameters=parameters, boundary=boundary, outputs=self.outputs
        )

    def start(self) -> None:
        """Set the first guess."""
        self.u.x.array[:] = 0

    def run(self, parameters: Mapping[str, float], boundary: Mapping[str, float]) -> None:
        """Set the Constants and solve."""
        for name, value in {**parameters, **boundary}.items():
            self.constants[name].value = value
        self.start()
        self.solver.solve()

    def solve(self, **inputs: Any) -> tuple[Any, Any]:
        """The solution and the port totals."""
        self.run(**inputs)
        return self.u.copy(), wgp.port_fluxes(self.space, self.F)

    def recorded(self, inputs: list[dict[str, Any]]) -> wgp.Dataset:
        """A dataset with the physics, which may lack a term of the solves'."""
        data = wgp.Dataset(self.space, periodic=self.periodic, physics=self.physics)
        for point in inputs:
            if self.incomplete:
                data.add(*self.solve(**point), **point)
            else:
                self.run(**point)
                data.record()
        return data


class ThermalBlock(FormProblem):
    """Nine conductivities.

    The solves may have terms that the physics lacks: ``extra * u`` in the conductivity, and a sink
    ``leak * u`` in the middle block.
    """

    parameters = {f"k{i}": (0.1, 1.0) for i in range(9)}
    boundary = {"left": (1.0, 2.0), "right": 0.0}

    def __init__(self, comm: MPI.Comm, n: int = 48, extra: float = 0.0, leak: float = 0.0) -> None:
        domain = mesh.create_unit_square(comm, n, n)
        v = self.begin(domain, {"left": box(0), "right": box(1)})
        cells = np.arange(len(self.space.volumes), dtype=np.int32)
        blocks = ((3 * self.space.centroids).astype(np.int32) @ [1, 3]).astype(np.int32)
        self.dx = ufl.dx(domain, subdomain_data=mesh.meshtags(domain, 2, cells, blocks))
        self.flow = ufl.dot(ufl.grad(self.u), ufl.grad(v))
        F = sum(self.constants[f"k{i}"] * self.flow * self.dx(i) for i in range(9))
        true = F + extra * self.u * self.flow * self.dx if extra else F
        true = true + leak * self.u * v * self.dx(4) if leak else true
        self.incomplete = bool(extra or leak)
        self.finish(true, self.fixed(["left", "right"]), NEWTON if extra else LINEAR)
        self.physics = self.declare(F)


class PLaplacian(FormProblem):
    """``-div(k (eps + |grad u|^2)^(p/2 - 1) grad u) = f``, with k = a in a disc and 1 around it."""

    parameters = {"p": (1.5, 3.5), "a": (0.5, 3.0), "f": (0.0, 2.0)}
    boundary = {"left": (1.0, 2.0), "top": (0.0, 1.0), "right": 0.0}

    def __init__(self, comm: MPI.Comm, n: int = 40) -> None:
        domain = mesh.create_unit_square(comm, n, n)
        v = self.begin(domain, {"left": box(0), "top": box((0.25, 0.75), 1), "right": box(1)})
        p, a, f = (self.constants[name] for name in self.parameters)
        offset, slope = ufl.SpatialCoordinate(domain) - ufl.as_vector([0.5, 0.4]), ufl.grad(self.u)
        k = ufl.conditional(ufl.dot(offset, offset) < 0.06, a, 1.0)
        law = k * (1e-2 + ufl.dot(slope, slope)) ** (p / 2 - 1)
        F = (law * ufl.dot(slope, ufl.grad(v)) - f * v) * ufl.dx(degree=1)
        self.finish(F, self.fixed(list(self.boundary)), NEWTON)

    def start(self) -> None:
        """From the linear law's solution."""
        p = self.constants["p"]
        exponent, p.value, self.u.x.array[:] = float(p), 2.0, 0
        self.solver.solve()
        p.value = exponent


class Reaction(FormProblem):
    """The nonlinear reaction of RBniCS' tutorial 07."""

    parameters = {"m0": (0.01, 10.0), "m1": (0.01, 10.0)}
    boundary = {"wall": 0.0}

    def __init__(self, comm: MPI.Comm, n: int = 48) -> None:
        domain = mesh.create_unit_square(comm, n, n)
        v, u = self.begin(domain, {"wall": box((0, 1))}), self.u
        (m0, m1, _), x = self.constants.values(), 2 * math.pi * ufl.SpatialCoordinate(domain)
        source = 100 * ufl.sin(x[0]) * ufl.sin(x[1]) - m0 / m1 * (ufl.exp(m1 * u) - 1)
        F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx(degree=4)
        self.finish(F, self.fixed(["wall"]), NEWTON, integral=u * ufl.dx)


class Cookies(FormProblem):
    """The cookies of the UM-Bridge benchmarks, on Q1 cells that do not fit the discs."""

    parameters = {f"y{i}": (-0.99, -0.2) for i in range(8)}
    boundary = {"wall": 0.0}

    def __init__(self, comm: MPI.Comm, n: int = 200) -> None:
        domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
        v, x = self.begin(domain, {"wall": box((0, 1))}), ufl.SpatialCoordinate(domain)
        centres = [(a, b) for b in (0.2, 0.5, 0.8) for a in (0.2, 0.5, 0.8) if (a, b) != (0.5, 0.5)]
        self.discs = [
            ufl.conditional((x[0] - a) ** 2 + (x[1] - b) ** 2 < 0.13**2, 1, 0) for a, b in centres
        ]
        k = 1 + sum(self.constants[name] * disc for name, disc in zip(self.parameters, self.discs))
        self.oven = ufl.conditional(ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.1, 1, 0)
        F = (k * ufl.dot(ufl.grad(self.u), ufl.grad(v)) - 100 * self.oven * v) * ufl.dx(degree=2)
        self.finish(F, self.fixed(["wall"]), LINEAR, heat=self.oven * self.u * ufl.dx(degree=2))


class Wall(FormProblem):
    """A thin insulating wall, of width 0.02 and contrast 200, that moves and tilts."""

    parameters = {"place": (0.35, 0.65), "tilt": (-0.3, 0.3)}
    boundary = {"left": (1.0, 2.0), "right": 0.0}

    def __init__(self, comm: MPI.Comm, n: int = 96) -> None:
        domain = mesh.create_unit_square(comm, n, n)
        v, x = self.begin(domain, {"left": box(0), "right": box(1)}), ufl.SpatialCoordinate(domain)
        distance = x[0] - self.constants["place"] - self.constants["tilt"] * (x[1] - 0.5)
        k = 1 / (1 + 199 * ufl.exp(-((distance / 0.02) ** 2)))
        F = k * ufl.dot(ufl.grad(self.u), ufl.grad(v)) * ufl.dx(degree=2)
        self.finish(F, self.fixed(["left", "right"]), LINEAR)


class MixedBell(FormProblem):
    """The `Bell`, with its flux and its scalar in one mixed element."""

    parameters, boundary, periodic = Bell.parameters, Bell.boundary, Bell.periodic

    def __init__(self, comm: MPI.Comm, k: float = 0.1, cells: int | None = None) -> None:
        data, self.k = wgp.read_mesh(mesh_path(comm, cells), comm), k
        parts = [basix.ufl.element(family, "triangle", n) for family, n in (("RT", 1), ("DG", 0))]
        ports = {"handle": 1, "crack": 2, "body": 3}
        test = self.begin(data.mesh, ports, basix.ufl.mixed_element(parts), data.facet_tags)
        (flux, u), (tau, v), theta = ufl.split(self.u), ufl.split(test), self.constants["theta"]
        drop = (flux - ufl.as_vector([ufl.cos(theta), ufl.sin(theta)]) * u) / k
        F = (ufl.dot(drop, tau) - u * ufl.div(tau) - ufl.div(flux) * v) * ufl.dx(degree=2)
        outward = ufl.dot(tau, ufl.FacetNormal(data.mesh))
        F += sum(self.constants[port] * outward * self.space.ds(port) for port in ports)
        self.finish(F, [], LINEAR | {"mat_mumps_icntl_10": -1})

    def solve(self, **inputs: Any) -> tuple[Any, Any]:
        """The scalar and the flux."""
        self.run(**inputs)
        whole = self.u.copy()
        return whole.sub(1), whole.sub(0)
