"""A run's states on NumPy: ``residual(v_k, x_k, h_k, 1 / dt_k) = 0``, then ``h_k+1 = after(v_k)``.

Only the states are found here. All else follows from them, for all steps at once.
"""

from __future__ import annotations

import itertools

import numpy as np

from dolfinx_whitneygp.circuit.solve.continuation import Continuation
from dolfinx_whitneygp.circuit.solve.task import Outcome, Search
from dolfinx_whitneygp.program.derivative import is_affine, jacobian
from dolfinx_whitneygp.program.operations import solve
from dolfinx_whitneygp.program.routine import Found, Routine, Rows, joined, some_rows
from dolfinx_whitneygp.program.tracing import graph_of

_SAME = 1e-12  # a relative change of a step or a parameter that is round-off


class Stepper:
    """Takes the steps of one search."""

    def __init__(self, search: Search) -> None:
        at = search.balance.at
        graph = graph_of(at.x)
        storage = search.balance.equations.storage
        assert storage is not None
        self._guess = storage.guess
        step = {"residual": search.balance.residual, "after": storage.after(at)}
        self._continuation = None
        if not all(is_affine(value, at.state, at.history) for value in step.values()):
            self._continuation = Continuation(search)
            return
        pairs = itertools.product(step.items(), [("state", at.state), ("history", at.history)])
        matrices = {f"{name} by {by}": jacobian(value, leaf) for (name, value), (by, leaf) in pairs}
        self._step = Routine(graph, step)
        self._matrices = Routine(graph, matrices)

    def march(self, history: np.ndarray, given: Found) -> Rows:
        """Each step's ``"state"``, ``"rate"`` and ``"outcome"``, the ``"history"`` that it starts
        from, and that ``"after"`` it. It ends with the first step that fails."""
        if self._continuation is None:
            with np.errstate(all="ignore"):
                return self._affine(history, dict(given))
        solved = []
        before = history[None]
        for index in range(len(given["x"])):
            row = some_rows(given, slice(index, index + 1))
            found = self._continuation.roots(row | {"history": before})
            solved.append(found | {"history": before, "after": found["history"]})
            before = found["history"]
            if found["outcome"][0] == Outcome.FAILED:
                break
        return joined(solved)

    def _affine(self, history: np.ndarray, given: Rows) -> Rows:
        """An affine circuit's steps, as the recurrence ``dh_k+1 = dh_k @ carried + forcing_k``.

        dh is the history's change from the start, which loses no digits to an offset. Consecutive
        steps that have one matrix share its factorisation.
        """
        guess = self._guess(history)
        at_start = self._step(given | {"history": history[None], "state": guess[None]})
        count = len(given["x"])
        moves = np.empty((count, len(guess)))
        changes = np.vstack([0 * history, at_start["after"] - history])
        for rows in _stretches(given, self._matrices.program.entries_read("x")):
            found = self._matrices({name: array[rows][:1] for name, array in given.items()})
            loads = np.vstack([found["residual by history"][0].T, at_start["residual"][rows]])
            solved = -solve(found["residual by state"], loads[None])[0]
            by_history, moves[rows] = np.split(solved, [len(history)])
            by_state = found["after by state"][0].T
            carried = found["after by history"][0].T + by_history @ by_state
            stretch = changes[rows.start : rows.stop + 1]
            stretch[1:] += moves[rows] @ by_state
            for before, after in itertools.pairwise(stretch):
                after += before @ carried
            moves[rows] += changes[rows] @ by_history
        histories = history + changes
        return {
            "history": histories[:-1],
            "after": histories[1:],
            "state": guess + moves,
            "rate": given["rate"],
            "outcome": np.full(count, Outcome.FOLLOWED),
        }


def _stretches(given: Rows, inputs: list[int]) -> list[slice]:
    """The stretches over which the step and some inputs stay as they are."""
    table = np.column_stack([given["step"], given["x"][:, inputs]])
    changed = (np.abs(np.diff(table, axis=0)) > _SAME * np.abs(table[1:])).any(1)
    ends = [0, *(np.flatnonzero(changed) + 1).tolist(), len(table)]
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]
