"""A film coefficient on a submesh of facets, and a heater on one of cells."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
top = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 1))
chip = mesh.locate_entities(msh, 2, lambda x: (abs(x[0] - 0.5) < 0.251) & (x[1] < 0.251))
surface, to_facets, *_ = mesh.create_submesh(msh, 1, top)
block, to_cells, *_ = mesh.create_submesh(msh, 2, chip)
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, top, 1))
dx = ufl.Measure("dx", domain=msh, subdomain_data=mesh.meshtags(msh, 2, chip, 1))
h = fem.Function(fem.functionspace(surface, ("Lagrange", 2)))
power = fem.Function(fem.functionspace(block, ("DG", 0)))
V = fem.functionspace(msh, ("Lagrange", 1))
air = fem.Constant(msh, 20.0)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.dot(ufl.grad(u), ufl.grad(v)) * dx + h * u * v * ds(1)
L = power * v * dx(1) + h * air * v * ds(1)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(
    a, L, entity_maps=[to_facets, to_cells], petsc_options=options, petsc_options_prefix="submesh_"
)


def solve(rng):
    edge, growth, left, right = rng.uniform([2, 0, 100, 100], [10, 20, 500, 500])
    h.interpolate(lambda x: edge + growth * x[0] ** 2)
    power.interpolate(lambda x: np.where(x[0] < 0.5, left, right))
    problem.solve()


physics = wgp.Physics(
    a == L,
    problem.u,
    parameters={"h": h, "power": power},
    boundary={"air": air},
    outputs={"chip": problem.u * dx(1)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(24):
    solve(rng)
    data.record()
