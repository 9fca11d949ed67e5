"""Calibrate the bands of a steady form's circuit, and of its field, on held-out solves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.bands.residual import Residual
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.coarse.solutions import SolutionBasis, SolutionParts
from dolfinx_whitneygp.fine.modes import blocks
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.form.galerkin.reduce import Reduced
from dolfinx_whitneygp.training.form.steady.held_out import HeldOut
from dolfinx_whitneygp.training.form.steady.residual import MeshResiduals, residual_tests
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes.calibrate import (
    MEAN_SIZE,
    calibrate,
    covering_factors,
    neighbourhood,
    plain_calibration,
)
from dolfinx_whitneygp.training.solves.samples import Samples
from dolfinx_whitneygp.training.validation import subsample

_PRECISION = 1e-12  # of a result: the round-off of the user's solves
_FLOOR = 0.3  # of the usual residual: about what the test functions leave of one
_CHECKED = 64  # held-out solves whose residuals are assembled: each costs a linear solve
_AT_REST = 1e-9  # of the usual amplitude: such an answer's errors are round-off alone
_ROUND_OFF = 1e-11  # of a field: a residual that tells nothing
_FEWEST = 3  # held-out solves that factors can be taken from
_UNTESTED = 3.0  # with fewer: a result's relative error over the field's, which is seldom passed
_LEAST_UNIT = 1e-6  # of a field: a state below this is round-off beside the lifts
#: Errors are taken to be of second order if they scatter by less than this about it, beside the
#: first order. Where they are, the share is about 0.3; where not, it is near 1 or above.
_SECOND_ORDER = 0.6
_UNSOLVED = 1.5  # a cubature's errors at new inputs, over those at solves that the basis holds
_POOLED = 2.0  # the most that other ports change a factor by: a weak port's errors are its own
_NEAR_REST = 0.3  # of the fields' usual size: the least that a field's error is relative to
_EVEN = 0.1  # share of the field's variance that is spread evenly, for errors in other places


class Bands(NamedTuple):
    """An error model, and the standard deviations that it gives each held-out solve's state.

    ``untuned`` has those at the hyperparameters that saw all solves. Both are ``(solves, 1)``.
    """

    model: ErrorModel
    deviations: np.ndarray
    untuned: np.ndarray


def process_bands(
    samples: Samples, kernel: Kernel, rows: np.ndarray, held: HeldOut, untuned: HeldOut
) -> Bands:
    """The bands of a circuit whose process tells its error.

    ``held`` has the answers to these rows with the kernel tuned on each fold, and ``untuned`` those
    with the kernel of all solves.
    """
    results, state = np.hsplit(held.learnt, [-1])
    results_before, state_before = np.hsplit(untuned.learnt, [-1])
    coordinates = samples.points.coordinates[rows]
    calibration = calibrate(
        samples.inputs, coordinates, [kernel], held.errors, results, results_before, pooled=False
    )
    calibration.precision = np.full(len(calibration.typical), _PRECISION)
    return Bands(ErrorModel(calibration), state, state_before)


def residual_bands(
    run: Run,
    samples: Samples,
    reduced: Reduced,
    equations: Equations,
    basis: np.ndarray,
    rows: np.ndarray,
    held: HeldOut,
    own: HeldOut,
) -> Bands:
    """The bands of a form's circuit with no process: the factors of a `Residual`. Collective.

    ``held`` has the answers to these rows, and ``own`` the circuit's own answers to all solves.
    """
    some = subsample(len(rows), _CHECKED)
    checked = held.take(some)
    # What a circuit misses of a solve that it has is not the fault of its basis.
    shared = np.nan_to_num(own.errors[rows[some]], posinf=0, neginf=0)
    checked = checked._replace(errors=checked.errors - shared)
    own = own.take(np.isfinite(own.misses))
    with MeshResiduals(reduced) as residuals:
        norms = residuals.norms(checked.states, samples.x[rows[some]])
        tests = residual_tests(run, samples, reduced, equations, basis, residuals)

    unit = np.median(np.linalg.norm(held.states, axis=1)) + _LEAST_UNIT * np.median(reduced.norms)
    none = np.zeros(len(reduced.sizes) + 1)
    estimator = Residual(tests.linear, tests.rules, float(unit), 0.0, none, none, none)
    estimator.floor = _FLOOR * tests.usual / float(np.median(_amplitudes(estimator, held)))
    errors = norms / checked.growth[:, 0]
    amplitudes = _amplitudes(estimator, checked)
    # Where the other solves hold a solve exactly, its error over its residual means nothing.
    telling = norms > _ROUND_OFF * reduced.norms[rows[some]]
    if telling.sum() >= _FEWEST:
        orders = estimator.orders(errors[telling], amplitudes[telling])
        first, second = (_ratios(checked.take(telling), eta, amplitudes[telling]) for eta in orders)
        is_second = _scatter(second) < _SECOND_ORDER * _scatter(first)
        is_second[-1] = False  # the field's error is what the residual measures
        estimator.first_order = np.where(is_second, 0.0, _pooled(reduced, covering_factors(first)))
        estimator.second_order = np.append(covering_factors(second)[:-1], 0.0)
    else:
        sizes = np.append(reduced.units, reduced.sizes[reduced.width :]) / np.median(reduced.norms)
        estimator.first_order = _UNTESTED * np.append(sizes, 1.0)
    if len(own.misses) > 1:
        own_amplitudes = _amplitudes(estimator, own)
        estimator.remainder = covering_factors(_ratios(own, own_amplitudes, own_amplitudes))
        estimator.remainder *= _UNSOLVED if reduced.known.rules else 1.0
    # The residual is in the span's norm. Once it is far below the held-out ones, the error has
    # another pattern, and up to four times their share of it lies in the cells' means.
    least = _FLOOR * np.median(checked.misses / amplitudes)
    estimator.remainder = np.maximum(estimator.remainder, np.append(none[1:], least))

    typical = np.sqrt(np.mean(held.errors**2, axis=0))
    calibration = plain_calibration(
        samples.inputs, typical, neighbourhood(samples.points.coordinates)
    )
    calibration.precision = np.full(len(typical), _PRECISION)
    deviations = np.full((len(rows), 1), np.nan)
    deviations[some] = estimator.deviations(errors[:, None], amplitudes[:, None])[:, -1:]
    deviations = np.hypot(deviations, held.learnt[:, -1:])
    return Bands(ErrorModel(calibration, estimator), deviations, deviations)


def _amplitudes(estimator: Residual, answers: HeldOut) -> np.ndarray:
    return estimator.amplitude(np.linalg.norm(answers.states, axis=1), answers.fluxes)


def _ratios(answers: HeldOut, indicator: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """The errors of the results and of the field, over an indicator and their growth."""
    errors = np.column_stack([np.abs(answers.errors), answers.misses])
    scales = answers.growth * indicator[:, None]
    ratios = np.divide(errors, scales, out=np.zeros_like(errors), where=scales > 0)
    return ratios[amplitudes >= _AT_REST * amplitudes.max()]


def _pooled(reduced: Reduced, factors: np.ndarray) -> np.ndarray:
    """With each port's factor moved some way towards those of its field's other ports.

    Held-out errors often lie in one or two directions. How those fall on each port is chance.
    """
    pooled = factors.copy()
    for group in reduced.port_groups:
        own = factors[group]
        pooled[group] = np.clip(np.median(own), own / _POOLED, own * _POOLED)
    return pooled


def _scatter(ratios: np.ndarray) -> np.ndarray:
    """Each column's coefficient of variation."""
    return ratios.std(0) / (ratios.mean(0) + 1e-300)


