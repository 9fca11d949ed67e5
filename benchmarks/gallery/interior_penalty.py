"""Advection and diffusion in DG1, with interior penalty and upwinding."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
V = fem.functionspace(msh, ("DG", 1))
left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, left, 1))
x, n, h = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
kappa, wind, inflow = fem.Constant(msh, 0.1), fem.Constant(msh, (1.0, 0.0)), fem.Constant(msh, 1.0)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
out = (ufl.dot(wind, n) + abs(ufl.dot(wind, n))) / 2
g = inflow * ufl.sin(np.pi * x[1])
F = ufl.dot(kappa * ufl.grad(u) - wind * u, ufl.grad(v)) * ufl.dx + out * u * v * ds
F += (out("+") * u("+") - out("-") * u("-")) * ufl.jump(v) * ufl.dS
F += kappa * 10 / ufl.avg(h) * ufl.jump(u) * ufl.jump(v) * ufl.dS
F -= kappa * ufl.dot(ufl.avg(ufl.grad(u)), ufl.jump(v, n)) * ufl.dS
F -= kappa * ufl.dot(ufl.avg(ufl.grad(v)), ufl.jump(u, n)) * ufl.dS
nitsche = 10 / h * (u - g) * v - ufl.dot(ufl.grad(u), n) * v - ufl.dot(ufl.grad(v), n) * (u - g)
F += (kappa * nitsche + (ufl.dot(wind, n) - out) * g * v) * ds(1)
a, L = ufl.system(F)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="interior_penalty_")


def solve(rng):
    kappa.value = 10 ** rng.uniform(-1.7, -0.7)
    wind.value, inflow.value = rng.uniform([0.5, -0.3], [1.5, 0.3]), rng.uniform(1, 2)
    problem.solve()


physics = wgp.Physics(
    a == L, problem.u, parameters={"kappa": kappa, "wind": wind}, boundary={"inlet": inflow}
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
