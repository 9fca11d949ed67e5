"""Smooth random values for the ports whose entries are Functions, so that a part can be joined:

    value = mean + span * sum_j a_j P_j,        |a_j| <= first * fall^(degree_j - 1),

with the port's orthonormal polynomials P, and the span of the range of its mean. Half of the draws
are shrunk towards one level, as the parts of a large assembly are nearly uniform.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import dolfinx
import numpy as np

from dolfinx_whitneygp.fine.physics.discrete.pieces import port_pairs
from dolfinx_whitneygp.fine.physics.discrete.surface import Polynomials, Surface
from dolfinx_whitneygp.fine.physics.inputs.space import interpolate
from dolfinx_whitneygp.fine.space import FineSpace

#: By dimension. A host with a hot spot beside an edge needs six shapes for an error of 1e-3.
DEGREES = {1: 0, 2: 5, 3: 3}
_FIRST = 0.15  # the linear shape may then take half of the span, from end to end
_FALL = 0.6  # from one degree's bound to the next
_LEAST = 0.03  # the least factor by which a draw is shrunk towards one level
_FLOOR = 0.5  # of the range's lower end: a positive value stays above this
_SPARE = 8  # solves beyond a Function's modes, so that some can be held out


class _Port(NamedTuple):
    function: dolfinx.fem.Function
    ends: np.ndarray
    polynomials: Polynomials
    on_port: np.ndarray


class PortDraws:
    """Turns points of the unit cube into values of the ports' Functions. Calls are collective.

    Args:
        space: The fine space.
        functions: The user's Function of each of those ports.
        ranges: For each, the ``(low, high)`` of the mean of each of its components.
        degree: That of the polynomials; by default as in `DEGREES`, if there are enough solves.
        solves: How many there will be.

    Attributes:
        dimension: How many numbers from 0 to 1 make a draw.
    """

    def __init__(
        self,
        space: FineSpace,
        functions: Mapping[str, dolfinx.fem.Function],
        ranges: Mapping[str, np.ndarray],
        degree: int | None,
        solves: int,
    ) -> None:
        self._ports = {}
        for name, function in functions.items():
            pairs = port_pairs(space, name)
            surface = Surface.of(space.mesh, pairs, 2).gathered(space.comm)
            own = DEGREES[space.mesh.topology.dim] if degree is None else degree
            polynomials = Polynomials(surface, own)
            while (
                degree is None
                and own > 1
                and len(polynomials.degrees) * len(ranges[name]) > solves - _SPARE
            ):
                own -= 1
                polynomials = Polynomials(surface, own)
            points = np.vstack([surface.flat, *surface.vertices])
            self._ports[name] = _Port(function, ranges[name], polynomials, polynomials(points))
        self._levels = max((len(own) for own in ranges.values()), default=0)
        counts = (len(port.ends) * len(port.on_port) for port in self._ports.values())
        self.dimension = bool(functions) + self._levels + sum(counts)

    def __call__(self, unit: np.ndarray) -> dict[str, dolfinx.fem.Function]:
        """Fill the Functions with the draw of a point of the unit cube, and give them."""
        contrast = min(_LEAST ** (2 * unit[0] - 1), 1.0) if len(unit) else 1.0
        levels = unit[1 : 1 + self._levels]
        start = 1 + self._levels
        for function, ends, polynomials, on_port in self._ports.values():
            low, high = ends.T
            count = len(ends) * len(on_port)
            own = unit[start : start + count].reshape(len(ends), -1)
            start += count
            level = levels[: len(ends)]
            means = low + (high - low) * (level + contrast * (own[:, 0] - level))
            sizes = contrast * _FIRST * _FALL ** (polynomials.degrees[1:] - 1.0)
            amounts = (high - low)[:, None] * sizes * (2 * own[:, 1:] - 1)
            dips = -(amounts @ on_port[1:]).min(1)
            is_cut = (low > 0) & (dips > means - _FLOOR * low)
            amounts[is_cut] *= ((means - _FLOOR * low)[is_cut] / dips[is_cut])[:, None]
            _fill(function, np.column_stack([means, amounts]), polynomials)
        return {name: port.function for name, port in self._ports.items()}


def _fill(function: dolfinx.fem.Function, amounts: np.ndarray, polynomials: Polynomials) -> None:
    dim = function.function_space.mesh.geometry.dim
    interpolate(function, lambda x: amounts @ polynomials(x[:dim].T))
