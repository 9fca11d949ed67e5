"""What each step of the runs starts from, as a circuit's history."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class History(NamedTuple):
    """The history before each step, in the order of `PreviousField`. All ranks have it whole.

    Attributes:
        states: Each slot in the span's coordinates, ``(steps, slots, vectors)``.
        lifts: The rest of each slot: the amount of each lift, and of each uniform field.
        amounts: How much each step has of the history's modes on the mesh, ``(steps, modes)``.
        values: For each of those modes, the entries that follow the slots, ``(modes, entries)``.
        memory: The time over which errors add up.
    """

    states: np.ndarray
    lifts: np.ndarray
    amounts: np.ndarray
    values: np.ndarray
    memory: float

    def local(self, rows: np.ndarray) -> np.ndarray:
        """The entries that follow the slots, ``(rows, entries)``."""
        return self.amounts[rows] @ self.values

    def of(self, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """The whole history of some steps, as rows, for a circuit in a basis."""
        slots = np.concatenate([self.states[rows] @ basis, self.lifts[rows]], axis=2)
        return np.hstack([slots.reshape(len(slots), -1), self.local(rows)])
