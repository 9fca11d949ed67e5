"""The mortar matrix C between a host and the terminals that lie on it:

    c_j = mean over a terminal of (u . psi_j) = (C u)_j,        the host's load is C^T g.

So the host takes the flux density ``sum_j g_j psi_j / area``, whose total is the terminal's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from dolfinx_whitneygp.coupling.contacts import NEAR
from dolfinx_whitneygp.coupling.host import Host
from dolfinx_whitneygp.coupling.network import Network
from dolfinx_whitneygp.coupling.own_ports import OwnPort, Site
from dolfinx_whitneygp.coupling.part import Places
from dolfinx_whitneygp.fine.physics.balance import Component
from dolfinx_whitneygp.fine.physics.discrete.pieces import FACET, pieces
from dolfinx_whitneygp.fine.physics.discrete.points import basis_at, component_of
from dolfinx_whitneygp.fine.physics.discrete.surface import Surface
from dolfinx_whitneygp.parallel import collective, total

_UNCOVERED = 0.01  # of a port's area, that may lie off the host's measure


class Block(NamedTuple):
    """Some rows of C, on this rank's share of the host.

    Attributes:
        matrix: The rows, for all ranks' terminals.
        entries: For each, its place in this rank's local vector, or -1 if it is another rank's.
        means: The host's mean of each scalar over them all, by their coefficients.
    """

    matrix: scipy.sparse.csr_array
    entries: np.ndarray
    means: np.ndarray


@dataclass
class Mortar:
    """The matrix C of one guest. All calls are collective.

    Attributes:
        comm: The ranks.
        blocks: The rows of each interface port.
        entries: Where a local vector has this rank's terminals on the host.
    """

    comm: MPI.Intracomm
    blocks: dict[str, Block]

    def __post_init__(self) -> None:
        blocks = self.blocks.values()
        entries = np.concatenate([block.entries for block in blocks])
        self._matrix = scipy.sparse.vstack([block.matrix for block in blocks], format="csr")
        self._is_own = entries >= 0
        self.entries = entries[self._is_own]

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """``C u`` at this rank's terminals, from the host's values with their ghosts."""
        return total(self.comm, self._matrix @ values)[self._is_own]

    def loads(self, currents: np.ndarray) -> np.ndarray:
        """The host's unassembled loads, from the currents of this rank's terminals."""
        return self._of_all(currents) @ self._matrix

    def conductances(self, network: Network) -> np.ndarray:
        """Unassembled, the terminals' own conductances as a diagonal of the host's matrix."""
        local = np.zeros(len(network.given))
        for group in network.groups:
            is_mean = np.concatenate([port.degrees == 0 for port in group.component.ports])
            group.add_to(local, group.conductances() * is_mean)
        return self._of_all(local[self.entries]) @ abs(self._matrix)

    def means(self, port: str) -> np.ndarray:
        """Unassembled rows ``(scalars, dofs)`` that give the host's means on an interface port."""
        block = self.blocks[port]
        return block.means @ block.matrix

    def _of_all(self, own: np.ndarray) -> np.ndarray:
        values = np.zeros(len(self._is_own))
        values[self._is_own] = own
        return total(self.comm, values)


def on_measure(
    host: Host, scalars: Sequence[Component], port: OwnPort, measure: ufl.Measure
) -> Block:
    """The rows of a lone model's port that has only its means, over the whole measure."""
    unknown = host.unknown
    rows = np.zeros((len(scalars), unknown.size))
    for row, (field, component, *_) in zip(rows, scalars):
        test = component_of(ufl.TestFunction(unknown.spaces[field.space]), field.start + component)
        form = dolfinx.fem.form(test * measure)
        row[unknown.slices[field.space]] = dolfinx.fem.assemble_vector(form).array
    areas = total(unknown.comm, rows.sum(1, keepdims=True))
    if not areas.all():
        raise _empty(port.name)
    (site,) = port.sites
    entries = site.entries[0] if len(site.rows) else np.full(len(rows), -1)
    return Block(scipy.sparse.csr_array(rows / areas), entries, np.eye(len(rows)))


