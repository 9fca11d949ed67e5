"""Natural convection between a hot and a cold wall, as in de Vahl Davis's benchmark."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
msh.geometry.x[:] -= 0.1 * np.sin(2 * np.pi * msh.geometry.x)
P2, P1 = (basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1))
W = fem.functionspace(msh, basix.ufl.mixed_element([basix.ufl.blocked_element(P2, (2,)), P1, P2]))


def held(value, V, where, dim=1):
    entities = mesh.locate_entities_boundary(msh, dim, where)
    return fem.dirichletbc(value, fem.locate_dofs_topological(V, dim, entities), V)


hot, cold = fem.Constant(msh, 1.0), fem.Constant(msh, 0.0)
bcs = [held(0.0, W.sub(0).sub(i), lambda x: np.full(x.shape[1], True)) for i in range(2)]
bcs += [
    held(0.0, W.sub(1), lambda x: np.isclose(x[0] + x[1], 0), dim=0),
    held(hot, W.sub(2), lambda x: np.isclose(x[0], 0)),
    held(cold, W.sub(2), lambda x: np.isclose(x[0], 1)),
]
w, Ra, Pr = fem.Function(W), fem.Constant(msh, 1e3), 0.71
(u, p, T), (v, q, s) = ufl.split(w), ufl.TestFunctions(W)
F = Pr * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v)
F += -Ra * Pr * T * v[1] - q * ufl.div(u) + ufl.dot(ufl.grad(T) - u * T, ufl.grad(s))
F *= ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-10, "snes_atol": 1e-12, "snes_error_if_not_converged": True}
problem = NonlinearProblem(
    F, w, bcs=bcs, petsc_options=options, petsc_options_prefix="heated_cavity_"
)


def solve(rng):
    steps = np.geomspace(Ra.value, 10 ** rng.uniform(2.7, 5.3), 4)
    for Ra.value in steps[1:]:
        problem.solve()


physics = wgp.Physics(F, w, bcs, parameters={"Ra": Ra}, boundary={"hot": hot, "cold": cold})
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(24):
    solve(rng)
    data.record()
