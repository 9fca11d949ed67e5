"""From a UFL integrand to a scalar graph, and from a `Piece` to a `Term`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_arguments, extract_type
from ufl.core.expr import Expr

from dolfinx_whitneygp.fine.physics.declaration import Entry
from dolfinx_whitneygp.fine.physics.pieces import CELL, FACET, Piece
from dolfinx_whitneygp.fine.physics.terms import Integral, Term, at_points
from dolfinx_whitneygp.fine.physics.unknown import Unknown
from dolfinx_whitneygp.program.derivative import partials
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.operations import ENTRYWISE
from dolfinx_whitneygp.program.program import MAX_NODES

_NAMES = {"Sum": "add", "Product": "mul", "Division": "div", "Power": "pow", "Ln": "log"}
_MOST_NODES = MAX_NODES // 20  # the derivatives must fit too
_MEASURES = {"interior_facet": "dS", "vertex": "dP", "ridge": "dr"}

#: The index of each declared input, by ``(id(constant), component)``.
Declared = Mapping[tuple[int, int], int]


class Unsupported(Exception):
    """A term that no program can hold. The message names it."""


class Lowering:
    """Turns expressions into nodes of a graph.

    Args:
        functions: The unknown's Functions.
        inputs: The declared inputs. Other Constants become numbers.
        space: The space of the test function.

    Attributes:
        graph: The graph.
        features: What state and test leaves stand for: ``(space, component, *derivatives)``.
        data: What data leaves stand for: scalar UFL expressions.
    """

    def __init__(self, functions: Sequence[ufl.Coefficient], inputs: Declared, space: int) -> None:
        self._functions = functions
        self._inputs = inputs
        self._space = space
        self.graph = Graph()
        self.features: dict[tuple[int, ...], int] = {}
        self.data: dict[Expr, int] = {}
        self._seen: dict[Hashable, int] = {}

    def __call__(self, e: Expr, component: tuple[int, ...], indices: Mapping[int, int]) -> int:
        """The node of one component of ``e``, at given values of its free indices."""
        key = id(e), component, tuple(indices[i] for i in e.ufl_free_indices)
        if key not in self._seen:
            self._seen[key] = self._lower(e, component, indices)
        return self._seen[key]

    def _lower(self, e: Expr, component: tuple[int, ...], indices: Mapping[int, int]) -> int:
        graph = self.graph
        operands = e.ufl_operands
        if isinstance(e, classes.Terminal | classes.Grad):
            return self._terminal(e, component)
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
        else:
            return self._column(e, component)
        feature = space, flat, *sorted(component[rank:])
        return graph.leaf(leaf, self.features.setdefault(feature, len(self.features)))

    def _is_data(self, e: Expr) -> bool:
        varying = {*map(id, self._functions), *(constant for constant, _ in self._inputs)}
        terminals = ufl.corealg.traversal.traverse_unique_terminals(e)
        return not any(id(t) in varying or isinstance(t, classes.Argument) for t in terminals)

    def _column(self, e: Expr, component: tuple[int, ...]) -> int:
        if not ufl.domain.extract_domains(e):
            return self.graph.number(e(()))
        scalar = e[component] if component else e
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


def lower(
    piece: Piece, unknown: Unknown, functions: Sequence[ufl.Coefficient], inputs: Declared
) -> Term:
    """The piece as a program with its data. Collective.

    Raises:
        Unsupported: If no program can hold it.
    """
    text = str(piece.integrand)
    text = f"the term {text[:150]}{'...' * (len(text) > 150)}"
    if piece.kind not in (CELL, FACET):
        measure = _MEASURES.get(piece.kind, piece.kind)
        raise Unsupported(f"{text} is a {measure} ({piece.kind.replace('_', ' ')}) integral")
    lowering = Lowering(functions, inputs, piece.space)
    graph = lowering.graph
    try:
        root = lowering(piece.integrand, (), {})
    except (Unsupported, RecursionError) as error:
        raise Unsupported(f"{text} has {error}") from None
    factors = [
        partials(graph, [root], graph.leaf("test", k))[0] for k in range(len(lowering.features))
    ]
    factors.append(graph.zero if extract_arguments(piece.integrand) else root)
    if len(graph.below(factors)) > _MOST_NODES:
        raise Unsupported(f"{text} has over {_MOST_NODES:,} operations")
    integral = Integral(
        piece.kind,
        piece.role,
        piece.number,
        piece.points,
        piece.weights,
        [list(feature) for feature in lowering.features],
        len(lowering.data),
        graph.program(factors),
    )
    data = np.zeros((0, len(piece.entities), len(piece.weights)))
    if lowering.data:
        try:
            evaluate = at_points(unknown.mesh, list(lowering.data), piece.points)
        except Exception as error:
            raise Unsupported(f"{text} has data that FFCx cannot evaluate ({error})") from None
        data = np.ascontiguousarray(evaluate(piece.entities).transpose(2, 0, 1))
    return Term(integral, unknown, piece.entities, data)
