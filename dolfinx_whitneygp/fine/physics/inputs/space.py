"""Where an input that is a field has its values: a Function's space, or the mesh's nodes.

The nodes are their displacement from `FineSpace.nodes`, in the geometry's own element.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine.nodes import placed
from dolfinx_whitneygp.fine.physics.declared.declaration import Varying
from dolfinx_whitneygp.fine.physics.discrete.elements import is_same_element
from dolfinx_whitneygp.fine.physics.discrete.pieces import cells_of
from dolfinx_whitneygp.fine.physics.discrete.points import Evaluate
from dolfinx_whitneygp.fine.physics.discrete.strains import Strains
from dolfinx_whitneygp.fine.physics.discrete.submeshes import local_entities, places_in
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective, total

#: The kinds of input: one that multiplies the unknown; any other Function; the mesh's nodes.
COEFFICIENT = "coefficient"
LOAD = "load"
NODES = "nodes"


@record("InputFacts")
@dataclass
class InputFacts:
    """The part of an `InputSpace` that every rank has whole.

    Attributes:
        name: The input's name.
        is_entry: Whether it is a port's entry, and no parameter.
        kind: `COEFFICIENT`, `LOAD` or `NODES`.
        targets: The parts of the unknown that it is a Dirichlet value of, as ``[space, *path]``.
    """

    name: str
    is_entry: bool
    kind: str
    targets: list[list[int]]


def geometry_space(mesh: dolfinx.mesh.Mesh) -> dolfinx.fem.FunctionSpace:
    """The function space of the nodes' displacement. Collective."""
    return dolfinx.fem.functionspace(mesh, mesh.ufl_domain().ufl_coordinate_element())


def interpolate(function: dolfinx.fem.Function, values: Callable[[np.ndarray], np.ndarray]) -> None:
    """Fill a Function, a mixed one too, from ``values(x)``, which is ``(components, points)``."""
    for field in Unknown([function.function_space]).fields:
        own = slice(field.start, field.start + field.size)
        field.part([function]).interpolate(lambda x, own=own: values(x)[own])
    function.x.scatter_forward()


