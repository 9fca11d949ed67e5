"""The degrees of freedom of the user's unknown, on one space or on several, as one array."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from ufl.core.expr import Expr

from dolfinx_whitneygp.parallel import total


def has_piola_map(element: ufl.AbstractFiniteElement) -> bool:
    """Whether a function's values change with the shape of a cell."""
    if element.sub_elements:
        return any(map(has_piola_map, element.sub_elements))
    return not element.pullback.is_identity


def entries_of_tensor(e: Expr) -> list[Expr]:
    """The scalar entries of an expression, row by row."""
    if not e.ufl_shape:
        return [e]
    rows = (e[i, ...] if len(e.ufl_shape) > 1 else e[i] for i in range(e.ufl_shape[0]))
    return [entry for row in rows for entry in entries_of_tensor(row)]


@dataclass
class Field:
    """A scalar, a vector or a tensor among the unknowns: one space, or one part of a mixed element.

    Attributes:
        space: Which of the spaces holds it.
        path: The indices of `sub` that lead to it.
        element: Its UFL element.
        start: Its first component among those of its space.
        shape: The shape of its values.
        dofs: Mask of its degrees of freedom.
    """

    space: int
    path: tuple[int, ...]
    element: basix.ufl._ElementBase
    start: int
    shape: tuple[int, ...]
    dofs: np.ndarray

    @property
    def size(self) -> int:
        """The number of its components."""
        return int(np.prod(self.shape))

    def of(self, function: Expr) -> Expr:
        """Its part of a UFL function on its space."""
        for index in self.path:
            function = ufl.split(function)[index]
        return function

    def part(self, functions: Sequence[dolfinx.fem.Function]) -> dolfinx.fem.Function:
        """Its part of the unknown's Functions, sharing their values."""
        function = functions[self.space]
        for index in self.path:
            function = function.sub(index)
        return function


