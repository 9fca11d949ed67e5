"""A steady system from data alone: a process for the solution's modes and for the fluxes.

The circuit is that of a form whose residual is just the state, so that all else is learnt.
"""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.terms.form import Matrices
from dolfinx_whitneygp.errors import MAX_MODES, ConvergenceError
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.solver import Solver
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.training.form.galerkin.lifts import Lifts
from dolfinx_whitneygp.training.form.galerkin.projection import Projection
from dolfinx_whitneygp.training.form.galerkin.reduce import Reduced, readings_of
from dolfinx_whitneygp.training.form.galerkin.span import build_span, norm_matrix
from dolfinx_whitneygp.training.form.steady.select import SteadyFormFit
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.solves.samples import Samples

_BALANCED = 1e-8  # of the fluxes: a source below this is the tolerance of the user's solver


def fit_components(run: Run, samples: Samples, form: FineForm) -> Trained:
    """The model of a system from data alone. Only the form's unknown is used. Collective.

    Raises:
        ConvergenceError: If the solves give no circuit that held-out ones can check.
    """
    try:
        model = SteadyFormFit(run, samples, _without_form(run, samples, form)).fit_law()
    except ConvergenceError as error:
        raise ConvergenceError(
            f"No model can be learnt from these solves alone: {str(error).rstrip('.')}. Add "
            "solves that vary all inputs at once, as a Sobol design does."
        ) from None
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
