"""The inputs that held each run's first field at rest, before the run began.

A step response jumps from those inputs to its own, so the trained ranges should have both. They
are the first field's Dirichlet values, and the loads that cancel its steady currents.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy.linalg

from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.inputs.ties import Sweeps, Tie
from dolfinx_whitneygp.circuit.solve.solver import Solver, linearisation
from dolfinx_whitneygp.circuit.starts import Starts
from dolfinx_whitneygp.training.solves.samples import describe_by_span
from dolfinx_whitneygp.training.solves.steps import Steps

_AT_REST = 1e-2  # share of the currents at a run's start that other loads may leave unexplained
_DIGITS = 4  # of a jump, that a start in a reduced basis tells
_SAME = 1e-7  # a relative difference that stored fields do not resolve


def with_rest(
    equations: Equations, steps: Steps, states: np.ndarray, lifted: np.ndarray
) -> Equations:
    """The form's circuit, whose ranges also have the inputs that the runs jumped from.

    Loads that only ever moved together are tied.

    Args:
        equations: The circuit.
        steps: The training set.
        states: The state at which each run starts.
        lifted: The values that those fields have of the inputs of `Storage.field_inputs`.
    """
    assert equations.storage is not None and equations.starts is not None
    solver = Solver(equations)
    columns = equations.storage.field_inputs
    starts = equations.starts
    first = steps.x[[run[0] for run in steps.runs]]
    held = steps.held_inputs
    held[-1] = False  # a form has its own source
    x = first.copy()
    x[:, columns] = lifted
    moved = np.abs(x - first) > _SAME * np.abs([x, first])[..., columns].max(initial=0)
    x = np.where(moved, x, first)
    others = np.setdiff1d(np.flatnonzero(held), columns)
    x = np.array([_unloaded(solver, *start, others) for start in zip(x, states)])
    x = np.where(held, _rounded(x, first), first)
    rows = np.flatnonzero((x != first).any(1))
    everything = np.vstack([steps.x, x[rows]])
    inputs = equations.inputs
    if len(rows):
        inputs = describe_by_span(steps.data, everything, steps.flux)
        inputs = dataclasses.replace(inputs, ports=equations.inputs.ports)
        known = np.vstack([starts.x, x[rows]])
        known_states = np.vstack([starts.states, states[rows]])
        starts = Starts.fitted(known, inputs.points(known), known_states)
    loads = {*_loads(solver, first[0], states[0], inputs.varying)[0], *columns}
    ties = _linear_ties(inputs, everything, np.intersect1d([*loads], inputs.varying).astype(int))
    inputs = dataclasses.replace(inputs, ties=ties)
    layout = dataclasses.replace(equations.layout, inputs=inputs)
    return dataclasses.replace(equations, layout=layout, starts=starts)


def _linear_ties(inputs: Inputs, x: np.ndarray, loads: np.ndarray) -> list[Tie | Sweeps]:
    """The relations that held between loads. The basis has no response to parting them."""
    low = inputs.low[loads]
    high = inputs.high[loads]
    table = np.column_stack([np.ones(len(x)), (2 * x[:, loads] - low - high) / (high - low)])
    ties: list[Tie | Sweeps] = []
    for weights in scipy.linalg.null_space(np.linalg.qr(table, mode="r"), _SAME).T:
        own = np.abs(weights[1:]) > _SAME
        powers = np.eye(own.sum() + 1, own.sum(), -1, dtype=int)
        weights = weights[np.append(True, own)] / np.abs(weights[1:]).max()
        ties.append(Tie(loads[own], False, low[own], high[own], powers, weights, _SAME))
    return ties


def _loads(
    solver: Solver, x: np.ndarray, state: np.ndarray, columns: np.ndarray
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """The currents for a unit of each of the columns that is a load, and the currents at x.

    A load is an input that the currents are linear in, and that leaves their slopes alone.
    """

    def linearise(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = solver.evaluate(linearisation, {"x": row[None], "state": state[None]})
        return found["currents"][0, : len(state)], found["slopes"][0, : len(state)]

    currents, slopes = linearise(x)
    effects = {}
    for column in columns:
        change = np.eye(len(x))[column] * (x[column] or 1.0)
        once, moved = linearise(x + change)
        twice, _ = linearise(x + 2 * change)
        bend = np.linalg.norm(twice - 2 * once + currents)
        straight = bend < _SAME * np.linalg.norm(once - currents)
        if straight and np.linalg.norm(moved - slopes) < _SAME * np.linalg.norm(slopes):
            effects[int(column)] = (once - currents) / change[column]
    return effects, currents


def _unloaded(solver: Solver, x: np.ndarray, state: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The inputs with those loads, among the columns, at which the state is steady, if any."""
    loads, currents = _loads(solver, x, state, columns)
    size = np.linalg.norm(currents)
    if not loads or not size > _SAME * max(np.linalg.norm(state), solver.equations.unit):
        return x
    effects = np.column_stack([*loads.values()])
    norms = np.linalg.norm(effects, axis=0)
    amounts = np.linalg.lstsq(effects / norms, -currents)[0]
    changes = np.where(np.abs(amounts) < _AT_REST * size, 0, amounts) / norms
    if np.linalg.norm(currents + effects @ changes) > _AT_REST * size:
        return x
    return x + changes @ np.eye(len(x))[[*loads]]


def _rounded(x: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Without the digits that are noise, so that a range starts at 0 and not at 1e-9."""
    jumps = np.abs(x - first)
    units = 10.0 ** (np.floor(np.log10(np.where(jumps > 0, jumps, 1))) - _DIGITS)
    return np.where(jumps > 0, np.round(x / units) * units + 0.0, first)
