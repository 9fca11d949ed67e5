"""Eddy currents around a conducting, permeable block, in H(curl)."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_cube(MPI.COMM_WORLD, 9, 9, 9)
V = fem.functionspace(msh, ("N1curl", 1))
walls = mesh.locate_entities_boundary(msh, 2, lambda x: np.full(x.shape[1], True))
bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, walls))]
x = ufl.SpatialCoordinate(msh)
inside = ufl.And(x[0] > 1 / 3, ufl.And(x[0] < 2 / 3, x[2] < 2 / 3))
mu, sigma, current = (fem.Constant(msh, 1.0) for _ in range(3))
A, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.curl(A), ufl.curl(v)) / ufl.conditional(inside, mu, 1) * ufl.dx
a += ufl.conditional(inside, sigma, 1) * ufl.inner(A, v) * ufl.dx
L = ufl.inner(ufl.as_vector([0.5 - x[1], x[0] - 0.5, current]), v) * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="edge_elements_")


def solve(rng):
    mu.value, sigma.value, current.value = rng.uniform([1, 1, 0], [10, 30, 1])
    problem.solve()


physics = wgp.Physics(
    a == L,
    problem.u,
    bcs,
    parameters={"mu": mu, "sigma": sigma, "current": current},
    outputs={"loss": ufl.inner(problem.u, problem.u) * ufl.dx, "probe": (0.2, 0.4, 0.55)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(24):
    solve(rng)
    data.record()
