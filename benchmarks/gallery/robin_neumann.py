"""A plate with a Dirichlet, a Neumann and a Robin side, which become its ports."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
sides = [
    lambda x: np.isclose(x[0], 0),
    lambda x: np.isclose(x[0], 1),
    lambda x: np.isclose(x[1], 1),
]
found = [mesh.locate_entities_boundary(msh, 1, side) for side in sides]
facets, markers = np.concatenate(found), np.repeat([1, 2, 3], [len(each) for each in found])
order = np.argsort(facets)
tags = mesh.meshtags(msh, 1, facets[order], markers[order].astype(np.int32))
ds = ufl.Measure("ds", domain=msh, subdomain_data=tags)

V = fem.functionspace(msh, ("Lagrange", 1))
k, h, wall, heat, air = (fem.Constant(msh, 1.0) for _ in range(5))
bcs = [fem.dirichletbc(wall, fem.locate_dofs_topological(V, 1, tags.find(1)), V)]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
F = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx - heat * v * ds(2) + h * (u - air) * v * ds(3)
a, L = ufl.lhs(F), ufl.rhs(F)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="robin_neumann_")


def solve(rng):
    k.value, h.value = rng.uniform([10, 20], [60, 400])
    wall.value, heat.value, air.value = rng.uniform([320, 0, 270], [380, 5000, 300])
    problem.solve()


physics = wgp.Physics(
    F,
    problem.u,
    bcs,
    parameters={"k": k, "h": h},
    boundary={"wall": wall, "heater": heat, "air": air},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
