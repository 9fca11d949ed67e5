"""Which input each Dirichlet value follows."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.fine.physics.declared.declaration import (
    SAME_VALUE,
    Entry,
    Physics,
    never_used,
)
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.parallel import extent, total


def assign_lifts(form: FineForm, physics: Physics, names: list[str], entries: list[Entry]) -> None:
    """Give each port's entry its lift, and drop the lifts that are zero. Collective.

    The Dirichlet values are ``sum_i x_i lift_i + lift_last``. At first the last lift has all that
    no Constant in ``bcs`` gives. A port's part of it moves to that port's entry, if the entry is a
    fixed number or the size of a Function.

    Raises:
        ValueError: If an entry does not fit the conditions on its port.
    """
    lifts = form.lifts
    space = form.space
    comm = form.space.comm
    balance = form.balance
    first = len(physics.parameters)
    members = balance.members
    places = {}
    for row, name in zip(members, space.ports):
        places[name] = row
        for index, scalar in enumerate(balance.scalars):
            places[f"{name}[{index}]"] = row & balance.mask(scalar)
    for index, entry in enumerate(entries[first:] if space.ports else [], first):
        name = names[index]
        port = places.get(name, np.zeros(form.unknown.size, dtype=bool))
        own = port & (members.sum(0) == 1)
        low, high = extent(comm, lifts[-1, own])
        moved = lifts[index] != 0
        theirs = members.any(0) & ~places[name if name in space.ports else name.rpartition("[")[0]]
        here, there = total(comm, [np.sum(moved & ~theirs), np.sum(moved & theirs)])
        if there and not here:
            raise ValueError(
                f"The Constant of boundary[{name!r}] is the Dirichlet value of another port. "
                "Give each port its own."
            )
        if name in physics.amplitudes:
            if not (entry.value and max(-low, high) > 0):
                raise never_used(
                    name,
                    " If it sizes a Function in bcs, start with a solve where it is not 0.",
                )
            lifts[index] = lifts[-1] * own / entry.value
            lifts[-1] *= ~own
        elif (
            entry.constant is None
            and low == high
            and not comm.allreduce(int(lifts[:-1, own].any()))
        ):
            if not np.isclose(low, entry.fixed, SAME_VALUE, 0):
                raise ValueError(
                    f"boundary[{name!r}] is {entry.fixed:g}, but bcs fix that "
                    f"port at {low:g}. Declare the value that the solves have."
                )
            lifts[index] = port & (lifts[-1] == low) & ~lifts[:-1].any(0)
            lifts[-1] -= low * lifts[index]
    lifted = np.flatnonzero(total(comm, lifts[:-1].any(1))).tolist()
    form.facts.lifted = lifted
    form.lifts = lifts[[*lifted, -1]]
