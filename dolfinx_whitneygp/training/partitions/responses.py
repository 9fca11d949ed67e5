"""The first stage: regress the snapshots, and make partitions of the regressed responses."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from dolfinx_whitneygp.coarse import whitney
from dolfinx_whitneygp.coarse.basis import Basis, BasisParts, Link, Responses, unit_responses
from dolfinx_whitneygp.coarse.partitions import Partitioning
from dolfinx_whitneygp.errors import warn
from dolfinx_whitneygp.fine.modes import blocks, decompose
from dolfinx_whitneygp.gp.kernels import graded_sizes
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.parallel import extent, total
from dolfinx_whitneygp.training.design.scaling import grading
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes.calibrate import MEAN_SIZE, calibrate
from dolfinx_whitneygp.training.processes.regress import (
    RETUNE,
    STRUCTURES,
    estimable,
    refit,
    regress,
    search,
)
from dolfinx_whitneygp.training.solves.samples import Samples, field_sizes
from dolfinx_whitneygp.training.validation import Best, Fold, by_solve, subsample

MOST_RESPONSES = 15  # by default; beyond that the partitions follow the field's level sets
_CONTOURS = 4  # partitions that follow the level sets, by default
_BENDS = (1.5, -0.6)  # a concave link and its mirror image
_ROUND_OFF = 3e-8  # of the modes, which come from a Gram matrix
_RESOLVED = 1e-8  # of the largest singular value, in a span of such modes' coefficients
_RESPONDS = 1e-9  # of the largest response: a smaller one gets no partition
_ENCLOSED = 64  # solves at which the partitions are made positive
_MARGIN = 0.02  # of a response's range, on either side of it
#: A stray solve's held-out error passes this share of the fields' size, and so many times the
#: median error. Over its standard deviation, it passes so many times the median of that ratio.
_STRAY_SHARE = 0.05
_STRAY_ERROR = 6
_STRAY_SCORE = 20


@dataclass
class Regressed:
    """The regressed basis, and how it does on solves that it did not see.

    Attributes:
        basis: The basis.
        snapshots: Modal coefficients of the snapshots less their offset.
        unseen: For each solve, `Responses.coefficients` of a regression without it.
        sizes: The norm that each solve's field error is relative to.
        errors: Each solve's held-out field error; zero if the others cannot answer it.
        reported_error: Their mean over the solves that the others can answer; 1 if there is none.
        novel: Modal coefficients of the share of each field that no combination of the others has.
    """

    basis: Basis
    snapshots: np.ndarray
    unseen: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray
    reported_error: float
    novel: np.ndarray

    @property
    def projection_error(self) -> float:
        """The mean size of that share."""
        return float(np.linalg.norm(self.novel, axis=1).mean())


def unspanned(known: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The part of each of some rows that is orthogonal to the ``known`` ones."""
    combination = np.linalg.lstsq(known.T, rows.T, rcond=_RESOLVED)[0]
    return rows - combination.T @ known


class _Answers(NamedTuple):
    values: np.ndarray


