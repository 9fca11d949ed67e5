"""Where each cell stood in the file, or the array, that its mesh was made from."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import basix
import dolfinx
import numpy as np

from dolfinx_whitneygp.errors import warn

# DOLFINx numbers the cells of any mesh as they were handed to it. Of the meshes that this package
# builds, more is known: their cells' places, or (None) that these are lost.
_RECORDED: WeakKeyDictionary[dolfinx.mesh.Mesh, np.ndarray | None] = WeakKeyDictionary()
_INSTEAD = "give a Function, or values in the order of space.centroids"


def record_file_order(mesh: dolfinx.mesh.Mesh, order: np.ndarray | None) -> None:
    """Note the place of each owned cell in the mesh's file, or that nobody knows it."""
    _RECORDED[mesh] = order


def input_order(mesh: dolfinx.mesh.Mesh) -> np.ndarray | None:
    """The place of each owned cell among those handed to DOLFINx. A submesh has none."""
    topology = mesh.topology
    try:
        return np.array(topology.original_cell_index[: topology.index_map(topology.dim).size_local])
    except RuntimeError:
        return None


def known_order(mesh: dolfinx.mesh.Mesh) -> np.ndarray | None:
    """`file_order`, or None where that would raise or warn."""
    if mesh in _RECORDED:
        return _RECORDED[mesh]
    # dolfinx.io.gmsh leaves no trace but this. XDMFFile and the built-in meshes set no variant.
    from_gmsh = int(mesh.geometry.cmaps[0].variant) == int(basix.LagrangeVariant.equispaced)
    return None if from_gmsh else input_order(mesh)


def file_order(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """For each owned cell, its place among the distinct cells of the file. Not collective.

    Raises:
        ValueError: The order cannot be known.

    Warns:
        UserWarning: The mesh seems to be from ``dolfinx.io.gmsh``, which may reorder cells.
    """
    if (order := known_order(mesh)) is not None:
        return order
    if mesh in _RECORDED:
        raise ValueError(
            'cell_order="original" needs the order of the mesh\'s file, but this mesh was rebuilt '
            "from a dataset that does not hold it. Build a space on the mesh from read_mesh and "
            f"pass that space to Dataset.load, or {_INSTEAD}."
        )
    if (order := input_order(mesh)) is None:
        raise ValueError(
            'cell_order="original" follows the mesh\'s file, but a submesh has none. Pick its '
            f"cells' values with the map from create_submesh, and {_INSTEAD}."
        )
    warn(
        'cell_order="original" takes the cells as DOLFINx was given them. This mesh seems to come '
        "from dolfinx.io.gmsh, or a refinement, and then they are sorted by physical group and "
        "entity: with several of those, that need not be the file's order, and the field would be "
        f"scrambled. Read the file with read_mesh, or {_INSTEAD}."
    )
    return order
