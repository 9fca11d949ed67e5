"""Relations that held between the inputs of all training solves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.files.schema import record


def monomials(t: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """``(n, terms)`` from variables ``(n, variables)`` and their powers ``(terms, variables)``."""
    table = np.ones((len(t), len(powers)))
    for column, exponents in zip(t.T, powers.T):
        table *= np.vander(column, exponents.max() + 1, increasing=True)[:, exponents]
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
        weights: Their coefficients. The first is 1.
        tolerance: How far from zero the polynomial may be for inputs that keep the relation.
    """

    columns: np.ndarray
    warped: bool
    low: np.ndarray
    high: np.ndarray
    powers: np.ndarray
    weights: np.ndarray
    tolerance: float

    def departure(self, values: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """How far rows of all inputs are from the relation, in widths of a range; at most 1."""
        values, periods = values[:, self.columns], periods[self.columns]
        offset, half = values - (self.high + self.low) / 2, (self.high - self.low) / 2
        if periods.any():
            turns = np.round(offset / np.where(periods > 0, periods, np.inf))
            offset = offset - turns * periods * (np.abs(offset) > (1 + 1e-9) * half)
        t = np.clip(offset / half, -1e12, 1e12)
        allowed = self.tolerance * np.maximum(np.abs(t).max(1), 1)
        return np.clip((np.abs(monomials(t, self.powers) @ self.weights) - allowed) / 2, 0, 1)
