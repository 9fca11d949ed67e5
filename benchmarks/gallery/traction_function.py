"""A cantilever under a traction that is a vector Function."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_box(
    MPI.COMM_WORLD, [(0, 0, 0), (1, 0.2, 0.2)], (24, 5, 5), mesh.CellType.hexahedron
)
V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
top = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[2], 0.2))
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 2, top, 1))
clamp = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(3), clamp, V)]
traction = fem.Function(V)
E, nu = fem.Constant(msh, 70e9), fem.Constant(msh, 0.3)
mu, lmbda = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
sigma = lmbda * ufl.div(u) * ufl.Identity(3) + 2 * mu * ufl.sym(ufl.grad(u))
a = ufl.inner(sigma, ufl.grad(v)) * ufl.dx
L = ufl.dot(traction, v) * ds(1)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(
    a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="traction_function_"
)


def solve(rng):
    E.value, nu.value, centre = rng.uniform([60e9, 0.2, 0.4], [210e9, 0.4, 0.9])
    force = rng.uniform([-3e5, -3e5, -1e6], [3e5, 3e5, -5e5])
    traction.interpolate(lambda x: np.outer(force, np.exp(-(((x[0] - centre) / 0.3) ** 2))))
    problem.solve()


physics = wgp.Physics(
    a == L,
    problem.u,
    bcs,
    parameters={"E": E, "nu": nu},
    boundary={"clamp": 0.0, "top": traction},
    outputs={"tip": (1, 0.1, 0.1)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(48):
    solve(rng)
    data.record()
