"""An array that records in a `Graph` what NumPy is asked to do with it.

A formula is plain NumPy code. Run on these arrays, it becomes a program. So it may branch on
shapes and on the model's own numbers, but not on a value that depends on a query: for that there
is `np.where`. It may not assign to entries either: for that there is `replaced`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.operations import ENTRYWISE, EXTENDED, Attribute, Shape
from dolfinx_whitneygp.program.program import Program

#: What a formula takes and gives: NumPy's own array, or a traced one.
Array = np.ndarray


def _entrywise(name: str, *operands: ArrayLike) -> Array:
    graph = graph_of(*operands)
    return array_of(graph, graph(name, *(node_of(graph, operand) for operand in operands)))


def _arraywise(name: str, operands: Sequence[ArrayLike], attribute: Attribute = ()) -> Array:
    graph = graph_of(*operands)
    nodes = [node_of(graph, operand) for operand in operands]
    return array_of(graph, graph.array(name, nodes, attribute))


def _operator(function: Callable[..., Array]) -> tuple[Callable[..., Array], ...]:
    """A method for ``a + b``, and one for ``b + a``."""
    return (lambda a, b: function(a, b)), (lambda a, b: function(b, a))


def _subtract(a: ArrayLike, b: ArrayLike) -> Array:
    graph = graph_of(a, b)
    return array_of(graph, graph.minus(node_of(graph, a), node_of(graph, b)))


def _matmul(a: Array, b: Array) -> Array:
    if b.ndim == 1 < a.ndim and not isinstance(a, Traced):  # then all rows are one product
        return (b @ a.reshape(-1, len(b)).T).reshape(a.shape[:-1]) if len(b) else a.sum(-1)
    if b.ndim <= 2:
        return _arraywise("matmul", [a, b])
    if a.ndim == 1:
        return _arraywise("matmul", [b.swapaxes(-1, -2), a])
    return _arraywise("pairwise_matmul", _of_one_rank(a, b))


def _of_one_rank(a: Array, b: Array) -> list[Array]:
    rank = max(a.ndim, b.ndim)
    return [each.reshape((1,) * (rank - each.ndim) + each.shape) for each in (a, b)]


class Traced:
    """A node of a graph, with the methods of an array. Truth values are 1 and 0."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph = graph
        self.node = node
        self.shape = graph.shapes[node]
        self.ndim = len(self.shape)

    __add__, __radd__ = _operator(partial(_entrywise, "add"))
    __sub__, __rsub__ = _operator(_subtract)
    __mul__, __rmul__ = _operator(partial(_entrywise, "mul"))
    __truediv__, __rtruediv__ = _operator(partial(_entrywise, "div"))
    __pow__, __rpow__ = _operator(partial(_entrywise, "pow"))
    __matmul__, __rmatmul__ = _operator(_matmul)
    __mod__, __rmod__ = _operator(np.remainder)
    __or__, __ror__ = _operator(np.bitwise_or)
    __and__, __rand__ = _operator(np.bitwise_and)
    __lt__, __gt__ = _operator(np.less)
    __le__, __ge__ = _operator(np.less_equal)

    def __eq__(self, other: ArrayLike) -> Array:  # type: ignore[override]
        return np.equal(self._array, other)

    def __ne__(self, other: ArrayLike) -> Array:  # type: ignore[override]
        return np.not_equal(self._array, other)

    def __neg__(self) -> Array:
        return -1.0 * self._array

    def __invert__(self) -> Array:
        return 1.0 - self._array

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *operands: ArrayLike, **options: object
    ) -> Array:
        options.pop("out", None)  # ``a += b`` gives a new array
        if method != "__call__" or options or ufunc not in _UFUNCS:
            raise TypeError(f"A formula cannot use np.{ufunc.__name__} in this way.")
        return _UFUNCS[ufunc](*operands)

    def __array_function__(
        self, function: Callable[..., Array], _: object, given: Any, options: Mapping[str, Any]
    ) -> Array:
        if function not in _FUNCTIONS:
            raise TypeError(f"A formula cannot use np.{function.__name__}.")
        return _FUNCTIONS[function](*given, **options)

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        if self.graph.depends[self.node]:
            raise TypeError("A formula cannot branch on a query's value. Use np.where.")
        return self.graph.values(self.node)

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Array:
        items = list(index) if isinstance(index, tuple) else [index]
        if any(item is ... for item in items):
            place = [item is ... for item in items].index(True)
            named = sum(item is not None for item in items) - 1
            items[place : place + 1] = [slice(None)] * (self.ndim - named)
        if sum(isinstance(item, list | np.ndarray) for item in items) > 1:
            raise TypeError("A formula can index with one array at a time.")
        result = self._array
        axis = 0
        for item in items:
            rank = result.ndim
            result = _indexed(result, axis, item)
            axis += 1 if item is None else 1 + result.ndim - rank
        return result

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def T(self) -> Array:
        """The transpose."""
        return self.transpose(*reversed(range(self.ndim)))

    def astype(self, kind: DTypeLike) -> Array:
        """In extended precision, or back from it."""
        wide = np.dtype(kind) == EXTENDED != np.float64
        return _entrywise("extend" if wide else "narrow", self._array)

    def reshape(self, *shape: int | Shape) -> Array:
        """As an array's."""
        sizes = [int(size) for size in np.ravel(shape[0] if len(shape) == 1 else shape)]
        if -1 in sizes:
            sizes[sizes.index(-1)] = self.size // -math.prod(sizes)
        return array_of(self.graph, self.graph.reshape(self.node, tuple(sizes)))

    def ravel(self) -> Array:
        """As an array's."""
        return self.reshape(self.size)

    def transpose(self, *axes: int) -> Array:
        """As an array's."""
        return _arraywise("transpose", [self._array], axes)

    def swapaxes(self, first: int, second: int) -> Array:
        """As an array's."""
        axes = list(range(self.ndim))
        axes[first], axes[second] = axes[second], axes[first]
        return self.transpose(*axes)

    def take(self, indices: ArrayLike, axis: int) -> Array:
        """As an array's."""
        return _indexed(self._array, axis % self.ndim, np.asarray(indices))

    def diagonal(self) -> Array:
        """Of a square matrix."""
        return array_of(self.graph, self.graph.untransposed(self.node)).ravel()[:: len(self) + 1]

    def sum(self, axis: int | None = None, keepdims: bool = False) -> Array:
        """As an array's."""
        return self._reduced("sum", axis, keepdims)

    def mean(self, axis: int | None = None) -> Array:
        """As an array's."""
        return self.sum(axis) / (self.size if axis is None else self.shape[axis])

    def max(self, axis: int | None = None, initial: float | None = None) -> Array:
        """As an array's."""
        if initial is None:
            return self._reduced("greatest", axis)
        return np.maximum(self.max(axis) if self.size else self.sum(axis) + initial, initial)

    def min(self, axis: int | None = None) -> Array:
        """As an array's."""
        return self._reduced("least", axis)

    def any(self, axis: int | None = None) -> Array:
        """Of truth values."""
        return self.max(axis) if self.size else self.sum(axis)

    @property
    def _array(self) -> Array:
        return cast(Array, self)

    def _reduced(self, name: str, axis: int | None, keepdims: bool = False) -> Array:
        if axis is None:
            return _arraywise(name, [self.ravel()], (0,))
        result = _arraywise(name, [self._array], (axis % self.ndim,))
        return _indexed(result, axis % self.ndim, None) if keepdims else result


