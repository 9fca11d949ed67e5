"""How a step moves the history on.

A Function of the history that is on a space of the unknown, and whose next value combines such
Functions with numbers, lies in a *slot*: a whole vector like the unknown. Then

    h_s' = b_s u + sum_t A_st h_t,

which holds in any basis too. Slot 0 has the last u. Any other Function is *local*: its next values
in a cell follow from what that cell holds, so a circuit keeps it only where its points read it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dolfinx
import numpy as np

from dolfinx_whitneygp.circuit.terms.recurrence import Recurrence
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine.physics.discrete.elements import is_same_element
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown

_SAME = 1e-9  # a relative difference of two factors that is round-off


class Previous(NamedTuple):
    """What a step in time starts from.

    Attributes:
        values: The history.
        step: The step's length.
        slack: For each of its Functions, by how much round-off may have moved the user's own.
    """

    values: np.ndarray
    step: float
    slack: np.ndarray | float = 0.0


class RunStart(NamedTuple):
    """What a run has before a step: its field, and the `Previous.values` and `Previous.slack`."""

    field: np.ndarray
    history: np.ndarray
    slack: np.ndarray | float = 0.0

    def for_step(self, step: float) -> Previous:
        """The `Previous` of a step of this length from here."""
        return Previous(self.history, step, self.slack)


@record("SchemeFacts")
@dataclass
class SchemeFacts:
    """The part of a `Scheme` that every rank has whole.

    Attributes:
        names: The names of the history's Functions.
        places: For each, its ``[slot, space, *path]``: the part of the unknown that it is like.
            A local one has none.
        recurrence: The factors b and A that move the slots on.
    """

    names: list[str]
    places: list[list[int]]
    recurrence: Recurrence

    def __post_init__(self) -> None:
        #: UFL's count of each of the user's Functions. It means nothing in a file.
        self.counts: list[int] = []

    def is_shuffled(self, functions: Sequence[dolfinx.fem.Function]) -> bool:
        """Whether some Functions are the history's own, or have their names, in another order."""
        names = [function.name for function in functions]
        counts = [function.count() for function in functions]
        return _is_shuffled(names, self.names) or _is_shuffled(counts, self.counts)

    @staticmethod
    def of_one_step(spaces: int) -> SchemeFacts:
        """The facts of a history that is one copy of each of the unknown's Functions."""
        places = [[0, space] for space in range(spaces)]
        return SchemeFacts(["the previous state"] * spaces, places, Recurrence.of_one_step())


class Scheme:
    """The history on this rank, as one vector. Nothing here is collective.

    Attributes:
        facts: What every rank has whole.
        recurrence: The factors b and A that move the slots on.
        dofs: The history's degrees of freedom.
        slots: The slot of each, or -1 if it is local.
        sources: The unknown's degree of freedom that each is like.
        local: The indices of the local Functions.

    Raises:
        ValueError: If the facts do not fit the unknown.
    """

    def __init__(self, unknown: Unknown, facts: SchemeFacts) -> None:
        assert unknown.history is not None
        self.facts = facts
        self.recurrence = facts.recurrence
        self.dofs = dofs = unknown.history
        self.slots = np.full(dofs.size, -1)
        self.sources = np.zeros(dofs.size, dtype=int)
        self.local = [index for index, place in enumerate(facts.places) if not place]
        self._size = unknown.size
        self._spaces = len(unknown.spaces)
        if not len(dofs.spaces) == len(facts.places) == len(facts.names):
            raise ValueError("its history's Functions do not fit together")
        for index, (V, place) in enumerate(zip(dofs.spaces, facts.places)):
            if not place:
                continue
            slot, space, *path = place
            is_alike = is_same_element(
                unknown.sub(space, tuple(path)).ufl_element(), V.ufl_element()
            )
            if not (is_alike and 0 <= slot < self.recurrence.slots):
                raise ValueError("its history does not fit its unknown")
            self.slots[dofs.slices[index]] = slot
            self.sources[dofs.cell_dofs(index)] = unknown.cell_dofs(space, tuple(path))

    @property
    def is_last_state(self) -> bool:
        """Whether the history is nothing but parts of the last u."""
        return self.recurrence.slots == 1 and not self.local

    @property
    def is_earlier_fields(self) -> bool:
        """Whether the scheme has a rate, and its history is only u at earlier steps, as BDF2's."""
        return self.recurrence.has_rate and self.recurrence.ages is not None and not self.local

    @property
    def is_one_step(self) -> bool:
        """Whether it is the whole last u, Function by Function."""
        return self.facts.places == [[0, space] for space in range(self._spaces)]

    def is_like(self, other: Scheme) -> bool:
        """Whether another has its Functions in this order, and moves its slots on in this way."""
        recurrences = self.recurrence, other.recurrence
        is_shuffled = _is_shuffled(self.facts.names, other.facts.names)
        elements = ([V.ufl_element() for V in own.dofs.spaces] for own in (self, other))
        if is_shuffled or self.facts.places != other.facts.places:
            return False
        if not all(map(is_same_element, *elements)):
            return False
        inputs = max(max(own.factors.reads("input"), default=0) for own in recurrences) + 1
        x = 1 / np.sqrt(np.arange(2, inputs + 2))
        numbers = [[*own.matrix(x).flat, own.has_rate, own.fixed_step] for own in recurrences]
        return np.allclose(numbers[0], numbers[1], _SAME, 0)

    def at_rest(self, u: np.ndarray, history: np.ndarray | float = 0.0) -> np.ndarray:
        """The history if u had always been as it is, with the local Functions of ``history``."""
        levels = np.array(self.recurrence.levels)[self.slots]
        return np.where(self.slots < 0, history, levels * u[self.sources])

    def with_copies(self, u: np.ndarray, history: np.ndarray) -> np.ndarray:
        """``history``, with u in each Function that is a copy of the unknown."""
        is_copy = np.append(self.recurrence.copies, False)[self.slots]
        return np.where(is_copy, u[self.sources], history)

    def in_slot(
        self, slot: int, history: np.ndarray, others: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """One slot of histories, like the unknown. Parts that no Function has are ``others``."""
        vectors = np.zeros((*history.shape[:-1], self._size)) + others
        own = self.slots == slot
        vectors[..., self.sources[own]] = history[..., own]
        return vectors

    def mask(self, slot: int) -> np.ndarray:
        """Mask of the unknown's degrees of freedom that a slot has."""
        return self.in_slot(slot, np.ones(self.dofs.size)) > 0

    def slots_after(self, u: np.ndarray, x: np.ndarray, history: np.ndarray) -> np.ndarray:
        """The history with its slots moved on by a step. The last of x is the step's rate."""
        before = [u, *(self.in_slot(slot, history) for slot in range(self.recurrence.slots))]
        after = self.recurrence.matrix(x) @ before
        return np.where(self.slots < 0, history, after[self.slots, self.sources])


def _is_shuffled(first: Sequence[Hashable], second: Sequence[Hashable]) -> bool:
    return first != second and Counter(first) == Counter(second)
