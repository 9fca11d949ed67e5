"""A round membrane under a Gaussian load, which is an expression of two Constants."""

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_whitneygp as wgp

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
disk = gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(2, [disk], 1)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.04)
gmsh.model.mesh.generate(2)
msh = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh
gmsh.finalize()

V = fem.functionspace(msh, ("Lagrange", 1))
x = ufl.SpatialCoordinate(msh)
beta, offset = fem.Constant(msh, 4.0), fem.Constant(msh, 0.3)
load = 4 * ufl.exp(-(beta**2) * (x[0] ** 2 + (x[1] - offset) ** 2))
rim = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
bcs = [fem.dirichletbc(0.0, rim, V)]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = load * v * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="membrane_")


def solve(rng):
    beta.value, offset.value = rng.uniform([3, 0], [6, 0.5])
    problem.solve()


physics = wgp.Physics(
    a == L, problem.u, bcs, parameters={"beta": beta, "offset": offset}, outputs={"centre": (0, 0)}
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(32):
    solve(rng)
    data.record()
