"""The demos run, and their errors are within 10 times those in docs/export.md."""

import gc
import re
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
    """Run a demo, and give rank 0 its variables and the limit on its error."""
    monkeypatch.chdir(folder)
    monkeypatch.setitem(sys.modules, "drift_diffusion", drift_diffusion)

    def run(name):
        variables = runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"))
        gc.collect()  # rank 0 has drawn
        COMM.barrier()
        assert (folder / "output" / f"{name}.png").exists()
        page = (ROOT / "docs" / "export.md").read_text(encoding="utf-8")
        (figure,) = re.findall(rf"^\| `{name}` \|.*\| (\S+) \|$", page, re.M)
        return variables, 10 * float(figure)

    return run


def test_rectifier(demo):
    need("ngspice")
    result, limit = demo("rectifier")
    if COMM.rank == 0:
        assert result["error"] < min(limit, 0.01)
        assert result["bias"].min() < -2.9 and result["bias"].max() > 0.99
        assert 1.8 - 0.8 < -result["low"][-1] < 1.8 - 0.55 and result["outside"].max() < 0.5
        # The mixed solve is the device's own curve, at the bias that the resistor leaves it.
        device = drift_diffusion.Device(*result["silicon"])
        for source, current in np.column_stack([result["sources"], result["true"]])[[30, 44, -1]]:
            alone = device.solve(source - result["OHMS"] * current).currents["anode"]
            assert result["AREA"] * alone == pytest.approx(current, rel=1e-4)


def test_chip(demo):
    need("cc", "fmpy")
    result, limit = demo("fmu")
    if COMM.rank == 0:
        assert result["error"] < limit and not result["outside"]
        assert result["true"].max() < 365 and (result["watts"] < 0.8 * result["demand"]).any()
