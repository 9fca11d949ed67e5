"""A graph's nodes as instructions.

The loops choose how their values and the constants lie in memory, so that the innermost one is
long and has the stride 1. In a cubature that is the loop over the points.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from dolfinx_whitneygp.circuit.solve.native.instructions import (
    PANEL,
    Instruction,
    Numbers,
    Operand,
    buffer_of,
    is_extended,
    is_numbers,
    narrowed,
    nested,
    new_buffer,
    offset_of,
)
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.operations import ARRAYWISE, ENTRYWISE, Attribute, Shape, as_dot

_STRIDED = 4  # times longer that a loop takes if it cannot go a lane at a time
_NARROWEST = 6  # columns of a product: fewer are quicker as dot products

#: The value of each node, and under other keys the factors of matrices.
Values = dict[Hashable, np.ndarray]


class Stage:
    """Instructions that run together.

    Args:
        graph: The graph.
        numbers: Keeps the constants.
        known: The values that are there when the stage runs, those of the given arrays among them.

    Attributes:
        values: Those, and its own.
        instructions: Its instructions.
    """

    def __init__(self, graph: Graph, numbers: Numbers, known: Values) -> None:
        self._graph = graph
        self._numbers = numbers
        self.values = dict(known)
        self.instructions: list[Instruction] = []

    def compute(self, nodes: Iterable[int]) -> None:
        """Add the instructions of some nodes, and of all that those need."""
        known = [node for node in self.values if isinstance(node, int)]
        for node in self._graph.below(nodes, known):
            if node not in self.values:
                self.values[node] = self._lowered(node)

    def gather(self, nodes: Sequence[int], target: np.ndarray) -> None:
        """`compute` some nodes, and copy their entries into a vector, one node after another."""
        self.compute(nodes)
        start = 0
        for value in (self.values[node] for node in nodes):
            self._copy(value, target[start : start + value.size].reshape(value.shape))
            start += value.size

    def _lowered(self, node: int) -> np.ndarray:
        graph = self._graph
        name = graph.nodes[node][0]
        if name in ("number", "constant"):
            return graph.values(node)
        operands = [self.values[operand] for operand in graph.operands[node]]
        shape = graph.shapes[node]
        if name == "extend":
            return operands[0]
        if name == "narrow":
            return narrowed(operands[0])
        extended = node in graph.extended
        if name in ENTRYWISE:
            return self._entrywise(name, operands, shape, extended)
        attribute = tuple(graph.nodes[node][-1])
        first = operands[0]
        if name in ("reshape", "transpose", "slice", "broadcast"):
            return self._viewed(name, first, attribute, shape)
        if name == "take":
            return self._joined(list(_runs(first, *attribute)), attribute[0], shape)
        if name == "stack":
            operands = [np.expand_dims(part, attribute[0]) for part in operands]
        if name in ("stack", "concatenate"):
            return self._joined(operands, attribute[0], shape)
        if name in ("sum", "greatest", "least"):
            along = np.moveaxis(first, attribute[0], -1)
            if name == "sum":
                return self._reduced("dot", [along, np.ones(along.shape[-1])], shape, extended)
            return self._reduced(name, [along], shape, extended)
        if name in ("dot", "matmul", "pairwise_matmul"):
            return self._reduced("dot", as_dot(name, *operands), shape, extended)
        if name == "solve":
            return self._solved(*operands)
        # The procedure carries these two from one step to the next, so each is one step's update:
        # max(start, values), and the running mean kept start + (1 - kept) values.
        if name == "running_max":
            return self._entrywise("max", operands, shape)
        start, kept, values = operands
        lost = self._entrywise("mul", [kept, -np.ones(())], shape)
        rest = self._entrywise("add", [lost, np.ones(())], shape)
        parts = [self._entrywise("mul", pair, shape) for pair in ([kept, start], [rest, values])]
        return self._entrywise("add", parts, shape)

    def _viewed(
        self, name: str, value: np.ndarray, attribute: Attribute, shape: Shape
    ) -> np.ndarray:
        view = ARRAYWISE[name].kernel(attribute, shape)(value[None])[0, ...]
        if is_numbers(value) or buffer_of(view) is buffer_of(value):
            return view
        packed = new_buffer(value.shape, is_extended(value))  # NumPy could not reshape it in place
        self._copy(value, packed)
        return packed.reshape(shape)

    def _joined(self, parts: Sequence[np.ndarray], axis: int, shape: Shape) -> np.ndarray:
        if len(parts) == 1:
            return parts[0]
        whole = new_buffer(shape, any(map(is_extended, parts)))
        start = 0
        for part in parts:
            stop = start + part.shape[axis]
            self._copy(part, whole[(slice(None),) * axis + (slice(start, stop),)])
            start = stop
        return whole

    def _copy(self, value: np.ndarray, target: np.ndarray) -> None:
        if not target.size:
            return
        if is_extended(value) and not is_extended(target):
            value = narrowed(value)
        lengths, arrays = _merged([target, value], target.ndim)
        order = _loop_order(lengths, arrays)
        self._add("copy", [lengths[axis] for axis in order], [a.transpose(order) for a in arrays])

    def _entrywise(
        self, name: str, operands: Sequence[np.ndarray], shape: Shape, extended: bool = False
    ) -> np.ndarray:
        compact = [_compact(value, len(shape)) for value in operands]
        lengths, arrays = _merged(compact, len(shape))
        order = _loop_order(lengths, arrays)
        target = new_buffer(tuple(lengths[axis] for axis in order), extended)
        self._add(name, target.shape, [target, *(a.transpose(order) for a in arrays)])
        return _restored(target, order, compact, shape)

    def _reduced(
        self, name: str, operands: Sequence[np.ndarray], shape: Shape, extended: bool
    ) -> np.ndarray:
        """A dot product, maximum or minimum along the operands' last axis."""
        depth = operands[0].shape[-1]
        compact = [_compact(value, len(shape) + 1, kept=1) for value in operands]
        lengths, arrays = _merged(compact, len(shape))
        sides = _product_sides(lengths, arrays) if name == "dot" and not extended else None
        order = list(range(len(lengths)))
        if sides is not None:
            target, order = self._product(lengths, *sides)
        else:
            target = new_buffer(tuple(lengths), extended)
            self._add(name, [*lengths, depth], [target[..., None], *arrays])
        return _restored(target, order, [value[..., 0] for value in compact], shape)

    def _product(
        self, lengths: list[int], a: np.ndarray, b: np.ndarray, across: int
    ) -> tuple[np.ndarray, list[int]]:
        """``sum(a * b, -1)``, where b alone has the axis ``across``; and the order of its axes."""
        depth = a.shape[-1]
        others = [axis for axis in range(len(lengths)) if axis != across]
        rows = sorted((axis for axis in others if b.shape[axis] == 1), key=lengths.__getitem__)[-1:]
        order = [*(axis for axis in others if axis not in rows), *rows, across]
        target = new_buffer(tuple(lengths[axis] for axis in order))
        arrays = [target[..., None], *(each.transpose(*order, -1) for each in (a, b))]
        if not rows:
            arrays = [each[..., None, :, :] for each in arrays]
        result, a, b = arrays
        factors = [self._numbers.operand(a[..., 0, :]), self._panels(b[..., 0, :, :])]
        operands = [self._numbers.operand(result[..., 0]), *factors]
        self.instructions += nested("product", result.shape[:-1], operands, depth)
        return target, order

    def _panels(self, columns: np.ndarray) -> Operand:
        """A product's right factor ``(..., columns, depth)``, with the strides of a term and of a
        panel last. A constant is laid out panel by panel, in the order in which it is read."""
        if not is_numbers(columns):
            operand = self._numbers.operand(columns)
            return operand._replace(strides=[*operand.strides[:-2], operand.strides[-1], PANEL])
        *leading, count, depth = columns.shape
        padded = np.zeros((*leading, count + -count % PANEL, depth))
        padded[..., :count, :] = columns
        operand = self._numbers.operand(padded.reshape(*leading, -1, PANEL, depth).swapaxes(-1, -2))
        return operand._replace(strides=[*operand.strides[:-3], PANEL, PANEL * depth])

    def _solved(self, matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """``matrix^-1 b`` for each b on the last axis of ``vectors``.

        A matrix and its transpose share the LU factors of whichever lies column by column.
        """
        n = len(matrix)
        transposed = matrix.strides[1] < matrix.strides[0]
        columns = matrix if transposed else matrix.T
        key = "factors", id(buffer_of(columns)), offset_of(columns), columns.strides, n
        if key not in self.values:
            self.values[key] = new_buffer((n + 1, n))
            self._copy(columns, self.values[key][:n])
            self._add("factorise", [n], [self.values[key][0]])
        solutions = new_buffer(vectors.shape)
        self._copy(vectors, solutions)
        rows = solutions.reshape(-1, n)
        name = "substitute_transposed" if transposed else "substitute"
        self._add(name, rows.shape, [rows, self.values[key][:1]])
        return solutions

    def _add(self, operation: str, lengths: Sequence[int], arrays: Sequence[np.ndarray]) -> None:
        self.instructions += nested(operation, lengths, list(map(self._numbers.operand, arrays)))


def _runs(value: np.ndarray, axis: int, *indices: int) -> Iterator[np.ndarray]:
    """The entries at some indices of an axis, as few views with rising, even steps."""
    start = 0
    while start < len(indices):
        stop = start + 1
        step = indices[stop] - indices[start] if stop < len(indices) else 0
        while step >= 0 and stop < len(indices) and indices[stop] - indices[stop - 1] == step:
            stop += 1
        part = slice(indices[start], indices[stop - 1] + 1, max(step, 1))
        run = value[(slice(None),) * axis + (part,)]
        yield np.broadcast_to(run, (*run.shape[:axis], stop - start, *run.shape[axis + 1 :]))
        start = stop


def _compact(value: np.ndarray, rank: int, kept: int = 0) -> np.ndarray:
    """An operand of this rank, with length 1 where it repeats, but for its last ``kept`` axes."""
    value = value[(None,) * (rank - value.ndim) + (...,)]
    if 0 not in value.strides:
        return value
    steps = value.strides[: rank - kept]
    return value[(*(slice(None if stride else 1) for stride in steps), ...)]


def _merged(arrays: Sequence[np.ndarray], rank: int) -> tuple[list[int], list[np.ndarray]]:
    """The arrays' first axes as few loops: their lengths, and the arrays with one axis each."""
    groups: list[list[int]] = []
    for axis in range(rank):
        if all(value.shape[axis] == 1 for value in arrays):
            continue
        if groups and all(_continues(value, groups[-1][-1], axis) for value in arrays):
            groups[-1].append(axis)
        else:
            groups.append([axis])
    shapes = [[math.prod(a.shape[axis] for axis in group) for group in groups] for a in arrays]
    reshaped = [a.reshape((*shape, *a.shape[rank:])) for a, shape in zip(arrays, shapes)]
    return [max(sizes) for sizes in zip(*shapes)], reshaped


def _continues(value: np.ndarray, outer: int, inner: int) -> bool:
    """Whether one loop with one stride can go through two axes of an array."""
    if 1 in (value.shape[outer], value.shape[inner]):
        return value.shape[outer] == value.shape[inner]
    return is_numbers(value) or value.strides[outer] == value.strides[inner] * value.shape[inner]


def _is_packed(value: np.ndarray, axis: int) -> bool:
    """Whether a loop along an axis can read a lane, one SIMD register, at a time."""
    return is_numbers(value) or value.shape[axis] == 1 or value.strides[axis] <= 1


def _loop_order(lengths: list[int], arrays: Sequence[np.ndarray]) -> list[int]:
    """The axes, with that of the quickest inner loop last."""

    def merit(axis: int) -> tuple[int, int]:
        return lengths[axis] * (_STRIDED if all(_is_packed(a, axis) for a in arrays) else 1), axis

    if len(lengths) < 2:
        return list(range(len(lengths)))
    inner = max(range(len(lengths)), key=merit)
    return [*(axis for axis in range(len(lengths)) if axis != inner), inner]


def _product_sides(
    lengths: list[int], arrays: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, int] | None:
    """The left factor, the right one and the axis of its columns, that fill the panels best."""
    fills = {
        (side, axis): (n / (n + -n % PANEL), is_numbers(arrays[side]), n)
        for side in range(2)
        for axis, n in enumerate(lengths)
        if n >= _NARROWEST and arrays[1 - side].shape[axis] == 1 and _is_packed(arrays[side], axis)
    }
    if not fills:
        return None
    side, axis = max(fills, key=fills.__getitem__)
    return arrays[1 - side], arrays[side], axis


def _restored(
    target: np.ndarray, order: list[int], operands: Sequence[np.ndarray], shape: Shape
) -> np.ndarray:
    """A loop's values in their node's own shape."""
    own = tuple(map(max, zip(*(value.shape for value in operands))))
    view = target.transpose([order.index(axis) for axis in range(len(order))]).reshape(own)
    return view if own == shape else np.broadcast_to(view, shape)
