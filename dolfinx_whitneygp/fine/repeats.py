"""Tells whether a solve has been seen: by its inputs, and by a few projections of its fields."""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.parallel import total

_PROJECTIONS = 3  # two fields that differ pass all of them about once in 1e15 times
_INPUTS = slice(_PROJECTIONS, None)  # of a signature, after the solution's entries
_SAME_NUMBER = 1e-12
_STORED = 1e-9  # of a field: a store of modes holds one digit more
_SOLVED = 1e-5  # of a solution's variation: an iterative solver on other ranks comes no nearer


class Signer:
    """Makes signatures ``(2, entries)``: numbers, and how far off each may be. Collective.

    Fields of one length must have one layout on the ranks.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._weights: dict[int, np.ndarray] = {}

    def __call__(
        self,
        solution: np.ndarray,
        numbers: np.ndarray,
        fields: Sequence[np.ndarray] = (),
        means: Sequence[int] = (),
    ) -> np.ndarray:
        """The projections of the solution, those of the input ``fields``, and the ``numbers``.

        ``means[i]`` is the place in ``numbers`` of the mean that was taken out of ``fields[i]``.
        """
        vectors = [solution, *fields]
        sums = total(self._comm, [[*self._projected(v), v @ v, v.sum(), len(v)] for v in vectors])
        squares, plain, counts = sums[:, _PROJECTIONS:].T
        slack = _STORED * np.sqrt(squares)
        slack[0] += _SOLVED * np.sqrt(max(squares[0] - plain[0] ** 2 / counts[0], 0))
        of_numbers = _SAME_NUMBER * np.abs(numbers)
        sizes = np.sqrt(squares / np.maximum(counts, 1))[1:]  # each field's root mean square
        of_numbers[list(means)] += _STORED * sizes[: len(means)]
        values = np.append(sums[:, :_PROJECTIONS], numbers)
        return np.array([values, np.append(np.repeat(slack, _PROJECTIONS), of_numbers)])

    def _projected(self, vector: np.ndarray) -> np.ndarray:
        if len(vector) not in self._weights:
            rng = np.random.default_rng(self._comm.rank)
            self._weights[len(vector)] = rng.standard_normal((_PROJECTIONS, len(vector)))
        return self._weights[len(vector)] @ vector


def are_same(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two signatures, or two arrays of them, agree within the slack of the first."""
    return bool(np.all(np.abs(ours - theirs)[..., 0, :] <= ours[..., 1, :]))


class Seen:
    """The signatures so far."""

    def __init__(self) -> None:
        self.signatures: list[np.ndarray] = []
        self._sums = np.zeros(0)

    def add(self, signature: np.ndarray) -> None:
        """Take one more."""
        self.signatures.append(signature)
        self._sums = np.append(self._sums, signature[0, _INPUTS].sum())

    def with_inputs_of(self, signature: np.ndarray) -> list[int]:
        """The indices of those that have the same inputs as this one."""
        inputs = signature[:, _INPUTS]
        whole, slack = inputs.sum(1)
        near = np.flatnonzero(np.abs(self._sums - whole) <= slack).tolist()
        return [index for index in near if are_same(inputs, self.signatures[index][:, _INPUTS])]
