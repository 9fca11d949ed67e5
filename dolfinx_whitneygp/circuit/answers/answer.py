"""What the answer to a query and the answers to a run share: named columns with bands."""

from __future__ import annotations

from typing import Any, Protocol, TypeVar

import numpy as np

from dolfinx_whitneygp.circuit.bands.model import Band, quantile
from dolfinx_whitneygp.circuit.engine import USUAL_LEVEL, Answers, Engine
from dolfinx_whitneygp.circuit.equations import ColumnsByName
from dolfinx_whitneygp.errors import ExtrapolationWarning, check_names, warn
from dolfinx_whitneygp.program.operations import Shape

#: A float for a query of numbers, and otherwise an array. Which one is known only when it runs.
Value = Any


class Warned(Protocol):
    """An answer with the reasons for which it is outside training."""

    warnings: list[str]


SomeAnswer = TypeVar("SomeAnswer", bound=Warned)


class Answer:
    """Named fluxes and outputs with their bands, read from the rows of `Answers`.

    A value is a float, or an array of the given shape. A system's fluxes have one more axis, for
    the components.
    """

    def __init__(self, engine: Engine, answers: Answers, shape: Shape) -> None:
        self.engine = engine
        self.answers = answers
        self._shape = shape
        self._row: Value = None
        if shape or engine.layout.components > 1:
            self.flux = self._part("values", engine.ports)
            self.outputs = self._part("values", engine.outputs)
            self.std = self._part("std", engine.equations.columns)
            flags = self._table("outside")
            self.outside: Value = flags.reshape(shape) > 0 if shape else flags.item() > 0
            self.warnings = answers.reasons if np.count_nonzero(flags) else []
            return
        # The quick, common case: one query of a scalar, whose summary is taken as floats.
        self._row = row = answers.summary.tolist()[0]
        std = row[engine.parts["std"]]
        self.flux = {name: row[i] for name, i in engine.ports.items()}
        self.outputs = {name: row[i] for name, i in engine.outputs.items()}
        self.std = {name: std[i] for name, i in engine.equations.columns.items()}
        self.outside = row[-1] > 0
        self.warnings = answers.reasons if self.outside else []

    @property
    def band(self) -> Band:
        """The values and bands as tables, with a row for each query or step."""
        return self.answers.band

    def interval(self, port: str, level: float = USUAL_LEVEL) -> tuple[Value, Value]:
        """The band of a flux or an output: where your solver's answer is expected to lie.

        On a logarithmic scale the band is not symmetric about the value, so use this call rather
        than a multiple of ``std``.

        Args:
            port: The name of a port or of an output.
            level: The probability that the band is meant to hold, between 0 and 1.

        Returns:
            The ends ``(low, high)``, each shaped like the flux or the output.

        Raises:
            ValueError: If the name is unknown, or ``level`` is not between 0 and 1.
        """
        if port not in self.std:
            check_names("ports", {port: 0}, self.std, complete=False)
        column = self.engine.equations.columns[port]
        if level != USUAL_LEVEL:
            low, high = self.band.limits(quantile(level))
        elif row := self._row:
            return row[self.engine.parts["low"]][column], row[self.engine.parts["high"]][column]
        else:
            low = self._table("low")
            high = self._table("high")
        return self._shaped(low[:, column]), self._shaped(high[:, column])

    def correct(self, values: np.ndarray, widening: np.ndarray, source: np.ndarray) -> None:
        """Become the answer of `Answers.corrected`, as a coupled solve needs."""
        reasons = self.warnings
        corrected = self.answers.corrected(values, widening, source)
        Answer.__init__(self, self.engine, corrected, self._shape)
        self.warnings = reasons

    def _gains(self, step: np.ndarray | float) -> np.ndarray:
        """The `Layout.gains` of its rows."""
        return self.engine.layout.gains(step, self._table("values"), self._table("source"))

    def _table(self, part: str) -> np.ndarray:
        """All rows of one part of the `Summary`."""
        return self.answers.summary[:, self.engine.parts[part]]

    def _part(self, part: str, columns: ColumnsByName) -> dict[str, Value]:
        """Some columns of one part of the `Summary`, by name."""
        return self._by_name(self._table(part), columns)

    def _by_name(self, table: np.ndarray, columns: ColumnsByName) -> dict[str, Value]:
        return {name: self._shaped(table[:, i]) for name, i in columns.items()}

    def _shaped(self, values: np.ndarray) -> Value:
        """A copy of some values, with the shape of the query in place of their axis of rows."""
        if self._shape:
            return values.reshape(*self._shape, *values.shape[1:]).copy()
        return values[0].copy() if values.ndim > 1 else values.item()

    def _named(self, table: np.ndarray) -> dict[str, Value]:
        """By port and output, as far as the table has their columns."""
        columns = self.engine.equations.columns.items()
        return self._by_name(table, {name: i for name, i in columns if np.max(i) < table.shape[1]})

    def _by_component(self, table: np.ndarray) -> Value:
        """From ``(rows, components)``. A scalar problem has no axis of components."""
        return self._shaped(table[:, 0] if table.shape[1] == 1 else table)

    def _by_input(self, table: np.ndarray) -> dict[str, dict[str, Value]]:
        """Derivatives ``(rows, values, inputs)`` as ``found[port or output][input]``.

        An input that is a vector is there by its entries, and also whole, on a last axis.
        """
        inputs = self.engine.inputs
        columns = self.engine.equations.columns.items()
        if self._row and not inputs.vectors:
            rows: Value = table[0].tolist()
            return {name: dict(zip(inputs.names, rows[i])) for name, i in columns}
        count = len(inputs.names)
        found = {}
        for row, i in columns:
            part = table[:, i].reshape(*self._shape, *np.shape(i), count)
            by_input = part.transpose(-1, *range(part.ndim - 1)).copy()
            found[row] = dict(zip(inputs.names, by_input if part.ndim > 1 else by_input.tolist()))
            found[row] |= {name: part[..., j] for name, j in inputs.vectors.items()}
        return found


def announce(answer: SomeAnswer) -> SomeAnswer:
    """Pass an answer on, with a warning for each way in which it is outside training."""
    for reason in answer.warnings:
        warn(reason, ExtrapolationWarning)
    return answer
