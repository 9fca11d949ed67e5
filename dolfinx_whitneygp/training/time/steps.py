"""A dataset's runs and steady solves as one table of steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.inputs import Inputs
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.parallel import on_root
from dolfinx_whitneygp.training.regress import subsample
from dolfinx_whitneygp.training.samples import describe_by_span
from dolfinx_whitneygp.training.ties import find_ties

_LEAST_STEPS = 12
_FOLDS = 4


@dataclass
class Steps:
    """The training set in time. A steady solve is a step of infinite length. Only ``modes`` is
    sharded.

    Attributes:
        data: The dataset.
        space: The fine space.
        form: The user's problem, if it was given.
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

    @property
    def few_runs(self) -> bool:
        """Whether there are too few runs to hold whole ones out."""
        return len(self.runs) < _FOLDS

    @property
    def folds(self) -> list[tuple[np.ndarray, list[np.ndarray]]]:
        """For each fold, the steps to train on and the stretches of time that are held out.

        With few runs each is cut in stretches. Steady solves are never held out.
        """
        cuts = 2 * _FOLDS // len(self.runs) if self.few_runs else 1
        stretches = [part for run in self.runs for part in np.array_split(run, cuts) if len(part)]
        folds = [stretches[k::_FOLDS] for k in range(min(_FOLDS, len(stretches)))]
        return [(np.setdiff1d(np.arange(len(self.x)), np.concatenate(f)), f) for f in folds]


def prepare_steps(data: Dataset) -> Steps:
    """Collective.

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

    inputs = describe_by_span(data, x, flux)
    distinct = np.unique(x, axis=0)
    if not (form is not None and form.terms):  # a form tells the effect of each input apart
        inputs.ties = on_root(
            space.comm,
            lambda: find_ties(
                inputs,
                distinct[subsample(len(distinct), 256)],
            ),
        )
    return Steps(
        data,
        space,
        form,
        inputs,
        x,
        inputs.points(x),
        np.concatenate([*(np.diff(run.times) for run in runs), np.full(len(solves), np.inf)]),
        flux,
        sources.reshape(len(x), -1),
        dict(zip(data.outputs, outputs.T)),
        np.concatenate([*(run.states[:-1] for run in runs), steady]),
        np.concatenate([*(run.states[1:] for run in runs), steady]),
        coefficients,
        modes,
        np.split(np.arange(ends[-1]), ends[:-1]),
        max(float(run.times[-1] - run.times[0]) for run in runs),
    )
