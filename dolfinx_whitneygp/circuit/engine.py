"""A circuit with its error model: the formulas of its answers, and its runs.

A `Formula` here turns a solved `Balance` into named results: the band, its `Summary`, a flag for
each reason, and in a step what the next one is given. The `Solver` traces each formula once and
performs it on rows of inputs. `Answers` reads what comes back.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.bands.extrapolation import Caution, Coverage
from dolfinx_whitneygp.circuit.bands.model import Band, Carried, ErrorModel, flag, quantile
from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.solve.solver import REST, STEP, Solver
from dolfinx_whitneygp.circuit.solve.task import NEXT, Formula, Outcome
from dolfinx_whitneygp.circuit.terms.recurrence import SAME_STEP
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint, Storage
from dolfinx_whitneygp.errors import ConvergenceError, warn
from dolfinx_whitneygp.program.operations import side_by_side
from dolfinx_whitneygp.program.routine import Found, Rows
from dolfinx_whitneygp.program.tracing import Array, is_zero, like

_FLAG = "flag: "  # starts the name of a result that says whether the rest of its name is true
#: Takes the place of `NEXT` where each row is a run of its own, so that no row starts the next.
_LEFT = "left "
#: The probability of the band that each answer has ready.
USUAL_LEVEL = 0.95


class Summary(NamedTuple):
    """What most callers read of an answer. A task gives it as one vector, part after part.

    Attributes:
        values: The results, and then the regressed outputs.
        std: Their standard deviations.
        low: The lower ends of their bands.
        high: The upper ends.
        source: The integral of each component's sources and reactions.
        outside: The flag.
    """

    values: Array
    std: Array
    low: Array
    high: Array
    source: Array
    outside: Array

    @classmethod
    def of(cls, balance: Balance, band: Band, z: Array | float) -> Summary:
        """With bands that reach z standard deviations to either side."""
        return cls(band.values, band.std, *band.limits(z), balance.source, band.outside[None])


class Answers:
    """The answers to rows of inputs, or to the steps of a run.

    Args:
        found: The results of the task.
        query: Its inputs.
        steps: In a run, the steps' lengths.

    Attributes:
        summary: Each row's `Summary` at the `USUAL_LEVEL`, in the `Engine.parts`.
    """

    def __init__(self, found: Found, query: Query, steps: np.ndarray | None = None) -> None:
        self.summary = found["summary"]
        self._found = found
        self._query = query
        self._steps = steps

    @cached_property
    def band(self) -> Band:
        """Their values and bands."""
        found = self._found
        return Band(**{name: found[name] for name in Band._fields if name in found})

    def corrected(self, values: np.ndarray, widening: np.ndarray, source: np.ndarray) -> Answers:
        """With other values and sources, and with ``widening`` added to the std in quadrature."""
        band = self.band._replace(values=values, deviation=np.hypot(self.band.deviation, widening))
        limits = band.limits(quantile(USUAL_LEVEL))
        summary = np.hstack(Summary(values, band.std, *limits, source, self.summary[:, -1:]))
        changed = {"values": values, "deviation": band.deviation, "summary": summary}
        return Answers({**self._found, **changed}, self._query, self._steps)

    @property
    def solved(self) -> Rows:
        """What the circuit was solved at, for other formulas of the same solutions."""
        solved = self._query.given | {"state": self._found["state"]}
        if self._steps is None:
            return solved
        found = self._found
        return solved | {"step": self._steps, "history": found["history"], "rate": found["rate"]}

    @property
    def reasons(self) -> list[str]:
        """The ways in which any of them is outside training, in words."""
        return list(self.flags)

    @property
    def flags(self) -> dict[str, np.ndarray]:
        """For each of the `reasons`, the mask of the rows that it holds for."""
        return _raised(self._found)


class Steps(NamedTuple):
    """The steps of a run, with a row for each.

    Attributes:
        answers: Their results and bands.
        carried: What each leaves to the next.
        field_deviation: The field's standard deviation, in units of its basis' profile.
    """

    answers: Answers
    carried: Carried
    field_deviation: np.ndarray


class Trial(NamedTuple):
    """The steps of a run for validation, with a row for each.

    Attributes:
        results: The fluxes and the outputs.
        history: The history after the step.
        errors: The estimator's standard deviation of each result, and last of the field.
        lost: Whether the estimator flags the state as unlike those of training.
    """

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
        parts: Where each part of a `Summary` is in its vector.
        inputs: The circuit's inputs.
        layout: Its terminals.
        ports: The `Equations.columns` of the ports.
        outputs: Those of the outputs.
    """

    def __init__(self, equations: Equations, errors: ErrorModel) -> None:
        errors.check(equations)
        self.equations = equations
        self.errors = errors
        self.solver = Solver(equations)
        self.inputs = equations.inputs
        self.layout = equations.layout
        shapes = dict.fromkeys(Summary._fields, (len(equations.labels),))
        shapes |= {"source": (self.layout.components,), "outside": (1,)}
        self.parts = {name: span for name, (span, _) in side_by_side(shapes).items()}
        columns = equations.columns
        self.ports = {name: columns[name] for name in self.inputs.ports if name}
        self.outputs = {name: columns[name] for name in columns if name not in self.ports}
        self._takes_source = equations.takes_source
        self._answer: dict[bool, Formula] = {
            superposes: partial(self._answered, superposes) for superposes in (False, True)
        }

    def __reduce__(self) -> tuple[type[Engine], tuple[Equations, ErrorModel]]:
        return Engine, (self.equations, self.errors)

    @cached_property
    def coverage(self) -> Coverage:
        """What training covered."""
        return Coverage(self.equations, self.errors.calibration.typical)

    @cached_property
    def size(self) -> dict[str, int]:
        """Its states and quadrature points, and the operations of a query or, in time, a step."""
        task = (self._step, STEP) if self.equations.storage else (self._answer[True], REST)
        return {
            "states": self.layout.states,
            "quadrature_points": self.equations.points,
            "operations": self.solver.cost(*task),
        }

    def require_storage(self, call: str = "simulate") -> Storage:
        """The circuit's `Storage`, or an error that says how to get one."""
        if self.equations.storage is None:
            raise ValueError(
                f"{call} needs a model of runs in time, but this one is steady. Use predict, or "
                "add runs to the dataset with data.trajectory and fit again."
            )
        return self.equations.storage

    def predict(self, query: Query, superposes: bool = True, guess: Array | None = None) -> Answers:
        """The steady answers, from any guess of the states. ``superposes`` is as in `Coverage`.

        Raises:
            ConvergenceError: If a row has none.
        """
        self.check(query.x, at_rest=True)
        try:
            return Answers(self.solver.solve(query, self._answer[superposes], guess), query)
        except ConvergenceError as error:
            self._name_inputs_outside(error, query.x)
            raise

    def attempt(self, query: Query) -> tuple[Answers, np.ndarray]:
        """The steady answers, and the mask of the rows that have one."""
        self.check(query.x, at_rest=True)
        found, _ = self.solver.attempt(query, self._answer[True])
        return Answers(found, query), found["outcome"] < Outcome.FAILED

    def run(self, start: Carried, x: np.ndarray, steps: np.ndarray) -> Steps:
        """Take some steps, each with its own inputs.

        Raises:
            StepError: If one has no answer.
            ValueError: If the scheme cannot take one.
        """
        self.check(x)
        steps = self.taken(steps)
        try:
            found = self.solver.run(self._step, start.as_row()._asdict(), x, steps)
        except ConvergenceError as error:
            self._name_inputs_outside(error, x)
            raise
        return Steps(Answers(found, Query(x), steps), _carried(found, NEXT), found["field"])

    def steps_at(self, starts: Carried, x: np.ndarray, step: Array, states: np.ndarray) -> Steps:
        """One step of each of several runs, evaluated at given states without a solve.

        ``step`` has the length that `taken` gives.
        """
        given = starts._asdict() | {"x": x, "state": states, "step": step, "rate": 1 / step}
        found = self.solver.evaluate(self._lone_step, given | {"strayed": np.zeros(1)})
        return Steps(Answers(found, Query(x)), _carried(found, _LEFT), found["field"])

    def trial(
        self, history: np.ndarray, memory: np.ndarray, x: np.ndarray, steps: np.ndarray
    ) -> Trial:
        """As `run`, from a history and the estimator's memory, with its errors alone."""
        start = self._fresh(history, memory).as_row()._asdict()
        found = self.solver.run(self._trial, start, x, self.taken(steps))
        return Trial(found["results"], found[NEXT + "history"], found["errors"], found["lost"] > 0)

    def steady_starts(self, x: np.ndarray) -> tuple[Carried, dict[str, np.ndarray]]:
        """The start from the steady state of each row, and their `Answers.flags`."""
        self.check(x)
        self.require_rest('initial="steady"', "Give initial=0.0, or --initial 0.")
        found = self.solver.solve(Query(x), self._lone_start)
        return _carried(found, _LEFT), _raised(found)

    def uniform_start(self, values: Array) -> Carried:
        """The start from the field that has one value in each component."""
        storage = self.require_storage()
        memory = self.errors.estimator.after_uniform(values)
        blank = np.zeros(storage.size)
        if missed := storage.unfamiliarity(None):
            memory = memory + self.projected_start(blank, missed).memory
        if not storage.starts_from_field:  # an export cannot refuse it, so all is missed
            is_lost = np.vecdot(values, values) > 0
            memory = memory + is_lost * self.projected_start(blank, 1).memory
        return self._fresh(storage.uniform(values), memory)

    def require_start_from_field(self) -> None:
        """Raise ValueError unless a field other than zero says where a run starts."""
        if not self.require_storage().starts_from_field:
            raise ValueError(
                "initial sets only u and its copies, and this history keeps the last state in "
                "another way. Give initial=0.0 for a history of zeros, an earlier result, or to a "
                "Surrogate history=list(previous)."
            )

    def projected_start(self, history: np.ndarray, missed: float) -> Carried:
        """The start from a field, of which the history lacks the share ``missed``."""
        missed = max(missed, self.require_storage().unfamiliarity(history))
        memory = self.errors.estimator.after_projection(history, missed, self.equations.unit)
        return self._fresh(history, memory)

    def amount(self, history: np.ndarray, x: np.ndarray) -> np.ndarray:
        """How much of each component a history holds at its inputs, ``(..., components)``.

        ``history`` is one history, or has a row for each row of ``x``.
        """
        rows = np.atleast_2d(history)
        amount = self.solver.evaluate(_amount, {"x": x, "history": rows})["amount"]
        is_known = np.isfinite(amount)
        if rows[~is_known.all(1)].any():  # a history of zeros holds nothing under any law
            warn(
                "The model's law has no finite value at the field zero, so stored counts from the "
                "start of the run. Add the amount that the start holds, if you need the total."
            )
        return np.where(is_known, amount, 0.0).reshape(*history.shape[:-1], -1)

    def covariance(self, balance: Balance) -> dict[str, ArrayLike]:
        """The `Formula` of `ErrorModel.covariance`."""
        return {"covariance": self.errors.covariance(balance)}

    def state_deviation(self, balance: Balance) -> dict[str, ArrayLike]:
        """The `Formula` of `ErrorModel.state_deviation`."""
        return {"deviation": self.errors.state_deviation(balance)}

    def start_of_run(self, balance: Balance) -> dict[str, ArrayLike]:
        """The `Formula` of `ErrorModel.steady_start`."""
        carried, cautions = self.errors.steady_start(balance, self.coverage)
        return carried_on(carried) | _flags(cautions)

    def _lone_start(self, balance: Balance) -> dict[str, ArrayLike]:
        return _not_carried(self.start_of_run(balance))

    def _lone_step(self, balance: Balance) -> dict[str, ArrayLike]:
        return _not_carried(self._step(balance))

    def _trial(self, balance: Balance) -> dict[str, ArrayLike]:
        errors, means = self.errors.estimated_step(balance)
        return {
            "errors": np.append(errors.results, errors.field),
            "lost": flag(balance, errors.cautions),
            NEXT + "memory": means,
        }

    def _fresh(self, history: Array, memory: Array) -> Carried:
        """A start that no caution has widened or flagged, and that has no drift."""
        return Carried(history, memory, np.zeros(len(self.layout.sizes)), np.zeros(()), np.zeros(1))

    def require_rest(self, call: str, remedy: str) -> None:
        """Raise ValueError if the circuit has no steady state."""
        if self.equations.storage and not self.equations.storage.rests:
            raise ValueError(
                f"{call} needs a steady state, but this model knows none: its history is more than "
                f"earlier fields and their rates, or never comes to rest. {remedy}"
            )

    def taken(self, steps: np.ndarray) -> np.ndarray:
        """The lengths that the circuit is solved with: these, or the scheme's only one.

        Raises:
            ValueError: If the scheme has a fixed step, and one of these is another.
        """
        storage = self.require_storage()
        only = storage.only_step
        if not only:
            return steps
        other = steps[np.abs(steps - only) > SAME_STEP * only]
        if storage.has_rate and len(other):
            raise ValueError(
                f"A step of {other[0]:.9g} was asked for, but the scheme has step={only:.9g} as a "
                "number in its form. Space the times by that, in double precision, or train with "
                "the step as a Constant."
            )
        return np.full(len(steps), only)

    def check(self, x: np.ndarray, at_rest: bool = False) -> None:
        """Raise ValueError unless the circuit takes some rows of inputs, in a run or at rest."""
        if at_rest and self.equations.storage:
            self.require_rest("predict", "Use simulate.")
        if not self._takes_source and np.count_nonzero(x[:, self.inputs.source]):
            raise ValueError(
                "A model of a system, or with its sources in its form, takes no source in a query. "
                "To vary one, train with its size as a parameter."
            )

    def _name_inputs_outside(self, error: ConvergenceError, x: np.ndarray) -> None:
        """Add them to a failure's message, since they are its likeliest cause."""
        beyond = (self.inputs.excess(x) > self.coverage.margins).any(0)
        reasons = [self.coverage.left_range(i) for i in self.inputs.numbers if beyond[i]]
        error.args = (" ".join([str(error), *reasons]),)

    def _answered(self, superposes: bool, balance: Balance) -> dict[str, ArrayLike]:
        coverage = Coverage(self.equations, self.errors.calibration.typical, superposes)
        band, cautions = self.errors.at_rest(balance, coverage)
        return _named(band, balance, cautions)

    def _step(self, balance: Balance) -> dict[str, ArrayLike]:
        band, cautions, carried, field = self.errors.in_step(balance, self.coverage)
        return _named(band, balance, cautions) | carried_on(carried) | {"field": field}


