"""The same numbers on 1, 2 and 3 ranks, and no hang."""

import json

import numpy as np
import pytest
import torch
from on_ranks import losses

from cases import drift
from dolfinx_whitneygp.training.partitions.network import descent
from helpers import COMM, ROOT, ROUGHNESS, run, serial


@serial
@pytest.mark.slow
def test_losses_gradients_files_and_coupling_agree(folder):
    script = [ROOT / "tests" / "on_ranks.py", folder]
    first, *others = (json.loads(run(script, ranks).stdout.splitlines()[-1]) for ranks in (2, 1, 3))
    for other in others:
        for name, values in first.items():
            limit = max(1e-9, ROUGHNESS) * np.abs(values).max()
            assert np.abs(np.subtract(values, other[name])).max() <= limit, name


@serial
@pytest.mark.slow
def test_no_call_keeps_its_callers_solvers_alive(folder):
    output = run([ROOT / "tests" / "held_frames.py", folder], ranks=2).stdout
    assert json.loads(output.splitlines()[-1]) == ["control"]


@pytest.mark.parametrize("stage", [0, 1], ids=["warm-up", "bilevel"])
def test_the_networks_gradient_matches_finite_differences(stage, monkeypatch):
    monkeypatch.setattr(descent, "_PRECISION", torch.float64)
    optimiser, functions = losses(drift()[1])
    gradient = optimiser.gradient(functions[stage]())[1]
    start = torch.nn.utils.parameters_to_vector(optimiser.parameters).detach()
    direction = np.random.default_rng(0).normal(size=len(start))

    def at(step):
        moved = start + step * torch.from_numpy(direction)
        torch.nn.utils.vector_to_parameters(moved, optimiser.parameters)
        return COMM.allreduce(functions[stage]().item())

    assert (at(1e-7) - at(-1e-7)) / 2e-7 == pytest.approx(gradient @ direction, rel=2e-7)
