"""Whether two datasets on one space are of one problem."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import input_names
from dolfinx_whitneygp.fine.physics.discrete.elements import is_same_element
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.likeness import NamedForm, Solve, differing
from dolfinx_whitneygp.fine.physics.snapshots import Snapshots
from dolfinx_whitneygp.fine.runs import Runs
from dolfinx_whitneygp.fine.sample import Sample
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import extent


class Solves(Protocol):
    """What joining reads and changes of a `Dataset`."""

    space: FineSpace
    periodic: dict[str, float]
    parameters: list[str]
    entries: list[str]
    outputs: list[str]
    form: FineForm | None
    samples: list[Sample]
    runs: Runs
    snapshots: list[Snapshots]

    def __len__(self) -> int: ...

    @property
    def shaped(self) -> bool: ...


def difference(data: Solves, other: Solves) -> str:
    """How ``other`` differs from ``data``, in words; empty if it does not. Collective.

    The mesh and the ports were checked when it was read.
    """
    for what, ours, theirs in (
        ("parameters", data.parameters, other.parameters),
        ("ports' entries", data.entries, other.entries),
        ("outputs", data.outputs, other.outputs),
        ("periods", list(data.periodic.items()), list(other.periodic.items())),
    ):
        if set(ours) != set(theirs):
            return f"its {what} are {theirs}, not {ours}"
    shape = other.runs.source_shape
    if shape is not None and not data.runs.takes_source(shape):
        return "the source of its runs has another shape"
    kinds = [_kind(own.form) for own in (other, data)]
    if kinds[0] != kinds[1]:
        return f"it has {kinds[0]}, and the other has {kinds[1]}"
    what = _form_difference(data, other)
    return what and f"it has another form, which differs in {what}"


def names_of(data: Solves) -> list[str]:
    """The names of the columns in a dataset's rows of inputs."""
    return input_names(data.parameters, data.entries)


def _kind(form: FineForm | None) -> str:
    if form is None:
        return "solves without physics"
    if not form.is_declared:
        return "a system without physics"
    return "a form in time" if form.scheme else "a steady form"


def _form_difference(data: Solves, other: Solves) -> str:
    """What the forms of two datasets of one `_kind` differ in, or an empty string."""
    ours = data.form
    theirs = other.form
    if ours is None or theirs is None or ours is theirs:
        return ""
    elements = [[V.ufl_element() for V in form.unknown.spaces] for form in (ours, theirs)]
    if len(elements[0]) != len(elements[1]) or not all(map(is_same_element, *elements)):
        return "its elements"
    if ours.facts.multipliers != theirs.facts.multipliers:
        return "the equation"
    if ours.facts.outputs.keys() != theirs.facts.outputs.keys():
        return "the outputs that it declares"
    if not ours.has_inputs_of(theirs):
        return "the inputs that are Functions"
    if not ours.has_history_of(theirs):
        return "its history"
    if ours.facts.weighted != theirs.facts.weighted:
        return "the weight of its flow"
    if np.any(ours.facts.orientation * theirs.facts.orientation < 0):
        return "the sign of its fluxes"
    if not (ours.terms and theirs.terms or ours.is_like(theirs)):
        return "its Constants, Functions or conditions"
    forms = NamedForm(ours, names_of(data)), NamedForm(theirs, names_of(other))
    return next(filter(None, (differing(*forms, solve) for solve in _extremes(other))), "")


def _extremes(data: Solves) -> list[Solve]:
    """The solves or steps with the least value, the greatest value and the widest range.

    If any solve takes some branch of a law, one of these most likely does.
    """
    names = names_of(data)
    solves: list[Callable[[], np.ndarray]] = [sample.values.copy for sample in data.samples]
    inputs = [sample.conditions.numbers for sample in data.samples]
    steps = [1.0] * len(solves)
    if data.runs.fields:
        field = data.runs.fields.reader()
        for run in data.runs.runs:
            solves += [partial(field, index) for index in run.states[1:]]
            inputs += run.x
            steps += np.diff(run.times).tolist()
    low, high = np.transpose([extent(data.space.comm, solve()) for solve in solves])
    chosen = sorted({low.argmin(), high.argmax(), (high - low).argmax()})
    return [Solve(solves[i](), dict(zip(names, inputs[i])), steps[i]) for i in chosen]
