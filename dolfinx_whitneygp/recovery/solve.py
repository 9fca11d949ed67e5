"""The circuit: Kirchhoff's law with diffusion and a learnt flux law, solved by damped Newton.

With potentials v (the coarse state u, then the ports' values) the terminal currents are
``c = s (Lambda v + law(v))``. They must equal the load on each partition; at the ports they are the
inward fluxes. The positive factor s is 1 unless fluxes are learnt on a logarithmic scale.

Every step is analytic, so derivatives are taken by complex step: exact, with no second formula.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.recovery.diffusion import Diffusion, bare
from dolfinx_whitneygp.recovery.inputs import Inputs, Points, Query
from dolfinx_whitneygp.recovery.laws import BoundaryLaw, EdgeLaw, Site, incidence
from dolfinx_whitneygp.recovery.posterior import Regression, error_bounds

_STEP = 1e-30  # the complex step, relative to the variable's size
_NEWTON_STEPS = 50


class Setting(NamedTuple):
    """All of the circuit's equations that does not depend on the state."""

    site: Site
    laplacian: np.ndarray
    values: np.ndarray
    load: np.ndarray
    prescribed: np.ndarray
    current: np.ndarray
    factor: np.ndarray


class Solution(NamedTuple):
    """A batch of solved circuits.

    Attributes:
        setting: What was solved.
        state: Coarse state less the level, ``(n, partitions)``.
        flux: Outward totals, ``(n, ports)``.
        currents: Terminal currents before the factor s.
        tangent: Their derivative by the state, ``(n or 1, terminals, partitions)``.
    """

    setting: Setting
    state: np.ndarray
    flux: np.ndarray
    currents: np.ndarray
    tangent: np.ndarray


@dataclass
class Wiring:
    """How inputs reach the terminals. Shared by prediction and by training.

    Attributes:
        inputs: The layout of a row of inputs.
        diffusion: The coarse operators.
        sizes: Typical flux through each port.
    """

    inputs: Inputs
    diffusion: Diffusion
    sizes: np.ndarray

    def __post_init__(self) -> None:
        kinds, names = np.array(list(self.inputs.ports.values())), self.inputs.names
        self.partitions = self.diffusion.shares.shape[1]
        self.open, self.fixed = np.flatnonzero(kinds != "flux"), np.flatnonzero(kinds == "flux")
        columns = np.array(
            [names.index(n) if n in self.inputs.driven else 0 for n in self.inputs.ports]
        )
        self._valued = kinds[self.open] == "value"
        self._values, self._fluxes = columns[self.open], columns[self.fixed]
        self._source = len(names) - 1

    def terminals(self, query: Query) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Port values less the level, loads on the partitions, and prescribed fluxes.

        An outflow port is held at the level.
        """
        x, shares = query.x, self.diffusion.shares
        values = (x[:, self._values] - self.inputs.level(x)[:, None]) * self._valued
        prescribed = x[:, self._fluxes]
        source = x[:, self._source, None] * self.diffusion.volume
        return values, source * shares[-1] - prescribed @ shares[:-1] + query.load, prescribed

    def balance(self, query: Query, flux: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Fluxes that sum to the source, by sharing the excess over the open ports."""
        excess = flux.sum(1) - query.x[:, self._source] * self.diffusion.volume
        flux = flux.copy()
        flux[:, self.open] -= excess[:, None] * (weights / weights.sum(-1, keepdims=True))
        return flux


