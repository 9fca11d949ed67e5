"""A PETSc solver for a matrix that each rank holds its unassembled share of."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.null_space import Gauge, compatible
from dolfinx_whitneygp.parallel import total

#: MUMPS's spare memory, in percent. A saddle point's pivots fill in more than it foresees.
_ROOMS = (200, 1000, 5000)
_OUT_OF_ROOM = (-8, -9)  # its error codes for too little of that
_TOLERANCE = 1e-12  # relative: these solves make a basis, which must be as good as a direct solve
_MOST_ITERATIONS = 500  # direct factors need one or two; this is for the user's own options


class Solver:
    """Solves on some degrees of freedom, with zero on the others. A collective context manager.

    With a gauge, the matrix may have its null vectors. PETSc options with the prefix
    ``whitneygp_form_`` replace the direct solver.
    """

    def __init__(
        self,
        unknown: Unknown,
        matrix: scipy.sparse.csr_array,
        free: np.ndarray,
        gauge: Gauge | None = None,
    ) -> None:
        self._unknown = unknown
        self._gauge = (gauge or Gauge.plain(unknown, np.zeros((0, unknown.size)))).within(free)
        self._free = free = free & ~self._gauge.pins()
        entries = scipy.sparse.coo_array(matrix[: unknown.size, : unknown.size])
        kept = free[entries.row] & free[entries.col]
        diagonal = np.flatnonzero(unknown.owned)
        rows, columns = (
            unknown.numbers[np.append(index[kept], diagonal)].astype(PETSc.IntType)
            for index in (entries.row, entries.col)
        )
        sizes = (len(diagonal), PETSc.DECIDE)
        self._matrix = PETSc.Mat().create(unknown.comm)
        self._matrix.setSizes((sizes, sizes))
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(rows, columns)
        self._matrix.setValuesCOO(np.append(entries.data[kept], ~free[diagonal]))
        self._x, self._b = self._matrix.createVecs()
        self._ksp = self._created(_ROOMS[0])
        for room in _ROOMS[1:]:
            if not self._lacks_room():
                break
            self._ksp.destroy()
            self._ksp = self._created(room)

    def _created(self, room: int) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._unknown.comm)
        ksp.setOptionsPrefix("whitneygp_form_")
        ksp.setOperators(self._matrix)
        # As a preconditioner the factors are refined, and any other choice is checked.
        ksp.setType("gmres")
        ksp.getPC().setType("lu")
        if PETSc.Sys.hasExternalPackage("mumps"):
            ksp.getPC().setFactorSolverType("mumps")
            ksp.getPC().setFactorSetUpSolverType()
            ksp.getPC().getFactorMatrix().setMumpsIcntl(14, room)
        ksp.setTolerances(rtol=_TOLERANCE, atol=0.0, max_it=_MOST_ITERATIONS)
        ksp.setFromOptions()
        return ksp

    def _lacks_room(self) -> bool:
        """Factorise the matrix if the solver is MUMPS, and say whether it ran out of memory."""
        preconditioner = self._ksp.getPC()
        if preconditioner.getType() != "lu" or preconditioner.getFactorSolverType() != "mumps":
            return False
        self._ksp.setUp()
        return preconditioner.getFactorMatrix().getMumpsInfog(1) in _OUT_OF_ROOM

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, *_: object) -> None:
        for item in (self._ksp, self._matrix, self._x, self._b):
            item.destroy()

    def __call__(self, loads: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The solution for each row of unassembled ``loads``."""
        unknown = self._unknown
        gauge = self._gauge
        loads = unknown.update(np.array(loads[:, : unknown.size]), add=True)
        loads = gauge.transposed(loads) if transposed else compatible(unknown, gauge.null, loads)
        loads *= self._free
        solutions = np.zeros_like(loads)
        sizes = total(unknown.comm, np.abs(loads).sum(1))
        for solution, load, size in zip(solutions, loads, sizes):
            if size:
                self._b.array_w[:] = load[unknown.owned] / size
                (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._b, self._x)
                if (reason := self._ksp.getConvergedReason()) < 0:
                    raise ConvergenceError(
                        "its mean Jacobian is singular, or options with the prefix whitneygp_form_ "
                        f"do not suit it (PETSc reason {reason})"
                    )
                solution[unknown.owned] = size * self._x.array_r
        solutions = unknown.update(solutions) * self._free
        return compatible(unknown, gauge.null, solutions) if transposed else gauge.fixed(solutions)
