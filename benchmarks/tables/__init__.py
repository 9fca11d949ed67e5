"""Fill the pages from the recorded results. A table stands between two comments with its name."""

from __future__ import annotations

import re

from benchmarks.measure import ROOT
from benchmarks.tables import data, forms, headline, runs, speed, uses

PAGES = [
    ROOT / "README.md",
    ROOT / "docs" / "benchmarks.md",
    *sorted((ROOT / "benchmarks" / "results").glob("*.md")),
]
TABLES = {
    table.__name__: table
    for module in (data, forms, headline, runs, speed, uses)
    for table in module.TABLES
}
MARKED = re.compile(r"<!-- (?!end)(\w+) -->\n.*?<!-- end -->", re.DOTALL)


def filled(text: str) -> str:
    """A page with its tables from the results."""

    def fill(marked: re.Match[str]) -> str:
        return f"<!-- {marked[1]} -->\n{TABLES[marked[1]]()}\n<!-- end -->"

    return MARKED.sub(fill, text)


def write() -> None:
    """Rewrite all pages, and the plot."""
    for page in PAGES:
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
    headline.draw()
