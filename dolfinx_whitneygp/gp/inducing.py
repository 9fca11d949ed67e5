"""A Gaussian process conditioned on many observations through a few inducing points.

With L the Cholesky factor of the inducing points' covariance and c a point's covariance with them,
the process is taken as ``h . beta + (L^-1 c) . w``: trends h with a flat prior, and standard normal
w. What c leaves of the prior variance stays in the posterior's. Time and memory are linear in the
observations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from dolfinx_whitneygp.gp.kernels import Covariance, Kernel
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.gp.posterior import Posterior, Regression

_CANDIDATES = 4000  # evenly spaced observations, among which the inducing points are chosen
_BLOCK = 2000  # observations that are factorised at once
_EXPLAINED = 1e-12  # share of the prior variance below which a point adds nothing


def pivoted_cholesky(
    diagonal: np.ndarray, row: Callable[[int], np.ndarray], most: int, floor: float = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``K ~ F^T F``, from the diagonal and some rows of K, with the largest pivot first.

    Returns:
        Up to ``most`` pivots, each above ``floor``; F, ``(pivots, n)``; and the diagonal of
        ``K - F^T F``.
    """
    rest = diagonal.copy()
    factor = np.zeros((most, len(rest)))
    pivots = list[int]()
    while len(pivots) < most and rest[pivot := int(rest.argmax())] > floor:
        k = len(pivots)
        factor[k] = (row(pivot) - factor[:k, pivot] @ factor[:k]) / np.sqrt(rest[pivot])
        rest -= factor[k] ** 2
        rest[pivot] = 0.0
        pivots.append(pivot)
    return np.array(pivots, dtype=int), factor[: len(pivots)], rest


def _choose_inducing(kernel: Kernel, points: Points, most: int) -> tuple[Points, np.ndarray]:
    """The pivots of a partial Cholesky factorisation, and the lower factor among them."""
    count = len(points.features)
    points = points.take(np.unique(np.linspace(0, count - 1, _CANDIDATES).astype(int)))
    covariance = Covariance(kernel, points)
    prior = covariance.variance(points)

    def row(index: int) -> np.ndarray:
        return covariance(points.take(slice(index, index + 1)))[0]

    pivots, factor, _ = pivoted_cholesky(prior, row, most, _EXPLAINED * prior.max())
    return points.take(pivots), np.tril(factor[:, pivots].T)


def condition_inducing(
    kernel: Kernel,
    points: Points,
    targets: np.ndarray,
    most: int,
    ridge: float,
    minus: Points | None = None,
) -> Regression:
    """The posterior, with the noise that the likelihood of all the observations prefers.

    Its variance lacks what the noise alone does to the trends: the noise times their leverage.

    Args:
        kernel: The covariance. Its own noise is not used.
        points: Where the process was observed.
        targets: The observations, ``(N, outputs)``, in units that make their errors alike.
        most: The greatest number of inducing points.
        ridge: Combinations of the features with a smaller root mean square get no trend.
        minus: If given, each observation is the value at ``points`` less that here.
    """
    inducing, lower = _choose_inducing(kernel, points, most)
    covariance = Covariance(kernel, inducing)
    count, outputs = targets.shape
    p = points.features.shape[1]
    m = len(lower)

    def design(some: Points) -> np.ndarray:
        white = scipy.linalg.solve_triangular(lower, covariance(some).T, lower=True)
        return np.hstack([some.features, white.T])

    # R of the QR factorisation of [h, L^-1 c, y], whose blocks have p, m and `outputs` columns.
    upper = np.zeros((p + m + outputs,) * 2)
    upper[:p, :p] = ridge * np.sqrt(count) * np.eye(p)
    for start in range(0, count, _BLOCK):
        rows = slice(start, start + _BLOCK)
        block = design(points.take(rows)) - (0 if minus is None else design(minus.take(rows)))
        upper = np.linalg.qr(np.vstack([upper, np.hstack([block, targets[rows]])]), mode="r")
    left, sizes, right = np.linalg.svd(upper[p : p + m, p : p + m])
    seen = left.T @ upper[p : p + m, p + m :]
    rest = upper[p + m :, p + m :]

    # The restricted likelihood on a grid of noise variances, four to a decade.
    prior = covariance.variance(inducing).mean()
    free = max(count - p, 1)
    noises = prior * np.logspace(-15, 2, 69)[:, None]
    kept = noises / (sizes**2 + noises)
    quadratic = np.sum(rest**2) + kept @ np.sum(seen**2, axis=1) + 1e-300
    best = np.argmin(free * np.log(quadratic) - np.log(kept).sum(1))
    noise = float(noises[best, 0])
    kept = kept[best]

    weights = right.T @ (seen * (sizes / (sizes**2 + noise))[:, None])
    trends = scipy.linalg.solve_triangular(upper[:p, :p], upper[:p, p:])
    inverse = scipy.linalg.solve_triangular(lower, np.eye(m), lower=True)
    posterior = Posterior(
        alpha=scipy.linalg.solve_triangular(lower.T, weights),
        beta=trends[:, m:] - trends[:, :m] @ weights,
        whitener=np.sqrt(1 - kept)[:, None] * right @ inverse,
        trend=trends[:, :m] @ inverse,
        trend_covariance=trends[:, :m] @ lower.T,
        noise=noise,
        amplitude=(rest.T @ rest + (seen.T * kept) @ seen) / free,
        norm=max(float(np.sum(1 - kept)), 1.0),
    )
    return Regression(kernel, inducing.coordinates, inducing.features, posterior)
