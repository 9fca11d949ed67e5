"""Derivatives of traced arrays, by the chain rule along their graph."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.export.graph import Node, is_constant
from dolfinx_whitneygp.circuit.export.tracing import Traced, record

#: An operation's derivative by each operand, from its value y and the operands.
_PARTIALS: dict[str, Callable[..., Any]] = {
    "copy": lambda y, a: [1.0],
    "add": lambda y, a, b: [1.0, 1.0],
    "sub": lambda y, a, b: [1.0, -1.0],
    "mul": lambda y, a, b: [b, a],
    "dot": lambda y, a, b: [b, a],
    "div": lambda y, a, b: [1 / b, -y / b],
    "pow": lambda y, a, b: [b * a ** (b - 1), y * np.log(a)],
    "max": lambda y, a, b: [a >= b, a < b],
    "min": lambda y, a, b: [a <= b, a > b],
    "hypot": lambda y, a, b: [a / y, b / y],
    "atan2": lambda y, a, b: [b / (a * a + b * b), -a / (a * a + b * b)],
    "abs": lambda y, a: [np.sign(a)],
    "sqrt": lambda y, a: [0.5 / y],
    "exp": lambda y, a: [y],
    "expm1": lambda y, a: [y + 1],
    "log": lambda y, a: [1 / a],
    "cos": lambda y, a: [-np.sin(a)],
    "sin": lambda y, a: [np.cos(a)],
    "tan": lambda y, a: [1 + y * y],
    "cosh": lambda y, a: [np.sinh(a)],
    "sinh": lambda y, a: [np.cosh(a)],
    "tanh": lambda y, a: [1 - y * y],
    "acos": lambda y, a: [-1 / np.sqrt(1 - a * a)],
    "asin": lambda y, a: [1 / np.sqrt(1 - a * a)],
    "atan": lambda y, a: [1 / (1 + a * a)],
    "asinh": lambda y, a: [1 / np.sqrt(1 + a * a)],
    "erf": lambda y, a: [2 / math.sqrt(math.pi) * np.exp(-a * a)],
    **dict.fromkeys(["less", "equal", "sign", "floor", "rint"], lambda *_: []),
}


def variable(values: Any) -> Any:
    """The same values at addresses of their own, by which one can differentiate."""
    graph = values.graph
    operands = [graph.operand(values.addresses)]
    return Traced(graph, graph.add("copy", operands, values.shape, fresh=True))


def derivative(results: Any, by: Traced, directions: Any) -> Any:
    """``(k, *results.shape)``: along each of k rows of directions of a leaf or a `variable`."""
    graph, directions = by.graph, by.lift(directions)
    zero = graph.pool(0.0)
    # The addresses of each address's rates. The last column is for all constants.
    table = np.full((len(directions), graph.size + 1), zero)
    table[:, by.addresses] = directions.addresses

    def rates(operand: np.ndarray, ndim: int) -> Traced | None:
        if is_constant(operand) or (found := table[:, np.maximum(operand, -1)]).size == 0:
            return None
        shape = len(table), *(1,) * (ndim - operand.ndim), *operand.shape
        return None if (found == zero).all() else Traced(graph, found.reshape(shape))

    for node in graph.needed([results.addresses]):
        ndim = max((operand.ndim for operand in node.operands), default=0)
        given = [rates(operand, ndim) for operand in node.operands]
        if any(rate is not None for rate in given):
            with np.errstate(all="ignore"):
                found = by.lift(_chain(by, node, given))
            table[:, node.addresses] = found.addresses
    return Traced(graph, table[:, np.maximum(results.addresses, -1)])


def _chain(like: Traced, node: Node, rates: list[Traced | None]) -> Any:
    """The rates of a node's values, from those of its operands."""
    graph, name = like.graph, node.operation
    operands = [a if is_constant(a) else Traced(graph, a) for a in node.operands]
    if name == "select":
        return record(name, operands[0], *(0.0 if rate is None else rate for rate in rates[1:]))
    partials = _PARTIALS[name](Traced(graph, node.addresses), *operands)
    product = "dot" if name == "dot" else "mul"
    return sum(record(product, r, slope) for r, slope in zip(rates, partials) if r is not None)
