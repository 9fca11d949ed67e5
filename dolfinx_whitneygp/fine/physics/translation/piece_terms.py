"""From a `Piece` of the user's form to a `Term`: a program, with its data at the points."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments

from dolfinx_whitneygp.fine.physics.declared.declaration import Physics
from dolfinx_whitneygp.fine.physics.discrete.pieces import (
    CELL,
    SHAPES,
    Piece,
    all_entities,
    on_side,
)
from dolfinx_whitneygp.fine.physics.discrete.points import at_points
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.inputs.modes import InputModes
from dolfinx_whitneygp.fine.physics.inputs.space import NODES
from dolfinx_whitneygp.fine.physics.terms import NEXT, Integral, Term
from dolfinx_whitneygp.fine.physics.translation.lowering import (
    Declared,
    Feature,
    Fixed,
    Lowering,
    Unsupported,
)
from dolfinx_whitneygp.fine.physics.translation.motion import pulled_back
from dolfinx_whitneygp.program.derivative import partials
from dolfinx_whitneygp.program.program import MAX_NODES

_MOST_NODES = MAX_NODES // 20  # the derivatives must fit too
_MEASURES = {"vertex": "dP", "ridge": "dr"}


class PieceTerms:
    """Makes the terms of one `Physics`. The calls are collective.

    Args:
        physics: The user's objects.
        unknown: Their degrees of freedom.
        declared: The inputs that are numbers.
        varying: Those that are fields.
    """

    def __init__(
        self, physics: Physics, unknown: Unknown, declared: Declared, varying: Sequence[InputModes]
    ) -> None:
        self._physics = physics
        self._unknown = unknown
        self._declared = declared
        self._varying = varying
        self._symbols = list(physics.varying.values())
        self._displacement = None
        for index, modes in enumerate(varying):
            if modes.space.facts.kind == NODES:
                self._displacement = ufl.Coefficient(modes.space.dofs.spaces[0])
                self._symbols[index] = self._displacement

    def __call__(self, piece: Piece) -> Term:
        """The term of a piece.

        Raises:
            Unsupported: If no program can hold it.
        """
        text = str(piece.integrand)
        text = f"the term {text[:150]}{'...' * (len(text) > 150)}"
        if piece.kind not in SHAPES:
            measure = _MEASURES.get(piece.kind, piece.kind)
            raise Unsupported(f"{text} is a {measure} ({piece.kind.replace('_', ' ')}) integral")
        try:
            return self._integral(piece)
        except (Unsupported, RecursionError) as error:
            raise Unsupported(f"{text} has {error}") from None

    def update(self, index: int) -> Term:
        """The next value of a local Function of the history.

        Raises:
            ValueError: If no program can hold it.
        """
        function = self._physics.previous[index]
        V = function.function_space
        what = f"The next value of {function.name!r}"
        if V.ufl_element().is_mixed or not V.element.interpolation_ident:
            raise ValueError(
                f"{what} is no sum of u and its copies, and {V.ufl_element()} has no plain values "
                "at nodes. Keep each field of it in a Lagrange, DG or quadrature element."
            )
        value = expand_derivatives(self._physics.updates[index])
        points = np.array(V.element.interpolation_points, float)
        cells = all_entities(V.mesh, CELL)
        piece = Piece(value, CELL, cells, {}, points, np.ones(len(points)), 0, None, NEXT, index)
        components: Iterable[tuple[int, ...]] = np.ndindex(value.ufl_shape)
        if V.ufl_element().is_symmetric:
            components = [(i, j) for i in range(value.ufl_shape[0]) for j in range(i + 1)]
        try:
            if self._displacement is not None:
                value = pulled_back(value, None, self._displacement)
            lowering = self._lowering(0)
            return self._term(piece, lowering, [lowering(value, own, {}) for own in components])
        except (Unsupported, RecursionError) as error:
            raise ValueError(f"{what} has {error}, which is not supported. Rewrite it.") from None

    def _lowering(self, space: int) -> Lowering:
        states = [*self._physics.functions, *self._physics.previous]
        return Lowering(states, self._declared, space, self._symbols)

    def _integral(self, piece: Piece) -> Term:
        integrand = piece.integrand
        if self._displacement is not None:
            integrand = pulled_back(integrand, piece.kind, self._displacement)
        lowering = self._lowering(piece.space)
        graph = lowering.graph
        root = lowering(integrand, (), {})
        tests = [graph.leaf("test", k) for k in lowering.features.values()]
        factors = [partials(graph, [root], test)[0] for test in tests]
        factors.append(graph.zero if extract_arguments(integrand) else root)
        return self._term(piece, lowering, factors)

    def _term(self, piece: Piece, lowering: Lowering, factors: list[int]) -> Term:
        graph = lowering.graph
        if len(graph.below(factors)) > _MOST_NODES:
            raise Unsupported(f"over {_MOST_NODES:,} operations")

        fixed = [key for key in lowering.data if isinstance(key, Fixed)]
        varying = [key for key in lowering.data if isinstance(key, Feature)]
        columns = enumerate(list[Fixed | Feature]([*fixed, *varying]))
        in_order = {graph.leaf("data", lowering.data[key]): ["data", i] for i, key in columns}
        integral = Integral(
            piece.kind,
            piece.role,
            piece.number,
            piece.points,
            piece.weights,
            [[f.function, f.component, *f.derivatives] for f in lowering.features],
            len(fixed),
            graph.program(factors, in_order),
            [k for feature, k in lowering.features.items() if feature.side],
            [[f.function, f.side, f.component, *f.derivatives] for f in varying],
        )
        return Term(
            integral, self._unknown, piece.entities, self._data(piece, fixed), self._varying
        )

    def _data(self, piece: Piece, fixed: list[Fixed]) -> np.ndarray:
        """The fixed data at a piece's points, ``(columns, entities, points)``."""
        physics = self._physics
        data = np.zeros((len(fixed), len(piece.entities), len(piece.weights)))
        for side in sorted({column.side for column in fixed}):
            own = [i for i, column in enumerate(fixed) if column.side == side]
            expressions = [fixed[i].expression for i in own]
            try:
                evaluate = at_points(physics.mesh, expressions, piece.points, physics.entity_maps)
            except Exception as error:
                raise Unsupported(f"data that FFCx cannot evaluate ({error})") from None
            data[own] = evaluate(on_side(piece.entities, side)).transpose(2, 0, 1)
        return data
