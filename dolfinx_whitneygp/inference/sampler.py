"""Samples of ``exp(log_likelihood)`` in the unit cube, by emcee's ensemble of walkers.

The walkers start all over the cube. The likelihood is raised to a power that grows to 1, and they
are resampled at each stage. So they find a posterior that is far narrower than its prior, and none
is left behind.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import emcee
import numpy as np
import scipy.optimize
import scipy.stats

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.progress import Bar

#: From points ``(n, dimension)`` to ``(n,)``, with NaN where the circuit has no solution.
LogLikelihood = Callable[[np.ndarray], np.ndarray]

#: Each half of the walkers must give the other a covariance, and a share of each mode.
_LEAST_WALKERS = 128
_WALKERS_A_DIMENSION = 16
_FIRST_DRAWS = 4  # for each walker
_STAGE_STEPS = 5  # enough to part the walkers that resampling has put on one point
_BLOCK = 25  # steps between two checks of the mixing
#: Autocorrelation times in a chain that has mixed. Its R-hat is then 1.025, and the means are
#: within 0.02 standard deviations.
_LENGTH = 20
_BURN_IN = 0.2  # of the steps; the stages have done most of it
_TAILS = 8  # degrees of freedom of a proposal: its tails are heavier than a usual posterior's


class Chains(NamedTuple):
    """What the walkers found.

    Attributes:
        points: The samples.
        best: The point of greatest likelihood.
        correlation_time: The longest autocorrelation time, in steps.
        length: The steps that were kept.
    """

    points: np.ndarray
    best: np.ndarray
    correlation_time: float
    length: int

    @property
    def have_mixed(self) -> bool:
        """Whether they are long enough."""
        return self.length >= _LENGTH * self.correlation_time


class _FittedMove(emcee.moves.RedBlueMove):
    """An independence proposal: a Student distribution fitted to the other half of the walkers.

    Near a normal posterior, one step makes a walker forget its past.
    """

    def get_proposal(
        self, own: np.ndarray, others: list[np.ndarray], random: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        points = np.concatenate(others)
        mean = points.mean(0)
        factor = _axes(points)
        standard = scipy.stats.multivariate_t(np.zeros(len(mean)), df=_TAILS)
        drawn = standard.rvs(len(own), random).reshape(own.shape)
        present = (own - mean) @ np.linalg.pinv(factor)
        return mean + drawn @ factor, standard.logpdf(present) - standard.logpdf(drawn)


class Ensemble:
    """Walkers that have gone through the stages.

    Attributes:
        unanswered: The share of the cube that has no likelihood.

    Raises:
        ConvergenceError: If hardly any of the cube has one.
    """

    def __init__(
        self, log_likelihood: LogLikelihood, dimension: int, rng: np.random.Generator, bar: Bar
    ) -> None:
        self._log_likelihood = log_likelihood
        self._bar = bar
        self._power = 0.0
        walkers = max(_LEAST_WALKERS, _WALKERS_A_DIMENSION * dimension)
        moves = [
            (_FittedMove(), 0.6),
            (emcee.moves.DEMove(), 0.3),
            (emcee.moves.DEMove(gamma0=1.0), 0.1),  # jumps between modes
        ]
        self._sampler = emcee.EnsembleSampler(
            walkers, dimension, self._tempered, moves=moves, vectorize=True
        )
        self._sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()

        points = rng.random((_FIRST_DRAWS * walkers, dimension))
        logarithms = self._in_cube(points)
        is_answered = np.isfinite(logarithms)
        self.unanswered = 1 - float(is_answered.mean())
        if is_answered.sum() < _WALKERS_A_DIMENSION * dimension:
            raise ConvergenceError(
                f"The circuit has no solution at {self.unanswered:.0%} of the inputs in these "
                "ranges. Keep the ranges and the known inputs near those of training."
            )
        points = points[is_answered]
        logarithms = logarithms[is_answered]
        while self._power < 1:
            rise = _next_rise(logarithms, 1 - self._power)
            kept = _resampled(_weights(logarithms, rise), walkers, rng)
            self._power = 1.0 if rise == 1 - self._power else self._power + rise
            self._state = emcee.State(points[kept], log_prob=self._power * logarithms[kept])
            self._walk(_STAGE_STEPS, store=False)
            points = self._state.coords
            logarithms = self._state.log_prob / self._power

    @property
    def points(self) -> np.ndarray:
        """Where the walkers are."""
        return self._state.coords

    def chains(self, most: int) -> Chains:
        """Walk until the chains have mixed, or for ``most`` steps."""
        sampler = self._sampler
        while True:
            self._walk(min(_BLOCK, most - sampler.iteration), store=True)
            discard = int(_BURN_IN * sampler.iteration)
            points = sampler.get_chain(discard=discard)
            logarithms = sampler.get_log_prob(discard=discard)
            time = _correlation_time(np.dstack([points, logarithms]))
            if len(points) >= _LENGTH * time or sampler.iteration >= most:
                break
        samples = points[:: max(1, int(time / 2))].reshape(-1, points.shape[-1])
        best = self._climbed(points[np.unravel_index(logarithms.argmax(), logarithms.shape)])
        return Chains(samples, best, time, len(points))

    def _walk(self, steps: int, store: bool) -> None:
        options = {"iterations": steps, "store": store, "skip_initial_state_check": True}
        for state in self._sampler.sample(self._state, **options):
            self._state = state
            self._bar.update()

    def _climbed(self, start: np.ndarray) -> np.ndarray:
        """The peak near a point, by the simplex method along the posterior's own axes."""
        axes = _axes(self.points)
        simplex = np.eye(len(start) + 1, len(start), -1)
        found = scipy.optimize.minimize(
            lambda move: -self._in_cube((start + move @ axes)[None])[0],
            simplex[0],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-3},
        )
        return start + found.x @ axes

    def _tempered(self, points: np.ndarray) -> np.ndarray:
        return self._power * self._in_cube(points)

    def _in_cube(self, points: np.ndarray) -> np.ndarray:
        logarithms = np.full(len(points), -np.inf)
        is_inside = np.all((points >= 0) & (points <= 1), axis=1)
        if is_inside.any():
            logarithms[is_inside] = self._log_likelihood(points[is_inside])
        return np.where(np.isnan(logarithms), -np.inf, logarithms)


