"""Extend boundary values and the ports' test functions into the domain, by the mean Jacobian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from dolfinx_whitneygp.fine.physics.balance import EQUATION
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.solver import Solver
from dolfinx_whitneygp.parallel import total


@dataclass
class Lifts:
    """Vectors on this rank's degrees of freedom.

    Attributes:
        jacobian: This rank's share of the form's Jacobian, averaged over some solves.
        trial: The Dirichlet lifts, each solving the linearised problem.
        adjoints: For each port and source, the function whose residual corrects it to second order
            near those solves. Like the ports' own test functions they sum to 1.
        of_moments: The same for each of `Balance.moments`.
    """

    jacobian: scipy.sparse.csr_array
    trial: np.ndarray
    adjoints: np.ndarray
    of_moments: np.ndarray


def lift(form: FineForm, states: np.ndarray, x: np.ndarray) -> Lifts:
    """The lifts for the Jacobian J that is the mean over a few solves. Collective.

    On the free degrees of freedom, a Dirichlet lift solves ``J g = 0``, and the adjoint of a row l
    of the balance solves ``J^T z = dl/du``.

    Args:
        form: The problem.
        states: The solves, as columns from `FineForm.state`.
        x: Their rows of inputs. In time each ends in its rate ``1 / dt``.
    """
    balance = form.balance
    size = form.unknown.size
    whole = scipy.sparse.csr_array((len(states), len(states)))
    slopes = balance.readings
    for term in form.terms:
        if term.integral.role != "output":
            matrix = term.jacobian(states, x)
            if term.integral.role == "stored":  # only its slopes by the new field count
                matrix = matrix @ scipy.sparse.diags_array(1.0 * (np.arange(len(states)) < size))
            slopes = slopes + balance.tests(term.integral.role, term.integral.number) @ matrix
            if term.integral.role in EQUATION:
                whole = whole + matrix
    whole = whole[:size]
    slopes = slopes[np.append(np.arange(balance.balanced), balance.moments)]
    if scheme := form.scheme:  # the slots move with the field, but for what they store
        entries = scheme.at_rest(np.ones(size)), (np.arange(scheme.dofs.size), scheme.sources)
        at_rest = scipy.sparse.csr_array(entries, (scheme.dofs.size, size))
        whole, slopes = (m[:, :size] + m[:, size + 1 :] @ at_rest for m in (whole, slopes))
    whole = whole[:, :size]
    with Solver(form.unknown, whole, ~form.fixed, form.gauge) as solve:
        trial = form.gauge.lifted(form.lifts - solve(form.lifts @ whole.T))
        if len(balance.moments):
            trial = trial + _towards_uniform(form, whole, solve)
        adjoints = solve(slopes.toarray(), transposed=True)
        return Lifts(whole, trial, *np.split(adjoints, [balance.balanced]))


def _towards_uniform(form: FineForm, jacobian: scipy.sparse.csr_array, solve: Solver) -> np.ndarray:
    """What the lifts need, so that uniform Dirichlet values give a uniform field with no state.

    A part of a large assembly is nearly uniform. Its errors then shrink with its fluxes.
    """
    ones = form.balance.ones
    fixed = ones * form.fixed
    lacking = ones - fixed + solve(fixed @ jacobian.T)
    weights = fixed * form.unknown.owned
    sums = total(form.space.comm, np.vstack([form.lifts, ones.sum(0)]) @ weights.T)
    return sums[:-1] / np.where(sums[-1], sums[-1], 1.0) @ lacking
