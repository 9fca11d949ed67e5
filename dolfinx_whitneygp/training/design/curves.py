"""Find a curve f(x, y) = 0 through a design of two inputs, where neither gives the other."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from dolfinx_whitneygp.circuit.inputs.ties import monomials

_CLOSE = 0.01  # typical distance of a held-out point from the curve, in the square [-1, 1]^2
_APART = 0.03  # nearer points count as one
_ROUNDING = 1e-6  # misses that differ by less are equal
_SPARE = 6  # points, beyond those that any curve of the degree passes through
_GRID = np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=2)))


def find_curve(t: np.ndarray) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Powers and weights of f for points ``(n, 2)``, and the largest ``|f|`` at a held-out one.

    In most of the square, ``|f|`` is at least the distance from the curve.
    """
    best = None
    limit = _CLOSE
    for degree in (2, 3, 4):
        powers = np.array([(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)])
        if len(t) < len(powers) - 1 + _SPARE:
            break
        if _size(monomials(t, powers) @ _fit(t, powers)) > _CLOSE:
            continue
        points = _thinned(t)
        if len(points) < len(powers) - 1 + _SPARE or _is_regular(points, degree):
            break
        table = monomials(points, powers)
        misses = [row @ _fit(np.delete(points, i, 0), powers) for i, row in enumerate(table)]
        size = _size(np.array(misses))
        if size + _ROUNDING < limit:  # a higher degree must halve the misses
            weights = _fit(points, powers)
            gain = _gain(points, monomials(_GRID, powers) @ weights)
            best = (powers, gain * weights, gain * float(np.abs(misses).max()))
            limit = size / 2
    return best


def _fit(t: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Taubin's fit: the least mean of f^2 at a mean of |grad f|^2 of 1. The constant is first."""
    table = monomials(t, powers[1:])
    steps = np.eye(t.shape[1], dtype=int)
    slopes = np.vstack([powers[1:] @ s * monomials(t, (powers[1:] - s).clip(0)) for s in steps])
    mean = table.mean(0)
    metric = slopes.T @ slopes / len(t)
    metric += 1e-12 * np.eye(len(metric))
    weights = scipy.linalg.eigh((table - mean).T @ (table - mean), metric)[1][:, 0]
    return np.append(-mean @ weights, weights)


def _gain(points: np.ndarray, on_grid: np.ndarray) -> float:
    """The factor that makes up for f being flat inside the curve's bends."""
    distances = KDTree(points).query(_GRID)[0]
    away = distances > 0.1
    return 1 / float(np.quantile(np.abs(on_grid[away]) / distances[away], 0.1).clip(0.1, 1))


def _size(values: np.ndarray) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(values**2)))


def _thinned(t: np.ndarray) -> np.ndarray:
    """The points without their near repeats, which would predict each other."""
    kept = np.ones(len(t), dtype=bool)
    for i, near in enumerate(KDTree(t).query_ball_point(t, _APART)):
        if kept[i]:
            kept[[j for j in near if j > i]] = False
    return t[kept]


def _is_regular(points: np.ndarray, degree: int) -> bool:
    """Whether the points lie on the lines of a grid or a lattice, which are a curve too."""
    powers = np.arange(degree + 1)[:, None]
    for column in points.T[:, :, None]:
        on_lines = _size(monomials(column, powers) @ _fit(column, powers)) < 3 * _CLOSE
        if on_lines or np.unique(column.round(9), return_counts=True)[1].max() > len(points) / 4:
            return True
    steps = [np.diff(np.unique(column.round(9))) for column in points.T]
    is_lattice = all(
        s.min() > 0.5 / len(points) and np.allclose(s, s.min() * np.round(s / s.min()))
        for s in steps
    )
    if is_lattice:
        return True
    # Points that fill the square leave no gap much wider than their spacing.
    tree = KDTree(points)
    return bool(tree.query(_GRID)[0].max() < 3 * np.median(tree.query(points, 2)[0][:, 1]))