def given(graph: Graph, name: str, *shape: int) -> Array:
    """An array whose values the program's caller gives, under this name."""
    return array_of(graph, graph.given(name, shape))


def array_of(graph: Graph, node: int) -> Array:
    """A node as an array."""
    return cast(Array, Traced(graph, node))


def node_of(graph: Graph, values: ArrayLike | Sequence[ArrayLike]) -> int:
    """The node of a traced array, of a constant, or of a list of either."""
    if isinstance(values, Traced):
        return values.node
    if isinstance(values, float | int):
        return graph.number(values)
    if isinstance(values, list) and values:
        return graph.array("stack", [node_of(graph, value) for value in values], (0,))
    return graph.constant(np.asarray(values))


def graph_of(*values: ArrayLike) -> Graph:
    """The graph of the first that is traced."""
    for value in values:
        if isinstance(value, Traced):
            return value.graph
    raise TypeError("None of these arrays is traced.")


def like(values: ArrayLike | Sequence[ArrayLike], traced: Array) -> Array:
    """Any values as a traced array, in the graph of ``traced``."""
    graph = graph_of(traced)
    return array_of(graph, node_of(graph, values))


def is_zero(values: ArrayLike) -> bool:
    """Whether some values are zero for every query."""
    if isinstance(values, Traced):
        return values.graph.value(values.node) == 0
    return not np.any(values)


def is_constant(values: Array) -> bool:
    """Whether a traced array is the same for every query."""
    graph = graph_of(values)
    return not graph.depends[node_of(graph, values)]


def depends_on(values: Sequence[Array], leaf: Array) -> bool:
    """Whether any of the values is computed from a given array."""
    graph = graph_of(leaf)
    return node_of(graph, leaf) in graph.below(node_of(graph, value) for value in values)


def substituted(values: Sequence[ArrayLike], *pairs: tuple[Array, ArrayLike]) -> list[Array]:
    """The values, with the second of each pair in the place of the first."""
    graph = graph_of(pairs[0][0])
    nodes = {
        node_of(graph, old): graph.broadcast(node_of(graph, new), old.shape) for old, new in pairs
    }
    roots = graph.substituted([node_of(graph, value) for value in values], nodes)
    return [array_of(graph, root) for root in roots]


