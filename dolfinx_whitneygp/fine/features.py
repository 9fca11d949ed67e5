"""What the transformer knows of a cell, and the cells that a training step looks at."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import total

_HARMONIC_PORTS = 8


def unit_coordinates(space: FineSpace) -> np.ndarray:
    """Cell midpoints within the mesh's bounding box taken as the unit cube, ``(cells, gdim)``."""
    low, high = space.complex.box
    return (space.centroids - low) / (high - low)


def cell_features(space: FineSpace, modes: np.ndarray) -> np.ndarray:
    """Standardised ``(cells, features)``. Collective.

    They are the position, the ports' harmonic extensions and their logarithms, and ``modes``.
    """
    harmonic = space.complex.laplacian.harmonic[: _HARMONIC_PORTS * (len(space.ports) > 1)]
    features = np.vstack([unit_coordinates(space).T, harmonic, np.log(harmonic.clip(1e-6)), modes])
    features -= total(space.comm, features @ space.volumes)[:, None] / space.complex.volume
    variance = total(space.comm, features**2 @ space.volumes) / space.complex.volume
    return np.ascontiguousarray(features.T / np.sqrt(variance + 1e-16))


def scatter(space: FineSpace, points: np.ndarray) -> np.ndarray:
    """For each point a number that is as if drawn from [0, 1), and the same on any ranks."""
    low, high = space.complex.box
    return _hash((points - low) / (high - low) + 0.5) / 2**31


def _hash(points: np.ndarray) -> np.ndarray:
    """31 bits from each point of about the unit cube."""
    state = np.zeros(points.shape[:-1], dtype=np.uint64)
    for column in (np.moveaxis(points, -1, 0) * 1000003.7).astype(np.uint64):
        state = (state + column) * np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(31)
    return ((state * np.uint64(0xBF58476D1CE4E5B9)) >> np.uint64(33)).astype(np.int64)


def cell_batches(comm: MPI.Intracomm, places: np.ndarray, size: int) -> list[np.ndarray]:
    """This rank's part of random batches of about ``size`` cells. Collective.

    A hash of its place in the unit cube assigns each cell, so any ranks have the same batches.
    """
    count = -(-comm.allreduce(len(places)) // size)
    batch = _hash(places) % count
    order = np.argsort(batch, kind="stable")
    return np.split(order, np.searchsorted(batch[order], np.arange(1, count)))
