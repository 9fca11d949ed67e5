"""The linear part of a scheme's history: some *slots*, each a field like the unknown u.

    h_s' = b_s u + sum_t A_st h_t

BDF2 has two, the last u and the one before. Newmark's scheme has the last u, its velocity and its
acceleration. Slot 0 is always the last u.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.program.routine import pointwise
from dolfinx_whitneygp.program.tracing import Array, graph_of, inlined, is_zero, like

#: Relative difference of two steps that count as one. A difference of two times has few digits.
SAME_STEP = 1e-6


@record("Recurrence")
@dataclass
class Recurrence:
    """The slots, and what the scheme asks of a step's length.

    Attributes:
        factors: Gives ``[b_s, A_s0, A_s1, ...]`` for each slot, from the inputs and the rate.
        levels: Each slot, in units of a u that has always been the same.
        rests: Whether the history then comes to rest, so that there is a steady state.
        has_rate: Whether the length of a step matters.
        fixed_step: The only length that the scheme takes, or 0 if it takes any.
        starts_from_field: Whether a field says where a run starts. It does not if the history has
            no copy of u, or has another function of u alone, such as an enthalpy.
    """

    factors: Program
    levels: list[float]
    rests: bool = True
    has_rate: bool = True
    fixed_step: float = 0.0
    starts_from_field: bool = True

    def __post_init__(self) -> None:
        self.slots = len(self.levels)
        is_finite = np.isfinite([*self.levels, self.fixed_step]).all() and self.fixed_step >= 0
        if not is_finite or self.levels[:1] != [1]:
            raise ValueError("a scheme's history does not fit together")

    @staticmethod
    def of_one_step() -> Recurrence:
        """The last u alone."""
        return Recurrence(Program([["number", 1.0], ["number", 0.0]], [0, 1]), [1.0])

    @property
    def ages(self) -> list[int] | None:
        """If each slot is the u of an earlier step, by how many steps. Otherwise None."""
        ages = self._ages()
        return ages if all(ages) else None

    @property
    def copies(self) -> np.ndarray:
        """Mask of the slots that are the u of an earlier step."""
        return np.array(self._ages()) > 0

    def _ages(self) -> list[int]:
        """For each slot, of how many steps ago it is the u; 0 if it is no copy of one."""
        nodes = [self.factors.nodes[result] for result in self.factors.results]
        numbers = [node[1] if node[0] == "number" else np.nan for node in nodes]
        ages: list[int] = []
        for row in np.reshape(numbers, (self.slots, -1)):
            of_column = [1, *(age + 1 if age else 0 for age in ages)]
            is_copy = np.count_nonzero(row) == 1 and row[: len(of_column)].sum() == 1
            ages.append(of_column[row.argmax()] if is_copy else 0)
        return ages

    def check(self, inputs: int) -> None:
        """Raise ValueError unless it fits so many inputs, and the rate after them."""
        self.factors.check(self.slots * (self.slots + 1), input=inputs + 1)

    def matrix(self, x: np.ndarray) -> np.ndarray:
        """``[b, A]`` at one row of inputs that ends in a rate."""
        return np.reshape(pointwise(self.factors, input=x), (self.slots, self.slots + 1))

    def after(self, field: Array, slots: Array, x: Array, rate: Array | float) -> list[Array]:
        """Traced: each slot after a step to a field."""
        factors = iter(inlined(self.factors, graph_of(x), input=[*x, rate]))
        rows = [[(next(factors), part) for part in [field, *slots]] for _ in range(self.slots)]
        zero = like(np.zeros(len(field)), x)
        return [sum((f * part for f, part in row if not is_zero(f)), zero) for row in rows]
