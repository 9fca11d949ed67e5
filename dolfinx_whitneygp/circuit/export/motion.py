"""The circuit in continuous time, for a simulator that takes its own steps.

A step's currents are ``c = c0(v, x) + c1(v, x, h) / dt``, where c1 vanishes at the history h of v
and x themselves. Some short steps before, that history was less by ``age dt dh/dt``. In the limit

    c(v, dv/dt, x, dx/dt) = c0 - (dc1/dh) age dh/dt.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.layout import Currents
from dolfinx_whitneygp.circuit.solve.solver import Solver
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint, Term
from dolfinx_whitneygp.program.derivative import derivatives, jacobian, jumps_with
from dolfinx_whitneygp.program.tracing import Array, given, graph_of, is_zero, like, substituted


def in_motion(equations: Equations, at: OperatingPoint, rates: Array, x_rates: Array) -> Balance:
    """The circuit at a point of rest that moves: its state and its inputs have these rates.

    Raises:
        ValueError: If a term is not linear in ``1 / dt``.
    """
    storage = equations.storage
    assert storage is not None and storage.ages is not None
    at = dataclasses.replace(at, at_rest=False)
    still = storage.at_rest(np.zeros(len(rates)), np.zeros(len(x_rates)))
    history_rates = storage.ages * (storage.at_rest(rates, x_rates) - still)
    currents = [
        term.in_motion(at, rates) or _limit(term, at, history_rates) for term in equations.terms
    ]
    return Balance(equations, at, currents)


def _limit(term: Term, at: OperatingPoint, history_rates: Array) -> Currents:
    """A term's ``c0 - (dc1/dh) history_rates``, from its currents in a step."""
    rate = given(graph_of(at.x), "rate")
    history = given(graph_of(at.x), "history", len(at.history))
    stepping = term.currents(dataclasses.replace(at, rate=rate, history=history))
    parts = [like(part, at.x) for part in stepping]
    timed = [slope[0] for slope in derivatives(parts, (rate, np.ones(1)))]
    is_linear = all(map(is_zero, derivatives(timed, (rate, np.ones(1)))))
    if not is_linear or jumps_with(parts, rate):
        raise ValueError(
            "SPICE cannot carry a form that is not linear in 1 / dt. Export to .c or .fmu."
        )
    stored = derivatives(timed, (history, history_rates[None]))
    limits = [part - slope[0] for part, slope in zip(parts, stored)]
    return Currents(*substituted(limits, (rate, 0.0), (history, at.history)))


class Uniform(NamedTuple):
    """A uniform field. Each array is to be multiplied by ``[1, the value of each component]``.

    Attributes:
        states: Gives the field's state.
        inputs: Gives the inputs that go with that state.
    """

    states: np.ndarray
    inputs: np.ndarray


def uniform_fields(solver: Solver, x: np.ndarray, state: np.ndarray) -> Uniform:
    """The states v, and inputs x, that store what uniform fields do.

    With the history h of such a field, v solves ``C at_rest(v, x) = C h`` by least squares. The
    capacity ``C = age dc1/dh`` is taken at the given inputs and state.
    """
    equations = solver.equations
    storage = equations.storage
    assert storage is not None
    components = equations.layout.components
    histories = np.array([storage.uniform(values) for values in np.eye(components)])
    histories = np.vstack([np.zeros(storage.size), histories])
    inputs = np.vstack([x, np.zeros((components, len(x)))])
    if storage.size == len(state):  # the history is a state
        return Uniform(histories, inputs)
    for column in storage.field_inputs:
        if (name := equations.inputs.names[column]) in equations.labels[equations.layout.ports]:
            inputs[:, column] = 0
            inputs[1 + equations.labels.index(name) % components, column] = 1
    here = storage.at_rest(state, x)
    point = {"x": x, "state": state, "history": here, "rate": np.zeros(()), "step": np.ones(())}
    capacity = solver.evaluate(_capacity, {k: v[None] for k, v in point.items()})["capacity"][0]
    # What the state must store, beyond what it and the inputs' share of the field do.
    still = storage.at_rest(0 * state, 0 * x)
    held = np.array([storage.at_rest(0 * state, row) - still for row in inputs])
    held[0] = storage.at_rest(state, inputs[0])
    by_state = np.array([storage.at_rest(unit, 0 * x) - still for unit in np.eye(len(state))])
    capacity = capacity * storage.ages
    states = np.linalg.lstsq(capacity @ by_state.T, capacity @ (histories - held).T)[0].T
    states[0] += state  # what stores nothing stays as it is
    return Uniform(states, inputs)


def _capacity(balance: Balance) -> dict[str, Array]:
    timed = derivatives([balance.residual], (like(balance.at.rate, balance.at.x), np.ones(1)))[0]
    return {"capacity": jacobian(timed[0], balance.at.history)}
