"""A Neumann problem whose load is not compatible, solved with the null space."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(msh, ("Lagrange", 1))
x = ufl.SpatialCoordinate(msh)
contrast, g = fem.Constant(msh, 1.0), fem.Constant(msh, 1.0)
f = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.conditional(x[0] + x[1] < 0.8, contrast, 1) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = f * v * ufl.dx - g * ufl.sin(5 * x[0]) * v * ufl.ds
options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}
problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="pure_neumann_")
null = PETSc.NullSpace().create(constant=True, comm=msh.comm)
problem.A.setNullSpace(null)
problem.A.setTransposeNullSpace(null)


def solve(rng):
    contrast.value, g.value = 10 ** rng.uniform(-1, 1), rng.uniform(0, 2)
    problem.solve()


physics = wgp.Physics(
    a == L,
    problem.u,
    parameters={"contrast": contrast},
    boundary={"wall": g},
    outputs={"centre": (0.5, 0.5)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(16):
    solve(rng)
    data.record()
