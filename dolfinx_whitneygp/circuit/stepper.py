"""The one stepper: ``residual(v_k, x_k, h_k, 1 / dt_k) = 0``, and then ``h_k+1 = after(v_k, ...)``.

A step's fluxes and its source are means over the step, so what is stored changes by the step times
their difference. Only the states are found here. All else follows from them, for all steps at once.
"""

from __future__ import annotations

import itertools

import numpy as np

from dolfinx_whitneygp.circuit.equations import Balance
from dolfinx_whitneygp.circuit.solver import Kind, Outcome, Solver
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.program.derivative import is_affine, jacobian
from dolfinx_whitneygp.program.operations import solve
from dolfinx_whitneygp.program.routine import Rows, joined
from dolfinx_whitneygp.program.tracing import Array

STEP = Kind(timed=True)
_SAME = 1e-12  # a relative change of a step or a parameter that is round-off


class StepError(ConvergenceError):
    """A run has no answer from the step with the index ``step`` on."""

    def __init__(self, message: str, step: int = 0) -> None:
        super().__init__(message)
        self.step = step

    @classmethod
    def unsolved(cls, step: int) -> StepError:
        """Newton's method failed."""
        remedy = "Take shorter steps, or add runs with inputs like these."
        return cls(f"Newton's method did not solve step {step}. {remedy}", step)

    @classmethod
    def overflow(cls, step: int) -> StepError:
        """The state or a flux is not finite."""
        return cls(
            f"The run overflows, or is singular, at step {step}. Check its inputs there.", step
        )


def march(solver: Solver, history: np.ndarray, x: np.ndarray, steps: np.ndarray) -> Rows:
    """The solved steps from a history, as the arrays of their operating points.

    ``"after"`` has the history that each leaves.

    Raises:
        StepError: If a step has no solution.
    """
    given = {"x": x, "step": steps, "rate": 1 / steps}
    with np.errstate(all="ignore"):
        advance = _affine if solver.has(_affine_steps, STEP) else _one_by_one
        solved = advance(solver, history, given)
    check_finite(solved["state"])
    return given | solved


def check_finite(table: np.ndarray) -> None:
    """Raise StepError at the first row that is not finite."""
    if not np.isfinite(table).all():
        raise StepError.overflow(int(np.argmin(np.isfinite(table).all(1))))


def _one_by_one(solver: Solver, history: np.ndarray, given: Rows) -> Rows:
    solved = []
    before = history[None]
    for index in range(len(given["x"])):
        row = {name: array[index : index + 1] for name, array in given.items()}
        found = solver.roots(row | {"history": before}, STEP)
        if found["outcome"][0] == Outcome.FAILED:
            raise StepError.unsolved(index)
        solved.append(
            {
                "history": before,
                "after": found["history"],
                "state": found["state"],
                "rate": found["rate"],
            }
        )
        before = found["history"]
    return joined(solved)


def _step(balance: Balance) -> dict[str, Array]:
    storage = balance.equations.storage
    assert storage is not None
    return {"residual": balance.residual, "after": storage.after(balance.at)}


def _step_matrices(balance: Balance) -> dict[str, Array]:
    leaves = {"state": balance.at.state, "history": balance.at.history}
    pairs = itertools.product(_step(balance).items(), leaves.items())
    return {f"{name} by {by}": jacobian(value, leaf) for (name, value), (by, leaf) in pairs}


def _affine_steps(balance: Balance) -> bool:
    """Whether a step is affine in its state and its history."""
    at = balance.at
    return all(is_affine(value, at.state, at.history) for value in _step(balance).values())


def _affine(solver: Solver, history: np.ndarray, given: Rows) -> Rows:
    """Steps as a linear recurrence. Those that have one matrix share its factorisation.

    It runs in the changes from the start, which lose no digits to an offset.
    """
    assert solver.equations.storage is not None
    guess = solver.equations.storage.guess(history)
    at_start = solver.evaluate(_step, given | {"history": history[None], "state": guess[None]})
    routine = solver.routine(_step_matrices, STEP)
    count = len(given["x"])
    moves = np.empty((count, len(guess)))
    changes = np.vstack([0 * history, at_start["after"] - history])
    for rows in _stretches(given, routine.program.entries_read("x")):
        found = routine({name: array[rows][:1] for name, array in given.items()})
        loads = np.vstack([found["residual by history"][0].T, at_start["residual"][rows]])
        solved = -solve(found["residual by state"], loads[None])[0]
        by_history, moves[rows] = np.split(solved, [len(history)])
        by_state = found["after by state"][0].T
        carried = found["after by history"][0].T + by_history @ by_state
        stretch = changes[rows.start : rows.stop + 1]
        stretch[1:] += moves[rows] @ by_state
        for before, after in itertools.pairwise(stretch):
            after += before @ carried
        moves[rows] += changes[rows] @ by_history
    histories = history + changes
    return {"history": histories[:-1], "after": histories[1:], "state": guess + moves}


def _stretches(given: Rows, inputs: list[int]) -> list[slice]:
    """The stretches over which the step and some inputs stay as they are."""
    table = np.column_stack([given["step"], given["x"][:, inputs]])
    changed = (np.abs(np.diff(table, axis=0)) > _SAME * np.abs(table[1:])).any(1)
    ends = [0, *(np.flatnonzero(changed) + 1).tolist(), len(table)]
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]
