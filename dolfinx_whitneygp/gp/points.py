"""The inputs of a kernel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Points(NamedTuple):
    """Rows of inputs, free of units.

    Attributes:
        coordinates: What the kernel measures distances in, about [-1, 1]; parameters first.
        features: What the trend is linear in, of unit size.
    """

    coordinates: np.ndarray
    features: np.ndarray

    def take(self, rows: np.ndarray | slice) -> Points:
        """Some of the points."""
        return Points(self.coordinates[rows], self.features[rows])


def constant_trend(points: Points) -> Points:
    """The points with a constant as their only feature."""
    return Points(points.coordinates, np.ones((len(points.coordinates), 1)))
