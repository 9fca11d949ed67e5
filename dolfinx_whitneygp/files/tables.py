"""Tables of numbers in CSV, as spreadsheets save and open it."""

from __future__ import annotations

import codecs
import csv
import difflib
import io
import itertools
import math
import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

_DELIMITERS = ";\t,|"  # a lone column takes the first, which keeps "1,5" in one cell
_HEADER_WITHIN = 100  # rows that are not blank
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp437", "cp866", "latin_1"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "an xlsx or ods workbook, or a zip archive",
    b"\xd0\xcf\x11\xe0": "an xls workbook",
    b"\x1f\x8b": "compressed with gzip",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_PLAIN = str.maketrans("\u2212\u2013\uff0d\uff0b\uff0e\xa0\u202f\u2009\u2019", "---+.   '")
_MARKS = {"point": ".", "comma": ","}
_NUMBERS = {
    mark: re.compile(
        rf"([+-]?)(?=[{mark}]?\d)"
        rf"(\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?:[{mark}](\d*))?(?:[eEdD]([+-]?\d+))?"
    )
    for mark, other in (".,", ",.")
}
_WORD_OR_DATE = re.compile(
    r"true|false|wahr|falsch|vrai|faux|verdadero|falso|vero|id|sep=.*"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mär|mai|okt|dez)[a-z]*[\W\d]*\d.*",
    re.IGNORECASE,
)


class _Header(NamedTuple):
    """The row that best names the columns; ``score`` counts known cells, then their share."""

    score: float
    delimiter: str
    line: int
    cells: list[str]


class _Names:
    """Finds the name that a header cell stands for."""

    def __init__(self, names: Collection[str]) -> None:
        self._exact = {name: name for name in names} | {_as_text(name): name for name in names}
        self._loose: dict[str, list[str]] = {}
        for name in names:
            self._loose.setdefault(_loosely(name), []).append(name)

    def __call__(self, cell: str) -> list[str]:
        for form in (cell, cell.removeprefix("'"), cell.lstrip("# ")):
            if form in self._exact:
                return [self._exact[form]]
            if form and _loosely(form) in self._loose:
                return self._loose[_loosely(form)]
        return []


def read_table(
    path: str | os.PathLike[str],
    names: Collection[str],
    *,
    optional: Collection[str] = (),
    ignored: Collection[str] = (),
    decimal: str | None = None,
) -> dict[str, np.ndarray]:
    """Read named columns of finite numbers.

    Args:
        path: The file.
        names: The columns to read.
        optional: Those of ``names`` that the file may lack.
        ignored: Columns to skip without a warning.
        decimal: ``"point"`` or ``"comma"``. By default the numbers must show which.

    Returns:
        The columns of ``names`` that the file has.

    Raises:
        ValueError: If anything is missing or ambiguous. It names the line and the fix.

    Warns:
        UserWarning: If other columns are skipped.
    """
    try:
        with open(path, "rb") as file:
            raw = file.read()
    except OSError as error:
        raise OSError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        find = _Names([*names, *ignored])
        text, header = _locate(raw, find)
        if not header.cells:
            raise ValueError(
                f"no row names the columns. Start the table with a row of the names {list(names)}, "
                "separated by commas, semicolons or tabs."
            )
        places = _places(header, find, names, optional)
        lines, columns = _cells(text, header, find, places, [n for n in names if n not in places])
        standard = header.delimiter == "," or len(header.cells) == 1
        table = _numbers(lines, columns, _MARKS[decimal] if decimal else None, standard)
    except ValueError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise ValueError(f"{path}{joint}{error}") from None
    if others := [cell for cell in header.cells if cell and not find(cell)]:
        warnings.warn(f"{path}: skipped the columns {others}, which are not inputs.", stacklevel=2)
    return table


def format_table(columns: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Lines of CSV with commas and decimal points. Numbers read back exactly."""
    names = (_as_text(name) for name in columns)
    quoted = ('"' + n.replace('"', '""') + '"' if re.search(r'[,;|"\s]', n) else n for n in names)
    yield ",".join(quoted) + "\n"
    for row in zip(*((c.astype(int) if c.dtype == bool else c).tolist() for c in columns.values())):
        yield ",".join(map(repr, row)) + "\n"


def _as_text(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would take it for a formula or a value."""
    plain = (name[:1].isalpha() or name[:1] == "_") and not _WORD_OR_DATE.fullmatch(name)
    return name if plain else "'" + name


def _loosely(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold().translate(_PLAIN))


def _decodings(raw: bytes) -> Iterator[str]:
    """The text if its encoding shows, and otherwise its reading in each legacy code page."""
    for start, what in _NOT_TEXT.items():
        if raw.startswith(start):
            raise ValueError(f'the file is {what}, not CSV. Save the table as "CSV UTF-8".')
    encoding = None
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    for candidate in [encoding] if encoding else ["utf-8", *_CODE_PAGES]:
        try:
            text = raw.decode(candidate)
        except UnicodeDecodeError:
            text = "\0" if encoding else ""
        if "\0" in text:
            raise ValueError('the file is not text, or is damaged. Save the table as "CSV UTF-8".')
        if text:
            yield text.translate(_INVISIBLE).rstrip("\x1a")
            if candidate == "utf-8":
                return


def _locate(raw: bytes, find: _Names) -> tuple[str, _Header]:
    """The text and its header. The names tell the code page, since digits are the same in all."""
    best, rivals = ("", _Header(-math.inf, ",", 0, [])), False
    for text in _decodings(raw):
        header = _header(text, find)
        if header.score > best[1].score:
            best, rivals = (text, header), False
        elif header.score == best[1].score:
            rivals |= list(map(find, header.cells)) != list(map(find, best[1].cells))
    if rivals:
        raise ValueError(
            f"line {best[1].line}: the names {best[1].cells} mean other inputs in other code "
            'pages. Save the table as "CSV UTF-8".'
        )
    return best


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and trimmed cells of each row that is not blank."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Look for a quote that is not closed.") from None


