"""XDMF topologies to blocks of elements."""

from __future__ import annotations

import re
from xml.etree.ElementTree import Element

from mpi4py import MPI  # noqa: F401  (DOLFINx finds libmpi through it)

import dolfinx
import numpy as np

from dolfinx_whitneygp.meshes.cells import SERENDIPITY, lagrange_points
from dolfinx_whitneygp.meshes.raw import SHAPES, Block

_NAMES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "wedge": "prism",
    "hex": "hexahedron",
}
# Shape and number of nodes for the type codes of a Mixed topology.
_CODES = {
    1: ("point", 1),
    2: ("interval", 2),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}
_RUN = 4096  # Elements to look ahead, so that alternating types do not take quadratic time.


def topology_blocks(topology: Element, data: np.ndarray) -> list[Block]:
    """The elements of a ``<Topology>`` with the given data, in the file's order."""
    kind = topology.get("TopologyType") or topology.get("Type", "")
    data = data.astype(np.int64)
    first = int(topology.get("BaseOffset", 0))
    if kind.lower() == "mixed":
        return _mixed(data.ravel(), first)
    name, *digits = re.split(r"_?(\d+)$", kind.lower())
    shape = _NAMES.get(name, name)
    if shape not in SHAPES:
        raise ValueError(f"its topology type {kind!r} is not supported")
    count = int(digits[0] if digits else topology.get("NodesPerElement", SHAPES[shape][1]))
    return [Block(shape, data.reshape(-1, count) - first, _reference(shape, count))]


def _mixed(data: np.ndarray, first: int) -> list[Block]:
    """Split a stream of type codes and nodes, which count from ``first``, into runs of one type."""
    blocks = []
    references = {}
    while len(data):
        code = int(data[0])
        if code not in _CODES:
            raise ValueError(f"its Mixed topology has the unsupported type code {code}")
        shape, count = _CODES[code]
        head = [code, count] if code <= 2 else [code]  # Points and lines state their length.
        width = len(head) + count
        rows = data[: min(len(data) // width, _RUN) * width].reshape(-1, width)
        same = np.logical_and.accumulate((rows[:, : len(head)] == head).all(axis=1))
        if not same.any():
            raise ValueError("its Mixed topology is cut short, or has lines of several segments")
        if code not in references:
            references[code] = _reference(shape, count)
        blocks.append(Block(shape, rows[same, len(head) :] - first, references[code]))
        data = data[same.sum() * width :]
    return blocks


def _reference(shape: str, count: int) -> np.ndarray | None:
    """Reference positions of nodes in XDMF's order, which is that of VTK."""
    if shape in ("point", "prism", "pyramid"):
        return None
    # A serendipity cell has the leading nodes of the complete one.
    full = SERENDIPITY.get((shape, count), count)
    lagrange = lagrange_points(shape, full)
    if lagrange is None:
        return None
    try:
        order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(shape), full)
    except RuntimeError:
        return None
    return lagrange[1][np.argsort(order)][:count]
