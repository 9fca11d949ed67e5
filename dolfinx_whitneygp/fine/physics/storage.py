"""A `FineForm` and vectors on its degrees of freedom in a file, for any number of ranks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np

from dolfinx_whitneygp.errors import FileFormatError
from dolfinx_whitneygp.files.container import Columns, Reader
from dolfinx_whitneygp.fine.physics.form import FineForm, FormFacts
from dolfinx_whitneygp.fine.physics.pieces import CELL, FACET, all_entities
from dolfinx_whitneygp.fine.physics.terms import Integral, Term
from dolfinx_whitneygp.fine.physics.unknown import Unknown
from dolfinx_whitneygp.fine.sharding import cell_nodes, match, read_rows, tolerance_of
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective

_GENERIC = np.array([0.7390851332, 0.5671432904, 0.3634285743])
_MOST_NODES = 13**3  # of an element, so that a damaged file cannot ask for a huge one
_MOST_POINTS = 20_000


def describe_element(element: basix.ufl._ElementBase) -> Any:
    """What builds an element again: a list for a mixed one, and otherwise a dict.

    Raises:
        ValueError: If that would build another element.
    """
    if element.is_mixed:
        return [describe_element(part) for part in element.sub_elements]
    about = {
        "family": element.element_family.name,
        "degree": element.degree,
        "variants": [element.lagrange_variant.name, element.dpc_variant.name],
        "discontinuous": element.discontinuous,
        "shape": list(element.reference_value_shape) if element.sub_elements else [],
        "ordering": list(map(int, element.basix_element.dof_ordering)),
    }
    cell = element.cell_type.name
    if not _in_range(about, cell) or _element(about, cell) != element:
        raise ValueError(
            f"u is in {element}, which a file cannot hold. Use an element from basix.ufl.element, "
            f"in double precision, with at most {_MOST_NODES:,} nodes in a cell."
        )
    return about


def _in_range(about: dict[str, Any], cell: str) -> bool:
    nodes = (about["degree"] + 1) ** (len(basix.topology(basix.CellType[cell])) - 1)
    return bool(
        about["degree"] >= 0 and nodes <= _MOST_NODES and 1 <= np.prod(about["shape"]) <= 100
    )


def _element(about: Any, cell: str) -> basix.ufl._ElementBase:
    if isinstance(about, list) and about:
        return basix.ufl.mixed_element([_element(part, cell) for part in about])
    if not _in_range(about, cell):
        raise ValueError("its element is out of range")
    variants = basix.LagrangeVariant[about["variants"][0]], basix.DPCVariant[about["variants"][1]]
    family = basix.ElementFamily[about["family"]]
    shape = tuple(about["shape"]) or None
    given = family, basix.CellType[cell], about["degree"], *variants, about["discontinuous"]
    ordering = about.get("ordering", [])  # version 2 has none
    if ordering and sorted(ordering) != list(range(basix.create_element(*given).dim)):
        raise ValueError("its element's degrees of freedom are in no order")
    element = basix.ufl.wrap_element(basix.create_element(*given, dof_ordering=ordering))
    return basix.ufl.blocked_element(element, shape) if shape else element


def describe_form(
    form: FineForm, vectors: Sequence[np.ndarray] | np.ndarray
) -> tuple[Any, dict[str, Columns]]:
    """The form's branch of a tree, and its sharded arrays with the ``vectors``. Collective."""
    unknown = form.unknown
    mesh = form.space.mesh
    cells = all_entities(mesh, CELL)
    owned = unknown.owned
    dofs = [unknown.numbers[unknown.cell_dofs(i)[cells]].T for i in range(len(unknown.spaces))]
    arrays: dict[str, Columns] = {
        "form.cells": _keys(mesh, cells).T,
        "form.dofs": np.vstack([_orientations(mesh)[cells], *dofs]),
        "form.vectors": [vector[owned] for vector in (form.fixed, *form.lifts, *vectors)],
    }
    for index, term in enumerate(form.terms):
        arrays[f"term.{index}"] = _keys(mesh, term.entities).T
        data = np.take_along_axis(term.data, _order(term)[None], 2)
        arrays[f"data.{index}"] = data.swapaxes(1, 2).reshape(
            len(data) * data.shape[2], len(term.entities)
        )
    tree = {
        "elements": [describe_element(V.ufl_element()) for V in unknown.spaces],
        "facts": form.facts,
        "integrals": [term.integral for term in form.terms],
    }
    return tree, arrays


