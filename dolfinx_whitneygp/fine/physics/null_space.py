"""What a form leaves undetermined: a field's constant, or a body's rigid motions.

With those as the orthonormal rows Z, the Jacobian has ``J Z^T = 0``. The user's solver picks one
solution of many, by some *gauge* ``G u = g`` with ``G Z^T = I``. If the load is not compatible, it
solves for the nearest one that is, so only the residual's part ``R - Z^T Z R`` vanishes.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dolfinx_whitneygp.fine.modes import Product
from dolfinx_whitneygp.fine.physics.balance import Balance
from dolfinx_whitneygp.fine.physics.discrete.unknown import Field, Unknown
from dolfinx_whitneygp.parallel import total

#: The root mean square of ``J z`` over ``|J| |z|`` below which z is a null vector. Round-off
#: leaves about 1e-16; a reaction or a film coefficient that matters leaves far more than this.
_NULL = 1e-13
_ALL = slice(None)


def null_vectors(
    unknown: Unknown,
    balance: Balance,
    jacobian: scipy.sparse.csr_array,
    fixed: np.ndarray,
    turns: bool,
) -> np.ndarray:
    """Z, from this rank's share of a Jacobian. ``turns`` allows rotations. Collective."""
    found = [np.zeros((0, unknown.size))]
    sizes = abs(jacobian)
    for field in unknown.fields:
        if not any(s.conserved for s in balance.scalars if s.field is field):
            continue
        candidates = [one for s, one in zip(balance.scalars, balance.ones) if s.field is field]
        if turns and field.shape == (unknown.mesh.geometry.dim,):
            candidates += [unknown.interpolated(field, turn) for turn in _rotations(unknown)]
        found.append(_null_among(unknown, field, np.array(candidates), jacobian, sizes, fixed))
    return np.vstack(found)


def _rotations(unknown: Unknown) -> list[Callable[[np.ndarray], np.ndarray]]:
    """The infinitesimal rotations about the mesh's centre, of about unit size. Collective."""
    nodes = unknown.mesh.geometry.x
    dim = unknown.mesh.geometry.dim
    count, *sums = total(unknown.comm, [len(nodes), *nodes.sum(0)])
    centre = np.array(sums)[:, None] / count
    radius = np.sqrt(total(unknown.comm, np.sum((nodes - centre.T) ** 2)) / count)

    def rotation(i: int, j: int) -> Callable[[np.ndarray], np.ndarray]:
        spin = np.zeros((dim, 3))
        spin[i, j] = 1 / radius
        spin[j, i] = -1 / radius
        return lambda x: spin @ (x - centre)

    return [rotation(i, j) for i, j in itertools.combinations(range(dim), 2)]


def _null_among(
    unknown: Unknown,
    field: Field,
    candidates: np.ndarray,
    jacobian: scipy.sparse.csr_array,
    sizes: scipy.sparse.csr_array,
    fixed: np.ndarray,
) -> np.ndarray:
    """The combinations of one field's candidates that change no equation and no fixed value."""
    comm = unknown.comm
    effects = unknown.update(candidates @ jacobian.T, add=True)
    scales = unknown.update(sizes @ np.abs(candidates).sum(0), add=True)
    for other in unknown.fields:  # a row's own entries may cancel, as a vertex's do in Taylor-Hood
        own = scales[other.dofs & unknown.owned]
        size, count = total(comm, [own.sum(), len(own)])
        scales[other.dofs] += size / count
    effects = np.where(fixed, candidates, effects / np.where(scales > 0, scales, np.inf))
    rows = effects[:, unknown.owned].T
    padded = np.vstack([rows, np.zeros((len(candidates), len(candidates)))])
    triangle = np.vstack(comm.allgather(np.linalg.qr(padded, mode="r")))
    _, values, combinations = np.linalg.svd(triangle)
    is_null = values < _NULL * np.sqrt(total(comm, len(rows)))
    vectors = comm.bcast(combinations[is_null]) @ candidates * (field.dofs & ~fixed)
    plain = Product(comm, scipy.sparse.diags_array(1.0 * unknown.owned), unknown.update)
    return plain.extend(vectors[:0], vectors, 0.0, len(vectors))


def compatible(unknown: Unknown, null: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """``(I - Z^T Z)`` times assembled loads, or test functions. Collective."""
    if not len(null):
        return vectors
    return vectors - total(unknown.comm, vectors @ (null * unknown.owned).T) @ null


class Gauge(NamedTuple):
    """The rows Z and G, and the numbers g. The calls are collective."""

    unknown: Unknown
    null: np.ndarray
    functionals: np.ndarray
    values: np.ndarray

    @staticmethod
    def plain(unknown: Unknown, null: np.ndarray) -> Gauge:
        """The gauge ``Z u = 0``."""
        return Gauge(unknown, null, null, np.zeros(len(null)))

    def of(self, vectors: np.ndarray, dofs: np.ndarray | slice = _ALL) -> np.ndarray:
        """``G u``, of vectors on all degrees of freedom or on those of one field."""
        functionals = (self.functionals * self.unknown.owned)[:, dofs]
        return total(self.unknown.comm, vectors @ functionals.T)

    def fixed(self, vectors: np.ndarray, dofs: np.ndarray | slice = _ALL) -> np.ndarray:
        """``(I - Z^T G) u``, which has ``G u = 0``. ``dofs`` is as in `of`."""
        return vectors - self.of(vectors, dofs) @ self.null[:, dofs] if len(self.null) else vectors

    def lifted(self, lifts: np.ndarray) -> np.ndarray:
        """Lifts with ``G u = 0``, but the last has ``G u = g``: each solution has that one once."""
        lifts = self.fixed(lifts)
        lifts[-1] += self.values @ self.null
        return lifts

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """The transpose of `fixed`, for assembled loads."""
        return self._replace(null=self.functionals, functionals=self.null).fixed(loads)

    def within(self, mask: np.ndarray) -> Gauge:
        """The gauge of only those null vectors that vanish outside a mask."""
        inside = total(self.unknown.comm, (self.null != 0) @ (1.0 * ~mask)) == 0
        return Gauge(self.unknown, self.null[inside], self.functionals[inside], self.values[inside])

    def pins(self) -> np.ndarray:
        """Mask of one degree of freedom for each null vector, which fix them all if held."""
        unknown = self.unknown
        pinned = np.zeros(unknown.size, dtype=bool)
        rest = self.null.copy()
        while len(rest):
            sizes = np.abs(rest[0])
            mine: tuple[float, int, list[float]] = (0.0, 0, [])
            if len(sizes):
                best = sizes.argmax()
                mine = sizes[best], unknown.numbers[best], rest[:, best].tolist()
            _, number, column = max(unknown.comm.allgather(mine))
            pinned |= unknown.numbers == number
            rest = rest[1:] - np.outer(column[1:], rest[0] / column[0])
        return pinned
