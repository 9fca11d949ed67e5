"""The circuits of some parts of one model, each condensed to its ports.

Near the coefficients c0 at which a part was last linearised, its readings and its state are

    y = y0 + (c - c0) @ slopes,        v = v0 + (c - c0) @ moves.

The state follows that tangent and takes one Newton step, so an iteration of the whole costs each
part one linearisation. A part that hardly moves keeps its tangent, which has no round-off of its
own: so the joints balance to the round-off of a linear solve.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.model import Carried
from dolfinx_whitneygp.circuit.engine import Answers
from dolfinx_whitneygp.circuit.queries import Query
from dolfinx_whitneygp.circuit.solver import Kind
from dolfinx_whitneygp.circuit.task import Outcome
from dolfinx_whitneygp.coupling.component import Component
from dolfinx_whitneygp.program.routine import Rows, some_rows

_AT_ONCE = 512  # parts whose tangents stay in the cache together
#: Of a coefficient's span, and of the state: a change whose square is round-off.
_STILL = 1e-6
#: Of the change of c: a correction of the state whose square is far below the next Newton step.
_MINOR = 0.1
_FAR = 0.1  # of the state: a correction from which Newton's method needs its safeguards
_CORRECTIONS = 4


def pieces(count: int) -> Iterator[slice]:
    """Slices of so many parts, for work on their matrices."""
    return (slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE))


class Unsolved(Exception):
    """The circuits of some ``rows`` have no solution."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__()
        self.rows = rows


class Settled(NamedTuple):
    """The parts of a batch at a solution.

    Attributes:
        x: Their inputs.
        states: Their states.
        readings: Their y.
        std: The standard deviation of that, at these very inputs.
        outside: Whether each has left its training.
        reasons: The rows that each reason holds for.
        carried: After a step, what each carries to the next.
    """

    x: np.ndarray
    states: np.ndarray
    readings: np.ndarray
    std: np.ndarray
    outside: np.ndarray
    reasons: dict[str, np.ndarray]
    carried: Carried | None


