"""Simplex meshes and ports on tensor grids."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import permutations

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

Region = Callable[[np.ndarray], np.ndarray]


def box(*spans: float | tuple[float, float], unit: float = 1.0) -> Region:
    """The closed box with these spans, in multiples of ``unit``. A single number is a plane."""
    low, high = np.array([np.broadcast_to(span, 2) for span in spans], float).T[..., None]

    def inside(x: np.ndarray) -> np.ndarray:
        scaled = x[: len(spans)] / unit
        return np.all((scaled > low - 1e-9) & (scaled < high + 1e-9), axis=0)

    return inside


def grid_arrays(
    axes: Sequence[np.ndarray], keep: Region | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The points and the simplices of a grid, keeping those with centres in ``keep``."""
    dim = len(axes)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, dim)
    index = np.arange(len(points)).reshape([len(axis) for axis in axes])
    strides = np.array(index.strides) // index.itemsize
    paths = [np.cumsum([0, *order]) for order in permutations(strides)]
    cells = (index[(slice(-1),) * dim].reshape(-1, 1, 1) + paths).reshape(-1, dim + 1)
    if keep is not None:
        cells = cells[keep(points[cells].mean(1).T)]
    used, renumbered = np.unique(cells, return_inverse=True)
    return points[used], renumbered.reshape(cells.shape)


def grid_mesh(comm: MPI.Comm, axes: Sequence[np.ndarray], keep: Region | None = None) -> mesh.Mesh:
    """The mesh of those, in 2D or 3D. Collective."""
    dim = len(axes)
    points, cells = np.empty((0, dim)), np.empty((0, dim + 1), np.int64)
    if comm.rank == 0:
        points, cells = grid_arrays(axes, keep)
    shape = "triangle" if dim == 2 else "tetrahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dim,)))
    return mesh.create_mesh(comm, cells, domain, points)
