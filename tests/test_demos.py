"""The demos run, and their errors are within about 10 times those that they print."""

import ast
import gc
import runpy
import shutil
import sys

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from ufl import dot, dx, grad

from benchmarks.problems.grid import box
from benchmarks.problems.parts import Law, Placed, Shape, Whole
from benchmarks.problems.spe10 import Spe10
from cases import check, fit, integral
from demos import drift_diffusion
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM, ROOT, SHARED, serial

SPE10 = SHARED / "spe10" / "PERM_SPE10MODEL1.INC"


@pytest.fixture
def demo(folder, monkeypatch):
    """Run a copy of a demo, away from the checkout."""
    monkeypatch.chdir(folder)
    # DEVSIM has one state in a process, so the driver must be the one that other tests use.
    monkeypatch.setitem(sys.modules, "drift_diffusion", drift_diffusion)

    def run(name, *arguments):
        script = on_root(COMM, lambda: shutil.copy(ROOT / "demos" / f"demo_{name}.py", folder))
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        variables = runpy.run_path(script)
        gc.collect()  # rank 0 has drawn
        COMM.barrier()
        assert list(folder.glob("output/*.png"))
        return variables

    return run


@pytest.mark.parametrize("path", sorted(ROOT.glob("demos/demo_*.py")), ids=lambda path: path.stem)
def test_a_demo_imports_nothing_of_ours_but_the_public_api(path):
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {n.name for node in nodes if isinstance(node, ast.Import) for n in node.names}
    ours = ("dolfinx_whitneygp", "benchmarks", "demo", "cases", "helpers")
    assert {module for module in modules if module.startswith(ours)} == {"dolfinx_whitneygp"}


@pytest.mark.slow
@pytest.mark.ranks
def test_bell(demo):
    result = demo("bell")
    check(result["report"], field=4e-7, flux=4e-8)
    check(result["far_report"], field=6e-7, flux=5e-7)
    assert result["report"].width["crack"] <= 10


@pytest.mark.slow
def test_sensors(demo):
    result = demo("sensors")
    for name, value in result["truth"].items():
        low, high = result["post"].interval(name)
        assert low < value < high and high - low < 0.02 * value
    assert not result["post"].warnings


@pytest.mark.slow
def test_control(demo):
    result = demo("control")
    excess = result["temperatures"] - result["LIMIT"]
    is_throttled = result["watts"] < result["demand"][: len(excess)] - 1e-6
    assert excess.max() < 0.3 and is_throttled.mean() > 0.5
    assert np.median(excess[is_throttled]) > -0.1  # no power is withheld without need


@pytest.mark.slow
@serial
def test_spreader(demo):
    result = demo("spreader")
    p, cell, side = result["p"], result["cell"], result["SIDE"]
    assert p.outputs["heat"] < 0.4 * result["uniform"].outputs["heat"] and not p.outside
    assert result["conductivity"].mean() == pytest.approx(result["MEAN"], rel=1e-6)
    shape = Shape(cell.geometry.x[:, :2], cell.geometry.dofmaps[0], {})
    layout = [Placed(shape, *own) for own in zip(np.ndindex(side, side), result["conductivity"])]
    law = Law(lambda u, v, k: (k * dot(grad(u), grad(v)) - result["HEATING"] * v) * dx, (), ())
    whole = Whole(COMM, layout, law, {"sink": box(-0.5, (side / 2 - 3.5, side / 2 + 2.5))})
    whole.solve()
    low, high = p.interval("heat")
    assert low <= integral(whole.u * dx) <= high and high - low < 2e-6 * high


@pytest.mark.slow
def test_intervals(demo):
    result = demo("intervals")
    for poisson in (result["poisson_report"], result["poisson_sweep"]):
        check(poisson, field=1e-13, flux=3e-13)
    kink, alphas = result["kink_report"], result["alphas"]
    bands = np.diff(result["kink_sweep"].intervals[:, 0])[:, 0]
    check(kink, field=5e-6, flux=5e-7)
    assert np.abs(kink.predicted / kink.true - 1).max() < 1e-5
    typical = np.median(bands[(alphas > 1) & (alphas < 3)])
    assert bands[0] > bands[8] and bands[-1] > bands[-9] and min(bands[0], bands[-1]) > 2 * typical


@pytest.mark.slow
@pytest.mark.ranks
def test_diode(demo):
    result = demo("diode")
    for name, report in result["reports"].items():
        check(report, field=5e-6, flux=8e-3)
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


@pytest.mark.slow
def test_top_contact_on_a_coarse_grid(demo):
    result = demo("top_contact", "2")
    check(result["report"], field=3e-6, flux=2e-4)
    assert result["error"] < 6e-4


@pytest.mark.slow
def test_thermal_bridge(demo):
    result = demo("thermal_bridge")
    check(result["report"], field=6e-4, flux=1e-3)
    assert result["p"].flux["outside"] == pytest.approx(9.5, abs=0.1)


@pytest.mark.slow
def test_heat3d(demo):
    report = demo("heat3d")["report"]
    check(report, field=4e-5, flux=1e-4)
    assert np.all(np.abs(report.predicted - report.true).T <= 2e-4 * np.abs(report.true).max(1))


@pytest.mark.slow
@pytest.mark.ranks
def test_coupling(demo):
    result = demo("coupling")
    assert result["result"].prediction.flux == pytest.approx(result["fluxes"], rel=5e-3)
    assert result["result"].iterations <= 6


@pytest.mark.slow
def test_circuit(demo):
    result = demo("circuit")
    assert result["found"] == pytest.approx(result["angle"], abs=2e-7)
    assert result["leak"].shape == (100_000,)
    assert np.abs(sum(result["draws"].flux.values())).max() < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, field, flux",
    [
        ("physics", 2e-3, 8e-4),
        ("bracket", 5e-6, 1e-11),
        ("bimetal", 2e-7, 1e-5),
        ("notched_bar", 5e-3, 1e-4),
        ("wake", 0.1, 0.025),  # beyond these it has lost its phase
    ],
)
def test_a_demo_with_a_form(demo, name, field, flux):
    result = demo(name)
    report = result["report"]
    assert result["model"].info["circuit"] == "form" and report.imbalance < 1e-12
    assert report.field_error <= field and max(report.flux_error.values()) <= flux, report
    assert np.mean(list(report.coverage.values())) >= 0.9, report


@pytest.mark.slow
@pytest.mark.ranks
def test_processor(demo):
    result = demo("processor")
    assert result["error"] < 8e-8 and not result["result"].outside.any()


@pytest.mark.skipif(not SPE10.exists(), reason="the SPE10 permeability is not in ../shared")
@pytest.mark.slow
def test_spe10():
    problem = Spe10(COMM, SPE10)
    model = fit(problem.dataset(problem.design(32, 0)))
    report = model.validate(problem.dataset(problem.random(64, 1)))
    check(report, field=6e-4, flux=3e-3)
    assert np.abs(report.predicted / report.true - 1).max() < 0.01
    p = model.predict(parameters={"contrast": 1, "anisotropy": 1}, boundary=problem.boundary)
    assert problem.effective_kx(p.flux) == pytest.approx(119.65, rel=3e-4)
