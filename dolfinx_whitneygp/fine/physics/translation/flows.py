"""The flow through a port, where a form's divergence has a weight.

Tested with 1, a multiplier's equation has a term that is linear in its flux field u. If that is

    div(W^T u) = W : grad u + (div W) . u,

then what the form conserves is the flow ``u . W n``, and not ``u . n``. In cylindrical coordinates
W is ``2 pi r I``; on a mapped domain it is the map's cofactor. A mere factor on ``div u`` only
scales the equation, and leaves the flow plain.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.core.expr import Expr

from dolfinx_whitneygp.errors import warn
from dolfinx_whitneygp.fine import matrices
from dolfinx_whitneygp.fine.physics.balance import Balance
from dolfinx_whitneygp.fine.physics.declared.declaration import Physics, compiled
from dolfinx_whitneygp.fine.physics.discrete.integrals import vanishing
from dolfinx_whitneygp.fine.physics.discrete.pieces import (
    CELL,
    Piece,
    all_entities,
    facet_pairs,
    measure_on,
    pieces,
    port_pairs,
)
from dolfinx_whitneygp.fine.physics.discrete.unknown import Field, Unknown, has_piola_map
from dolfinx_whitneygp.fine.physics.translation.lowering import Unsupported, lower_with_constants
from dolfinx_whitneygp.fine.physics.translation.multipliers import stand_in, substituted
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import extent
from dolfinx_whitneygp.program.routine import pointwise

#: Relative difference up to which two integrals count as equal. It allows for the quadrature of a
#: weight that is no polynomial, and is far below the variation of any real coefficient.
_EQUAL = 1e-6
_DEGREE = {"quadrature_degree": 6}


class Divergence(NamedTuple):
    """A term that is linear in a vector field.

    Attributes:
        physics: The problem.
        field: What stands for the field in the integrands.
        parts: Each integrand, with this rank's cells that it is integrated over.
    """

    physics: Physics
    field: ufl.Coefficient
    parts: list[tuple[Expr, np.ndarray]]

    def at(self, value: Expr, gradient: Expr) -> Iterator[tuple[Expr, np.ndarray]]:
        """The parts for these values of the field and of its gradient, but those that vanish."""
        mapping = {self.field: value, ufl.grad(self.field): gradient}
        for integrand, cells in self.parts:
            if not isinstance(result := ufl.replace(integrand, mapping), ufl.classes.Zero):
                yield result, cells

    def along(self, u: Expr, direction: Expr) -> Iterator[tuple[Expr, np.ndarray]]:
        """The parts of ``u . W direction``."""
        return self.at(0 * u, ufl.outer(u, direction) if u.ufl_shape else u * direction)

    def of_unit_gradient(self) -> Iterator[tuple[Expr, np.ndarray]]:
        """The parts of the trace of W."""
        shape = self.field.ufl_shape
        return self.at(ufl.zero(*shape), ufl.Identity(shape[0]) if shape else ufl.as_vector([1.0]))


class Flow(NamedTuple):
    """A multiplier's weighted flow.

    Attributes:
        divergence: The term that has the weight.
        sign: That of the weight.
        like_forces: Whether the multiplier has this very weight in the flux field's equation.
    """

    divergence: Divergence
    sign: float
    like_forces: bool


def weighted_flows(physics: Physics, unknown: Unknown, pairs: list[list[int]]) -> dict[int, Flow]:
    """By the index of their field, the multipliers whose flow has a weight. Collective.

    The weight is the constraint's. If that is scaled by a coefficient, as in ``lambda(x) div u``,
    it is the weight of the multiplier's own term in the flux field's equation.
    """
    flows = {}
    for index, other in pairs:
        multiplier = unknown.fields[index]
        flux = unknown.fields[other]
        constraint = _coupling(physics, multiplier, flux, multiplier)
        if physics.moves and not has_piola_map(flux.element):
            flows[index] = Flow(_plain(physics, flux), 1.0, False)  # the facets themselves move
        if not _has_weight(constraint):
            continue
        force = _coupling(physics, flux, multiplier, multiplier)
        found = next(filter(_is_conserved, filter(_has_weight, [constraint, force])), None)
        if found is None and _varies(constraint):
            warn(
                "The divergence in the form has a weight that varies, but is not that of a flux, "
                "as div(r u) is in cylindrical coordinates. Its flux at a port is the plain "
                "integral of the normal component. For another flow, declare an output."
            )
        if found is None:
            continue
        size, theirs = (_integral(physics, d.of_unit_gradient()) for d in (found, force))
        like_forces = bool(np.isclose(abs(theirs), abs(size), _EQUAL, 0))
        flows[index] = Flow(found, float(np.sign(size)), like_forces)
    return flows


def flow_pieces(
    space: FineSpace, physics: Physics, balance: Balance, row: int, divergence: Divergence
) -> Iterator[Piece]:
    """The weighted flow of one of the balance's scalars through each port. Collective.

    A mixed form also gets a piece on the cells for its flux field, tested with ``tau`` and q:
    ``u . W tau`` and ``q div(W^T u)``.
    """
    mesh = space.mesh
    scalar = balance.scalars[row]
    assert scalar.flux is not None
    u = scalar.flux.of(physics.functions[scalar.flux.space])
    for port, name in enumerate(space.ports):
        pairs = port_pairs(space, name)
        for integrand, cells in divergence.along(u, ufl.FacetNormal(mesh)):
            own = pairs[np.isin(pairs[:, 0], cells)]
            if space.comm.allreduce(len(own)):
                for piece in pieces(integrand * measure_on(mesh, own), mesh):
                    yield piece._replace(role="flow", number=port * len(balance.scalars) + row)
    if len(balance.scalars) == 1:
        tau, q = (
            f.of(ufl.TestFunction(physics.functions[f.space].function_space))
            for f in (scalar.flux, scalar.field)
        )
        direction = tau if tau.ufl_shape else ufl.as_vector([tau])
        tested = [(scalar.flux, divergence.along(u, direction))]
        tested += [(scalar.field, divergence.at(q * u, q * ufl.grad(u)))]
        for field, parts in tested:
            for integrand, cells in parts:
                for piece in pieces(integrand * measure_on(mesh, cells), mesh, field.space):
                    yield piece._replace(role="flow")


def scaled(divergence: Divergence, factor: float) -> Divergence:
    """The term times a number."""
    return divergence._replace(parts=[(factor * part, cells) for part, cells in divergence.parts])


def _plain(physics: Physics, flux: Field) -> Divergence:
    """``div u``."""
    field = stand_in(physics, flux)
    return Divergence(physics, field, [(_divergence(field), all_entities(physics.mesh, CELL))])


def _divergence(field: Expr) -> Expr:
    return expand_derivatives(matrices.divergence(field))


def _coupling(physics: Physics, equation: Field, variable: Field, multiplier: Field) -> Divergence:
    """One field's cell integrands, differentiated by another field about zero.

    The number 1 takes the place of the multiplier, be it as test function or as direction.
    """
    state = stand_in(physics, variable)
    test = stand_in(physics, equation)
    direction = stand_in(physics, variable)
    one, field = (test, direction) if multiplier is equation else (direction, test)
    found = []
    for piece in pieces(physics.forms[equation.space], physics.mesh):
        if piece.kind == CELL:
            integrand = substituted(physics, piece.integrand, equation, test, [(variable, state)])
            slope = expand_derivatives(ufl.derivative(integrand, state, direction))
            slope = ufl.replace(slope, {**vanishing(slope, [state, one]), one: 1.0})
            if physics.step.constant is not None:
                slope = ufl.replace(slope, {physics.step.constant: 1.0})
            found.append((slope, piece.entities))
    return Divergence(physics, field, found)


def _has_weight(divergence: Divergence) -> bool:
    """Whether it is more than a factor times ``div u``, at random values of all that it reads."""
    field = divergence.field
    rng = np.random.default_rng(0)
    for integrand, _ in divergence.parts:
        try:
            lowering, roots, inputs = lower_with_constants([field], [integrand, _divergence(field)])
        except Unsupported:
            return True
        program = lowering.graph.program(roots)
        x, data = (rng.uniform(0.5, 1.5, len(leaves)) for leaves in (inputs, lowering.data))
        state = rng.normal(size=(len(lowering.features), 2))
        ours, theirs = pointwise(program, input=x, data=data, state=state)
        if not np.allclose(ours * theirs[::-1], (ours * theirs[::-1])[::-1], _EQUAL, 0):
            return True
    return False


def _varies(divergence: Divergence) -> bool:
    """Whether it reads the position, or another Function than its field."""
    kinds = ufl.SpatialCoordinate, ufl.Coefficient
    return any(extract_type(part, kinds) - {divergence.field} for part, _ in divergence.parts)


def _is_conserved(divergence: Divergence) -> bool:
    """Whether the divergence theorem holds for it, on a field with no symmetry. Collective."""
    physics = divergence.physics
    mesh = physics.mesh
    x = ufl.SpatialCoordinate(mesh)
    coefficients = [c for part, _ in divergence.parts for c in extract_coefficients(part)]
    if any(c.ufl_element().is_quadrature for c in coefficients):  # no values on a facet
        return False
    low, high = extent(mesh.comm, mesh.geometry.x[:, : len(x)].T)
    length = float(np.linalg.norm(high - low))
    slopes = np.random.default_rng(0).uniform(0.5, 1.5, (len(x), len(x))) / length
    u = ufl.as_matrix(slopes.tolist()) * (x - ufl.as_vector((low - length).tolist()))
    u = u if divergence.field.ufl_shape else u[0]
    walls = facet_pairs(mesh)
    through = [
        (integrand, walls[np.isin(walls[:, 0], cells)])
        for integrand, cells in divergence.along(u, ufl.FacetNormal(mesh))
    ]
    inside = _integral(physics, divergence.at(u, ufl.grad(u)))
    return bool(abs(_integral(physics, through) - inside) < _EQUAL * abs(inside))


def _integral(physics: Physics, parts: Iterable[tuple[Expr, np.ndarray]]) -> float:
    """The sum of some integrands, each over its entities. Collective."""
    mesh = physics.mesh
    forms = [compiled(physics, part * measure_on(mesh, where, _DEGREE)) for part, where in parts]
    return float(mesh.comm.allreduce(sum(map(dolfinx.fem.assemble_scalar, forms))))
