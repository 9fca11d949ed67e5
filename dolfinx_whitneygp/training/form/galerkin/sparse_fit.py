"""A target as a sum of few rows with positive weights: the fit of an empirical cubature."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.training.validation import CLEARLY

_MOST_POINTS = 1500  # of a rule: a query's time grows with them
_BLOCK = 32  # columns of a QR factorisation at a time
_PIVOTS = 30  # for each row: ten times SciPy's limit, so a search that needs more is cycling
_FEWEST_NEW = 32  # rows that a round offers
_PROGRESS = 0.9  # a round that leaves more of the misfit has stalled
_STALLS = 3  # in a row, after which more rows are not worth their cost
#: Rows that stalled rounds try before the search ends. A small set's rounds are cheap, and it often
#: crosses a plateau far above the misfit that it can reach.
_PATIENCE = 320


class _Round(NamedTuple):
    """The misfit that a round started from, how many rows it offered, and the fit that it left."""

    start: float
    offered: int
    chosen: np.ndarray
    weights: np.ndarray


def sparse_fit(
    rows: np.ndarray, target: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Few indices and positive weights with ``|weights @ rows[indices] - target| <= tolerance``.

    Non-negative least squares on a growing set. It stops early where more rows do not help, or
    where they would be too many. The set grows by many rows at a time, so those that it can spare
    are dropped in the end.

    Raises:
        ConvergenceError: If a round finds no weights.
    """
    norms = np.sqrt(np.vecdot(rows, rows))
    inverse = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    chosen = np.zeros(0, int)
    weights = np.zeros(0)
    rest = target
    stalled: list[_Round] = []
    while len(chosen) < _MOST_POINTS:
        if (error := np.linalg.norm(rest)) <= tolerance:
            break
        gains = rows @ rest * inverse
        gains[chosen] = 0
        count = max(_FEWEST_NEW, len(chosen) // 3)
        best = np.argsort(-gains)[: 4 * count]
        if not len(best := best[gains[best] > 0]):
            break
        # Neighbouring points are nearly alike: take those of the best that differ most.
        unit = rows[best] * inverse[best, None]
        gram = unit @ unit.T * np.outer(gains[best], gains[best])
        _, order, rank, _ = scipy.linalg.lapack.dpstrf(gram)  # pivoted Cholesky, counted from 1
        pool = np.append(chosen, best[order[: min(count, max(rank, 1))] - 1])
        triangle = _triangle(rows[pool] * inverse[pool, None], target)[: len(pool)]
        solution = _non_negative(triangle)
        chosen = pool[solution > 0]
        weights = (solution * inverse[pool])[solution > 0]
        rest = target - weights @ rows[chosen]
        stalled.append(_Round(float(error), count, chosen, weights))
        enough = max(_PROGRESS * error, _PROGRESS**_STALLS * stalled[0].start, tolerance)
        if np.linalg.norm(rest) <= enough:
            stalled.clear()
        if len(stalled) >= _STALLS and sum(each.offered for each in stalled) >= _PATIENCE:
            break
    if len(chosen) >= _MOST_POINTS and (error := np.linalg.norm(rest)) > tolerance:
        tolerance = float(error) / CLEARLY  # for which it can spare about a third of its rows
    elif len(stalled) >= _STALLS:
        return stalled[_STALLS - 1].chosen, stalled[_STALLS - 1].weights
    if not len(chosen) or np.linalg.norm(rest) > tolerance:
        return chosen, weights
    fewer = _pruned(_triangle(rows[chosen] * inverse[chosen, None], target), tolerance)
    fewer = np.maximum(fewer, 0) * inverse[chosen]
    if np.linalg.norm(target - fewer @ rows[chosen]) <= tolerance:  # unless round-off spoilt it
        weights = fewer
    return chosen[weights > 0], weights[weights > 0]


def _triangle(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    """R of the QR factorisation whose columns are the rows and then the target."""
    system = np.vstack([rows, target]).T
    # LAPACK's recursive QR takes a tall matrix about a fifth faster than SciPy's choice.
    reflected = scipy.linalg.lapack.dgeqrt(min(_BLOCK, *system.shape), system, overwrite_a=True)[0]
    return np.triu(reflected[: len(rows) + 1])


def _non_negative(triangle: np.ndarray) -> np.ndarray:
    """The least-squares weights that are not negative, from a `_triangle`."""
    matrix = triangle[:, :-1]
    try:
        return scipy.optimize.nnls(matrix, triangle[:, -1], maxiter=_PIVOTS * matrix.shape[1])[0]
    except RuntimeError:
        raise ConvergenceError("the search for its quadrature's weights does not end") from None


def _pruned(triangle: np.ndarray, tolerance: float) -> np.ndarray:
    """Least-squares weights, with as many zeros among them as the tolerance allows.

    With ``S = R^-1``, dropping the weight i adds ``(w_i / |S_i|)^2`` to the squared misfit. The
    cheapest goes first, but for any that another's going has made negative.
    """
    count = triangle.shape[1] - 1
    inverse = scipy.linalg.solve_triangular(triangle[:count, :count], np.eye(count))
    weights = inverse @ triangle[:count, -1]
    slack = tolerance**2 - np.sum(triangle[count:, -1] ** 2)
    best = weights.copy()
    while np.count_nonzero(weights) > 1:
        squares = np.vecdot(inverse, inverse)
        droppable = weights < 0 if weights.min() < 0 else weights > 0
        costs = np.divide(weights**2, squares, out=np.full(count, np.inf), where=droppable)
        dropped = int(np.argmin(costs))
        slack -= costs[dropped]
        if slack < 0:
            break
        shares = inverse @ inverse[dropped] / squares[dropped]
        shares[dropped] = 1
        weights -= weights[dropped] * shares
        inverse -= np.outer(shares, inverse[dropped])
        if weights.min() >= 0:
            best = weights.copy()
    return best
