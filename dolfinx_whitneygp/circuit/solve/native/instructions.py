"""Loops over strided arrays, and their table of integers. ``templates/loops.c`` runs that table.

A value that is computed lies in a buffer, whose address is chosen last. Until then it is a NumPy
view of an array of bytes that nothing reads. So NumPy itself slices, transposes and reshapes it,
and none of that is an instruction. A constant is its own array of floats.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.program.operations import ENTRYWISE, Shape

#: The columns that a product's right factor keeps side by side: one line of the cache.
PANEL = 8
#: The operations, in the order of their codes. From ``copy`` on they are entrywise.
OPERATIONS = [
    *"stop product dot greatest least factorise substitute substitute_transposed copy".split(),
    *(name for name in ENTRYWISE if name not in ("extend", "narrow")),
]
_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_OPERANDS = 4  # with the target
_EXTENDED_COST = 30  # the x87 unit has no lanes, and splits each value into two doubles
#: The type of a view whose entries are each followed by the rest of their extended value.
_EXTENDED = np.dtype(np.int8)
_PLAIN = np.dtype(np.uint8)


def new_buffer(shape: Shape, extended: bool = False) -> np.ndarray:
    """The view of a new buffer."""
    if extended:
        return np.empty((*shape, 2), _EXTENDED)[..., 0]
    return np.empty(shape, _PLAIN)


def is_numbers(value: np.ndarray) -> bool:
    """Whether a value is a constant's own numbers, and not a view."""
    return value.dtype.kind == "f"


def is_extended(value: np.ndarray) -> bool:
    """Whether a value is kept in extended precision."""
    return value.dtype == _EXTENDED


def narrowed(view: np.ndarray) -> np.ndarray:
    """The same entries, rounded to double precision."""
    return view.view(_PLAIN)


def buffer_of(view: np.ndarray) -> np.ndarray:
    """The buffer that a view looks into."""
    return view if view.base is None else view.base


def offset_of(view: np.ndarray) -> int:
    """Where in its buffer a view starts."""
    if view.base is None:
        return 0
    return view.__array_interface__["data"][0] - view.base.__array_interface__["data"][0]


class Operand(NamedTuple):
    """An array as a loop reads it.

    Attributes:
        buffer: Its buffer, or None for a constant.
        offset: Where it starts there, or among the `Numbers`.
        strides: One for each loop.
        extended: Whether it is kept in extended precision.
    """

    buffer: np.ndarray | None
    offset: int
    strides: Sequence[int]
    extended: bool = False


