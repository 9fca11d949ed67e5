"""A lowered integral on this rank's cells, evaluated a block of cells at a time.

The constant 1 counts as one more feature, after the others, and as one more degree of freedom,
after the others. Loads are then columns of a matrix, and functionals rows.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from ufl.core.expr import Expr

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine.physics.pieces import CELL, FACET
from dolfinx_whitneygp.fine.physics.unknown import Unknown
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.program.routine import pointwise

_BLOCK = 2**20  # numbers in the arrays of one block


@record("Integral")
@dataclass
class Integral:
    """The part of a `Term` that every rank has whole.

    Attributes:
        kind: ``"cell"`` or ``"exterior_facet"``.
        role: As in `Piece`, or ``"stored"`` for a time term.
        number: As in `Piece`.
        points: The quadrature rule's points on the reference entity.
        weights: Its weights.
        features: Values and derivatives of a function, as ``[space, component, *derivatives]``.
        columns: Number of columns of data at the points.
        program: From the unknown's features, the factor of each of the test function's.
    """

    kind: str
    role: str
    number: int
    points: np.ndarray
    weights: np.ndarray
    features: list[list[int]]
    columns: int
    program: Program


class Block(NamedTuple):
    """Some of a term's entities.

    Attributes:
        part: Which.
        dofs: Their degrees of freedom, ``(entities, dofs)``.
        basis: The features of those, ``(entities, points, features, dofs)``.
        weights: The quadrature weights, ``(entities, points)``.
        data: ``(columns, entities, points)``.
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


def at_points(
    mesh: dolfinx.mesh.Mesh, expressions: list[Expr], points: np.ndarray
) -> Callable[..., np.ndarray]:
    """Compile scalars, for their values ``(entities, points, expressions, ...)``. Collective."""
    vector = ufl.as_vector(expressions)
    ends = points.shape[1] == 0
    if ends:  # the facets of an interval are its two ends
        along = ufl.as_vector([ufl.sign(ufl.JacobianDeterminant(mesh))])
        sides = ({ufl.FacetNormal(mesh): s * along, ufl.FacetArea(mesh): 1.0} for s in (-1, 1))
        vector = ufl.as_tensor([ufl.replace(vector, side) for side in sides])
        points = np.array([[0.0], [1.0]])
    mesh.topology.create_entity_permutations()
    compiled = dolfinx.fem.Expression(vector, points, mesh.comm)

    def evaluate(entities: np.ndarray) -> np.ndarray:
        if not ends:
            return compiled.eval(mesh, np.ascontiguousarray(entities))
        both = compiled.eval(mesh, np.ascontiguousarray(entities[:, 0]))
        return both[np.arange(len(entities)), entities[:, 1], entities[:, 1]][:, None]

    return evaluate


class Term:
    """An integral with this rank's share of it. Construction is collective; nothing else is.

    Attributes:
        integral: Its program and rule.
        entities: This rank's cells, or ``(cell, local facet)`` pairs.
        cells: The cell of each.
        data: ``(columns, entities, points)``.
    """

    def __init__(
        self, integral: Integral, unknown: Unknown, entities: np.ndarray, data: np.ndarray
    ) -> None:
        self.integral = integral
        self.entities = entities
        self.data = data
        self._unknown = unknown
        self.cells = entities if integral.kind == CELL else entities[:, 0]
        mesh = unknown.mesh
        points = integral.points
        features = integral.features
        measure = abs(ufl.JacobianDeterminant(mesh))
        if integral.kind == FACET:
            measure = ufl.classes.FacetJacobianDeterminant(mesh) if points.size else 1.0
        self._geometry = at_points(mesh, [measure, *ufl.SpatialCoordinate(mesh)], points)
        self._bases = []
        self.spaces = len(unknown.spaces)
        for space in sorted({feature[0] for feature in features}):
            rows = [k for k, feature in enumerate(features) if feature[0] == space]
            test = ufl.TestFunction(unknown.spaces[space % self.spaces])
            expressions = [_feature(test, *features[k][1:]) for k in rows]
            self._bases.append((space, rows, at_points(mesh, expressions, points)))

    def with_integral(self, integral: Integral) -> Term:
        """The same with another program or role."""
        other = copy.copy(self)
        other.integral = integral
        return other

    def positions(self, part: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Where the points are, ``(entities, points, gdim)``."""
        return self._geometry(self.entities[part])[..., 1:]

    def block(self, part: slice | np.ndarray) -> Block:
        """Some of the entities."""
        entities = self.entities[part]
        unknown = self._unknown
        dofs = [unknown.cell_dofs(space)[self.cells[part]] for space, _, _ in self._bases]
        dofs.append(np.full((len(entities), 1), unknown.size, dtype=np.int32))
        ends = np.cumsum([d.shape[1] for d in dofs])
        weights = self._geometry(entities)[..., 0] * self.integral.weights
        basis = np.zeros((*weights.shape, len(self.integral.features) + 1, ends[-1]))
        for (_, rows, evaluate), own, end in zip(self._bases, dofs, ends):
            basis[:, :, rows, end - own.shape[1] : end] = evaluate(entities)
        basis[..., -1, -1] = 1
        return Block(part, np.hstack(dofs), basis, weights, self.data[:, part])

    def blocks(self, width: int = 1) -> Iterator[Block]:
        """All entities, in blocks that suit work on ``width`` vectors."""
        dofs = 1 + sum(self._unknown.cell_dofs(space).shape[1] for space, _, _ in self._bases)
        each = len(self.integral.weights) * (len(self.integral.features) + 1) * (dofs + 4 * width)
        step = max(16, _BLOCK // each)
        for start in range(0, len(self.entities), step):
            yield self.block(slice(start, start + step))

    def matrices(
        self,
        entries: Sequence[Sequence[int]],
        coefficients: Callable[[Block], Sequence[np.ndarray]],
        width: int = 1,
    ) -> Iterator[tuple[int, scipy.sparse.csr_array]]:
        """This rank's share of sums of ``coefficient * test feature * trial feature``, sparse.

        Args:
            entries: For each coefficient its matrix, test feature and trial feature.
            coefficients: Gives their values ``(entities, points)`` on a block.
            width: As in `blocks`.
        """
        found: dict[int, list[scipy.sparse.csr_array]] = {matrix: [] for matrix, _, _ in entries}
        for block in self.blocks(width):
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
        size = self._unknown.length
        for matrix in list(found):
            sparse = scipy.sparse.csr_array((size, size))
            if parts := found.pop(matrix):
                dofs, local = (np.concatenate(part) for part in zip(*parts))
                cell, row, column = np.nonzero(local)
                where = dofs[cell, row], dofs[cell, column]
                sparse = scipy.sparse.csr_array((local[cell, row, column], where), (size, size))
            yield matrix, sparse


def _feature(function: Expr, component: int, *derivatives: int) -> Expr:
    if function.ufl_shape:
        function = function[tuple(map(int, np.unravel_index(component, function.ufl_shape)))]
    return function.dx(*derivatives) if derivatives else function
