"""The vectors on the mesh whose coefficients are the w of a circuit's terms."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.terms import Block


class Trial:
    """The matrix from w to a column of `FineForm.state`. Nothing here is collective.

    It has a *part* for the new field, and then one for each slot of the history. All have the same
    vectors, so the matrix is never formed. The history's local Functions are in no part.

    Args:
        form: The problem.
        vectors: The modes, and then the lifts.

    Attributes:
        parts: The entries of w in each.
    """

    def __init__(self, form: FineForm, vectors: np.ndarray) -> None:
        size = form.unknown.size
        count = len(vectors)
        ones = form.balance.ones if form.scheme else vectors[:0]
        # After the degrees of freedom come the constant 1, and a row of zeros.
        self._table = np.pad(np.vstack([vectors, ones]).T, ((0, 2), (0, 0)))
        self._table[size, count - 1] = 1
        self._rows = np.arange(size + 1)
        self._owners = np.zeros(size + 1, dtype=int)
        self.parts = [slice(0, count)]
        if (scheme := form.scheme) is not None:
            self._rows = np.append(self._rows, scheme.sources)
            self._owners = np.append(self._owners, np.where(scheme.slots < 0, -1, scheme.slots + 1))
            width = count + len(ones)
            starts = count + width * np.arange(scheme.recurrence.slots)
            self.parts += [slice(start, start + width) for start in starts.tolist()]

    def columns(self, w: np.ndarray, histories: np.ndarray | None = None) -> np.ndarray:
        """``trial @ w.T``, with any local Functions taken from a history for each row of w."""
        columns = np.zeros((len(self._rows), len(w)))
        if histories is not None:
            columns[len(self._table) - 1 :] = histories.T
        for index, part in enumerate(self.parts):
            own = self._owners == index
            columns[own] = (self._vectors(part) @ w[:, part].T)[self._rows[own]]
        return columns

    def applied(self, matrix: scipy.sparse.csr_array) -> np.ndarray:
        """``matrix @ trial``."""
        products = []
        for index, part in enumerate(self.parts):
            own = np.flatnonzero(self._owners == index)
            shape = len(self._rows), len(self._table)
            gather = scipy.sparse.csr_array((np.ones(len(own)), (own, self._rows[own])), shape)
            products.append((matrix @ gather @ self._table)[:, : part.stop - part.start])
        return np.hstack(products)

    def features(self, block: Block, index: int | None = None) -> np.ndarray:
        """`Block.features` of its columns: of all, or of those of one part."""
        if index is None:
            return np.concatenate([self.features(block, i) for i in range(len(self.parts))], -1)
        rows = np.where(self._owners[block.dofs] == index, self._rows[block.dofs], -1)
        return block._replace(dofs=rows).features(self._vectors(self.parts[index]))

    def _vectors(self, part: slice) -> np.ndarray:
        return self._table[:, : part.stop - part.start]
