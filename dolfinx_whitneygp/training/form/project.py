"""Test the form with the span: its polynomial part once, and the rest at any states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_whitneygp.circuit.terms.form import Cubature, Matrices, Tensors
from dolfinx_whitneygp.fine.physics.balance import EQUATION
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.null_space import compatible
from dolfinx_whitneygp.fine.physics.splitting import Split, split
from dolfinx_whitneygp.fine.physics.terms import Block, Term
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.program.graph import DATA, Graph
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.program.routine import pointwise
from dolfinx_whitneygp.training.form.lifts import Lifts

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


class Parts:
    """The terms of a form, each split into a polynomial of some degree and a rest. Not collective.

    Attributes:
        linear: The summands up to the first degree. Their first factor is 1.
        quadratic: Those of the second.
        nonlinear: The terms that have a rest.
    """

    def __init__(self, form: FineForm, degree: int = 1) -> None:
        graph = Graph()
        parts = {t: split(graph, graph.read(t.integral.program), degree) for t in form.terms}
        self.linear = _polynomial(graph, parts, 1)
        self.quadratic = _polynomial(graph, parts, 2)
        self.nonlinear = [
            Rest(term, graph, [part.rest for part in own])
            for term, own in parts.items()
            if any(part.rest != graph.zero for part in own)
        ]


def _polynomial(graph: Graph, parts: dict[Term, list[Split]], degree: int) -> Polynomial:
    """A load counts as of the first degree, in the constant feature."""
    factors = {graph.one: 0} if degree == 1 else {}
    terms = []
    for term, own in parts.items():
        entries = []
        coefficients = []
        for tested, part in enumerate(own):
            for (factor, states), coefficient in part.products.items():
                read = [graph.nodes[state][1] for state in states] or [len(term.integral.features)]
                if len(read) == degree:
                    entries.append((factors.setdefault(factor, len(factors)), tested, *read))
                    coefficients.append(coefficient)
        if entries:
            terms.append(Products(term, entries, graph.program(coefficients)))
    return Polynomial(terms, graph.program(list(factors)))


class Rest:
    """What a term has beside its polynomial.

    Attributes:
        term: The term.
        program: Gives the factor of each test feature.
        features: How many of the field's it reads, and of the test function's.
    """

    def __init__(self, term: Term, graph: Graph, roots: list[int]) -> None:
        self.term = term
        self.program = graph.program(roots)
        self._tested = [k for k, root in enumerate(roots) if root != graph.zero]
        results = [roots[k] for k in self._tested]
        leaves = graph.leaves(roots, "state")
        self._read = [graph.nodes[leaf][1] for leaf in leaves]
        self.features = len(self._read) + len(self._tested)
        # Whatever depends on the data alone is worked out once, at the chosen points.
        fixed = [node for node in graph.below(results) if graph.depends[node] == DATA]
        fixed = [node for node in graph.below(results, fixed) if graph.depends[node] == DATA]
        leaf_of = {node: ["data", i] for i, node in enumerate(fixed)}
        leaf_of |= {leaf: ["state", j] for j, leaf in enumerate(leaves)}
        self._columns = graph.program(fixed)
        self._reduced = graph.program(results, leaf_of)

    def at(
        self, block: Block, mask: np.ndarray, trial: np.ndarray, test: np.ndarray
    ) -> list[np.ndarray]:
        """A `Cubature`'s data, trial and test at some of a block's points, points first."""
        data = pointwise(self._columns, data=block.data[:, mask])
        weights = block.weights[mask, None, None]
        return [
            np.reshape(data, (len(data), len(weights))).T,
            block.features(trial)[self._read][:, mask].swapaxes(0, 1),
            block.features(test)[self._tested][:, mask].swapaxes(0, 1) * weights,
        ]

    def rule(
        self, lifted: list[int], data: np.ndarray, trial: np.ndarray, test: np.ndarray
    ) -> Cubature:
        """From the arrays of `at`."""
        data, trial, test = map(np.ascontiguousarray, (data.T, trial, test))
        return Cubature(self._reduced, data, trial, test, lifted)


class Projector:
    """The form between the span's vectors.

    The terminals are those vectors, and then the balance's rows with the sign of inward currents.

    Attributes:
        trial: The vectors and the lifts, as columns, with the constant 1 as a last row.
    """

    def __init__(self, form: FineForm, lifts: Lifts, vectors: np.ndarray) -> None:
        self._form = form
        self._count = len(vectors)
        balance = form.balance
        self.trial = np.pad(np.vstack([vectors, lifts.trial]).T, ((0, 1), (0, 0)))
        self.trial[-1, -1] = 1
        if form.unknown.timed:
            previous = np.hstack([self.trial[:-1], balance.ones.T])
            self.trial = scipy.linalg.block_diag(self.trial, previous)
        self._signs = -form.signs
        self._signs[len(lifts.adjoints) - len(balance.scalars) : len(lifts.adjoints)] *= -1
        self._common = np.zeros((len(self.trial), self._count + balance.count))
        self._common[: form.unknown.size, : self._count] = compatible(
            form.unknown, form.null, vectors
        ).T
        rows = self._common[:, self._count :]
        ports = balance.balanced - len(balance.scalars)  # the source's adjoint is in every basis
        rows[: form.unknown.size, :ports] = -lifts.adjoints[:ports].T
        rows += balance.common.T.toarray()
        rows *= self._signs
        #: This rank's share of what the balance's rows read from the vectors themselves.
        self.readings = self.read(self.trial)

    def read(self, columns: np.ndarray) -> np.ndarray:
        """That for any fields, ``(rows, fields)``."""
        return self._signs[:, None] * (self._form.balance.readings @ columns)

    def test(self, term: Term) -> np.ndarray:
        """The terminals' test functions for one term, as columns."""
        role = term.integral.role
        number = term.integral.number
        special = self._form.balance.special.get((role, number))
        if special is None:
            return self._common
        test = self._common * (role in EQUATION)
        test[:, self._count :] += special.T.toarray() * self._signs
        return test

    def matrices(self, parts: Parts) -> Matrices:
        """The linear part, whose first factor is 1. Collective."""
        form = self._form
        count = len(parts.linear.factors.results)
        matrices = np.zeros((count, self._common.shape[1], self.trial.shape[1]))
        matrices[0, matrices.shape[1] - len(self.readings) :] = self.readings
        for products in parts.linear.terms:
            test = self.test(products.term)
            for factor, matrix in products.term.matrices(products.entries, products.on):
                rows = np.flatnonzero(np.diff(matrix.indptr))
                matrices[factor] += test[rows].T @ (matrix[rows] @ self.trial)
        matrices = total(form.space.comm, matrices)
        return Matrices(parts.linear.factors, matrices, form.facts.lifted, self._count)

    def tensors(self, quadratic: Polynomial, width: int) -> Tensors:
        """The quadratic part, which reads only so many entries of w. Collective."""
        trial = np.ascontiguousarray(self.trial[:, :width])
        terminals = self._common.shape[1]
        tensors = np.zeros((len(quadratic.factors.results), terminals, width, width))
        for products in quadratic.terms:
            test = self.test(products.term)
            for block in products.term.blocks(width * width // _PAIRS_A_VECTOR):
                fields = block.features(trial)
                tests = block.features(test)
                for (factor, k, i, j), coefficient in zip(products.entries, products.on(block)):
                    weighted = tests[k] * (block.weights * coefficient)[..., None]
                    pairs = fields[i][..., :, None] * fields[j][..., None, :]
                    tensors[factor] += np.tensordot(weighted, pairs, axes=((0, 1), (0, 1)))
        tensors = total(self._form.space.comm, tensors)
        return Tensors(quadratic.factors, tensors, self._form.facts.lifted)

    def currents(
        self, programs: list[tuple[Term, Program]], w: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """``(n, terminals)`` of some programs, each over the whole of its term. Collective."""
        return self.tested(programs, self.trial @ w.T, x).sum(0)

    def tested(
        self, programs: list[tuple[Term, Program]], columns: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """The same for each program by itself, at fields that are given on the mesh."""
        currents = np.zeros((len(programs), len(x), self._common.shape[1]))
        for term in dict.fromkeys(term for term, _ in programs):
            test = self.test(term)
            own = [(table, pair[1]) for table, pair in zip(currents, programs) if pair[0] is term]
            for block in term.blocks(len(x)):
                for table, program in own:
                    local = block.integrate(block.evaluate(program, columns, x))
                    table += local.reshape(-1, len(x)).T @ test[block.dofs.ravel()]
        return total(self._form.space.comm, currents)


class ResidualProjector(Projector):
    """The form's equation alone, between a basis and the rows ``tests``."""

    def __init__(
        self, form: FineForm, lifts: Lifts, vectors: np.ndarray, tests: np.ndarray
    ) -> None:
        super().__init__(form, lifts, vectors)
        self._common = np.zeros((len(self.trial), len(tests)))
        self._common[: form.unknown.size] = tests.T
        self.readings = self.readings[:0]

    def test(self, term: Term) -> np.ndarray:
        return self._common * (term.integral.role in EQUATION)
