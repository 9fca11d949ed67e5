"""Two ions and their potential in a charged pore: Poisson-Nernst-Planck."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], (64, 20))
P1 = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(msh, basix.ufl.mixed_element([P1, P1, P1]))
wall = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 1) & (abs(x[0] - 2) < 1.01))
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, wall, 1))
left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
right = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 4))
salt, voltage, charge, debye = (fem.Constant(msh, 1.0) for _ in range(4))
bcs = [
    fem.dirichletbc(value, fem.locate_dofs_topological(W.sub(i), 1, facets), W.sub(i))
    for facets, values in ((left, (salt, salt, voltage)), (right, (1.0, 1.0, 0.0)))
    for i, value in enumerate(values)
]
w = fem.Function(W)
(plus, minus, phi), (r, s, v) = ufl.split(w), ufl.TestFunctions(W)
F = ufl.dot(ufl.grad(plus) + plus * ufl.grad(phi), ufl.grad(r)) * ufl.dx
F += ufl.dot(ufl.grad(minus) - minus * ufl.grad(phi), ufl.grad(s)) * ufl.dx
F += (2 * debye**2 * ufl.dot(ufl.grad(phi), ufl.grad(v)) - (plus - minus) * v) * ufl.dx
F -= charge * v * ds(1)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-10, "snes_atol": 1e-12, "snes_error_if_not_converged": True}
problem = NonlinearProblem(
    F, w, bcs=bcs, petsc_options=options, petsc_options_prefix="nernst_planck_"
)


def solve(rng):
    salt.value, voltage.value, charge.value, debye.value = rng.uniform(
        [0.5, -2, -0.6, 0.2], [2, 2, 0, 0.4]
    )
    w.x.array[:] = 0
    for ion in range(2):
        w.sub(ion).interpolate(lambda x: np.ones(x.shape[1]))
    problem.solve()


physics = wgp.Physics(
    F,
    w,
    bcs,
    parameters={"charge": charge, "debye": debye},
    boundary={"left": (salt, salt, voltage)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(48):
    solve(rng)
    data.record()
