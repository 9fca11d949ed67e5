"""The total derivative of a result by the parts' readings y, from one adjoint solve.

For the unknowns z, ``J = objective . y + load . z`` and the Jacobian A of the coupled solve,

    A^T mu = dJ/dz,        w = objective + (mu at the part's ports).

An error of y then changes J by ``w . error``, and a parameter p by ``w . dy/dp``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.coupling.device import Device, Objective
from dolfinx_whitneygp.coupling.system import System
from dolfinx_whitneygp.parallel import total


class Adjoint(NamedTuple):
    """The adjoint of one result, in one device.

    Attributes:
        weights: For each group, w of the shape ``(parts, y)``.
        local: mu, as the network's local vector.
    """

    weights: list[np.ndarray]
    local: np.ndarray


def value_of(device: Device, objective: Objective, joints: np.ndarray) -> float:
    """The value of an objective at the parts' present readings. Collective."""
    pairs = zip(device.groups, objective.readings)
    own = sum(np.vdot(weights, group.batch.readings) for group, weights in pairs)
    return float(total(device.comm, own + np.sum(objective.joints * joints)))


def of_objective(
    system: System, devices: Sequence[Device], member: int, objective: Objective
) -> list[Adjoint]:
    """The adjoint in each device, of an objective of ``devices[member]``. Collective."""
    device = devices[member]
    pairs = zip(device.groups, objective.readings)
    local = device.network.collected(group.by_coefficients(own) for group, own in pairs)
    local[: device.network.size] += objective.joints
    found = of_load(system, devices, system.gathered(member, local))
    for weights, own in zip(found[member].weights, objective.readings):
        weights += own
    return found


def of_load(system: System, devices: Sequence[Device], load: np.ndarray) -> list[Adjoint]:
    """The adjoint in each device, of the result ``load . z``. Collective."""
    solved = system.adjoint(load)
    found = []
    for member, device in enumerate(devices):
        local = system.local(member, solved)
        weights = [group.on_readings(group.coefficients(local)) for group in device.groups]
        found.append(Adjoint(weights, local))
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
