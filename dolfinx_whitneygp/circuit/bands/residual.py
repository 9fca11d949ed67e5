"""The error of a form's steady circuit, from what its answer u leaves of the form on the mesh.

With the mean Jacobian J, the field's error is about ``J^-1 R(u)``. That lies in a few directions,
so a few more test functions Z give its size. With the amplitude A of the answer,

    eta       = hypot(|Z^T R(u)| / conductance, floor A)
    deviation = growth hypot(max(first_order eta, second_order eta^2 / A), remainder A).

A flux errs by the product of the state's error and its own adjoint's. That is of second order
where the basis holds the adjoint too, as in a symmetric problem with two ports.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import (
    Errors,
    Estimator,
    check_factors,
    conductance,
    growth,
)
from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.terms.form import Cubature, Matrices
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.tracing import Array

_TINY = 1e-100  # keeps the answer at rest, which has no amplitude, from dividing by zero


def flux_share(balance: Balance) -> Array:
    """The largest flux, over the typical one at this conductance."""
    layout = balance.at.layout
    fluxes = (balance.results / layout.units)[layout.ports]
    return np.abs(fluxes).max() / (layout.size * conductance(balance))


@record("Residual")
@dataclass
class Residual(Estimator):
    """The estimator. Its factors are by result, and last for the field.

    Attributes:
        linear: The form's linear part, tested with Z.
        rules: The rest, from the integrands at the points of the circuit's own cubature.
        unit: The typical size of the state.
        floor: Stands for the directions that Z lacks.
        first_order: See the module. It is zero where the errors are of second order.
        second_order: Likewise.
        remainder: For what no residual shows: the cubature, and the solves' own tolerance.
    """

    linear: Matrices
    rules: list[Cubature]
    unit: float
    floor: float
    first_order: np.ndarray
    second_order: np.ndarray
    remainder: np.ndarray

    def check(self, equations: Equations) -> None:
        layout = equations.layout
        check_factors(layout, self.first_order, self.second_order, self.remainder)
        if not (self.unit > 0 and np.isfinite(self.floor)):
            raise ValueError("a circuit's bands are not finite")
        tests = self.linear.matrices.shape[1]
        self.linear.check_tests(layout, equations.history_size, tests)
        for rule in self.rules:
            rule.check_tests(layout, equations.history_size, tests)

    def at_rest(self, balance: Balance) -> Errors:
        at = balance.at
        tested = sum((rule.tested(at) for rule in self.rules), self.linear.tested(at))
        amplitude = self.amplitude(np.linalg.norm(at.state), flux_share(balance))
        error = np.linalg.norm(tested) / conductance(balance)
        deviations = self.deviations(error, amplitude) * growth(balance)
        return Errors(deviations[:-1], deviations[-1])

    def amplitude(self, state: Array, fluxes: Array) -> Array:
        """A, from the state's size and the `flux_share`. Either alone may pass through zero."""
        return np.hypot(state / self.unit, fluxes) + _TINY

    def orders(self, error: Array, amplitude: Array) -> tuple[Array, Array]:
        """``eta`` and ``eta^2 / A``, from ``|Z^T R(u)| / conductance``."""
        eta = np.hypot(error, self.floor * amplitude)
        return eta, eta * (eta / amplitude)

    def deviations(self, error: Array, amplitude: Array) -> Array:
        """The standard deviations, but for their growth with the conductance."""
        first, second = self.orders(error, amplitude)
        of_basis = np.maximum(self.first_order * first, self.second_order * second)
        return np.hypot(of_basis, self.remainder * amplitude)
