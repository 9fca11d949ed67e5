"""Cell and facet arrays in files. Rows are found again by position, so any numbering will do."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy.spatial import KDTree

from dolfinx_whitneygp.files.container import Columns, Reader
from dolfinx_whitneygp.fine.complex import INWARD
from dolfinx_whitneygp.fine.conditions import SOURCE
from dolfinx_whitneygp.fine.ports import Port
from dolfinx_whitneygp.fine.space import FineSpace, with_ports
from dolfinx_whitneygp.meshes.order import input_order, known_order, record_file_order
from dolfinx_whitneygp.parallel import collective, extent

_SAME_MESH = "Use the mesh and ports that it was made with, before any node is moved."


def port_table(space: FineSpace) -> dict[str, list[str | float]]:
    """The kind and the resistance of each port, as a file has them."""
    return {name: [port.kind, float(port.resistance)] for name, port in space.ports.items()}


def describe(space: FineSpace, facets: bool) -> tuple[dict[str, Any], dict[str, Columns]]:
    """What ties a file to a space: a small tree, and the points of its rows. Collective."""
    tree = {"ports": port_table(space), "cell": space.mesh.topology.cell_name()}
    arrays: dict[str, Columns] = {"cells": space.centroids.T}
    for index, dofs in enumerate(space.complex.port_dofs):
        arrays[f"port.{index}"] = space.complex.facet_points[dofs].T
    if facets:
        arrays["facets"] = space.complex.facet_points.T
    return tree, arrays


def rows_of(space: FineSpace, location: str) -> str:
    """The name of the points that the rows of a profile belong to."""
    return "cells" if location == SOURCE else f"port.{list(space.ports).index(location)}"


def cell_nodes(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Each cell's nodes in Basix's usual order, whatever order the mesh's own element has."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    if element.family != basix.ElementFamily.P or element.discontinuous:
        raise ValueError(
            f"The mesh's geometry is in {mesh.ufl_domain().ufl_coordinate_element()}, which a file "
            "cannot hold. Build the mesh with a continuous Lagrange element."
        )
    nodes = mesh.geometry.dofmaps[0]
    return nodes[:, element.dof_ordering] if element.dof_ordering else nodes


def describe_mesh(mesh: dolfinx.mesh.Mesh) -> tuple[list[int], dict[str, Columns]]:
    """The mesh itself: its element's degree and variant, its nodes, its cells and their order."""
    geometry = mesh.geometry
    nodes = mesh.geometry.index_map()
    cells = cell_nodes(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]
    numbers = nodes.local_to_global(cells.ravel()).reshape(cells.shape)
    arrays: dict[str, Columns] = {
        "mesh.nodes": geometry.x[: nodes.size_local, : geometry.dim].T,
        "mesh.cells": numbers.T,
    }
    if (order := known_order(mesh)) is not None:
        arrays["mesh.order"] = [order]
    return [geometry.cmaps[0].degree, int(geometry.cmaps[0].variant)], arrays


