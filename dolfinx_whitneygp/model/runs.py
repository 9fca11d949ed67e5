"""A run in time with its fields on the mesh."""

from __future__ import annotations

import contextlib
import numbers
import operator
from collections.abc import Sequence
from typing import TypeAlias

import dolfinx
import numpy as np

from dolfinx_whitneygp.circuit.answers.simulation import (
    Simulation,
    Start,
    is_steady,
    read_start,
    start_at,
)
from dolfinx_whitneygp.circuit.terms.previous_field import PreviousField
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.fields import FieldLike
from dolfinx_whitneygp.fine.physics.binding import values_of
from dolfinx_whitneygp.model.history import HistoryMap, Replay, missed_share
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.parallel import collective, total

#: What a run starts from: a value for each component, ``"steady"``, an earlier run, or a field.
Initial: TypeAlias = "FieldLike | Sequence[FieldLike] | str | Simulation"


def read_initial(model: Trained, initial: Initial | None, x: np.ndarray) -> Start:
    """The start of a run from any ``initial`` that `Surrogate.simulate` takes. Collective."""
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
    if (form := basis.form) and form.scheme and isinstance(initial, list | tuple):
        if len(initial) == len(form.scheme.facts.names) > len(form.unknown.fields):
            raise TypeError(
                "initial takes the unknown. Give the Functions of previous as history=."
            )
    element = getattr(initial, "ufl_element", lambda: None)()
    has_dofs = hasattr(initial, "function_space") or isinstance(initial, list | tuple)
    is_by_cell = not has_dofs or element == space.Q.ufl_element()
    if basis.form is None or (is_by_cell and scalars == 1):
        values = fields.cell_values(space, "initial", initial)
        on_cells = True
    else:
        values = values_of(basis.form, initial, None)
        on_cells = False
    if total(space.comm, np.count_nonzero(values)):
        engine.require_start_from_field()
    return start_from(model, values, on_cells, x)


def with_history(model: Trained, initial: Initial, history: np.ndarray, x: np.ndarray) -> Start:
    """The start from a history on the mesh, whose copies of u override ``initial``. Collective."""
    basis = model.fields.history
    assert basis is not None and basis.form is not None and basis.form.scheme is not None
    if isinstance(initial, Simulation):
        raise ValueError("An earlier result has its own history. Give it as initial, or history.")
    is_read = model.circuit.engine.require_storage().starts_from_field and not is_steady(initial)
    given = read_initial(model, initial if is_read else 0.0, x).carried.history
    values = given[: len(basis.vectors)] @ basis.vectors
    if isinstance(initial, dolfinx.fem.Function | list):
        with contextlib.suppress(TypeError):  # cell values, or a number for each component
            values = values_of(basis.form, initial, None)
    values = basis.form.scheme.in_slot(0, history, values)
    return start_from(model, values, False, x, history)


def start_from(
    model: Trained,
    values: np.ndarray,
    on_cells: bool,
    x: np.ndarray,
    history: np.ndarray | None = None,
) -> Start:
    """The start from a field, and from any history on the mesh. Collective."""
    engine = model.circuit.engine
    assert model.fields.history is not None
    if engine.equations.term(PreviousField):
        reduced, missed = HistoryMap(model).reduced(values, on_cells, history, x[0])
    else:
        reduced, sizes = model.fields.history.project(values, on_cells)
        missed = missed_share(sizes)
    with collective(model.fields.space.comm):
        return start_at(engine, engine.projected_start(reduced, missed), x)


class FieldSimulation(Simulation):
    """The result of `Surrogate.simulate`: a circuit's run, with fields on the mesh.

    A field is built each time that it is asked for, which is collective. Steps are counted from 0,
    so step ``k`` ends at the result's ``times[k]``, and the last one is also -1. A step that the
    run does not have raises ``IndexError``.
    """

    def __init__(
        self,
        model: Trained,
        times: np.ndarray,
        x: np.ndarray,
        start: Start,
        origin: np.ndarray | Simulation | None = None,
    ) -> None:
        """``origin`` is the history on the mesh at the start, or the run that ended there."""
        super().__init__(model.circuit.engine, times, x, start)
        assert model.fields.history is not None
        self._fields = model.fields
        self._basis = model.fields.history
        self._model = model
        # It gives the whole of a history that the circuit keeps only at its quadrature points.
        self.replay: Replay | None = None
        if self._basis.form is not None and self._basis.form.updates:
            earlier = origin.replay if isinstance(origin, FieldSimulation) else origin
            self.replay = Replay(earlier, self.answers.solved, self.steps.carried.history)

    def field(self, step: int) -> dolfinx.fem.Function:
        """Give the field at the end of a step. Collective.

        Args:
            step: The step's index.

        Returns:
            Its cell means, as a Function on ``space.Q``. Those of a system are a vector.
        """
        return self._fields.field(self._basis.cells(self._values(step)))

    def field_std(self, step: int) -> dolfinx.fem.Function:
        """Give the calibrated standard deviation of `field`. Collective.

        Args:
            step: The step's index.

        Returns:
            Its value in each cell, as a Function like the field.
        """
        return self._fields.function(self.on_cells(step)[1], "u_std")

    def on_cells(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The field and its standard deviation, as this rank's cell values.

        :meta private:
        """
        values = self._basis.cells(self._values(step))
        layout = self.engine.layout
        own = self.steps.field_deviation[step] * self._basis.profile
        # What leaving the training range added to the fluxes is as large a share of the field.
        widening = self.steps.carried.widening[step] / layout.units
        share = widening[layout.ports].max() / layout.size
        return values, np.hypot(own, share * self._fields.spans(values))

    def solution(self, step: int) -> dolfinx.fem.Function | list[dolfinx.fem.Function]:
        """Give the solution at the end of a step. Collective.

        Args:
            step: The step's index.

        Returns:
            A Function on the unknown's own space, or a list if the unknown was one.

        Raises:
            ValueError: If the model neither has physics nor is of a system.
        """
        if self._basis.form is None:
            raise ValueError("solution needs a model with physics, or of a system. Use field.")
        functions = self._basis.form.unknown.functions(self._values(step))
        return functions[0] if len(functions) == 1 else functions

    def history(self, step: int) -> list[dolfinx.fem.Function]:
        """Give the history as the update after a step leaves it. Collective.

        The circuit keeps a material's history only at a few points. The whole is worked out step by
        step from the solutions, so ask for steps in their order.

        Args:
            step: The step's index.

        Returns:
            A Function for each of the physics' ``previous``, in their order.

        Raises:
            ValueError: If the model is from the data alone, or a material's history is not known
                on the mesh because the run went on from that of a `Circuit`.
        """
        own = HistoryMap(self._model)
        index = self._index(step)
        local = self.replay.after(own, index + 1) if self.replay else 0.0
        return own.functions(own.expanded(self.steps.carried.history[index], local))

    def _index(self, step: int) -> int:
        if not -len(self.times) <= operator.index(step) < len(self.times):
            raise IndexError(f"There is no step {step}: the run has {len(self.times)}.")
        return step % len(self.times)

    def _values(self, step: int) -> np.ndarray:
        vectors = self._basis.vectors
        return self.steps.carried.history[self._index(step), : len(vectors)] @ vectors