class InputSpace:
    """An input's *values* are those at the degrees of freedom that matter to the solution.

    Construction is collective.

    Attributes:
        facts: What every rank has whole.
        space: The fine space.
        dofs: All degrees of freedom of the input's own space.
        entries: Those that matter, ghosts included.
        weights: Their shares of the domain, which sum to 1 over the ranks. A ghost has none.
        fixes: Mask of the unknown's degrees of freedom that take their Dirichlet value from it.
    """

    def __init__(self, facts: InputFacts, space: FineSpace, V: dolfinx.fem.FunctionSpace) -> None:
        self.facts = facts
        self.space = space
        self.dofs = Unknown([V])
        self.entries = np.arange(self.dofs.size)
        self.weights = np.zeros(self.dofs.size)
        self.fixes = np.zeros(0, dtype=bool)
        self._positions = self.entries
        self._sources = self.entries[:0]
        self._known: list[tuple[object, np.ndarray | slice]] = []
        self.on_submesh = V.mesh._cpp_object is not space.mesh._cpp_object
        if self.on_submesh:
            #: The cell or the facet that each of the submesh's cells is.
            self.parents = places_in(space.mesh, V.mesh)
            self._cells = np.full(len(local_entities(space.mesh, V.mesh.topology.dim)), -1)
            self._cells[self.parents] = np.arange(len(self.parents))

    def select(self, read: np.ndarray, unknown: Unknown, fixes: np.ndarray) -> None:
        """Keep the degrees of freedom in the mask ``read``, and those that give ``fixes``.

        Collective.
        """
        dofs = self.dofs
        sources = self.sources_of(unknown, self.facts.targets)
        matters = 1.0 * read
        matters[sources[fixes]] = 1
        self.entries = np.flatnonzero(dofs.update(matters, add=True))
        self.fixes = fixes
        self._positions = np.zeros(dofs.size, dtype=np.int64)
        self._positions[self.entries] = np.arange(len(self.entries))
        self._sources = self._positions[sources[fixes]]
        is_whole = len(self.entries) == dofs.size
        self._known = [(dofs.spaces[0]._cpp_object, slice(None) if is_whole else self.entries)]

        mesh = dofs.mesh
        cells = mesh.topology.index_map(mesh.topology.dim).size_local
        sizes = self._volumes()[:cells, None] + np.zeros(dofs.cell_dofs(0).shape[1])
        shares = np.bincount(dofs.cell_dofs(0)[:cells].ravel(), sizes.ravel(), dofs.size)
        shares = (dofs.update(shares.astype(float), add=True) * dofs.owned)[self.entries]
        self.weights = shares / (total(dofs.comm, shares.sum()) or 1.0)

    def sources_of(self, unknown: Unknown, targets: list[list[int]]) -> np.ndarray:
        """For each degree of freedom of some parts of the unknown, the input's at the same node."""
        sources = np.zeros(unknown.size, dtype=np.int64)
        for space, *path in targets:
            sources[unknown.cell_dofs(space, tuple(path))] = self.dofs.cell_dofs(0)
        return sources

    def basis(self, evaluate: Evaluate, entities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On some cells or pairs of the whole mesh: the degrees of freedom ``(entities, dofs)``,
        and what ``evaluate`` gives of their basis functions. Outside a submesh that is zero."""
        cell_dofs = self.dofs.cell_dofs(0)
        if not self.on_submesh:
            return cell_dofs[cells_of(entities)], evaluate(entities)
        own = entities.copy()
        topology = self.space.mesh.topology
        if self.dofs.mesh.topology.dim < topology.dim:
            facets = topology.connectivity(topology.dim, topology.dim - 1)
            own = facets.array[facets.offsets[entities[:, 0]] + entities[:, 1]]
        cells = cells_of(own)  # a view
        cells[:] = self._cells[cells]
        inside = cells >= 0
        found = evaluate(own[inside])
        values = np.zeros((len(own), *found.shape[1:]))
        values[inside] = found
        dofs = np.zeros((len(own), cell_dofs.shape[1]), dtype=np.int32)
        dofs[inside] = cell_dofs[cells[inside]]
        return dofs, values

    def gathered(self, vectors: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """Rows of values at some degrees of freedom. One that does not matter gets any value."""
        if not len(self.entries):
            return np.zeros((len(vectors), *dofs.shape))
        return vectors[:, self._positions[dofs]]

    def lifts(self, vectors: np.ndarray) -> np.ndarray:
        """The Dirichlet values that rows of values give the unknown."""
        lifts = np.zeros((len(vectors), len(self.fixes)))
        lifts[:, self.fixes] = vectors[:, self._sources]
        return lifts

    def values_of(self, given: Varying, copy: bool = True) -> np.ndarray:
        """The values that a Function or the mesh's geometry has now. Collective.

        Without ``copy`` they may be the Function's own array.

        Raises:
            ValueError: If one is not finite, or a cell is inverted.
        """
        name = self.facts.name
        comm = self.dofs.comm
        with collective(comm):
            self._check(given)
        if isinstance(given, dolfinx.mesh.Geometry):
            moves = (given.x - self.space.nodes)[self._nodes, : given.dim]
            values = moves.ravel()
        else:
            given.x.scatter_forward()
            values = given.x.array[self._entries_in(given.function_space)]
        if not np.isfinite(total(comm, values.sum())):
            raise ValueError(f"{name!r} has NaN or infinite values. Give finite ones.")
        if self.facts.kind == NODES and (count := self.strains.inverted(values)):
            raise ValueError(
                f"The nodes of {name!r} invert or flatten {count} cells. Move them less, or more "
                "smoothly."
            )
        return values.copy() if copy else values

    def uniform(self, value: ArrayLike) -> np.ndarray:
        """The values of the Function that has one value everywhere. Collective."""
        V = self.dofs.spaces[0]
        function = dolfinx.fem.Function(V)
        components = np.broadcast_to(getattr(value, "value", value), V.value_size)
        interpolate(function, lambda x: np.outer(components, np.ones(x.shape[1])))
        return self.values_of(function)

    def check(self, declared: Varying) -> None:
        """Raise unless a newly declared object can give this input's values. Collective."""
        with collective(self.dofs.comm):
            self._check(declared)
        if isinstance(declared, dolfinx.fem.Function):
            self._entries_in(declared.function_space)

    def taken_from(self, other: InputSpace, values: np.ndarray) -> np.ndarray:
        """The values of a field that another space of this input has. Collective."""
        if other is self:
            return values
        if self.facts.kind == NODES:
            with placed(self.space.mesh, other.nodes_at(values)):
                return self.values_of(self.space.mesh.geometry)
        function = dolfinx.fem.Function(other.dofs.spaces[0])
        other.assign(function, values)
        return self.values_of(function)

    def assign(self, target: Varying, values: np.ndarray) -> None:
        """Give the declared object some values. Not collective."""
        if isinstance(target, dolfinx.mesh.Geometry):
            target.x[:] = self.nodes_at(values)
        else:
            target.x.array[self.entries] = values

    def nodes_at(self, values: np.ndarray) -> np.ndarray:
        """The ``geometry.x`` of a displacement."""
        nodes = self.space.nodes.copy()
        gdim = self.space.mesh.geometry.dim
        nodes[self._nodes, :gdim] += values.reshape(-1, gdim)
        return nodes

    @cached_property
    def strains(self) -> Strains:
        """Measures the gradient of a displacement. Collective."""
        with placed(self.space.mesh, self.space.nodes):
            return Strains(self.dofs.spaces[0], self.space.volumes / self.space.complex.volume)

    @cached_property
    def _nodes(self) -> np.ndarray:
        """The mesh's node at each node of the displacement's space."""
        V = self.dofs.spaces[0]
        nodes = np.zeros(self.dofs.size // V.dofmap.bs, dtype=np.int32)
        nodes[V.dofmap.list] = V.mesh.geometry.dofmaps[0]
        return nodes

    def _volumes(self) -> np.ndarray:
        """The measures of its own cells; of a submesh's, near enough. Collective."""
        if not self.on_submesh:
            return self.space.volumes
        dim = self.dofs.mesh.topology.dim
        return self.space.mesh.h(dim, self.parents) ** dim

    def _check(self, given: object) -> None:
        name = self.facts.name
        mesh = self.space.mesh
        if self.facts.kind == NODES:
            if given is not mesh.geometry:
                raise TypeError(
                    f"{name!r} must be the geometry of the model's own mesh, with its nodes moved "
                    f"in place, or what reduce makes of that; not this {type(given).__name__}."
                )
            return
        element: ufl.AbstractFiniteElement = self.dofs.spaces[0].ufl_element()
        if not isinstance(given, dolfinx.fem.Function):
            raise TypeError(
                f"{name!r} must be a Function in {element}, or what reduce makes of one; not "
                f"{type(given).__name__}."
            )
        V = given.function_space
        if not is_same_element(V.ufl_element(), element) or V.component():
            raise TypeError(
                f"{name!r} is a Function in {V.ufl_element()}, or a part of one. Interpolate it "
                f"into a Function in {element}."
            )
        if (V.mesh._cpp_object is not mesh._cpp_object) != self.on_submesh:
            raise ValueError(
                f"{name!r} is a Function on another mesh than the declared one. Interpolate it."
            )

    def _entries_in(self, V: dolfinx.fem.FunctionSpace) -> np.ndarray | slice:
        """Where another space of the same element has the entries. Collective."""
        for space, known in self._known:
            if space is V._cpp_object:
                return known
        theirs = Unknown([V]).cell_dofs(0)
        own = self.dofs.cell_dofs(0)
        if self.on_submesh:
            places = places_in(self.space.mesh, V.mesh)
            cells = np.where(places >= 0, self._cells[places], -1)
            theirs = theirs[cells >= 0]
            own = own[cells[cells >= 0]]
        entries = np.full(self.dofs.size, -1)
        entries[own] = theirs
        entries = entries[self.entries]
        if total(self.dofs.comm, np.sum(entries < 0)):
            raise ValueError(f"{self.facts.name!r} is on another submesh than the declared one.")
        self._known[1:] = [(V._cpp_object, entries)]
        return entries
