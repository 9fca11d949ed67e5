# # Your form in the circuit
#
# A p-Laplacian with five inputs: its exponent, an inclusion's conductivity, a source and two port
# values. The same 32 solves train two models, one with the form and one from the data alone.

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

# ## The solver, as it was before

# +
plate = mesh.create_unit_square(comm, 32, 32)
ports = {
    "left": lambda x: np.isclose(x[0], 0),
    "top": lambda x: np.isclose(x[1], 1) & (np.abs(x[0] - 0.5) < 0.26),
    "right": lambda x: np.isclose(x[0], 1),
}
space = wgp.FineSpace(plate, ports=ports)

V = fem.functionspace(plate, ("Lagrange", 1))
u, v = fem.Function(V), ufl.TestFunction(V)
p, a, f, left, top = (fem.Constant(plate, 0.0) for _ in range(5))
offset, slope = ufl.SpatialCoordinate(plate) - ufl.as_vector([0.5, 0.4]), ufl.grad(u)
k = ufl.conditional(ufl.dot(offset, offset) < 0.06, a, 1.0)
law = k * (1e-2 + ufl.dot(slope, slope)) ** (p / 2 - 1)
F = (law * ufl.dot(slope, ufl.grad(v)) - f * v) * ufl.dx(degree=1)
boundary = {"left": left, "top": top, "right": 0.0}
dofs = {port: fem.locate_dofs_geometrical(V, where) for port, where in ports.items()}
bcs = [fem.dirichletbc(value, dofs[port], V) for port, value in boundary.items()]
options = {"pc_type": "lu", "snes_rtol": 1e-12, "snes_error_if_not_converged": True}
problem = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="plate_", petsc_options=options)
# -

# ## What is new: name the Constants that change, and record each solve

# +
physics = wgp.Physics(
    F,
    u,
    bcs=bcs,
    parameters={"p": p, "a": a, "f": f},
    boundary=boundary,
    outputs={"mean": u * ufl.dx, "probe": (0.5, 0.4)},
)


def dataset(unit):
    """The solves at points of the unit cube."""
    data = wgp.Dataset(space, physics=physics)
    for exponent, *rest in qmc.scale(unit, [1.5, 0.5, 0, 1, 0], [3.5, 3, 2, 2, 1]):
        a.value, f.value, left.value, top.value = rest
        u.x.array[:] = 0
        for p.value in (2.0, exponent):  # the linear law gives the first guess
            problem.solve()
        data.record()
    return data


data = dataset(qmc.Sobol(5, rng=0).random(32))
model = wgp.fit(data)
# -

# ## Errors on solves that it did not see

# +
test = dataset(np.random.default_rng(1).random((60, 5)))
report = model.validate(test)
if comm.rank == 0:
    print(f"Held-out errors with the form: {model.info['form']}")
    print(f"From the data alone: {model.info.get('data', 'not needed')}")
    print(report)

answer = model.predict(parameters={"p": p, "a": a, "f": f}, boundary=boundary)  # the last solve
panels = {"Solver": u, "Surrogate": answer.solution, "Error": answer.solution - u}
wgp.plot(panels | {"Predicted deviation": answer.u_std}, output / "physics.png")
# -
