"""The proper orthogonal decomposition: ``snapshots = sum_k size_k left_k mode_k``.

Sharded snapshots are decomposed through their Gram matrix, the only thing that ranks share. Their
coefficients in some orthonormal vectors are small, and `principal` takes those directly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse

from dolfinx_whitneygp.parallel import on_root, total

#: Gives the ghosts of some rows their owners' values. Collective.
Update = Callable[[np.ndarray], np.ndarray]

_RESOLVED = 1e-6  # of the largest mode: a Gram matrix resolves six digits at a time


def principal(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of some rows' modes, the largest first, and those modes as orthonormal rows."""
    if rows.size == 0:
        return np.zeros(0), rows[:0]
    square = np.linalg.qr(rows, mode="r") if len(rows) > 2 * rows.shape[1] else rows
    _, sizes, modes = scipy.linalg.svd(square, full_matrices=False, lapack_driver="gesvd")
    return sizes, _signs(rows @ modes.T)[:, None] * modes


def _of_gram(
    comm: MPI.Intracomm, gram: np.ndarray, relative: float, absolute: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes above both tolerances, the largest first, and their left vectors as columns.

    Collective. Round-off turns the vectors of small or equal sizes, and differs on unlike nodes.
    The ranks' shares of a mode fit together only if one rank finds those vectors for all.
    """

    def leading() -> tuple[np.ndarray, np.ndarray]:
        squares, left = np.linalg.eigh(gram)
        least = max(relative**2 * squares.max(initial=0), absolute**2)
        kept = np.flatnonzero(squares > least)[::-1]
        return np.sqrt(squares[kept]), left[:, kept] * _signs(left[:, kept])

    return on_root(comm, leading)


def _signs(left: np.ndarray) -> np.ndarray:
    """Signs for the modes that depend on the snapshots alone, and so not on the number of ranks."""
    return np.where(np.sqrt(np.arange(2, len(left) + 2)) @ left < 0, -1.0, 1.0)


def blocks(snapshots: Sequence[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
    """The snapshots side by side, a few columns at a time, so that no full copy is made."""
    step = max(256, 2**17 // len(snapshots))
    for start in range(0, len(snapshots[0]), step):
        part = slice(start, start + step)
        yield part, np.array([snapshot[part] for snapshot in snapshots])


def decompose(
    comm: MPI.Intracomm,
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
    gram = total(comm, gram) / total(comm, weights.sum())
    sizes, vectors = _of_gram(comm, gram, tolerance)
    if len(sizes) == 0:
        return np.zeros((count, 1)), np.zeros((1, len(weights)))
    modes = np.empty((len(sizes), len(weights)))
    for part, block in blocks(snapshots):
        modes[:, part] = (vectors / sizes).T @ transform(block)
    return vectors * sizes, modes


class Product:
    """An inner product of sharded rows, from each rank's share of its matrix. Collective.

    If the rows have ghosts, `extend` needs ``update``. A small mode magnifies round-off, so ranks
    on unlike nodes would otherwise disagree on an entry that they share.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        matrix: scipy.sparse.sparray,
        update: Update = lambda rows: rows,
    ) -> None:
        self._comm = comm
        self._matrix = matrix
        self._update = update

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """``a M b^T``, with the shape ``(len(a), len(b))``."""
        if len(a) < len(b):  # the matrix is symmetric, and the fewer rows are the less work
            return total(self._comm, (self._matrix @ a.T).T @ b.T)
        return total(self._comm, a @ (self._matrix @ b.T))

    def norms(self, a: np.ndarray) -> np.ndarray:
        """The norm of each row."""
        return np.sqrt(np.abs(total(self._comm, [v @ (self._matrix @ v) for v in a])))

    def extend(
        self, basis: np.ndarray, vectors: np.ndarray, tolerance: float, most: int
    ) -> np.ndarray:
        """An orthonormal ``basis``, with up to ``most`` rows added to span ``vectors``."""
        end = len(basis) + most
        for _ in range(3):  # each pass resolves six more digits
            vectors = self._update(vectors - self(vectors, basis) @ basis)
            sizes, left = _of_gram(self._comm, self(vectors, vectors), _RESOLVED, tolerance)
            new = self._update((left / sizes).T[: end - len(basis)] @ vectors)
            if not len(new):
                break
            new -= self(new, basis) @ basis
            new = np.linalg.inv(np.linalg.cholesky(self(new, new))) @ new
            basis = np.vstack([basis, new])
        return basis
