"""A form's integrals as the balance needs them: by port, and where two ports meet."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_whitneygp.fine.physics.balance import Balance, Component
from dolfinx_whitneygp.fine.physics.discrete.pieces import (
    CELL,
    FACET,
    Observed,
    Piece,
    among,
    measure_on,
    pieces,
    port_pairs,
)
from dolfinx_whitneygp.fine.space import FineSpace


def by_port(
    space: FineSpace,
    forms: list[ufl.Form],
    outputs: dict[str, Observed],
    balance: Balance,
    linear_in: Sequence[dolfinx.fem.Function],
) -> Iterator[Piece]:
    """The form's integrals, those on the boundary split by port; then the outputs'."""
    mesh = space.mesh
    ports = [port_pairs(space, name) for name in space.ports]

    def present(piece: Piece) -> bool:
        return piece.entities is None or bool(space.comm.allreduce(len(piece.entities)))

    for index, form in enumerate(forms):
        for piece in pieces(form, mesh, index, linear_in):
            parts = [piece]
            if piece.kind == FACET:
                port = np.full(len(piece.entities), -1)
                for number, pairs in enumerate(ports):
                    port[among(piece.entities, pairs)] = number
                parts = [
                    piece._replace(entities=piece.entities[port == n], number=n)
                    for n in range(-1, len(ports))
                ]
            elif piece.kind == CELL and _has_pointwise_flux(piece, form):
                for number, meeting in balance.corners.items():
                    pairs = ports[number][meeting & np.isin(ports[number][:, 0], piece.entities)]
                    flux = _normal_flux(piece, form.arguments()[0], balance.scalars)
                    if not isinstance(flux, ufl.classes.Zero):
                        degree = {"quadrature_degree": piece.metadata["quadrature_degree"] + 1}
                        corner = flux * measure_on(mesh, pairs, degree)
                        parts += [
                            p._replace(role="corner", number=number)
                            for p in pieces(corner, mesh, index)
                        ]
            yield from filter(present, parts)
    for number, output in enumerate(outputs.values()):
        for piece in pieces(output, mesh) if isinstance(output, ufl.Form) else ():
            if present(piece):
                yield piece._replace(role="output", number=number)


def _has_pointwise_flux(piece: Piece, form: ufl.Form) -> bool:
    """Data at quadrature points have no values on a facet, and a load has no flux."""
    if any(c.ufl_element().is_quadrature for c in form.coefficients()):
        return False
    gradients = ufl.algorithms.extract_type(piece.integrand, ufl.classes.Grad)
    return piece.share is None or any(map(ufl.algorithms.extract_arguments, gradients))


def _normal_flux(piece: Piece, test: Expr, scalars: list[Component]) -> Expr:
    """``F . n v`` of each scalar, for a cell integrand ``-F . grad v + s v``."""
    domain = test.ufl_function_space().ufl_domain()
    x = ufl.SpatialCoordinate(domain)
    normal = ufl.FacetNormal(domain)
    one = dolfinx.fem.Constant(domain, 1.0)
    result = ufl.zero()
    for scalar in scalars:
        if scalar.conserved and scalar.flux is None and scalar.field.space == piece.space:
            flat = scalar.field.start + scalar.component

            def tested(value: Expr, flat: int = flat) -> Expr:
                if test.ufl_shape:
                    value = ufl.as_vector([value * (i == flat) for i in range(len(test))])
                return ufl.replace(piece.integrand, {test: value})

            # Tested with x_i it is -F_i + s x_i, and tested with 1 it is s.
            flux = ufl.as_vector([tested(one) * x[i] - tested(x[i]) for i in range(len(x))])
            result += ufl.dot(flux, normal) * (test[flat] if test.ufl_shape else test)
    return result
