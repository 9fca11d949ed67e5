"""An assembly's own ports: which ports of its parts each consists of, and what its entry sets."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.coupling.component import Component
from dolfinx_whitneygp.coupling.network import Group
from dolfinx_whitneygp.coupling.part import Places, named
from dolfinx_whitneygp.coupling.ports import PortBasis
from dolfinx_whitneygp.errors import MAX_PORTS, check_names
from dolfinx_whitneygp.fine.ports import Port
from dolfinx_whitneygp.parallel import total

#: A number, one for each component, or a function of points ``(3, n)``.
PortEntry: TypeAlias = "ArrayLike | Callable[[np.ndarray], ArrayLike]"


@dataclass
class Site:
    """One port of some of a group's parts.

    Attributes:
        group: The group.
        number: The group's index in the network.
        index: The port's index in the group's component.
        rows: The parts' rows in the group.
        starts: Where a local vector has each one's coefficients.
    """

    group: Group
    number: int
    index: int
    rows: np.ndarray
    starts: np.ndarray

    @property
    def port(self) -> PortBasis:
        """The port."""
        return self.group.component.ports[self.index]

    @cached_property
    def places(self) -> Places:
        """Where the parts are."""
        return self.group.places.take(self.rows)

    @cached_property
    def entries(self) -> np.ndarray:
        """All places of the coefficients in a local vector, ``(parts, coefficients)``."""
        return self.starts[:, None] + np.arange(self.port.size)

    @cached_property
    def turns(self) -> np.ndarray:
        """The `Component.turns` of the parts."""
        return self.group.component.turns(self.places.rotations)

    @property
    def has_means(self) -> bool:
        """Whether its first coefficients are the means of its scalars."""
        return not self.port.refusal or self.port.size == len(self.port.scalars)

    @property
    def count(self) -> int:
        """The number of the components of its entry."""
        return len(self.port.scalars) if self.has_means else self.port.size

    @cached_property
    def uniform(self) -> np.ndarray:
        """``(parts, coefficients, count)``: c by the components of a uniform, world-axis entry."""
        matrices = np.zeros((len(self.rows), self.port.size, self.count))
        matrices[:, : self.count] = np.eye(self.count)
        if self.has_means:
            scalars = self.port.scalars
            matrices[:, : self.count] = self.turns[:, scalars][:, :, scalars].swapaxes(1, 2)
        return matrices


class Projected(NamedTuple):
    """A function of points, projected on a site's shapes.

    Attributes:
        coefficients: ``(parts, coefficients)``.
        squares: For each part, the mean square of what the shapes leave out.
        values: The function's own, ``(components, parts, points)``.
    """

    coefficients: np.ndarray
    squares: np.ndarray
    values: np.ndarray


@dataclass
class OwnPort:
    """One of a device's named ports. No call is collective.

    Attributes:
        name: Its name.
        kind: As in `Port`.
        sites: The parts' ports that it consists of. All ranks have the same, some with no parts.
        area: Their measure, on all ranks.
    """

    name: str
    kind: str
    sites: list[Site]
    area: float

    @property
    def count(self) -> int:
        """The number of the components of its entry."""
        return self.sites[0].count

    @property
    def has_value(self) -> bool:
        """Whether its flux is given, and its mean value is solved for."""
        return self.kind == "flux" and not any(site.port.refusal for site in self.sites)

    def share(self, site: Site) -> float:
        """One part's share of its area."""
        return site.port.surface.area / self.area if site.port.surface else 1.0

    def by_entry(self, site: Site) -> np.ndarray:
        """`Site.uniform`, but a given flux is shared among the parts by their areas."""
        return site.uniform * (self.share(site) if self.kind == "flux" else 1.0)

    def components(self, value: ArrayLike) -> np.ndarray:
        """A uniform entry, checked."""
        array = np.asarray(value)
        is_real = array.dtype.kind in "fiu" and array.shape in ((), (self.count,))
        if not (is_real and np.isfinite(array).all()):
            each = f" or {self.count} of them" * (self.count > 1)
            raise ValueError(
                f"boundary[{self.name!r}] must be a finite number{each}, or a function of points; "
                f"not {value!r}."
            )
        return np.broadcast_to(array.astype(float), self.count)

    def projected(self, site: Site, function: Callable[[np.ndarray], ArrayLike]) -> Projected:
        """An entry that is a function of points, on one site."""
        if self.kind != "value" or not site.has_means:
            raise TypeError(f"boundary[{self.name!r}] must be numbers, and no function.")
        surface, shapes = site.port.geometry
        points = site.places.placed(surface.flat)
        values = np.asarray(function(_as_columns(points)), float)
        shape = self.count, points.shape[0] * points.shape[1]
        if values.size != np.prod(shape) or not np.isfinite(values).all():
            raise ValueError(
                f"The function of boundary[{self.name!r}] must give finite values of the shape "
                f"{shape[self.count == 1 :]} for its {shape[1]} points, not {values.shape}. "
                "It is one of points; give what changes in time as an array."
            )
        values = values.reshape(self.count, *points.shape[:2])
        own = np.einsum("nsw,wnp->nps", site.uniform[:, : self.count], values)
        shapes = shapes[:, site.port.scalars]
        coefficients = np.einsum("nps,p,psk->nk", own, surface.shares, shapes, optimize=True)
        left = own - np.einsum("nk,psk->nps", coefficients, shapes, optimize=True)
        return Projected(coefficients, (left**2).sum(2) @ surface.shares, values)


