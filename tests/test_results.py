"""The benchmarks' pages show the recorded results, and nothing else."""

import pytest

from benchmarks import tables


@pytest.mark.parametrize("page", tables.PAGES, ids=lambda path: path.name)
def test_a_page_has_the_recorded_figures(page):
    text = page.read_text(encoding="utf-8")
    assert tables.filled(text) == text


def test_each_table_stands_once():
    texts = [page.read_text(encoding="utf-8") for page in tables.PAGES]
    assert sorted(name for text in texts for name in tables.MARKED.findall(text)) == sorted(
        tables.TABLES
    )
