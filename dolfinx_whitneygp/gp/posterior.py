"""The Gaussian posterior, and the theorem's bound."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.kernels import Covariance, Kernel
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.program.operations import EXTENDED


def extended(values: np.ndarray) -> np.ndarray:
    """Values in extended precision.

    A posterior mean is a sum of terms up to 1e7 times its size. In double precision it would be
    rough at 1e-9, which spoils finite differences and the last steps of a user's Newton solve.
    """
    return values.astype(EXTENDED)


def rounded(values: np.ndarray) -> np.ndarray:
    """Back from `extended`."""
    return values.astype(np.float64)


@record("Posterior")
@dataclass
class Posterior:
    """A Gaussian process conditioned on ``R`` observations, with a flat prior on ``m`` trends.

    With the observations' covariance S (noise included) and trends H, the multipliers and trend
    coefficients solve ``[[S, H], [H^T, 0]] [alpha; beta] = [y; 0]``. Methods take ``cross``, the
    covariance ``(..., q, R)`` of ``q`` queried values with the observations, and their trends
    ``(..., q, m)``.

    Attributes:
        alpha: Multipliers, ``(R, outputs)``.
        beta: Trend coefficients, ``(m, outputs)``.
        whitener: ``G``, whose rows are contrasts of unit variance: ``G S G^T = I``, ``G H = 0``.
        trend: ``H^+``, the least-squares weights of the trends, ``(m, R)``.
        trend_covariance: ``H^+ S``.
        noise: The noise variance on the diagonal of S.
        amplitude: Covariance of the outputs, by maximum likelihood. It multiplies every variance.
        norm: Squared RKHS norm of the posterior mean, in units of the amplitude.
    """

    alpha: np.ndarray
    beta: np.ndarray
    whitener: np.ndarray
    trend: np.ndarray
    trend_covariance: np.ndarray
    noise: float
    amplitude: np.ndarray
    norm: float

    def __post_init__(self) -> None:
        # The order in memory sets the order of a sum, and so its round-off. A file has this one.
        self.alpha = np.ascontiguousarray(self.alpha)
        self.beta = np.ascontiguousarray(self.beta)
        self._half_trend_variance = self.trend_covariance @ self.trend.T / 2

    def mean(self, cross: np.ndarray, trends: np.ndarray) -> np.ndarray:
        """The posterior mean, ``(..., q, outputs)``."""
        return cross @ self.alpha + trends @ self.beta

    def covariance(self, prior: np.ndarray, cross: np.ndarray, trends: np.ndarray) -> np.ndarray:
        """The posterior covariance ``(..., q, q)`` at unit amplitude, without the noise."""
        explained, mixed = self._parts(cross, trends)
        mixed = mixed @ trends.swapaxes(-1, -2)
        return prior + mixed + mixed.swapaxes(-1, -2) - explained @ explained.swapaxes(-1, -2)

    def variance(self, prior: np.ndarray, cross: np.ndarray, trends: np.ndarray) -> np.ndarray:
        """The diagonal of `covariance`."""
        explained, mixed = self._parts(cross, trends)
        return prior + 2 * np.vecdot(mixed, trends) - np.vecdot(explained, explained)

    def weights(self, cross: np.ndarray, trends: np.ndarray) -> np.ndarray:
        """The weights ``(..., q, R)`` that make the mean out of the observations."""
        return self._parts(cross, trends)[0] @ self.whitener + trends @ self.trend

    def _parts(self, cross: np.ndarray, trends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        explained = (cross - trends @ self.trend_covariance) @ self.whitener.T
        return explained, trends @ self._half_trend_variance - cross @ self.trend.T


def error_bounds(
    norm: float, weights: np.ndarray, covariance: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The theorem's bounds on the mean squared error of ``v . f(Z)``: full, then diagonal.

    Args:
        norm: Squared RKHS norm of ``f``.
        weights: Rows ``v``, ``(functionals, M)``.
        covariance: Posterior covariance at Z, ``(M, M)``.
        noise: Covariance of the posterior mean at Z over draws of the noise, ``(M, M)``.
    """
    from_noise = ((weights @ noise) * weights).sum(-1)
    full = np.maximum(((weights @ covariance) * weights).sum(-1), 0)
    deviation = np.sqrt(np.maximum(covariance.diagonal(), 0))
    diagonal = (np.abs(weights) * deviation).sum(-1) ** 2
    return norm * full + from_noise, norm * np.maximum(diagonal, full) + from_noise


@record("Regression")
@dataclass
class Regression:
    """Outputs that share one kernel and have a trend linear in the features.

    With a graded kernel, each observation and its ``features`` were divided by their size.
    """

    kernel: Kernel
    coordinates: np.ndarray
    features: np.ndarray
    posterior: Posterior

    def __post_init__(self) -> None:
        self._covariance = Covariance(self.kernel, Points(self.coordinates, self.features))

    def cross(self, points: Points) -> np.ndarray:
        """Covariance with the training points, ``(n, N)``."""
        return self._covariance(points)

    def mean(self, points: Points) -> np.ndarray:
        """The posterior mean, ``(n, outputs)``."""
        return self.mean_and_cross(points)[0]

    def mean_and_cross(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The mean, summed in `extended` precision, and `cross`."""
        cross = self.cross(Points(extended(points.coordinates), extended(points.features)))
        return rounded(self.posterior.mean(cross, points.features)), rounded(cross)

    def noise(self, points: Points) -> np.ndarray | float:
        """The noise variance ``(n,)`` at unit amplitude."""
        if not self.kernel.grading:
            return self.posterior.noise
        return self.posterior.noise * self.kernel.sizes(points)[:, 0] ** 2

    def predictive_variance(self, points: Points, cross: np.ndarray | None = None) -> np.ndarray:
        """That of a new observation: `variance`, and the noise if it is the data's."""
        return self.variance(points, cross) + self.noise(points) * self.kernel.noisy

    def variance(self, points: Points, cross: np.ndarray | None = None) -> np.ndarray:
        """The posterior variance ``(n,)`` at unit amplitude, without the noise."""
        cross = self.cross(points) if cross is None else cross
        prior = self._covariance.variance(points)
        # Below this share of the prior, the posterior variance is round-off.
        return np.maximum(self.posterior.variance(prior, cross, points.features), 1e-15 * prior)
