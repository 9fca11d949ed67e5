"""A circuit with its error model: the formulas of its answers, and its runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.bands.extrapolation import Caution, Coverage
from dolfinx_whitneygp.circuit.bands.model import Band, Carried, ErrorModel, flag
from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.queries import Query
from dolfinx_whitneygp.circuit.solver import Formula, Solver
from dolfinx_whitneygp.circuit.stepper import STEP, check_finite, march
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint, Storage
from dolfinx_whitneygp.program.routine import Rows, joined, some_rows
from dolfinx_whitneygp.program.tracing import Array, is_zero, substituted

_FLAG = "flag: "  # starts the name of a result that says whether the rest of its name is true
_NEXT = "next "  # starts the name of what a step carries to the next


class Answers(NamedTuple):
    """The answers to rows of inputs, or to the steps of a run.

    Attributes:
        band: Their values and bands.
        source: The integral of each component's sources and reactions.
        solved: What the circuit was solved at, for other formulas of the same solutions.
        reasons: The ways in which any of them is outside training, in words.
    """

    band: Band
    source: np.ndarray
    solved: Rows
    reasons: list[str]


class Steps(NamedTuple):
    """The answers to a run; what each step leaves; and the field's standard deviation there, in
    units of its basis' profile."""

    answers: Answers
    carried: Carried
    field_deviation: np.ndarray


class Trial(NamedTuple):
    """For each step of a run: its results, the history after it, the estimated errors of the
    results and last of the field, and whether the state is unlike those of training."""

    results: np.ndarray
    history: np.ndarray
    errors: np.ndarray
    lost: np.ndarray


