"""POD with a Gaussian process that is told, or finds out, all that an expert would know."""

from __future__ import annotations

from itertools import product
from typing import Self

import numpy as np

from .base import Embedding, Peer, rms
from .loo import LooGP, matern, rbf


def _rank(gp: LooGP) -> float:
    """The logarithm of the leave-one-out error, with two handicaps.

    Linearity extrapolates, so it is given up only for half the error. Tuning to the leave-one-out
    error flatters it and narrows the band, so that must beat the likelihood's tuning fourfold.
    """
    return gp.score / 2 + np.log(2) * (gp.structure != "linear") + np.log(4) * (not gp.likelihood)


class ExpertGP(Peer):
    """Periodic, linear in the loads where the data are, and selected by leave-one-out.

    Fields and fluxes each get their own kernel. The ports share theirs, which keeps their balance
    where there is no source. Fluxes that span decades are learnt as ``asinh(flux / knee)`` if that
    lowers their relative leave-one-out error.

    Attributes:
        field_gp: The GP of the POD coefficients.
        flux_gp: The GP of the scaled fluxes.
        knee: The scale of the asinh transform, or None without one.
    """

    def _select(self, z: np.ndarray, b: np.ndarray, y: np.ndarray) -> LooGP:
        embedding, rng = Embedding(z, b, self.periods), np.random.default_rng(self.seed)
        structures = LooGP.STRUCTURES if np.ptp(b, axis=0).any() else ("linear", "stationary")
        choices = product((rbf, matern), structures, (True, False))
        return min((LooGP(embedding, *choice).fit(z, b, y, rng) for choice in choices), key=_rank)

    def fit(self, z: np.ndarray, b: np.ndarray, fields: np.ndarray, fluxes: np.ndarray) -> Self:
        """Choose kernels, hyperparameters and the fluxes' transform."""
        root = np.sqrt(self.weights)
        left, singular, modes = np.linalg.svd(fields * root, full_matrices=False)
        kept = singular > 1e-10 * singular[0]
        self._modes = singular[0] * modes[kept] / root
        self.field_gp = self._select(z, b, left[:, kept] * singular[kept] / singular[0])

        self._scale = rms(fluxes)
        size = abs(fluxes).max(1, keepdims=True)
        small = np.quantile(size, 0.1)
        knees = [None]
        if 0 < 100 * small < size.max():
            knees += [small / 3, small, 3 * small, 10 * small]
        trials = []
        for self.knee in knees:
            y = fluxes / self._scale if self.knee is None else np.arcsinh(fluxes / self.knee)
            gp = self._select(z, b, y)
            misses = abs(self._restore(y - gp.residuals) - fluxes)
            trials.append((np.mean(misses / np.maximum(size, small or 1.0)), self.knee, gp))
        _, self.knee, self.flux_gp = min(trials, key=lambda trial: trial[0])
        return self

    def _restore(self, y: np.ndarray) -> np.ndarray:
        return self._scale * y if self.knee is None else self.knee * np.sinh(y.clip(-300, 300))

    def predict_field(self, z: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The fields."""
        return self.field_gp.mean(z, b) @ self._modes

    def predict_flux(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fluxes and their standard deviations."""
        y, std = self.flux_gp.posterior(z, b)
        return self._restore(y), (self._restore(y + std) - self._restore(y - std)) / 2
