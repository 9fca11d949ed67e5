"""A Neumann problem whose mean a Real multiplier prescribes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
V = fem.functionspace(msh, ("Lagrange", 1))
R = fem.functionspace(msh, basix.ufl.real_element("triangle", ()))
W = ufl.MixedFunctionSpace(V, R)
(u, lam), (v, mu) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
x = ufl.SpatialCoordinate(msh)
slope, heat, mean = (fem.Constant(msh, 1.0) for _ in range(3))
k = 1 + slope * x[0] * x[1]
a = ufl.extract_blocks((k * ufl.dot(ufl.grad(u), ufl.grad(v)) + lam * v + u * mu) * ufl.dx)
L = ufl.extract_blocks(heat * ufl.sin(5 * x[0]) * v * ufl.ds + (x[1] * v + mean * mu) * ufl.dx)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="real_multiplier_")


def solve(rng):
    slope.value, heat.value, mean.value = rng.uniform([0, -2, 0], [8, 2, 1])
    problem.solve()


physics = wgp.Physics(
    (a, L),
    problem.u,
    parameters={"slope": slope, "heat": heat, "mean": mean},
    outputs={"corner": (1, 1)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(24):
    solve(rng)
    data.record()
