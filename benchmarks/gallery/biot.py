"""A footing on wet soil: one step of Biot's consolidation, from rest."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (10, 10)], (24, 24))
P2, P1 = (basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1))
W = fem.functionspace(msh, basix.ufl.mixed_element([basix.ufl.blocked_element(P2, (2,)), P1]))
footing = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 10) & (x[0] < 2.6))
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, footing, 1))


def held(value, V, where):
    facets = mesh.locate_entities_boundary(msh, 1, where)
    return fem.dirichletbc(value, fem.locate_dofs_topological(V, 1, facets), V)


drain = fem.Constant(msh, 0.0)
bcs = [
    held(0.0, W.sub(0).sub(0), lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 10)),
    held(0.0, W.sub(0).sub(1), lambda x: np.isclose(x[1], 0)),
    held(drain, W.sub(1), lambda x: np.isclose(x[1], 10) & (x[0] > 2.4)),
]
mu, lmbda, mobility, load = (fem.Constant(msh, 1.0) for _ in range(4))
dt, storage = 3600.0, 1e-9
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
sigma = 2 * mu * ufl.sym(ufl.grad(u)) + (lmbda * ufl.div(u) - p) * ufl.Identity(2)
a = ufl.inner(sigma, ufl.grad(v)) + (ufl.div(u) + storage * p) / dt * q
a = (a + mobility * ufl.dot(ufl.grad(p), ufl.grad(q))) * ufl.dx
L = -load * v[1] * ds(1)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="biot_")


def solve(rng):
    mu.value, lmbda.value, load.value = rng.uniform([5e6, 8e6, 5e4], [2e7, 3e7, 2e5])
    mobility.value = 10 ** rng.uniform(-11, -9.5)
    problem.solve()


physics = wgp.Physics(
    a == L,
    problem.u,
    bcs,
    parameters={"mu": mu, "lambda": lmbda, "mobility": mobility},
    boundary={"footing": load, "drain": drain},
    outputs={"below": (0, 8)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
