"""A cooling fin whose length, taper and bulge move the mesh's nodes."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 64, 24)
square = msh.geometry.x.copy()
V = fem.functionspace(msh, ("Lagrange", 1))
root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
hot, air, biot = fem.Constant(msh, 1.0), fem.Constant(msh, 0.0), fem.Constant(msh, 0.5)
bcs = [fem.dirichletbc(hot, root, V)]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + biot * u * v * ufl.ds
L = biot * air * v * ufl.ds
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="moving_fin_")


def solve(rng):
    length, taper, bulge, biot.value = rng.uniform([1.5, 0, -0.2, 0.1], [3, 0.6, 0.2, 1])
    x, y, _ = square.T
    msh.geometry.x[:, 0] = length * x
    msh.geometry.x[:, 1] = (y - 0.5) * (1 - taper * x + bulge * np.sin(np.pi * x))
    problem.solve()


physics = wgp.Physics(
    a == L,
    problem.u,
    bcs,
    parameters={"shape": msh.geometry, "biot": biot},
    boundary={"root": hot, "air": air},
    outputs={"integral": problem.u * ufl.dx, "tip": (1, 0.5)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(48):
    solve(rng)
    data.record()
