"""Partitions of unity whose span holds given fields exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine.features import unit_coordinates
from dolfinx_whitneygp.fine.space import FineSpace


def bernstein(t: np.ndarray, count: int) -> np.ndarray:
    """The ``count`` Bernstein polynomials of ``t``, on a new axis before the last."""
    rising = [np.ones_like(t)]
    falling = [np.ones_like(t)]
    for _ in range(count - 1):
        rising.append(rising[-1] * t)
        falling.append(falling[-1] * (1 - t))
    return np.stack([math.comb(count - 1, i) * rising[i] * falling[~i] for i in range(count)], -2)


def sweep(space: FineSpace) -> np.ndarray:
    """A coordinate in (0, 1) across the cells, along which spare partitions are laid out."""
    direction = np.array([0.5, 0.3, 0.2])[: space.mesh.geometry.dim]
    return unit_coordinates(space) @ direction / direction.sum()


@record("Partitioning")
@dataclass
class Partitioning:
    """Turns fields r into partitions, through ``t = (r - low) / span``.

    One field gives the Bernstein polynomials of t, which follow its level sets and reproduce it.
    Several give the t themselves and what they leave to 1, which spare partitions split in space.

    Attributes:
        count: Number of partitions.
        low: Below each field's least training value.
        span: So large that the t sum to less than 1 over the training inputs.
    """

    count: int
    low: np.ndarray
    span: np.ndarray

    def __call__(self, fields: np.ndarray, across: np.ndarray) -> np.ndarray:
        """W ``(n, count, cells)`` from ``(n, fields, cells)`` and the cells' `sweep`."""
        t = (fields - self.low[:, None]) / self.span[:, None]
        if len(self.low) == 1:
            return bernstein(t[:, 0], self.count)
        rest = (1 - t.sum(1, keepdims=True)) * bernstein(across, self.count - len(self.low))
        return np.concatenate([t, rest], axis=1)

    def weights(self, state: np.ndarray) -> tuple[np.ndarray, float] | None:
        """``state @ W`` as a weight for each field and a constant; None if it is not affine."""
        if self.count != len(self.low) + 1:
            return None
        # What the t leave to 1 is the first partition of one field, and the last of several.
        rest, own = (state[0], state[1:]) if len(self.low) == 1 else (state[-1], state[:-1])
        weights = (own - rest) / self.span
        return weights, rest - weights @ self.low

    @property
    def states(self) -> np.ndarray:
        """Row k is the state that gives field k back, ``(fields, count)``."""
        single = len(self.low) == 1
        unit = np.linspace(0, 1, self.count)[None] if single else np.eye(len(self.low), self.count)
        return self.low[:, None] + self.span[:, None] * unit
