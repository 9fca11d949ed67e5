"""Brinkman flow past a porous plug, with the MINI element."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], (48, 24))
linear = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
bubble = basix.ufl.element("Bubble", "triangle", 3, shape=(2,))
velocity = basix.ufl.enriched_element([linear, bubble])
W = fem.functionspace(
    msh, basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)])
)
V, _ = W.sub(0).collapse()
inflow, no_slip = fem.Function(V), fem.Function(V)
inlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
bcs = [
    fem.dirichletbc(value, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))
    for value, facets in ((inflow, inlet), (no_slip, walls))
]
x, drag = ufl.SpatialCoordinate(msh), fem.Constant(msh, 1.0)
plug = ufl.exp(-10 * ((x[0] - 1) ** 2 + (x[1] - 0.3) ** 2))
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = ufl.inner(ufl.grad(u), ufl.grad(v)) + drag * plug * ufl.dot(u, v)
a = (a - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=4)
L = ufl.dot(fem.Constant(msh, (0.0, -1.0)), v) * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="mini_")


def solve(rng):
    drag.value, speed, skew = 10 ** rng.uniform(1, 3), rng.uniform(2, 6), rng.uniform(-1, 1)
    inflow.interpolate(lambda x: np.array([(speed + skew * x[1]) * x[1] * (1 - x[1]), 0 * x[1]]))
    problem.solve()


physics = wgp.Physics(a == L, problem.u, bcs, parameters={"drag": drag}, boundary={"inlet": inflow})
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(24):
    solve(rng)
    data.record()
