"""Measurements in a table, as the command line reads them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit import columns
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.queries import Entry
from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.inference.measurements import Observations


class Measured(NamedTuple):
    """What `infer` needs of a table.

    Attributes:
        observations: The measurements.
        inputs: Each input by name: a range, a number or its column.
        times: The time since the start, if it is of a run.
    """

    observations: Observations
    inputs: dict[str, Entry]
    times: np.ndarray | None


def settings(flag: str, words: Sequence[str], form: str) -> dict[str, tuple[float, ...]]:
    """The numbers of each ``NAME=...`` of a flag, which must have as many as ``form``."""
    found = {}
    for word in words:
        name, _, text = word.rpartition("=")
        try:
            numbers = tuple(map(float, text.split(":")))
        except ValueError:
            numbers = ()
        if not name or len(numbers) != form.count(":") + 1 or name in found:
            raise ValueError(f"{flag} {word}: give each name once, as NAME={form}.")
        found[name] = numbers
    return found


def read_measured(
    circuit: Circuit,
    path: str,
    inputs: Mapping[str, Entry],
    noise: Mapping[str, float],
    is_run: bool,
    decimal: str | None,
    time_unit: str | None,
) -> Measured:
    """The file gives all inputs but these. A sensor's noise is in its own column, or is given."""
    headings = columns.result_headings(circuit, [])
    aliases = {name: own[0] for name, own in headings.items() if name not in circuit.ranges}
    check_names("--unknown and --known", inputs, circuit.ranges, complete=False)
    of_heading = {own[0]: name for name, own in headings.items()}
    noise = {of_heading.get(name, name): value for name, value in noise.items()}
    check_names("--noise", noise, headings, complete=False)

    measured = [heading for own in headings.values() for heading in own[:2]]
    bands = [heading for own in headings.values() for heading in own[2:]]
    ignored = [*inputs, *bands, "stored", "outside"]
    time = columns.time_heading(circuit) if is_run else None
    table = columns.read_inputs(circuit, path, time, ignored, decimal, measured, aliases)
    elapsed, kept = None, np.arange(len(table.lines))
    if is_run:
        elapsed, kept = columns.steps_of(path, table, time_unit)
    found = {name: column[kept] for name, column in table.columns.items()}

    observations = {}
    for name, (value, std, *_) in headings.items():
        if value not in found:
            continue
        if name not in noise and std not in found:
            raise ValueError(
                f"{path} has measurements of {name!r}, but no standard deviation. Pass --noise "
                f"{name}=STD, or add the column {std!r}."
            )
        observations[name] = found[value], noise[name] if name in noise else found[std]
    if absent := [headings[name][0] for name in noise if name not in observations]:
        raise ValueError(f"{path} has no column for {absent}. Add it, or drop its --noise.")
    if not observations:
        raise ValueError(f"{path} has no measurements. Add any of the columns {list(of_heading)}.")
    known = {name: found[name] for name in circuit.ranges if name not in inputs}
    return Measured(observations, known | dict(inputs), elapsed)
