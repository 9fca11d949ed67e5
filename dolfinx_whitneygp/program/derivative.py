"""Derivatives by the chain rule, forwards along a graph. They are nodes of the same graph.

A node's derivative along k directions has k as one more axis in front. Through entrywise
operations it is carried as ``sum_s c_s t_s``: the t_s are the derivatives of the arrays that those
operations start from, and only they have that axis. So a pointwise law costs its few partial
derivatives c_s, however many directions there are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.operations import ENTRYWISE
from dolfinx_whitneygp.program.program import moved_by
from dolfinx_whitneygp.program.tracing import Array, array_of, depends_on, graph_of, node_of, solve

#: The node of each c_s, by that of its t_s.
Combination = dict[int, int]

#: Operations that are constant but for their jumps.
_JUMPING = ("less", "equal", "sign", "floor", "rint")
#: An operation's derivative by each operand, from its value y and the operands.
_PARTIALS: dict[str, Sequence[Callable[..., ArrayLike]]] = {
    "add": [lambda y, a, b: 1.0] * 2,
    "mul": [lambda y, a, b: b, lambda y, a, b: a],
    "pow": [
        lambda y, a, b: b * a ** (b - 1),
        lambda y, a, b: np.where(y, y * np.log(a), 0.0),
    ],
    "hypot": [lambda y, a, b: a / y, lambda y, a, b: b / y],
    "atan2": [lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)],
    "abs": [lambda y, a: np.sign(a)],
    "sqrt": [lambda y, a: 0.5 / y],
    "exp": [lambda y, a: y],
    "expm1": [lambda y, a: y + 1],
    "log": [lambda y, a: 1 / a],
    "cos": [lambda y, a: -np.sin(a)],
    "sin": [lambda y, a: np.cos(a)],
    "tan": [lambda y, a: 1 + y * y],
    "cosh": [lambda y, a: np.sinh(a)],
    "sinh": [lambda y, a: np.cosh(a)],
    "tanh": [lambda y, a: 1 - y * y],
    "acos": [lambda y, a: -(1 / np.sqrt(1 - a * a))],
    "asin": [lambda y, a: 1 / np.sqrt(1 - a * a)],
    "atan": [lambda y, a: 1 / (1 + a * a)],
    "asinh": [lambda y, a: 1 / np.sqrt(1 + a * a)],
    "erf": [lambda y, a: 2 / math.sqrt(math.pi) * np.exp(-(a * a))],
    **dict.fromkeys(["extend", "narrow"], [lambda y, a: 1.0]),
    **dict.fromkeys(_JUMPING, []),
}


def partials(graph: Graph, roots: Sequence[int], leaf: int) -> list[int]:
    """The derivative of each root of an integrand by one of its leaves."""
    found = _forward(graph, roots, {leaf: {graph.one: graph.one}}, 1)
    return [found.get(root, {}).get(graph.one, graph.zero) for root in roots]


def derivatives(results: Sequence[Array], *moves: tuple[Array, ArrayLike]) -> list[Array]:
    """Each result's derivatives along k directions, ``(k, *shape)``.

    Each move is a given array and its k directions. The arrays move together.
    """
    graph = graph_of(moves[0][0])
    seeds = {node_of(graph, leaf): node_of(graph, directions) for leaf, directions in moves}
    count = graph.shapes[next(iter(seeds.values()))][0]
    starts = {leaf: {seed: graph.one} for leaf, seed in seeds.items() if graph.value(seed) != 0}
    roots = [node_of(graph, result) for result in results]
    found = _forward(graph, roots, starts, count)
    return [_summed(graph, found.get(root, {}), (count, *graph.shapes[root])) for root in roots]


def jacobian(result: Array, by: Array) -> Array:
    """The derivative of a vector by a given one, ``(len(result), len(by))``."""
    graph = graph_of(by)
    return derivatives([result], (by, array_of(graph, graph.identity(len(by)))))[0].T


def jumps_with(results: Sequence[Array], leaf: Array) -> bool:
    """Whether a given array decides a switch in the results. No derivative shows one."""
    graph = graph_of(leaf)
    moved = moved_by(graph.operands, [node_of(graph, leaf)])
    for node in moved.intersection(graph.below(node_of(graph, result) for result in results)):
        name = graph.nodes[node][0]
        if name in _JUMPING or (name == "select" and graph.operands[node][0] in moved):
            return True
    return False


def is_affine(result: Array, *leaves: Array) -> bool:
    """Whether a vector is affine in some given vectors together."""
    if any(jumps_with([result], leaf) for leaf in leaves):
        return False
    slopes = [jacobian(result, leaf) for leaf in leaves]
    return not any(depends_on(slopes, leaf) for leaf in leaves)


def _forward(
    graph: Graph, roots: Sequence[int], starts: dict[int, Combination], count: int
) -> dict[int, Combination]:
    """The derivative of each node on the way to the roots, unless it is zero."""
    found = dict(starts)
    for node in graph.below(roots):
        if found.keys().isdisjoint(graph.operands[node]):
            continue
        given = [found.get(operand, {}) for operand in graph.operands[node]]
        if graph.nodes[node][0] in ENTRYWISE:
            combination = {
                seed: _chain(graph, node, [each.get(seed, graph.zero) for each in given])
                for seed in dict.fromkeys(seed for each in given for seed in each)
            }
        else:
            combination = {node_of(graph, _of_array(graph, node, given, count)): graph.one}
        nonzero = {t: c for t, c in combination.items() if 0 not in map(graph.value, (t, c))}
        if nonzero:
            found[node] = nonzero
    return found


def _value(graph: Graph, node: int) -> Array:
    """A node in double precision, which is enough for a derivative."""
    return array_of(graph, graph("narrow", node) if node in graph.extended else node)


def _chain(graph: Graph, node: int, slopes: list[int]) -> int:
    """The derivative of an entrywise operation, from those of its operands."""
    name = graph.nodes[node][0]
    operands = [_value(graph, operand) for operand in graph.operands[node]]
    # These take one operand's derivative whole, since the other's may be NaN.
    if name == "select":
        return graph(name, node_of(graph, operands[0]), *slopes[1:])
    if name in ("max", "min"):
        a, b = operands if name == "max" else operands[::-1]
        return graph("select", node_of(graph, a < b), slopes[1], slopes[0])
    value = _value(graph, node)
    if name == "div":
        numerator, denominator = (array_of(graph, slope) for slope in slopes)
        return node_of(graph, (numerator - value * denominator) / operands[1])
    return graph.sum(
        graph("mul", node_of(graph, rule(value, *operands)), slope)
        for rule, slope in zip(_PARTIALS[name], slopes)
        if slope != graph.zero
    )


def _summed(graph: Graph, combination: Combination, shape: tuple[int, ...]) -> Array:
    total = graph.sum(graph("mul", factor, seed) for seed, factor in combination.items())
    return array_of(graph, graph.broadcast(total, shape))


def _of_array(graph: Graph, node: int, given: list[Combination], count: int) -> Array:
    """The derivative of an array operation."""
    name = graph.nodes[node][0]
    attribute = graph.nodes[node][-1]
    operands = graph.operands[node]
    seeds = list(dict.fromkeys(seed for each in given for seed in each))
    if name == "stack" and attribute == (1,) and len(graph.shapes[node]) == 2 and len(seeds) > 1:
        return _of_pointwise_law(graph, given, seeds, (count, graph.shapes[node][0]))
    tangents = [
        _summed(graph, each, (count, *graph.shapes[operand]))
        for each, operand in zip(given, operands)
    ]
    if name in ("reshape", "broadcast"):
        attribute = count, *attribute
    elif name == "transpose":
        attribute = 0, *(axis + 1 for axis in attribute)
    elif name in ("slice", "take", "concatenate", "stack", "sum"):
        attribute = attribute[0] + 1, *attribute[1:]
    else:
        return _of_nonlinear(graph, node, tangents)
    return array_of(graph, graph.array(name, [node_of(graph, t) for t in tangents], attribute))


def _of_pointwise_law(
    graph: Graph, given: list[Combination], seeds: list[int], shape: tuple[int, int]
) -> Array:
    """The derivative ``(k, points, values)`` of a stack of values at points.

    At each point it is the small matrix of the factors c_s times the seeds t_s there.
    """
    points = shape[1]
    factors = [
        array_of(graph, graph.broadcast(each.get(seed, graph.zero), (points,)))
        for each in given
        for seed in seeds
    ]
    matrices = np.stack(factors, axis=1).reshape(points, len(given), len(seeds))
    tangents = [array_of(graph, graph.broadcast(seed, shape)).T for seed in seeds]
    return (matrices @ np.stack(tangents, axis=1)).transpose(2, 0, 1)


def _of_nonlinear(graph: Graph, node: int, tangents: list[Array]) -> Array:
    """The derivative of an extremum, a product or a solve, from its operands' derivatives."""
    name = graph.nodes[node][0]
    value = _value(graph, node)
    operands = [_value(graph, operand) for operand in graph.operands[node]]
    if name in ("greatest", "least"):
        (axis,) = graph.nodes[node][-1]
        chosen = operands[0] == value[(slice(None),) * axis + (None,)]
        return (chosen * tangents[0]).sum(axis + 1) / chosen.sum(axis)
    if name.startswith("running"):
        raise TypeError("What a run remembers of its errors has no derivative.")
    a, b = operands
    da, db = tangents
    if name == "dot":
        return np.vecdot(da, b) + np.vecdot(a, db)
    if name == "pairwise_matmul":
        return da @ b + a @ db
    if name == "solve":
        return solve(a, db - _times_each(value, da.swapaxes(1, 2)))
    return da @ b + _times_each(a, db)


def _times_each(a: Array, tangent: Array) -> Array:
    """``a @ t`` for each t along the first axis."""
    if a.ndim == 1:
        return np.moveaxis(tangent, 1, -1) @ a if tangent.ndim == 3 else tangent @ a
    if tangent.ndim == 2:
        product = tangent @ a.reshape(-1, a.shape[-1]).T
        return product.reshape(len(tangent), *a.shape[:-1])
    count, inner, columns = tangent.shape
    product = a @ tangent.transpose(1, 0, 2).reshape(inner, count * columns)
    return np.moveaxis(product.reshape(*a.shape[:-1], count, columns), -2, 0)
