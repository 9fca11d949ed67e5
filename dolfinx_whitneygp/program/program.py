"""A straight-line program on arrays. It is data: no text in it is ever run.

A node is a name and its arguments:

    ["number", 1.5]     ["constant", array]             a fixed value
    ["given", "x", [3]]                                 an array that the caller names
    ["input", 0]   ["data", 0]   ["state", 0]           one number of a form's integrand
    ["mul", 3, 4]                                       an entrywise operation on earlier nodes
    ["matmul", 3, 4, []]                                an array operation, with its attribute

The operands of an entrywise operation are numbers, or have the rank of its value.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.operations import ARRAYWISE, ENTRYWISE, Shape, common_shape

#: The most nodes of a form's integrand.
MAX_NODES = 50_000
_MAX_ENTRIES = 2**31  # of one value: no damaged file may ask for all memory
#: The leaves of an integrand. Each reads one entry of the inputs, the data or the state.
POINTWISE = ("input", "data", "state")
#: The operations that have a kink or a jump.
_SWITCHES = ("max", "min", "abs", "less", "equal", "sign", "floor", "rint")

Node = Sequence[Any]


def operands_of(node: Node) -> Sequence[int]:
    """The nodes that a node reads."""
    if node[0] in ENTRYWISE:
        return node[1:]
    return node[1:-1] if node[0] in ARRAYWISE else ()


def needed_by(
    operands: Sequence[Sequence[int]], roots: Iterable[int], stops: Container[int] = ()
) -> list[int]:
    """In order, the nodes that ``roots`` need, not looking beyond ``stops``."""
    needed = set(roots)
    for node in range(max(needed, default=-1), -1, -1):
        if node in needed and node not in stops:
            needed.update(operands[node])
    return sorted(needed)


def moved_by(operands: Sequence[Sequence[int]], sources: Iterable[int]) -> set[int]:
    """Some nodes, and all that depend on them."""
    moved = set(sources)
    for node in range(min(moved, default=len(operands)), len(operands)):
        if not moved.isdisjoint(operands[node]):
            moved.add(node)
    return moved


@record("Program")
@dataclass(eq=False)
class Program:
    """Nodes in an order in which they can be computed.

    Attributes:
        nodes: See the module.
        results: The nodes whose values are returned.
    """

    nodes: list[Node]
    results: list[int]

    def __post_init__(self) -> None:
        #: For each node, the nodes that it reads and the shape of its value.
        self.operands = [operands_of(node) for node in self.nodes]
        self.shapes: list[Shape] = []
        for index, (node, operands) in enumerate(zip(self.nodes, self.operands)):
            _check_indices(operands, index)
            self.shapes.append(self._shape(node, [self.shapes[i] for i in operands]))
        _check_indices(self.results, len(self.nodes))

    def check(self, results: int, **counts: int) -> None:
        """Raise ValueError unless it is an integrand of so many results, inputs, data and state."""
        if len(self.nodes) > MAX_NODES:
            raise ValueError(f"a program has {len(self.nodes):,} nodes; the limit is {MAX_NODES:,}")
        if len(self.results) != results:
            raise ValueError(f"a program has {len(self.results)} results instead of {results}")
        if any(self.shapes) or self.reads("given"):
            raise ValueError("an integrand has arrays in it")
        for kind in POINTWISE:
            _check_indices(self.reads(kind), counts.get(kind, 0))

    def reads(self, kind: str) -> list[Any]:
        """The argument of each leaf of one kind."""
        return [node[1] for node in self.nodes if node[0] == kind]

    def moved_by(self, name: str) -> set[int]:
        """The nodes that depend on the given array of this name."""
        leaves = (i for i, node in enumerate(self.nodes) if node[0] == "given" and node[1] == name)
        return moved_by(self.operands, leaves)

    def switches_with(self, inputs: Container[int]) -> bool:
        """Whether an integrand has a kink or a jump that depends on any of some inputs."""
        nodes = self.nodes
        leaves = (i for i, node in enumerate(nodes) if node[0] == "input" and node[1] in inputs)
        return any(nodes[i][0] in _SWITCHES for i in moved_by(self.operands, leaves))

    def entries_read(self, name: str) -> list[int]:
        """Which entries of a given vector the results depend on."""
        entries: set[int] = set()
        for node, operands in zip(self.nodes, self.operands):
            for operand in operands:
                if self.nodes[operand][0] != "given" or self.nodes[operand][1] != name:
                    continue
                everything = np.arange(self.shapes[operand][0])
                if node[0] in ("slice", "take"):
                    everything = ARRAYWISE[node[0]].kernel(node[-1], ())(everything[None])
                entries.update(everything.ravel().tolist())
        return sorted(entries)

    @staticmethod
    def _shape(node: Node, shapes: list[Shape]) -> Shape:
        name = node[0]
        if name in ENTRYWISE:
            if len(shapes) != ENTRYWISE[name][0]:
                raise ValueError(f"{name} takes {ENTRYWISE[name][0]} arguments")
            return common_shape(shapes)
        if name == "number":
            (number,) = node[1:]
            return np.shape(float(number))
        if name in POINTWISE:
            (index,) = node[1:]
            _check_indices([index], MAX_NODES)
            return ()
        if name == "constant":
            return node[1].shape
        attribute = tuple(node[-1])
        _check_indices(attribute, _MAX_ENTRIES)
        shape = attribute if name == "given" else ARRAYWISE[name].shape(attribute, *shapes)
        if math.prod(shape) > _MAX_ENTRIES:
            raise ValueError(f"a program has an array of the shape {shape}")
        return shape


def _check_indices(indices: Iterable[object], end: int) -> None:
    for index in indices:
        if type(index) is not int or not 0 <= index < end:
            raise ValueError("a program refers to something that it lacks")
