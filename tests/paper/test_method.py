"""``fit(method="paper")``: its options, and the paper's examples."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from test_demos import demo  # noqa: F401

import dolfinx_whitneygp as wgp
from benchmarks.problems.diode import Diode1D
from cases import check, drift, fit
from helpers import COMM


def test_bad_options_name_their_remedy():
    data = drift()[1]
    with pytest.raises(ValueError, match="method='Zhang'.*'paper'"):
        fit(data, method="Zhang")
    with pytest.raises(ValueError, match="bilevel_steps=0"):
        fit(data, method="paper", basis="regression")


@pytest.mark.slow
def test_the_shared_kernel_solves_the_diode(folder):
    """Unstretched, its law outweighs the diffusion, and no held-out circuit has a solution."""
    problem = Diode1D(COMM)
    train = problem.dataset([problem.at([t]) for t in np.linspace(0, 1, 41)])
    options = {"kernel": "shared", "flux_scale": "log", "basis": "regression", "bilevel_steps": 0}
    fit(train, method="paper", **options).save(folder / "diode.wgp")
    model = wgp.load(folder / "diode.wgp", problem.space)
    assert model.info["law_kernel"] == "shared endpoint" and model.info["state_stretch"] > 1
    report = model.validate(problem.dataset([problem.at([t]) for t in np.linspace(0.01, 0.99, 20)]))
    check(report, field=3e-3, flux=1e-2)
    assert np.abs(report.predicted / report.true - 1).max() < 0.05


@pytest.mark.slow
def test_the_demo_in_few_steps(demo):  # noqa: F811
    result = demo("paper", "--steps", "300", "--bilevel-steps", "30")
    limits = {
        "poisson": (7e-3, 3e-7),
        "kink": (1e-3, 1e-6),
        "bell": (0.1, 6e-6),
        "diode": (0.3, 3e-3),
    }
    for name, report in result["reports"].items():
        check(report, *limits[name])
        model = result["models"][name]
        assert (model.info["basis"], model.info["law_kernel"]) == (
            "network",
            "independent endpoint",
        )
        assert len(model.history["bilevel"]) == 30
    assert len(result["reports"]) == 4 and result["poisson_mse"] < 1e-5
    assert min(result["bounded"].values()) >= 0.9
