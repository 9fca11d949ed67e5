"""The form's terms in one basis, and in another: ``v = trial v'``, ``c' = test c``."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from dolfinx_whitneygp.circuit.terms.form import Cubature, Matrices
from dolfinx_whitneygp.circuit.terms.previous_field import PreviousField
from dolfinx_whitneygp.circuit.terms.tensors import Tensors
from dolfinx_whitneygp.circuit.terms.term import Term
from dolfinx_whitneygp.training.form.galerkin.rest import places, without_places


@dataclass
class Projection:
    """The form, tested with a basis.

    Attributes:
        linear: Its linear part.
        rules: The rest, with their `places`.
        previous: In time, its history, as yet without the rules that keep some of it.
        tensors: Its quadratic part, if no rule has that.
    """

    linear: Matrices
    rules: list[Cubature] = field(default_factory=list)
    previous: PreviousField | None = None
    tensors: list[Tensors] = field(default_factory=list)

    @property
    def states(self) -> int:
        """The size of the basis."""
        return self.linear.states

    @property
    def terminals(self) -> int:
        """The number of states and results."""
        return self.linear.matrices.shape[1]

    @property
    def terms(self) -> list[Term]:
        """The terms of its circuit. Rules that keep a history go inside `previous`."""
        terms = [self.linear, *self.tensors, *(rule for rule in self.rules if not rule.update)]
        if self.previous is None:
            return terms
        rules = [without_places(rule) for rule in self.rules if rule.update]
        return [*terms, dataclasses.replace(self.previous, rules=rules)]

    @property
    def places(self) -> np.ndarray:
        """The `places` of all rules, in the order of the history."""
        return np.concatenate([np.zeros(0, int), *(places(rule).ravel() for rule in self.rules)])

    @property
    def is_nonlinear(self) -> bool:
        """Whether it has more than its linear part and quadratic outputs."""
        return bool(self.rules) or any(t.tensors.shape[1] == self.terminals for t in self.tensors)

    def restricted(self, trial: np.ndarray, test: np.ndarray) -> Projection:
        """In a smaller basis, from ``trial (states, fewer)`` and ``test (fewer, states)``."""
        n = self.states
        field_size = n + len(self.linear.lifted) + 1
        starts = [0]  # in w, of the new field and of each slot: each begins with n states
        if self.previous:
            starts += range(field_size, field_size + self.previous.shared, self.previous.width)

        def of_part(array: np.ndarray) -> np.ndarray:
            return np.concatenate([array[..., :n] @ trial, array[..., n:]], axis=-1)

        def of_trial(array: np.ndarray) -> np.ndarray:
            return np.concatenate([*map(of_part, np.split(array, starts[1:], axis=-1))], axis=-1)

        def of_test(array: np.ndarray) -> np.ndarray:
            states, results = np.split(array, [n], axis=-1)
            return np.concatenate([states @ test.T, results], axis=-1)

        matrices = of_test(of_trial(self.linear.matrices).swapaxes(1, 2)).swapaxes(1, 2).copy()
        linear = dataclasses.replace(self.linear, matrices=matrices, states=trial.shape[1])
        rules = [
            dataclasses.replace(rule, trial=of_trial(rule.trial), test=of_test(rule.test))
            for rule in self.rules
        ]
        tensors = []
        for term in self.tensors:
            both = of_part(of_part(term.tensors).swapaxes(2, 3)).swapaxes(2, 3)
            if both.shape[1] == self.terminals:
                both = np.moveaxis(of_test(np.moveaxis(both, 1, -1)), -1, 1)
            moved = [start - starts.index(start) * (n - trial.shape[1]) for start in term.starts]
            tensors.append(dataclasses.replace(term, tensors=both.copy(), starts=moved))
        previous = self.previous
        if previous:
            previous = dataclasses.replace(previous, uniform_states=previous.uniform_states @ trial)
        return Projection(linear, rules, previous, tensors)

    def without(self, vanishing: list[int]) -> Projection:
        """With no tensor and no slot reading some states, which a constraint keeps at zero."""
        assert self.previous is not None
        tensors = [dataclasses.replace(term, tensors=term.tensors.copy()) for term in self.tensors]
        for term in tensors:
            term.tensors[:, :, vanishing] = term.tensors[..., vanishing] = 0
            if term.tensors.shape[1] == self.terminals:
                term.tensors[:, vanishing] = 0
        matrices = self.linear.matrices.copy()
        slots = matrices[..., -self.previous.shared :]
        for start in range(0, self.previous.shared, self.previous.width):
            slots[..., start + np.array(vanishing, int)] = 0
        linear = dataclasses.replace(self.linear, matrices=matrices)
        previous = dataclasses.replace(self.previous, vanishing=vanishing)
        return dataclasses.replace(self, linear=linear, previous=previous, tensors=tensors)

    def with_outputs(self, place: int, rows: np.ndarray) -> Projection:
        """With the outputs ``rows @ w`` of the new field inserted before the result ``place``."""
        first = self.states + place
        where = np.full(len(rows), first)
        matrices = np.insert(self.linear.matrices, where, 0.0, axis=1)
        matrices[0, first : first + len(rows), : rows.shape[1]] = -rows
        rules = [
            dataclasses.replace(rule, test=np.insert(rule.test, where, 0.0, axis=2))
            for rule in self.rules
        ]
        tensors = []
        for term in self.tensors:
            own = where - (self.terminals - term.tensors.shape[1])
            tensors.append(dataclasses.replace(term, tensors=np.insert(term.tensors, own, 0.0, 1)))
        linear = dataclasses.replace(self.linear, matrices=matrices)
        return Projection(linear, rules, self.previous, tensors)
