"""Which row of a table names its columns, and what each of its cells stands for."""

from __future__ import annotations

import difflib
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from dolfinx_whitneygp.files.numerals import PLAIN
from dolfinx_whitneygp.files.rows import COMMENT_MARKS, SPACES, decodings, rows
from dolfinx_whitneygp.files.times import is_unit

_DELIMITERS = ";\t,|"  # a lone column takes the first, which keeps "1,5" in one cell
_HEADER_WITHIN = 100  # rows that are not blank
_NAME_WORDS = 6  # a longer name needs quotes between spaces; this bounds the search
_WORD_OR_DATE = re.compile(
    r"true|false|wahr|falsch|vrai|faux|verdadero|falso|vero|id|sep=.*"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mär|mai|okt|dez)[a-z]*[\W\d]*\d.*",
    re.IGNORECASE,
)
#: A name and its unit. A whole number in square brackets is a component, and no unit.
_WITH_UNIT = [
    re.compile(r"(.+?)\s*\[(?!\d+\])(.*)\]"),
    re.compile(r"(.+?)\s*\((.*)\)"),
    re.compile(r"(.+?)\s*(?:/|\sin\s)\s*(.+)"),
]
_WITH_SUFFIX = re.compile(r"(.+)[\s_.-](\w+)")  # such as time_ms


class Header(NamedTuple):
    """The row that best names the columns.

    Attributes:
        score: The number of its cells that are known names, plus their share of its cells.
        delimiter: What separates its cells.
        line: Its line in the file, from 1.
        cells: Its cells.
    """

    score: float
    delimiter: str
    line: int
    cells: list[str]


class Label(NamedTuple):
    """What a header's cell stands for.

    Attributes:
        names: The names that it may stand for: none if it is unknown, several if it is ambiguous.
        unit: The unit after the name, or "".
        rank: 0 for the name itself, 2 k for the k-th alias, and 1 more with a unit. Of two cells
            for one name, the lower rank is taken.
    """

    names: list[str]
    unit: str = ""
    rank: int = 0


class Names:
    """Finds the names that a header's cell may stand for."""

    def __init__(
        self, names: Collection[str], aliases: Mapping[str, str], time: str | None
    ) -> None:
        """``aliases`` are other names for some of them, the likeliest first."""
        self._aliases: dict[str, list[str]] = {}
        for alias, name in aliases.items():
            self._aliases.setdefault(_alias_key(alias), []).append(name)
        self._time = time
        self._exact = {name: name for name in names} | {as_text(name): name for name in names}
        self._loose: dict[str, list[str]] = {}
        for name in names:
            self._loose.setdefault(_loosely(name), []).append(name)

    def plain(self, cell: str) -> list[str]:
        """The names that the cell spells, but for letter case, spaces and underscores."""
        for form in (cell, cell.removeprefix("'"), cell.lstrip("# ")):
            if form in self._exact:
                return [self._exact[form]]
            if form and _loosely(form) in self._loose:
                return self._loose[_loosely(form)]
        return []

    def any_form(self, cell: str) -> list[str]:
        """The names of the cell's `label`, which may be an alias or have a unit."""
        return self.label(cell).names

    def label(self, cell: str) -> Label:
        """The cell as a name or an alias, which may have a unit after it."""
        if (whole := self._stem(cell)).names:
            return whole
        cell = cell.lstrip(COMMENT_MARKS + " ")
        splits = [(cell, "")]
        splits += [(m[1], m[2].strip()) for form in _WITH_UNIT if (m := form.fullmatch(cell))]
        for stem, unit in splits:
            if (found := self._stem(stem)).names:
                return Label(found.names, unit, found.rank + 1)
        if (suffixed := _WITH_SUFFIX.fullmatch(cell)) and is_unit(suffixed[2]):
            if (found := self._stem(suffixed[1])).names == [self._time]:
                return Label(found.names, suffixed[2], found.rank + 1)
        return Label([])

    def _stem(self, stem: str) -> Label:
        if stem not in self._exact:
            key = _alias_key(stem)
            if names := self._aliases.get(key):
                place = list(self._aliases).index(key) + 1
                return Label(names, rank=2 * place)
        return Label(self.plain(stem))


