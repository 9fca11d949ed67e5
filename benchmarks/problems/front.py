"""Fronts that move: the sharp edge of an inclusion, and a layer in a wind."""

from __future__ import annotations

import math
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_whitneygp as wgp

from .base import Problem
from .forms import LINEAR, FormProblem
from .grid import box
from .mixed import MixedSolver

RADIUS, EDGE = 0.16, 0.03


class Front(Problem):
    """The unit square with ``k = 1``, but for a disc of ``k = contrast`` at (x, y). Collective.

    ``log k`` crosses the disc's edge as a tanh that the default mesh resolves, so the outputs are
    smooth in the disc's position. The ports are the two sides and the middle half of the top.

    Args:
        comm: The communicator.
        n: Grid steps per side, a multiple of 4. There are ``2 n^2`` triangles.
        contrast: The disc's conductivity.
    """

    parameters = {"x": (0.3, 0.7), "y": (0.35, 0.65)}
    boundary = {"left": 1.0, "top": (0.0, 1.0), "right": 0.0}

    def __init__(self, comm: MPI.Comm, n: int = 56, contrast: float = 50.0) -> None:
        domain = mesh.create_unit_square(comm, n, n)
        ports = {"left": box(0), "top": box((0.25, 0.75), 1), "right": box(1)}
        self.space = wgp.FineSpace(domain, None, ports=ports)
        self._centre = fem.Constant(domain, np.zeros(2))
        offset = ufl.SpatialCoordinate(domain) - self._centre
        depth = (RADIUS**2 - ufl.dot(offset, offset)) / (2 * RADIUS)
        inside = (1 + ufl.tanh(depth / EDGE)) / 2
        resistivity = ufl.exp(fem.Constant(domain, -math.log(contrast)) * inside)
        self._solver = MixedSolver(self.space, resistivity)

    def solve(
        self, parameters: Mapping[str, float], boundary: Mapping[str, float]
    ) -> tuple[fem.Function, fem.Function]:
        """The state and the flux. Collective."""
        self._centre.value = parameters["x"], parameters["y"]
        return self._solver.solve(boundary)


class Layer(FormProblem):
    """Hot and cold streams side by side in a channel, at a Peclet number of 10,000. Collective.

    The layer between them is under 0.02 wide. It follows a streamline, which rises and bulges.
    The elements are linear, with streamline upwinding.
    """

    parameters = {"rise": (-0.18, 0.18), "bulge": (-0.12, 0.12)}
    boundary = {"hot": (1.0, 2.0), "cold": 0.0}

    def __init__(self, comm: MPI.Comm, n: int = 96) -> None:
        domain = mesh.create_unit_square(comm, n, n)
        ports = {"hot": box(0, (0.5, 1)), "cold": box(0, (0, 0.499))}
        v = self.begin(domain, ports | {"outlet": wgp.Port(box(1), kind="outflow")})
        u, (x, y) = self.u, ufl.SpatialCoordinate(domain)
        lift = self.constants["rise"] * x + self.constants["bulge"] * ufl.sin(ufl.pi * x)
        stream = y - lift * ufl.sin(ufl.pi * y)
        wind = ufl.as_vector([stream.dx(1), -stream.dx(0)])
        flux = wind * u - 1e-4 * ufl.grad(u) - wind * ufl.dot(wind, ufl.grad(u)) / (2 * n)
        F = -ufl.dot(flux, ufl.grad(v)) * ufl.dx(degree=2)
        F += wind[0] * u * v * self.space.ds("outlet")(degree=2)
        self.finish(F, self.fixed(["hot", "cold"]), LINEAR)
