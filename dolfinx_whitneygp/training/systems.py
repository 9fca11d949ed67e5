"""Fit a steady system: the form's circuit, or where that fails a regression of each component."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.terms.form import Matrices
from dolfinx_whitneygp.errors import MAX_MODES, ConvergenceError
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.solver import Solver
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.model.storage import Info, Trained
from dolfinx_whitneygp.parallel import on_root, total
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.training.form.lifts import Lifts
from dolfinx_whitneygp.training.form.projection import Projection
from dolfinx_whitneygp.training.form.reduce import Reduced, readings_of
from dolfinx_whitneygp.training.form.select import FormCircuit, FormFit, fit_form
from dolfinx_whitneygp.training.form.span import build_span, norm_matrix
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.pipeline import completed, from_form
from dolfinx_whitneygp.training.samples import Samples, describe_by_span, distinct
from dolfinx_whitneygp.training.ties import find_ties

_ERRORS = ("held_out_field_error", "held_out_flux_error")
_GOOD = 1e-4  # a form with errors below this needs no rival


def prepare_system(data: Dataset, seed: int) -> Samples:
    """As `prepare`, with each field measured against its own variation. Collective."""
    space = data.space
    form = data.form
    solves = data.samples
    assert form is not None
    if len(solves) < 3:
        raise ValueError(f"Too few samples: {len(solves)}. Add solves; fitting needs at least 3.")
    x = np.array([solve.conditions.numbers for solve in solves])
    flux = np.array([solve.totals for solve in solves])
    means, units = form.scales([solve.u for solve in solves])
    tables = (solve.u.reshape(len(units), -1) - means[:, None] for solve in solves)
    squares = total(space.comm, [units**-2 @ table**2 @ space.volumes for table in tables])
    sizes = np.sqrt(squares / space.complex.volume)[:, None]
    coordinates = describe_by_span(data, x, flux).points(x).coordinates
    keep, near, fold = distinct(coordinates, sizes, seed)
    x = x[keep]
    flux = flux[keep]
    solves = [solves[i] for i in keep]
    inputs = describe_by_span(data, x, flux)
    inputs.ties = on_root(space.comm, lambda: find_ties(inputs, x))
    outputs = {name: np.array([solve.outputs[name] for solve in solves]) for name in data.outputs}
    moments = np.tile(sizes[keep], 2)
    imbalance = float(np.abs(data.imbalance).max())
    return Samples(
        space,
        solves,
        {},
        inputs,
        x,
        inputs.points(x),
        flux,
        moments,
        1.0,
        fold,
        imbalance,
        near,
        outputs,
        form,
    )


def train_system(run: Run, samples: Samples, space: FineSpace) -> Trained:
    """Collective. ``info["fallback"]`` says why, if the form could not be used."""
    form = samples.form
    options = run.options
    info = Info()
    assert form is not None
    if (
        options.basis != "regression"
        and not options.tries_form
        or options.by_edge
        or options.flux_scale == "log"
    ):
        raise ValueError(
            "A system takes the default kernel, inputs and flux_scale, and no network."
        )
    fits: dict[str, FormCircuit] = {}
    if options.tries_form:
        try:
            fits["form"] = fit_form(run, samples, form)
        except ConvergenceError as error:
            if options.basis == "form":
                raise ValueError(f'The form cannot be used: {error}. Drop basis="form".') from None
            info["fallback"] = str(error)
    if options.basis != "form" and not (
        fits and max(fits["form"].info[k] for k in _ERRORS) < _GOOD
    ):
        fits["data"] = FormFit(run, samples, form, _without_form(run, samples, form)).fit()
        fits["data"].info["basis"] = "regression"
    info |= {name: {key: fit.info[key] for key in _ERRORS} for name, fit in fits.items()}
    best = min(fits, key=lambda name: np.prod([info[name][key] + 1e-9 for key in _ERRORS]))
    return completed(run, samples, from_form(run, fits[best]), best, info)


def _without_form(run: Run, samples: Samples, form: FineForm) -> Reduced:
    """A known term that is just the state, so that the process learns the state and the fluxes."""
    run.stage("modes")
    matrix = norm_matrix(form)
    with Solver(form.unknown, matrix, ~form.fixed) as solve:
        trial = form.lifts - solve(form.lifts @ matrix.T)
    lifts = Lifts(matrix, trial, np.zeros((form.balance.balanced, form.unknown.size)))
    snapshots = [solve.values for solve in samples.solves]
    span = build_span(form, lifts, snapshots, form.amounts(samples.x), MAX_MODES)
    n = len(span.vectors)
    graph = Graph()
    identity = np.zeros((1, n + form.balance.count, n + len(trial)))
    identity[0, :n, :n] = np.eye(n)
    known = Projection(Matrices(graph.program([graph.one]), identity, form.facts.lifted, n))
    return Reduced(samples, span, lifts, known, np.eye(n), readings_of(samples, form))
