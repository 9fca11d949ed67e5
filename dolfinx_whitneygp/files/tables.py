"""Tables of numbers, as spreadsheets, simulators and loggers save them."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.errors import warn
from dolfinx_whitneygp.files import times
from dolfinx_whitneygp.files.headers import Header, Label, Names, as_text, check_spelling, locate
from dolfinx_whitneygp.files.numerals import numerals, readings
from dolfinx_whitneygp.files.rows import COMMENT_MARKS, SPACES, rows
from dolfinx_whitneygp.files.times import Times

Row = tuple[int, list[str]]  # its line, and its cells
_DATE = "date"
_TIME_ALIASES = ("t", "elapsed time", "timestamp", "datetime", "date/time", _DATE)


class Table(NamedTuple):
    """What was read from a file.

    Attributes:
        columns: The numbers, by name.
        lines: The file's line of each row.
        times: The column of times, if one was asked for.
    """

    columns: dict[str, np.ndarray]
    lines: list[int]
    times: Times | None


class _Place(NamedTuple):
    position: int
    unit: str


def read(
    path: str | os.PathLike[str],
    names: Collection[str],
    *,
    optional: Collection[str] = (),
    with_gaps: Collection[str] = (),
    ignored: Collection[str] = (),
    decimal: str | None = None,
    aliases: Mapping[str, str] | None = None,
    time: str | None = None,
) -> Table:
    """Read named columns of finite numbers.

    Args:
        path: The file.
        names: The columns to read.
        optional: Those of ``names`` that the file may lack.
        with_gaps: Those in which a cell may be empty or say so. It is read as NaN.
        ignored: Columns to skip without a warning.
        decimal: ``"point"`` or ``"comma"``. By default the numbers must show which.
        aliases: Other headings, each with the name that it stands for.
        time: The name of one more column, which holds times.

    Raises:
        ValueError: If anything is missing or ambiguous. It names the line and the fix.

    Warns:
        UserWarning: If other columns are skipped, or a unit cannot be converted.
    """
    try:
        with open(path, "rb") as file:
            raw = file.read()
    except OSError as error:
        raise OSError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    aliases = dict(aliases or {})
    if time is not None:
        names = [time, *names]
        aliases |= dict.fromkeys(_TIME_ALIASES, time)
    with located(path):
        find = Names([*names, *ignored], aliases, time)
        needed = [name for name in names if name not in optional]
        text, header = locate(raw, find, needed)
        if not header.cells:
            raise ValueError(
                f"no row names the columns. Start the table with a row of the names {list(names)}, "
                "separated by commas, semicolons, tabs or spaces."
            )
        labels = _labels(header, find, names, time)
        labels, body, remarks = _body(text, header, find, labels, needed, time)
        labels = _without_notes(labels, body, optional)
        places = _places(header, labels, body, names, time)
        others = [cell for cell, label in zip(header.cells, labels) if cell and not label.names]
        absent = [name for name in names if name not in places]
        check_spelling(header, others, absent, names)
        if (missing := [name for name in needed if name in absent]) or not places:
            fix = f"Add it, or rename one of {others}." if others else "Add it."
            raise ValueError(
                f"line {header.line}: there is no column for {missing or list(names)}. {fix}"
            )
        _check_rows(header, body, others, [name for name in absent if name not in with_gaps])
        table, used = _values(header, labels, body, places, decimal, time, with_gaps)
    skipped = [
        cell
        for i, (cell, label) in enumerate(zip(header.cells, labels))
        if cell and i not in used and not (label.names and label.names[0] in ignored)
    ]
    if skipped:
        warn(f"{path}: skipped the columns {skipped}, which are not inputs.")
    _warn_of_units(path, places, remarks, time, table.times)
    return table


def _warn_of_units(
    path: str | os.PathLike[str],
    places: Mapping[str, _Place],
    remarks: list[Row],
    time: str | None,
    found: Times | None,
) -> None:
    """Name each unit that the file gives and that is not converted."""
    if units := {name: place.unit for name, place in places.items() if place.unit and name != time}:
        warn(
            f"{path}: the units {units} are not converted, since a model does not store its own. "
            "Check that training used the same."
        )
    if found is not None and found.seconds is None:
        for line, cells in remarks:
            if unit := times.unit_in_remark(" ".join(cells)):
                warn(
                    f"{path}, line {line}: the unit {unit!r} is only in a remark, and is not "
                    f"converted. To convert it, name the column '{time} [{unit}]'."
                )


@contextlib.contextmanager
def located(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before the message of a ValueError, which may start with a line."""
    try:
        yield
    except ValueError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise ValueError(f"{path}{joint}{error}") from None