def as_text(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would take it for a formula or a value."""
    plain = (name[:1].isalpha() or name[:1] == "_") and not _WORD_OR_DATE.fullmatch(name)
    return name if plain else "'" + name


def _alias_key(alias: str) -> str:
    """One letter keeps its case: t is a time, and T a temperature."""
    return alias if len(alias) == 1 else _loosely(alias)


def _loosely(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold().translate(PLAIN))


def locate(raw: bytes, names: Names, needed: Collection[str]) -> tuple[str, Header]:
    """The text and its header.

    A row of CSV with the ``needed`` names as they are is the header. Only without one are units,
    aliases and spaces tried, since these also make names of the words in a title.
    """
    text, header = _best_reading(raw, names.plain, names, _DELIMITERS)
    found = {name for cell in header.cells for name in names.plain(cell)}
    if not found or not found.issuperset(needed):
        text, header = _best_reading(raw, names.any_form, names, _DELIMITERS + SPACES)
    if header.delimiter == "\t" and "\t" not in text.rstrip().rpartition("\n")[2]:
        tabs = (cells for line, cells in rows(text, "\t") if line > header.line)
        if all(len(cells) == 1 for cells in tabs):  # tabs between the names, spaces below them
            header = header._replace(delimiter=SPACES)
    return text, header


def _best_reading(
    raw: bytes, find: Callable[[str], list[str]], names: Names, delimiters: str
) -> tuple[str, Header]:
    """The decoding whose header scores best. Only names tell code pages apart; digits do not."""
    best = ("", Header(-math.inf, ",", 0, []))
    rivals = False
    for text in decodings(raw):
        header = _best_row(text, find, names, delimiters)
        if header.score > best[1].score:
            best = (text, header)
            rivals = False
        elif header.score == best[1].score:
            rivals |= list(map(find, header.cells)) != list(map(find, best[1].cells))
    if rivals:
        raise ValueError(
            f"line {best[1].line}: the names {best[1].cells} mean other inputs in other code "
            'pages. Save the table as "CSV UTF-8".'
        )
    return best


def _best_row(text: str, find: Callable[[str], list[str]], names: Names, delimiters: str) -> Header:
    declared = re.match(r'"?sep=([^"\r\n])', text, re.IGNORECASE)
    best = Header(-math.inf, ",", 0, [])
    for delimiter in declared[1] if declared else delimiters:
        for line, cells in itertools.islice(rows(text, delimiter), _HEADER_WITHIN):
            if delimiter == SPACES:
                cells = _joined(cells, names)
            known = [bool(find(cell)) for cell in cells if cell]
            if any(known) and (score := sum(known) + sum(known) / len(known)) > best.score:
                best = Header(score, delimiter, line, cells)
    return best


def _joined(words: list[str], names: Names) -> list[str]:
    """A header's cells from its words. A unit joins its name, and a name's words each other."""
    words = list(filter(None, [words[0].lstrip(COMMENT_MARKS), *words[1:]]))
    cells: list[str] = []
    while words:
        lengths = range(min(len(words), _NAME_WORDS), 1, -1)
        count = next((n for n in lengths if names.plain(" ".join(words[:n]))), 1)
        cell = " ".join(words[:count])
        words = words[count:]
        if cells and (cell[0] in "([/" or cells[-1].endswith("/")) and not names.plain(cell):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return cells


def check_spelling(
    header: Header, others: list[str], absent: list[str], names: Collection[str]
) -> None:
    """Raise ValueError if one of the ``others`` among its cells is close to an absent name."""
    loose = {_loosely(name): name for name in absent}
    for cell in others:
        if close := difflib.get_close_matches(_loosely(cell), loose, n=1):
            raise ValueError(
                f"line {header.line}: the column {cell!r} is not one of {list(names)}. "
                f"Did you mean {loose[close[0]]!r}? Rename or delete it."
            )
