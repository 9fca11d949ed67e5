"""The circuit's terminals, and the balance between its ports.

    terminals = [ states | ports | outputs ]        results = [ ports | outputs ]

Each state has a terminal, whose currents must sum to zero. At the other terminals, minus the sum of
the currents is a result: a port's outward flux, or the value of an output.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import INTERIOR, Inputs
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.tracing import Array, replaced

#: Starts the name of an output that is a moment of a port's flux. The rest names the mode's amount.
#: Only coupling reads those, and a user sees none.
MOMENT = "moment of "


class Currents(NamedTuple):
    """What a term contributes. It conserves if ``sum(states) + sum(ports) = storage - source``.

    Attributes:
        states: The current that leaves each state's terminal.
        ports: The inward flux through each port.
        outputs: Minus each output.
        source: For each component, a source that is not a flux through the `INTERIOR` port.
        storage: Likewise, the rate at which the amount in the domain grows.
    """

    states: Array | float = 0.0
    ports: Array | float = 0.0
    outputs: Array | float = 0.0
    source: Array | float = 0.0
    storage: Array | float = 0.0


@record("Layout")
@dataclass
class Layout:
    """The terminals, by kind.

    Attributes:
        inputs: The inputs, with the ports' names. Where the source depends on the state, a last
            port named `INTERIOR` has minus the source as its flux.
        states: The number of states.
        sizes: The typical size of each result.
        outputs: The outputs' names. Those named `INTERIOR` read the source apart from what is
            stored, where that port's flux has both.
        components: How many scalars are conserved. Each port is so many results, side by side.
        prescribed: The results that are an input's own value. No law acts on them.
    """

    inputs: Inputs
    states: int
    sizes: np.ndarray
    outputs: list[str] = field(default_factory=list)
    components: int = 1
    prescribed: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        fluxes = len(self.inputs.ports) * self.components
        count = fluxes + len(self.outputs)
        good = all(type(index) is int and 0 <= index < fluxes for index in self.prescribed)
        if not good or self.sizes.shape != (count,) or self.states < 1:
            raise ValueError("a circuit's terminals do not fit its ports")
        physical = fluxes - self.components * (INTERIOR in self.inputs.ports)
        #: Among the results: all ports, those on the boundary, the interior one, the outputs,
        #: and those of the outputs that are the source.
        self.ports = slice(0, fluxes)
        self.boundary = slice(0, physical)
        self.interior = slice(physical, fluxes)
        self.readings = slice(fluxes, count)
        self.sources = slice(count - self.outputs.count(INTERIOR), count)
        #: Those that are moments, by the input that is their mode's amount.
        self.moments = {
            name.removeprefix(MOMENT): index
            for index, name in enumerate(self.outputs, fluxes)
            if name.startswith(MOMENT) and name.removeprefix(MOMENT) in self.inputs.names
        }
        #: The results that are not prescribed, and the terminals of those and of the states.
        self.free = np.setdiff1d(np.arange(count), self.prescribed)
        self.free_terminals = np.append(np.arange(self.states), self.states + self.free)
        #: The size of the largest flux.
        self.size = float(self.sizes[self.ports].max())
        #: Each result's unit over that size. The ports of one component have one unit.
        by_component = self.sizes[self.ports].reshape(-1, self.components).max(0)
        by_port = np.tile(by_component, len(self.inputs.ports))
        self.units = np.append(by_port, self.sizes[self.readings]) / self.size

    def currents(self, flat: Array) -> Currents:
        """A vector of the currents at the `free_terminals`, split by the kind of terminal."""
        results = flat[self.states :]
        if self.prescribed:
            results = replaced(np.zeros(len(self.sizes)), self.free, results)
        return Currents(flat[: self.states], results[self.ports], results[self.readings])

    def size_of(self, results: Array) -> Array:
        """The size of an answer: its largest flux, with all components in one unit.

        Without boundary ports it is the largest result in that unit, and no less than `size`.
        """
        sizes = np.abs(results[: len(self.units)] / self.units)
        return sizes[self.ports].max() if self.boundary.stop else np.maximum(sizes.max(), self.size)

    def gains(
        self, step: np.ndarray | float, results: np.ndarray, source: np.ndarray
    ) -> np.ndarray:
        """What rows of steps add to each component's amount: ``step * (source - fluxes)``."""
        shape = len(results), self.boundary.stop // self.components, self.components
        outflow = results[:, self.boundary].reshape(shape).sum(1)
        return np.reshape(step, (-1, 1)) * (source - outflow)

    def balanced(self, fluxes: Array, total: Array | float, held: list[int]) -> Array:
        """The nearest fluxes whose sum over the ports is a total, for each component.

        Those that are prescribed or ``held`` stay. Leading axes are kept.
        """
        summed = np.tile(np.eye(self.components), (len(self.inputs.ports), 1))
        weights = (self.sizes / self.units)[self.ports] ** 2
        weights[self.prescribed + held] = 0
        shares = summed.T * weights
        return fluxes - (fluxes @ summed - total) @ (shares / shares.sum(1, keepdims=True))
