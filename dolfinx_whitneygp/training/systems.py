"""A steady system from data alone: a process for the solution's modes and for the fluxes.

The circuit is that of a form whose residual is just the state, so that all else is learnt.
"""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.terms.form import Matrices
from dolfinx_whitneygp.errors import MAX_MODES
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.features import scatter
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.solver import Solver
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.parallel import on_root, total
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.training.design.ties import find_ties
from dolfinx_whitneygp.training.form.galerkin.lifts import Lifts
from dolfinx_whitneygp.training.form.galerkin.projection import Projection
from dolfinx_whitneygp.training.form.galerkin.reduce import Reduced, readings_of
from dolfinx_whitneygp.training.form.galerkin.span import build_span, norm_matrix
from dolfinx_whitneygp.training.form.steady.select import SteadyFormFit
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.solves.samples import (
    Samples,
    describe_by_span,
    distinct,
    group_and_fold,
)

_BALANCED = 1e-8  # of the fluxes: a source below this is the tolerance of the user's solver


def prepare_system(data: Dataset, seed: int) -> Samples:
    """As `samples.prepare`, with each field measured against its own variation. Collective."""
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
    keep, near = distinct(coordinates, sizes)
    x = x[keep]
    flux = flux[keep]
    solves = [solves[i] for i in keep]
    inputs = describe_by_span(data, x, flux)
    inputs.ties = on_root(space.comm, lambda: find_ties(inputs, x))
    # A mean may vanish by symmetry, so these have weights that no symmetry shares.
    weights = scatter(space, space.centroids) * space.volumes / space.complex.volume
    averages = total(space.comm, [s.u.reshape(len(units), -1) @ weights for s in solves]) / units
    group, fold = on_root(space.comm, lambda: group_and_fold(inputs, x, averages, near, seed))
    outputs = {name: np.array([solve.outputs[name] for solve in solves]) for name in data.outputs}
    return Samples(
        data=data,
        space=space,
        solves=solves,
        shapes={},
        inputs=inputs,
        x=x,
        points=inputs.points(x),
        flux=flux,
        moments=np.tile(sizes[keep], 2),
        unit=1.0,
        fold=fold,
        imbalance=float(np.abs(data.imbalance).max()),
        group=group,
        outputs=outputs,
        form=form,
    )


def fit_components(run: Run, samples: Samples, form: FineForm) -> Trained:
    """The model of a system from data alone. Only the form's unknown is used. Collective."""
    model = SteadyFormFit(run, samples, _without_form(run, samples, form)).fit_law()
    model.results.info["basis"] = "regression"
    return model


def _without_form(run: Run, samples: Samples, form: FineForm) -> Reduced:
    """A known term that is just the state, so that the process learns the state and the fluxes."""
    run.stage("modes")
    matrix = norm_matrix(form)
    with Solver(form.unknown, matrix, ~form.fixed) as solve:
        trial = form.gauge.lifted(form.lifts - solve(form.lifts @ matrix.T))
    adjoints = np.zeros((form.balance.balanced, form.unknown.size))
    of_moments = np.zeros((len(form.balance.moments), form.unknown.size))
    lifts = Lifts(matrix, trial, adjoints, of_moments)
    snapshots = [solve.values for solve in samples.solves]
    limits = [MAX_MODES] * len(form.unknown.fields)
    span = build_span(form, lifts, snapshots, form.amounts(samples.x), limits)
    n = len(span.vectors)
    graph = Graph()
    identity = np.zeros((1, n + form.balance.count, n + len(trial)))
    identity[0, :n, :n] = np.eye(n)
    known = Projection(Matrices(graph.program([graph.one]), identity, form.facts.lifted, n))
    readings = readings_of(samples, form)
    # Totals that balance have no source to learn, and the model's then balance exactly.
    ports = len(form.space.ports) * len(form.balance.scalars)
    interior = readings[:, ports : form.balance.balanced]
    for group, own in zip(form.balance.groups(len(form.space.ports)), form.balance.groups(1)):
        if np.abs(interior[:, own]).max() < _BALANCED * np.abs(readings[:, group]).max(initial=0):
            interior[:, own] = 0
    return Reduced(samples, form, span, lifts, known, np.eye(n), readings)
