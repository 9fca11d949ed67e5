"""A `FineForm` and vectors on its degrees of freedom in a file, for any number of ranks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dolfinx
import numpy as np

from dolfinx_whitneygp.files.container import Columns, Reader
from dolfinx_whitneygp.fine.matrices import GENERIC
from dolfinx_whitneygp.fine.physics.discrete.elements import describe_element, read_element
from dolfinx_whitneygp.fine.physics.discrete.pieces import CELL, FACET, INNER, all_entities
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.files.inputs import describe_input, read_input
from dolfinx_whitneygp.fine.physics.files.vectors import (
    dof_table,
    find,
    keys_of,
    read_vectors,
)
from dolfinx_whitneygp.fine.physics.form import FineForm, FormFacts
from dolfinx_whitneygp.fine.physics.scheme import SchemeFacts
from dolfinx_whitneygp.fine.physics.terms import NEXT, Integral, Term
from dolfinx_whitneygp.fine.sharding import read_rows
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective

#: Of a stored integral, so that a damaged file cannot ask FFCx for a huge table.
_MOST_POINTS = 20_000
_MOST_DERIVATIVES = 4
_FIRST_INPUT = 2  # a free degree of freedom has the label 0, and one that numbers fix has 1


class StoredForm(NamedTuple):
    """What a file has of a form.

    Attributes:
        form: The form, if there is one.
        vectors: Rows on the unknown's degrees of freedom: solves, or a basis.
        of_inputs: For each input that is a field, rows of its values.
        histories: Rows on the history's degrees of freedom.
        places: The global numbers of those of them whose values a circuit keeps.
    """

    form: FineForm | None
    vectors: np.ndarray
    of_inputs: list[np.ndarray]
    histories: np.ndarray
    places: np.ndarray


def describe_form(
    form: FineForm,
    vectors: Sequence[np.ndarray] | np.ndarray,
    of_inputs: Sequence[np.ndarray] = (),
    histories: Sequence[np.ndarray] | np.ndarray = (),
    places: np.ndarray | None = None,
) -> tuple[dict[str, Any], dict[str, Columns]]:
    """The form's branch of a tree, and its sharded arrays, as in `StoredForm`. Collective.

    Raises:
        ValueError: If `read_form` would refuse it.
    """
    if refusal := refusal_to_store(form):
        raise ValueError(refusal)
    unknown = form.unknown
    mesh = form.space.mesh
    labels = 1.0 * form.fixed
    inputs = []
    arrays: dict[str, Columns] = {}
    for index, modes in enumerate(form.varying):
        labels[modes.space.fixes] = _FIRST_INPUT + index
        about, own = describe_input(f"input.{index}", modes, of_inputs[index] if of_inputs else ())
        inputs.append(about)
        arrays |= own
    arrays |= {
        "form.cells": keys_of(mesh, all_entities(mesh, CELL)).T,
        "form.dofs": dof_table(unknown, unknown.numbers),
        "form.vectors": [
            each[unknown.owned] for each in (labels, *form.lifts, *form.null, *vectors)
        ],
    }
    history = unknown.history
    distinct, kept = np.unique(np.zeros(0, int) if places is None else places, return_inverse=True)
    if history is not None and (len(histories) or len(kept)):
        labels = np.searchsorted(distinct, history.numbers, "right") * np.isin(
            history.numbers, distinct
        )
        arrays |= {
            "history.cells": arrays["form.cells"],
            "history.dofs": dof_table(history, history.numbers),
            "history.vectors": [each[history.owned] for each in (1.0 * labels, *histories)],
        }
    terms = [*form.terms, *form.updates]
    for index, term in enumerate(terms):
        arrays[f"term.{index}"] = keys_of(mesh, term.entities).T
        data = np.take_along_axis(term.data, _order(term)[None], 2)
        arrays[f"data.{index}"] = data.swapaxes(1, 2).reshape(
            len(data) * data.shape[2], len(term.entities)
        )
    tree = {
        "elements": [describe_element(V.ufl_element()) for V in unknown.spaces],
        "facts": form.facts,
        "integrals": [term.integral for term in terms],
        "history": [describe_element(V.ufl_element()) for V in history.spaces] if history else [],
        "places": kept,
        "inputs": inputs,
    }
    return tree, arrays


def refusal_to_store(form: FineForm) -> str:
    """Why no file can hold a form, or nothing."""
    for integral in (term.integral for term in [*form.terms, *form.updates]):
        if integral.weights.size > _MOST_POINTS:
            return (
                f"This form cannot be saved: a quadrature rule has {integral.weights.size:,} "
                f"points, and the limit is {_MOST_POINTS:,}. Give its measure a lower degree."
            )
        features = [*integral.features, *(feature[1:] for feature in integral.varying)]
        if any(len(derivatives) > _MOST_DERIVATIVES for _, _, *derivatives in features):
            return (
                f"This form cannot be saved: it has derivatives of an order above "
                f"{_MOST_DERIVATIVES}. Integrate by parts, or write it as a mixed form."
            )
    return ""


def has_moving_nodes(file: Reader) -> bool:
    """Whether the mesh's nodes are an input of a file's form."""
    with file.parsing():
        return file.has("physics") and file.tree("physics")["facts"].moves


def has_interior_facets(file: Reader) -> bool:
    """Whether a file's form has such an integral, and so needs ghost cells."""
    with file.parsing():
        integrals = file.tree("physics")["integrals"] if file.has("physics") else []
        return any(integral.kind == INNER for integral in integrals)


