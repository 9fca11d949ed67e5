"""Measurements in a table, as the command line reads them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit import columns
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs.queries import Entry
from dolfinx_whitneygp.circuit.terms.recurrence import SAME_STEP
from dolfinx_whitneygp.errors import MAX_STEPS, check_names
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

    def with_steps(self, longest: float) -> Measured:
        """Split each step that is longer into equal ones, with gaps for their measurements."""
        if self.times is None or not 0 < longest < np.inf:
            raise ValueError(f"--step {longest} must be a positive length, and is for a run.")
        lengths = np.diff(self.times)
        counts = np.ceil(lengths / longest * (1 - SAME_STEP)).astype(int)
        if counts.sum() > MAX_STEPS:
            raise ValueError(f"--step {longest} makes over {MAX_STEPS:,} steps. Check its unit.")
        rows = np.repeat(np.arange(len(self.times)), [1, *counts])
        ends = np.append(0, np.cumsum(counts))
        times = np.interp(np.arange(len(rows)), ends, self.times)
        is_end = np.isin(np.arange(len(rows)), ends)
        observations = {
            name: (np.where(is_end, np.take(values, rows), np.nan), np.take(std, rows))
            for name, (values, std) in self.observations.items()
        }
        inputs = {k: v[rows] if isinstance(v, np.ndarray) else v for k, v in self.inputs.items()}
        return Measured(observations, inputs, times)


def settings(flag: str, words: Sequence[str], form: str) -> dict[str, tuple[float, ...]]:
    """The numbers of each ``NAME=...`` of a flag, which must have as many as ``form``."""
    found = {}
    for word in words:
        name, _, text = word.rpartition("=")
        try:
            numbers = tuple(map(float, text.split(":")))
        except ValueError:
            numbers = ()
        if not name or len(numbers) != form.count(":") + 1:
            raise ValueError(f"{flag} {word}: write it as NAME={form}, with plain numbers.")
        if name in found:
            raise ValueError(f"{flag} has {name!r} twice. Give it once.")
        found[name] = numbers
    return found


def read_measured(
    circuit: Circuit,
    path: str,
    inputs: Mapping[str, Entry],
    noise: Mapping[str, float],
    *,
    is_run: bool,
    decimal: str | None = None,
    time_unit: str | None = None,
) -> Measured:
    """Read a CSV file of measurements, and of all inputs that are not in ``inputs``.

    A sensor's standard deviation is in ``noise``, or else in its own column.
    """
    headings = columns.result_headings(circuit, [])
    aliases = {name: own[0] for name, own in headings.items() if name not in circuit.ranges}
    check_names("--unknown and --known", inputs, circuit.ranges, complete=False)
    if not circuit.engine.equations.takes_source:  # so no other column can stand for one
        inputs = {circuit.engine.inputs.names[-1]: 0.0, **inputs}
    of_heading = {own[0]: name for name, own in headings.items()}
    noise = {of_heading.get(name, name): value for name, value in noise.items()}
    check_names("--noise", noise, headings, complete=False)

    measured = [heading for own in headings.values() for heading in own[:2]]
    ignored = [heading for heading in columns.run_headings(circuit) if heading not in measured]
    time = columns.time_heading(circuit) if is_run else None
    table = columns.read_inputs(circuit, path, time, ignored, decimal, inputs, measured, aliases)
    found = table.columns
    known = {name: found[name] for name in circuit.ranges if name not in inputs}
    elapsed = None
    firsts = np.arange(len(table.lines))
    if is_run:
        elapsed, firsts = columns.steps_of(path, table._replace(columns=known), time_unit)

    observations = {}
    for name, (value, std, *_) in headings.items():
        if value not in found:
            continue
        if name not in noise and std not in found:
            raise ValueError(
                f"{path} has measurements of {name!r}, but no standard deviation. Pass --noise "
                f"{name}=STD, or add the column {std!r}."
            )
        own = np.full(len(table.lines), noise[name]) if name in noise else found[std]
        if len(wrong := np.flatnonzero(~np.isnan(found[value]) & ~(own > 0))):
            raise ValueError(
                f"{path}, line {table.lines[wrong[0]]}: {name!r} needs a positive standard "
                f"deviation. Give it in {std!r}, or with --noise."
            )
        observations[name] = _pooled(found[value], own, firsts)
    if absent := [headings[name][0] for name in noise if name not in observations]:
        raise ValueError(f"{path} has no column for {absent}. Add it, or drop its --noise.")
    if not observations:
        raise ValueError(f"{path} has no measurements. Add any of the columns {list(of_heading)}.")
    known = {name: column[firsts] for name, column in known.items()}
    return Measured(observations, known | dict(inputs), elapsed)


def _pooled(
    values: np.ndarray, std: np.ndarray, firsts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pool the rows from each of ``firsts`` up to the next: a logger may write several at one time.

    Gives their means, weighted by ``1 / std^2``, and the standard deviations of those. Both are NaN
    where all rows are gaps.
    """
    is_taken = ~np.isnan(values)
    weights = np.where(is_taken, 1 / np.where(is_taken, std, 1.0) ** 2, 0.0)
    precision = np.add.reduceat(weights, firsts)
    precision[precision == 0] = np.nan
    return np.add.reduceat(weights * np.nan_to_num(values), firsts) / precision, precision**-0.5
