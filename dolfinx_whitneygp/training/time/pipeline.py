"""Fit a dataset that has runs, and choose between the form's circuit and the data's."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.model.storage import FitResults, Info, Trained
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.time.data import fit_from_data
from dolfinx_whitneygp.training.time.form import TimeFormFit
from dolfinx_whitneygp.training.time.steps import Steps

_ERRORS = ("held_out_field_error", "held_out_flux_error")
_GOOD = 2e-3  # a form with errors below this needs no rival


def train_in_time(run: Run, steps: Steps) -> Trained:
    """Collective. ``info["fallback"]`` says why, if a form could not be used."""
    options = run.options
    form = steps.form
    fits = []
    info = Info()
    if (
        options.by_edge
        or options.bilevel_steps
        or options.basis in ("network", "hybrid")
        or options.flux_scale == "log"
    ):
        raise ValueError(
            "A dataset with runs takes the default kernel, inputs and flux_scale, and no network."
        )
    if form is not None and options.tries_form:
        try:
            fits.append(TimeFormFit(run, steps, form).fit())
        except ConvergenceError as error:
            if options.basis == "form" or len(form.balance.scalars) > 1:
                raise ValueError(f"The form cannot be used: {error}.") from None
            info["fallback"] = str(error)
    alone = options.basis == "form" or (form is not None and len(form.balance.scalars) > 1)
    if not fits or not (alone or max(fits[0].info[key] for key in _ERRORS) < _GOOD):
        fits.append(fit_from_data(run, steps))
    best = min(fits, key=lambda fit: np.prod([fit.info[key] + 1e-9 for key in _ERRORS]))
    if len(fits) > 1:
        info |= {fit.info["circuit"]: {key: fit.info[key] for key in _ERRORS} for fit in fits}
    count = sum(map(len, steps.runs))
    counts = {"samples": len(steps.x) - count, "runs": len(steps.runs), "steps": count}
    info = counts | best.info | {"tied": best.circuit.engine.coverage.tied} | info
    history = {name: np.array(losses) for name, losses in run.history.items()}
    return Trained(best.circuit, best.fields, FitResults(info, history, run.kernels))
