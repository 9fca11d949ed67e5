"""Tables of inputs and of answers, as the command line reads and writes them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.answers.answer import Answer
from dolfinx_whitneygp.circuit.bands.model import quantile
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs.queries import check_rows
from dolfinx_whitneygp.circuit.solve.solver import StepError
from dolfinx_whitneygp.errors import ConvergenceError, warn
from dolfinx_whitneygp.files import tables, times

#: A table: its columns by heading.
ByHeading = dict[str, np.ndarray]
#: As a Unix time this is in the year 5138 if it counts seconds, and in 1973 if milliseconds.
_NOT_UNIX_SECONDS = 1e11


def predicted(circuit: Circuit, path: str, level: float, decimal: str | None) -> ByHeading:
    """The inputs in a file, with the steady answer to each row."""
    names = _result_names(circuit, ["outside"], [])
    given = read_inputs(circuit, path, None, names, decimal).columns
    answer = circuit.predict(**arguments(circuit, given))
    return given | dict(zip(names, [*_results(answer, level), answer.outside], strict=True))


def simulated(
    circuit: Circuit,
    path: str,
    level: float,
    decimal: str | None,
    initial: float | str | list[float],
    time_unit: str | None = None,
) -> ByHeading:
    """The row of a file that ends each step, with the answer there. The first row is the start.

    ``time_unit`` is that of the model's time; seconds by default.
    """
    circuit.engine.require_storage()
    count = circuit.engine.layout.components
    time = time_heading(circuit)
    names = run_headings(circuit)
    table = read_inputs(circuit, path, time, names, decimal)
    assert table.times is not None
    elapsed, kept = steps_of(path, table, time_unit)
    given = {name: column[kept] for name, column in table.columns.items()}
    try:
        run = circuit.simulate(elapsed, initial=initial, **arguments(circuit, given))
    except StepError as error:
        line = table.lines[kept[error.step + 1]]
        raise ConvergenceError(f"{path}, line {line}: {error}") from error

    heading = f"{time} [{table.times.unit}]" if table.times.unit else time
    given = {heading: np.array(table.times.shown)[kept]} | given
    values = [*_results(run, level), *run.stored.reshape(-1, count).T, run.outside]
    at_ends = {name: column[1:] for name, column in given.items()}
    return at_ends | dict(zip(names, values, strict=True))


def time_heading(circuit: Circuit) -> str:
    """The name of the column of times."""
    return unused("time", circuit.ranges)


def run_headings(circuit: Circuit) -> list[str]:
    """The names of a run's results."""
    count = circuit.engine.layout.components
    stored = ["stored"] if count == 1 else [f"stored[{i}]" for i in range(count)]
    return _result_names(circuit, [*stored, "outside"], [time_heading(circuit)])