def read_form(
    file: Reader,
    space: FineSpace,
    inputs: int,
    own: Mapping[str, dolfinx.fem.FunctionSpace] | None = None,
) -> StoredForm:
    """A file's form, whose rows of inputs have the length ``inputs``. Collective.

    ``own`` has the user's spaces of the inputs that are Functions, by name.
    """
    comm = space.comm
    mesh = space.mesh
    with collective(comm), file.parsing():
        if (tree := file.tree("physics")) is not None:
            facts = tree["facts"]
            integrals = list(tree["integrals"])
            cell = mesh.topology.cell_name()
            elements = [read_element(about, cell) for about in tree["elements"]]
            if not (elements and isinstance(facts, FormFacts)):
                raise ValueError("its physics has no unknown")
            of_history = [read_element(about, cell) for about in tree.get("history", [])]
            if facts.scaled is not None and facts.scheme is None:  # before dataset 5 and model 8
                facts.scheme = SchemeFacts.of_one_step(len(elements))
                of_history = elements
            facts.check(inputs, mesh.geometry.dim)
            varying = list(zip(facts.varying, tree.get("inputs", []), strict=True))
    if tree is None:
        return StoredForm(None, np.zeros((0, 0)), [], np.zeros((0, 0)), np.zeros(0, int))
    spaces = [[dolfinx.fem.functionspace(mesh, e) for e in own] for own in (elements, of_history)]
    unknown = Unknown(*spaces)
    rows = find(file, "form.cells", keys_of(mesh, all_entities(mesh, CELL)), mesh)
    values = read_vectors(file, "form", unknown, rows)
    ends = np.cumsum([1, len(facts.lifted) + 1, facts.nullity])
    with file.parsing():
        if len(values) < ends[-1] or len(set(facts.lifted)) < len(facts.lifted):
            raise ValueError("it lacks the Dirichlet values")
        (labels,), lifts, null, vectors = np.split(values, ends)
        form = FineForm(space, unknown, facts, labels > 0.5, lifts)
        if facts.orientation.shape != (len(form.balance.scalars),):
            raise ValueError("its signs do not fit its unknown")
    form.set_null(null)

    of_inputs = []
    for index, (about, branch) in enumerate(varying):
        fixes = np.round(labels) == _FIRST_INPUT + index
        given = about, space, unknown, fixes, (own or {}).get(about.name)
        modes, more = read_input(file, f"input.{index}", branch, *given)
        form.varying.append(modes)
        of_inputs.append(more)
    terms = [_read_term(file, i, each, form, inputs) for i, each in enumerate(integrals)]
    form.terms = [term for term in terms if term.integral.role != NEXT]
    form.updates = [term for term in terms if term.integral.role == NEXT]
    with file.parsing():
        if [t.integral.number for t in form.updates] != (form.scheme.local if form.scheme else []):
            raise ValueError("its history lacks a next value")
    histories = np.zeros((0, unknown.history.size if unknown.history else 0))
    places = np.zeros(0, int)
    if unknown.history is not None and file.shape("history.vectors")[1]:
        (labels,), histories = np.split(read_vectors(file, "history", unknown.history, rows), [1])
        places = _read_places(file, unknown.history, labels, tree["places"])
    return StoredForm(form, vectors, of_inputs, histories, places)


