"""An array that records in a `Graph` what NumPy is asked to do with it.

The circuit's own code runs on it, so the exported equations are the ones that Python solves. That
code takes short cuts when no row needs the general formula. Here any row may: `np.count_nonzero`
and ``any()`` of what is not constant say that every entry is true. Any other branch is an error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dolfinx_whitneygp.circuit.export.graph import (
    ENTRYWISE,
    OPERATIONS,
    REDUCTIONS,
    Graph,
    is_constant,
)


class Traced(NDArrayOperatorsMixin):
    """An array of a graph's addresses. Truth values are 1 and 0."""

    def __init__(self, graph: Graph, addresses: Any, extended: bool = False) -> None:
        self.graph, self.addresses, self.extended = graph, np.asarray(addresses), extended
        self.shape, self.ndim = self.addresses.shape, self.addresses.ndim
        self.size = self.addresses.size
        self.dtype = np.dtype(np.longdouble if extended else np.float64)

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **options: Any) -> Any:
        out = options.pop("out", [None])[0]
        if method != "__call__" or options or ufunc not in _UFUNCS:
            return NotImplemented
        result = _UFUNCS[ufunc](*given)
        if isinstance(out, Traced):
            out[...] = result
        return result

    def __array_function__(self, function: Any, _: Any, given: Any, options: Any) -> Any:
        if function in _MOVES:
            return self._moved(lambda a: function(a, *given[1:], **options))
        if function in _JOINS:
            parts = [self.lift(part).addresses for part in given[0]]
            wide = any(isinstance(part, Traced) and part.extended for part in given[0])
            return Traced(self.graph, function(parts, *given[1:], **options), wide)
        return _FUNCTIONS[function](*given, **options) if function in _FUNCTIONS else NotImplemented

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        if not is_constant(values := self.graph.operand(self.addresses)):
            raise TypeError("a value that depends on the inputs is used as a constant")
        return values

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def __len__(self) -> int:
        return len(self.addresses)

    def __iter__(self) -> Iterator[Traced]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Traced:
        return self._moved(lambda a: a[index])

    def __setitem__(self, index: Any, values: Any) -> None:
        self.addresses[index] = self.lift(values).addresses

    def __getattr__(self, name: str) -> Any:
        if name in ("copy", "diagonal", "ravel", "reshape", "swapaxes", "take", "transpose"):
            return lambda *given, **options: self._moved(
                lambda a: getattr(a, name)(*given, **options)
            )
        raise AttributeError(f"an array's {name!r} cannot be recorded")

    @property
    def T(self) -> Traced:
        """The transpose."""
        return self.transpose()

    @property
    def real(self) -> Traced:
        """Itself."""
        return self

    def lift(self, values: Any) -> Traced:
        """Any values as an array of this graph."""
        if isinstance(values, list) and values:
            return Traced(self.graph, [self.lift(value).addresses for value in values])
        return values if isinstance(values, Traced) else Traced(self.graph, self.graph.pool(values))

    def astype(self, kind: Any) -> Traced:
        """In long double, or rounded from it."""
        extended = np.dtype(kind).itemsize > 8
        if self.extended and not extended:
            return record("copy", Traced(self.graph, self.addresses))
        return Traced(self.graph, self.addresses.copy(), extended)

    def sum(self, axis: int, keepdims: bool = False) -> Traced:
        """As an array's."""
        return self._reduce("dot", axis, keepdims, np.ones(self.shape[axis]))

    def mean(self, axis: int, keepdims: bool = False) -> Traced:
        """As an array's."""
        return self.sum(axis, keepdims) / self.shape[axis]

    def prod(self, axis: int) -> Traced:
        """As an array's."""
        return reduce(lambda a, b: a * b, self._moved(lambda a: np.moveaxis(a, axis, 0)))

    def max(self, axis: int, keepdims: bool = False, initial: float | None = None) -> Traced:
        """As an array's."""
        if initial is None:
            return self._reduce("greatest", axis, keepdims)
        start = self.graph.pool(initial)
        return self._moved(lambda a: np.insert(a, 0, start, axis)).max(axis, keepdims)

    def min(self, axis: int, keepdims: bool = False) -> Traced:
        """As an array's."""
        return self._reduce("least", axis, keepdims)

    def any(self, axis: int | None = None) -> Any:
        """Of truth values. Without an axis: whether one may be true."""
        return bool(_count(self)) if axis is None else self.sum(axis) > 0

    def _moved(self, move: Callable[[np.ndarray], Any]) -> Traced:
        return Traced(self.graph, move(self.addresses), self.extended)

    def _reduce(self, operation: str, axis: int, keepdims: bool, *others: Any) -> Traced:
        result = record(operation, self._moved(lambda a: np.moveaxis(a, axis, -1)), *others)
        return np.expand_dims(result, axis) if keepdims else result  # type: ignore[return-value]


def leaf(graph: Graph, size: int) -> Any:
    """A vector of values that will be given."""
    return Traced(graph, graph.add("leaf", [], (size,), fresh=True))


