"""Whether two forms on one unknown are the same problem: they are evaluated side by side.

Their programs may be written in other orders, and may differ in one number alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.scheme import Previous
from dolfinx_whitneygp.parallel import extent, total

#: A solve's variation and its inputs are changed by this share. At a solution the residuals alone
#: would be round-off, with no size to compare by.
_CHANGE = 0.25
_ROUGH = 1e-6  # of a field: gives a uniform one a residual, and hides no source on a fine mesh
#: Of what is compared. A fixed Function from an iterative solver differs by less between jobs.
_SAME = 1e-5


class Solve(NamedTuple):
    """A field, its inputs by name, and in time the length of its step."""

    u: np.ndarray
    inputs: dict[str, float]
    step: float


class NamedForm(NamedTuple):
    """A form, and the names of its inputs in its own order."""

    form: FineForm
    names: list[str]


def differing(ours: NamedForm, theirs: NamedForm, solve: Solve) -> str:
    """What differs near a solve, in words, or nothing. Both get the same fields. Collective."""
    comm = ours.form.space.comm
    ours.form.hold([modes.vectors[0] for modes in theirs.form.varying])
    with np.errstate(all="ignore"):
        both = [_responses(*own, solve) for own in (ours, theirs)]
    for (what, mine), (_, other) in zip(*both):
        pair = np.array([mine, other])
        pair = np.where(np.isfinite(pair).all(0), pair, 0.0)
        gap, size = total(comm, [np.abs(pair[0] - pair[1]).sum(), np.abs(pair[0]).sum()])
        if gap > _SAME * size:
            return what
    return ""


def _responses(form: FineForm, names: list[str], solve: Solve) -> list[tuple[str, np.ndarray]]:
    """What is compared: each thing in words, with its values at the solve and at a point beside it.

    Fields and their components may have unlike units, so each is compared by itself.
    """
    unknown = form.unknown
    beside = solve.u.copy()
    for part in unknown.fields:
        low, high = extent(unknown.comm, solve.u[part.dofs])
        rough = _ROUGH * (max(-low, high) or 1.0) * np.sin(unknown.numbers)
        beside += part.dofs * (_CHANGE * ((low + high) / 2 - solve.u) + rough)
    # An input at zero would hide its terms.
    shifted = {
        name: value + _CHANGE * np.cos(index) * (value or 1.0)
        for index, (name, value) in enumerate(solve.inputs.items())
    }
    x = np.array([[inputs[name] for name in names] for inputs in (solve.inputs, shifted)])
    previous = Previous(form.scheme.at_rest(solve.u), solve.step) if form.scheme else None
    rate = 1 / solve.step if previous else 0.0
    both = list(zip((solve.u, beside), x))
    residuals = np.array(
        [form.assembled(form.state(u, previous), np.append(x, rate)) for u, x in both]
    )
    rows = np.array([form.rows(u, x, previous) for u, x in both])
    outputs = dict(zip(form.facts.outputs, rows.T[form.balance.balanced :]))
    values = form.amounts(x) @ form.lifts
    found = [("the places of the Dirichlet conditions", 1.0 * form.fixed)]
    masks = [part.dofs for part in unknown.fields]
    for mask in masks + [form.balance.mask(scalar) for scalar in form.balance.scalars]:
        found.append(("the Dirichlet values", values[:, mask]))
        found.append(("the equation", residuals[:, mask]))
    return found + [(f"the output {name!r}", outputs[name]) for name in sorted(outputs)]
