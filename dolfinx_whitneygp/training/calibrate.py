"""Turn errors on held-out solves into a `Calibration`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from dolfinx_whitneygp.recovery.calibration import Calibration
from dolfinx_whitneygp.recovery.inputs import Inputs

_NEIGHBOURS = 4
_GAIN = 1.3
_PER_HYPERPARAMETER = 0.3
_GROWTH = 16.0
_LINEAR_GROWTH = 0.25


def calibrate(
    inputs: Inputs,
    coordinates: np.ndarray,
    kernels: Sequence[Any],
    errors: np.ndarray,
    deviations: np.ndarray,
) -> Calibration:
    """The calibration for a model with these kernels.

    Args:
        inputs: The scaling of the inputs.
        coordinates: Those of the held-out solves.
        kernels: The model's kernels.
        errors: Errors ``(N, outputs)`` of models that did not see the solve; NaN if there is none.
        deviations: Those models' standard deviations.
    """
    seen = max(getattr(kernel, "seen", len(inputs.sources)) for kernel in kernels)
    growth = np.full(len(inputs.low), _LINEAR_GROWTH)
    growth[inputs.sources[:seen]] = _GROWTH
    usable = np.isfinite(errors).all(1)
    coordinates = coordinates[usable, :seen]
    scores = (errors[usable] / np.maximum(deviations[usable], 1e-300)).clip(-1e6, 1e6) ** 2
    typical = np.sqrt(np.sum(errors[usable] ** 2, axis=0) / max(len(scores), 1))
    if len(scores) < 2:
        coordinates, scores = np.zeros((2, seen)), np.ones((2, errors.shape[1]))
    # No port's band rests on its own few, perhaps lucky, errors alone.
    scores = np.maximum(0.8 * scores + 0.2 * scores.mean(1, keepdims=True), 1e-8)
    distances = np.sort(cdist(coordinates, coordinates), axis=1)
    width = np.median(distances[:, min(_NEIGHBOURS, len(scores) - 1)]) or 1.0
    # Few errors are a poor estimate, and are not independent: more than Student's factor.
    gain = _GAIN * (stats.t.ppf(0.975, len(scores)) / stats.norm.ppf(0.975)) ** 3
    # The choice among kernels saw every solve, and flatters a flexible one on few of them.
    gain *= 1 + _PER_HYPERPARAMETER * min(max(len(k.theta) for k in kernels) / len(scores), 2)
    return Calibration(coordinates, scores, typical, float(width), float(gain), growth)