def _header(text: str, find: _Names) -> _Header:
    declared = re.match(r'"?sep=([^"\r\n])', text, re.IGNORECASE)
    best = _Header(-math.inf, ",", 0, [])
    for delimiter in declared[1] if declared else _DELIMITERS:
        for line, cells in itertools.islice(_rows(text, delimiter), _HEADER_WITHIN):
            known = [bool(find(cell)) for cell in cells if cell]
            if any(known) and (score := sum(known) + sum(known) / len(known)) > best.score:
                best = _Header(score, delimiter, line, cells)
    return best


def _places(
    header: _Header, find: _Names, names: Collection[str], optional: Collection[str]
) -> dict[str, int]:
    """The position of each column of ``names`` that the header has."""
    places: dict[str, int] = {}
    where = f"line {header.line}:"
    for index, cell in enumerate(header.cells):
        if not (found := find(cell)):
            continue
        if len(found) > 1:
            raise ValueError(
                f"{where} the column {cell!r} could be any of {found}. Spell it exactly, in the "
                "same letter case."
            )
        if found[0] in places:
            raise ValueError(
                f"{where} columns {places[found[0]] + 1} and {index + 1} are both {found[0]!r}. "
                "Delete or rename one."
            )
        if found[0] in names:
            places[found[0]] = index
    absent = {_loosely(name): name for name in names if name not in places}
    others = [cell for cell in header.cells if cell and not find(cell)]
    for cell in others:
        if close := difflib.get_close_matches(_loosely(cell), absent, n=1):
            raise ValueError(
                f"{where} the column {cell!r} is not one of {list(names)}. "
                f"Did you mean {absent[close[0]]!r}? Rename or delete it."
            )
    missing = [name for name in names if name not in places and name not in optional]
    if missing or not places:
        fix = f"Add it, or rename one of {others}." if others else "Add it."
        raise ValueError(f"{where} there is no column for {missing or list(names)}. {fix}")
    return places


def _cells(
    text: str, header: _Header, find: _Names, places: Mapping[str, int], absent: list[str]
) -> tuple[list[int], dict[str, list[str]]]:
    """The line of each row under the header, and the cells of each column."""
    lines: list[int] = []
    columns: dict[str, list[str]] = {name: [] for name in places}
    named = {index for index, cell in enumerate(header.cells) if cell}
    suspects = {index for index in named if absent and not find(header.cells[index])}
    for line, cells in _rows(text, header.delimiter):
        if line < header.line:  # a title, unless it seems to give values
            filled = [cell for cell in cells if cell]
            numbers = sum(bool(_readings(cell)) for cell in filled)
            if numbers == len(filled) >= len(named) or (numbers and any(map(find, filled))):
                raise ValueError(
                    f"line {line}: {filled} is above the names in line {header.line}, and does not "
                    "look like a title. Move its values into the table, or delete it."
                )
        elif line > header.line:
            for index, cell in enumerate(cells):
                counter = index == 0 and cell in (str(len(lines)), str(len(lines) + 1))
                if cell and index not in named and not counter:
                    raise ValueError(
                        f"line {line}: {cell!r} is in column {index + 1}, which has no name. Name "
                        "or delete the column. If numbers hold commas, separate with semicolons."
                    )
                if index in suspects and _readings(cell):
                    raise ValueError(
                        f"line {line}: {cell!r} is in the unknown column {header.cells[index]!r}, "
                        f"which may stand for one of {absent}. Rename or delete it, or add those."
                    )
            lines.append(line)
            for name, index in places.items():
                columns[name].append(cells[index] if index < len(cells) else "")
    if not lines:
        raise ValueError(f"line {header.line}: there are no rows under the names. Add one.")
    return lines, columns


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    cell, values = cell.removeprefix("'").translate(_PLAIN), {}
    for mark, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(cell):
            sign, whole, gap, fraction, exponent = match.groups()
            whole = whole.replace(gap, "") if gap else whole
            values[mark] = float(f"{sign}{whole}.{fraction or 0}e{exponent or 0}")
    return values


def _numbers(
    lines: list[int], columns: Mapping[str, list[str]], decimal: str | None, standard: bool
) -> dict[str, np.ndarray]:
    """The columns' values, under one decimal mark for the whole file.

    A lone separator before three digits is read as ``decimal`` says, or as other cells plainly use
    the same separator. Failing both, only a point in ``standard`` CSV is not ambiguous.
    """
    table = {name: np.empty(len(lines)) for name in columns}
    shown: dict[str, str] = {}  # by decimal mark, the first cell that can only be read with it
    doubtful, separators = [], set()
    for row, line in enumerate(lines):
        for name, cells in columns.items():
            cell, values = cells[row], _readings(cells[row])
            if not cell:
                raise ValueError(f"line {line}: {name!r} is empty. Fill it in, or delete the row.")
            if decimal:
                values = {mark: value for mark, value in values.items() if mark == decimal}
            if not values or not all(map(math.isfinite, values.values())):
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
            if len(set(values.values())) > 1:
                doubtful.append((row, name, values))
            table[name][row] = next(iter(values.values()))
    usual = next(iter(shown), "." if standard else None)
    for row, name, values in doubtful:
        if usual is None or not {usual, *separators}.intersection(columns[name][row]):
            raise ValueError(
                f"line {lines[row]}: {name!r} is {columns[name][row]!r}, which is ambiguous. Pass "
                f"--decimal point to read {values['.']:g}, or --decimal comma to read "
                f"{values[',']:g}."
            )
        table[name][row] = values[usual]
    return table
