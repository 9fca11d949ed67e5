"""The Gaussian processes' uncertainty, carried through the solve.

With the adjoint W of the results and the posterior covariance C of the terms' currents, the results
have the covariance ``W C W^T``.
"""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.equations import Balance
from dolfinx_whitneygp.circuit.readouts import logarithm_deviation
from dolfinx_whitneygp.gp.points import constant_trend
from dolfinx_whitneygp.program.tracing import Array, replaced

_ROUND_OFF = 1e-13  # of the fluxes' or the states' size, after a solve of a small system


def process_covariance(balance: Balance, of_states: bool = False) -> Array | None:
    """``W C W^T`` of the results, or of the state. None if no term has a posterior."""
    terms = [term for term in balance.equations.terms if term.has_posterior]
    if not terms:
        return None
    weights = balance.sensitivity if of_states else balance.adjoint
    parts = [term.covariance(balance.at, weights) for term in terms]
    return sum(parts[1:], parts[0])


def result_variance(balance: Balance) -> Array:
    """Each result's variance, from the processes and round-off. It lacks what ``log s`` adds."""
    layout = balance.at.layout
    floor = _ROUND_OFF * layout.size * layout.units
    floor[layout.prescribed] = 0
    variance = (balance.scale * floor) ** 2
    if (covariance := process_covariance(balance)) is not None:
        variance = variance + np.abs(covariance.diagonal())
    for part in balance.equations.minor_ports:
        variance = replaced(variance, [part.port], part.variance(balance.at.points)[0])
    return variance


def state_variance(balance: Balance) -> Array | float:
    """The sum of the states' variances, from the processes and round-off."""
    floor = (_ROUND_OFF * balance.equations.unit) ** 2
    covariance = process_covariance(balance, of_states=True)
    return floor if covariance is None else floor + np.abs(covariance.diagonal().sum())


def scale_deviation(balance: Balance) -> Array | float:
    """The standard deviation of ``log s``."""
    logarithm = balance.equations.logarithm
    return 0.0 if logarithm is None else logarithm_deviation(logarithm, balance.at.points)[0, 0]


def theorem_bounds(balance: Balance) -> dict[str, Array]:
    """The theorem's full and diagonal bounds on the results' mean squared error, as two rows."""
    at = balance.at
    bounds = np.zeros((2, len(at.layout.sizes)))
    for term in balance.equations.terms:
        bounds = bounds + term.bounds(at, balance.adjoint)
    if (logarithm := balance.equations.logarithm) is not None:
        posterior = logarithm.posterior
        points = constant_trend(at.points)
        used = posterior.weights(logarithm.cross(points), points.features)
        noise = posterior.noise * posterior.amplitude[0] * (used**2).sum()
        of_logarithm = posterior.norm * scale_deviation(balance) ** 2 + noise
        bounds = bounds + balance.by_logarithm**2 * of_logarithm
    return {"bounds": bounds}
