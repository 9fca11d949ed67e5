"""The coarse operators as sparse PETSc matrices, for users."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import torch

from dolfinx_whitneygp.coarse import whitney
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions, entry_ports
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import total


class CoarseOperators:
    """The coarse operators at one input, from `Surrogate.operators`.

    The matrices are sparse PETSc matrices. Every rank has its own copy, on ``COMM_SELF``. Use the
    object as a context manager, or call `destroy`.

    Attributes:
        M0: The mass matrix of the partitions.
        M1: The mass matrix of the edges' Whitney forms.
        D: The divergence of those forms, tested with the partitions. It has a row for each
            partition and a column for each edge.
        R: The outward totals of those forms, with a row for each port.
        edges: For each edge that was not dropped, ``(partition, partition)`` or
            ``(partition, port)``. A partition is its index, and a port is its name.
        dirichlet: The Dirichlet values, tested with each edge's normal trace.
        source: The source, tested with each partition.
        measures: The integral of each partition.
        moments: The integral of each edge's form, with the shape ``(edges, gdim)``.
        rank: The rank of ``D``. If it equals the number of partitions, every source can be
            balanced.
    """

    def __init__(self, space: FineSpace, W: np.ndarray, given: Conditions, drop: float) -> None:
        weights = torch.from_numpy(W)
        count = len(W)
        operators = whitney.assemble(space, weights)
        forms = whitney.one_forms(space, weights)[0].numpy()
        # A row of inputs ends with the ports' entries and the source.
        entries = dict(zip([SOURCE, *entry_ports(space)[::-1]], given.numbers[::-1]))
        dirichlet = np.zeros(len(forms))
        for (name, port), dofs in zip(space.ports.items(), space.complex.port_dofs):
            if port.kind == "value":
                dirichlet += (forms[:, dofs] * (entries[name] + given.profiles.get(name, 0))).sum(1)
        density = entries[SOURCE] + given.profiles.get(SOURCE, 0)

        edges: list[tuple[int, int | str]] = [
            (i, j) for i in range(count) for j in range(i + 1, count)
        ]
        # The interior edges, and those of each port, are each measured against their own largest.
        families = np.cumsum([len(edges), *[count] * (len(space.ports) - 1)])
        edges += [(i, name) for name in space.ports for i in range(count)]
        norms = operators.M1.diagonal().clamp_min(0).sqrt().numpy()
        keep = np.concatenate([part >= drop * part.max() for part in np.split(norms, families)])

        self.edges = [edge for edge, kept in zip(edges, keep) if kept]
        self.M0 = _matrix(operators.M0)
        self.M1 = _matrix(operators.M1[keep][:, keep])
        self.D = _matrix(operators.D[:, keep])
        self.R = _matrix(operators.R[:, keep])
        self.dirichlet = total(space.comm, dirichlet)[keep]
        self.source = total(space.comm, W @ (density * space.volumes))
        self.measures = operators.measures.numpy()
        self.moments = operators.moments.numpy()[keep]
        self.rank = whitney.rank(operators.D[:, keep])

    def __enter__(self) -> CoarseOperators:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        """Free the PETSc matrices. They cannot be used afterwards."""
        for matrix in (self.M0, self.M1, self.D, self.R):
            matrix.destroy()


def _matrix(dense: torch.Tensor) -> PETSc.Mat:
    sparse = scipy.sparse.csr_array(dense.numpy())
    csr = sparse.indptr.astype(PETSc.IntType), sparse.indices.astype(PETSc.IntType), sparse.data
    return PETSc.Mat().createAIJ(sparse.shape, csr=csr, comm=PETSc.COMM_SELF)