class Engine:
    """Answers queries and runs.

    Attributes:
        equations: The circuit.
        errors: Its error model.
        solver: Solves it.
    """

    def __init__(self, equations: Equations, errors: ErrorModel) -> None:
        errors.check(equations)
        self.equations = equations
        self.errors = errors
        self.solver = Solver(equations)
        self.inputs = equations.inputs
        self.layout = equations.layout
        self._formulas: dict[tuple[bool, bool, bool], Formula] = {}

    def __reduce__(self) -> tuple[type[Engine], tuple[Equations, ErrorModel]]:
        return Engine, (self.equations, self.errors)

    @cached_property
    def coverage(self) -> Coverage:
        """What training covered."""
        return Coverage(self.equations)

    def require_storage(self) -> Storage:
        """The circuit's `Storage`, or an error that says how to get one."""
        if self.equations.storage is None:
            raise ValueError(
                "simulate needs a model of runs in time, but this one is steady. Use predict, or "
                "add runs to the dataset with data.trajectory and fit again."
            )
        return self.equations.storage

    def predict(self, query: Query, superposes: bool = True) -> Answers:
        """The steady answers. ``superposes`` is as in `Coverage`.

        Raises:
            ConvergenceError: If a row has none.
        """
        self._check(query.x)
        found = self.solver.solve(query, self._formula(False, superposes, query.x))
        return _answers(found, query.given | {"state": found["state"]})

    def run(self, start: Carried, x: np.ndarray, steps: np.ndarray) -> Steps:
        """Take some steps, each with its own inputs.

        Raises:
            StepError: If one has no answer.
        """
        self._check(x)
        found, solved = self._stepped(self._formula(True, True, x), start, x, steps)
        return Steps(_answers(found, solved), _carried(found), found["field"])

    def trial(
        self, history: np.ndarray, memory: np.ndarray, x: np.ndarray, steps: np.ndarray
    ) -> Trial:
        """The same for validation, with the estimator's word alone."""
        found, _ = self._stepped(self._trial, self._fresh(history, memory), x, steps)
        return Trial(found["values"], found[_NEXT + "history"], found["errors"], found["lost"] > 0)

    def steady_start(self, x: np.ndarray) -> tuple[Carried, list[str]]:
        """The start from the steady state of one row, and the ways in which it is suspect."""
        self._check(x)
        found = self.solver.solve(Query(x), self.steady_start_formula)
        return Carried(*(part[0] for part in _carried(found))), _reasons(found)

    def uniform_start(self, values: Array) -> Carried:
        """The start from the field that has one value in each component."""
        history = self.require_storage().uniform(values)
        return self._fresh(history, self.errors.estimator.after_uniform(values))

    def projected_start(self, history: np.ndarray, missed: float) -> Carried:
        """The start from a field, of which the history lacks the share ``missed``."""
        memory = self.errors.estimator.after_projection(history, missed, self.equations.unit)
        return self._fresh(history, memory)

    def amount(self, history: np.ndarray, x: np.ndarray) -> np.ndarray:
        """How much of each component a history holds, at one row of inputs."""
        found = self.solver.evaluate(_amount, {"x": x, "history": history[None]})
        return np.nan_to_num(found["amount"][0], posinf=0, neginf=0)

    def covariance(self, balance: Balance) -> dict[str, ArrayLike]:
        """The `Formula` of `ErrorModel.covariance`."""
        return {"covariance": self.errors.covariance(balance)}

    def state_deviation(self, balance: Balance) -> dict[str, ArrayLike]:
        """The `Formula` of `ErrorModel.state_deviation`."""
        return {"deviation": self.errors.state_deviation(balance)}

    def _stepped(
        self, formula: Formula, start: Carried, x: np.ndarray, steps: np.ndarray
    ) -> tuple[Rows, Rows]:
        """A formula at each step, and the steps' operating points."""
        solved = march(self.solver, start.history, x, steps)
        routine = self.solver.routine(formula, STEP)
        before = {name: np.asarray(value, float)[None] for name, value in start._asdict().items()}
        pieces = []
        for first in range(0, len(x), routine.rows_at_once):
            found = routine(before | some_rows(solved, slice(first, first + routine.rows_at_once)))
            before = {name: found[_NEXT + name][-1:] for name in before if _NEXT + name in found}
            pieces.append(found)
        found = joined(pieces)
        check_finite(found["values"])
        return found, solved

    def _trial(self, balance: Balance) -> dict[str, ArrayLike]:
        errors, means = self.errors.estimated_step(balance)
        found: dict[str, ArrayLike] = {
            "values": balance.results,
            "errors": np.append(errors.results, errors.field),
            "lost": flag(balance, errors.cautions),
            _NEXT + "history": self.require_storage().after(balance.at),
            _NEXT + "memory": means,
        }
        return self._as_marched(balance, found)

    def _fresh(self, history: Array, memory: Array) -> Carried:
        return Carried(history, memory, np.zeros(len(self.layout.sizes)), np.zeros(()))

    def _check(self, x: np.ndarray) -> None:
        if np.count_nonzero(x[:, self.inputs.source]) and not self.equations.takes_source:
            raise ValueError(
                "A model of a system, or with its sources in its form, takes no source in a query. "
                "To vary one, train with its size as a parameter."
            )

    def _formula(self, timed: bool, superposes: bool, x: np.ndarray) -> Formula:
        """Rows that are in range get a program without all that extrapolation needs."""
        inside = self.inputs.within(x)
        key = timed, superposes, inside
        if key not in self._formulas:
            coverage = self.coverage if superposes else Coverage(self.equations, False)
            method: Callable[..., dict[str, ArrayLike]] = self._step if timed else self._answer
            self._formulas[key] = partial(method, coverage, inside)
        return self._formulas[key]

    def _answer(self, coverage: Coverage, inside: bool, balance: Balance) -> dict[str, ArrayLike]:
        band, cautions = self.errors.at_rest(balance, coverage, inside)
        return _named(band, balance, cautions)

    def _step(self, coverage: Coverage, inside: bool, balance: Balance) -> dict[str, ArrayLike]:
        band, cautions, carried, field = self.errors.in_step(balance, coverage, inside)
        return self._as_marched(
            balance, _named(band, balance, cautions) | _next(carried) | {"field": field}
        )

    def _as_marched(self, balance: Balance, found: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
        """A step's formula, with the very history that the stepper went on from.

        Worked out again, a rough term's would differ, and what is stored would not add up.
        """
        after = self.require_storage().after(balance.at)
        marched = after, balance.given("after", len(after))
        return dict(zip(found, substituted(list(found.values()), marched)))

    def steady_start_formula(self, balance: Balance) -> dict[str, ArrayLike]:
        carried, cautions = self.errors.steady_start(balance)
        return _next(carried) | _flags(cautions)


def _amount(balance: Balance) -> dict[str, ArrayLike]:
    def storing(at: OperatingPoint) -> Array:
        return Balance(balance.equations, at).storage

    assert balance.equations.storage is not None
    return {"amount": balance.equations.storage.amount(balance.at, storing)}


def _named(band: Band, balance: Balance, cautions: Iterable[Caution]) -> dict[str, ArrayLike]:
    parts = {name: part for name, part in band._asdict().items() if part is not None}
    return parts | {"source": balance.source} | _flags(cautions)


def _flags(cautions: Iterable[Caution]) -> dict[str, ArrayLike]:
    flags: dict[str, ArrayLike] = {}
    for _, flagged, reason in cautions:
        if not is_zero(flagged):
            flags[_FLAG + reason] = np.add(flagged, flags.get(_FLAG + reason, 0.0))
    return flags


def _next(carried: Carried) -> dict[str, ArrayLike]:
    return {_NEXT + name: part for name, part in carried._asdict().items()}


def _carried(found: Rows) -> Carried:
    return Carried(*(found[_NEXT + name] for name in Carried._fields))


def _reasons(found: Rows) -> list[str]:
    flags = (name for name in found if name.startswith(_FLAG))
    return [name.removeprefix(_FLAG) for name in flags if np.count_nonzero(found[name])]


def _answers(found: Rows, solved: Rows) -> Answers:
    band = Band(**{name: found[name] for name in Band._fields if name in found})
    reasons = _reasons(found) if np.count_nonzero(band.outside) else []
    return Answers(band, found["source"], solved, reasons)