def read_share(file: Reader, name: str, comm: MPI.Intracomm) -> np.ndarray:
    """This rank's even share of an array's rows, ``(rows, columns)``. Not collective."""
    rows, columns = file.shape(name)
    start, stop = (rows * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    chunks = (chunk for _, chunk in file.chunks(name, start, stop))
    return np.vstack([np.empty((0, columns)), *chunks])


def restore_space(file: Reader, comm: MPI.Intracomm, ghosts: bool = False) -> FineSpace:
    """The space of a file that holds its mesh. Each rank reads a share. Collective."""
    with collective(comm), file.parsing():
        about = file.tree(key="space")
        degree, variant = file.tree(key="element")
        nodes = read_share(file, "mesh.nodes", comm)
        cells = read_share(file, "mesh.cells", comm)
        if not (np.all((cells >= 0) & (cells < file.shape("mesh.nodes")[0])) and nodes.shape[1]):
            raise ValueError("its cells name nodes that it lacks")
        element = basix.ufl.element(
            "Lagrange", about["cell"], degree, basix.LagrangeVariant(variant), shape=nodes.shape[1:]
        )
    partitioner = None
    if ghosts and comm.size > 1:
        partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    domain = ufl.Mesh(element)
    mesh = dolfinx.mesh.create_mesh(comm, cells.astype(np.int64), domain, nodes, partitioner)
    with collective(comm), file.parsing():
        record_file_order(mesh, _stored_order(file, mesh))
    return space_on(file, mesh)


def boundary_points(mesh: dolfinx.mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The owned boundary facets of a mesh without a space, and their `Complex.facet_points`."""
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    mesh.topology.create_connectivity(tdim, tdim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    links = mesh.topology.connectivity(tdim - 1, tdim)
    middles = dolfinx.mesh.compute_midpoints(mesh, tdim - 1, facets)
    centroids = dolfinx.mesh.compute_midpoints(mesh, tdim, links.array[links.offsets[facets]])
    return facets, ((1 - INWARD) * middles + INWARD * centroids)[:, :tdim]


def space_on(file: Reader, mesh: dolfinx.mesh.Mesh) -> FineSpace:
    """The space with a file's ports, on a mesh that should be the file's. Collective."""
    boundary, points = boundary_points(mesh)
    markers = np.full(len(boundary), -1, dtype=np.int32)
    tolerance = tolerance_of(mesh)
    with collective(mesh.comm), file.parsing():
        about = file.tree(key="space")
        for index in range(len(about["ports"])):
            markers[match(file, f"port.{index}", points, 1e-5 * tolerance) >= 0] = index
        ports = {
            name: Port(index, kind=kind, resistance=resistance)
            for index, (name, (kind, resistance)) in enumerate(about["ports"].items())
        }
    for index, name in enumerate(ports):
        if not mesh.comm.allreduce(int(np.sum(markers == index))):
            raise ValueError(
                f"{file.path} belongs to another mesh: this one has no facets where the port "
                f"{name!r} was. {_SAME_MESH}"
            )
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, boundary, markers)
    return FineSpace(mesh, tags, ports)


def _stored_order(file: Reader, mesh: dolfinx.mesh.Mesh) -> np.ndarray | None:
    """For a mesh that was built from the file's cells, their places in the mesh's own file."""
    rows = input_order(mesh)
    count = file.shape("mesh.order")[0]
    if rows is None or not count:
        return None
    order = read_rows(file, "mesh.order", rows, "mesh.cells")[0]
    if not np.all((order >= 0) & (order < count)):
        raise ValueError("its order of cells names cells that it lacks")
    return order.astype(np.int64)


def tolerance_of(mesh: dolfinx.mesh.Mesh) -> float:
    """Distance within which points are the same: above single-precision rounding."""
    low, high = extent(mesh.comm, mesh.geometry.x.T)
    return float(1e-6 * np.linalg.norm(high - low) + 1e-9 * np.abs([low, high]).max())


def match(file: Reader, name: str, points: np.ndarray, tolerance: float) -> np.ndarray:
    """For each point, the nearest row of a stored array of points, or -1 if none is near."""
    rows = np.full(len(points), -1)
    best = np.full(len(points), np.inf)
    if file.shape(name)[1] == points.shape[1]:
        for first, chunk in file.chunks(name):
            distance, index = KDTree(chunk).query(points, distance_upper_bound=tolerance)
            nearer = distance < best
            rows[nearer] = first + index[nearer]
            best[nearer] = distance[nearer]
    return rows


class Shards:
    """A file's sharded arrays, seen from a space that is checked to be the file's. Collective.

    Attributes:
        space: The space, with its ports in the file's order.
    """

    def __init__(self, file: Reader, space: FineSpace) -> None:
        if not isinstance(space, FineSpace):
            raise TypeError(f"A FineSpace is needed here, not {type(space).__name__}.")
        self._file = file
        with collective(space.comm), file.parsing():
            theirs = dict(file.tree(key="space")["ports"])
        mine = port_table(space)
        if theirs != mine:
            raise ValueError(
                f"{file.path} was made with the ports (kind, resistance) {theirs}, but this "
                f"space has {mine}. Build the space with the same ports."
            )
        self.space = with_ports(space, {name: space.ports[name] for name in theirs})
        self._rows = {}
        tolerance = tolerance_of(space.mesh)
        labels = {f"port.{i}": f"facets of port {name!r}" for i, name in enumerate(theirs)}
        for name, points in describe(self.space, file.shape("facets")[0] > 0)[1].items():
            with collective(space.comm), file.parsing():
                rows = self._rows[name] = match(file, name, np.asarray(points).T, tolerance)
            count, lost = space.comm.allreduce(np.array([len(rows), np.sum(rows < 0)]))
            if lost or count != file.shape(name)[0]:
                raise ValueError(
                    f"{file.path} belongs to another mesh or other ports: it has "
                    f"{file.shape(name)[0]} {labels.get(name, name)}, this space has {count}, and "
                    f"{lost} of these lie elsewhere. {_SAME_MESH}"
                )

    def read(self, name: str, on: str) -> np.ndarray:
        """This rank's ``(columns, rows)`` of an array whose rows are those of ``on``."""
        return read_rows(self._file, name, self._rows[on], on)


def read_rows(file: Reader, name: str, rows: np.ndarray, on: str) -> np.ndarray:
    """``(columns, rows)`` of some rows of an array that is as long as the array ``on``."""
    result = np.empty((file.shape(name)[1], len(rows)))
    if len(result) and file.shape(name)[0] != file.shape(on)[0]:
        raise ValueError(f"{name} has the wrong length")
    for first, chunk in file.chunks(name):
        here = np.flatnonzero((rows >= first) & (rows < first + len(chunk)))
        result[:, here] = chunk[rows[here] - first].T
    return result
