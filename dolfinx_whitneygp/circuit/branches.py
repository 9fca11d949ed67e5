"""Branches of a form that no training solve took. Neither basis nor quadrature knows of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.program import Program
from dolfinx_whitneygp.files.schema import record

_SLACK = 1e-3  # of a condition's range: the field's own error may cross it by that
_DOUBT = 3.0  # share of the answer in doubt, for each range that a condition is crossed by


@record("Branch")
@dataclass
class Branch:
    """A condition on the field, watched at the points where training came nearest to it.

    Attributes:
        program: Its one result was never positive, and is in units of its range in training.
        data: The program's data, ``(columns, points)``.
        trial: The features of the state, the lifted inputs and 1: ``(features, entries, points)``.
        lifted: Those inputs.
    """

    program: Program
    data: np.ndarray
    trial: np.ndarray
    lifted: list[int]

    def check(self, inputs: int, states: int) -> None:
        """Raise ValueError unless it fits a circuit."""
        self.program.check(1, input=inputs + 1, data=len(self.data), state=len(self.trial))
        good = all(type(index) is int and 0 <= index < inputs for index in self.lifted)
        shape = states + len(self.lifted) + 1, self.data.shape[1]
        if not good or self.trial.shape[1:] != shape or not shape[1]:
            raise ValueError("a branch does not fit its circuit")

    def doubt(self, x: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The share ``(n,)`` of each answer that taking the branch puts in doubt."""
        w = np.hstack([state, x[:, self.lifted], np.ones((len(x), 1))])
        inputs = [*(x[:, [i]] for i in range(x.shape[1])), np.float64(0)]
        features = [w @ table for table in self.trial]
        (beyond,) = self.program(self.program.bind(inputs, self.data), features)
        return np.clip(_DOUBT * (beyond.max(1) - _SLACK), 0, 1)
