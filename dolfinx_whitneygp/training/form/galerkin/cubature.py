"""Choose a few quadrature points, with non-negative weights, that integrate what the mesh does.

`candidates` draws some thousand of the mesh's points. With the currents c_p(w) of each, `thin` then
finds few factors a_p > 0 that, at some states w_i, make small

    sum_i | effects_i (sum_p a_p c_p(w_i) - exact_i) |^2.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.terms.form import Cubature
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.features import scatter
from dolfinx_whitneygp.fine.physics.discrete.pieces import FACET
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.program.routine import pointwise
from dolfinx_whitneygp.training.form.galerkin.project import Parts, Projector
from dolfinx_whitneygp.training.form.galerkin.sparse_fit import sparse_fit
from dolfinx_whitneygp.training.validation import CLEARLY

_CANDIDATES = 6000  # points that are drawn of a single term, on average
_ON_FACETS = 4  # times fewer of a boundary term, which has one dimension less
_BY_SIZE = 0.8  # share of the draws that follow the integrand's size,
_BY_WEIGHT = 0.2  # and that follow the weights alone, for states that were not looked at
_AT_ONCE = 512  # entities whose features are in memory
_SKETCH = 4  # combinations of the test functions that stand for all of them


class Selection(NamedTuple):
    """Some of the candidates, the factors on their weights, and the misfit that they leave."""

    points: np.ndarray
    weights: np.ndarray
    misfit: float

    def fits(self, rows: np.ndarray, target: np.ndarray) -> bool:
        """Whether it leaves about its misfit on these rows, as it does on the same candidates."""
        if self.points.max(initial=0) >= len(rows):
            return False
        misfit = np.linalg.norm(self.weights @ rows[self.points] - target)
        return bool(CLEARLY * misfit <= self.misfit)


class Thinned(NamedTuple):
    """What `thin` gives.

    Attributes:
        rules: The rules.
        errors: The root mean square error in each row of the effects.
        selection: Their points among the candidates.
        unseen: If states are held out, that error at them, of a rule fitted to the others.
    """

    rules: list[Cubature]
    errors: np.ndarray
    selection: Selection
    unseen: np.ndarray | None


def candidates(
    form: FineForm, parts: Parts, projector: Projector, states: np.ndarray, x: np.ndarray
) -> list[Cubature]:
    """For each rest, a Monte Carlo rule by importance sampling. Collective.

    A point's chance follows the size of its currents at a few fields: the columns ``states``, with
    the rows of inputs ``x``. A hash of its position decides on it, so any ranks draw the same ones.
    """
    comm = form.space.comm
    found = []
    for rest in parts.nonlinear:
        term = rest.term
        test = projector.test(term)
        owned = test[: form.unknown.size][form.unknown.owned]
        norms = np.sqrt(total(comm, np.sum(owned**2, axis=0))) + np.abs(test[form.unknown.size])
        combinations = np.random.default_rng(0).standard_normal((len(norms), _SKETCH))
        sketch = test @ (combinations / np.where(norms > 0, norms, 1)[:, None])
        scores = np.zeros((len(term.entities), len(term.integral.weights), len(x) + 1), np.float32)
        for block in term.blocks(len(x) + _SKETCH):
            reach = np.linalg.norm(block.features(sketch), axis=-1, keepdims=True)
            sizes = sum(
                r * np.abs(f) for r, f in zip(reach, block.evaluate(rest.program, states, x))
            )
            scores[block.part, :, :-1] = np.nan_to_num(sizes, posinf=0)
            scores[block.part, :, -1] = 1
            scores[block.part] *= np.abs(block.weights)[..., None]
        sums = total(comm, scores.sum((0, 1), dtype=float))
        shares = np.append(np.full(len(x), _BY_SIZE / len(x)), _BY_WEIGHT)
        shares /= np.where(sums > 0, sums, np.inf)
        budget = _CANDIDATES / np.sqrt(len(parts.nonlinear))
        if term.integral.kind == FACET:
            budget /= _ON_FACETS
        chance = np.minimum(budget * (scores @ shares), 1)
        if comm.allreduce(chance.size) <= budget:
            chance[:] = 1
        draws = scatter(form.space, term.positions()) if chance.size else chance
        chosen = draws < chance
        arrays = []
        if len(entities := np.flatnonzero(chosen.any(1))):
            for some in np.array_split(entities, math.ceil(len(entities) / _AT_ONCE)):
                data, trial, tested = rest.at(term.block(some), chosen[some], projector.trial, test)
                tested /= chance[some][chosen[some], None, None]
                arrays.append([draws[some][chosen[some]], data, trial, tested])
        if arrays := sum(comm.allgather(arrays), []):
            order, *joined = (np.concatenate(part) for part in zip(*arrays))
            found.append(rest.rule(*(array[np.argsort(order)] for array in joined)))
    return found


def thin(
    rules: list[Cubature],
    w: np.ndarray,
    x: np.ndarray,
    effects: np.ndarray,
    exact: np.ndarray,
    tolerance: float,
    earlier: Selection | None = None,
    local: Sequence[np.ndarray] = (),
    held: np.ndarray | None = None,
) -> Thinned:
    """Few of the rules' points that give the ``exact`` currents at the states ``w``.

    Args:
        rules: The candidates.
        w: The states, as rows of all the coefficients that a rule reads.
        x: Their inputs.
        effects: The relative errors that a unit error in each current causes, as from
            `effects_of`: ``(states, errors, terminals)``.
        exact: The currents over the whole mesh, ``(states, terminals)``.
        tolerance: For the root mean square of those errors.
        earlier: A selection from a checkpoint. It is taken if it fits as well as it did.
        local: In time, for each rule the values that it keeps, ``(states, values, points)``.
        held: Mask of the states that `Thinned.unseen` is of.

    Raises:
        ConvergenceError: If the form is finite at none of the states.
    """
    usable = np.isfinite(effects).all((1, 2)) & np.isfinite(exact).all(1)
    if not usable.any():
        raise ConvergenceError("it is not finite near the solves")
    w, x, effects, exact = (part[usable] for part in (w, x, effects, exact))
    ends = np.cumsum([len(rule.test) for rule in rules])
    columns = np.empty((ends[-1], *effects.shape[:2]))
    for index, (rule, end) in enumerate(zip(rules, ends)):
        own = local[index][usable] if local else None
        currents = np.nan_to_num(factors(rule, w, x, own), posinf=0, neginf=0) @ rule.test
        for state, effect in enumerate(effects):
            columns[end - len(rule.test) : end, state] = currents[:, state] @ effect.T
    target = (effects @ exact[..., None]).ravel()
    rows = columns.reshape(len(columns), -1)
    if earlier is not None and earlier.fits(rows, target):
        points, weights, _ = earlier
    else:
        points, weights = sparse_fit(rows, target, tolerance * np.sqrt(len(w)))
    errors = (weights @ rows[points] - target).reshape(len(w), -1)
    thinned = []
    for rule, end in zip(rules, ends):
        start = end - len(rule.test)
        if (mine := (points >= start) & (points < end)).any():
            thinned.append(_thinned(rule, points[mine] - start, weights[mine]))
    selection = Selection(points, weights, float(np.linalg.norm(errors)))
    unseen = None
    if held is not None and 0 < held[usable].sum() < len(w):
        unseen = _unseen(columns, target.reshape(len(w), -1), held[usable], tolerance)
    return Thinned(thinned, np.sqrt(np.mean(errors**2, axis=0)), selection, unseen)


def _unseen(
    columns: np.ndarray, target: np.ndarray, held: np.ndarray, tolerance: float
) -> np.ndarray:
    """`Thinned.unseen`, from the candidates' effects ``(points, states, rows)`` and the mesh's."""
    rows = columns[:, ~held].reshape(len(columns), -1)
    points, weights = sparse_fit(rows, target[~held].ravel(), tolerance * np.sqrt(np.sum(~held)))
    errors = np.tensordot(weights, columns[points][:, held], 1) - target[held]
    return np.sqrt(np.mean(errors**2, axis=0))


def factors(
    rule: Cubature, w: np.ndarray, x: np.ndarray, local: np.ndarray | None = None
) -> np.ndarray:
    """A rule's integrand: the factor of each test feature, ``(points, rows of w, features)``."""
    field = list((rule.trial @ w.T).swapaxes(0, 1))
    if local is not None:
        field.extend(local.transpose(1, 2, 0))
    found = pointwise(rule.program, input=x.T, data=rule.data[..., None], state=field)
    return np.stack([np.broadcast_to(factor, (len(rule.test), len(w))) for factor in found], -1)


def _thinned(rule: Cubature, points: np.ndarray, weights: np.ndarray) -> Cubature:
    """Some of a rule's points, with their weights multiplied."""
    test = rule.test[points] * weights[:, None, None]
    return dataclasses.replace(rule, data=rule.data[:, points], trial=rule.trial[points], test=test)
