"""What a term has beside its polynomial, as a `Cubature` on some of its points.

If it reads local Functions of the history, each point keeps the values that it needs: its own in a
quadrature element, and its cell's in any other. It also works out their next ones, at their nodes.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Container, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.terms.form import Cubature
from dolfinx_whitneygp.fine.physics.discrete.pieces import cells_of
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.terms import Block, Term
from dolfinx_whitneygp.program.graph import DATA, Graph
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.program.routine import pointwise
from dolfinx_whitneygp.training.form.galerkin.trial import Trial


class _Location(NamedTuple):
    """Where a program is evaluated: at one of its term's points, or with None at the rule's."""

    term: Term
    node: int | None = None


class Rest:
    """A term's integrand less its polynomial, with what a rule needs of it. Not collective.

    Attributes:
        term: The term.
        program: Gives the factor of each test feature.
        features: The number of features of the field and of the test function, which a point of
            its rule costs.
    """

    def __init__(self, form: FineForm, term: Term, program: Program) -> None:
        self.term = term
        self.program = program
        self._form = form
        self._locations = [_Location(term)]
        #: For each local Function, by the index of its space, where a point has its values.
        self._spans: dict[int, range] = {}
        count = 0
        for update in _updates_needed(form, term, program):
            V = form.unknown.all_spaces[term.spaces + update.integral.number]
            nodes = [None] if V.ufl_element().is_quadrature else range(len(update.integral.weights))
            self._locations += [_Location(update, node) for node in nodes]
            own = range(count, count + len(nodes) * V.dofmap.bs)
            self._spans[term.spaces + update.integral.number] = own
            count = own.stop

        graph = Graph()
        values = [graph.leaf("state", index) for index in range(count)]
        roots, updates, sources = self._read(graph, values)
        # A symmetric stress has equal factors, and a strain reads only the sum of two derivatives.
        results = [root for root in dict.fromkeys(roots) if root != graph.zero]
        self._tested = [[k for k, root in enumerate(roots) if root == own] for own in results]
        summed = _summed(graph, results + updates, sources)
        leaves = list(summed)
        self._sources = [[sources[leaf] for leaf in own] for own in summed.values()]
        self.features = len(leaves) + len(self._tested)
        # Whatever depends on the data alone is worked out once, at the chosen points.
        fixed = [node for node in graph.below(results + updates) if graph.depends[node] == DATA]
        fixed = [n for n in graph.below(results + updates, fixed) if graph.depends[n] == DATA]
        leaf_of = {node: ["data", i] for i, node in enumerate(fixed)}
        leaf_of |= {leaf: ["state", j] for j, leaf in enumerate(leaves + values)}
        self._columns = graph.program(fixed)
        self._reduced = graph.program(results, leaf_of)
        self._update = graph.program(updates, leaf_of) if updates else None

    def at(
        self, block: Block, mask: np.ndarray, trial: Trial, test: np.ndarray
    ) -> list[np.ndarray]:
        """A `Cubature`'s data, trial and test at some of a block's points, points first.

        The data end in the `places`.
        """
        entities, points = np.nonzero(mask)
        cells = cells_of(self.term.entities[block.part])
        dofs = {space: self._dofs(space, cells[entities], points) for space in self._spans}
        blocks = {
            term: term.block(cells) for term in {location.term for location in self._locations[1:]}
        }
        blocks[self.term] = block
        features = {term: trial.features(own) for term, own in blocks.items()}
        data = []
        tables = []
        for term, node in self._locations:
            own = blocks[term]
            where = entities, (points if node is None else np.full(len(points), node))
            data += list(own.data[:, *where])
            tables.append(features[term][:, *where])
            for k in self._form.local_features(term):
                is_value = own.dofs[entities, :, None] == self._of(dofs, term, k)[:, None]
                data += list(np.sum(own.basis[*where, k, :, None] * is_value, axis=1).T)

        columns = pointwise(self._columns, data=data)
        if history := self._form.unknown.history:
            start = self._form.unknown.size + 1
            columns += [
                number for own in dofs.values() for number in history.numbers[own - start].T
            ]
        read = [sum(tables[location][k] for location, k in own) for own in self._sources]
        tests = block.features(test)[:, mask] * block.weights[mask, None]
        tested = [tests[own].sum(0) for own in self._tested]
        return [
            np.reshape(columns, (len(columns), len(points))).T,
            np.reshape(read, (len(read), *tables[0].shape[1:])).swapaxes(0, 1),
            np.reshape(tested, (len(tested), *tests.shape[1:])).swapaxes(0, 1),
        ]

    def rule(self, data: np.ndarray, trial: np.ndarray, test: np.ndarray) -> Cubature:
        """The rule of the points whose arrays `at` gave."""
        data, trial, test = map(np.ascontiguousarray, (data.T, trial, test))
        rule = Cubature(self._reduced, data, trial, test, self._form.facts.lifted, self._update)
        return _simplified(rule)

    def _read(
        self, graph: Graph, values: list[int]
    ) -> tuple[list[int], list[int], dict[int, tuple[int, int]]]:
        """The nodes of the factors and of the next values, and each leaf's location and feature.

        A local Function's feature is a sum of the point's values, whose weights follow the data.
        """
        leaves: dict[Hashable, int] = {}
        sources: dict[int, tuple[int, int]] = {}
        results = []
        column = 0
        for index, (term, node) in enumerate(self._locations):
            replaced = {("data", c): graph.leaf("data", column + c) for c in range(term.columns)}
            column += term.columns
            local = self._form.local_features(term)
            for k, feature in enumerate(term.integral.features):
                key = node, term.integral.side(k), *feature
                leaf = graph.leaf("state", len(values) + len(leaves))
                if k in local:
                    own = enumerate(self._spans.get(feature[0], ()), column)
                    leaf = graph.sum(graph("mul", graph.leaf("data", c), values[i]) for c, i in own)
                    column += len(self._spans.get(feature[0], ()))
                replaced["state", k] = leaves.setdefault(key, leaf)
                if k not in local:
                    sources.setdefault(leaves[key], (index, k))
            results.append(graph.read(term.integral.program if index else self.program, replaced))
        return results[0], [node for own in results[1:] for node in own], sources

    def _dofs(self, space: int, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The degrees of freedom of a local Function that each point keeps."""
        unknown = self._form.unknown
        dofs = unknown.cell_dofs(space)[cells]
        if not unknown.all_spaces[space].ufl_element().is_quadrature:
            return dofs
        return dofs.reshape(len(cells), -1, len(self._spans[space]))[np.arange(len(cells)), points]

    @staticmethod
    def _of(dofs: dict[int, np.ndarray], term: Term, feature: int) -> np.ndarray:
        """The `_dofs` of a feature's Function. There are none if no program reads it."""
        return dofs.get(term.integral.features[feature][0], np.zeros((1, 0)))


