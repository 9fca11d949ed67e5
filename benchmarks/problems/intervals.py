"""The paper's two problems on the unit interval, from their exact solutions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_whitneygp as wgp

from .base import Problem

Profile = Callable[[np.ndarray], np.ndarray]


class _Interval(Problem):
    """A problem on (0, 1) with a port at each end. Collective."""

    boundary = {"left": (1.0, 3.0), "right": 0.0}

    def __init__(self, comm: MPI.Comm, n: int = 100) -> None:
        ports = {"left": lambda x: np.isclose(x[0], 0), "right": lambda x: np.isclose(x[0], 1)}
        self.space = wgp.FineSpace(mesh.create_unit_interval(comm, n), None, ports=ports)
        centres = self.space.Q.tabulate_dof_coordinates()[:, 0]
        self._low, self._high = centres - 0.5 / n, centres + 0.5 / n

    def _mean_slope(self, primitive: Profile) -> fem.Function:
        """The exact cell averages of the derivative of ``primitive``."""
        mean = fem.Function(self.space.Q)
        mean.x.array[:] = (primitive(self._high) - primitive(self._low)) / (self._high - self._low)
        return mean

    def _nodal(self, profile: Profile) -> fem.Function:
        """The flux with the profile's values at the nodes."""
        flux = fem.Function(self.space.V, name="flux")
        flux.x.array[:] = profile(self.space.V.tabulate_dof_coordinates()[:, 0])
        return flux


class Poisson1D(_Interval):
    """``F = -u'``, ``F' = f`` on ``n`` cells. Collective."""

    source = 1.0

    def solve(
        self, parameters: Mapping[str, float], boundary: Mapping[str, float], source: float = 1.0
    ) -> tuple[fem.Function, fem.Function]:
        """Exact cell averages of the state, and the exact flux."""
        left = boundary["left"]
        slope = boundary["right"] - left + source / 2
        u = self._mean_slope(lambda x: left * x + slope * x**2 / 2 - source * x**3 / 6)
        return u, self._nodal(lambda x: source * x - slope)


class Kink1D(_Interval):
    """``F = -k(u) u'`` with ``k = k0 + beta max(u - u0, 0)^q``, on ``n`` cells. Collective.

    The source is manufactured so that ``u`` is linear in ``x``.
    """

    k0, u0, beta, q = 1.0, 1.5, 1.0, 2

    def _flux(self, boundary: Mapping[str, float]) -> Profile:
        left, drop = boundary["left"], boundary["left"] - boundary["right"]
        return lambda x: (
            drop * (self.k0 + self.beta * (left - drop * x - self.u0).clip(0) ** self.q)
        )

    def at(self, unit: Any) -> dict[str, Any]:
        """The inputs, with the exact cell averages of their source."""
        inputs = super().at(unit)
        return {**inputs, "source": self._mean_slope(self._flux(inputs["boundary"]))}

    def solve(
        self, parameters: Mapping[str, float], boundary: Mapping[str, float], source: Any = None
    ) -> tuple[fem.Function, fem.Function]:
        """Exact cell averages of the state, and the exact flux. ``boundary`` fixes the source."""
        left, drop = boundary["left"], boundary["left"] - boundary["right"]
        u = self._mean_slope(lambda x: left * x - drop * x**2 / 2)
        return u, self._nodal(self._flux(boundary))
