"""The parts' currents at their joints. Each rank has its own parts, and a *local* vector

    [ its own joints' coefficients | other ranks' that its parts touch | terminals | 0 ].

Joints are unknown, and their residual is the load less the parts' outward currents. A terminal is a
port whose coefficients are given, or are a host's. A part's *slots* are its entries of that vector.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_whitneygp.coupling.batch import Batch, Tangent, Unsolved, chunks
from dolfinx_whitneygp.coupling.part import Places, named
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.matrices import petsc_comm
from dolfinx_whitneygp.parallel import collective


@dataclass
class Group:
    """This rank's parts of one model.

    Attributes:
        batch: Their circuits.
        places: Where they are.
        slots: Each one's indices into a local vector, ``(parts, slots)``; -1 is the last, a zero.
        kinds: For each part, which of the `mortars` it has.
        mortars: A part's coefficients by its slots, ``(kinds, c, slots)``.
    """

    batch: Batch
    places: Places
    slots: np.ndarray
    kinds: np.ndarray
    mortars: np.ndarray

    def __post_init__(self) -> None:
        self.component = self.batch.component
        order = np.argsort(self.kinds, kind="stable")
        self._by_kind = np.split(order, np.cumsum(np.bincount(self.kinds))[:-1])

    def __len__(self) -> int:
        return len(self.kinds)

    def coefficients(self, local: np.ndarray) -> np.ndarray:
        """Each part's c, from a local vector."""
        return self._mapped(local[self.slots], self.mortars.swapaxes(1, 2))

    def add_to(self, local: np.ndarray, currents: np.ndarray) -> None:
        """Add the parts' currents ``(parts, c)`` to a local vector: `coefficients` transposed."""
        on_slots = self._mapped(currents, self.mortars)
        np.add.at(local, self.slots.ravel(), on_slots.ravel())

    def by_coefficients(self, weights: np.ndarray) -> np.ndarray:
        """The derivative of each part's ``weights . y`` by its c."""
        return np.matvec(self.batch.slopes, weights)

    def on_readings(self, weights: np.ndarray) -> np.ndarray:
        """Weights on each part's currents, as weights on its y."""
        return weights @ np.eye(self.batch.readings.shape[1])[self.component.rows]

    def matrices(self, target: np.ndarray) -> None:
        """Fill in each part's share of the residual's derivative, ``(parts, slots, slots)``."""
        for piece in chunks(len(self)):
            mortars = self.mortars[self.kinds[piece]]
            slopes = self.batch.slopes[piece].take(self.component.rows, axis=2)
            np.matmul(mortars.swapaxes(1, 2), slopes.swapaxes(1, 2) @ -mortars, out=target[piece])

    def conductances(self) -> np.ndarray:
        """The size of each current's derivative by its own coefficient, but for the seams'."""
        rows = self.component.rows
        seams = self.component.seams
        springs = seams.acting(self.batch.is_unknown) @ seams.jumps**2
        return np.abs(self.batch.slopes[:, np.arange(len(rows)), rows] + springs)

    def _mapped(self, rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        mapped = np.empty((len(rows), matrices.shape[2]))
        for own, matrix in zip(self._by_kind, matrices):
            mapped[own] = rows[own] @ matrix
        return mapped


class Network:
    """The parts of all models, and their joints. All calls are collective.

    Args:
        comm: The ranks.
        groups: This rank's parts, by model.
        is_coarse: For each of its own joints' coefficients, whether a rigid motion has that shape.
        ghosts: The global numbers of the other ranks' coefficients that its parts touch.
        terminals: The number of its terminals' coefficients.

    Attributes:
        size: The number of its own joints' coefficients.
        given: A local vector, with the terminals' values that are given and the joints' loads.
        terminals: Where a local vector has the terminals.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        groups: Sequence[Group],
        is_coarse: np.ndarray,
        ghosts: np.ndarray,
        terminals: int,
    ) -> None:
        self.comm = comm
        self.groups = list(groups)
        self.is_coarse = is_coarse
        self.size = size = len(is_coarse)
        self.terminals = slice(size + len(ghosts), size + len(ghosts) + terminals)
        self.given = np.zeros(self.terminals.stop + 1)
        self._ghosts = ghosts.astype(PETSc.IntType)

    @property
    def version(self) -> int:
        """Grows whenever this rank's share of the derivative changes."""
        return sum(group.batch.version for group in self.groups)

    def spread(self, joints: np.ndarray) -> np.ndarray:
        """The local vector of this rank's own joints, with zero at the terminals."""
        local = np.zeros(len(self.given))
        self._joints.array_w[:] = joints
        self._joints.ghostUpdate()
        with self._joints.localForm() as form:
            local[: self.terminals.start] = form.array_r
        return local

    def collected(self, currents: Iterable[np.ndarray]) -> np.ndarray:
        """The local vector that sums some currents of each group's parts, `summed`."""
        local = np.zeros(len(self.given))
        for group, own in zip(self.groups, currents):
            group.add_to(local, own)
        return self.summed(local)

    def summed(self, local: np.ndarray) -> np.ndarray:
        """Add to a local vector's own joints what the other ranks hold of them, and give it."""
        with self._joints.localForm() as form:
            form.array_w[:] = local[: self.terminals.start]
        self._joints.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        local[: self.size] = self._joints.array_r
        return local

    def residual(self, local: np.ndarray, tangent: Tangent) -> np.ndarray:
        """Move the parts to a local vector, and give the residual as a local vector.

        The given terminals are first added to ``local``, in place.

        Raises:
            ConvergenceError: If a part has no solution there.
        """
        local[self.terminals] += self.given[self.terminals]
        with collective(self.comm):
            for group in self.groups:
                try:
                    group.batch.move(group.coefficients(local), tangent)
                except Unsolved as error:
                    raise ConvergenceError(
                        f"Newton's method did not solve {named(group.places.indices[error.rows])}. "
                        "Keep the parameters and the port values within the trained ranges."
                    ) from None
        residual = -self.collected(g.batch.readings[:, g.component.rows] for g in self.groups)
        residual[: self.size] += self.given[: self.size]
        return residual

    def product(self, local: np.ndarray, transposed: bool) -> np.ndarray:
        """The residual's derivative, or its transpose, times a local vector."""

        def of_group(group: Group) -> np.ndarray:
            changes = group.coefficients(local)
            if transposed:
                return group.by_coefficients(group.on_readings(changes))
            return np.vecmat(changes, group.batch.slopes)[:, group.component.rows]

        return -self.collected(map(of_group, self.groups))

    def pattern(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the `entries`, if its own joints are numbered from ``first``.

        Those of terminals are negative.
        """
        numbers = self.spread(first + 1.0 + np.arange(self.size)).astype(PETSc.IntType) - 1
        slots = [numbers[group.slots] for group in self.groups]
        rows = [np.repeat(own, own.shape[1], axis=1).ravel() for own in slots]
        columns = [np.tile(own, own.shape[1]).ravel() for own in slots]
        return np.concatenate(rows), np.concatenate(columns)

    def entries(self, target: np.ndarray) -> None:
        """Fill in this rank's share of the residual's derivative. Not collective."""
        start = 0
        for group in self.groups:
            width = group.slots.shape[1]
            stop = start + len(group) * width**2
            group.matrices(target[start:stop].reshape(len(group), width, width))
            start = stop

    def destroy(self) -> None:
        """Free the PETSc objects, until they are next needed."""
        if "_joints" in vars(self):
            vars(self).pop("_joints").destroy()

    @cached_property
    def _joints(self) -> PETSc.Vec:
        size = self.size, PETSc.DECIDE
        return PETSc.Vec().createGhost(self._ghosts, size, comm=petsc_comm(self.comm))
