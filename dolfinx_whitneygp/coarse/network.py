"""The trained transformer, and the band of the field that it gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from dolfinx_whitneygp.coarse.separable import Separable
from dolfinx_whitneygp.coarse.transformer import Transformer
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.points import Points

_CELLS = 4096  # that the network takes at once, so that its layers stay in cache
_DIRECTIONS = 4  # of z, along which the field's slope is taken
_STEP = 1e-5  # in z, of the finite differences for that slope


def load_sizes(points: Points, linear: bool) -> np.ndarray:
    """What a field's error grows with, ``(n,)``: 1, or if it is linear the size of the loads.

    That is ``sqrt(mean(features^2) + 0.1)``, which is about 1 in training.
    """
    if not linear:
        return np.ones(len(points.features))
    return np.sqrt(np.mean(points.features**2, axis=1) + 0.1)


@record("NetworkBand")
@dataclass
class NetworkBand:
    """How the errors on held-out solves carry over to a query.

    A network misplaces a front, so part of its error follows the field's slope by z.

    Attributes:
        coordinates: The z of the training solves.
        spacing: A distance from them within which the held-out errors hold.
        displacement: The error in z that explains the held-out errors where the slope is steep.
        gain: Allows for having estimated it all from few errors.
        growth: For each input, the band's growth for each range's width outside.
        linear: Whether the state is linear in the loads, which z then leaves out.
    """

    coordinates: np.ndarray
    spacing: float
    displacement: float
    gain: float
    growth: np.ndarray
    linear: bool

    @property
    def seen(self) -> int:
        """How many leading coordinates of a point are z."""
        return self.coordinates.shape[1]

    def factor(self, point: Points, excess: np.ndarray) -> float:
        """The gain, and more outside the training range or in a hole of it."""
        distance = np.linalg.norm(self.coordinates - point.coordinates[:, : self.seen], axis=1)
        return self.gain * max(1 + excess[0] @ self.growth, (distance.min() / self.spacing) ** 2)


@record("Network")
@dataclass
class Network:
    """The trained transformer.

    Attributes:
        weights: Those of a `Transformer`.
        corrects: Whether it corrects the regressed partitions, or stands alone.
        separable: Whether the weights are instead those of a `Separable`.
        band: Its errors. A `Separable` has none.
    """

    weights: dict[str, np.ndarray]
    corrects: bool
    separable: bool = False
    band: NetworkBand | None = None

    def __post_init__(self) -> None:
        self._module = (Separable if self.separable else Transformer)(self.weights)

    def __call__(
        self, z: np.ndarray, features: np.ndarray, start: np.ndarray | None = None
    ) -> np.ndarray:
        """W ``(n, partitions, cells)`` from z ``(n, coordinates)`` and ``(cells, features)``."""
        parts = []
        with torch.no_grad():
            for first in range(0, max(len(features), 1), _CELLS):
                cells = slice(first, first + _CELLS)
                begin = None if start is None else torch.from_numpy(start[..., cells])
                W = self._module(torch.from_numpy(z), torch.from_numpy(features[cells]), begin)
                parts.append(W.numpy())
        return np.concatenate(parts, axis=-1)

    def slope(self, z: np.ndarray, features: np.ndarray, state: np.ndarray) -> np.ndarray:
        """In each cell, the size of the derivative of a state's field by one z."""
        draws = np.random.default_rng(0).normal(size=(len(z), min(len(z), _DIRECTIONS)))
        directions = np.linalg.qr(draws)[0].T if len(z) else draws
        fields = state @ self(np.vstack([z, z + _STEP * directions]), features)
        return np.linalg.norm(fields[1:] - fields[0], axis=0) / _STEP

    def deviation(
        self,
        point: Points,
        excess: np.ndarray,
        features: np.ndarray,
        state: np.ndarray,
        errors: np.ndarray,
    ) -> np.ndarray:
        """The field's standard deviation at a point, in cells with held-out errors ``errors``."""
        assert self.band is not None
        band = self.band
        values = errors * load_sizes(point, band.linear)
        if band.displacement:
            slope = self.slope(point.coordinates[0, : band.seen], features, state[0])
            values = np.hypot(values, band.displacement * slope)
        return band.factor(point, excess) * values