def _amount(balance: Balance) -> dict[str, ArrayLike]:
    def storing(at: OperatingPoint) -> Array:
        return Balance(balance.equations, at).storage

    assert balance.equations.storage is not None
    return {"amount": balance.equations.storage.amount(balance.at, storing)}


def _named(band: Band, balance: Balance, cautions: Iterable[Caution]) -> dict[str, ArrayLike]:
    """The results that `Answers` reads: the parts of the band, the summary and the flags."""
    parts = {name: part for name, part in band._asdict().items() if part is not None}
    summary = Summary.of(balance, band, quantile(USUAL_LEVEL))
    vector = np.concatenate([like(part, balance.at.x) for part in summary])
    return parts | {"summary": vector} | _flags(cautions)


def _flags(cautions: Iterable[Caution]) -> dict[str, ArrayLike]:
    """A result for each reason that some query could raise. Cautions may share a reason."""
    flags: dict[str, ArrayLike] = {}
    for _, flagged, reason in cautions:
        if not is_zero(flagged):
            flags[_FLAG + reason] = np.add(flagged, flags.get(_FLAG + reason, 0.0))
    return flags


def carried_on(carried: Carried) -> dict[str, ArrayLike]:
    """As the results that the next step is given."""
    return {NEXT + name: part for name, part in carried._asdict().items()}


def _carried(found: Found, prefix: str) -> Carried:
    return Carried(*(found[prefix + name] for name in Carried._fields))


def _not_carried(results: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
    """The results with `_LEFT` in place of `NEXT`."""
    names = {NEXT + name: _LEFT + name for name in Carried._fields}
    return {names.get(name, name): value for name, value in results.items()}


def _raised(found: Found) -> dict[str, np.ndarray]:
    """The mask of the flagged rows, for each reason that has any."""
    flags = (name for name in found if name.startswith(_FLAG) and np.count_nonzero(found[name]))
    return {name.removeprefix(_FLAG): found[name] != 0 for name in flags}
