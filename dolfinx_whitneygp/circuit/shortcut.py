"""One query in range of a linear circuit from data, in as few NumPy calls as it can take.

Such a circuit's fluxes are a fixed linear map of its inputs and of the learnt currents. That map is
read off the equations once.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.diffusion import Diffusion
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.laws import BoundaryLaw
from dolfinx_whitneygp.gp.calibration import Calibration

_NUMBERS = {float, int, np.float64}


class Shortcut:
    """Answers what it can, and gives None for the rest."""

    def __init__(self, equations: Equations, calibration: Calibration) -> None:
        wiring, law, inputs = equations.wiring, equations.law, equations.wiring.inputs
        self._inputs, self._calibration = inputs, calibration
        spans = (inputs.high - inputs.low)[len(inputs.parameters) :]
        offsets = np.abs(inputs.low[len(inputs.parameters) :] - inputs.centre)
        self._usable = (
            isinstance(wiring.known, Diffusion)
            and wiring.known.root is wiring.known.measure is None
            and isinstance(law, BoundaryLaw)
            and not (equations.faint or equations.outputs or inputs.ties or wiring.sinks)
            and equations.logarithm is calibration.imbalance is calibration.precision is None
            and len(inputs.low) == len(inputs.names)
            and np.sum((spans + offsets) @ np.abs(inputs.unseen)) < 1e-10 * wiring.size
        )
        if not self._usable:
            return
        assert isinstance(law, BoundaryLaw)
        self._by_input, self._by_current = equations.linear_maps()
        self._parts = [
            (part, np.vecdot(self._by_current.T @ part.posterior.amplitude, self._by_current.T))
            for part in law.regressions
        ]
        self._ends = [*zip(*(end.tolist() for end in inputs.ends))]
        self._valued = np.array([inputs.ports.get(k) == "value" for k in inputs.names]) * 1.0
        self._floors = equations.floor**2, calibration.round_off

    def row(self, parameters: Any, boundary: Any, source: Any) -> list[Any]:
        """The user's inputs in order, unchecked; empty if they are not plainly those."""
        inputs, parameters = self._inputs, parameters or {}
        if not (self._usable and type(parameters) is type(boundary) is dict):
            return []
        if len(parameters) != len(inputs.parameters) or len(boundary) != len(inputs.driven):
            return []
        row = [*map(parameters.get, inputs.parameters), *map(boundary.get, inputs.driven)]
        return [*row, 0.0 if source is None else source]

    def __call__(self, row: list[Any]) -> tuple[np.ndarray, np.ndarray] | None:
        """The fluxes and their standard deviations, for plain numbers in range."""
        if not (row and self._usable):
            return None
        inputs = self._inputs
        for value, (low, high) in zip(row, self._ends):
            if type(value) not in _NUMBERS or not (low <= value <= high and math.isfinite(value)):
                return None
        x = np.array([row], dtype=float)
        points, variance = inputs.points(x), self._floors[0]
        flux = (x[0] - row[inputs.reference] * self._valued) @ self._by_input
        for part, weights in self._parts:
            mean, cross = part.mean_and_cross(points)
            flux += mean[0] @ self._by_current
            own = part.variance(points, cross) + part.noise(points) * part.kernel.noisy
            variance = variance + own * weights
        deviation = np.sqrt(np.abs(variance)) * self._calibration.at(points.coordinates[0])
        return flux, np.maximum(deviation, self._floors[1])