class Batch:
    """Not collective.

    Args:
        component: The parts' model.
        is_unknown: The mask ``(parts, ports)`` of the ports that are no terminals.

    Attributes:
        component: Likewise.
        is_unknown: Likewise.
        coefficients: Their c.
        readings: Their y there.
        slopes: Its derivatives, ``(parts, c, y)``.
        version: Counts the changes of those.
        length: That of the step, or 0 at rest.
    """

    def __init__(self, component: Component, is_unknown: np.ndarray) -> None:
        self.component = component
        self.is_unknown = is_unknown
        count = len(is_unknown)
        self._engine = engine = component.engine
        width = len(component.trial)
        self.coefficients = np.zeros((count, width))
        self.readings = np.zeros((count, component.source.stop))
        self.slopes = np.zeros((count, width, component.source.stop))
        self.version = 0
        self.length = 0.0
        self._origins = np.zeros((count, width))
        self._at_origins = np.zeros(self.readings.shape)
        self._states = np.zeros((count, engine.layout.states))
        self._moves = np.zeros((count, width, engine.layout.states))
        self._is_stale = np.ones(count, dtype=bool)
        self._has_states = False
        self._query = Query(np.zeros((count, 0)))
        self._carried: Carried | None = None
        self._step: Rows = {}

    def pose(self, query: Query, carried: Carried | None = None, length: float = 0.0) -> None:
        """Take the other inputs; for a step also its length, and a row for each part's start."""
        self._engine.check(query.x, at_rest=carried is None)
        self._has_states = self._has_states and carried is not None
        self._query = query
        self._carried = carried
        self._step = {}
        self.length = length
        if carried is not None:
            steps = self._engine.taken(np.array([length]))
            self._step = {"history": carried.history, "step": steps, "rate": 1 / steps}
        self._is_stale[:] = True

    def move(self, coefficients: np.ndarray) -> None:
        """Go to other c.

        Raises:
            Unsolved: If a circuit has no solution there.
        """
        self.coefficients = coefficients
        if not (self._has_states or not len(coefficients)):
            self._start()
        changes = coefficients - self._origins
        sizes = np.abs(changes / self.component.spans).max(1, initial=0)
        is_moved = (sizes > _STILL) & (not self.component.is_linear)
        rows = np.flatnonzero(self._is_stale | is_moved)
        for piece in pieces(len(rows)):
            own = rows[piece]
            states = self._states[own] + _along(changes[own], self._moves[own])
            self._linearise(own, states, np.maximum(_MINOR * sizes[own], _STILL))
        self.readings = self._at_origins
        if len(rows) < len(coefficients):
            self.readings = self._at_origins + _along(coefficients - self._origins, self.slopes)
        self.version += bool(len(rows))

    def settled(self) -> Settled:
        """The parts where they are now, with their bands."""
        component = self.component
        engine = self._engine
        x = component.inputs_at(self._query.x, self.coefficients)
        states = self._states + _along(self.coefficients - self._origins, self._moves)
        std = np.zeros(self.readings.shape)
        outside = np.zeros(len(x), dtype=bool)
        reasons: dict[str, np.ndarray] = {}
        carried = None if self._carried is None else Carried(*map(np.empty_like, self._carried))
        for piece in pieces(len(x)):
            query = Query(x, self._query.profiles).take(piece)
            answers: Answers
            if self._carried is None or carried is None:
                answers = engine.predict(query, component.superposes, states[piece])
            else:
                starts = self._carried.row(piece)
                steps = engine.steps_at(starts, query.x, self._step["step"], states[piece])
                answers = steps.answers
                for whole, part in zip(carried, steps.carried):
                    whole[piece] = part
            own = answers.summary[:, engine.parts["std"]]
            std[piece, : component.source.start] = np.sqrt(own**2 @ component.reading.T**2)
            outside[piece] = answers.summary[:, -1] > 0
            for reason, flags in answers.flags.items():
                reasons.setdefault(reason, np.zeros(len(x), dtype=bool))[piece] = flags
        return Settled(x, states, self.readings.copy(), std, outside, reasons, carried)

    def _given(self, rows: np.ndarray) -> Rows:
        given = some_rows(self._query.given | self._step, rows)
        return given | {"x": self.component.inputs_at(given["x"], self.coefficients[rows])}

    def _start(self) -> None:
        """All parts set out from the first one's state."""
        self._states[:] = self._searched(np.arange(1))
        self._origins[:] = self.coefficients
        self._is_stale[:] = True
        self._has_states = True

    def _linearise(self, rows: np.ndarray, states: np.ndarray, allowed: np.ndarray) -> None:
        """Correct the states until a correction is within what is ``allowed``."""
        equations = self._engine.equations
        solver = self._engine.solver
        profiles = tuple(self._query.profiles)
        is_affine = solver.is_linear(Kind(bool(self._step), profiles))
        if equations.starts is not None and equations.starts.forks:
            states = self._searched(rows)  # only a search knows the likelier solution
        for attempt in range(_CORRECTIONS + 1):
            given = self._given(rows) | {"state": states}
            found = solver.evaluate(self.component.condensed, given, profiles)
            self._add_seams(rows, found["readings"], found["slopes"])
            states = states + found["correction"]
            sizes = equations.unit + np.abs(states).max(1)
            shares = np.abs(found["correction"]).max(1) / sizes
            is_finite = np.isfinite(shares + found["readings"].sum(1))
            is_near = is_affine | (shares <= np.minimum(allowed, _FAR)) | (attempt == _CORRECTIONS)
            is_done = is_finite & is_near
            done = slice(None) if is_done.all() else is_done
            kept = rows[done]
            self._origins[kept] = self.coefficients[kept]
            self._at_origins[kept] = found["readings"][done]
            self._states[kept] = states[done]
            self._moves[kept] = found["moves"][done]
            self.slopes[kept] = found["slopes"][done]
            self._is_stale[kept] = (shares[done] > _STILL) & (not is_affine)
            if is_done.all():
                return
            rows, states, allowed, shares = (a[~is_done] for a in (rows, states, allowed, shares))
            is_lost = ~(shares < _FAR) | (attempt == _CORRECTIONS - 1)
            if is_lost.any():
                states[is_lost] = self._searched(rows[is_lost])
        raise Unsolved(rows)

    def _add_seams(self, rows: np.ndarray, readings: np.ndarray, slopes: np.ndarray) -> None:
        seams = self.component.seams
        if len(seams.jumps):
            acting = seams.acting(self.is_unknown[rows])
            currents = seams.jumps @ np.eye(readings.shape[1])[self.component.rows]
            readings -= (self.coefficients[rows] @ seams.jumps.T * acting) @ currents
            slopes -= (seams.jumps.T * acting[:, None]) @ currents

    def _searched(self, rows: np.ndarray) -> np.ndarray:
        """The states that a query or a step of each would find."""
        found = self._engine.solver.search(self._given(rows), tuple(self._query.profiles))
        if (is_lost := found["outcome"] >= Outcome.FAILED).any():
            raise Unsolved(rows[is_lost])
        return found["state"].copy()


def _along(changes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return (changes[:, None] @ slopes)[:, 0]
