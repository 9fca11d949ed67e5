"""Steady flow past a cylinder in a channel, as in the benchmark DFG 2D-1."""

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_whitneygp as wgp

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
fluid = occ.cut(
    [(2, occ.addRectangle(0, 0, 0, 2.2, 0.41))], [(2, occ.addDisk(0.2, 0.2, 0, 0.05, 0.05))]
)
occ.synchronize()
gmsh.model.addPhysicalGroup(2, [fluid[0][0][1]], 1)
gmsh.model.mesh.setSizeCallback(
    lambda dim, tag, x, y, z, size: min(0.04, 0.2 * np.hypot(x - 0.2, y - 0.2))
)
gmsh.option.setNumber("Mesh.ElementOrder", 2)
gmsh.model.mesh.generate(2)
msh = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh
gmsh.finalize()

velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
W = fem.functionspace(
    msh, basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)])
)
V, _ = W.sub(0).collapse()
inflow, no_slip, surface = fem.Function(V), fem.Function(V), fem.Function(V)


def condition(value, where):
    facets = mesh.locate_entities_boundary(msh, 1, where)
    return fem.dirichletbc(value, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))


bcs = [
    condition(inflow, lambda x: np.isclose(x[0], 0)),
    condition(surface, lambda x: np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.06),
    condition(no_slip, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 0.41)),
]
w, nu = fem.Function(W), fem.Constant(msh, 1e-3)
(u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
F = nu * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v)
F = (F - q * ufl.div(u)) * ufl.dx(degree=5)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-10, "snes_atol": 1e-12, "snes_error_if_not_converged": True}
problem = NonlinearProblem(F, w, bcs=bcs, petsc_options=options, petsc_options_prefix="cylinder_")


def parabola(x, peak):
    return np.array([4 * peak * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]])


def solve(rng):
    peak, nu.value = rng.uniform([0.15, 0.8e-3], [0.45, 2e-3])
    inflow.interpolate(lambda x: parabola(x, peak))
    problem.solve()


physics = wgp.Physics(
    F, w, bcs, parameters={"nu": nu}, boundary={"inlet": inflow, "cylinder": surface}
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(24):
    solve(rng)
    data.record()
