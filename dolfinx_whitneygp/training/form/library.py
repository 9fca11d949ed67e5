"""The terms that a form is likely to lack, as integrands.

With a scalar u scaled to [-1, 1], they are powers of it in a conductivity, a capacity, a source and
a surface flux; a drift; and in a system, sources that couple it to the other scalars.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import basix
import numpy as np
import ufl

from dolfinx_whitneygp.fine.physics.discrete.pieces import (
    CELL,
    FACET,
    all_entities,
    among,
    port_pairs,
)
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.terms import Integral, Term
from dolfinx_whitneygp.fine.physics.translation.timing import implicitness
from dolfinx_whitneygp.parallel import extent
from dolfinx_whitneygp.program.graph import Graph

_POWERS = 4  # up to a cubic, and on a surface a quartic, as radiation is
_MOST_SURFACES = 4  # ports that are tried for a surface law
_ON_A_SIDE = 1e-6  # of the box: the round-off of a mesh file

#: One term: on the entities of some integrals, the factor of each test feature.
Integrand = list[tuple[Term, list[int]]]


class Library:
    """Iterates over the integrands. Collective.

    Args:
        form: The problem.
        graph: Gets their nodes.
        columns: Some true fields, whose range the powers are scaled to.
        x: The inputs of a solve.
    """

    def __init__(self, form: FineForm, graph: Graph, columns: np.ndarray, x: np.ndarray) -> None:
        unknown = form.unknown
        fields = columns[: unknown.size]
        self._form = form
        self._graph = graph
        # A flux field, and the multiplier beside it, obey no such law.
        scalars = [s for s in form.balance.scalars if s.flux is None and s.conserved]
        self._scalars = [s for s in scalars if s.field.element.sobolev_space == ufl.H1]
        self._places = [[s.field.space, s.field.start + s.component] for s in self._scalars]
        masks = [form.balance.mask(scalar) for scalar in self._scalars]
        self._ranges = [extent(form.space.comm, fields[mask].ravel()) for mask in masks]
        #: A missing term is weighted between the old field and the new as the scheme's own are.
        self._theta = 1.0
        if form.scheme and form.scheme.is_one_step:
            self._theta = implicitness(form, form.state(fields[:, 0]), x)

    def __iter__(self) -> Iterator[Integrand]:
        if not self._scalars:
            return
        yield from self._in_cells()
        yield from self._own_terms("form")
        yield from self._own_terms("stored")
        for port, pairs in self._surfaces():
            term = self._plain(FACET, port, pairs, self._places)
            for scalar, place in enumerate(self._places):
                for exponent in range(_POWERS + 1):
                    yield [self._tested(term, [(place, self._power(term, scalar, exponent))])]

    def _in_cells(self) -> Iterator[Integrand]:
        """For each scalar u, terms ``k grad(u) . grad(v)`` and ``s v`` with simple k and s."""
        graph = self._graph
        mesh = self._form.unknown.mesh
        gradients = [[[*place, i] for i in range(mesh.geometry.dim)] for place in self._places]
        features = [*self._places, *(feature for each in gradients for feature in each)]
        term = self._plain(CELL, -1, all_entities(mesh, CELL), features)
        for scalar, (place, gradient) in enumerate(zip(self._places, gradients)):
            powers = [self._power(term, scalar, exponent) for exponent in range(_POWERS)]
            others = [self._power(term, i, 1) for i in range(len(self._places)) if i != scalar]
            slopes = [self._value(term, feature) for feature in gradient]
            steepness = graph.sum(graph("mul", slope, slope) for slope in slopes)
            for conductivity in [*powers, steepness, *others]:
                fluxes = [graph("mul", conductivity, slope) for slope in slopes]
                yield [self._tested(term, list(zip(gradient, fluxes)))]
            products = [graph("mul", powers[1], other) for other in others]
            for source in [*powers, *slopes, *others, *products]:
                yield [self._tested(term, [(place, source)])]

    def _own_terms(self, role: str) -> Iterator[Integrand]:
        """The form's own flux or what it stores, whatever that depends on, times a power."""
        graph = self._graph
        own = []
        for term in self._form.terms:
            integral = term.integral
            if integral.role == role and integral.kind == CELL:
                features = [*integral.features]
                features += [f for f in self._with_old(self._places) if f not in features]
                factors = list(zip(integral.features, graph.read(integral.program)))
                factors = [pair for pair in factors if role == "stored" or len(pair[0]) == 3]
                own.append((term.with_features(features), factors))
        for scalar, place in enumerate(self._places if own else []):
            for exponent in range(_POWERS - 1):
                integrand = []
                for term, factors in own:
                    power = self._power(term, scalar, exponent)
                    mine = [(k, graph("mul", power, f)) for k, f in factors if k[:2] == place]
                    integrand.append(self._tested(term, mine))
                yield integrand

    def _surfaces(self) -> list[tuple[int, np.ndarray]]:
        """The surfaces on which a flux may be missing, each as a port's index and its facets.

        They are the ports that have no Dirichlet value; then, with the index -1, all facets of no
        port, and those of them on each side of the domain's box.
        """
        form = self._form
        space = form.space
        walls = all_entities(space.mesh, FACET)
        surfaces = list[tuple[int, np.ndarray]]()
        for port, name in enumerate(space.ports):
            pairs = port_pairs(space, name)
            walls = walls[~among(walls, pairs)]
            is_fixed = space.comm.allreduce(int(form.balance.members[port].any()))
            if not is_fixed and len(surfaces) < _MOST_SURFACES:
                surfaces.append((port, pairs))
        surfaces.append((-1, walls))
        if count := space.comm.allreduce(len(walls)):
            low, high = space.complex.box
            term = self._plain(FACET, -1, walls, self._places)
            points = term.positions() if len(walls) else np.zeros((0, 1, len(low)))
            for axis, end in itertools.product(range(len(low)), (low, high)):
                gaps = np.abs(points[..., axis] - end[axis]).max(1)
                side = walls[gaps < _ON_A_SIDE * (high - low)[axis]]
                if space.comm.allreduce(len(side)) < count:
                    surfaces.append((-1, side))
        return [(port, pairs) for port, pairs in surfaces if space.comm.allreduce(len(pairs))]

    def _plain(self, kind: str, port: int, entities: np.ndarray, features: list[list[int]]) -> Term:
        """An integral with no program yet, whose rule suits a product of two fields."""
        unknown = self._form.unknown
        cell = unknown.mesh.basix_cell()
        if kind == FACET:
            cell = basix.cell.subentity_types(cell)[-2][0]
        points, weights = np.zeros((1, 0)), np.ones(1)
        if cell.name != "point":
            degree = max(scalar.field.element.degree for scalar in self._scalars)
            points, weights = basix.make_quadrature(cell, 2 * degree + 1)
        program = self._graph.program([])
        integral = Integral(
            kind, "form", port, points, weights, self._with_old(features), 0, program
        )
        return Term(integral, unknown, entities, np.zeros((0, len(entities), len(weights))))

    def _with_old(self, features: list[list[int]]) -> list[list[int]]:
        """Features of the new field, and of the old one too if the scheme weights them."""
        return features if self._theta == 1 else [*features, *map(self._old, features)]

    def _old(self, feature: list[int]) -> list[int]:
        return [feature[0] + len(self._form.unknown.spaces), *feature[1:]]

    def _value(self, term: Term, feature: list[int]) -> int:
        """The node of ``theta new + (1 - theta) old`` of a feature."""
        graph = self._graph
        features = term.integral.features
        new = graph.leaf("state", features.index(feature))
        if self._theta == 1:
            return new
        change = graph.minus(new, graph.leaf("state", features.index(self._old(feature))))
        return graph.minus(new, graph("mul", graph.number(1 - self._theta), change))

    def _power(self, term: Term, scalar: int, exponent: int) -> int:
        """The node of a power of a scalar, scaled to [-1, 1]."""
        graph = self._graph
        low, high = map(float, self._ranges[scalar])
        centred = graph.minus(
            self._value(term, self._places[scalar]), graph.number((high + low) / 2)
        )
        scaled = graph("div", centred, graph.number((high - low) / 2 or 1.0))
        return graph("pow", scaled, graph.number(exponent))

    def _tested(self, term: Term, factors: list[tuple[list[int], int]]) -> tuple[Term, list[int]]:
        """The term with these factors on some test features, and zero on the others and on 1."""
        nodes = [self._graph.zero] * (len(term.integral.features) + 1)
        for feature, factor in factors:
            nodes[term.integral.features.index(feature)] = factor
        return term, nodes
