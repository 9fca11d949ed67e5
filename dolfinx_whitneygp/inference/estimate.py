"""The likelihood, and its posterior. For measurements y of the circuit's values f,

    log L = -sum((y - f(unknowns))^2 / (noise^2 + std^2 / w)) / 2.

The model's errors are alike from step to step and from sensor to sensor, so more measurements do
not average them away. Whatever their correlation, their covariance is at most ``diag(std^2 / w)``
for any weights w that sum to 1. Each is in proportion to ``std / (std + noise)``, so a measurement
whose noise hides the model's error takes no weight from the others.

std is the model's band where it fits the measurements best. There the solver gives y to within
std, which bounds how far away the true inputs are. A band that moved with the unknowns would draw
the posterior to where the band is narrow, whatever was measured.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.inference.experiments import Experiments, Readings
from dolfinx_whitneygp.inference.measurements import Measurements
from dolfinx_whitneygp.inference.sampler import Chains, Ensemble
from dolfinx_whitneygp.progress import Bar

#: Of the noise: a model's error that widens nothing by more than 1%, and is not worth a new start.
_NEGLIGIBLE = 0.14
_SHOWN = 256  # samples whose readings are kept, for the flags and the picture
_SURE = 3.0  # standard deviations within which all of the model's errors may lie at once


class Estimate(NamedTuple):
    """What the sampling found.

    Attributes:
        measured: The measurements.
        chains: The samples.
        readings: The sensors' readings at the best point, and then at some samples.
        std: The model's standard deviation, for each measurement.
        added: ``std / sqrt(w)``, which the likelihood adds to each one's noise in quadrature.
        misfit: The least chi squared, with `_SURE` times std added to the noise.
        unanswered: The share of the prior in which the circuit has no solution.
    """

    measured: Measurements
    chains: Chains
    readings: Readings
    std: np.ndarray
    added: np.ndarray
    misfit: float
    unanswered: float


def estimate(experiments: Experiments, seed: int, steps: int, progress: bool) -> Estimate:
    """Find the fit with the noise alone, then sample with the band for at most ``steps``."""
    measured = experiments.measured
    taken = measured.taken
    dimension = len(experiments.prior.names)
    rng = np.random.default_rng(seed)

    def log_likelihood(added: np.ndarray | float, points: np.ndarray) -> np.ndarray:
        return -measured.misfit(experiments.readings(points).values, added) / 2

    with Bar(desc="Finding the fit", unit=" steps", disable=not progress, leave=False) as bar:
        ensemble = Ensemble(partial(log_likelihood, 0.0), dimension, rng, bar)
        fitted = experiments.readings(ensemble.points)
        std = np.sqrt(np.mean(fitted.std**2, axis=0))
        shares = std / (std + measured.noise)
        added = np.sqrt(std * (std + measured.noise) * shares[taken].sum())
        if np.any(added[taken] > _NEGLIGIBLE * measured.noise[taken]):
            bar.set_description("Adding the model's band")
            ensemble = Ensemble(partial(log_likelihood, added), dimension, rng, bar)
        bar.set_description("Sampling")
        chains = ensemble.chains(steps)
    shown = np.vstack([chains.best, rng.choice(chains.points, _SHOWN - 1)])
    readings = experiments.readings(shown)
    misfit = measured.misfit(np.concatenate([fitted.values, readings.values]), _SURE * std)
    least = float(np.nanmin(misfit))
    return Estimate(measured, chains, readings, std, added, least, ensemble.unanswered)
