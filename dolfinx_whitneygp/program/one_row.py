"""The operations of a program for a single row, where NumPy's cost for each call is all the time.

Values have no axis of rows here, and no leading axes of length 1 either. They still broadcast as
they should, most reshapes vanish, and single numbers are NumPy's scalars, which are far quicker.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence

import numpy as np

from dolfinx_whitneygp.program.operations import ARRAYWISE, Attribute, Kernel, Shape

#: For scalars, Python's operators are ten times quicker than the ufuncs that they stand for.
OPERATORS: dict[Kernel, Kernel] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
}
_REDUCTIONS = {"sum": np.add, "greatest": np.maximum, "least": np.minimum}


def bare(shape: Shape) -> Shape:
    """A shape without its leading axes of length 1."""
    return next((shape[axis:] for axis, size in enumerate(shape) if size != 1), ())


def kernel(name: str, attribute: Attribute, shapes: Sequence[Shape], shape: Shape) -> Kernel:
    """The function of an array operation, from its operands' shapes and that of its value."""
    first = bare(shapes[0])
    result = bare(shape)
    if name == "reshape":
        return operator.methodcaller("reshape", result)
    if name == "slice" and first:
        return operator.itemgetter(_index(attribute, shapes[0]))
    if name == "take" and len(first) == len(result) == 1 and attribute[0] == len(shape) - 1:
        return operator.methodcaller("take", np.array(attribute[1:]))
    if name == "concatenate" and len(result) == 1:
        return lambda *parts: np.concatenate(parts, None)
    if name == "stack" and not first and len(result) == 1:
        return lambda *parts: np.array(parts)
    if name in _REDUCTIONS and len(first) == 1 and not result:
        return _REDUCTIONS[name].reduce
    if name == "dot" and shapes[0][-1] > 1:
        return np.vecdot if result else np.ndarray.dot
    if name == "matmul" and not first:
        return operator.mul
    if name == "matmul" and len(first) == 1 and not result and len(shapes[1]) == 2:
        return lambda row, column: row.dot(column)[0]
    is_plain = name == "matmul" and shapes[1][0] > 1 and len(first) <= 2
    if is_plain and first[:-1] + shapes[1][1:] == result:
        return np.ndarray.dot
    return _as_one_of_many(ARRAYWISE[name].kernel(attribute, shape), shapes, result)


def _index(attribute: Attribute, shape: Shape) -> tuple[int | slice, ...]:
    """A slice's index into a bare array, which leaves a bare one."""
    axis, start, *stop = attribute
    index: list[int | slice] = [slice(None)] * len(shape)
    index[axis] = slice(start, *stop) if stop else start
    sizes = [*shape[:axis], stop[0] - start if stop else 1, *shape[axis + 1 :]]
    for leading in range(len(sizes) - len(bare(tuple(sizes)))):
        index[leading] = start if leading == axis else 0
    return tuple(index[len(shape) - len(bare(shape)) :])


def _as_one_of_many(function: Kernel, shapes: Sequence[Shape], result: Shape) -> Kernel:
    whole = [(1, *shape) for shape in shapes]

    def call(*operands: np.ndarray) -> np.ndarray:
        return function(*[a.reshape(shape) for a, shape in zip(operands, whole)]).reshape(result)

    return call
