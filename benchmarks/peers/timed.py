"""Reduced models in time from other libraries. Both are serial, and take backward Euler steps."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse.linalg
import ufl
from dolfinx import fem

from benchmarks.problems.timed import Case, LinearHeat, Record, TimedProblem, errors


def _entries(case: Case) -> np.ndarray:
    """The ports' values at every time, ``(times, ports)``. At the start they are the field's."""
    columns = [np.broadcast_to(v, len(case.times) - 1) for v in case.boundary.values()]
    return np.vstack([np.full(len(columns), case.initial), np.column_stack(columns)])


class OperatorInference:
    """`opinf`, told the structure of the equation, for equal steps.

    The model is linear, or if the problem is not, quadratic and affine in the parameter. Its inputs
    are the ports' values and their rates, which the mass matrix needs. `opinf` has no outputs, so
    the fluxes are a ridge regression on the same terms. The form (continuous or discrete), the
    number of modes and two penalties are chosen on held-out runs or, with one run, on its end.
    """

    def __init__(self, problem: TimedProblem, records: Sequence[Record]) -> None:
        import opinf

        self._problem, self._root = (
            problem,
            np.sqrt(problem.space.volumes / problem.space.volumes.sum()),
        )
        snapshots = np.vstack([record.fields for record in records]) * self._root
        self._basis = opinf.basis.PODBasis(num_vectors=40).fit(snapshots.T).entries
        if len(records) > 1:
            kept, held = records[:-2], records[-2:]
        else:
            cut = 3 * len(records[0].flux) // 4
            kept, held = [_start_of(records[0], cut)], records
        sizes = (10, 20, 30, 40) if problem.linear else (12, 20, 28, 36)
        quadratic = [0.0] if problem.linear else [1e-8, 1e-6, 1e-4, 1e-2, 1.0]
        grid = itertools.product((True, False), sizes, (1e-10, 1e-6, 1e-3), quadratic)

        def demerit(setting: Any) -> float:
            self._fit(setting, kept)
            with np.errstate(all="ignore"):
                found = [errors(problem.space, r, *self.simulate(r.case)) for r in held]
            return float(np.nan_to_num(np.sum(found), nan=np.inf))

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            #: Whether it is continuous, its modes, and its two penalties.
            self.setting = min(grid, key=demerit)
            self._fit(self.setting, records)

    @property
    def states(self) -> int:
        """The number of modes."""
        return self._modes.shape[1]

    def _inputs(self, case: Case) -> np.ndarray:
        entries = _entries(case)
        return np.hstack([entries[1:], np.diff(entries, axis=0)])

    def _terms(self, case: Case, v: np.ndarray) -> np.ndarray:
        """For the fluxes, from the states at every time."""
        new, m = v[1:], sum(case.parameters.values())
        terms = [new, np.diff(v, axis=0), self._inputs(case)]
        if not self._problem.linear:
            i, j = np.triu_indices(v.shape[1])
            terms += [m * new, m * terms[2], (0.5 + m) * new[:, i] * new[:, j]]
        return np.hstack(terms)

    def _fit(self, setting: Any, records: Sequence[Record]) -> None:
        import opinf

        self._continuous, r, penalty, quadratic = setting
        self._modes, op = self._basis[:, :r], opinf.operators
        states = [record.fields * self._root @ self._modes for record in records]
        inputs = [self._inputs(record.case).T for record in records]
        q, p = r * (r + 1) // 2, len(inputs[0])
        if self._problem.linear:
            terms, penalties = [op.LinearOperator(), op.InputOperator()], np.full(r + p, penalty)
        else:
            affine = (lambda m: np.array([1.0, m[0]]), 2)
            terms = [op.AffineLinearOperator(*affine), op.AffineInputOperator(*affine)]
            # In the equation itself the quadratic term has one factor. In a step of it, it has not.
            factor = (lambda m: 0.5 + m[:1], 1) if self._continuous else affine
            terms.append(op.AffineQuadraticOperator(*factor))
            penalties = np.repeat([penalty, quadratic], [2 * (r + p), factor[1] * q])
        solver = opinf.lstsq.TikhonovSolver(penalties)
        # Time is counted in steps, so that a backward difference is the rate.
        at = [(v[1:] if self._continuous else v[:-1]).T for v in states]
        values = [(np.diff(v, axis=0) if self._continuous else v[1:]).T for v in states]
        name = "ContinuousModel" if self._continuous else "DiscreteModel"
        if self._problem.linear:
            model = getattr(opinf.models, name)(terms, solver)
            self._model = model.fit(*(np.hstack(a) for a in (at, values, inputs)))
        else:
            parameters = np.array([[*record.case.parameters.values()] for record in records])
            model = getattr(opinf.models, f"Parametric{name}")(terms, solver)
            self._model = model.fit(parameters, at, values, inputs)
        design = np.vstack([self._terms(record.case, v) for record, v in zip(records, states)])
        ridge = np.full(design.shape[1], penalty)
        ridge[len(ridge) - q * (not self._problem.linear) :] = quadratic
        flux = np.vstack([record.flux for record in records])
        self._readout = opinf.lstsq.TikhonovSolver(ridge).fit(design, flux.T).solve().T

    def march(self, case: Case) -> tuple[np.ndarray, np.ndarray]:
        """The states after each step, and the fluxes. NaN if the model blows up."""
        model, inputs = self._model, self._inputs(case)
        if not self._problem.linear:
            model = model.evaluate(np.array([*case.parameters.values()]))
        v = np.full((len(inputs) + 1, self.states), np.nan)
        v[0], eye = case.initial * self._root @ self._modes, np.eye(self.states)
        for k, u in enumerate(inputs):
            if not np.abs(new := v[k]).max() < 1e6:
                break
            if not self._continuous:
                new = model.rhs(new, u)
            for _ in range(self._continuous * (1 if self._problem.linear else 10)):
                residual = new - v[k] - model.rhs(0.0, new, lambda _, u=u: u)
                change = np.linalg.solve(eye - model.jacobian(0.0, new, lambda _, u=u: u), residual)
                new = new - change
                if not 1e-5 < np.abs(change).max() < 1e6:
                    break
            v[k + 1] = new
        return v[1:], self._terms(case, v) @ self._readout

    def simulate(self, case: Case) -> tuple[np.ndarray, np.ndarray]:
        """The cell values after each step, and the fluxes."""
        states, flux = self.march(case)
        return states @ self._modes.T / self._root, flux


def _start_of(record: Record, steps: int) -> Record:
    case = record.case
    boundary = {k: v[:steps] if np.ndim(v) else v for k, v in case.boundary.items()}
    case = case._replace(times=case.times[: steps + 1], boundary=boundary)
    return Record(case, record.fields[: steps + 1], record.flux[:steps], {})


class PodGalerkin:
    """pyMOR's POD and Galerkin projection of the linear plate. It needs the matrices.

    The ports' harmonic extensions lift their values, and testing with those gives the fluxes.
    Steps are taken in NumPy with one inverse, which spares them the overhead of pyMOR's models.
    """

    def __init__(self, problem: LinearHeat, cases: Sequence[Case], states: int) -> None:
        from pymor.algorithms.pod import pod
        from pymor.algorithms.projection import project
        from pymor.algorithms.to_matrix import to_matrix
        from pymor.core.logger import log_levels
        from pymor.operators.numpy import NumpyMatrixOperator

        u, v = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V)
        forms = u * v * ufl.dx, problem.k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=1)
        mass, stiffness = (fem.assemble_matrix(fem.form(a)).to_scipy().tocsc() for a in forms)
        lifts = np.zeros((mass.shape[0], len(problem.bcs)))
        for column, bc in zip(lifts.T, problem.bcs):
            column[bc.dof_indices()[0]] = 1
        free = ~lifts.any(1)
        lifts[free] = -scipy.sparse.linalg.spsolve(
            stiffness[free][:, free], stiffness[free] @ lifts
        )
        snapshots = [
            problem.u.x.array - lifts @ [*entries.values()]
            for case in cases
            for entries in problem.march(case)
        ]
        M, K = NumpyMatrixOperator(mass), NumpyMatrixOperator(stiffness)
        with log_levels({"pymor": "ERROR"}):
            vectors = M.source.from_numpy(np.array(snapshots).T)
            basis, _ = pod(vectors, product=M, modes=states, rtol=1e-12, method="qr_svd")
            self.states = len(basis)
            basis.append(M.source.from_numpy(lifts))
            self._mass, self._stiffness = (to_matrix(project(A, basis, basis)) for A in (M, K))
        self._cells = basis.to_numpy()[problem.V.dofmap.list].mean(1)

    def march(self, case: Case) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients after each of equal steps, and the fluxes."""
        n, mass = self.states, self._mass / (case.times[1] - case.times[0])
        w, matrix = np.pad(_entries(case), ((0, 0), (n, 0))), mass + self._stiffness
        inverse = np.linalg.inv(matrix[:n, :n])
        carry, w[1:, :n] = inverse @ mass[:n], -w[1:, n:] @ (inverse @ matrix[:n, n:]).T
        for before, after in itertools.pairwise(w):
            after[:n] += carry @ before
        return w[1:], w[:-1] @ mass[n:].T - w[1:] @ matrix[n:].T

    def simulate(self, case: Case) -> tuple[np.ndarray, np.ndarray]:
        """The cell values after each step, and the fluxes."""
        w, flux = self.march(case)
        return w @ self._cells.T, flux
