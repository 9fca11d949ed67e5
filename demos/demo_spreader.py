# # A graded heat spreader of 2,304 parts
#
# Each cell of a lattice makes heat, and one short stretch of the rim is cooled. We train one cell.
# Then we share out a fixed amount of conductivity among the cells, to keep the lattice coolest.

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)
SIDE, LEAST, MOST, MEAN = 48, 0.2, 10.0, 1.5
HEATING = 0.01
# -

# ## One cell: a cross, with a Function on the end of each arm

# +
square = mesh.create_rectangle(comm, [[-0.5, -0.5], [0.5, 0.5]], [12, 12])
arms = mesh.locate_entities(square, 2, lambda x: np.abs(x[:2]).min(0) < 0.251)
cell = mesh.create_submesh(square, 2, arms)[0]
V = fem.functionspace(cell, ("Lagrange", 1))
u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(cell, 1.0)
F = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) - HEATING * v) * ufl.dx

ends = {"left": (0, -0.5), "right": (0, 0.5), "bottom": (1, -0.5), "top": (1, 0.5)}
values = {name: fem.Function(V) for name in ends}
bcs = []
for name, (axis, place) in ends.items():
    dofs = fem.locate_dofs_geometrical(V, lambda x, i=axis, at=place: np.isclose(x[i], at))
    bcs.append(fem.dirichletbc(values[name], dofs))
options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
solver = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="cell_", petsc_options=options)

outputs = {"heat": u * ufl.dx}
physics = wgp.Physics(F, u, bcs, parameters={"k": k}, boundary=values, outputs=outputs)
model = wgp.adapt(
    wgp.Dataset(physics=physics),
    lambda **inputs: solver.solve(),
    parameters={"k": (LEAST, MOST)},
    boundary=dict.fromkeys(ends, (0.0, 40.0)),
)
# -

# ## The lattice

# +
parts = [wgp.Part(model, offset=place) for place in np.ndindex(SIDE, SIDE)]
cooled = [(row, "left") for row in range(SIDE // 2 - 3, SIDE // 2 + 3)]
lattice = wgp.Assembly(parts, ports={"sink": cooled})
conductivity = np.full(len(parts), MEAN)
p = uniform = lattice.predict(parameters={"k": conductivity}, boundary={"sink": 0.0})
# -

# ## The optimum
#
# There, more conductivity would gain as much in one cell as in any other. Each round gives more to
# the cells where it gains most, and scales all to the budget.

# +
for _ in range(20):
    wanted = conductivity * np.sqrt(np.abs(p.jacobian["heat"]["k"]))
    for _ in range(30):
        wanted *= MEAN / np.clip(wanted, LEAST, MOST).mean()
    conductivity = np.clip(wanted, LEAST, MOST)
    p = lattice.predict(parameters={"k": conductivity}, boundary={"sink": 0.0})

design = fem.Function(p.u.function_space)
design.interpolate(lambda x: conductivity.reshape(SIDE, SIDE)[tuple(np.rint(x[:2]).astype(int))])
wgp.plot({"conductivity": design, "temperature": p.u}, output / "spreader.png")
p.write(output / "spreader.xdmf")
if comm.rank == 0:
    area = p.source / HEATING
    for name, answer in (("uniform", uniform), ("graded", p)):
        mean, band = answer.outputs["heat"] / area, 1.96 * answer.std["heat"] / area
        print(f"{name}: mean temperature {mean:.4f} ± {band:.1e}")
# -
