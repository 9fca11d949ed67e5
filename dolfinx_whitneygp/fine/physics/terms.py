"""A lowered integral on this rank's cells, evaluated a block of cells at a time.

The constant 1 counts as one more feature, after the others, and as one more degree of freedom,
after the others. Loads are then columns of a matrix, and functionals rows.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse
import ufl

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine.physics.discrete.pieces import CELL, cells_of, on_side
from dolfinx_whitneygp.fine.physics.discrete.points import Evaluate, at_points, basis_at
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.inputs.columns import InputColumns
from dolfinx_whitneygp.fine.physics.inputs.modes import InputModes
from dolfinx_whitneygp.program.derivative import partials
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.program.routine import pointwise

#: The role of a term that is no integral: the next value of a Function of the history. Its points
#: are that Function's nodes, and its program gives the values at one.
NEXT = "next"
_BLOCK = 2**20  # numbers in the arrays of one block
_GATHERED = 2**25  # numbers in the cells' own matrices, 256 MB, before they are made sparse ones


@record("Integral")
@dataclass
class Integral:
    """The part of a `Term` that every rank has whole.

    Attributes:
        kind: ``"cell"``, ``"exterior_facet"`` or ``"interior_facet"``.
        role: As in `Piece`; ``"stored"`` for a time term; or `NEXT`.
        number: As in `Piece`; or the index of a Function in the history.
        points: The quadrature rule's points on the reference entity.
        weights: Its weights.
        features: The values and derivatives that it reads of the unknown, the history or the test
            function, each as ``[space, component, *derivatives]``.
        columns: Number of columns of fixed data at the points.
        program: From the features of the state, the f_k of the integrand
            ``sum_k f_k feature_k(v) + f_last``. The last is a functional's integrand, or zero.
        minus: Those of the features that are on the side "-" of an interior facet.
        varying: What it reads of the inputs that are fields, as in `InputColumns`. Their columns
            of data follow the fixed ones.
    """

    kind: str
    role: str
    number: int
    points: np.ndarray
    weights: np.ndarray
    features: list[list[int]]
    columns: int
    program: Program
    minus: list[int] = field(default_factory=list)
    varying: list[list[int]] = field(default_factory=list)

    def side(self, feature: int) -> int:
        """The side of an interior facet that a feature is on: 0 for "+", and 1 for "-"."""
        return int(feature in self.minus)


class Block(NamedTuple):
    """Some of a term's entities.

    Attributes:
        part: Their indices among the term's entities.
        dofs: Their degrees of freedom, ``(entities, dofs)``.
        basis: The features of those, ``(entities, points, features, dofs)``.
        weights: The quadrature weights, ``(entities, points)``.
        data: The fixed data and then the inputs' columns, ``(columns, entities, points)``.
    """

    part: slice | np.ndarray
    dofs: np.ndarray
    basis: np.ndarray
    weights: np.ndarray
    data: np.ndarray

    def features(self, vectors: np.ndarray) -> np.ndarray:
        """``(features, entities, points, n)`` of the columns of ``vectors``."""
        entities, points, count, dofs = self.basis.shape
        values = self.basis.reshape(entities, points * count, dofs) @ vectors[self.dofs]
        return values.reshape(entities, points, count, vectors.shape[1]).transpose(2, 0, 1, 3)

    def evaluate(self, program: Program, states: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        """The results at the columns of ``states`` and rows of ``x``, ``(entities, points, n)``."""
        results = pointwise(
            program, input=x.T, data=self.data[..., None], state=self.features(states)
        )
        return [np.broadcast_to(result, (*self.weights.shape, len(x))) for result in results]

    def integrate(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """Factors of the test function's features, tested: ``(entities, dofs, n)``."""
        entities, points, count, dofs = self.basis.shape
        weighted = (self.basis * self.weights[..., None, None]).reshape(entities, -1, dofs)
        return weighted.swapaxes(1, 2) @ np.stack(factors, 2).reshape(entities, points * count, -1)


class _Basis(NamedTuple):
    """The basis of one space on one side, and the features that are its own."""

    space: int
    side: int
    rows: list[int]
    evaluate: Evaluate


