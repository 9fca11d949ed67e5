"""A dataset whose inputs are all numbers, from one that has Functions or nodes among them.

Each such input becomes the numbers of its `InputModes`. They follow the other parameters, or the
other entries. Training then knows nothing but numbers.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence

import numpy as np

from dolfinx_whitneygp.fine.conditions import Conditions
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.inputs.modes import InputModes
from dolfinx_whitneygp.fine.physics.scheme import Scheme
from dolfinx_whitneygp.fine.physics.terms import Term
from dolfinx_whitneygp.program.graph import Graph


def with_numbers(data: Dataset, modes: Sequence[InputModes]) -> Dataset:
    """The same solves and runs, to be read only. Its form is still the dataset's. Collective."""
    view = copy.copy(data)
    view.parameters = [*data.parameters, *_names(modes, False)]
    view.entries = [*data.entries, *_names(modes, True)]
    by_name = {snapshots.space.facts.name: snapshots for snapshots in data.snapshots}
    tables = {False: [np.zeros((len(data.snapshots[0]), 0))]}
    tables[True] = tables[False].copy()
    for own in modes:
        snapshots = by_name[own.space.facts.name]
        fields = (own.space.taken_from(snapshots.space, values) for values in snapshots)
        tables[own.space.facts.is_entry].append(np.array([*map(own.reduce, fields)]))
    parameters, entries = (np.hstack(tables[is_entry]) for is_entry in (False, True))

    def row(x: np.ndarray, snapshot: int) -> np.ndarray:
        first, second, source = np.split(x, [len(data.parameters), -1])
        return np.concatenate([first, parameters[snapshot], second, entries[snapshot], source])

    view.samples = [
        dataclasses.replace(s, conditions=Conditions(row(s.conditions.numbers, s.snapshot), {}))
        for s in data.samples
    ]
    view.runs = copy.copy(data.runs)
    view.runs.runs = [
        dataclasses.replace(run, x=[*map(row, run.x, run.snapshots)]) for run in data.runs.runs
    ]
    return view


def bound_form(data: Dataset, modes: Sequence[InputModes]) -> FineForm:
    """The dataset's form, with terms and lifts that read the rows of `with_numbers`. Collective."""
    form = data.form
    assert form is not None
    before = [*data.parameters, *data.entries]
    entries = [*data.entries, *_names(modes, True)]
    names = [*data.parameters, *_names(modes, False), *entries]
    places = [*map(names.index, before), len(names), len(names) + 1]  # and the source and the rate
    amounts = [[*map(names.index, own.names[:-1])] for own in modes]

    bound = copy.copy(form)
    bound.varying = list(modes)
    bound.terms = [_bound_term(term, modes, places, amounts) for term in form.terms]
    bound.updates = [_bound_term(term, modes, places, amounts) for term in form.updates]
    lifted = [places[index] for index in form.facts.lifted]
    lifts = [form.lifts[:-1]]
    fixed = form.lifts[-1:].copy()
    for own, columns in zip(modes, amounts):
        if own.space.facts.targets:
            values = own.space.lifts(own.vectors)
            fixed += values[0]
            lifts.append(values[1:])
            lifted += columns
    bound.lifts = np.vstack([*lifts, fixed])
    bound.facts = dataclasses.replace(form.facts, lifted=lifted, entries=entries)
    if form.facts.scheme is not None:
        graph = Graph()
        recurrence = form.facts.scheme.recurrence
        factors = graph.program(graph.read(recurrence.factors, _moved(graph, places)))
        recurrence = dataclasses.replace(recurrence, factors=factors)
        bound.facts.scheme = dataclasses.replace(form.facts.scheme, recurrence=recurrence)
        bound.scheme = Scheme(form.unknown, bound.facts.scheme)
    return bound


def _moved(graph: Graph, places: list[int]) -> dict[tuple[str, int], int]:
    return {("input", old): graph.leaf("input", new) for old, new in enumerate(places)}


def _names(modes: Sequence[InputModes], of_entries: bool) -> list[str]:
    return [name for own in modes if own.space.facts.is_entry == of_entries for name in own.names]


def _bound_term(
    term: Term, modes: Sequence[InputModes], places: list[int], amounts: list[list[int]]
) -> Term:
    """A term that reads the new rows of inputs.

    ``places`` has the new column of each old input, and ``amounts`` the columns of the
    coefficients of each field's modes.
    """
    graph = Graph()
    integral = term.integral
    bound = term.with_modes(modes)
    leaves = [[graph.leaf("input", column) for column in columns] for columns in amounts]
    features = bound.inputs.nodes(graph, integral.columns, leaves)
    replaced = {("data", column): node for column, node in enumerate(features, integral.columns)}
    replaced |= _moved(graph, places)
    program = graph.program(graph.read(integral.program, replaced))
    return bound.with_integral(dataclasses.replace(integral, program=program))
