"""An integrand on a mesh whose nodes have moved, as one on the mesh before they did.

The nodes move by a field d in the geometry's own element. With ``F = I + grad d``,

    x -> x + d        grad f -> (grad f) F^-1        dx -> det F dx        n ds -> det F F^-T n ds

and a Piola-mapped function takes the map of F. That is exact, at each quadrature point.
"""

from __future__ import annotations

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr

from dolfinx_whitneygp.fine.physics.discrete.pieces import CELL
from dolfinx_whitneygp.fine.physics.discrete.unknown import entries_of_tensor, has_piola_map
from dolfinx_whitneygp.fine.physics.translation.lowering import Unsupported

_SIZES = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


def pulled_back(integrand: Expr, kind: str | None, displacement: ufl.Coefficient) -> Expr:
    """The integrand of one kind of integral, with the measure's change in it; or any value.

    Raises:
        Unsupported: If it has a geometric quantity that `F` does not give.
    """
    motion = _Motion(displacement)
    leaves = classes.FormArgument, classes.Grad, classes.GeometricQuantity
    mapping = {e: motion.moved(e) for e in extract_type(integrand, leaves)}
    measure = 1.0 if kind is None else motion.volume if kind == CELL else motion.area
    return expand_derivatives(ufl.replace(integrand, mapping) * measure)


class _Motion:
    """The map ``x + d``.

    Attributes:
        volume: The ratio of volumes.
        area: That of a facet's areas.
    """

    def __init__(self, displacement: ufl.Coefficient) -> None:
        self._displacement = displacement
        self._domain = ufl.domain.extract_unique_domain(displacement)
        self._gradient = ufl.Identity(len(displacement)) + ufl.grad(displacement)
        self._inverse = ufl.inv(self._gradient)
        self.volume = ufl.det(self._gradient)
        normal = self._inverse.T * ufl.FacetNormal(self._domain)
        length = ufl.sqrt(ufl.dot(normal, normal))
        self._normal = normal / length
        self.area = self.volume * length

    def moved(self, e: Expr) -> Expr:
        """A function, a derivative of one, or a geometric quantity."""
        if isinstance(e, classes.Grad):
            gradient = ufl.grad(self.moved(e.ufl_operands[0]))
            return expand_derivatives(ufl.dot(gradient, self._inverse))
        if isinstance(e, classes.FormArgument):
            return expand_derivatives(self._mapped(e, e.ufl_element()))
        return expand_derivatives(self._geometric(e))

    def _mapped(self, function: Expr, element: ufl.AbstractFiniteElement) -> Expr:
        if not has_piola_map(element):
            return function
        if element.is_mixed:
            parts = map(self._mapped, ufl.split(function), element.sub_elements)
            return ufl.as_vector([entry for part in parts for entry in entries_of_tensor(part)])
        contravariant = self._gradient / self.volume
        covariant = self._inverse.T
        match element.pullback:
            case ufl.pullback.ContravariantPiola():
                return contravariant * function
            case ufl.pullback.CovariantPiola():
                return covariant * function
            case ufl.pullback.L2Piola():
                return function / self.volume
            case ufl.pullback.DoubleContravariantPiola():
                return contravariant * function * contravariant.T
            case ufl.pullback.DoubleCovariantPiola():
                return covariant * function * covariant.T
        raise Unsupported(f"the map {element.pullback} on a mesh whose nodes move")

    def _geometric(self, e: Expr) -> Expr:
        is_affine = self._domain.is_piecewise_linear_simplex_domain()
        match e:
            case classes.SpatialCoordinate():
                return e + self._displacement
            case classes.FacetNormal():
                return self._normal
            case classes.Jacobian():
                return self._gradient * e
            case classes.JacobianInverse():
                return e * self._inverse
            case classes.JacobianDeterminant():
                return self.volume * e
            case classes.CellVolume() if is_affine:
                return self.volume * e
            case classes.FacetArea() if is_affine:
                return self.area * e
            case classes.CellEdgeVectors() | classes.FacetEdgeVectors() if is_affine:
                return e * self._gradient.T
        if isinstance(e, _SIZES) and is_affine:
            lowered = apply_geometry_lowering(e, (classes.CellVolume,))
            read = extract_type(lowered, classes.GeometricQuantity)
            return ufl.replace(lowered, {quantity: self.moved(quantity) for quantity in read})
        raise Unsupported(f"{type(e).__name__} on a mesh of these cells whose nodes move")
