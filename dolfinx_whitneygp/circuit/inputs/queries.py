"""From the user's named numbers and arrays to checked rows of inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.errors import by_component, check_names
from dolfinx_whitneygp.program.operations import Shape
from dolfinx_whitneygp.program.routine import Rows, some_rows

_NUMBERS = frozenset({float, int, np.float64})


@dataclass(slots=True)
class Query:
    """Rows of inputs, with what their fields add to the circuit.

    Attributes:
        x: The inputs, ``(n, inputs)``.
        profiles: Any of these, with n rows or one:
            ``"load"``, the source's departure from its mean, tested with each partition;
            ``"current"``, the terminals' currents from Dirichlet values that vary along a port;
            ``"unseen"``, the size, as a flux, of shapes of those that training never saw;
            ``"mismatch"``, the share of the fluxes that the query's own mesh may change.
    """

    x: np.ndarray
    profiles: Rows = field(default_factory=dict)

    @property
    def given(self) -> Rows:
        """All its arrays, by name."""
        return {"x": self.x, **self.profiles}

    def take(self, rows: np.ndarray | slice) -> Query:
        """Some of the rows."""
        return Query(self.x[rows], some_rows(self.profiles, rows))


@dataclass(frozen=True)
class Profile:
    """A source or a port's value that varies in space, as `Surrogate.reduce` returns it.

    Pass it to `Circuit.predict` in the place of a number, for the input that it was reduced for.

    Attributes:
        location: The name of its port, or an empty string for a source.
        mean: Its mean value.
        rest: What its departure from that mean adds to a query.
    """

    location: str
    mean: float
    rest: Query


#: What a user gives for one input, and for several by name.
Entry = ArrayLike | Profile
Named = Mapping[str, Entry] | None
#: Checks and changes an input's array, from its name and itself, before the arrays broadcast.
Reshape = Callable[[str, np.ndarray], np.ndarray]


def read_query(
    inputs: Inputs,
    parameters: Named,
    boundary: Named,
    source: Entry | None,
    reshape: Reshape | None = None,
) -> tuple[Query, Shape]:
    """Checked rows of inputs, and the shape that the user's arrays broadcast to."""
    given = _in_order("parameters", parameters, inputs.parameters, inputs)
    given += _in_order("boundary", boundary, inputs.entry_names, inputs)
    given.append(0.0 if source is None else source)
    if _NUMBERS.issuperset(map(type, given)):  # the quick, common case
        numbers: list[Any] = given + inputs.no_profiles
        x = np.array(numbers, float, ndmin=2)
        least = min(map(numbers.__getitem__, inputs.positive)) if inputs.positive else 1.0
        if not (math.isfinite(sum(numbers)) and least > 0):
            check_rows(inputs, x)
        return Query(x), ()
    x, shape = _broadcast(inputs, given, reshape)
    check_rows(inputs, x)
    profiles: Rows = {}
    for rest in (value.rest for value in given if isinstance(value, Profile)):
        x = x + rest.x
        profiles |= {name: profiles.get(name, 0) + part for name, part in rest.profiles.items()}
    return Query(x, profiles), shape


def _in_order(what: str, given: Named, names: list[str], inputs: Inputs) -> list[Entry]:
    """The value of each name. A vector may be given whole."""
    given = {} if given is None else given
    if type(given) is dict and len(given) == len(names):
        try:
            return [given[name] for name in names]
        except KeyError:
            pass
    given = by_component(given, names, inputs.fields)
    check_names(what, given, names)
    return [given[name] for name in names]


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


def _broadcast(
    inputs: Inputs, given: Sequence[Entry], reshape: Reshape | None
) -> tuple[np.ndarray, Shape]:
    locations = [*[None] * len(inputs.parameters), *inputs.entry_names, ""]
    columns = [_column(*entry) for entry in zip(inputs.names, locations, given)]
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


def _column(name: str, location: str | None, value: Entry) -> np.ndarray:
    """One input as an array. ``location`` is that of a `Profile` for it; a parameter has none."""
    if isinstance(value, Profile):
        if value.location != location:
            raise ValueError(f"The profile given for {name!r} was reduced for another input.")
        value = value.mean
    column = None if callable(value) else np.asarray(value)
    if column is None or column.dtype.kind not in "fiub":
        raise TypeError(
            f"{name!r} must be a real number or an array of them, not {type(value).__name__}. "
            "For a Constant, pass float(constant); for a Function, model.reduce(function)."
        )
    return column
