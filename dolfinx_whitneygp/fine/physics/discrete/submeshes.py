"""Find a submesh's cells among the cells or the facets of its parent.

A submesh keeps the input numbers of its parent's nodes, so a script need not hand over its map.
"""

from __future__ import annotations

import dolfinx
import numpy as np


def local_entities(mesh: dolfinx.mesh.Mesh, dim: int) -> np.ndarray:
    """This rank's entities of one dimension, ghosts included. Collective."""
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    numbers = mesh.topology.index_map(dim)
    return np.arange(numbers.size_local + numbers.num_ghosts, dtype=np.int32)


def places_in(mesh: dolfinx.mesh.Mesh, part: dolfinx.mesh.Mesh) -> np.ndarray:
    """For each cell of ``part``, the entity of ``mesh`` with the same nodes, or -1. Collective."""
    dim = part.topology.dim
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, local_entities(mesh, dim))
    theirs = mesh.geometry.input_global_indices[nodes]
    own = part.geometry.input_global_indices[part.geometry.dofmaps[0]]
    if own.shape[1] != theirs.shape[1]:
        return np.full(len(own), -1, dtype=np.int32)
    _, labels = np.unique(np.sort(np.vstack([theirs, own])), axis=0, return_inverse=True)
    places = np.full(len(labels), -1, dtype=np.int32)
    places[labels[: len(theirs)]] = np.arange(len(theirs))
    return places[labels[len(theirs) :]]


def entity_map(
    mesh: dolfinx.mesh.Mesh, part: dolfinx.mesh.Mesh, what: str
) -> dolfinx.mesh.EntityMap:
    """What DOLFINx needs to read a Function of ``part`` in an integral on ``mesh``. Collective.

    Raises:
        ValueError: If ``part``, the mesh of ``what``, is no submesh of cells or of facets.
    """
    dim = part.topology.dim
    if mesh.topology.dim - dim in (0, 1):
        places = places_in(mesh, part)
        if not mesh.comm.allreduce(int(np.sum(places < 0))):
            return dolfinx.mesh.entity_map(mesh.topology, part.topology, dim, places)
    raise ValueError(
        f"{what} is on another mesh, which is no submesh of the cells or the facets of u's. "
        "Interpolate it into a space on the mesh of u."
    )
