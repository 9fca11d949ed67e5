"""Advection and diffusion in a cracked bell."""

from __future__ import annotations

import math
import runpy
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.parallel import on_root

from .base import Problem
from .mixed import MixedSolver

ROOT = Path(__file__).resolve().parents[2]


def mesh_path(comm: MPI.Comm, cells: int | None = None) -> Path:
    """The committed mesh, or one of about ``cells`` cells, cached in ``output/``. Collective."""
    if cells is None:
        return ROOT / "meshes" / "bell.msh"
    path = ROOT / "output" / "meshes" / f"bell_{cells}.msh"

    def generate() -> None:
        if not path.exists():
            runpy.run_path(str(ROOT / "meshes" / "bell.py"))["build"](path, cells)

    on_root(comm, generate)
    return path


class Bell(Problem):
    """``div(-k grad u + beta u) = 0`` with ``beta = (cos theta, sin theta)``. Collective.

    The boundary value jumps where two ports meet, so a port's flux belongs to its mesh: it grows
    like ``log(1 / h)`` under refinement.

    Args:
        comm: The communicator.
        k: The diffusion coefficient.
        cells: Rough number of cells. By default the committed mesh, of about 4,000.
    """

    parameters = {"theta": (0.0, 2 * math.pi)}
    boundary = {"handle": 1.0, "crack": (0.0, 1.0), "body": 0.0}
    periodic = {"theta": 2 * math.pi}

    def __init__(self, comm: MPI.Comm, k: float = 0.1, cells: int | None = None) -> None:
        data = wgp.read_mesh(mesh_path(comm, cells), comm)
        ports = {"handle": 1, "crack": 2, "body": 3}
        self.k = k
        self.space = wgp.FineSpace(data.mesh, data.facet_tags, ports=ports)
        self._velocity = fem.Constant(data.mesh, np.zeros(2))
        self._solver = MixedSolver(self.space, fem.Constant(data.mesh, 1 / k), self._velocity)

    def solve(
        self, parameters: Mapping[str, float], boundary: Mapping[str, float]
    ) -> tuple[fem.Function, fem.Function]:
        """The state and the total flux. Collective."""
        self._velocity.value = math.cos(parameters["theta"]), math.sin(parameters["theta"])
        return self._solver.solve(boundary)
