"""From placed parts to a `Network`: each rank's share of them, and the role of each port."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_whitneygp.coupling.batch import Batch
from dolfinx_whitneygp.coupling.component import Component
from dolfinx_whitneygp.coupling.contacts import Contact, Outline, boxes, contacts, labels_of
from dolfinx_whitneygp.coupling.network import Group, Network
from dolfinx_whitneygp.coupling.own_ports import OwnPort, Site, chosen, own_ports
from dolfinx_whitneygp.coupling.part import Places, named
from dolfinx_whitneygp.errors import warn
from dolfinx_whitneygp.fine.ports import Port
from dolfinx_whitneygp.parallel import collective


class Wiring(NamedTuple):
    """The network, the assembly's own ports, and the number of all its joints."""

    network: Network
    ports: dict[str, OwnPort]
    joints: int


def wire(
    comm: MPI.Intracomm,
    places: Places,
    components: Sequence[Component],
    outlines: Sequence[Outline],
    ports: Mapping[str, Port],
) -> Wiring:
    """Deal all parts' ``places`` to the ranks, join them, and number their ports. Collective.

    The masks and tables here are ``(parts, ports)``, for this rank's parts and those near them. A
    joint's unknowns belong to its master port, and to the rank of the master's part.
    """
    places, ranks = _share(comm, places, outlines)
    is_own = ranks == comm.rank
    width = max(len(component.ports) for component in components)
    gaps: list[str] = []
    with collective(comm):
        found = list(contacts(places, is_own, components, outlines, gaps))
    for gap in dict.fromkeys(gap for own in comm.allgather(gaps) for gap in own):
        warn(gap)
    with collective(comm):
        is_joined = np.zeros((len(ranks), width), dtype=bool)
        for contact in found:
            is_joined[contact.masters, contact.master_port] = True
            is_joined[contact.slaves, contact.slave_port] = True
        numbers = chosen(ports, places, is_own[:, None] & ~is_joined, components)
        is_joint, is_terminal = _roles(places, is_own, is_joined, numbers, components, ports)
    for contact in found:
        is_joint[contact.slaves, contact.slave_port] = False

    sizes = np.array(
        [[port.size for port in c.ports] + [0] * (width - len(c.ports)) for c in components]
    )
    sizes = sizes[places.models]
    size = int(sizes[is_joint].sum())
    starts = np.full(sizes.shape, -1)
    starts[is_joint] = np.cumsum(sizes[is_joint]) - sizes[is_joint]
    is_ghost = np.zeros(sizes.shape, dtype=bool)
    for contact in found:
        is_ghost[contact.masters, contact.master_port] = ~is_own[contact.masters]
    global_starts = starts + (comm.exscan(size) or 0)
    ghosts = _ghosts(comm, places.indices, ranks, is_ghost, global_starts, sizes)
    for mask, first in ((is_ghost, size), (is_terminal, size + len(ghosts))):
        starts[mask] = first + np.cumsum(sizes[mask]) - sizes[mask]

    groups = []
    is_coarse = np.zeros(size, dtype=bool)
    sites: list[list[Site]] = [[] for _ in ports]
    for model, component in enumerate(components):
        rows = np.flatnonzero(is_own & (places.models == model))
        batch = Batch(component, (is_joined | is_joint)[rows, : len(component.ports)])
        groups.append(_group(batch, places, rows, starts, found))
        # Rigid motions are constant, and for a vector also linear.
        rigid_degree = int(any(len(shape) == 1 for shape, _ in component.fields))
        for port, basis in enumerate(component.ports):
            firsts = starts[rows[is_joint[rows, port]], port]
            is_coarse[firsts[:, None] + np.arange(basis.size)] = basis.degrees <= rigid_degree
        for port, number in np.ndindex(len(component.ports), len(ports)):
            own = np.flatnonzero(numbers[rows, port] == number)
            if comm.allreduce(len(own)):
                sites[number].append(Site(groups[model], model, port, own, starts[rows[own], port]))
    joints = comm.allreduce(int(is_joined[is_own].sum())) // 2
    network = Network(comm, groups, is_coarse, ghosts, int(sizes[is_terminal].sum()))
    return Wiring(network, own_ports(comm, ports, sites), joints)


