"""Branches of a form that no training solve took. Neither basis nor quadrature knows of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.bands.extrapolation import Caution
from dolfinx_whitneygp.circuit.layout import Layout
from dolfinx_whitneygp.circuit.terms.form import count_coefficients, lift_amounts
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.program.tracing import graph_of, inlined

_SLACK = 1e-3  # of a condition's range: the field's own error may cross it by that
_GROWTH = 3.0  # share of the answer in question, for each range that a condition is crossed by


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

    def check(self, layout: Layout) -> None:
        """Raise ValueError unless it fits a circuit."""
        inputs = len(layout.inputs.low) + 1
        self.program.check(1, input=inputs, data=len(self.data), state=len(self.trial))
        shape = count_coefficients(layout, self.lifted), self.data.shape[1]
        if self.trial.shape[1:] != shape or not shape[1]:
            raise ValueError("a branch does not fit its circuit")

    def caution(self, at: OperatingPoint) -> Caution:
        """The caution that grows with how far the field crosses the condition, at any point."""
        w = np.concatenate([at.state, lift_amounts(at.x, self.lifted)])
        field = [w @ table for table in self.trial]
        (beyond,) = inlined(
            self.program, graph_of(at.x), input=[*at.x, 0.0], data=self.data, state=field
        )
        share = np.clip(_GROWTH * (beyond.max() - _SLACK), 0, 1)
        reason = "The field takes a branch of the form that no training solve took."
        return Caution(share * at.layout.size, share > 0, reason)
