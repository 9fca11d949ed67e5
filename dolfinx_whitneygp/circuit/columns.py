"""Tables of inputs and of answers, as the command line reads and writes them."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.answer import Answer
from dolfinx_whitneygp.circuit.bands.model import quantile
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.queries import check_rows
from dolfinx_whitneygp.circuit.solver import StepError
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.files import tables, times

Columns = dict[str, Any]
#: As a Unix time this is in the year 5138 if it counts seconds, and in 1973 if milliseconds.
_NOT_UNIX_SECONDS = 1e11


def predicted(circuit: Circuit, path: str, level: float, decimal: str | None) -> Columns:
    """The inputs in a file, with the steady answer to each row."""
    names = _result_names(circuit, ["outside"], [])
    given = _read(circuit, path, None, names, decimal).columns
    answer = circuit.predict(**_arguments(circuit, given))
    return given | dict(zip(names, [*_results(answer, level), answer.outside], strict=True))


def simulated(
    circuit: Circuit,
    path: str,
    level: float,
    decimal: str | None,
    initial: float | str | list[float],
    time_unit: str | None = None,
) -> Columns:
    """The row of a file that ends each step, with the answer there. The first row is the start.

    ``time_unit`` is that of the model's time; seconds by default.
    """
    circuit.engine.require_storage()
    count = circuit.engine.layout.components
    time = "time"
    while time in circuit.ranges:
        time += "_"
    stored = ["stored"] if count == 1 else [f"stored[{i}]" for i in range(count)]
    names = _result_names(circuit, [*stored, "outside"], [time])
    table = _read(circuit, path, time, names, decimal)
    assert table.times is not None
    with tables.located(path):
        elapsed = times.since_start(table.times, table.lines, time_unit or "s")
    _warn_of_ambiguous_unit(path, table.times, time_unit)

    # Of the rows at one time the first ends the step: it has the values that held until then.
    elapsed, kept = np.unique(elapsed, return_index=True)
    _warn_of_coarse_clock(path, table, kept)
    given = {name: column[kept] for name, column in table.columns.items()}
    try:
        run = circuit.simulate(elapsed, initial=initial, **_arguments(circuit, given))
    except StepError as error:
        line = table.lines[kept[error.step + 1]]
        raise ConvergenceError(f"{path}, line {line}: {error}") from error

    heading = f"{time} [{table.times.unit}]" if table.times.unit else time
    given = {heading: np.array(table.times.shown)[kept]} | given
    values = [*_results(run, level), *run.stored.reshape(-1, count).T, run.outside]
    return {name: column[1:] for name, column in given.items()} | dict(
        zip(names, values, strict=True)
    )


def _warn_of_ambiguous_unit(path: str, column: times.Times, time_unit: str | None) -> None:
    if column.seconds not in (None, 1) and time_unit is None:
        warnings.warn(
            f"{path}: the times are converted from {column.unit} to seconds. Pass --time-unit to "
            "say which unit the model's time has.",
            stacklevel=2,
        )
    if column.seconds is None and column.values[0] > _NOT_UNIX_SECONDS:
        warnings.warn(
            f"{path}: the time {column.shown[0]} is taken to be in the model's unit, but looks "
            "like a Unix time in ms, us or ns. If so, name the column like 'time [ms]'.",
            stacklevel=2,
        )


def _warn_of_coarse_clock(path: str, table: tables.Table, kept: np.ndarray) -> None:
    """Warn if at most times the last row's values are lost, as when a clock lacks digits."""
    x = np.column_stack(list(table.columns.values()))
    last = kept[1:] - 1
    lost = (x[last] != x[kept[:-1]]).any(1) & (x[last] != x[kept[1:]]).any(1)
    if 2 * lost.sum() > len(lost):
        warnings.warn(
            f"{path}, line {table.lines[last[lost.argmax()]]}: most times repeat with other "
            "values, and only the first row at each is used. If these are samples and not "
            "events, write the times with more digits.",
            stacklevel=2,
        )


def _result_names(circuit: Circuit, more: list[str], taken: list[str]) -> list[str]:
    equations = circuit.engine.equations
    names: list[str] = []
    kinds = ["flux"] * equations.layout.ports.stop + ["output"] * len(equations.labels)
    labels = [
        f"{what}_{label}"
        for kind, label in zip(kinds, equations.labels)
        for what in (kind, "std", "low", "high")
        if label
    ]
    for name in [*labels, *more]:
        while name in circuit.ranges or name in names or name in taken:
            name += "_"
        names.append(name)
    return names


def _read(
    circuit: Circuit, path: str, time: str | None, ignored: list[str], decimal: str | None
) -> tables.Table:
    """A column for each input. The source, and any input that never varied, may be left out."""
    ranges = circuit.ranges
    inputs = circuit.engine.inputs
    fixed = {name: ranges[name][0] for i, name in enumerate(ranges) if i not in inputs.varying}
    source = inputs.names[-1]
    fixed[source] = 0.0
    # In SPICE a port's value is its pin's voltage.
    pins = {f"v({name})": name for name in inputs.entry_names if inputs.ports.get(name) == "value"}
    table = tables.read(
        path, ranges, optional=fixed, ignored=ignored, decimal=decimal, aliases=pins, time=time
    )
    given = table.columns
    if source not in given and any(ranges[source]):
        warnings.warn(
            f"{path} has no column {source!r}, so the source is zero. Training had a source: add "
            "the column to give it.",
            stacklevel=2,
        )
    count = len(table.lines)
    given = {name: given[name] if name in given else np.full(count, fixed[name]) for name in ranges}
    x = np.column_stack(list(given.values()))
    for row in np.flatnonzero((x[:, inputs.positive] <= 0).any(1)):
        try:
            check_rows(inputs, x[row : row + 1])
        except ValueError as error:
            raise ValueError(f"{path}, line {table.lines[row]}: {error}") from None
    return table._replace(columns=given)


def _arguments(circuit: Circuit, columns: Columns) -> dict[str, Any]:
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
