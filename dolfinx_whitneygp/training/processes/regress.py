"""Fit a `Regression`: choose its kernel from the data, tune it, condition it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.readouts import predictive_deviation
from dolfinx_whitneygp.gp.kernels import Covariance, Kernel
from dolfinx_whitneygp.gp.likelihood import Likelihood, Matrix, condition
from dolfinx_whitneygp.gp.points import Points, constant_trend
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.gp.schur import SchurSolver
from dolfinx_whitneygp.parallel import shared_map
from dolfinx_whitneygp.training.design.scaling import grading
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.validation import Fold, Table, by_solve, subsample

STRUCTURES = ("linear", "nonlinear", "additive")
FAMILIES = ("rbf", "rational", "matern92", "matern52")
LEAD = 1.3  # by which a nonlinear kernel must beat the linear one
STEPS = 100  # of L-BFGS in a search
RETUNE = 20  # of L-BFGS on a fold, so that the hyperparameters forget its held-out solves
_TUNING_SAMPLES = 256  # that a likelihood looks at: each of its steps costs their cube
_BLOCK = 256  # rows of a kernel's matrix that are evaluated at once
_EXACT = 1e-7  # a leave-one-out error of the linear kernel that no other is asked to better


def blank_kernel(inputs: Inputs, structure: str, family: str, features: int) -> Kernel:
    """A kernel for these inputs, at its starting values."""
    order = list(dict.fromkeys(inputs.sources.tolist()))
    groups = [order.index(source) for source in inputs.sources]
    angles = int(np.sum(inputs.periods[inputs.sources] > 0))
    parameters = int(np.sum(inputs.sources < len(inputs.parameters)))
    return Kernel(structure, family, groups, angles, parameters, features, np.zeros(0))


def kernel_matrix(kernel: Kernel, points: Points) -> Matrix:
    """The kernel's matrix on ``points``, as a function of its hyperparameters."""
    tensors: Any = Points(*(torch.tensor(part) for part in points))  # type: ignore[arg-type]

    def matrix(theta: np.ndarray, xp: ModuleType) -> np.ndarray:
        if xp is torch:
            return Covariance(kernel, tensors, theta, xp)(tensors, xp)
        rows = range(0, len(points.features), _BLOCK)
        covariance = Covariance(kernel, points, theta)
        return np.vstack([covariance(points.take(slice(i, i + _BLOCK))) for i in rows])

    return matrix


def likelihood(kernel: Kernel, points: Points, targets: np.ndarray) -> Likelihood[Kernel]:
    """The likelihood on a subset of bounded size."""
    rows = subsample(len(targets), _TUNING_SAMPLES)
    points, targets = _relative(kernel, points.take(rows), targets[rows])
    return Likelihood(kernel, kernel_matrix(kernel, points), points.features, targets)


def _relative(kernel: Kernel, points: Points, targets: np.ndarray) -> tuple[Points, np.ndarray]:
    """Observations over their sizes. A graded kernel is homogeneous, so only the noise changes."""
    sizes = kernel.sizes(points)
    return Points(points.coordinates, points.features / sizes), targets / sizes


def regress(solver: SchurSolver, kernel: Kernel, points: Points, targets: np.ndarray) -> Regression:
    """Condition the kernel on the targets."""
    points, targets = _relative(kernel, points, targets)
    posterior = condition(solver, kernel, kernel_matrix(kernel, points), points.features, targets)
    return Regression(kernel, *points, posterior)


def refit(
    solver: SchurSolver, kernel: Kernel, points: Points, targets: np.ndarray, steps: int
) -> Regression:
    """`regress`, after some steps of tuning the kernel on these targets."""
    return regress(solver, likelihood(kernel, points, targets).minimise(steps), points, targets)


def known_logarithms(points: Points, logs: np.ndarray) -> tuple[Points, np.ndarray]:
    """The points and targets ``(n, 1)`` of a regression of ``logs``, where those are finite."""
    known = np.isfinite(logs)
    return constant_trend(points.take(known)), logs[known, None]


class _Tuned(NamedTuple):
    """A kernel after tuning, the losses on the way, its last one, and its leave-one-out error."""

    kernel: Kernel
    losses: list[float]
    loss: float
    error: float


