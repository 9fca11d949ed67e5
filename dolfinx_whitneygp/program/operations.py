"""The operations of a program: the shape of each one's value, and how NumPy computes it.

A program is written for one query. NumPy evaluates many at once, so each array here has one more
axis in front. Its length is the number of rows, or 1 for a value that all rows share.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]
#: Where each of some arrays lies in a row of numbers, and its shape.
Places = dict[str, tuple[slice, Shape]]
#: What an operation needs besides its operands: a shape, axes or indices.
Attribute = tuple[int, ...]
Kernel = Callable[..., np.ndarray]

#: The x87 format where the hardware has it. Elsewhere long doubles are doubles, or emulated.
EXTENDED: type[np.floating] = np.longdouble if np.finfo(np.longdouble).nmant == 63 else np.float64

_UNARY = "sqrt exp expm1 log cos sin tan cosh sinh tanh sign floor rint".split()

#: The arity and the function of each operation on single entries. Truth is 1 and falsehood 0.
#: ``extend`` takes a value to `EXTENDED` precision, which what follows keeps until ``narrow``.
ENTRYWISE: dict[str, tuple[int, Kernel]] = {
    "add": (2, np.add),
    "mul": (2, np.multiply),
    "div": (2, np.divide),
    "pow": (2, np.power),
    "max": (2, np.maximum),
    "min": (2, np.minimum),
    "hypot": (2, np.hypot),
    "atan2": (2, np.arctan2),
    "less": (2, lambda a, b: np.less(a, b).astype(float)),
    "equal": (2, lambda a, b: np.equal(a, b).astype(float)),
    "select": (3, np.where),
    "abs": (1, np.absolute),
    "erf": (1, np.vectorize(math.erf, otypes=[float])),
    "extend": (1, lambda a: a.astype(EXTENDED)),
    "narrow": (1, lambda a: a.astype(float)),
    **{f"a{name}": (1, getattr(np, f"arc{name}")) for name in ("cos", "sin", "tan", "sinh")},
    **{name: (1, getattr(np, name)) for name in _UNARY},
}

#: The operations that only rearrange entries. They work on arrays of any objects.
MOVES = ("reshape", "transpose", "slice", "take", "broadcast", "concatenate", "stack")


class ArrayOperation(NamedTuple):
    """An operation on whole arrays.

    Attributes:
        shape: From the attribute and the operands' shapes. Raises ValueError if they do not fit.
        kernel: Makes its function, from the attribute and the shape of its value.
    """

    shape: Callable[..., Shape]
    kernel: Callable[[Attribute, Shape], Kernel]


def common_shape(shapes: Sequence[Shape]) -> Shape:
    """The shape that some others broadcast to."""
    distinct = {shape for shape in shapes if shape}
    return np.broadcast_shapes(*distinct) if len(distinct) > 1 else next(iter(distinct), ())


def side_by_side(shapes: Mapping[str, Shape], start: int = 0) -> Places:
    """The places of some arrays that follow each other."""
    ends = itertools.accumulate(map(math.prod, shapes.values()), initial=start)
    return {
        name: (slice(*span), shape)
        for (name, shape), span in zip(shapes.items(), itertools.pairwise(ends))
    }


def solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For each row, the x with ``A x = b`` for each b on the last axis. NaN where A is singular."""
    size = vectors.shape[-1]
    shared = len(matrices) == 1
    columns = vectors.reshape(1 if shared else len(vectors), -1, size).swapaxes(1, 2)
    shape = max(len(matrices), len(vectors)), *vectors.shape[1:]
    try:
        return np.linalg.solve(matrices, columns).swapaxes(1, 2).reshape(shape)
    except np.linalg.LinAlgError:
        if shared:
            return np.full(shape, np.nan)
    rows = zip(matrices, np.broadcast_to(vectors, shape))
    return np.concatenate([solve(matrix[None], vector[None]) for matrix, vector in rows])


