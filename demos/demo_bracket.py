# # Elasticity: a bracket in 3D
#
# An L of aluminium with a steel web, in SI units, bolted to a wall and loaded at its tip. The
# inputs are the two moduli and the three components of the load. We get the reaction at the wall,
# the tip's displacement, a stress, and the whole displacement to draw the stress from.

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.stats import qmc

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)


def box(low, high):
    """A marker of the points in a closed box, whose corners are in centimetres."""
    low, high = np.array([low, high])[..., None] / 100
    return lambda x: ((low - 1e-9 < x) & (x < high + 1e-9)).all(axis=0)


# -

# ## The mesh, the form and the solver

# +
block = mesh.create_box(
    comm, [(0, 0, 0), (0.08, 0.03, 0.06)], (16, 6, 12), mesh.CellType.hexahedron
)
parts = box((0, 0, 0), (1, 3, 6)), box((0, 0, 5), (8, 3, 6)), (web := box((1, 1, 2), (4, 2, 5)))
cells = np.unique(np.concatenate([mesh.locate_entities(block, 3, part) for part in parts]))
bracket = mesh.create_submesh(block, 3, cells)[0]
ports = {"wall": box((0, 0, 0), (0, 3, 6)), "tip": box((8, 0, 5), (8, 3, 6))}
space = wgp.FineSpace(bracket, ports=ports)

steel, corner = fem.Function(space.Q), fem.Function(space.Q)
steel.interpolate(web)
corner.interpolate(box((4, 0, 5.5), (4.5, 3, 6)))
E_frame, E_web = fem.Constant(bracket, 70e9), fem.Constant(bracket, 200e9)
traction = fem.Constant(bracket, (0.0, 0.0, 0.0))


def stress(w):
    """Hooke's law, with Poisson's ratio 0.3."""
    strain, E = ufl.sym(ufl.grad(w)), E_web * steel + E_frame * (1 - steel)
    return E * (strain / 1.3 + 0.3 / 0.52 * ufl.tr(strain) * ufl.Identity(3))


V = fem.functionspace(bracket, ("Lagrange", 1, (3,)))
u, v, dx = fem.Function(V), ufl.TestFunction(V), ufl.dx(bracket, degree=2)
a = ufl.inner(stress(ufl.TrialFunction(V)), ufl.grad(v)) * dx
weight = -9.81 * (7850 * steel + 2700 * (1 - steel)) * v[2] * dx
L = ufl.dot(traction, v) * space.ds("tip") + weight
bc = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, ports["wall"]), V)
options = {"ksp_type": "preonly", "pc_type": "lu"}
problem = LinearProblem(a, L, u=u, bcs=[bc], petsc_options_prefix="bracket_", petsc_options=options)
# -

# ## Training, and errors on solves that it did not see

# +
physics = wgp.Physics(
    a == L,
    u,
    bcs=[bc],
    parameters={"frame": E_frame, "web": E_web},
    boundary={"wall": 0.0, "tip": traction},
    outputs={"end": (0.08, 0.015, 0.055), "stress": corner * stress(u)[0, 0] / 7.5e-7 * dx},
)


def dataset(unit):
    """The solves at points of the unit cube."""
    data = wgp.Dataset(space, physics=physics)
    for row in qmc.scale(unit, [40e9, 100e9, -2e6, -2e6, -5e6], [110e9, 220e9, 2e6, 2e6, 0]):
        E_frame.value, E_web.value, traction.value = row[0], row[1], row[2:]
        problem.solve()
        data.record()
    return data


model = wgp.fit(dataset(qmc.Sobol(5, rng=0).random(16)))
report = model.validate(dataset(np.random.default_rng(1).uniform(0.05, 0.95, (20, 5))))
# -

# ## One load case, with its stress

# +
E_frame.value, E_web.value = 70e9, 200e9
load = {"wall": 0.0, "tip": [0.0, 5e5, -3e6]}
p = model.predict(parameters={"frame": E_frame, "web": E_web}, boundary=load)
if comm.rank == 0:
    print(report)
    print(f"Force on the wall: {p.flux['wall']} N. The tip moves by {p.outputs['end']} m.")
    print(f"Stress beside the web: {p.interval('stress')} Pa")

deviator = ufl.dev(stress(p.solution))
von_mises = ufl.sqrt(1.5 * ufl.inner(deviator, deviator))
panels = {"von Mises stress, MPa": von_mises / 1e6, "Deflection, mm": 1e3 * p.solution[2]}
wgp.plot(panels, output / "bracket.png")
p.write(output / "bracket.xdmf")
# -
