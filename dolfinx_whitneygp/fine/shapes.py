"""The meshes of solves that each bring their own, kept as plain arrays.

A DOLFINx mesh holds several communicators, and MPI has about two thousand. Arrays hold none.
"""

from __future__ import annotations

import dataclasses
import hashlib
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy.spatial import KDTree

from dolfinx_whitneygp.fine.complex import INWARD
from dolfinx_whitneygp.fine.conditions import Conditions
from dolfinx_whitneygp.fine.ports import Port
from dolfinx_whitneygp.fine.sharding import boundary_points, describe_mesh, port_table
from dolfinx_whitneygp.fine.space import FineSpace, with_ports
from dolfinx_whitneygp.parallel import collective, total

WALL = -1  # the location of boundary facets that are in no port


@dataclass(eq=False)
class Shape:
    """This rank's rows of a mesh with ports. Any rank may hold any rows.

    Attributes:
        element: The cells' type, and the degree and variant of their geometry.
        nodes: ``(nodes, gdim)``. They are numbered rank after rank.
        cells: Each cell's nodes.
        centroids: Each cell's midpoint.
        volumes: Each cell's measure.
        locations: For each boundary facet its port's index, or `WALL`.
        areas: Its measure.
        middles: Its midpoint.
        points: The point that identifies it, even on the two faces of a slit.
        volume: Measure of the whole domain.
    """

    element: list[Any]
    nodes: np.ndarray
    cells: np.ndarray
    centroids: np.ndarray
    volumes: np.ndarray
    locations: np.ndarray
    areas: np.ndarray
    middles: np.ndarray
    points: np.ndarray
    volume: float

    @classmethod
    def of(cls, space: FineSpace) -> Shape:
        """A copy of the space's mesh and ports. Collective."""
        _check_unmoved(space)
        fine = space.complex.matrices
        element, mesh = describe_mesh(space.mesh)
        locations = np.full(len(fine.interior), WALL)
        outer = ~fine.interior
        for index, dofs in enumerate(space.complex.port_dofs):
            locations[dofs] = index
        points = space.complex.facet_points[outer]
        return cls(
            [space.mesh.topology.cell_name(), *element],
            np.array(mesh["mesh.nodes"]).T,
            np.array(mesh["mesh.cells"], dtype=np.int64).T,
            space.centroids.copy(),
            space.volumes.copy(),
            locations[outer],
            fine.areas[outer],
            (points - INWARD * fine.left(space.centroids.T).T[outer]) / (1 - INWARD),
            points,
            space.complex.volume,
        )

    def space(self, comm: MPI.Intracomm, ports: dict[str, Port]) -> FineSpace:
        """A new space on this mesh, with its own order of cells. Collective."""
        cell, degree, variant = self.element
        tdim = self.nodes.shape[1]
        element = basix.ufl.element(
            "Lagrange", cell, degree, basix.LagrangeVariant(variant), shape=(tdim,)
        )
        cells, nodes = map(np.ascontiguousarray, (self.cells, self.nodes))
        mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), nodes)
        outer, points = boundary_points(mesh)
        stored = np.concatenate(comm.allgather(self.points))
        locations = np.concatenate(comm.allgather(self.locations))
        markers = locations[KDTree(stored).query(points)[1]].astype(np.int32)
        marked = {
            name: Port(index, kind=port.kind, resistance=port.resistance)
            for index, (name, port) in enumerate(ports.items())
        }
        return FineSpace(mesh, dolfinx.mesh.meshtags(mesh, tdim - 1, outer, markers), marked)

    def renumbered(self, places: list[int]) -> Shape:
        """This shape with port i at ``places[i]``."""
        return dataclasses.replace(self, locations=np.array([*places, WALL])[self.locations])

    def moments(self, comm: MPI.Intracomm, ports: int) -> np.ndarray:
        """Measure and first moments of each port, the walls and the domain. Collective."""
        parts = [(self.areas * (self.locations == i), self.middles) for i in [*range(ports), WALL]]
        parts.append((self.volumes, self.centroids))
        return total(comm, [[weights.sum(), *weights @ points] for weights, points in parts])


