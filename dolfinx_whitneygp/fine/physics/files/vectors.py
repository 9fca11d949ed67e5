"""Vectors on degrees of freedom in a file, for any number of ranks and any numbering.

Under one name, ``.cells`` has each cell's key, ``.dofs`` its orientation and its degrees of
freedom's rows, and ``.vectors`` those rows. The first vector holds labels, and no field.
"""

from __future__ import annotations

import basix
import dolfinx
import numpy as np

from dolfinx_whitneygp.errors import FileFormatError
from dolfinx_whitneygp.files.container import Reader
from dolfinx_whitneygp.fine.physics.discrete.pieces import CELL, all_entities
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.sharding import cell_nodes, match, read_rows, tolerance_of
from dolfinx_whitneygp.parallel import collective

_FINER = 1e-2  # of the tolerance between cells: two orders of one cell's vertices have nearer keys


def keys_of(mesh: dolfinx.mesh.Mesh, entities: np.ndarray) -> np.ndarray:
    """For each cell or facet, a point that names it in any numbering: ``(entities, gdim)``.

    It is a mean of the cell's vertices with unequal weights, so it also changes with their order.
    A facet has its first cell's, with more weight on its own vertices.
    """
    vertices = basix.topology(mesh.basix_cell())
    weights = np.sqrt(np.arange(2.0, len(vertices[0]) + 2))
    if entities.ndim == 2:
        sides = np.array([np.isin(np.arange(len(weights)), side) for side in vertices[-2]])
        weights = weights * (1 + 3 * sides[entities[:, 1]])
        entities = entities[:, 0]
    corners = mesh.geometry.x[cell_nodes(mesh)[entities, : weights.shape[-1]], : mesh.geometry.dim]
    return ((weights / weights.sum(-1, keepdims=True))[..., None] * corners).sum(1)


def matching(file: Reader, name: str, keys: np.ndarray, mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The row of each key in a stored array of them, or -1. Collective."""
    tolerance = _FINER * tolerance_of(mesh)
    with collective(mesh.comm), file.parsing():
        return match(file, name, keys, tolerance)


def find(file: Reader, name: str, keys: np.ndarray, mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """As `matching`, where the mesh must have every stored key. Collective.

    Raises:
        ValueError: Unless the ranks find all its rows.
    """
    rows = matching(file, name, keys, mesh)
    if mesh.comm.allreduce(int(np.sum(rows >= 0))) != file.shape(name)[0]:
        raise ValueError(
            f"{file.path} holds physics, which needs the mesh as it was made: here the cells have "
            "their nodes in another order, or interior facets lack their ghost cells. Use that "
            "mesh, or a saved dataset's space."
        )
    return rows


def dof_table(unknown: Unknown, rows: np.ndarray, order: np.ndarray | None = None) -> np.ndarray:
    """The columns of ``.dofs``, from each degree of freedom's row. Collective.

    ``order`` is that in which each cell lists them.
    """
    cells = all_entities(unknown.mesh, CELL)
    dofs = _dofs_of(unknown, cells)
    dofs = dofs if order is None else np.take_along_axis(dofs, order, 1)
    return np.vstack([_orientations(unknown.mesh)[cells], rows[dofs].T])


def read_vectors(
    file: Reader, name: str, unknown: Unknown, rows: np.ndarray, order: np.ndarray | None = None
) -> np.ndarray:
    """The vectors, from the row of each owned cell. Collective."""
    orientations = _orientations(unknown.mesh)
    cells = np.flatnonzero(rows >= 0)
    with collective(unknown.comm), file.parsing():
        table = read_rows(file, f"{name}.dofs", rows[cells], f"{name}.cells").T
        if not np.all((table[:, 1:] >= 0) & (table[:, 1:] < file.shape(f"{name}.vectors")[0])):
            raise ValueError("its cells name degrees of freedom that it lacks")
        theirs = table[:, 0].astype(np.uint32)
        numbers = table[:, 1:].astype(np.int64)
        if order is not None:
            numbers = np.take_along_axis(numbers, np.argsort(order[cells], axis=1), 1)
        needed, places = np.unique(numbers, return_inverse=True)
        stored = read_rows(file, f"{name}.vectors", needed, f"{name}.vectors")
        values = np.zeros((len(stored), unknown.size))
        counts = np.zeros(unknown.size)
        for field in unknown.fields:  # DOLFINx crashes if asked to transform a mixed element
            element = unknown.sub(field.space, field.path).element
            dofs = unknown.cell_dofs(field.space, field.path)[cells]
            own, places = np.hsplit(places, [dofs.shape[1]])
            counts[dofs] = 1
            for number, (vector, source) in enumerate(zip(values, stored)):
                local = source[own].ravel()
                if number and element.needs_dof_transformations:
                    element.Tt_apply(local, theirs, 1)
                    element.Tt_inv_apply(local, orientations[cells], 1)
                vector[dofs.ravel()] = local
    _check_numbers(file, unknown, cells, numbers)
    values = unknown.update(values, add=True)
    values /= np.maximum(unknown.update(counts, add=True), 1)
    return values


def _check_numbers(file: Reader, unknown: Unknown, cells: np.ndarray, stored: np.ndarray) -> None:
    """Raise unless cells that share a degree of freedom share its stored row too. Collective.

    They do not if the file's element has another order than the one that it names.
    """
    dofs = _dofs_of(unknown, cells)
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


def _dofs_of(unknown: Unknown, cells: np.ndarray) -> np.ndarray:
    return np.hstack([unknown.cell_dofs(space)[cells] for space in range(len(unknown.spaces))])


def _orientations(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    mesh.topology.create_entity_permutations()
    return mesh.topology.get_cell_permutation_info()
