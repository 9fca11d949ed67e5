"""Nonlinear heat conduction in a ceramic bracket, in SI units."""

from __future__ import annotations

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp

from .base import Problem
from .grid import box, grid_mesh
from .mixed import MUMPS, MixedForm

CM = 0.01
ROOM = 300.0  # K
CERAMIC, STEEL = 35.0, 15.0  # W/(m K), at room temperature

# Newton's method, with the factors of one Jacobian as the preconditioner of all later ones.
NEWTON = {
    **MUMPS,
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-13,
    "snes_stol": 1e-11,
    "snes_atol": 0.0,
    "snes_error_if_not_converged": True,
    "snes_lag_preconditioner": -2,
    "ksp_type": "gmres",
    "ksp_rtol": 1e-3,
}


class Heat3D(Problem):
    """A 3 x 2 x 1 cm plate with a 2 cm post on one corner, heated uniformly. Collective.

    The ceramic is like alumina, ``k = 35 / (1 + b (T - 300))``, which falls 2 to 3 times over the
    range. A steel insert of constant ``k`` rules out Kirchhoff's linearising transform. The ports
    are the top of the post, half of the far end and a patch of the underside.

    Args:
        comm: The communicator.
        n: Grid steps per centimetre. There are ``48 n^3`` tetrahedra.

    Attributes:
        steel: 1 in the insert and 0 elsewhere, on ``space.Q``.
    """

    parameters = {"b": (3e-3, 5e-3)}
    boundary = {"hot": (450.0, 750.0), "warm": (300.0, 450.0), "sink": ROOM}
    source = (2e6, 1e7)

    def __init__(self, comm: MPI.Comm, n: int = 4) -> None:
        plate, post = box((0, 3), (0, 2), (0, 1), unit=CM), box((0, 1), (0, 1), (1, 3), unit=CM)
        axes = [np.linspace(0, length * CM, length * n + 1) for length in (3, 2, 3)]
        domain = grid_mesh(comm, axes, lambda x: plate(x) | post(x))
        ports = {
            "hot": box((0, 1), (0, 1), 3, unit=CM),
            "warm": box(3, (1, 2), (0, 1), unit=CM),
            "sink": box((1, 2), (0, 1), 0, unit=CM),
        }
        self.space = wgp.FineSpace(domain, None, ports=ports)
        self.steel = fem.Function(self.space.Q)
        self.steel.interpolate(box((1, 2), (1, 2), (0, 1), unit=CM))
        self._b = fem.Constant(domain, 0.0)

        self._form = form = MixedForm(self.space)
        resistivity = (
            self.steel / STEEL + (1 - self.steel) * (1 + self._b * (form.u - ROOM)) / CERAMIC
        )
        residual = form.operator(form.flux, form.u, resistivity * form.flux) - form.load()
        self._problem = NonlinearProblem(
            ufl.extract_blocks(residual),
            [form.flux, form.u],
            bcs=form.bcs,
            kind="mpi",
            petsc_options_prefix="heat_",
            petsc_options=NEWTON,
        )
        self.solve(**self.at(np.full(self.dimension, 0.5)))

    def solve(
        self, parameters: Mapping[str, float], boundary: Mapping[str, float], source: float = 0.0
    ) -> tuple[fem.Function, fem.Function]:
        """The temperature and the heat flux. Collective."""
        form = self._form
        self._b.value = parameters["b"]
        form.set_load(boundary, source)
        form.flux.x.array[:] = 0.0
        form.u.x.array[:] = np.mean(list(boundary.values()))
        self._problem.solve()
        return form.u.copy(), form.flux.copy()
