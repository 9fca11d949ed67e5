"""Find where a form has several solutions, and which of them the training solves took.

From each of two neighbouring solves the circuit is followed to the other's inputs. If both are on
one branch, the two ways pass through the same states. Hysteresis shows that they are not.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.spatial.distance import cdist

from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.solve.newton import orientation
from dolfinx_whitneygp.circuit.solve.solver import Solver, all_currents, linearisation
from dolfinx_whitneygp.circuit.solve.task import SINGULAR, Outcome
from dolfinx_whitneygp.circuit.starts import Fork, Starts
from dolfinx_whitneygp.circuit.terms.form import Cubature
from dolfinx_whitneygp.circuit.terms.tensors import Tensors
from dolfinx_whitneygp.parallel import on_root, shared_map
from dolfinx_whitneygp.training.processes.classify import classify

_NEIGHBOURS = 8  # of a solve: enough that every stretch of a border has a pair across it
_SCREENED = 192  # pairs that are compared halfway
_SUSPECTS = 8  # pairs that are followed all the way, even if none differs halfway
_STAGES = 8  # into which the whole way between two solves is cut
_DISTINCT = 1e-3  # of a state's size. Newton's method leaves 1e-7, and more beside a fold
_SHORT = 1e3  # times shorter than training's steps: faster than any mode that they resolve
_LABELLED = 128  # solves that a border is learnt from: a query costs their square
_BATCH = 16  # pairs at once


class _Split(NamedTuple):
    """Two solutions at one input, between two solves.

    Attributes:
        pair: The solves.
        states: The solution that each leads to.
        gap: By how much those differ in the state or in a result, relative to its size.
    """

    pair: np.ndarray
    states: np.ndarray
    gap: float


def with_forks(comm: MPI.Intracomm, equations: Equations, step: float | None = None) -> Equations:
    """The form's circuit with its `Starts.orientation` and `Starts.forks`. Collective.

    In time, ``step`` is the shortest of training.
    """
    is_nonlinear = any(isinstance(term, Cubature | Tensors) for term in equations.terms)
    rests = equations.storage is None or equations.storage.rests
    if (own := equations.starts) is None or not (is_nonlinear and rests):
        return equations
    settled = on_root(comm, lambda: _settled(Solver(equations), own, step))
    if settled is None:
        return equations
    splits = _find_splits(comm, Solver(dataclasses.replace(equations, starts=settled)), settled)
    if splits:
        forks = on_root(comm, lambda: list(_forks(settled, splits)))
        starts = dataclasses.replace(settled, forks=forks)
    else:
        starts = dataclasses.replace(own, orientation=settled.orientation)
    return dataclasses.replace(equations, starts=starts)


def _settled(solver: Solver, starts: Starts, step: float | None) -> Starts | None:
    """The circuit's own steady solutions at the starts, with no slopes: a fit may span a jump."""
    equations = solver.equations
    n = equations.layout.states
    found = solver.roots(starts.x, starts.states)
    states = found["state"]
    matrices = solver.evaluate(linearisation, {"x": starts.x, "state": states})["slopes"][:, :n]
    signs = orientation(matrices)
    rows = np.flatnonzero(found["outcome"] != Outcome.FAILED)
    rows = rows[np.linalg.cond(matrices[rows]) < SINGULAR]
    if equations.storage and step and len(rows):
        # No run comes to rest where a mode grows. One that does turns the determinant's sign
        # between a very short step and an endless one.
        histories = [equations.storage.at_rest(states[row], starts.x[row]) for row in rows]
        short = {"history": np.array(histories), "rate": np.array([_SHORT / step])}
        found = solver.evaluate(linearisation, {"x": starts.x[rows], "state": states[rows]} | short)
        rows = rows[signs[rows] == orientation(found["slopes"][:, :n])]
    # The steps of a run with held inputs settle at the same few states.
    keys = np.hstack([starts.coordinates, states / equations.unit])[rows]
    rows = rows[~np.triu(cdist(keys, keys) < _DISTINCT, 1).any(0)]
    if len(rows) < 2:
        return None
    common = int(signs[rows[0]]) if np.all(signs[rows] == signs[rows[0]]) else 0
    return Starts(starts.x[rows], starts.coordinates[rows], states[rows], 0 * starts.slopes, common)


