"""The two-point Laplacian on the cells: harmonic extensions, and cellwise balance of a flux."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.krylov import naming, refine
from dolfinx_whitneygp.fine.matrices import FineMatrices
from dolfinx_whitneygp.parallel import total

_PREFIX = "whitneygp_fine_"


class Laplacian:
    """Diffusion between neighbouring cells, grounded at the ports. All calls are collective.

    PETSc options with the prefix ``whitneygp_fine_`` replace the direct solver.

    Attributes:
        harmonic: For each port, the cell values with 1 on it and 0 on the others.
    """

    def __init__(
        self, matrices: FineMatrices, port_dofs: list[np.ndarray], comm: MPI.Intracomm
    ) -> None:
        self._divergence = matrices.divergence
        self._ports = port_dofs
        self._comm = comm
        is_open = matrices.interior.copy()
        is_open[np.concatenate(port_dofs)] = True
        self._conductance = matrices.conductance * is_open

        weighted = matrices.divergence.matrix.transpose(PETSc.Mat())
        work = weighted.createVecLeft()
        work.array_w[:] = self._conductance
        weighted.diagonalScale(work, None)
        self._matrix = matrices.divergence.matrix.matMult(weighted)
        weighted.destroy()
        work.destroy()
        self._x, self._b = self._matrix.createVecs()
        # The shift keeps an island without a port from making the matrix singular.
        self._matrix.getDiagonal(self._x)
        self._x.scale(1 + 1e-14)
        self._matrix.setDiagonal(self._x)
        self._diagonal = self._x.array_r.copy()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._options = {k: v for k, v in PETSc.Options().getAll().items() if k.startswith(_PREFIX)}
        self._ksp.setOperators(self._matrix)
        if PETSc.Sys.hasExternalPackage("mumps"):
            self._ksp.setType("preonly")
            self._ksp.getPC().setType("cholesky")
            self._ksp.getPC().setFactorSolverType("mumps")
        else:
            self._ksp.setType("cg")
            self._ksp.getPC().setType("gamg")
        if chosen := self._options.get(_PREFIX + "pc_type"):
            self._ksp.setType("cg" if chosen in ("gamg", "hypre", "jacobi", "none") else "gmres")
        self._ksp.setTolerances(rtol=1e-12)
        with naming(self._options):
            self._ksp.setFromOptions()

        unit = np.eye(len(port_dofs))
        self.harmonic = np.array([self._solve(self._divergence(self._pull(v))) for v in unit])
        flows = [self.flux(u, v) for u, v in zip(self.harmonic, unit)]
        self._inverse = np.linalg.pinv(np.array([self._totals(f) for f in flows]).T, rcond=1e-9)
        if len(port_dofs) == 1:  # its value drives no flux: the matrix above is round-off
            self._inverse[:] = 0

    def flux(self, u: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Facet fluxes down the gradient of cell values ``u``, with the ports at ``values``."""
        return self._conductance * self._divergence(u, transpose=True) - self._pull(values)

    def equilibrate(self, flux: np.ndarray, source: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """The nearest flux that has these cell sources and port totals, and closed walls."""
        flux = flux * (self._conductance > 0)
        for _ in range(3):  # iterative refinement
            flux = flux + self.flux(self._solve(source - self._divergence(flux)), 0 * totals)
            values = self._inverse @ (totals - self._totals(flux))
            flux = flux + self.flux(values @ self.harmonic, values)
        return flux

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self._ksp, self._matrix, self._x, self._b):
            item.destroy()

    def _pull(self, values: np.ndarray) -> np.ndarray:
        """On each facet of a port its conductance times the port's value, and zero elsewhere."""
        pull = np.zeros_like(self._conductance)
        for dofs, value in zip(self._ports, values):
            pull[dofs] = value * self._conductance[dofs]
        return pull

    def _totals(self, flux: np.ndarray) -> np.ndarray:
        return total(self._comm, [flux[dofs].sum() for dofs in self._ports])

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        self._b.array_w[:] = rhs
        with naming(self._options):
            solved = refine(self._ksp, self._b, self._x, self._diagonal, 1e-10)
        if not solved:
            remedy = f", and strengthen or drop the options {self._options}" * bool(self._options)
            raise ConvergenceError(
                f"The fine Laplacian did not solve (PETSc reason {self._ksp.getConvergedReason()})."
                f" Check the mesh for parts without a port{remedy}."
            )
        return self._x.array_r.copy()
