"""Test the form with the span: its polynomial part once, and the rest at any states.

    integrand = sum factor(inputs) coefficient(position) (one or two features of the field) + rest

The sum becomes `Matrices` and `Tensors`, exactly. The rest is left to `cubature`.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.terms.form import Matrices
from dolfinx_whitneygp.circuit.terms.tensors import Tensors
from dolfinx_whitneygp.fine.physics.balance import EQUATION
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.null_space import compatible
from dolfinx_whitneygp.fine.physics.terms import Block, Term
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.program.graph import STATE, Graph
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.program.routine import pointwise
from dolfinx_whitneygp.training.form.galerkin.lifts import Lifts
from dolfinx_whitneygp.training.form.galerkin.rest import Rest, local_spaces
from dolfinx_whitneygp.training.form.galerkin.splitting import Split, split
from dolfinx_whitneygp.training.form.galerkin.trial import Trial

_PAIRS_A_VECTOR = 32  # a block has several arrays of a vector's every feature, but one of pairs


class Products(NamedTuple):
    """Summands ``factor(inputs) * coefficient(data) * test feature * trial features`` of a term.

    Attributes:
        term: The term.
        entries: For each summand its factor, its test feature and its trial features.
        coefficients: Gives each one's coefficient.
    """

    term: Term
    entries: list[tuple[int, ...]]
    coefficients: Program

    def on(self, block: Block) -> list[np.ndarray]:
        """The coefficients at a block's points."""
        return pointwise(self.coefficients, data=block.data)


class Polynomial(NamedTuple):
    """The summands of one degree in each term, and the program that gives their factors."""

    terms: list[Products]
    factors: Program


class Pairing(NamedTuple):
    """Whether some products are of outputs, and the two parts of `Trial` that they multiply."""

    is_output: bool
    left: int
    right: int


class _Summand(NamedTuple):
    """One of `Products`, whose factor and coefficient are nodes."""

    term: Term
    factor: int
    features: tuple[int, ...]
    coefficient: int


class Parts:
    """The terms of a form, each split into a polynomial and a rest. Not collective.

    Args:
        form: The problem.
        quadratic: The terms whose polynomial is of the second degree. Others' is of the first.
        whole: The terms of which only the loads are split off. All that depends on the field is
            then their rest, as it is in any term that reads a local history.

    Attributes:
        linear: The summands up to the first degree. Their first factor is 1.
        quadratic: Those of the second, by the terminals and the parts of `Trial` that they join.
        nonlinear: The terms that have a rest.
    """

    def __init__(
        self, form: FineForm, quadratic: Collection[Term] = (), whole: Collection[Term] = ()
    ) -> None:
        graph = Graph()
        parts = {}
        for term in form.terms:
            roots = graph.read(term.integral.program)
            parts[term] = split(graph, roots, 2 if term in quadratic else 1)
            if term in whole or any(local_spaces(form, term, term.integral.program)):
                parts[term] = [
                    Split({}, root) if graph.depends[root] & STATE else part
                    for root, part in zip(roots, parts[term])
                ]
        groups: dict[Pairing | None, list[_Summand]] = {None: []}
        for term, own in parts.items():
            for pairing, summand in _summands(form, graph, term, own):
                groups.setdefault(pairing, []).append(summand)
        self.linear = _polynomial(graph, groups[None], {graph.one: 0})
        self.quadratic = {key: _polynomial(graph, own, {}) for key, own in groups.items() if key}
        self.nonlinear = [
            Rest(form, term, graph.program([part.rest for part in own]))
            for term, own in parts.items()
            if any(part.rest != graph.zero for part in own)
        ]


