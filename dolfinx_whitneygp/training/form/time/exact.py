"""Which parts of a form in time are projected exactly, and which are left to a few points.

A rule with positive weights keeps what holds at each point: a symmetric tangent, a positive mass.
It keeps that only of the whole integrand, and not of what a polynomial leaves of it. And it cannot
keep what holds only in the integral, as convection's neutrality in energy does.
"""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.fine.physics.balance import EQUATION
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.terms import Term
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.program.derivative import partials
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.training.form.galerkin.project import Parts
from dolfinx_whitneygp.training.form.galerkin.rest import Rest

_RESIDUALS = 4  # that a usual step evaluates
_POINTS_A_MODE = 10  # about what a quadrature of a quadratic form needs
#: The work of a step, in modes cubed, if 0, 1 or 2 of a product's factors are of the history.
#: A symmetric product has half the pairs, and only the first is redone for each residual.
_PASSES_OF_A_TENSOR = (_RESIDUALS / 2, 1, 1 / 2)
_MOST_ENTRIES = 2**23  # of the tensors, 64 MB: every rank has them, and every fold its own
_MOST_OF_CONVECTION = 2**26  # the same for convection, which no few points keep stable
_CANCELS = 0.5  # of a polynomial's slope: a rule that doubled such a rest would leave none
_SYMMETRIC = 1e-9  # of a tangent: an asymmetry that is round-off


def exact_parts(form: FineForm, vectors: int, columns: np.ndarray, x: np.ndarray) -> Parts:
    """The form's `Parts`, with tensors where they are cheaper or safer than points. Collective.

    Args:
        form: The problem.
        vectors: The size of the span.
        columns: A few steps, as from `FineForm.state`, at which a rest's safety is checked.
        x: Their inputs, each row with its rate ``1 / dt``.
    """
    linear = Parts(form)
    if not linear.nonlinear:
        return linear
    everything = Parts(form, form.terms)
    left = {rest.term for rest in everything.nonlinear}
    quadratic = {term for term in form.terms if term.integral.role not in EQUATION} - left
    pairings = [(key, own) for key, own in everything.quadratic.items() if not key.is_output]
    entries = sum(len(own.factors.results) for _, own in pairings) * vectors**3
    by_tensors = vectors * sum(
        len(own.factors.results) * _PASSES_OF_A_TENSOR[(key.left > 0) + (key.right > 0)]
        for key, own in pairings
    )
    by_points = _RESIDUALS * _POINTS_A_MODE * max(rest.features for rest in linear.nonlinear)
    is_polynomial = not any(term.integral.role in EQUATION for term in left)
    if is_polynomial and by_tensors <= by_points and entries <= _MOST_ENTRIES:
        quadratic |= {term for term in form.terms if term.integral.role in EQUATION}
    elif entries <= _MOST_OF_CONVECTION:
        for products in (products for _, own in pairings for products in own.terms):
            if any(_is_convection(products.term, entry[1:]) for entry in products.entries):
                quadratic.add(products.term)
    parts = Parts(form, quadratic)
    whole = [rest.term for rest in parts.nonlinear if _is_unsafe(form, rest, columns, x)]
    return Parts(form, quadratic, whole) if whole else parts


def _is_convection(term: Term, features: tuple[int, ...]) -> bool:
    """Whether a product of a test feature and two of the field has one derivative in all."""
    own = term.integral.features
    return sum(len(own[k]) - 2 for k in features if k < len(own)) == 1


def _is_unsafe(form: FineForm, rest: Rest, columns: np.ndarray, x: np.ndarray) -> bool:
    """Whether a rest takes most of its polynomial's stiffness or mass away, or spoils a symmetry.

    A term that joins several fields keeps its polynomial, which has their constraints. Collective.
    """
    term = rest.term
    features = term.integral.features
    new = [k for k, feature in enumerate(features) if feature[0] < term.spaces]
    fields = {id(form.balance.scalars[form.scalar_of(features[k])].field) for k in new}
    if term.integral.role not in EQUATION or len(fields) != 1:
        return False
    graph = Graph()
    slopes = list[int]()  # the tangent of the whole integrand, and then that of the rest
    for program in (term.integral.program, rest.program):
        roots = graph.read(program)
        for k in new:
            slopes += partials(graph, [roots[i] for i in new], graph.leaf("state", k))
    if slopes[: len(new) ** 2] == slopes[len(new) ** 2 :]:
        return False
    matters = [len(features[k]) > 2 or term.integral.role == "stored" for k in new]
    program = graph.program(slopes)
    sums = np.zeros(4)
    for block in term.blocks(len(x) * len(new)):
        tables = np.nan_to_num(block.evaluate(program, columns, x), posinf=0, neginf=0)
        whole, own = tables.reshape(2, len(new), len(new), -1)
        polynomial, left = (table.diagonal()[:, matters] for table in (whole - own, own))
        cancels = (polynomial * left < -_CANCELS * polynomial**2) & (polynomial != 0)
        asymmetries = (np.abs(table - table.swapaxes(0, 1)).sum() for table in (whole, own))
        sums += [cancels.sum(), np.abs(whole).sum(), *asymmetries]
    cancelled, size, of_whole, of_rest = total(form.space.comm, sums)
    return bool(cancelled or of_whole <= _SYMMETRIC * size < of_rest)
