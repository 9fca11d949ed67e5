"""An input that is a field in a file: its space, and vectors of its values. All is collective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np

from dolfinx_whitneygp.files.container import Columns, Reader
from dolfinx_whitneygp.fine.matrices import GENERIC
from dolfinx_whitneygp.fine.physics.discrete.elements import (
    describe_element,
    is_same_element,
    read_element,
)
from dolfinx_whitneygp.fine.physics.discrete.pieces import CELL, all_entities
from dolfinx_whitneygp.fine.physics.discrete.submeshes import local_entities
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.files.vectors import (
    dof_table,
    find,
    keys_of,
    matching,
    read_vectors,
)
from dolfinx_whitneygp.fine.physics.inputs.modes import InputModes, InputScale
from dolfinx_whitneygp.fine.physics.inputs.space import (
    COEFFICIENT,
    LOAD,
    NODES,
    InputFacts,
    InputSpace,
    geometry_space,
)
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective


def describe_input(
    name: str, modes: InputModes, more: Sequence[np.ndarray] | np.ndarray
) -> tuple[dict[str, Any], dict[str, Columns]]:
    """An input's branch of a file's tree, and its arrays: its mean and modes, and then ``more``.

    The degrees of freedom that do not matter share the first row, which is zero.
    """
    space = modes.space
    dofs = space.dofs
    owned = dofs.owned[space.entries]
    first = int(dofs.comm.rank == 0)
    rows = np.zeros(dofs.size)
    rows[space.entries[owned]] = 1 + (dofs.comm.exscan(owned.sum()) or 0) + np.arange(owned.sum())
    vectors = [np.ones(len(owned)), *modes.vectors, *more]
    arrays: dict[str, Columns] = {
        f"{name}.cells": _keys(space).T,
        f"{name}.dofs": dof_table(dofs, dofs.update(rows), _order(space)),
        f"{name}.vectors": [np.pad(vector[owned], (first, 0)) for vector in vectors],
    }
    tree = {
        "element": describe_element(dofs.spaces[0].ufl_element()),
        "submesh": dofs.mesh.topology.dim if space.on_submesh else None,
        "scale": modes.scale,
        "count": len(modes.vectors),
    }
    return tree, arrays


def read_input(
    file: Reader,
    name: str,
    tree: dict[str, Any],
    facts: InputFacts,
    space: FineSpace,
    unknown: Unknown,
    fixes: np.ndarray,
    own: dolfinx.fem.FunctionSpace | None,
) -> tuple[InputModes, np.ndarray]:
    """From `describe_input`; on the user's ``own`` space, if that is given."""
    comm = space.comm
    with collective(comm), file.parsing():
        dim = tree["submesh"]
        has_scale = isinstance(tree["scale"], InputScale)
        is_known = has_scale and facts.kind in (COEFFICIENT, LOAD, NODES)
        if not is_known or dim not in (None, space.mesh.topology.dim, space.mesh.topology.dim - 1):
            raise ValueError("an input is of no known kind")
    mesh = space.mesh if dim is None else _submesh(file, name, space.mesh, dim)
    with collective(comm), file.parsing():
        element = read_element(tree["element"], mesh.topology.cell_name())
    if facts.kind == NODES:
        own = geometry_space(mesh)
    elif own is None or not is_same_element(own.ufl_element(), element):
        own = dolfinx.fem.functionspace(mesh, element)
    found = InputSpace(facts, space, own)
    rows = find(file, f"{name}.cells", _keys(found), space.mesh)
    values = read_vectors(file, name, found.dofs, rows, _order(found))
    with collective(comm), file.parsing():
        _check_targets(found, unknown)
        count = tree["count"]
        if not (type(count) is int and 0 < count < len(values)):
            raise ValueError("an input lacks its modes")
    found.select(values[0] > 0.5, unknown, fixes)
    values = values[1:, found.entries]
    return InputModes(found, values[:count], tree["scale"]), values[count:]


def _check_targets(space: InputSpace, unknown: Unknown) -> None:
    for index, *path in space.facts.targets:
        V = unknown.spaces[index]
        for step in path:
            if not 0 <= step < V.num_sub_spaces:
                raise ValueError("a condition is on a part that its unknown lacks")
            V = V.sub(step)
        if unknown.cell_dofs(index, tuple(path)).shape != space.dofs.cell_dofs(0).shape:
            raise ValueError("an input does not fit its condition")


def _submesh(file: Reader, name: str, mesh: dolfinx.mesh.Mesh, dim: int) -> dolfinx.mesh.Mesh:
    entities = local_entities(mesh, dim)
    rows = matching(file, f"{name}.cells", _entity_keys(mesh, dim, entities), mesh)
    return dolfinx.mesh.create_submesh(mesh, dim, entities[rows >= 0])[0]


def _keys(space: InputSpace) -> np.ndarray:
    """The keys of the cells of an input's own mesh that this rank owns."""
    cells = all_entities(space.dofs.mesh, CELL)
    entities = space.parents[cells] if space.on_submesh else cells
    return _entity_keys(space.space.mesh, space.dofs.mesh.topology.dim, entities)


def _entity_keys(mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    if dim == mesh.topology.dim:
        return keys_of(mesh, entities)
    return dolfinx.mesh.compute_midpoints(mesh, dim, entities)[:, : mesh.geometry.dim]


def _order(space: InputSpace) -> np.ndarray | None:
    """On facets, an order of each cell's degrees of freedom that any numbering agrees on.

    A facet's vertices are in the order of their numbers, and a cell's in that of the mesh's file.
    """
    V = space.dofs.spaces[0]
    if V.mesh.topology.dim == space.space.mesh.topology.dim:
        return None
    nodes = V.dofmap.list[all_entities(V.mesh, CELL)]
    places = np.repeat((V.tabulate_dof_coordinates() @ GENERIC)[nodes], V.dofmap.bs, axis=1)
    return np.argsort(places, axis=1, kind="stable")
