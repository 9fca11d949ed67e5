"""Darcy flow in H(div), beside the heat that it carries and that thins the fluid."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
parts = [
    basix.ufl.element(family, "triangle", degree)
    for family, degree in (("RT", 1), ("DG", 0), ("P", 1))
]
W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
floor = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0) & (x[0] > 0.2))
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, left, 1))
V, _ = W.sub(0).collapse()
head, hot, thinning = (fem.Constant(msh, 1.0) for _ in range(3))
bcs = [
    fem.dirichletbc(
        fem.Function(V), fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0)
    ),
    fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(2), 1, left), W.sub(2)),
    fem.dirichletbc(hot, fem.locate_dofs_topological(W.sub(2), 1, floor), W.sub(2)),
]
w = fem.Function(W)
(u, p, T), (v, q, s) = ufl.split(w), ufl.TestFunctions(W)
F = (ufl.exp(-thinning * T) * ufl.dot(u, v) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
F += head * ufl.dot(v, ufl.FacetNormal(msh)) * ds(1)
F += (ufl.dot(ufl.grad(T), ufl.grad(s)) + ufl.dot(u, ufl.grad(T)) * s) * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-10, "snes_atol": 1e-12, "snes_error_if_not_converged": True}
problem = NonlinearProblem(F, w, bcs=bcs, petsc_options=options, petsc_options_prefix="darcy_heat_")


def solve(rng):
    head.value, hot.value, thinning.value = rng.uniform([2, 0.5, 0], [12, 1, 1])
    problem.solve()


physics = wgp.Physics(
    F, w, bcs, parameters={"thinning": thinning}, boundary={"inlet": head, "floor": hot}
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
