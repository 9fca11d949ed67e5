"""A network with its own ports: what an assembly is, and what a lone model is to a host."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.bands.model import Carried
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.coupling.batch import Tangent
from dolfinx_whitneygp.coupling.network import Network
from dolfinx_whitneygp.coupling.own_ports import OwnPort, PortEntry, Site
from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.parallel import collective, extent, total

_RESOLVED = 0.02  # of an entry's range: what the ports' shapes may leave of it unflagged


class Objective(NamedTuple):
    """A result that is linear in a device's readings and in its joints.

    Attributes:
        readings: For each group, the weights on its parts' y.
        joints: Those on this rank's own joints.
    """

    readings: list[np.ndarray]
    joints: np.ndarray | float = 0.0


class Remainder(NamedTuple):
    """What a site's shapes leave out of an entry that is a function of points.

    Attributes:
        site: The site.
        sizes: For each of its parts, the root mean square of what is left out.
        is_large: Whether that is to be flagged.
        port: The name of the device's port.
    """

    site: Site
    sizes: np.ndarray
    is_large: np.ndarray
    port: str


@dataclass
class Device:
    """A network with named ports. All calls are collective.

    Attributes:
        network: Its parts and joints.
        ports: Its own ports.
        remainders: One for each site whose present entry is a function of points.
    """

    network: Network
    ports: dict[str, OwnPort]
    remainders: list[Remainder] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.comm = self.network.comm
        self.groups = self.network.groups
        self.components = self.groups[0].component.engine.layout.components

    def entries(self, interface: Collection[str] = ()) -> list[str]:
        """The names of the ports that take an entry, but for those of ``interface``."""
        return [
            k for k, port in self.ports.items() if port.kind != "outflow" and k not in interface
        ]

    def sites(self, names: Iterable[str]) -> list[Site]:
        """The sites of some of its ports."""
        return [site for name in names for site in self.ports[name].sites]

    def set_boundary(
        self, boundary: Mapping[str, PortEntry], interface: Collection[str] = ()
    ) -> None:
        """Give the terminals their values, and the joints their loads."""
        given = self.network.given
        given[:] = 0
        self.remainders = []
        with collective(self.comm):
            check_names("boundary", boundary, self.entries(interface))
        for name in self.entries(interface):
            port = self.ports[name]
            value = getattr(boundary[name], "value", boundary[name])  # a Constant's
            for site in port.sites:
                with collective(self.comm):
                    if not callable(value):
                        given[site.entries] = port.by_entry(site) @ port.components(value)
                        continue
                    given[site.entries], squares, values = port.projected(site, value)
                low, high = extent(self.comm, values.reshape(port.count, -1))
                span = max((high - low).max(), site.group.component.spans.min())
                sizes = np.sqrt(squares)
                self.remainders.append(Remainder(site, sizes, sizes > _RESOLVED * span, name))

    def pose(
        self,
        queries: Sequence[Query],
        carried: Sequence[Carried] | None = None,
        length: float = 0.0,
    ) -> None:
        """Call `Batch.pose` for each group."""
        with collective(self.comm):
            for index, (group, query) in enumerate(zip(self.groups, queries)):
                group.batch.pose(query, None if carried is None else carried[index], length)

    def level(self, local: np.ndarray) -> np.ndarray | None:
        """The mean of each scalar over the terminals that have values, in the world's axes."""
        sums = np.zeros((2, self.components))
        for site in self._valued_sites():
            values = np.einsum("nk,nks->s", local[site.entries], site.uniform)
            sums[:, site.port.scalars] += [values, np.full(site.count, len(site.rows))]
        values, counts = total(self.comm, sums)
        return values / np.maximum(counts, 1) if counts.any() else None

    def uniform(self, level: np.ndarray | None) -> np.ndarray:
        """The local vector with each scalar at one level, or else in the middle of training."""
        local = np.zeros(len(self.network.given))
        sides = np.zeros(len(local))
        for group in self.groups:
            component = group.component
            is_mean = (component.degrees == 0) & (component.scalars >= 0)
            means = np.tile(component.middle, (len(group), 1))
            if level is not None:
                means = (level @ component.turns(group.places.rotations))[:, component.scalars]
            group.add_to(local, means * is_mean)
            np.add.at(sides, group.slots, 1)
        return self.network.summed(local) / np.maximum(self.network.summed(sides), 1)

    def linearise(self, level: np.ndarray | None) -> np.ndarray:
        """Move the parts to the `uniform` field, their terminals too. Gives its joints."""
        network = self.network
        uniform = self.uniform(level)
        local = network.spread(uniform[: network.size])
        for site in self._valued_sites():
            local[site.entries] = uniform[site.entries] - network.given[site.entries]
        network.residual(local, Tangent.NEW)
        return uniform[: network.size]

    def flux(self, name: str) -> list[Objective]:
        """Each component of a port's outward total."""
        found = [self._nothing() for _ in range(self.components)]
        for site in self.ports[name].sites:
            totals = site.group.component.totals(site.port.name)
            for objective, turns in zip(found, site.turns.swapaxes(0, 1)):
                objective.readings[site.number][site.rows[:, None], totals] = turns
        return found

    def value(self, name: str) -> list[Objective]:
        """Each component of the mean value of a port whose flux is given."""
        port = self.ports[name]
        weights = np.zeros((self.network.size, port.count))
        for site in port.sites:
            weights[site.entries] = port.by_entry(site)
        return [self._nothing()._replace(joints=own) for own in weights.T]

    def output(self, name: str) -> list[Objective]:
        """The sum of an output over the parts that have it."""
        objective = self._nothing()
        for group, weights in zip(self.groups, objective.readings):
            column = group.component.engine.outputs.get(name)
            if isinstance(column, int):
                weights[:, group.component.place_of(column)] = 1
        return [objective]

    def of_world(self, amounts: Sequence[ArrayLike]) -> np.ndarray:
        """The sum over all parts of each group's ``(parts, scalars)``, in the world's axes."""
        turns = (group.component.turns(group.places.rotations) for group in self.groups)
        return total(self.comm, np.vstack([*map(np.matvec, turns, amounts)]).sum(0))

    def _valued_sites(self) -> list[Site]:
        """The terminals whose coefficients are values of the unknown."""
        names = [name for name, port in self.ports.items() if port.kind == "value"]
        return [site for site in self.sites(names) if not site.port.refusal]

    def _nothing(self) -> Objective:
        return Objective([np.zeros(group.batch.readings.shape) for group in self.groups])
