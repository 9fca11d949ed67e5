"""A run in time with its fields on the mesh."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Sequence
from typing import TypeAlias

import dolfinx
import numpy as np

from dolfinx_whitneygp.circuit.simulation import Simulation, Start, read_start, start_at
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.fields import FieldLike
from dolfinx_whitneygp.fine.physics.binding import values_of
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.parallel import collective

#: What a run starts from: a value for each component, ``"steady"``, an earlier run, or a field.
Initial: TypeAlias = "FieldLike | Sequence[FieldLike] | str | Simulation"


def read_initial(model: Trained, initial: Initial | None, x: np.ndarray) -> Start:
    """The start of a run from anything that `Surrogate.simulate` takes. Collective."""
    engine = model.circuit.engine
    basis = model.fields.history
    space = model.fields.space
    assert basis is not None
    scalars = engine.layout.components
    is_vector = (
        scalars > 1 and isinstance(initial, list | tuple) and all(map(fields.is_number, initial))
    )
    if is_vector or isinstance(initial, str | numbers.Real | Simulation) or initial is None:
        with collective(space.comm):
            return read_start(engine, initial, x)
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


def start_from(model: Trained, values: np.ndarray, on_cells: bool, x: np.ndarray) -> Start:
    """The start from a field. Collective."""
    engine = model.circuit.engine
    assert model.fields.history is not None
    history, missed = model.fields.history.project(values, on_cells)
    with collective(model.fields.space.comm):
        return start_at(engine, engine.projected_start(history, missed), x)


class FieldSimulation(Simulation):
    """A `Simulation` with fields. Each is built when it is asked for, which is collective."""

    def __init__(self, model: Trained, times: np.ndarray, x: np.ndarray, start: Start) -> None:
        super().__init__(model.circuit.engine, times, x, start)
        assert model.fields.history is not None
        self._fields = model.fields
        self._basis = model.fields.history

    def field(self, step: int) -> dolfinx.fem.Function:
        """The field at the end of a step, a Function on ``space.Q``. The last step is -1."""
        return self._fields.field(self._basis.cells(self._values(step)))

    def field_std(self, step: int) -> dolfinx.fem.Function:
        """Its standard deviation in each cell."""
        return self._fields.function(self.on_cells(step)[1], "u_std")

    def on_cells(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Those two as this rank's cell values."""
        values = self._basis.cells(self._values(step))
        layout = self.engine.layout
        own = self.steps.field_deviation[step] * self._basis.profile
        # What leaving the training range added to the fluxes is as large a share of the field.
        widening = self.steps.carried.widening[step] / layout.units
        share = widening[layout.ports].max() / layout.size
        return values, np.hypot(own, share * self._fields.spans(values))

    def solution(self, step: int) -> dolfinx.fem.Function | list[dolfinx.fem.Function]:
        """With physics, or of a system: the solution on its own space."""
        if self._basis.form is None:
            raise ValueError("solution needs a model with physics, or of a system. Use field.")
        functions = self._basis.form.unknown.functions(self._values(step))
        return functions[0] if len(functions) == 1 else functions

    def _index(self, step: int) -> int:
        if not -len(self.times) <= operator.index(step) < len(self.times):
            raise IndexError(f"There is no step {step}: the run has {len(self.times)}.")
        return step

    def _values(self, step: int) -> np.ndarray:
        return self.steps.carried.history[self._index(step)] @ self._basis.vectors
