"""The fields of runs as states: a constant for each component, and modes without a mean."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from dolfinx_whitneygp.fine.modes import Product, principal
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.solves.steps import Steps
from dolfinx_whitneygp.training.validation import subsample

_TOLERANCE = 1e-10  # of the fields' size
_PROBES = 64  # fields that a system's units come from


class States:
    """The proper orthogonal decomposition of the cell values. All calls are collective.

    Attributes:
        components: How many scalars the field has.
        units: What each is measured against: 1, or in a system its field's own variation.
        values: The fields' coefficients, ``(fields, modes)``. The constants come first, and each
            mode's mean square is 1 in those units.
        sizes: The root mean square of each mode over the fields, but for the constants.
        unit: How much the fields vary.
    """

    def __init__(self, steps: Steps) -> None:
        space = steps.space
        comm = steps.space.comm
        coefficients = steps.coefficients
        self._comm = comm
        self._steps = steps
        cells = steps.modes if steps.form is None else steps.modes @ steps.form.averages.T
        self.units = np.ones(1)
        if steps.form is not None and steps.form.is_system:
            some = coefficients[subsample(len(coefficients), _PROBES)]
            self.units = steps.form.scales(list(some @ cells))[1]
        self.components = count = len(self.units)
        self._weights = np.outer(self.units**-2, space.volumes / space.complex.volume).ravel()
        product = Product(comm, scipy.sparse.diags_array(self._weights))
        scaled = cells * np.abs(coefficients).max(0)[:, None]
        tolerance = _TOLERANCE * product.norms(scaled).max(initial=0)
        self._span = np.repeat(np.diag(self.units), len(space.volumes), axis=1)
        if len(scaled):
            self._span = product.extend(self._span, scaled, tolerance, len(scaled))
        values = comm.bcast(coefficients @ product(cells, self._span))
        self._combinations = np.eye(len(self._span))
        self.sizes = np.zeros(0)
        if len(self._span) > count:
            sizes, self._combinations[count:, count:] = comm.bcast(principal(values[:, count:]))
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
        return float(np.linalg.norm(self.sizes[count - self.components :])) / self.unit

    def enough(self, share: float) -> int:
        """The fewest states that leave out at most this share."""
        counts = range(self.components, self.components + len(self.sizes) + 1)
        return next(count for count in counts if self.tail(count) <= share)

    def vectors(self, count: int) -> np.ndarray:
        """This rank's part of the first modes: cell values, or with a form degrees of freedom."""
        steps = self._steps
        if steps.form is None:
            return self._combinations[:count] @ self._span
        # The columns of the values are orthogonal, so each mode is regressed by itself.
        constants = self.units[:, None] * steps.form.balance.ones
        means, values = np.hsplit(self.values[:, :count], [self.components])
        weights = (values / np.sum(values**2, axis=0)).T
        modes = (weights @ steps.coefficients) @ steps.modes - (weights @ means) @ constants
        return np.vstack([constants, modes])

    def profile(self, errors: np.ndarray) -> np.ndarray:
        """How errors like these rows of all the modes spread over the cells, at a mean square of 1.

        Errors to come are not quite like them, so a part is even.
        """
        squares = np.mean((errors @ self._combinations @ self._span) ** 2, axis=0)
        even = np.repeat(self.units**2 / self.components, len(self._steps.space.volumes))
        mean = total(self._comm, squares @ self._weights) or 1.0
        return np.sqrt(0.7 * squares / mean + 0.3 * even)
