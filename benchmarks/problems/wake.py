"""The wake of a cylinder in a channel, DFG 2D-2, by a coupled solver and by a splitting."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_whitneygp as wgp

from .grid import box
from .history import DIRECT, NEWTON, Loading, Scheme

DIAMETER = 0.1  # the mean inflow is 1


def on_cylinder(x: np.ndarray) -> np.ndarray:
    """Mask of the points on it."""
    return np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.06


def on_walls(x: np.ndarray) -> np.ndarray:
    """Mask of the points with no slip."""
    return np.isclose(x[1], 0) | np.isclose(x[1], 0.41) | on_cylinder(x)


def inflow(x: np.ndarray) -> np.ndarray:
    """The parabola."""
    return np.array([6 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]])


def channel(comm: MPI.Comm, size: float) -> mesh.Mesh:
    """Curved triangles of some size, and a fifth of it on the cylinder."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    disc = occ.addDisk(0.2, 0.2, 0, DIAMETER / 2, DIAMETER / 2)
    fluid = occ.cut([(2, occ.addRectangle(0, 0, 0, 2.2, 0.41))], [(2, disc)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [fluid[0][0][1]], 1)
    gmsh.model.mesh.setSizeCallback(
        lambda dim, tag, x, y, z, usual: size * min(1, 4 * np.hypot(x - 0.2, y - 0.2))
    )
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.model.mesh.generate(2)
    domain = model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh
    gmsh.finalize()
    return domain


def _conditions(space: Any, V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """On the velocity's own space V, or on a part of a mixed one."""
    parabola = fem.Function(V)
    parabola.interpolate(inflow)
    bcs = []
    for value, where in (parabola, box(0)), (fem.Function(V), on_walls):
        facets = mesh.locate_entities_boundary(V.mesh, 1, where)
        dofs = fem.locate_dofs_topological(V if space is V else (space, V), 1, facets)
        bcs.append(fem.dirichletbc(value, dofs, None if space is V else space))
    return bcs


class Wake(Scheme):
    """Taylor-Hood elements, BDF2 and Newton's method."""

    def __init__(self, comm: MPI.Comm, size: float = 0.03, step: float = 0.005) -> None:
        self.step = step
        domain = channel(comm, size)
        parts = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))]
        parts.append(basix.ufl.element("Lagrange", "triangle", 1))
        W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
        V, _ = W.sub(0).collapse()
        w, old, older = fem.Function(W), fem.Function(V, name="old"), fem.Function(V, name="older")
        nu, dt = fem.Constant(domain, 1e-3), fem.Constant(domain, step)
        (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
        F = ufl.dot((3 * u - 4 * old + older) / (2 * dt) + ufl.grad(u) * u, v)
        F += nu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
        F *= ufl.dx(degree=5)
        bcs = _conditions(W.sub(0), V)
        self.u, self.previous, self.constants = w, {old: w.sub(0), older: old}, {"nu": nu}
        options = NEWTON | {"snes_rtol": 1e-8}
        self.solver = NonlinearProblem(
            F, w, bcs=bcs, petsc_options=options, petsc_options_prefix="wake_"
        )
        self.space = wgp.FineSpace(
            domain, ports={"cylinder": wgp.Port(on_cylinder, kind="outflow")}
        )
        self.physics = wgp.Physics(
            F, w, bcs, parameters={"nu": nu}, previous=self.previous, step=dt
        )

    def loading(self, reynolds: float, duration: float) -> Loading:
        """At one Reynolds number."""
        times = self.step * np.arange(round(duration / self.step) + 1)
        return Loading(times, {"nu": DIAMETER / reynolds}, {})


class Splitting:
    """The incremental pressure correction scheme, on the mesh of a `Wake` and at its step.

    Diffusion is by Crank-Nicolson, and the velocity that convects is extrapolated.

    Attributes:
        u: The velocity.
        old: That of the step before.
        p: The pressure.
        forces: Forms of the force on the cylinder, along and across the flow.
    """

    def __init__(self, wake: Wake) -> None:
        V, Q = (wake.u.function_space.sub(i).collapse()[0] for i in range(2))
        self._nu, dt = wake.constants["nu"], fem.Constant(V.mesh, wake.step)
        self.u, self.old, self._older, guess = (fem.Function(V) for _ in range(4))
        self.p, self._change = fem.Function(Q), fem.Function(Q)
        u, v, p, q = (kind(S) for S in (V, Q) for kind in (ufl.TrialFunction, ufl.TestFunction))
        dx, mean, wind = ufl.dx(degree=5), (u + self.old) / 2, 1.5 * self.old - 0.5 * self._older
        momentum = ufl.dot((u - self.old) / dt + ufl.grad(mean) * wind, v) - self.p * ufl.div(v)
        momentum += self._nu * ufl.inner(ufl.grad(mean), ufl.grad(v))
        poisson = ufl.dot(ufl.grad(p), ufl.grad(q)) + ufl.div(guess) * q / dt
        correction = ufl.dot(u - guess + dt * ufl.grad(self._change), v)
        outlet = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(Q, box(2.2)), Q)
        krylov = {"ksp_type": "bcgs", "pc_type": "jacobi", "ksp_rtol": 1e-9}
        stages = [
            (momentum, guess, _conditions(V, V), krylov),
            (poisson, self._change, [outlet], DIRECT),
            (correction, self.u, _conditions(V, V), krylov | {"ksp_type": "cg"}),
        ]
        self._stages = [
            LinearProblem(
                *ufl.system(F * dx), u=f, bcs=bcs, petsc_options=o, petsc_options_prefix=f"ipcs{i}"
            )
            for i, (F, f, bcs, o) in enumerate(stages)
        ]
        n = ufl.FacetNormal(V.mesh)
        traction = self.p * n - self._nu * ufl.grad(self.u) * n
        self.forces = [fem.form(part * wake.space.ds("cylinder")) for part in traction]

    def march(self, loading: Loading) -> Iterator[float]:
        """Take each step from the present state, and give its time."""
        self._nu.value = loading.parameters["nu"]
        for t in loading.times[1:]:
            self._older.x.array[:], self.old.x.array[:] = self.old.x.array, self.u.x.array
            for stage in self._stages:
                stage.solve()
            self.p.x.array[:] += self._change.x.array
            yield t


class Cycle(NamedTuple):
    """The benchmark's three figures."""

    strouhal: float
    drag: float
    lift: float

    @staticmethod
    def of(times: np.ndarray, force: np.ndarray, periods: int = 20) -> Cycle:
        """Over the last periods of the force on the cylinder, ``(steps, 2)``."""
        drag, lift = 2 * force[:, :2].T / DIAMETER
        rising = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))[-periods - 1 :]
        if len(rising) <= periods:
            raise ValueError(f"The lift has only {max(len(rising) - 1, 0)} periods.")
        crossings = [np.interp(0, lift[k : k + 2], times[k : k + 2]) for k in rising]
        last = slice(rising[0], rising[-1])
        return Cycle(DIAMETER / np.diff(crossings).mean(), drag[last].max(), lift[last].max())
