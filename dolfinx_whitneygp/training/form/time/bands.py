"""The model of a form in time, with bands from its held-out steps. All calls are collective."""

from __future__ import annotations

from functools import partial

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import TruncationInTime
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.coarse.local_modes import LocalModes
from dolfinx_whitneygp.coarse.solutions import SolutionBasis, SolutionParts
from dolfinx_whitneygp.model.maps.modes import FormModes
from dolfinx_whitneygp.model.storage import FitResults, Info, Trained
from dolfinx_whitneygp.parallel import on_root, total
from dolfinx_whitneygp.training.form.branches import untaken_branches
from dolfinx_whitneygp.training.form.forks import with_forks
from dolfinx_whitneygp.training.form.time.held_out import Choice, FormRuns
from dolfinx_whitneygp.training.form.time.reduce import diverse
from dolfinx_whitneygp.training.form.time.uniform import with_uniform_starts
from dolfinx_whitneygp.training.processes.calibrate import plain_calibration
from dolfinx_whitneygp.training.solves.rest import with_rest
from dolfinx_whitneygp.training.time.drift import FieldErrors, drift_of, verdict
from dolfinx_whitneygp.training.time.trials import GAIN, Marched, quantile_factors
from dolfinx_whitneygp.training.validation import reported_errors, subsample

#: Times the held-out indicators, from which a run is flagged: the law's, and the last modes'.
_UNFAMILIAR = 3.0
_STRAINED = 10.0
#: Other waveforms lead a nonlinear form off the way of a step response, which all of that one's
#: stretches lie on. Their errors are then mostly 2 to 10 times as large, for the same indicator.
_OTHER_WAVEFORMS = 8.0
_WATCHED = 96  # extreme steps, which show the branches of the form that the runs took
_ON_MESH = 64  # held-out steps whose errors are worked out in the cells
_AT_REST = 2  # times a run's factors, for steady answers: none of those is ever held out
#: A cell's variance is these times its own held-out mean square, and times the domain's mean of it.
#: The second is for runs whose errors lie elsewhere.
_OF_CELL = 2
_OF_DOMAIN = 0.7


def calibrated(
    runs: FormRuns, choice: Choice, marched: Marched, least: np.ndarray | float
) -> Trained:
    """The model of a choice, from its held-out steps. ``least`` is as in `FormFit.fit`."""
    reduced = runs.reduced
    steps = runs.steps
    form = reduced.form
    comm = runs.comm
    basis = reduced.shared_basis(choice.modes)
    equations = on_root(comm, lambda: runs.build(choice, basis, runs.everything))
    estimator, indicators = _estimator(runs, choice, marched)
    typical = np.maximum(np.sqrt(np.mean(marched.errors**2, axis=0)), least)

    profile = _profile(runs, marched, indicators)
    parts = SolutionParts(None, plain_calibration(steps.inputs, np.zeros(1)))
    solutions = SolutionBasis(form, parts, reduced.vectors(basis), profile, reduced.known.places)
    if form.scheme and form.scheme.local:
        held = [fold.held for fold in steps.folds]
        local = LocalModes.of(form.scheme, steps.history_amounts, steps.history_modes, held)
        solutions.histories, parts.limits = local
    held_out = held_out_errors(runs, marched)
    info = reduced.info(equations.layout) | {"law": choice.law} | held_out

    rows = diverse(reduced.span.snapshots, steps.points.coordinates, _WATCHED)
    columns = partial(steps.columns, rows, at_rest=True)
    branches = untaken_branches(solutions, columns, steps.x[rows])
    first = np.array([run[0] for run in steps.runs])
    states = runs.history.states[first, 0] @ basis
    lifted = runs.history.lifts[first, 0, : len(form.facts.lifted)]
    equations = on_root(comm, lambda: with_rest(equations, steps, states, lifted))
    equations = with_forks(comm, equations, float(np.min(steps.lengths)))
    equations, estimator = with_uniform_starts(equations, estimator, steps, form, solutions.vectors)
    calibration = plain_calibration(steps.inputs, typical)
    errors = ErrorModel(calibration, estimator, branches, runs.history.memory)

    field = _field_errors(runs, marched, indicators, held_out["held_out_field_error"])
    starts = runs.history.of(first, basis)
    engine = Engine(equations, errors)
    errors.drift = on_root(
        comm, lambda: drift_of(steps, engine, marched, field, starts, np.zeros(1))
    )
    info |= verdict(steps, marched, field)
    circuit = Circuit(*comm.bcast((equations, errors)))
    return Trained(circuit, FormModes(solutions, timed=True), FitResults(comm.bcast(info)))


