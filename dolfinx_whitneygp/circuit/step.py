"""One step in time, answered as a query is, for a solver that iterates on its port values."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dolfinx_whitneygp.circuit.answer import Answer
from dolfinx_whitneygp.circuit.bands import Bands
from dolfinx_whitneygp.circuit.simulation import Simulation, Start

_CHANGE = 1e-4  # of an input's range: a learnt law is rough at 1e-7


class Step(Answer):
    """The answer over one step. Its fluxes are means over the step.

    Attributes:
        source: The integral of the sources and reactions, as a mean.
    """

    def __init__(
        self, bands: Bands, start: Start, x: np.ndarray, length: float, ports: list[str]
    ) -> None:
        """``ports`` are the entries that `jacobian` is taken by."""
        self._start, self._x, self._length, self._ports = start, x, length, ports
        self._run = Simulation(bands, np.array([0.0, length]), x, start)
        super().__init__(bands, self._run.estimate, (), self._run.warnings)
        self.source = float(self._run.source[0])

    def __repr__(self) -> str:
        return f"<Step with the fluxes {self.flux}; {self.warnings}>"

    @property
    def stored(self) -> float:
        """How much the domain holds at the step's end."""
        return float(self._start.stored[0] + self._length * (self.source - sum(self.flux.values())))

    @property
    def end(self) -> Start:
        """Where the next step starts."""
        return self._run.end._replace(stored=np.array([self.stored]))

    @property
    def covariance(self) -> np.ndarray:
        """The fluxes' variances on a diagonal: what is stored frees them of each other."""
        return np.diag([self.std[port] ** 2 for port in self.flux])

    @cached_property
    def jacobian(self) -> dict[str, dict[str, float]]:
        """``jacobian[port or output][entry]``, by a difference."""
        inputs, slopes = self.bands.inputs, {}
        change = _CHANGE * value_span(self.bands)
        for port in self._ports:
            x = self._x.copy()
            x[0, inputs.names.index(port)] += change
            moved = Simulation(self.bands, np.array([0.0, self._length]), x, self._start)
            slopes[port] = (moved.estimate.flux[0] - self.estimate.flux[0]) / change
        columns = self.bands.columns.items()
        return {name: {port: float(slopes[port][i]) for port in slopes} for name, i in columns}


def value_span(bands: Bands) -> float:
    """How far the ports' values lay apart in training."""
    inputs = bands.inputs
    valued = [i for i, name in enumerate(inputs.names) if inputs.ports.get(name) == "value"]
    return float(inputs.high[valued].max() - inputs.low[valued].min()) or 1.0
