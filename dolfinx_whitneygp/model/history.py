"""Between the history of a form's circuit and the user's Functions. All calls are collective."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

import dolfinx
import numpy as np

from dolfinx_whitneygp.circuit.answers.simulation import Simulation
from dolfinx_whitneygp.circuit.terms.previous_field import PreviousField
from dolfinx_whitneygp.fine.physics.assembler import values_in
from dolfinx_whitneygp.fine.physics.discrete.elements import is_same_element
from dolfinx_whitneygp.fine.physics.scheme import Previous
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.parallel import collective, total
from dolfinx_whitneygp.program.routine import Rows


class HistoryMap:
    """Projects a history on the mesh onto one model's basis, and expands it again.

    Raises:
        ValueError: If its circuit is not the form's.
    """

    def __init__(self, model: Trained) -> None:
        storage = model.circuit.engine.equations.term(PreviousField)
        basis = model.fields.history
        if storage is None or basis is None or basis.form is None or basis.form.scheme is None:
            raise ValueError(
                "history needs the circuit of a form, but this model is from the data alone. It "
                "keeps nothing but the field: use field or solution."
            )
        self._storage = storage
        self._basis = basis
        self._form = basis.form
        self.scheme = basis.form.scheme

    def reduced(
        self, field: np.ndarray, on_cells: bool, history: np.ndarray | None, x: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The circuit's history, and the share of the whole that it misses.

        Args:
            field: The field, as `TimeBasis.project` takes it.
            on_cells: Whether it is given by cell values.
            history: That on the mesh. With None the copies are the field, and all else is zero.
            x: A row of inputs.
        """
        storage = self._storage
        recurrence = storage.recurrence
        reduced = np.zeros(storage.size)
        slots = reduced[: storage.shared].reshape(recurrence.slots, -1)
        read = not on_cells and self.scheme.mask(0)  # of a flow, that is the velocity alone
        mask = read if total(self.scheme.dofs.comm, np.sum(read)) else True
        own, sizes = self._basis.project(field, on_cells, mask, storage.vanishing)
        slots[recurrence.copies] = own
        if history is None:
            return reduced, missed_share(sizes)
        # A velocity or an acceleration counts as the change of the field that would give it.
        gains = np.abs(recurrence.matrix(np.append(x, 1 / storage.step))[:, 0])
        for slot in range(1, recurrence.slots):
            values = self.scheme.in_slot(slot, history)
            slots[slot], slot_sizes = self._basis.project(
                values, False, self.scheme.mask(slot), storage.vanishing
            )
            sizes = np.hypot(sizes, slot_sizes / max(gains[slot], 1))
        reduced[storage.local] = self.scheme.dofs.at_numbers(history[None], self._basis.places)[0]
        local = self._basis.local
        is_known = local is None or local.hold(self.scheme, history)
        return reduced, missed_share(sizes) if is_known else 1.0

    def expanded(self, reduced: np.ndarray, local: np.ndarray | float) -> np.ndarray:
        """The circuit's history on the mesh. Its local Functions are taken from ``local``."""
        slots = reduced[: self._storage.shared].reshape(-1, self._storage.width)
        values = (slots @ self._basis.vectors)[self.scheme.slots, self.scheme.sources]
        return np.where(self.scheme.slots < 0, local, values)

    def stepped(
        self, before: np.ndarray, after: np.ndarray, x: np.ndarray, step: float, local: np.ndarray
    ) -> np.ndarray:
        """The history on the mesh after one step of the user's update.

        ``before`` and ``after`` are the circuit's histories, and ``local`` has the local Functions
        before the step.
        """
        u = after[: self._storage.width] @ self._basis.vectors
        return self._form.after(u, x, Previous(self.expanded(before, local), step))

    def functions(self, history: np.ndarray) -> list[dolfinx.fem.Function]:
        """A Function for each of ``previous``."""
        functions = self.scheme.dofs.functions(history)
        for function, name in zip(functions, self.scheme.facts.names):
            function.name = name
        return functions


