"""The calls that every peer answers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np


class Peer:
    """A surrogate from parameters ``z`` (N, nz) and loads ``b`` (N, nb) to fields and fluxes.

    The loads are the boundary values, fixed ones included, and then the source if there is one.

    Args:
        periods: The period of each parameter, or None where it has none. By default none has.
        volumes: The measure of each cell. By default all are equal.
        seed: Seed of every random choice.
    """

    def __init__(
        self,
        periods: Sequence[float | None] = (),
        volumes: np.ndarray | None = None,
        seed: int = 0,
    ) -> None:
        self.periods, self.seed = list(periods), seed
        self.weights = np.ones(1) if volumes is None else volumes / np.mean(volumes)

    def fit(self, z: np.ndarray, b: np.ndarray, fields: np.ndarray, fluxes: np.ndarray) -> Self:
        """Learn from ``fields`` (N, cells) and ``fluxes`` (N, ports)."""
        raise NotImplementedError

    def predict_field(self, z: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The fields, (N, cells)."""
        raise NotImplementedError

    def predict_flux(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The fluxes (N, ports), and their standard deviations if the method has any."""
        raise NotImplementedError

    def predict(
        self, z: np.ndarray, b: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """``(fields, fluxes, flux_std or None)``."""
        return self.predict_field(z, b), *self.predict_flux(z, b)


class Embedding:
    """Maps each input that varies in training onto [-1, 1], or a periodic one onto a circle.

    Attributes:
        inputs: The column of ``[z, b]`` that each feature comes from.
    """

    def __init__(self, z: np.ndarray, b: np.ndarray, periods: Sequence[float | None]) -> None:
        x = np.hstack([z, b])
        period = np.zeros(x.shape[1])
        period[: len(periods)] = [p or 0.0 for p in periods]
        varies = np.ptp(x, axis=0) > 0
        self._line = np.flatnonzero(varies & (period == 0))
        self._circle = np.flatnonzero(varies & (period > 0))
        self._half = np.ptp(x, axis=0)[self._line] / 2
        self._middle = x.min(0)[self._line] + self._half
        self._frequency = 2 * np.pi / period[self._circle]
        self.inputs = np.concatenate([self._line, self._circle, self._circle])

    def __call__(self, z: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The features, (N, features)."""
        x = np.hstack([z, b])
        angle = x[:, self._circle] * self._frequency
        line = (x[:, self._line] - self._middle) / self._half
        return np.hstack([line, np.cos(angle), np.sin(angle)])


def rms(values: np.ndarray, axis: int | None = 0) -> np.ndarray:
    """The root mean square, or 1 where that is 0, to divide by."""
    size = np.sqrt(np.mean(values**2, axis))
    return np.where(size > 0, size, 1.0)
