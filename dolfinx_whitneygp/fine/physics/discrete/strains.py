"""The gradient of the nodes' displacement d, at each cell's nodes."""

from __future__ import annotations

import dolfinx
import numpy as np
import scipy.sparse

from dolfinx_whitneygp.fine.physics.discrete.points import basis_at
from dolfinx_whitneygp.parallel import total

_FLAT = 1e-12  # of a cell's volume before it moved: what is left is round-off


class Strains:
    """Measures how a displacement deforms the cells. All calls are collective.

    Args:
        V: The space of d, on the mesh before it moved.
        shares: Each owned cell's share of the domain.
    """

    def __init__(self, V: dolfinx.fem.FunctionSpace, shares: np.ndarray) -> None:
        mesh = V.mesh
        self._comm = mesh.comm
        self._shares = shares
        self._dim = dim = mesh.geometry.dim
        points = V.element.interpolation_points
        if mesh.ufl_domain().is_piecewise_linear_simplex_domain():  # the gradient is uniform
            points = points[:1]
        self._points = len(points)
        cells = np.arange(len(shares), dtype=np.int32)
        slopes = basis_at(V, [[0, axis] for axis in range(dim)], points)(cells)[..., ::dim]
        slopes = np.moveaxis(slopes, 2, 0)
        columns = np.broadcast_to(V.dofmap.list[cells, None], slopes.shape)
        starts = np.arange(0, slopes.size + 1, slopes.shape[-1])
        nodes = V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
        entries = slopes.ravel(), columns.ravel(), starts
        self._gradient = scipy.sparse.csr_array(entries, (len(starts) - 1, nodes))

    def size(self, displacement: np.ndarray) -> float:
        """The root mean square of ``|grad d|``."""
        squares = np.sum(self._gradients(displacement) ** 2, axis=(0, 1)).mean(1)
        return float(np.sqrt(total(self._comm, squares @ self._shares)))

    def inverted(self, displacement: np.ndarray) -> int:
        """The number of cells in which ``det(I + grad d)`` is not positive throughout."""
        F = self._gradients(displacement) + np.eye(self._dim)[..., None, None]
        if self._dim == 3:
            determinant = np.sum(F[0] * np.cross(F[1], F[2], axis=0), axis=0)
        else:
            determinant = F[0, 0] if self._dim == 1 else F[0, 0] * F[1, 1] - F[0, 1] * F[1, 0]
        return int(total(self._comm, np.sum(determinant.min(1) <= _FLAT)))

    def _gradients(self, displacement: np.ndarray) -> np.ndarray:
        """``(components, axes, cells, points)``."""
        components = [self._gradient @ each for each in displacement.reshape(-1, self._dim).T]
        return np.reshape(components, (self._dim, self._dim, len(self._shares), self._points))
