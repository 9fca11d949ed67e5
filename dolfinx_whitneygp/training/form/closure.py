"""The trend of what the form misses: a few terms of a flux law, a source or a surface law.

A process over the inputs needs many solves to learn a current that depends on the field. A term
such as ``u grad(u)`` has one coefficient, and every mode of every solve gives an equation for it.
"""

from __future__ import annotations

import copy
import dataclasses

import numpy as np

from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.terms import Term
from dolfinx_whitneygp.parallel import collective, on_root, total
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.training.form.galerkin.project import Projector
from dolfinx_whitneygp.training.form.galerkin.reduce import Reduced, effects_of
from dolfinx_whitneygp.training.form.library import Library
from dolfinx_whitneygp.training.validation import subsample

#: The share of the plain form's errors that counts as typical outside training, once they have been
#: learnt. At a range's width away the band has then grown beyond all that was learnt: terms that
#: fit the solves need not be the true ones.
OF_LEARNT = 0.1
_SOLVES = 24  # that the terms are fitted to
_STEPS = 64  # the same for runs, whose steps are more alike than solves are
_MOST_TERMS = 10
_LEADING = 48  # best single terms, one of which each pair has: a large system has too many pairs
_GAIN = 0.7  # the share of the misfit that each further pair of terms may leave
_SPARED = 1.05  # a term is dropped again if the misfit grows by less than this factor
_ROUND_OFF = 1e-9  # of the first misfit: a smaller change of it counts as none


class Misfit:
    """The relative errors that a form's residual causes at some of the true fields. Collective.

    Attributes:
        errors: The errors in the state and in the results, for one field after another, flat.
        size: The root mean square, over the fields, of their norms.
        columns: The fields, as `FineForm.state` gives them.
    """

    def __init__(self, reduced: Reduced) -> None:
        form = reduced.form
        training = reduced.samples
        rows = subsample(len(training.x), _SOLVES if reduced.history is None else _STEPS)
        states = reduced.span.snapshots[rows]
        self.columns = training.columns(rows)
        self._x = training.rated[rows]
        self._projector = Projector(form, reduced.lifts, reduced.span.vectors)
        local = reduced.history.local(rows) if reduced.history else None
        with collective(form.space.comm):
            effects = effects_of(
                reduced, reduced.known, states, self._x, reduced.norms[rows], local
            )
        self._effects = np.nan_to_num(effects)
        if reduced.history is not None:  # the steps' sources came from the form, so tell nothing
            self._effects = self._effects[:, : -reduced.scalars]
        read = total(form.space.comm, self._projector.read(self.columns)).T
        wanted = np.hstack([0 * states, -reduced.readings[rows] - read])
        own = self.of_programs([(term, term.integral.program) for term in form.terms])
        self.errors = self._caused(wanted) - own.sum(0)
        self.size = form.space.comm.bcast(float(np.linalg.norm(self.errors) / np.sqrt(len(rows))))

    def of_programs(self, programs: list[tuple[Term, Program]]) -> np.ndarray:
        """By how much each integrand, added to the form, would lower `errors`: a row for each."""
        currents = self._projector.tested(programs, self.columns, self._x)
        return np.array([self._caused(each) for each in currents])

    def _caused(self, currents: np.ndarray) -> np.ndarray:
        """The flat errors that currents ``(fields, terminals)`` cause."""
        return np.nan_to_num(self._effects @ currents[..., None]).ravel()


def close(reduced: Reduced, least: float) -> FineForm | None:
    """The form with the terms that explain the solves best. Collective.

    There is none if no term helps, or if the form misses less than the relative error ``least``.
    """
    form = reduced.form
    misfit = Misfit(reduced)
    if misfit.size < least:
        return None
    graph = Graph()
    candidates = list(Library(form, graph, misfit.columns, reduced.samples.x[0]))
    if not candidates:
        return None
    programs = [(term, graph.program(f)) for candidate in candidates for term, f in candidate]
    starts = np.cumsum([0, *map(len, candidates)])[:-1]
    columns = np.add.reduceat(misfit.of_programs(programs), starts)
    weights = on_root(form.space.comm, lambda: _select(columns, misfit.errors))
    if not weights.any():
        return None

    sums: dict[Term, list[int]] = {}
    for candidate, weight in zip(candidates, weights):
        if not weight:
            continue
        for term, factors in candidate:
            before = sums.get(term, [graph.zero] * len(factors))
            sums[term] = [
                graph("add", b, graph("mul", graph.number(weight), f))
                for b, f in zip(before, factors)
            ]
    closed = copy.copy(form)
    closed.terms = [*form.terms]
    for term, factors in sums.items():
        integral = dataclasses.replace(term.integral, program=graph.program(factors))
        closed.terms.append(term.with_integral(integral))
    return closed


def _select(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Sparse weights with ``weights @ columns`` near the target.

    Terms are chosen two at a time, by least squares. Those that can be spared are then dropped.
    """
    norms = np.linalg.norm(columns, axis=1)
    columns = columns / np.where(norms > 0, norms, np.inf)[:, None]
    triangle = np.linalg.qr(np.vstack([columns, target]).T, mode="r")

    def fitted(chosen: list[int]) -> tuple[float, np.ndarray]:
        weights = np.linalg.lstsq(triangle[:, chosen], triangle[:, -1], rcond=1e-8)[0]
        return float(np.linalg.norm(triangle[:, chosen] @ weights - triangle[:, -1])), weights

    chosen: list[int] = []
    floor = _ROUND_OFF * np.linalg.norm(target)
    while len(chosen) < _MOST_TERMS:
        rest = [i for i in range(len(columns)) if i not in chosen]
        leading = sorted(rest, key=lambda i: fitted([*chosen, i])[0])[:_LEADING]
        pairs = sorted({(min(i, j), max(i, j)) for i in leading for j in rest if i != j})
        best = min(([*chosen, *pair] for pair in pairs), key=lambda c: fitted(c)[0])
        if not fitted(best)[0] + floor < _GAIN * fitted(chosen)[0]:
            break
        chosen = best
    for index in chosen[::-1]:
        fewer = [i for i in chosen if i != index]
        if fitted(fewer)[0] < _SPARED * fitted(chosen)[0] + floor:
            chosen = fewer
    weights = np.zeros(len(columns))
    weights[chosen] = fitted(chosen)[1] / norms[chosen]
    return weights
