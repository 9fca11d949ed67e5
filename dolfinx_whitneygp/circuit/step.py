"""One step in time, answered as a query is, for a solver that iterates on its port values."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dolfinx_whitneygp.circuit.answer import Answer, Value
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.simulation import Simulation, Start
from dolfinx_whitneygp.circuit.solver import by_inputs


class Step(Answer):
    """The answer over one step. Its fluxes are means over the step.

    Attributes:
        source: The integral of the sources and reactions, as a mean.
    """

    def __init__(self, engine: Engine, start: Start, x: np.ndarray, length: float) -> None:
        self._start = start
        self._length = length
        self._run = Simulation(engine, np.array([0.0, length]), x, start)
        super().__init__(engine, self._run.answers, ())
        self.warnings = self._run.warnings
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
    def jacobian(self) -> dict[str, dict[str, Value]]:
        """``jacobian[port or output][input]``, from the same history."""
        found = self.engine.solver.evaluate(by_inputs, self.answers.solved)
        return self._by_input(found["jacobian"])
