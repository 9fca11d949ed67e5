"""The fine RT0/DG0 pair on a mesh, with its ports."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import NoReturn

import dolfinx
import numpy as np
import ufl

from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.fine.complex import Complex
from dolfinx_whitneygp.fine.matrices import assemble_owned
from dolfinx_whitneygp.fine.ports import Port, Where, as_ports, locate

_CELLS = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")


class FineSpace:
    """A mesh with its ports, and the RT0 and DG0 spaces on it. Construction is collective.

    Solves and predictions live in these spaces: a field has a value in each cell, and a flux has
    a total through each facet.

    Args:
        mesh: A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of any order.
        facet_tags: The markers of the boundary facets. Ports given by location need none.
        ports: For each port's name a `Port`, or just its ``where``. A list of the names of facet
            groups will also do. Boundary facets that are in no port are insulated.

    Attributes:
        mesh: The mesh.
        Q: The DG0 space.
        V: The RT0 space, which on intervals is P1.
        ports: The `Port` of each name.
        facets: For each port's name, the local indices of its facets that this rank owns.
        volumes: The measure of each cell that this rank owns.
        centroids: The midpoint of each of those cells, with the shape ``(cells, gdim)``.

    Raises:
        TypeError: If ``mesh`` is not a DOLFINx mesh.
        ValueError: If a port is empty, has interior facets or overlaps another, or if all ports
            have prescribed fluxes. Also if the mesh has another type of cell, cells without
            volume or single-precision coordinates, or is a manifold.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        ports: Mapping[str, Port | Where] | None = None,
    ) -> None:
        _check_mesh(mesh)
        self.mesh = mesh
        self.nodes = mesh.geometry.x.copy()  # as built: the user may move the mesh's own
        self.comm = mesh.comm
        tdim = mesh.topology.dim
        mesh.topology.create_entities(tdim - 1)
        mesh.topology.create_connectivity(tdim - 1, tdim)
        mesh.topology.create_connectivity(tdim, tdim)
        self.ports = as_ports(ports)
        self.facets = locate(mesh, facet_tags, self.ports)
        self.Q = dolfinx.fem.functionspace(mesh, ("DG", 0))
        self.V = dolfinx.fem.functionspace(mesh, ("Lagrange" if tdim == 1 else "RT", 1))
        self.volumes = assemble_owned(dolfinx.fem.form(ufl.TestFunction(self.Q) * ufl.dx))
        if flat := self.comm.allreduce(int(np.sum(~(self.volumes > 0)))):
            raise ValueError(f"The mesh has {flat} cells without volume. Repair or remesh it.")
        cells = np.arange(len(self.volumes), dtype=np.int32)
        self.centroids = dolfinx.mesh.compute_midpoints(mesh, tdim, cells)[:, :tdim]
        facets = list(self.facets.values())
        self.complex = Complex(self.Q, self.V, facets, self.volumes, self.centroids)

        indices = np.concatenate([cells[:0], *facets])
        values = np.repeat(np.arange(len(self.ports)), np.array([len(f) for f in facets], int))
        order = np.argsort(indices)
        tags = dolfinx.mesh.meshtags(mesh, tdim - 1, indices[order], values[order].astype(np.int32))
        self._ds = ufl.Measure("ds", domain=mesh, subdomain_data=tags)
        self._markers = {name: index for index, name in enumerate(self.ports)}

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A FineSpace, and a Dataset or a prediction on it, cannot be pickled or copied: it is "
            "spread over its mesh's ranks. Build the space again, and use data.save(path), "
            "prediction.write(path), or the predictions of model.compile()."
        )

    def __copy__(self) -> FineSpace:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def ds(self, port: str) -> ufl.Measure:
        """Return the UFL measure of a port, for use in your own forms.

        Args:
            port: The port's name.

        Returns:
            The measure ``ds`` on that port's facets.

        Raises:
            ValueError: If there is no such port.
        """
        check_names("ports", {port: 0}, self.ports, complete=False)
        return self._ds(self._markers[port])

    def destroy(self) -> None:
        """Free the space's PETSc objects now, and not only once it is dropped. Collective.

        The space cannot be used afterwards.
        """
        self.complex.destroy()


def with_ports(space: FineSpace, ports: dict[str, Port]) -> FineSpace:
    """The space with its ports in another order or of other kinds. The two share their matrices.

    A port that the space lacks has no facets.
    """
    if list(ports) == list(space.ports) and all(ports[k] is p for k, p in space.ports.items()):
        return space
    other = copy.copy(space)
    places = {name: i for i, name in enumerate(space.ports)}
    other.ports = ports
    other.complex = space.complex.reordered([places.get(k, -1) for k in ports])
    return other


def _check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(
            f"FineSpace needs a dolfinx Mesh, not {type(mesh).__name__}. "
            "From read_mesh, pass md.mesh and md.facet_tags."
        )
    if mesh.topology.cell_name() not in _CELLS:
        raise ValueError(
            f"There is no RT0 element on {mesh.topology.cell_name()} cells. "
            f"Remesh with one of {list(_CELLS)}."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            f"This {mesh.topology.dim}D mesh has {mesh.geometry.dim}D coordinates, and RT0 has no "
            "consistent orientation there. If the mesh is flat, read it with read_mesh or with "
            f"gdim={mesh.topology.dim}. Curved manifolds are not supported."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh has single-precision coordinates; create it with float64.")
