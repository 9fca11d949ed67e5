"""Expressions as a graph with shared nodes, simplified as they are built.

What depends on constants alone is computed at once, and zeros and ones are taken out of sums and
products. So a general formula costs no more than the case in hand needs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np

from dolfinx_whitneygp.program.operations import (
    ARRAYWISE,
    ENTRYWISE,
    MOVES,
    Attribute,
    Shape,
    common_shape,
    solve,
)
from dolfinx_whitneygp.program.program import Node, Program, needed_by, operands_of

#: What a node depends on, as bits. The graph has one more leaf than a program: the test function.
INPUT = 1
DATA = 2
STATE = 4
TEST = 8
GIVEN = 16
_BITS = {"input": INPUT, "data": DATA, "state": STATE, "test": TEST, "given": GIVEN}
#: Up to so many entries, a constant is its own key. A larger one is found by a sample of so many.
_COMPARED = 256
#: Up to this exponent, products are cheaper than ``pow``.
_MULTIPLIED_OUT = 8


class Graph:
    """Nodes are integers, in the order of their making. Equal expressions are one node.

    Attributes:
        nodes: As in a `Program`.
        operands: The nodes that each reads.
        shapes: The shape of each one's value.
        depends: The bits of each. A constant has none.
        extended: The nodes that are computed in extended precision.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.operands: list[Sequence[int]] = []
        self.shapes: list[Shape] = []
        self.depends: list[int] = []
        self.extended: set[int] = set()
        self._index: dict[Hashable, int] = {}
        self._uniform: dict[int, float] = {}
        self._identities: dict[int, int] = {}
        self.zero = self.number(0)
        self.one = self.number(1)

    def leaf(self, kind: str, index: int) -> int:
        """An input, a column of data, or a feature of the state or of the test function."""
        return self._add((kind, index), ())

    def given(self, name: str, shape: Shape) -> int:
        """An array that the program's caller names."""
        if 0 in shape:
            return self.zeros(shape)
        return self._add(("given", name, shape), shape)

    def number(self, value: float) -> int:
        """A constant without axes."""
        value = float(value) + 0.0  # never -0
        node = self._add(("number", value), ())
        self._uniform[node] = value
        return node

    def constant(self, values: np.ndarray) -> int:
        """Any constant. A large array is not copied, and must not change afterwards."""
        if not values.ndim:
            return self.number(float(values))
        values = values.astype(float, copy=values.size <= _COMPARED)
        stride = max(math.ceil(values.size / _COMPARED), 1)
        key: Hashable = values.shape, values.flat[::stride].tobytes()
        while values.size > _COMPARED and key in self._index:
            if np.array_equal(self.values(self._index[key]), values):
                break
            key = key, "another"
        if key not in self._index:
            node = self._add(("constant", values), values.shape, key)
            first = values.item(0) if values.size else 0.0
            if not values.size or (values.item(-1) == first and (values == first).all()):
                self._uniform[node] = first
        return self._index[key]

    def zeros(self, shape: Shape) -> int:
        """Zeros. Derivatives ask for many large ones, so each shape is made once."""
        if math.prod(shape) <= _COMPARED:
            return self.constant(np.zeros(shape))
        key = "zeros", shape
        if key not in self._index:
            self._uniform[self._add(("constant", np.zeros(shape)), shape, key)] = 0.0
        return self._index[key]

    def identity(self, size: int) -> int:
        """The identity matrix. Products with it cost nothing."""
        if size not in self._identities:
            self._identities[size] = self.constant(np.eye(size))
        return self._identities[size]

    def value(self, node: int) -> float | None:
        """The value of a constant whose entries are all alike, and None for any other node."""
        return self._uniform.get(node)

    def values(self, node: int) -> np.ndarray:
        """The values of a constant."""
        return np.asarray(self.nodes[node][1])

    def __call__(self, name: str, *operands: int) -> int:
        """An entrywise operation. The operands broadcast."""
        shape = common_shape([self.shapes[node] for node in operands])
        if not shape:
            return self._entrywise(name, operands)
        if 0 in shape:
            return self.zeros(shape)
        aligned = tuple(self._aligned(node, len(shape)) for node in operands)
        return self.broadcast(self._entrywise(name, aligned), shape)

    def array(self, name: str, operands: Sequence[int], attribute: Attribute = ()) -> int:
        """An operation on whole arrays."""
        operation = ARRAYWISE[name]
        shape = operation.shape(attribute, *(self.shapes[node] for node in operands))
        if 0 in shape or (name == "matmul" and 0 in self.shapes[operands[0]]):
            return self.zeros(shape)
        if name in MOVES and all(self.value(node) == 0 for node in operands):
            return self.zeros(shape)
        if not name.startswith("running") and not any(self.depends[node] for node in operands):
            kernel = operation.kernel(attribute, shape)
            return self._folded(
                (name, *operands, attribute),
                lambda: kernel(*(self.values(node)[None] for node in operands))[0],
            )
        simpler = self._rearranged(name, operands, attribute, shape)
        if simpler is None:
            simpler = self._multiplied(name, operands, shape)
        return self._add((name, *operands, attribute), shape) if simpler is None else simpler

    def reshape(self, node: int, shape: Shape) -> int:
        """The same entries in another shape."""
        return node if self.shapes[node] == shape else self.array("reshape", [node], shape)

    def broadcast(self, node: int, shape: Shape) -> int:
        """A node, repeated to fill a shape."""
        if self.shapes[node] == shape:
            return node
        if (value := self.value(node)) is not None:
            return self.constant(np.full(shape, value)) if value else self.zeros(shape)
        return self.array("broadcast", [self._aligned(node, len(shape))], shape)

    def untransposed(self, node: int) -> int:
        """The node below any transposes of a matrix."""
        while self.nodes[node][0] == "transpose":
            (node,) = self.operands[node]
        return node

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
        return needed_by(self.operands, roots, set(stops))

    def leaves(self, roots: Iterable[int], kind: str) -> list[int]:
        """The leaves of one kind that ``roots`` need."""
        return [node for node in self.below(roots) if self.nodes[node][0] == kind]

    def substituted(self, roots: Sequence[int], replaced: Mapping[int, int]) -> list[int]:
        """The roots, with other nodes in the place of some."""
        made = dict(replaced)
        for node in self.below(roots, replaced):
            operands = self.operands[node]
            if node not in made and not made.keys().isdisjoint(operands):
                made[node] = self._remade(self.nodes[node], [made.get(i, i) for i in operands])
        return [made.get(root, root) for root in roots]

    def program(self, roots: Sequence[int], replaced: Mapping[int, Node] | None = None) -> Program:
        """The program of ``roots``, with some nodes replaced by leaves."""
        replaced = replaced or {}
        order = self.below(roots, replaced)
        place = {node: index for index, node in enumerate(order)}
        nodes: list[Node] = []
        for node in order:
            words = list(replaced.get(node, self.nodes[node]))
            operands = operands_of(words)
            words[1 : 1 + len(operands)] = [place[operand] for operand in operands]
            nodes.append(words)
        return Program(nodes, [place[root] for root in roots])

    def read(
        self, program: Program, replaced: Mapping[tuple[str, int], int] | None = None
    ) -> list[int]:
        """Add a program to the graph, and give the nodes of its results.

        ``replaced`` has the nodes that stand for some of its leaves, by keys like ``("input", 0)``.
        """
        made: list[int] = []
        for node, operands in zip(program.nodes, program.operands):
            name, argument = node[:2]
            if operands:
                made.append(self._remade(node, [made[i] for i in operands]))
            elif name in ("number", "constant"):
                made.append(self.constant(np.asarray(argument, float)))
            elif replaced and (name, argument) in replaced:
                made.append(replaced[name, argument])
            elif name == "given":
                made.append(self.given(argument, tuple(node[2])))
            else:
                made.append(self.leaf(name, argument))
        return [made[index] for index in program.results]

    def _add(self, node: Node, shape: Shape, key: Hashable = None) -> int:
        key = key or tuple(node)
        if key in self._index:
            return self._index[key]
        index = self._index[key] = len(self.nodes)
        name = node[0]
        operands = operands_of(node)
        bits = _BITS.get(name, 0)
        for operand in operands:
            bits |= self.depends[operand]
        if name == "extend" or (name != "narrow" and not self.extended.isdisjoint(operands)):
            self.extended.add(index)
        self.nodes.append(node)
        self.operands.append(operands)
        self.shapes.append(shape)
        self.depends.append(bits or GIVEN * bool(operands))
        return index

    def _folded(self, key: Hashable, compute: Callable[[], np.ndarray]) -> int:
        """An operation on constants. It is computed once, so that a large one too is one node."""
        if key not in self._index:
            with np.errstate(all="ignore"):
                self._index[key] = self.constant(np.asarray(compute()))
        return self._index[key]

    def _remade(self, node: Node, operands: list[int]) -> int:
        if node[0] in ENTRYWISE:
            return self(node[0], *operands)
        return self.array(node[0], operands, tuple(node[-1]))

    def _aligned(self, node: int, rank: int) -> int:
        """An entrywise operand: a number, or an array of this rank."""
        if (value := self.value(node)) is not None:
            return self.number(value)
        shape = self.shapes[node]
        return self.reshape(node, (1,) * (rank - len(shape)) + shape)

    def _entrywise(self, name: str, operands: tuple[int, ...]) -> int:
        """The operation, in a shape that broadcasts to its own."""
        if not any(self.depends[node] for node in operands):
            function = ENTRYWISE[name][1]
            return self._folded((name, *operands), lambda: function(*map(self.values, operands)))
        if name in ("add", "mul"):
            operands = tuple(sorted(operands))  # zero and one come first
        first = operands[0]
        last = operands[-1]
        if (name, first) in (("add", self.zero), ("mul", self.one)):
            return last
        if (name in ("mul", "div") and first == self.zero) or (name, last) == ("div", self.one):
            return first
        if name == "div" and self.value(last) == math.inf:
            return self.zero
        if name == "select" and (self.value(first) is not None or operands[1] == last):
            return operands[1] if self.value(first) else last
        if name == "abs" and self.nodes[first][0] in ("abs", "sqrt", "hypot", "exp"):
            return first
        if name == "hypot" and last == self.zero:
            return self("abs", first)
        if name in ("extend", "narrow") and (first in self.extended) == (name == "extend"):
            return first
        exponent = self.value(last) if name == "pow" else None
        if exponent == 0.5:
            return self("sqrt", first)
        if exponent is not None and abs(exponent) <= _MULTIPLIED_OUT and exponent % 1 == 0:
            return self._power(first, round(exponent))
        return self._add((name, *operands), common_shape([self.shapes[node] for node in operands]))

    def _power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self("div", self.one, self._power(base, -exponent))
        if exponent == 0:
            return self.one
        half = self._power(base, exponent // 2)
        return self("mul", self("mul", half, half), base if exponent % 2 else self.one)

    def _rearranged(
        self, name: str, operands: Sequence[int], attribute: Attribute, shape: Shape
    ) -> int | None:
        """A simpler node for an operation that leaves the order of the entries as it is."""
        first = operands[0]
        before = self.shapes[first]
        if name == "reshape" and self.nodes[first][0] == "reshape":
            return self.reshape(self.operands[first][0], shape)
        if name in ("slice", "sum", "greatest", "least") and math.prod(before) == math.prod(shape):
            return self.reshape(first, shape)
        if name == "slice" and self.nodes[first][0] == "concatenate":
            return self._part(first, *attribute)
        if name == "transpose":
            moved = [axis for axis in attribute if before[axis] > 1]
            return self.reshape(first, shape) if moved == sorted(moved) else None
        if name == "take":
            axis, start, *others = attribute
            stop = start + 1 + len(others)
            consecutive = others == list(range(start + 1, stop))
            return self.array("slice", [first], (axis, start, stop)) if consecutive else None
        if name in ("concatenate", "stack"):
            kept = [node for node in operands if 0 not in self.shapes[node]]
            if len(kept) == 1:
                return self.reshape(kept[0], shape)
            return self.array(name, kept, attribute) if len(kept) < len(operands) else None
        return None

    def _part(self, whole: int, axis: int, start: int, *stop: int) -> int | None:
        """A slice of a concatenation, as a slice of the one part that it lies in; else None.

        The slice then does not depend on the other parts.
        """
        if self.nodes[whole][-1] != (axis,):
            return None
        ends = [start, *stop]
        for part in self.operands[whole]:
            size = self.shapes[part][axis]
            if 0 <= ends[0] < size and ends[-1] <= size:
                same = (part in self.extended) == (whole in self.extended)
                return self.array("slice", [part], (axis, *ends)) if same else None
            ends = [end - size for end in ends]
        return None

    def _multiplied(self, name: str, operands: Sequence[int], shape: Shape) -> int | None:
        """A simpler node for a product with zero or the identity, or with a fixed inverse."""
        if name not in ("dot", "matmul", "pairwise_matmul", "solve"):
            return None
        a, b = operands
        if self.value(b) == 0 or (self.value(a) == 0 and name != "solve"):
            return self.zeros(shape)
        identity = self._identities.get(self.shapes[b][0]) if name == "matmul" else None
        if identity in operands:
            return b if a == identity else a
        if name == "solve" and not self.depends[a]:
            inverse = solve(self.values(a)[None], np.eye(shape[-1])[None])[0]
            return self.array("matmul", [b, self.constant(inverse)])
        return None