def inlined(program: Program, graph: Graph, **leaves: Sequence[ArrayLike] | Array) -> list[Array]:
    """The results of an integrand, whose inputs, data and state are the rows of arrays."""
    nodes: dict[tuple[str, int], int] = {}
    for kind, rows in leaves.items():
        nodes |= {(kind, index): node_of(graph, rows[index]) for index in program.reads(kind)}
    return [array_of(graph, node) for node in graph.read(program, nodes)]


def replaced(values: Array, columns: Sequence[int] | np.ndarray, new: Array) -> Array:
    """``values``, with ``new`` in the place of some entries along the last axis."""
    if not len(columns):
        return values
    order = np.arange(values.shape[-1])
    order[columns] = values.shape[-1] + np.arange(len(columns))
    return np.concatenate([values, new], axis=-1).take(order, -1)


def solve(matrix: Array, vectors: Array) -> Array:
    """The x with ``matrix @ x = b``, for each b on the last axis. NaN if there is none."""
    return _arraywise("solve", [matrix, vectors])


def running_mean(start: Array, kept: Array, values: Array) -> Array:
    """``kept * start + (1 - kept) * values``. Along a run, that is the next step's start."""
    return _arraywise("running_mean", [start, np.broadcast_to(kept, start.shape), values])


def running_max(start: Array, values: Array) -> Array:
    """``max(start, values)``. Along a run, that is the next step's start."""
    return _arraywise("running_max", [start, values])


def _indexed(values: Array, axis: int, item: int | slice | Sequence[int] | Array | None) -> Array:
    """One item of an index, at one axis."""
    shape = values.shape
    if item is None:
        return values.reshape(shape[:axis] + (1,) + shape[axis:])
    if isinstance(item, int | np.integer):
        return _arraywise("slice", [values], (axis, range(shape[axis])[item]))
    if isinstance(item, slice) and item == slice(None):
        return values
    if isinstance(item, list) and not item:
        item = slice(0)
    indices = np.arange(shape[axis])[item]
    taken = _arraywise("take", [values], (axis, *indices.ravel().tolist()))
    return taken.reshape(shape[:axis] + indices.shape + shape[axis + 1 :])


def _concatenate(parts: Sequence[ArrayLike], axis: int = 0) -> Array:
    first = next(part for part in parts if isinstance(part, Traced))
    return _arraywise("concatenate", parts, (axis % first.ndim,))


def _stack(parts: Sequence[ArrayLike], axis: int = 0) -> Array:
    return _arraywise("stack", parts, (axis % (np.ndim(parts[0]) + 1),))


def _broadcast_to(values: Array, shape: int | Shape) -> Array:
    graph = graph_of(values)
    sizes = (shape,) if isinstance(shape, int) else tuple(shape)
    return array_of(graph, graph.broadcast(node_of(graph, values), sizes))


def _moveaxis(values: Array, source: int, destination: int) -> Array:
    axes = list(range(values.ndim))
    axes.insert(destination % values.ndim, axes.pop(source))
    return values.transpose(*axes)


def _append(first: ArrayLike, second: ArrayLike) -> Array:
    graph = graph_of(first, second)
    return _concatenate([array_of(graph, node_of(graph, part)).ravel() for part in (first, second)])


_UFUNCS: dict[object, Callable[..., Array]] = {
    **{function: partial(_entrywise, name) for name, (_, function) in ENTRYWISE.items()},
    np.subtract: _subtract,
    np.matmul: _matmul,
    np.vecdot: lambda a, b: _arraywise("dot", _of_one_rank(a, b)),
    np.square: lambda a: a * a,
    np.negative: lambda a: -a,
    np.remainder: lambda a, b: a - b * np.floor(a / b),
    np.less: partial(_entrywise, "less"),
    np.greater: lambda a, b: _entrywise("less", b, a),
    np.less_equal: lambda a, b: ~_entrywise("less", b, a),
    np.greater_equal: lambda a, b: ~_entrywise("less", a, b),
    np.equal: partial(_entrywise, "equal"),
    np.not_equal: lambda a, b: ~_entrywise("equal", a, b),
    np.bitwise_or: partial(_entrywise, "max"),
    np.bitwise_and: partial(_entrywise, "mul"),
}
_FUNCTIONS: dict[object, Callable[..., Any]] = {
    np.where: partial(_entrywise, "select"),
    np.round: partial(_entrywise, "rint"),
    np.clip: lambda a, low, high: np.minimum(np.maximum(a, low), high),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.sum: Traced.sum,
    np.prod: lambda a, axis: reduce(np.multiply, _moveaxis(a, axis, 0)),
    np.linalg.norm: lambda a, axis=None: np.sqrt((a * a).sum(axis)),
    np.zeros_like: lambda a: like(np.zeros(a.shape), a),
    np.concatenate: _concatenate,
    np.stack: _stack,
    np.append: _append,
    np.broadcast_to: _broadcast_to,
    np.moveaxis: _moveaxis,
}
