"""A plate on an elastic bed, by a continuous interior penalty method."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
V = fem.functionspace(msh, ("Lagrange", 2))
edge = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, edge), V)]
x, n, h = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
bed, slope = fem.Constant(msh, 1.0), fem.Constant(msh, (0.0, 0.0))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
bending, bent = ufl.div(ufl.grad(u)), ufl.div(ufl.grad(v))
kink, kinked = ufl.jump(ufl.grad(u), n), ufl.jump(ufl.grad(v), n)
a = (bending * bent + bed * x[0] * u * v) * ufl.dx
a += (8 / ufl.avg(h) * kink * kinked - ufl.avg(bending) * kinked - kink * ufl.avg(bent)) * ufl.dS
L = 100 * (1 + ufl.dot(slope, x)) * v * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="biharmonic_")


def solve(rng):
    bed.value, slope.value = 10 ** rng.uniform(2, 4.5), rng.uniform(-1, 1, 2)
    problem.solve()


physics = wgp.Physics(
    a == L, problem.u, bcs, parameters={"bed": bed, "slope": slope}, outputs={"centre": (0.5, 0.5)}
)
data = wgp.Dataset(physics=physics)
rng = np.random.default_rng(0)
for _ in range(24):
    solve(rng)
    data.record()