def read_form(file: Reader, space: FineSpace, inputs: int) -> tuple[FineForm | None, np.ndarray]:
    """A file's form, if it has one, and its vectors. Collective."""
    comm = space.comm
    mesh = space.mesh
    with collective(comm), file.parsing():
        if (tree := file.tree("physics")) is not None:
            facts = tree["facts"]
            integrals = list(tree["integrals"])
            elements = [_element(about, mesh.topology.cell_name()) for about in tree["elements"]]
            if not (elements and isinstance(facts, FormFacts)):
                raise ValueError("its physics has no unknown")
    if tree is None:
        return None, np.zeros((0, 0))
    spaces = [dolfinx.fem.functionspace(mesh, element) for element in elements]
    unknown = Unknown(spaces, facts.scaled is not None)
    tolerance = 1e-2 * tolerance_of(mesh)
    orientations = _orientations(mesh)

    def find(name: str, kind: str) -> tuple[np.ndarray, np.ndarray]:
        entities = all_entities(mesh, kind)
        with collective(comm), file.parsing():
            rows = match(file, name, _keys(mesh, entities), tolerance)
        if comm.allreduce(int(np.sum(rows >= 0))) != file.shape(name)[0]:
            raise ValueError(
                f"{file.path} holds physics, which needs the mesh as it was made: here the cells "
                "have their nodes in another order. Use that mesh, or a saved dataset's space."
            )
        return entities[rows >= 0], rows[rows >= 0]

    cells, rows = find("form.cells", CELL)
    with collective(comm), file.parsing():
        facts.check(inputs, mesh.geometry.dim)
        values, counts, numbers = _read_vectors(file, unknown, cells, rows, orientations)
        lifts = len(facts.lifted) + 1
        if len(values) <= lifts or len(set(facts.lifted)) < len(facts.lifted):
            raise ValueError("it lacks the Dirichlet values")
    _check_numbers(file, unknown, cells, numbers)
    values = unknown.update(values, add=True) / np.maximum(unknown.update(counts, add=True), 1)
    with file.parsing():
        form = FineForm(space, unknown, facts, values[0] > 0.5, values[1 : 1 + lifts])
        if facts.orientation.shape != (len(form.balance.scalars),):
            raise ValueError("its signs do not fit its unknown")
    for index, integral in enumerate(integrals):
        with file.parsing():
            _check(integral, form, inputs)
        entities, rows = find(f"term.{index}", integral.kind)
        with collective(comm), file.parsing():
            shape = integral.columns, len(integral.weights), len(rows)
            data = (
                read_rows(file, f"data.{index}", rows, f"term.{index}")
                .reshape(shape)
                .swapaxes(1, 2)
            )
        term = Term(integral, unknown, entities, np.empty(data.shape))
        np.put_along_axis(term.data, _order(term)[None], data, 2)
        form.terms.append(term)
    return form, values[1 + lifts :]


