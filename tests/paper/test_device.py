"""The path of ``device="cuda"``, on a stand-in for it."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import torch
from paper.stand_in import DEVICE, StandIn
from torch.utils._python_dispatch import _disable_current_modes

from cases import Drift, fit, largest
from dolfinx_whitneygp.gp.likelihood import Likelihood
from dolfinx_whitneygp.training import options
from dolfinx_whitneygp.training.partitions.network import optimisers
from helpers import slow


@pytest.fixture
def cuda(monkeypatch):
    """Makes ``"cuda"`` mean the stand-in."""
    devices = {"cpu": torch.device("cpu"), "cuda": DEVICE}
    monkeypatch.setattr(options, "_device", lambda comm, name: devices[name])
    minimise = Likelihood.minimise

    def briefly(self, steps, afresh=False):
        """A kernel's search is the host's work, and would take most of the test's time."""
        with _disable_current_modes():
            return minimise(self, min(steps, 1), afresh)

    monkeypatch.setattr(Likelihood, "minimise", briefly)
    return StandIn()


def test_the_stand_in_refuses_what_cuda_does(cuda):
    host = torch.arange(3.0)
    with cuda:
        there = host.to(DEVICE)
        for mixed in (torch.add, torch.dot, torch.Tensor.add_, lambda *both: torch.cat(both)):
            for operands in ((host, there), (there, host)):
                with pytest.raises(RuntimeError, match="same device"):
                    mixed(*operands)
        for convert in (np.asarray, lambda tensor: tensor.numpy()):
            with pytest.raises(TypeError, match="cpu"):
                convert(there)
        assert (host.sum() * there[np.array([2, 1])]).cpu().numpy().tolist() == [6, 3]


@pytest.mark.parametrize(
    "given, decomposition",
    [
        ({"basis": "hybrid", "optimizer": "soap"}, "linalg_qr"),
        slow({"method": "paper", "optimizer": "shampoo"}, "_linalg_svd"),
    ],
    ids=["soap", "shampoo"],
)
def test_a_fit_on_the_device_resumes_and_equals_the_hosts(
    given, decomposition, cuda, folder, monkeypatch
):
    problem, step, taken = Drift(n=4), optimisers.Optimiser.step, []
    data, given = problem.dataset(problem.design(8, 0)), given | {"steps": 10, "bilevel_steps": 3}
    expected = fit(data, **given)

    def interrupted(self, loss, rate):
        assert all(parameter.device == DEVICE for parameter in self.parameters)
        taken.append(rate)
        if len(taken) == 9:  # the warm-up's eight steps are in the checkpoint
            raise InterruptedError
        return step(self, loss, rate)

    monkeypatch.setattr(optimisers.Optimiser, "step", interrupted)
    with cuda:
        with pytest.raises(InterruptedError):
            fit(data, device="cuda", checkpoint=folder / "fit", **given)
        model = fit(data, device="cuda", checkpoint=folder / "fit", **given)
    assert len(taken) == 14 and cuda.calls[decomposition]
    assert model.history["bilevel"] == pytest.approx(expected.history["bilevel"], rel=1e-4)
    fields = [m.predict(**problem.at([0.3, 0.6])).u.x.array for m in (model, expected)]
    assert largest(fields[0] - fields[1]) < 1e-4
