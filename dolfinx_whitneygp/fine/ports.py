"""Ports: named parts of the boundary, and the facets that they consist of."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import dolfinx
import numpy as np

from dolfinx_whitneygp.errors import MAX_PORTS, check_choice, check_names
from dolfinx_whitneygp.parallel import collective

#: A part of the boundary, as `Port` describes it.
Where = int | str | Sequence[int | str] | np.ndarray | Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Port:
    """A part of the boundary through which flux passes, with its kind of boundary condition.

    Attributes:
        where: The port's facets: a marker, a group's name, a list of these, or a function that
            takes points of shape ``(3, n)`` and returns a mask. The function selects the boundary
            facets whose nodes all pass it.
        kind: What the port's entry in ``boundary`` means. For ``"value"`` it is the Dirichlet
            value, and for ``"flux"`` the prescribed outward total. An ``"outflow"`` port has no
            entry.
        resistance: The surface resistance of a value port. The outward flux density is
            ``(u - value) / resistance``, so the entry in ``boundary`` is the ambient value.

    Raises:
        ValueError: If the kind is unknown, or the resistance is negative, not finite, or given to
            a port of another kind than ``"value"``.
    """

    where: Where
    _: KW_ONLY
    kind: str = "value"
    resistance: float = 0.0

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, ("value", "flux", "outflow"))
        if not (math.isfinite(self.resistance) and self.resistance >= 0):
            raise ValueError(f"resistance={self.resistance} must be finite and not negative.")
        if self.resistance and self.kind != "value":
            raise ValueError(f'A resistance needs kind="value", not kind="{self.kind}".')


def as_ports(ports: Mapping[str, Port | Where] | None) -> dict[str, Port]:
    """The user's ports as `Port` objects. A list of group names stands for ``{name: name}``."""
    if isinstance(ports, list | tuple):
        ports = {name: name for name in ports}
    if not isinstance(ports, Mapping) or len(ports) > MAX_PORTS:
        raise ValueError(f'ports must name up to {MAX_PORTS} ports, as in {{"inlet": 1}}.')
    if not all(isinstance(name, str) and name for name in ports):
        raise ValueError(f"Port names must be non-empty strings, not {list(ports)}.")
    found = {name: p if isinstance(p, Port) else Port(p) for name, p in ports.items()}
    if found and all(port.kind == "flux" for port in found.values()):
        raise ValueError(
            "Every port has a prescribed flux, which leaves nothing to predict and no level "
            'for the field. Make one a port of kind "value" or "outflow".'
        )
    return found


def locate(
    mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags | None, ports: Mapping[str, Port]
) -> dict[str, np.ndarray]:
    """Owned facets of each port, checked to be on the boundary and disjoint. Collective."""
    comm = mesh.comm
    fdim = mesh.topology.dim - 1
    boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    owned = mesh.topology.index_map(fdim).size_local
    corners = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, fdim, boundary)]
    with collective(comm):
        if tags is not None and (
            tags.dim != fdim or tags.topology is not mesh.topology._cpp_object
        ):
            raise ValueError(
                f"facet_tags must tag facets (dimension {fdim}) of this mesh; these have "
                f"dimension {tags.dim} or belong to another mesh."
            )
    markers = sorted(set().union(*comm.allgather(set(_groups(tags)))))
    found: dict[str, np.ndarray] = {}
    for name, port in ports.items():
        with collective(comm):
            facets = _select(name, port.where, tags, markers, boundary, corners)
            facets = np.unique(facets[facets < owned]).astype(np.int32)
        if comm.allreduce(len(facets)) == 0:
            raise ValueError(
                f"Port {name!r} is empty: it selects no boundary facet. Check its location or "
                f"its marker (the mesh has markers {markers})."
            )
        if inside := comm.allreduce(len(np.setdiff1d(facets, boundary))):
            raise ValueError(
                f"Port {name!r} has {inside} interior facets. Ports lie on the boundary: "
                "remove these from its group, or give the port by location."
            )
        for other, theirs in found.items():
            if shared := comm.allreduce(len(np.intersect1d(facets, theirs))):
                raise ValueError(
                    f"Ports {other!r} and {name!r} overlap in {shared} facets. "
                    "Give each facet to one port only."
                )
        found[name] = facets
    return found


def _groups(tags: dolfinx.mesh.MeshTags | None) -> Mapping[int, np.ndarray]:
    """Facets by marker. Tags from `read_mesh` also know the members of overlapping groups."""
    if tags is None:
        return {}
    return getattr(tags, "members", None) or {int(v): tags.find(v) for v in np.unique(tags.values)}


def _select(
    name: str,
    where: Where,
    tags: dolfinx.mesh.MeshTags | None,
    markers: list[int],
    boundary: np.ndarray,
    corners: np.ndarray,
) -> np.ndarray:
    if callable(where):
        points = corners.reshape(-1, 3).T
        mask = np.asarray(where(points))
        if mask.shape != points.shape[1:] or mask.dtype != bool:
            raise ValueError(f"Port {name!r}: its function must return one bool for each point.")
        return boundary[mask.reshape(corners.shape[:2]).all(axis=1)]
    if isinstance(where, list | tuple | set | range | np.ndarray):
        parts = [_select(name, part, tags, markers, boundary, corners) for part in where]
        return np.concatenate([boundary[:0], *parts])
    if tags is None:
        raise ValueError(f"Port {name!r} is given as {where!r}, so facet_tags are needed.")
    if isinstance(where, str):
        if not hasattr(tags, "names"):
            raise ValueError(
                f"Port {name!r} is given by the name {where!r}, but these facet_tags carry no "
                "names. Read the mesh with read_mesh, or give the marker."
            )
        check_names(f"the facet groups of port {name!r}", {where: 0}, tags.names, complete=False)
        where = tags.names[where]
    where = getattr(where, "tag", where)  # an entry of MeshData.physical_groups
    if not isinstance(where, numbers.Integral):
        raise TypeError(f"Port {name!r}: give a marker, a name, a list or a function: {where!r}.")
    if where not in markers:
        raise ValueError(
            f"Port {name!r} is empty in part or whole: no facet has marker {where}. "
            f"The mesh has markers {markers}."
        )
    return _groups(tags).get(int(where), boundary[:0])