def _read_places(
    file: Reader, history: Unknown, labels: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """The global numbers of the degrees of freedom whose labels are ``kept + 1``. Collective."""
    own = history.owned & (labels > 0.5)
    pairs = np.hstack(history.comm.allgather([np.round(labels[own]), history.numbers[own]]))
    with file.parsing():
        return pairs[1, np.argsort(pairs[0])][kept].astype(int)


def _read_term(file: Reader, index: int, integral: Integral, form: FineForm, inputs: int) -> Term:
    mesh = form.space.mesh
    with file.parsing():
        _check(integral, form)
    entities = all_entities(mesh, integral.kind)
    if integral.kind == INNER:  # which side is "+" depends on the numbering
        entities = np.vstack([entities, entities[:, [2, 3, 0, 1]]])
    rows = find(file, f"term.{index}", keys_of(mesh, entities), mesh)
    with collective(mesh.comm), file.parsing():
        stored = read_rows(file, f"data.{index}", rows[rows >= 0], f"term.{index}")
        shape = integral.columns, len(integral.weights), stored.shape[1]
        data = stored.reshape(shape).swapaxes(1, 2)
    term = Term(integral, form.unknown, entities[rows >= 0], np.empty(data.shape), form.varying)
    np.put_along_axis(term.data, _order(term)[None], data, 2)
    with file.parsing():
        count = len(integral.features)
        results = count + 1
        if integral.role == NEXT:
            results = form.unknown.all_spaces[term.spaces + integral.number].dofmap.bs
        integral.program.check(results, input=inputs + 1, data=term.columns, state=count)
    return term


def _check(integral: Integral, form: FineForm) -> None:
    """Raise ValueError unless a stored integral fits the form, so that compiling it is safe."""
    tdim = form.space.mesh.topology.dim
    dim = {CELL: tdim, FACET: tdim - 1, INNER: tdim - 1}[integral.kind]
    sides = 1 + (integral.kind == INNER)
    fits = [
        integral.points.ndim == 2 and integral.points.shape == (*integral.weights.shape, dim),
        0 < integral.weights.size <= _MOST_POINTS and bool(np.all(np.abs(integral.points) <= 1)),
        integral.role in ("form", NEXT) or (integral.role, integral.number) in form.balance.special,
        sides > 1 or not integral.minus,
    ]
    states = form.unknown.all_spaces
    inputs = [modes.space.dofs.spaces[0] for modes in form.varying]
    read = [(states, [space, 0, *rest]) for space, *rest in integral.features]
    for spaces, indices in [*read, *((inputs, feature) for feature in integral.varying)]:
        sizes = [len(spaces), sides, spaces[indices[0]].value_size, *[tdim] * _MOST_DERIVATIVES]
        fits.append(3 <= len(indices) <= len(sizes))
        fits += [type(i) is int and 0 <= i < n for i, n in zip(indices, sizes)]
    if not all(fits):
        raise ValueError("an integral does not fit its mesh or its unknown")


def _order(term: Term) -> np.ndarray:
    """An order of each entity's points that any ranks agree on. DOLFINx permutes a facet's."""
    if term.integral.kind == CELL or not len(term.entities):
        return np.broadcast_to(np.arange(term.data.shape[2]), term.data.shape[1:])
    positions = term.positions()
    return np.argsort(positions @ GENERIC[: positions.shape[2]], axis=1)
