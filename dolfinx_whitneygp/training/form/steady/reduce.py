"""From the form and the solves to the known terms in the span's coordinates."""

from __future__ import annotations

import dataclasses

import numpy as np

from dolfinx_whitneygp.circuit.solve.solver import Solver
from dolfinx_whitneygp.circuit.solve.task import Outcome
from dolfinx_whitneygp.circuit.terms.form import Cubature
from dolfinx_whitneygp.errors import MAX_MODES
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.parallel import on_root, total
from dolfinx_whitneygp.training.form.galerkin import cubature
from dolfinx_whitneygp.training.form.galerkin.lifts import lift
from dolfinx_whitneygp.training.form.galerkin.project import Parts, Projector
from dolfinx_whitneygp.training.form.galerkin.projection import Projection
from dolfinx_whitneygp.training.form.galerkin.reduce import (
    FEWEST_STATES,
    JITTER,
    PROBES,
    Reduced,
    effects_of,
    new_inputs,
    readings_of,
)
from dolfinx_whitneygp.training.form.galerkin.span import build_span
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.solves.samples import Samples
from dolfinx_whitneygp.training.validation import subsample

_NONLINEAR_MODES = 96  # a field, at most, unless the user asks for more: each costs points
_EQUATIONS = 4000  # that the quadrature's weights are fitted to
_ROUGH = 10  # tolerances that the first rule may err by: it only finds states for the last
_FINEST_ROUGH = 1e-6  # nor need it be finer than this
_LEFT_OUT = 16  # solves that the basis' error is estimated from
_ROUND_OFF = 1e-11  # of the solves


def reduce_form(run: Run, samples: Samples, form: FineForm, modes: int | None = None) -> Reduced:
    """Project a steady form onto the span of its solves. Collective.

    ``modes`` is as in `Reduced`.

    Raises:
        ConvergenceError: If the form's mean Jacobian is singular.
    """
    run.stage("lifts")
    x = samples.x
    parts = Parts(form)
    probes = subsample(len(x), PROBES)
    snapshots = [solve.values for solve in samples.solves]
    lifts = lift(form, samples.columns(probes), x[probes])
    run.stage("modes")
    most = max(run.options.partitions or 0, _NONLINEAR_MODES) if parts.nonlinear else MAX_MODES
    span = build_span(form, lifts, snapshots, form.amounts(x), [most] * len(form.unknown.fields))
    run.stage("projection")
    vectors = span.vectors
    projector = Projector(form, lifts, vectors)
    known = Projection(projector.matrices(parts))
    jacobian = total(run.comm, vectors @ (lifts.jacobian @ vectors.T))
    readings = readings_of(samples, form)
    reduced = Reduced(samples, form, span, lifts, known, jacobian, readings, modes=modes)
    if parts.nonlinear:
        run.stage("quadrature")
        _add_quadrature(run, samples, reduced, parts, projector)
    return reduced


def _add_quadrature(
    run: Run, samples: Samples, reduced: Reduced, parts: Parts, projector: Projector
) -> None:
    """Give ``reduced.known`` its rules. Collective.

    A rough rule is fitted at the solves, and the final one at the rough one's answers to new
    inputs. So the solves are new to the final rule, and can tell its error.
    """
    form = reduced.form
    span = reduced.span
    linear = reduced.known
    basis = reduced.served
    everything = np.arange(len(samples.x))
    count = max(_EQUATIONS // linear.terminals, FEWEST_STATES)
    tolerance = reduced.quadrature_tolerance(run, _projection_error(reduced), _ROUND_OFF)
    rng = np.random.default_rng(run.options.seed)

    def with_rule(rules: list[Cubature]) -> Projection:
        return dataclasses.replace(linear, rules=rules)

    def fitted(
        states: np.ndarray, x: np.ndarray, rough: Projection, tolerance: float
    ) -> Projection:
        norms = np.hypot(np.linalg.norm(states, axis=1), reduced.norms.min())
        noise = rng.standard_normal((len(states), basis.shape[1])) / np.sqrt(basis.shape[1])
        states = (states @ basis + JITTER * tolerance * norms[:, None] * noise) @ basis.T
        w = np.hstack([states, form.amounts(x)])
        exact = projector.rest_currents(parts, projector.trial.columns(w), x)

        def choose() -> list[Cubature]:
            effects = effects_of(reduced, rough, states, x, norms)
            return cubature.thin(pool, w, x, effects, exact, tolerance).rules

        return with_rule(on_root(run.comm, choose))

    rows = subsample(len(everything), PROBES)
    w = np.hstack([span.snapshots[rows], form.amounts(samples.x[rows])])
    pool = cubature.candidates(form, parts, projector, projector.trial.columns(w), samples.x[rows])
    rows = subsample(len(everything), count // 3)
    loose = max(_ROUGH * tolerance, _FINEST_ROUGH)
    first = fitted(span.snapshots[rows], samples.x[rows], with_rule(pool), loose)
    reduced.known = first
    solver = Solver(reduced.circuit(reduced.projected(basis), reduced.starts(basis, everything)))

    x = new_inputs(samples, min(count, 4 * len(everything) + 32), rng)
    found = on_root(run.comm, lambda: dict(solver.roots(x)))
    states = found["state"] @ basis.T
    solved = (found["outcome"] != Outcome.FAILED) & reduced.is_plausible(states)
    x = x[solved]
    states = states[solved]
    if solved.mean() < 0.5:  # the form will hardly be kept, but it gets its chance
        x = np.vstack([x, samples.x[rows]])
        states = np.vstack([states, span.snapshots[rows]])
    reduced.known = fitted(states, x, first, tolerance)


def _projection_error(reduced: Reduced) -> float:
    """The typical share of a solve that no combination of the others has."""
    solves = np.arange(len(reduced.norms))
    some = subsample(len(solves), _LEFT_OUT)
    errors = [reduced.span.lacking(np.delete(solves, held), solves[[held]])[0] for held in some]
    return float(np.median(errors / reduced.norms[some]))
