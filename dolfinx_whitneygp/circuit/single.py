"""One query in range of a linear circuit from data, in as few NumPy calls as it can take.

Such a circuit's fluxes are a fixed linear map of its inputs and of the learnt currents. That map is
read off the equations once. Whatever else is asked of the answer solves them in full.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.answer import quantile
from dolfinx_whitneygp.circuit.bands import Bands
from dolfinx_whitneygp.circuit.diffusion import Diffusion
from dolfinx_whitneygp.circuit.laws import BoundaryLaw
from dolfinx_whitneygp.circuit.prediction import Prediction
from dolfinx_whitneygp.circuit.queries import plain_query

_NUMBERS = {float, int, np.float64}


class Shortcut:
    """Answers what it can, and gives None for the rest."""

    def __init__(self, bands: Bands) -> None:
        self._bands, equations, inputs = bands, bands.equations, bands.inputs
        wiring, law, calibration = equations.wiring, equations.law, bands.calibration
        spans = (inputs.high - inputs.low)[len(inputs.parameters) :]
        offsets = np.abs(inputs.low[len(inputs.parameters) :] - inputs.centre)
        self._usable = (
            isinstance(wiring.known, Diffusion)
            and wiring.known.root is None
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

    def __call__(self, parameters: Any, boundary: Any, source: Any) -> Prediction | None:
        """The prediction for plain numbers in range."""
        bands, inputs, parameters = self._bands, self._bands.inputs, parameters or {}
        if not (self._usable and type(parameters) is type(boundary) is dict):
            return None
        if len(parameters) != len(inputs.parameters) or len(boundary) != len(inputs.driven):
            return None
        row: list[Any] = [
            *map(parameters.get, inputs.parameters),
            *map(boundary.get, inputs.driven),
        ]
        row.append(0.0 if source is None else source)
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
        deviation = np.sqrt(np.abs(variance)) * bands.calibration.at(points.coordinates[0])
        return _Single(bands, x, flux.tolist(), np.maximum(deviation, self._floors[1]).tolist())


class _Single(Prediction):
    def __init__(self, bands: Bands, x: np.ndarray, flux: list[float], std: list[float]) -> None:
        self.bands, self._x, self._shape = bands, x, ()
        self.flux, self.std = dict(zip(bands.labels, flux)), dict(zip(bands.labels, std))
        self.outputs, self.outside, self.warnings = {}, False, []
        self._numbers = flux, std

    def interval(self, port: str, level: float = 0.95) -> tuple[Any, Any]:
        """See `Answer`."""
        if (column := self.bands.columns.get(port)) is None:
            return super().interval(port, level)
        flux, half = self._numbers[0][column], quantile(level) * self._numbers[1][column]
        return flux - half, flux + half

    @cached_property
    def _whole(self) -> Prediction:
        return Prediction(self.bands, plain_query(self.bands.equations.wiring, self._x), ())

    def __getattr__(self, name: str) -> Any:
        if name not in ("estimate", "_query", "_solution"):
            raise AttributeError(f"'Prediction' object has no attribute {name!r}")
        return getattr(self._whole, name)