def search(
    run: Run,
    name: str,
    inputs: Inputs,
    points: Points,
    targets: np.ndarray,
    structures: Sequence[str] = STRUCTURES,
    lead: float = LEAD,
) -> Kernel:
    """The best kernel for the targets. The ranks share the candidates. Collective.

    A kernel linear in the loads wins unless another has ``lead`` times less error, since it alone
    holds at boundary values far outside training.
    """

    def find() -> list[object]:
        features = points.features.shape[1]
        candidates = [blank_kernel(inputs, s, f, features) for s in structures for f in FAMILIES]
        factors = grading(points.features)
        candidates = [dataclasses.replace(kernel, grading=factors) for kernel in candidates]
        first = candidates[0]
        if first.parameters == len(first.groups) or likelihood(first, points, targets).trivial:
            candidates = candidates[: len(FAMILIES)]
        earlier = run.start.get(name)
        warm = [earlier] if earlier and any(is_same_form(k, earlier) for k in candidates) else []

        def tune(kernel: Kernel) -> _Tuned:
            problem = likelihood(kernel, points, targets)
            kernel = problem.minimise(STEPS, afresh=not warm)
            if problem.trivial:
                return _Tuned(kernel, [], 0.0, 0.0)
            return _Tuned(kernel, problem.losses, *problem.scores(kernel.theta))

        winner = _winner(shared_map(run.comm, tune, warm or candidates), len(targets), lead)
        return [winner.kernel, winner.losses]

    run.kernels[name], run.history[name] = run.checkpoint.remembered(name, find)
    return run.kernels[name]


def _winner(tuned: list[_Tuned], samples: int, lead: float) -> _Tuned:
    """The best linear kernel, unless the best of another structure has the lead on it."""
    weight = min(samples, _TUNING_SAMPLES)

    def demerit(found: _Tuned) -> float:
        """The likelihood alone favours too smooth a kernel, and the error alone is noisy."""
        return found.loss + 0.5 * len(found.kernel.theta) + weight * np.log(found.error + 1e-300)

    ranked = sorted(tuned, key=demerit)
    finalists: dict[str, _Tuned] = {}
    for found in ranked:
        finalists.setdefault(found.kernel.structure, found)
    linear = finalists.pop("linear", None)
    if linear is None:
        return ranked[0]
    # The additive kernel holds the linear one, and its many hyperparameters flatter its error.
    leads = {"nonlinear": lead, "additive": lead * LEAD}
    beaten = any(linear.error >= leads[s] * found.error for s, found in finalists.items())
    return ranked[0] if beaten and linear.error >= _EXACT else linear


def is_same_form(a: Kernel, b: Kernel) -> bool:
    """Whether one kernel's hyperparameters can be the start of a search for the other's."""
    names = [f.name for f in dataclasses.fields(a) if f.name not in ("theta", "grading")]
    return len(a.grading) == len(b.grading) and all(getattr(a, k) == getattr(b, k) for k in names)


def estimable(training: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """Mask of the held-out features that are in the span of the training features.

    Only there do the training rows determine the linear trend.
    """
    rest = held_out - held_out @ np.linalg.pinv(training, 1e-10) @ training
    return np.linalg.norm(rest, axis=1) < 1e-6


def where_estimable(table: Table, features: np.ndarray, fold: Fold) -> Table:
    """A fold's answers, with NaN for the solves that are not `estimable` from those it keeps."""
    unknown = ~estimable(features[fold.kept], features[fold.held])
    parts = [part.copy() for part in table]
    for part in parts:
        part[unknown] = np.nan
    return type(table)(*parts)


class Errors(NamedTuple):
    """A regression's held-out errors, and the standard deviation of its first output.

    That is given after tuning on the fold alone, and ``untuned``.
    """

    errors: np.ndarray
    deviations: np.ndarray
    untuned: np.ndarray


def validate(
    run: Run, folds: list[Fold], kernel: Kernel, points: Points, targets: np.ndarray, steps: int
) -> Errors:
    """Each solve, as a regression without it answers after some steps of tuning. Collective."""

    def answer(fold: Fold) -> Errors:
        kept = points.take(fold.kept), targets[fold.kept]
        at = points.take(fold.held)
        untuned = tuned = regress(run.solver, kernel, *kept)
        if steps:
            tuned = refit(run.solver, kernel, *kept, steps)
        deviations = (predictive_deviation(model, at) for model in (tuned, untuned))
        table = Errors(tuned.mean(at) - targets[fold.held], *deviations)
        return where_estimable(table, points.features, fold)

    return by_solve(run.comm, folds, answer)
