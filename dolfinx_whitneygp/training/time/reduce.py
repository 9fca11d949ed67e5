"""From the form and the runs to the known terms in the span's coordinates."""

from __future__ import annotations

import dataclasses

import numpy as np

from dolfinx_whitneygp.circuit.terms.form import PreviousField
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.parallel import on_root, total
from dolfinx_whitneygp.training.form import cubature
from dolfinx_whitneygp.training.form.lifts import lift
from dolfinx_whitneygp.training.form.project import Parts, Projector
from dolfinx_whitneygp.training.form.projection import Projection
from dolfinx_whitneygp.training.form.reduce import (
    FLUX_WEIGHT,
    History,
    Reduced,
    effects_of,
)
from dolfinx_whitneygp.training.form.span import SPARE, Span, build_span
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.regress import subsample
from dolfinx_whitneygp.training.time.steps import STATES, Steps
from dolfinx_whitneygp.training.time.uniform import nearest_combination

NONLINEAR_MODES = 64
ENOUGH = 2e-6  # relative error at which the basis stops growing
_EQUATIONS = 7000  # that the quadrature's weights are fitted to
_UNFITTED = 5.0  # a quadrature's error at new states, over that at those it was fitted to
_PROBES = 8  # steps that the mean Jacobian and the candidates' importance come from
_REMEMBERED = 20  # usual steps in the band's memory
_RESIDUALS = 4  # that a usual step evaluates
_POINTS_A_MODE = 10  # about what a quadrature of a quadratic form needs
#: The work of a step, in modes cubed, if 0, 1 or 2 of a product's factors are the previous field.
#: A symmetric product has half the pairs, and only the first is redone for each residual.
_PASSES_OF_A_TENSOR = (_RESIDUALS / 2, 1, 1 / 2)
_MOST_ENTRIES = 2**23  # of the tensors, 64 MB: every rank has them, and every fold its own


def reduce_runs(run: Run, steps: Steps, form: FineForm, modes: int | None = None) -> Reduced:
    """Collective. ``modes`` is as in `Reduced`.

    Raises:
        ConvergenceError: If the form's mean Jacobian is singular.
    """
    parts = Parts(form)
    scalars = len(form.balance.scalars)
    most = run.options.partitions or STATES
    if parts.nonlinear and not run.options.partitions:
        most = min(most, NONLINEAR_MODES * len(form.unknown.fields))

    run.stage("lifts")
    rows = subsample(len(steps.x), _PROBES)
    # The Jacobian is that of a step as long as the runs, so the lifts suit slow changes.
    slow = np.column_stack([steps.x[rows], np.full(len(rows), 1 / steps.duration)])
    lifts = lift(form, steps.coefficients[steps.after[rows]] @ steps.modes, slow)

    run.stage("modes")
    fixed = form.fixed & form.unknown.owned
    amounts = nearest_combination(run.comm, form.lifts[:, fixed], steps.modes[:, fixed])
    whole = build_span(form, lifts, steps.modes, amounts, int(SPARE * most), steps.coefficients)
    span = dataclasses.replace(
        whole,
        snapshots=whole.snapshots[steps.after],
        beyond=whole.beyond[steps.after],
        sizes=whole.sizes[steps.after],
    )
    before = np.pad(steps.coefficients[steps.before] @ amounts, ((0, 0), (0, scalars)))
    history = History(whole.snapshots[steps.before], before, _REMEMBERED * steps.usual_step)

    run.stage("projection")
    vectors = span.vectors
    projector = Projector(form, lifts, vectors)
    previous = PreviousField(form.facts.lifted, np.zeros((scalars, len(vectors))), steps.usual_step)
    tensors = []
    polynomial = Parts(form, degree=2)
    if parts.nonlinear and (width := _tensor_width(polynomial, parts, previous, len(vectors))):
        parts = polynomial
        tensors = [projector.tensors(parts.quadratic, width)]
    known = Projection(projector.matrices(parts), [], previous, tensors)
    interior = -steps.flux.reshape(len(steps.x), -1, scalars).sum(1)
    by_output = [steps.outputs[name] for name in form.facts.outputs]
    readings = np.column_stack([steps.flux, interior, *by_output, steps.sources])
    jacobian = total(run.comm, vectors @ (lifts.jacobian @ vectors.T))
    reduced = Reduced(steps, form, span, lifts, known, jacobian, readings, history, modes)
    if parts.nonlinear:
        run.stage("quadrature")
        _add_quadrature(run, steps, reduced, parts, projector)
    return reduced


