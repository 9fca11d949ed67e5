"""A neo-Hookean beam that bends far under a load at its end."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (5, 1)], (40, 8), mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
end = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 5))
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, end, 1))
dx = ufl.Measure("dx", domain=msh, metadata={"quadrature_degree": 4})
clamp = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(2), clamp, V)]
u, v = fem.Function(V), ufl.TestFunction(V)
mu, lmbda, T = fem.Constant(msh, 4e3), fem.Constant(msh, 6e3), fem.Constant(msh, (0.0, 0.0))
deformation = ufl.variable(ufl.Identity(2) + ufl.grad(u))
stretch, J = ufl.tr(deformation.T * deformation), ufl.det(deformation)
psi = mu / 2 * (stretch - 2) - mu * ufl.ln(J) + lmbda / 2 * ufl.ln(J) ** 2
F = ufl.inner(ufl.diff(psi, deformation), ufl.grad(v)) * dx - ufl.dot(T, v) * ds(1)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-10, "snes_atol": 1e-12, "snes_error_if_not_converged": True}
problem = NonlinearProblem(
    F, u, bcs=bcs, petsc_options=options, petsc_options_prefix="hyperelasticity_"
)


def solve(rng):
    mu.value, lmbda.value = rng.uniform([3e3, 4e3], [5e3, 9e3])
    load = rng.uniform([0, -40], [40, -10])
    u.x.array[:] = 0
    for share in (0.25, 0.5, 1.0):
        T.value = share * load
        problem.solve()


physics = wgp.Physics(
    F,
    u,
    bcs,
    parameters={"mu": mu, "lambda": lmbda},
    boundary={"clamp": 0.0, "end": T},
    outputs={"tip": (5, 0.5)},
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
