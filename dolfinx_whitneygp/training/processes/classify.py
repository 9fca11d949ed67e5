"""Fit a `Classifier` by expectation propagation."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import stats

from dolfinx_whitneygp.gp.classifier import Classifier, covariance

_BENDS = (0.1, 1.0, 10.0)  # from nearly a plane to any smooth surface
_NOISES = (0.003, 0.3, 10.0)  # from a sharp border to sides that were taken at random
#: The share of a coin's loss that a border must save. Real ones save over half, and the best of
#: those tried on random sides saves up to a quarter.
_EXPLAINED = 1 / 3
_SWEEPS = 60  # of expectation propagation over all sites
_DAMPING = 0.4  # all sites are updated at once, which overshoots


def classify(coordinates: np.ndarray, sides: np.ndarray) -> Classifier:
    """The classifier that best predicts each of the ``sides``, 1 or -1, from the others."""
    tried = (_propagate(coordinates, sides, *pair) for pair in itertools.product(_BENDS, _NOISES))
    best, score = max(tried, key=lambda found: found[1])
    if score < (1 - _EXPLAINED) * len(sides) * np.log(0.5):
        return _propagate(coordinates, sides, min(_BENDS), max(_NOISES))[0]
    return best


def _propagate(
    coordinates: np.ndarray, sides: np.ndarray, bend: float, noise: float
) -> tuple[Classifier, float]:
    """The posterior, and the logarithm of the labels' leave-one-out probability."""
    prior = covariance(coordinates, coordinates, bend)
    precisions, shifts = np.zeros((2, len(sides)))
    for _ in range(_SWEEPS):
        known = prior @ _whitener(prior, precisions)
        posterior = prior - known @ known.T
        # Each point's f without its own label, and what that label does to it.
        variance = 1 / (1 / posterior.diagonal() - precisions)
        mean = variance * (posterior @ shifts / posterior.diagonal() - shifts)
        deviation = np.sqrt(variance + noise**2)
        z = sides * mean / deviation
        ratio = np.exp(stats.norm.logpdf(z) - stats.norm.logcdf(z))
        slope = sides * ratio / deviation
        curvature = ratio * (z + ratio) / deviation**2
        left = 1 - variance * curvature
        precisions += _DAMPING * (curvature / left - precisions)
        shifts += _DAMPING * ((slope + mean * curvature) / left - shifts)
    whitener = _whitener(prior, precisions)
    weights = shifts - whitener @ (whitener.T @ (prior @ shifts))
    scaling = weights - whitener @ (whitener.T @ (prior @ weights))
    scaling /= np.sqrt(weights @ prior @ scaling)
    found = Classifier(coordinates, weights, np.column_stack([whitener, scaling]), bend, noise)
    return found, float(stats.norm.logcdf(z).sum())


def _whitener(prior: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """W with ``W W^T = (prior + 1 / precisions)^-1``, also where a precision is zero."""
    root = np.sqrt(precisions)
    factor = np.linalg.cholesky(np.eye(len(root)) + root[:, None] * prior * root)
    return np.linalg.solve(factor, np.diag(root)).T
