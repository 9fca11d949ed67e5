"""What a form in time misses, as a learnt function of the state v and the inputs x.

    c = f(v, x),        f a `StateMap`

A law of the inputs alone will not do in time, where one input meets many states.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.layout import Currents, Layout
from dolfinx_whitneygp.circuit.terms.state_map import StateMap
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint, Term
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.tracing import Array


@record("StateLaw")
@dataclass
class StateLaw(Term):
    """The term of the map ``law``, whose columns are the terminals."""

    law: StateMap

    @property
    def rough(self) -> bool:
        return self.law.process is not None

    def currents(self, at: OperatingPoint) -> Currents:
        return at.layout.currents(self.law(*_arguments(at), smooth=at.at_rest)[0])

    def check(self, layout: Layout, history: int) -> None:
        shape = layout.states + len(layout.inputs.low), len(layout.free_terminals)
        if self.law.slopes.shape != shape:
            raise ValueError("a learnt law does not fit its terminals")

    def unfamiliarity(self, at: OperatingPoint) -> Array:
        """The law's standard deviation, in units of its noise: about 1 amid training."""
        return self.law.deviation(*_arguments(at))[0]


def _arguments(at: OperatingPoint) -> tuple[Array, Array]:
    return np.concatenate([at.state, at.x])[None], at.points.coordinates
