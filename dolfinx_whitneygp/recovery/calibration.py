"""Widths of bands, corrected by the errors made on held-out solves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_PRIOR = 0.3  # weight of the overall mean, in neighbours


@dataclass
class Calibration:
    """A factor on the posterior standard deviation that varies over the inputs.

    Near each query it is the root mean square of the held-out errors, in units of their own
    standard deviations, blended with that over all samples. Outside the training range it grows
    with the distance, since there is no evidence there that the kernel's smoothness holds.

    Attributes:
        coordinates: Where the held-out solves are, ``(N, seen)``.
        scores: Their squared standardised errors, ``(N, outputs)``.
        width: Radius of a neighbourhood.
        gain: Allows for having estimated the factor from few errors.
        growth: For each input, the factor's growth for each range's width outside.
    """

    coordinates: np.ndarray
    scores: np.ndarray
    width: float
    gain: float
    growth: np.ndarray

    def __post_init__(self) -> None:
        self._overall = self.scores.mean(0)
        self._squares = (self.coordinates**2).sum(1)

    def __call__(self, coordinates: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """The factor, ``(n, outputs)``; ``excess`` is that of `Inputs.excess`."""
        t = coordinates[:, : self.coordinates.shape[1]]
        squared = (t * t).sum(1)[:, None] + self._squares - 2 * t @ self.coordinates.T
        weights = np.exp(squared * (-0.5 / self.width**2))
        local = (weights @ self.scores + _PRIOR * self._overall) / (
            weights.sum(1)[:, None] + _PRIOR
        )
        outside = (excess @ self.growth)[:, None]
        blend = np.minimum(outside, 1)  # a calm edge says little of what lies beyond it
        local = local + blend * np.maximum(self._overall - local, 0)
        return self.gain * np.sqrt(local) * (1 + outside)