class _Candidate:
    """A regression of the snapshots through one link, with its held-out errors. Collective."""

    def __init__(
        self, run: Run, samples: Samples, link: Link, name: str, structures: Sequence[str]
    ) -> None:
        self._run = run
        self._samples = samples
        self._steps = 0
        self._models: dict[int, Regression] = {}
        self.link = link
        self._offset = samples.inputs.offset(samples.x)
        fields = [solve.u for solve in samples.solves]
        volumes = samples.space.volumes
        sizes = graded_sizes(samples.points.features, grading(samples.points.features))
        relative, self.modes = decompose(
            run.comm, fields, volumes, lambda block: link(block - self._offset[:, None]) / sizes
        )
        self.snapshots = relative * sizes
        self.kernel = search(run, name, samples.inputs, samples.points, self.snapshots, structures)

    def validate(self, steps: int) -> float:
        """Refit without each fold, after ``steps`` of tuning; give the errors' geometric mean.

        For each solve it sets ``norms``, the root mean square of its field's error; ``deviations``,
        what the regression expected of that; and ``usable``, whether it is `estimable`.
        """
        run = self._run
        samples = self._samples
        points = samples.points
        self._steps = steps
        self._models = {}

        def deviation(model: Regression, held: Points) -> np.ndarray:
            variance = model.variance(held) + model.noise(held)
            return np.sqrt(variance * np.trace(model.posterior.amplitude))

        self._means = self.held_out(Regression.mean)
        self.deviations = self.held_out(deviation) + _ROUND_OFF * samples.unit
        self.usable = np.ones(len(samples.x), dtype=bool)
        for kept, held in samples.folds:
            self.usable[held] = estimable(points.features[kept], points.features[held])
        volumes = samples.space.volumes / samples.space.complex.volume
        squares = sum(errors**2 @ volumes[cells] for cells, errors in self._errors())
        self.norms = np.sqrt(total(run.comm, squares + np.zeros(len(samples.x))))
        return float(np.exp(np.mean(np.log(self.norms + _ROUND_OFF * samples.unit) * self.usable)))

    def held_out(self, job: Callable[[Regression, Points], np.ndarray]) -> np.ndarray:
        """For each solve, ``job`` of the regression without it. Collective."""
        points = self._samples.points

        def answer(fold: Fold) -> _Answers:
            return _Answers(job(self._without(fold), points.take(fold.held)))

        return by_solve(self._run.comm, self._samples.folds, answer).values

    def _without(self, fold: Fold) -> Regression:
        """A fold's regression. It stays on its rank: together they can pass MPI's 2 GB."""
        if (key := int(fold.held[0])) not in self._models:
            kept = self._samples.points.take(fold.kept), self.snapshots[fold.kept]
            self._models[key] = refit(self._run.solver, self.kernel, *kept, self._steps)
        return self._models[key]

    def profile(self) -> np.ndarray:
        """Where the held-out errors lie: their mean square in each cell, each at unit norm."""
        profile = np.zeros(self.modes.shape[1])
        weights = 1 / (self.norms**2 + 1e-300)
        for cells, errors in self._errors():
            profile[cells] = weights @ errors**2 / len(weights)
        return profile

    def _errors(self) -> Iterator[tuple[slice, np.ndarray]]:
        for cells, block in blocks([solve.u for solve in self._samples.solves]):
            fields = self.link.inverse(self._means @ self.modes[:, cells])
            yield cells, fields + self._offset[:, None] - block


def _regress(run: Run, samples: Samples) -> _Candidate:
    """The best candidate. Links are tried on nonlinear problems, where they often linearise."""
    plain = _Candidate(run, samples, Link(0.0, 0.0, 1.0), "field", STRUCTURES)
    best = Best(plain, plain.validate(0))
    if (structure := plain.kernel.structure) != "linear":
        ends = samples.extremes()
        for bend in _BENDS:
            link = Link(bend, ends.min(), float(np.ptp(ends)))
            candidate = _Candidate(run, samples, link, f"field bent by {bend}", [structure])
            best.offer(candidate, candidate.validate(0), 1.0)
    return best.choice


