"""Read a file on rank 0 and distribute it."""

from __future__ import annotations

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from dolfinx_whitneygp.errors import warn
from dolfinx_whitneygp.meshes.cells import select_cells
from dolfinx_whitneygp.meshes.groups import GroupTags, distribute_groups, find_groups
from dolfinx_whitneygp.meshes.msh import read_msh
from dolfinx_whitneygp.meshes.order import input_order, record_file_order
from dolfinx_whitneygp.meshes.raw import SHAPES, RawMesh
from dolfinx_whitneygp.meshes.text import check_fetched, read_narrow
from dolfinx_whitneygp.meshes.xdmf import add_facets, read_xdmf
from dolfinx_whitneygp.parallel import collecting, collective

_TAGS = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
) -> MeshData:
    """Read a Gmsh or XDMF mesh with its groups, and distribute it.

    The cells are all elements of the highest dimension, whether or not they are in a group. A
    coordinate that is constant is dropped, and cells that share a facet with another rank's are
    ghosted. The call is collective, and its errors and warnings reach all ranks.

    Args:
        path: A Gmsh file (format 2.x or 4.x, text or binary) or an XDMF file. The format is told
            from the content, not from the extension. Only rank 0 opens the file.
        comm: The ranks to distribute the mesh over. The default is ``MPI.COMM_WORLD``.
        facets: A second XDMF file, with markers on the facets. If it numbers its points
            differently, they are matched by position.

    Returns:
        A ``dolfinx.io.gmsh.MeshData``, with the ``mesh``, its tags, and the named groups in
        ``physical_groups``. ``facet_tags`` is always there, even if it is empty. Each of
        ``cell_tags``, ``ridge_tags`` and ``peak_tags`` is ``None`` if the file has no group of
        that dimension.

        The tags are ``dolfinx.mesh.MeshTags`` with two more attributes. ``names`` gives the marker
        of each named group. ``members`` gives for each marker the local indices of the whole
        group, ghosts included. Where groups overlap, an entity's tag value is the marker of the
        smallest.

    Raises:
        FileNotFoundError: If a file is missing, or is only a Git LFS pointer.
        ValueError: If a file is damaged, or its cells are of mixed or unsupported types.
        BlockingIOError: If another program has an HDF5 file open for writing.
        ImportError: If the file is Gmsh's, and the package ``gmsh`` does not load.

    Warns:
        UserWarning: If a group is empty, shares its name, has a marker beyond 32 bits, or has
            elements that are part of no cell; if the file seems to lack its cells; or if the
            encoding of names had to be guessed.
    """
    header = None
    groups = {}
    with collecting(comm), collective(comm):
        if comm.rank == 0:
            path = Path(path)
            raw = _read_files(path, None if facets is None else Path(facets))
            cells = select_cells(path, raw)
            dims = range(SHAPES[cells.shape][0] + 1)
            marked = {b.dim for b in raw.marked} | {d for d, _ in raw.empty}
            marked.add(dims[-2])  # The facets always have tags.
            groups = {d: find_groups(path, raw, cells, d) for d in dims if d in marked}
            nodes, points = cells.compact()
            links = cells.most_cells_at_a_facet()
            header = cells.shape, cells.degree, nodes[:0], points[:0], links, [*groups], raw.notes
    shape, degree, no_nodes, no_points, links, tagged, notes = comm.bcast(header)
    if comm.rank != 0:
        nodes = no_nodes
        points = no_points

    element = basix.ufl.element(
        "Lagrange", shape, degree, basix.LagrangeVariant.equispaced, shape=points.shape[1:]
    )
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, links)
    mesh = dolfinx.mesh.create_mesh(comm, nodes, ufl.Mesh(element), points, partitioner, links)
    record_file_order(mesh, input_order(mesh))

    tags: dict[str, GroupTags | None] = dict.fromkeys(_TAGS)
    physical_groups = {}
    for dim in tagged:
        key = _TAGS[mesh.topology.dim - dim]
        tags[key] = found = distribute_groups(mesh, dim, groups.get(dim))
        found.name = key
        physical_groups.update({name: PhysicalGroup(dim, m) for name, m in found.names.items()})
    for note in dict.fromkeys(notes):
        warn(note)
    return MeshData(mesh, physical_groups=physical_groups, **tags)


def _read_files(path: Path, facets: Path | None) -> RawMesh:
    """Read the mesh, and the markers of a second file."""
    raw = read_xdmf(path) if _is_xdmf(path) else read_msh(path)
    if facets is not None:
        if not _is_xdmf(facets):
            raise ValueError(
                f"facets= takes an XDMF file, but {facets} is a Gmsh file. "
                "Read that file alone: it holds its own cells and groups."
            )
        add_facets(facets, raw)
    return raw


def _is_xdmf(path: Path) -> bool:
    """Tell XDMF from MSH by the first bytes, and refuse anything else."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no mesh file {path.absolute()}. Check the path.")
    check_fetched(path)
    start = read_narrow(path, 4096)
    if start.startswith((b"$MeshFormat", b"$Comments")):
        return False
    if start.startswith(b"<"):
        return True
    if not start:
        raise ValueError(f"{path} is empty. Copy it or save the mesh again.")
    raise ValueError(
        f"{path} is neither a Gmsh mesh (format 2.x or 4.x) nor an XDMF file. Mesh a .geo script "
        "with Gmsh first, give the .xdmf file of an .h5 file, or convert other formats with meshio."
    )
