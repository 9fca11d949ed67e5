"""Four materials, whose conductivities are written into a DG0 Function."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(msh, ("Lagrange", 1))
kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
x, y, _ = kappa.function_space.tabulate_dof_coordinates().T
material = (x > 0.5) + 2 * (y > 0.5)
hot = fem.Constant(msh, 1.0)
bcs = [
    fem.dirichletbc(hot, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V),
    fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V),
]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(msh, 0.5) * v * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="subdomains_")


def solve(rng):
    kappa.x.array[:] = rng.uniform(0.1, 1, 4)[material]
    problem.solve()


physics = wgp.Physics(
    a == L, problem.u, bcs, parameters={"kappa": kappa}, boundary={"hot": hot, "cold": 0.0}
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
