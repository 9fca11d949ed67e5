"""Groups of joined parts that nothing holds, and whose steady state is then not determined.

A part holds a field if what leaves it through its joints changes with their values. That is so
where it has a terminal, a fixed wall, or a loss of its own.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_whitneygp.coupling.device import Device
from dolfinx_whitneygp.coupling.network import Group
from dolfinx_whitneygp.coupling.part import named
from dolfinx_whitneygp.parallel import total

_HOLDS = 1e-9  # of a part's conductances: a loss that is not round-off
_FREE = 1e-14  # of the best held direction's square: the round-off of a Gram matrix


class Support:
    """The connected groups of a device's parts. Construction and `check` are collective.

    Each rank labels the components of its own graph of parts and joints. Labels that meet at a
    joint between two ranks are then merged.
    """

    def __init__(self, device: Device) -> None:
        self._device = device
        network = device.network
        comm = device.comm
        joints = network.terminals.start
        ends = np.cumsum([joints, *map(len, device.groups)])
        links = [np.zeros((2, 0), int)]
        for group, start in zip(device.groups, ends):
            rows, columns = np.nonzero((group.slots >= 0) & (group.slots < joints))
            links.append(np.array([start + rows, group.slots[rows, columns]]))
        count, labels = _connected(np.hstack(links), ends[-1])
        labels = labels + (comm.exscan(count) or 0)
        theirs = network.spread(labels[: network.size])[network.size : joints].astype(int)
        across = np.unique([labels[network.size : joints], theirs], axis=1)
        self._count, merged = _connected(np.hstack(comm.allgather(across)), comm.allreduce(count))
        self._labels = np.split(merged[labels], ends[:-1])[1:]

    def check(self) -> None:
        """Raise ValueError if a group floats, by the parts' present slopes."""
        device = self._device
        of_scalars = device.groups[0].component.of_scalars
        holds = np.zeros((self._count, device.components, device.components))
        for group, labels in zip(device.groups, self._labels):
            np.add.at(holds, labels, _holds(group))
        holds = total(device.comm, holds)
        for field in np.unique(of_scalars):
            own = np.flatnonzero(of_scalars == field)
            sizes = np.linalg.eigvalsh(holds[:, own[:, None], own])
            if len(floating := np.flatnonzero(sizes[:, 0] <= _FREE * sizes[:, -1])):
                label = floating[0]
                pairs = zip(device.groups, self._labels)
                indices = [group.places.indices[labels == label] for group, labels in pairs]
                parts = np.concatenate(device.comm.allgather(np.concatenate(indices)))
                what = f"field {field}" if of_scalars.any() else "the field"
                if sizes[label, -1]:
                    what = f"one direction of {what}"
                raise ValueError(
                    f"Nothing supports {named(parts)}: no port holds {what} there, so it may float "
                    "to any level. Check the offsets, or give one of those ports a value in ports."
                )


def _connected(links: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    graph = scipy.sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (size, size))
    return connected_components(graph, directed=False)


def _holds(group: Group) -> np.ndarray:
    """For each part, the Gram matrix of what a uniform change of each scalar does to its currents.

    It is in the world's axes. A scalar that has no unknown value there counts as held.
    """
    component = group.component
    count = len(component.of_scalars)
    is_free = np.repeat(group.batch.is_unknown, [port.size for port in component.ports], axis=1)
    grams = np.zeros((len(group), count, count))
    conductances = group.conductances()
    for field in range(len(component.fields)):
        scalars = np.flatnonzero(component.of_scalars == field)
        own = np.flatnonzero(np.isin(component.scalars, scalars) & (component.degrees == 0))
        free = is_free[:, own]
        uniform = (component.scalars[own] == scalars[:, None]) * free[:, None]
        sizes = np.vecdot(conductances[:, own], free)
        losses = uniform @ group.batch.slopes[:, own[:, None], component.rows[own]] * free[:, None]
        losses /= np.where(sizes > 0, sizes, 1)[:, None, None]
        losses[np.abs(losses).sum((1, 2)) < _HOLDS] = 0
        is_idle = ~uniform.any(2) | (sizes == 0)[:, None]
        gram = losses @ losses.swapaxes(1, 2) + is_idle[:, None] * np.eye(len(scalars))
        grams[:, scalars[:, None], scalars] = gram
    turns = component.turns(group.places.rotations)
    return turns @ grams @ turns.swapaxes(1, 2)
