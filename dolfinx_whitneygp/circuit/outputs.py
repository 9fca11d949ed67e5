"""Outputs that are regressed on the inputs, because no form gives them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.calibration import Calibration
from dolfinx_whitneygp.gp.points import Points, constant_trend
from dolfinx_whitneygp.gp.posterior import Regression


@record("Output")
@dataclass
class Output:
    """One number of each solve.

    Attributes:
        name: Its name.
        regression: Regresses it, or the logarithm of its size.
        sign: Its sign if it is on a logarithmic scale, and otherwise zero.
        calibration: The factor on the regression's standard deviation.
        size: Its typical size.
    """

    name: str
    regression: Regression
    sign: float
    calibration: Calibration
    size: float

    def value(self, points: Points) -> np.ndarray:
        """``(n, 1)``."""
        if self.sign:
            return self.sign * np.exp(self.regression.mean(constant_trend(points)))
        return self.regression.mean(points)

    def deviation(self, points: Points, excess: np.ndarray | None) -> np.ndarray:
        """The calibrated standard deviation ``(n, 1)`` of what is regressed."""
        points, calibration = constant_trend(points) if self.sign else points, self.calibration
        deviation = predictive_deviation(self.regression, points)
        deviation = deviation * calibration(points.coordinates, excess)
        deviation = np.maximum(deviation, calibration.round_off)
        return deviation if excess is None else np.maximum(deviation, calibration.least(excess))


def predictive_deviation(regression: Regression, points: Points) -> np.ndarray:
    """That of a new observation of a regression's one output, ``(n, 1)``."""
    variance = regression.variance(points) + regression.noise(points) * regression.kernel.noisy
    return np.sqrt(variance[:, None] * np.abs(regression.posterior.amplitude))
