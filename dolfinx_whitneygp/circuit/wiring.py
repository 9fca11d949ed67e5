"""How a row of inputs reaches the circuit's terminals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.diffusion import Diffusion
from dolfinx_whitneygp.circuit.inputs import Inputs, Query
from dolfinx_whitneygp.files.schema import record


class Terminals(NamedTuple):
    """What a query imposes.

    Attributes:
        potentials: The ports' values less the level, after a zero for each partition. An outflow
            port is held at the level.
        load: What sources and prescribed fluxes put into each partition, then a zero for each port.
        prescribed: The prescribed flux of each port, or zero.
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

    Attributes:
        inputs: The layout of a row of inputs.
        diffusion: The coarse operators.
        sizes: Typical flux through each port.
    """

    inputs: Inputs
    diffusion: Diffusion
    sizes: np.ndarray

    def __post_init__(self) -> None:
        inputs, shares = self.inputs, self.diffusion.shares
        kinds, unit = np.array(list(inputs.ports.values())), np.eye(len(inputs.low))
        n = self.partitions = shares.shape[1]
        self.open, self.fixed = np.flatnonzero(kinds != "flux"), np.flatnonzero(kinds == "flux")
        self.size = float(self.sizes.max())
        self._closing = self.sizes**2 * (kinds != "flux") / np.sum(self.sizes[self.open] ** 2)

        # Every part of `Terminals` is linear in the inputs, so one matrix gives them all.
        entries = np.column_stack(
            [
                unit[inputs.names.index(p)] if p in inputs.driven else 0 * unit[0]
                for p in inputs.ports
            ]
        )
        values = (entries - unit[:, [inputs.reference]]) * (kinds == "value")
        source = unit[:, [len(inputs.names) - 1]] * self.diffusion.volume
        load = source * shares[-1] - entries[:, self.fixed] @ shares[:-1]
        potentials = np.pad(values[:, self.open], ((0, 0), (n, 0)))
        load = np.pad(load, ((0, 0), (0, len(self.open))))
        self._matrix = np.hstack([potentials, load, entries * (kinds == "flux"), source])

    def terminals(self, query: Query) -> Terminals:
        """What the query imposes."""
        table, count = query.x @ self._matrix, len(self.diffusion.mean)
        table[:, count : count + self.partitions] += query.load
        load, prescribed = table[:, count : 2 * count], table[:, 2 * count : -1]
        return Terminals(table[:, :count], load, prescribed, table[:, -1:])

    def close(self, given: Terminals, flux: np.ndarray) -> np.ndarray:
        """All ports' fluxes from the open ones', with the last round-off of the balance removed."""
        flux = flux + given.prescribed
        return flux - (flux.sum(1, keepdims=True) - given.source) * self._closing
