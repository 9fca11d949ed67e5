"""Linear solves that stay right under any PETSc options."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np

_ROUNDS = 50


@contextmanager
def naming(options: Mapping[str, object]) -> Iterator[None]:
    """Turn an error of PETSc into one that names the user's options, if there are any."""
    try:
        yield
    except PETSc.Error as error:
        if not options:
            raise
        raise ValueError(f"PETSc refused {dict(options)}. Change or drop them. {error}") from None


def refine(
    ksp: PETSc.KSP,
    b: PETSc.Vec,
    x: PETSc.Vec,
    diagonal: np.ndarray,
    rtol: float,
    transposed: bool = False,
) -> bool:
    """Solve by iterative refinement, and say whether the true residual fell to ``rtol``.

    A KSP also reports success after one sweep, or at a loose tolerance. The matrix's ``diagonal``
    sets the residual's round-off. Collective.
    """
    matrix = ksp.getOperators()[0]
    solve, multiply = (
        (ksp.solveTranspose, matrix.multTranspose) if transposed else (ksp.solve, matrix.mult)
    )
    rest = b.copy()
    step = x.duplicate()
    x.zeroEntries()
    size = left = b.norm()
    try:
        for _ in range(_ROUNDS if size else 0):
            rest.scale(1 / left)
            step.zeroEntries()
            solve(rest, step)
            if ksp.getConvergedReason() < 0:
                return False
            x.axpy(left, step)
            multiply(x, rest)
            rest.aypx(-1.0, b)
            step.array_w[:] = diagonal * x.array_r
            left = rest.norm()
            allowed = rtol * size + 1e-14 * step.norm()
            if not np.isfinite(left + allowed):
                return False
            if left <= allowed:
                return True
        return not size
    finally:
        rest.destroy()
        step.destroy()
