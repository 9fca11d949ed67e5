"""The circuit of the user's form, steady or in time, with the terms that solves show it lacks."""

from __future__ import annotations

import contextlib

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.training.form.closure import close
from dolfinx_whitneygp.training.form.reduce import reduce_form
from dolfinx_whitneygp.training.form.select import SteadyFormFit
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.samples import Samples
from dolfinx_whitneygp.training.time.form import TimeFormFit
from dolfinx_whitneygp.training.time.reduce import reduce_runs
from dolfinx_whitneygp.training.time.steps import Steps
from dolfinx_whitneygp.training.validation import Best


def fit_form(run: Run, training: Samples | Steps, form: FineForm) -> Trained:
    """Collective.

    Raises:
        ConvergenceError: With the reason, if the form has no circuit.
    """
    if form.facts.unsupported:
        raise ConvergenceError(form.facts.unsupported)
    if form.unknown.timed and not isinstance(training, Steps):
        raise ConvergenceError("it steps in time, but the dataset has no run")
    plain = _reduce(run, training, form, run.options.tolerance or 0.0)
    if run.options.tolerance and plain.reduced.known.rules and not plain.meets_tolerance:
        plain = _reduce(run, training, form)  # its few points may be to blame
    best = Best(plain, plain.error)
    if not plain.meets_tolerance and plain.incomplete:
        run.stage("what the form misses")
        with contextlib.suppress(ConvergenceError):
            if (closed := close(plain.reduced, plain.negligible)) is not None:
                other = _reduce(run, training, closed)
                best.offer(other, other.error)
    is_closed = best.choice is not plain
    model = best.choice.fit(plain.least_outside if is_closed else 0.0)
    model.results.info["learnt_terms"] = is_closed
    return model


def _reduce(
    run: Run, training: Samples | Steps, form: FineForm, allowed: float = 0.0
) -> SteadyFormFit | TimeFormFit:
    """``allowed`` is an error that the quadrature may take its share of."""
    if isinstance(training, Steps):
        return TimeFormFit(run, training, reduce_runs(run, training, form, allowed))
    return SteadyFormFit(run, training, reduce_form(run, training, form, allowed))