def _read_vectors(
    file: Reader, unknown: Unknown, cells: np.ndarray, rows: np.ndarray, orientations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vectors at the owned cells' degrees of freedom, a mask of those, and their rows."""
    table = read_rows(file, "form.dofs", rows, "form.cells").T
    if not np.all((table[:, 1:] >= 0) & (table[:, 1:] < file.shape("form.vectors")[0])):
        raise ValueError("its cells name degrees of freedom that it lacks")
    theirs = table[:, 0].astype(np.uint32)
    table = table[:, 1:].astype(np.int64)
    numbers = table
    needed, table = np.unique(numbers, return_inverse=True)
    stored = read_rows(file, "form.vectors", needed, "form.vectors")
    values = np.zeros((len(stored), unknown.size))
    counts = np.zeros(unknown.size)
    for field in unknown.fields:  # DOLFINx crashes if asked to transform a mixed element
        element = unknown.sub(field.space, field.path).element
        dofs = unknown.cell_dofs(field.space, field.path)[cells]
        own, table = np.hsplit(table, [dofs.shape[1]])
        counts[dofs] = 1
        for number, (vector, source) in enumerate(zip(values, stored)):
            local = source[own].ravel()
            if number and element.needs_dof_transformations:  # the first is a mask
                element.Tt_apply(local, theirs, 1)
                element.Tt_inv_apply(local, orientations[cells], 1)
            vector[dofs.ravel()] = local
    return values, counts, numbers


def _check_numbers(file: Reader, unknown: Unknown, cells: np.ndarray, stored: np.ndarray) -> None:
    """Raise unless cells that share a degree of freedom share its stored row too. Collective.

    They do not if the file's element has another order than the one that it names.
    """
    dofs = np.hstack([unknown.cell_dofs(i)[cells] for i in range(len(unknown.spaces))])
    sums = np.zeros((2, unknown.size))
    sums[0, dofs] = 1
    sums[1, dofs] = stored
    counts, sums = unknown.update(sums, add=True)
    if unknown.comm.allreduce(int(np.any(sums[dofs] != stored * counts[dofs]))):
        raise mismatch(file)


def mismatch(file: Reader) -> FileFormatError:
    """The error for a file whose fields do not fit the element that it names."""
    return FileFormatError(
        f"The fields in {file.path} do not match the space of its element. Format version 2 lacks "
        "the order of an element's degrees of freedom, as a tensor-product element has it. Record "
        "the solves and save again. Circuit.load still reads a model's fluxes."
    )


def _check(integral: Integral, form: FineForm, inputs: int) -> None:
    """Raise ValueError unless a stored integral fits the form, so that compiling it is safe."""
    tdim = form.space.mesh.topology.dim
    features = integral.features
    integral.program.check(
        len(features) + 1, input=inputs + 1, data=integral.columns, state=len(features)
    )
    dim = {CELL: tdim, FACET: tdim - 1}[integral.kind]
    good: Any = (
        integral.points.shape == (*integral.weights.shape, dim) and integral.points.ndim == 2
    )
    good = (
        good and 0 < len(integral.weights) <= _MOST_POINTS and np.all(np.abs(integral.points) <= 1)
    )
    key = integral.role, integral.number
    good = good and (integral.role == "form" or key in form.balance.special)
    for space, component, *derivatives in features:
        spaces = form.unknown.spaces * (1 + form.unknown.timed)
        sizes = [len(spaces), spaces[space].value_size, *[tdim] * 4]
        good = good and len(derivatives) <= 4
        good = good and all(
            type(i) is int and 0 <= i < n for i, n in zip([space, component, *derivatives], sizes)
        )
    if not good:
        raise ValueError("an integral does not fit its mesh or its unknown")


def _orientations(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    mesh.topology.create_entity_permutations()
    return mesh.topology.get_cell_permutation_info()


def _keys(mesh: dolfinx.mesh.Mesh, entities: np.ndarray) -> np.ndarray:
    """A point that tells a cell or a facet, and the order of its cell's vertices."""
    vertices = basix.topology(mesh.basix_cell())
    weights = np.sqrt(np.arange(2.0, len(vertices[0]) + 2))
    if entities.ndim == 2:
        sides = np.array([np.isin(np.arange(len(weights)), side) for side in vertices[-2]])
        weights = weights * (1 + 3 * sides[entities[:, 1]])
        entities = entities[:, 0]
    corners = mesh.geometry.x[cell_nodes(mesh)[entities, : weights.shape[-1]], : mesh.geometry.dim]
    return ((weights / weights.sum(-1, keepdims=True))[..., None] * corners).sum(1)


def _order(term: Term) -> np.ndarray:
    """An order of each entity's points that any ranks agree on. DOLFINx permutes a facet's."""
    if term.integral.kind == CELL or not len(term.entities):
        return np.broadcast_to(np.arange(term.data.shape[2]), term.data.shape[1:])
    positions = term.positions()
    return np.argsort(positions @ _GENERIC[: positions.shape[2]], axis=1)
