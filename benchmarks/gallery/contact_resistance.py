"""Two solids with a jump in temperature across their marked interface."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
msh.topology.create_connectivity(1, 2)
facets = mesh.locate_entities(msh, 1, lambda x: np.full(x.shape[1], True))
x, y, _ = mesh.compute_midpoints(msh, 1, facets).T
markers = np.select(
    [np.isclose(x, 0.5), np.isclose(x, 0) & (y < 0.5), np.isclose(x, 1)], [2, 3, 4], 1
)
tags = mesh.meshtags(msh, 1, facets, markers.astype(np.int32))
dS, ds = (ufl.Measure(kind, domain=msh, subdomain_data=tags) for kind in ("dS", "ds"))
V = fem.functionspace(msh, ("DG", 1))
n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)
k, contact, film, heat, air = (fem.Constant(msh, 1.0) for _ in range(5))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + k * 10 / ufl.avg(h) * ufl.jump(u) * ufl.jump(
    v
) * dS(1)
a -= k * ufl.dot(ufl.avg(ufl.grad(u)), ufl.jump(v, n)) * dS(1)
a -= k * ufl.dot(ufl.avg(ufl.grad(v)), ufl.jump(u, n)) * dS(1)
a += contact * ufl.jump(u) * ufl.jump(v) * dS(2) + film * u * v * ds(4)
L = heat * v * ds(3) + film * air * v * ds(4)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="contact_resistance_")


def solve(rng):
    k.value, contact.value, film.value = 10 ** rng.uniform([0, 0, 0], [1, 2, 1.5])
    heat.value, air.value = rng.uniform([50, 10], [200, 30])
    problem.solve()


physics = wgp.Physics(
    a == L,
    problem.u,
    parameters={"k": k, "contact": contact, "film": film},
    boundary={"heater": heat, "air": air},
    outputs={"jump": abs(ufl.jump(problem.u)) * dS(2)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(24):
    solve(rng)
    data.record()
