"""A task, performed by NumPy: where there is no compiler, and as a check on the C."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.solve.continuation import Continuation
from dolfinx_whitneygp.circuit.solve.stepper import Stepper
from dolfinx_whitneygp.circuit.solve.task import NEXT, Outcome, Task
from dolfinx_whitneygp.program.routine import Found, Routine, Rows, joined, some_rows
from dolfinx_whitneygp.program.tracing import like, substituted


class NumPyTask:
    """The `Performer` on NumPy. It finds the states first, and then all results from them."""

    def __init__(self, task: Task) -> None:
        results = {"outcome": 0.0, **task.results}
        search = task.search
        is_run = NEXT + "history" in results
        self._stepper = Stepper(search) if search and is_run else None
        self._continuation = Continuation(search) if search and not is_run else None
        if search and is_run:
            # Worked out again, a rough term's history would differ from that which the stepper
            # went on from, and what is stored would not add up.
            after = like(results[NEXT + "history"], search.balance.at.x)
            marched = after, search.balance.given("after", len(after))
            results = dict(zip(results, substituted(list(results.values()), marched)))
        self._routine = Routine(task.graph, results)

    def rows(self, given: Found, retries: bool = True) -> tuple[Found, bool]:
        """See `Performer`."""
        if self._continuation is None:
            return _judged(self._routine(given), Outcome.FOLLOWED)
        roots = self._continuation.roots(given, retries)
        strayed = (roots["outcome"] == Outcome.STRAYED).astype(float)
        found = self._routine({**given, "state": roots["state"], "strayed": strayed})
        return _judged(found, roots["outcome"])

    def run(self, start: Found, given: Found) -> tuple[Found, bool]:
        """See `Performer`."""
        assert self._stepper is not None
        marched = self._stepper.march(start["history"][0], given)
        outcomes = marched.pop("outcome")
        marched.pop("strayed", None)
        solved = some_rows(given, slice(len(outcomes))) | marched
        size = self._routine.rows_at_once
        before = dict(start)
        pieces = []
        for first in range(0, len(outcomes), size):
            found = self._routine(before | some_rows(solved, slice(first, first + size)))
            before = {name: found[NEXT + name][-1:] for name in before if NEXT + name in found}
            pieces.append(found)
        return _judged(joined(pieces), outcomes)


def _judged(found: Rows, searched: np.ndarray | Outcome) -> tuple[Rows, bool]:
    """The results with each row's final ``"outcome"``, and whether all rows have an answer.

    It is the search's, unless that found a state at which the task's own check fails.
    """
    own = found["outcome"]
    outcome = np.where((searched == Outcome.FAILED) | (own == 0), searched, own)
    return found | {"outcome": outcome}, not np.count_nonzero(outcome >= Outcome.FAILED)
