"""The history of the user's scheme, in a basis:

    history = [ slot 0 | slot 1 | ... | the values at each rule's points | the last step's length ]

A slot has the coefficients of any field, and then the weight of a uniform 1 in each component.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.layout import Currents, Layout
from dolfinx_whitneygp.circuit.terms.form import Cubature, count_coefficients, lift_amounts
from dolfinx_whitneygp.circuit.terms.recurrence import SAME_STEP, Recurrence
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint, Storage
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.tracing import Array, like, replaced

_MARGIN = 0.25  # of the width of a history's range, by which a start may pass it
_ROUND_OFF = 1e-8  # of the largest value of the history


def points_by_kind(rules: Sequence[Cubature]) -> list[int]:
    """For each kind of value that the rules remember, the number of points that have it."""
    return [rule.points for rule in rules for _ in range(rule.remembered)]


@record("PreviousField")
@dataclass
class PreviousField(Storage):
    """The form's own terms read the slots. Its currents are those of the rules that remember.

    Attributes:
        lifted: The inputs that a field has.
        uniform_states: The state that is nearest to each of the uniform fields.
        step: The usual step of training.
        recurrence: How a step moves the slots on.
        rules: The cubatures whose points have a history of their own.
        even: Whether the scheme reads several earlier steps, and is known only for equal ones.
        ranges: The least and the greatest that training had of each kind of the rules' values.
        vanishing: The states that a constraint keeps at zero, as it does a flow's supremizers.
    """

    lifted: list[int]
    uniform_states: np.ndarray
    step: float
    recurrence: Recurrence = field(default_factory=Recurrence.of_one_step)
    rules: list[Cubature] = field(default_factory=list)
    even: bool = False
    ranges: np.ndarray | None = None
    vanishing: list[int] = field(default_factory=list)

    @property
    def width(self) -> int:
        """The entries of one slot."""
        return sum(self.uniform_states.shape) + len(self.lifted) + 1

    @property
    def shared(self) -> int:
        return self.recurrence.slots * self.width

    @property
    def local(self) -> slice:
        """Where the history has the values at the rules' points."""
        count = sum(rule.remembered * rule.points for rule in self.rules)
        return slice(self.shared, self.shared + count)

    @property
    def size(self) -> int:
        return self.local.stop + self.even

    @property
    def points(self) -> int:
        return sum(rule.points for rule in self.rules)

    @property
    def usual_step(self) -> float:
        return self.step

    @property
    def only_step(self) -> float:
        return self.recurrence.fixed_step if self.has_rate else self.step

    @property
    def has_rate(self) -> bool:
        return self.recurrence.has_rate

    @property
    def takes_any_steps(self) -> bool:
        return not (self.even or self.recurrence.fixed_step)

    @property
    def rests(self) -> bool:
        return self.recurrence.rests

    @property
    def starts_from_field(self) -> bool:
        return self.recurrence.starts_from_field

    @property
    def ages(self) -> np.ndarray | None:
        if self.rules or (ages := self.recurrence.ages) is None:
            return None
        return np.append(np.repeat(ages, self.width), np.zeros(int(self.even)))

    @property
    def field_inputs(self) -> list[int]:
        return self.lifted

    def currents(self, at: OperatingPoint) -> Currents:
        parts = zip(Currents(), *(rule.currents(own) for rule, own in self._with_own(at)))
        return Currents(*(sum(each[1:], each[0]) for each in parts))

    def check(self, layout: Layout, history: int) -> None:
        count_coefficients(layout, self.lifted)
        self.recurrence.check(len(layout.inputs.low))
        for rule in self.rules:
            rule.check(layout, history)
        fits = self.uniform_states.shape == (layout.components, layout.states)
        fits = fits and set(self.vanishing) <= set(range(layout.states))
        if not (fits and self.step > 0 and all(rule.remembered for rule in self.rules)):
            raise ValueError("a form's previous field does not fit its circuit")

    def is_linear_in(self, inputs: Inputs, columns: Sequence[int]) -> bool:
        return not self.rules and set(columns).isdisjoint(self.recurrence.factors.reads("input"))

    def at_rest(self, state: Array, x: Array) -> Array:
        own = self._slot(state, x)
        return self._joined([level * own for level in self.recurrence.levels])

    def uniform(self, values: Array) -> Array:
        own = np.concatenate([np.zeros(self.width - len(values)), values])
        return self._joined([float(is_copy) * own for is_copy in self.recurrence.copies])

    def after(self, at: OperatingPoint) -> Array:
        slots = at.history[: self.shared].reshape(-1, self.width)
        parts = self.recurrence.after(self._slot(at.state, at.x), slots, at.x, at.rate)
        parts += [rule.after(own) for rule, own in self._with_own(at)]
        return np.concatenate(parts + [like(at.step, at.x)[None]] * self.even)

    def guess(self, history: Array) -> Array:
        components, states = self.uniform_states.shape
        uniform = history[self.width - components : self.width]
        return history[:states] + uniform @ self.uniform_states

    def is_uneven(self, at: OperatingPoint) -> Array | float:
        if not self.even:
            return 0.0
        last = at.history[-1]
        return (last > 0) & (np.abs(at.step - last) > SAME_STEP * last)

    def unfamiliarity(self, history: np.ndarray | None) -> float:
        if not self.rules or self.ranges is None:
            return 0.0
        low, high = np.repeat(self.ranges, points_by_kind(self.rules), axis=0).T
        values = 0.0 if history is None else history[self.local]
        beyond = np.maximum(low - values, values - high)
        least_width = _ROUND_OFF * np.abs(self.ranges).max() + np.finfo(float).tiny
        widths = np.maximum(high - low, least_width)
        return float(np.clip(np.minimum(beyond, 2 * widths) / widths - _MARGIN, 0, 1).max())

    def amount(self, at: OperatingPoint, storing: Callable[[OperatingPoint], Array]) -> Array:
        """What steps of unit length to the field zero give up, until the history is gone.

        The time term is odd in the fields, and only the previous ones can be any field. A history
        with a velocity is never gone, and counts as holding nothing.
        """
        x = replaced(at.x, self.lifted, np.zeros(len(self.lifted)))
        own = dataclasses.replace(at, x=x, state=np.zeros_like(at.state), rate=1.0, step=1.0)
        empty = dataclasses.replace(own, history=np.zeros_like(at.history))
        amount = like(np.zeros(at.layout.components), at.x)
        for _ in range(max(self.recurrence.ages or [0])):
            amount = amount + (storing(empty) - storing(own))
            own = dataclasses.replace(own, history=self.after(own))
            empty = dataclasses.replace(empty, history=self.after(empty))
        return amount

    def _slot(self, state: Array, x: Array) -> Array:
        none = np.zeros(len(self.uniform_states))
        return np.concatenate([state, lift_amounts(x, self.lifted), none])

    def _joined(self, slots: list[Array]) -> Array:
        """The history with these slots, and zero in the rest."""
        return np.concatenate([*slots, np.zeros(self.size - self.shared)])

    def _with_own(self, at: OperatingPoint) -> Iterator[tuple[Cubature, OperatingPoint]]:
        """Each rule, and the operating point with its own values right after the slots."""
        start = self.shared
        for rule in self.rules:
            stop = start + rule.remembered * rule.points
            history = np.concatenate([at.history[: self.shared], at.history[start:stop]])
            yield rule, dataclasses.replace(at, history=history)
            start = stop
