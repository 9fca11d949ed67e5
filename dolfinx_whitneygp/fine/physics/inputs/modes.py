"""An input that is a field, as a few numbers c:

    values = mean + sum_j c_j mode_j        or        log values = mean + sum_j c_j mode_j.

One more number, the *rest*, says how much of a field that leaves out. It is free of units:

    a positive coefficient      the root mean square of the logarithm of their ratio
    the mesh's nodes            that of the gradient of their difference
    any other Function          that of their difference, over how far the solves' own varied

A positive coefficient may be an offset and a small part that matters, as a temperature in kelvin
is. So where the solves' logarithms span less than 1, they are measured against that span.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine.fields import is_number
from dolfinx_whitneygp.fine.physics.declared.declaration import Varying
from dolfinx_whitneygp.fine.physics.inputs.space import NODES, InputSpace
from dolfinx_whitneygp.fine.sketch import Sketch
from dolfinx_whitneygp.parallel import extent, total

#: The rest of a field whose modes give no valid one: a coefficient that is not positive, or an
#: inverted cell. The answer may then be wrong by its own size.
LOST = 1.0
#: Of the width of the solves' range of logarithms. New fields pass their extremes by a little.
_MARGIN = 0.25
_SAME = 1e-8  # of a field that never varied: ten times what `Snapshots` takes for round-off


@record("InputScale")
@dataclass
class InputScale:
    """How an input's values are measured.

    Attributes:
        logarithmic: Whether the modes are those of their logarithm.
        unit: The root mean square of the solves' fields about their mean.
        bounds: Of a coefficient that was positive, its least and greatest value; or else nothing.
    """

    logarithmic: bool
    unit: float
    bounds: list[float]

    def __post_init__(self) -> None:
        positive = len(self.bounds) == 2 and 0 < self.bounds[0] <= self.bounds[1]
        if not (self.unit > 0 and (positive or not (self.bounds or self.logarithmic))):
            raise ValueError("the scale of an input is out of range")


@dataclass
class InputModes:
    """An input's mean and modes. All calls but `values` are collective.

    Attributes:
        space: Where its values are.
        vectors: The mean, and then the modes, which are orthonormal in the space's weights.
        scale: How they are measured.
    """

    space: InputSpace
    vectors: np.ndarray
    scale: InputScale

    @staticmethod
    def single(space: InputSpace, values: np.ndarray) -> InputModes:
        """One field, with no modes."""
        return InputModes(space, values[None].copy(), InputScale(False, 1.0, []))

    @property
    def names(self) -> list[str]:
        """The names of its numbers: one for each c, and last that of the rest."""
        return [f"{self.space.facts.name}[{index}]" for index in range(len(self.vectors))]

    def numbers(self, given: Varying | ArrayLike) -> np.ndarray:
        """What `reduce` makes of a Function or the mesh's geometry, as it is now; or of the one
        value that a port has all over."""
        if self.is_uniform(given):
            return self.reduce(self.space.uniform(given))
        return self.reduce(self.space.values_of(given, copy=False))

    def is_uniform(self, given: object) -> bool:
        """Whether it is a port's value as a number, or as one for each component."""
        count = self.space.dofs.spaces[0].value_size
        if isinstance(given, list | tuple | np.ndarray) and not is_number(given):
            fits = len(given) == count != len(self.vectors) and all(map(is_number, given))
            return self.space.facts.is_entry and fits
        return self.space.facts.is_entry and is_number(given)

    def reduce(self, values: np.ndarray) -> np.ndarray:
        """The c of a field, and then its rest.

        Raises:
            ValueError: If a logarithm is needed of values that are not positive.
        """
        comm = self.space.dofs.comm
        least, greatest = extent(comm, values) if self.scale.bounds else (1.0, 1.0)
        if self.scale.logarithmic and not least > 0:
            raise ValueError(
                f"{self.space.facts.name!r} must be positive, but reaches {least:g}. It was "
                "positive in training, and the model takes its logarithm."
            )
        amounts = self._sketch.amounts(values, self.scale.logarithmic)
        rest = 0.0
        if amounts is None:
            scaled = np.log(values) if self.scale.logarithmic else values
            amounts = total(
                comm, self.vectors[1:] @ (self.space.weights * (scaled - self.vectors[0]))
            )
            rest = self.distance(values, self.values(amounts))
        return np.append(amounts, rest + self._overshoot(float(least), float(greatest)))

    @cached_property
    def _sketch(self) -> Sketch:
        return Sketch(self.space.dofs.comm, self.vectors, self.space.weights)

    def values(self, amounts: np.ndarray) -> np.ndarray:
        """The field of some c."""
        scaled = np.append(1.0, amounts) @ self.vectors
        return np.exp(scaled) if self.scale.logarithmic else scaled

    def distance(self, values: np.ndarray, nearest: np.ndarray) -> float:
        """The rest of a field, where ``nearest`` is what the modes make of it."""
        space = self.space
        if space.facts.kind == NODES:
            size = space.strains.size(values - nearest)
            return size + LOST * bool(space.strains.inverted(nearest))
        if len(self.vectors) == 1:  # nothing tells what a change of it does
            return LOST * (self._size(values - nearest) > _SAME * self._size(nearest))
        if not self.scale.bounds:
            return self._size(values - nearest) / self.scale.unit
        if not extent(space.dofs.comm, np.minimum(values, nearest))[0] > 0:
            return LOST
        return self._size(np.log(values / nearest)) / self._contrast

    @property
    def _contrast(self) -> float:
        low, high = self.scale.bounds
        return float(np.clip(np.log(high / low), _SAME, 1))

    def _size(self, values: np.ndarray) -> float:
        return float(np.sqrt(total(self.space.dofs.comm, (self.space.weights * values) @ values)))

    def _overshoot(self, least: float, greatest: float) -> float:
        """How far a positive coefficient's logarithm goes beyond those of training, up to `LOST`.

        Its c may each be within their ranges all the same.
        """
        if not self.scale.bounds or len(self.vectors) == 1:
            return 0.0
        if not least > 0:
            return LOST
        low, high = np.log(self.scale.bounds)
        beyond = max(low - np.log(least), np.log(greatest) - high) - _MARGIN * (high - low)
        return float(np.clip(beyond / self._contrast, 0, LOST))
