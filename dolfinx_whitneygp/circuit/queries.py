"""From the user's named numbers and arrays to checked rows of inputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.inputs import Inputs, Query
from dolfinx_whitneygp.circuit.wiring import Wiring
from dolfinx_whitneygp.errors import by_component, check_names


@dataclass(frozen=True)
class Profile:
    """A source or a Dirichlet value that varies in space, as `Surrogate.reduce` returns it."""

    site: str
    mean: float
    rest: Query


def read_query(
    wiring: Wiring, parameters: Any, boundary: Any, source: Any, reshape: Any = None
) -> tuple[Query, tuple[int, ...]]:
    """Checked rows of inputs, and the shape that the user's arrays broadcast to.

    ``reshape`` may check and change each array, from its name and itself, before they do.
    """
    inputs = wiring.inputs
    parameters = {} if parameters is None else parameters
    boundary = {} if boundary is None else boundary
    parameters = by_component(parameters, inputs.parameters)
    boundary = by_component(boundary, inputs.driven)
    check_names("parameters", parameters, inputs.parameters)
    check_names("boundary", boundary, inputs.driven)
    given = [parameters[name] for name in inputs.parameters]
    given += [*(boundary[name] for name in inputs.driven), 0.0 if source is None else source]
    if all(isinstance(value, float | int) for value in given):  # the quick, common case
        padding = [0.0] * (len(inputs.low) - len(given))
        x, shape, profiles = np.array([given + padding], dtype=float), (), []
    else:
        x, shape = _broadcast(inputs, given, reshape)
        profiles = [value.rest for value in given if isinstance(value, Profile)]
    check_rows(inputs, x)
    query = plain_query(wiring, x)
    for profile in profiles:
        query = Query(*(whole + part for whole, part in zip(query, profile)))
    return query, shape


def plain_query(wiring: Wiring, x: np.ndarray) -> Query:
    """Rows of inputs without profiles."""
    rest = np.zeros((len(x), wiring.partitions)), np.zeros((len(x), wiring.known.terminals))
    return Query(x, *rest, np.zeros(len(x)))


def check_rows(inputs: Inputs, x: np.ndarray) -> None:
    """Raise ValueError if an input has a value that the model cannot take."""
    if np.count_nonzero(np.isfinite(x)) < x.size:
        name = inputs.names[int(np.argmin(np.isfinite(x).all(0)))]
        raise ValueError(f"{name!r} is NaN or infinite. Give finite numbers.")
    if bad := [inputs.names[i] for i in inputs.positive if x[:, i].min() <= 0]:
        raise ValueError(
            f"{bad[0]!r} must be positive: it was in training, "
            "over decades, and the model takes its logarithm."
        )


def _broadcast(inputs: Inputs, given: list[Any], reshape: Any) -> tuple[np.ndarray, Any]:
    sites = [*[None] * len(inputs.parameters), *inputs.driven, ""]
    columns = [_column(*entry) for entry in zip(inputs.names, sites, given)]
    if reshape is not None:
        if any(isinstance(value, Profile) for value in given):
            raise TypeError("A run takes numbers or arrays over time, not profiles.")
        columns = [reshape(name, column) for name, column in zip(inputs.names, columns)]
    try:
        shape = np.broadcast_shapes(*(column.shape for column in columns))
    except ValueError:
        shapes = {name: column.shape for name, column in zip(inputs.names, columns)}
        raise ValueError(f"The inputs' shapes {shapes} do not broadcast together.") from None
    if 0 in shape:
        raise ValueError("The query is empty: give at least one value for each input.")
    x = np.zeros((*shape, len(inputs.low)))
    for index, column in enumerate(columns):
        x[..., index] = column
    return x.reshape(-1, len(inputs.low)), shape


def _column(name: str, site: str | None, value: Any) -> np.ndarray:
    if isinstance(value, Profile):
        if value.site != site:
            raise ValueError(f"The profile given for {name!r} was reduced for another input.")
        value = value.mean
    column = None if callable(value) else np.asarray(value)
    if column is None or column.dtype.kind not in "fiub":
        raise TypeError(
            f"{name!r} must be a real number or an array of them, not {type(value).__name__}. "
            "For a Constant, pass float(constant); for a Function, model.reduce(function)."
        )
    return column
