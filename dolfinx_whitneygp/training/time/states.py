"""The fields of runs as states: a constant, and modes without a mean."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from dolfinx_whitneygp.fine.modes import Product, principal
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.time.steps import Steps

_TOLERANCE = 1e-10  # of the fields' size


class States:
    """The proper orthogonal decomposition of the cell values. All calls are collective.

    Attributes:
        values: Each field in all the modes, whose mean squares are 1.
        sizes: The root mean square of each mode over the fields, but for the constant.
        unit: How much the fields vary.
    """

    def __init__(self, steps: Steps) -> None:
        space = steps.space
        comm = steps.space.comm
        coefficients = steps.coefficients
        self._comm = comm
        self._weights = space.volumes / space.complex.volume
        product = Product(comm, scipy.sparse.diags_array(self._weights))
        cells = steps.modes if steps.form is None else steps.modes @ steps.form.averages.T
        scaled = cells * np.abs(coefficients).max(0)[:, None]
        tolerance = _TOLERANCE * product.norms(scaled).max(initial=0)
        self._span = np.ones((1, len(self._weights)))
        if len(scaled):
            self._span = product.extend(self._span, scaled, tolerance, len(scaled))
        values = comm.bcast(coefficients @ product(cells, self._span))
        self._combinations = np.eye(len(self._span))
        self.sizes = np.zeros(0)
        if len(self._span) > 1:
            sizes, self._combinations[1:, 1:] = comm.bcast(principal(values[:, 1:]))
            self.sizes = sizes / np.sqrt(len(values))
        self.values = comm.bcast(values @ self._combinations.T)
        self.unit = float(np.sqrt(self.values.var(0).sum()))
        if not self.unit > 10 * _TOLERANCE * np.linalg.norm(self.values[0]):
            raise ValueError(
                "The field is the same at every step, so the runs show nothing of time. Vary the "
                "inputs along them, or add them as steady solves."
            )

    def tail(self, count: int) -> float:
        """The share of the fields' variation that so many states leave out."""
        return float(np.linalg.norm(self.sizes[count - 1 :])) / self.unit

    def enough(self, share: float) -> int:
        """The fewest states that leave out at most this share."""
        return next(n for n in range(1, len(self.sizes) + 2) if self.tail(n) <= share)

    def vectors(self, count: int) -> np.ndarray:
        """This rank's cell values of the first modes."""
        return self._combinations[:count] @ self._span

    def profile(self, errors: np.ndarray) -> np.ndarray:
        """How errors like these rows of all the modes spread over the cells, at a mean square of 1.

        Errors to come are not quite like them, so a part is even.
        """
        squares = np.mean((errors @ self._combinations @ self._span) ** 2, axis=0)
        return np.sqrt(0.7 * squares / (total(self._comm, squares @ self._weights) or 1.0) + 0.3)