def _summands(
    form: FineForm, graph: Graph, term: Term, parts: list[Split]
) -> Iterator[tuple[Pairing | None, _Summand]]:
    """A term's summands, each with its `Pairing`, or with None if it is of the first degree.

    A load counts as of the first degree, in the constant feature.
    """
    features = term.integral.features

    def part_of(feature: int) -> int:
        index = features[feature][0] - term.spaces
        return form.scheme.facts.places[index][0] + 1 if form.scheme and index >= 0 else 0

    for tested, part in enumerate(parts):
        for (factor, states), coefficient in part.products.items():
            read = sorted((graph.nodes[state][1] for state in states), key=part_of)
            is_output = term.integral.role not in EQUATION
            pairing = Pairing(is_output, *map(part_of, read)) if len(read) == 2 else None
            yield pairing, _Summand(term, factor, (tested, *(read or [len(features)])), coefficient)


def _polynomial(graph: Graph, summands: list[_Summand], factors: dict[int, int]) -> Polynomial:
    """Group summands by term. ``factors`` numbers their factors' nodes, and may start filled."""
    terms = []
    for term, group in itertools.groupby(summands, lambda summand: summand.term):
        own = list(group)
        entries = [(factors.setdefault(s.factor, len(factors)), *s.features) for s in own]
        terms.append(Products(term, entries, graph.program([s.coefficient for s in own])))
    return Polynomial(terms, graph.program(list(factors)))


