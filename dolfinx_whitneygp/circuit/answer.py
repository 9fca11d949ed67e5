"""What the answer to a query and the answers to a run share: named columns with bands."""

from __future__ import annotations

import warnings
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np

from dolfinx_whitneygp.circuit.engine import Answers, Engine
from dolfinx_whitneygp.errors import ExtrapolationWarning, check_names, grouped
from dolfinx_whitneygp.program.operations import Shape

#: A float for a query of numbers, and otherwise an array. Which one is known only when it runs.
Value = Any
SomeAnswer = TypeVar("SomeAnswer", bound="Answer")

_NORMAL = NormalDist()


class Answer:
    """Values are floats, or arrays of the given shape. A system's fluxes have one more axis."""

    def __init__(self, engine: Engine, answers: Answers, shape: Shape) -> None:
        self.engine = engine
        self.answers = answers
        self.band = band = answers.band
        self._shape = shape
        values = self._named(band.values)
        self.flux = {name: values.pop(name) for name in engine.inputs.ports if name}
        self.outputs = values
        self.std = self._named(band.std)
        self.outside: Value = band.outside.reshape(shape) > 0 if shape else bool(band.outside[0])
        self.warnings = list(dict.fromkeys(answers.reasons))

    def interval(self, port: str, level: float = 0.95) -> tuple[Value, Value]:
        """``(low, high)`` for a flux or an output. On a logarithmic scale it is not symmetric."""
        if port not in self.std:
            check_names("ports", {port: 0}, self.std, complete=False)
        column = self.engine.equations.columns[port]
        low, high = self.band.limits(quantile(level))
        return self._shaped(low[:, column]), self._shaped(high[:, column])

    def _shaped(self, values: np.ndarray) -> Value:
        if self._shape or values.ndim > 1:
            return values.reshape(*self._shape, *values.shape[1:]).copy()
        return float(values[0])

    def _named(self, table: np.ndarray) -> dict[str, Value]:
        """By port and output, as far as the table has their columns."""
        columns = self.engine.equations.columns.items()
        if not self._shape and self.engine.layout.components == 1:  # the quick, common case
            row = table[0].tolist()
            return {name: row[i] for name, i in columns if isinstance(i, int) and i < len(row)}
        return {
            name: self._shaped(table[:, i]) for name, i in columns if np.max(i) < table.shape[1]
        }

    def _by_component(self, table: np.ndarray) -> Value:
        return self._shaped(table[:, 0] if table.shape[1] == 1 else table)

    def _by_input(self, table: np.ndarray) -> dict[str, dict[str, Value]]:
        """From derivatives ``(rows, values, inputs)``. A vector also has all its components."""
        names = self.engine.inputs.names
        inputs = {name: i for i, name in enumerate(names)} | grouped(names)
        return {
            row: {name: self._shaped(table[:, i][..., j]) for name, j in inputs.items()}
            for row, i in self.engine.equations.columns.items()
        }


def quantile(level: float) -> float:
    """The half-width, in standard deviations, of a band of this probability."""
    if not 0 < level < 1:
        raise ValueError(f"level={level} must be a probability between 0 and 1, such as 0.95.")
    return _NORMAL.inv_cdf((1 + level) / 2)


def announce(answer: SomeAnswer) -> SomeAnswer:
    """Pass an answer on, with a warning for each way in which it is outside training."""
    for reason in answer.warnings:
        warnings.warn(reason, ExtrapolationWarning, stacklevel=3)
    return answer