def on_facets(
    host: Host, scalars: Sequence[Component], port: OwnPort, measure: ufl.Measure
) -> Block:
    """The rows of ports that lie on the measure's facets, integrated over the ports' own."""
    comm = host.unknown.comm
    traces = _Traces(host, scalars, port.name, measure)
    matrices, entries, means = [], [], []
    for site in port.sites:
        everyone = comm.allgather(site.places)
        with collective(comm):
            matrices.append(traces.tested(site, Places.joined(everyone)))
        for rank, (places, uniform) in enumerate(zip(everyone, comm.allgather(site.uniform))):
            count = len(places.indices) * site.port.size
            entries.append(site.entries.ravel() if rank == comm.rank else np.full(count, -1))
            means.append(port.share(site) * uniform.reshape(count, len(scalars)))
    matrix = scipy.sparse.vstack(matrices, format="csr")
    return Block(matrix, np.concatenate(entries), np.vstack(means).T)


class _Traces:
    """The host's basis functions on the facets of a measure. Construction is collective."""

    def __init__(
        self, host: Host, scalars: Sequence[Component], name: str, measure: ufl.Measure
    ) -> None:
        unknown = host.unknown
        comm = unknown.comm
        mesh = unknown.mesh
        found = list(pieces(dolfinx.fem.Constant(mesh, 1.0) * measure, mesh))
        if any(piece.kind != FACET for piece in found):
            raise ValueError(
                f"Interface port {name!r} must be on the host's boundary: give a measure such as "
                f"ds(1), not one of {found[0].kind}s."
            )
        pairs = np.vstack([piece.entities for piece in found])
        if not comm.allreduce(len(pairs)):
            raise _empty(name)
        degree = max(scalar.field.element.embedded_superdegree or 0 for scalar in scalars)
        own = Surface.of(mesh, pairs, degree + 1)
        self._name = name
        self._size = unknown.size
        self._surface = own.gathered(comm)
        self._first = comm.exscan(len(pairs)) or 0
        self._dofs = [unknown.cell_dofs(scalar.field.space)[pairs[:, 0]] for scalar in scalars]
        self._bases: list[np.ndarray] = []
        for field, component, *_ in scalars:
            at = basis_at(unknown.spaces[field.space], [[field.start + component]], own.reference)
            self._bases.append(at(pairs)[:, :, 0])

    def tested(self, site: Site, places: Places) -> scipy.sparse.csr_array:
        """The rows of C for one port of some parts. Not collective."""
        surface, shapes = site.port.geometry
        points, shares, on_port = surface.refined(surface.degree_for(self._surface))
        weighted = shares[:, None, None] * surface.evaluate(shapes, on_port)
        turns = site.group.component.turns(places.rotations)[:, site.port.scalars]
        rows = []
        for index, placed, turn in zip(places.indices, places.placed(points), turns):
            found = self._surface.locate(placed)
            ratios = surface.sizes[on_port.facets] / self._surface.sizes[found.facets]
            if (off := shares @ (found.gap > NEAR * np.maximum(ratios, 1))) > _UNCOVERED:
                raise ValueError(
                    f"{off:.0%} of port {site.port.name!r} of part {index} is not on the measure "
                    f"of interface port {self._name!r}. It lies about {(shares @ placed).round(9)}"
                    ". Check the measure, or move the model there: Part(model, offset, rotation)."
                )
            facets = found.facets - self._first
            is_mine = (facets >= 0) & (facets < len(self._dofs[0]))
            weights = self._surface.interpolation(found.coordinates[is_mine])
            matrix = scipy.sparse.csr_array((site.port.size, self._size))
            for dofs, basis, tests in zip(
                self._dofs, self._bases, (turn @ weighted[is_mine]).swapaxes(0, 1)
            ):
                values = np.einsum("pq,pqd->pd", weights, basis[facets[is_mine]])
                starts = np.arange(len(values) + 1) * dofs.shape[1]
                table = values.ravel(), dofs[facets[is_mine]].ravel(), starts
                traces = scipy.sparse.csr_array(table, (len(values), self._size))
                matrix = matrix + scipy.sparse.csr_array(tests.T) @ traces
            rows.append(matrix)
        return scipy.sparse.vstack(rows, format="csr")


def _empty(name: str) -> ValueError:
    return ValueError(
        f"The measure of interface port {name!r} is empty on the host's mesh. Check its marker "
        "and its subdomain_data."
    )