def format_table(columns: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Lines of CSV with commas and decimal points. Numbers read back exactly."""
    names = (as_text(name) for name in columns)
    quoted = ('"' + n.replace('"', '""') + '"' if re.search(r'[,;|"\s]', n) else n for n in names)
    yield ",".join(quoted) + "\n"
    for row in zip(*((c.astype(int) if c.dtype == bool else c).tolist() for c in columns.values())):
        yield ",".join(map(str, row)) + "\n"


def _labels(header: Header, find: Names, names: Collection[str], time: str | None) -> list[Label]:
    """What each cell of the header stands for."""
    labels = [find.label(cell) for cell in header.cells]
    timed = any(label.names == [time] and not label.rank for label in labels)
    for i, (cell, label) in enumerate(zip(header.cells, labels)):
        if timed and label.rank and find.plain(cell):  # beside a time, t may be the input T
            labels[i] = label = Label(find.plain(cell))
        if label.rank and not set(label.names).intersection(names):
            labels[i] = label = Label([])
        if len(label.names) > 1:
            raise ValueError(
                f"line {header.line}: the column {cell!r} could be any of {label.names}. Spell it "
                "exactly, in the same letter case."
            )
    return labels


def _body(
    text: str, header: Header, find: Names, labels: list[Label], needed: list[str], time: str | None
) -> tuple[list[Label], list[Row], list[Row]]:
    """The labels with any row of units, the rows of values, and the titles and comments."""
    spaced = header.delimiter == SPACES
    # A spreadsheet's #N/A is no comment. Nor, in CSV, is a remark in a column that is skipped.
    comment = re.compile(rf"[{COMMENT_MARKS}]" + ("(?!N/A)" if spaced else r"\s"))
    first = labels[0]
    outranked = any(label.names == first.names and label.rank < first.rank for label in labels)
    may_comment = spaced or (any(name in needed for name in first.names) and not outranked)
    body: list[Row] = []
    remarks: list[Row] = []
    for line, cells in rows(text, header.delimiter):
        if line == header.line:
            continue
        if line < header.line:
            _check_title(line, cells, header, find)
            remarks.append((line, cells))
        elif not body and (with_units := _with_units(labels, (line, cells), spaced, time)):
            labels = with_units
        elif may_comment and comment.match(cells[0]):
            remarks.append((line, cells))
        elif spaced and len(cells) > len(header.cells):
            body.append((line, times.join_dates(cells)))
        else:
            body.append((line, cells))
    return labels, body, remarks


def _check_title(line: int, cells: list[str], header: Header, find: Names) -> None:
    """Raise ValueError if a row above the header seems to give values."""
    filled = [cell for cell in cells if cell]
    numbers = sum(bool(readings(cell)) for cell in filled)
    setting = numbers and any(map(find.plain, filled))
    if header.delimiter == SPACES:  # where a sentence too may have a name and a number
        setting = setting and len(filled) == 2
    if setting or numbers == len(filled) >= sum(map(bool, header.cells)):
        raise ValueError(
            f"line {line}: {filled} is above the names in line {header.line}, and does not "
            "look like a title. Move its values into the table, or delete it."
        )


def _with_units(
    labels: list[Label], row: Row, spaced: bool, time: str | None
) -> list[Label] | None:
    """The labels with a row's cells as their units, if the time's cell shows that they are."""
    line, cells = row
    timed = [i for i, label in enumerate(labels) if label.names == [time]]
    if not timed or any(readings(cell) and cell != "1" for cell in cells):
        return None
    cells = [cells[0].lstrip(COMMENT_MARKS + " "), *cells[1:]]
    if spaced:
        cells = list(filter(None, cells))
        if len(cells) != len(labels) and not all(cell[0] in "[(" for cell in cells):
            return None  # a sentence, which may start with "second" or "min"
    cells += [""] * len(labels)
    units = [cell.strip("[]()") for cell in cells]
    position = min(timed, key=lambda i: labels[i].rank)
    if not (times.is_unit(units[position]) or cells[position].startswith(("[", "("))):
        return None
    if labels[position].unit not in ("", units[position]):
        raise ValueError(
            f"line {line}: the time's unit is {units[position]!r} here, but "
            f"{labels[position].unit!r} in its name. Delete one."
        )
    return [label._replace(unit=label.unit or unit) for label, unit in zip(labels, units)]


def _column(body: list[Row], position: int) -> list[str]:
    return [cells[position] if position < len(cells) else "" for _, cells in body]


def _without_notes(labels: list[Label], body: list[Row], optional: Collection[str]) -> list[Label]:
    """The labels, less those of optional columns like ``source (instrument)`` without a number."""
    labels = list(labels)
    for i, label in enumerate(labels):
        if label.rank and label.names[0] in optional and not any(map(readings, _column(body, i))):
            labels[i] = Label([])
    return labels


def _places(
    header: Header, labels: list[Label], body: list[Row], names: Collection[str], time: str | None
) -> dict[str, _Place]:
    """Where each column of ``names`` is, if the header has it."""
    places: dict[str, _Place] = {}
    for i, label in sorted(enumerate(labels), key=lambda entry: entry[1].rank):
        if not label.names or (name := label.names[0]) not in names:
            continue
        if name not in places:
            places[name] = _Place(i, label.unit)
            continue
        first = places[name].position
        # ngspice writes the time again before each vector.
        again = name == time and label == labels[first] and _column(body, i) == _column(body, first)
        if label.rank == labels[first].rank and not again:
            raise ValueError(
                f"line {header.line}: columns {first + 1} and {i + 1} are both {name!r}. "
                "Delete or rename one."
            )
    return dict(sorted(places.items(), key=lambda entry: entry[1].position))


def _check_rows(header: Header, body: list[Row], others: list[str], absent: list[str]) -> None:
    """Raise ValueError if there is no row, or a value may be lost or in the wrong column."""
    if not body:
        raise ValueError(f"line {header.line}: there are no rows under the names. Add one.")
    named = {index for index, cell in enumerate(header.cells) if cell}
    suspects = {index for index in named if absent and header.cells[index] in others}
    for row, (line, cells) in enumerate(body):
        if header.delimiter == SPACES and len(cells) != len(header.cells):
            raise ValueError(
                f"line {line}: there are {len(cells)} values for the {len(header.cells)} columns "
                f"{header.cells}. Between spaces each column needs a value, and a name with spaces "
                "needs quotes."
            )
        for index, cell in enumerate(cells):
            counter = index == 0 and cell in (str(row), str(row + 1))
            if cell and index not in named and not counter:
                raise ValueError(
                    f"line {line}: {cell!r} is in column {index + 1}, which has no name. Name "
                    "or delete the column. If numbers hold commas, separate with semicolons."
                )
            if index in suspects and readings(cell):
                raise ValueError(
                    f"line {line}: {cell!r} is in the unknown column {header.cells[index]!r}, "
                    f"which may stand for one of {absent}. Rename or delete it, or add those."
                )


def _values(
    header: Header,
    labels: list[Label],
    body: list[Row],
    places: Mapping[str, _Place],
    decimal: str | None,
    time: str | None,
    with_gaps: Collection[str],
) -> tuple[Table, set[int]]:
    """The table, and the positions of the columns that went into it."""
    lines = [line for line, _ in body]
    cells = {name: _column(body, place.position) for name, place in places.items()}
    used = {place.position for place in places.values()}
    found = None
    if time is not None:
        position, unit = places[time]
        used |= {i for i, label in enumerate(labels) if label == labels[position]}
        headings = [cell.lstrip(COMMENT_MARKS + " ").casefold() for cell in header.cells]
        # A number under "Date" may be 20240301, or a spreadsheet's count of days.
        dated = headings[position].startswith(_DATE) and not unit
        if dated or not readings(cells[time][0]):
            written = cells.pop(time)
            if _DATE in headings and times.is_clock(written[0]):
                used.add(days := headings.index(_DATE))
                written = [f"{day} {clock}" for day, clock in zip(_column(body, days), written)]
            found = times.from_dates(lines, written, unit, header.line)
    standard = header.delimiter in (",", SPACES) or len(header.cells) == 1
    spelt = numerals(lines, cells, decimal, standard, with_gaps)
    if time in spelt:
        found = times.from_numbers(spelt.pop(time), unit, header.line)
    columns = {name: np.array(list(map(float, column))) for name, column in spelt.items()}
    return Table(columns, lines, found), used
