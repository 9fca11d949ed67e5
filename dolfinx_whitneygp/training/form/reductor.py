"""The circuit of the user's form, steady or in time, with the terms that solves show it lacks."""

from __future__ import annotations

import contextlib
import math

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.training.form.closure import close
from dolfinx_whitneygp.training.form.steady.reduce import reduce_form
from dolfinx_whitneygp.training.form.steady.select import SteadyFormFit
from dolfinx_whitneygp.training.form.time.reduce import reduce_runs
from dolfinx_whitneygp.training.form.time.select import TimeFormFit
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.solves.samples import Samples
from dolfinx_whitneygp.training.solves.steps import Steps
from dolfinx_whitneygp.training.validation import SHRINK, Best


def fit_form(run: Run, training: Samples | Steps, form: FineForm) -> Trained:
    """The model of a form. Collective.

    The form is reduced up to three times: as it is; with the terms that `close` finds, if the
    solves show that it lacks some; and on fewer modes, if a tolerance allows that.

    Raises:
        ConvergenceError: With the reason, if the form has no circuit.
    """
    if form.facts.unsupported:
        raise ConvergenceError(form.facts.unsupported)
    if form.unknown.timed and not isinstance(training, Steps):
        raise ConvergenceError("it steps in time, but the dataset has no run")
    plain = _reduce(run, training, form)
    best = Best(plain, plain.error)
    if plain.incomplete:
        run.stage("what the form misses")
        with contextlib.suppress(ConvergenceError):
            if (closed := close(plain.reduced, plain.negligible)) is not None:
                other = _reduce(run, training, closed)
                best.offer(other, other.error)
    is_closed = best.choice is not plain
    chosen = best.choice
    if chosen.meets_tolerance and chosen.reduced.known.rules:  # fewer modes need fewer points
        modes = math.ceil(chosen.fewest_modes / SHRINK)
        with contextlib.suppress(ConvergenceError):
            lighter = _reduce(run, training, chosen.reduced.form, modes)
            chosen = lighter if lighter.meets_tolerance else chosen
    model = chosen.fit(plain.least_outside if is_closed else 0.0)
    model.results.info["learnt_terms"] = is_closed
    return model


def _reduce(
    run: Run, training: Samples | Steps, form: FineForm, modes: int | None = None
) -> SteadyFormFit | TimeFormFit:
    """The reduced form, ready to be validated. ``modes`` is as in `Reduced`."""
    if isinstance(training, Steps):
        return TimeFormFit(run, training, reduce_runs(run, training, form, modes))
    return SteadyFormFit(run, training, reduce_form(run, training, form, modes))