class Unknown:
    """The degrees of freedom of some spaces, one space after another.

    Arrays have this rank's, ghosts included, on their last axis.

    Attributes:
        spaces: The function spaces.
        slices: Where each space's degrees of freedom are.
        size: Their number.
        history: In time, those of the Functions of the history. Their spaces count on from these.
        timed: Whether there is one.
        length: That of a vector which has the unknown, then the constant 1, then any history.
        owned: Mask of those that this rank owns.
        numbers: The global number of each.
        fields: The fields.
    """

    def __init__(
        self,
        spaces: Sequence[dolfinx.fem.FunctionSpace],
        history: Sequence[dolfinx.fem.FunctionSpace] = (),
    ) -> None:
        """Collective."""
        self.spaces = list(spaces)
        self.mesh = spaces[0].mesh
        self.comm = self.mesh.comm
        maps = [(V.dofmap.index_map, V.dofmap.index_map_bs) for V in spaces]
        masks = [np.arange((m.size_local + m.num_ghosts) * n) < m.size_local * n for m, n in maps]
        ends = np.cumsum([len(mask) for mask in masks])
        self.slices = [slice(end - len(mask), end) for end, mask in zip(ends, masks)]
        self.owned = np.concatenate(masks)
        self.size = len(self.owned)
        count = int(self.owned.sum())
        self.history = Unknown(history) if history else None
        self.timed = bool(history)
        self.length = self.size + 1 + (self.history.size if self.history else 0)
        numbers = np.zeros(self.size)
        numbers[self.owned] = (self.comm.exscan(count) or 0) + np.arange(count)
        self.numbers = self.update(numbers).astype(np.int64)
        self._cell_dofs: list[np.ndarray] = [
            self._unrolled(index, V) for index, V in enumerate(spaces)
        ]
        if self.history is not None:
            start = np.int32(self.size + 1)
            self._cell_dofs += [self.history.cell_dofs(i) + start for i in range(len(history))]
        self.fields = [f for i, V in enumerate(spaces) for f in self._fields(i, V, (), 0)]

    @property
    def all_spaces(self) -> list[dolfinx.fem.FunctionSpace]:
        """Its own, and then the history's."""
        return [*self.spaces, *(self.history.spaces if self.history else ())]

    def cell_dofs(self, space: int, path: tuple[int, ...] = ()) -> np.ndarray:
        """The degrees of freedom of each cell, in a space or in a part of it."""
        if space >= len(self.spaces):
            return self._cell_dofs[space]
        return self._unrolled(space, self.sub(space, path)) if path else self._cell_dofs[space]

    def facet_dofs(self, space: int, path: tuple[int, ...], pairs: np.ndarray) -> np.ndarray:
        """As `cell_dofs`, in the closure of each of some ``(cell, local facet)`` pairs."""
        layout = self.sub(space, path).dofmap.dof_layout
        topology = self.mesh.topology
        facets = range(dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, topology.dim - 1))
        nodes = np.array([layout.entity_closure_dofs(topology.dim - 1, f) for f in facets], int)
        local = np.hstack([layout.block_size * nodes + i for i in range(layout.block_size)])
        return self.cell_dofs(space, path)[pairs[:, :1], local[pairs[:, 1]]]

    def on_facets(self, parts: list[list[int]], pairs: np.ndarray) -> np.ndarray:
        """Mask of the `facet_dofs` of some parts, each as ``[space, *path]``."""
        mask = np.zeros(self.size, dtype=bool)
        for space, *path in parts:
            mask[self.facet_dofs(space, tuple(path), pairs)] = True
        return mask

    def place_of(self, bc: dolfinx.fem.DirichletBC) -> tuple[int, tuple[int, ...]]:
        """The space that a condition is on, and the path to its part of that."""
        for index, V in enumerate(self.spaces):
            if V._cpp_object.contains(bc.function_space):
                return index, tuple(bc.function_space.component())
        raise ValueError("A condition in bcs is on another space than u. Build it on that.")

    def fixed_by(self, bc: dolfinx.fem.DirichletBC) -> np.ndarray:
        """Mask of the degrees of freedom that a condition fixes. Collective."""
        mask = np.zeros(self.size)
        mask[self.slices[self.place_of(bc)[0]].start + bc.dof_indices()[0]] = 1
        return self.update(mask) > 0

    def couplings(self, jacobian: scipy.sparse.csr_array) -> np.ndarray:
        """The sum of the sizes of a Jacobian's entries, ``(fields, fields)``. Collective."""
        masks = np.array([field.dofs for field in self.fields], float)
        return total(self.comm, masks @ abs(jacobian) @ masks.T)

    def interpolated(self, field: Field, values: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The vector with a function of points in one field, and zero in the others. Collective."""
        functions = self.functions(np.zeros(self.size))
        field.part(functions).interpolate(values)
        return self.update(np.concatenate([function.x.array for function in functions]))

    def sub(self, space: int, path: tuple[int, ...]) -> dolfinx.fem.FunctionSpace:
        """A part of a space."""
        V = self.spaces[space]
        for index in path:
            V = V.sub(index)
        return V

    def start_of(self, space: int, path: tuple[int, ...]) -> int:
        """The first component of a part of a space, among that space's."""
        before = (self.sub(space, (*path[:i], k)) for i, end in enumerate(path) for k in range(end))
        return sum(V.value_size for V in before)

    def update(self, array: np.ndarray, add: bool = False) -> np.ndarray:
        """Give ghosts their owners' values, after adding theirs to those if asked. Collective."""
        if self.comm.size > 1:
            for V, part in zip(self.spaces, self.slices):
                vector = dolfinx.la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
                for index in np.ndindex(array.shape[:-1]):
                    vector.array[:] = array[index][part]
                    if add:
                        vector.scatter_reverse(dolfinx.la.InsertMode.add)
                    vector.scatter_forward()
                    array[index][part] = vector.array
        return array

    def update_part(self, dofs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """As `update`, for rows that have only some ``dofs``: a mask, or indices. Collective."""
        if self.comm.size > 1:
            whole = np.zeros((len(rows), self.size))
            whole[:, dofs] = rows
            rows[:] = self.update(whole)[:, dofs]
        return rows

    def at_numbers(self, vectors: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """On every rank, the entries of some rows that have a few global numbers. Collective."""
        owned = np.flatnonzero(self.owned)
        is_own = np.isin(numbers, self.numbers[owned])
        values = np.zeros((len(vectors), *numbers.shape))
        values[:, is_own] = vectors[:, owned[np.searchsorted(self.numbers[owned], numbers[is_own])]]
        return total(self.comm, values)

    def functions(self, values: np.ndarray) -> list[dolfinx.fem.Function]:
        """A Function on each space."""
        functions = [dolfinx.fem.Function(V, name="solution") for V in self.spaces]
        for function, part in zip(functions, self.slices):
            function.x.array[:] = values[part]
        return functions

    def _unrolled(self, space: int, V: dolfinx.fem.FunctionSpace) -> np.ndarray:
        nodes = V.dofmap.list
        size = V.dofmap.bs
        dofs = (size * nodes[:, :, None] + np.arange(size, dtype=np.int32)).astype(np.int32)
        return dofs.reshape(len(nodes), nodes.shape[1] * size) + np.int32(self.slices[space].start)

    def _fields(
        self, space: int, V: dolfinx.fem.FunctionSpace, path: tuple[int, ...], start: int
    ) -> Iterator[Field]:
        element = V.ufl_element()
        shape = tuple(V.value_shape)
        if element.is_mixed:
            for index in range(V.num_sub_spaces):
                yield from self._fields(space, V.sub(index), (*path, index), start)
                start += V.sub(index).value_size
            return
        dofs = np.zeros(self.size, dtype=bool)
        dofs[self.cell_dofs(space, path)] = True
        yield Field(space, path, element, start, shape, dofs)
