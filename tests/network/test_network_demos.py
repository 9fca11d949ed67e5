"""The demos of fronts and shapes, within about 10 times the errors that they print."""

import runpy

from mpi4py import MPI  # noqa: F401

import pytest

from cases import check
from helpers import ROOT

pytestmark = pytest.mark.slow


def run(name, folder, monkeypatch, field, flux):
    monkeypatch.chdir(folder)
    result = runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"))
    check(result["report"], field, flux)
    assert result["report"].field_coverage >= 0.9
    return result


def test_front(folder, monkeypatch):
    result = run("front", folder, monkeypatch, field=1e-2, flux=5e-6)
    assert result["report"].field_error < min(3e-3, result["regression_report"].field_error / 10)


def test_shapes(folder, monkeypatch):
    result = run("shapes", folder, monkeypatch, field=0.03, flux=0.03)
    assert result["found"] == pytest.approx(result["true"], abs=0.03)