def steps_of(path: str, table: tables.Table, unit: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times since the start, in the model's unit, and the row of each."""
    assert table.times is not None
    with tables.located(path):
        elapsed = times.since_start(table.times, table.lines, unit or "s")
    _warn_of_ambiguous_unit(path, table.times, unit)
    # Of the rows at one time the first ends the step: it has the values that held until then.
    elapsed, kept = np.unique(elapsed, return_index=True)
    _warn_of_coarse_clock(path, table, kept)
    return elapsed, kept


def _warn_of_ambiguous_unit(path: str, column: times.Times, time_unit: str | None) -> None:
    if column.seconds not in (None, 1) and time_unit is None:
        warn(
            f"{path}: the times are converted from {column.unit} to seconds. Pass --time-unit to "
            "say which unit the model's time has."
        )
    if column.seconds is None and column.values[0] > _NOT_UNIX_SECONDS:
        warn(
            f"{path}: the time {column.shown[0]} is taken to be in the model's unit, but looks "
            "like a Unix time in ms, us or ns. If so, name the column like 'time [ms]'."
        )


def _warn_of_coarse_clock(path: str, table: tables.Table, kept: np.ndarray) -> None:
    """Warn if at most times the last row's values are lost, as when a clock lacks digits."""
    x = np.reshape(list(table.columns.values()), (-1, len(table.lines))).T
    last = kept[1:] - 1
    lost = (x[last] != x[kept[:-1]]).any(1) & (x[last] != x[kept[1:]]).any(1)
    if 2 * lost.sum() > len(lost):
        warn(
            f"{path}, line {table.lines[last[lost.argmax()]]}: most times repeat with other "
            "values, and only the first row at each is used. If these are samples and not "
            "events, write the times with more digits."
        )


def result_headings(circuit: Circuit, taken: list[str]) -> dict[str, list[str]]:
    """For each flux and output, the names of its value, its deviation and its band's ends."""
    equations = circuit.engine.equations
    kinds = ["flux"] * equations.layout.ports.stop + ["output"] * len(equations.labels)
    used = {*circuit.ranges, *taken}
    headings: dict[str, list[str]] = {}
    for kind, label in zip(kinds, equations.labels):
        for what in (kind, "std", "low", "high") if label else ():
            heading = unused(f"{what}_{label}", used)
            used.add(heading)
            headings.setdefault(label, []).append(heading)
    return headings


def _result_names(circuit: Circuit, more: list[str], taken: list[str]) -> list[str]:
    names = [heading for own in result_headings(circuit, taken).values() for heading in own]
    for name in more:
        names.append(unused(name, [*circuit.ranges, *names, *taken]))
    return names


def unused(name: str, used: Collection[str]) -> str:
    """The name, with as many underscores after it as make it new."""
    while name in used:
        name += "_"
    return name


def read_inputs(
    circuit: Circuit,
    path: str,
    time: str | None,
    ignored: list[str],
    decimal: str | None,
    elsewhere: Collection[str] = (),
    measured: Collection[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> tables.Table:
    """A column for each input not given ``elsewhere``, and those of ``measured`` that the file has.

    The source, and any input that never varied, may be left out. Measurements may have gaps.
    """
    ranges = circuit.ranges
    inputs = circuit.engine.inputs
    fixed = {name: ranges[name][0] for i, name in enumerate(ranges) if i not in inputs.varying}
    source = inputs.names[-1]
    fixed[source] = 0.0
    # In SPICE a port's value is its pin's voltage.
    pins = {f"v({name})": name for name in inputs.entry_names if inputs.ports.get(name) == "value"}
    names = [name for name in ranges if name not in elsewhere]
    table = tables.read(
        path,
        [*names, *measured],
        optional=[*fixed, *measured],
        with_gaps=measured,
        ignored=[*ignored, *elsewhere],
        decimal=decimal,
        aliases=pins | dict(aliases or {}),
        time=time,
    )
    given = table.columns
    if source in names and source not in given and any(ranges[source]):
        warn(
            f"{path} has no column {source!r}, so the source is zero. Training had a source: add "
            "the column to give it."
        )
    count = len(table.lines)
    given = {name: given[name] if name in given else np.full(count, fixed[name]) for name in names}
    x = np.column_stack([given.get(name, np.ones(count)) for name in ranges])
    for row in np.flatnonzero((x[:, inputs.positive] <= 0).any(1)):
        try:
            check_rows(inputs, x[row : row + 1])
        except ValueError as error:
            raise ValueError(f"{path}, line {table.lines[row]}: {error}") from None
    return table._replace(columns=given | table.columns)


def arguments(circuit: Circuit, columns: Mapping[str, object]) -> dict[str, Any]:
    """The keyword arguments of a query, from each input by name."""
    inputs = circuit.engine.inputs
    return {
        "parameters": {name: columns[name] for name in inputs.parameters},
        "boundary": {name: columns[name] for name in inputs.entry_names},
        "source": columns[inputs.names[-1]],
    }


def _results(answer: Answer, level: float) -> list[np.ndarray]:
    parts = answer.band.values, answer.band.std, *answer.band.limits(quantile(level))
    labels = answer.engine.equations.labels
    return [part[:, i] for i, label in enumerate(labels) if label for part in parts]
