"""Physical groups: found among the cells on rank 0, then dealt out as mesh tags."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (DOLFINx finds libmpi through it)

import dolfinx
import numpy as np
from scipy import sparse

from dolfinx_whitneygp.meshes.cells import Cells
from dolfinx_whitneygp.meshes.raw import RawMesh, label_rows


class GroupTags(dolfinx.mesh.MeshTags):
    """Mesh tags that also know the names and the whole extent of their groups.

    This is a ``dolfinx.mesh.MeshTags``, which `read_mesh` gives. An entity has only one tag value.
    Where groups overlap, that is the marker of the smallest group, and on a tie the lowest marker.

    Attributes:
        names: The marker of each named group. It is the same on all ranks.
        members: For each marker, the sorted local indices of the whole group, ghosts included.
            Every marker is a key on every rank.
    """

    def __init__(
        self, tags: dolfinx.mesh.MeshTags, names: dict[str, int], members: dict[int, np.ndarray]
    ) -> None:
        """Add names and members to plain tags."""
        super().__init__(tags._cpp_object)
        self.names = names
        self.members = members


@dataclass
class Groups:
    """The groups of one dimension.

    Attributes:
        markers: Their markers, from the smallest group to the largest.
        names: Marker of each named group.
        table: Entry ``(cell, g * n + e)`` is set if entity ``e`` of the cell's ``n`` belongs to
            the group ``markers[g]``.
    """

    markers: list[int]
    names: dict[str, int]
    table: sparse.csr_array


def find_groups(path: Path, raw: RawMesh, cells: Cells, dim: int) -> Groups:
    """Match marked elements with the cells' entities, and note those that match none."""
    blocks = [b for b in raw.marked if b.dim == dim]
    entities = cells.entities(dim)
    count, width = entities.shape[1:]
    entities = entities.reshape(-1, width)
    rows = [np.empty((0, width), np.int64)]
    values = [np.empty(0, np.int64)]
    for block in blocks:
        assert block.markers is not None
        vertices = block.vertices
        fits = vertices.shape[1] == width  # A quadrilateral is no facet of a tetrahedron.
        rows.append(vertices if fits else np.full((len(vertices), width), -1))
        values.append(block.markers)
    marked = np.vstack(rows)
    given = np.concatenate(values)
    markers = np.union1d(given, np.array([m for d, m in raw.empty if d == dim], dtype=np.int64))
    if (large := markers != markers.astype(np.int32)).any():
        raw.notes.append(
            f"{path}: the markers {markers[large][:5].tolist()} do not fit the 32 bits of a mesh "
            "tag, and their groups are left out. Give them smaller numbers."
        )
        markers = markers[~large]
        keep = given == given.astype(np.int32)
        marked = marked[keep]
        given = given[keep]
    group = np.searchsorted(markers, given)

    # Only entities whose vertices all occur in marked elements can match. Equal rows get one label,
    # so a marked element is found if the first row with its label is such an entity.
    near = np.flatnonzero(np.isin(entities, marked).all(axis=1))
    first, labels = label_rows(np.vstack([entities[near], marked]))
    own, theirs = np.split(labels, [len(near)])
    found = first[theirs] < len(near)
    for g, strays in zip(*np.unique(group[~found], return_counts=True)):
        name = raw.names.get((dim, markers[g]))
        raw.notes.append(
            f"{path}: {strays} elements of group {f'{name!r} ' if name else ''}(dimension {dim}, "
            f"marker {markers[g]}) are part of no cell and are left out. If they belong to the "
            "mesh, embed them or fragment the geometry, and mesh again."
        )

    membership = _table(theirs[found], group[found], (len(first), len(markers)))
    order = np.argsort(np.bincount(membership.indices, minlength=len(markers)), kind="stable")
    entity, g = membership[own].nonzero()
    cell, local = np.divmod(near[entity], count)
    table = _table(
        cell, np.argsort(order)[g] * count + local, (len(cells.nodes), len(markers) * count)
    )
    return Groups(markers[order].tolist(), _names(path, raw, dim, markers.tolist()), table)


def _names(path: Path, raw: RawMesh, dim: int, markers: list[int]) -> dict[str, int]:
    """The marker of each name. One that several groups share would stand for a part only."""
    found: dict[str, list[int]] = {}
    for marker in markers:
        if name := raw.names.get((dim, marker)):
            found.setdefault(name, []).append(marker)
    if shared := {name: these for name, these in found.items() if len(these) > 1}:
        raw.notes.append(
            f"{path}: groups of dimension {dim} share a name, {shared}. Use their markers, or "
            "give each a name of its own."
        )
    return {name: these[0] for name, these in found.items() if name not in shared}


def _table(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """A Boolean matrix with the given entries set."""
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)


def distribute_groups(mesh: dolfinx.mesh.Mesh, dim: int, groups: Groups | None) -> GroupTags:
    """Tags of owned and ghost entities from the groups that rank 0 holds. Collective."""
    topology = mesh.topology
    wanted = mesh.comm.gather(np.asarray(topology.original_cell_index))
    mine = mesh.comm.scatter(
        groups and [Groups(groups.markers, groups.names, groups.table[c]) for c in wanted]
    )
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    count = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dim)
    cell, column = mine.table.nonzero()
    group, local = np.divmod(column, count)
    entity = topology.connectivity(topology.dim, dim).array.reshape(-1, count)[cell, local]

    index_map = topology.index_map(dim)
    table = _table(group, entity, (len(mine.markers), index_map.size_local + index_map.num_ghosts))
    entity = table.indices.astype(np.int32)
    members = dict(sorted(zip(mine.markers, np.split(entity, table.indptr[1:-1]))))
    indices, smallest = np.unique(entity, return_index=True)
    values = np.repeat(np.array(mine.markers, dtype=np.int32), np.diff(table.indptr))[smallest]
    return GroupTags(dolfinx.mesh.meshtags(mesh, dim, indices, values), mine.names, members)
