"""A conductivity that is tabulated at the quadrature points."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
V = fem.functionspace(msh, ("Lagrange", 2))
k = fem.Function(fem.functionspace(msh, basix.ufl.quadrature_element("triangle", degree=3)))
x, y, _ = k.function_space.tabulate_dof_coordinates().T
left, right = fem.Constant(msh, 1.0), fem.Constant(msh, 0.0)
bcs = [
    fem.dirichletbc(left, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V),
    fem.dirichletbc(right, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V),
]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=3)
L = fem.Constant(msh, 1.0) * v * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(
    a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="quadrature_coefficient_"
)


def solve(rng):
    height, centre, left.value = rng.uniform([1, 0.35, 1], [5, 0.65, 2])
    k.x.array[:] = 1 + height / (1 + 20 * ((x - centre) ** 2 + (y - 0.4) ** 2))
    problem.solve()


physics = wgp.Physics(
    a == L, problem.u, bcs, parameters={"k": k}, boundary={"left": left, "right": right}
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
