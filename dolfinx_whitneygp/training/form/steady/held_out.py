"""The steady circuit of a form, built from some of the solves, and its answers to the others."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import growth
from dolfinx_whitneygp.circuit.bands.posterior import result_variance, state_variance
from dolfinx_whitneygp.circuit.bands.residual import flux_share
from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.solve.solver import Solver
from dolfinx_whitneygp.circuit.terms.laws import InputLaw
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.program.routine import Found
from dolfinx_whitneygp.program.tracing import Array, like
from dolfinx_whitneygp.training.form.galerkin.reduce import Reduced, missed_currents
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes import regress
from dolfinx_whitneygp.training.solves.samples import Samples
from dolfinx_whitneygp.training.validation import Fold, by_solve, stacked

_ELSEWHERE = 0.02  # of a field: an answer that is off by more may be another solution of the form


class HeldOut(NamedTuple):
    """Each solve, as a circuit without it answers. A failure is infinite.

    Attributes:
        states: The state in the span's coordinates, ``(solves, vectors)``.
        errors: The errors in the results, ``(solves, results)``.
        misses: The norm of the error in the field, ``(solves,)``.
        learnt: The standard deviations that the process gives the results, and last the field,
            ``(solves, results + 1)``.
        growth: The `growth` of those.
        fluxes: The `flux_share`, ``(solves,)``.
    """

    states: np.ndarray
    errors: np.ndarray
    misses: np.ndarray
    learnt: np.ndarray
    growth: np.ndarray
    fluxes: np.ndarray

    def take(self, rows: np.ndarray) -> HeldOut:
        """Some of the solves."""
        return HeldOut(*(part[rows] for part in self))


def _validation(balance: Balance) -> dict[str, Array]:
    """The `Formula` of what validation asks of a solution."""
    variances = np.append(like(result_variance(balance), balance.at.x), state_variance(balance))
    return {"learnt": np.sqrt(variances), "growth": growth(balance), "fluxes": flux_share(balance)}


class FormCircuits:
    """Builds the circuits of one `Reduced`. Only `validate` is collective."""

    def __init__(self, run: Run, samples: Samples, reduced: Reduced) -> None:
        self._run = run
        self._samples = samples
        self._reduced = reduced

    def build(
        self, basis: np.ndarray, solves: np.ndarray, kernel: Kernel | None = None, steps: int = 0
    ) -> Equations:
        """The circuit in a basis. With a kernel, tuned for some steps, it learns what it misses."""
        reduced = self._reduced
        equations = reduced.circuit(reduced.projected(basis), reduced.starts(basis, solves))
        if kernel is None:
            return equations
        points = self._samples.points.take(solves)
        targets = self._missed(equations, basis, solves)
        if steps:
            kernel = regress.likelihood(kernel, points, self._scaled(targets)).minimise(steps)
        law = InputLaw([regress.regress(self._run.solver, kernel, points, targets)], on_graph=False)
        return dataclasses.replace(equations, terms=[*equations.terms, law])

    def targets(self, basis: np.ndarray) -> np.ndarray:
        """What a process must learn at each solve, free of units."""
        solves = np.arange(len(self._samples.x))
        return self._scaled(self._missed(self.build(basis, solves), basis, solves))

    def validate(
        self, folds: list[Fold], modes: int, kernel: Kernel | None = None, steps: int = 0
    ) -> HeldOut:
        """Each fold's held-out solves, by the circuit of its other ones. See `build`."""

        def answer(fold: Fold) -> HeldOut:
            basis = self._reduced.span.modes(fold.kept).basis(modes)
            solver = Solver(self.build(basis, fold.kept, kernel, steps))
            table = stacked([self._answer(solver, basis, row) for row in fold.held])
            if kernel is None:
                return table
            return regress.where_estimable(table, self._samples.points.features, fold)

        return by_solve(self._run.comm, folds, answer)

    def _scaled(self, currents: np.ndarray) -> np.ndarray:
        """Currents with each result over its size. Those of the states have no unit."""
        sizes = self._reduced.sizes
        return currents / np.append(np.ones(currents.shape[1] - len(sizes)), sizes)

    def _missed(self, equations: Equations, basis: np.ndarray, solves: np.ndarray) -> np.ndarray:
        reduced = self._reduced
        given = {"x": self._samples.x[solves], "state": reduced.span.snapshots[solves] @ basis}
        return missed_currents(equations, given, reduced.readings[solves])

    def _answer(self, solver: Solver, basis: np.ndarray, row: int) -> HeldOut:
        reduced = self._reduced
        span = reduced.span
        try:
            found = self._solve(solver, basis, row)
        except ConvergenceError:
            results = len(reduced.sizes)
            shapes = [(len(basis),), (results,), (), (results + 1,), (results + 1,), ()]
            return HeldOut(*(np.full((1, *shape), np.inf) for shape in shapes))
        states = found["state"] @ basis.T
        misses = np.hypot(np.linalg.norm(states - span.snapshots[row], axis=1), span.beyond[row])
        errors = found["results"] - reduced.readings[row]
        return HeldOut(states, errors, misses, found["learnt"], found["growth"], found["fluxes"])

    def _solve(self, solver: Solver, basis: np.ndarray, row: int) -> Found:
        """A solve's answer on its own branch. Which branch a query takes is judged by the forks."""
        query = Query(self._samples.x[[row]])
        own = self._reduced.span.snapshots[[row]] @ basis
        try:
            found = solver.solve(query, _validation)
        except ConvergenceError:  # the nearest solve's branch may end before this one
            return solver.solve(query, _validation, own)
        miss = np.linalg.norm(found["state"] - own)
        if not self._reduced.known.rules or miss < _ELSEWHERE * self._reduced.norms[row]:
            return found
        try:
            other = solver.solve(query, _validation, own)
        except ConvergenceError:
            return found
        return other if np.linalg.norm(other["state"] - own) < miss / 2 else found
