"""The coarse operators as sparse PETSc matrices, for users."""

from __future__ import annotations

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import torch

from dolfinx_whitneygp.coarse import whitney
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions, entry_ports
from dolfinx_whitneygp.fine.fields import port_values
from dolfinx_whitneygp.fine.physics.form import FineForm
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
        source: The query's source, tested with each partition. A form's own sources are not in it.
        measures: The integral of each partition.
        moments: The integral of each edge's form, with the shape ``(edges, gdim)``.
        rank: The rank of ``D``. If it equals the number of partitions, every source can be
            balanced.
    """

    def __init__(
        self,
        space: FineSpace,
        W: np.ndarray,
        given: Conditions,
        drop: float,
        names: Sequence[str],
        form: FineForm | None = None,
    ) -> None:
        """``names`` are those of the numbers that are ``given``."""
        values = _dirichlet_values(space, given, names, form)
        weights = torch.from_numpy(W)
        count = len(W)
        operators = whitney.assemble(space, weights)
        forms = whitney.one_forms(space, weights)[0].numpy()
        dirichlet = np.zeros(len(forms))
        for name, dofs in zip(space.ports, space.complex.port_dofs):
            dirichlet += (forms[:, dofs] * values.get(name, 0.0)).sum(1)
        density = given.numbers[-1] + given.profiles.get(SOURCE, 0)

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
        self._dirichlet = total(space.comm, dirichlet)[keep]
        self._unknown = [name for name in space.ports if name not in values]
        self.source = total(space.comm, W @ (density * space.volumes))
        self.measures = operators.measures.numpy()
        self.moments = operators.moments.numpy()[keep]
        self.rank = whitney.rank(operators.D[:, keep])

    @property
    def dirichlet(self) -> np.ndarray:
        """The Dirichlet values, tested with each edge's normal trace.

        With physics they are those of its ``bcs``. A port that those do not hold has its entry.

        Raises:
            ValueError: If the model is of a system, or such a port has no number as its entry.
        """
        if self._unknown:
            raise ValueError(
                f"The ports {self._unknown} have no Dirichlet value that the model knows. That "
                "needs one scalar, which bcs hold on the whole port or whose entry is a number. "
                "Declare a value that is imposed weakly in the physics' boundary."
            )
        return self._dirichlet

    def __enter__(self) -> CoarseOperators:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        """Free the PETSc matrices. They cannot be used afterwards."""
        for matrix in (self.M0, self.M1, self.D, self.R):
            matrix.destroy()


def _dirichlet_values(
    space: FineSpace, given: Conditions, names: Sequence[str], form: FineForm | None
) -> dict[str, np.ndarray | float]:
    """By port, the values on this rank's facets, where they are known. Collective."""
    ports = [name for name, port in space.ports.items() if port.kind == "value"]
    values: dict[str, np.ndarray | float] = {name: 0.0 for name in space.ports if name not in ports}
    if form is not None and form.is_system:
        return values
    entries = dict(zip(names, given.numbers))
    for name in ports:
        if form is not None and _is_held(form, name):
            values[name] = _trace(form, form.amounts(given.numbers[None])[0] @ form.lifts, name)
        elif name in (entry_ports(space) if form is None else form.facts.entries):
            values[name] = entries[name] + given.profiles.get(name, 0.0)
    return values


def _is_held(form: FineForm, port: str) -> bool:
    """Whether Dirichlet conditions fix a form's scalar on all of a port. Collective."""
    is_held = np.allclose(_trace(form, 1.0 * form.fixed, port), 1)
    return all(form.space.comm.allgather(is_held))


def _trace(form: FineForm, dofs: np.ndarray, port: str) -> np.ndarray:
    """The means of a form's scalar over this rank's facets of a port. Collective."""
    function = form.balance.scalars[0].field.part(form.unknown.functions(dofs))
    with form.unmoved():
        return port_values(form.space, port, function)


def _matrix(dense: torch.Tensor) -> PETSc.Mat:
    sparse = scipy.sparse.csr_array(dense.numpy())
    csr = sparse.indptr.astype(PETSc.IntType), sparse.indices.astype(PETSc.IntType), sparse.data
    return PETSc.Mat().createAIJ(sparse.shape, csr=csr, comm=PETSc.COMM_SELF)