def fit_responses(run: Run, samples: Samples) -> Regressed:
    """Regress the fields, and build partitions whose span holds the regressed field. Collective.

    If the field is linear in the loads, ``u = offset + sum_k x_k r_k(z)``, the partitions are its
    responses ``r_k``, shifted to be positive. Otherwise they follow its level sets.
    """
    run.stage("fields")
    space = samples.space
    points = samples.points
    inputs = samples.inputs
    cells = run.comm.allreduce(len(space.volumes))
    if (run.options.partitions or 0) > max(cells, 2):
        raise ValueError(f"partitions={run.options.partitions} exceeds the mesh's {cells} cells.")
    best = _regress(run, samples)
    untuned = best.deviations[:, None]
    best.validate(RETUNE)
    snapshots = best.snapshots
    modes = best.modes
    regression = run.comm.bcast(regress(run.solver, best.kernel, points, snapshots))
    # A norm is the root mean square of the cells' errors; `calibrate` expects their size.
    errors = np.where(best.usable, MEAN_SIZE * best.norms, np.nan)[:, None]
    deviations = best.deviations[:, None]
    calibration = calibrate(inputs, points.coordinates, [best.kernel], errors, deviations, untuned)
    calibration = run.comm.bcast(calibration)
    if samples.form is None:  # a form checks each solve itself
        _point_out_a_stray(samples, best)
    profile = np.sqrt(0.9 * best.profile() + 0.1)
    by_cell = np.outer(
        [np.trace(regression.posterior.amplitude) ** 0.5, _ROUND_OFF * samples.unit], profile
    )

    def build(used: list[int]) -> Basis:
        default = max(len(used) + 1, 3) if used else _CONTOURS
        count = run.options.partitions or min(default, max(cells, 2))
        blank = Partitioning(count, np.zeros(0), np.zeros(0))
        responses = Responses(regression, best.link, used, blank)
        responses.partitioning = _enclose(run, samples, responses, modes)
        parts = BasisParts(responses, None, responses.partitioning.states, calibration)
        return Basis(space, parts, modes, np.zeros((0, modes.shape[1])), by_cell)

    used = _responding(run, samples, regression)
    basis = build(used)
    if used:
        operators = whitney.assemble(space, torch.from_numpy(basis(points.take(slice(1)))))
        if whitney.rank(operators.D) < basis.count:  # the responses are not independent
            basis = build([])
    responses = basis.parts.responses
    unseen = best.held_out(lambda model, held: responses.coefficients(held, model))
    sizes = field_sizes(np.linalg.norm(snapshots, axis=1), samples.unit)
    novel = np.zeros_like(snapshots)
    for kept, held in samples.folds:
        novel[held] = unspanned(snapshots[kept], snapshots[held])
    relative = best.norms * best.usable / sizes
    reported = float(relative[best.usable].mean()) if best.usable.any() else 1.0
    return Regressed(basis, snapshots, unseen, sizes, relative, reported, novel / sizes[:, None])


def _point_out_a_stray(samples: Samples, best: _Candidate) -> None:
    """Warn of one solve that the others contradict, by far more than they do each other."""
    errors = best.norms * best.usable
    worst = int(np.argmax(errors))
    scores = errors / best.deviations
    is_large = errors[worst] > max(_STRAY_SHARE * samples.unit, _STRAY_ERROR * np.median(errors))
    if is_large and scores[worst] > _STRAY_SCORE * np.median(scores):
        given = dict(zip(samples.inputs.names, samples.x[worst].tolist()))
        warn(
            f"The solve at {given} is far from what the others predict. If it did not converge, "
            "or was added with the wrong inputs, leave it out: it spoils the whole model."
        )


def _responding(run: Run, samples: Samples, regression: Regression) -> list[int]:
    """The features to give a partition each: those with a response, in a linear problem."""
    features = list(range(samples.points.features.shape[1]))
    if regression.kernel.structure != "linear":
        return []
    sizes = np.linalg.norm(unit_responses(regression, samples.points, features), axis=(0, 2))
    used = [k for k in features if sizes[k] > _RESPONDS * sizes.max()]
    return used if len(used) < (run.options.partitions or MOST_RESPONSES + 1) else []


def _enclose(run: Run, samples: Samples, responses: Responses, modes: np.ndarray) -> Partitioning:
    """Shift and scale the fields so that their partitions are positive at the training inputs."""
    points = samples.points.take(subsample(len(samples.x), _ENCLOSED))
    coefficients = responses.coefficients(points)
    ends = np.array([extent(run.comm, responses.link.inverse(c @ modes)) for c in coefficients])
    low = ends[:, 0].min(0)
    high = ends[:, 1].max(0)
    width = np.maximum(high - low, 1e-9 * np.maximum(np.abs(high), samples.unit))
    low = low - _MARGIN * width
    span = (1 + 2 * _MARGIN) * width
    if len(span) > 1:  # and their sum below 1
        sums = [extent(run.comm, (c.T @ (1 / width)) @ modes)[1] for c in coefficients]
        span *= max(max(sums) - np.sum(low / width), 1.0)
    return Partitioning(responses.partitioning.count, low, span)
