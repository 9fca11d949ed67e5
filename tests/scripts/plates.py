"""Small scripts that several tests share."""

import functools
import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import NEWTON
from benchmarks.problems.grid import box
from cases import fit, largest
from helpers import COMM


def solver(F, u, bcs=(), **options):
    options = dict(NEWTON) | options
    return NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="plate_", petsc_options=options)


def reaction(F, bc):
    """What leaves where a condition holds, from DOLFINx's own residual."""
    residual = fem.assemble_vector(fem.form(F))
    residual.scatter_reverse(la.InsertMode.add)
    dofs, owned = bc.dof_indices()
    return -residual.index_map.comm.allreduce(residual.array[dofs[:owned]].sum())


def quiet():
    return warnings.catch_warnings(action="ignore", category=wgp.ExtrapolationWarning)


class Plate:
    """A conductivity, a load and a Dirichlet value that are Functions; and nodes, if it ``moves``.

    The conductivity is log-normal, or else uniform in each half.
    """

    def __init__(self, comm=COMM, log_normal=False, moves=False, n=12):
        self.mesh = domain = mesh.create_unit_square(comm, n, n)
        self._log_normal, self.square = log_normal, domain.geometry.x.copy()
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.k = fem.Function(fem.functionspace(domain, ("DG", 0)), name="k")
        self.f, self.u_D, self.u = (fem.Function(V) for _ in range(3))
        v, left, right = (
            ufl.TestFunction(V),
            *(fem.locate_dofs_geometrical(V, box(x)) for x in (0, 1)),
        )
        self.bcs = [fem.dirichletbc(self.u_D, left), fem.dirichletbc(0.0, right, V)]
        self.F = (self.k * ufl.dot(ufl.grad(self.u), ufl.grad(v)) - self.f * v) * ufl.dx
        self._solver = solver(self.F, self.u, self.bcs)
        parameters = {"k": self.k, "f": self.f} | ({"shape": domain.geometry} if moves else {})
        self.query = {"parameters": parameters, "boundary": {"inlet": self.u_D, "outlet": 0.0}}
        self.integral = self.u * ufl.dx
        outputs = {"integral": self.integral, "probe": (0.4, 0.6)}
        self.physics = wgp.Physics(self.F, self.u, self.bcs, **self.query, outputs=outputs)

    def draw(self, rng):
        self.mesh.geometry.x[:] = self.square
        a, b, load, tilt, length = rng.uniform(0.5, 1.5, 5)
        if self._log_normal:
            self.k.interpolate(lambda x: np.exp(2 * a * np.cos(3 * x[0]) + 2 * b * x[1]))
        else:
            self.k.interpolate(lambda x: np.where(x[1] < 0.5, a, b))
        self.f.interpolate(lambda x: load * np.exp(-3 * (x[0] - load / 2) ** 2))
        self.u_D.interpolate(lambda x: 1 + tilt * x[1])
        if "shape" in self.query["parameters"]:
            self.mesh.geometry.x[:, 0] *= length + 0.2 * self.square[:, 1]
        self.solve()

    def solve(self):
        self._solver.solve()

    def recorded(self, count, seed=0):
        data, rng = wgp.Dataset(physics=self.physics), np.random.default_rng(seed)
        for _ in range(count):
            self.draw(rng)
            data.record()
        return data

    def error(self, prediction):
        return largest(prediction.solution.x.array - self.u.x.array) / largest(self.u.x.array)


@functools.cache
def trained(kind="plain"):
    """A plate, its solves and their model."""
    plate = Plate(log_normal=kind == "log-normal", moves=kind == "moving")
    data = plate.recorded(32)
    return plate, data, fit(data)
