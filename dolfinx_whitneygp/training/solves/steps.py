"""A dataset's runs and steady solves as one table of steps."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.terms.recurrence import SAME_STEP
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.scheme import Previous
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.model.storage import Info
from dolfinx_whitneygp.parallel import on_root
from dolfinx_whitneygp.training.design.ties import find_ties
from dolfinx_whitneygp.training.solves.samples import comparable, describe_by_span
from dolfinx_whitneygp.training.validation import Fold, subsample

_LEAST_STEPS = 12
_FOLDS = 4
_TIE_ROWS = 256  # distinct rows of inputs that ties are looked for in
STATES = 100  # of a circuit in time: by default, at most
STARTS = 64  # of its steps, as first guesses of a steady state


@dataclass
class Steps:
    """The training set in time. A steady solve is a step of infinite length.

    Only ``modes`` and ``history_modes`` are sharded.

    Attributes:
        data: The dataset.
        space: The fine space.
        form: The user's problem, or a system's unknown, if there is one.
        inputs: The scaling of the inputs.
        x: Each step's row of inputs.
        points: The same for kernels.
        lengths: Each step's length.
        flux: Its ports' outward means.
        sources: Its sources and reactions, as a mean, ``(steps, scalars)``.
        outputs: Its outputs.
        before: Which of the fields it starts from.
        after: Which it ends at.
        coefficients: Each field is its row of these times ``modes``.
        modes: Degrees of freedom if there is a form, and otherwise cell values. Not orthonormal.
        runs: The steps of each run, in order. Steady solves are in none.
        duration: The length of the longest run.
        history_amounts: If the history is more than the last field, each step starts from its row
            of these times ``history_modes``. That of a steady solve is zero.
        history_modes: The vectors of those histories.
    """

    data: Dataset
    space: FineSpace
    form: FineForm | None
    inputs: Inputs
    x: np.ndarray
    points: Points
    lengths: np.ndarray
    flux: np.ndarray
    sources: np.ndarray
    outputs: dict[str, np.ndarray]
    before: np.ndarray
    after: np.ndarray
    coefficients: np.ndarray
    modes: np.ndarray
    runs: list[np.ndarray]
    duration: float
    history_amounts: np.ndarray
    history_modes: np.ndarray

    @property
    def few_runs(self) -> bool:
        """Whether there are too few runs to hold whole ones out."""
        return len(self.runs) < _FOLDS

    @property
    def are_even(self) -> bool:
        """Whether each run keeps one length of its steps."""
        lengths = (self.lengths[run] for run in self.runs)
        return all(np.ptp(own) <= SAME_STEP * own.min() for own in lengths)

    @property
    def held_inputs(self) -> np.ndarray:
        """For each input, whether it stays the same throughout every run."""
        return np.all([np.ptp(self.x[run], axis=0) == 0 for run in self.runs], axis=0)

    @property
    def folds(self) -> list[Fold]:
        """Folds of whole runs or, with few runs, of stretches. Steady solves are never held out."""
        cuts = 2 * _FOLDS // len(self.runs) if self.few_runs else 1
        stretches = [part for run in self.runs for part in np.array_split(run, cuts) if len(part)]
        held = [np.concatenate(stretches[k::_FOLDS]) for k in range(min(_FOLDS, len(stretches)))]
        return [Fold(np.setdiff1d(np.arange(len(self.x)), rows), rows) for rows in held]

    @property
    def rated(self) -> np.ndarray:
        """The rows of inputs, each with its rate ``1 / dt``."""
        return np.column_stack([self.x, 1 / self.lengths])

    @property
    def usual_step(self) -> float:
        """The median length of the runs' steps."""
        return float(np.median(self.lengths[np.isfinite(self.lengths)]))

    @property
    def summary(self) -> np.ndarray:
        """Numbers by which a checkpoint knows these steps again."""
        return np.column_stack([comparable(self.inputs, self.x), self.flux, 1 / self.lengths])

    @cached_property
    def digest(self) -> str:
        """A short hash of the rest that held-out errors depend on: fields, outputs and form.

        It is of few digits, so that other ranks' round-off seldom changes it.
        """
        tables = self.coefficients, self.sources, *self.outputs.values()
        numbers = [float(np.linalg.norm(table)) for table in tables]
        if self.form is not None:
            programs = [term.integral.program for term in [*self.form.terms, *self.form.updates]]
            numbers += self.form.facts.fingerprint
            numbers += [len(program.nodes) for program in programs]
            numbers += [number for program in programs for number in program.reads("number")]
        words = " ".join(sorted(f"{number:.5g}" for number in numbers))
        return hashlib.sha256(words.encode()).hexdigest()[:12]

    @property
    def info(self) -> Info:
        """What `Surrogate.info` says of it."""
        count = sum(map(len, self.runs))
        return {"samples": len(self.x) - count, "runs": len(self.runs), "steps": count}

    def columns(self, rows: np.ndarray, at_rest: bool = False) -> np.ndarray:
        """Some of the steps, as the columns that the form's terms read.

        With ``at_rest``, each step's history is that of its own end at rest.
        """
        assert self.form is not None and self.form.scheme is not None
        new = self.coefficients[self.after[rows]] @ self.modes
        old = self.histories(rows)
        if at_rest:
            old = np.array([*map(self.form.scheme.at_rest, new, old)])
        starts = map(Previous, old, self.lengths[rows])
        return np.hstack([*map(self.form.state, new, starts)])

    def histories(self, rows: np.ndarray) -> np.ndarray:
        """What some of the steps start from."""
        assert self.form is not None and self.form.scheme is not None
        scheme = self.form.scheme
        old = self.coefficients[self.before[rows]] @ self.modes
        at_rest = np.array([scheme.at_rest(field) for field in old])
        if scheme.is_last_state:
            return at_rest
        own = self.history_amounts[rows] @ self.history_modes
        return np.where(np.isfinite(self.lengths[rows, None]), own, at_rest)


