"""The routines behind the calls of an exported circuit. They are those that Python evaluates."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.model import Band, Carried
from dolfinx_whitneygp.circuit.equations import Balance
from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.solver import Kind
from dolfinx_whitneygp.circuit.stepper import STEP
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.routine import Routine
from dolfinx_whitneygp.program.tracing import Array, given, like


class Search(NamedTuple):
    """What finds the state of a nonlinear circuit.

    Attributes:
        iteration: The routine that Newton's method runs.
        anchors: Those of the anchors.
        orientation: See `Solver.wanted_orientation`.
    """

    iteration: Routine
    anchors: list[Routine]
    orientation: int


class Routines(NamedTuple):
    """A circuit's routines.

    Attributes:
        calls: Those of ``predict``, ``steady``, ``uniform`` and ``step`` that it has. They give
            the ``"answer"``, and what a run carries to its ``"next"`` step, as vectors.
        searches: Unless it is linear, what solves it at ``"rest"`` and in a ``"move"``.
    """

    calls: dict[str, Routine]
    searches: dict[str, Search]


def routines(description: Description) -> Routines:
    """Those of a circuit."""
    solver = description.engine.solver
    calls = {}
    kinds = {}
    if description.steady:
        kinds["rest"] = Kind()
        calls["predict"] = solver.traced(partial(_predict, description), Kind(), solving=True)
    if description.timed:
        kinds["move"] = STEP
        calls["uniform"] = _uniform(description)
        calls["step"] = solver.traced(partial(_step, description), STEP, solving=True)
    if description.timed and description.steady:
        calls["steady"] = solver.traced(partial(_steady, description), Kind(), solving=True)
    searches = {}
    for name, kind in kinds.items():
        if not solver.is_linear(kind):
            anchors = [solver.routine(formula, kind) for formula in solver.anchors(kind)]
            searches[name] = Search(
                solver.iteration(kind), anchors, solver.wanted_orientation(kind)
            )
    return Routines(calls, searches)


def _predict(description: Description, balance: Balance) -> dict[str, Array]:
    engine = description.engine
    band, _ = engine.errors.at_rest(balance, engine.coverage, inside=False)
    return {"answer": _answer(description, balance, band)}


def _step(description: Description, balance: Balance) -> dict[str, Array]:
    engine = description.engine
    band, _, carried, _ = engine.errors.in_step(balance, engine.coverage, inside=False)
    return {"answer": _answer(description, balance, band), "next": _flat(carried, balance.at.x)}


def _steady(description: Description, balance: Balance) -> dict[str, Array]:
    carried, _ = description.engine.errors.steady_start(balance)
    return {"next": _flat(carried, balance.at.x)}


def _uniform(description: Description) -> Routine:
    graph = Graph()
    values = given(graph, "uniform", description.layout.components)
    return Routine(graph, {"next": _flat(description.engine.uniform_start(values), values)})


def _flat(carried: Carried, traced: Array) -> Array:
    return np.concatenate([like(part, traced).ravel() for part in carried])


def _answer(description: Description, balance: Balance, band: Band) -> Array:
    """The results; their deviations; the lower and the upper ends of bands that reach ``"z"``
    deviations to either side; the source; and the flag."""
    table = band.values, band.std, *band.limits(balance.given("z"))
    parts = [part[description.columns] for part in table]
    return np.concatenate([*parts, balance.source, band.outside[None]])
