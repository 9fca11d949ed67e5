"""Errors that add up along a run, as that of an oscillation's phase does.

With the estimator's deviation e of the field,

    deviation = factors * integral of e(s) exp((s - t) / memory) ds,

up to the size at which the phase is lost.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import Errors, check_factors
from dolfinx_whitneygp.circuit.bands.extrapolation import Caution
from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.tracing import Array, like, running_mean

#: An error of the field, as a share of its variation, from which a run counts as wrong.
DRIFTED = 0.1
#: A sine in the opposite phase errs by 2.83 times its root mean square. A 95% band of this many
#: times that size holds it.
_PHASE_LOST = 1.5
_REASON = "The run is so long that its errors have added up, as in the phase of an oscillation."


@record("Drift")
@dataclass
class Drift:
    """The error model of a circuit that does not forget a disturbance within a training run.

    Attributes:
        factors: By result, and last for the field.
        memory: The time in which a disturbance fades.
        unit: The field's deviation that is as large as its variation.
    """

    factors: np.ndarray
    memory: float
    unit: float

    def check(self, equations: Equations) -> None:
        """Raise ValueError unless it fits a circuit."""
        check_factors(equations.layout, self.factors)
        if not (self.memory > 0 and self.unit > 0):
            raise ValueError("a circuit's drift has no memory or no unit")

    def added(self, balance: Balance, errors: Errors) -> tuple[Errors, Array]:
        """A step's errors with the drift added in quadrature, and the new running mean of e."""
        kept = np.exp(-balance.at.step / self.memory)
        mean = running_mean(balance.given("drift", 1), kept, like(errors.field, balance.at.x)[None])
        sizes = np.append(np.maximum(np.abs(balance.results), balance.at.layout.sizes), self.unit)
        own = np.minimum(self.memory * mean * self.factors, _PHASE_LOST * sizes)
        caution = Caution(0.0, own[-1] > DRIFTED * self.unit, _REASON)
        results = np.hypot(errors.results, own[:-1])
        return Errors(results, np.hypot(errors.field, own[-1]), (*errors.cautions, caution)), mean
