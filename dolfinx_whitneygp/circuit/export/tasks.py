"""The tasks behind the calls of an exported circuit. They have the formulas of `Engine`."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.bands.model import Band
from dolfinx_whitneygp.circuit.engine import Summary, carried_on
from dolfinx_whitneygp.circuit.equations import Balance
from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.solve.solver import REST, STEP
from dolfinx_whitneygp.circuit.solve.task import Task, solving
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.tracing import Array, given


def tasks(description: Description) -> dict[str, Task]:
    """Those of ``predict``, ``steady``, ``uniform`` and ``step`` that a circuit has.

    They give the ``"answer"``, and what a run carries to its next step. The caller has the solver's
    lock for tracing.
    """
    balance = description.engine.solver.balance
    found = {}
    if description.steady:
        found["predict"] = solving(balance(REST), partial(_predict, description))
    if description.timed:
        found["uniform"] = _uniform(description)
        found["step"] = solving(balance(STEP), partial(_step, description))
    if description.timed and description.steady:
        found["steady"] = solving(balance(REST), description.engine.start_of_run)
    return found


def _predict(description: Description, balance: Balance) -> dict[str, Array]:
    engine = description.engine
    band, _ = engine.errors.at_rest(balance, engine.coverage)
    return {"answer": _answer(description, balance, band)}


def _step(description: Description, balance: Balance) -> dict[str, ArrayLike]:
    engine = description.engine
    band, _, carried, _ = engine.errors.in_step(balance, engine.coverage)
    return carried_on(carried) | {"answer": _answer(description, balance, band)}


def _uniform(description: Description) -> Task:
    graph = Graph()
    values = given(graph, "uniform", description.layout.components)
    return Task(graph, carried_on(description.engine.uniform_start(values)))


def _answer(description: Description, balance: Balance, band: Band) -> Array:
    """The `Summary` of the named results as a vector, with bands of ``"z"`` deviations."""
    *by_result, source, outside = Summary.of(balance, band, balance.given("z"))
    return np.concatenate([*(part[description.columns] for part in by_result), source, outside])
