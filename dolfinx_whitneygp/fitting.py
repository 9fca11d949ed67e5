"""Training, stage by stage."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.coarse.basis import Basis
from dolfinx_whitneygp.errors import ImbalanceWarning
from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.fine.dataset import BALANCED, Dataset
from dolfinx_whitneygp.model.reduction import FitResults, Reduction
from dolfinx_whitneygp.model.surrogate import Surrogate
from dolfinx_whitneygp.parallel import collecting, collective
from dolfinx_whitneygp.training.bilevel import train_bilevel
from dolfinx_whitneygp.training.checkpoint import Checkpoint
from dolfinx_whitneygp.training.coarsen import coarsen
from dolfinx_whitneygp.training.flux_fields import fit_flux_fields
from dolfinx_whitneygp.training.law import LawFit
from dolfinx_whitneygp.training.options import Options, Run, running
from dolfinx_whitneygp.training.responses import Regressed, fit_responses
from dolfinx_whitneygp.training.samples import Samples, prepare
from dolfinx_whitneygp.training.warm_up import NetworkFit, warm_up

_NETWORK_REACH = 1e-2  # novelty of the fields below which the transformer has nothing to add


def fit(
    data: Dataset,
    *,
    seed: int = 0,
    partitions: int | None = None,
    basis: str = "auto",
    kernel: str = "linear",
    inputs: str | None = None,
    flux_scale: str = "auto",
    optimizer: str = "soap",
    steps: int = 2000,
    bilevel_steps: int = 0,
    dropout: float = 0.05,
    device: str = "cpu",
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    start: Surrogate | None = None,
) -> Surrogate:
    """Train a surrogate. Collective.

    Args:
        data: The solves.
        seed: Seeds the validation folds and the network.
        partitions: Size of the partition of unity, 2 to 32. By default one more than there are
            independent drives in a linear problem, and 4 in a nonlinear one.
        basis: ``"regression"``: partitions from regressed responses. ``"hybrid"``: those,
            corrected by the transformer. ``"network"``: the transformer alone. ``"auto"``: the
            first, unless it does badly on held-out solves and the last does better.
        kernel: The flux law's kernel. ``"linear"``: linear in its inputs, plus a nonlinear part if
            the data call for one. ``"independent"``: an RBF for each edge. ``"shared"``: one
            Matern 3/2 for all edges, with their geometric embeddings.
        inputs: What an edge's current depends on besides the parameters: the ``"boundary"``
            values, its ``"endpoint"`` states, or their difference (``"gradient"``). The default
            is the first for the linear kernel and the second for the others.
        flux_scale: ``"linear"``, ``"log"``, or ``"auto"`` to choose by validation.
        optimizer: ``"soap"`` or ``"shampoo"``, for the transformer.
        steps: Steps of the transformer's warm-up.
        bilevel_steps: Steps of the bilevel stage, which follows the warm-up.
        dropout: The transformer's dropout rate over the first 30% of its steps.
        device: ``"cpu"`` or ``"cuda"``, for the transformer.
        petsc_options: Options, without prefix, for the KSP of the law's Schur complement.
        checkpoint: A file for progress. A fit of the same data and options resumes from it.
        progress: Whether rank 0 shows a progress bar.
        start: An earlier model of this problem, whose kernels are refined instead of searched for.

    Returns:
        The trained model.

    Warns:
        ImbalanceWarning: If solves do not balance.
        UserWarning: If inputs move together in all solves.
    """
    if not isinstance(data, Dataset):
        raise TypeError(f"fit needs a Dataset, not {type(data).__name__}.")
    comm = data.space.comm
    inputs = inputs or ("boundary" if kernel == "linear" else "endpoint")
    with collective(comm):
        options = Options(
            seed,
            partitions,
            basis,
            kernel,
            inputs,
            flux_scale,
            optimizer,
            steps,
            bilevel_steps,
            dropout,
        )
        options.check_size(len(data), partitions or 2, len(data.space.ports))
    options = comm.bcast(options)
    saved = Checkpoint(comm, checkpoint)
    with collecting(comm), running(comm, options, device, petsc_options, saved, progress) as run:
        samples = prepare(data, options.seed)
        about = {"periodic": data.periodic, "cells": comm.allreduce(len(data.space.volumes))}
        summary = np.column_stack([samples.x, samples.flux, samples.moments])
        run.checkpoint.resume(dataclasses.asdict(options) | about, summary)
        run.start = {} if start is None else start.reduction.results.kernels
        model = _train(run, samples)
    if samples.imbalance > BALANCED:
        warnings.warn(
            f"The solves do not balance: port fluxes minus source reach {samples.imbalance:.3g} of "
            "their size. The model's fluxes do balance, and its bands are widened by the "
            "difference. If this is not noise, look for a port or a source that is left out.",
            ImbalanceWarning,
            stacklevel=2,
        )
    if tied := model.info["tied"]:
        warnings.warn(
            f"Tied inputs: {' and '.join(map(str, tied))} move together in all solves, so a query "
            "that parts them is outside what was trained. To ask those, vary them independently.",
            stacklevel=2,
        )
    return model


def _train(run: Run, samples: Samples) -> Surrogate:
    regressed = fit_responses(run, samples)
    run.options.check_size(len(samples.x), regressed.basis.count, len(samples.space.ports))
    basis = _with_network(run, samples, regressed) or regressed.basis
    coarse = coarsen(run, samples, basis)
    equations, calibration, candidate, errors = LawFit(run, samples, coarse, basis.linear).fit()
    flux_regression, flux_modes = fit_flux_fields(run, samples, equations.logarithm)

    basis.deviations[1] = np.hypot(basis.deviations[1], errors["state"])
    profiles, network = coarse.profiles, basis.parts.network
    for port in set(profiles.effects) & set(samples.space.ports):
        profiles.effects[port] = candidate.diffusion * profiles.effects[port]
    flavour = run.options.inputs if run.options.by_edge else candidate.kernels[0].family
    tied = dict.fromkeys(tuple(samples.inputs.tied(tie)) for tie in samples.inputs.ties)
    info = {
        "samples": len(samples.x),
        "partitions": basis.count,
        "basis": "regression" if network is None else "hybrid" if network.corrects else "network",
        "field_kernel": f"{run.kernels['field'].structure} {run.kernels['field'].family}",
        "law_kernel": f"{candidate.kernels[0].structure} {flavour}",
        "flux_scale": "linear" if candidate.logs is None else "log",
        "diffusion": coarse.conductivity * candidate.diffusion,
        "operators": "varying" if candidate.varying else "mean",
        "held_out_field_error": run.history["held-out"][0] if network else regressed.errors.mean(),
        "held_out_flux_error": errors["flux"],
        "imbalance": samples.imbalance,
        "tied": [list(names) for names in tied],
    }
    history = {name: np.array(losses) for name, losses in run.history.items()}
    results = FitResults(info, history, run.kernels, flux_regression)
    circuit = Circuit(equations, calibration)
    return Surrogate(Reduction(samples.space, circuit, basis, profiles, flux_modes, results))


def _with_network(run: Run, samples: Samples, regressed: Regressed) -> Basis | None:
    options = run.options
    optional = options.basis == "auto" and not options.bilevel_steps
    smooth = regressed.novelty < _NETWORK_REACH or len(samples.x) < 10
    if options.basis == "regression" or (optional and smooth):
        return None
    # Where regression fails, as at a moving front, its partitions are a worse start than none.
    corrects = options.basis != "network" and not optional
    network = NetworkFit(run, samples, regressed, corrects)
    by_cell = warm_up(network, optional)
    if by_cell is None:
        return None
    if options.bilevel_steps:
        train_bilevel(network, coarsen(run, samples, network.basis(by_cell)))
    return network.basis(by_cell)