def record(operation: str, *given: Any) -> Any:
    """One of the graph's operations, of arrays or numbers. Constants are folded."""
    traced = [a for a in given if isinstance(a, Traced)]
    if not traced:
        with np.errstate(all="ignore"):  # a branch that is not taken may well be NaN
            return 1.0 * OPERATIONS[operation](*given)
    graph, extended = traced[0].graph, any(a.extended for a in traced)
    given = tuple(traced[0].lift(a) if isinstance(a, list) else a for a in given)
    operands = [
        graph.operand(a.addresses) if isinstance(a, Traced) else np.array(a, float) for a in given
    ]
    if all(map(is_constant, operands)):
        wide = (a.astype(np.longdouble if extended else float) for a in operands)
        return traced[0].lift(record(operation, *wide))
    if operation == "solve" and is_constant(operands[0]):
        return given[1] @ np.linalg.inv(operands[0]).T
    if operation == "solve":
        return Traced(graph, graph.add(operation, operands, operands[1].shape))
    shape = np.broadcast_shapes(*(a.shape for a in operands))
    for a in operands if operation == "dot" else ():
        zero: Any = not is_constant(a) and (a == graph.pool(0.0)).reshape(-1, a.shape[-1]).all(0)
        if np.any(zero):  # what these terms multiply need not be computed
            whole = (np.broadcast_to(b, (*np.shape(b)[:-1], shape[-1])) for b in given)
            return record("dot", *(b[..., np.broadcast_to(~zero, shape[-1])] for b in whole))
    for i, neutral in _NEUTRAL.get(operation, ()):
        if is_constant(operands[i]) and (operands[i] == neutral).all():
            return Traced(graph, np.broadcast_to(operands[1 - i], shape).copy(), extended)
    shape = shape[:-1] if operation in REDUCTIONS else shape
    factors = operands if operation in ("mul", "dot") else operands[: operation == "div"]
    if any(is_constant(a) and not a.any() for a in factors):
        return traced[0].lift(np.zeros(shape))
    return Traced(graph, graph.add(operation, operands, shape, extended), extended)


def _matmul(a: Any, b: Any) -> Any:
    if b.ndim == 1:
        return record("dot", a, b)
    if a.ndim == 1:
        return record("dot", a, b.swapaxes(-1, -2))
    return record("dot", a[..., None, :], b.swapaxes(-1, -2)[..., None, :, :])


def _power(a: Any, b: Any) -> Any:
    return a * a if not isinstance(b, Traced) and np.array_equal(b, 2) else record("pow", a, b)


def _append(a: Any, b: Any) -> Any:
    lift = (a if isinstance(a, Traced) else b).lift
    return np.concatenate([lift(a).ravel(), lift(b).ravel()])


def _sort(a: Any, axis: int) -> Any:
    """By exchanges of neighbours, at even and odd places in turn."""
    a = np.moveaxis(a, axis, 0).copy()
    for turn in range(len(a)):
        left = np.arange(turn % 2, len(a) - 1, 2)
        a[left], a[left + 1] = np.minimum(a[left], a[left + 1]), np.maximum(a[left], a[left + 1])
    return np.moveaxis(a, 0, axis)


def _count(a: Traced) -> int:
    values = a.graph.operand(a.addresses)
    return int(np.count_nonzero(values)) if is_constant(values) else a.size


def _vander(x: Traced, count: int, increasing: bool) -> Any:
    powers = [x.lift(np.ones(x.shape))]
    while len(powers) < count:
        powers.append(powers[-1] * x)
    return np.stack(powers if increasing else powers[::-1], axis=1)  # type: ignore[arg-type]


#: The operand, and its value, that leaves the other one as it is.
_NEUTRAL = {"add": [(0, 0), (1, 0)], "sub": [(1, 0)], "mul": [(0, 1), (1, 1)], "div": [(1, 1)]}
_MOVES = {np.reshape, np.moveaxis, np.expand_dims, np.broadcast_to, np.repeat, np.tile}
_JOINS = {np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack}
_UFUNCS: dict[Any, Callable[..., Any]] = {
    **{function: partial(record, name) for name, function in ENTRYWISE.items()},
    np.matmul: _matmul,
    np.vecdot: partial(record, "dot"),
    np.power: _power,
    np.square: lambda a: a * a,
    np.negative: lambda a: -1.0 * a,
    np.remainder: lambda a, b: a - b * np.floor(a / b),
    np.greater: lambda a, b: record("less", b, a),
    np.less_equal: lambda a, b: 1 - record("less", b, a),
    np.greater_equal: lambda a, b: 1 - record("less", a, b),
    np.not_equal: lambda a, b: 1 - record("equal", a, b),
    np.bitwise_or: partial(record, "max"),
    np.bitwise_and: partial(record, "mul"),
    np.invert: lambda a: 1 - a,
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: partial(record, "select"),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.sum: Traced.sum,
    np.sort: _sort,
    np.append: _append,
    np.linalg.norm: lambda a, axis: np.sqrt((a * a).sum(axis)),
    np.round: partial(record, "rint"),
    np.clip: lambda a, low, high: np.minimum(np.maximum(a, low), high),
    np.zeros_like: lambda a: a.lift(np.zeros(a.shape)),
    np.ones_like: lambda a: a.lift(np.ones(a.shape)),
    np.iscomplexobj: lambda a: False,
    np.count_nonzero: _count,
    np.vander: _vander,
}