def field_basis(
    samples: Samples,
    reduced: Reduced,
    basis: np.ndarray,
    kernel: Kernel | None,
    rows: np.ndarray,
    held: HeldOut,
    bands: Bands,
) -> SolutionBasis:
    """The basis on the mesh, with the field's bands. Collective."""
    norms, profile = _on_cells(samples, reduced, held.states, rows)
    # An error's root mean square in the cells, for a unit of its norm in the span.
    ratio = norms.sum() / (held.misses.sum() or 1.0) or samples.unit
    coordinates = samples.points.coordinates[rows]
    errors = MEAN_SIZE * norms[:, None] / ratio
    calibration = calibrate(
        samples.inputs, coordinates, [kernel], errors, bands.deviations, bands.untuned
    )
    parts = samples.space.comm.bcast(SolutionParts(None, calibration))
    return SolutionBasis(reduced.form, parts, reduced.vectors(basis), ratio * profile)


def field_error(samples: Samples, reduced: Reduced, rows: np.ndarray, held: HeldOut) -> float:
    """The mean relative error of the held-out answers to these rows. Collective."""
    scale = samples.moments[rows, 0]
    scale = np.maximum(scale, _NEAR_REST * np.sqrt(np.mean(scale**2)) or samples.unit)
    return float(np.mean(_on_cells(samples, reduced, held.states, rows)[0] / scale))


def _on_cells(
    samples: Samples, reduced: Reduced, states: np.ndarray, solves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The errors of some solves' held-out states in the cells' means. Collective.

    Returns:
        Each error's root mean square, ``(solves,)``; and the usual size in each cell of an error
        whose root mean square is 1, ``(scalars * cells,)``.
    """
    form = reduced.form
    comm = samples.space.comm
    means = np.vstack([reduced.span.vectors, reduced.lifts.trial]) @ form.averages.T
    w = np.hstack([states, form.amounts(samples.x[solves])])
    fields = [samples.solves[i].u for i in solves]
    count = reduced.scalars
    # In a system each field is measured against its own variation.
    units = form.scales(fields)[1] if not form.has_partitions else np.ones(1)
    volumes = form.space.volumes / form.space.complex.volume
    weights = np.outer(units**-2, volumes).ravel()
    squares = np.zeros(len(w))
    profile = np.zeros(len(weights))
    for cells, block in blocks(fields):
        squares += (w @ means[:, cells] - block) ** 2 @ weights[cells]
    squares = total(comm, squares)
    for cells, block in blocks(fields):
        profile[cells] = 1 / (squares + 1e-300) @ (w @ means[:, cells] - block) ** 2 / len(w)
    table = profile.reshape(count, len(volumes))
    mean = np.maximum(total(comm, table @ volumes), 1e-6 * units**2)
    return np.sqrt(squares), np.sqrt((1 - _EVEN) * table + _EVEN * mean[:, None]).ravel()
