"""From a file's elements to the cells and coordinates that DOLFINx accepts."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import basix
import numpy as np

from dolfinx_whitneygp.meshes.raw import SHAPES, Block, RawMesh, label_rows

# By shape and number of nodes of a serendipity cell, the nodes of the complete one.
SERENDIPITY = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}
_MAX_DEGREE = 10  # The highest that Gmsh makes.
# A coordinate is constant if it varies by less than this share of the mesh's extent, plus so many
# units in the last place of its value.
_FLAT = 1e-12
_ULPS = 16
_SAME_NODE = 1e-6  # A distance on the reference cell, whose nodes are at least 0.1 apart.


@dataclass
class Cells:
    """Distinct Lagrange cells of one type.

    Attributes:
        shape: Name of the cell type.
        degree: Degree of the geometry.
        nodes: Rows of the file's points, in Basix's order, ``(cells, k)``.
        points: The file's points, then any that were added.
    """

    shape: str
    degree: int
    nodes: np.ndarray
    points: np.ndarray

    def entities(self, dim: int) -> np.ndarray:
        """Sorted vertices of each cell's entities, ``(cells, entities, vertices)``."""
        return np.sort(self.nodes[:, basix.topology(basix.CellType[self.shape])[dim]], axis=2)

    def most_cells_at_a_facet(self) -> int:
        """Two, or more where the mesh branches."""
        facets = self.entities(SHAPES[self.shape][0] - 1)
        return int(np.bincount(label_rows(facets.reshape(-1, facets.shape[2]))[1]).max(initial=2))

    def compact(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and points without the unused points and the constant coordinates."""
        used, nodes = np.unique(self.nodes, return_inverse=True)
        points = self.points[used]
        extent = np.ptp(points, axis=0)
        noise = _FLAT * extent.max() + _ULPS * np.spacing(np.abs(points).max(axis=0))
        keep = extent > noise
        keep[np.argsort(-extent, kind="stable")[: SHAPES[self.shape][0]]] = True
        return nodes.reshape(self.nodes.shape), points[:, keep]


def lagrange_points(shape: str, count: int) -> tuple[int, np.ndarray] | None:
    """Degree and nodes of the Lagrange cell with ``count`` nodes, if there is one."""
    cell = basix.CellType[shape]
    for degree in range(1, _MAX_DEGREE + 1):
        if basix.polynomials.dim(basix.PolynomialType.legendre, cell, degree) == count:
            element = basix.create_element(
                basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
            )
            return degree, element.points
    return None


def select_cells(path: Path, raw: RawMesh) -> Cells:
    """The elements of the highest dimension, each once, as Lagrange cells."""
    block = _single_block(path, raw)
    count: int = block.nodes.shape[1]
    if block.nodes.min() < 0 or not np.isfinite(raw.points[np.unique(block.nodes)]).all():
        raise ValueError(
            f"{path} has cells whose nodes are missing or not finite. Export the mesh again."
        )
    if collapsed := np.sum((np.diff(block.vertices, axis=1) == 0).any(axis=1)):
        raise ValueError(
            f"{path} has {collapsed} collapsed cells, which repeat a vertex. "
            "Mesh again with triangles or tetrahedra."
        )
    if raw.points.shape[1] < block.dim:
        raise ValueError(
            f"{path} has {block.shape} cells but {raw.points.shape[1]} coordinates a point. "
            "Export the mesh again with all its coordinates."
        )
    complete = SERENDIPITY.get((block.shape, count), count)
    lagrange = lagrange_points(block.shape, complete)
    if lagrange is None or block.reference is None:
        raise ValueError(
            f"{path} has {block.shape} cells with {count} nodes, which cannot be read. Save "
            "complete elements (Mesh.SecondOrderIncomplete = 0) in a Gmsh file, or use order 2."
        )
    degree, target = lagrange
    distance = np.linalg.norm(target[:, None] - block.reference, axis=2)
    cells = Cells(block.shape, degree, block.nodes[:, distance.argmin(axis=1)], raw.points)
    if complete > count:
        _add_centres(cells, block, target, np.flatnonzero(distance.min(axis=1) > _SAME_NODE))
    return cells


def _single_block(path: Path, raw: RawMesh) -> Block:
    """All cells in one block, in the order of their first appearance."""
    dim = max((b.dim for b in raw.elements if len(b.nodes)), default=0)
    if dim == 0:
        raise ValueError(f"{path} has no cells. Generate the mesh and save it again.")
    blocks = [b for b in raw.elements if b.dim == dim and len(b.nodes)]
    kinds: Counter[str] = Counter()
    for b in blocks:
        kinds[f"{b.shape} cells of {b.nodes.shape[1]} nodes"] += len(b.nodes)
    if len(kinds) > 1 or blocks[0].shape in ("prism", "pyramid"):
        raise ValueError(
            f"{path} has {' and '.join(f'{n} {kind}' for kind, n in kinds.items())}, but a mesh "
            "must have one cell type of one order: intervals, triangles, quadrilaterals, "
            "tetrahedra or hexahedra. In Gmsh, remove Recombine to get triangles or tetrahedra, or "
            "set Mesh.SubdivisionAlgorithm to 1 (all quadrilaterals) or 2 (all hexahedra)."
        )
    block = Block(blocks[0].shape, np.vstack([b.nodes for b in blocks]), blocks[0].reference)
    block.nodes = block.nodes[np.sort(label_rows(block.vertices)[0])]
    return block


def _add_centres(cells: Cells, block: Block, target: np.ndarray, missing: np.ndarray) -> None:
    """Give serendipity cells the face and cell centres that leave their geometry unchanged."""
    element = basix.create_element(
        basix.ElementFamily.serendipity,
        basix.CellType[block.shape],
        2,
        basix.LagrangeVariant.legendre,
        basix.DPCVariant.legendre,
    )
    at_nodes, at_centres = (
        element.tabulate(0, np.ascontiguousarray(x))[0, :, :, 0]
        for x in (block.reference, target[missing])
    )
    x = cells.points[block.nodes]
    # Offsets from a vertex keep a constant coordinate exactly constant.
    centres = x[:, :1] + at_centres @ np.linalg.inv(at_nodes) @ (x - x[:, :1])
    for dim in range(2, block.dim + 1):
        owners = cells.entities(dim)
        columns, missing = np.split(missing, [owners.shape[1]])
        new, centres = np.split(centres, [owners.shape[1]], axis=1)
        first, labels = label_rows(owners.reshape(-1, owners.shape[2]))
        cells.nodes[:, columns] = len(cells.points) + labels.reshape(len(owners), -1)
        cells.points = np.vstack([cells.points, new.reshape(len(labels), -1)[first]])
