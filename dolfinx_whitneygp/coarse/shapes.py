"""Partitions on any mesh of a family of shapes: the transformer, on features of the position."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_whitneygp.coarse.network import Network
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine.shapes import WALL, Shape
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.parallel import total

_PORTS = 8  # whose distance is a feature
_NEAR = 0.01  # of the box's diagonal: the distance below which its logarithm levels off


def position_features(comm: MPI.Intracomm, shape: Shape, box: np.ndarray, ports: int) -> np.ndarray:
    """Each cell's place in ``box`` and its distances, ``(cells, features)``. Collective.

    The distances are to each port and to the walls, on a logarithmic scale. Boundary layers, and
    the singularities where ports meet, stand still in them while the boundary moves.
    """
    middles, locations = (
        np.concatenate(comm.allgather(a)) for a in (shape.middles, shape.locations)
    )
    length = np.linalg.norm(box[1] - box[0])
    columns = [*(4 * (shape.centroids - box.mean(0)) / (box[1] - box[0])).T]
    for location in [*range(min(ports, _PORTS)), WALL]:
        distance = KDTree(middles[locations == location]).query(shape.centroids)[0] / length
        columns.append(np.log(np.minimum(distance, 2) + _NEAR) + 2)
    return np.column_stack(columns)


def outline(comm: MPI.Intracomm, shape: Shape, ports: int) -> np.ndarray:
    """Measure and centroid of each port, the walls and the domain, as one row. Collective.

    They tell shapes apart, and hardly depend on the mesh.
    """
    table = shape.moments(comm, ports)
    table[:, 1:] /= np.where(table[:, :1] > 0, table[:, :1], 1.0)
    return table.ravel()


def cell_size(comm: MPI.Intracomm, shape: Shape) -> float:
    """The geometric mean of the cells' widths. Collective."""
    logs, count = total(comm, [np.log(shape.volumes).sum(), len(shape.volumes)])
    return float(np.exp(logs / count / shape.nodes.shape[1]))


@record("Outline")
@dataclass
class Outline:
    """What shape the parameters stand for, so that a mesh of another is noticed.

    Attributes:
        regression: Regresses `outline` over the ``scales`` on the parameters.
        scales: The size of each entry.
        tolerance: By how much the regression and remeshing may miss each, over its scale.
        cell_sizes: The least and the greatest `cell_size` in training.
    """

    regression: Regression
    scales: np.ndarray
    tolerance: np.ndarray
    cell_sizes: np.ndarray


@record("ShapeParts")
@dataclass
class ShapeParts:
    """The basis of a family of shapes. Every rank has it whole.

    Attributes:
        network: The transformer.
        anchors: The states of unit loads, ``(loads, partitions)``; one row if it is not linear.
        linear: Whether the fields were found linear in the loads.
        box: Least and greatest corner of a box around the training shapes.
        outline: The shapes as a function of the parameters.
        centres: Features of some cells.
        errors: The root mean square held-out error of the cells that are nearest to each.
    """

    network: Network
    anchors: np.ndarray
    linear: bool
    box: np.ndarray
    outline: Outline
    centres: np.ndarray
    errors: np.ndarray


class ShapeBasis:
    """The partitions on this rank's cells of one shape. Calls that give fields are collective.

    Args:
        comm: The ranks.
        parts: What all shapes share.
        ports: The number of ports.
        shape: The mesh, or None for a query without one.
    """

    def __init__(
        self, comm: MPI.Intracomm, parts: ShapeParts, ports: int, shape: Shape | None
    ) -> None:
        assert parts.network.band is not None
        self._comm = comm
        self._ports = ports
        self._band = parts.network.band
        self.parts = parts
        self.shape = shape
        self.count = parts.anchors.shape[1]
        self.linear = parts.linear
        self.superposes = self._band.linear

    def __call__(self, point: Points) -> np.ndarray:
        """W at one point, ``(partitions, cells)``."""
        return self.parts.network(point.coordinates[:, : self._band.seen], self._features)[0]

    def states(self, points: Points) -> np.ndarray:
        """The states that the basis was built for, less the offset, ``(n, partitions)``."""
        amplitudes = points.features if self.superposes else np.ones((len(points.features), 1))
        return amplitudes @ self.parts.anchors

    def deviation(self, point: Points, excess: np.ndarray) -> np.ndarray:
        """The field's standard deviation in each cell, at one point."""
        parts = self.parts
        features = self._features
        nearest = KDTree(parts.centres).query(features, k=[1, 2, 3, 4][: len(parts.centres)])[1]
        errors = np.sqrt(np.mean(parts.errors[nearest] ** 2, axis=1))
        return parts.network.deviation(point, excess, features, self.states(point), errors)

    @cached_property
    def _features(self) -> np.ndarray:
        if self.shape is None:
            raise ValueError(
                "This model was trained on several meshes, so a field needs the mesh of its own "
                "shape: pass space=. Fluxes, bands and outputs need none."
            )
        return position_features(self._comm, self.shape, self.parts.box, self._ports)
