"""What a material's history looked like in training, so that a start unlike it is known.

A circuit reads that history at a few points, which stand for the whole only in shapes like those.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.fine.modes import principal
from dolfinx_whitneygp.fine.physics.scheme import Scheme
from dolfinx_whitneygp.parallel import total

_MODES = 12  # of each Function: they take about the room of the basis
_MARGIN = 2.0  # times the largest rest of a held-out run, which a new run may have
_ROUND_OFF = 1e-6  # of a Function: the precision to which `record` checks an update


class LocalModes(NamedTuple):
    """The leading modes of each local Function of a history. All calls are collective.

    Attributes:
        vectors: Orthonormal histories, each zero but for one local Function.
        limits: For each of those Functions, its largest size in training, and the share of that
            which the vectors may leave out.
    """

    vectors: np.ndarray
    limits: np.ndarray

    @staticmethod
    def of(
        scheme: Scheme, amounts: np.ndarray, modes: np.ndarray, held_out: Sequence[np.ndarray]
    ) -> LocalModes:
        """From training's histories ``amounts @ modes``, and the rows that each fold holds out."""
        comm = scheme.dofs.comm
        vectors = [modes[:0]]
        limits = []
        for mask in _masks(scheme):
            own = total(comm, np.count_nonzero(modes[:, mask], axis=1)) > 0
            table = amounts[:, own]
            size = np.linalg.norm(table, axis=1).max()
            rests = [_ROUND_OFF * size]
            for held in held_out:
                kept = _leading(np.delete(table, held, axis=0))
                rests += [*np.linalg.norm(table[held] - table[held] @ kept.T @ kept, axis=1)]
            vectors.append(comm.bcast(_leading(table)) @ modes[own])
            limits.append([size, _MARGIN * max(rests) / (size or 1.0)])
        return LocalModes(np.vstack(vectors), comm.bcast(np.reshape(limits, (-1, 2))))

    def hold(self, scheme: Scheme, history: np.ndarray) -> bool:
        """Whether what the modes leave of each local Function of a history is within its limit."""
        comm = scheme.dofs.comm
        rest = history - total(comm, self.vectors @ (history * scheme.dofs.owned)) @ self.vectors
        squares = [np.square([rest[mask], history[mask]]).sum(1) for mask in _masks(scheme)]
        left, sizes = np.sqrt(total(comm, np.array(squares))).T
        usual, shares = self.limits.T
        return comm.bcast(bool(np.all(left <= shares * np.maximum(sizes, usual))))


def _masks(scheme: Scheme) -> Iterator[np.ndarray]:
    """A mask of each local Function's owned degrees of freedom."""
    for index in scheme.local:
        mask = np.zeros(scheme.dofs.size, bool)
        mask[scheme.dofs.slices[index]] = True
        yield mask & scheme.dofs.owned


def _leading(rows: np.ndarray) -> np.ndarray:
    sizes, directions = principal(rows)
    return directions[sizes > _ROUND_OFF * sizes.max(initial=0)][:_MODES]
