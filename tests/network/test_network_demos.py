"""The demos of fronts and shapes, within 10 times the figures in docs/shapes.md."""

import runpy

from mpi4py import MPI  # noqa: F401

import pytest

from cases import check
from helpers import ROOT

pytestmark = pytest.mark.slow


def run(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    result = runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"))
    rows = [line.split("|") for line in (ROOT / "docs" / "shapes.md").read_text().splitlines()]
    (row,) = (row for row in rows if len(row) > 4 and f"demo_{name}.py" in row[1])
    check(result["report"], 10 * float(row[3]), 10 * float(row[4]))
    assert result["report"].field_coverage >= 0.9
    return result


def test_front(folder, monkeypatch):
    result = run("front", folder, monkeypatch)
    assert result["report"].field_error < min(3e-3, result["regression_report"].field_error / 10)


def test_shapes(folder, monkeypatch):
    result = run("shapes", folder, monkeypatch)
    assert result["found"] == pytest.approx(result["true"], abs=0.03)
