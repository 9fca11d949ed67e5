"""The one solve, at rest or in a step: ``residual(v) = 0``.

A linear circuit's solution is part of its program. Any other is found by Newton's method. Where
that fails, or leaves the branch of the training solves, it goes by stages from an `Anchor` at the
inputs x0: the circuit is solved at ``x0 + t (x - x0)`` for t rising to 1, each time from the last
state. `export/templates/solver.c` goes the same ways.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.newton import newton, orientation
from dolfinx_whitneygp.circuit.queries import Query
from dolfinx_whitneygp.circuit.terms.term import Anchor
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.program.derivative import derivatives, jacobian
from dolfinx_whitneygp.program.routine import Evaluation, Routine, Rows, joined, some_rows
from dolfinx_whitneygp.program.tracing import Array, graph_of, like, solve, substituted

#: What is wanted of a solved circuit, by name. Its routine is kept, so it must be hashable.
Formula = Callable[[Balance], Mapping[str, ArrayLike]]

STAGES = (4, 16)  # few are tried first, since most rows need no more
#: An entry of J^-1 from which a circuit in time has no steady state. A long step's J is about 1.
_SINGULAR = 1e10
#: The stages of the routine that Newton's method runs.
PREPARE, ADVANCE, RESIDUAL, MATRIX = range(4)


class Outcome(IntEnum):
    """How the solve ended on a row, from the best to the worst."""

    FOLLOWED = 0
    STRAYED = 1  # solved, but by way of states that are off the training solves' branch
    FAILED = 2


class Kind(NamedTuple):
    """Which equations a routine is of: a step's or those at rest, with which profiles."""

    timed: bool = False
    profiles: tuple[str, ...] = ()


def nothing_more(balance: Balance) -> dict[str, Array]:
    """The `Formula` for a caller that wants only the solution."""
    return {}


def all_currents(balance: Balance) -> dict[str, Array]:
    """The `Formula` of the ``"currents"`` at all terminals."""
    return {"currents": np.concatenate([balance.residual, -balance.raw_results])}


def linearisation(balance: Balance) -> dict[str, Array]:
    """The same with their ``"slopes"`` by the state."""
    currents = all_currents(balance)["currents"]
    return {"currents": currents, "slopes": jacobian(currents, balance.at.state)}


def by_inputs(balance: Balance) -> dict[str, Array]:
    """The `Formula` of the values' ``"jacobian"`` by the named inputs, through the solve."""
    x = balance.at.x
    directions = np.eye(len(balance.equations.inputs.names), len(x))
    (slopes,) = derivatives([balance.residual], (x, directions))
    moved = -solve(balance.matrix, slopes)
    (slopes,) = derivatives([balance.values], (x, directions), (balance.at.state, moved))
    return {"jacobian": slopes.T}


class _System:
    """The equations of some rows, as Newton's method asks for them."""

    def __init__(self, routine: Routine, given: Rows) -> None:
        self._evaluation = Evaluation(routine, given)
        self.guess = self._evaluation.run(PREPARE)["guess"]
        self._states: np.ndarray | None = None
        self._advanced: Rows = {}

    def advance(self, states: np.ndarray) -> Rows:
        """The next ``"history"``, and whether the states are ``"suspect"``."""
        if states is not self._states:
            self._evaluation.give({"state": states})
            self._states = states
            self._advanced = self._evaluation.run(ADVANCE)
        return self._advanced

    def residual(self, states: np.ndarray) -> np.ndarray:
        self.advance(states)
        return self._evaluation.run(RESIDUAL)["residual"]

    def matrix(self) -> np.ndarray:
        return self._evaluation.run(MATRIX)["matrix"]


