"""Elasticity with the stress as a symmetric tensor field of its own."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (3, 1)], (36, 12))
stress = basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
displacement = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
W = fem.functionspace(msh, basix.ufl.mixed_element([stress, displacement]))
V, _ = W.sub(1).collapse()
end = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 3))
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, end, 1))
clamp = fem.locate_dofs_geometrical((W.sub(1), V), lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(fem.Function(V), clamp, W.sub(1))]
E, nu, load = fem.Constant(msh, 1.0), fem.Constant(msh, 0.3), fem.Constant(msh, (0.0, 0.0))
(sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
strain = (1 + nu) / E * (sigma - nu * ufl.tr(sigma) * ufl.Identity(2))
a = (ufl.inner(strain - ufl.sym(ufl.grad(u)), tau) + ufl.inner(sigma, ufl.grad(v))) * ufl.dx
L = ufl.dot(load, v) * ds(1)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="stress_")


def solve(rng):
    E.value, nu.value = rng.uniform([500, 0.1], [2000, 0.45])
    load.value = rng.uniform([-1, -1], [1, -0.2])
    problem.solve()


physics = wgp.Physics(
    a == L,
    problem.u,
    bcs,
    parameters={"E": E, "nu": nu},
    boundary={"clamp": 0.0, "end": load},
    outputs={"probe": (1.01, 0.93)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
