"""The amounts of some modes in a vector that is made of them, in one pass over that vector.

A projection reads every mode, which on a large mesh takes far longer than the circuit. Instead the
vector's entries are summed in a few groups, with random factors, and the amounts are fitted to
those sums. One more random sum, of all entries, then shows whether they give the vector exactly.

In a long vector a few entries share each factor. So the sum of their logarithms takes only one,
that of their product. They are drawn at random, since layers or waves would cancel in any pattern.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.parallel import total

_GROUPS_A_MODE = 8  # enough for a fit that loses no digit
_FACTORS_A_GROUP = 8  # at least, if entries share them: far more than the modes could fit
_LONG = 50_000  # entries: the logarithms of fewer take no longer than a circuit
_BLOCK = 16  # entries that are drawn together, which is as fast as to read them in order
_SHARING = 7  # entries a factor. It is odd, so that two opposite changes do not cancel in all.
_EXACT = 1e-12  # of a vector's size: what round-off leaves of the last sum


class Sketch:
    """Finds the c in ``vector = mean + c @ modes`` from a few sums. All calls are collective.

    Args:
        comm: The ranks.
        vectors: A mean, and then modes that are orthonormal in the weights.
        weights: Of each entry.
    """

    def __init__(self, comm: MPI.Intracomm, vectors: np.ndarray, weights: np.ndarray) -> None:
        self._comm = comm
        self._groups = _GROUPS_A_MODE * len(vectors)
        rng = np.random.default_rng(comm.rank)
        is_long = len(weights) >= max(_SHARING * _FACTORS_A_GROUP * self._groups, _LONG)
        each = len(weights) // (_SHARING * _BLOCK) * is_long
        self._blocks = rng.permutation(_SHARING * each).reshape(_SHARING, each)
        shares = self._joined(np.add, weights)
        self._factors, self._probe = rng.standard_normal((2, len(shares))) * np.sqrt(shares)
        self._size = float(np.sqrt(total(comm, vectors[0] ** 2 @ weights)))
        sums = np.array([self._sums(self._joined(np.add, vector)) for vector in vectors])
        self._of_mean = sums[0]
        self._probed = sums[1:, -1]
        self._fit = comm.bcast(np.linalg.pinv(sums[1:, :-1]))

    def amounts(self, vector: np.ndarray, logarithmic: bool) -> np.ndarray | None:
        """The c of the vector or of its logarithm; or None if no c gives that exactly."""
        with np.errstate(all="ignore"):  # a product that overflows gives None
            joined = self._joined(np.multiply if logarithmic else np.add, vector)
            sums = self._sums(np.log(joined) if logarithmic else joined) - self._of_mean
            amounts = sums[:-1] @ self._fit
            gap = abs(sums[-1] - amounts @ self._probed)
            is_exact = gap <= _EXACT * (self._size + np.linalg.norm(amounts)) < np.inf
        return amounts if self._comm.bcast(is_exact) else None

    def _joined(self, join: np.ufunc, vector: np.ndarray) -> np.ndarray:
        """One number for the entries that share a factor."""
        shared = self._blocks.size * _BLOCK
        blocks = vector[:shared].reshape(-1, _BLOCK)
        joined = blocks.take(self._blocks[0], axis=0)
        for others in self._blocks[1:]:
            join(joined, blocks.take(others, axis=0), out=joined)
        return np.append(joined, vector[shared:])

    def _sums(self, joined: np.ndarray) -> np.ndarray:
        each, left = divmod(len(joined), self._groups)
        shape = self._groups, each
        sums = np.vecdot(joined[left:].reshape(shape), self._factors[left:].reshape(shape))
        sums[:left] += joined[:left] * self._factors[:left]
        return total(self._comm, np.append(sums, joined @ self._probe))