def prepare_steps(data: Dataset) -> Steps:
    """The training set of a dataset with runs. Collective.

    Raises:
        ValueError: If there are too few steps, or steady solves that no run could be.
    """
    space = data.space
    form = data.form
    runs = data.runs.runs
    solves = data.samples
    if data.runs.steps < _LEAST_STEPS:
        raise ValueError(
            f"Too few steps: {data.runs.steps}. Fitting needs at least {_LEAST_STEPS}."
        )
    for solve in solves:
        data.runs.check_source(solve)
    coefficients, modes = data.runs.store(form).factors()
    steady = len(coefficients) + np.arange(len(solves))
    if solves:
        modes = np.vstack([modes, *(s.u if form is None else s.values for s in solves)])
        coefficients = np.pad(coefficients, (0, len(solves)))
        coefficients[-len(solves) :, -len(solves) :] = np.eye(len(solves))

    def column(name: str, own: list[np.ndarray]) -> np.ndarray:
        return np.array([*(row for run in runs for row in getattr(run, name)), *own], dtype=float)

    x = column("x", [s.conditions.numbers for s in solves])
    flux = column("totals", [s.totals for s in solves])
    sources = column(
        "sources", [s.source + s.conditions.numbers[-1] * space.complex.volume for s in solves]
    )
    outputs = column("outputs", [np.array(list(s.outputs.values())) for s in solves])
    ends = np.cumsum([len(run.x) for run in runs])

    amounts = np.zeros((len(x), 0))
    of_histories = np.zeros((0, form.scheme.dofs.size if form and form.scheme else 0))
    if data.runs.histories is not None:
        amounts, of_histories = data.runs.histories.factors()
        amounts = amounts[np.concatenate([run.histories for run in runs])]
        amounts = np.pad(amounts, ((0, len(solves)), (0, 0)))

    inputs = describe_by_span(data, x, flux)
    if form is None or not form.terms:  # a form tells the effect of each input apart
        distinct = np.unique(x, axis=0)
        some = distinct[subsample(len(distinct), _TIE_ROWS)]
        inputs.ties = on_root(space.comm, lambda: find_ties(inputs, some))
    lengths = [np.diff(run.times) for run in runs]
    return Steps(
        data=data,
        space=space,
        form=form,
        inputs=inputs,
        x=x,
        points=inputs.points(x),
        lengths=np.concatenate([*lengths, np.full(len(solves), np.inf)]),
        flux=flux,
        sources=sources.reshape(len(x), -1),
        outputs=dict(zip(data.outputs, outputs.T)),
        before=np.concatenate([*(run.states[:-1] for run in runs), steady]),
        after=np.concatenate([*(run.states[1:] for run in runs), steady]),
        coefficients=coefficients,
        modes=modes,
        runs=np.split(np.arange(ends[-1]), ends[:-1]),
        duration=max(float(run.times[-1] - run.times[0]) for run in runs),
        history_amounts=amounts,
        history_modes=of_histories,
    )
