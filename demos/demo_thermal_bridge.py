# # ISO 10211, case 2: a thermal bridge
#
# A roof section with an aluminium profile, in SI units. Four conductivities are the parameters.
# The data come from an ordinary P2 solver, whose port totals `wgp.port_fluxes` takes from its
# residual. Both ports are behind surface resistances.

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

STANDARD = {"insulation": 0.029, "concrete": 1.15, "wood": 0.12, "aluminium": 230.0}  # W/(m K)
AIR = {"inside": 20.0, "outside": 0.0}  # °C
# Material and extent in mm. A later block covers an earlier one.
BLOCKS = [
    ("insulation", (0, 500), (0, 47.5)),
    ("concrete", (0, 500), (41.5, 47.5)),
    ("wood", (0, 15), (36.5, 41.5)),
    ("aluminium", (0, 500), (0, 1.5)),
    ("aluminium", (0, 1.5), (0, 36.5)),
    ("aluminium", (0, 15), (35, 36.5)),
]
# -

# ## A graded mesh, with three cells between grid lines

# +
GRID_X = [0, 1.5, 4, 8, 12, 15, 18, 24, 34, 50, 75, 110, 160, 230, 320, 410, 500]
GRID_Y = [0, 1.5, 5, 12, 22, 31, 35, 36.5, 39, 41.5, 44.5, 47.5]
steps = np.array([len(GRID_X), len(GRID_Y)]) - 1
roof = mesh.create_rectangle(comm, [(0, 0), steps], 3 * steps)
for x, lines in zip(roof.geometry.x.T, (GRID_X, GRID_Y)):
    x[:] = np.interp(x, range(len(lines)), lines) / 1000

ports = {
    "inside": wgp.Port(lambda x: np.isclose(x[1], 0), resistance=0.11),
    "outside": wgp.Port(lambda x: np.isclose(x[1], 0.0475), resistance=0.06),
}
space = wgp.FineSpace(roof, ports=ports)
# -

# ## The solver

# +
V = fem.functionspace(roof, ("Lagrange", 2))
T, v, k = fem.Function(V), ufl.TestFunction(V), fem.Function(space.Q)
F = k * ufl.dot(ufl.grad(T), ufl.grad(v)) * ufl.dx
for name, port in ports.items():
    F += (T - AIR[name]) / port.resistance * v * space.ds(name)
# The problem is linear. A second step removes the round-off that the contrast amplifies.
options = {
    "snes_linesearch_type": "none",
    "snes_convergence_test": "skip",
    "snes_max_it": 2,
    "pc_type": "lu",
    "ksp_error_if_not_converged": True,
}
problem = NonlinearProblem(F, T, petsc_options_prefix="bridge_", petsc_options=options)
x, y, _ = 1000 * space.Q.tabulate_dof_coordinates().T


def dataset(unit_rows):
    """The solves at conductivities from half the standard's (at 0) to twice (at 1)."""
    data = wgp.Dataset(space)
    for row in unit_rows:
        parameters = {name: STANDARD[name] * (0.5 + 1.5 * t) for name, t in zip(STANDARD, row)}
        for name, (x0, x1), (y0, y1) in BLOCKS:
            k.x.array[(x0 < x) & (x < x1) & (y0 < y) & (y < y1)] = parameters[name]
        problem.solve()
        data.add(T, wgp.port_fluxes(space, F), parameters=parameters, boundary=AIR)
    return data


# -

# ## Training, and errors on solves that it did not see

# +
model = wgp.fit(dataset(qmc.Sobol(4, rng=0).random(64)[:48]))
report = model.validate(dataset(np.random.default_rng(1).random((64, 4))))
report.plot(output / "thermal_bridge.png")

p = model.predict(parameters=STANDARD, boundary=AIR)
if comm.rank == 0:
    print(report)
    print(f"Heat flow: {p.flux['outside']:.4f} ± {p.std['outside']:.4f} W/m. ISO: 9.5 ± 0.1")
# -