def _share(
    comm: MPI.Intracomm, places: Places, outlines: Sequence[Outline]
) -> tuple[Places, np.ndarray]:
    """This rank's parts and those near them, and the rank of each, by recursive bisection."""
    centres, halves = boxes(places, outlines)
    ranks = np.zeros(len(centres), int)

    def deal(rows: np.ndarray, first: int, count: int) -> None:
        ranks[rows] = first
        if count > 1 and len(rows) > 1:
            along = centres[rows, np.argmax(np.ptp(centres[rows], axis=0))]
            fewer = count // 2
            ordered = rows[np.argsort(along, kind="stable")]
            low, high = np.split(ordered, [len(rows) * fewer // count])
            deal(low, first, fewer)
            deal(high, first + fewer, count - fewer)

    deal(np.arange(len(centres)), 0, comm.size)
    is_own = ranks == comm.rank
    low = (centres - halves)[is_own].min(0, initial=np.inf)
    high = (centres + halves)[is_own].max(0, initial=-np.inf)
    near = np.flatnonzero(((centres + halves > low) & (centres - halves < high)).all(1))
    return places.take(near), ranks[near]


def _roles(
    places: Places,
    is_own: np.ndarray,
    is_joined: np.ndarray,
    numbers: np.ndarray,
    components: Sequence[Component],
    ports: Mapping[str, Port],
) -> tuple[np.ndarray, np.ndarray]:
    """The masks of this rank's ports whose coefficients are unknown, and of its terminals.

    A closed port is a joint of one part, unless its entry is a load, which is then zero.
    """
    is_loaded = np.array([*(port.kind == "flux" for port in ports.values()), False])[numbers]
    is_joint = np.zeros(numbers.shape, dtype=bool)
    for model, component in enumerate(components):
        mine = is_own & (places.models == model)
        for index, port in enumerate(component.ports):
            is_closed = mine & ~is_joined[:, index] & (numbers[:, index] < 0)
            if not port.refusal:
                is_joint[:, index] |= mine & ((numbers[:, index] < 0) | is_loaded[:, index])
            elif is_closed.any() and not port.is_load:
                raise ValueError(
                    f"Port {port.name!r} of {named(places.indices[is_closed])} cannot be closed: "
                    f"{port.refusal}. Name it in ports, as in {{{port.name!r}: {port.name!r}}}."
                )
    return is_joint, (numbers >= 0) & ~is_joint


def _ghosts(
    comm: MPI.Intracomm,
    indices: np.ndarray,
    ranks: np.ndarray,
    is_ghost: np.ndarray,
    numbers: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """The global numbers of the coefficients of some ports, which their parts' ranks tell."""
    rows, ports = np.nonzero(is_ghost)
    wanted = [ranks[rows] == rank for rank in range(comm.size)]
    asked = comm.alltoall([(indices[rows[mask]], ports[mask]) for mask in wanted])
    told = comm.alltoall([numbers[np.searchsorted(indices, parts), own] for parts, own in asked])
    firsts = np.zeros(len(rows), int)
    for mask, own in zip(wanted, told):
        firsts[mask] = own
    counts = sizes[is_ghost]
    return np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def _group(
    batch: Batch, places: Places, rows: np.ndarray, starts: np.ndarray, found: list[Contact]
) -> Group:
    """The `Group` of the parts ``rows``, whose ports have their ``starts`` in the local vector.

    A slave port has the slots of its master, and the contact's projection as its mortar. Spare
    slots are -1.
    """
    component = batch.component
    is_member = np.isin(np.arange(len(starts)), rows)
    slots = []
    kinds = np.zeros((len(starts), len(component.ports)), int)
    choices = []
    for index, port in enumerate(component.ports):
        own = [c for c in found if c.slave_port == index and is_member[c.slaves].any()]
        matrices = [np.eye(port.size), *(contact.projection for contact in own)]
        widths = np.array([matrix.shape[1] for matrix in matrices])
        firsts = starts[:, index].copy()
        for kind, contact in enumerate(own, 1):
            kinds[contact.slaves, index] = kind
            firsts[contact.slaves] = starts[contact.masters, contact.master_port]
        steps = np.arange(widths.max())
        is_used = (steps < widths[kinds[rows, index], None]) & (firsts[rows, None] >= 0)
        slots.append(np.where(is_used, firsts[rows, None] + steps, -1))
        choices.append([np.pad(m, ((0, 0), (0, widths.max() - m.shape[1]))) for m in matrices])
    labels = labels_of(kinds[rows])
    table = np.hstack(slots)
    mortars = [
        scipy.linalg.block_diag(*(own[kind] for own, kind in zip(choices, kinds[row])))
        for row in rows[np.unique(labels, return_index=True)[1]]
    ]
    shape = len(mortars), len(component.trial), table.shape[1]
    return Group(batch, places.take(rows), table, labels, np.reshape(mortars, shape))
