"""Small problems with known answers, and models of them that several tests share."""

import functools
import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.problems.base import Problem
from benchmarks.problems.bell import Bell
from benchmarks.problems.grid import box
from benchmarks.problems.mixed import DIRECT, MixedSolver
from helpers import COMM

ENDS = {"left": box(0), "right": box(1)}


def fit(data, **options):
    return wgp.fit(data, **{"progress": False} | options)


def quietly(model, **inputs):
    """A prediction that may be outside training."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wgp.ExtrapolationWarning)
        return model.predict(**inputs)


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def check(report, field, flux):
    """The limits that every example must meet."""
    assert report.field_error <= field, report
    assert max(report.flux_error.values()) <= flux, report
    assert report.imbalance <= 1e-12, report
    assert min(report.coverage.values()) >= 0.9, report


def unit_mesh(cell, n=4, comm=COMM):
    kind = mesh.CellType[cell]
    if cell == "interval":
        return mesh.create_unit_interval(comm, 4 * n)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, kind)
    return mesh.create_unit_cube(comm, n, n, n, kind)


class Drift(Problem):
    """Advection and diffusion on a small square with three ports and an insulated floor."""

    parameters = {"speed": (-2.0, 2.0)}
    boundary = {"left": 1.0, "top": (0.0, 1.0), "right": 0.0}

    def __init__(self, comm=COMM, n=8):
        domain = mesh.create_unit_square(comm, n, n)
        ports = {"left": box(0), "top": box((0.25, 0.75), 1), "right": box(1)}
        self.space = wgp.FineSpace(domain, None, ports)
        self._velocity = fem.Constant(domain, np.zeros(2))
        self._solver = MixedSolver(self.space, fem.Constant(domain, 1.0), self._velocity)

    def solve(self, parameters, boundary, source=0.0):
        self._velocity.value = parameters["speed"], 0.5
        return self._solver.solve(boundary, source)


class Lagrange(Problem):
    """A P2 solver of ``-div(k grad u) = f`` for any kinds of port, as a user would write it."""

    def __init__(self, space, conductivity=lambda u: 1.0, outflow=None):
        self.space, domain = space, space.mesh
        V = fem.functionspace(domain, ("Lagrange", 2))
        self.u, v, self.f = fem.Function(V), ufl.TestFunction(V), fem.Function(space.Q)
        self.values = {name: fem.Function(V) for name in space.ports}
        F = -conductivity(self.u) * ufl.grad(self.u)
        if outflow is not None:
            F += ufl.as_vector(outflow) * self.u
        self.residual, bcs = -(ufl.dot(F, ufl.grad(v)) + self.f * v) * ufl.dx, []
        for name, port in space.ports.items():
            value, ds = self.values[name], space.ds(name)
            if port.kind == "flux":
                self.residual += value / integral(1 * ds) * v * ds
            elif port.kind == "outflow":
                normal = ufl.dot(ufl.as_vector(outflow), ufl.FacetNormal(domain))
                self.residual += normal * self.u * v * ds
            elif port.resistance:
                self.residual += (self.u - value) / port.resistance * v * ds
            else:
                dofs = fem.locate_dofs_topological(V, domain.topology.dim - 1, space.facets[name])
                bcs.append(fem.dirichletbc(value, dofs))
        options = DIRECT | {"snes_rtol": 1e-14, "snes_stol": 1e-12, "snes_atol": 1e-14}
        self._problem = NonlinearProblem(
            self.residual, self.u, bcs=bcs, petsc_options_prefix="case_", petsc_options=options
        )

    def solve(self, parameters=None, boundary=None, source=0.0):
        for function, value in [
            (self.f, source),
            *((self.values[k], v) for k, v in boundary.items()),
        ]:
            if callable(value):
                function.interpolate(value)
            else:
                function.x.array[:] = value
        self.u.x.array[:] = 0
        self._problem.solve()
        return self.u.copy(), wgp.port_fluxes(self.space, self.residual)


@functools.cache
def drift():
    """The small problem, its training set and its test set."""
    problem = Drift()
    return problem, problem.dataset(problem.design(16, 0)), problem.dataset(problem.random(20, 1))


@functools.cache
def drift_model():
    return fit(drift()[1])


@functools.cache
def bell():
    """The bell, 64 training solves, 128 test solves, and 32 with the crack's value in [2, 5]."""
    problem = Bell(COMM)
    far = problem.random(32, 2)
    for point in far:
        point["boundary"]["crack"] = 2 + 3 * point["boundary"]["crack"]
    sets = problem.design(64, 0), problem.random(128, 1), far
    return problem, *map(problem.dataset, sets)


@functools.cache
def bell_model():
    return fit(bell()[1])


def add_laplace(data, value, field=None, flux=None, **outputs):
    """A solve of Laplace's equation, unless another field or flux is given."""
    field = value * (1 - data.space.centroids[:, 0]) if field is None else field
    flux = value if flux is None else flux
    boundary = {"left": value, "right": 0.0}
    data.add(field, {"left": -flux, "right": flux}, boundary=boundary, outputs=outputs)
