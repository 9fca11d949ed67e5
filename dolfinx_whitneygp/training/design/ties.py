"""Find inputs that move together: on the training set, a polynomial of them vanishes.

Across such a relation the solves say nothing, and no held-out solve can show that.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import betainc

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.inputs.ties import Sweeps, Tie, monomials
from dolfinx_whitneygp.training.design.curves import find_curve

_CURVE = 0.1  # leave-one-out misfit of a relation of two inputs, relative to their spread, at most
_SURFACE = 0.03  # the same for more inputs or few solves, where Sobol sequences come closer
_CHANCE = 1e-6  # that independent inputs fit one polynomial as well, at most
_SWEPT = 1e-3  # that some of the inputs never move in the same solve, at most
_ROUNDING = 1e-6  # of a range: the inputs may have been written with few digits
_FEW = 10  # inputs, up to which conics and surfaces over pairs are tried
_MOST_TERMS = 120  # of one polynomial
_ROWS = 512  # that a search looks at


def find_ties(inputs: Inputs, x: np.ndarray) -> list[Tie | Sweeps]:
    """The relations between the named inputs of rows ``x``."""
    x = x[np.random.default_rng(0).permutation(len(x))]
    columns = np.intersect1d(inputs.varying, inputs.numbers)
    warped = inputs.warp(x)
    ties = _search(warped, columns, True)
    if not np.array_equal(warped, x):  # a sum is no polynomial of logarithms
        bent = (warped != x).any(0)
        ties += [tie for tie in _search(x, columns, False) if bent[tie.columns].any()]
    return [*ties, *_sweeps(warped, columns)]


def _sweeps(values: np.ndarray, columns: np.ndarray) -> list[Sweeps]:
    """The inputs that left their most frequent values only one at a time, if not by chance."""
    rows = len(values)
    width = np.ptp(values, axis=0)
    found = []
    for i in columns:
        rounded = np.round((values[:, i] - values[:, i].min()) / (width[i] or 1), 7)
        _, first, counts = np.unique(rounded, return_index=True, return_counts=True)
        if 1 < counts.max() < rows:
            usual = first[counts.argmax()]
            found.append((i, usual, rounded != rounded[usual]))
    taken = np.zeros(rows, dtype=bool)
    nominal = {}
    chance = 1.0
    for i, usual, moved in sorted(found, key=lambda item: item[2].sum()):
        if not (taken & moved).any():
            chance *= math.comb(rows - taken.sum(), moved.sum()) / math.comb(rows, moved.sum())
            taken = taken | moved
            nominal[i] = values[usual, i]
    if len(nominal) < 2 or (chance > _SWEPT and len(nominal) < len(columns)):
        return []
    group = np.array(list(nominal))
    return [Sweeps(group, np.array(list(nominal.values())), width[group])]


def _search(values: np.ndarray, columns: np.ndarray, warped: bool) -> list[Tie]:
    """Relations, simplest first. An input that one explains takes no part in later ones."""
    low = values.min(0)
    high = values.max(0)
    t = (2 * values - high - low) / np.where(high > low, high - low, 1)
    free = columns.tolist()
    ties = []
    for group, degrees in _forms(free, t[:_ROWS], warped):
        if not set(group) <= set(free) or not (best := _best(t[:_ROWS, group], degrees)):
            continue
        for other in group[1:] if len(group) > 2 else []:  # name only those that take part
            fewer = [i for i in group if i != other]
            if (fit := _best(t[:_ROWS, fewer], degrees)) and fit[0] < 2 * best[0] + _ROUNDING:
                group = fewer
                best = fit
        weights, misses = _regress(monomials(t[:, group], best[1]))
        tolerance = float(2 * np.abs(misses).max() + _ROUNDING)
        ties.append(
            Tie(np.array(group), warped, low[group], high[group], best[1], weights, tolerance)
        )
        free.remove(group[0])
    if not warped or len(free) > _FEW:
        return ties
    for pair in itertools.combinations(tuple(free), 2):
        group = list(pair)
        if set(group) <= set(free) and (curve := find_curve(t[:_ROWS, group])):
            powers, weights, miss = curve
            miss = max(miss, np.abs(monomials(t[:, group], powers) @ weights).max())
            tolerance = float(2 * miss + _ROUNDING)
            ties.append(
                Tie(np.array(group), warped, low[group], high[group], powers, weights, tolerance)
            )
            free.remove(group[1])
    return ties


def _forms(free: list[int], t: np.ndarray, curved: bool) -> Iterator[tuple[list[int], range]]:
    """Inputs to try, the dependent one first, with degrees; 0 for a conic. ``free`` may shrink."""
    for degree in (1, min(8, len(t) // 2)) if curved else (1,):
        for given in list(free):  # one fit to all the others shows which are worth a look
            basis = np.linalg.qr(np.vander(t[:, given], degree + 1))[0]
            close = (t - basis @ (basis.T @ t)).std(0) < _CURVE * t.std(0)
            degrees = range(1, 9 if curved else 2)
            yield from (([i, given], degrees) for i in free[::-1] if close[i] and i != given)
    for last in free[::-1]:
        if len(free) > 2:
            yield [last, *(i for i in free if i != last)], range(1, 4 if curved else 2)
    if curved and len(free) <= _FEW:
        yield from ((list(pair), range(1)) for pair in itertools.combinations(free, 2))
        for last in free[::-1]:
            for pair in itertools.combinations([i for i in free if i != last], 2):
                yield [last, *pair], range(1, 6)


def _best(t: np.ndarray, degrees: range) -> tuple[float, np.ndarray] | None:
    """Misfit and monomials of the best polynomial, if one fits closely and not by chance."""
    best = None
    rows, count = t.shape
    for degree in degrees if count > 1 else []:
        terms = math.comb(count - 1 + degree, degree) if degree else 5  # a conic has five
        if terms > min(rows - 1, _MOST_TERMS):
            break
        powers = _powers(count, degree)
        table = monomials(t, powers)
        if np.linalg.matrix_rank(table[:, 1:], 1e-7) < len(powers) - 1:  # a grid of few levels
            break
        weights, misses = _regress(table)
        if (deviation := table[:, 0].std()) < _ROUNDING:
            break
        # A few large values must not pass for the spread of all.
        usual = max(min(deviation, np.ptp(np.quantile(table[:, 0], [0.2, 0.8]))), _ROUNDING)
        misfit = np.sqrt(np.mean(misses**2)) / usual
        left = (table @ weights).var() / deviation**2
        # The F-test's probability that a regression on unrelated inputs leaves so little.
        chance = betainc((rows - len(powers) + 1) / 2, (len(powers) - 2) / 2, min(left, 1))
        close = misfit < (_CURVE if count == 2 and rows > 16 else _SURFACE) and chance < _CHANCE
        if close and (best is None or misfit + _ROUNDING < 0.5 * best[0]):
            best = float(misfit), powers
    return best


def _powers(count: int, degree: int) -> np.ndarray:
    """The first variable, then all monomials of the others; for degree 0, those of a conic."""
    if degree == 0:
        return np.array([[2, 0], [0, 0], [1, 0], [0, 1], [1, 1], [0, 2]])
    choices = itertools.combinations_with_replacement(range(count), degree)
    powers = np.array([np.bincount(choice, minlength=count) for choice in choices])
    powers[:, 0] = 0
    return np.vstack([np.eye(1, count, dtype=int), powers])


def _regress(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights that cancel the first column with the others, and the leave-one-out residuals."""
    basis, triangle = np.linalg.qr(table[:, 1:])
    weights = np.append(1.0, -np.linalg.solve(triangle, basis.T @ table[:, 0]))
    slack = 1 - (basis**2).sum(1)
    return weights, np.where(slack > 1e-12, table @ weights / np.maximum(slack, 1e-12), 1.0)
