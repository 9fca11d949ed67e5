"""The circuits of some parts of one model, each condensed to its ports.

Near the coefficients c0 at which a part was last evaluated, its readings and its state are

    y = y0 + (c - c0) @ slopes,        v = v0 + (c - c0) @ moves.

The state follows that tangent and takes one Newton step, so an iteration of the whole costs each
part one evaluation. A part that hardly moves just stays on its tangent, which has no round-off of
its own: so the joints balance to the round-off of a linear solve.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple, NoReturn

import numpy as np

from dolfinx_whitneygp.circuit.bands.model import Carried
from dolfinx_whitneygp.circuit.engine import Answers
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.solve.solver import Kind
from dolfinx_whitneygp.circuit.solve.task import Outcome
from dolfinx_whitneygp.coupling.component import Component
from dolfinx_whitneygp.program.routine import Rows, some_rows

_AT_ONCE = 512  # parts whose tangents stay in the cache together
#: Of a coefficient's span, and of the state: a change that is left to the tangent. The error is its
#: square, or with an older tangent about a tenth of it.
_STILL = 1e-6
_SAME_STEP = 0.1  # of a step's length: a change after which its tangent still serves
#: Of the change of c: a correction of the state whose square is far below the next Newton step.
_MINOR = 0.1
_FAR = 0.1  # of the state: a correction from which Newton's method needs its safeguards
_CORRECTIONS = 4  # plain Newton steps on a state, after which it is searched for


def chunks(count: int) -> Iterator[slice]:
    """Slices that cover ``count`` parts, each few enough for their matrices to stay in cache."""
    return (slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE))


class Tangent(Enum):
    """What the parts do when they are moved."""

    #: They are linearised there, as in Newton's method.
    NEW = auto()
    #: They are evaluated there, and keep their tangents, as in the chord method.
    KEPT = auto()
    #: They follow their tangents.
    FOLLOWED = auto()


class Unsolved(Exception):
    """The circuits of some ``rows`` have no solution."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__()
        self.rows = rows


class Settled(NamedTuple):
    """The parts of a batch at a solution.

    Attributes:
        x: Their inputs.
        coefficients: Their c.
        states: Their states.
        readings: Their y.
        std: The standard deviation of y, at these very inputs.
        reasons: The rows that each reason holds for.
        carried: After a step, what each carries to the next.
    """

    x: np.ndarray
    coefficients: np.ndarray
    states: np.ndarray
    readings: np.ndarray
    std: np.ndarray
    reasons: dict[str, np.ndarray]
    carried: Carried | None


