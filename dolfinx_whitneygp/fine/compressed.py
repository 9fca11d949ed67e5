"""Many sharded vectors, held as their modes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from dolfinx_whitneygp.fine.modes import Product, Update, principal

_BUFFER = 48  # vectors that are compressed together
_TOLERANCE = 1e-10  # of the largest vector
MOST_MODES = 320
_SLACK = 96  # more modes than that, before the least are dropped


class Compressed:
    """Vectors as ``coefficients @ modes``. All calls are collective.

    Each part has its own modes, which are orthonormal in its weights. They hold the vectors to
    1e-10 of the largest, or as well as `MOST_MODES` of them can.

    Args:
        comm: The ranks.
        parts: Masks that split a vector into its fields.
        weights: Of each entry; zero for a ghost.
        update: Given a part's mask, it is the `Update` of that part's rows.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        parts: Sequence[np.ndarray],
        weights: np.ndarray,
        update: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda _, rows: rows,
    ) -> None:
        self._parts = [Part(comm, weights[mask], partial(update, mask)) for mask in parts]
        self._entries = [np.flatnonzero(mask) for mask in parts]
        self._size = len(weights)
        self._count = 0
        self._buffer: list[np.ndarray] = []

    def __len__(self) -> int:
        return self._count

    def append(self, vector: np.ndarray) -> int:
        """Take a vector, and give its index."""
        self._buffer.append(vector)
        self._count += 1
        if len(self._buffer) == _BUFFER:
            self._flush()
        return self._count - 1

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients ``(vectors, modes)`` and the modes, part after part."""
        self._flush()
        modes = np.zeros((sum(len(p.modes) for p in self._parts), self._size))
        start = 0
        for part, entries in zip(self._parts, self._entries):
            modes[start : (start := start + len(part.modes)), entries] = part.modes
        return np.hstack([part.coefficients() for part in self._parts]), modes

    def reader(self) -> Callable[[int], np.ndarray]:
        """Gives any of the vectors so far by its index."""
        coefficients, modes = self.factors()
        return lambda index: coefficients[index] @ modes

    def describe(self) -> tuple[dict[str, Any], np.ndarray]:
        """Its branch of a file's tree, and its modes."""
        coefficients, modes = self.factors()
        return {"coefficients": coefficients, "counts": [len(p.modes) for p in self._parts]}, modes

    def restore(self, tree: dict[str, Any], modes: np.ndarray) -> None:
        """Become what `describe` gave. Not collective."""
        coefficients = tree["coefficients"]
        ends = np.cumsum(tree["counts"])[:-1]
        pieces = np.split(coefficients, ends, axis=1), np.split(modes, ends)
        for part, entries, own, vectors in zip(self._parts, self._entries, *pieces, strict=True):
            part.restore(own, vectors[:, entries])
        self._count = len(coefficients)

    def _flush(self) -> None:
        if self._buffer:
            for part, entries in zip(self._parts, self._entries):
                part.add(np.array([vector[entries] for vector in self._buffer]))
            self._buffer = []


class Part:
    """Vectors of one field.

    Attributes:
        modes: Their modes, which are orthonormal in the weights.
        blocks: The coefficients of those that were added together, in the modes of that time.
        largest: The largest of their norms.
    """

    def __init__(self, comm: MPI.Intracomm, weights: np.ndarray, update: Update) -> None:
        self.modes = np.zeros((0, len(weights)))
        self.blocks: list[np.ndarray] = []
        self.largest = 0.0
        self._dropped = 0.0
        self._comm = comm
        self._product = Product(comm, scipy.sparse.diags_array(weights), update)

    def restore(self, coefficients: np.ndarray, modes: np.ndarray) -> None:
        """Become ``coefficients @ modes``."""
        if coefficients.shape[1] != len(modes):
            raise ValueError("its fields do not fit their modes")
        self.blocks = [coefficients]
        self.modes = modes
        self.largest = float(np.linalg.norm(coefficients, axis=1).max(initial=0))

    def add(self, vectors: np.ndarray) -> None:
        """Take some rows. Collective."""
        self.largest = max(self.largest, self._product.norms(vectors).max())
        tolerance = max(_TOLERANCE * self.largest, self._dropped)
        self.modes = self._product.extend(self.modes, vectors, tolerance, len(vectors))
        self.blocks.append(self._product(vectors, self.modes))
        if len(self.modes) > MOST_MODES + _SLACK:
            whole = self.coefficients()
            sizes, combinations = self._comm.bcast(principal(whole))
            self._dropped = float(sizes[MOST_MODES])
            combinations = combinations[:MOST_MODES]
            self.blocks = [whole @ combinations.T]
            self.modes = combinations @ self.modes

    def coefficients(self) -> np.ndarray:
        """``(vectors, modes)``."""
        padded = (np.pad(b, ((0, 0), (0, len(self.modes) - b.shape[1]))) for b in self.blocks)
        return np.vstack([np.zeros((0, len(self.modes))), *padded])
