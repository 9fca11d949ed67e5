"""Results that are regressed on the inputs directly, because the circuit cannot give them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.calibration import Calibration
from dolfinx_whitneygp.gp.points import Points, constant_trend
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.program.tracing import Array


@record("Output")
@dataclass
class Output:
    """One number of each solve, which no form gives.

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

    def value(self, points: Points) -> Array:
        """Its mean at n points, ``(n, 1)``."""
        if self.sign:
            return self.sign * np.exp(self.regression.mean(constant_trend(points)))
        return self.regression.mean(points)

    def deviation(self, points: Points, excess: Array) -> Array:
        """The calibrated standard deviation ``(n, 1)`` of what is regressed."""
        calibration = self.calibration
        points = constant_trend(points) if self.sign else points
        deviation = predictive_deviation(self.regression, points)
        deviation = deviation * calibration(points.coordinates, excess)
        return np.maximum(np.maximum(deviation, calibration.round_off), calibration.least(excess))


@record("MinorPort")
@dataclass
class MinorPort:
    """The flux ``exp(l) g`` of a port whose share spans decades, as behind a varying barrier.

    The circuit has it as a difference of large currents, which leaves no digits when it is small.

    Attributes:
        port: Its index.
        logarithm: Regresses l.
        regression: Regresses g.
    """

    port: int
    logarithm: Regression
    regression: Regression

    def flux(self, points: Points) -> Array:
        """The mean, ``(n, 1)``."""
        return scale_at(self.logarithm, points) * self.regression.mean(points)

    def variance(self, points: Points) -> Array:
        """Its variance ``(n, 1)``, with the noise."""
        of_logarithm = logarithm_deviation(self.logarithm, points) * self.regression.mean(points)
        variance = predictive_deviation(self.regression, points) ** 2 + of_logarithm**2
        return variance * scale_at(self.logarithm, points) ** 2


def scale_at(logarithm: Regression | None, points: Points) -> Array:
    """The positive factor ``(n, 1)`` whose logarithm is regressed; 1 if none is."""
    if logarithm is None:
        return np.ones((len(points.coordinates), 1))
    return np.exp(logarithm.mean(constant_trend(points)))


def logarithm_deviation(logarithm: Regression, points: Points) -> Array:
    """The standard deviation ``(n, 1)`` of that logarithm."""
    variance = logarithm.variance(constant_trend(points))
    return np.sqrt(variance[:, None] * logarithm.posterior.amplitude)


def predictive_deviation(regression: Regression, points: Points) -> Array:
    """The standard deviation ``(n, 1)`` of a new observation of a regression's first output."""
    variance = regression.predictive_variance(points)
    return np.sqrt(variance[:, None] * np.abs(regression.posterior.amplitude[:1, :1]))
