"""A result's derivative by the parts' readings, once the whole has followed.

For ``J = objective . y + load . z`` and the Jacobian A of the coupled solve,

    A^T mu = dJ/dz,        w = objective + (mu at the part's ports).

An error of y then changes J by ``w . error``, and a parameter by ``w . dy/dp``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.coupling.device import Device, Objective
from dolfinx_whitneygp.coupling.system import System
from dolfinx_whitneygp.parallel import total


class Adjoint(NamedTuple):
    """For one device: w for each group, and mu as its local vector."""

    weights: list[np.ndarray]
    local: np.ndarray


def value_of(device: Device, objective: Objective, joints: np.ndarray) -> float:
    """An objective, where the parts are now. Collective."""
    pairs = zip(device.groups, objective.readings)
    own = sum(np.vdot(weights, group.batch.readings) for group, weights in pairs)
    return float(total(device.comm, own + np.sum(objective.joints * joints)))


def of_objective(
    system: System, devices: Sequence[Device], member: int, objective: Objective
) -> list[Adjoint]:
    """For an objective of one of the system's devices, the adjoint in each. Collective."""
    device = devices[member]
    pairs = zip(device.groups, objective.readings)
    local = device.network.collected(group.by_coefficients(own) for group, own in pairs)
    local[: device.network.size] += objective.joints
    found = of_load(system, devices, system.gathered(member, local))
    for weights, own in zip(found[member].weights, objective.readings):
        weights += own
    return found


def of_load(system: System, devices: Sequence[Device], load: np.ndarray) -> list[Adjoint]:
    """The same for ``load . z``. Collective."""
    solved = system.adjoint(load)
    found = []
    for member, device in enumerate(devices):
        local = system.local(member, solved)
        found.append(Adjoint([g.on_readings(g.coefficients(local)) for g in device.groups], local))
    return found


def by_entries(device: Device, adjoint: Adjoint, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The result's derivative by each component of some ports' uniform entries. Collective."""
    network = device.network
    pairs = zip(device.groups, adjoint.weights)
    slopes = network.collected(group.by_coefficients(own) for group, own in pairs)
    slopes[: network.size] = -adjoint.local[: network.size]
    found = {}
    for name in names:
        port = device.ports[name]
        parts = (np.einsum("nk,nks->s", slopes[s.entries], port.by_entry(s)) for s in port.sites)
        found[name] = total(device.comm, sum(parts))
    return found
