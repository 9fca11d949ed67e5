"""A straight-line program of scalar operations. It is data: no text in it is ever run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_whitneygp.files.schema import record

MAX_NODES = 50_000
#: Nodes whose argument is a number, or the index of an input, a column of data or a state.
LEAVES = ("number", "input", "data", "state")


def _erf(x: Any) -> Any:
    value = np.vectorize(math.erf, otypes=[float])(x.real)
    if np.iscomplexobj(x):
        return value + 2j / math.sqrt(math.pi) * np.exp(-(x.real**2)) * x.imag
    return value


def _atan2(y: Any, x: Any) -> Any:
    value = np.arctan2(y.real, x.real)
    if np.iscomplexobj(x) or np.iscomplexobj(y):
        return value + 1j * (x.real * y.imag - y.real * x.imag) / (x.real**2 + y.real**2)
    return value


#: Arity and function of each operation. Each carries a complex step: branches see real parts.
OPERATIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "add": (2, np.add),
    "mul": (2, np.multiply),
    "div": (2, np.divide),
    "pow": (2, np.power),
    "atan2": (2, _atan2),
    "less": (2, lambda a, b: 1.0 * np.less(a.real, b.real)),
    "equal": (2, lambda a, b: 1.0 * np.equal(a.real, b.real)),
    "select": (3, lambda c, a, b: np.where(c.real, a, b)),
    "sign": (1, lambda a: np.sign(a.real)),
    "erf": (1, _erf),
    "acos": (1, np.arccos),
    "asin": (1, np.arcsin),
    "atan": (1, np.arctan),
    **{name: (1, getattr(np, name)) for name in "sqrt exp log cos sin tan cosh sinh tanh".split()},
}


@record("Program")
@dataclass
class Program:
    """Values from inputs, from data at quadrature points, and from the state there.

    Attributes:
        nodes: Each is a leaf with its argument, as ``["input", 0]``, or an operation with the
            indices of earlier nodes, as ``["mul", 3, 4]``.
        results: The nodes whose values are returned.
    """

    nodes: list[list[Any]]
    results: list[int]

    def __post_init__(self) -> None:
        if not 0 <= len(self.nodes) <= MAX_NODES:
            raise ValueError(f"a program has {len(self.nodes):,} nodes; the limit is {MAX_NODES:,}")
        self._leaves: dict[str, list[tuple[int, Any]]] = {name: [] for name in LEAVES}
        self._fixed: list[Any] = []
        self._moving: list[Any] = []
        moves: list[bool] = []
        for index, (name, *arguments) in enumerate(self.nodes):
            if name in LEAVES:
                (argument,) = arguments
                if name == "number":
                    argument = np.float64(float(argument))
                else:
                    _check_indices([argument], MAX_NODES)
                self._leaves[name].append((index, argument))
                moves.append(name == "state")
                continue
            arity, function = OPERATIONS[name]
            if len(arguments) != arity:
                raise ValueError(f"{name} takes {arity} arguments")
            _check_indices(arguments, index)
            moves.append(any(moves[i] for i in arguments))
            (self._moving if moves[-1] else self._fixed).append((index, function, arguments, []))
        _check_indices(self.results, len(self.nodes))
        # A value is dropped after its last use, so that the next one takes its place in the cache.
        last = {i: step for step in self._moving for i in step[2]}
        for index in last.keys() - set(self.results):
            last[index][3].append(index)

    def check(self, results: int, **counts: int) -> None:
        """Raise ValueError unless it has so many results, and reads no more leaves than given."""
        if len(self.results) != results:
            raise ValueError(f"a program has {len(self.results)} results instead of {results}")
        for name in LEAVES[1:]:
            _check_indices(self.reads(name), counts.get(name, 0))

    def reads(self, leaf: str) -> list[int]:
        """Which inputs, columns of data or states it reads."""
        return [argument for _, argument in self._leaves[leaf]]

    def bind(self, inputs: Sequence[Any] | np.ndarray, data: Any = ()) -> list[Any]:
        """The values of all nodes that do not depend on the state. Arrays broadcast."""
        values: list[Any] = [None] * len(self.nodes)
        for index, number in self._leaves["number"]:
            values[index] = number
        for name, given in (("input", inputs), ("data", data)):
            for index, argument in self._leaves[name]:
                values[index] = given[argument]
        return _run(self._fixed, values)

    def __call__(self, bound: list[Any], state: Any = ()) -> list[Any]:
        """The results, from what `bind` gave and the state."""
        values = bound.copy()
        for index, argument in self._leaves["state"]:
            values[index] = state[argument]
        _run(self._moving, values)
        return [values[index] for index in self.results]

    def __reduce__(self) -> Any:
        return Program, (self.nodes, self.results)


def _run(steps: list[Any], values: list[Any]) -> list[Any]:
    with np.errstate(all="ignore"):  # a branch that is not taken may well be NaN
        for index, function, arguments, spent in steps:
            if len(arguments) == 2:
                values[index] = function(values[arguments[0]], values[arguments[1]])
            else:
                values[index] = function(*[values[i] for i in arguments])
            for i in spent:
                values[i] = None
    return values


def _check_indices(indices: Sequence[Any], end: int) -> None:
    if not all(type(index) is int and 0 <= index < end for index in indices):
        raise ValueError("a program refers to something that it lacks")
