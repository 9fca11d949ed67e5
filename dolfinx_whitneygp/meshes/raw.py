"""A mesh file's content as plain arrays, whatever its format."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

# Dimension and number of vertices of each shape.
SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}


@dataclass
class Block:
    """Elements of one type.

    Attributes:
        shape: A key of ``SHAPES``.
        nodes: Rows of the file's points, ``(elements, k)``, vertices first; -1 for no such point.
        reference: Where the nodes lie on Basix's reference cell, ``(k, dim)``, if that is known.
        markers: A group of each element, ``(elements,)``, if the block marks elements.
    """

    shape: str
    nodes: np.ndarray
    reference: np.ndarray | None = None
    markers: np.ndarray | None = None

    @property
    def dim(self) -> int:
        """Topological dimension."""
        return SHAPES[self.shape][0]

    @property
    def vertices(self) -> np.ndarray:
        """Sorted vertices, which identify an element whatever its order and orientation."""
        return np.sort(self.nodes[:, : SHAPES[self.shape][1]], axis=1)


@dataclass
class RawMesh:
    """Everything that is needed of a file.

    Attributes:
        points: Coordinates, ``(nodes, 1 to 3)``.
        elements: All elements. Those of the highest dimension are the cells, in the file's order.
        marked: Blocks with markers. An element appears once for each of its groups.
        names: Name of each named group, by dimension and marker.
        empty: The named groups that have no elements.
        notes: What the user should be warned of.
    """

    points: np.ndarray
    elements: list[Block] = field(default_factory=list)
    marked: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    empty: set[tuple[int, int]] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def label_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows, several times faster than ``np.unique(axis=0)``.

    Returns:
        The first row with each label, and the label of each row.
    """
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), dtype=bool)
    new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(new) - 1
    return order[new], labels
