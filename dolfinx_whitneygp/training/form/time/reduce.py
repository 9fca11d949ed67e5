"""From the form and the runs to the known terms in the span's coordinates."""

from __future__ import annotations

import dataclasses

import numpy as np

from dolfinx_whitneygp.circuit.terms.form import Cubature
from dolfinx_whitneygp.circuit.terms.previous_field import PreviousField, points_by_kind
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.parallel import on_root, total
from dolfinx_whitneygp.training.form.galerkin import cubature
from dolfinx_whitneygp.training.form.galerkin.history import History
from dolfinx_whitneygp.training.form.galerkin.lifts import Lifts, lift
from dolfinx_whitneygp.training.form.galerkin.project import Parts, Projector
from dolfinx_whitneygp.training.form.galerkin.projection import Projection
from dolfinx_whitneygp.training.form.galerkin.reduce import (
    FEWEST_STATES,
    FLUX_WEIGHT,
    JITTER,
    PROBES,
    Reduced,
    effects_of,
)
from dolfinx_whitneygp.training.form.galerkin.rest import places
from dolfinx_whitneygp.training.form.galerkin.span import SPARE, Span, build_span, coordinates
from dolfinx_whitneygp.training.form.time.exact import exact_parts
from dolfinx_whitneygp.training.form.time.uniform import nearest_combination
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.solves.steps import STATES, Steps
from dolfinx_whitneygp.training.time.trials import GAIN
from dolfinx_whitneygp.training.validation import subsample

ENOUGH = 2e-6  # relative error at which the basis stops growing
_FINEST = 0.05 * ENOUGH  # relative error below which no rule is fitted
_NONLINEAR_MODES = 64  # a field, at most, unless the user asks for more: each costs points
_EQUATIONS = 7000  # that the quadrature's weights are fitted to
_UNFITTED = 5.0  # a quadrature's error at new states, over that at those it was fitted to
_RANGING = 2000  # steps that the range of a local history comes from
_TIED = 1e-3  # of the lifts' amounts: a combination that varies less tells nothing of them
_REMEMBERED = 20  # usual steps in the band's memory


def reduce_runs(run: Run, steps: Steps, form: FineForm, modes: int | None = None) -> Reduced:
    """Project a form in time onto the span of its runs. Collective.

    ``modes`` is as in `Reduced`.

    Raises:
        ConvergenceError: If the form's mean Jacobian is singular.
    """
    scheme = form.scheme
    assert scheme is not None
    scalars = len(form.balance.scalars)
    run.stage("lifts")
    rows = subsample(len(steps.x), PROBES)
    # The Jacobian is that of a step as long as the runs, so the lifts suit slow changes.
    slow = np.column_stack([steps.x[rows], np.full(len(rows), 1 / steps.duration)])
    lifts = lift(form, steps.columns(rows, at_rest=True), slow)

    run.stage("modes")
    amounts = _lift_amounts(form, steps.modes, form.fixed)
    if form.balance.constraints:
        lifts = _regressed(steps, form, lifts, amounts)
    whole = _span(run, steps, form, lifts, amounts)
    span = dataclasses.replace(
        whole,
        snapshots=whole.snapshots[steps.after],
        beyond=whole.beyond[steps.after],
        sizes=whole.sizes[steps.after],
    )
    last = whole.snapshots[steps.before], steps.coefficients[steps.before] @ amounts
    slots = [last]
    for slot in range(1, scheme.recurrence.slots):
        slots.append(_slot(steps, form, lifts, span, slot, last))
    states, lifted = (np.stack(parts, axis=1) for parts in zip(*slots))
    lifted = np.pad(lifted, ((0, 0), (0, 0), (0, scalars)))  # with nothing of the uniform fields
    ages = scheme.recurrence.ages or [1]
    # A multistep scheme that ran only on even steps keeps the last step's length. Zero is any.
    even = max(ages) > 1 and scheme.recurrence.has_rate and steps.are_even
    values = np.zeros((len(steps.history_modes), int(even)))
    history = History(states, lifted, steps.history_amounts, values, _REMEMBERED * steps.usual_step)

    run.stage("projection")
    vectors = span.vectors
    projector = Projector(form, lifts, vectors)
    uniform = np.zeros((scalars, len(vectors)))
    previous = PreviousField(
        form.facts.lifted, uniform, steps.usual_step, scheme.recurrence, [], even
    )
    parts = exact_parts(form, len(vectors), steps.columns(rows), steps.rated[rows])
    tensors = [projector.tensors(*pair) for pair in parts.quadratic.items()]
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


