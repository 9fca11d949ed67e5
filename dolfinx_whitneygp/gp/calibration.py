"""Widths of bands, corrected by the errors made on held-out solves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.files.schema import record

#: The half-width of a 95% band, in standard deviations.
HALF_WIDTH = 1.96
_PRIOR = 0.3  # weight of the overall mean, in neighbours


@record("Imbalance")
@dataclass
class Imbalance:
    """By how much solves that do not balance differ from their projection onto balance.

    Attributes:
        shares: Each port's standard deviation, over ``hypot(sum |flux|, floor)``.
        floor: The size of fluxes below which the difference no longer shrinks with them.
    """

    shares: np.ndarray
    floor: float

    def __call__(self, flux: np.ndarray) -> np.ndarray:
        """The standard deviations ``(n, ports)`` that go with balanced fluxes."""
        return np.hypot(np.abs(flux).sum(1, keepdims=True), self.floor) * self.shares


@record("Calibration")
@dataclass
class Calibration:
    """A factor on the posterior standard deviation that varies over the inputs.

    Near each query it is the mean size of the held-out errors, in units of their own standard
    deviations, blended with that over all samples. Outside the training range it grows with the
    distance, since there is no evidence there that the kernel's smoothness holds.

    Attributes:
        coordinates: Where the held-out solves are, ``(N, seen)``.
        scores: The factor that each of their errors suggests, ``(N, outputs)``.
        typical: Root mean square of their errors.
        width: Radius of a neighbourhood.
        gain: Allows for having estimated the factor from few errors.
        growth: For each input, the factor's growth for each range's width outside.
        round_off: A floor under each output's standard deviation, which no factor shrinks.
        imbalance: What the band must add, if the solves did not balance.
        precision: Where inputs span decades, a floor like ``round_off`` relative to each output.
    """

    coordinates: np.ndarray
    scores: np.ndarray
    typical: np.ndarray
    width: float
    gain: float
    growth: np.ndarray
    round_off: np.ndarray | float = 0.0
    imbalance: Imbalance | None = None
    precision: np.ndarray | None = None

    def __post_init__(self) -> None:
        self._overall = self.scores.mean(0)
        self._table = np.column_stack([self.scores, np.ones(len(self.scores))])
        self._prior = _PRIOR * self._table.mean(0)
        self._slopes = self.coordinates.T / self.width**2
        self._offsets = (self.coordinates**2).sum(1) / (2 * self.width**2)

    def __call__(self, coordinates: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """The factor, ``(n, outputs)``. ``excess`` is that of `Inputs.excess`."""
        t = coordinates[:, : len(self._slopes)]
        own = np.vecdot(t, t)[:, None] / (2 * self.width**2)
        sums = np.exp(t @ self._slopes - self._offsets - own) @ self._table + self._prior
        local = sums[:, :-1] / sums[:, -1:]
        outside = (excess @ self.growth)[:, None]
        blend = np.minimum(outside, 1)  # a calm edge says little of what lies beyond it
        local = local + blend * np.maximum(self._overall - local, 0)
        return self.gain * local * (1 + outside)

    def least(self, excess: np.ndarray) -> np.ndarray:
        """A floor ``(n, outputs)`` under the standard deviation outside the training range.

        Beyond an edge that was easy to learn, the error is not taken to be below the typical one.
        The floor is in full force one spacing of the solves outside, or a tenth of the range.
        """
        # A held-out solve is one spacing from the others, and on a grid `width` is four of those.
        beyond = excess.max(1)
        onset = np.minimum(np.maximum((10 * beyond) ** 2, 4 * beyond / self.width), 1)
        return self.gain * (onset * (1 + excess @ self.growth))[:, None] * self.typical