class Shapes:
    """The distinct meshes of a dataset. All calls are collective.

    Args:
        space: The dataset's own space, whose ports every other must have.
    """

    def __init__(self, space: FineSpace) -> None:
        self._space = space
        self._known = dict[bytes, Shape]()
        self._own: Shape | None = None

    def admit(self, space: FineSpace | None, other: str | None) -> FineSpace:
        """The space of a solve, checked, and with its ports in the dataset's order.

        ``other`` names what the dataset holds that ties it to one mesh, if anything.
        """
        if space is None:
            _check_unmoved(self._space)
            return self._space
        space = conform(space, self._space, "dataset")
        if is_same(space, self._space):
            _check_unmoved(space)
            self._mine()  # its nodes may be moved for the next solve
            return self._space
        if other:
            raise refusal(other)
        return space

    def place(self, space: FineSpace, new: Any, earlier: list[Any]) -> None:
        """Give the ``new`` sample its shape, unless it and the ``earlier`` ones have one mesh.

        Raises:
            ValueError: If there are several meshes, and an input varies in space.
        """
        shaped = bool(earlier) and earlier[0].shape is not None
        if space is self._space and not shaped:
            return
        for sample in [new] if shaped else [*earlier, new]:
            check_uniform(sample.conditions)
        if earlier and not shaped:
            self._mine()  # so that `adopt` cannot fail
        new.shape = self._mine() if space is self._space else self._shared(Shape.of(space))
        new.facets = None

    def adopt(self, samples: list[Any]) -> None:
        """Give the samples on the dataset's own mesh their shape, once another has come."""
        for sample in samples:
            sample.shape = self._mine()
            sample.facets = None

    def _mine(self) -> Shape:
        self._own = self._own or Shape.of(self._space)
        return self._own

    def _shared(self, shape: Shape) -> Shape:
        """Solves on one mesh share its arrays."""
        arrays = shape.nodes, shape.cells, shape.locations
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
        return self._known.setdefault(b"".join(self._space.comm.allgather(digest)), shape)


def refusal(other: str) -> ValueError:
    """The error for shapes together with something that lives on one mesh."""
    return ValueError(
        f"Changing shapes (space=) cannot be combined with {other}. Keep to one mesh, or use a "
        f"Dataset without {other} and add each steady solve with its flux and its space."
    )


def conform(space: FineSpace, like: FineSpace, owner: str) -> FineSpace:
    """The space with its ports in the order of ``like``, the ``owner``'s. Collective.

    Raises:
        ValueError: If it has other ports, another dimension or other ranks.
    """
    with collective(like.comm):
        if not isinstance(space, FineSpace):
            raise TypeError(
                f"space must be a FineSpace, not {type(space).__name__}. "
                "Build one on the mesh, with the same ports."
            )
        if MPI.Comm.Compare(space.comm, like.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(
                f"This space's mesh is on other ranks than the {owner}'s. "
                "Create all meshes on the same communicator."
            )
        space = with_layout(space, layout(like), owner)
    return space


def layout(space: FineSpace) -> dict[str, Any]:
    """What all shapes of one problem share: the dimension, and the ports' kinds and resistances."""
    return {"ports": port_table(space), "dimension": space.mesh.geometry.dim}


def with_layout(space: FineSpace, wanted: dict[str, Any], owner: str) -> FineSpace:
    """The space with its ports in the order of a `layout`, which it is checked to have."""
    mine = layout(space)
    if mine["dimension"] != wanted["dimension"]:
        raise ValueError(
            f"This space's mesh has dimension {mine['dimension']}, but the {owner}'s has "
            f"{wanted['dimension']}. All shapes of one problem need the same dimension."
        )
    if mine["ports"] != wanted["ports"]:
        raise ValueError(
            f"This space has the ports (kind, resistance) {mine['ports']}, but the {owner} has "
            f"{wanted['ports']}. Build every space with the same ports."
        )
    return with_ports(space, {name: space.ports[name] for name in wanted["ports"]})


def is_same(space: FineSpace, other: FineSpace) -> bool:
    """Whether two spaces with one layout have one mesh and the same facets. Collective."""
    same = space.mesh is other.mesh and np.array_equal(space.centroids, other.centroids)
    same = same and all(np.array_equal(space.facets[k], other.facets[k]) for k in space.ports)
    return bool(other.comm.allreduce(same, MPI.LAND))


def check_uniform(given: Conditions) -> None:
    """Raise ValueError if an input varies in space: its modes would belong to one mesh."""
    for location in given.profiles:
        what = f"boundary[{location!r}]" if location else "The source"
        raise ValueError(
            f"{what} varies in space, but with several meshes the source and each port's entry "
            "must be one number. Split the port, or keep to one mesh."
        )


def _check_unmoved(space: FineSpace) -> None:
    tdim = space.mesh.topology.dim
    cells = np.arange(len(space.volumes), dtype=np.int32)
    now = dolfinx.mesh.compute_midpoints(space.mesh, tdim, cells)[:, :tdim]
    size = np.linalg.norm(space.complex.box[1] - space.complex.box[0])
    if space.comm.allreduce(bool(np.any(np.abs(now - space.centroids) > 1e-12 * size)), MPI.LOR):
        raise ValueError(
            "The mesh's nodes were moved after its FineSpace was built. Build a new FineSpace "
            "after each move, and pass space= with every solve, the first included."
        )