def _tensor_width(polynomial: Parts, parts: Parts, previous: PreviousField, modes: int) -> int:
    """The entries of w that a quadratic form's tensors read; or 0 if points make a step cheaper.

    ``polynomial`` has the form up to the second degree, and ``parts`` up to the first.
    """
    if polynomial.nonlinear:
        return 0
    blocks = {
        (factor, sum(term.integral.features[j][0] >= term.spaces for j in read))
        for term, entries, _ in polynomial.quadratic.terms
        for factor, _, *read in entries
    }
    by_tensors = modes * sum(_PASSES_OF_A_TENSOR[earlier] for _, earlier in blocks)
    by_points = _RESIDUALS * _POINTS_A_MODE * max(rest.features for rest in parts.nonlinear)
    width = modes + len(previous.lifted) + 1
    width += previous.size * any(earlier for _, earlier in blocks)
    entries = len(polynomial.quadratic.factors.results) * modes * width**2
    return width if by_tensors <= by_points and entries <= _MOST_ENTRIES else 0


def _add_quadrature(
    run: Run, steps: Steps, reduced: Reduced, parts: Parts, projector: Projector
) -> None:
    form = reduced.form
    linear = reduced.known
    span = reduced.span
    before = reduced.history
    assert before is not None
    tolerance = reduced.quadrature_tolerance(run, _projection_error(steps, span), 0.05 * ENOUGH)
    rows = diverse(
        np.hstack([span.snapshots, steps.points.coordinates]),
        span.snapshots - before.states,
        max(_EQUATIONS // linear.terminals, 48),
    )
    # Small steps off the solutions make the rule hold the Jacobian too.
    basis = reduced.served
    noise = np.random.default_rng(run.options.seed).standard_normal((len(rows), basis.shape[1]))
    noise *= 30 * tolerance / np.sqrt(basis.shape[1])
    states = (span.snapshots[rows] @ basis + noise) @ basis.T
    earlier_states = (before.states[rows] @ basis + noise) @ basis.T
    x = steps.rated[rows]
    w = np.hstack([states, form.amounts(x), earlier_states, before.lifts[rows]])
    pool = cubature.candidates(form, parts, projector, w[:_PROBES], x[:_PROBES])
    exact = projector.currents([(rest.term, rest.program) for rest in parts.nonlinear], w, x)
    name = f"quadrature of {len(form.terms)} terms" + " for the tolerance" * bool(reduced.modes)
    stored = run.checkpoint.stages.get(name)

    def choose() -> cubature.Thinned:
        rough = dataclasses.replace(linear, rules=pool)
        effects = effects_of(reduced, rough, states, x, np.ones(len(x)))
        earlier = cubature.Selection(*stored) if stored else None
        return cubature.thin(pool, w, x, effects, exact, tolerance, earlier)

    thinned = on_root(run.comm, choose)
    run.checkpoint.store(name, list(thinned.selection))
    reduced.known = dataclasses.replace(linear, rules=thinned.rules)
    # Stretches of few runs lie on the ways that the rule was fitted to, and hide its error.
    if steps.few_runs:
        error = float(thinned.errors[basis.shape[1] :].max()) / FLUX_WEIGHT
        reduced.quadrature_error = _UNFITTED * error


def _projection_error(steps: Steps, span: Span) -> float:
    """The typical size of what the other folds' modes lack of a held-out state."""
    errors = []
    for fold in steps.folds:
        modes = span.modes(fold.kept)
        basis = modes.basis(int(modes.most / SPARE) + 1)[0]
        states = span.snapshots[fold.held]
        errors.append(np.linalg.norm(states - states @ basis @ basis.T, axis=1).mean())
    return float(np.mean(errors))


def diverse(points: np.ndarray, changes: np.ndarray, count: int) -> np.ndarray:
    """Steps that are far from each other, or that change the state much, by farthest points."""
    points = np.hstack([p / (np.linalg.norm(p - p.mean(0)) or 1) for p in (points, changes)])
    chosen = []
    distances = np.linalg.norm(points - points.mean(0), axis=1)
    for _ in range(min(count, len(points))):
        chosen.append(int(np.argmax(np.round(distances, 9))))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen)
