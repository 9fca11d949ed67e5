"""The demos run, and their figures hold on inputs that they did not train on."""

import runpy
import sys

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest

from benchmarks.problems.spe10 import Spe10
from cases import check, fit
from helpers import COMM, ROOT, SHARED

SPE10 = SHARED / "spe10" / "PERM_SPE10MODEL1.INC"


@pytest.fixture
def demo(folder, monkeypatch):
    def run(name, *arguments):
        monkeypatch.setenv("DEMO_OUTPUT", str(folder))
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        monkeypatch.delitem(sys.modules, "drawing", raising=False)
        variables = runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"))
        COMM.barrier()
        assert list(folder.glob("*.png"))
        return variables

    return run


def test_bell(demo):
    result = demo("bell")
    check(result["report"], field=1e-3, flux=2e-4)
    check(result["far_report"], field=3e-3, flux=6e-4)
    assert result["report"].width["crack"] <= 10


def test_intervals(demo):
    result = demo("intervals")
    assert result["poisson_mse"] < 1e-7 and result["poisson_flux"] < 1e-5
    check(result["poisson_report"], field=1e-7, flux=1e-5)
    kink, alphas, bands = result["kink_report"], result["alphas"], result["kink_bands"]
    check(kink, field=5e-3, flux=5e-3)
    assert np.abs(kink.predicted / kink.true - 1).max() < 5e-3
    typical = np.median(bands[(alphas > 1) & (alphas < 3)])
    assert bands[0] > bands[8] and bands[-1] > bands[-9] and min(bands[0], bands[-1]) > 2 * typical


def test_diode(demo):
    result = demo("diode")
    for name, report in result["reports"].items():
        check(report, field=1e-4, flux=0.02)
        assert result["errors"][name] < 0.02 and result["from_charon"][name] < 0.02
    # Trained up to 0.6 V: tight below it, wide above it, and never wrong without saying so.
    biases, true, short = result["biases"], result["true"], result["sweeps"][1]
    low, high = short.interval("cathode")
    width = (high - low) / np.abs(true)
    assert width[biases < 0.55].max() < 0.05 and width[biases > 0.7].min() > 1
    assert np.all(((low <= true) & (true <= high))[biases > 0.6])
    assert np.array_equal(
        short.outside[np.abs(biases - 0.65) > 0.05], (biases > 0.6)[np.abs(biases - 0.65) > 0.05]
    )


def test_top_contact_on_a_coarse_grid(demo):
    result = demo("top_contact", "2")
    check(result["report"], field=1e-4, flux=0.03)
    assert result["error"] < 0.03


def test_thermal_bridge(demo):
    result = demo("thermal_bridge")
    check(result["report"], field=1e-3, flux=1e-3)
    assert result["p"].flux["outside"] == pytest.approx(9.5, abs=0.1)


def test_heat3d(demo):
    report = demo("heat3d")["report"]
    check(report, field=5e-3, flux=5e-3)
    assert np.all(np.abs(report.predicted - report.true).T <= 5e-3 * np.abs(report.true).max(1))


def test_coupling(demo):
    result = demo("coupling")
    assert result["result"].prediction.flux == pytest.approx(result["fluxes"], rel=5e-3)
    assert result["result"].iterations <= 6


def test_circuit(demo):
    result = demo("circuit")
    assert result["found"] == pytest.approx(result["angle"], abs=1e-5)
    assert result["leak"].shape == (100_000,)
    assert np.abs(sum(result["draws"].flux.values())).max() < 1e-14


@pytest.mark.skipif(not SPE10.exists(), reason="the SPE10 permeability is not in ../shared")
def test_spe10():
    problem = Spe10(COMM, SPE10)
    model = fit(problem.dataset(problem.design(32, 0)))
    report = model.validate(problem.dataset(problem.random(64, 1)))
    check(report, field=1e-3, flux=1e-2)
    assert np.abs(report.predicted / report.true - 1).max() < 0.01
    p = model.predict(parameters={"contrast": 1, "anisotropy": 1}, boundary=problem.boundary)
    assert problem.effective_kx(p.flux) == pytest.approx(119.65, rel=0.01)
