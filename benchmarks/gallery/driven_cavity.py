"""The lid-driven cavity. Its pressure is fixed only up to a constant."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
msh.geometry.x[:] = (1 - np.cos(np.pi * msh.geometry.x)) / 2
V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
Q = fem.functionspace(msh, ("Lagrange", 1))
top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
walls = fem.locate_dofs_geometrical(
    V, lambda x: np.isclose(x[0] * (1 - x[0]) * x[1], 0, atol=1e-14)
)
bcs = [fem.dirichletbc(np.array([1.0, 0.0]), top, V), fem.dirichletbc(np.zeros(2), walls, V)]
u, p, Re = fem.Function(V), fem.Function(Q), fem.Constant(msh, 100.0)
v, q = ufl.TestFunction(V), ufl.TestFunction(Q)
momentum = ufl.inner(ufl.grad(u), ufl.grad(v)) / Re + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v)
F = [momentum * ufl.dx, -q * ufl.div(u) * ufl.dx]
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-10, "snes_atol": 1e-12, "snes_error_if_not_converged": True}
options |= {"mat_mumps_icntl_24": 1, "mat_mumps_icntl_14": 100}
problem = NonlinearProblem(
    F, [u, p], bcs=bcs, petsc_options=options, petsc_options_prefix="driven_cavity_"
)
mean = fem.form(p * ufl.dx)


def solve(rng):
    Re.value = rng.uniform(20, 400)
    problem.solve()
    p.x.array[:] -= msh.comm.allreduce(fem.assemble_scalar(mean))


physics = wgp.Physics(F, [u, p], bcs, parameters={"Re": Re}, outputs={"centre": (0.5, 0.5)})
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(16):
    solve(rng)
    data.record()
