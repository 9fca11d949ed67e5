"""The trend of what the form misses: a few terms of a flux law, a source or a surface law.

A process over the inputs needs many solves to learn a current that depends on the field. A term
such as ``u grad(u)`` has one coefficient, and every mode of every solve gives an equation for it.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np

from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.pieces import CELL, FACET, all_entities, among, facet_pairs
from dolfinx_whitneygp.fine.physics.terms import Integral, Term
from dolfinx_whitneygp.parallel import extent
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.training.form.project import Projector
from dolfinx_whitneygp.training.form.reduce import Reduced, effects_of
from dolfinx_whitneygp.training.regress import subsample
from dolfinx_whitneygp.training.samples import Samples

_SOLVES = 24
_MOST_TERMS = 10
_GAIN = 0.7  # to which each further term must bring the misfit down
_POWERS = 4


class _Candidate(NamedTuple):
    """On some terms' entities, the factor of each test feature."""

    parts: list[tuple[Term, list[int]]]


def close(samples: Samples, reduced: Reduced, form: FineForm, least: float) -> FineForm | None:
    """The form with the terms that explain the solves best. Collective.

    There is none if no term helps, or if the form misses less than the relative error ``least``.
    """
    scalar = form.balance.scalars[0]
    span = reduced.span
    if len(form.unknown.fields) > 1 or scalar.field.shape:
        return None
    rows = subsample(len(samples.x), _SOLVES)
    graph = Graph()
    x = samples.x[rows]
    states = span.snapshots[rows]
    known = reduced.known
    ends = np.array([extent(form.space.comm, samples.solves[i].values) for i in rows])
    candidates = list(_library(form, graph, ends.min(), ends.max()))

    projector = Projector(form, reduced.lifts, span.vectors)
    w = np.hstack([states, form.amounts(x)])
    effects = np.nan_to_num(effects_of(reduced, known, states, x, reduced.norms[rows]))
    missed = np.hstack([0 * states, -reduced.readings[rows]])
    missed -= projector.currents([(t, t.integral.program) for t in form.terms], w, x)
    missed[:, len(span.vectors) :] -= w @ projector.readings.T
    # What the quadrature or the basis misses is no term of the form.
    if np.linalg.norm(np.nan_to_num(effects @ missed[..., None])) < least * np.sqrt(len(rows)):
        return None
    currents = [
        projector.currents([(t, graph.program(f)) for t, f in c.parts], w, x) for c in candidates
    ]
    target, *columns = (np.nan_to_num(effects @ c[..., None]).ravel() for c in (missed, *currents))
    weights = form.space.comm.bcast(_select(np.array(columns), target))
    if not weights.any():
        return None

    sums: dict[Term, list[int]] = {}
    for candidate, weight in zip(candidates, weights):
        for term, factors in candidate.parts if weight else ():
            before = sums.get(term, [graph.zero] * len(factors))
            sums[term] = [
                graph("add", b, graph("mul", graph.number(weight), f))
                for b, f in zip(before, factors)
            ]
    closed = copy.copy(form)
    closed.terms = [*form.terms]
    for term, factors in sums.items():
        integral = dataclasses.replace(term.integral, program=graph.program(factors))
        closed.terms.append(Term(integral, form.unknown, term.entities, term.data))
    return closed