class Term:
    """An integral with this rank's share of it. Construction is collective; nothing else is.

    Attributes:
        integral: Its program and rule.
        entities: This rank's, as in `Piece`.
        data: The fixed data, ``(columns, entities, points)``.
        inputs: Gives the columns of the inputs that are fields.
        spaces: The number of the unknown's spaces. A feature of a later one reads the history.
    """

    def __init__(
        self,
        integral: Integral,
        unknown: Unknown,
        entities: np.ndarray,
        data: np.ndarray,
        modes: Sequence[InputModes] = (),
    ) -> None:
        self.integral = integral
        self.entities = entities
        self.data = data
        self.inputs = InputColumns(modes, integral.varying, integral.points)
        self._unknown = unknown
        mesh = unknown.mesh
        points = integral.points
        features = integral.features
        measure = abs(ufl.JacobianDeterminant(mesh))
        if integral.kind != CELL:
            measure = ufl.classes.FacetJacobianDeterminant(mesh) if points.size else 1.0
        self._geometry = at_points(mesh, [measure, *ufl.SpatialCoordinate(mesh)], points)
        self._bases = []
        self.spaces = len(unknown.spaces)
        places = [(feature[0], integral.side(k)) for k, feature in enumerate(features)]
        for space, side in sorted(set(places)):
            rows = [k for k, place in enumerate(places) if place == (space, side)]
            V = unknown.all_spaces[space]
            evaluate = basis_at(V, [features[k][1:] for k in rows], points)
            self._bases.append(_Basis(space, side, rows, evaluate))

    @property
    def columns(self) -> int:
        """The number of all columns of data."""
        return self.integral.columns + self.inputs.count

    def with_integral(self, integral: Integral) -> Term:
        """The same with another program or role."""
        other = copy.copy(self)
        other.integral = integral
        return other

    def with_features(self, features: list[list[int]]) -> Term:
        """The same with more features after its own, for other programs. Collective."""
        integral = dataclasses.replace(self.integral, features=features)
        return Term(integral, self._unknown, self.entities, self.data, self.inputs.modes)

    def with_modes(self, modes: Sequence[InputModes]) -> Term:
        """The same with the columns of other modes, for other programs. Collective."""
        other = copy.copy(self)
        other.inputs = InputColumns(modes, self.integral.varying, self.integral.points)
        return other

    def positions(self) -> np.ndarray:
        """Where the points are, ``(entities, points, gdim)``."""
        return self._geometry(on_side(self.entities, 0))[..., 1:]

    def block(self, part: slice | np.ndarray) -> Block:
        """The basis, the weights and the data on some of the entities."""
        entities = self.entities[part]
        unknown = self._unknown
        sides = [on_side(entities, own.side) for own in self._bases]
        dofs = [unknown.cell_dofs(own.space)[cells_of(e)] for own, e in zip(self._bases, sides)]
        dofs.append(np.full((len(entities), 1), unknown.size, dtype=np.int32))
        ends = np.cumsum([d.shape[1] for d in dofs])
        weights = self._geometry(on_side(entities, 0))[..., 0] * self.integral.weights
        basis = np.zeros((*weights.shape, len(self.integral.features) + 1, ends[-1]))
        for own, side, numbers, end in zip(self._bases, sides, dofs, ends):
            basis[:, :, own.rows, end - numbers.shape[1] : end] = own.evaluate(side)
        basis[..., -1, -1] = 1
        data = self.data[:, part]
        if self.inputs.count:
            data = np.concatenate([data, *self.inputs.at(entities)])
        return Block(part, np.hstack(dofs), basis, weights, data)

    def blocks(self, width: int = 1) -> Iterator[Block]:
        """All entities, in blocks that suit work on ``width`` vectors."""
        dofs = 1 + sum(self._unknown.cell_dofs(own.space).shape[1] for own in self._bases)
        each = (len(self.integral.features) + 1) * (dofs + 4 * width) + self.inputs.count
        step = max(16, _BLOCK // (len(self.integral.weights) * each))
        for start in range(0, len(self.entities), step):
            yield self.block(slice(start, start + step))

    def matrices(
        self,
        entries: Sequence[Sequence[int]],
        coefficients: Callable[[Block], Sequence[np.ndarray]],
        width: int = 1,
    ) -> Iterator[tuple[int, scipy.sparse.csr_array]]:
        """This rank's share of sums of ``coefficient * test feature * trial feature``, sparse.

        Each matrix comes with its index, and on a large mesh as several summands.

        Args:
            entries: For each coefficient its matrix, test feature and trial feature.
            coefficients: Gives their values ``(entities, points)`` on a block.
            width: As in `blocks`.
        """
        found = {matrix: list[tuple[np.ndarray, np.ndarray]]() for matrix, _, _ in entries}
        gathered = 0
        for block in self.blocks(width):
            if gathered > _GATHERED:
                yield from self._sparse(found)
                gathered = 0
            values = [block.weights * value for value in coefficients(block)]
            for matrix, parts in found.items():
                mine = [i for i, entry in enumerate(entries) if entry[0] == matrix]
                used = np.any([values[i].any(1) for i in mine], axis=0)
                basis = block.basis if used.all() else block.basis[used]
                trial = np.zeros_like(basis)
                for i in mine:
                    _, k, j = entries[i]
                    trial[:, :, k] += values[i][used, :, None] * basis[:, :, j]
                shape = len(basis), basis.shape[1] * basis.shape[2], basis.shape[3]
                parts.append(
                    (block.dofs[used], basis.reshape(shape).swapaxes(1, 2) @ trial.reshape(shape))
                )
                gathered += parts[-1][1].size
        yield from self._sparse(found)

    def _sparse(
        self, found: dict[int, list[tuple[np.ndarray, np.ndarray]]]
    ) -> Iterator[tuple[int, scipy.sparse.csr_array]]:
        """From the entities' degrees of freedom and their own matrices, which are used up."""
        size = self._unknown.length
        for matrix, parts in found.items():
            if parts:
                dofs, local = (np.concatenate(part) for part in zip(*parts))
                parts.clear()
                cell, row, column = np.nonzero(local)
                where = dofs[cell, row], dofs[cell, column]
                entries = local[cell, row, column]
                yield matrix, scipy.sparse.csr_array((entries, where), (size, size))

    def jacobian(self, states: np.ndarray, x: np.ndarray) -> scipy.sparse.csr_array:
        """This rank's share of dF/du, in the mean over the columns of ``states`` and rows of x."""
        graph = Graph()
        roots = graph.read(self.integral.program)
        entries = []
        slopes = []
        for leaf in graph.leaves(roots, "state"):
            for k, slope in enumerate(partials(graph, roots, leaf)):
                if slope != graph.zero:
                    entries.append((0, k, graph.nodes[leaf][1]))
                    slopes.append(slope)
        program = graph.program(slopes)

        def mean(block: Block) -> list[np.ndarray]:
            values = block.evaluate(program, states, x)
            return [np.nan_to_num(value, posinf=0, neginf=0).mean(-1) for value in values]

        summands = self.matrices(entries, mean, len(x)) if entries else ()
        empty = scipy.sparse.csr_array((len(states), len(states)))
        return sum((matrix for _, matrix in summands), empty)
