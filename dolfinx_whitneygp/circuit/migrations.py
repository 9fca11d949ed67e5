"""Circuits of format versions 1 to 3, restated as a list of terms and an error model.

Those had one ``known`` term (a ``Diffusion``, a ``Projection`` or a ``Learnt``), one ``law``, and
in time one ``stored`` term. `schema.MIGRATIONS` brings each to version 3 before it is read.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import (
    Estimator,
    MapError,
    Truncation,
    TruncationInTime,
)
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.layout import Layout
from dolfinx_whitneygp.circuit.starts import Starts
from dolfinx_whitneygp.circuit.terms.diffusion import Diffusion, Loads, whitney_layout
from dolfinx_whitneygp.circuit.terms.form import Cubature, Matrices
from dolfinx_whitneygp.circuit.terms.laws import EdgeLaw, InputLaw
from dolfinx_whitneygp.circuit.terms.learnt import LearntMap
from dolfinx_whitneygp.circuit.terms.previous_field import PreviousField
from dolfinx_whitneygp.circuit.terms.term import Term
from dolfinx_whitneygp.files.schema import Retired
from dolfinx_whitneygp.gp.calibration import Calibration
from dolfinx_whitneygp.program.graph import Graph

_REMEMBERED = 20  # usual steps in the memory of a form's band


class _Known(NamedTuple):
    """What an old known term, with its stored one, becomes."""

    layout: Layout
    terms: list[Term]
    estimator: Estimator
    starts: Starts | None = None


def upgraded(
    circuit: Equations | Retired, bands: ErrorModel | Calibration
) -> tuple[Equations, ErrorModel]:
    """The two parts of a file's circuit, of any version."""
    if isinstance(circuit, Equations) and isinstance(bands, ErrorModel):
        return circuit, bands
    if not (isinstance(circuit, Retired) and isinstance(bands, Calibration)):
        raise TypeError("a circuit and its bands are of different versions")
    restate: dict[str, Callable[..., _Known]] = {
        "Diffusion": _diffusion,
        "Projection": _projection,
        "Learnt": _learnt,
    }
    known = restate[circuit.wiring.known.record](circuit.wiring, circuit.stored)
    equations = Equations(
        known.layout,
        [*known.terms, *_laws(circuit.law, circuit.wiring.known)],
        circuit.unit,
        known.starts,
        circuit.logarithm,
        circuit.faint,
        circuit.outputs,
    )
    memory = circuit.stored.memory if circuit.stored else 1.0
    return equations, ErrorModel(bands, known.estimator, circuit.branches, memory)


def _laws(law: EdgeLaw | Retired, known: Retired) -> list[Term]:
    if isinstance(law, EdgeLaw):
        return [dataclasses.replace(law, embedding=known.embedding)]
    return [InputLaw(law.regressions, known.record == "Diffusion")] if law.regressions else []


def _diffusion(wiring: Retired, stored: Retired | None) -> _Known:
    old = wiring.known
    layout = whitney_layout(wiring.inputs, old.shares.shape[1], wiring.sizes)
    loads = Loads(old.shares, old.volume, old.measure, old.outlets)
    return _Known(layout, [Diffusion(old.mean, old.root), loads], Estimator())


def _projection(wiring: Retired, stored: Retired | None) -> _Known:
    old = wiring.known
    states = old.starts.states.shape[1]
    terms: list[Term] = [Matrices(old.factors, old.matrices, old.lifted, states)]
    for part in old.quadratures:  # their programs went on to give the derivatives
        graph = Graph()
        program = graph.program(graph.read(part.program)[: part.test.shape[1]])
        terms.append(Cubature(program, part.data, part.trial, part.test, old.lifted))
    estimator = Truncation(old.trailing, old.floor, old.spread)
    if stored is not None:
        uniform = old.starts.uniform
        uniform = np.zeros((wiring.scalars, states)) if uniform is None else uniform
        terms.append(PreviousField(old.lifted, uniform, stored.memory / _REMEMBERED))
        estimator = TruncationInTime(
            old.trailing,
            old.floor,
            old.spread,
            stored.spread,
            stored.limit,
            stored.levels,
            stored.missed,
            stored.quadrature_error,
        )
    return _Known(_layout(wiring, states), terms, estimator, _starts(old.starts))


def _learnt(wiring: Retired, stored: Retired) -> _Known:
    old = wiring.known
    term = LearntMap(
        old.resolvent,
        stored.capacity,
        old.meters,
        old.prescribed,
        old.shares,
        old.scalable,
        stored.localised,
    )
    estimator = MapError(old.spread, stored.spread, stored.floor, stored.limit)
    return _Known(_layout(wiring, term.size), [term], estimator, _starts(old.starts))


def _layout(wiring: Retired, states: int) -> Layout:
    return Layout(wiring.inputs, states, wiring.sizes, wiring.meters, wiring.scalars)


def _starts(old: Retired) -> Starts:
    return Starts(old.x, old.coordinates, old.states, old.slopes, old.orientation, old.forks)
