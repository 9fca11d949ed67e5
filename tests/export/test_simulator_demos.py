"""The demos run, and their errors are within about 10 times those that they print."""

import gc
import runpy
import sys

import numpy as np
import pytest

from demos import drift_diffusion
from export.simulators import need
from helpers import COMM, ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def demo(folder, monkeypatch):
    """Run a demo, and give rank 0 its variables."""
    monkeypatch.chdir(folder)
    monkeypatch.setitem(sys.modules, "drift_diffusion", drift_diffusion)

    def run(name):
        variables = runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"))
        gc.collect()  # rank 0 has drawn
        COMM.barrier()
        assert (folder / "output" / f"{name}.png").exists()
        return variables

    return run


def test_rectifier(demo):
    need("ngspice")
    result = demo("rectifier")
    assert np.longdouble(1) + np.finfo(np.longdouble).eps > 1  # DEVSIM has left the precision
    if COMM.rank == 0:
        assert result["error"] < 0.01
        assert result["bias"].min() < -2.9 and result["bias"].max() > 0.99
        assert 1.8 - 0.8 < -result["low"][-1] < 1.8 - 0.55 and result["outside"].max() < 0.5
        # The mixed solve is the device's own curve, at the bias that the resistor leaves it.
        device = drift_diffusion.Device(*result["silicon"])
        for source, current in np.column_stack([result["sources"], result["true"]])[[30, 44, -1]]:
            alone = device.solve(source - result["OHMS"] * current).currents["anode"]
            assert result["AREA"] * alone == pytest.approx(current, rel=1e-7)


def test_chip(demo):
    need("cc", "fmpy")
    result = demo("fmu")
    if COMM.rank == 0:
        assert result["error"] < 2e-7 and not result["outside"]
        assert result["true"].max() < 365 and (result["watts"] < 0.8 * result["demand"]).any()
