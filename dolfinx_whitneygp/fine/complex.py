"""The fine de Rham complex RT0 -> DG0 behind a `FineSpace`, as arrays and matrices."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from dolfinx_whitneygp.fine.laplacian import Laplacian
from dolfinx_whitneygp.fine.matrices import FineMatrices
from dolfinx_whitneygp.parallel import extent, total

#: A facet is known by the point this far from its midpoint towards its cell's. So the two faces of
#: a slit differ. Files hold these points.
INWARD = 0.25


class Complex:
    """The matrices of a `FineSpace`, and its ports as their rows. Construction is collective.

    Args:
        Q: The DG0 space.
        V: The RT0 space.
        facets: Each port's owned facets.
        volumes: Measure of each owned cell.
        centroids: Midpoint of each owned cell.

    Attributes:
        volume: Measure of the domain.
        box: Least and greatest corner of the mesh's bounding box.
        matrices: Mass and divergence.
        port_dofs: The RT0 degrees of freedom of each port's owned facets.
        areas: Measure of each port.
        forms: Compiled forms and their spaces, kept for reuse.
    """

    def __init__(
        self,
        Q: dolfinx.fem.FunctionSpace,
        V: dolfinx.fem.FunctionSpace,
        facets: Sequence[np.ndarray],
        volumes: np.ndarray,
        centroids: np.ndarray,
    ) -> None:
        mesh = self._mesh = V.mesh
        self._centroids = centroids
        topology = mesh.topology
        tdim = mesh.topology.dim
        self.volume = float(total(mesh.comm, volumes.sum()))
        self.box = extent(mesh.comm, mesh.geometry.x[:, :tdim].T)
        self.matrices = FineMatrices(Q, V)
        self.forms: dict[Any, Any] = {}

        self._dof = np.zeros(topology.connectivity(tdim - 1, tdim).num_nodes, dtype=np.int32)
        self._dof[topology.connectivity(tdim, tdim - 1).array] = V.dofmap.list.ravel()
        self.port_dofs = [self._dof[indices] for indices in facets]
        self.areas = total(mesh.comm, [self.matrices.areas[d].sum() for d in self.port_dofs])

    @cached_property
    def laplacian(self) -> Laplacian:
        """The two-point Laplacian, factorised on first use. Collective."""
        return Laplacian(self.matrices, self.port_dofs, self.matrices.comm)

    @cached_property
    def facet_points(self) -> np.ndarray:
        """The point that identifies each owned facet: see `INWARD`. Collective."""
        tdim = self._mesh.topology.dim
        facets = np.argsort(self._dof)[: len(self.matrices.scale)].astype(np.int32)
        middle = dolfinx.mesh.compute_midpoints(self._mesh, tdim - 1, facets)[:, :tdim]
        return (1 - INWARD) * middle + INWARD * self.matrices.left(self._centroids.T).T

    def totals(self, fluxes: np.ndarray) -> np.ndarray:
        """Port totals ``(..., ports)`` of facet fluxes ``(..., facets)``. Collective."""
        sums = np.stack([fluxes[..., d].sum(-1) for d in self.port_dofs], -1)
        return total(self._mesh.comm, sums)

    def reordered(self, order: list[int]) -> Complex:
        """This complex with its ports in another order; -1 is an empty one. Matrices are shared."""
        other = copy.copy(self)
        dofs = [*self.port_dofs, self.port_dofs[0][:0]]
        areas = np.append(self.areas, 1.0)
        other.port_dofs = [dofs[i] for i in order]
        other.areas = areas[order]
        vars(other).pop("laplacian", None)
        return other

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.matrices.destroy()
        if "laplacian" in vars(self):
            self.laplacian.destroy()


def as_function(
    space: dolfinx.fem.FunctionSpace, values: np.ndarray, name: str
) -> dolfinx.fem.Function:
    """A Function from its owned values. Collective."""
    function = dolfinx.fem.Function(space, name=name)
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function
