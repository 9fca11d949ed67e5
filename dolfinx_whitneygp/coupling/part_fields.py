"""The fields of an assembly's parts: each on its model's own mesh, and all as one whole."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar, overload

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from matplotlib.figure import Figure

from dolfinx_whitneygp.coupling.catalogue import Catalogue
from dolfinx_whitneygp.coupling.part import Places
from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.fine.complex import as_function
from dolfinx_whitneygp.fine.physics.discrete.unknown import entries_of_tensor
from dolfinx_whitneygp.model.canvas import plot
from dolfinx_whitneygp.model.surrogate import Surrogate

Answer = TypeVar("Answer")
#: All that one part's answer is made from.
Row = tuple[np.ndarray, ...]


class Cells(NamedTuple):
    """One part's field and its standard deviation as cell values; and its nodes, if they moved."""

    values: np.ndarray
    std: np.ndarray
    nodes: np.ndarray | None


class Whole(NamedTuple):
    """Cell means in the world's axes, on a mesh that has a copy of its model's cells for each part.

    Attributes:
        fields: Each field of the unknown.
        deviations: The standard deviation of each.
        part: The index of each cell's part.
    """

    fields: list[dolfinx.fem.Function]
    deviations: list[dolfinx.fem.Function]
    part: dolfinx.fem.Function

    @property
    def functions(self) -> list[dolfinx.fem.Function]:
        """Each field followed by its standard deviation, and last the parts."""
        return [*itertools.chain(*zip(self.fields, self.deviations)), self.part]


class Parts(Sequence[Answer]):
    """The answer of each part, in its model's own axes. Asking for one is collective.

    Args:
        catalogue: The assembly's models.
        tables: For each group, arrays with a row for each of this rank's parts.
        answer: Makes the answer from a model and such rows. It is collective on the model's mesh.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        tables: Sequence[Row],
        answer: Callable[[Surrogate, Row], Answer],
    ) -> None:
        self._catalogue = catalogue
        self._tables = tables
        self._answer = answer

    def __len__(self) -> int:
        return self._catalogue.count

    @overload
    def __getitem__(self, index: int) -> Answer: ...
    @overload
    def __getitem__(self, index: slice) -> list[Answer]: ...
    def __getitem__(self, index: int | slice) -> Answer | list[Answer]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no part {index}: the assembly has {len(self)}.")
        device = self._catalogue.device
        own = [
            (number, tuple(array[row] for array in table))
            for number, (group, table) in enumerate(zip(device.groups, self._tables))
            for row in np.flatnonzero(group.places.indices == index % len(self))
        ]
        ((number, row),) = sum(device.comm.allgather(own), [])
        return self._answer(self._catalogue.models[number], row)

    def whole(self, cells: Callable[[Answer], Cells]) -> Whole:
        """All parts' fields on one mesh, from the ``cells`` of each answer. Collective."""
        catalogue = self._catalogue
        if len(kinds := {model.space.mesh.basix_cell() for model in catalogue.models}) > 1:
            raise ValueError(
                f"The parts have cells of the types {sorted(kind.name for kind in kinds)}, and one "
                "mesh cannot. Take their fields from parts, one by one."
            )
        pieces: list[tuple[np.ndarray, ...]] = []
        for number, model in enumerate(catalogue.models):
            component = catalogue.device.groups[number].component
            mesh = model.space.mesh
            corners = mesh.geometry.dofmaps[0][: len(model.space.volumes)]
            corners = corners[:, : len(basix.geometry(mesh.basix_cell()))]
            used, own = np.unique(corners, return_inverse=True)
            for place, answer in self._visited(number):
                values, std, nodes = cells(answer)
                points = (model.space.nodes if nodes is None else nodes)[used, : mesh.geometry.dim]
                turn = component.turns(place.rotations)[0]
                table = [
                    turn @ values.reshape(len(turn), -1),
                    np.sqrt(turn**2 @ std.reshape(len(turn), -1) ** 2),
                    np.full((1, len(own)), place.indices[0]),
                ]
                pieces.append((place.placed(points)[0], own, np.vstack(table)))
        return self._functions(pieces)

    def _visited(self, number: int) -> Iterator[tuple[Places, Answer]]:
        """The parts of a model that this rank has cells of: all, if that mesh is spread out."""
        device = self._catalogue.device
        model = self._catalogue.models[number]
        own = device.groups[number].places, self._tables[number]
        for rank in range(model.space.comm.size):
            places, table = model.space.comm.bcast(own, rank)
            for row in range(len(places.indices)):
                answer = self._answer(model, tuple(array[row] for array in table))
                yield places.take(slice(row, row + 1)), answer

    def _functions(self, pieces: list[tuple[np.ndarray, ...]]) -> Whole:
        """From the points, the cells and the table of values of each of this rank's pieces."""
        device = self._catalogue.device
        comm = device.comm
        cell = self._catalogue.models[0].space.mesh.basix_cell()
        corners, dim = basix.geometry(cell).shape
        none = (
            np.zeros((0, dim)),
            np.zeros((0, corners), int),
            np.zeros((2 * device.components + 1, 0)),
        )
        points, cells, tables = zip(none, *pieces)
        starts = np.cumsum([0, *map(len, points)])
        starts += comm.exscan(starts[-1]) or 0
        joined = np.vstack([own + start for own, start in zip(cells, starts)])
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
        mesh = dolfinx.mesh.create_mesh(
            comm, joined, domain, np.vstack(points), _stay(comm, len(joined))
        )
        order = mesh.topology.original_cell_index - (comm.exscan(len(joined)) or 0)
        values, std, parts = np.split(np.hstack(tables)[:, order], [device.components, -1])

        component = device.groups[0].component
        fields = []
        deviations = []
        for index, (shape, count) in enumerate(component.fields):
            name = f"u{index}" if len(component.fields) > 1 else "u"
            shape = shape if np.prod(shape) == count else (count,)
            V = dolfinx.fem.functionspace(mesh, ("DG", 0, shape))
            own = component.of_scalars == index
            fields.append(as_function(V, values[own].T.ravel(), name))
            deviations.append(as_function(V, std[own].T.ravel(), f"{name}_std"))
        part = as_function(dolfinx.fem.functionspace(mesh, ("DG", 0)), parts[0], "part")
        return Whole(fields, deviations, part)


def _stay(comm: MPI.Intracomm, count: int) -> Callable[..., object]:
    """A partitioner that leaves this rank's ``count`` cells where they are."""
    ranks = dolfinx.graph.adjacencylist(np.full((count, 1), comm.rank, np.int32))
    return lambda *_: ranks._cpp_object


def one_or_all(
    fields: list[dolfinx.fem.Function],
) -> dolfinx.fem.Function | list[dolfinx.fem.Function]:
    """The only field, or a new list of several."""
    return fields[0] if len(fields) == 1 else list(fields)


def draw(whole: Whole, path: PathLike | None) -> Figure | None:
    """A panel for each scalar of each field, and of its standard deviation. Collective."""
    panels = {}
    for function in whole.functions[:-1]:
        scalars = entries_of_tensor(function)
        for index, scalar in enumerate(scalars):
            panels[function.name + f"[{index}]" * (len(scalars) > 1)] = scalar
    return plot(panels, path)
