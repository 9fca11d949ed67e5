"""Context managers that move a mesh's nodes, and put them back afterwards."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import dolfinx
import numpy as np

from dolfinx_whitneygp.fine.space import FineSpace


@contextmanager
def placed(mesh: dolfinx.mesh.Mesh, nodes: np.ndarray | None) -> Iterator[None]:
    """The mesh with these ``geometry.x``, or with None as it is. Not collective."""
    if nodes is None:
        yield
        return
    before = mesh.geometry.x.copy()
    mesh.geometry.x[:] = nodes
    try:
        yield
    finally:
        mesh.geometry.x[:] = before


def unmoved(space: FineSpace, moves: bool) -> AbstractContextManager[None]:
    """If its nodes are an input, the mesh as the space was built on it. Not collective."""
    return placed(space.mesh, space.nodes if moves else None)
