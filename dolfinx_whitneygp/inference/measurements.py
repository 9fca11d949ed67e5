"""Measured fluxes and outputs, checked and laid out as one table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.errors import check_names

#: By port or output, its value and the standard deviation of its noise.
Observations = Mapping[str, tuple[ArrayLike, ArrayLike]]


class Measurements(NamedTuple):
    """A row for each experiment or step, and a column for each sensor.

    Attributes:
        names: The sensors.
        columns: Their places among the circuit's values.
        values: What was measured. It is NaN in a gap.
        noise: The standard deviation of each.
    """

    names: list[str]
    columns: list[int]
    values: np.ndarray
    noise: np.ndarray

    @property
    def taken(self) -> np.ndarray:
        """Mask of the entries that are no gaps."""
        return ~np.isnan(self.values)

    def misfit(self, predicted: np.ndarray, std: np.ndarray | float) -> np.ndarray:
        """``sum((predicted - values)^2 / (noise^2 + std^2))`` of each of some tables."""
        taken = self.taken
        residuals = (predicted - self.values)[:, taken] / np.hypot(self.noise, std)[taken]
        return np.vecdot(residuals, residuals)


def read_measurements(
    equations: Equations, observations: Observations, steps: int | None
) -> Measurements:
    """The checked table of a run of so many ``steps``, or with None of steady experiments."""
    labels = equations.labels
    places = equations.columns | {label: i for i, label in enumerate(labels) if label}
    check_names("observations", observations, places, complete=False)
    series: dict[int, np.ndarray] = {}
    for name, observation in observations.items():
        table = _series(name, observation, np.shape(places[name]), steps)
        for column, own in zip(np.atleast_1d(places[name]).tolist(), table):
            if column in series:
                raise ValueError(f"{labels[column]!r} is measured twice. Give it under one name.")
            series[column] = own
    lengths = {labels[column]: own.shape[1] for column, own in series.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The observations have the lengths {lengths}. Give each a value for each experiment, "
            "and NaN where it was not measured."
        )
    series = {column: own for column, own in series.items() if not np.isnan(own[0]).all()}
    if not series:
        raise ValueError("Nothing was measured. Give {name: (value, standard deviation)}.")
    values, noise = np.stack(list(series.values()), axis=-1)
    return Measurements([labels[column] for column in series], list(series), values, noise)


def _series(
    name: str, observation: object, components: tuple[int, ...], steps: int | None
) -> np.ndarray:
    """``(components, 2, rows)``: the values and their noise."""
    try:
        if not isinstance(observation, tuple | list):
            raise TypeError
        values, noise = (np.ma.filled(np.ma.array(own, float), np.nan) for own in observation)
    except (TypeError, ValueError):
        raise TypeError(
            f"observations[{name!r}] must be (value, standard deviation), of numbers or arrays."
        ) from None
    rows = values.shape[: values.ndim - len(components)]
    fits = len(rows) <= 1 if steps is None else rows in ((steps,), (steps + 1,))
    if not fits or values.shape != rows + components:
        wanted = "one value, or one for each experiment"
        if steps is not None:
            wanted = f"a value for each of the times ({steps + 1}) or steps ({steps})"
        each = f", with its {components[0]} components on the last axis" if components else ""
        raise ValueError(
            f"The measurements of {name!r} have the shape {values.shape}. Give {wanted}{each}, "
            "and NaN in a gap."
        )
    try:
        table = np.array([values, np.broadcast_to(noise, values.shape)])
    except ValueError:
        raise ValueError(
            f"The standard deviation of {name!r} has the shape {noise.shape}, and its values "
            f"{values.shape}. Give one number, or one for each value."
        ) from None
    table = table.reshape(2, -1, *components or [1])
    if steps is not None:
        table = table[:, -steps:]  # a value at the start is not used
    taken = table[:, ~np.isnan(table[0])]
    if not (np.isfinite(taken).all() and np.all(taken[1] > 0)):
        raise ValueError(
            f"Each measurement of {name!r} must be finite, with a positive standard deviation. "
            "Give NaN as the value in a gap."
        )
    return table.transpose(2, 0, 1)
