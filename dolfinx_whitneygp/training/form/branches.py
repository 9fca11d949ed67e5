"""Find the conditions on the field that no training solve met, and where to watch them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from dolfinx_whitneygp.circuit.bands.branches import Branch
from dolfinx_whitneygp.coarse.solutions import SolutionBasis
from dolfinx_whitneygp.fine.physics.terms import Term
from dolfinx_whitneygp.parallel import extent
from dolfinx_whitneygp.program.graph import STATE, Graph

_POINTS = 64  # at which a condition is watched, at most: one for each solve that came nearest


def untaken_branches(
    basis: SolutionBasis, columns: Callable[[], np.ndarray], x: np.ndarray
) -> list[Branch]:
    """The branches to watch in the form's circuit. Collective.

    A condition is the sign of a quantity g(u). If g never changed sign in training, it is kept at
    the quadrature points where it came nearest to zero, in units of its range, and negative.

    Args:
        basis: The circuit's modes and lifts on the mesh.
        columns: Gives some training solves as `FineForm.state` does, with any history at rest.
        x: Their inputs, ``(solves, inputs)``.
    """
    form = basis.form
    found = []
    states = None
    comm = form.space.comm
    x = np.pad(x, ((0, 0), (0, 1)))  # with the rate 1 / dt of rest
    for term, graph, gap in _conditions(form.terms):
        program = graph.program([gap])
        states = columns() if states is None else states
        # For each solve and either sign: the extreme value, and its entity and point.
        best = np.full((2, len(x), 3), -np.inf)
        for block in term.blocks(len(x)):
            values = np.nan_to_num(block.evaluate(program, states, x)[0]).reshape(-1, len(x))
            start = cast(slice, block.part).start
            for kept, signed in zip(best, (values, -values)):
                entity, point = np.divmod(signed.argmax(0), block.weights.shape[1])
                new = np.column_stack([signed.max(0), entity + start, point])
                kept[:] = np.where(new[:, :1] > kept[:, :1], new, kept)
        tops = extent(comm, best[..., :1])[1].reshape(2, -1)
        side = int(tops[0].max() > 0)  # 0 if g was never positive, and else 1: then -g is watched
        span = tops[0].max() + tops[1].max()
        if tops[side].max() > 0 or not span > 0:  # both branches were taken, or g never varied
            continue
        nearest = np.argsort(-tops[side], kind="stable")[:_POINTS]
        mine = nearest[best[side, nearest, 0] == tops[side, nearest]]
        places, first = np.unique(best[side, mine, 1:].astype(int), axis=0, return_index=True)
        local = form.local_features(term)
        trial = np.hstack([form.state(vector) for vector in basis.vectors])
        arrays = []
        for (entity, point), solve in zip(places, mine[first]):
            block = term.block(slice(entity, entity + 1))
            own = block.features(trial)[:-1, 0, point]
            # A local history counts as staying what it was in the solve that came nearest.
            own[local, -1] = block.features(states[:, [solve]])[local, 0, point, 0]
            arrays.append((block.data[:, 0, point], own))
        data, features = (np.stack(a, -1) for a in zip(*sum(comm.allgather(arrays), [])))
        scaled = graph("mul", graph.number((1 - 2 * side) / span), gap)
        found.append(Branch(graph.program([scaled]), data, features, form.facts.lifted))
    return found


def _conditions(terms: list[Term]) -> Iterator[tuple[Term, Graph, int]]:
    """Each quantity that depends on the field, and whose sign chooses a branch."""
    for term in terms:
        graph = Graph()
        for node in graph.below(graph.read(term.integral.program)):
            name, *arguments = graph.nodes[node]
            if name in ("less", "sign") and graph.depends[node] & STATE:
                yield term, graph, arguments[0] if name == "sign" else graph.minus(*arguments)
