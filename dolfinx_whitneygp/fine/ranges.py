"""The ranges of the inputs that `adapt` is given, as a map from the unit cube.

A coordinate t gives ``low + t (high - low)``, or ``low (high / low)^t`` in a range of decades.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias, cast

import dolfinx
import numpy as np

from dolfinx_whitneygp.errors import check_names, grouped
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.fields import is_number, number

#: A range ``(low, high)``, a fixed number, or for a vector a list of those.
Range: TypeAlias = "float | Sequence[Range | None] | np.ndarray"

_DECADES = 100  # the ratio of its ends from which a range is sampled evenly in its logarithm
_ROUND_OFF = 1e-12  # of an input: NumPy's power of an array and of one number may differ


class Ranges:
    """The user's ranges, checked against a dataset. No call is collective.

    Attributes:
        dimension: How many of the inputs that are numbers vary.
        entries: How many of the ports' entries are numbers, with each component on its own.
        functions: The user's Function of each port that has one as its entry.
        means: For each of those, the range of its mean, ``(components, 2)``.
    """

    def __init__(
        self,
        data: Dataset,
        parameters: Mapping[str, Range],
        boundary: Mapping[str, Range],
        source: Range | None,
    ) -> None:
        self._given = {*parameters, *boundary}
        self.functions = _port_functions(data)
        check_names("boundary", {k: 0 for k in self.functions if k in boundary}, self.functions)
        self.means = {k: _mean_ranges(k, boundary[k], f) for k, f in self.functions.items()}
        boundary = {name: span for name, span in boundary.items() if name not in self.functions}

        has_names = len(data) > 0 or data.binding is not None
        names = data.parameters if has_names else list(parameters)
        entries = data.entries if has_names else _entry_names(data, boundary)
        parameters = _by_component(parameters, names)
        boundary = _by_component(boundary, entries)
        check_names("parameters", parameters, names)
        check_names("boundary", boundary, entries)
        self.entries = len(boundary)

        self._inputs = [("parameters", *item) for item in parameters.items()]
        self._inputs += [("boundary", *item) for item in boundary.items()]
        self._inputs += [] if source is None else [("source", "source", source)]
        self._ends = np.array([_ends(name, span) for _, name, span in self._inputs]).reshape(-1, 2)
        self._free = self._ends[:, 0] < self._ends[:, 1]
        self.dimension = int(self._free.sum())
        least, most = np.sort(np.abs(self._ends)).T
        self._log = (np.sign(self._ends).prod(1) > 0) & (most >= _DECADES * least)
        if not (self.dimension or any(np.ptp(own, axis=1).any() for own in self.means.values())):
            raise ValueError("Nothing varies: give at least one input as a range (low, high).")

    def __call__(self, unit: np.ndarray) -> dict[str, Any]:
        """The numbers at the points ``(..., dimension)``, as a query's keyword arguments."""
        inputs: dict[str, Any] = {"parameters": {}, "boundary": {}}
        columns = iter(unit.T)
        for (group, name, _), (low, high), free, log in zip(
            self._inputs, self._ends, self._free, self._log
        ):
            t = next(columns) if free else 0.0
            value = low * (high / low) ** t if log else low + t * (high - low)
            target = inputs if group == "source" else inputs[group]
            target[name] = value if np.ndim(value) else float(value)
        return inputs

    def are_solved(self, unit: np.ndarray, data: Dataset) -> np.ndarray:
        """Mask of the points ``(n, dimension)`` whose varying numbers are those of some solve."""
        inputs = self(unit)
        given = [*map(inputs["parameters"].get, data.parameters)]
        given += [*map(inputs["boundary"].get, data.entries), inputs.get("source")]
        columns = [index for index, values in enumerate(given) if np.ndim(values)]
        table = np.transpose([given[index] for index in columns])
        found = np.zeros(len(unit), dtype=bool)
        for sample in data.samples:
            found |= np.isclose(table, sample.conditions.numbers[columns], _ROUND_OFF, 0).all(1)
        return found

    def as_given(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """One point's inputs under the user's names: ``k[0]`` and ``k[1]`` as one vector ``k``."""
        arguments = dict(inputs)
        for group in ("parameters", "boundary"):
            numbers = {name: value for name, value in inputs[group].items() if is_number(value)}
            values = np.array(list(numbers.values()))
            vectors = {name: values[index] for name, index in grouped(list(numbers)).items()}
            every = vectors | inputs[group]
            arguments[group] = {name: every[name] for name in every if name in self._given}
        return arguments


def _ends(name: str, span: Range) -> tuple[float, float]:
    """The checked ends of a range or of a fixed number."""
    ends = (span, span) if is_number(span) else span
    if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
        raise TypeError(f"{name!r} must be a number or a range (low, high), not {span!r}.")
    low, high = (number(repr(name), end) for end in ends)
    if low > high:
        raise ValueError(f"The range of {name!r} is {span}; give it as (low, high).")
    return low, high


def _port_functions(data: Dataset) -> dict[str, dolfinx.fem.Function]:
    binding = data.binding
    if binding is None or not binding.varying:
        return {}
    ports = data.space.ports
    if others := [k for k, is_entry in binding.varying.items() if not (is_entry and k in ports)]:
        raise ValueError(
            f"adapt chooses numbers and the shapes on ports, but {others} are other Functions or "
            "nodes. Draw those in a loop of your own, and record each solve."
        )
    if binding.physics is None:
        raise ValueError("adapt fills your own Functions. Load the dataset with physics=physics.")
    return dict(binding.physics.varying)


def _mean_ranges(name: str, span: Range, function: dolfinx.fem.Function) -> np.ndarray:
    """``(components, 2)``. One range or one number stands for each component."""
    count = function.function_space.value_size
    parts = cast("Sequence[Range]", span)
    is_one = is_number(span) or (len(parts) == 2 and all(map(is_number, parts)))
    each = [span] * count if is_one else list(parts)
    if len(each) != count:
        raise ValueError(f"{name!r} has {count} components. Give one range, or one for each.")
    return np.array([_ends(name, 0.0 if own is None else own) for own in each])


def _entry_names(data: Dataset, spans: Mapping[str, Range]) -> list[str]:
    """The entries that a first solve will set. One is a vector if it has a range within it."""
    names = []
    for port in data.entries:
        span = spans.get(port)
        if isinstance(span, list | tuple) and any(isinstance(part, list | tuple) for part in span):
            names += [f"{port}[{i}]" for i in range(len(span))]
        else:
            names.append(port)
    return names


def _by_component(spans: Mapping[str, Range], expected: Collection[str]) -> dict[str, Range]:
    """With each vector's ranges, or its one fixed number, under the names of its components."""
    check_names("the ranges", spans, spans)
    result = {}
    for name, span in spans.items():
        parts = grouped(list(expected)).get(name)
        if name in expected or parts is None:
            result[name] = span
            continue
        each = (
            [span] * len(parts) if is_number(span) else list(cast("Sequence[Range | None]", span))
        )
        if len(each) != len(parts):
            raise ValueError(
                f"{name!r} has {len(parts)} components. Give a range or a number for each."
            )
        result |= {f"{name}[{i}]": 0.0 if part is None else part for i, part in enumerate(each)}
    return result
