"""Derivatives through the solve. When the inputs x and the history h move, the state follows:

    J dv = -(dc/dx) dx - (dc/dh) dh.

A run carries dh from step to step.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.equations import Balance
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.solve.solver import Solver
from dolfinx_whitneygp.program.derivative import derivatives
from dolfinx_whitneygp.program.routine import Rows, some_rows
from dolfinx_whitneygp.program.tracing import Array, like, solve


def by_inputs(balance: Balance) -> dict[str, Array]:
    """The `Formula` of the values' ``"jacobian"`` by the named inputs, from a fixed history."""
    (slopes,) = _through_solve(balance, [balance.values], _each_input(balance))
    return {"jacobian": slopes.T}


def by_history(balance: Balance) -> dict[str, Array]:
    """The `Formula` of a step's ``"jacobian"`` by the history, and of the ``"transition"``: the
    next history's."""
    each_entry = balance.at.history, np.eye(balance.equations.history_size)
    values, after = _through_solve(balance, [balance.values, _after(balance)], each_entry)
    return {"jacobian": values.T, "transition": after.T}


def along_run(balance: Balance) -> dict[str, Array]:
    """The `Formula` of a step's ``"jacobian"`` by the named inputs, given the ``"history_slopes"``
    by them, ``(inputs, history)``; and of those slopes after it."""
    equations = balance.equations
    slopes = balance.given("history_slopes", len(equations.inputs.names), equations.history_size)
    moves = _each_input(balance), (balance.at.history, slopes)
    values, after = _through_solve(balance, [balance.values, _after(balance)], *moves)
    return {"jacobian": values.T, "history_slopes": after}


def run_jacobian(solver: Solver, solved: Rows, rest: np.ndarray | None) -> np.ndarray:
    """``(steps, values, inputs)``: the derivatives by a change of each input along a whole run.

    Args:
        solver: The circuit's.
        solved: What each step was solved at.
        rest: If the run starts from a steady state, the row of its inputs.
    """
    equations = solver.equations
    slopes = np.zeros((1, len(equations.inputs.names), equations.history_size))
    if rest is not None:
        slopes = solver.solve(Query(rest), _of_steady_history)["history_slopes"]
    rows = []
    for step in range(len(solved["x"])):
        given = some_rows(solved, slice(step, step + 1))
        found = solver.evaluate(along_run, given | {"history_slopes": slopes})
        slopes = found["history_slopes"]
        rows.append(found["jacobian"].copy())  # a view would keep each step's slopes
    return np.concatenate(rows)


def _of_steady_history(balance: Balance) -> dict[str, Array]:
    history = like(balance.at.history, balance.at.x)
    (slopes,) = _through_solve(balance, [history], _each_input(balance))
    return {"history_slopes": slopes}


def _each_input(balance: Balance) -> tuple[Array, np.ndarray]:
    x = balance.at.x
    return x, np.eye(len(balance.equations.inputs.names), len(x))


def _after(balance: Balance) -> Array:
    assert balance.equations.storage is not None
    return like(balance.equations.storage.after(balance.at), balance.at.x)


def _through_solve(
    balance: Balance, results: Sequence[Array], *moves: tuple[Array, ArrayLike]
) -> list[Array]:
    """As `derivatives`, with the state moving so that the residual stays zero."""
    (imbalance,) = derivatives([balance.residual], *moves)
    return derivatives(results, *moves, (balance.at.state, -solve(balance.matrix, imbalance)))
