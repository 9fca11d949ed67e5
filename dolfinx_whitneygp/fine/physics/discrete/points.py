"""Expressions and basis functions at the quadrature points of cells or facets."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

#: From cells or ``(cell, local facet)`` pairs to values ``(entities, points, expressions, ...)``.
Evaluate = Callable[[np.ndarray], np.ndarray]


def at_points(
    mesh: dolfinx.mesh.Mesh,
    expressions: list[Expr],
    points: np.ndarray,
    entity_maps: list[dolfinx.mesh.EntityMap] | None = None,
) -> Evaluate:
    """Compile scalars, for their values at some points of the reference entity. Collective."""
    vector = ufl.as_vector(expressions)
    ends = points.shape[1] == 0
    if ends:  # the facets of an interval are its two ends
        along = ufl.as_vector([ufl.sign(ufl.JacobianDeterminant(mesh))])
        sides = ({ufl.FacetNormal(mesh): s * along, ufl.FacetArea(mesh): 1.0} for s in (-1, 1))
        vector = ufl.as_tensor([ufl.replace(vector, side) for side in sides])
        points = np.array([[0.0], [1.0]])
    mesh.topology.create_entity_permutations()
    compiled = dolfinx.fem.Expression(vector, points, mesh.comm, entity_maps=entity_maps)

    def evaluate(entities: np.ndarray) -> np.ndarray:
        if not ends:
            return compiled.eval(mesh, np.ascontiguousarray(entities))
        both = compiled.eval(mesh, np.ascontiguousarray(entities[:, 0]))
        return both[np.arange(len(entities)), entities[:, 1], entities[:, 1]][:, None]

    return evaluate


def basis_at(
    V: dolfinx.fem.FunctionSpace, features: Sequence[Sequence[int]], points: np.ndarray
) -> Evaluate:
    """As `at_points`, for some ``[component, *derivatives]`` of each basis function. Collective."""
    test = ufl.TestFunction(V)
    return at_points(V.mesh, [component_of(test, *feature) for feature in features], points)


def component_of(function: Expr, component: int, *derivatives: int) -> Expr:
    """One entry of a function, counted row by row, or a derivative of that."""
    if function.ufl_shape:
        function = function[tuple(map(int, np.unravel_index(component, function.ufl_shape)))]
    return function.dx(*derivatives) if derivatives else function