class Solver:
    """Solves one circuit, and keeps the routines that it has made of it.

    Arrays are given by name, as `Equations.operating_point` names them. Threads may share it:
    tracing adds to a graph, so only one of them traces at a time.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self._balances: dict[Kind, Balance] = {}
        self._routines: dict[Hashable, Routine] = {}
        self._properties: dict[Hashable, bool] = {}
        self._tracing = threading.RLock()

    def __reduce__(self) -> tuple[type[Solver], tuple[Equations]]:
        return Solver, (self.equations,)

    def has(self, test: Callable[[Balance], bool], kind: Kind) -> bool:
        """Whether the traced circuit passes a test, which is made once."""
        with self._tracing:
            if (test, kind) not in self._properties:
                self._properties[test, kind] = test(self._balance(kind))
            return self._properties[test, kind]

    def is_linear(self, kind: Kind) -> bool:
        """Whether the residual is affine in the state."""
        return self.has(_is_linear, kind)

    def solve(
        self, query: Query, formula: Formula = nothing_more, guess: Array | None = None
    ) -> Rows:
        """The steady ``"state"`` and ``"results"`` of each row, and a formula there.

        The formula may read whether the solve has ``"strayed"``.

        Raises:
            ConvergenceError: If any row has no solution.
        """
        kind = Kind(False, tuple(query.profiles))
        given = query.given
        if not self.is_linear(kind):
            roots = self.roots(given, kind, guess)
            if np.count_nonzero(failed := roots["outcome"] == Outcome.FAILED):
                raise ConvergenceError(
                    "Newton's method did not solve the circuit for queries "
                    f"{np.flatnonzero(failed)[:10].tolist()}. {self._remedy}"
                )
            given["state"] = roots["state"]
            given["strayed"] = (roots["outcome"] == Outcome.STRAYED).astype(float)
        found = self.routine(formula, kind, solving=True)(given)
        if np.count_nonzero(found.get("undetermined", 0)):
            raise ConvergenceError(
                "These inputs fix no steady state, as where nothing leaves the domain. Use "
                "simulate, with a number or a field as initial."
            )
        if np.count_nonzero(np.isfinite(found["results"])) < found["results"].size:
            raise ConvergenceError(
                "The fluxes overflow, or the circuit is singular: the inputs are too far outside "
                f"training. {self._remedy}"
            )
        return found

    def evaluate(self, formula: Formula, given: Rows, profiles: tuple[str, ...] = ()) -> Rows:
        """A formula at given states. With a ``"history"`` it is that of a step."""
        return self.routine(formula, Kind("history" in given, profiles))(given)

    def routine(self, formula: Formula, kind: Kind, solving: bool = False) -> Routine:
        """`traced`, made once."""
        key = formula, kind, solving
        if key not in self._routines:
            self._routines[key] = self.traced(formula, kind, solving)
        return self._routines[key]

    def traced(self, formula: Formula, kind: Kind, solving: bool = False) -> Routine:
        """The routine of a formula, at a given state.

        One that is for ``solving`` also gives what `solve` checks, and finds the state itself if
        the circuit is linear.
        """
        with self._tracing:
            balance = self._balance(kind)
            wanted = dict(formula(balance))
            if solving:
                wanted = _solved(balance, wanted)
            return Routine(graph_of(balance.at.x), wanted)

    def iteration(self, kind: Kind) -> Routine:
        """The routine that Newton's method runs, in the stages `PREPARE` to `MATRIX`."""
        if kind not in self._routines:
            with self._tracing:
                self._routines[kind] = self._iteration(self._balance(kind))
        return self._routines[kind]

    def anchors(self, kind: Kind) -> list[Formula]:
        """The formulas of the anchors: the nearest, and beside a fork one on its other side."""
        starts = self.equations.starts
        if starts is None:
            return []
        return (
            [_nearest_anchor, _rival_anchor]
            if starts.forks and not kind.timed
            else [_nearest_anchor]
        )

    def wanted_orientation(self, kind: Kind) -> int:
        """The sign of J's determinant on the branch of the training solves, or 0 for any."""
        starts = self.equations.starts
        return starts.orientation if starts and not kind.timed else 0

    def roots(self, given: Rows, kind: Kind, guess: Array | None = None) -> Rows:
        """Each row's ``"state"`` and ``"outcome"``; in a step, its ``"rate"`` and ``"history"``."""
        count = len(given["x"])
        size = self.iteration(kind).rows_at_once
        pieces = []
        with np.errstate(all="ignore"):
            for start in range(0, count, size):
                rows = slice(start, start + size)
                piece = given if count <= size else some_rows(given, rows)
                found = self._attempt(piece, kind, None if guess is None else guess[rows])
                if np.count_nonzero(found["outcome"]):
                    found = self._improve(piece, kind, found)
                pieces.append(found)
        return joined(pieces)

    def follow(self, given: Rows, kind: Kind, anchor: Rows, stages: int) -> Rows:
        """As `roots`, by stages from the anchors' ``"x"``, ``"state"`` and ``"rate"``."""
        way = self.equations.inputs.way(given["x"], anchor["x"])
        found = anchor
        strayed = np.zeros(len(way), dtype=bool)
        with np.errstate(all="ignore"):
            for rest in np.linspace(1, 0, stages + 1)[1:]:
                moved = {"x": given["x"] + rest * way}
                if kind.timed:
                    moved["rate"] = given["rate"] * (anchor["rate"] / given["rate"]) ** rest
                found = self._attempt(given | moved, kind, found["state"])
                strayed |= found["strayed"]
        return found | {"outcome": np.maximum(found["outcome"], strayed * Outcome.STRAYED)}

    @property
    def _remedy(self) -> str:
        """What a user can do about a solve that fails."""
        if self.equations.starts is not None:
            return "Check that your own solver has a solution there, and add solves near it."
        return 'Add solves near the query, or fit with inputs="boundary".'

    def _balance(self, kind: Kind) -> Balance:
        """The traced circuit. All routines of one kind share its graph."""
        if kind not in self._balances:
            self._balances[kind] = Balance(self.equations, self.equations.operating_point(*kind))
        return self._balances[kind]

    def _iteration(self, balance: Balance) -> Routine:
        storage = self.equations.storage
        advanced: dict[str, ArrayLike] = {}
        if storage and not balance.at.at_rest:
            advanced = {"history": storage.after(balance.at), "suspect": storage.strays(balance.at)}
        return Routine(
            graph_of(balance.at.x),
            {"guess": self._guess(balance)},
            advanced,
            {"residual": balance.residual},
            {"matrix": balance.matrix},
            unknown="state",
        )

    def _guess(self, balance: Balance) -> Array:
        at = balance.at
        if self.equations.storage and not at.at_rest:
            return self.equations.storage.guess(at.history)
        if self.equations.starts:
            return self.equations.starts.guess(at.points.coordinates[0])
        return balance.root(balance.linear_residual)

    def _attempt(self, given: Rows, kind: Kind, states: np.ndarray | None) -> Rows:
        """One run of Newton's method. It strays if it starts or ends against the orientation.

        From such a start, it may go to any solution.
        """
        system = _System(self.iteration(kind), given)
        start = system.guess if states is None else states
        root = newton(system, start, self.equations.unit, self.equations.rough)
        found = {"state": root.states}
        strayed = np.zeros(len(start), dtype=bool)
        if kind.timed:
            advanced = system.advance(root.states)
            found |= {"history": advanced["history"], "rate": given["rate"]}
            strayed = advanced["suspect"] > 0
        if wanted := self.wanted_orientation(kind):
            for matrices in root.matrices or [system.matrix()]:
                strayed |= orientation(matrices) != wanted
        return found | {
            "strayed": strayed,
            "outcome": np.where(root.failed, Outcome.FAILED, strayed),
        }

    def _improve(self, given: Rows, kind: Kind, first: Rows) -> Rows:
        """Solve again, from their anchors, the rows that a first attempt lost."""
        found = {name: array.copy() for name, array in first.items()}

        def retry(formula: Formula, stages: int, best: Outcome) -> None:
            rows = np.flatnonzero(found["outcome"] > best)
            if not len(rows):
                return
            lost = some_rows(given, rows)
            anchor = self.routine(formula, kind)(lost)
            if not stages:
                lost = lost | {"rate": np.minimum(lost["rate"], anchor["rate"])}
            later = self.follow(lost, kind, anchor, stages or 1)
            later["outcome"] = np.maximum(later["outcome"], best)
            better = later["outcome"] < found["outcome"][rows]
            for name, array in found.items():
                array[rows[better]] = later[name][better]

        if not self.anchors(kind):
            return found
        nearest, *rivals = self.anchors(kind)
        for stages in STAGES:
            retry(nearest, stages, Outcome.FOLLOWED)
        for rival in rivals:  # where the likelier branch has ended, the other is all that is left
            retry(rival, STAGES[0], Outcome.STRAYED)
        if kind.timed:  # a step too short to solve goes its share of the way of its anchor's
            retry(nearest, 0, Outcome.STRAYED)
        return found