def places(rule: Cubature) -> np.ndarray:
    """The global number, in the history on the mesh, of each value that a rule keeps.

    During training these are the last rows of its data, ``(values, points)``.
    """
    return rule.data[len(rule.data) - rule.remembered :].astype(np.int64)


def without_places(rule: Cubature) -> Cubature:
    """The rule without those rows, as a circuit has it."""
    return dataclasses.replace(rule, data=rule.data[: len(rule.data) - rule.remembered])


def local_spaces(form: FineForm, term: Term, program: Program) -> Iterator[int]:
    """The indices of the spaces of the local Functions that a program of a term reads."""
    local = form.local_features(term)
    return (term.integral.features[k][0] for k in program.reads("state") if k in local)


def _updates_needed(form: FineForm, term: Term, program: Program) -> list[Term]:
    """The updates of the local Functions that a program reads, and of all that those read."""
    by_space = {term.spaces + update.integral.number: update for update in form.updates}
    spaces = list(dict.fromkeys(local_spaces(form, term, program)))
    for update in map(by_space.__getitem__, spaces):
        read = dict.fromkeys(local_spaces(form, update, update.integral.program))
        spaces += [space for space in read if space not in spaces]
    return [by_space[space] for space in sorted(spaces)]


def _summed(graph: Graph, roots: list[int], features: Container[int]) -> dict[int, list[int]]:
    """The nodes through which some roots read the features: each alone, or the sum of two that
    nothing else reads. For each, its features."""
    nodes = graph.below(roots)
    uses = Counter([*roots, *(operand for node in nodes for operand in graph.operands[node])])
    found = {leaf: [leaf] for leaf in graph.leaves(roots, "state") if leaf in features}
    for node in (node for node in nodes if graph.nodes[node][0] == "add"):
        if all(own in features and uses[own] == 1 for own in graph.operands[node]):
            found[node] = [found.pop(own)[0] for own in graph.operands[node]]
    return found


def _simplified(rule: Cubature) -> Cubature:
    """The rule with each column of data that all points share as a number in its programs.

    Most weights of a local Function's values are 0 or 1, so the programs get much shorter.
    """
    if rule.update is None:
        return rule
    graph = Graph()
    data = without_places(rule).data
    varies = np.ptp(data, axis=1) > 0
    replaced = {("data", c): graph.number(data[c, 0]) for c in np.flatnonzero(~varies).tolist()}
    replaced |= {
        ("data", c): graph.leaf("data", i) for i, c in enumerate(np.flatnonzero(varies).tolist())
    }
    program, update = (graph.program(graph.read(p, replaced)) for p in (rule.program, rule.update))
    data = np.vstack([data[varies], places(rule)])
    return dataclasses.replace(rule, program=program, update=update, data=data)
