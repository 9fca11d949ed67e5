"""One step in time, answered as a query is, for a solver that iterates on its port values."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dolfinx_whitneygp.circuit.answers.answer import Answer, Value
from dolfinx_whitneygp.circuit.answers.simulation import Simulation, Start
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.solve.sensitivity import by_inputs


class Step(Answer):
    """The answer over one step. Its fluxes are means over the step."""

    def __init__(self, engine: Engine, start: Start, x: np.ndarray, length: float) -> None:
        self._start = start
        self._length = length
        self._run = Simulation(engine, np.array([0.0, length]), x, start)
        super().__init__(engine, self._run.answers, ())
        self.warnings = self._run.warnings

    def __repr__(self) -> str:
        return f"<Step with the fluxes {self.flux}; {self.warnings}>"

    @property
    def source(self) -> Value:
        """The integral of the sources and reactions, as a mean."""
        return self._by_component(self._table("source"))

    @property
    def stored(self) -> Value:
        """How much the domain holds at the step's end."""
        return self._by_component(self.end.stored[None])

    @property
    def end(self) -> Start:
        """Where the next step starts."""
        layout = self.engine.layout
        fluxes = self._table("values")[0, layout.boundary].reshape(-1, layout.components)
        gain = self._length * (self._table("source")[0] - fluxes.sum(0))
        return self._run.end._replace(stored=self._start.stored + gain)

    @property
    def covariance(self) -> np.ndarray:
        """The fluxes' variances on a diagonal: what is stored frees them of each other."""
        return np.diag(self._table("std")[0, self.engine.layout.boundary] ** 2)

    @cached_property
    def jacobian(self) -> dict[str, dict[str, Value]]:
        """``jacobian[port or output][input]``, from the same history."""
        found = self.engine.solver.evaluate(by_inputs, self.answers.solved)
        return self._by_input(found["jacobian"])