def _axes(points: np.ndarray) -> np.ndarray:
    """The factor R of the points' covariance ``R^T R``.

    QR keeps the digits of a thin posterior, which the covariance itself would square away.
    """
    return np.linalg.qr((points - points.mean(0)) / np.sqrt(len(points)), mode="r")


def _weights(logarithms: np.ndarray, rise: float) -> np.ndarray:
    weights = np.exp(rise * (logarithms - logarithms.max()))
    return weights / weights.sum()


def _next_rise(logarithms: np.ndarray, most: float) -> float:
    """The rise of the power that halves the effective number of points, or else ``most``."""

    def surplus(exponent: float) -> float:
        weights = _weights(logarithms, most * np.exp(exponent))
        return float(1 / (weights @ weights) - len(weights) / 2)

    if surplus(0.0) >= 0:
        return most
    least = np.log(0.1 / (most * np.ptp(logarithms)))  # all weights are then within a tenth
    return most * float(np.exp(scipy.optimize.brentq(surplus, least, 0.0, xtol=1e-2)))


def _resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: each index within one of ``count`` times its weight."""
    places = (rng.random() + np.arange(count)) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), places), len(weights) - 1)


def _correlation_time(chains: np.ndarray) -> float:
    """The longest autocorrelation time of ``(steps, walkers, quantities)``.

    It is ``steps * var(the walkers' means) / var(all)``. Unlike the autocorrelation within each
    chain, that shows walkers which stay in separate modes.
    """
    variances = chains.var((0, 1))
    scatter = chains.mean(0).var(0) / np.where(variances > 0, variances, np.inf)
    return max(1.0, float(len(chains) * scatter.max()))
