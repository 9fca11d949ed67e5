"""A function of the state and the inputs: a linear part, and a process on what that leaves.

f(u, t) = features(u) @ linear + process(clip(u), clip(t)),        u = [state, inputs]
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.program.tracing import Array

MARGIN = 0.25  # by which the process reaches beyond training, in widths of its range
REACH = 1 + 2 * MARGIN


@record("StateMap")
@dataclass
class StateMap:
    """The map. Its methods take rows of u, and of the coordinates t.

    The features are ``[(u - centre) scale, 1]``. The process has those too, and as coordinates the
    given t and the state's leading entries. All that it sees is clipped to `REACH`, so it is
    bounded: far from training, the map is its linear part and a constant.

    Attributes:
        centre: The middle of each entry's training range.
        half: Half the width of that range, or more for a mode that is no coordinate.
        scale: The factor that makes a feature of each entry.
        linear: The linear part, ``(features, columns)``.
        whitener: Takes features to a vector whose square is their leverage in that regression.
        leading: How many entries of the state are coordinates.
        process: The rest, unless the map is linear.
    """

    centre: np.ndarray
    half: np.ndarray
    scale: np.ndarray
    linear: np.ndarray
    whitener: np.ndarray
    leading: int
    process: Regression | None

    def __post_init__(self) -> None:
        #: The linear part's derivative by u, ``(entries, columns)``.
        self.slopes = self.scale[:, None] * self.linear[:-1]

    def __call__(self, u: Array, t: Array, smooth: bool = False) -> Array:
        """The values, ``(n, columns)``. ``smooth`` ones are so to round-off, and slower."""
        values = (u - self.centre) @ self.slopes + self.linear[-1]
        if self.process is None:
            return values
        points = self.points(u, t)
        if smooth:
            return values + self.process.mean(points)
        return values + self.process.posterior.mean(self.process.cross(points), points.features)

    def features(self, u: Array) -> Array:
        """What the linear part is linear in."""
        return np.concatenate([(u - self.centre) * self.scale, np.ones((len(u), 1))], axis=1)

    def points(self, u: Array, t: Array) -> Points:
        """What the process sees."""
        leading = self._clipped(u)[:, : self.leading] / self.half[: self.leading]
        coordinates = np.concatenate([np.clip(t, -REACH, REACH), leading], axis=1)
        return Points(coordinates, self.clipped_features(u))

    def clipped_features(self, u: Array) -> Array:
        """The features, within `REACH`."""
        return np.concatenate([self._clipped(u) * self.scale, np.ones((len(u), 1))], axis=1)

    def deviation(self, u: Array, t: Array, more: Array | float = 0.0) -> Array:
        """The standard deviation ``(n,)`` of the values, in units of the noise.

        ``more`` has the whitened features of whatever was regressed along with the linear part.
        """
        white = self.features(u) @ self.whitener + more
        variance = 1 + np.vecdot(white, white)
        if self.process is not None:
            own = self.process.variance(self.points(u, t))
            variance = variance + own / self.process.posterior.noise
        return np.sqrt(variance)

    def excess(self, state: Array) -> Array:
        """How far one state's leading entries are outside their training range, in its widths."""
        leading = slice(self.leading)
        scaled = (state[leading] - self.centre[leading]) / self.half[leading]
        return np.maximum(np.abs(scaled).max() - 1, 0) / 2

    def _clipped(self, u: Array) -> Array:
        return np.clip(u - self.centre, -REACH * self.half, REACH * self.half)
