"""The thermal bridge of ISO 10211, case 2, by an ordinary P2 solver, in SI units."""

from __future__ import annotations

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.fine.residual import port_fluxes

from .base import Problem
from .grid import box, grid_mesh
from .mixed import DIRECT

MM = 1e-3

# The standard's inputs, at which the heat flow is 9.5 +- 0.1 W/m.
STANDARD = {
    "parameters": {"insulation": 0.029, "concrete": 1.15, "wood": 0.12, "aluminium": 230.0},
    "boundary": {"inside": 20.0, "outside": 0.0},
}

# Material and extent in mm. A later block covers an earlier one.
BLOCKS = [
    ("insulation", (0, 500), (0, 47.5)),
    ("concrete", (0, 500), (41.5, 47.5)),
    ("wood", (0, 15), (36.5, 41.5)),
    ("aluminium", (0, 500), (0, 1.5)),
    ("aluminium", (0, 1.5), (0, 36.5)),
    ("aluminium", (0, 15), (35, 36.5)),
]
GRID_X = [0, 1.5, 4, 8, 12, 15, 18, 24, 34, 50, 75, 110, 160, 230, 320, 410, 500]
GRID_Y = [0, 1.5, 5, 12, 22, 31, 35, 36.5, 39, 41.5, 44.5, 47.5]

# One factorisation and two steps: the second removes the round-off that the contrast amplifies.
REFINED = {
    **DIRECT,
    "pc_type": "cholesky",
    "snes_linesearch_type": "none",
    "snes_convergence_test": "skip",
    "snes_max_it": 2,
    "snes_lag_jacobian": 2,
}


class ThermalBridge(Problem):
    """A roof section with an aluminium profile, between two surface resistances. Collective.

    Args:
        comm: The communicator.
        n: Subdivisions of each step of the graded grid. There are ``352 n^2`` triangles.
    """

    STANDARD = STANDARD
    parameters = {name: (k / 2, 2 * k) for name, k in STANDARD["parameters"].items()}
    boundary = STANDARD["boundary"]

    def __init__(self, comm: MPI.Comm, n: int = 3) -> None:
        axes = [
            MM * np.interp(np.arange((len(lines) - 1) * n + 1) / n, range(len(lines)), lines)
            for lines in (GRID_X, GRID_Y)
        ]
        domain = grid_mesh(comm, axes)
        ports = {
            "inside": wgp.Port(box((0, 500), 0, unit=MM), resistance=0.11),
            "outside": wgp.Port(box((0, 500), 47.5, unit=MM), resistance=0.06),
        }
        self.space = space = wgp.FineSpace(domain, None, ports=ports)
        centres = space.Q.tabulate_dof_coordinates().T
        self._blocks = [(name, box(*spans, unit=MM)(centres)) for name, *spans in BLOCKS]
        self._k = fem.Function(space.Q)
        self._air = {name: fem.Constant(domain, 0.0) for name in ports}

        self._u = u = fem.Function(fem.functionspace(domain, ("Lagrange", 2)), name="u")
        v = ufl.TestFunction(u.function_space)
        self._residual = self._k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        for name, port in ports.items():
            self._residual += (u - self._air[name]) / port.resistance * v * space.ds(name)
        self._problem = NonlinearProblem(
            self._residual, u, petsc_options_prefix="bridge_", petsc_options=REFINED
        )

    def solve(
        self, parameters: Mapping[str, float], boundary: Mapping[str, float]
    ) -> tuple[fem.Function, dict[str, float]]:
        """The temperature in Celsius, and each port's outward heat flow in W/m. Collective."""
        for name, cells in self._blocks:
            self._k.x.array[cells] = parameters[name]
        for name, air in self._air.items():
            air.value = boundary[name]
        self._u.x.array[:] = 0.0
        self._problem.solve()
        return self._u.copy(), port_fluxes(self.space, self._residual)