def _select(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Few non-zero weights of the columns, by forward selection two at a time, then pruning."""
    norms = np.linalg.norm(columns, axis=1)
    columns = columns / np.where(norms > 0, norms, np.inf)[:, None]
    triangle = np.linalg.qr(np.vstack([columns, target]).T, mode="r")

    def fitted(chosen: list[int]) -> tuple[float, np.ndarray]:
        weights = np.linalg.lstsq(triangle[:, chosen], triangle[:, -1], rcond=1e-8)[0]
        return float(np.linalg.norm(triangle[:, chosen] @ weights - triangle[:, -1])), weights

    chosen: list[int] = []
    floor = 1e-9 * np.linalg.norm(target)
    while len(chosen) < _MOST_TERMS:
        rest = [i for i in range(len(columns)) if i not in chosen]
        best = min(
            ([*chosen, i, j] for i in rest for j in rest if i < j), key=lambda c: fitted(c)[0]
        )
        if not fitted(best)[0] + floor < _GAIN * fitted(chosen)[0]:
            break
        chosen = best
    for index in chosen[::-1]:
        fewer = [i for i in chosen if i != index]
        chosen = fewer if fitted(fewer)[0] < 1.05 * fitted(chosen)[0] + floor else chosen
    weights = np.zeros(len(columns))
    weights[chosen] = fitted(chosen)[1] / norms[chosen]
    return weights


def _library(form: FineForm, graph: Graph, low: float, high: float) -> Iterator[_Candidate]:
    """Powers of the field, scaled to [-1, 1], in a conductivity, a source and a surface flux."""
    unknown = form.unknown
    space = form.space
    zero = graph.zero
    mesh = unknown.mesh
    gdim = unknown.mesh.geometry.dim
    degree = 2 * unknown.fields[0].element.degree + 1

    def power(feature: int, exponent: int) -> int:
        centred = graph.minus(graph.leaf("state", feature), graph.number((high + low) / 2))
        scaled = graph("div", centred, graph.number((high - low) / 2 or 1.0))
        return graph("pow", scaled, graph.number(exponent))

    def plain(kind: str, port: int, entities: np.ndarray, features: list[list[int]]) -> Term:
        cell = (
            mesh.basix_cell()
            if kind == CELL
            else basix.cell.subentity_types(mesh.basix_cell())[-2][0]
        )
        rule = (
            (np.zeros((1, 0)), np.ones(1))
            if cell.name == "point"
            else basix.make_quadrature(cell, degree)
        )
        integral = Integral(kind, "form", port, rule[0], rule[1], features, 0, graph.program([]))
        return Term(integral, unknown, entities, np.zeros((0, len(entities), len(rule[1]))))

    cells = plain(CELL, -1, all_entities(mesh, CELL), [[0, 0], *([0, 0, i] for i in range(gdim))])
    slopes = [graph.leaf("state", 1 + i) for i in range(gdim)]
    steepness = graph.sum(graph("mul", slope, slope) for slope in slopes)
    for factor in [*(power(0, j) for j in range(_POWERS)), steepness]:
        yield _Candidate([(cells, [zero, *(graph("mul", factor, s) for s in slopes), zero])])
    for source in [*(power(0, j) for j in range(_POWERS)), *slopes]:
        yield _Candidate([(cells, [source, *[zero] * (gdim + 1)])])

    # The form's own flux, whatever it depends on, times such a power.
    own = []
    for term in form.terms:
        integral = term.integral
        if integral.role == "form" and integral.kind == CELL:
            features = [*integral.features, [0, 0]]
            fluxes = [
                f if len(k) == 3 else zero
                for k, f in zip(integral.features, graph.read(integral.program))
            ]
            own.append(
                (
                    Term(
                        dataclasses.replace(integral, features=features),
                        unknown,
                        term.entities,
                        term.data,
                    ),
                    fluxes,
                )
            )
    for j in range(_POWERS - 1):
        yield _Candidate(
            [(t, [*(graph("mul", power(len(f), j), n) for n in f), zero, zero]) for t, f in own]
        )

    walls = all_entities(mesh, FACET)
    surfaces: dict[int, np.ndarray] = {}
    for port, name in enumerate(space.ports):
        pairs = facet_pairs(mesh, space.facets[name])
        walls = walls[~among(walls, pairs)]
        if not space.comm.allreduce(int(form.balance.members[port].any())) and len(surfaces) < 4:
            surfaces[port] = pairs
    for port, pairs in (surfaces | {-1: walls}).items():
        if space.comm.allreduce(len(pairs)):
            term = plain(FACET, port, pairs, [[0, 0]])
            yield from (_Candidate([(term, [power(0, j), zero])]) for j in range(_POWERS + 1))
