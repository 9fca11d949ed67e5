"""pyMOR's reduced basis method for the bell. Unlike the other peers, it needs the PDE."""

from __future__ import annotations

from typing import Any, Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .base import Peer

CHUNK = 256


class ReducedBasis(Peer):
    """A Galerkin projection of the mixed system with its flux eliminated.

    The flux is ``M^-1 ((k D^T + cos(theta) Cx + sin(theta) Cy) u - k R^T b)``, its divergence
    ``D`` vanishes, and ``R`` gives the port totals. Eliminating it is the same as enriching the
    flux space with every supremizer, so the projection is stable. The constant is in the basis,
    so the ports balance. The snapshots also nearly span the adjoint solutions (the flow reversed),
    so the port totals converge faster than the field.

    pyMOR builds the basis and projects. Queries solve its small matrices in batches with NumPy,
    which spares them the overhead of its models.

    Args:
        bell: A `Bell` on one rank. Fields are in the order of its ``space.Q``; ``z`` is the angle
            and ``b`` has the values of all three ports.
    """

    def __init__(self, bell: Any) -> None:
        space = bell.space
        if MPI.COMM_WORLD.size > 1:
            raise RuntimeError("ReducedBasis is serial: run it without mpiexec.")
        # Not at the top: under mpiexec, importing pyMOR takes over every rank but the first.
        import pymor.basic  # noqa: F401

        super().__init__(volumes=space.volumes)
        tau, u = ufl.TestFunction(space.V), ufl.TrialFunction(space.Q)
        terms = [ufl.dot(ufl.TrialFunction(space.V), tau), u * ufl.div(tau), u * tau[0], u * tau[1]]
        self._matrices = [fem.assemble_matrix(fem.form(t * ufl.dx)).to_scipy() for t in terms]
        outward = ufl.dot(tau, ufl.FacetNormal(space.mesh))
        self._ports = np.array(
            [fem.assemble_vector(fem.form(outward * space.ds(p))).array for p in space.ports]
        )
        self._k = bell.k

    def fit(self, z: np.ndarray, b: np.ndarray, fields: np.ndarray, fluxes: np.ndarray) -> Self:
        """Project onto the span of the fields and the constant. Only the fields are used."""
        from pymor.algorithms.pod import pod
        from pymor.algorithms.projection import project
        from pymor.algorithms.to_matrix import to_matrix
        from pymor.core.logger import log_levels
        from pymor.operators.constructions import InverseOperator
        from pymor.operators.numpy import NumpyMatrixOperator

        mass, gradient, *advection = (NumpyMatrixOperator(m.tocsc()) for m in self._matrices)
        ports, inverse = NumpyMatrixOperator(self._ports), InverseOperator(mass)
        snapshots = gradient.source.from_numpy(np.vstack([fields, np.ones_like(fields[0])]).T)
        with log_levels({"pymor": "ERROR"}):
            basis, _ = pod(snapshots, rtol=1e-11, method="qr_svd")
            # The rows of D M^-1 that the basis tests, and then those of R M^-1.
            tests = gradient.apply(basis)
            tests.append(ports.as_source_array())
            tests = inverse.apply(tests)
            terms = [to_matrix(project(term, tests, basis)) for term in (gradient, *advection)]
            self._load = self._k * to_matrix(project(ports.H, tests, None))
        self._terms, self._modes = np.array(terms), basis.to_numpy().T
        return self

    def _solve(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reduced states and the port totals."""
        size = len(self._modes)
        factors = np.hstack([np.full_like(z, self._k), np.cos(z), np.sin(z)])
        loads = b @ self._load.T
        states, fluxes = np.empty((len(b), size)), -loads[:, size:]
        for start in range(0, len(b), CHUNK):
            rows = slice(start, start + CHUNK)
            matrices = np.tensordot(factors[rows], self._terms, 1)
            state = np.linalg.solve(matrices[:, :size], loads[rows, :size, None])
            states[rows] = state[..., 0]
            fluxes[rows] += (matrices[:, size:] @ state)[..., 0]
        return states, fluxes

    def predict_field(self, z: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The fields."""
        return self._solve(z, b)[0] @ self._modes

    def predict_flux(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, None]:
        """The fluxes, with no standard deviation."""
        return self._solve(z, b)[1], None
