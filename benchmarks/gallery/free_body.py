"""A bimetal strip that nothing holds, bent by a change of temperature."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], (64, 16), mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
x = ufl.SpatialCoordinate(msh)
stiffness, nu, heating = (fem.Constant(msh, 0.3) for _ in range(3))
E = ufl.conditional(x[1] < 0.5, stiffness, 1) * 1e11
alpha = ufl.conditional(x[1] < 0.5, 2e-5, 1e-5)
mu, lmbda = E / (2 * (1 + nu)), E * nu / (1 - nu**2)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (
    2 * mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + lmbda * ufl.div(u) * ufl.div(v)
) * ufl.dx
L = 2 * (mu + lmbda) * alpha * heating * ufl.div(v) * ufl.dx
options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}
problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="free_body_")
motions = [fem.Function(V) for _ in range(3)]
motions[0].interpolate(lambda x: np.array([1 + 0 * x[0], 0 * x[0]]))
motions[1].interpolate(lambda x: np.array([0 * x[0], 1 + 0 * x[0]]))
motions[2].interpolate(lambda x: np.array([-x[1], x[0]]))
la.orthonormalize([motion.x for motion in motions])
null = PETSc.NullSpace().create(vectors=[motion.x.petsc_vec for motion in motions], comm=msh.comm)
problem.A.setNullSpace(null)
problem.A.setNearNullSpace(null)


def solve(rng):
    stiffness.value, nu.value, heating.value = rng.uniform([0.5, 0.2, 20], [3, 0.4, 200])
    problem.solve()


physics = wgp.Physics(
    a == L,
    problem.u,
    parameters={"stiffness": stiffness, "nu": nu, "heating": heating},
    outputs={"tip": (4, 0.5)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
