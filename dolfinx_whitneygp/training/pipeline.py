"""The one way from a training set to a model: the form's circuit, the data's, and the better one.

Each is built by a reductor that suits the training set. Both report their held-out errors in the
field and in the fluxes, and the one with the smaller geometric mean of the two is kept. With a
tolerance, it is the faster of those that meet it.
"""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.model.storage import FitResults, Info, Trained
from dolfinx_whitneygp.training.form.reductor import fit_form
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.outputs import with_outputs
from dolfinx_whitneygp.training.partitions.reductor import fit_partitions, with_regressed_fields
from dolfinx_whitneygp.training.runs.reductor import fit_runs
from dolfinx_whitneygp.training.solves.samples import Samples
from dolfinx_whitneygp.training.solves.steps import Steps
from dolfinx_whitneygp.training.systems import fit_components
from dolfinx_whitneygp.training.validation import worst_error

_ERRORS = ("held_out_field_error", "held_out_flux_error")
_EXACT = 1e-7  # errors below this are the solver's tolerance, and count as equal
#: A form with both errors below this is not worth a second fit. The data's field lies in the span
#: of the same solves, and a network does not reach this.
_UNRIVALLED = 1e-3
_QUICK = 100_000  # operations: a circuit of fewer takes less time than Python's call of it


def train(run: Run, training: Samples | Steps) -> Trained:
    """The best model of a training set. Collective.

    If a form could not be used, the model's ``info["fallback"]`` says why. If the data's circuit
    was tried beside the form's and failed, ``info["data_failure"]`` does.

    Raises:
        ValueError: If the form cannot be used, and the data alone must not or cannot stand for it.
    """
    info = Info()
    models: dict[str, Trained] = {}
    form = training.form
    if form is not None and form.is_declared and run.options.tries_form:
        try:
            models["form"] = fit_form(run, training, form)
        except ConvergenceError as error:
            if run.options.basis == "form":
                raise ValueError(f'The form cannot be used: {error}. Drop basis="form".') from None
            info["fallback"] = str(error)
    rival = models.get("form")
    data_suffice = form is None or form.scheme is None or form.scheme.is_earlier_fields
    if rival is None and not data_suffice:
        cause = info.get("fallback", "the options ask for a model from the data alone")
        raise ValueError(
            f"The form cannot be used: {cause}. The data alone cannot stand for it, since its "
            "history has a velocity or a material's memory, or no rate."
        )
    if rival is None:
        models["data"] = _from_data(run, training, None)
    elif data_suffice and run.options.basis != "form" and _may_be_beaten(run, rival):
        try:
            models["data"] = _from_data(run, training, rival)
        except (ValueError, ConvergenceError) as error:  # no failure here may cost the form's model
            info["data_failure"] = str(error)
    if form is not None and form.is_declared:
        info |= {name: dict(zip(_ERRORS, _errors(model))) for name, model in models.items()}
    best = min(models, key=lambda name: _score(models[name]))
    if enough := [name for name, model in models.items() if _meets(run, model)]:
        best = min(enough, key=lambda name: _operations(models[name]))
    return _completed(run, training, models[best], {"circuit": best} | info)


def _errors(model: Trained) -> list[float]:
    return [model.results.info[key] for key in _ERRORS]


def _score(model: Trained) -> float:
    """The geometric mean of the held-out errors in the field and in the fluxes."""
    return float(np.sqrt(np.prod(np.maximum(_errors(model), _EXACT))))


def _meets(run: Run, model: Trained) -> bool:
    return run.options.tolerates(worst_error(model.results.info))


def _operations(model: Trained) -> int:
    return model.circuit.engine.size["operations"]


def _may_be_beaten(run: Run, form: Trained) -> bool:
    """Whether the data alone might be more accurate or, within the tolerance, faster."""
    if _meets(run, form):
        return _operations(form) > _QUICK
    return max(_errors(form)) > _UNRIVALLED


def _from_data(run: Run, training: Samples | Steps, rival: Trained | None) -> Trained:
    """The circuit from data alone. ``rival`` is the form's, which it would have to beat."""
    if isinstance(training, Steps):
        return fit_runs(run, training)
    if training.form is not None and not training.form.has_partitions:
        return fit_components(run, training, training.form)
    if rival is None:
        return fit_partitions(run, training)
    field_error = rival.results.info["held_out_field_error"]
    if _meets(run, rival):  # then only a faster circuit that meets it too is of any use
        return fit_partitions(run, training, field_error, ceiling=run.options.tolerance)
    return fit_partitions(run, training, field_error, lambda model: _score(model) < _score(rival))


def _completed(run: Run, training: Samples | Steps, model: Trained, info: Info) -> Trained:
    """The chosen model with its regressed outputs and fields, and with its whole ``info``."""
    if isinstance(training, Samples):
        model = with_outputs(run, training, with_regressed_fields(run, training, model))
    engine = model.circuit.engine
    facts = {"size": engine.size, "tied": engine.coverage.tied}
    history = {name: np.array(losses) for name, losses in run.history.items()}
    info = training.info | model.results.info | facts | info
    return model._replace(results=FitResults(info, history, run.kernels))
