"""What is asked of a circuit, as traced arrays. NumPy or C then performs it, row by row."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.equations import Balance
from dolfinx_whitneygp.circuit.terms.term import Anchor
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.routine import Found
from dolfinx_whitneygp.program.tracing import graph_of, like, substituted

#: What is wanted of a solved circuit, by name. Its task is kept, so it must be hashable.
Formula = Callable[[Balance], Mapping[str, ArrayLike]]

#: Starts the name of a result that the next step of a run is given, under the rest of that name.
NEXT = "next "
#: The size of J^-1, or J's condition number, from which the inputs fix no steady state. A long
#: step's J is about 1.
SINGULAR = 1e10


class Outcome(IntEnum):
    """How a task ended on a row. From `FAILED` on, the row has no answer."""

    FOLLOWED = 0
    STRAYED = 1  # solved, but by way of states that are off the training solves' branch
    FAILED = 2
    UNDETERMINED = 3  # the inputs fix no steady state
    OVERFLOWED = 4


class Search:
    """How the state is found: ``residual(v) = 0``, by Newton's method.

    Where that fails, or leaves the branch of the training solves, it goes by stages from an anchor.

    Attributes:
        balance: The equations.
        timed: Whether they are a step's.
        guess: The first guess.
        suspect: In a step, whether a solution is such that continuation should look for another.
        anchors: The nearest, and beside a fork one on its other side.
        orientation: The sign of J's determinant on that branch, or 0 for any.
    """

    def __init__(self, balance: Balance) -> None:
        at = balance.at
        starts = balance.equations.starts
        storage = None if at.at_rest else balance.equations.storage
        self.balance = balance
        self.timed = storage is not None
        self.suspect = like(storage.strays(at) if storage and not balance.is_linear else 0.0, at.x)
        self.orientation = starts.orientation if starts and not storage else 0
        self.anchors: list[Anchor] = []
        if storage:
            self.guess = storage.guess(at.history)
        elif starts:
            self.guess = starts.guess(at.points.coordinates[0])
        else:
            self.guess = balance.root(balance.linear_residual)
        if starts:
            own = storage.anchor(at) if storage else None
            self.anchors.append(own or self._training_solve(1))
        if starts and starts.forks and not storage:
            self.anchors.append(self._training_solve(-1))

    def _training_solve(self, side: int) -> Anchor:
        at = self.balance.at
        starts = self.balance.equations.starts
        assert starts is not None
        chosen = starts.nearest(at.points.coordinates[0], side)
        x = at.x + at.layout.inputs.way(at.x, chosen @ starts.x)
        return Anchor(x, chosen @ starts.states, at.rate)


class Task(NamedTuple):
    """Results of some given arrays.

    Attributes:
        graph: Their graph.
        results: By name. An ``"outcome"`` among them is what the task finds wrong with the others.
        search: Finds the ``"state"``, and whether it has ``"strayed"``, if those are not given.
    """

    graph: Graph
    results: Mapping[str, ArrayLike]
    search: Search | None = None


class Performer(Protocol):
    """A task that is ready to run. Each call gives its results, with each row's ``"outcome"``, and
    says whether all rows have an answer. A given array has all the rows, or one that they share."""

    def rows(self, given: Found, retries: bool = True) -> tuple[Found, bool]:
        """The results of independent rows.

        A search starts from the ``"state"`` if one is given. Without ``retries`` it is one run of
        Newton's method, with no continuation.
        """

    def run(self, start: Found, given: Found) -> tuple[Found, bool]:
        """The results of consecutive steps. ``start`` has one row of what they carry.

        The rows after one that has no answer are void.
        """


def evaluating(balance: Balance, formula: Formula) -> Task:
    """A formula at a given state."""
    return Task(graph_of(balance.at.x), formula(balance))


def searching(balance: Balance, formula: Formula) -> Task:
    """A formula, and the ``"state"``, wherever the search ends."""
    results = {**formula(balance), "state": balance.at.state}
    return Task(graph_of(balance.at.x), results, Search(balance))


def solving(balance: Balance, formula: Formula) -> Task:
    """A formula at the solution, with its ``"state"`` and ``"results"``, which must be finite.

    A step also gives its ``"history"``, the next one, and the ``"rate"`` that it was solved at. The
    steady state of a linear circuit needs no search: it is one solve in the graph.
    """
    at = balance.at
    storage = balance.equations.storage
    results = {**formula(balance), "state": at.state, "results": balance.results}
    is_finite = np.abs(np.append(balance.results, at.state)).max() < np.inf
    outcome = np.where(is_finite, 0.0, float(Outcome.OVERFLOWED))
    if storage and at.at_rest:
        is_regular = np.abs(balance.sensitivity).max() < SINGULAR
        outcome = np.where(is_regular, outcome, float(Outcome.UNDETERMINED))
    elif storage:
        results |= {"history": at.history, NEXT + "history": storage.after(at), "rate": at.rate}
    results["outcome"] = outcome
    if not (at.at_rest and balance.is_linear):
        return Task(graph_of(at.x), results, Search(balance))
    known = (at.state, balance.root(balance.residual)), (balance.given("strayed"), 0.0)
    return Task(graph_of(at.x), dict(zip(results, substituted(list(results.values()), *known))))
