"""What an integral reads of the inputs that are fields, as columns of data at its points.

A feature of an input is linear in its modes, so it has a column for the mean and for each mode:

    feature = column_0 + sum_j c_j column_j.

The modes of a logarithm are summed at each of the cell's degrees of freedom instead:

    feature = sum_i basis_i exp(column_0i + sum_j c_j column_ji).

The columns are worked out for a block of cells at a time, and never kept for the whole mesh.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from dolfinx_whitneygp.fine.physics.discrete.pieces import on_side
from dolfinx_whitneygp.fine.physics.discrete.points import basis_at
from dolfinx_whitneygp.fine.physics.inputs.modes import InputModes
from dolfinx_whitneygp.program.graph import Graph

_VANISHES = 1e-12  # of the largest basis function: the round-off of one on a facet that it is off


class InputColumns:
    """The columns that one integral reads. Construction is collective.

    Args:
        modes: Those of all the form's inputs that are fields.
        features: Each as ``[input, side, component, *derivatives]``.
        points: The rule's points.

    Attributes:
        modes: As given.
        count: The number of columns.
    """

    def __init__(
        self, modes: Sequence[InputModes], features: list[list[int]], points: np.ndarray
    ) -> None:
        self.modes = modes
        self._features = features
        self._bases = [
            basis_at(modes[index].space.dofs.spaces[0], [feature], points)
            for index, _, *feature in features
        ]
        self.count = sum(self._width(modes[index]) for index, *_ in features)

    def at(self, entities: np.ndarray) -> Iterator[np.ndarray]:
        """For each feature its columns, ``(columns, entities, points)``."""
        for index, dofs, basis in self._evaluated(entities):
            modes = self.modes[index]
            values = modes.space.gathered(modes.vectors, dofs)
            if not modes.scale.logarithmic:
                yield np.einsum("kei,epi->kep", values, basis)
                continue
            yield basis.transpose(2, 0, 1)
            by_dof = values.transpose(2, 0, 1).reshape(-1, len(entities), 1)
            yield np.broadcast_to(by_dof, (len(by_dof), *basis.shape[:2]))

    def dofs_read(self, entities: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """For each feature its input, and the degrees of freedom that it depends on."""
        for index, dofs, basis in self._evaluated(entities):
            sizes = np.abs(basis).max(1)
            yield index, dofs[sizes > _VANISHES * sizes.max(1, keepdims=True)]

    def nodes(self, graph: Graph, first: int, amounts: Sequence[list[int]]) -> Iterator[int]:
        """Each feature, from the columns that start at ``first`` and each input's nodes of c."""
        for index, *_ in self._features:
            modes = self.modes[index]
            columns = [graph.leaf("data", first + k) for k in range(self._width(modes))]
            first += len(columns)
            factors = [graph.one, *amounts[index]]
            if not modes.scale.logarithmic:
                yield _combination(graph, factors, columns)
                continue
            count = len(columns) // (len(factors) + 1)
            by_dof = np.reshape(columns[count:], (count, -1)).tolist()
            values = [graph("exp", _combination(graph, factors, own)) for own in by_dof]
            yield _combination(graph, values, columns[:count])

    def _evaluated(self, entities: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each feature: its input, and the entities' degrees of freedom with their basis."""
        for (index, side, *_), evaluate in zip(self._features, self._bases):
            dofs, basis = self.modes[index].space.basis(evaluate, on_side(entities, side))
            yield index, dofs, basis[:, :, 0]

    @staticmethod
    def _width(modes: InputModes) -> int:
        if not modes.scale.logarithmic:
            return len(modes.vectors)
        return (len(modes.vectors) + 1) * modes.space.dofs.cell_dofs(0).shape[1]


def _combination(graph: Graph, factors: list[int], columns: list[int]) -> int:
    return graph.sum(graph("mul", f, c) for f, c in zip(factors, columns, strict=True))