@dataclass
class Equations:
    """The circuit's equations.

    Attributes:
        wiring: The graph and its diffusion.
        law: The learnt currents.
        logarithm: Regresses ``log s``, for fluxes on a logarithmic scale.
        unit: Size of the states.
    """

    wiring: Wiring
    law: BoundaryLaw | EdgeLaw
    logarithm: Regression | None
    unit: float

    def solve(self, query: Query) -> Solution:
        """Solve a batch, starting from pure diffusion.

        Raises:
            ConvergenceError: If Newton's method fails on any row.
        """
        setting, n = self._setting(query), self.wiring.partitions
        tangent = setting.laplacian[:, :, :n]
        state = np.zeros((len(query.x), n))
        if self.law.uses_states:
            diffusive = (
                _apply(setting.laplacian[:, :n, n:], setting.values) + setting.current[:, :n]
            )
            state = _solve(tangent[:, :n], setting.load / setting.factor - diffusive)
            state, currents, tangent = self._newton(setting, state)
        else:  # the equations are linear, and one Newton step is exact
            currents = self._currents(setting, state)
            state = _solve(tangent[:, :n], setting.load / setting.factor - currents[:, :n])
            currents = currents + _apply(tangent, state)
        flux = self._flux(query, setting, currents)
        if not np.isfinite(flux).all():
            raise ConvergenceError("The fluxes overflow: the inputs are too far outside training.")
        return Solution(setting, state, flux, currents, tangent)

    def adjoint(self, solution: Solution) -> np.ndarray:
        """Change of the port fluxes by the law's currents, with the state solved anew.

        These are the weights ``R - R (dF/du) J^-1 D``, ``(n or 1, ports, terminals)``, before the
        factor s.
        """
        n, tangent = self.wiring.partitions, solution.tangent
        weights = np.zeros((len(tangent), len(self.wiring.sizes), tangent.shape[1]))
        weights[:, self.wiring.open, :n] = tangent[:, n:] @ np.linalg.inv(tangent[:, :n])
        weights[:, self.wiring.open, np.arange(n, tangent.shape[1])] = -1
        return weights

    def uncertainty(self, solution: Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ports' covariance from the law; their derivative by log s; its standard deviation."""
        setting, weights = solution.setting, self.adjoint(solution)
        currents = self.law.covariance(setting.site, self._potentials(setting, solution.state))
        covariance = weights @ currents @ weights.swapaxes(1, 2) * setting.factor[..., None] ** 2
        if self.logarithm is None:
            return covariance, np.zeros_like(solution.flux), np.zeros(len(covariance))
        variance = self.logarithm.variance(bare(setting.site.points))
        deviation = np.sqrt(variance * self.logarithm.posterior.amplitude[0, 0])
        return covariance, setting.factor * _apply(weights, solution.currents), deviation

    def round_off(self, solution: Solution) -> np.ndarray:
        """A floor under the ports' standard deviations, ``(n, 1)``."""
        size = np.abs(solution.flux).max(1, keepdims=True)
        return 1e-13 * (size + solution.setting.factor * self.wiring.sizes.max())

    def bounds(self, solution: Solution) -> np.ndarray:
        """The theorem's full and diagonal bounds on the mean squared error, ``(2, n, ports)``."""
        setting = solution.setting
        potentials = self._potentials(setting, solution.state)
        weights = self.adjoint(solution) @ incidence(self.wiring.partitions, potentials.shape[1])
        norm, covariance, noise = self.law.on_edges(setting.site, potentials)
        bounds = np.array(
            error_bounds(norm, weights * setting.factor[..., None], covariance, noise)
        )
        if self.logarithm is not None:
            posterior, points = self.logarithm.posterior, bare(setting.site.points)
            _, slope, deviation = self.uncertainty(solution)
            used = posterior.weights(self.logarithm.cross(points), points.features)
            noise = posterior.noise * posterior.amplitude[0, 0] * (used**2).sum(-1)
            bounds += slope**2 * (posterior.norm * deviation**2 + noise)[:, None]
        return bounds

    def stability(self, solution: Solution) -> np.ndarray:
        """Least eigenvalue of the Newton matrix relative to its diffusion part; 1 is healthy."""
        if not self.law.uses_states:
            return np.ones(len(solution.state))
        n = self.wiring.partitions
        ratio = np.linalg.solve(solution.setting.laplacian[:, :n, :n], solution.tangent[:, :n])
        return np.linalg.eigvals(ratio).real.min(-1)

    def derivative(self, query: Query, solution: Solution, column: int) -> np.ndarray:
        """Derivative ``(n, ports)`` of the fluxes by one input, through the implicit solve."""
        inputs, n = self.wiring.inputs, self.wiring.partitions
        step = _STEP * ((inputs.high - inputs.low)[column] or 1.0)
        x = query.x.astype(complex)
        x[:, column] += 1j * step
        moved = query._replace(x=x)
        setting = self._setting(moved)
        currents = self._currents(setting, solution.state)
        residual = (currents[:, :n] - setting.load / setting.factor).imag
        change = _apply(solution.tangent, _solve(solution.tangent[:, :n], residual))
        return self._flux(moved, setting, currents - 1j * change).imag / step

    def _setting(self, query: Query) -> Setting:
        points, diffusion = self.wiring.inputs.points(query.x), self.wiring.diffusion
        site = self.law.site(points, diffusion.embeddings(points))
        terminals, laplacian = self.wiring.terminals(query), diffusion.laplacian(points)
        return Setting(site, laplacian, *terminals, query.current, factor(self.logarithm, points))

    def _potentials(self, setting: Setting, state: np.ndarray) -> np.ndarray:
        return np.concatenate([state, setting.values], axis=1)

    def _currents(self, setting: Setting, state: np.ndarray) -> np.ndarray:
        potentials = self._potentials(setting, state)
        learnt = self.law.currents(setting.site, potentials)
        return _apply(setting.laplacian, potentials) + setting.current + learnt

    def _flux(self, query: Query, setting: Setting, currents: np.ndarray) -> np.ndarray:
        wiring = self.wiring
        flux = np.empty((len(currents), len(wiring.sizes)), dtype=currents.dtype)
        flux[:, wiring.open] = -setting.factor * currents[:, wiring.partitions :]
        flux[:, wiring.fixed] = setting.prescribed
        return wiring.balance(query, flux, wiring.sizes[wiring.open] ** 2)

    def _newton(self, setting: Setting, state: np.ndarray) -> tuple[np.ndarray, ...]:
        n, step = self.wiring.partitions, _STEP * self.unit
        load = setting.load / setting.factor
        size = np.abs(self._potentials(setting, state)).max(1) + self.unit
        size = size * np.abs(setting.laplacian).max((1, 2)) + np.abs(load).max(1)

        def misfit(trial: np.ndarray) -> np.ndarray:
            return np.linalg.norm(self._currents(setting, trial)[:, :n] - load, axis=1) / size

        error, stalled = misfit(state), np.zeros(len(state), dtype=bool)
        for _ in range(_NEWTON_STEPS):
            moved = [self._currents(setting, state + 1j * step * unit) for unit in np.eye(n)]
            currents, tangent = self._currents(setting, state), np.stack(moved, axis=-1).imag / step
            direction = _solve(tangent[:, :n], load - currents[:, :n])
            pending = (error > 1e-11) & ~stalled
            if not pending.any():
                break
            for damping in 0.5 ** np.arange(16):
                trial = state + damping * direction
                trial_error = misfit(trial)
                better = pending & (trial_error < (1 - 0.1 * damping) * error)
                state, error = (
                    np.where(better[:, None], trial, state),
                    np.where(better, trial_error, error),
                )
                # Below 1e-7, a full step that does not help has met the law's round-off.
                pending &= ~better
                stalled |= pending & (error < 1e-7)
                if not (pending := pending & ~stalled).any():
                    break
            stalled |= pending
        else:
            error = np.where(stalled | (error <= 1e-11), error, np.inf)
        if failed := np.flatnonzero(~(error < 1e-7)).tolist():
            raise ConvergenceError(
                f"Newton's method did not solve the circuit for queries {failed[:10]} (relative "
                f'residual {error.max():.1e}). Add solves near them, or fit with inputs="boundary".'
            )
        return state + direction, currents + _apply(tangent, direction), tangent


def factor(logarithm: Regression | None, points: Points) -> np.ndarray:
    """The positive factor s, ``(n, 1)``."""
    if logarithm is None:
        return np.ones((len(points.coordinates), 1))
    return np.exp(logarithm.smooth_mean(bare(points))[0])


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[..., None])[..., 0]


def _solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    try:
        if len(matrices) == 1:
            return np.linalg.solve(matrices[0], vectors.T).T
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError as error:
        raise ConvergenceError('The circuit is singular. Fit with inputs="boundary".') from error
