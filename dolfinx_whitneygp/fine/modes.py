"""Proper orthogonal decomposition of sharded snapshots."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from dolfinx_whitneygp.parallel import total


def blocks(snapshots: Sequence[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
    """The snapshots side by side, a few columns at a time, so that no full copy is made."""
    step = max(256, 2**17 // len(snapshots))
    for start in range(0, len(snapshots[0]), step):
        part = slice(start, start + step)
        yield part, np.array([snapshot[part] for snapshot in snapshots])


def decompose(
    comm: Any,
    snapshots: Sequence[np.ndarray],
    weights: np.ndarray,
    transform: Callable[[np.ndarray], np.ndarray] = lambda block: block,
    tolerance: float = 3e-8,
) -> tuple[np.ndarray, np.ndarray]:
    """The snapshots, with ``transform`` applied to each block, as ``coefficients @ modes``.

    Collective; only the Gram matrix is reduced. Modes have unit weighted mean square, and those
    below ``tolerance`` of the first are dropped.
    """
    count = len(snapshots)
    gram = np.zeros((count, count))
    for part, block in blocks(snapshots):
        block = transform(block) * np.sqrt(weights[part])
        gram += block @ block.T
    values, vectors = np.linalg.eigh(total(comm, gram) / total(comm, weights.sum()))
    keep = np.flatnonzero(values > max(tolerance**2 * values[-1], 0))[::-1]
    if len(keep) == 0:
        return np.zeros((count, 1)), np.zeros((1, len(weights)))
    sizes, vectors = np.sqrt(values[keep]), vectors[:, keep]
    vectors *= np.sign(np.sqrt(np.arange(2, count + 2)) @ vectors + 1e-300)  # same on any ranks
    modes = np.empty((len(keep), len(weights)))
    for part, block in blocks(snapshots):
        modes[:, part] = (vectors / sizes).T @ transform(block)
    return vectors * sizes, modes


class Product:
    """An inner product of sharded rows, from each rank's share of its matrix. Collective."""

    def __init__(self, comm: Any, matrix: Any) -> None:
        self._comm, self._matrix = comm, matrix

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return total(self._comm, a @ (self._matrix @ b.T))

    def norms(self, a: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(total(self._comm, [v @ (self._matrix @ v) for v in a])))

    def extend(
        self, basis: np.ndarray, vectors: np.ndarray, tolerance: float, most: int
    ) -> np.ndarray:
        """An orthonormal ``basis``, with up to ``most`` rows added to span ``vectors``."""
        end = len(basis) + most
        for _ in range(3):  # a Gram matrix resolves six digits at a time
            vectors = vectors - self(vectors, basis) @ basis
            values, mixes = np.linalg.eigh(self._comm.bcast(self(vectors, vectors)))
            keep = np.flatnonzero(values > max(1e-12 * values.max(initial=0), tolerance**2))[::-1]
            if not len(keep := keep[: end - len(basis)]):
                break
            mixes = mixes[:, keep] * np.sign(
                np.sqrt(np.arange(2, len(values) + 2)) @ mixes[:, keep]
            )
            new = (mixes / np.sqrt(values[keep])).T @ vectors
            new -= self(new, basis) @ basis
            new = np.linalg.inv(np.linalg.cholesky(self(new, new))) @ new
            basis = np.vstack([basis, new])
        return basis
