"""Whether two forms on one unknown are the same problem: they are evaluated side by side.

Their programs may be written in other orders, and may differ in one number alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.scheme import Previous
from dolfinx_whitneygp.parallel import extent, total

#: Of a solve, by which it is disturbed. At a solution the residuals would be round-off.
_DISTURBANCE = 1e-2
#: Of what is compared. On a million cells a source is still 1e-4 of a disturbed residual.
_SAME = 1e-7


class Solve(NamedTuple):
    """A field, its inputs by name, and in time the length of its step."""

    u: np.ndarray
    inputs: dict[str, float]
    step: float


class Declared(NamedTuple):
    """A form, and the names of its inputs in its own order."""

    form: FineForm
    names: list[str]


def differing(ours: Declared, theirs: Declared, solve: Solve) -> str:
    """What differs near a solve, in words, or nothing. Both get the same fields. Collective."""
    comm = ours.form.space.comm
    ours.form.hold([modes.vectors[0] for modes in theirs.form.varying])
    with np.errstate(all="ignore"):
        both = [_responses(*own, solve) for own in (ours, theirs)]
    for what in both[0]:
        pair = np.array([own[what] for own in both])
        pair = pair[:, np.isfinite(pair).all(0)]
        gap, size = total(comm, [np.abs(pair[0] - pair[1]).sum(), np.abs(pair[0]).sum()])
        if gap > _SAME * size:
            return what
    return ""


def _responses(form: FineForm, names: list[str], solve: Solve) -> dict[str, np.ndarray]:
    """At the solve, and then beside it."""
    unknown = form.unknown
    noise = _DISTURBANCE * np.sin(unknown.numbers)
    sizes = [extent(unknown.comm, np.abs(solve.u[field.dofs]))[1] for field in unknown.fields]
    noise = noise * sum((size or 1.0) * field.dofs for size, field in zip(sizes, unknown.fields))
    # An input at zero would hide its terms.
    shifted = {
        name: value + _DISTURBANCE * np.cos(index) * (value or 1.0)
        for index, (name, value) in enumerate(solve.inputs.items())
    }
    found: dict[str, list[np.ndarray]] = {}
    for u, inputs in ((solve.u, solve.inputs), (solve.u + noise, shifted)):
        x = np.array([inputs[name] for name in names])
        previous = Previous(form.scheme.at_rest(solve.u), solve.step) if form.scheme else None
        rate = 1 / solve.step if previous else 0.0
        outputs = form.rows(u, x, previous)[form.balance.balanced :]
        own = {
            "the places of the Dirichlet conditions": 1.0 * form.fixed,
            "the Dirichlet values": (form.amounts(x[None]) @ form.lifts)[0],
            "the equation": form.assembled(form.state(u, previous), np.append(x, rate)),
        }
        own |= {f"the output {name!r}": outputs[[i]] for i, name in enumerate(form.facts.outputs)}
        for what, values in own.items():
            found.setdefault(what, []).append(values)
    return {what: np.concatenate(values) for what, values in found.items()}
