"""Split a one-step scheme into what is stored and the rest, so that it takes any step.

Each term becomes ``stored / dt + rest``, in units of a flux. The rate ``1 / dt`` is one more input,
after the others, and is zero in a steady state.
"""

from __future__ import annotations

import dataclasses
import warnings

import numpy as np

from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.graph import Graph
from dolfinx_whitneygp.fine.physics.pieces import CELL
from dolfinx_whitneygp.fine.physics.terms import Term
from dolfinx_whitneygp.parallel import total


def split_in_time(form: FineForm, step: float | None, u: np.ndarray, x: np.ndarray) -> list[Term]:
    """The form's terms with the time term apart. Collective.

    Args:
        form: With the terms as they were written. They read the step as the input after ``x``.
        step: The step, if it is a number in the form.
        u: Some state.
        x: Its inputs.
    """
    graph, terms = Graph(), []
    rate = graph.leaf("input", len(x))
    theta = 1.0 if step is None else _implicitness(form, u, x)
    for term in form.terms:
        integral, stored, rest = term.integral, [], []
        if integral.role == "output":
            roots = graph.read(integral.program, {("input", len(x)): graph("div", graph.one, rate)})
            terms.append(
                term.with_integral(dataclasses.replace(integral, program=graph.program(roots)))
            )
            continue
        assert form.facts.scaled is not None
        scaled = [form.facts.scaled[form.scalar_of(feature)] for feature in integral.features]
        parts = (
            _by_constant(graph, term, scaled, len(x))
            if step is None
            else _by_number(graph, term, scaled, step, theta)
        )
        for own, others in parts:
            stored.append(graph("mul", rate, own))
            rest.append(others)
        found = {integral.role: rest, "stored": stored}
        if integral.role != "form" or integral.number >= 0:
            found = {integral.role: [graph("add", a, b) for a, b in zip(stored, rest)]}
        for role, roots in found.items():
            if any(root != graph.zero for root in roots):
                program = graph.program([*roots, graph.zero])
                terms.append(
                    term.with_integral(dataclasses.replace(integral, role=role, program=program))
                )
    return terms


def _by_constant(graph: Graph, term: Term, scaled: list[bool], index: int) -> list[tuple[int, int]]:
    """Each factor's two parts, from its limit for short or for long steps."""
    program, step = term.integral.program, graph("div", graph.one, graph.leaf("input", index))

    def at(node: int) -> list[int]:
        return graph.read(program, {("input", index): node})

    spare = graph.leaf("input", index + 1)
    slopes = graph.program(graph.derivatives(at(spare), spare))
    whole, short, long = at(step), at(graph.zero), at(graph.number(np.inf))
    at_one = graph.read(slopes, {("input", index + 1): graph.one})
    parts = [
        (short[k], at_one[k]) if times_step else (graph.minus(graph.zero, at_one[k]), long[k])
        for k, times_step in enumerate(scaled)
    ]

    # The step may also enter in other ways, as in a stabilisation. The rest then keeps that.
    rate, rng = graph.leaf("input", index), np.random.default_rng(0)
    for k, (own, others) in enumerate(parts):
        wanted = graph("mul", whole[k], rate) if scaled[k] else whole[k]
        check = graph.program([wanted, graph("mul", rate, own), others])
        inputs, data, state = (
            rng.uniform(0.5, 1.5, (n, 8)) for n in (index + 1, term.integral.columns, len(scaled))
        )
        a, b, c = check(check.bind(inputs, data), state)
        if not np.all(
            (np.abs(a - b - c) <= 1e-9 * (np.abs(b) + np.abs(c))) & np.isfinite(b + c) | np.isnan(a)
        ):
            own = (
                own if np.isfinite(b).all() and len(term.integral.features[k]) == 2 else graph.zero
            )
            parts[k] = own, graph.minus(wanted, graph("mul", rate, own))
    return parts