def read_ports(ports: Mapping[str, Port | object] | None) -> dict[str, Port]:
    """The user's ports of an assembly, as `Port` objects."""
    ports = {} if ports is None else ports
    check_names("ports", ports, ports)
    if len(ports) > MAX_PORTS or not all(isinstance(name, str) and name for name in ports):
        raise ValueError(f"ports must have up to {MAX_PORTS} names, each a non-empty string.")
    found = {k: port if isinstance(port, Port) else Port(port) for k, port in ports.items()}  # type: ignore[arg-type]
    if resisting := [name for name, port in found.items() if port.resistance]:
        raise ValueError(
            f"Port {resisting[0]!r} of an assembly takes no resistance. Train the part with it."
        )
    return found


def chosen(
    ports: Mapping[str, Port], places: Places, is_open: np.ndarray, components: Sequence[Component]
) -> np.ndarray:
    """For the ``(parts, ports)`` in the mask ``is_open``, the index in ``ports``, or else -1."""
    found = np.full(is_open.shape, -1)
    names = list(ports)
    for model, component in enumerate(components):
        for index, port in enumerate(component.ports):
            rows = np.flatnonzero(is_open[:, index] & (places.models == model))
            for number, name in enumerate(names if len(rows) else ()):
                own = rows[_selects(name, ports[name].where, places.take(rows), port)]
                if len(twice := own[found[own, index] >= 0]):
                    raise ValueError(
                        f"Port {port.name!r} of part {places.indices[twice[0]]} is in "
                        f"{names[found[twice[0], index]]!r} and in {name!r}. Give it to one."
                    )
                found[own, index] = number
    return found


