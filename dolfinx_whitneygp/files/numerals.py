"""Numbers as tables spell them, with either decimal mark."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping

#: Unicode's minus and plus signs, points, spaces and apostrophe, as those of ASCII.
PLAIN = str.maketrans("\u2212\u2013\uff0d\uff0b\uff0e\xa0\u202f\u2009\u2019", "---+.   '")
#: What loggers, spreadsheets, R and pandas write where nothing was measured.
_GAP = re.compile(r"[-?.]*|[-+]?nan|#?n/?[av]!?|<na>|null|none|missing", re.IGNORECASE)
_MARKS = {"point": ".", "comma": ","}
#: By decimal mark: a sign, digits that may be in groups of three, a fraction, and an exponent.
_NUMBERS = {
    mark: re.compile(
        rf"([+-]?)(?=[{mark}]?\d)"
        rf"(\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?:[{mark}](\d*))?(?:[eEdD]([+-]?\d+))?"
    )
    for mark, other in (".,", ",.")
}


def readings(cell: str) -> dict[str, str]:
    """The cell in Python's spelling, under each decimal mark that makes it a number."""
    cell = cell.removeprefix("'").translate(PLAIN)
    values = {}
    for mark, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(cell):
            sign, whole, gap, fraction, exponent = match.groups()
            whole = whole.replace(gap, "") if gap else whole
            values[mark] = f"{sign}{whole}.{fraction or 0}e{exponent or 0}"
    return values


def numerals(
    lines: list[int],
    columns: Mapping[str, list[str]],
    decimal: str | None,
    standard: bool,
    with_gaps: Collection[str] = (),
) -> dict[str, list[str]]:
    """The columns in Python's spelling with all their digits, under one decimal mark.

    A lone separator before three digits is read as ``decimal`` says, or as other cells plainly use
    the same separator. Failing both, only a point in ``standard`` CSV is not ambiguous.

    Args:
        lines: The file's line of each row.
        columns: The cells, by name.
        decimal: ``"point"``, ``"comma"`` or None.
        standard: Whether commas or spaces separate the columns, or there is only one.
        with_gaps: The columns in which a gap is read as ``"nan"``.
    """
    decimal = _MARKS[decimal] if decimal else None
    table = {name: [""] * len(lines) for name in columns}
    shown: dict[str, str] = {}  # by decimal mark, the first cell that can only be read with it
    ambiguous = []
    separators = set()  # the points and commas in cells that have only one reading
    for row, line in enumerate(lines):
        for name, cells in columns.items():
            cell = cells[row]
            values = readings(cell)
            if name in with_gaps and _GAP.fullmatch(cell.translate(PLAIN)):
                table[name][row] = "nan"
                continue
            if not cell:
                raise ValueError(f"line {line}: {name!r} is empty. Fill it in, or delete the row.")
            if decimal:
                values = {mark: value for mark, value in values.items() if mark == decimal}
            numbers = set(map(float, values.values()))
            if not numbers or not all(map(math.isfinite, numbers)):
                raise ValueError(
                    f"line {line}: {name!r} is {cell[:60]!r}, which is not a finite number. Write "
                    f"it like -1{decimal or '.'}5e3, without units, or delete the row."
                )
            if len(values) == 1:
                shown.setdefault(next(iter(values)), f"{cell!r} in line {line}")
                separators |= {".", ","}.intersection(cell)
            if len(shown) == 2:
                raise ValueError(
                    f"line {line}: {shown['.']} has a decimal point, but {shown[',']} has a "
                    "decimal comma. Use one of them throughout."
                )
            if len(numbers) > 1:
                ambiguous.append((row, name, values))
            table[name][row] = next(iter(values.values()))
    usual = next(iter(shown), "." if standard else None)
    for row, name, values in ambiguous:
        if usual is None or not {usual, *separators}.intersection(columns[name][row]):
            raise ValueError(
                f"line {lines[row]}: {name!r} is {columns[name][row]!r}, which is ambiguous. Pass "
                f"--decimal point to read {float(values['.']):g}, or --decimal comma to read "
                f"{float(values[',']):g}."
            )
        table[name][row] = values[usual]
    return table
