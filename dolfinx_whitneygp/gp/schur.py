"""The inner problem, solved by PETSc through its Schur complement.

The recovery problem ``min F^T (K + s I)^-1 F`` subject to ``A F = y`` has the multipliers
``alpha = S^-1 y`` with ``S = A (K + s I) A^T``, and ``F = (K + s I) A^T alpha``. K is never
inverted. S is small and every rank has it, so it is solved on ``COMM_SELF``.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping

from mpi4py import MPI  # noqa: F401  (loads libmpi for PETSc)
from petsc4py import PETSc

import numpy as np
import scipy.linalg

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.gp.inducing import pivoted_cholesky
from dolfinx_whitneygp.gp.posterior import Posterior

DIRECT_ROWS = 4000  # larger systems are solved by conjugate gradients
_RANK = 2000  # of their preconditioner
_MOST_JITTER = 1e-4  # noise added for the solver's sake, relative to the prior variance
_serial = itertools.count()


class Contrasts:
    """An orthonormal basis Q of the combinations of observations that no trend can change."""

    def __init__(self, trends: np.ndarray) -> None:
        left, values, right = np.linalg.svd(trends, full_matrices=False)
        rank = int(np.sum(values > 1e-10 * values.max(initial=0)))
        #: The pseudo-inverse of the trends.
        self.inverse = right[:rank].T / values[:rank] @ left[:, :rank].T
        self._rank = rank
        self._reflectors = scipy.linalg.qr(left[:, :rank], mode="raw")[0] if rank else None

    def restrict(self, array: np.ndarray) -> np.ndarray:
        """``Q^T array``."""
        return self._apply("T", array)[self._rank :]

    def extend(self, array: np.ndarray) -> np.ndarray:
        """``Q array``."""
        return self._apply("N", np.vstack([np.zeros((self._rank, array.shape[1])), array]))

    def _apply(self, transposed: str, array: np.ndarray) -> np.ndarray:
        if self._reflectors is None or array.size == 0:
            return array
        work = 64 * array.shape[1]
        return scipy.linalg.lapack.dormqr("L", transposed, *self._reflectors, array, work)[0]


class _LowRank:
    """The preconditioner ``(L L^T + shift I)^-1`` from a pivoted partial Cholesky factor L."""

    def __init__(self, matrix: np.ndarray, rank: int) -> None:
        self.pivots, factor, rest = pivoted_cholesky(matrix.diagonal(), lambda i: matrix[i], rank)
        if len(self.pivots) < rank:
            raise np.linalg.LinAlgError("not positive definite")
        self._shift = max(np.maximum(rest, 0).mean(), 1e-13 * matrix.diagonal().max())
        _, values, self._basis = np.linalg.svd(factor, full_matrices=False)
        self._gain = 1 / (values**2 + self._shift) - 1 / self._shift

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc's callback."""
        r = x.array_r
        y.array_w[:] = r / self._shift + (self._gain * (self._basis @ r)) @ self._basis


