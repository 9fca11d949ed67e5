"""A mesh's nodes in other places, for a moment."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import dolfinx
import numpy as np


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