class Batch:
    """The states, readings and tangents of some parts of one model. Not collective.

    Attributes:
        component: The parts' model.
        is_unknown: The mask ``(parts, ports)`` of the ports that are joints, and not terminals.
        coefficients: Their c, ``(parts, c)``.
        readings: Their y there, ``(parts, y)``.
        slopes: dy/dc, ``(parts, c, y)``.
        version: Counts the changes of the slopes.
        length: The length of the step in time, or 0 at rest.
    """

    def __init__(self, component: Component, is_unknown: np.ndarray) -> None:
        self.component = component
        self.is_unknown = is_unknown
        count = len(is_unknown)
        self._engine = engine = component.engine
        width = len(component.trial)
        states = engine.layout.states
        readings = component.source.stop
        self.coefficients = np.zeros((count, width))
        self.readings = np.zeros((count, readings))
        self.slopes = np.zeros((count, width, readings))
        self.version = 0
        self.length = 0.0
        # The module's c0, y0, v0 and moves, and the responses of `component.condensed`.
        self._origins = np.zeros((count, width))
        self._at_origins = np.zeros((count, readings))
        self._states = np.zeros((count, states))
        self._moves = np.zeros((count, width, states))
        self._responses = np.zeros((count, states, states + readings))
        #: For each part, the relative change of c beyond which it is evaluated again. It is
        #: negative while the state has not converged.
        self._reach = np.full(count, -1.0)
        self._has_states = False
        self._has_tangents = False
        self._query = Query(np.zeros((count, 0)))
        self._carried: Carried | None = None
        self._step: Rows = {}

    @property
    def is_unsettled(self) -> bool:
        """Whether a state's last correction was too large to be its last."""
        return bool((self._reach < 0).any())

    def pose(self, query: Query, carried: Carried | None = None, length: float = 0.0) -> None:
        """Set the inputs that c does not; for a step, also each part's start and the length."""
        self._engine.check(query.x, at_rest=carried is None)
        self._has_states = self._has_states and carried is not None
        self._has_tangents &= self._has_states and abs(length - self.length) < _SAME_STEP * length
        self._query = query
        self._carried = carried
        self._step = {}
        self.length = length
        if carried is not None:
            steps = self._engine.taken(np.array([length]))
            self._step = {"history": carried.history, "step": steps, "rate": 1 / steps}
        self._reach[:] = -1

    def resume(self, settled: Settled) -> None:
        """Take the inputs and the states of an earlier steady solution."""
        self.pose(Query(settled.x))
        self._origins[:] = settled.coefficients
        self._states[:] = settled.states
        self._has_states = True

    def move(self, coefficients: np.ndarray, tangent: Tangent = Tangent.NEW) -> None:
        """Set c, and update the states and the readings as ``tangent`` says.

        Raises:
            Unsolved: If a circuit has no solution there.
        """
        self.coefficients = coefficients
        if len(coefficients) and not self._has_states:
            self._start()
        changes = coefficients - self._origins
        sizes = np.abs(changes / self.component.spans).max(1, initial=0)
        rows = np.flatnonzero((sizes > self._reach) & (tangent != Tangent.FOLLOWED))
        keeps = tangent == Tangent.KEPT and self._has_tangents
        for piece in chunks(len(rows)):
            # A slice spares the copies of the parts' matrices.
            own = piece if len(rows) == len(coefficients) else rows[piece]
            states = self._states[own] + _along(changes[own], self._moves[own])
            self._correct(own, states, np.maximum(_MINOR * sizes[own], _STILL), keeps)
        self._has_tangents = True
        self.readings = self._at_origins
        if len(rows) < len(coefficients):
            self.readings = self._at_origins + _along(coefficients - self._origins, self.slopes)

    def settled(self) -> Settled:
        """The parts where they are now, with their bands."""
        component = self.component
        engine = self._engine
        x = component.inputs_at(self._query.x, self.coefficients)
        states = self._states + _along(self.coefficients - self._origins, self._moves)
        std = np.zeros(self.readings.shape)
        reasons: dict[str, np.ndarray] = {}
        carried = None if self._carried is None else Carried(*map(np.empty_like, self._carried))
        for piece in chunks(len(x)):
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
            for reason, flags in answers.flags.items():
                reasons.setdefault(reason, np.zeros(len(x), dtype=bool))[piece] = flags
        return Settled(x, self.coefficients, states, self.readings.copy(), std, reasons, carried)

    def _given(self, rows: np.ndarray) -> Rows:
        given = some_rows(self._query.given | self._step, rows)
        return given | {"x": self.component.inputs_at(given["x"], self.coefficients[rows])}

    def _start(self) -> None:
        """All parts set out from the first one's state."""
        self._states[:] = self._searched(np.arange(1))
        self._origins[:] = self.coefficients
        self._has_states = True

    def _correct(
        self, own: np.ndarray | slice, states: np.ndarray, allowed: np.ndarray, keeps: bool
    ) -> None:
        """Take Newton steps on the states of the parts ``own``, until one is within ``allowed``.

        With ``keeps`` the first step uses the old tangent. A part whose step is `_FAR` goes to the
        circuit's own safeguarded search.
        """
        equations = self._engine.equations
        rows = np.arange(len(self._states))[own]
        is_affine = self._engine.solver.is_linear(Kind(bool(self._step), self._profiles))
        if equations.starts is not None and equations.starts.forks:
            states = self._searched(rows)  # only a search knows the likelier solution
        for attempt in range(_CORRECTIONS + 1):
            corrections = self._evaluate(own, rows, states, keeps)
            states = states + corrections
            shares = np.abs(corrections).max(1) / (equations.unit + np.abs(states).max(1))
            self._origins[own] = self.coefficients[own]
            self._states[own] = states
            is_exact = is_affine and not keeps
            reach = np.inf if is_exact and self.component.is_linear else _STILL
            self._reach[own] = np.where(is_exact | (shares <= _STILL), reach, -1)
            limit = _FAR if keeps else np.minimum(allowed, _FAR)
            is_near = is_exact | (shares <= limit) | (attempt == _CORRECTIONS)
            is_left = ~(is_near & np.isfinite(shares + self._at_origins[own].sum(1)))
            if not is_left.any():
                return
            rows, states, allowed, shares = (a[is_left] for a in (rows, states, allowed, shares))
            own = rows
            keeps = False
            is_lost = ~(shares < _FAR) | (attempt == _CORRECTIONS - 1)
            if is_lost.any():
                states[is_lost] = self._searched(rows[is_lost])
        self._lose(rows)

    def _evaluate(
        self, own: np.ndarray | slice, rows: np.ndarray, states: np.ndarray, keeps: bool
    ) -> np.ndarray:
        """Give a Newton step on some parts' states, and store their y after it."""
        component = self.component
        formula = component.uncondensed if keeps else component.condensed
        given = self._given(rows) | {"state": states}
        found = self._engine.solver.evaluate(formula, given, self._profiles)
        if not keeps:
            self._responses[own] = found["responses"]
            self._moves[own] = found["moves"]
            self.slopes[own] = found["slopes"]
            self.version += 1
        changes = _along(found["residual"], self._responses[own])
        corrections, of_readings = np.split(changes, [states.shape[1]], axis=1)
        self._at_origins[own] = found["readings"] + of_readings
        if len(jumps := component.seams.jumps):
            acting = component.seams.acting(self.is_unknown[own])
            currents = jumps @ np.eye(component.source.stop)[component.rows]
            self._at_origins[own] -= (self.coefficients[own] @ jumps.T * acting) @ currents
            if not keeps:
                self.slopes[own] -= (jumps.T * acting[:, None]) @ currents
        return corrections

    @property
    def _profiles(self) -> tuple[str, ...]:
        return tuple(self._query.profiles)

    def _searched(self, rows: np.ndarray) -> np.ndarray:
        """The states of some parts, by the search that a lone query or step uses."""
        found = self._engine.solver.search(self._given(rows), self._profiles)
        if (is_lost := found["outcome"] >= Outcome.FAILED).any():
            self._lose(rows[is_lost])
        return found["state"].copy()

    def _lose(self, rows: np.ndarray) -> NoReturn:
        """Raise `Unsolved`, and make the next move start afresh."""
        self._has_states = False
        self._has_tangents = False
        self._reach[:] = -1
        self._moves[:] = 0
        raise Unsolved(rows)


def _along(changes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """``changes @ slopes`` for each part."""
    return (changes[:, None] @ slopes)[:, 0]
