"""A query as the Gaussian processes see it: free of units, and measured against the training set.

A row of inputs is ``[parameters, port entries, mean source, profile coefficients]``. All but the
parameters are *loads*: a linear problem is linear in them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dolfinx_whitneygp.circuit.inputs.ties import Sweeps, Tie, whole_periods
from dolfinx_whitneygp.errors import grouped
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.program.tracing import Array, replaced

INTERIOR = ""  # the name of the port that stands for sources and reactions
_ROUNDING = 1e-7  # of single precision


def input_names(parameters: list[str], entries: list[str]) -> list[str]:
    """Names of a row's leading entries."""
    names = [*parameters, *entries]
    return [*names, "source_density" if "source" in names else "source"]


@record("AsinhScale")
@dataclass
class AsinhScale:
    """The scale ``asinh((x - zero) / width)`` of one input: a logarithm that takes any number."""

    column: int
    zero: float
    width: float


@record("Inputs")
@dataclass
class Inputs:
    """The map from rows of inputs to `Points`, and the range that training covered.

    Attributes:
        parameters: Names of the parameters.
        ports: Kind of each port, by name.
        periods: For each input its period, or zero.
        logarithmic: Inputs whose logarithm is the coordinate.
        low: Least training value of each input; the start of the arc, if periodic.
        high: Greatest training value; the end of the arc.
        varying: Indices of the inputs that varied.
        reference: Index of the input that is the offset of the field, or -1 for a fixed offset.
        origin: The offset, if fixed, and otherwise its mean.
        affine: ``features = [loads, 1] @ affine``.
        differences: How many leading features vanish at loads that cause no flux.
        centre: Mean of the training loads.
        unseen: Maps ``loads - centre`` to the directions that training did not span, as fluxes.
        asinh_scales: The scales of other inputs that span decades.
        ties: The relations that held between the training inputs.
        entries: In a system, the names of the ports' entries, such as ``clamp[0]``.
        fields: The inputs that are Functions or nodes, each with its usual rest. Such a one is a
            vector: the amounts of its modes, and then its rest. See `bands.rests`.
    """

    parameters: list[str]
    ports: dict[str, str]
    periods: np.ndarray
    logarithmic: np.ndarray
    low: np.ndarray
    high: np.ndarray
    varying: np.ndarray
    reference: int
    origin: float
    affine: np.ndarray
    differences: int
    centre: np.ndarray
    unseen: np.ndarray
    asinh_scales: list[AsinhScale] = field(default_factory=list)
    ties: list[Tie | Sweeps] = field(default_factory=list)
    entries: list[str] | None = None
    fields: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        with_entry = [name for name, kind in self.ports.items() if kind != "outflow"]
        #: The names of the ports' entries, and those of all inputs that a query gives.
        self.entry_names = with_entry if self.entries is None else self.entries
        self.names = input_names(self.parameters, self.entry_names)
        #: The columns of each input that is a vector.
        self.vectors = {k: i for k, i in grouped(self.names).items() if k not in self.names}
        #: The columns of each field's amounts, and those of all their rests.
        self.amounts = {name: self.vectors[name][:-1].tolist() for name in self.fields}
        self.rests = [int(self.vectors[name][-1]) for name in self.fields]
        #: The columns that are no field's.
        self.numbers = np.setdiff1d(range(len(self.names)), sum(self.amounts.values(), self.rests))
        #: The columns of the loads, and that of the source among them.
        self.loads = list(range(len(self.parameters), len(self.low)))
        self.source = len(self.names) - 1
        #: The rest of a row whose inputs are all numbers.
        self.no_profiles = [0.0] * (len(self.low) - len(self.names))
        #: The inputs that must be positive.
        self.positive = np.flatnonzero(self.logarithmic).tolist()
        periodic = self.periods[self.varying] > 0
        self._angles = self.varying[periodic]
        self._plain = self.varying[~periodic]
        self._low, self._high = self.warp(np.array([self.low, self.high]))
        low = self._low[self._plain]
        high = self._high[self._plain]
        self._middle = (high + low) / 2
        self._half = (high - low) / 2
        for columns in self.amounts.values():  # a minor mode adds little to a distance
            own = np.isin(self._plain, columns)
            self._half[own] = self._half[own].max(initial=0)
        #: The input behind each coordinate. An angle has two: its cosine and its sine.
        self.sources = np.concatenate([self._angles, self._angles, self._plain])
        self._frequencies = 2 * np.pi / self.periods[self._angles]
        self._linear = np.vstack(
            [np.zeros((len(self.parameters), self.affine.shape[1])), self.affine[:-1]]
        )

    def are_loads(self, columns: Sequence[int]) -> bool:
        """Whether none of some inputs is a parameter."""
        return all(column >= len(self.parameters) for column in columns)

    def points(self, x: Array) -> Points:
        """Kernel inputs for rows ``x``."""
        coordinates = (self.warp(x).take(self._plain, 1) - self._middle) / self._half
        if len(self._angles):
            angle = x.take(self._angles, 1) * self._frequencies
            coordinates = np.concatenate([np.cos(angle), np.sin(angle), coordinates], axis=1)
        return Points(coordinates, x @ self._linear + self.affine[-1])

    def way(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The change from some rows to others. An angle goes the shorter way round."""
        change = end - start
        return change - whole_periods(change, self.periods)

    def offset(self, x: np.ndarray) -> np.ndarray:
        """The value that states and fields are measured from."""
        return x[:, self.reference] if self.reference >= 0 else np.full(len(x), self.origin)

    def excess(self, x: np.ndarray) -> np.ndarray:
        """How far each input is outside its training range, in widths of that range.

        An input that never varied has no width: any change beyond rounding counts as 1.
        """
        width = self._high - self._low
        warped = self.warp(x)
        beyond = np.maximum(np.maximum(self._low - warped, warped - self._high), 0)
        cyclic = np.flatnonzero(self.periods)
        ahead = (x[:, cyclic] - self.low[cyclic]) % self.periods[cyclic]
        around = np.minimum(ahead - width[cyclic], self.periods[cyclic] - ahead)
        beyond = replaced(beyond, cyclic, np.maximum(around, 0))
        moved = 1.0 * (beyond > _ROUNDING * np.maximum(np.abs(self._low), self.periods))
        if self.rests:
            moved = replaced(moved, self.rests, np.zeros((len(x), len(self.rests))))
        return replaced(moved, self.varying, beyond[:, self.varying] / width[self.varying])

    def departures(self, x: np.ndarray, linear: bool = False) -> np.ndarray:
        """How far each row is from each of the ``ties``, if any, in widths of a range."""
        views = (x, self.warp(x))
        count = len(self.parameters if linear else self.names)
        return np.stack(
            [tie.departure(views[tie.warped], self.periods, count) for tie in self.ties], axis=1
        )

    def tied(self, tie: Tie | Sweeps, linear: bool = False) -> list[str]:
        """The names of a relation's inputs, for an answer that may be ``linear`` in the loads."""
        count = len(self.parameters if linear else self.names)
        return [self.names[i] for i in sorted(tie.among(count))]

    def warp(self, x: np.ndarray) -> np.ndarray:
        """The rows, with the inputs that span decades on their logarithmic scales."""
        if self.positive:
            x = replaced(x, self.positive, np.log(x[:, self.positive]))
        for scale in self.asinh_scales:
            column = [scale.column]
            x = replaced(x, column, np.arcsinh((x[:, column] - scale.zero) / scale.width))
        return x
