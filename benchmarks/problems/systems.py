"""Problems in several unknowns, written as users write them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_whitneygp as wgp

from .base import Range
from .forms import LINEAR, NEWTON, FormProblem
from .grid import box, grid_mesh


class SystemProblem(FormProblem):
    """A problem whose ports' entries are single Constants, or zero."""

    def held(self, port: str, value: Any, component: int | None = None) -> Any:
        """A Dirichlet condition on a port: on one component, or on all."""
        V = self.V if component is None else self.V.sub(component)
        fdim = self.space.mesh.topology.dim - 1
        return fem.dirichletbc(
            value, fem.locate_dofs_topological(V, fdim, self.space.facets[port]), V
        )

    def solve(self, **inputs: Any) -> tuple[Any, Any]:
        """The solution, and no totals."""
        self.run(**inputs)
        return self.u.copy(), None

    def errors(self, predicted: Any) -> list[float]:
        """For each field, the relative L2 distance of a solution from the solver's last."""
        pairs = [(predicted, self.u)]
        if self.V.ufl_element().is_mixed:
            pairs = list(zip(ufl.split(predicted), ufl.split(self.u)))

        def square(f: Any) -> float:
            local = fem.assemble_scalar(fem.form(ufl.inner(f, f) * ufl.dx))
            return self.space.mesh.comm.allreduce(local)

        return [float(np.sqrt(square(a - b) / square(b))) for a, b in pairs]


class ElasticBlock(SystemProblem):
    """RBniCS' tutorial 02: nine blocks in plane strain, clamped at the left and pulled at the
    right. ``metre`` and ``pascal`` are the sizes of the units."""

    def __init__(self, comm: MPI.Comm, n: int = 48, metre: float = 1, pascal: float = 1) -> None:
        self.parameters = {f"E{i}": (pascal, 100 * pascal) for i in range(8)}
        loaded = {f"load{i}": box(1, (i / 3, (i + 1) / 3), unit=metre) for i in range(3)}
        self.boundary = {"clamp": 0.0} | dict.fromkeys(loaded, (-pascal, pascal))
        domain = mesh.create_rectangle(comm, [[0, 0], [metre, metre]], [n, n])
        ports = {"clamp": box(0, unit=metre)} | loaded
        v = self.begin(domain, ports, ("Lagrange", 1, (2,)))
        cells = np.arange(len(self.space.volumes), dtype=np.int32)
        blocks = ((3 * self.space.centroids / metre).astype(np.int32) @ [1, 3]).astype(np.int32)
        dx = ufl.dx(domain, subdomain_data=mesh.meshtags(domain, 2, cells, blocks))
        strain = ufl.sym(ufl.grad(self.u))
        stress = 0.3 / 0.52 * ufl.tr(strain) * ufl.Identity(2) + strain / 1.3
        moduli = [*(self.constants[name] for name in self.parameters), pascal]
        F = sum(E * ufl.inner(stress, ufl.grad(v)) * dx(i) for i, E in enumerate(moduli))
        F -= sum(self.constants[port] * v[0] * self.space.ds(port) for port in loaded)
        self.constants["clamp"] = fem.Constant(domain, (0.0, 0.0))
        bcs = [self.held("clamp", self.constants["clamp"])]
        self.finish(F, bcs, LINEAR, tip=(metre, metre / 2))


class NeoHookean(SystemProblem):
    """A block with a stiffer disc, clamped at the left and stretched by up to 30%."""

    parameters: Mapping[str, Range] = {"mu": (0.5, 2.0), "lam": (1.0, 10.0)}
    boundary: Mapping[str, Range] = {"clamp": 0.0, "grip": (0.0, 0.3)}

    def __init__(self, comm: MPI.Comm, n: int = 24) -> None:
        domain = mesh.create_unit_square(comm, n, n)
        v = self.begin(domain, {"clamp": box(0), "grip": box(1)}, ("Lagrange", 1, (2,)))
        mu, lam, _, grip = self.constants.values()
        offset = ufl.SpatialCoordinate(domain) - ufl.as_vector([0.45, 0.4])
        mu = ufl.conditional(ufl.dot(offset, offset) < 0.05, 3.0, mu)
        deformation = ufl.Identity(2) + ufl.grad(self.u)
        J = ufl.det(deformation)
        energy = mu / 2 * (ufl.inner(deformation, deformation) - 2) - mu * ufl.ln(J)
        F = ufl.derivative((energy + lam / 2 * ufl.ln(J) ** 2) * ufl.dx(degree=1), self.u, v)
        self.constants["clamp"] = fem.Constant(domain, (0.0, 0.0))
        bcs = [self.held("clamp", self.constants["clamp"]), self.held("grip", grip, 0)]
        self.finish(F, [*bcs, self.held("grip", 0.0, 1)], NEWTON)

    def start(self) -> None:
        """From a uniform stretch."""
        self.u.interpolate(lambda x: np.stack([float(self.constants["grip"]) * x[0], 0 * x[0]]))