class Replay:
    """A run's local history on the whole mesh, worked out step by step from its solutions.

    Args:
        origin: The history at its start, or the run that ended there. With None it is zero.
        solved: Each step's inputs, length and the circuit's history before it.
        histories: The circuit's history after each.
    """

    def __init__(
        self, origin: np.ndarray | Replay | Simulation | None, solved: Rows, histories: np.ndarray
    ) -> None:
        self.origin = origin
        self._solved = solved
        self._histories = histories
        self._last: tuple[int, np.ndarray] | None = None

    def after(self, own: HistoryMap, count: int | None = None) -> np.ndarray:
        """A history whose local Functions are those after so many steps; by default, after all."""
        count = len(self._histories) if count is None else count
        if self._last is None or self._last[0] > count:
            self._last = 0, self._at_start(own)
        done, local = self._last
        for k in range(done, count):
            before, x, step = (self._solved[name][k] for name in ("history", "x", "step"))
            local = own.stepped(before, self._histories[k], x, step, local)
        self._last = count, local
        return local

    def _at_start(self, own: HistoryMap) -> np.ndarray:
        chain = [self]  # a long one must not recurse, nor be worked out twice
        while isinstance(chain[-1].origin, Replay):
            chain.append(chain[-1].origin)
        if isinstance(chain[-1].origin, Simulation):
            raise ValueError(
                "This run goes on from a Circuit's, which has no history on the mesh. Simulate all "
                "of it with the model, or give history= at its start."
            )
        for later, earlier in reversed(list(itertools.pairwise(chain))):
            later.origin = earlier.after(own)
        if isinstance(self.origin, np.ndarray):
            return self.origin
        return np.zeros(own.scheme.dofs.size)


def missed_share(sizes: np.ndarray) -> float:
    """``|missed| / |field|``, from the two norms that `TimeBasis.project` gives."""
    return float(sizes[0] / sizes[1]) if sizes[1] else 0.0


def read_history(model: Trained, functions: Iterable[dolfinx.fem.Function]) -> np.ndarray:
    """The user's Functions as one vector."""
    form = model.fields.form
    if form is None or form.scheme is None:
        raise ValueError("history needs a model with Physics(..., previous=...). Use initial.")
    dofs = form.scheme.dofs
    facts = form.scheme.facts
    with collective(dofs.comm):
        if isinstance(functions, Mapping):
            raise TypeError(
                "history takes a list of Functions, and no mapping. For those of previous as they "
                "are now, give history=list(previous)."
            )
        given = [functions] if isinstance(functions, dolfinx.fem.Function) else list(functions)
        if len(given) != len(dofs.spaces) or not all(map(_fits, given, dofs.spaces)):
            raise TypeError(
                "history must have a Function on the model's mesh for each of previous, in its "
                f"order and its element: {len(facts.names)} in all, named {facts.names}."
            )
        if facts.is_shuffled(given):
            raise ValueError(
                "history has the Functions of previous in another order. Give list(previous)."
            )
    values = np.zeros(dofs.size)
    for index, function in enumerate(given):  # a loaded model has spaces of its own
        nodes = function.function_space.dofmap.list
        own = values_in([function]).reshape(-1, function.function_space.dofmap.bs)[nodes]
        values[dofs.cell_dofs(index)] = own.reshape(dofs.cell_dofs(index).shape)
    if total(dofs.comm, np.sum(~np.isfinite(values))):
        raise ValueError("history has NaN or infinite values. Give finite ones.")
    return values


def _fits(function: object, V: dolfinx.fem.FunctionSpace) -> bool:
    if not isinstance(function, dolfinx.fem.Function) or function.function_space.component():
        return False
    is_on_mesh = function.function_space.mesh._cpp_object is V.mesh._cpp_object
    return is_on_mesh and is_same_element(function.ufl_element(), V.ufl_element())
