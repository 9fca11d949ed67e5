"""The form's terms in one basis, and in another: ``v = trial v'``, ``c' = test c``."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from dolfinx_whitneygp.circuit.terms.form import Cubature, Matrices, PreviousField, Tensors
from dolfinx_whitneygp.circuit.terms.term import Term


@dataclass
class Projection:
    """The form, tested with a basis.

    Attributes:
        linear: Its linear part.
        rules: The rest.
        previous: In time, its previous field.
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
        """Those of a circuit."""
        storage = [self.previous] if self.previous else []
        return [self.linear, *self.tensors, *self.rules, *storage]

    @property
    def is_nonlinear(self) -> bool:
        """Whether it has more than its linear part."""
        return bool(self.rules or self.tensors)

    def restricted(self, trial: np.ndarray, test: np.ndarray) -> Projection:
        """In another basis."""
        n = self.states
        field_size = n + len(self.linear.lifted) + 1

        def of_trial(array: np.ndarray) -> np.ndarray:
            states, lifts, history = np.split(array, [n, field_size], axis=-1)
            parts = [states @ trial, lifts]
            if history.shape[-1]:
                parts += [history[..., :n] @ trial, history[..., n:]]
            return np.concatenate(parts, axis=-1)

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
            both = of_trial(of_trial(term.tensors).swapaxes(2, 3)).swapaxes(2, 3)
            tested = np.moveaxis(of_test(np.moveaxis(both, 1, -1)), -1, 1)
            tensors.append(dataclasses.replace(term, tensors=tested.copy()))
        previous = self.previous
        if previous:
            previous = dataclasses.replace(previous, uniform_states=previous.uniform_states @ trial)
        return Projection(linear, rules, previous, tensors)

    def with_outputs(self, place: int, rows: np.ndarray) -> Projection:
        """With more results at some place, which read ``rows @ w`` of this field."""
        first = self.states + place
        where = np.full(len(rows), first)
        matrices = np.insert(self.linear.matrices, where, 0.0, axis=1)
        matrices[0, first : first + len(rows), : rows.shape[1]] = -rows
        rules = [
            dataclasses.replace(rule, test=np.insert(rule.test, where, 0.0, axis=2))
            for rule in self.rules
        ]
        tensors = [
            dataclasses.replace(term, tensors=np.insert(term.tensors, where, 0.0, axis=1))
            for term in self.tensors
        ]
        linear = dataclasses.replace(self.linear, matrices=matrices)
        return Projection(linear, rules, self.previous, tensors)
