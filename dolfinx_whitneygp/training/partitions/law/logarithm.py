"""Candidates for the positive factor that takes the decades out of the fluxes."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.training.solves.samples import Samples

_WORTH_TRYING = 5.0  # ratio of the largest factor to the smallest
_MANY_DECADES = 1e3  # that ratio, above which a logarithmic scale is preferred
_AT_REST = 1e-6  # of the second smallest flux: a solve with less is in equilibrium
_NO_DISTANCE = 1e-9  # from equilibrium, in scaled inputs
_FLOOR = 0.15  # the quantile of the fluxes that is the floor under those that change sign


def log_factors(samples: Samples, forced: bool) -> dict[str, np.ndarray]:
    """By name, ``log s`` for each solve, with median zero; NaN where a solve says nothing of it.

    The logarithm of the flux itself has no sign and is singular at equilibrium. So s is the flux
    over the distance from equilibrium (a conductance), or the flux with a floor under it.
    """
    size = np.linalg.norm(samples.flux, axis=1)
    load = np.linalg.norm(samples.points.features[:, : samples.inputs.differences], axis=1)
    at_rest = size <= _AT_REST * np.partition(size, 1)[1]
    distances = {}
    if load.any() and np.all(load[at_rest] < _NO_DISTANCE):
        distances["conductance"] = load
    if (shifted := _equilibrium(samples, at_rest)) is not None:
        if not np.allclose(shifted / shifted.max(), load / (load.max() or 1.0), atol=1e-6):
            distances["shifted"] = shifted
    factors = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, distance in distances.items():
            unknown = at_rest | (distance < _NO_DISTANCE)
            factors[name] = np.where(unknown, np.nan, np.log(size / distance))
        if size.any():
            floor = np.quantile(size[~at_rest], _FLOOR) if _reverses(samples.flux) else 0.0
            factors["size"] = np.where(
                at_rest & (floor == 0), np.nan, np.log(np.hypot(size, floor))
            )
    return {
        name: values - np.nanmedian(values)
        for name, values in factors.items()
        if np.isfinite(values).sum() >= 3 and (forced or is_wide(values, _WORTH_TRYING))
    }


def is_wide(logs: np.ndarray, ratio: float = _MANY_DECADES) -> bool:
    """Whether the largest factor is more than ``ratio`` times the smallest."""
    return bool(np.nanmax(logs) - np.nanmin(logs) > np.log(ratio))


def _dominant(flux: np.ndarray) -> np.ndarray:
    return flux[:, np.argmax(np.abs(flux).sum(0))]


def _reverses(flux: np.ndarray) -> bool:
    return bool(_dominant(flux).min() <= 0 <= _dominant(flux).max())


def _equilibrium(samples: Samples, at_rest: np.ndarray) -> np.ndarray | None:
    """In a sweep of one input through which the flux changes sign: the distance from that point.

    Between two solves, it is put where the logarithm of the conductance is smoothest.
    """
    coordinates = samples.points.coordinates
    if coordinates.shape[1] == 0 or np.linalg.matrix_rank(coordinates - coordinates[0], 1e-9) != 1:
        return None
    t = coordinates[:, 0]
    current = _dominant(samples.flux)
    if at_rest.any():
        return np.abs(t - t[at_rest][0])
    order = np.argsort(t)
    crossings = np.flatnonzero(np.diff(np.sign(current[order])))
    if len(crossings) != 1:
        return None
    near = order[max(crossings[0] - 2, 0) : crossings[0] + 4]
    low, high = t[order[crossings[0] : crossings[0] + 2]]
    degree = min(len(np.unique(t[near])) - 2, 3)

    def roughness(zero: float) -> float:
        conductance = np.log(np.abs(current[near] / (t[near] - zero)))
        fitted = np.polynomial.Polynomial.fit(t[near], conductance, max(degree, 0))
        return float(np.sum((fitted(t[near]) - conductance) ** 2))

    if high - low < _NO_DISTANCE:
        return None
    return np.abs(t - min(np.linspace(low, high, 402)[1:-1], key=roughness))
