"""Split a scheme into what is stored and the rest, in units of a flux.

The rate ``1 / dt`` is one more input, after the others, and is zero in a steady state. Where the
scheme allows it, each term becomes ``stored / dt + rest``, and so takes any step. Otherwise the
rest is the form with its history at rest, and what is stored is the difference from that.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from dolfinx_whitneygp.fine.physics.declared.declaration import Entry
from dolfinx_whitneygp.fine.physics.discrete.integrals import RIGHT_HAND_SIDE
from dolfinx_whitneygp.fine.physics.discrete.pieces import CELL
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.terms import Term
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.program.derivative import partials
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.routine import pointwise

#: Random points at which a split is checked. So many also take a branch behind three conditions.
_DRAWS = 256
_DECADES = 12  # on either side of the user's step: no query's step is further from it
_LONG = 1e20  # of the user's step: one that shows the limit of long steps, and overflows no power
_SAMPLED = 64  # of a rank's entities, from which theta is read: it is the same in all
_ROUND_OFF = 1e-9  # of the two parts of a split: by how much their sum may miss the whole


def split_in_time(
    form: FineForm, step: Entry, state: np.ndarray, x: np.ndarray, blocks: list[int | None]
) -> list[Term]:
    """The form's terms with the time term apart. Collective.

    Args:
        form: With the terms as they were written. They read the step as the input after ``x``.
        step: The user's step.
        state: A column near the user's solve, with its history.
        x: Its inputs.
        blocks: For each term None or, if only a part of its integrand counts, the `Share.block`.
    """
    assert form.facts.scaled is not None and form.scheme is not None
    graph = Graph()
    terms = []
    rate = graph.leaf("input", len(x))
    is_theta = bool(step.fixed) and form.scheme.is_one_step
    theta = implicitness(form, state, x) if is_theta else 1.0
    for term, block in zip(form.terms, blocks, strict=True):
        integral = term.integral
        if integral.role == "output":
            terms.append(by_rate(form, term, step, len(x)))
            continue
        scaled = [form.facts.scaled[form.scalar_of(feature)] for feature in integral.features]
        if is_theta:
            parts = _by_number(graph, term, scaled, step.fixed, theta)
        elif step.fixed:
            parts = _by_history(graph, form, term, scaled, step, len(x))
        else:
            parts = _by_constant(graph, form, term, scaled, step, state, x)
        stored = [graph("mul", rate, _share(graph, term, own, block)) for own, _ in parts]
        rest = [_share(graph, term, others, block) for _, others in parts]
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


def by_rate(form: FineForm, term: Term, step: Entry, index: int) -> Term:
    """The same term, but that its input ``index`` is the rate, and no longer the step."""
    graph = Graph()
    length = _length(graph, form, step, index)
    roots = graph.read(term.integral.program, {("input", index): length})
    return term.with_integral(dataclasses.replace(term.integral, program=graph.program(roots)))


def _length(graph: Graph, form: FineForm, step: Entry, index: int) -> int:
    """The node of the step, ``1 / rate``.

    At the rate 0, ``dt * velocity`` would be ``inf * 0``. A history at rest stays so in a step of
    any length, so a scheme with more history than the last u then takes the user's step.
    """
    assert form.scheme is not None
    rate = graph.leaf("input", index)
    length = graph("div", graph.one, rate)
    if form.scheme.is_last_state:
        return length
    return graph("select", graph("less", graph.zero, rate), length, graph.number(step.value or 1))


def _share(graph: Graph, term: Term, root: int, block: int | None) -> int:
    """Of a node that is affine in the new state: the part of one block, or the load, or all."""
    if block is None:
        return root
    spaces = {("state", k): feature[0] for k, feature in enumerate(term.integral.features)}
    if block == RIGHT_HAND_SIDE:
        zeros = {leaf: graph.zero for leaf, space in spaces.items() if space < term.spaces}
        return graph.read(graph.program([root]), zeros)[0]
    leaves = [graph.leaf(*leaf) for leaf, space in spaces.items() if space == block]
    return graph.sum(graph("mul", partials(graph, [root], leaf)[0], leaf) for leaf in leaves)


def _by_constant(
    graph: Graph,
    form: FineForm,
    term: Term,
    scaled: list[int],
    entry: Entry,
    state: np.ndarray,
    x: np.ndarray,
) -> list[tuple[int, int]]:
    """Each factor f as ``(stored, rest)``, if the step is a Constant. Collective.

    f = stored / dt + rest:    stored = -df/d(dt) at dt = 1,    rest = f at dt = inf
    f = stored + dt rest:      stored = f at dt = 0,            rest = df/d(dt)
    """
    assert form.scheme is not None
    program = term.integral.program
    index = len(x)
    usual = entry.value or 1.0
    rate = graph.leaf("input", index)

    def at(node: int) -> list[int]:
        return graph.read(program, {("input", index): node})

    spare = graph.leaf("input", index + 1)
    slopes = graph.program(partials(graph, at(spare), spare))
    whole = at(graph("div", graph.one, rate))
    short = at(graph.zero)
    long = at(graph.number(np.inf))
    at_one = graph.read(slopes, {("input", index + 1): graph.one})
    parts = [
        (short[k], at_one[k]) if times_step else (graph.minus(graph.zero, at_one[k]), long[k])
        for k, times_step in enumerate(scaled)
    ]

    # The step may also enter in other ways, as in a stabilisation. The rest then keeps that.
    sums = [
        [graph("mul", f, graph("pow", rate, graph.number(power))), graph("mul", rate, own), others]
        for f, power, (own, others) in zip(whole, scaled, parts)
    ]
    at_solve = _hold_at(graph, form, term, sums, state, np.append(x, 1 / usual))
    rates = np.geomspace(10.0**-_DECADES, 10.0**_DECADES, _DRAWS) / usual
    rates[::2] = np.geomspace(0.5, 2, _DRAWS // 2) / usual
    for k, roots in enumerate(sums):
        value, stored, rest = _at_random(graph, term, roots, index, rates)
        is_sum = np.abs(value - stored - rest) <= _ROUND_OFF * (np.abs(stored) + np.abs(rest))
        if at_solve[k] and np.all((is_sum & np.isfinite(stored + rest)) | np.isnan(value)):
            continue
        if not form.scheme.is_last_state:
            return _by_history(graph, form, term, scaled, entry, index)
        stores = np.isfinite(stored).all() and len(term.integral.features[k]) == 2
        own = parts[k][0] if stores else graph.zero
        wanted = _with_limit(graph, term, roots[0], index, usual)
        parts[k] = own, graph.minus(wanted, graph("mul", rate, own))
    return parts


def _hold_at(
    graph: Graph,
    form: FineForm,
    term: Term,
    sums: list[list[int]],
    state: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """Whether each ``[whole, stored, rest]`` is a sum on the mesh, at one state. Collective."""
    program = graph.program([root for roots in sums for root in roots])
    norms = np.zeros((2, len(sums)))
    for block in term.blocks(len(sums)):
        results = np.reshape(block.evaluate(program, state, x[None]), (-1, 3, block.weights.size))
        whole, stored, rest = np.where(np.isfinite(results[:, :1]), results, 0.0).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            norms += np.sum([np.abs(whole - stored - rest), np.abs(stored) + np.abs(rest)], 2)
    gaps, sizes = total(form.space.comm, norms)
    return np.isfinite(gaps) & (gaps <= _ROUND_OFF * sizes)


def _with_limit(graph: Graph, term: Term, root: int, index: int, step: float) -> int:
    """The root, with its limit of long steps where the rate 0 gives ``inf * 0`` or the like.

    One that grows without bound has no steady value, and is left as it is.
    """
    least = 1 / (_LONG * step)
    rates = np.array([[0.0], [least], [least / 2]])
    steady, long, longer = np.broadcast_to(
        _at_random(graph, term, [root], index, rates)[0], (len(rates), _DRAWS)
    )
    if not np.isnan(steady).any() or np.any(np.abs(longer) > (1 + _ROUND_OFF) * np.abs(long)):
        return root
    rate = graph.leaf("input", index)
    above_zero = graph("select", graph("less", graph.zero, rate), rate, graph.number(least))
    return graph.substituted([root], {rate: above_zero})[0]


def _at_random(
    graph: Graph, term: Term, roots: list[int], index: int, rates: np.ndarray
) -> list[np.ndarray]:
    """The roots at some rates, which are the input ``index``, and at random values of all else.

    Values near 1 may be outside the domain of ``sqrt(u - 273)``, and never meet ``u > 273``. So
    each function or condition in the first root that does not read the rate gets a random value of
    its own.
    """
    rng = np.random.default_rng(0)
    counts = index, term.columns, len(term.integral.features)
    inputs, columns, state = (rng.uniform(0.5, 1.5, (count, _DRAWS)) for count in counts)
    data = list(columns)
    of_rate = {graph.leaf("input", index)}
    opaque = {}
    for node in graph.below(roots[:1]):
        name = graph.nodes[node][0]
        if not of_rate.isdisjoint(graph.operands[node]):
            of_rate.add(node)
        elif graph.operands[node] and name not in ("add", "mul", "div", "select"):
            opaque[node] = ["data", len(data)]
            values = rng.uniform(0.5, 1.5, _DRAWS)
            data.append(1.0 * (values > 1) if name in ("less", "equal") else values)
    return pointwise(graph.program(roots, opaque), input=[*inputs, rates], data=data, state=state)


def _by_history(
    graph: Graph, form: FineForm, term: Term, scaled: list[int], step: Entry, index: int
) -> list[tuple[int, int]]:
    """Each factor f as ``(stored, rest)``, for any history.

    The rest is f with the slots at rest, and ``stored / dt`` is what f has besides. Only the factor
    of a test function's own value in a cell stores anything.
    """
    assert form.scheme is not None
    integral = term.integral
    length = graph.number(step.fixed) if step.fixed else _length(graph, form, step, index)
    roots = graph.read(integral.program, {("input", index): length})
    at_rest = dict(_at_rest(graph, form, term))
    parts = []
    for root, feature, power in zip(roots, integral.features, scaled):
        factor = graph("pow", length, graph.number(-power))
        own = []
        others = []
        for summand in _summands(graph, root):
            is_plain = len(feature) > 2 or integral.kind != CELL
            (rest,) = [summand] if is_plain else graph.substituted([summand], at_rest)
            own += [graph.minus(summand, rest)] * (rest != summand)
            others.append(rest)
        stored = graph("mul", graph("mul", length, factor), graph.sum(own))
        parts.append((stored, graph("mul", factor, graph.sum(others))))
    return parts


def _at_rest(graph: Graph, form: FineForm, term: Term) -> Iterator[tuple[int, int]]:
    """Each feature of a slot, and what it is while the unknown stays as it is."""
    assert form.scheme is not None
    features = term.integral.features
    for k, (function, component, *derivatives) in enumerate(features):
        if function >= term.spaces and (place := form.scheme.facts.places[function - term.spaces]):
            slot, space, *path = place
            twin = [space, form.unknown.start_of(space, tuple(path)) + component, *derivatives]
            level = graph.number(form.scheme.recurrence.levels[slot])
            if level == graph.zero:
                yield graph.leaf("state", k), graph.zero
            elif twin in features:
                new = graph.leaf("state", features.index(twin))
                yield graph.leaf("state", k), graph("mul", level, new)


def _summands(graph: Graph, root: int) -> list[int]:
    found = []
    nodes = [root]
    for node in nodes:
        if graph.nodes[node][0] == "add":
            nodes += graph.operands[node]
        else:
            found.append(node)
    return found


def _by_number(
    graph: Graph, term: Term, scaled: list[int], step: float, theta: float
) -> list[tuple[int, int]]:
    """Each factor f(u, u_old) as ``(stored, rest)``, in a theta scheme whose step is a number.

    The rest is ``theta f(u, u) + (1 - theta) f(u_old, u_old)``, and ``stored / dt`` is what f has
    besides. Only the factor of a test function's own value in a cell stores anything.
    """
    features = term.integral.features
    program = term.integral.program
    count = term.spaces
    places = {(*f, term.integral.side(k)): k for k, f in enumerate(features)}
    twins = {
        k: places[twin]
        for (space, *rest), k in places.items()
        if (twin := ((space + count) % (2 * count), *rest)) in places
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
            of_own, of_rest = map(graph.number, (1.0, 1 / step) if scaled[k] else (step, 1.0))
            parts.append((graph("mul", of_own, own), graph("mul", of_rest, rest)))
    return parts


def implicitness(form: FineForm, state: np.ndarray, x: np.ndarray) -> float:
    """Theta: the share of the flux that is taken at the new state's gradient. One step only."""
    graph = Graph()
    sums = np.zeros(2)  # of the slopes' sizes: by the new state's derivatives, and by the old one's
    for term in form.terms:
        if term.integral.role != "form" or not len(term.entities):
            continue
        features = term.integral.features
        derivatives = [k for k, feature in enumerate(features) if len(feature) > 2]
        roots = graph.read(term.integral.program)
        fluxes = [roots[k] for k in derivatives]
        block = term.block(slice(_SAMPLED))
        for k in derivatives:
            program = graph.program(partials(graph, fluxes, graph.leaf("state", k)))
            slopes = block.evaluate(program, state, np.append(x, 0.0)[None])
            sums[int(features[k][0] >= term.spaces)] += np.nansum(np.abs(slopes))
    sums = total(form.space.comm, sums)
    return round(float(sums[0] / sums.sum()), 9) if sums.any() else 1.0
