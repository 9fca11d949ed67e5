# # Nonlinear heat conduction in 3D
#
# A heated ceramic bracket, in SI units: a 3 x 2 x 1 cm plate with a 2 cm post on one corner. Its
# conductivity `35 / (1 + b (T - 300))` falls 2 to 3 times over the range. A steel insert of
# constant conductivity rules out Kirchhoff's linearising transform. Two port temperatures, the
# source and the slope b vary.

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from scipy.stats import qmc

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)


def box(low, high):
    """A marker of the points in a closed box, whose corners are in centimetres."""
    low, high = np.array([low, high])[..., None] / 100
    return lambda x: ((low - 1e-9 < x) & (x < high + 1e-9)).all(axis=0)


# -

# ## The mesh and its ports

# +
block = mesh.create_box(comm, [(0, 0, 0), (0.03, 0.02, 0.03)], (12, 8, 12))
plate, post = box((0, 0, 0), (3, 2, 1)), box((0, 0, 1), (1, 1, 3))
cells = np.union1d(mesh.locate_entities(block, 3, plate), mesh.locate_entities(block, 3, post))
bracket = mesh.create_submesh(block, 3, cells)[0]
ports = {
    "hot": box((0, 0, 3), (1, 1, 3)),
    "warm": box((3, 1, 0), (3, 2, 1)),
    "sink": box((1, 0, 0), (2, 1, 0)),
}
space = wgp.FineSpace(bracket, ports=ports)
# -

# ## The solver

# +
steel = fem.Function(space.Q)
steel.interpolate(box((1, 1, 0), (2, 2, 1)))
b, heating = fem.Constant(bracket, 0.0), fem.Constant(bracket, 0.0)
values = {port: fem.Constant(bracket, 0.0) for port in ports}

V = fem.functionspace(bracket, ("Lagrange", 1))
T, v = fem.Function(V), ufl.TestFunction(V)
k = 15 * steel + 35 * (1 - steel) / (1 + b * (T - 300))
F = (k * ufl.dot(ufl.grad(T), ufl.grad(v)) - heating * v) * ufl.dx(degree=2)
bcs = [fem.dirichletbc(values[p], fem.locate_dofs_geometrical(V, ports[p]), V) for p in ports]
options = {"pc_type": "lu", "snes_rtol": 1e-13, "snes_error_if_not_converged": True}
problem = NonlinearProblem(F, T, bcs=bcs, petsc_options_prefix="heat_", petsc_options=options)


def dataset(rows):
    """The solves at rows of (b, the hot port's temperature, the warm one's, source in W/m³)."""
    data = wgp.Dataset(space)
    values["sink"].value = 300
    for row in rows:
        b.value, values["hot"].value, values["warm"].value, heating.value = row
        T.x.array[:] = 400
        problem.solve()
        data.add(T, wgp.port_fluxes(space, F), parameters={"b": b}, boundary=values, source=heating)
    return data


# -

# ## Training, and errors on solves that it did not see

# +
low, high = [3e-3, 450, 300, 2e6], [5e-3, 750, 450, 1e7]
model = wgp.fit(dataset(qmc.scale(qmc.Sobol(4, rng=0).random(64), low, high)))
report = model.validate(dataset(np.random.default_rng(1).uniform(low, high, (40, 4))))
report.plot(output / "heat3d.png")
if comm.rank == 0:
    print(report)

boundary = {"hot": 700.0, "warm": 350.0, "sink": 300.0}
model.predict(parameters={"b": 4e-3}, boundary=boundary, source=5e6).write(output / "heat3d.xdmf")
# -
