"""The fields of a model in time, as combinations of a few vectors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_whitneygp.coarse.solutions import SolutionBasis
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import total


@dataclass
class TimeBasis:
    """This rank's part of the vectors whose coefficients are a history.

    Attributes:
        space: The fine space.
        form: If given, the vectors are its degrees of freedom. Otherwise they are cell values.
        vectors: The vectors.
        profile: The field's error in each cell for a unit of `Steps.field_deviation`.
    """

    space: FineSpace
    form: FineForm | None
    vectors: np.ndarray
    profile: np.ndarray

    @classmethod
    def of(cls, solutions: SolutionBasis) -> TimeBasis:
        """That of the form's circuit: its steady vectors, and 1 in each scalar."""
        form = solutions.form
        return cls(
            form.space, form, np.vstack([solutions.vectors, form.balance.ones]), solutions.profile
        )

    def cells(self, values: np.ndarray) -> np.ndarray:
        """The cell values of mixed vectors."""
        return values if self.form is None else values @ self.form.averages.T

    def project(self, values: np.ndarray, on_cells: bool) -> tuple[np.ndarray, float]:
        """The coefficients that come nearest to a field, and the share of it that they miss.

        Collective. ``values`` are cell values if ``on_cells``, and otherwise like the vectors.
        """
        comm = self.space.comm
        vectors = self.vectors
        weights = self._weights
        if on_cells and self.form is not None:
            vectors = self.cells(vectors)
            weights = np.tile(self.space.volumes, len(self.form.balance.scalars))
        gram = total(comm, (vectors * weights) @ vectors.T)
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        inverse = (
            scale[:, None] * np.linalg.pinv(scale[:, None] * gram * scale, 1e-13, True) * scale
        )
        coefficients = np.zeros(len(vectors))
        for _ in range(3):  # iterative refinement
            coefficients += inverse @ total(
                comm, vectors @ (weights * (values - coefficients @ vectors))
            )
        missed, size = total(
            comm, np.array([values - coefficients @ vectors, values]) ** 2 @ weights
        )
        return comm.bcast(coefficients), float(np.sqrt(missed / size)) if size else 0.0

    @cached_property
    def _weights(self) -> np.ndarray:
        """Collective. Each field is measured against its own size."""
        if self.form is None:
            return self.space.volumes
        unknown = self.form.unknown
        weights = np.zeros(self.form.unknown.size)
        for field in unknown.fields:
            own = field.dofs & unknown.owned
            weights[own] = 1 / (total(self.space.comm, np.sum(self.vectors[:, own] ** 2)) or 1.0)
        return weights