class Projector:
    """The form between the span's vectors.

    The terminals are those vectors, and then the balance's rows with the sign of inward currents.

    Attributes:
        trial: The vectors and the lifts.
    """

    def __init__(self, form: FineForm, lifts: Lifts, vectors: np.ndarray) -> None:
        self._form = form
        self._count = len(vectors)
        balance = form.balance
        self.trial = Trial(form, np.vstack([vectors, lifts.trial]))
        dofs = slice(form.unknown.size)
        ports = slice(balance.balanced - len(balance.scalars))
        interior = slice(ports.stop, balance.balanced)
        self._signs = -form.signs
        self._signs[interior] *= -1
        #: The test functions of the form's equation, ``(dofs + 1 + history, terminals)``.
        self._common = np.zeros((form.unknown.length, self._count + balance.count))
        self._common[dofs, : self._count] = compatible(form.unknown, form.null, vectors).T
        rows = self._common[:, self._count :]
        rows[dofs, ports] = -lifts.adjoints[ports].T
        rows[dofs, balance.moments] = -lifts.of_moments.T
        if form.unknown.timed and balance.constraints:  # any other basis has the source's adjoint
            for sources in (interior, slice(-len(balance.scalars), None)):
                rows[dofs, sources] = -lifts.adjoints[interior].T
        rows += balance.common.T.toarray()
        rows *= self._signs
        #: This rank's share of what the balance's rows read from the vectors themselves.
        self.readings = self._signs[:, None] * self.trial.applied(balance.readings)

    def read(self, columns: np.ndarray) -> np.ndarray:
        """As `readings`, for any fields as columns: ``(rows, fields)``."""
        return self._signs[:, None] * (self._form.balance.readings @ columns)

    def test(self, term: Term) -> np.ndarray:
        """The terminals' test functions for one term, as columns."""
        role = term.integral.role
        number = term.integral.number
        special = self._form.balance.special.get((role, number))
        if special is None:
            return self._common
        rows = slice(self._form.unknown.size + 1)  # those of the history stay zero, and untouched
        test = np.zeros(self._common.shape)
        test[rows] = self._common[rows] * (role in EQUATION)
        test[rows, self._count :] += special[:, rows].T.toarray() * self._signs
        return test

    def matrices(self, parts: Parts) -> Matrices:
        """The linear part, whose first factor is 1. Collective."""
        form = self._form
        count = len(parts.linear.factors.results)
        matrices = np.zeros((count, self._common.shape[1], self.trial.parts[-1].stop))
        matrices[0, matrices.shape[1] - len(self.readings) :] = self.readings
        for products in parts.linear.terms:
            test = self.test(products.term)
            for factor, matrix in products.term.matrices(products.entries, products.on):
                rows = np.flatnonzero(np.diff(matrix.indptr))
                matrices[factor] += test[rows].T @ self.trial.applied(matrix[rows])
        matrices = total(form.space.comm, matrices)
        return Matrices(parts.linear.factors, matrices, form.facts.lifted, self._count)

    def tensors(self, pairing: Pairing, quadratic: Polynomial) -> Tensors:
        """The tensors of one entry of `Parts.quadratic`. Collective."""
        parts = [self.trial.parts[index] for index in pairing[1:]]
        widths = [part.stop - part.start for part in parts]
        terminals = slice(self._count * pairing.is_output, self._common.shape[1])
        count = len(quadratic.factors.results)
        tensors = np.zeros((count, terminals.stop - terminals.start, *widths))
        for products in quadratic.terms:
            test = self.test(products.term)[:, terminals]
            for block in products.term.blocks(widths[0] * widths[1] // _PAIRS_A_VECTOR):
                left, right = (self.trial.features(block, index) for index in pairing[1:])
                tests = block.features(test)
                weights = [block.weights * coefficient for coefficient in products.on(block)]
                for factor, k in dict.fromkeys(entry[:2] for entry in products.entries):
                    own = [
                        (e, w) for e, w in zip(products.entries, weights) if e[:2] == (factor, k)
                    ]
                    lefts = np.stack([left[e[2]] * w[..., None] for e, w in own], -1)
                    rights = np.stack([right[e[3]] for e, _ in own], -1)
                    _add_products(tensors[factor], tests[k][..., None], lefts, rights)
        tensors = total(self._form.space.comm, tensors)
        starts = [part.start for part in parts]
        return Tensors(quadratic.factors, tensors, self._form.facts.lifted, starts)

    def rest_currents(self, parts: Parts, columns: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The currents ``(fields, terminals)`` of all rests over the whole mesh. Collective."""
        programs = [(rest.term, rest.program) for rest in parts.nonlinear]
        return self.tested(programs, columns, x).sum(0)

    def tested(
        self, programs: list[tuple[Term, Program]], columns: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """The currents ``(programs, fields, terminals)`` of integrands on their terms. Collective.

        The fields are columns as from `FineForm.state`, and ``x`` has a row of inputs for each.
        """
        currents = np.zeros((len(programs), len(x), self._common.shape[1]))
        for term in dict.fromkeys(term for term, _ in programs):
            test = self.test(term)
            own = [(table, pair[1]) for table, pair in zip(currents, programs) if pair[0] is term]
            for block in term.blocks(len(x)):
                for table, program in own:
                    local = block.integrate(block.evaluate(program, columns, x))
                    table += local.reshape(-1, len(x)).T @ test[block.dofs.ravel()]
        return total(self._form.space.comm, currents)


def _add_products(tensor: np.ndarray, *factors: np.ndarray) -> None:
    """Add ``sum test_a left_bs right_cs`` over s and the points, from arrays ``(entities, points,
    vectors, s)``. A vector of one field is zero in the others, and is left out there."""
    used = [np.flatnonzero(factor.any((0, 1, 3))) for factor in factors]
    test, left, right = (factor[:, :, own] for factor, own in zip(factors, used))
    pairs = left @ right.swapaxes(2, 3)
    tensor[np.ix_(*used)] += np.tensordot(test[..., 0], pairs, axes=((0, 1), (0, 1)))


class ResidualProjector(Projector):
    """The form's equation alone, between a basis and the rows ``tests``."""

    def __init__(
        self, form: FineForm, lifts: Lifts, vectors: np.ndarray, tests: np.ndarray
    ) -> None:
        super().__init__(form, lifts, vectors)
        self._common = np.zeros((form.unknown.length, len(tests)))
        self._common[: form.unknown.size] = tests.T
        self.readings = self.readings[:0]

    def test(self, term: Term) -> np.ndarray:
        return self._common * (term.integral.role in EQUATION)
