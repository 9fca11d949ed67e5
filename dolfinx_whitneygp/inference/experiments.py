"""What the circuit says that the sensors would read, at many points of the prior at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.answers.simulation import Start
from dolfinx_whitneygp.circuit.engine import Answers, Engine
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.inference.measurements import Measurements
from dolfinx_whitneygp.inference.prior import Prior
from dolfinx_whitneygp.threads import on_threads


class Readings(NamedTuple):
    """Each array has the points on its first axis.

    Attributes:
        values: Tables like those of `Measurements`. They are NaN where the circuit has no solution.
        std: The model's standard deviation of each.
        outside: Whether it flags any of them.
        reasons: Why.
    """

    values: np.ndarray
    std: np.ndarray
    outside: np.ndarray
    reasons: list[str]


class Experiments(ABC):
    """What was measured, and under which inputs.

    Attributes:
        engine: The circuit.
        prior: The unknown inputs.
        measured: The measurements.
        x: The rows of inputs, with any value for the unknown ones.
    """

    def __init__(self, engine: Engine, prior: Prior, measured: Measurements, x: np.ndarray) -> None:
        self.engine = engine
        self.prior = prior
        self.measured = measured
        self.x = x

    @abstractmethod
    def readings(self, points: np.ndarray) -> Readings:
        """The sensors' readings at points of the prior, ``(points, unknowns)``."""

    def _sensors(self, answers: Answers) -> np.ndarray:
        """``(3, rows, sensors)``: the values, their standard deviations, and their row's flag."""
        parts = self.engine.parts
        columns = np.array(self.measured.columns)
        flags = np.full_like(columns, parts["outside"].start)
        places = [parts["values"].start + columns, parts["std"].start + columns, flags]
        return answers.summary[:, places].swapaxes(0, 1)


class SteadyStates(Experiments):
    """Steady experiments. Their distinct rows of inputs at all points are solved in one batch."""

    def __init__(self, engine: Engine, prior: Prior, measured: Measurements, query: Query) -> None:
        x = np.broadcast_to(query.x, (len(measured.values), query.x.shape[1]))
        distinct, self._of_rows = np.unique(x, axis=0, return_inverse=True)
        super().__init__(engine, prior, measured, distinct)
        self._profiles = query.profiles

    def readings(self, points: np.ndarray) -> Readings:
        x = self.prior.rows(points, self.x).reshape(-1, self.x.shape[1])
        answers, is_answered = self.engine.attempt(Query(x, self._profiles))
        tables = np.where(is_answered[:, None], self._sensors(answers), np.nan)
        tables = tables.reshape(3, len(points), len(self.x), -1)
        values, std, flags = tables[:, :, self._of_rows]
        return Readings(values, std, np.any(flags > 0, axis=(1, 2)), answers.reasons)


class Run(Experiments):
    """One run, with a row of inputs for each time. Each point's is one compiled call.

    Attributes:
        times: The start, and the end of each step.
    """

    def __init__(
        self,
        engine: Engine,
        prior: Prior,
        measured: Measurements,
        x: np.ndarray,
        times: np.ndarray,
        start: Start | None,
    ) -> None:
        """Without a start, each point has its own steady state."""
        super().__init__(engine, prior, measured, x)
        self.times = times
        self._start = start

    def readings(self, points: np.ndarray) -> Readings:
        engine = self.engine
        steps = np.diff(self.times)
        tables = np.full((3, len(points), *self.measured.values.shape), np.nan)

        def run(index: int) -> list[str]:
            (x,) = self.prior.rows(points[index : index + 1], self.x)
            try:
                if self._start is None:
                    starts, flags = engine.steady_starts(x[:1])
                    carried, reasons = starts.row(0), tuple(flags)
                else:
                    carried, reasons = self._start.carried, self._start.reasons
                answers = engine.run(carried, x[1:], steps).answers
            except ConvergenceError:
                return []
            tables[:, index] = self._sensors(answers)
            return [*reasons, *answers.reasons] if tables[2, index, -1, 0] else []

        reasons = dict.fromkeys(why for own in on_threads(run, range(len(points))) for why in own)
        values, std, flags = tables
        return Readings(values, std, flags[:, -1, 0] > 0, list(reasons))
