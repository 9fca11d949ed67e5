"""From a UFL integrand to a scalar graph."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from dolfinx_whitneygp.fine.physics.declared.declaration import Entry
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.operations import ENTRYWISE

_NAMES = {"Sum": "add", "Product": "mul", "Division": "div", "Power": "pow", "Ln": "log"}

#: The index of each declared input, by ``(id(constant), component)``.
Declared = Mapping[tuple[int, int], int]


class Unsupported(Exception):
    """A term that no program can hold. The message names it."""


class Feature(NamedTuple):
    """A value or a derivative of one of several functions, on one side of a facet."""

    function: int
    component: int
    derivatives: tuple[int, ...]
    side: int


class Fixed(NamedTuple):
    """A scalar that no input changes, on one side of a facet."""

    expression: Expr
    side: int


class Lowering:
    """Turns expressions into nodes of a graph.

    Args:
        functions: The unknown's Functions.
        inputs: The declared inputs. Other Constants become numbers.
        space: The space of the test function.
        varying: The Functions that are inputs.

    Attributes:
        graph: The graph.
        features: What state and test leaves stand for.
        data: What data leaves stand for. A `Feature` is that of an input.
    """

    def __init__(
        self,
        functions: Sequence[ufl.Coefficient],
        inputs: Declared,
        space: int,
        varying: Sequence[ufl.Coefficient] = (),
    ) -> None:
        self._functions = functions
        self._inputs = inputs
        self._space = space
        self._varying = varying
        self._side = 0
        self.graph = Graph()
        self.features: dict[Feature, int] = {}
        self.data: dict[Fixed | Feature, int] = {}
        # Each expression is kept, or a later one could have its id.
        self._seen: dict[Hashable, tuple[int, Expr]] = {}

    def __call__(self, e: Expr, component: tuple[int, ...], indices: Mapping[int, int]) -> int:
        """The node of one component of ``e``, at given values of its free indices."""
        key = id(e), component, self._side, tuple(indices[i] for i in e.ufl_free_indices)
        if key not in self._seen:
            self._seen[key] = self._lower(e, component, indices), e
        return self._seen[key][0]

    def _lower(self, e: Expr, component: tuple[int, ...], indices: Mapping[int, int]) -> int:
        graph = self.graph
        operands = e.ufl_operands
        if isinstance(e, classes.Terminal | classes.Grad):
            return self._terminal(e, component)
        if isinstance(e, classes.Restricted):
            self._side = "+-".index(e.side())
            node = self(operands[0], component, indices)
            self._side = 0  # what is not restricted has one value on a facet
            return node
        if isinstance(e, classes.Indexed):
            at = (
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                for i in operands[1]
            )
            return self(operands[0], tuple(at), indices)
        if isinstance(e, classes.IndexSum):
            each = ({**indices, e.index().count(): i} for i in range(e.dimension()))
            return graph.sum(self(operands[0], component, bound) for bound in each)
        if isinstance(e, classes.ComponentTensor):
            bound = {i.count(): value for i, value in zip(operands[1], component)}
            return self(operands[0], (), {**indices, **bound})
        if isinstance(e, classes.ListTensor):
            return self(operands[component[0]], component[1:], indices)
        if isinstance(e, classes.Variable | classes.Conj | classes.Real):
            return self(operands[0], component, indices)
        if isinstance(e, classes.Conditional):
            branches = (self(branch, component, indices) for branch in operands[1:])
            return graph("select", self(operands[0], (), indices), *branches)
        name = _NAMES.get(type(e).__name__, type(e).__name__.lower())
        if isinstance(e, classes.Abs | classes.MinValue | classes.MaxValue | classes.Condition):
            return self._branch(name, [self(operand, component, indices) for operand in operands])
        if name in ENTRYWISE:
            return graph(name, *(self(operand, component, indices) for operand in operands))
        if e.ufl_free_indices or not self._is_data(e):
            raise Unsupported(f"{type(e).__name__} of the unknown or of a parameter")
        return self._column(e, component)

    def _branch(self, name: str, nodes: list[int]) -> int:
        graph = self.graph
        a = nodes[0]
        b = nodes[-1]

        def negated(condition: int) -> int:
            return graph.minus(graph.one, condition)

        return {
            "abs": lambda: graph("mul", graph("sign", a), a),
            "minvalue": lambda: graph("select", graph("less", a, b), a, b),
            "maxvalue": lambda: graph("select", graph("less", b, a), a, b),
            "lt": lambda: graph("less", a, b),
            "gt": lambda: graph("less", b, a),
            "le": lambda: negated(graph("less", b, a)),
            "ge": lambda: negated(graph("less", a, b)),
            "eq": lambda: graph("equal", a, b),
            "ne": lambda: negated(graph("equal", a, b)),
            "andcondition": lambda: graph("mul", a, b),
            "orcondition": lambda: graph("select", a, graph.one, b),
            "notcondition": lambda: negated(a),
        }[name]()

    def _terminal(self, e: Expr, component: tuple[int, ...]) -> int:
        graph = self.graph
        base = e
        while isinstance(base, classes.Grad):
            base = base.ufl_operands[0]
        if isinstance(e, classes.Zero):
            return graph.zero
        if isinstance(e, classes.ScalarValue):
            return graph.number(e.value())
        if isinstance(e, classes.ConstantValue):
            return graph.number(float(e[component]))
        rank = len(base.ufl_shape)
        flat = int(np.ravel_multi_index(component[:rank], base.ufl_shape)) if rank else 0
        if isinstance(e, classes.Constant):
            if (index := self._inputs.get((id(e), flat))) is not None:
                return graph.leaf("input", index)
            return graph.number(np.ravel(e.value)[flat])
        if isinstance(base, classes.Argument):
            leaf = "test"
            space = self._space
        elif spaces := [i for i, function in enumerate(self._functions) if base is function]:
            leaf = "state"
            space = spaces[0]
        elif spaces := [i for i, function in enumerate(self._varying) if base is function]:
            leaf = "data"
            space = spaces[0]
        else:
            return self._column(e, component)
        feature = Feature(space, flat, tuple(sorted(component[rank:])), self._side)
        if leaf == "data":
            return graph.leaf(leaf, self.data.setdefault(feature, len(self.data)))
        return graph.leaf(leaf, self.features.setdefault(feature, len(self.features)))

    def _is_data(self, e: Expr) -> bool:
        varying = {*map(id, [*self._functions, *self._varying]), *(c for c, _ in self._inputs)}
        terminals = ufl.corealg.traversal.traverse_unique_terminals(e)
        return not any(id(t) in varying or isinstance(t, classes.Argument) for t in terminals)

    def _column(self, e: Expr, component: tuple[int, ...]) -> int:
        if not ufl.domain.extract_domains(e):
            return self.graph.number(e(()))
        scalar = Fixed(e[component] if component else e, self._side)
        return self.graph.leaf("data", self.data.setdefault(scalar, len(self.data)))


def lower_with_constants(
    functions: Sequence[ufl.Coefficient], expressions: Sequence[Expr]
) -> tuple[Lowering, list[int], list[Entry]]:
    """For a look at their structure: the nodes of scalars, with every Constant as an input.

    The last result says where each input is read.

    Raises:
        Unsupported: If no graph can hold them.
    """
    constants = {id(c): c for e in expressions for c in extract_type(e, classes.Constant)}
    entries = [Entry(c, i) for c in constants.values() for i in range(c.value.size)]
    inputs = {(id(entry.constant), entry.component): i for i, entry in enumerate(entries)}
    lowering = Lowering(functions, inputs, 0)
    return lowering, [lowering(e, (), {}) for e in expressions], entries
