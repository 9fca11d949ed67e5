"""The unknown inputs: each is uniform in its range."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np

from dolfinx_whitneygp.circuit.inputs.queries import Entry, Named, check_rows
from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.errors import check_names


class Prior(NamedTuple):
    """A box. A *point* is a place in it, from 0 to 1 along each unknown.

    Attributes:
        names: The unknown inputs.
        columns: Their places in a row of inputs.
        low: The lower end of each range.
        high: The upper end.
    """

    names: list[str]
    columns: list[int]
    low: np.ndarray
    high: np.ndarray

    def values(self, points: np.ndarray) -> np.ndarray:
        """The unknown inputs at some points."""
        return self.low + points * (self.high - self.low)

    def rows(self, points: np.ndarray, x: np.ndarray) -> np.ndarray:
        """``(points, rows, inputs)``: the rows x, with each point's unknowns in all of them."""
        rows = np.tile(x, (len(points), 1, 1))
        rows[..., self.columns] = self.values(points)[:, None]
        return rows


class Arguments(NamedTuple):
    """The inputs as `infer` takes them, of which some may be ranges."""

    parameters: Named
    boundary: Named
    source: Entry | None


def read_prior(inputs: Inputs, given: Arguments, lengths: Sequence[int]) -> tuple[Prior, Arguments]:
    """The ranges among the user's inputs, and those inputs with a number for each range.

    A known input's array has one of the ``lengths``: that of the experiments, steps or times.
    """
    ranges: dict[str, tuple[float, float]] = {}

    def known(name: str, value: Entry) -> Entry:
        if name not in inputs.names or not _is_pair(value):
            return value
        if isinstance(value, list) and 2 in lengths:
            raise ValueError(
                f"{name!r} is {value}, which could be a range or two values. Give a tuple for a "
                "range, or an array for the values."
            )
        low, high = map(float, value)
        if not -np.inf < low <= high < np.inf:
            raise ValueError(f"The range of {name!r} is {value}; give it as a finite (low, high).")
        if low < high:
            ranges[name] = low, high
        return low

    def each_known(what: str, entries: Named) -> Named:
        entries = {} if entries is None else entries
        check_names(what, entries, entries)
        return {name: known(name, value) for name, value in _by_component(inputs, entries).items()}

    arguments = Arguments(
        each_known("parameters", given.parameters),
        each_known("boundary", given.boundary),
        None if given.source is None else known(inputs.names[-1], given.source),
    )
    if not ranges:
        raise ValueError(
            "No input is unknown. Give a range (low, high) in place of its value; for a vector, "
            "a list with a range or a number for each component."
        )
    columns = [inputs.names.index(name) for name in ranges]
    prior = Prior(list(ranges), columns, *np.transpose(list(ranges.values())))
    check_rows(inputs, prior.rows(np.zeros((1, len(ranges))), inputs.high[None])[0])
    return prior, arguments


def _by_component(inputs: Inputs, entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """The entries, with each vector that has a range split into ``k[0]``, ``k[1]`` and so on."""
    result: dict[str, Entry] = {}
    for name, value in entries.items():
        parts = value if isinstance(value, list | tuple) else ()
        is_whole = name in inputs.vectors and len(parts) == len(inputs.vectors[name])
        if is_whole and any(map(_is_pair, parts)):
            result |= {f"{name}[{i}]": 0.0 if own is None else own for i, own in enumerate(parts)}
        else:
            result[name] = value
    return result


def _is_pair(value: object) -> TypeGuard[Sequence[float]]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        return False
    return all(isinstance(end, numbers.Real) for end in value)