def as_dot(name: str, a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    """Operands a' and b' with which a product is ``(a' * b').sum(-1)``.

    These arrays have no axis of rows.
    """
    if name == "pairwise_matmul":
        return [a[..., None, :], b.swapaxes(-1, -2)[..., None, :, :]]
    return [a[..., None, :], b.T] if name == "matmul" and b.ndim == 2 else [a, b]


def _require(fits: bool) -> None:
    if not fits:
        raise ValueError("the arrays of an operation do not fit together")


def _without(shape: Shape, axis: int) -> Shape:
    _require(0 <= axis < len(shape))
    return shape[:axis] + shape[axis + 1 :]


def _reshaped(target: Attribute, shape: Shape) -> Shape:
    _require(math.prod(target) == math.prod(shape))
    return target


def _transposed(axes: Attribute, shape: Shape) -> Shape:
    _require(sorted(axes) == list(range(len(shape))))
    return tuple(shape[axis] for axis in axes)


def _sliced(attribute: Attribute, shape: Shape) -> Shape:
    """``(axis, start, stop)`` keeps the axis, and ``(axis, index)`` drops it."""
    axis, start, *stop = attribute
    rest = _without(shape, axis)
    _require(0 <= start <= (stop or [start + 1])[0] <= shape[axis])
    return rest[:axis] + tuple(end - start for end in stop) + rest[axis:]


def _taken(attribute: Attribute, shape: Shape) -> Shape:
    axis, *indices = attribute
    rest = _without(shape, axis)
    _require(max(indices, default=-1) < shape[axis])
    return rest[:axis] + (len(indices),) + rest[axis:]


def _broadcast(target: Attribute, shape: Shape) -> Shape:
    _require(len(shape) == len(target) and all(n in (1, m) for n, m in zip(shape, target)))
    return target


def _concatenated(attribute: Attribute, *shapes: Shape) -> Shape:
    (axis,) = attribute
    (rest,) = {_without(shape, axis) for shape in shapes}
    return rest[:axis] + (sum(shape[axis] for shape in shapes),) + rest[axis:]


def _stacked(attribute: Attribute, *shapes: Shape) -> Shape:
    (axis,) = attribute
    (shape,) = set(shapes)
    _require(axis <= len(shape))
    return shape[:axis] + (len(shapes),) + shape[axis:]


def _reduced(attribute: Attribute, shape: Shape) -> Shape:
    return _without(shape, *attribute)


def _dotted(_: Attribute, a: Shape, b: Shape) -> Shape:
    _require(len(a) == len(b) > 0 and a[-1] == b[-1])
    return common_shape([a, b])[:-1]


def _multiplied(_: Attribute, a: Shape, b: Shape) -> Shape:
    """``(..., k)`` times ``(k,)`` or ``(k, n)``."""
    _require(len(b) in (1, 2) and a[-1:] == b[:1])
    return a[:-1] + b[1:]


def _multiplied_pairwise(_: Attribute, a: Shape, b: Shape) -> Shape:
    """``(..., m, k)`` times ``(..., k, n)``."""
    _require(len(a) == len(b) > 1 and a[-1] == b[-2])
    return common_shape([a[:-2], b[:-2]]) + (a[-2], b[-1])


def _solved(_: Attribute, matrix: Shape, vectors: Shape) -> Shape:
    _require(len(vectors) > 0 and matrix == 2 * vectors[-1:])
    return vectors


def _alike(_: Attribute, *shapes: Shape) -> Shape:
    (shape,) = set(shapes)
    return shape


def _slice(attribute: Attribute, _: Shape) -> Kernel:
    axis, start, *stop = attribute
    return itemgetter((*[slice(None)] * (axis + 1), slice(start, *stop) if stop else start))


def _take(attribute: Attribute, _: Shape) -> Kernel:
    axis = attribute[0] + 1
    indices = np.array(attribute[1:], dtype=int)
    return lambda a: a.take(indices, axis)


def _transpose(axes: Attribute, _: Shape) -> Kernel:
    order = 0, *(axis + 1 for axis in axes)
    return lambda a: a.transpose(order)


def _concatenate(axis: int, *parts: np.ndarray) -> np.ndarray:
    if (rows := max(map(len, parts))) > 1:
        parts = tuple(part.repeat(rows // len(part), 0) for part in parts)
    return np.concatenate(parts, axis)


def _stack(axis: int, shape: Shape, *parts: np.ndarray) -> np.ndarray:
    rows = max([len(part) for part in parts if part.ndim], default=1)
    table = np.empty((rows, *shape), np.result_type(*{part.dtype for part in parts}))
    places = table.transpose(axis, *range(axis), *range(axis + 1, table.ndim))
    for place, part in zip(places, parts):
        place[...] = part
    return table


def _matmul(shape: Shape, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    size = a.shape[-1]
    if len(b) > 1:
        product = a.reshape(len(a), -1, size) @ b.reshape(len(b), size, -1)
        return product.reshape(-1, *shape)
    if a.ndim == 2:
        return a @ b[0]
    return (a.reshape(-1, size) @ b[0]).reshape(-1, *shape)


def _running_mean(start: np.ndarray, kept: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(start) > 1:  # each row is a run of its own
        return kept * start + (1 - kept) * values
    kept, added = np.broadcast_arrays(kept, (1 - kept) * values)
    means = []
    for mean, shares, terms in zip(start[0].tolist(), kept.T.tolist(), added.T.tolist()):
        means.append([mean := share * mean + term for share, term in zip(shares, terms)])
    return np.transpose(means)


def _running_max(start: np.ndarray, values: np.ndarray) -> np.ndarray:
    largest = np.maximum(start, values)
    return largest if len(start) > 1 else np.maximum.accumulate(largest)


def _reduction(function: np.ufunc) -> ArrayOperation:
    return ArrayOperation(_reduced, lambda axis, _: partial(function.reduce, axis=axis[0] + 1))


ARRAYWISE: dict[str, ArrayOperation] = {
    "reshape": ArrayOperation(_reshaped, lambda shape, _: lambda a: a.reshape(len(a), *shape)),
    "transpose": ArrayOperation(_transposed, _transpose),
    "slice": ArrayOperation(_sliced, _slice),
    "take": ArrayOperation(_taken, _take),
    "broadcast": ArrayOperation(
        _broadcast, lambda shape, _: lambda a: np.broadcast_to(a, (len(a), *shape))
    ),
    "concatenate": ArrayOperation(
        _concatenated, lambda axis, _: partial(_concatenate, axis[0] + 1)
    ),
    "stack": ArrayOperation(_stacked, lambda axis, shape: partial(_stack, axis[0] + 1, shape)),
    "sum": _reduction(np.add),
    "greatest": _reduction(np.maximum),
    "least": _reduction(np.minimum),
    "dot": ArrayOperation(_dotted, lambda *_: np.vecdot),
    "matmul": ArrayOperation(_multiplied, lambda _, shape: partial(_matmul, shape)),
    "pairwise_matmul": ArrayOperation(_multiplied_pairwise, lambda *_: np.matmul),
    "solve": ArrayOperation(_solved, lambda *_: solve),
    # These two take the rows for the steps of a run: each row's value is the next one's start.
    "running_mean": ArrayOperation(_alike, lambda *_: _running_mean),
    "running_max": ArrayOperation(_alike, lambda *_: _running_max),
}
