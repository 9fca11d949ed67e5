"""Scalar expressions as a graph with shared nodes: simplified, differentiated, made programs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.program import LEAVES, OPERATIONS, Program

#: What a node depends on, as bits.
INPUT, DATA, STATE, TEST = 1, 2, 4, 8
_BITS = {"number": 0, "input": INPUT, "data": DATA, "state": STATE, "test": TEST}


class Graph:
    """Nodes are integers, in the order of their making. Equal expressions are one node.

    Attributes:
        nodes: As in a `Program`. There is one more leaf, ``test``, for the test function.
        depends: The bits of each node.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.depends: list[int] = []
        self._index: dict[tuple[Any, ...], int] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def leaf(self, name: str, argument: Any) -> int:
        """An input, a column of data, or a feature of the state or of the test function."""
        return self._node((name, argument), _BITS[name])

    def number(self, value: Any) -> int:
        """A constant."""
        return self.leaf("number", float(value) + 0.0)

    def value(self, node: int) -> float | None:
        """A constant's value, and None for any other node."""
        return self.nodes[node][1] if self.nodes[node][0] == "number" else None

    def __call__(self, name: str, *arguments: int) -> int:
        """An operation's node."""
        values = [self.value(node) for node in arguments]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[name][1](*map(np.float64, values)))
        if name in ("add", "mul"):
            arguments = tuple(sorted(arguments))  # zero and one come first
        a, b = arguments[0], arguments[-1]
        if (name, a) in (("add", self.zero), ("mul", self.one)):
            return b
        if name in ("mul", "div") and a == self.zero or name == "div" and b == self.one:
            return a
        if name == "div" and values[1] == math.inf:
            return self.zero
        if name == "select" and (values[0] is not None or arguments[1] == b):
            return arguments[1] if values[0] else b
        if name == "pow" and (power := values[1]) is not None and abs(power) <= 8:
            if power == round(power):
                return self._power(a, round(power))
            if power == 0.5:
                return self("sqrt", a)
        bits = 0
        for node in arguments:
            bits |= self.depends[node]
        return self._node((name, *arguments), bits)

    def sum(self, nodes: Iterable[int]) -> int:
        """The sum of some nodes."""
        result = self.zero
        for node in nodes:
            result = self("add", result, node)
        return result

    def minus(self, a: int, b: int) -> int:
        """``a - b``."""
        return self("add", a, self("mul", self.number(-1), b))

    def below(self, roots: Iterable[int], stops: Iterable[int] = ()) -> list[int]:
        """In order, the nodes that ``roots`` need, not looking beyond ``stops``."""
        needed, stops = set(roots), set(stops)
        for node in range(max(needed, default=-1), -1, -1):
            if node in needed and node not in stops and self.nodes[node][0] not in _BITS:
                needed.update(self.nodes[node][1:])
        return sorted(needed)

    def leaves(self, roots: Iterable[int], name: str) -> list[int]:
        """The leaves of one kind that ``roots`` need."""
        return [node for node in self.below(roots) if self.nodes[node][0] == name]

    def derivatives(self, roots: list[int], leaf: int) -> list[int]:
        """The derivative of each root by a leaf."""
        slopes = {leaf: self.one}
        for node in self.below(roots):
            name, *arguments = self.nodes[node]
            if name not in _BITS and any(a in slopes for a in arguments):
                slope = self._chain(node, [slopes.get(a, self.zero) for a in arguments])
                if slope != self.zero:
                    slopes[node] = slope
        return [slopes.get(root, self.zero) for root in roots]

    def program(self, roots: list[int], replaced: Mapping[int, list[Any]] | None = None) -> Program:
        """The program of ``roots``, with some nodes replaced by leaves."""
        replaced = replaced or {}
        order = self.below(roots, replaced)
        place = {node: index for index, node in enumerate(order)}
        nodes = []
        for node in order:
            name, *arguments = replaced.get(node, self.nodes[node])
            nodes.append([name, *(arguments if name in LEAVES else map(place.get, arguments))])
        return Program(nodes, [place[root] for root in roots])

    def read(self, program: Program, replaced: Mapping[Any, int] | None = None) -> list[int]:
        """The nodes of a program's results, with some of its leaves replaced by nodes."""
        made: list[int] = []
        for name, *arguments in program.nodes:
            if replaced and (name, *arguments) in replaced:
                made.append(replaced[name, arguments[0]])
            elif name in LEAVES:
                made.append(self.leaf(name, arguments[0]))
            else:
                made.append(self(name, *(made[i] for i in arguments)))
        return [made[index] for index in program.results]

    def _node(self, node: tuple[Any, ...], bits: int) -> int:
        if node not in self._index:
            self._index[node] = len(self.nodes)
            self.nodes.append(node)
            self.depends.append(bits)
        return self._index[node]

    def _power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self("div", self.one, self._power(base, -exponent))
        if exponent == 0:
            return self.one
        half = self._power(base, exponent // 2)
        return self("mul", self("mul", half, half), base if exponent % 2 else self.one)

    def _chain(self, node: int, slopes: list[int]) -> int:
        """The chain rule, from the derivatives of a node's arguments."""
        name, *arguments = self.nodes[node]
        if name == "select":
            return self(name, arguments[0], *slopes[1:])
        if name == "div":
            return self(name, self.minus(slopes[0], self("mul", node, slopes[1])), arguments[1])
        return self.sum(
            self("mul", self._partial(node, i), slope)
            for i, slope in enumerate(slopes)
            if slope != self.zero
        )

    def _partial(self, node: int, which: int) -> int:
        name, *arguments = self.nodes[node]
        a, b, one, number = arguments[0], arguments[-1], self.one, self.number

        def square(x: int) -> int:
            return self("mul", x, x)

        def negative(x: int) -> int:
            return self.minus(self.zero, x)

        def arc() -> int:
            return self("div", one, self("sqrt", self.minus(one, square(a))))

        rules = {
            "add": lambda: one,
            "mul": lambda: arguments[1 - which],
            "pow": lambda: (
                self("mul", node, self("log", a))
                if which
                else self("mul", b, self("pow", a, self.minus(b, one)))
            ),
            "atan2": lambda: self(
                "div", negative(a) if which else b, self("add", square(a), square(b))
            ),
            "sqrt": lambda: self("div", number(0.5), node),
            "exp": lambda: node,
            "log": lambda: self("div", one, a),
            "cos": lambda: negative(self("sin", a)),
            "sin": lambda: self("cos", a),
            "tan": lambda: self("add", one, square(node)),
            "cosh": lambda: self("sinh", a),
            "sinh": lambda: self("cosh", a),
            "tanh": lambda: self.minus(one, square(node)),
            "acos": lambda: negative(arc()),
            "asin": arc,
            "atan": lambda: self("div", one, self("add", one, square(a))),
            "erf": lambda: self(
                "mul", number(2 / math.sqrt(math.pi)), self("exp", negative(square(a)))
            ),
        }
        return rules[name]() if name in rules else self.zero
