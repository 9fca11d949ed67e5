"""A run in time with its fields on the mesh."""

from __future__ import annotations

import numbers
import operator
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.simulation import (
    Simulation,
    Start,
    read_start,
    start_at,
    stored_term,
)
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.physics.binding import values_of
from dolfinx_whitneygp.model.reduction import Reduction
from dolfinx_whitneygp.parallel import collective


def read_initial(model: Reduction, initial: Any, x: np.ndarray) -> Start:
    """The start of a run from anything that `Surrogate.simulate` takes. Collective."""
    bands, basis, space = model.circuit.bands, model.time_basis, model.space
    assert basis is not None
    scalars = bands.equations.wiring.scalars
    levels = (
        scalars > 1 and isinstance(initial, list | tuple) and all(map(fields.is_number, initial))
    )
    if levels or isinstance(initial, str | numbers.Real | Simulation) or initial is None:
        with collective(space.comm):
            return read_start(bands, initial, x)
    if fields.is_number(initial):
        return read_initial(model, fields.number("initial", initial), x)
    element = getattr(initial, "ufl_element", lambda: None)()
    on_cells = (
        not hasattr(initial, "function_space")
        and not isinstance(initial, list | tuple)
        or element == space.Q.ufl_element()
    )
    if basis.form is None or (on_cells and scalars == 1):
        return start_from(model, fields.cell_values(space, "initial", initial), True, x)
    return start_from(model, values_of(basis.form, initial, None), False, x)


def start_from(model: Reduction, values: np.ndarray, on_cells: bool, x: np.ndarray) -> Start:
    """The start from a field. Collective."""
    bands, basis = model.circuit.bands, model.time_basis
    assert basis is not None
    mix, missed = basis.project(values, on_cells)
    with collective(model.space.comm):
        return start_at(bands, stored_term(bands).from_mix(bands.equations, mix, missed, x), x)


class FieldSimulation(Simulation):
    """A `Simulation` with fields. Each is built when it is asked for, which is collective."""

    def __init__(self, model: Reduction, times: np.ndarray, x: np.ndarray, start: Start) -> None:
        super().__init__(model.circuit.bands, times, x, start)
        assert model.time_basis is not None
        self._model, self._basis = model, model.time_basis

    def field(self, step: int) -> Any:
        """The field at the end of a step, a Function on ``space.Q``. The last step is -1."""
        return self._model.on_cells(self._basis.cells(self._values(step)), "u")

    def field_std(self, step: int) -> Any:
        """Its standard deviation in each cell."""
        return self._model.on_cells(self.on_cells(step)[1], "u_std")

    def on_cells(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Those two as this rank's cell values."""
        values = self._basis.cells(self._values(step))
        own = self.path.field_deviation[step] * self._basis.profile
        return values, np.hypot(own, self.doubt[step] * self._model.spans(values))

    def solution(self, step: int) -> Any:
        """With the form's circuit: the solution on the form's own space."""
        if self._basis.form is None:
            raise ValueError("solution needs a model whose circuit is the form's. Use field.")
        functions = self._basis.form.unknown.functions(self._values(step))
        return functions[0] if len(functions) == 1 else functions

    def _index(self, step: int) -> int:
        if not -len(self.times) <= operator.index(step) < len(self.times):
            raise IndexError(f"There is no step {step}: the run has {len(self.times)}.")
        return step

    def _values(self, step: int) -> np.ndarray:
        state = self.path.states[[self._index(step)]]
        return stored_term(self.bands).mix(self.bands.equations, state)[0] @ self._basis.vectors
