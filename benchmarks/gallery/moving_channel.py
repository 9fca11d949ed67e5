"""Stokes flow through a constriction, whose depth and place move the mesh's nodes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], (48, 12))
straight = msh.geometry.x.copy()
P2, P1 = (basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1))
W = fem.functionspace(msh, basix.ufl.mixed_element([basix.ufl.blocked_element(P2, (2,)), P1]))
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
inlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, inlet, 1))
parts = [W.sub(0).sub(i) for i in range(2)]
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V) for V in parts]
pressure = fem.Constant(msh, 1.0)
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
L = -pressure * ufl.dot(ufl.FacetNormal(msh), v) * ds(1)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(
    a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="moving_channel_"
)


def solve(rng):
    depth, place, height, pressure.value = rng.uniform([0, 1.6, 0.8, 50], [0.4, 2.4, 1.2, 100])
    x, y, _ = straight.T
    msh.geometry.x[:, 1] = height * y * (1 - depth * np.exp(-((x - place) ** 2)))
    problem.solve()


physics = wgp.Physics(
    a == L, problem.u, bcs, parameters={"shape": msh.geometry}, boundary={"inlet": pressure}
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