class Instruction(NamedTuple):
    """Three nested loops of an operation, and a product's depth. The target is operand 0."""

    operation: str
    lengths: Sequence[int]
    operands: Sequence[Operand]

    @property
    def cost(self) -> int:
        """Its time, roughly, in multiply-adds of a matrix product."""
        n = self.lengths[2]
        each = {"factorise": n * n // 3, "substitute": n, "substitute_transposed": n}
        weight = _EXTENDED_COST if self.operands[0].extended else 1
        return math.prod(self.lengths) * each.get(self.operation, weight)


class Numbers:
    """The constants of some procedures, one after another. Equal arrays are kept once."""

    def __init__(self) -> None:
        self._offsets: dict[bytes, int] = {}
        self._pieces: list[bytes] = []
        self._size = 0
        self.offset(np.zeros(1))  # what an operand reads if the operation has none there

    def offset(self, values: np.ndarray) -> int:
        """Where some values are, in C's order."""
        key = values.tobytes()
        if key not in self._offsets:
            gap = _aligned(self._size, values.size) - self._size
            self._offsets[key] = self._size + gap
            self._pieces += [bytes(8 * gap), key]
            self._size += gap + values.size
        return self._offsets[key]

    def operand(self, value: np.ndarray) -> Operand:
        """A constant or a view as an operand. An axis of length 1 gets the stride 0."""
        if not is_numbers(value):
            strides = [stride * (n > 1) for stride, n in zip(value.strides, value.shape)]
            return Operand(buffer_of(value), offset_of(value), strides, is_extended(value))
        shape = value.shape
        strides = [math.prod(shape[axis + 1 :]) * (n > 1) for axis, n in enumerate(shape)]
        return Operand(None, self.offset(value), strides)

    def array(self) -> np.ndarray:
        """All constants, as one vector."""
        return np.frombuffer(b"".join(self._pieces))


def nested(
    operation: str, lengths: Sequence[int], operands: Sequence[Operand], depth: int = 1
) -> list[Instruction]:
    """The instructions of any number of loops. Those beyond three are unrolled."""
    extra = len(lengths) - 3
    if extra <= 0:
        padding = [0] * -extra
        padded = [Operand(a.buffer, a.offset, [*padding, *a.strides], a.extended) for a in operands]
        return [Instruction(operation, [*[1] * -extra, *lengths, depth], padded)]
    found = []
    for index in itertools.product(*map(range, lengths[:extra])):
        shifts = (sum(i * stride for i, stride in zip(index, a.strides)) for a in operands)
        moved = [
            a._replace(offset=a.offset + shift, strides=a.strides[extra:])
            for a, shift in zip(operands, shifts)
        ]
        found.append(Instruction(operation, [*lengths[extra:], depth], moved))
    return found


class Addresses:
    """Where each buffer is in the work array.

    One that a single stage writes and reads passes its place on after its last use, so that the
    work stays in the cache.

    Args:
        stages: The instructions.
        kept: The buffers that the solver or the caller uses too.

    Attributes:
        size: The length of the work array.
    """

    def __init__(self, stages: Sequence[Sequence[Instruction]], kept: Sequence[np.ndarray]) -> None:
        self.size = 0
        self._places: dict[int, int] = {}
        for buffer in kept:
            self._reserve(buffer)
        last_uses = [
            {id(a.buffer): each for each in stage for a in each.operands if a.buffer is not None}
            for stage in stages
        ]
        lasting = set(self._places)
        for earlier, later in itertools.combinations(last_uses, 2):
            lasting |= earlier.keys() & later.keys()
        free: dict[int, list[int]] = defaultdict(list)
        for stage, last_use in zip(stages, last_uses):
            for each in stage:
                buffers = {id(a.buffer): a.buffer for a in each.operands if a.buffer is not None}
                for key, buffer in buffers.items():
                    if key not in self._places and key not in lasting and free[buffer.size]:
                        self._places[key] = free[buffer.size].pop()
                    elif key not in self._places:
                        self._reserve(buffer)
                for key, buffer in buffers.items():
                    if last_use[key] is each and key not in lasting:
                        free[buffer.size].append(self._places[key])
        self.size += PANEL  # a product reads its last panel to the end

    def of(self, view: np.ndarray) -> int:
        """The address of a view's first entry."""
        return self._places[id(buffer_of(view))] + offset_of(view)

    def encoded(self, stage: Sequence[Instruction]) -> list[int]:
        """A stage's table, as ``templates/loops.c`` describes it."""
        words = []
        for operation, lengths, operands in stage:
            extended = sum(a.extended << place for place, a in enumerate(operands))
            words += [_CODES[operation], extended, *lengths]
            for buffer, offset, strides, _ in operands:
                words.append(~offset if buffer is None else self._places[id(buffer)] + offset)
                words += strides
            words += [~0, 0, 0, 0] * (_OPERANDS - len(operands))
        return [*words, _CODES["stop"]]

    def _reserve(self, buffer: np.ndarray) -> None:
        self._places[id(buffer)] = _aligned(self.size, buffer.size)
        self.size = self._places[id(buffer)] + buffer.size


def _aligned(place: int, size: int) -> int:
    """The next place at which an array of this size starts a line of the cache, if it fills one."""
    return place + -place % PANEL if size >= PANEL else place
