"""Two coils beside an iron ring, whose reluctivity follows a B-H curve."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(-0.1, -0.1), (0.1, 0.1)], (60, 60))
cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = mesh.compute_midpoints(msh, 2, cells).T
radius = np.maximum(abs(x), abs(y))
regions = [
    (radius > 0.04) & (radius < 0.06),
    radius < 0.02,
    (abs(x - 0.08) < 0.01) & (abs(y) < 0.02),
]
tags = mesh.meshtags(msh, 2, cells, np.select(regions, [1, 2, 3], 4).astype(np.int32))
dx = ufl.Measure("dx", domain=msh, subdomain_data=tags)

V = fem.functionspace(msh, ("Lagrange", 1))
outer = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, outer), V)]
A, v = fem.Function(V), ufl.TestFunction(V)
J, back, initial = (fem.Constant(msh, 1.0) for _ in range(3))
squared = ufl.dot(ufl.grad(A), ufl.grad(A))
air = 1 / (4e-7 * np.pi)
iron = initial + (air - initial) * squared**4 / (squared**4 + 2e4)
flux = ufl.dot(ufl.grad(A), ufl.grad(v))
F = iron * flux * dx(1) + air * flux * dx((2, 3, 4)) - J * v * dx(2) + back * v * dx(3)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-10, "snes_atol": 1e-12, "snes_error_if_not_converged": True}
problem = NonlinearProblem(
    F, A, bcs=bcs, petsc_options=options, petsc_options_prefix="magnetostatics_"
)


def solve(rng):
    J.value, back.value, initial.value = rng.uniform([1e5, 0, 200], [6e5, 6e5, 600])
    problem.solve()


physics = wgp.Physics(
    F,
    A,
    bcs,
    parameters={"J": J, "back": back, "initial": initial},
    outputs={"B2": squared * dx(1)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(48):
    solve(rng)
    data.record()
