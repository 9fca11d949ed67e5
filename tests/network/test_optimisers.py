"""The transformer's optimisers on a least-squares problem with a known solution."""

from mpi4py import MPI

import numpy as np
import pytest
import torch

from dolfinx_whitneygp.training.partitions.network.optimisers import Optimiser


@pytest.mark.parametrize("name", ["soap", "shampoo"])
def test_a_long_descent_survives_weights_that_have_no_gradient(name):
    """Their statistics decay to zero, whose inverse root is infinite."""
    target = torch.linspace(-1, 1, 6).reshape(2, 3)
    weights = torch.nn.Parameter(torch.zeros(3, 3))
    optimiser = Optimiser(MPI.COMM_SELF, name, [weights])
    for rate in np.linspace(1, 0, 2000):
        optimiser.step((weights[:2] - target).square().sum(), rate)
    assert (weights[:2] - target).abs().max().item() < 1e-5
    assert not weights[2].any()
