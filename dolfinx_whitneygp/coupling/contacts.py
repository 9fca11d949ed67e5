"""Which ports of which parts touch.

A k-d tree gives the pairs of parts whose boxes meet. Pairs of the same two models in the same
relative pose are alike, so each such pose is looked at once: a lattice of any size has a handful.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_whitneygp.coupling.component import Component
from dolfinx_whitneygp.coupling.part import Places
from dolfinx_whitneygp.coupling.ports import PortBasis
from dolfinx_whitneygp.fine.physics.discrete.pieces import facet_pairs
from dolfinx_whitneygp.fine.physics.discrete.surface import Surface
from dolfinx_whitneygp.model.surrogate import Surrogate

#: Of a facet's size: the gap between two meshes of one curved surface is less.
NEAR = 0.1
#: Likewise: ports this near were meant to touch. A deeper overlap holds the cells' midpoints.
_MISSED = 0.75
_COVERED = 0.99  # of a port's area, that must lie on the other
_SHIFTED = 1e-2  # of a port's radius: by which two centroids may differ
_OPPOSITE = -0.5  # the cosine of two normals that face each other
_INSIDE = 0.75  # a winding number: it is 1/2 on the boundary, and rough beside it
_PROBES = 256  # cells of a part that are looked for in another
_SAME_PLACE = 1e-7  # of a part's size
_SAME_TURN = 1e-11  # a vector is conserved no better than the rotations agree


@dataclass
class Outline:
    """What tells whether a model's parts touch or overlap others.

    Attributes:
        boundary: The whole boundary of its mesh.
        inner: The midpoints of the cells there.
        corners: The two opposite corners of a box that holds it, with some room.
    """

    boundary: Surface
    inner: np.ndarray
    corners: np.ndarray

    @staticmethod
    def of(model: Surrogate) -> Outline:
        """The outline of a model's mesh, on all its ranks. Collective."""
        space = model.space
        pairs = facet_pairs(space.mesh)
        with model.trained.fields.unmoved():
            boundary = Surface.of(space.mesh, pairs, 1).gathered(space.comm)
        inner = np.concatenate(space.comm.allgather(space.centroids[pairs[:, 0]]))
        points = np.vstack([boundary.flat, *boundary.vertices])
        room = _MISSED * boundary.sizes.max()
        return Outline(boundary, inner, np.array([points.min(0) - room, points.max(0) + room]))

    def holds(self, points: np.ndarray) -> bool:
        """Whether any of some points is inside."""
        low, high = self.corners
        points = points[((points > low) & (points < high)).all(1)]
        points = points[:: len(points) // _PROBES + 1]
        return bool((self.boundary.encloses(points) > _INSIDE).any())


class Contact(NamedTuple):
    """Two ports that fit, in all pairs of parts that have one pose.

    The joint's unknowns are the master's coefficients, and the other port has their projection.

    Attributes:
        masters: The row in the `Places` of each part whose port has the more shapes.
        master_port: That port.
        slaves: The other parts.
        slave_port: Their port.
        projection: The slave's coefficients, by the master's.
    """

    masters: np.ndarray
    master_port: int
    slaves: np.ndarray
    slave_port: int
    projection: np.ndarray


class _Pose(NamedTuple):
    """Takes points from the second part's mesh to the first one's."""

    rotation: np.ndarray
    offset: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return points @ self.rotation.T + self.offset

    @property
    def inverse(self) -> _Pose:
        return _Pose(self.rotation.T, -self.offset @ self.rotation)


def boxes(places: Places, outlines: Sequence[Outline]) -> tuple[np.ndarray, np.ndarray]:
    """The centre of each part's box in the world, and its half-widths."""
    low, high = np.stack([outline.corners for outline in outlines], axis=1)[:, places.models]
    centres = np.matvec(places.rotations, (low + high) / 2) + places.offsets
    return centres, np.matvec(np.abs(places.rotations), (high - low) / 2)


def contacts(
    places: Places,
    is_own: np.ndarray,
    components: Sequence[Component],
    outlines: Sequence[Outline],
    gaps: list[str],
) -> Iterator[Contact]:
    """The contacts between the parts in the mask ``is_own`` and any others.

    A message for each pair of ports that narrowly miss each other is appended to ``gaps``.

    Raises:
        ValueError: If parts overlap, or ports touch that cannot be joined.
    """
    for pairs, pose in _poses(places, is_own, outlines):
        numbers = places.indices[pairs[0]].tolist()
        first, second = places.models[pairs[0]].tolist()
        is_inside = outlines[first].holds(pose(outlines[second].inner))
        if is_inside or outlines[second].holds(pose.inverse(outlines[first].inner)):
            raise ValueError(
                f"Parts {numbers[0]} and {numbers[1]} overlap. Check their offsets and rotations: "
                "a part turns about the origin of its mesh, and is then moved."
            )
        for (i, a), (j, b) in itertools.product(
            enumerate(components[first].ports), enumerate(components[second].ports)
        ):
            words = f"Port {a.name!r} of part {numbers[0]} and port {b.name!r} of part {numbers[1]}"
            if not _fit(a, b, pose, words, gaps):
                continue
            if refused := next((port for port in (a, b) if port.refusal), None):
                raise ValueError(
                    f"{words} touch, but {refused.name!r} cannot be joined: {refused.refusal}. "
                    "Train it with the value of the unknown there as its entry."
                )
            turn = components[first].turns(pose.rotation[None])[0]
            if a.size >= b.size:
                yield Contact(pairs[:, 0], i, pairs[:, 1], j, _projection(a, b, pose, turn))
            else:
                projection = _projection(b, a, pose.inverse, turn.T)
                yield Contact(pairs[:, 1], j, pairs[:, 0], i, projection)


def _poses(
    places: Places, is_own: np.ndarray, outlines: Sequence[Outline]
) -> Iterator[tuple[np.ndarray, _Pose]]:
    """The pairs of rows that have each pose. The first of a pair is the user's earlier part."""
    centres, halves = boxes(places, outlines)
    groups = [np.flatnonzero(places.models == model) for model in np.unique(places.models)]
    trees = [(rows, KDTree(centres[rows]), halves[rows].max()) for rows in groups]
    for (rows, tree, reach), (others, other, more) in itertools.product(trees, repeat=2):
        near = tree.sparse_distance_matrix(other, reach + more, p=np.inf, output_type="ndarray")
        a, b = rows[near["i"]], others[near["j"]]
        is_kept = (places.indices[a] < places.indices[b]) & (is_own[a] | is_own[b])
        a, b = a[is_kept], b[is_kept]
        meets = (np.abs(centres[a] - centres[b]) < halves[a] + halves[b]).all(1)
        a, b = a[meets], b[meets]
        if not len(a):
            continue
        rotations = places.rotations[a].swapaxes(1, 2) @ places.rotations[b]
        offsets = np.vecmat(places.offsets[b] - places.offsets[a], places.rotations[a])
        keys = [rotations.reshape(len(a), -1) / _SAME_TURN, offsets / (_SAME_PLACE * reach)]
        labels = labels_of(np.rint(np.hstack(keys)).astype(np.int64))
        order = np.lexsort((places.indices[a], labels))
        for own in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            yield np.column_stack([a[own], b[own]]), _Pose(rotations[own[0]], offsets[own[0]])


def labels_of(table: np.ndarray) -> np.ndarray:
    """``np.unique(table, axis=0, return_inverse=True)[1]`` of integers, a column at a time."""
    labels = np.zeros(len(table), np.int64)
    for column in table.T:
        if len(column) and np.ptp(column):
            values, own = np.unique(column, return_inverse=True)
            labels = np.unique(labels * len(values) + own, return_inverse=True)[1]
    return labels


def _fit(first: PortBasis, second: PortBasis, pose: _Pose, words: str, gaps: list[str]) -> bool:
    """Whether two ports cover each other. Raises ValueError if they do so only in part."""
    a, b = first.geometry[0], second.geometry[0]
    size = max(a.sizes.max(), b.sizes.max())
    room = _MISSED * size
    points = pose(b.flat)
    if (points.min(0) > a.flat.max(0) + room).any() or (points.max(0) < a.flat.min(0) - room).any():
        return False
    near_b, over_b = _shares(a, b, pose)
    near_a, over_a = _shares(b, a, pose.inverse)
    shift = np.linalg.norm(pose(b.centre) - a.centre)
    if min(near_a, near_b) >= _COVERED and shift <= _SHIFTED * a.radius + NEAR * size:
        return True
    if over_a or over_b:
        raise ValueError(
            f"{words} overlap but do not fit: they share {near_a:.0%} and "
            f"{near_b:.0%} of their areas. Move one part, or train one with ports that fit."
        )
    if _shares(a, b, pose, _MISSED)[1] > 1 - _COVERED:
        gap = (pose(b.centre) - a.centre) @ (a.shares @ a.normals.reshape(a.flat.shape))
        if gap < 0:
            raise ValueError(f"{words} overlap by {-gap:.3g}. Check the parts' offsets.")
        gaps.append(f"{words} are {gap:.3g} apart, and so are not joined.")
    return False


def _shares(
    surface: Surface, other: Surface, pose: _Pose, near: float = NEAR
) -> tuple[float, float]:
    """Of the other's area, the share that faces the surface from near, and that right over it."""
    found = surface.locate(pose(other.flat))
    normals = other.normals.reshape(other.flat.shape) @ pose.rotation.T
    faces = np.vecdot(normals, surface.normals[found.facets, 0]) < _OPPOSITE
    sizes = np.repeat(other.sizes, other.weights.shape[1])
    is_near = faces & (found.gap < near * np.maximum(sizes / surface.sizes[found.facets], 1))
    return float(other.shares @ is_near), float(other.shares @ (is_near & (found.beside <= 0)))


def _projection(master: PortBasis, slave: PortBasis, pose: _Pose, turn: np.ndarray) -> np.ndarray:
    """The mortar matrix, on the slave's facets. It keeps constants, and so conserves totals."""
    surface, shapes = master.geometry
    own, own_shapes = slave.geometry
    points, shares, located = own.refined(own.degree_for(surface))
    theirs = surface.evaluate(shapes, surface.locate(pose(points)))
    return np.einsum(
        "p,psi,ts,ptj->ij", shares, own.evaluate(own_shapes, located), turn, theirs, optimize=True
    )
