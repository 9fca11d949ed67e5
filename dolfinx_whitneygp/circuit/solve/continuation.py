"""A `Search` on NumPy, for many rows at once. ``native/templates/solver.c`` goes the same ways.

From an `Anchor` at the inputs x0, the circuit is solved at ``x0 + t (x - x0)`` for t rising to 1,
each time from the last state.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.solve.newton import STAGES, newton, orientation
from dolfinx_whitneygp.circuit.solve.task import Outcome, Search
from dolfinx_whitneygp.program.routine import Evaluation, Found, Routine, Rows, joined, some_rows
from dolfinx_whitneygp.program.tracing import graph_of

#: The stages of the routine that Newton's method runs.
_PREPARE, _ADVANCE, _RESIDUAL, _MATRIX = range(4)


class _System:
    """The equations of some rows, as Newton's method asks for them."""

    def __init__(self, routine: Routine, given: Found) -> None:
        self._evaluation = Evaluation(routine, given)
        self.guess = self._evaluation.run(_PREPARE)["guess"]
        self._states: np.ndarray | None = None
        self._advanced: Rows = {}

    def advance(self, states: np.ndarray) -> Rows:
        """The next ``"history"``, and whether the states are ``"suspect"``."""
        if states is not self._states:
            self._evaluation.give({"state": states})
            self._states = states
            self._advanced = self._evaluation.run(_ADVANCE)
        return self._advanced

    def residual(self, states: np.ndarray) -> np.ndarray:
        self.advance(states)
        return self._evaluation.run(_RESIDUAL)["residual"]

    def matrix(self) -> np.ndarray:
        return self._evaluation.run(_MATRIX)["matrix"]


class Continuation:
    """Finds the states of one search: by Newton's method, and by continuation where it fails."""

    def __init__(self, search: Search) -> None:
        balance = search.balance
        graph = graph_of(balance.at.x)
        self._search = search
        self._equations = balance.equations
        advanced: dict[str, ArrayLike] = {}
        if search.timed and self._equations.storage:
            after = self._equations.storage.after(balance.at)
            advanced = {"history": after, "suspect": search.suspect}
        self._iteration = Routine(
            graph,
            {"guess": search.guess},
            advanced,
            {"residual": balance.residual},
            {"matrix": balance.matrix},
            unknown="state",
        )
        self._anchors = [Routine(graph, anchor._asdict()) for anchor in search.anchors]

    def roots(self, given: Found, retries: bool = True) -> Rows:
        """Each row's ``"state"`` and ``"outcome"``; in a step, its ``"rate"`` and ``"history"``."""
        count = len(given["x"])
        size = self._iteration.rows_at_once
        pieces = []
        with np.errstate(all="ignore"):
            for start in range(0, count, size):
                piece = some_rows(given, slice(start, start + size))
                found = self._attempt(piece, piece.get("state"))
                if retries and self._anchors and np.count_nonzero(found["outcome"]):
                    found = self._improve(piece, found)
                pieces.append(found)
        return joined(pieces)

    def _follow(self, given: Rows, anchor: Rows, stages: int) -> Rows:
        """As `roots`, by stages from the anchors."""
        way = anchor["x"] - given["x"]
        found = anchor
        strayed = np.zeros(len(way), dtype=bool)
        for rest in np.linspace(1, 0, stages + 1)[1:]:
            moved = {"x": given["x"] + rest * way}
            if self._search.timed:
                moved["rate"] = given["rate"] * (anchor["rate"] / given["rate"]) ** rest
            found = self._attempt(given | moved, found["state"])
            strayed |= found["strayed"]
        return found | {"outcome": np.maximum(found["outcome"], strayed * Outcome.STRAYED)}

    def _attempt(self, given: Rows, states: np.ndarray | None) -> Rows:
        """One run of Newton's method. It strays if it starts or ends against the orientation.

        From such a start, it may go to any solution.
        """
        system = _System(self._iteration, given)
        start = system.guess if states is None else states
        root = newton(system, start, self._equations.unit, self._equations.rough)
        found = {"state": root.states}
        strayed = np.zeros(len(start), dtype=bool)
        if self._search.timed:
            advanced = system.advance(root.states)
            found |= {"history": advanced["history"], "rate": given["rate"]}
            strayed = advanced["suspect"] > 0
        if wanted := self._search.orientation:
            for matrices in root.matrices or [system.matrix()]:
                strayed |= orientation(matrices) != wanted
        return found | {
            "strayed": strayed,
            "outcome": np.where(root.failed, Outcome.FAILED, strayed),
        }

    def _improve(self, given: Rows, first: Rows) -> Rows:
        """Solve again, from their anchors, the rows that a first attempt lost."""
        found = {name: array.copy() for name, array in first.items()}

        def retry(routine: Routine, stages: int, best: Outcome) -> None:
            """Try the rows that are worse than ``best``, which is the most that this way can give.

            With no stages, solve once at the anchor's rate, if that is the lower one.
            """
            rows = np.flatnonzero(found["outcome"] > best)
            if not len(rows):
                return
            lost = some_rows(given, rows)
            anchor = routine(lost)
            if not stages:
                lost = lost | {"rate": np.minimum(lost["rate"], anchor["rate"])}
            later = self._follow(lost, anchor, stages or 1)
            later["outcome"] = np.maximum(later["outcome"], best)
            better = later["outcome"] < found["outcome"][rows]
            for name, array in found.items():
                array[rows[better]] = later[name][better]

        nearest, *rivals = self._anchors
        for stages in STAGES:
            retry(nearest, stages, Outcome.FOLLOWED)
        for rival in rivals:  # where the likelier branch has ended, the other is all that is left
            retry(rival, STAGES[0], Outcome.STRAYED)
        # A step that is too short to solve is interpolated within its anchor's longer one.
        if self._search.timed:
            retry(nearest, 0, Outcome.STRAYED)
        return found
