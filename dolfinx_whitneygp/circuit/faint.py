"""Ports whose share of the flux spans decades, as behind a barrier of varying thickness."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.points import Points, constant_trend
from dolfinx_whitneygp.gp.posterior import Regression


@record("FaintPort")
@dataclass
class FaintPort:
    """One port's flux as ``exp(l) g``, with two processes of its own.

    The circuit has it as a difference of large currents, which leaves no digits when it is small.

    Attributes:
        port: Its index.
        logarithm: Regresses l.
        regression: Regresses g.
    """

    port: int
    logarithm: Regression
    regression: Regression

    def flux(self, points: Points) -> np.ndarray:
        """The mean, ``(n,)``."""
        logs = self.logarithm.mean(constant_trend(points))
        return (np.exp(logs) * self.regression.mean(points))[:, 0]

    def variance(self, points: Points) -> np.ndarray:
        """Its variance ``(n,)``, with the noise."""
        law, logarithm, plain = self.regression, self.logarithm, constant_trend(points)
        own = law.variance(points) + law.noise(points) * law.kernel.noisy
        of_log = logarithm.variance(plain) * logarithm.posterior.amplitude[0]
        variance = own * law.posterior.amplitude[0] + of_log * law.mean(points)[:, 0] ** 2
        return variance * np.exp(2 * logarithm.mean(plain)[:, 0])
