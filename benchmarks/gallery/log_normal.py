"""Flow through rock whose permeability is a log-normal P1 Function of six terms."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(msh, ("Lagrange", 1))
k = fem.Function(V)
waves = np.pi * np.array([(1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1)])
bcs = [
    fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V),
    fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V),
]
p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
a = k * ufl.dot(ufl.grad(p), ufl.grad(q)) * ufl.dx
L = fem.Constant(msh, 0.0) * q * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="log_normal_")


def solve(rng):
    sizes = 1.5 * rng.standard_normal(len(waves)) / np.linalg.norm(waves, axis=1)
    k.interpolate(lambda x: np.exp(sizes @ np.cos(waves[..., None] * x[:2]).prod(axis=1)))
    problem.solve()


physics = wgp.Physics(a == L, problem.u, bcs, parameters={"k": k}, boundary={"in": 1.0, "out": 0.0})
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(64):
    solve(rng)
    data.record()
