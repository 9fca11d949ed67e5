"""The one solve, at rest or in a step: ``residual(v) = 0``.

A formula of the solution is traced once, as a `Task`. The compiled library performs that, or else
NumPy does. A step's fluxes and its source are means over the step, so what is stored changes by the
step times their difference.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.solve.fallback import NumPyTask
from dolfinx_whitneygp.circuit.solve.native.calls import CompiledTask
from dolfinx_whitneygp.circuit.solve.native.instructions import Numbers
from dolfinx_whitneygp.circuit.solve.native.library import library
from dolfinx_whitneygp.circuit.solve.native.procedure import Procedure
from dolfinx_whitneygp.circuit.solve.task import (
    Formula,
    Outcome,
    Performer,
    Task,
    evaluating,
    searching,
    solving,
)
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.program.derivative import jacobian
from dolfinx_whitneygp.program.routine import Found
from dolfinx_whitneygp.program.tracing import Array

#: Makes a task of a formula.
Purpose = Callable[[Balance, Formula], Task]
_ROWS_NAMED = 10  # an error lists at most so many of the queries that failed


class Kind(NamedTuple):
    """Which equations a task is of: a step's or those at rest, with which profiles."""

    timed: bool = False
    profiles: tuple[str, ...] = ()


REST = Kind()
STEP = Kind(timed=True)


class StepError(ConvergenceError):
    """A run has no answer from the step with the index ``step`` on."""

    def __init__(self, message: str, step: int = 0) -> None:
        super().__init__(message)
        self.step = step


def nothing_more(balance: Balance) -> dict[str, Array]:
    """The `Formula` for a caller that wants only the solution."""
    return {}


def all_currents(balance: Balance) -> dict[str, Array]:
    """The `Formula` of the ``"currents"`` at all terminals."""
    return {"currents": np.concatenate([balance.residual, -balance.raw_results])}


def linearisation(balance: Balance) -> dict[str, Array]:
    """The `Formula` of those ``"currents"``, and of their ``"slopes"`` by the state."""
    currents = all_currents(balance)["currents"]
    return {"currents": currents, "slopes": jacobian(currents, balance.at.state)}


class Solver:
    """Solves one circuit, and keeps the tasks that it has made of it.

    Arrays are given by name, as `Equations.operating_point` names them. Threads may share it.

    Attributes:
        equations: The circuit.
        tracing: Tracing adds to a graph, so only the thread that has this lock may.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.tracing = threading.RLock()
        self._balances: dict[Kind, Balance] = {}
        self._performers: dict[Hashable, Performer] = {}

    def __reduce__(self) -> tuple[type[Solver], tuple[Equations]]:
        return Solver, (self.equations,)

    def balance(self, kind: Kind) -> Balance:
        """The traced circuit. All tasks of one kind share its graph."""
        with self.tracing:
            if kind not in self._balances:
                at = self.equations.operating_point(*kind)
                self._balances[kind] = Balance(self.equations, at)
            return self._balances[kind]

    def solve(
        self, query: Query, formula: Formula = nothing_more, guess: Array | None = None
    ) -> Found:
        """The steady ``"state"`` and ``"results"`` of each row, and a formula there.

        The formula may read whether the solve has ``"strayed"``.

        Raises:
            ConvergenceError: If any row has no solution.
        """
        found, answered = self.attempt(query, formula, guess)
        if not answered:
            raise ConvergenceError(self._why_unanswered(found["outcome"]))
        return found

    def attempt(
        self, query: Query, formula: Formula, guess: Array | None = None
    ) -> tuple[Found, bool]:
        """As `solve`, but failures are told by each row's ``"outcome"``.

        Also gives whether all rows have an answer.
        """
        kind = Kind(False, tuple(query.profiles)) if query.profiles else REST
        given = query.given if guess is None else query.given | {"state": guess}
        return self._performer(solving, formula, kind).rows(given)

    def roots(self, x: np.ndarray, guess: Array | None = None) -> Found:
        """Each row's steady ``"state"`` and its ``"outcome"``, even if that is a failure.

        From a guess there is one run of Newton's method, and no continuation.
        """
        given = {"x": x} if guess is None else {"x": x, "state": guess}
        return self._performer(searching, nothing_more, REST).rows(given, guess is None)[0]

    def search(self, given: Found, profiles: tuple[str, ...] = ()) -> Found:
        """As `roots`, without a guess. With a ``"history"``, each row is a step of its own."""
        kind = Kind("history" in given, profiles)
        return self._performer(searching, nothing_more, kind).rows(given)[0]

    def is_linear(self, kind: Kind) -> bool:
        """Whether the residual is affine in the state."""
        with self.tracing:
            return self.balance(kind).is_linear

    def run(self, formula: Formula, start: Found, x: np.ndarray, steps: np.ndarray) -> Found:
        """A formula after each of some steps, with all that `solving` gives.

        ``start`` has one row of the ``"history"``, and of all else that the formula carries.

        Raises:
            StepError: If a step has no solution.
        """
        given = {"x": x, "step": steps, "rate": 1 / steps}
        found, answered = self._performer(solving, formula, STEP).run(start, given)
        if answered:
            return found
        step = int(np.argmax(found["outcome"] >= Outcome.FAILED))
        if found["outcome"][step] == Outcome.FAILED and not self.is_linear(STEP):
            remedy = "Take shorter steps, or add runs with inputs like these."
            raise StepError(f"Newton's method did not solve step {step}. {remedy}", step)
        raise StepError(
            f"The run overflows, or is singular, at step {step}. Check its inputs there.", step
        )

    def evaluate(self, formula: Formula, given: Found, profiles: tuple[str, ...] = ()) -> Found:
        """A formula at given states. With a ``"history"`` it is that of a step."""
        kind = Kind("history" in given, profiles)
        return self._performer(evaluating, formula, kind).rows(given)[0]

    def cost(self, formula: Formula, kind: Kind) -> int:
        """About how many multiply-adds it takes to solve one row, with a formula."""
        with self.tracing:
            return Procedure(solving(self.balance(kind), formula), Numbers()).cost

    def _performer(self, purpose: Purpose, formula: Formula, kind: Kind) -> Performer:
        key = purpose, formula, kind
        if (performer := self._performers.get(key)) is None:
            compiled = library()
            with self.tracing:
                task = purpose(self.balance(kind), formula)
                performer = NumPyTask(task) if compiled is None else CompiledTask(compiled, task)
            self._performers[key] = performer
        return performer

    def _why_unanswered(self, outcomes: np.ndarray) -> str:
        remedy = 'Add solves near the query, or fit with inputs="boundary".'
        if self.equations.starts is not None:
            remedy = "Check that your own solver has a solution there, and add solves near it."
        if len(failed := np.flatnonzero(outcomes == Outcome.FAILED)):
            rows = failed[:_ROWS_NAMED].tolist()
            return f"Newton's method did not solve the circuit for queries {rows}. {remedy}"
        if Outcome.UNDETERMINED in outcomes:
            return (
                "These inputs fix no steady state, as where nothing leaves the domain. Use "
                "simulate, with a number or a field as initial."
            )
        return (
            "The fluxes overflow, or the circuit is singular: the inputs are too far outside "
            f"training. {remedy}"
        )
