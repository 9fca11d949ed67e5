"""The stages of a fit in order, and the choice between the form's circuit and the data's."""

from __future__ import annotations

import dataclasses

import numpy as np

from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.model.maps.modes import FormModes
from dolfinx_whitneygp.model.maps.partitions import MeshPartitions
from dolfinx_whitneygp.model.maps.shapes import ShapePartitions
from dolfinx_whitneygp.model.storage import FitResults, Info, Trained
from dolfinx_whitneygp.training.coarsen import Coarse, coarsen
from dolfinx_whitneygp.training.flux_fields import fit_flux_fields
from dolfinx_whitneygp.training.form.select import FormCircuit, fit_form
from dolfinx_whitneygp.training.law import Candidate, LawFit
from dolfinx_whitneygp.training.network import is_promising, with_network
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.outputs import fit_output
from dolfinx_whitneygp.training.responses import Regressed, fit_responses
from dolfinx_whitneygp.training.samples import Samples
from dolfinx_whitneygp.training.shapes import at_mean_volume, fit_shapes, with_measure
from dolfinx_whitneygp.training.solutions import regress_solutions

_ERRORS = ("held_out_field_error", "held_out_flux_error")
_EXACT = 1e-7  # errors below this count as equal
_SLACK = 1.2  # by which the form may be worse in one error, if it is better on the whole


def train(run: Run, samples: Samples, space: FineSpace) -> Trained:
    """Collective. ``info["fallback"]`` says why, if a form could not be used."""
    form = samples.form
    options = run.options
    info = Info()
    projected = None
    if form is not None and options.tries_form:
        try:
            projected = fit_form(run, samples, form)
            info["form"] = {key: projected.info[key] for key in _ERRORS}
        except ConvergenceError as error:
            if options.basis == "form":
                raise ValueError(f'The form cannot be used: {error}. Drop basis="form".') from None
            info["fallback"] = str(error)
    model = None
    if samples.solves[0].shape is not None:
        model = _from_shapes(run, samples, space)
    elif options.basis != "form":
        run.options = options.without_form()
        regressed = fit_responses(run, samples)
        rival = info.get("form", {}).get(_ERRORS[0], np.inf)
        model = _from_data(run, samples, space, regressed, rival)
        if projected is not None and not _is_better(projected.info, model.results.info):
            projected = None
            regression = model.results.info["basis"] == "regression"
            if regression and rival < regressed.errors.mean() and is_promising(samples, regressed):
                # The network gave way to a form that then lost by its fluxes.
                for name in [name for name in run.checkpoint.stages if name.startswith("law")]:
                    del run.checkpoint.stages[name]
                model = _from_data(run, samples, space, fit_responses(run, samples), np.inf)
        if "form" in info:
            info["data"] = {key: model.results.info[key] for key in _ERRORS}
    if projected is not None:
        model = from_form(run, projected)
    assert model is not None
    if isinstance(fields := model.fields, MeshPartitions):
        if form is not None:
            fields = dataclasses.replace(fields, solutions=regress_solutions(run, samples, form))
        if form is None or not form.terms:
            logarithm = model.circuit.engine.equations.logarithm
            fields.flux_modes = fit_flux_fields(run, samples, logarithm)
        model = model._replace(fields=fields)
    return completed(run, samples, model, "data" if projected is None else "form", info)


def completed(run: Run, samples: Samples, model: Trained, circuit: str, info: Info) -> Trained:
    """The model with its regressed outputs, and with all that its ``info`` says."""
    model = _with_outputs(run, samples, model)
    first = {"samples": len(samples.x), "circuit": circuit}
    last = {"imbalance": samples.imbalance, "tied": model.circuit.engine.coverage.tied}
    model.results.info = first | model.results.info | last | info
    model.results.history = {name: np.array(losses) for name, losses in run.history.items()}
    return model


def from_form(run: Run, projected: FormCircuit) -> Trained:
    """The model of a circuit on the user's own space."""
    circuit = Circuit(projected.equations, projected.errors)
    return Trained(
        circuit, FormModes(projected.solutions), FitResults(projected.info, {}, run.kernels)
    )


def _is_better(form: Info, data: Info) -> bool:
    ratios = [max(form[key], _EXACT) / max(data[key], _EXACT) for key in _ERRORS]
    return bool(max(ratios) <= _SLACK and np.prod(ratios) <= 1)


def _from_data(
    run: Run, samples: Samples, space: FineSpace, regressed: Regressed, rival: float
) -> Trained:
    run.options.check_size(len(samples.x), regressed.basis.count, len(samples.space.ports))
    basis = with_network(run, samples, regressed, rival) or regressed.basis
    coarse = coarsen(run, samples, basis)
    network = basis.parts.network
    name = "regression" if network is None else "hybrid" if network.corrects else "network"
    error = run.history["held-out"][0] if network else regressed.errors.mean()
    circuit, results, candidate, state = _with_law(run, samples, coarse, name, error)

    basis.deviations[1] = np.hypot(basis.deviations[1], state)
    profiles = coarse.profiles
    for port in set(profiles.effects) & set(space.ports):
        profiles.effects[port] = candidate.diffusion * profiles.effects[port]
    return Trained(
        circuit, MeshPartitions(space, basis, results.info["diffusion"], profiles), results
    )


def _from_shapes(run: Run, samples: Samples, space: FineSpace) -> Trained:
    basis, coarse = fit_shapes(run, samples)
    error = run.history["held-out"][0]
    reduced, outlets = at_mean_volume(samples, coarse.loads.volume)
    circuit, results, _, state = _with_law(run, reduced, coarse, "network", error)
    circuit = with_measure(run, samples, circuit, outlets)
    results.info["meshes"] = len({solve.shape for solve in samples.solves})
    basis.parts.errors = np.hypot(basis.parts.errors, state)
    return Trained(circuit, ShapePartitions(space, basis, results.info["diffusion"]), results)


def _with_law(
    run: Run, samples: Samples, coarse: Coarse, basis: str, field_error: float
) -> tuple[Circuit, FitResults, Candidate, float]:
    """The circuit on a basis of that name, what was chosen, and the held-out error of its state."""
    field = run.kernels["field"]
    law = LawFit(run, samples, coarse, field.structure == "linear")
    equations, calibration, candidate, errors = law.fit()
    flavour = run.options.inputs if run.options.by_edge else candidate.kernels[0].family
    info = {
        "partitions": len(coarse.metric),
        "basis": basis,
        "field_kernel": f"{field.structure} {field.family}",
        "law_kernel": f"{candidate.kernels[0].structure} {flavour}",
        "flux_scale": "linear" if candidate.logs is None else "log",
        "diffusion": coarse.conductivity * candidate.diffusion,
        "operators": "varying" if candidate.varying else "mean",
        "held_out_field_error": float(field_error),
        "held_out_flux_error": errors["flux"],
    }
    results = FitResults(info, {}, run.kernels)
    return Circuit(equations, ErrorModel(calibration)), results, candidate, errors["state"]


def _with_outputs(run: Run, samples: Samples, model: Trained) -> Trained:
    engine = model.circuit.engine
    info = model.results.info
    fits = [
        fit_output(run, samples, name)
        for name in samples.outputs
        if name not in engine.equations.labels
    ]
    errors = info.pop("held_out_output_error", {}) | {output.name: error for output, error in fits}
    if errors:
        info["held_out_output_error"] = errors
    equations = dataclasses.replace(engine.equations, outputs=[output for output, _ in fits])
    return model._replace(circuit=Circuit(equations, engine.errors))