def _selects(name: str, where: object, places: Places, port: PortBasis) -> np.ndarray:
    """The mask of the parts whose port a ``where`` selects."""
    if callable(where):
        vertices = port.geometry[0].vertices
        distinct, nodes = np.unique(np.vstack(list(vertices)), axis=0, return_inverse=True)
        points = _as_columns(places.placed(distinct))
        mask = np.asarray(where(points))
        if mask.shape != points.shape[1:] or mask.dtype != bool:
            raise ValueError(f"Port {name!r}: its function must return one bool for each point.")
        mask = mask.reshape(len(places.indices), -1)
        facets = mask[:, nodes.reshape(vertices.shape[:2])].all(2)
        if len(cut := places.indices[facets.any(1) & ~facets.all(1)]):
            raise ValueError(
                f"Port {name!r} covers only a piece of port {port.name!r} of {named(cut)}. Let it "
                "cover all of that or none, or train the part with that port split."
            )
        return facets.all(1)
    if isinstance(where, str):
        return np.full(len(places.indices), where == port.name)
    if isinstance(where, tuple | list) and not _is_pair(where):
        parts = [each[0] for each in where if _is_pair(each) and each[1] == port.name]
        masks = [_selects(name, each, places, port) for each in where if not _is_pair(each)]
        return np.any([np.isin(places.indices, parts), *masks], axis=0)
    if _is_pair(where):
        return _selects(name, [where], places, port)
    raise TypeError(
        f"Port {name!r}: give a function of points, the name of the parts' port, a pair such as "
        f'(7, "left"), or a list of these; not {where!r}.'
    )


def _check_named(
    comm: MPI.Intracomm, ports: Mapping[str, Port], sites: Sequence[list[Site]]
) -> None:
    """Raise ValueError if a name or a pair in a list selects nothing. Collective."""
    for (name, port), own in zip(ports.items(), sites):
        found: set[object] = {site.port.name for site in own}
        found |= {(i, site.port.name) for site in own for i in site.places.indices.tolist()}
        if lacking := set.intersection(*comm.allgather(set(_named(port.where)) - found)):
            raise ValueError(
                f"Port {name!r} has {min(lacking, key=str)!r}, which is no port of a part, or is "
                "joined to another. Parts count from 0, and have their model's names for ports."
            )


def _named(where: object) -> Iterator[object]:
    """The names and the pairs in a ``where``."""
    if isinstance(where, str):
        yield where
    elif isinstance(where, tuple | list):
        yield from [tuple(where)] if _is_pair(where) else itertools.chain(*map(_named, where))


def _is_pair(where: object) -> bool:
    if not isinstance(where, tuple | list) or len(where) != 2:
        return False
    return isinstance(where[0], numbers.Integral) and isinstance(where[1], str)


def _as_columns(points: np.ndarray) -> np.ndarray:
    """``(3, n)``, as DOLFINx gives points to a function."""
    rows = points.reshape(-1, points.shape[-1])
    return np.pad(rows.T, ((0, 3 - rows.shape[1]), (0, 0)))


def own_ports(
    comm: MPI.Intracomm, ports: Mapping[str, Port], sites: Sequence[list[Site]]
) -> dict[str, OwnPort]:
    """The assembly's ports, each from its ``sites``, checked. Collective."""
    _check_named(comm, ports, sites)
    found = {}
    for (name, port), own in zip(ports.items(), sites):
        if not own:
            raise ValueError(
                f"Port {name!r} is empty: it selects no whole port of a part that is not joined "
                "to another. Its function is given the ports' vertices, where the parts now are."
            )
        theirs = [site.group.component.engine.inputs.ports[site.port.name] for site in own]
        kinds = {port.kind if kind == "value" else kind for kind in theirs}
        loads = {site.port.is_load for site, kind in zip(own, theirs) if kind == "value"}
        if len(kinds) > 1 or len(loads) > 1 or len({site.count for site in own}) > 1:
            raise ValueError(
                f"Port {name!r} has the parts' ports {[site.port.name for site in own]}, whose "
                "entries differ in kind or in size. Split it."
            )
        refused = [s.port for s, kind in zip(own, theirs) if s.port.refusal and kind == "value"]
        (kind,) = kinds
        # A port that was trained with values can also be given its flux, but no other kind.
        is_possible = not refused and port.kind == kind and kind in ("flux", *theirs)
        if port.kind != "value" and not is_possible:
            raise ValueError(
                f"Port {name!r} cannot be of kind {port.kind!r}: the parts' port "
                f"{own[0].port.name!r} was trained with another entry. Leave its kind out."
            )
        area = total(comm, sum(len(site.rows) * site.port.geometry[0].area for site in own))
        found[name] = OwnPort(name, kind, own, float(area))
    return found
