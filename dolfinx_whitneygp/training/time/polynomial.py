"""Regress a law's `Polynomial` along with its linear part. Nothing here is collective."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy.linalg

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.terms.polynomial import Polynomial
from dolfinx_whitneygp.circuit.terms.state_map import StateMap
from dolfinx_whitneygp.training.validation import subsample

_FEATURES = 1800  # at most: the regression takes their cube, for each fold
_STEPS = 4000  # that it is fitted to, at most
_FEWEST_MODES = 4  # products of fewer hold no field's nonlinearity
_SUMS = 24  # random sums of the whitened features: the root of their leverage is then within 15%


def blank_polynomial(inputs: Inputs, states: int) -> Polynomial | None:
    """A polynomial with no weights yet, in as many modes as its features allow.

    It is None if so many parameters vary that too few modes would be left.
    """
    varied = [int(column) for column in inputs.varying if column < len(inputs.parameters)]
    left = _FEATURES - len(varied) * (states + len(inputs.low) + 1)
    counts = np.arange(states + 1)
    modes = counts[(1 + len(varied)) * counts * (counts + 1) // 2 <= max(left, 0)].max()
    if modes < min(states, _FEWEST_MODES):
        return None
    none = np.zeros((0, 0))
    return Polynomial([states + column for column in varied], int(modes), none, none)


class PolynomialFit:
    """Ridge regression on the polynomial's features and the linear part's.

    Args:
        law: Gives the features.
        blank: From `blank_polynomial`.
        u: The rows ``[w, x]``.
        values: The map's values there, which start with its state.
        states: How many of them are that.
        ridge: As in `Scales`.
    """

    def __init__(
        self,
        law: StateMap,
        blank: Polynomial,
        u: np.ndarray,
        values: np.ndarray,
        states: int,
        ridge: float,
    ) -> None:
        rows = subsample(len(u), _STEPS)
        self._law = law
        self._blank = blank
        self._values = values[rows]
        self._linear = law.features(u[rows])
        own = blank.features(law, np.hstack([values[rows, :states], u[rows, states:]]))
        self._features = np.hstack([own, self._linear])
        self._own = slice(own.shape[1])
        size = self._features.shape[1]
        padded = np.vstack([self._features, ridge * np.sqrt(len(rows)) * np.eye(size)])
        self._triangle = np.linalg.qr(padded, mode="r")
        sums = np.random.default_rng(0).standard_normal((size, _SUMS)) / np.sqrt(_SUMS)
        self._whitener = scipy.linalg.solve_triangular(self._triangle, sums)

    def linear_part(self) -> StateMap:
        """The map, with the linear part that goes with the polynomial."""
        mean = self._values.mean(0)  # the ridge would make slopes out of an offset
        linear = self._solved(self._values - mean, slice(None))[self._own.stop :]
        linear[-1] += mean
        whitener = self._whitener[self._own.stop :]
        return dataclasses.replace(self._law, linear=linear, whitener=whitener)

    def beside(self, law: StateMap) -> Polynomial:
        """The polynomial fitted to what a law leaves: `linear_part`, perhaps made stable since."""
        weights = self._solved(self._values - self._linear @ law.linear, self._own)
        return dataclasses.replace(self._blank, weights=weights, whitener=self._whitener[self._own])

    def _solved(self, targets: np.ndarray, leading: slice) -> np.ndarray:
        """The weights of some leading features. A refinement takes out the ridge's bias, and the
        round-off of the normal equations."""
        features = self._features[:, leading]
        factor = self._triangle[leading, leading], False
        weights = scipy.linalg.cho_solve(factor, features.T @ targets)
        return weights + scipy.linalg.cho_solve(factor, features.T @ (targets - features @ weights))
