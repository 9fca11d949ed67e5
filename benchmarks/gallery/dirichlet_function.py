"""A nonlinear conductor whose Dirichlet Function changes its shape."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
V = fem.functionspace(msh, ("Lagrange", 1))
u_D = fem.Function(V)
bcs = [
    fem.dirichletbc(u_D, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))),
    fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V),
]
u, v = fem.Function(V), ufl.TestFunction(V)
F = (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-10, "snes_atol": 1e-12, "snes_error_if_not_converged": True}
problem = NonlinearProblem(
    F, u, bcs=bcs, petsc_options=options, petsc_options_prefix="dirichlet_function_"
)


def solve(rng):
    height, centre, width = rng.uniform([0.5, 0.3, 0.3], [1.5, 0.7, 0.6])
    u_D.interpolate(lambda x: height * np.exp(-(((x[1] - centre) / width) ** 2)))
    problem.solve()


physics = wgp.Physics(F, u, bcs, boundary={"inlet": u_D, "outlet": 0.0})
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