def held_out_errors(runs: FormRuns, marched: Marched) -> Info:
    """The held-out errors of the field, the fluxes and the outputs, for `Surrogate.info`."""
    reduced = runs.reduced
    _, errors, true = _cell_errors(runs, marched)
    field = reduced.form.relative_errors(errors, true - true.mean(0))
    flux = reduced.flux_error(marched.errors, runs.steps.flux)
    outputs = slice(reduced.width, None)
    sizes = np.sqrt(np.mean(runs.truth.results[:, outputs] ** 2, axis=0))
    shares = marched.mean_errors[outputs] / np.where(sizes > 0, sizes, 1.0)
    names = [*reduced.form.facts.outputs, *runs.own_outputs]
    return runs.comm.bcast(reported_errors(field, flux, zip(names, shares)))


def _estimator(
    runs: FormRuns, choice: Choice, marched: Marched
) -> tuple[TruncationInTime, np.ndarray]:
    """The estimator whose bands hold the held-out errors, and its indicator at those steps."""
    indicators = marched.indicators[:, -1]
    floor = law_error = 0.0
    if choice.ridge:  # the law's errors outweigh the basis', and it knows the last modes too
        trailing = list[int]()
        law_error = float(np.median(runs.misses(marched) / indicators)) + 1e-300
        indicators = law_error * indicators
        limit = _UNFAMILIAR * float(np.quantile(indicators, 0.99))
    else:  # the quadrature errs even where the last modes are at rest
        trailing = runs.reduced.all_modes.trailing(choice.modes)
        whole = np.linalg.norm(runs.truth.states[marched.rows] + marched.misses, axis=1)
        floor = max(float(np.median(indicators / (whole + 1e-300))), 1e-9)
        indicators = np.maximum(indicators + floor * whole, 1e-300)
        limit = _STRAINED * float(indicators.max()) + 1e-9
    ratios = np.abs(marched.errors) / indicators[:, None]
    factors = np.append(quantile_factors(ratios), 1.0)
    if runs.steps.few_runs and runs.steps.held_inputs.all() and runs.reduced.known.is_nonlinear:
        factors *= _OTHER_WAVEFORMS
    shares = np.zeros(len(runs.reduced.sizes)) + runs.reduced.quadrature_error
    # The user's own outputs, which come before the sources, are not integrated.
    shares = np.insert(shares, [-runs.reduced.scalars] * len(runs.own_outputs), 0)
    estimator = TruncationInTime(
        trailing,
        floor,
        _AT_REST * factors,
        factors,
        limit,
        quadrature_error=shares,
        law_error=law_error,
    )
    return estimator, indicators


def _field_errors(
    runs: FormRuns, marched: Marched, indicators: np.ndarray, relative: float
) -> FieldErrors:
    """The field's held-out errors in the indicator's units. ``relative`` is their reported mean."""
    misses = runs.misses(marched)
    scale = np.sqrt(np.mean((misses / indicators) ** 2)) or 1.0  # as the profile has it
    # The states' norm is H1. A miss counts as the share of the field that it gives in the cells.
    variation = misses[_sampled(marched)].mean() / relative if relative else runs.variation
    return FieldErrors(misses / scale, indicators, float(variation / scale) or 1.0)


def _sampled(marched: Marched) -> np.ndarray:
    """The held-out steps whose fields are worked out on the mesh."""
    return subsample(len(marched.rows), _ON_MESH)


def _cell_errors(runs: FormRuns, marched: Marched) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A few of the held-out steps, and their errors and true values in the cells."""
    reduced = runs.reduced
    steps = runs.steps
    form = reduced.form
    some = _sampled(marched)
    rows = marched.rows[some]
    w = np.hstack([runs.truth.states[rows] + marched.misses[some], form.amounts(steps.x[rows])])
    true = steps.coefficients[steps.after[rows]] @ steps.modes @ form.averages.T
    errors = w @ np.vstack([reduced.span.vectors, reduced.lifts.trial]) @ form.averages.T - true
    return some, errors, true


def _profile(runs: FormRuns, marched: Marched, indicators: np.ndarray) -> np.ndarray:
    """The field's standard deviation for a unit indicator, ``(scalars * cells,)``."""
    reduced = runs.reduced
    form = reduced.form
    some, errors, _ = _cell_errors(runs, marched)
    squares = np.mean((errors / indicators[some, None]) ** 2, axis=0)
    squares = squares.reshape(reduced.scalars, -1)
    means = total(runs.comm, squares @ form.space.volumes) / form.space.complex.volume
    return GAIN * np.sqrt(_OF_CELL * squares + _OF_DOMAIN * means[:, None]).ravel()
