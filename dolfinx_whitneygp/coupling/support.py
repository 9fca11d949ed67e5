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


class Support:
    """Construction and `check` are collective."""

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
        fields = device.groups[0].component.fields
        held = np.zeros((self._count, len(fields)))
        for group, labels in zip(device.groups, self._labels):
            np.add.at(held, labels, _holds(group))
        floating = np.argwhere(total(device.comm, held) == 0)
        if len(floating):
            label, field = floating[0]
            pairs = zip(device.groups, self._labels)
            own = np.concatenate([group.places.indices[labels == label] for group, labels in pairs])
            parts = np.concatenate(device.comm.allgather(own))
            what = f"field {field}" if len(fields) > 1 else "the field"
            raise ValueError(
                f"Nothing supports {named(parts)}: no port there has a value, so {what} may float "
                "to any level. Check the offsets, or give one of those ports a value in ports."
            )


def _connected(links: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    graph = scipy.sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (size, size))
    return connected_components(graph, directed=False)


def _holds(group: Group) -> np.ndarray:
    """The mask ``(parts, fields)``. One that has no unknown value there counts as held."""
    component = group.component
    is_free = np.repeat(group.batch.is_unknown, [port.size for port in component.ports], axis=1)
    holds = np.zeros((len(group), len(component.fields)), dtype=bool)
    conductances = group.conductances()
    for scalar, field in enumerate(component.of_scalars):
        own = np.flatnonzero((component.scalars == scalar) & (component.degrees == 0))
        slopes = group.batch.slopes[:, own[:, None], component.rows[own]]
        free = is_free[:, own]
        losses = np.abs(np.matvec(slopes, free) * free).sum(1)
        holds[:, field] |= losses >= _HOLDS * np.vecdot(conductances[:, own], free)
    return holds
