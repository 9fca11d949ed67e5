"""Where each cell stood in the mesh's file."""

from __future__ import annotations

from typing import Any

import numpy as np


def file_order(mesh: Any) -> np.ndarray:
    """For each owned cell, its place among the cells of the file. Not collective."""
    topology = mesh.topology
    return topology.original_cell_index[: topology.index_map(topology.dim).size_local]
