"""One step of the circuit, linearised about a steady state:

    x+ = A x + B u,        y = C x + D u.

x is the change of the history, u that of the step's inputs, and y that of the step's results.
"""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.answers.simulation import Simulation, Start
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.solve.sensitivity import along_run, by_history


class _Matrices(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float


class StateSpace(_Matrices):
    """A linear model in discrete time, as `Circuit.linearize` returns it.

    It is the tuple ``(A, B, C, D, dt)`` of the model ``x+ = A x + B u``, ``y = C x + D u``, so
    ``scipy.signal.dlsim(s, u)`` and ``control.ss(*s)`` take it. ``u`` and ``y`` are changes from
    their steady values. The state ``x`` is no physical quantity, and is zero at the steady state.

    Attributes:
        A: The next state by the state, ``(states, states)``.
        B: The next state by the step's inputs, ``(states, inputs)``.
        C: The step's results by the state, ``(outputs, states)``.
        D: The step's results by its inputs, ``(outputs, inputs)``.
        dt: The length of a step.
        inputs: The name of each entry of ``u``: the parameters, the ports' entries and any source.
        outputs: The name of each entry of ``y``: the ports, for their fluxes, and then the outputs.
        u0: The inputs at the steady state, which ``u`` is measured from.
        y0: The fluxes and outputs at the steady state, which ``y`` is measured from.
        untrained: The inputs that never varied in training. Their columns are guesses, so do not
            drive them.
        warnings: The ways in which the steady state is outside training, as a list of sentences.
    """

    inputs: list[str]
    outputs: list[str]
    u0: np.ndarray
    y0: np.ndarray
    untrained: list[str]
    warnings: list[str]

    def __repr__(self) -> str:
        return f"<StateSpace of {len(self.A)} states, from {self.inputs} to {self.outputs}>"


def linearized(engine: Engine, step: float, query: Query) -> StateSpace:
    """See `Circuit.linearize`."""
    engine.require_storage("linearize")
    engine.require_rest("linearize", "For the derivatives of a run, use its jacobian.")
    if not (isinstance(step, numbers.Real) and 0 < float(step) < math.inf):
        raise ValueError(f"step={step!r} must be a positive number: the length of a step.")
    if len(query.x) > 1 or query.profiles:
        raise ValueError("linearize takes one steady state. Give one number for each input.")
    equations = engine.equations
    inputs = engine.inputs
    steady, reasons = engine.steady_starts(query.x)
    stored = np.zeros(engine.layout.components)  # a linear model has no use for it
    start = Start(steady.row(0), stored, tuple(reasons))
    run = Simulation(engine, np.array([0.0, step]), query.x, start)
    solved = run.answers.solved
    fixed_history = np.zeros((1, len(inputs.names), equations.history_size))
    forced = engine.solver.evaluate(along_run, solved | {"history_slopes": fixed_history})
    free = engine.solver.evaluate(by_history, solved)

    inert = [*inputs.rests, *([] if equations.takes_source else [inputs.source])]
    columns = [i for i in range(len(inputs.names)) if i not in inert]
    rows = [i for i, label in enumerate(equations.labels) if label]
    A = free["transition"][0]
    B = forced["history_slopes"][0, columns].T
    C = free["jacobian"][0, rows]
    D = forced["jacobian"][0][np.ix_(rows, columns)]
    moving = _reached(A, B)
    system = StateSpace(A[np.ix_(moving, moving)], B[moving], C[:, moving], D, float(step))
    system.inputs = [inputs.names[i] for i in columns]
    system.outputs = [equations.labels[i] for i in rows]
    system.u0 = query.x[0, columns]
    system.y0 = run.band.values[0, rows]
    system.untrained = [inputs.names[i] for i in columns if i not in inputs.varying]
    system.warnings = run.warnings
    return system


def _reached(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Mask of the states that the inputs can move. A history has constant entries too."""
    reached = B.any(1)
    while (added := A[:, reached].any(1) & ~reached).any():
        reached |= added
    return reached
