"""What each step of the runs starts from, as a circuit's history."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class History(NamedTuple):
    """All ranks have it whole.

    Attributes:
        states: Each slot in the span's coordinates, ``(steps, slots, vectors)``.
        lifts: The rest of each slot: the amount of each lift, and of each uniform field.
        amounts: With ``values``, all that follows the slots, as ``amounts @ values``.
        values: Those of each mode of the history on the mesh.
        memory: The time over which errors add up.
    """

    states: np.ndarray
    lifts: np.ndarray
    amounts: np.ndarray
    values: np.ndarray
    memory: float

    def slots(self, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Those of some steps, side by side, for a circuit in a basis."""
        slots = np.concatenate([self.states[rows] @ basis, self.lifts[rows]], axis=2)
        return slots.reshape(len(slots), -1)

    def local(self, rows: np.ndarray) -> np.ndarray:
        """What follows the slots."""
        return self.amounts[rows] @ self.values

    def of(self, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """The whole history."""
        return np.hstack([self.slots(rows, basis), self.local(rows)])
