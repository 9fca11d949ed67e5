"""What the form's basis makes of a uniform start, and what it lacks of one."""

from __future__ import annotations

import dataclasses

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import TruncationInTime
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.solve.solver import Solver, linearisation
from dolfinx_whitneygp.circuit.terms.previous_field import PreviousField
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.parallel import collective, total
from dolfinx_whitneygp.training.solves.steps import Steps

_SLACK = 1e-6  # of a level: stored fields are no more exact
_BALANCED = 1e-2  # share of a change of level that may be left: projecting it is no more exact
_LACKING = 0.03  # share of a response that a basis from other loads is taken to lack
_PROBE = 1e-6  # of a range's width: the step of a finite difference


def nearest_combination(comm: MPI.Intracomm, vectors: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The weights of some vectors that come nearest to each field. Collective."""
    gram, overlap = (total(comm, vectors @ rows.T) for rows in (vectors, fields))
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))[:, None]
    return comm.bcast((scale * np.linalg.pinv(scale * gram * scale.T, 1e-12) @ (scale * overlap)).T)


def with_uniform_starts(
    equations: Equations,
    estimator: TruncationInTime,
    steps: Steps,
    form: FineForm,
    vectors: np.ndarray,
) -> tuple[Equations, TruncationInTime]:
    """The circuit and its estimator, with what they know of uniform starts. Collective.

    That is `PreviousField.uniform_states`, and the estimator's ``start_range`` and ``missed``.
    ``vectors`` are the circuit's modes on the mesh, and then its lifts.
    """
    comm = form.space.comm
    lifted = form.facts.lifted
    modes, lifts = np.split(vectors, [equations.layout.states])
    owned = form.unknown.owned
    ones = form.balance.ones
    fixed = form.fixed & owned
    free = ~form.fixed & owned

    def projected(used: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field 1 in each scalar as a state, and as amounts of some of the lifts."""
        amounts = nearest_combination(comm, form.lifts[used][:, fixed], ones[:, fixed])
        rest = ones - amounts @ lifts[used]
        return nearest_combination(comm, modes[:, free], rest[:, free]), amounts

    counts = np.maximum(total(comm, np.sum(ones[:, owned] ** 2, axis=1)), np.finfo(float).tiny)
    first = steps.coefficients[[steps.before[run[0]] for run in steps.runs]]
    means = first @ total(comm, steps.modes[:, owned] @ ones[:, owned].T) / counts
    slack = _SLACK * np.abs(means).max(0)
    start_range = np.array([means.min(0) - slack, means.max(0) + slack])

    uniform, amounts = projected(slice(None))
    x = steps.x[steps.runs[0][0]].copy()
    x[lifted] = means[0] @ amounts[:, : len(lifted)]
    changes = projected(np.flatnonzero(np.isin(lifted, equations.inputs.varying)))[0]
    with collective(comm):
        unbalanced = _unbalanced(equations, x, means[0] @ uniform, changes)
    mode_sizes = np.sqrt(total(comm, modes[:, owned] ** 2 @ ones[:, owned].T ** 2).max(0) / counts)
    missed = _LACKING * unbalanced * (unbalanced * mode_sizes > _BALANCED)

    terms = [
        dataclasses.replace(term, uniform_states=uniform)
        if isinstance(term, PreviousField)
        else term
        for term in equations.terms
    ]
    estimator = dataclasses.replace(estimator, start_range=start_range, missed=missed)
    return dataclasses.replace(equations, terms=terms), estimator


def _unbalanced(
    equations: Equations, x: np.ndarray, state: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """For each change of a state, the size of the currents that no input that varied can cancel.

    A start at another level is like a jump of the inputs that would hold it there. The basis has
    the response to that only if they varied. The circuit's currents are in units of its state.
    """
    inputs = equations.inputs
    probes = _PROBE * np.diag(inputs.high - inputs.low)[inputs.varying]
    rows = np.vstack([x, x + probes])
    found = Solver(equations).evaluate(linearisation, {"x": rows, "state": state[None]})
    # A form need not be defined at a uniform field.
    currents = np.nan_to_num(found["currents"][:, : len(state)], posinf=0, neginf=0)
    slopes = np.nan_to_num(found["slopes"][:, : len(state)], posinf=0, neginf=0)
    effects = (currents[1:] - currents[0]).T
    caused = slopes[0] @ changes.T
    cancelled = effects @ np.linalg.lstsq(effects, caused, rcond=_PROBE)[0]
    return np.linalg.norm(caused - cancelled, axis=0)
