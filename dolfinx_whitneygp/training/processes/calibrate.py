"""Turn errors on held-out solves into a `Calibration`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.gp.calibration import Calibration, Imbalance
from dolfinx_whitneygp.gp.kernels import Hyperparameters

#: The mean size of a standard normal number.
MEAN_SIZE = np.sqrt(2 / np.pi)
_NEIGHBOURS = 4  # solves within the radius over which a calibration averages
_GAIN = 1.5  # the margin on held-out errors
_OVERFIT_POWER = 1.5  # bands widen by this power of the factor by which retuning widened them
_OVERFIT_LIMITS = -0.5, 1.0  # on the logarithm of that factor
#: A band's growth for each range's width that an input is outside: one that the kernel sees, and
#: one that only the linear trend does.
GROWTH = 16.0
_LINEAR_GROWTH = 0.25
_GREATEST_RATIO = 1e6  # of an error to its deviation, which may be zero
#: So many standard deviations above their mean hold 95% of the sizes of normal errors.
_SCATTER = 2.0
_TINY = 1e-300


def calibrate(
    inputs: Inputs,
    coordinates: np.ndarray,
    kernels: Sequence[Hyperparameters | None],
    errors: np.ndarray,
    deviations: np.ndarray,
    untuned: np.ndarray,
    pooled: bool = True,
) -> Calibration:
    """The calibration for a model with these kernels.

    A solve's score is ``|error| / deviation``, scaled so that normal errors have the mean 1. A
    query's deviation is multiplied by the mean score of the solves near it, and by a margin.

    Args:
        inputs: The scaling of the inputs.
        coordinates: Those of the held-out solves.
        kernels: The model's kernels.
        errors: Errors ``(N, outputs)`` of models that did not see the solve; NaN if there is none.
        deviations: Those models' standard deviations.
        untuned: The same at the final model's hyperparameters, which saw every solve.
        pooled: Whether the outputs' deviations have one amplitude, so that they can share errors.
    """
    seen = max(getattr(kernel, "seen", len(inputs.sources)) for kernel in kernels)
    growth = np.full(len(inputs.low), _LINEAR_GROWTH)
    growth[inputs.sources[:seen]] = GROWTH
    usable = np.isfinite(errors).all(1) & np.isfinite(untuned).all(1)
    coordinates = coordinates[usable, :seen]
    errors = errors[usable]
    deviations, untuned = (np.maximum(d[usable], _TINY) for d in (deviations, untuned))
    typical = np.sqrt(np.sum(errors**2, axis=0) / max(len(errors), 1))
    if len(errors) < 2:
        coordinates = np.zeros((2, seen))
        scores = np.ones((2, errors.shape[1]))
    else:
        # Held-out errors are heavy-tailed: their mean size scatters less than their mean square.
        scores = np.minimum(np.abs(errors) / deviations, _GREATEST_RATIO) / MEAN_SIZE
        # Where forgetting a solve widens the band, the hyperparameters are too sure of themselves.
        widening = np.log(deviations) - np.log(untuned)
        free = untuned > _TINY  # a prescribed flux has no band
        if free.any():  # nor has an output that is always zero
            scores *= np.exp(_OVERFIT_POWER * np.clip(widening[free].mean(), *_OVERFIT_LIMITS))
    # No port's band rests on its own few, perhaps lucky, errors alone.
    others = np.mean(scores**2, 1 if pooled else 0, keepdims=True)
    scores = np.sqrt(np.maximum(0.8 * scores**2 + 0.2 * others, 1e-8))
    gain = _GAIN * _few(len(scores))
    return Calibration(
        coordinates, scores, typical, neighbourhood(coordinates), float(gain), growth
    )


def plain_calibration(inputs: Inputs, typical: np.ndarray, width: float = 1.0) -> Calibration:
    """For deviations that are calibrated already: it only widens them outside the range."""
    growth = np.full(len(inputs.low), GROWTH)
    return Calibration(np.zeros((2, 0)), np.ones((2, len(typical))), typical, width, 1.0, growth)


def neighbourhood(coordinates: np.ndarray) -> float:
    """The usual radius within which a solve has a few others."""
    distances = np.sort(cdist(coordinates, coordinates), axis=1)
    return float(np.median(distances[:, min(_NEIGHBOURS, len(coordinates) - 1)]) or 1.0)


def covering_factors(ratios: np.ndarray) -> np.ndarray:
    """The factors that make standard deviations of an indicator, from held-out errors over it.

    A 95% band reaches the ratios' mean and some of their standard deviations. So it is narrow
    where the indicator tells the error well, and wide where the errors have heavy tails.
    """
    reach = ratios.mean(0) + _SCATTER * ratios.std(0)
    return _few(len(ratios)) * reach / stats.norm.ppf(0.975)


def measure_imbalance(balanced: np.ndarray, shifts: np.ndarray) -> Imbalance:
    """From the solves' balanced fluxes, and their own less those.

    The likelihood decides whether the shifts grow with the fluxes, like a term left out, or do
    not, like an instrument's noise.
    """
    sizes = np.abs(balanced).sum(1, keepdims=True)
    largest = max(sizes.max(), np.abs(shifts).max())

    def loss(floor: float) -> float:
        scale = np.hypot(sizes, floor)
        return float(np.log(np.mean((shifts / scale) ** 2) + _TINY) / 2 + np.log(scale).mean())

    floor = min(np.geomspace(max(sizes.min(), 1e-14 * largest), 10 * largest, 30), key=loss)
    shares = np.abs(shifts) / np.hypot(sizes, floor)
    shares = np.maximum(np.sqrt(np.mean(shares**2, axis=0)), np.quantile(shares, 0.95, axis=0) / 2)
    return Imbalance(_few(len(sizes)) * shares, float(floor))


def student_factor(count: int) -> float:
    """How much wider a 95% band is if its deviation is estimated from so many errors."""
    return float(stats.t.ppf(0.975, count) / stats.norm.ppf(0.975))


def _few(count: int) -> float:
    """More than `student_factor`, since the errors of folds that share solves are dependent."""
    return student_factor(count) ** 3
