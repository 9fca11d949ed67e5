"""Proper orthogonal decomposition of sharded snapshots."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dolfinx_whitneygp.parallel import total


def decompose(
    comm: Any,
    snapshots: Sequence[np.ndarray],
    weights: np.ndarray,
    shift: Any = 0.0,
    scale: Any = 1.0,
    tolerance: float = 3e-8,
) -> tuple[np.ndarray, np.ndarray]:
    """``(snapshots - shift) / scale`` as ``coefficients @ modes``. Collective.

    Only the snapshots' Gram matrix is reduced. Modes have unit weighted mean square, and those
    below ``tolerance`` of the first are dropped. ``shift`` and ``scale`` have one entry a snapshot.
    """
    count = len(snapshots)
    shift, scale = (np.broadcast_to(v, count)[:, None] for v in (shift, scale))

    def blocks() -> Iterator[tuple[slice, np.ndarray]]:
        step = max(256, 2**18 // count)
        for start in range(0, len(weights), step):
            part = slice(start, start + step)
            yield part, (np.array([s[part] for s in snapshots]) - shift) / scale

    gram = np.zeros((count, count))
    for part, block in blocks():
        block *= np.sqrt(weights[part])
        gram += block @ block.T
    values, vectors = np.linalg.eigh(total(comm, gram) / total(comm, weights.sum()))
    keep = np.flatnonzero(values > max(tolerance**2 * values[-1], 0))[::-1]
    if len(keep) == 0:
        return np.zeros((count, 1)), np.zeros((1, len(weights)))
    sizes, vectors = np.sqrt(values[keep]), vectors[:, keep]
    vectors *= np.sign(np.sqrt(np.arange(2, count + 2)) @ vectors + 1e-300)  # same on any ranks
    modes = np.empty((len(keep), len(weights)))
    for part, block in blocks():
        modes[:, part] = (vectors / sizes).T @ block
    return vectors * sizes, modes
