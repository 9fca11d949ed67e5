"""pyMOR on a problem's own form, set up as an expert would. Both peers need the PDE."""

from __future__ import annotations

from typing import Any, Self

from mpi4py import MPI

import numpy as np
import scipy.sparse.linalg
import ufl
from dolfinx import fem

from .base import Embedding, Peer

_POINTS_A_MODE = 10  # about as many as the full basis has


def _matrix(form: Any) -> Any:
    return fem.assemble_matrix(fem.form(form)).to_scipy()


def _vector(form: Any) -> np.ndarray:
    return fem.assemble_vector(fem.form(form)).array


class _Galerkin(Peer):
    """The snapshots' modes in H1, and a lift for each port that solves the mean linear problem.

    Testing with a lift gives its port's flux. The outputs follow the fluxes as further columns.

    Args:
        problem: A `FormProblem` on one rank, with Dirichlet ports that do not touch.
        data: Its solves, with their degrees of freedom.
        modes: The most modes. By default it takes all.
    """

    def __init__(self, problem: Any, data: Any, modes: int | None = None) -> None:
        if MPI.COMM_WORLD.size > 1:
            raise RuntimeError("pyMOR's peers are serial: run them without mpiexec.")
        # Not at the top: under mpiexec, importing pyMOR takes over every rank but the first.
        from pymor.core.logger import set_log_levels

        set_log_levels({"pymor": "ERROR"})
        super().__init__(volumes=problem.space.volumes)
        self._problem, self._averages = problem, data.form.averages
        self._snapshots = np.array([sample.values for sample in data.samples])
        (self._form,) = problem.physics.forms
        self._most = modes

    def _set(self, z: np.ndarray, u: np.ndarray | float) -> None:
        for name, value in zip(self._problem.parameters, z):
            self._problem.constants[name].value = value
        self._problem.u.x.array[:] = u

    def _span(self, z: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Make the basis, and return the snapshots' coefficients of its modes."""
        from pymor.algorithms.pod import pod
        from pymor.operators.numpy import NumpyMatrixOperator

        problem = self._problem
        self._set(z.mean(0), self._snapshots.mean(0))
        mean = _matrix(ufl.derivative(self._form, problem.u))
        lifts = np.zeros((len(problem.bcs), mean.shape[0]))
        for lift, bc in zip(lifts, problem.bcs):
            lift[bc.dof_indices()[0]] = 1
        free = ~lifts.any(0)
        factors = scipy.sparse.linalg.splu(mean[free][:, free].tocsc())
        lifts[:, free] = -factors.solve((mean @ lifts.T)[free]).T
        u, v = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V)
        product = NumpyMatrixOperator(_matrix((u * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx))
        rests = product.source.from_numpy((self._snapshots - b @ lifts).T)
        modes, _ = pod(rests, product=product, modes=self._most, rtol=1e-11, method="qr_svd")
        self.size, self._basis = len(modes), np.vstack([modes.to_numpy().T, lifts])
        outputs = [_vector(ufl.derivative(f, problem.u)) for f in problem.outputs.values()]
        self._outputs = self._basis @ np.reshape(outputs, (-1, len(free))).T
        return product.apply2(rests, modes)

    def _solve(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the basis, and the port totals."""
        raise NotImplementedError

    def predict_flux(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, None]:
        """The fluxes and the outputs."""
        states, fluxes = self._solve(z, b)
        return np.hstack([fluxes, states @ self._outputs]), None

    def predict(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        """The cells' means, and the fluxes with the outputs."""
        states, fluxes = self._solve(z, b)
        fields = states @ self._basis @ self._averages.T
        return fields, np.hstack([fluxes, states @ self._outputs]), None


class AffineBasis(_Galerkin):
    """For a linear form whose matrix is affine in the parameters, and whose load is fixed.

    Queries solve pyMOR's small matrices with NumPy, which spares them the overhead of its models.
    """

    def fit(self, z: np.ndarray, b: np.ndarray, fields: np.ndarray, fluxes: np.ndarray) -> Self:
        """Split the operator, and project each part."""
        from pymor.algorithms.projection import project
        from pymor.algorithms.to_matrix import to_matrix
        from pymor.operators.numpy import NumpyMatrixOperator

        self._span(z, b)
        terms, jacobian = [], ufl.derivative(self._form, self._problem.u)
        for corner in np.eye(z.shape[1] + 1, z.shape[1], -1):
            self._set(corner, 0.0)
            operator = NumpyMatrixOperator(_matrix(jacobian))
            basis = operator.source.from_numpy(self._basis.T)
            terms.append(to_matrix(project(operator, basis, basis)))
        self._fixed, self._terms = terms[0], np.array(terms[1:]) - terms[0]
        self._load = self._basis @ _vector(self._form)
        return self

    def _solve(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, matrices = self.size, self._fixed + np.tensordot(z, self._terms, 1)
        loads = matrices[:, :, n:] @ b[..., None] + self._load[:, None]
        states = np.linalg.solve(matrices[:, :n, :n], -loads[:, :n])
        fluxes = -(matrices[:, n:, :n] @ states + loads[:, n:])
        return np.hstack([states[..., 0], b]), fluxes[..., 0]


class InterpolatedBasis(_Galerkin):
    """Empirical interpolation of the form less a Laplacian, which is projected exactly.

    The operator is interpolated where a Galerkin model without interpolation evaluates it, on the
    way to its answers at new inputs. That takes no further solves. Each query assembles with
    DOLFINx on the cells around the points, and starts Newton's method at the nearest solve.

    Attributes:
        failures: How many queries did not converge. Their answer is their start.
    """

    def __init__(
        self,
        problem: Any,
        data: Any,
        points: int = 300,
        inputs: int = 128,
        modes: int | None = None,
    ) -> None:
        super().__init__(problem, data, modes)
        points = min(points, _POINTS_A_MODE * modes) if modes else points
        self._points, self._inputs, self.failures = points, inputs, 0

    def fit(self, z: np.ndarray, b: np.ndarray, fields: np.ndarray, fluxes: np.ndarray) -> Self:
        """Choose the points by DEIM, and project."""
        from pymor.algorithms.ei import deim
        from pymor.algorithms.projection import project
        from pymor.bindings.fenicsx import FenicsxOperator
        from pymor.operators.ei import EmpiricalInterpolatedOperator
        from pymor.operators.numpy import NumpyMatrixOperator
        from pymor.vectorarrays.numpy import NumpyVectorSpace

        problem, self._starts = self._problem, self._span(z, b)
        self._embedding = Embedding(z, b, ())
        self._features = self._embedding(z, b)
        laplacian = ufl.dot(ufl.grad(problem.u), ufl.grad(ufl.TestFunction(problem.V))) * ufl.dx
        constants = {name: problem.constants[name] for name in problem.parameters}
        rest = FenicsxOperator(self._form - laplacian, problem.u, params=constants)
        basis, stiffness = (
            rest.source.from_numpy(self._basis.T),
            _matrix(ufl.derivative(laplacian, problem.u)),
        )
        self._linear = NumpyMatrixOperator(self._basis @ stiffness @ self._basis.T)
        self._use(project(rest, basis, basis))

        new, values = problem.design(self._inputs, self.seed + 1000), []
        for point in new:
            row = [np.array([*point[group].values()]) for group in ("parameters", "boundary")]
            state, mu, stages = self._newton(*row)
            states = np.column_stack([*stages[:2], state])
            values.append(
                rest.apply(basis.lincomb(states), mu=mu).to_numpy()
                * [0.03, 0.3, 1][-states.shape[1] :]
            )
        values = NumpyVectorSpace.from_numpy(np.nan_to_num(np.hstack(values)))
        dofs, modes, _ = deim(values, modes=self._points, rtol=1e-7)
        modes = rest.range.from_numpy(modes.to_numpy())
        interpolated = EmpiricalInterpolatedOperator(rest, dofs, modes, triangular=False)
        self._use(project(interpolated, basis, basis))
        self.points, self.failures = len(dofs), 0
        return self

    def _use(self, rest: Any) -> None:
        """The modes' equations, and for each lift that its coefficient is its port's value."""
        from pymor.operators.numpy import NumpyMatrixOperator

        modes = np.diag(np.arange(len(self._basis)) < self.size) * 1.0
        self._currents = self._linear + rest
        self._system = NumpyMatrixOperator(modes) @ self._currents
        self._system += NumpyMatrixOperator(np.eye(len(modes)) - modes)

    def _newton(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        from pymor.core.exceptions import InversionError
        from pymor.solvers.newton import NewtonSolver

        system = self._system
        mu = system.parameters.parse(dict(zip(self._problem.parameters, z)))
        gaps = np.linalg.norm(self._features - self._embedding(z[None], b[None]), axis=1)
        start = np.append(self._starts[gaps.argmin()], b)
        values = system.range.from_numpy(np.append(np.zeros(self.size), b))
        solver = NewtonSolver(rtol=1e-6, maxiter=30, return_stages=True)
        try:
            guess = system.source.from_numpy(start)
            state, info = solver.solve(system, values, mu, initial_guess=guess, return_info=True)
        except (InversionError, ValueError):
            self.failures += 1
            return start, mu, []
        return state.to_numpy()[:, 0], mu, list(info["stages"].to_numpy().T)

    def _solve(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states, fluxes = [], []
        for row in zip(z, b):
            state, mu, _ = self._newton(*row)
            currents = self._currents.apply(self._currents.source.from_numpy(state), mu=mu)
            states.append(state)
            fluxes.append(-currents.to_numpy()[self.size :, 0])
        return np.array(states), np.array(fluxes)
