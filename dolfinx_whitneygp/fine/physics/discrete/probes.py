"""A field's value at a point, as weights on the unknown's degrees of freedom."""

from __future__ import annotations

import dolfinx
import numpy as np

from dolfinx_whitneygp.fine.physics.discrete.unknown import Field, Unknown
from dolfinx_whitneygp.fine.space import FineSpace

#: By how much round-off may put a point of the boundary outside a cell's box, as a share of the
#: mesh's size; and outside the reference cell.
_BOX_SLACK = 1e-9
_CELL_SLACK = 1e-8


def weights_at(
    space: FineSpace, unknown: Unknown, field: Field, point: np.ndarray, name: str
) -> np.ndarray:
    """The field's basis at a point, ``(components, dofs)``; zero on all ranks but one. Collective.

    Raises:
        ValueError: If the point, which is that of the output ``name``, is outside the mesh.
    """
    rank, cell = _cell_of(space, point, name)
    weights = np.zeros((field.size, unknown.size))
    functions = unknown.functions(np.zeros(unknown.size))
    part = field.part(functions)
    if rank == space.comm.rank:
        values = functions[field.space].x.array
        start = unknown.slices[field.space].start
        for dof in unknown.cell_dofs(field.space, field.path)[cell]:
            values[dof - start] = 1
            weights[:, dof] = part.eval(np.pad(point, (0, 3 - len(point))), np.array([cell]))
            values[dof - start] = 0
    return weights


def _cell_of(space: FineSpace, x: np.ndarray, name: str) -> tuple[int, int]:
    """The rank and the cell that have a point. On a facet, any ranks choose the same cell."""
    mesh = space.mesh
    low, high = space.complex.box
    cells = np.arange(len(space.volumes), dtype=np.int32)
    slack = _BOX_SLACK * np.linalg.norm(high - low)
    tree = dolfinx.geometry.bb_tree(mesh, len(x), entities=cells, padding=slack)
    near = dolfinx.geometry.compute_collisions_points(tree, np.pad(x, (0, 3 - len(x)))[None])
    simplex = mesh.topology.cell_name() in ("triangle", "tetrahedron")
    found = []
    for cell in near.links(0):
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cell], : len(x)]
        try:
            X = mesh.geometry.cmaps[0].pull_back(x[None], np.ascontiguousarray(nodes))
        except RuntimeError:  # far outside a curved cell
            continue
        if X.min() > -_CELL_SLACK and (X.sum() if simplex else X.max()) < 1 + _CELL_SLACK:
            found.append((tuple(space.centroids[cell]), space.comm.rank, int(cell)))
    if not (everywhere := [each for part in space.comm.allgather(found) for each in part]):
        raise ValueError(
            f"The point {tuple(x.tolist())} of output {name!r} is outside the mesh, which spans "
            f"{low.tolist()} to {high.tolist()}. Move it inside, and check its units."
        )
    return min(everywhere)[1:]
