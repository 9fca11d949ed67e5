"""XDMF files to raw arrays."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial import KDTree

from dolfinx_whitneygp.meshes.raw import Block, RawMesh
from dolfinx_whitneygp.meshes.xdmf_document import Document
from dolfinx_whitneygp.meshes.xdmf_topology import topology_blocks

# Attributes that hold markers by convention, the most trusted first.
_PREFERRED = ("gmsh:physical", "name_to_read", "medit:ref", "cell_tags", "facet_tags")
# A point matches the nearest node if that is within this share of the distance to the second
# nearest. Such a rule holds in any unit, and for rounded coordinates.
_MATCH = 1e-2


def read_xdmf(path: Path) -> RawMesh:
    """Read the first grid of the highest dimension as the mesh, and the markers of all grids."""
    notes: list[str] = []
    with _explained(path):
        grids = _read_grids(Document(path, notes), None)
    main = max(grids, key=lambda grid: max((b.dim for b in grid.elements), default=0))
    raw = RawMesh(main.points, main.elements, notes=notes)
    for grid in grids:
        _add_groups(path, raw, grid)
    return raw


def add_facets(path: Path, raw: RawMesh) -> None:
    """Add the markers of a second file, whose points may be numbered differently."""
    with _explained(path):
        grids = _read_grids(Document(path, raw.notes), raw.points)
    dim = max((b.dim for b in raw.elements), default=0) - 1
    if not any(b.dim == dim for grid in grids for b in grid.marked):
        raise ValueError(
            f"{path} has no markers on elements of dimension {dim}. Give as facets= a file with "
            "the mesh's facets and an integer attribute on them."
        )
    known = len(raw.marked)
    for grid in grids:
        grid.marked = [b for b in grid.marked if b.dim == dim]
        _add_groups(path, raw, grid)
    if not any((b.vertices >= 0).all(axis=1).any() for b in raw.marked[known:]):
        raise ValueError(
            f"No facet in {path} lies on the mesh's points. "
            "Export both files from the same mesh, in the same units."
        )


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Add the file and the remedy to an error of parsing."""
    try:
        yield
    except (ValueError, SyntaxError) as error:
        cause = error if isinstance(error, ValueError) else f"truncated or bad XML ({error})"
        raise ValueError(
            f"{path} cannot be read as an XDMF mesh: {cause}. "
            "Copy it again, or write it again with DOLFINx or meshio."
        ) from error


def _read_grids(document: Document, points: np.ndarray | None) -> list[RawMesh]:
    """Each grid with a topology. One with no geometry takes the last that was seen."""
    nodes = document.root.findall("Domain/Grid")
    plain = [g for g in nodes if g.get("GridType", "Uniform") == "Uniform"]
    grids = []
    geometries: dict[Element, np.ndarray] = {}
    # Collections are time series of fields. They matter only if they hold the one mesh.
    for node in plain or document.root.findall("Domain/Grid/Grid")[:1]:
        if (topology := document.part(node, "Topology")) is None:
            continue
        if geometry := document.part(node, "Geometry"):
            owner, element = geometry
            if element not in geometries:
                geometries[element] = _points(owner, element)
            points = geometries[element]
        if points is None:
            raise ValueError("it has no geometry; a file of markers alone is given as facets=")
        owner, element = topology
        blocks = topology_blocks(element, owner.array(element))
        for block in blocks:
            block.nodes[(block.nodes < 0) | (block.nodes >= len(points))] = -1
        marked = _marked(document, node, blocks) if plain else []
        grids.append(RawMesh(points, blocks, marked, _names(document)))
    if not grids:
        raise ValueError("it has no grid with a topology")
    return grids


def _points(document: Document, geometry: Element) -> np.ndarray:
    """The coordinates of a ``<Geometry>``."""
    kind = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
    if kind not in ("X", "XY", "XYZ"):
        raise ValueError(f"its geometry type {kind!r} is not supported")
    data = document.array(geometry).astype(np.float64)
    return data if data.ndim == 2 else data.reshape(-1, len(kind))


def _marked(document: Document, grid: Element, blocks: list[Block]) -> list[Block]:
    """The elements that the grid's marker attribute, if it has one, puts in a group."""
    sizes = [len(block.nodes) for block in blocks]
    attributes = {
        a.get("Name", ""): a for a in grid.findall("Attribute") if a.get("Center") == "Cell"
    }
    others = [name for name in attributes if not name.startswith("gmsh:")]
    for name in [name for name in _PREFERRED if name in attributes] + others:
        values = document.array(attributes[name]).ravel()
        if len(values) != sum(sizes) or not np.array_equal(values, np.round(values)):
            continue
        # Legacy FEniCS leaves the largest size_t on unmarked entities, and Gmsh leaves 0.
        size = np.abs(values.astype(np.float64))
        valid = (size < 2**63) & (size != 2**32 - 1) & ((size != 0) | (name != "gmsh:physical"))
        cuts = np.cumsum(sizes)[:-1]
        return [
            Block(block.shape, block.nodes[keep], markers=markers[keep].astype(np.int64))
            for block, markers, keep in zip(blocks, np.split(values, cuts), np.split(valid, cuts))
            if keep.any()
        ]
    return []


def _names(document: Document) -> dict[tuple[int, int], str]:
    """Group names, where a version of meshio has stored them."""
    return {
        (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
        for information in document.root.iter("Information")
        if (text := (information.text or "").strip()).startswith("<main>")
        for entry in ElementTree.fromstring(text).findall("map[@key][@dim]")
    }


def _add_groups(path: Path, raw: RawMesh, grid: RawMesh) -> None:
    """Add a grid's marked elements to the mesh, in the mesh's numbering."""
    if not grid.marked:
        return
    if shared := _group_keys(raw) & _group_keys(grid):
        raw.notes.append(
            f"{path}: the markers {sorted({m for _, m in shared})} occur in several sets of tags, "
            "and each is read as one group. Use distinct markers to keep the sets apart."
        )
    rows = np.append(_match(raw, grid.points), -1)  # A missing point stays missing.
    raw.marked += [Block(b.shape, rows[b.nodes], markers=b.markers) for b in grid.marked]
    raw.names.update(grid.names)


def _group_keys(raw: RawMesh) -> set[tuple[int, int]]:
    """Dimension and marker of each group."""
    return {(b.dim, int(m)) for b in raw.marked if b.markers is not None for m in set(b.markers)}


def _match(raw: RawMesh, points: np.ndarray) -> np.ndarray:
    """The mesh's row for each of the points, or -1."""
    width = min(points.shape[1], raw.points.shape[1])  # One file may have had z pruned.
    if np.array_equal(points[:, :width], raw.points[:, :width], equal_nan=True):
        return np.arange(len(points))
    used = np.zeros(len(raw.points) + 1, dtype=bool)
    for block in raw.elements:
        used[block.nodes] = True
    rows = np.flatnonzero(used[:-1] & np.isfinite(raw.points).all(axis=1))
    tree = KDTree(raw.points[rows, :width])
    distance, nearest = tree.query(np.nan_to_num(points[:, :width]), k=2)
    matches = distance[:, 0] <= _MATCH * distance[:, 1]
    return np.where(matches, np.append(rows, -1)[nearest[:, 0]], -1)
