"""The part of a learnt law that is a polynomial in the end of its step.

If ``dv/dt = f(v, x)`` is quadratic in v and affine in the parameters p, its resolvent is no
polynomial. But the end g of a step from w obeys an equation that is one:

    g = linear(w, x) + sum_k p_k A_k [g, x, 1] + sum_k [1, p]_k H_k(g, g).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.terms.state_map import StateMap
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.tracing import Array


@record("Polynomial")
@dataclass
class Polynomial:
    """The polynomial, in the `StateMap.clipped_features` of ``[g, x]``, so that it is bounded.

    Attributes:
        parameters: The entries of that row which are the p.
        modes: How many entries of g are in the H_k.
        weights: Of each of its `features`, for each column of the map.
        whitener: With the map's own, takes the features to a few random sums whose square is about
            their leverage in the regression.
    """

    parameters: list[int]
    modes: int
    weights: np.ndarray
    whitener: np.ndarray

    def features(self, law: StateMap, u: Array) -> Array:
        """Its monomials ``(n, terms)`` at rows ``[g, x]``."""
        own = law.clipped_features(u)
        first, second = np.triu_indices(self.modes)
        pairs = own[:, first] * own[:, second] * np.where(first == second, 1.0, np.sqrt(2))
        parts = [pairs, *(own[:, [p]] * part for p in self.parameters for part in (own, pairs))]
        return np.concatenate(parts, axis=1)

    def check(self, law: StateMap) -> None:
        """Raise ValueError unless it fits a map."""
        entries, columns = law.linear.shape
        pairs = self.modes * (self.modes + 1) // 2
        count = pairs + len(self.parameters) * (entries + pairs)
        shapes = self.weights.shape, self.whitener.shape
        fits = shapes == ((count, columns), (count, law.whitener.shape[1]))
        if not (fits and set(self.parameters) | {self.modes} <= set(range(entries))):
            raise ValueError("a learnt polynomial does not fit its law")
