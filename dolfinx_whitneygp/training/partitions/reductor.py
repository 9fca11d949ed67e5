"""A steady scalar from data alone: a partition of unity, its Whitney forms, and a flux law."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.model.maps.partitions import MeshPartitions
from dolfinx_whitneygp.model.maps.shapes import ShapePartitions
from dolfinx_whitneygp.model.storage import FitResults, Info, Trained
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.partitions.coarsen import Coarse, coarsen
from dolfinx_whitneygp.training.partitions.flux_fields import fit_flux_fields
from dolfinx_whitneygp.training.partitions.law.select import Law, LawFit
from dolfinx_whitneygp.training.partitions.network.stages import is_promising, with_network
from dolfinx_whitneygp.training.partitions.responses import Regressed, fit_responses
from dolfinx_whitneygp.training.partitions.shapes import at_mean_volume, fit_shapes, with_measure
from dolfinx_whitneygp.training.partitions.solutions import regress_solutions
from dolfinx_whitneygp.training.solves.samples import Samples


def fit_partitions(
    run: Run,
    samples: Samples,
    rival: float = np.inf,
    wins: Callable[[Trained], bool] | None = None,
    ceiling: float | None = None,
) -> Trained:
    """The model from data alone: regressed partitions, any network, and the law. Collective.

    Args:
        run: The fit.
        samples: The solves.
        rival: The held-out field error of the form's circuit. A network must beat it.
        wins: Says whether a model is kept in place of that circuit.
        ceiling: A held-out field error above which the model is of no use.

    Raises:
        ConvergenceError: If the regressed field's error is above the ceiling, or no law solves.
    """
    if samples.solves[0].shape is not None:
        return _on_shapes(run, samples)
    run = dataclasses.replace(run, options=run.options.without_form())
    regressed = fit_responses(run, samples)
    if ceiling is not None and regressed.errors.mean() > ceiling:
        raise ConvergenceError("The field that the data give is not within the tolerance.")
    model = _on_one_mesh(run, samples, regressed, rival)
    gave_way = model.results.info["basis"] == "regression" and rival < regressed.errors.mean()
    if gave_way and wins is not None and wins(model) and is_promising(samples, regressed):
        # The network gave way to a form that then lost by its fluxes.
        run.checkpoint.forget("law")
        return _on_one_mesh(run, samples, fit_responses(run, samples), np.inf)
    return model


def with_regressed_fields(run: Run, samples: Samples, model: Trained) -> Trained:
    """A model on partitions, with the solution and the fine flux where the solves have them."""
    fields = model.fields
    form = samples.form
    if not isinstance(fields, MeshPartitions):
        return model
    if form is not None:
        fields = dataclasses.replace(fields, solutions=regress_solutions(run, samples, form))
    if form is None or not form.terms:
        logarithm = model.circuit.engine.equations.logarithm
        fields.flux_modes = fit_flux_fields(run, samples, logarithm)
    return model._replace(fields=fields)


def _on_one_mesh(run: Run, samples: Samples, regressed: Regressed, rival: float) -> Trained:
    run.options.check_size(len(samples.x), regressed.basis.count, len(samples.space.ports))
    basis = with_network(run, samples, regressed, rival) or regressed.basis
    coarse = coarsen(run, samples, basis)
    network = basis.parts.network
    if network is None:
        name = "regression"
        error = regressed.reported_error
    else:
        name = "hybrid" if network.corrects else "network"
        error = run.history["held-out"][0]
    law, info = _with_law(run, samples, coarse, name, error)
    basis.deviations[1] = np.hypot(basis.deviations[1], law.state_error)
    profiles = coarse.profiles
    space = samples.data.space
    for port in set(profiles.effects) & set(space.ports):
        profiles.effects[port] = law.candidate.diffusion * profiles.effects[port]
    fields = MeshPartitions(space, basis, info["diffusion"], profiles)
    return Trained(law.circuit, fields, FitResults(info))


def _on_shapes(run: Run, samples: Samples) -> Trained:
    basis, coarse = fit_shapes(run, samples)
    error = run.history["held-out"][0]
    reduced, outlets = at_mean_volume(samples, coarse.loads.volume)
    law, info = _with_law(run, reduced, coarse, "network", error)
    circuit = with_measure(run, samples, law.circuit, outlets)
    info["meshes"] = len({solve.shape for solve in samples.solves})
    basis.parts.errors = np.hypot(basis.parts.errors, law.state_error)
    fields = ShapePartitions(samples.data.space, basis, info["diffusion"])
    return Trained(circuit, fields, FitResults(info))


def _with_law(
    run: Run, samples: Samples, coarse: Coarse, basis: str, field_error: float
) -> tuple[Law, Info]:
    """The circuit on a basis of that name, and what `Surrogate.info` says of it."""
    field = run.kernels["field"]
    law = LawFit(run, samples, coarse, field.structure == "linear").fit(field_error)
    candidate = law.candidate
    kernel = candidate.kernels[0]
    flavour = kernel.family if isinstance(kernel, Kernel) else run.options.inputs
    info: Info = {
        "partitions": len(coarse.metric),
        "basis": basis,
        "field_kernel": f"{field.structure} {field.family}",
        "law_kernel": f"{kernel.structure} {flavour}",
        "flux_scale": "linear" if candidate.logs is None else "log",
        "diffusion": coarse.conductivity * candidate.diffusion,
        "operators": "varying" if candidate.varying else "mean",
        "held_out_field_error": float(field_error),
        "held_out_flux_error": law.flux_error,
    }
    if run.options.inputs != "boundary":
        info["state_stretch"] = candidate.stretch
    return law, info
