"""Where each cell stood in the mesh's file."""

from __future__ import annotations

from typing import Any
from weakref import WeakSet

import numpy as np

# DOLFINx numbers the cells of any mesh as they were handed to it, and keeps no trace of whether a
# file, a refinement or Gmsh's regrouping by entity gave that order. So the reader has to say.
_IN_FILE_ORDER: WeakSet[Any] = WeakSet()


def record_file_order(mesh: Any) -> None:
    """Note that a mesh was built from the cells of a file, in their order."""
    _IN_FILE_ORDER.add(mesh)


def file_order(mesh: Any) -> np.ndarray:
    """For each owned cell, its place among the distinct cells of the file. Not collective.

    Raises:
        ValueError: The mesh did not come from `read_mesh`.
    """
    if mesh not in _IN_FILE_ORDER:
        raise ValueError(
            'cell_order="original" follows the file that read_mesh read, but this mesh did not '
            "come from read_mesh. A submesh, a refined mesh and a mesh that Dataset.load rebuilt "
            "have no file, and dolfinx.io.gmsh reorders the cells. Build the space on the mesh "
            "from read_mesh (and pass that space to Dataset.load), or give a Function, or values "
            "in the order of space.centroids. For a mesh straight from create_mesh or XDMFFile, "
            "those are values[mesh.topology.original_cell_index]."
        )
    topology = mesh.topology
    return topology.original_cell_index[: topology.index_map(topology.dim).size_local]