class Branching(SystemProblem):
    """Stokes flow in a T, on Taylor-Hood elements. The viscosity has a bump in each branch."""

    parameters: Mapping[str, Range] = {"a": (0.0, 4.0), "b": (-1.0, 1.0)}
    boundary: Mapping[str, Range] = {"inlet": (1.0, 2.0), "upper": (0.0, 0.5), "lower": (0.0, 0.5)}

    def __init__(self, comm: MPI.Comm, n: int = 6) -> None:
        axes = np.linspace(0, 3, 3 * n + 1), np.linspace(-2, 2, 4 * n + 1)
        domain = grid_mesh(comm, axes, lambda x: (x[0] > 2) | (np.abs(x[1]) < 0.5))
        ports = {"inlet": box(0), "upper": box((2, 3), 2), "lower": box((2, 3), -2)}
        parts = [basix.ufl.element("P", "triangle", 2, shape=(2,))]
        parts.append(basix.ufl.element("P", "triangle", 1))
        v, q = ufl.split(self.begin(domain, ports, basix.ufl.mixed_element(parts)))
        (u, p), x = ufl.split(self.u), ufl.SpatialCoordinate(domain)
        a, b = self.constants["a"], self.constants["b"]
        viscosity = (1 + a * ufl.exp(-4 * (x[1] - 1) ** 2)) * ufl.exp(b * x[1] / 2)
        F = viscosity * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
        F *= ufl.dx(degree=4)
        outward = ufl.dot(v, ufl.FacetNormal(domain))
        F += sum(self.constants[port] * outward * self.space.ds(port) for port in ports)
        facets = mesh.exterior_facet_indices(domain.topology)
        walls = np.setdiff1d(facets, np.concatenate(list(self.space.facets.values())))
        velocities = self.V.sub(0).collapse()[0]
        dofs = fem.locate_dofs_topological((self.V.sub(0), velocities), 1, walls)
        self.finish(F, [fem.dirichletbc(fem.Function(velocities), dofs, self.V.sub(0))], LINEAR)


class FitzHughNagumo(SystemProblem):
    """RBniCS' tutorial 08, with e and b varied by 20%."""

    parameters: Mapping[str, Range] = {"e": (0.012, 0.018), "b": (0.4, 0.6)}
    boundary: Mapping[str, Range] = {"left": 0.0}
    times = np.linspace(0, 8, 401)
    stimulus = 50000 * times**3 * np.exp(-15 * times)

    def __init__(self, comm: MPI.Comm, n: int = 256) -> None:
        domain, P1 = mesh.create_unit_interval(comm, n), basix.ufl.element("P", "interval", 1)
        v, q = ufl.split(self.begin(domain, {"left": box(0)}, basix.ufl.mixed_element([P1, P1])))
        self.old, self.dt = fem.Function(self.V), fem.Constant(domain, 0.02)
        (u, w), (u0, w0), (e, b, left) = (
            ufl.split(self.u),
            ufl.split(self.old),
            self.constants.values(),
        )
        F = (e * (u - u0) / self.dt - u * (u - 0.1) * (1 - u) + w - 0.05) * v
        F += e**2 * u.dx(0) * v.dx(0) + ((w - w0) / self.dt - b * u + 2 * w - 0.05) * q
        self.finish(F * ufl.dx(degree=4) - e**2 * left * v * self.space.ds("left"), [], NEWTON)

    def declare(self, F: Any) -> wgp.Physics:
        """The physics, with its previous state and its step."""
        parameters = {name: self.constants[name] for name in self.parameters}
        boundary = {"left": self.constants["left"]}
        scheme = {"previous": self.old, "step": self.dt}
        return wgp.Physics(F, self.u, parameters=parameters, boundary=boundary, **scheme)

    def recorded(self, inputs: list[dict[str, Any]]) -> wgp.Dataset:
        """A run for each of the inputs' parameters."""
        data = wgp.Dataset(self.space, physics=self.physics)
        for point in inputs:
            self.u.x.array[:] = 0
            run = data.trajectory(0.0)
            for t, value in zip(self.times[1:], self.stimulus[1:]):
                self.old.x.array[:] = self.u.x.array
                self.run(point["parameters"], {"left": value})
                run.record(t)
        return data

    def start(self) -> None:
        """From the last step."""
