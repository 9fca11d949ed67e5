"""One step in time, answered as a query is, for a solver that iterates on its port values."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dolfinx_whitneygp.circuit.answers.answer import Answer, Value
from dolfinx_whitneygp.circuit.answers.simulation import Simulation, Start
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.solve.sensitivity import by_inputs


class Step(Answer):
    """A model's answer over one step in time, as the ``prediction`` of `CoupledProblem.step`.

    Each value is a float, or in a system an array of the components. ``interval`` gives the band
    of a flux or an output.

    Attributes:
        flux: The outward total of each port, by name, as a mean over the step.
        outputs: The value of each output at the step's end, by name.
        std: The calibrated standard deviation of each flux and output, by name.
        outside: Whether the run has left what was trained, at this step or before.
        warnings: The reasons for that, as a list of sentences. It is empty if there are none.
    """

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
        """The integral of the sources and reactions, as a mean over the step."""
        return self._by_component(self._table("source"))

    @property
    def stored(self) -> Value:
        """How much the domain holds at the step's end."""
        return self._by_component(self.end.stored[None])

    @property
    def end(self) -> Start:
        """Where the next step starts."""
        gain = self._gains(self._length)[0]  # `correct` may have changed it since the run
        return self._run.end._replace(stored=self._start.stored + gain)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the ports' fluxes, in the order of ``flux``.

        It is diagonal: the domain can store their difference, so no balance ties their errors.
        """
        return np.diag(self._table("std")[0, self.engine.layout.boundary] ** 2)

    @cached_property
    def jacobian(self) -> dict[str, dict[str, Value]]:
        """The derivatives ``jacobian[port or output][name]``, with the step's start held fixed."""
        found = self.engine.solver.evaluate(by_inputs, self.answers.solved)
        return self._by_input(found["jacobian"])
