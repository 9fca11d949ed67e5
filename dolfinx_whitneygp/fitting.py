"""`fit`: it checks the options, prepares the solves, trains, and warns of what it found."""

from __future__ import annotations

from collections.abc import Mapping

from dolfinx_whitneygp.errors import ImbalanceWarning, warn
from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.fine.dataset import BALANCED, Dataset, as_built
from dolfinx_whitneygp.fine.imbalance import runs_uphill
from dolfinx_whitneygp.model.surrogate import Surrogate
from dolfinx_whitneygp.parallel import collecting, collective
from dolfinx_whitneygp.training.checkpoint import Checkpoint
from dolfinx_whitneygp.training.options import Options, running
from dolfinx_whitneygp.training.pipeline import train
from dolfinx_whitneygp.training.solves.field_inputs import numbered, with_rest_bands
from dolfinx_whitneygp.training.solves.gauge import with_gauge
from dolfinx_whitneygp.training.solves.moments import with_port_moments
from dolfinx_whitneygp.training.solves.samples import Samples, prepare, prepare_system
from dolfinx_whitneygp.training.solves.steps import Steps, prepare_steps
from dolfinx_whitneygp.training.validation import worst_error


def fit(
    data: Dataset,
    *,
    method: str = "auto",
    seed: int = 0,
    tolerance: float | None = None,
    partitions: int | None = None,
    basis: str | None = None,
    kernel: str | None = None,
    inputs: str | None = None,
    flux_scale: str = "auto",
    optimizer: str | None = None,
    steps: int = 2000,
    bilevel_steps: int | None = None,
    dropout: float | None = None,
    device: str = "cpu",
    petsc_options: Mapping[str, object] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    start: Surrogate | None = None,
) -> Surrogate:
    """Train a surrogate on a dataset. Collective.

    Args:
        data: The solves or runs.
        method: Sets the defaults of ``basis``, ``kernel``, ``optimizer``, ``bilevel_steps`` and
            ``dropout``. With ``"auto"`` they are ``"auto"``, ``"linear"``, ``"soap"``, 0 and 0.05.
            With ``"paper"`` they are ``"network"``, ``"independent"``, ``"shampoo"``, 200 and 0.1,
            which is the method of Zhang et al. That is slower, and on smooth problems less
            accurate.
        seed: Seeds the validation folds and the network.
        tolerance: A relative error that will do. The model is then the fastest whose held-out
            errors, in the field, the fluxes and the outputs, are all within it. If none is, it is
            the most accurate, as it is by default.
        partitions: The number of partitions, from 2 to 32. With a form it is the most states, up
            to 256. By default the data decide.
        basis: ``"regression"``: partitions from regressed responses. ``"hybrid"``: those,
            corrected by the transformer. ``"network"``: the transformer alone. ``"form"``: the
            dataset's physics, on the solves' modes. ``"auto"``: the best on held-out solves.
        kernel: The flux law's kernel. ``"linear"``: linear in its inputs, plus a nonlinear part if
            the data call for one. ``"independent"``: an RBF for each edge. ``"shared"``: one
            Matern 3/2 for all edges, with their geometric embeddings.
        inputs: What an edge's current depends on besides the parameters: the ``"boundary"``
            values, its ``"endpoint"`` states, or their difference (``"gradient"``). The default
            is the first for the linear kernel and the second for the others.
        flux_scale: The scale on which the fluxes are learnt: ``"linear"``, ``"log"``, or ``"auto"``
            to choose by validation.
        optimizer: The transformer's optimizer, ``"soap"`` or ``"shampoo"``.
        steps: The number of steps of the transformer's warm-up.
        bilevel_steps: The number of steps of the bilevel stage, which follows the warm-up.
        dropout: The transformer's dropout rate over the first 30% of its steps.
        device: Where the transformer is trained, ``"cpu"`` or ``"cuda"``.
        petsc_options: Options, without prefix, for the KSP of the law's Schur complement.
        checkpoint: A file for progress. A fit of the same data and options resumes from it.
        progress: Whether rank 0 shows a progress bar.
        start: An earlier model of this problem, whose kernels are refined instead of searched for.

    Returns:
        The trained `Surrogate`.

    Raises:
        TypeError: If ``data`` is not a `Dataset`, or ``start`` is not a `Surrogate`.
        ValueError: If an option is not valid or does not suit the data, or if there are too few
            distinct solves.
        ConvergenceError: If a solve that training needs does not converge.

    Warns:
        ImbalanceWarning: If solves do not balance.
        UserWarning: If inputs move together or fluxes run uphill in all solves, the runs
            excite too little, held-out runs drift, the form cannot be used, or no model meets
            the tolerance.
    """
    if not isinstance(data, Dataset):
        raise TypeError(f"fit needs a Dataset, not {type(data).__name__}.")
    if not isinstance(start, Surrogate | None):
        raise TypeError(f"start must be a model from fit or load, not {type(start).__name__}.")
    comm = data.space.comm
    with collective(comm):
        options = Options.of(
            method,
            seed=seed,
            tolerance=tolerance,
            partitions=partitions,
            basis=basis,
            kernel=kernel,
            inputs=inputs,
            flux_scale=flux_scale,
            optimizer=optimizer,
            steps=steps,
            bilevel_steps=bilevel_steps,
            dropout=dropout,
        )
        options.check_form(data.binding is not None)
        options.check_size(len(data), partitions or 2, len(data.space.ports))
    options = comm.bcast(options)
    saved = Checkpoint(comm, checkpoint)
    with (
        collecting(comm),
        as_built(data),
        running(comm, options, device, petsc_options, saved, progress) as run,
    ):
        data = with_gauge(numbered(data))
        about = {"periodic": data.periodic, "cells": comm.allreduce(len(data.space.volumes))}
        run.start = {} if start is None else start.trained.results.kernels
        training = _training_set(data, options)
        run.checkpoint.resume(options.recorded | about, training.summary)
        if options.basis == "hybrid":
            training = prepare(data, options.seed, rounding=True)
        model = Surrogate(with_rest_bands(data, train(run, with_port_moments(training))))
    _warn(data, model, options)
    return model


