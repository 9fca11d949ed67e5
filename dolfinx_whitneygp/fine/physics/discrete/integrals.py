"""A UFL form's integrals as DOLFINx assembles them, each with the quadrature rule of FFCx.

FFCx sums the integrands that share a measure, and takes one rule for their sum. A `LinearProblem`
compiles ``a`` and ``L`` apart, and a blocked one each block of ``a``. So the residual

    F(u; v) = sum_j a_j(u_j, v) - L(v)

has two discrete readings: as one form, or with a rule for each of those parts.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ffcx.ir.representation import _group_integrands_by_quadrature_rule
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.core.expr import Expr

#: The `Share.block` of ``-L``.
RIGHT_HAND_SIDE = -1
#: A residual below this share of the boundary's reactions is a direct solver's round-off.
EXACT = 1e-9
#: Another reading is taken if it leaves less than this share of the residual. An iterative solver's
#: error is the same in both, and the quadrature's vanishes in the right one.
CLEARLY_LESS = 0.5


class Share(NamedTuple):
    """Which part of an affine integrand an integral is.

    Attributes:
        whole: The integrand.
        block: The index of the unknown that this part is linear in, or `RIGHT_HAND_SIDE`.
    """

    whole: Expr
    block: int


class Ruled(NamedTuple):
    """An integral with its quadrature rule.

    Attributes:
        integral: In index notation, with a tuple of subdomain ids. Its metadata name the rule.
        points: The rule's points on the reference entity.
        weights: Its weights.
        share: What it is a part of, if an integrand had to be split.
    """

    integral: ufl.Integral
    points: np.ndarray
    weights: np.ndarray
    share: Share | None = None


def ruled_integrals(form: ufl.Form, linear_in: Sequence[ufl.Coefficient] = ()) -> Iterator[Ruled]:
    """The integrals of a form, read as a linear problem in some unknowns, or else as one form."""
    for group in by_markers(form):
        markers = {i.integral_type(): i.subdomain_data() for i in group.integrals()}
        grouped = group_form_integrals(preprocess_form(group, False), group.ufl_domains(), False)
        for integral in grouped.integrals():
            marked = integral.reconstruct(subdomain_data=markers[integral.integral_type()])
            yield from _split(marked, linear_in)


def with_explicit_rules(
    form: ufl.Form, linear_in: Sequence[ufl.Coefficient] = ()
) -> list[ufl.Form]:
    """Forms that DOLFINx assembles by those rules, and whose sum is the form."""
    integrals = [
        ruled.integral.reconstruct(subdomain_id="everywhere" if number == "otherwise" else number)
        for ruled in ruled_integrals(form, linear_in)
        for number in ruled.integral.subdomain_id()
    ]
    return by_markers(ufl.Form(integrals))


def has_two_readings(form: ufl.Form, unknowns: Sequence[ufl.Coefficient]) -> bool:
    """Whether the form is affine in the unknowns, and a `LinearProblem` would take other rules."""
    integrals = preprocess_form(form, False).integrals()
    if any(_affine_parts(i.integrand(), unknowns) is None for i in integrals):
        return False
    return any(ruled.share for ruled in ruled_integrals(form, unknowns))


def vanishing(integrand: Expr, functions: Sequence[ufl.Coefficient]) -> Mapping[Expr, Expr]:
    """What `ufl.replace` needs to set functions and their derivatives to zero in an integrand."""
    gradients = extract_type(integrand, ufl.classes.Grad)
    own = [g for g in gradients if set(extract_coefficients(g)) & set(functions)]
    return {e: ufl.zero(*e.ufl_shape) for e in [*functions, *own]}


def by_markers(form: ufl.Form) -> list[ufl.Form]:
    """The form as forms with one set of markers for each type of integral, as DOLFINx needs.

    There are several if ``a`` and ``L`` have their own.
    """
    groups: dict[int, list[ufl.Integral]] = {}
    for kind in dict.fromkeys(i.integral_type() for i in form.integrals()):
        integrals = form.integrals_by_type(kind)
        numbered = [i for i in integrals if i.subdomain_id() != "everywhere"]
        markers = {id(i.subdomain_data()): i.subdomain_data() for i in numbered or integrals[:1]}
        for integral in integrals:
            key = id(integral.subdomain_data())
            if integral.subdomain_id() == "everywhere":
                key = next(iter(markers))
            marked = integral.reconstruct(subdomain_data=markers[key])
            groups.setdefault(list(markers).index(key), []).append(marked)
    return [ufl.Form(integrals) for integrals in groups.values()]


def _split(integral: ufl.Integral, unknowns: Sequence[ufl.Coefficient]) -> list[Ruled]:
    """The integral with its rule, or its affine parts if they have other rules."""
    whole = _with_rule(integral)
    if whole is None:
        return []
    parts = _affine_parts(integral.integrand(), unknowns) if unknowns else None
    found = []
    for block, integrand in (parts or {}).items():
        if ruled := _with_rule(integral.reconstruct(integrand)):
            found.append(ruled._replace(share=Share(integral.integrand(), block)))
    if all(np.array_equal(ruled.points, whole.points) for ruled in found):
        return [whole]
    return found


def _with_rule(integral: ufl.Integral) -> Ruled | None:
    """By FFCx's own analysis. None if the integrand vanishes on these cells."""
    alone = ufl.Form([integral.reconstruct(subdomain_id="everywhere")])
    (data,) = analyze_ufl_objects([alone], np.float64).form_data
    if not data.integral_data:
        return None
    (analysed,) = data.integral_data[0].integrals
    cell = integral.ufl_domain().ufl_cell()
    by_cell = _group_integrands_by_quadrature_rule(
        [analysed], data.argument_elements, integral.integral_type(), cell, False
    )
    (rule,) = (rule for rules in by_cell.values() for rule in rules)
    metadata = dict(analysed.metadata())
    del metadata["estimated_polynomial_degree"]
    points = np.array(rule.points, dtype=float)
    weights = np.array(rule.weights, dtype=float)
    return Ruled(integral.reconstruct(metadata=metadata), points, weights)


def _affine_parts(integrand: Expr, unknowns: Sequence[ufl.Coefficient]) -> dict[int, Expr] | None:
    """The parts that are not zero, by `Share.block`; None if the integrand is not affine."""

    def reads_unknown(expression: Expr) -> bool:
        return bool(set(extract_coefficients(expression)) & set(unknowns))

    if any(map(reads_unknown, extract_type(integrand, ufl.classes.Condition))):
        return None
    parts = {}
    for block, unknown in enumerate(unknowns):
        direction = ufl.Coefficient(unknown.ufl_function_space())
        slope = expand_derivatives(ufl.derivative(integrand, unknown, direction))
        if reads_unknown(slope):
            return None
        parts[block] = ufl.replace(slope, {direction: unknown})
    parts[RIGHT_HAND_SIDE] = ufl.replace(integrand, vanishing(integrand, unknowns))
    return {block: part for block, part in parts.items() if not isinstance(part, ufl.classes.Zero)}