def _find_splits(comm: MPI.Intracomm, solver: Solver, starts: Starts) -> list[_Split]:
    """The pairs of solves that are on different branches. Collective.

    Most forms have one solution, so all pairs are followed only if one of a few suspects is split.
    """

    def compare(pairs: np.ndarray, shares: np.ndarray) -> list[_Split | None]:
        batches = [pairs[i : i + _BATCH] for i in range(0, len(pairs), _BATCH)]
        found = shared_map(comm, lambda batch: _compare(solver, starts, batch, shares), batches)
        return [split for batch in found for split in batch]

    pairs = on_root(comm, lambda: _pairs(starts))
    whole_way = np.linspace(0, 1, _STAGES + 1)
    halfway = compare(pairs[:_SCREENED], np.array([0.5]))
    differing = [split.pair for split in halfway if split is not None]
    suspects = np.array([*differing[:_SUSPECTS], *pairs[:_SUSPECTS]])
    if not any(compare(suspects, whole_way)):
        return []
    return [split for split in compare(pairs, whole_way) if split is not None]


def _pairs(starts: Starts) -> np.ndarray:
    """Neighbouring solves, ``(pairs, 2)``. Those with the steepest change of state lead."""
    distances = cdist(starts.coordinates, starts.coordinates)
    np.fill_diagonal(distances, np.inf)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :-1][:, :_NEIGHBOURS]
    pairs = [(i, j) for i, others in enumerate(nearest) for j in others]
    first, second = np.unique(np.sort(pairs, axis=1), axis=0).T
    jumps = np.linalg.norm(starts.states[first] - starts.states[second], axis=1)
    order = np.argsort(distances[first, second] / (jumps + 1e-300), kind="stable")
    return np.column_stack([first, second])[order]


def _compare(
    solver: Solver, starts: Starts, pairs: np.ndarray, shares: np.ndarray
) -> list[_Split | None]:
    """Follow each solve of each pair through these shares of the way to the other."""
    layout = solver.equations.layout
    n = layout.states
    own = pairs.ravel()
    other = pairs[:, ::-1].ravel()
    state = starts.states[own]
    alive = np.ones(len(own), dtype=bool)
    table = np.full((len(shares), len(own), n + len(layout.sizes)), np.nan)
    way = layout.inputs.way(starts.x[own], starts.x[other])
    for row, share in zip(table, shares):
        x = starts.x[own] + share * way
        found = solver.roots(x[alive], state[alive])
        state[alive] = found["state"]
        currents = solver.evaluate(all_currents, {"x": x[alive], "state": state[alive]})["currents"]
        row[alive] = np.hstack([state[alive], currents[:, n:]])
        alive[alive] = found["outcome"] == Outcome.FOLLOWED
        row[~alive] = np.nan
        if not alive.any():
            break

    # For each pair and place: the state and the readings, as reached from either end.
    ends = np.stack([table[:, ::2], table[::-1, 1::2]], axis=2).swapaxes(0, 1)
    states = ends[..., :n]
    readings = ends[..., n:] / layout.sizes
    sizes = np.linalg.norm(states, axis=3).max(2) + solver.equations.unit
    jumps = np.nan_to_num(np.linalg.norm(states[:, :, 0] - states[:, :, 1], axis=2))
    gaps = np.maximum(np.abs(readings[:, :, 0] - readings[:, :, 1]).max(2), jumps / sizes)
    places = (jumps / np.nan_to_num(sizes, nan=1.0)).argmax(1)
    return [
        _Split(pair, states[i, k], float(gaps[i, k]))
        if jumps[i, k] > _DISTINCT * sizes[i, k]
        else None
        for i, (pair, k) in enumerate(zip(pairs, places))
    ]


def _forks(starts: Starts, splits: list[_Split]) -> Iterator[Fork]:
    """Group the splits into forks.

    The plane midway between the widest split's two states makes one fork, with all splits whose
    states it parts too. The same is then done with the remaining ones.
    """
    t = starts.coordinates
    spacing = np.median(np.sort(cdist(t, t), axis=1)[:, min(2, len(t) - 1)]) or 1.0
    splits = sorted(splits, key=lambda split: -split.gap)
    while splits:
        first, second = splits[0].states
        normal = (first - second) / np.linalg.norm(first - second)
        offset = float((first + second) @ normal / 2)
        parted = [np.prod(split.states @ normal - offset) < 0 for split in splits]
        own = [split for split, is_own in zip(splits, parted) if is_own]
        splits = [split for split, is_own in zip(splits, parted) if not is_own]

        ends = t[np.array([split.pair for split in own])]
        places = ends.mean(1)
        reaches = np.maximum(np.linalg.norm(ends[:, 0] - places, axis=1), spacing)
        near = np.argsort(cdist(t, places).min(1), kind="stable")[:_LABELLED]
        taken = classify(t[near], np.where(starts.states[near] @ normal > offset, 1.0, -1.0))
        yield Fork(normal, offset, taken, places, reaches, np.array([split.gap for split in own]))