def _training_set(data: Dataset, options: Options) -> Samples | Steps:
    if data.runs.runs:
        options.check_modes("A dataset with runs")
        return prepare_steps(data)
    if data.form is not None and not data.form.has_partitions:
        options.check_modes("A system" if data.form.is_system else "This physics")
        return prepare_system(data, options.seed)
    return prepare(data, options.seed)


def _warn(data: Dataset, model: Surrogate, options: Options) -> None:
    if options.tolerance is not None and not options.tolerates(error := worst_error(model.info)):
        warn(
            f"No circuit meets tolerance={options.tolerance:g}. The best one's held-out errors "
            f"reach {error:.2g}. Add solves, or give a larger tolerance."
        )
    if reason := model.info.get("fallback"):
        warn(f"The model is from the data alone. The form cannot be used: {reason}.")
    if (imbalance := model.info.get("imbalance", 0.0)) > BALANCED:
        remedy = "The model's fluxes do balance, and its bands are widened by the difference"
        if data.form is not None and model.info["basis"] != "modes":
            remedy = "The model learns the difference as a source"
        warn(
            f"The solves do not balance: port fluxes minus source reach {imbalance:.3g} of "
            f"their size. {remedy}. If this is not noise, look for a port or a source that is "
            "left out.",
            ImbalanceWarning,
        )
    if data.form is None and runs_uphill(data.space, data.samples):
        warn(
            "In every solve the flux runs from the low port values to the high ones. Unless a flow "
            "carries it there, the totals are inward: they must be outward."
        )
    if drift := model.info.get("drift"):
        warn(
            f"The model may not follow long runs. {drift}. Add runs, with inputs nearer to each "
            "other, or give more partitions."
        )
    if lack := model.info.get("excitation"):
        warn(f"The runs excite too little. {lack}.")
    if tied := model.info["tied"]:
        warn(
            f"Tied inputs: {' and '.join(map(str, tied))} move together, or only one at a time, "
            "in all solves. Any other query is outside what was trained. To ask those, vary the "
            "inputs independently and all at once, as a Sobol design does."
        )