def _lift_amounts(form: FineForm, vectors: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The amounts of the lifts that give each vector's values on the mask ``fixed``."""
    own = fixed & form.unknown.owned
    return nearest_combination(form.space.comm, form.lifts[:, own], vectors[:, own])


def _regressed(steps: Steps, form: FineForm, lifts: Lifts, amounts: np.ndarray) -> Lifts:
    """The lifts that leave least of the fields: with one inflow, the mean flow.

    A flow that oscillates has a nearly singular mean Jacobian. Its lifts are then far from any
    solution, and the mode that makes up for that is free to grow.
    """
    used = total(form.space.comm, np.abs(form.lifts).sum(1)) > 0
    coefficients = steps.coefficients[steps.after]
    rests = form.gauge.fixed((steps.modes - amounts @ lifts.trial) * ~form.fixed)
    weights = np.linalg.lstsq(form.amounts(steps.x)[:, used], coefficients, rcond=_TIED)[0]
    trial = lifts.trial.copy()
    trial[used] += form.space.comm.bcast(weights) @ rests
    return dataclasses.replace(lifts, trial=trial)


def _span(run: Run, steps: Steps, form: FineForm, lifts: Lifts, amounts: np.ndarray) -> Span:
    """The span of all fields of the runs, with limits that keep a basis within its most states.

    A nonlinear form's cost grows fast with the span's size, so that of a nonlinear system is built
    again, with only as many modes as each field may use.
    """
    states = run.options.partitions or STATES
    fields = form.unknown.fields
    is_nonlinear = bool(Parts(form).nonlinear)
    most = states
    if is_nonlinear and not run.options.partitions:
        most = min(most, _NONLINEAR_MODES * len(fields))
    span = build_span(form, lifts, steps.modes, amounts, [most] * len(fields), steps.coefficients)
    # Of a flow only the velocity moves the run on. A mode of its pressure takes two states.
    shares = [1 / 2 if form.balance.is_multiplier(field) else 1 for field in fields]
    limits = on_root(run.comm, lambda: span.modes(steps.after).limits_within(states, shares))
    if not is_nonlinear or len(fields) == 1:
        return dataclasses.replace(span, limits=limits)
    return build_span(form, lifts, steps.modes, amounts, limits, steps.coefficients)


def _slot(
    steps: Steps,
    form: FineForm,
    lifts: Lifts,
    span: Span,
    slot: int,
    last: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """One slot before each step, in the span's coordinates and as amounts of the lifts.

    ``last`` is the same for the first slot, which is the field before the step. A steady solve
    starts from rest, where every slot is a multiple of that.
    """
    assert form.scheme is not None
    mask = form.scheme.mask(slot)
    vectors = form.scheme.in_slot(slot, steps.history_modes)
    amounts = _lift_amounts(form, vectors, form.fixed & mask)
    own = coordinates(form, span, (vectors - amounts @ lifts.trial) * mask), amounts
    at_rest = form.scheme.recurrence.levels[slot] * np.isinf(steps.lengths)[:, None]
    states, lifted = (steps.history_amounts @ a + at_rest * b for a, b in zip(own, last))
    return states, lifted


def _add_quadrature(
    run: Run, steps: Steps, reduced: Reduced, parts: Parts, projector: Projector
) -> None:
    """Give ``reduced`` its rules, and its history their points' values. Collective."""
    form = reduced.form
    linear = reduced.known
    span = reduced.span
    before = reduced.history
    assert before is not None and form.scheme is not None
    tolerance = reduced.quadrature_tolerance(run, _projection_error(steps, span), _FINEST)
    rows = diverse(
        np.hstack([span.snapshots, steps.points.coordinates]),
        span.snapshots - before.states[:, 0],
        max(_EQUATIONS // linear.terminals, FEWEST_STATES),
    )
    basis = reduced.served
    noise = np.random.default_rng(run.options.seed).standard_normal((len(rows), basis.shape[1]))
    noise *= JITTER * tolerance / np.sqrt(basis.shape[1])
    states = (span.snapshots[rows] @ basis + noise) @ basis.T
    levels = np.array(form.scheme.recurrence.levels)[:, None]
    earlier_states = (before.states[rows] @ basis + levels * noise[:, None]) @ basis.T
    slots = np.concatenate([earlier_states, before.lifts[rows]], axis=2).reshape(len(rows), -1)
    x = steps.rated[rows]
    w = np.hstack([states, form.amounts(x), slots])
    histories = steps.histories(rows)
    columns = projector.trial.columns(w, histories)
    pool = cubature.candidates(form, parts, projector, columns[:, :PROBES], x[:PROBES])
    exact = projector.rest_currents(parts, columns, x)
    local = [form.scheme.dofs.at_numbers(histories, places(rule)) for rule in pool]
    name = f"quadrature of {len(form.terms)} terms" + " for the tolerance" * bool(reduced.modes)
    stored = run.checkpoint.stages.get(name)

    def choose() -> cubature.Thinned:
        rough = dataclasses.replace(linear, rules=pool)
        kept = np.hstack([*(own.reshape(len(x), -1) for own in local), before.local(rows)])
        effects = effects_of(reduced, rough, states, x, np.ones(len(x)), kept)
        earlier = cubature.Selection(*stored) if stored else None
        # A material remembers its fitted steps all along a run, so no other step is new to a rule.
        held = np.isin(rows, steps.folds[0].held) if form.updates else None
        return cubature.thin(pool, w, x, effects, exact, tolerance, earlier, local, held)

    thinned = on_root(run.comm, choose)
    run.checkpoint.store(name, list(thinned.selection))
    reduced.known = dataclasses.replace(linear, rules=thinned.rules)
    values = form.scheme.dofs.at_numbers(steps.history_modes, reduced.known.places)
    reduced.history = before._replace(values=np.hstack([values, before.values]))
    assert reduced.known.previous is not None
    reduced.known.previous.ranges = _ranges(thinned.rules, before.amounts, values)
    # Stretches of few runs lie on the ways that the rule was fitted to, and hide its error.
    results = slice(basis.shape[1], None)
    if steps.few_runs:
        error = float(thinned.errors[results].max()) / FLUX_WEIGHT
        reduced.quadrature_error = _UNFITTED * error
    if thinned.unseen is not None:
        unseen = GAIN * thinned.unseen[results] / FLUX_WEIGHT
        reduced.quadrature_error = np.maximum(reduced.quadrature_error, unseen)


def _ranges(rules: list[Cubature], amounts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`PreviousField.ranges`, from the values at the rules' points of each mode of the history."""
    some = amounts[subsample(len(amounts), _RANGING)] @ values
    kinds = np.split(some, np.cumsum(points_by_kind(rules)), axis=1)[:-1]
    return np.reshape([(kind.min(), kind.max()) for kind in kinds], (-1, 2))


def _projection_error(steps: Steps, span: Span) -> float:
    """The typical size of what the other folds' modes lack of a held-out state."""
    errors = []
    for fold in steps.folds:
        modes = span.modes(fold.kept)
        basis = modes.basis(int(modes.most / SPARE) + 1)
        states = span.snapshots[fold.held]
        errors.append(np.linalg.norm(states - states @ basis @ basis.T, axis=1).mean())
    return float(np.mean(errors))


def diverse(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """Rows that are far from each other, by farthest points in two tables of equal weight."""
    points = np.hstack([p / (np.linalg.norm(p - p.mean(0)) or 1) for p in (first, second)])
    chosen = []
    distances = np.linalg.norm(points - points.mean(0), axis=1)
    for _ in range(min(count, len(points))):
        chosen.append(int(np.argmax(np.round(distances, 9))))  # so that round-off breaks no tie
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen)
