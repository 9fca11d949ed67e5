"""What the answer to a query and the answers to a run share: named columns with bands."""

from __future__ import annotations

import warnings
from statistics import NormalDist
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.bands import Bands, Estimate
from dolfinx_whitneygp.errors import ExtrapolationWarning, check_names

_NORMAL = NormalDist()
_LARGEST_LOG = 25.0


class Answer:
    """Values are floats, or arrays of the given shape. A system's fluxes have one more axis."""

    def __init__(
        self, bands: Bands, estimate: Estimate, shape: tuple[int, ...], reasons: list[str]
    ) -> None:
        self.bands, self.estimate, self._shape = bands, estimate, shape
        self.flux, self.std = self._named(estimate.flux), self._named(estimate.std)
        self.outputs = {name: self.flux.pop(name) for name in bands.outputs}
        self.outside = estimate.outside.reshape(shape) if shape else bool(estimate.outside[0])
        self.warnings = list(dict.fromkeys(reasons))

    def interval(self, port: str, level: float = 0.95) -> tuple[Any, Any]:
        """``(low, high)`` for a flux or an output. On a logarithmic scale it is not symmetric."""
        if port not in self.std:
            check_names("ports", {port: 0}, self.std, complete=False)
        low, high = self.limits(self.bands.columns[port], level)
        return self._shaped(low), self._shaped(high)

    def limits(self, columns: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The intervals of some columns of the estimate."""
        z, estimate = quantile(level), self.estimate
        flux, down = estimate.flux[:, columns], z * estimate.deviation[:, columns]
        up = down
        if estimate.log_slope is not None:
            slope, deviation = estimate.log_slope[:, columns], estimate.log_deviation[:, columns]
            reach = np.minimum(z * deviation, _LARGEST_LOG) * np.sign(slope)
            down, up = (np.hypot(down, slope * np.expm1(r)) for r in (-reach, reach))
        return flux - down, flux + up

    def _shaped(self, values: np.ndarray) -> Any:
        if self._shape or values.ndim > 1:
            return values.reshape(*self._shape, *values.shape[1:]).copy()
        return float(values[0])

    def _named(self, table: np.ndarray) -> dict[str, Any]:
        """By port and output, as far as the table has their columns."""
        columns = self.bands.columns.items()
        if not self._shape and self.bands.equations.wiring.scalars == 1:  # the quick, common case
            row = table[0].tolist()
            return {name: row[i] for name, i in columns if i < len(row)}
        return {
            name: self._shaped(table[:, i]) for name, i in columns if np.max(i) < table.shape[1]
        }

    def _by_scalar(self, table: np.ndarray) -> Any:
        return self._shaped(table[:, 0] if table.shape[1] == 1 else table)


def quantile(level: float) -> float:
    """The half-width, in standard deviations, of a band of this probability."""
    if not 0 < level < 1:
        raise ValueError(f"level={level} must be a probability between 0 and 1, such as 0.95.")
    return _NORMAL.inv_cdf((1 + level) / 2)


def announce(answer: Any) -> Any:
    """Pass an answer on, with a warning for each way in which it is outside training."""
    for reason in answer.warnings:
        warnings.warn(reason, ExtrapolationWarning, stacklevel=3)
    return answer
