"""Darcy flow through model 1 of the Tenth SPE Comparative Solution Project, in feet and mD."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.parallel import on_root, total

from .base import Problem
from .grid import box
from .mixed import MixedSolver

NX, NZ = 100, 20
LENGTH, HEIGHT = 2500.0, 50.0


def read_permeability(path: str | Path) -> np.ndarray:
    """The ``PERMX`` record of an Eclipse include file, as ``(NZ, NX)`` with the top layer first."""
    record = re.search(r"PERMX([^/]*)/", re.sub(r"--.*", "", Path(path).read_text()))
    values = np.array(record[1].split() if record else [], float)
    if values.size != NX * NZ:
        raise ValueError(f"{path} has {values.size} PERMX values, not {NX * NZ}")
    return values.reshape(NZ, NX)


class Spe10(Problem):
    """A unit pressure drop along x, with closed top and bottom. Collective.

    Each cell of the native grid is cut into two triangles.
    ``kx = g (k / g)^contrast``, with ``g`` the geometric mean of the file's ``k``, and
    ``kz = anisotropy kx``.

    Args:
        comm: The communicator.
        path: The file ``PERM_SPE10MODEL1.INC``, from ``spe10model1/`` in OPM/opm-data.
    """

    parameters = {"contrast": (0.5, 1.2), "anisotropy": (0.1, 1.2)}
    boundary = {"inlet": 1.0, "outlet": 0.0}

    def __init__(self, comm: MPI.Comm, path: str | Path) -> None:
        log_k = np.log(on_root(comm, lambda: read_permeability(path)))
        corners = [(0.0, 0.0), (LENGTH, HEIGHT)]
        domain = mesh.create_rectangle(comm, corners, (NX, NZ))
        self.space = wgp.FineSpace(domain, None, ports={"inlet": box(0), "outlet": box(LENGTH)})

        x, z, _ = self.space.Q.tabulate_dof_coordinates().T
        layer, column = ((1 - z / HEIGHT) * NZ).astype(int), (x / LENGTH * NX).astype(int)
        self._mean = log_k.mean()
        self._deviation = log_k[layer, column] - self._mean
        self._kx, self._anisotropy = fem.Function(self.space.Q), fem.Constant(domain, 1.0)
        resistivity = ufl.as_matrix([[1, 0], [0, 1 / self._anisotropy]]) / self._kx
        self._solver = MixedSolver(self.space, resistivity)

    def solve(
        self, parameters: Mapping[str, float], boundary: Mapping[str, float]
    ) -> tuple[fem.Function, fem.Function]:
        """The pressure and the Darcy flux at unit viscosity. Collective."""
        self._kx.x.array[:] = np.exp(self._mean + parameters["contrast"] * self._deviation)
        self._anisotropy.value = parameters["anisotropy"]
        return self._solver.solve(boundary)

    def effective_kx(self, flux: fem.Function | Mapping[str, float]) -> float:
        """The uniform permeability that passes the same flow under the unit drop. Collective.

        Args:
            flux: A flux field, or the outward total of each port.
        """
        if isinstance(flux, Mapping):
            return flux["outlet"] * LENGTH / HEIGHT
        mine = fem.assemble_scalar(fem.form(flux[0] * self.space.ds("outlet")))
        return self.effective_kx({"outlet": float(total(self.space.mesh.comm, mine))})
