"""Find the fields of a form that are Lagrange multipliers, such as the pressure of a flow."""

from __future__ import annotations

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from dolfinx_whitneygp.fine.physics.declared.declaration import Physics
from dolfinx_whitneygp.fine.physics.discrete.unknown import Field, Unknown, entries_of_tensor


def multipliers(physics: Physics, unknown: Unknown) -> list[list[int]]:
    """Pairs of indices: a scalar field, and the field whose divergence its equation constrains.

    That equation reads the other field's derivatives, and has no diffusion of its own. If it has
    one, as a stabilisation gives it, then it must state no more than that divergence.
    """
    fields = unknown.fields
    mesh = unknown.mesh
    found = []
    if len(fields) == 1:
        return []
    vector = () if mesh.geometry.dim == 1 else (mesh.geometry.dim,)
    equations = [_Equation(physics, field, fields) for field in fields]
    for index, (field, equation) in enumerate(zip(fields, equations)):
        for other, flux in enumerate(fields):
            if field.shape or field.element.is_real or other == index or flux.shape != vector:
                continue
            if not equation.differentiates(flux, test_too=False):
                continue
            if not equation.differentiates(field, test_too=True):
                if vector or not equations[other].differentiates(flux, test_too=True):
                    found.append([index, other])
            elif vector and equation.is_a_divergence(flux):
                found.append([index, other])
    return [pair for i, pair in enumerate(found) if pair[0] not in [p[0] for p in found[:i]]]


def stand_in(physics: Physics, field: Field) -> ufl.Coefficient:
    """A symbol for a field alone."""
    return ufl.Coefficient(ufl.FunctionSpace(physics.mesh.ufl_domain(), field.element))


def substituted(
    physics: Physics, integrand: Expr, equation: Field, test: Expr, trials: list[tuple[Field, Expr]]
) -> Expr:
    """An integrand with ``test`` as one field's test function, and zero as the other fields'.

    ``trials`` has expressions to put in the place of some fields of the unknown.
    """
    argument = physics.forms[equation.space].arguments()[0]
    mapping = {argument: _with(0 * argument, [(equation, test)])}
    for space, function in enumerate(physics.functions):
        mapping[function] = _with(function, [pair for pair in trials if pair[0].space == space])
    return expand_derivatives(ufl.replace(integrand, mapping))


class _Equation:
    """The cell integrals that are tested with one field."""

    def __init__(self, physics: Physics, field: Field, fields: list[Field]) -> None:
        self._physics = physics
        self._field = field
        self._fields = fields
        self._constant = ufl.Constant(physics.mesh.ufl_domain())

    def differentiates(self, other: Field, test_too: bool) -> bool:
        """Whether an integrand reads another field's derivatives.

        With ``test_too`` it must also read the test function's. Otherwise that is a constant.
        """
        physics = self._physics
        test = stand_in(physics, self._field) if test_too else self._constant
        trial = stand_in(physics, other)
        for integrand in self._integrands(test, {id(other): trial}):
            read = {node.ufl_operands[0] for node in extract_type(integrand, ufl.classes.Grad)}
            if trial in read and (not test_too or test in read):
                return True
        return False

    def is_a_divergence(self, flux: Field) -> bool:
        """Whether, tested with a constant, it is linear in ``flux`` and reads no other field."""
        physics = self._physics
        trial = stand_in(physics, flux)
        others = {id(f): stand_in(physics, f) for f in self._fields if f is not flux}
        for integrand in self._integrands(self._constant, others | {id(flux): trial}):
            read = ufl.algorithms.extract_coefficients(integrand)
            slope = ufl.derivative(integrand * ufl.dx(physics.mesh), trial)
            if any(f in read for f in (*others.values(), *physics.previous)):
                return False
            if trial in expand_derivatives(slope).coefficients():
                return False
        return True

    def _integrands(self, test: Expr, trials: dict[int, Expr]) -> list[Expr]:
        """With stand-ins for the test function, and for some fields by their ``id``."""
        physics = self._physics
        own = [(field, trials[id(field)]) for field in self._fields if id(field) in trials]
        integrals = physics.forms[self._field.space].integrals_by_type("cell")
        return [substituted(physics, i.integrand(), self._field, test, own) for i in integrals]


def _with(whole: Expr, parts: list[tuple[Field, Expr]]) -> Expr:
    """A function on a space, with other expressions for some of its fields."""
    for field, value in parts:
        if not field.path:
            return value
        entries = list(whole)
        new = entries_of_tensor(value)
        entries[field.start : field.start + len(new)] = new
        whole = ufl.as_vector(entries)
    return whole
