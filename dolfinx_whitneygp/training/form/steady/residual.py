"""A few test functions that show a steady circuit's residual R(u) on the whole mesh.

With the mean Jacobian J, the error of an answer u is about ``J^-1 R(u)``. Those of answers to new
inputs have the modes Phi, in the fields' inner product X. The test functions are

    Z = J^-T X Phi,        so that        |Z^T R(u)| = |Phi^T X J^-1 R(u)|.

The form's linear part is tested with Z exactly. The rest is regressed on the integrands at the
circuit's own points, which a query has anyway. None of this needs a new solve of the form.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.solve.solver import Solver
from dolfinx_whitneygp.circuit.solve.task import Outcome
from dolfinx_whitneygp.circuit.terms.form import Cubature, Matrices
from dolfinx_whitneygp.fine.modes import Product
from dolfinx_whitneygp.fine.physics.balance import EQUATION
from dolfinx_whitneygp.fine.physics.solver import Solver as MeshSolver
from dolfinx_whitneygp.parallel import on_root
from dolfinx_whitneygp.program.routine import pointwise
from dolfinx_whitneygp.training.form.galerkin import cubature
from dolfinx_whitneygp.training.form.galerkin.project import Parts, ResidualProjector
from dolfinx_whitneygp.training.form.galerkin.reduce import Reduced, new_inputs
from dolfinx_whitneygp.training.form.galerkin.span import norm_matrix
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.solves.samples import Samples
from dolfinx_whitneygp.training.validation import subsample

_TESTS = 16  # with up to ten inputs they held over 95% of the squared error
_SPANNING = 32  # answers whose errors the modes come from
_REGRESSED = 160  # answers that a nonlinear rest is regressed on
_AT_ONCE = 16  # residuals in memory
_MINOR = 1e-2  # of an error: a mode below this adds nothing to its size
_MOST_OPTIMISM = 3.0  # errors that share even less are round-off, and the floor stands for them
_RIDGES = np.logspace(-13, -2, 12)  # relative to the largest singular value


class MeshResiduals:
    """``J^-1 R(u)`` on the mesh. A collective context manager, which factorises J.

    Attributes:
        metric: This rank's share of X.
        product: That inner product.
        solve: Solves with J.
    """

    def __init__(self, reduced: Reduced) -> None:
        form = reduced.form
        scales = np.zeros(form.unknown.size)
        for part, unit in zip(form.unknown.fields, reduced.span.units):
            scales[part.dofs] = 1 / unit
        scaling = scipy.sparse.diags_array(scales)
        self._reduced = reduced
        self.metric = scaling @ norm_matrix(form) @ scaling
        self.product = Product(form.space.comm, self.metric, form.unknown.update)
        self.solve = MeshSolver(form.unknown, reduced.lifts.jacobian, ~form.fixed, form.gauge)

    def __enter__(self) -> MeshResiduals:
        return self

    def __exit__(self, *_: object) -> None:
        self.solve.__exit__()

    def errors(self, states: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A row for each state, in the span's coordinates, and each row of inputs."""
        reduced = self._reduced
        form = reduced.form
        fields = states @ reduced.span.vectors + form.amounts(x) @ reduced.lifts.trial
        columns = np.hstack([form.state(u) for u in fields])
        residuals = np.zeros((form.unknown.length, len(x)))
        for term in (term for term in form.terms if term.integral.role in EQUATION):
            for block in term.blocks(len(x)):
                local = block.integrate(block.evaluate(term.integral.program, columns, x))
                np.add.at(residuals, block.dofs, local)
        return self.solve(np.nan_to_num(residuals.T, posinf=0, neginf=0))

    def norms(self, states: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The norm of each of the `errors`."""
        pieces = (slice(start, start + _AT_ONCE) for start in range(0, len(x), _AT_ONCE))
        return np.concatenate([self.product.norms(self.errors(states[p], x[p])) for p in pieces])


class Tests(NamedTuple):
    """The form tested with Z, as in `Residual`; and the usual size of an answer's residual."""

    linear: Matrices
    rules: list[Cubature]
    usual: float


def residual_tests(
    run: Run,
    samples: Samples,
    reduced: Reduced,
    equations: Equations,
    basis: np.ndarray,
    residuals: MeshResiduals,
) -> Tests:
    """For the circuit of a reduced form in a basis. Collective."""
    form = reduced.form
    parts = Parts(form)
    count = _REGRESSED if parts.nonlinear else _SPANNING
    x, states = on_root(run.comm, lambda: _answers(run, samples, reduced, equations, basis, count))
    errors = residuals.errors(states[:_SPANNING] @ basis.T, x[:_SPANNING])
    norms = residuals.product.norms(errors)
    errors /= np.where(norms > 0, norms, 1)[:, None]
    modes = residuals.product.extend(errors[:0], errors, _MINOR, _TESTS)
    loads = (modes if len(modes) else errors[:1]) @ residuals.metric
    tests = residuals.solve(loads, transposed=True)

    projector = ResidualProjector(form, reduced.lifts, basis.T @ reduced.span.vectors, tests)
    linear = projector.matrices(parts)
    rules = [term for term in equations.terms if isinstance(term, Cubature)]
    w = np.hstack([states, form.amounts(x)])
    factors = [np.broadcast_to(f, len(x)) for f in pointwise(linear.factors, input=x.T)]
    tested = np.einsum("qn,qtw,nw->nt", factors, linear.matrices, w, optimize=True)
    if rules:
        rest = projector.rest_currents(parts, projector.trial.columns(w), x)
        rules, predicted = on_root(run.comm, lambda: _regressed(rules, w, x, rest))
        tested += predicted

    # What Z lacks makes the estimate too small, and what the regression misses too large.
    estimates = np.linalg.norm(tested[:_SPANNING], axis=1)
    scale = float(np.median(norms) / (np.median(estimates) or 1.0))
    scale *= run.comm.bcast(_optimism(residuals.product(errors, errors), len(modes)))
    linear = dataclasses.replace(linear, matrices=scale * linear.matrices)
    rules = [dataclasses.replace(rule, test=scale * rule.test) for rule in rules]
    return Tests(linear, rules, float(np.median(norms)))


def _optimism(gram: np.ndarray, count: int) -> float:
    """How many times more of an error ``count`` modes hold if it is one of those that made them.

    That is found by leaving each out in turn, from the errors' Gram matrix. It is near 1 unless
    there are many inputs.
    """

    def held(kept: np.ndarray, row: int) -> float:
        squares, vectors = np.linalg.eigh(gram[np.ix_(kept, kept)])
        leading = np.flatnonzero(squares > _MINOR**2)[::-1][:count]
        return float(np.sum((gram[row, kept] @ vectors[:, leading]) ** 2 / squares[leading]))

    rows = np.arange(len(gram))
    own = np.median([held(rows, row) for row in rows.tolist()])
    new = np.median([held(np.delete(rows, row), row) for row in rows.tolist()])
    return float(np.sqrt(np.clip(own / max(new, _MINOR), 1, _MOST_OPTIMISM**2)))


def _answers(
    run: Run,
    samples: Samples,
    reduced: Reduced,
    equations: Equations,
    basis: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """New inputs and their states. If few of them solve, the training solves follow."""
    x = new_inputs(samples, count, np.random.default_rng([run.options.seed, count]))
    found = Solver(equations).roots(x)
    solved = (found["outcome"] == Outcome.FOLLOWED) & reduced.is_plausible(found["state"])
    x = x[solved]
    states = found["state"][solved]
    if solved.mean() < 0.5:
        rows = subsample(len(samples.x), count)
        x = np.vstack([x, samples.x[rows]])
        states = np.vstack([states, reduced.span.snapshots[rows] @ basis])
    return x, states


def _regressed(
    rules: list[Cubature], w: np.ndarray, x: np.ndarray, targets: np.ndarray
) -> tuple[list[Cubature], np.ndarray]:
    """Ridge regression of the targets ``(rows, tests)`` on the integrands at the rules' points.

    The ridge is the one with the least median leave-one-out error.

    Returns:
        The rules with the regression's weights as their ``test``, and each row of targets as the
        other rows predict it.
    """
    tables = [cubature.factors(rule, w, x).swapaxes(0, 1).reshape(len(x), -1) for rule in rules]
    features = np.nan_to_num(np.hstack(tables), posinf=0, neginf=0)
    targets = np.nan_to_num(targets, posinf=0, neginf=0)
    columns = np.linalg.norm(features, axis=0) + 1e-300
    sizes = np.linalg.norm(features / columns, axis=1, keepdims=True) + 1e-300
    left, values, right = np.linalg.svd(features / columns / sizes, full_matrices=False)
    seen = left.T @ (targets / sizes)
    unseen = targets / sizes - left @ seen if len(values) < len(x) else 0.0
    slack = 1 - (left**2).sum(1, keepdims=True) if len(values) < len(x) else 0.0

    def left_out(ridge: float) -> np.ndarray:
        """Each row's residual over one less its leverage."""
        dropped = (ridge**2 / (values**2 + ridge**2))[:, None]
        return (unseen + left @ (dropped * seen)) / (slack + left**2 @ dropped)

    ridges = _RIDGES * (values[0] or 1.0)
    ridge = min(ridges, key=lambda each: np.median(np.linalg.norm(left_out(each), axis=1)))
    weights = right.T @ (seen * (values / (values**2 + ridge**2))[:, None]) / columns[:, None]
    ends = np.cumsum([table.shape[1] for table in tables])
    fitted = [
        dataclasses.replace(rule, test=own.reshape(*rule.test.shape[:2], -1))
        for rule, own in zip(rules, np.split(weights, ends[:-1]))
    ]
    return fitted, targets - sizes * left_out(ridge)
