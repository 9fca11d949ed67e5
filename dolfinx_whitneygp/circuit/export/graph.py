"""A straight-line graph of array operations.

Each number that the graph computes has an address. An operand is an array of addresses, or an
array of floats if it is constant, so indexing, stacking and broadcasting are no operations at all.
A negative address stands for a constant among addresses.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_FUNCTIONS = "sqrt exp expm1 log cos sin tan cosh sinh tanh sign floor rint hypot".split()
#: Operations on each entry. Truth is 1 and falsehood 0.
ENTRYWISE: dict[str, Callable[..., Any]] = {
    "copy": np.positive,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "abs": np.absolute,
    "max": np.maximum,
    "min": np.minimum,
    "less": np.less,
    "equal": np.equal,
    "select": np.where,
    "erf": np.vectorize(math.erf, otypes=[float]),
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("cos", "sin", "tan", "tan2", "sinh")},
    **{name: getattr(np, name) for name in _FUNCTIONS},
}
#: Operations along the operands' last axis.
REDUCTIONS: dict[str, Callable[..., Any]] = {
    "dot": np.vecdot,
    "greatest": lambda a: a.max(-1),
    "least": lambda a: a.min(-1),
}
#: ``solve`` takes a matrix and right-hand sides as rows, and gives the solutions as rows.
OPERATIONS = ENTRYWISE | REDUCTIONS | {"solve": lambda a, b: np.linalg.solve(a, b.T).T}


@dataclass(eq=False)
class Node:
    """One operation.

    Attributes:
        operation: A key of `OPERATIONS`, or ``"leaf"`` for values that are given.
        operands: They broadcast against each other, except those of ``solve``.
        addresses: Those of its values, consecutive.
        extended: Whether it works in long double.
    """

    operation: str
    operands: list[np.ndarray]
    addresses: np.ndarray
    extended: bool = False

    @property
    def start(self) -> int:
        """The first address."""
        return int(self.addresses.flat[0])


def is_constant(operand: np.ndarray) -> bool:
    """Whether an operand holds numbers, and not addresses."""
    return operand.dtype.kind == "f"


class Graph:
    """Nodes in an order in which they can be computed. An operation that recurs is kept once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.constants = np.zeros(0)
        self.size = 0
        self._starts: list[int] = []
        self._known: dict[Any, Node] = {}
        self._pooled: dict[float, int] = {}

    def add(
        self,
        operation: str,
        operands: list[np.ndarray],
        shape: Any,
        extended: bool = False,
        fresh: bool = False,
    ) -> np.ndarray:
        """The addresses of an operation's values. ``fresh`` ones are shared with no other."""
        size = math.prod(shape)
        key: Any = operation, extended, *((a.shape, a.dtype.kind, a.tobytes()) for a in operands)
        key = (len(self.nodes),) if fresh else key
        if size and key not in self._known:
            addresses = np.arange(self.size, self.size + size).reshape(shape)
            self._known[key] = Node(operation, operands, addresses, extended)
            self.nodes.append(self._known[key])
            self._starts.append(self.size)
            self.size += size
        return self._known[key].addresses.copy() if size else np.zeros(shape, int)

    def pool(self, values: Any) -> np.ndarray:
        """Addresses for constants."""
        values = np.asarray(values, float)
        distinct, places = np.unique(values, return_inverse=True)
        keys = [math.nan if math.isnan(value) else value for value in distinct.tolist()]
        if new := [key for key in keys if key not in self._pooled]:
            self._pooled |= {key: -1 - len(self.constants) - i for i, key in enumerate(new)}
            self.constants = np.append(self.constants, new)
        return np.array([self._pooled[key] for key in keys], int)[places.ravel()].reshape(
            values.shape
        )

    def operand(self, addresses: np.ndarray) -> np.ndarray:
        """A copy of the addresses, or the numbers if all are constants."""
        if (addresses < 0).all():
            return np.asarray(self.constants[-1 - addresses])
        return addresses.copy()

    def owners(self, addresses: Any) -> np.ndarray:
        """The index of each address's node, or -1 for a constant."""
        return np.searchsorted(self._starts, addresses, side="right") - 1

    def sources(self, operands: Iterable[np.ndarray]) -> list[Node]:
        """The nodes that operands read; once for each operand."""
        owners = (np.unique(self.owners(a)) for a in operands if not is_constant(a))
        return [self.nodes[i] for each in owners for i in each if i >= 0]

    def needed(self, results: Iterable[np.ndarray]) -> list[Node]:
        """The nodes on which results depend, in order."""
        wanted = set(self.sources(results))
        for node in reversed(self.nodes):
            if node in wanted:
                wanted.update(self.sources(node.operands))
        return [node for node in self.nodes if node in wanted]

    def evaluate(self, nodes: list[Node], leaves: Iterable[tuple[np.ndarray, Any]]) -> np.ndarray:
        """The value at each address, from the addresses and the values of the leaves."""
        values = np.concatenate([np.zeros(self.size, np.longdouble), self.constants[::-1]])
        for addresses, given in leaves:
            values[addresses] = given
        with np.errstate(all="ignore"):
            for node in nodes:
                if node.operation != "leaf":
                    kind = np.longdouble if node.extended else np.float64
                    arrays = (a if is_constant(a) else values[a] for a in node.operands)
                    result = OPERATIONS[node.operation](*(np.asarray(a, kind) for a in arrays))
                    values[node.addresses] = result
        return values.astype(float)


@dataclass
class Routine:
    """Results from leaves, of which one may be the root of equations.

    Attributes:
        graph: The operations.
        leaves: The addresses of what is given, by name. ``"unknown"`` is to be solved for.
        results: Those of the answers, by name.
        equations: If there is an unknown, those of ``"residual"``, which is to vanish, and of what
            else the solver asks for.
    """

    graph: Graph
    leaves: Mapping[str, np.ndarray]
    results: Mapping[str, np.ndarray]
    equations: Mapping[str, np.ndarray]
