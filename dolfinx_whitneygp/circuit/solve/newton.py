"""Damped Newton's method on a batch of small systems: ``v <- v - damping J^-1 r(v)``.

``native/templates/solver.c`` is the same method in C, with these constants.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_whitneygp.program.operations import solve

STEPS = 50
HALVINGS = 16
#: The stages of a continuation. Few are tried first, since most rows need no more.
STAGES = (4, 16)
#: A step below this share of the state is the last. What it leaves is about its square.
TOLERANCE = 1e-7
#: Armijo's constant: a damped step must lower ``|r|`` by the share ``DECREASE * damping``.
DECREASE = 0.1
#: A residual below this share of ``|J| |v|`` is round-off, which no step can lower.
ROUND_OFF = 1e-13
#: The same for a rough term, as a share of the state's unit: its summands cancel to 1 part in 1e7.
ROUGHNESS = 1e-6


class System(Protocol):
    """Equations, for rows of states."""

    def residual(self, states: np.ndarray) -> np.ndarray:
        """``(rows, n)``."""

    def matrix(self) -> np.ndarray:
        """Its derivative ``(rows, n, n)``, at the states of the last call."""


class Root(NamedTuple):
    """Where Newton's method ended.

    Attributes:
        states: The solutions.
        failed: The rows that it did not solve.
        matrices: The first and the last J. There are none if the start was exact.
    """

    states: np.ndarray
    failed: np.ndarray
    matrices: list[np.ndarray]


def newton(system: System, states: np.ndarray, unit: float, rough: bool = False) -> Root:
    """Solve from some states ``(rows, n)``. Tolerances are relative to ``max |v| + unit``.

    A trial step whose residual is NaN is not taken. ``rough`` is as in `Term.rough`.
    """
    residual = system.residual(states)
    failed = np.zeros(len(states), dtype=bool)
    if not np.count_nonzero(residual):
        return Root(states, failed, [])
    stopped = failed.copy()
    first = matrix = system.matrix()
    for count in range(1, STEPS + 1):
        step = -solve(matrix, residual)
        size = np.abs(states).max(1) + unit
        pending = ~(np.abs(step).max(1) <= TOLERANCE * size) & ~stopped
        if count == STEPS or not np.count_nonzero(pending):
            break
        floor = (ROUND_OFF * size + rough * ROUGHNESS * unit) * np.abs(matrix).max((1, 2))
        noisy = _norm(residual) < floor
        states, residual, stuck = _search(system, states, residual, step, pending, noisy)
        stopped |= stuck
        failed |= stuck & ~noisy
        matrix = system.matrix()
    failed |= pending
    return Root(np.where(failed[:, None], states, states + step), failed, [first, matrix])


def orientation(matrices: np.ndarray) -> np.ndarray:
    """The sign of each determinant."""
    with np.errstate(all="ignore"):  # a row that failed may be NaN
        return np.linalg.slogdet(matrices)[0]


def _search(
    system: System,
    states: np.ndarray,
    residual: np.ndarray,
    step: np.ndarray,
    pending: np.ndarray,
    noisy: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Halve the pending rows' steps until their residuals fall.

    A ``noisy`` row, whose residual is round-off, tries only the full step. Gives the new states and
    residuals, and the mask of the pending rows that did not move.
    """
    error = _norm(residual)
    found = states
    stuck = pending
    for halving in range(HALVINGS):
        damping = 0.5**halving
        trial = states + damping * step
        residual = system.residual(trial)
        better = pending & (_norm(residual) < (1 - DECREASE * damping) * error)
        if np.count_nonzero(better) == len(better):
            return trial, residual, ~better
        found = np.where(better[:, None], trial, found)
        stuck = stuck & ~better
        pending = stuck & ~noisy
        if not np.count_nonzero(pending):
            break
    return found, system.residual(found), stuck


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(vectors, vectors))
