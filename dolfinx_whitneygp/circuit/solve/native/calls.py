"""A task, performed by the library. Each call releases the GIL."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np

from dolfinx_whitneygp.circuit.solve.native.instructions import PANEL, Numbers
from dolfinx_whitneygp.circuit.solve.native.library import Library
from dolfinx_whitneygp.circuit.solve.native.procedure import Procedure
from dolfinx_whitneygp.circuit.solve.task import Task
from dolfinx_whitneygp.program.operations import Places
from dolfinx_whitneygp.program.routine import Found
from dolfinx_whitneygp.threads import on_threads

#: The `Procedure.cost` of one call. It takes some milliseconds: far more than a thread takes to
#: start, and too little to delay an interrupt.
_PIECE = 2**26
_A_ROW = 2**16  # what its many short loops add to the cost of any row


class Table(Mapping[str, np.ndarray]):
    """Results that lie side by side in one array. Each is cut out when it is asked for."""

    def __init__(self, array: np.ndarray, places: Places) -> None:
        self._array = array
        self._places = places

    def __getitem__(self, name: str) -> np.ndarray:
        span, shape = self._places[name]
        part = self._array[:, span]
        return part if len(shape) == 1 else part.reshape(len(part), *shape)

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


class CompiledTask:
    """The `Performer` in C. Threads may share it."""

    def __init__(self, library: Library, task: Task) -> None:
        numbers = Numbers()
        self._procedure = procedure = Procedure(task, numbers)
        self._library = library
        self._pointer = library.ffi.from_buffer
        self._doubles = library.ffi.typeof("double[]")
        self._code = self._pointer("int[]", procedure.code)
        constants = numbers.array()
        aligned = _aligned_zeros(len(constants))
        aligned[:] = constants
        self._numbers = self._pointer(self._doubles, aligned)
        self._width = procedure.head["hasResults"]
        self._piece = max(1, _PIECE // (procedure.cost + _A_ROW))
        self._shapes = {name: shape for name, (_, shape) in procedure.given.items()}
        self._searches = task.search is not None
        self._idle: list[object] = []

    def rows(self, given: Found, retries: bool = True) -> tuple[Found, bool]:
        """See `Performer`."""
        guessed = self._searches and "state" in given
        table = self._packed(given, guessed)
        results = np.empty((len(table), self._width))
        if len(table) <= self._piece:
            answered = self._call(table, results, guessed, retries)
            return Table(results, self._procedure.results), answered

        def piece(start: int) -> bool:
            rows = slice(start, start + self._piece)
            return self._call(table[rows], results[rows], guessed, retries)

        answered = all(on_threads(piece, range(0, len(table), self._piece)))
        return Table(results, self._procedure.results), answered

    def run(self, start: Found, given: Found) -> tuple[Found, bool]:
        """See `Performer`."""
        procedure = self._procedure
        table = self._packed(given, False)
        results = np.zeros((len(table), self._width))
        work = self._work()
        array = np.frombuffer(self._library.ffi.buffer(work))
        array[: procedure.memory] = 0
        for name, (span, _) in procedure.carried.items():
            array[span] = start[name].ravel()
        pieces = (slice(first, first + self._piece) for first in range(0, len(table), self._piece))
        answered = all(self._call(table[rows], results[rows], False, True, work) for rows in pieces)
        self._idle.append(work)
        return Table(results, procedure.results), answered

    def _packed(self, given: Found, guessed: bool) -> np.ndarray:
        """The given arrays side by side, ``(rows, width)``, with any guess of the state last."""
        if len(given) == 1 and "x" in given and self._shapes == {"x": given["x"].shape[1:]}:
            return np.ascontiguousarray(given["x"], float)
        sizes = {name: math.prod(shape) for name, shape in self._shapes.items()}
        if guessed:
            sizes["state"] = self._procedure.head["hasStates"]
        table = np.empty((max(map(len, given.values())), sum(sizes.values())))
        start = 0
        for name, size in sizes.items():
            table[:, start : start + size] = given[name].reshape(len(given[name]), size)
            start += size
        return table

    def _work(self) -> object:
        """A work array that no other thread has."""
        try:
            return self._idle.pop()
        except IndexError:
            return self._pointer(self._doubles, _aligned_zeros(self._procedure.size))

    def _call(
        self,
        table: np.ndarray,
        results: np.ndarray,
        guessed: bool,
        retries: bool,
        work: object = None,
    ) -> bool:
        """Perform some rows, and say whether all have an answer. A run gives its own ``work``."""
        borrowed = self._work() if work is None else work
        rows, width = table.shape
        given = self._pointer(self._doubles, table)
        target = self._pointer(self._doubles, results)
        unanswered = self._library.perform_rows(
            self._code, self._numbers, borrowed, rows, width, given, target, guessed, retries
        )
        if work is None:
            self._idle.append(borrowed)
        return not unanswered


def _aligned_zeros(size: int) -> np.ndarray:
    """An array that starts a line of the cache."""
    array = np.zeros(size + PANEL)
    start = -(array.ctypes.data // array.itemsize) % PANEL
    return array[start : start + size]