def _by_number(
    graph: Graph, term: Term, scaled: list[bool], step: float, theta: float
) -> list[tuple[int, int]]:
    """Each factor's two parts: the rest is what a theta scheme makes of the steady form."""
    features, program, count = term.integral.features, term.integral.program, term.spaces
    twins = {
        k: features.index([(f[0] + count) % (2 * count), *f[1:]])
        for k, f in enumerate(features)
        if [(f[0] + count) % (2 * count), *f[1:]] in features
    }

    def steady(old: bool) -> list[int]:
        others = (k for k in twins if (features[k][0] < count) == old)
        return graph.read(program, {("state", k): graph.leaf("state", twins[k]) for k in others})

    parts = []
    for k, (whole, new, old) in enumerate(zip(graph.read(program), steady(False), steady(True))):
        if k < len(features):
            rest = graph.sum(
                graph("mul", graph.number(w), f) for w, f in ((theta, new), (1 - theta, old))
            )
            plain = len(features[k]) > 2 or term.integral.kind != CELL or whole == new
            own, rest = (graph.zero, whole) if plain else (graph.minus(whole, rest), rest)
            factors = (1.0, 1 / step) if scaled[k] else (step, 1.0)
            parts.append(
                (
                    graph("mul", graph.number(factors[0]), own),
                    graph("mul", graph.number(factors[1]), rest),
                )
            )
    return parts


def _implicitness(form: FineForm, u: np.ndarray, x: np.ndarray) -> float:
    """Theta: the share of the flux that is taken at the new state's gradient."""
    graph, sums = Graph(), np.zeros(2)
    for term in form.terms:
        features, roots = term.integral.features, graph.read(term.integral.program)
        if term.integral.role == "form" and len(term.entities):
            block, tested = (
                term.block(slice(64)),
                [r for r, f in zip(roots, features) if len(f) > 2],
            )
            for k, feature in enumerate(features):
                program = graph.program(graph.derivatives(tested, graph.leaf("state", k)))
                slopes = block.evaluate(program, form.state(u), np.append(x, 0.0)[None]) * (
                    len(feature) > 2
                )
                sums[int(feature[0] >= term.spaces)] += np.nansum(np.abs(slopes))
    sums = total(form.space.comm, sums)
    return round(float(sums[0] / sums.sum()), 9) if sums.any() else 1.0


def scaled_by_number(form: FineForm, step: float) -> list[bool]:
    """For each scalar, whether its equation was multiplied by a step that is a number in it."""
    count = len(form.balance.scalars)
    timed, others = ([set[float]() for _ in range(count)] for _ in range(2))
    for term in form.terms:
        graph, features = Graph(), term.integral.features
        for root, feature in zip(graph.read(term.integral.program), features):
            numbers = {abs(graph.nodes[n][1]) for n in graph.leaves([root], "number")}
            (timed if len(feature) == 2 else others)[form.scalar_of(feature)] |= numbers

    def has(numbers: set[float], *wanted: float) -> bool:
        return any(np.isclose(n, w, 1e-12, 0) for n in numbers for w in wanted)

    scaled = []
    for own, flux in zip(timed, others):
        multiplied = has(flux, step, step / 2) or (bool(form.terms) and own <= {0.0, 1.0})
        divided = has(own, 1 / step) or _divides(form, step)
        scaled.append(multiplied and not divided)
        if not (multiplied or divided) and step != 1:
            warnings.warn(
                f"The step {step:g} is merged with other numbers in the form. It is taken to "
                "divide the time term; if it multiplies the others instead, every flux is off by "
                "that factor. Make the step a Constant to be sure.",
                stacklevel=2,
            )
    return scaled


def _divides(form: FineForm, step: float) -> bool:
    for term in form.terms:
        nodes = term.integral.program.nodes
        if any(node[0] == "div" and nodes[node[2]] == ["number", step] for node in nodes):
            return True
    return False
