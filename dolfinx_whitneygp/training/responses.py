"""The first stage: regress the snapshots, and make partitions of the regressed responses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from dolfinx_whitneygp.coarse import whitney
from dolfinx_whitneygp.coarse.partitions import Partitioning
from dolfinx_whitneygp.fine.modes import decompose
from dolfinx_whitneygp.parallel import extent, shared_map
from dolfinx_whitneygp.recovery.posterior import Regression
from dolfinx_whitneygp.training.basis import Basis, BasisParts, Responses
from dolfinx_whitneygp.training.calibrate import calibrate
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.regress import (
    RETUNE,
    estimable,
    likelihood,
    regress,
    search,
    spread_out,
)
from dolfinx_whitneygp.training.samples import Samples

_MOST_RESPONSES = 15  # by default; beyond that the partitions follow the field's level sets
_LEVELS = 4


@dataclass
class Regressed:
    """The regressed basis, and how it does on solves that it did not see.

    Attributes:
        basis: The basis.
        snapshots: Modal coefficients of the snapshots less their level.
        unseen: For each solve, `Responses.coefficients` of a regression without it.
        sizes: The norm that each solve's field error is relative to.
        errors: Each solve's held-out field error.
    """

    basis: Basis
    snapshots: np.ndarray
    unseen: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray


def fit_responses(run: Run, samples: Samples) -> Regressed:
    """Collective."""
    run.stage("fields")
    space, points, inputs = samples.space, samples.points, samples.inputs
    cells = run.comm.allreduce(len(space.volumes))
    if (run.options.partitions or 0) > max(cells, 2):
        raise ValueError(f"partitions={run.options.partitions} exceeds the mesh's {cells} cells.")
    fields = [solve.u for solve in samples.solves]
    snapshots, modes = decompose(run.comm, fields, space.volumes, inputs.level(samples.x))
    kernel = search(run, "field", inputs, points, snapshots)
    regression = regress(run.solver, kernel, points, snapshots)

    def without(fold: tuple[np.ndarray, np.ndarray]) -> Regression:
        rest = points.take(fold[0]), snapshots[fold[0]]
        return regress(run.solver, likelihood(kernel, *rest).minimise(RETUNE), *rest)

    folds = list(zip(samples.folds, shared_map(run.comm, without, samples.folds)))
    misses, deviations = np.zeros_like(snapshots), np.ones(len(snapshots))
    usable = np.ones(len(snapshots), dtype=bool)
    for (kept, held), model in folds:
        misses[held] = model.mean(points.take(held)) - snapshots[held]
        deviations[held] = np.sqrt(model.variance(points.take(held)) + model.posterior.noise)
        deviations[held] *= np.sqrt(np.trace(model.posterior.amplitude)) + 1e-13 * samples.unit
        usable[held] = estimable(points.features[kept], points.features[held])
    norms = np.linalg.norm(misses, axis=1)
    checked = np.where(usable, norms, np.nan)[:, None]
    calibration = calibrate(inputs, points.coordinates, kernel.seen, checked, deviations[:, None])
    # Where the errors lie: the mean square of the held-out errors, each scaled to unit norm.
    shapes = np.linalg.qr(misses / np.maximum(norms, 1e-300)[:, None], mode="r")
    profile = sum((row @ modes) ** 2 for row in shapes) / len(misses)
    profile = np.sqrt((0.9 * profile + 0.1) * np.trace(regression.posterior.amplitude))
    spread = np.array([profile, np.full_like(profile, 1e-13 * samples.unit)])

    def build(used: list[int]) -> Basis:
        count = run.options.partitions or min(
            max(len(used) + 1, 3) if used else _LEVELS, max(cells, 2)
        )
        responses = Responses(regression, used, Partitioning(count, np.zeros(0), np.zeros(0)))
        responses.partitioning = _enclose(run, samples, responses, modes)
        parts = BasisParts(responses, None, responses.partitioning.states, calibration)
        return Basis(space, parts, modes, np.zeros((0, modes.shape[1])), spread)

    basis = build(used := _responding(run, samples, regression))
    if used:
        operators = whitney.assemble(space, torch.from_numpy(basis(points.take(slice(1)))))
        if whitney.rank(operators.D) < basis.count:  # the responses are not independent
            basis = build([])
    responses = basis.parts.responses
    unseen = np.zeros((len(snapshots), len(responses.partitioning.low), len(modes)))
    for (_, held), model in folds:
        unseen[held] = responses.coefficients(points.take(held), model)
    sizes = np.linalg.norm(snapshots, axis=1)
    sizes = np.maximum(sizes, 0.3 * np.sqrt(np.mean(sizes**2)) or samples.unit)
    return Regressed(basis, snapshots, unseen, sizes, np.where(usable, norms, 0) / sizes)


def _responding(run: Run, samples: Samples, regression: Regression) -> list[int]:
    """The features to give a partition each: those with a response, in a linear problem."""
    features = list(range(samples.points.features.shape[1]))
    if regression.kernel.structure != "linear":
        return []
    every = Responses(regression, features, Partitioning(0, np.zeros(0), np.zeros(0)))
    sizes = np.linalg.norm(every.coefficients(samples.points), axis=(0, 2))
    used = [k for k in features if sizes[k] > 1e-9 * sizes.max()]
    return used if len(used) < (run.options.partitions or _MOST_RESPONSES + 1) else []


def _enclose(run: Run, samples: Samples, responses: Responses, modes: np.ndarray) -> Partitioning:
    """Shift and scale the fields so that their partitions are positive at the training inputs."""
    coefficients = responses.coefficients(samples.points.take(spread_out(len(samples.x), 64)))
    ends = np.array([extent(run.comm, c @ modes) for c in coefficients])
    low, high = ends[:, 0].min(0), ends[:, 1].max(0)
    width = np.maximum(high - low, 1e-9 * np.maximum(np.abs(high), samples.unit))
    low = low - 0.02 * width
    sums = [extent(run.comm, (c.T @ (1 / width)) @ modes)[1] for c in coefficients]
    span = 1.02 * width * max(max(sums) - np.sum(low / width), 1.0)
    return Partitioning(responses.partitioning.count, low, span)
