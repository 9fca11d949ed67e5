"""Gmsh files to raw arrays."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from dolfinx_whitneygp.meshes.gmsh_elements import element_type
from dolfinx_whitneygp.meshes.msh_sections import Sections
from dolfinx_whitneygp.meshes.msh_tables import read_elements, read_entities, read_nodes
from dolfinx_whitneygp.meshes.raw import SHAPES, Block, RawMesh
from dolfinx_whitneygp.meshes.text import decode, read_narrow

# Format 2.0 states no dimension.
_NAME = re.compile(r'(?:([0-3])\s+)?(-?\d+)\s+(?:["“](.*)["”]|(\S.*))')


def read_msh(path: Path) -> RawMesh:
    """Read a Gmsh file of format 2.x or 4.x, text or binary."""
    notes: list[str] = []
    try:
        file = Sections(read_narrow(path))
        names = _names(path, file, notes)
        entities = read_entities(file)
        nodes = list(read_nodes(file))
        elements = list(read_elements(file, entities))
        if nodes and elements:
            numbers, points = _sorted_nodes(nodes)
            elements = [(kind, _rows(numbers, n), groups) for kind, n, groups in elements]
    except ImportError as error:
        raise ImportError(
            f"Reading {path} needs Gmsh, which does not load: {error}. Install the Python package "
            "gmsh (on ARM Linux, python-gmsh from conda-forge) and the system libraries that it "
            "names, or convert the mesh to XDMF with meshio."
        ) from error
    except ValueError as error:
        raise ValueError(
            f"{path} is damaged: {error}. "
            "Copy it again, or save it again from Gmsh in format 4.1 or 2.2."
        ) from error
    if not nodes or not elements:
        raise ValueError(
            f"{path} has no nodes or no elements: it is truncated, or was saved before meshing. "
            "Generate the mesh and save it again."
        )

    raw = RawMesh(points, [_block(path, kind, rows) for kind, rows, _ in elements], notes=notes)
    for dim in {block.dim for block in raw.elements}:
        named = {m: name for (d, m), name in names.items() if d in (None, dim)}
        columns = [
            (block, column)
            for block, (_, _, tags) in zip(raw.elements, elements)
            if block.dim == dim
            for column in tags.T
        ]
        _add_groups(raw, columns, named, file.version)
    raw.empty = {(d, m) for d, m in names if d is not None} - raw.names.keys()
    raw.names.update({group: names[group] for group in raw.empty})
    _note_losses(path, raw, max((dim for dim, _ in [*entities, *raw.empty]), default=0))
    return raw


def _names(path: Path, file: Sections, notes: list[str]) -> dict[tuple[int | None, int], str]:
    """The name of each group, by dimension and marker."""
    names = {}
    for body in (body for name, body in file.bodies if name == "PhysicalNames"):
        lines = [line.strip() for line in re.split("[\r\n]", decode(path, bytes(body), notes))]
        for line in [line for line in lines if line][1:]:
            if not (entry := _NAME.fullmatch(line)):
                raise ValueError(f"its section $PhysicalNames has the line {line!r}")
            if name := entry[3] or entry[4]:
                names[int(entry[1]) if entry[1] else None, int(entry[2])] = name
    return names


def _sorted_nodes(blocks: list[list[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct node numbers, and their points."""
    listed, points = (np.vstack(parts) for parts in zip(*blocks))
    numbers, first, index = np.unique(listed.ravel(), return_index=True, return_inverse=True)
    if not np.array_equal(points[first[index]], points, equal_nan=True):
        raise ValueError("it gives one number to nodes in different places")
    return numbers, points[first]


def _rows(numbers: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The place of each node among the sorted numbers."""
    if not (known := np.isin(nodes, numbers)).all():
        raise ValueError(f"an element has the node {nodes[~known][0]}, which is not listed")
    return np.searchsorted(numbers, nodes)


def _block(path: Path, kind: int, rows: np.ndarray) -> Block:
    """Elements of one of Gmsh's types, on the reference cell of Basix."""
    name, count, coordinates = element_type(kind)
    shape = name.split()[0].lower().replace("line", "interval")
    if shape not in SHAPES or count < SHAPES[shape][1]:
        raise ValueError(
            f"{path} has elements of type {name}, which DOLFINx lacks. "
            "Mesh with triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    reference = np.reshape(coordinates, (count, -1))
    if shape in ("interval", "quadrilateral", "hexahedron"):
        reference = (reference + 1) / 2
    return Block(shape, rows, reference)


def _add_groups(
    raw: RawMesh, columns: list[tuple[Block, np.ndarray]], named: dict[int, str], version: float
) -> None:
    """Mark the blocks of one dimension, each given with a physical tag of each element.

    Format 4.x has a minus sign for a member that is turned round, and in 2.x Gmsh drops the sign
    of a negative group. A name tells which number is meant.
    """
    tags = np.array(sorted({t for _, column in columns for t in np.unique(column)}), np.int64)
    has_name = np.isin(tags, [*named])
    other_has = np.isin(-tags, [*named])
    signed = tags < 0 if version >= 4 else other_has & ~np.isin(-tags, tags)
    markers = np.where(signed & ~has_name, -tags, tags)
    for block, column in columns:
        # Format 2.x has 0 for no group, so only a name can make it one.
        if (keep := (column != 0) | (version >= 4 or 0 in named)).any():
            values = markers[np.searchsorted(tags, column[keep])]
            raw.marked.append(Block(block.shape, block.nodes[keep], markers=values))
    if columns:
        dim = columns[0][0].dim
        raw.names.update({(dim, m): named[m] for m in markers.tolist() if m in named})


def _note_losses(path: Path, raw: RawMesh, stated: int) -> None:
    """Note what the file speaks of but does not hold."""
    dim = max(block.dim for block in raw.elements)
    if dim < stated:
        raw.notes.append(
            f"{path} has a geometry of dimension {stated}, but only elements of dimension "
            f"{dim}. If cells are missing, put them in a physical group: Gmsh saves no others."
        )
    if raw.empty:
        raw.notes.append(
            f"{path} names the groups {[raw.names[group] for group in sorted(raw.empty)]}, but "
            "has no element in them. If it should, save it in format 4.1 or with Mesh.SaveAll = 0."
        )
