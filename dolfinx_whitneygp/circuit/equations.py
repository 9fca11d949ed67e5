"""The circuit: Kirchhoff's law with diffusion and a learnt flux law, solved by damped Newton.

With potentials v (the coarse state u, then the ports' values) the terminal currents are
``c = s (Lambda v + law(v))``. They must equal the load on each partition; at the ports they are the
inward fluxes. The positive factor s is 1 unless fluxes are learnt on a logarithmic scale.

Every step is analytic, so derivatives are taken by complex step: exact, with no second formula.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.faint import FaintPort
from dolfinx_whitneygp.circuit.inputs import Query
from dolfinx_whitneygp.circuit.laws import BoundaryLaw, EdgeLaw, Site, incidence
from dolfinx_whitneygp.circuit.wiring import Terminals, Wiring
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.points import Points, constant_trend
from dolfinx_whitneygp.gp.posterior import Regression, error_bounds

_STEP = 1e-30  # the complex step, relative to the variable's size
_NEWTON_STEPS = 50


class Setting(NamedTuple):
    """All of the circuit's equations that does not depend on the state.

    ``current`` is what profiles add to the terminals' currents, less the loads over the factor s.
    """

    site: Site
    laplacian: np.ndarray
    given: Terminals
    current: np.ndarray
    factor: np.ndarray


class Tangent(NamedTuple):
    """The linearised circuit. The first axis has length 1 if it is the same for all queries.

    Attributes:
        matrix: The Newton matrix J: the partitions' currents by the state.
        step: Newton's step from the terminals' residuals.
        adjoint: The fluxes, after that step, by those residuals. These are the theorem's weights
            corrected for the state being solved for: ``R - R (dF/du) J^-1 D``.
    """

    matrix: np.ndarray
    step: np.ndarray
    adjoint: np.ndarray


class Solution(NamedTuple):
    """A batch of solved circuits.

    Attributes:
        setting: What was solved.
        potentials: The state, then the ports' values; all less the level.
        state: The first part of those.
        flux: Outward totals, ``(n, ports)``.
        tangent: The linearisation there.
    """

    setting: Setting
    potentials: np.ndarray
    state: np.ndarray
    flux: np.ndarray
    tangent: Tangent


@record("Equations")
@dataclass
class Equations:
    """The circuit's equations.

    Attributes:
        wiring: The graph and its diffusion.
        law: The learnt currents.
        logarithm: Regresses ``log s``, for fluxes on a logarithmic scale.
        unit: Size of the states.
        faint: Ports whose flux is regressed apart. The other open ports keep the balance.
    """

    wiring: Wiring
    law: BoundaryLaw | EdgeLaw
    logarithm: Regression | None
    unit: float
    faint: list[FaintPort] = field(default_factory=list)

    def __post_init__(self) -> None:
        wiring = self.wiring
        self._steady = self._linearise(wiring.diffusion.mean[None])
        self._floor = np.zeros(len(wiring.sizes))
        self._floor[wiring.open] = 1e-13 * wiring.size
        self._faint = [part.port for part in self.faint]
        self._returns = wiring.sizes**2
        self._returns[[*wiring.fixed, *self._faint]] = 0
        self._returns /= self._returns.sum()

    def solve(self, query: Query) -> Solution:
        """Solve a batch, starting from pure diffusion.

        Raises:
            ConvergenceError: If Newton's method fails on any row.
        """
        setting = self._setting(query)
        potentials, s = setting.given.potentials, setting.factor
        steady = self.wiring.diffusion.root is None
        tangent = self._steady if steady else self._linearise(setting.laplacian)
        if self.law.uses_states:
            start = potentials + _apply(tangent.step, self._diffusion(setting, potentials))
            potentials, tangent = self._newton(setting, start)
        # Newton's last step. If the law does not use the states, it is the only one, and exact.
        residual = self._residual(setting, potentials)
        potentials = potentials + _apply(tangent.step, residual)
        flux = self._close(setting, s * _apply(tangent.adjoint, residual))
        if np.count_nonzero(np.isfinite(flux)) < flux.size:
            raise ConvergenceError("The fluxes overflow: the inputs are too far outside training.")
        return Solution(setting, potentials, potentials[:, : self.wiring.partitions], flux, tangent)

    def variance(self, solution: Solution) -> np.ndarray:
        """The variance ``(n, ports)`` of the fluxes that comes from the law, and from round-off."""
        setting, weights = solution.setting, solution.tangent.adjoint
        currents = self.law.covariance(setting.site, solution.potentials)
        variance = np.abs(np.vecdot(weights @ currents, weights)) + self._floor**2
        variance = variance * setting.factor**2
        for part in self.faint:
            variance[:, part.port] = part.variance(setting.site.points)
        return variance

    def scale_uncertainty(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """The fluxes' derivative by ``log s``, and the standard deviation ``(n, 1)`` of that."""
        assert self.logarithm is not None
        given, points = solution.setting.given, constant_trend(solution.setting.site.points)
        slope = solution.flux - given.prescribed + _apply(solution.tangent.adjoint, given.load)
        slope[:, self._faint] = 0
        variance = self.logarithm.variance(points)[:, None] * self.logarithm.posterior.amplitude
        return slope, np.sqrt(variance)

    def covariance(self, solution: Solution) -> np.ndarray:
        """The covariance of the fluxes, ``(n, ports, ports)``, from the law and from s."""
        setting, weights = solution.setting, solution.tangent.adjoint
        currents = self.law.covariance(setting.site, solution.potentials)
        matrix = setting.factor[..., None] ** 2 * (weights @ currents @ weights.swapaxes(1, 2))
        if self.logarithm is not None:
            change = np.multiply(*self.scale_uncertainty(solution))
            matrix += change[:, :, None] * change[:, None, :]
        return matrix

    def bounds(self, solution: Solution) -> np.ndarray:
        """The theorem's full and diagonal bounds on the mean squared error, ``(2, n, ports)``."""
        setting, potentials = solution.setting, solution.potentials
        weights = solution.tangent.adjoint @ incidence(self.wiring.partitions, potentials.shape[1])
        norm, covariance, noise = self.law.on_edges(setting.site, potentials)
        bounds = np.array(
            error_bounds(norm, weights * setting.factor[..., None], covariance, noise)
        )
        if self.logarithm is not None:
            posterior, points = self.logarithm.posterior, constant_trend(setting.site.points)
            slope, deviation = self.scale_uncertainty(solution)
            used = posterior.weights(self.logarithm.cross(points), points.features)
            noise = posterior.noise * posterior.amplitude * (used**2).sum(1, keepdims=True)
            bounds += slope**2 * (posterior.norm * deviation**2 + noise)
        return bounds

    def stability(self, solution: Solution) -> np.ndarray:
        """Least eigenvalue of the Newton matrix relative to its diffusion part; 1 is healthy."""
        if not self.law.uses_states:
            return np.ones(len(solution.state))
        n = self.wiring.partitions
        ratio = np.linalg.solve(solution.setting.laplacian[:, :n, :n], solution.tangent.matrix)
        return np.linalg.eigvals(ratio).real.min(-1)

    def derivative(self, query: Query, solution: Solution, column: int) -> np.ndarray:
        """Derivative ``(n, ports)`` of the fluxes by one input, through the implicit solve."""
        inputs = self.wiring.inputs
        step = _STEP * ((inputs.high - inputs.low)[column] or 1.0)
        x = query.x.astype(complex)
        x[:, column] += 1j * step
        setting = self._setting(query._replace(x=x))
        residual = self._residual(setting, solution.potentials + 1j * setting.given.potentials.imag)
        flux = setting.factor * _apply(solution.tangent.adjoint, residual)
        return self._close(setting, flux).imag / step

    def _close(self, setting: Setting, flux: np.ndarray) -> np.ndarray:
        """All ports' fluxes, in balance, from those that the circuit gives the open ones."""
        flux = self.wiring.close(setting.given, flux)
        for part in self.faint:
            own = part.flux(setting.site.points)
            flux = flux + (flux[:, part.port] - own)[:, None] * self._returns
            flux[:, part.port] = own
        return flux

    def _setting(self, query: Query) -> Setting:
        points, diffusion = self.wiring.inputs.points(query.x), self.wiring.diffusion
        site = self.law.site(points, diffusion.embeddings(points))
        given, s = self.wiring.terminals(query), factor(self.logarithm, points)
        return Setting(site, diffusion.laplacian(points), given, query.current - given.load / s, s)

    def _diffusion(self, setting: Setting, potentials: np.ndarray) -> np.ndarray:
        return _apply(setting.laplacian, potentials) + setting.current

    def _residual(self, setting: Setting, potentials: np.ndarray) -> np.ndarray:
        """The terminals' currents less their loads, over s: zero at the partitions once solved."""
        return self._diffusion(setting, potentials) + self.law.currents(setting.site, potentials)

    def _linearise(self, slopes: np.ndarray) -> Tangent:
        """From the terminals' currents by the potentials; only the state's columns count."""
        wiring, n = self.wiring, self.wiring.partitions
        count, matrix = slopes.shape[1], slopes[:, :n, :n]
        step, adjoint = (
            np.zeros((len(slopes), rows, count)) for rows in (count, len(wiring.sizes))
        )
        try:
            step[:, :n, :n] = -np.linalg.inv(matrix)
            through = np.linalg.solve(matrix.swapaxes(1, 2), slopes[:, n:, :n].swapaxes(1, 2))
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(
                'The circuit is singular. Fit with inputs="boundary".'
            ) from error
        adjoint[:, wiring.open, :n] = through.swapaxes(1, 2)
        adjoint[:, wiring.open, np.arange(n, count)] = -1
        return Tangent(matrix, step, adjoint)

    def _newton(self, setting: Setting, potentials: np.ndarray) -> tuple[np.ndarray, Tangent]:
        n, h = self.wiring.partitions, _STEP * self.unit
        size = (np.abs(potentials).max(1) + self.unit) * np.abs(setting.laplacian).max((1, 2))

        def misfit(trial: np.ndarray) -> np.ndarray:
            return np.linalg.norm(self._residual(setting, trial)[:, :n], axis=1) / size

        error, stalled = misfit(potentials), np.zeros(len(potentials), dtype=bool)
        for _ in range(_NEWTON_STEPS):
            units = np.eye(n, potentials.shape[1])
            moved = [self._residual(setting, potentials + 1j * h * unit) for unit in units]
            tangent = self._linearise(np.stack(moved, axis=-1).imag / h)
            if not (pending := (error > 1e-11) & ~stalled).any():
                break
            direction = _apply(tangent.step, self._residual(setting, potentials))
            for damping in 0.5 ** np.arange(16):
                trial = potentials + damping * direction
                trial_error = misfit(trial)
                better = pending & (trial_error < (1 - 0.1 * damping) * error)
                potentials = np.where(better[:, None], trial, potentials)
                error = np.where(better, trial_error, error)
                # Below 1e-7, a full step that does not help has met the law's round-off.
                stalled |= pending & ~better & (error < 1e-7)
                if not (pending := pending & ~better & ~stalled).any():
                    break
            stalled |= pending
        else:
            error = np.where(stalled | (error <= 1e-11), error, np.inf)
        if failed := np.flatnonzero(~(error < 1e-7)).tolist():
            raise ConvergenceError(
                f"Newton's method did not solve the circuit for queries {failed[:10]} (relative "
                f'residual {error.max():.1e}). Add solves near them, or fit with inputs="boundary".'
            )
        return potentials, tangent


def factor(logarithm: Regression | None, points: Points) -> np.ndarray:
    """The positive factor s, ``(n, 1)``."""
    if logarithm is None:
        return np.ones((len(points.coordinates), 1))
    return np.exp(logarithm.mean(constant_trend(points)))


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[..., None])[..., 0]
