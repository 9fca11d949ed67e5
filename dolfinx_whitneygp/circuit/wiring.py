"""How a row of inputs reaches the circuit's terminals."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.diffusion import Diffusion
from dolfinx_whitneygp.circuit.inputs import SINK, Inputs, Query
from dolfinx_whitneygp.circuit.projection import Projection
from dolfinx_whitneygp.files.schema import record


class Terminals(NamedTuple):
    """What a query imposes.

    Attributes:
        potentials: The ports' values less the level, after a zero for each partition. An outflow
            port is held at the level.
        load: What sources and prescribed fluxes put into each partition, then a zero for each port.
        prescribed: The prescribed flux of each port, or its part of `Diffusion.outlets`.
        source: The integral of the source, ``(n, 1)``.
    """

    potentials: np.ndarray
    load: np.ndarray
    prescribed: np.ndarray
    source: np.ndarray


@record("Wiring")
@dataclass
class Wiring:
    """The graph. Its terminals are the partitions, then the *open* ports: those not *fixed* by a
    prescribed flux.

    Where the source depends on the state, a last port named `SINK` has minus the source as its
    flux. *Meters* count as open ports after that. They read an output, and are in no balance.

    Attributes:
        inputs: The layout of a row of inputs.
        known: The currents that need not be learnt.
        sizes: Typical flux through each port, and value of each meter.
        meters: The meters' names. Those named `SINK` read the source apart from what is stored.
        scalars: How many scalars are conserved. Each port is so many terminals, side by side.
    """

    inputs: Inputs
    known: Diffusion | Projection
    sizes: np.ndarray
    meters: list[str] = field(default_factory=list)
    scalars: int = 1

    def __post_init__(self) -> None:
        inputs, known, count = self.inputs, self.known, self.scalars
        #: The number of the ports' columns, and of the sink's among them.
        ports = self.width = len(inputs.ports) * count
        self.sinks = count * (SINK in inputs.ports)
        n = self.partitions = known.partitions
        kinds = np.array(
            [
                *[k for k in inputs.ports.values() for _ in range(count)],
                *["meter"] * len(self.meters),
            ]
        )
        if isinstance(known, Projection):  # the form itself says what each entry does
            kinds[:ports] = "form"
        self.open, self.fixed = np.flatnonzero(kinds != "flux"), np.flatnonzero(kinds == "flux")
        if known.terminals != n + len(self.open) or self.sizes.shape != kinds.shape:
            raise ValueError("a circuit's terminals do not fit its ports")
        self.size = float(self.sizes[:ports].max())
        #: Whether each is a port, and its size in units of a port's.
        self.balanced = kinds != "meter"
        by_scalar = np.tile(self.sizes[:ports].reshape(-1, count).max(0), len(inputs.ports))
        self.units = np.append(by_scalar, self.sizes[ports:]) / self.size
        self._sum = (
            self.balanced[:, None] & (np.arange(len(kinds))[:, None] % count == np.arange(count))
        ) * 1.0
        closing = self._sum.T * (self.sizes / self.units) ** 2 * (kinds != "flux")
        self._closing = closing / closing.sum(1, keepdims=True)

        # Every part of `Terminals` is linear in the inputs, so one matrix gives them all.
        unit, entries = np.eye(len(inputs.low)), np.zeros((len(inputs.low), len(kinds)))
        for column, port in enumerate(inputs.ports):
            if port in inputs.driven and isinstance(known, Diffusion):
                entries[inputs.names.index(port), column] = 1
        values = (entries - unit[:, [inputs.reference]]) * (kinds == "value")
        source, load = np.zeros((len(unit), 1)), np.zeros((len(unit), n))
        if isinstance(known, Diffusion):
            source = unit[:, [len(inputs.names) - 1]] * known.volume
            load = source * known.shares[-1] - entries[:, self.fixed] @ known.shares[:-1]
        potentials = np.pad(values[:, self.open], ((0, 0), (n, 0)))
        load = np.pad(load, ((0, 0), (0, len(self.open))))
        self._matrix = np.hstack([potentials, load, entries * (kinds == "flux"), source])

    def terminals(self, query: Query) -> Terminals:
        """What the query imposes."""
        table, count = query.x @ self._matrix, self.known.terminals
        table[:, count : count + self.partitions] += query.load
        load, prescribed = table[:, count : 2 * count], table[:, 2 * count : -1]
        source, known = table[:, -1:], self.known
        if isinstance(known, Diffusion) and known.measure is not None:
            volume = known.measure.value(self.inputs.points(query.x))
            surplus = query.x[:, [len(self.inputs.names) - 1]] * (volume - known.volume)
            prescribed = prescribed + surplus * known.outlets
            source = source + surplus + query.load.sum(1, keepdims=True)
        return Terminals(table[:, :count], load, prescribed, source)

    def close(self, given: Terminals, flux: np.ndarray) -> np.ndarray:
        """All ports' fluxes from the open ones', with the last round-off of the balance removed."""
        return self.balance(flux + given.prescribed, given.source)

    def balance(self, flux: np.ndarray, source: np.ndarray | float) -> np.ndarray:
        """The nearest fluxes that sum to the source."""
        return flux - (flux @ self._sum - source) @ self._closing
