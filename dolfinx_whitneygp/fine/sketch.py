"""The amounts of some modes in a vector that is made of them, in one pass over that vector.

A projection reads every mode, which on a large mesh takes far longer than the circuit. Instead the
vector's entries are summed in a few groups, with random factors, and the amounts are fitted to
those sums. One more random sum, of all entries, then shows whether they give the vector exactly.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.parallel import total

_GROUPS_A_MODE = 8  # enough for a fit that loses no digit
_EXACT = 1e-12  # of a vector's size: what round-off leaves of the last sum


class Sketch:
    """All calls are collective.

    Args:
        comm: The ranks.
        vectors: A mean, and then modes that are orthonormal in the weights.
        weights: Of each entry.
    """

    def __init__(self, comm: MPI.Intracomm, vectors: np.ndarray, weights: np.ndarray) -> None:
        self._comm = comm
        self._groups = _GROUPS_A_MODE * len(vectors)
        rng = np.random.default_rng(comm.rank)
        self._factors, self._probe = rng.standard_normal((2, len(weights))) * np.sqrt(weights)
        self._size = float(np.sqrt(total(comm, vectors[0] ** 2 @ weights)))
        sums = np.array([self._sums(vector) for vector in vectors])
        self._of_mean = sums[0]
        self._probed = sums[1:, -1]
        self._fit = comm.bcast(np.linalg.pinv(sums[1:, :-1]))

    def amounts(self, vector: np.ndarray) -> np.ndarray | None:
        """Those of the modes, or None if the mean and they do not make up the vector."""
        sums = self._sums(vector) - self._of_mean
        amounts = sums[:-1] @ self._fit
        gap = abs(sums[-1] - amounts @ self._probed)
        is_exact = gap <= _EXACT * (self._size + np.linalg.norm(amounts))
        return amounts if self._comm.bcast(is_exact) else None

    def _sums(self, vector: np.ndarray) -> np.ndarray:
        each, left = divmod(len(vector), self._groups)
        shape = self._groups, each
        sums = np.vecdot(vector[left:].reshape(shape), self._factors[left:].reshape(shape))
        sums[:left] += vector[:left] * self._factors[:left]
        return total(self._comm, np.append(sums, vector @ self._probe))
