"""A multi-output Gaussian process, with closed-form leave-one-out errors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from .base import Embedding, rms

# The value at the squared distance s, and the derivative by s.
Profile = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def rbf(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared exponential."""
    value = np.exp(-s / 2)
    return value, -value / 2


def matern(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matern 5/2."""
    r = np.sqrt(5 * s)
    decay = np.exp(-r)
    return (1 + r + r**2 / 3) * decay, -5 / 6 * (1 + r) * decay


class LooGP:
    """The kernel ``profile(sum_i a_i |x_i - x_i'|^2) sum_j c_j l_j l_j' + nugget``.

    Args:
        embedding: Gives the features ``x``.
        profile: The stationary factor.
        structure: ``"linear"``: ``x`` from z only and ``l = b``, as in a linear problem.
            ``"stationary"``: ``x`` from z and b, and ``l = 1``. ``"product"``: the same ``x``,
            and ``l = (1, b)``, which suits a mildly nonlinear problem.
        likelihood: Tune by marginal likelihood instead of by the leave-one-out error.

    Attributes:
        residuals: The data less their leave-one-out predictions.
        score: The logarithm of the residuals' sum of squares.
    """

    STRUCTURES = ("linear", "stationary", "product")

    def __init__(
        self, embedding: Embedding, profile: Profile, structure: str, likelihood: bool
    ) -> None:
        self.likelihood = likelihood
        self.embedding, self.profile, self.structure = embedding, profile, structure

    def _features(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self.embedding(z, b)
        loads = [np.ones((len(b), 1))]
        if self.structure != "stationary":
            loads.append(x[:, self.embedding.inputs >= z.shape[1]])
        if self.structure == "linear" and not self._affine:
            loads = [b / self._load_scale]
        return x[:, self._used], np.hstack(loads)

    def fit(self, z: np.ndarray, b: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> LooGP:
        """Tune the hyperparameters to ``y`` (N, outputs), from several starts."""
        inputs = self.embedding.inputs
        self._used = inputs < (z.shape[1] if self.structure == "linear" else np.inf)
        # With a fixed load that is not zero, a response linear in b is affine in the other loads.
        self._affine = bool(np.any((np.ptp(b, axis=0) == 0) & (b[0] != 0)))
        self._load_scale = rms(b)
        self._mean = y.mean(0) * (self.structure != "linear" or self._affine)
        self._y = y - self._mean
        x, loads = self._features(z, b)
        varied, group = np.unique(inputs[self._used], return_inverse=True)
        self._count = count = len(varied)
        squares = (x[:, None] - x) ** 2 @ (group[:, None] == np.arange(count))

        # The unknowns are log a, log c and the logarithm of the nugget.
        bounds = [(-12, 6)] * count + [(-10, 6)] * loads.shape[1] + [(np.log(1e-15), 0)]
        starts = [
            np.concatenate([np.full(count, a), np.zeros(loads.shape[1]), [nugget]])
            for a in np.linspace(-6, 3, 10)
            for nugget in (-31.0, -23.0, -12.0)
        ]
        starts.sort(key=lambda start: self._loss(start, squares, loads)[0])
        starts[2:] = [starts[0] + rng.normal(size=len(bounds)) for _ in range(2)]
        results = [
            optimize.minimize(
                self._loss,
                start,
                (squares, loads),
                method="L-BFGS-B",
                jac=True,
                bounds=bounds,
                options={"maxfun": 150, "maxls": 8, "ftol": 1e-6},
            ).x
            for start in starts
        ]
        best = min([starts[0], *results], key=lambda found: self._loss(found, squares, loads)[0])
        self._loss(best, squares, loads)
        self._a, self._c = np.exp(best[:count])[group], np.exp(best[count:-1])
        self._nugget, self._x, self._loads = np.exp(best[-1]), x * np.sqrt(self._a), loads
        return self

    def _loss(
        self, logs: np.ndarray, squares: np.ndarray, loads: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The criterion and its gradient. Keeps the factors, residuals and score of this point."""
        a, c, nugget = np.split(np.exp(logs), [self._count, -1])
        value, slope = self.profile(squares @ a)
        linear, identity = (loads * c) @ loads.T, np.eye(len(loads))
        factor, failed = linalg.lapack.dpotrf(value * linear + nugget * identity, lower=True)
        if failed:
            return 1e3, np.zeros_like(logs)
        self._whiten = linalg.solve_triangular(factor, identity, lower=True, check_finite=False)
        inverse = self._whiten.T @ self._whiten
        self._alpha = linalg.cho_solve((factor, True), self._y, check_finite=False)
        precision = np.diag(inverse)[:, None]
        self.residuals = self._alpha / precision
        self._variance = np.mean(self.residuals**2 * precision, 0)

        errors = np.sum(self.residuals**2, 1, keepdims=True)
        error = errors.sum() + 1e-100
        self.score = float(np.log(error))
        if self.likelihood:  # with the amplitude at its optimum
            energy = np.sum((self._whiten @ self._y) ** 2) + 1e-100
            loss = np.log(energy) + 2 * np.log(np.diag(factor)).mean()
            by_kernel = inverse / len(loads) - self._alpha @ self._alpha.T / energy
        else:
            loss = self.score
            by_kernel = (errors * inverse - self.residuals @ self._alpha.T) / precision
            by_kernel = 2 / error * inverse @ by_kernel
        gradient = [
            a * np.tensordot(by_kernel * slope * linear, squares),
            c * np.sum(loads * ((by_kernel * value) @ loads), 0),
            nugget * np.trace(by_kernel),
        ]
        return float(loss), np.concatenate(gradient)

    def _cross(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariances with the training points, and the prior variances."""
        x, loads = self._features(z, b)
        value = self.profile(cdist(x * np.sqrt(self._a), self._x, "sqeuclidean"))[0]
        return value * ((loads * self._c) @ self._loads.T), loads**2 @ self._c

    def mean(self, z: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The posterior mean."""
        return self._mean + self._cross(z, b)[0] @ self._alpha

    def posterior(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the standard deviation scaled to match the leave-one-out errors."""
        cross, prior = self._cross(z, b)
        left = np.maximum(prior - np.sum((cross @ self._whiten.T) ** 2, 1), 0) + self._nugget
        return self._mean + cross @ self._alpha, np.sqrt(left[:, None] * self._variance)
