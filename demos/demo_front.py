# # A front that moves
#
# A thin insulating wall, of width 0.02 and contrast 200, moves and tilts in a plate. The
# temperature jumps across it, so no mix of the solves is near a new one. `fit` notices that, and
# takes its partitions from the transformer.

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
# -

# ## The solver

# +
plate = mesh.create_unit_square(comm, 96, 96)
ports = {"hot": lambda x: x[0] < 1e-9, "cold": lambda x: x[0] > 1 - 1e-9}
space = wgp.FineSpace(plate, ports=ports)

V = fem.functionspace(plate, ("Lagrange", 1))
u, (x, y) = fem.Function(V), ufl.SpatialCoordinate(plate)
place, tilt, hot = (fem.Constant(plate, 0.0) for _ in range(3))
k = 1 / (1 + 199 * ufl.exp(-(((x - place - tilt * (y - 0.5)) / 0.02) ** 2)))
F = k * ufl.dot(ufl.grad(u), ufl.grad(ufl.TestFunction(V))) * ufl.dx(degree=2)
dofs = [fem.locate_dofs_geometrical(V, where) for where in ports.values()]
bcs = [fem.dirichletbc(value, d, V) for value, d in zip((hot, 0.0), dofs)]
options = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}
problem = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="wall_", petsc_options=options)
inputs = {"parameters": {"place": place, "tilt": tilt}, "boundary": {"hot": hot, "cold": 0}}


def dataset(rows):
    """The solves at rows of (place, tilt, the hot port's value)."""
    data = wgp.Dataset(space)
    for row in rows:
        place.value, tilt.value, hot.value = row
        problem.solve()
        data.add(u, wgp.port_fluxes(space, F), **inputs)
    return data


# -

# ## Training, and errors on solves that it did not see

# +
low, high = [0.35, -0.3, 1], [0.65, 0.3, 2]
data = dataset(qmc.scale(qmc.Sobol(3, rng=2).random(32), low, high))
model, regression = wgp.fit(data), wgp.fit(data, basis="regression")

test = dataset(np.random.default_rng(3).uniform(low, high, (24, 3)))
report, regression_report = model.validate(test), regression.validate(test)
if comm.rank == 0:
    print(f"The basis that fit chose: {model.info['basis']}\n{report}")
    print(f"The regressed basis has a field error of {regression_report.field_error:.1e}")
# -

# ## Pictures, of the last solve

# +
p = model.predict(**inputs)
fields = {"Solve": u, "Regression": regression.predict(**inputs).u, "Transformer": p.u}
wgp.plot(fields | {"Its error": p.u - u, "Its deviation": p.u_std}, output / "front.png")
# -
