"""A trace's times: their units, dates, and repeats at events.

They stay decimal until the start has been subtracted. At a Unix time of 1.7e9 s a double has an
error of 1e-7 s, which would show in a step of a millisecond.
"""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

import numpy as np

#: The seconds in each unit. Months and years have no fixed length.
UNITS = {
    "fs": Decimal("1e-15"),
    "ps": Decimal("1e-12"),
    "ns": Decimal("1e-9"),
    "us": Decimal("1e-6"),
    "ms": Decimal("1e-3"),
    "s": Decimal(1),
    "min": Decimal(60),
    "h": Decimal(3600),
    "d": Decimal(86400),
}
#: Their other spellings, which may also be plural. Casefolding makes the micro sign a Greek mu.
_SPELLINGS = {
    "fs": "femtosecond",
    "ps": "picosecond|psec",
    "ns": "nanosecond|nsec",
    "us": "microsecond|usec|\u03bcs|\u03bcsec",
    "ms": "millisecond|msec",
    "s": "second|sec",
    "min": "minute|min",
    "h": "hour|hr",
    "d": "day",
}
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_DAY = r"\d{4}[-/]\d\d[-/]\d\d"
_ZONE = r"Z|UTC|GMT|[+-]\d\d:\d\d"
_DATE = re.compile(
    rf"(?P<day>{_DAY}|\d{{8}})"
    r"(?:(?:T|\s+)(?P<minute>\d\d:?\d\d)(?:(?P<second>:?\d\d)(?:[.,](?P<fraction>\d+))?)?"
    rf"\s*(?P<zone>{_ZONE}|[+-]\d\d(?:\d\d)?)?)?",
    re.IGNORECASE,
)
_ROUND_OFF = Decimal("1e-15")  # of a trace's length: digits below it cannot change a step
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Times(NamedTuple):
    """A column of times.

    Attributes:
        values: Each of them, in units of ``seconds``.
        shown: Each as text that reads back to the same time.
        unit: What the header gives as their unit, or "".
        seconds: The length of one of their units, or None if the file does not tell.
    """

    values: list[Decimal]
    shown: list[str]
    unit: str
    seconds: Decimal | None


def is_unit(text: str) -> bool:
    """Whether the text is a unit of time."""
    return _seconds_in(text) is not None


def unit_in_remark(remark: str) -> str:
    """The unit other than seconds in a remark like ``time in ms`` or ``Time unit: h``, or ""."""
    found = re.search(r"\btimes?(?:\s+units?|\s+is|\s+are|\s+in)*[\s:=(\[/]+(\w+)", remark, re.I)
    return found[1] if found and _seconds_in(found[1]) not in (None, 1) else ""


def is_clock(cell: str) -> bool:
    """Whether the cell starts with a time of day."""
    return re.match(r"\d+:\d\d", cell) is not None


def join_dates(words: list[str]) -> list[str]:
    """A row that was split at spaces, with each date, time of day and zone as one cell again."""
    cells = words[:1]
    for word in words[1:]:
        clock = is_clock(word) and re.fullmatch(_DAY, cells[-1])
        zone = re.fullmatch(_ZONE, word) and ":" in cells[-1]
        if clock or zone:
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def from_numbers(numerals: list[str], unit: str, header_line: int) -> Times:
    """From numbers in Python's spelling."""
    seconds = _seconds_in(unit)
    if unit and seconds is None:
        raise ValueError(
            f"line {header_line}: the time's unit {unit!r} is not one of {', '.join(UNITS)}. Use "
            "one of those, or give the times in the model's own unit and delete it."
        )
    values = [Decimal(numeral) if float(numeral) else Decimal(0) for numeral in numerals]
    slack = _ROUND_OFF * (max(values) - min(values))
    return Times(values, [_shown(value, slack) for value in values], unit, seconds)


def from_dates(lines: list[int], cells: list[str], unit: str, header_line: int) -> Times:
    """From ISO 8601 dates, or from readings of a clock such as ``12:00:01.5``."""
    values = []
    first_line: dict[str, int] = {}  # by kind of time
    for line, cell in zip(lines, cells):
        kind, value = _moment(line, cell)
        first_line.setdefault(kind, line)
        if len(first_line) > 1:
            raise ValueError(
                f"line {line}: the time {cell!r} is {kind}, but that in line {lines[0]} is "
                f"{next(iter(first_line))}. Write all of them in one way."
            )
        values.append(value)
    if _seconds_in(unit) not in (None, 1):
        raise ValueError(
            f"line {header_line}: the time's unit is {unit!r}, but {cells[0]!r} is not a number. "
            "Delete the unit."
        )
    return Times(values, [cell.replace(",", ".") for cell in cells], unit, UNITS["s"])


def since_start(times: Times, lines: list[int], model_unit: str) -> np.ndarray:
    """The times from the first, in the model's unit. Those without a unit are in it already.

    Raises:
        ValueError: If they go back, or never advance.
    """
    values = times.values
    for row in range(1, len(values)):
        if values[row] < values[row - 1]:
            raise ValueError(
                f"line {lines[row]}: times must increase, but {times.shown[row]} follows "
                f"{times.shown[row - 1]} in line {lines[row - 1]}. Sort the rows, or give each run "
                "a file of its own. If a clock was put back, add its date and offset from UTC."
            )
    if values[-1] == values[0]:
        raise ValueError(
            f"line {lines[-1]}: the trace ends at its start, {times.shown[0]}. Add a row with a "
            "later time."
        )
    model = UNITS[model_unit]
    own = times.seconds or model
    return np.array([float((value - values[0]) * own / model) for value in values])


def _seconds_in(unit: str) -> Decimal | None:
    if unit == "Ms":  # megaseconds, or a typing error
        return None
    for symbol, words in _SPELLINGS.items():
        if re.fullmatch(rf"{symbol}|(?:{words})s?\.?", unit.casefold()):
            return UNITS[symbol]
    return None


def _shown(value: Decimal, slack: Decimal) -> str:
    """As Python prints a double, unless that would hide digits that matter."""
    text = repr(float(value))
    if abs(Decimal(text) - value) <= slack and "e+" not in text:
        return text
    return f"{value.normalize():f}"


def _moment(line: int, cell: str) -> tuple[str, Decimal]:
    """The kind of a time that is not a number, and its seconds."""
    if clock := _CLOCK.fullmatch(cell):
        minutes = 60 * int(clock[1]) + int(clock[2])
        return "a time of day", 60 * minutes + Decimal(clock[3].replace(",", "."))
    if not cell:
        raise ValueError(f"line {line}: the time is empty. Fill it in, or delete the row.")
    if not (date := _DATE.fullmatch(cell)):
        raise ValueError(
            f"line {line}: cannot read the time {cell[:60]!r}. Write all times as ISO 8601 dates "
            "like 2024-03-01T12:00:00, or all as plain numbers under a name like 'time [s]'."
        )
    zone = re.sub("UTC|GMT", "Z", (date["zone"] or "").upper())
    day = date["day"].replace("/", "-")
    try:  # without the fraction, which datetime would cut at microseconds
        moment = datetime.fromisoformat(
            f"{day}T{date['minute'] or '00:00'}{date['second'] or ''}{zone or 'Z'}"
        )
    except ValueError as error:
        raise ValueError(f"line {line}: {cell!r} is not a date: {error}. Correct it.") from None
    seconds = (moment - _EPOCH) // timedelta(seconds=1) + Decimal(f"0.{date['fraction'] or 0}")
    return f"a date {'with' if zone else 'without'} an offset from UTC", seconds