def _is_linear(balance: Balance) -> bool:
    return balance.is_linear


def _solved(balance: Balance, wanted: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
    state = balance.at.state
    found = {name: like(value, state) for name, value in wanted.items()}
    found |= {"state": state, "results": balance.results}
    if balance.equations.storage and balance.at.at_rest:
        found["undetermined"] = ~(np.abs(balance.sensitivity).max() < _SINGULAR)
    if not balance.is_linear:
        return dict(found)
    known = (state, balance.root(balance.residual)), (balance.given("strayed"), 0.0)
    return dict(zip(found, substituted(list(found.values()), *known)))


def _nearest_anchor(balance: Balance) -> dict[str, ArrayLike]:
    storage = balance.equations.storage
    own = storage.anchor(balance.at) if storage and not balance.at.at_rest else None
    return (own or _training_solve(balance, 1))._asdict()


def _rival_anchor(balance: Balance) -> dict[str, ArrayLike]:
    return _training_solve(balance, -1)._asdict()


def _training_solve(balance: Balance, side: int) -> Anchor:
    at = balance.at
    starts = balance.equations.starts
    assert starts is not None
    chosen = starts.nearest(at.points.coordinates[0], side)
    x = at.x + at.layout.inputs.way(at.x, chosen @ starts.x)
    return Anchor(x, chosen @ starts.states, at.rate)
