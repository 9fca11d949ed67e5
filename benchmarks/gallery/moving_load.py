"""A heat source that is interpolated anew, in a wall whose temperature is a parameter."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], (64, 32), mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 2))
f = fem.Function(V)
wall = fem.Constant(msh, 0.0)
ends = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 2))
bcs = [fem.dirichletbc(wall, fem.locate_dofs_topological(V, 1, ends), V)]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = f * v * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="moving_load_")


def solve(rng):
    centre = rng.uniform([0.7, 0.3], [1.3, 0.7])
    f.interpolate(lambda x: 10 * np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.2))
    wall.value = rng.uniform(0, 1)
    problem.solve()


physics = wgp.Physics(
    a == L, problem.u, bcs, parameters={"f": f, "wall": wall}, outputs={"probe": (0.5, 0.5)}
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