class SchurSolver:
    """One KSP for all the solves of a fit. Use it as a context manager. Not collective.

    Args:
        options: PETSc options without a prefix, such as ``{"ksp_type": "cg"}``.
    """

    def __init__(self, options: Mapping[str, object] | None = None) -> None:
        self._options = {str(key).lstrip("-"): value for key, value in (options or {}).items()}
        self._ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self._ksp.setOptionsPrefix(f"whitneygp_schur{next(_serial)}_")
        self._database = PETSc.Options(self._ksp.getOptionsPrefix())
        for key, value in self._options.items():
            self._database[key] = value

    def __enter__(self) -> SchurSolver:
        return self

    def __exit__(self, *_: object) -> None:
        for key in self._options:
            del self._database[key]
        self._ksp.destroy()

    def condition(
        self, kernel: np.ndarray, noise: float, trends: np.ndarray, targets: np.ndarray
    ) -> Posterior:
        """Condition on ``targets`` ``(R, outputs)`` with the covariance ``kernel + noise I``.

        The noise is raised as far as the solver needs: by round-off alone if it is direct, and
        further for a Krylov method with a weak preconditioner.
        """
        contrasts = Contrasts(trends)
        projected = contrasts.restrict(contrasts.restrict(kernel).T)
        projected = (projected + projected.T) / 2
        size = len(projected)
        rhs = contrasts.restrict(targets)
        ceiling = max(_MOST_JITTER * kernel.diagonal().mean(), noise)
        while True:
            schur = projected + noise * np.eye(size)
            try:
                low_rank = _LowRank(schur, min(_RANK, size)) if size > DIRECT_ROWS else None
                # Conditioning the variance on the pivots alone can only widen it.
                rows = np.arange(size) if low_rank is None else low_rank.pivots
                factor = np.linalg.cholesky(schur[np.ix_(rows, rows)])
                solution = self._solve(schur, rhs, low_rank)
                break
            except (np.linalg.LinAlgError, ConvergenceError) as error:
                if not 0 < (noise := 10 * noise) <= ceiling:
                    raise ConvergenceError(
                        f"PETSc did not solve the Schur complement ({error}). Kernel matrices are "
                        f"badly conditioned: strengthen or drop petsc_options={self._options}."
                    ) from None
        alpha = contrasts.extend(solution)
        whitener = np.zeros((size, len(rows)))
        whitener[rows] = scipy.linalg.solve_triangular(factor, np.eye(len(rows)), lower=True).T
        trend_covariance = contrasts.inverse @ kernel + noise * contrasts.inverse
        amplitude = rhs.T @ solution / max(size, 1)
        amplitude = (amplitude + amplitude.T) / 2
        signal = amplitude * size - noise * solution.T @ solution
        return Posterior(
            alpha=alpha,
            beta=contrasts.inverse @ targets - trend_covariance @ alpha,
            whitener=np.ascontiguousarray(contrasts.extend(whitener).T),
            trend=np.ascontiguousarray(contrasts.inverse),
            trend_covariance=trend_covariance,
            noise=float(noise),
            amplitude=amplitude,
            norm=max(float(np.trace(np.linalg.pinv(amplitude, 1e-10, True) @ signal)), 1.0),
        )

    def _solve(self, schur: np.ndarray, rhs: np.ndarray, low_rank: _LowRank | None) -> np.ndarray:
        solution = np.zeros_like(rhs)
        ksp = self._ksp
        if rhs.size == 0:
            return solution
        matrix = PETSc.Mat().createDense(schur.shape, array=schur, comm=PETSc.COMM_SELF)
        if any(key.startswith("pc_") for key in self._options):  # most packages take AIJ only
            matrix.convert("aij")
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        x, b = matrix.createVecs()
        try:
            ksp.setOperators(matrix)
            direct = low_rank is None
            ksp.setType("preonly" if direct else "cg")
            ksp.getPC().setType("cholesky" if direct else "python")
            if not direct:
                ksp.getPC().setPythonContext(low_rank)
            ksp.setTolerances(rtol=1e-8, atol=0.0, max_it=max(200, 5 * len(rhs)))
            ksp.setFromOptions()
            for column in range(rhs.shape[1]):
                if size := np.abs(rhs[:, column]).max():
                    b.array_w[:] = rhs[:, column] / size
                    ksp.solve(b, x)
                    if (reason := ksp.getConvergedReason()) < 0:
                        raise ConvergenceError(f"reason {reason}")
                    solution[:, column] = x.array_r * size
            # At this conditioning, a Krylov method's own estimate of the residual can be far off.
            round_off = 1e-14 * np.linalg.norm(schur) * np.linalg.norm(solution, axis=0)
            allowed = 100 * ksp.getTolerances()[0] * np.linalg.norm(rhs, axis=0) + round_off
            if not np.all(np.linalg.norm(schur @ solution - rhs, axis=0) <= allowed):
                raise ConvergenceError("its residual is too large")
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused petsc_options={self._options}: {error}") from error
        finally:
            ksp.reset()
            for item in (matrix, x, b):
                item.destroy()
        return solution
