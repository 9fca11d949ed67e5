"""What every example problem offers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import qmc

import dolfinx_whitneygp as wgp

Range = float | tuple[float, float]


class Problem:
    """A fine solver with the ranges of its inputs.

    Attributes:
        space: The fine space, with the problem's ports.
        parameters: Range of each parameter.
        boundary: Range, or fixed value, of each port that takes a value.
        source: Range or fixed value of a uniform source, if there is one.
        periodic: Period of each periodic parameter.
    """

    space: wgp.FineSpace
    parameters: Mapping[str, Range] = {}
    boundary: Mapping[str, Range] = {}
    source: Range | None = None
    periodic: Mapping[str, float] = {}

    def solve(self, **inputs: Any) -> tuple[Any, Any]:
        """``(u, flux)`` for ``parameters``, ``boundary`` and, if any, ``source``. Collective."""
        raise NotImplementedError

    def ranges(self) -> list[tuple[str, str, Range]]:
        """``(group, name, range)`` of every input."""
        entries = [("parameters", k, v) for k, v in self.parameters.items()]
        entries += [("boundary", k, v) for k, v in self.boundary.items()]
        return entries if self.source is None else [*entries, ("source", "", self.source)]

    @property
    def dimension(self) -> int:
        """Number of inputs that vary."""
        return sum(isinstance(r, tuple) for _, _, r in self.ranges())

    def at(self, unit: Any) -> dict[str, Any]:
        """The inputs at a point of the unit cube. Points outside it are outside the ranges."""
        inputs: dict[str, Any] = {"parameters": {}, "boundary": {}}
        free = iter(unit)
        for group, name, span in self.ranges():
            value = span[0] + next(free) * (span[1] - span[0]) if isinstance(span, tuple) else span
            if group == "source":
                inputs[group] = float(value)
            else:
                inputs[group][name] = float(value)
        return inputs

    def design(self, count: int, seed: int) -> list[dict[str, Any]]:
        """Training inputs: the start of a scrambled Sobol sequence."""
        points = qmc.Sobol(self.dimension, rng=seed).random_base2(int(np.ceil(np.log2(count))))
        return [self.at(point) for point in points[:count]]

    def random(self, count: int, seed: int) -> list[dict[str, Any]]:
        """Test inputs, uniform over the ranges."""
        return [self.at(p) for p in np.random.default_rng(seed).random((count, self.dimension))]

    def dataset(self, inputs: list[dict[str, Any]]) -> wgp.Dataset:
        """Solve at each of the inputs. Collective."""
        data = wgp.Dataset(self.space, periodic=self.periodic)
        for point in inputs:
            data.add(*self.solve(**point), **point)
        return data
