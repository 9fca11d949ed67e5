"""Hyperparameters by maximum marginal likelihood."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from types import ModuleType
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

from dolfinx_whitneygp.gp.kernels import KINDS, EdgeKernel, Kernel
from dolfinx_whitneygp.gp.posterior import Posterior
from dolfinx_whitneygp.gp.schur import Contrasts, SchurSolver

#: The Schur complement without noise, from ``theta`` and the array module.
Matrix = Callable[[Any, ModuleType], Any]
SomeKernel = TypeVar("SomeKernel", bound=Kernel | EdgeKernel)

_ROUND_OFF = 1e-11  # of the targets: what trends that explain them exactly may leave
_NOT_DEFINITE = 1e10  # the loss where the matrix has no factor: finite, so a line search backs off


def condition(
    solver: SchurSolver, kernel: SomeKernel, matrix: Matrix, trends: np.ndarray, targets: np.ndarray
) -> Posterior:
    """The posterior at the kernel's own hyperparameters."""
    values = matrix(kernel.theta, np)
    noise = np.exp(kernel.theta[-1]) * values.diagonal().mean()
    return solver.condition(values, noise, trends, targets)


class Likelihood(Generic[SomeKernel]):
    """Minus the logarithm of the hyperparameters' posterior, with trends and amplitude removed.

    That is ``n/2 log(y^T S^-1 y) + 1/2 log det S`` on the ``n`` contrasts that no trend changes,
    plus a weak Gaussian prior.

    Attributes:
        share: The size of what the trends leave, relative to the targets.
        losses: The losses of the last `minimise`.
    """

    def __init__(
        self, kernel: SomeKernel, matrix: Matrix, trends: np.ndarray, targets: np.ndarray
    ) -> None:
        self._kernel: SomeKernel = kernel
        self._matrix = matrix
        self._contrasts = Contrasts(trends)
        rest = self._contrasts.restrict(targets)
        size = np.linalg.norm(rest)
        self.share = float(size / (np.linalg.norm(targets) or 1.0))
        # Rounding hides the round-off that differs between rank counts, which a search amplifies.
        self._targets = np.round(rest / (size or 1.0) * 2.0**30) / 2.0**30
        self.losses: list[float] = []

    @property
    def trivial(self) -> bool:
        """Whether the trends explain the targets to round-off."""
        return self.share < _ROUND_OFF

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient."""
        variables = torch.tensor(theta, requires_grad=True)
        matrix = self._matrix(variables, torch)
        noise = variables[-1].exp() * matrix.diagonal().mean()
        solved = self._solve(matrix.detach().numpy(), noise.item())
        if solved is None:
            return _NOT_DEFINITE, np.zeros_like(theta)
        loss, inverse, alpha, quadratic = solved
        slope = torch.from_numpy(inverse - len(self._targets) / quadratic * alpha @ alpha.T) / 2
        ((slope * matrix).sum() + noise * slope.trace()).backward()
        assert variables.grad is not None
        mean, deviation = self._kernel.table[:, :2].T
        scaled = (theta - mean) / deviation
        return loss + scaled @ scaled / 2, variables.grad.numpy() + scaled / deviation

    def scores(self, theta: np.ndarray) -> tuple[float, float]:
        """The loss without the prior, and the leave-one-out error relative to the targets."""
        matrix = self._matrix(theta, np)
        solved = self._solve(matrix, np.exp(theta[-1]) * matrix.diagonal().mean())
        if solved is None:
            return np.inf, np.inf
        loss, inverse, alpha, _ = solved
        precision = inverse.diagonal()
        usable = precision > 1e-12 * precision.max()
        errors = np.linalg.norm(alpha[usable], axis=1) / precision[usable]
        return loss, float(errors.mean() * np.sqrt(len(alpha)) * self.share)

    def start(self) -> np.ndarray:
        """The best of a grid of common lengths and noise levels."""
        table = self._kernel.table
        grid = []
        for length, noise in itertools.product((-1.2, -0.4, 0.4, 1.2, 2.0), (-27, -17, -9, -3)):
            theta = np.where((table == KINDS["length"]).all(1), length, table[:, 0])
            theta[-1] = noise
            grid.append(theta)
        return min(grid, key=lambda theta: self.scores(theta)[0])

    def minimise(self, steps: int, afresh: bool = False) -> SomeKernel:
        """The kernel after L-BFGS from its own hyperparameters, or from `start`."""
        theta = self._kernel.theta
        self.losses = []
        if self.trivial:  # what is left is round-off: call it noise
            return dataclasses.replace(self._kernel, theta=np.append(theta[:-1], 0.0))
        if steps:
            theta = scipy.optimize.minimize(
                self,
                self.start() if afresh else theta,
                jac=True,
                method="L-BFGS-B",
                bounds=self._kernel.table[:, 2:],
                options={
                    "maxiter": steps,
                    "maxfun": 2 * steps,
                    "ftol": 1e-6,
                    "maxls": 8,
                    "maxcor": 20,
                },
                callback=lambda intermediate_result: self.losses.append(intermediate_result.fun),
            ).x
        return dataclasses.replace(self._kernel, theta=theta)

    def _solve(
        self, matrix: np.ndarray, noise: float
    ) -> tuple[float, np.ndarray, np.ndarray, float] | None:
        """The loss, ``P = Q (Q^T S Q)^-1 Q^T``, ``P y`` and ``y^T P y``, with the contrasts Q.

        None if ``S = matrix + noise I`` is not positive definite on them.
        """
        contrasts = self._contrasts
        size = len(self._targets)
        schur = contrasts.restrict(contrasts.restrict(matrix).T) + noise * np.eye(size)
        factor, failed = scipy.linalg.lapack.dpotrf(schur, lower=True)
        if failed or not np.isfinite(factor.diagonal()).all():
            return None
        root = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        white = root @ self._targets
        root = contrasts.extend(root.T)
        quadratic = np.sum(white**2)
        loss = size / 2 * np.log(quadratic) + np.log(factor.diagonal()).sum()
        return float(loss), root @ root.T, root @ white, quadratic
