"""Relations that held between the inputs of all training solves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.files.schema import record

_PAST_END = 1 + 1e-9  # in half-widths of a range: an angle is wrapped only beyond this
_FARTHEST = 1e12  # in the same unit: up to here a monomial stays finite
_AT_NOMINAL = 1e-6  # of a range's width: an offset from the nominal value that is rounding


def whole_periods(change: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The multiple of each period that is nearest to a change. It is zero where a period is."""
    return np.round(change / np.where(periods > 0, periods, np.inf)) * periods


def monomials(t: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """``(n, terms)`` from variables ``(n, variables)`` and their powers ``(terms, variables)``."""
    table = np.ones((len(t), len(powers)))
    for column, exponents in zip(t.T, powers.T):
        rising = [np.ones(len(t))]
        while len(rising) <= exponents.max():
            rising.append(rising[-1] * column)
        table = table * np.stack(rising, axis=1)[:, exponents]
    return table


@record("Tie")
@dataclass
class Tie:
    """A polynomial of some inputs, each scaled to [-1, 1], that vanished on the training set.

    Attributes:
        columns: The inputs.
        warped: Whether they are on the kernels' scale, which may be logarithmic, or as given.
        low: The value of each, on that scale, that becomes -1.
        high: The value that becomes 1.
        powers: The monomials, ``(terms, inputs)``.
        weights: Their coefficients.
        tolerance: How far from zero the polynomial may be for inputs that keep the relation.
    """

    columns: np.ndarray
    warped: bool
    low: np.ndarray
    high: np.ndarray
    powers: np.ndarray
    weights: np.ndarray
    tolerance: float

    habit = "moved together"

    def among(self, nonlinear: int) -> np.ndarray:
        """The inputs that it binds, if the answer is linear in all but the first ``nonlinear``."""
        return self.columns

    def departure(self, values: np.ndarray, periods: np.ndarray, nonlinear: int) -> np.ndarray:
        """How far rows of all inputs are from the relation, in widths of a range; at most 1."""
        values = values[:, self.columns]
        periods = periods[self.columns]
        offset = values - (self.high + self.low) / 2
        half = (self.high - self.low) / 2
        if periods.any():
            offset = offset - whole_periods(offset, periods) * (np.abs(offset) > _PAST_END * half)
        t = np.clip(offset / half, -_FARTHEST, _FARTHEST)
        allowed = self.tolerance * np.maximum(np.abs(t).max(1), 1)
        return np.clip((np.abs(monomials(t, self.powers) @ self.weights) - allowed) / 2, 0, 1)


@record("Sweeps")
@dataclass
class Sweeps:
    """Inputs of which no two left their nominal values in one solve. Methods are as in `Tie`.

    Such solves say nothing of how the inputs act together, unless the answer is linear in all.

    Attributes:
        columns: The inputs.
        nominal: Their usual values, on the kernels' scale.
        width: That of their ranges, likewise.
    """

    columns: np.ndarray
    nominal: np.ndarray
    width: np.ndarray

    warped = True
    habit = "moved only one at a time"

    def among(self, nonlinear: int) -> np.ndarray:
        return self.columns if self.columns.min() < nonlinear else self.columns[:0]

    def departure(self, values: np.ndarray, periods: np.ndarray, nonlinear: int) -> np.ndarray:
        """The product of the two largest offsets from the nominal values, each at most 1."""
        offset = values[:, self.columns] - self.nominal
        offset = offset - whole_periods(offset, periods[self.columns])
        sizes = np.clip(np.abs(offset) / self.width - _AT_NOMINAL, 0, 1)
        apart = self.columns < nonlinear  # the others add up, and so count as one
        together = sizes[:, ~apart].max(1, initial=0)
        sizes = np.concatenate([sizes[:, apart], together[:, None]], axis=1)
        first, second = np.triu_indices(sizes.shape[1], 1)
        return (sizes[:, first] * sizes[:, second]).max(1, initial=0)
