"""The fields of a model in time, as combinations of a few vectors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dolfinx_whitneygp.coarse.local_modes import LocalModes
from dolfinx_whitneygp.coarse.solutions import SolutionBasis
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import total

#: The weight of a flow's Dirichlet values. A start that missed them would jump to them in one step,
#: by a pressure far beyond its own.
_PINNED = 1e6


@dataclass
class TimeBasis:
    """This rank's part of the vectors whose coefficients are a history.

    Attributes:
        space: The fine space.
        form: If given, the vectors are its degrees of freedom. Otherwise they are cell values.
        vectors: The vectors.
        profile: The field's error in each cell for a unit of `Steps.field_deviation`.
        places: As in `SolutionBasis`.
        local: The modes of the history's local Functions, if it has any.
    """

    space: FineSpace
    form: FineForm | None
    vectors: np.ndarray
    profile: np.ndarray
    places: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    local: LocalModes | None = None

    @classmethod
    def of(cls, solutions: SolutionBasis) -> TimeBasis:
        """The basis of the form's circuit: its modes and lifts, and a constant in each scalar."""
        form = solutions.form
        vectors = np.vstack([solutions.vectors, form.balance.ones])
        limits = solutions.parts.limits
        local = None if limits is None else LocalModes(solutions.histories, limits)
        return cls(form.space, form, vectors, solutions.profile, solutions.places, local)

    def cells(self, values: np.ndarray) -> np.ndarray:
        """The cell values of combinations of the vectors."""
        return values if self.form is None else values @ self.form.averages.T

    def project(
        self,
        values: np.ndarray,
        on_cells: bool,
        mask: np.ndarray | bool = True,
        omitted: Sequence[int] = (),
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least-squares coefficients of a field, and ``[|field - fit|, |field|]``. Collective.

        ``values`` are cell values if ``on_cells``, and otherwise like the vectors; then only those
        in the mask count. The ``omitted`` vectors get no share.
        """
        comm = self.space.comm
        vectors = self.vectors
        weights = self._weights * mask
        if on_cells and self.form is not None:
            vectors = self.cells(vectors)
            weights = np.tile(self.space.volumes, len(self.form.balance.scalars))
        gram = total(comm, (vectors * weights) @ vectors.T)
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        scale[list(omitted)] = 0
        inverse = (
            scale[:, None] * np.linalg.pinv(scale[:, None] * gram * scale, 1e-13, True) * scale
        )
        coefficients = np.zeros(len(vectors))
        for _ in range(3):  # iterative refinement
            rest = values - coefficients @ vectors
            coefficients += inverse @ total(comm, vectors @ (weights * rest))
        squares = total(comm, np.array([values - coefficients @ vectors, values]) ** 2 @ weights)
        return comm.bcast(coefficients), np.sqrt(squares)

    @cached_property
    def _weights(self) -> np.ndarray:
        """The weight of each value, which measures each field against its own size. Collective."""
        if self.form is None:
            return self.space.volumes
        unknown = self.form.unknown
        weights = np.zeros(self.form.unknown.size)
        for part in unknown.fields:
            own = part.dofs & unknown.owned
            weights[own] = 1 / (total(self.space.comm, np.sum(self.vectors[:, own] ** 2)) or 1.0)
        for flow, _ in self.form.balance.constraints:
            weights[flow.dofs & self.form.fixed] *= _PINNED
        return weights
