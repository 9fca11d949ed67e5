"""Advection and diffusion, stabilised along the streamlines."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(msh, ("Lagrange", 1))
x = ufl.SpatialCoordinate(msh)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)]
eps, wind = fem.Constant(msh, 0.01), fem.Constant(msh, (1.0, 0.5))
f = ufl.exp(-20 * ((x[0] - 0.3) ** 2 + (x[1] - 0.3) ** 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
h, speed = ufl.CellDiameter(msh), ufl.sqrt(ufl.dot(wind, wind))
peclet = speed * h / (2 * eps)
tau = h / (2 * speed) * (1 / ufl.tanh(peclet) - 1 / peclet)
residual = ufl.dot(wind, ufl.grad(u)) - f
F = (eps * ufl.dot(ufl.grad(u), ufl.grad(v)) + residual * v) * ufl.dx
F += tau * residual * ufl.dot(wind, ufl.grad(v)) * ufl.dx
a, L = ufl.system(F)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="supg_")


def solve(rng):
    eps.value = 10 ** rng.uniform(-2.5, -1.5)
    wind.value = rng.uniform([0.8, 0.3], [1.2, 0.8])
    problem.solve()


physics = wgp.Physics(
    a == L,
    problem.u,
    bcs,
    parameters={"eps": eps, "wind": wind},
    outputs={"mass": problem.u * ufl.dx},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
