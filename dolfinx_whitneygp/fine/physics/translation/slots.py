"""From the next values that the user declared to a `Scheme`: which Functions lie in slots."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ufl.algorithms import expand_derivatives, extract_coefficients

from dolfinx_whitneygp.circuit.terms.recurrence import Recurrence
from dolfinx_whitneygp.fine.physics.declared.declaration import Physics
from dolfinx_whitneygp.fine.physics.declared.previous import is_among
from dolfinx_whitneygp.fine.physics.discrete.elements import is_same_element
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.scheme import Scheme, SchemeFacts
from dolfinx_whitneygp.fine.physics.translation.lowering import Declared, Lowering, Unsupported
from dolfinx_whitneygp.program.derivative import partials
from dolfinx_whitneygp.program.graph import INPUT, Graph

_DIGITS = 9  # of a slot's level: what the round-off of Newmark's factors leaves
_DRAWS = 2  # of the inputs, at which the levels must be the same

#: A part of the unknown, as ``(space, *path)``.
Part = tuple[int, ...]


class _Sum(NamedTuple):
    """A next value as factors, which are nodes, on parts of the unknown and on the history."""

    parts: dict[Part, int]
    history: dict[int, int]


def scheme_of(physics: Physics, unknown: Unknown, declared: Declared, rate: int) -> Scheme:
    """The history's scheme. Not collective.

    ``rate`` is the step's index in ``declared``. The scheme's factors read ``1 / step`` there.
    """
    lowering = Lowering([*physics.functions, *physics.previous], declared, 0)
    graph = lowering.graph
    sums = [_as_sum(physics, unknown, lowering, index) for index in range(len(physics.previous))]
    parts = [_part_of(index, sums) for index in range(len(sums))]

    # Copies of several parts of one earlier u share its slot. Every other Function has its own.
    ages = [_age(index, sums, graph) if part else None for index, part in enumerate(parts)]
    count = max([1, *filter(None, ages)])
    rows = [{age: graph.one} for age in range(count)]
    places: list[list[int]] = []
    for part, age in zip(parts, ages):
        if part is None:
            places.append([])
        elif age and [age - 1, *part] not in places:
            places.append([age - 1, *part])
        else:
            places.append([len(rows), *part])
            rows.append({})
    for place, own in zip(places, sums):
        if place and own and place[0] >= count:
            rows[place[0]] = {0: graph.sum(own.parts.values())}
            rows[place[0]] |= {places[index][0] + 1: f for index, f in own.history.items()}
    nodes = [row.get(column, graph.zero) for row in rows for column in range(len(rows) + 1)]
    step = graph("div", graph.one, graph.leaf("input", rate))
    factors = graph.program(graph.substituted(nodes, {graph.leaf("input", rate): step}))

    has_rate = physics.step.constant is not None or bool(physics.step.fixed)
    recurrence = Recurrence(factors, [1.0] * len(rows), has_rate=has_rate)
    levels = _levels(recurrence, count, rate, physics.step.value or 1.0)
    recurrence.levels = levels or [1.0] * count + [0.0] * (len(rows) - count)
    recurrence.rests = bool(levels) and all(places)
    of_u_alone = (
        not any(is_among(read, physics.previous) for read in extract_coefficients(value))
        for value, age in zip(physics.updates, ages)
        if not age
    )
    recurrence.starts_from_field = any(ages) and not any(of_u_alone)
    names = [function.name for function in physics.previous]
    scheme = Scheme(unknown, SchemeFacts(names, places, recurrence))
    scheme.facts.counts = [function.count() for function in physics.previous]
    if not scheme.is_one_step:  # only there can the step be told from the other numbers
        recurrence.fixed_step = physics.step.fixed
    return scheme


def _as_sum(physics: Physics, unknown: Unknown, lowering: Lowering, index: int) -> _Sum | None:
    """None unless a next value is a sum of Functions in its own element, times numbers."""
    graph = lowering.graph
    element = physics.previous[index].ufl_element()
    value = expand_derivatives(physics.updates[index])
    try:
        roots = [lowering(value, component, {}) for component in np.ndindex(value.ufl_shape)]
    except (Unsupported, RecursionError):
        return None
    features = list(lowering.features)
    factors: list[dict[tuple[int, int], int]] = []
    for component, root in enumerate(roots):
        leaves = graph.leaves([root], "state")
        read = {features[graph.nodes[leaf][1]]: partials(graph, [root], leaf)[0] for leaf in leaves}
        (offset,) = graph.substituted([root], dict.fromkeys(leaves, graph.zero))
        if offset != graph.zero or any(
            feature.derivatives or graph.depends[slope] & ~INPUT for feature, slope in read.items()
        ):
            return None
        if any(graph.nodes[node][0] in ("less", "equal", "sign") for node in graph.below([root])):
            return None  # a step's slope is zero too
        factors.append({(f.function, f.component - component): slope for f, slope in read.items()})
    if any(other != factors[0] for other in factors):
        return None

    own = _Sum({}, {})
    alike = {
        (space, unknown.start_of(space, part[1:])): part
        for space in range(len(unknown.spaces))
        for part in _parts(unknown, (space,))
        if is_same_element(unknown.sub(space, part[1:]).ufl_element(), element)
    }
    for (function, start), factor in factors[0].items():
        earlier = function - len(physics.functions)
        if (function, start) in alike:
            own.parts[alike[function, start]] = factor
        elif earlier >= 0 and is_same_element(physics.previous[earlier].ufl_element(), element):
            own.history[earlier] = factor
        else:
            return None
    return own


def _parts(unknown: Unknown, part: Part) -> Iterator[Part]:
    """A part of the unknown, and each field and component within it."""
    V = unknown.sub(part[0], part[1:])
    yield part
    for index in range(0 if V.ufl_element().is_symmetric else V.num_sub_spaces):
        yield from _parts(unknown, (*part, index))


def _part_of(index: int, sums: list[_Sum | None]) -> Part | None:
    """The one part of the unknown that a Function, and each that it reads, is made of."""
    found = [_made_of(other, sums) for other in _read_by(index, sums)]
    is_one = len(found[0]) == 1 and all(parts == found[0] for parts in found)
    return found[0].pop() if is_one else None


def _made_of(index: int, sums: list[_Sum | None]) -> set[Part]:
    """The parts of the unknown that enter a Function at any step; none unless all by sums."""
    read = [sums[other] for other in _read_by(index, sums)]
    return {part for own in filter(None, read) for part in own.parts} if all(read) else set()


def _read_by(index: int, sums: list[_Sum | None]) -> list[int]:
    """A Function, and all that enter it at some step."""
    read = [index]
    for own in filter(None, map(sums.__getitem__, read)):
        read += [other for other in own.history if other not in read]
    return read


def _age(index: int, sums: list[_Sum | None], graph: Graph) -> int | None:
    """If a Function is the u of an earlier step, by how many steps."""
    for age in range(1, len(sums) + 1):
        own = sums[index]
        if own is None or [*own.parts.values(), *own.history.values()] != [graph.one]:
            return None
        if own.parts:
            return age
        (index,) = own.history
    return None


def _levels(recurrence: Recurrence, copies: int, inputs: int, step: float) -> list[float] | None:
    """The slots at rest, unless they grow for ever or depend on the inputs."""
    rng = np.random.default_rng(0)
    found = []
    for _ in range(_DRAWS):
        x = np.append(rng.uniform(0.2, 0.4, inputs), rng.uniform(0.5, 2) / step)
        rows = recurrence.matrix(x)[copies:]
        own = np.eye(len(rows)) - rows[:, 1 + copies :]
        if not np.isfinite(rows).all() or not abs(np.linalg.det(own)) > 10.0**-_DIGITS:
            return None
        # Where the factors cancel, as in a difference quotient, what is left is round-off.
        loads = rows[:, : 1 + copies]
        loads = loads.sum(1) * (np.abs(loads.sum(1)) > 10.0**-_DIGITS * np.abs(loads).sum(1))
        found.append(np.round(np.linalg.solve(own, loads), _DIGITS) + 0.0)
    return [1.0] * copies + found[0].tolist() if np.array_equal(found[0], found[-1]) else None
