"""PETSc products and sums over ranks that torch can differentiate.

The loss is the sum of what the ranks compute, so a term that all ranks share is divided by their
number. Backward passes are collective, like the forward ones.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import torch

from dolfinx_whitneygp.fine.matrices import Operator
from dolfinx_whitneygp.parallel import total

Map = Callable[[np.ndarray], np.ndarray]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, apply: Map, adjoint: Map) -> torch.Tensor:
        ctx.adjoint = adjoint
        return torch.from_numpy(apply(x.detach().cpu().numpy())).to(x.device)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        (gradient,) = gradients
        return torch.from_numpy(ctx.adjoint(gradient.cpu().numpy())).to(gradient.device), None, None


def product(operator: Operator, x: torch.Tensor) -> torch.Tensor:
    """A fine matrix applied along the last axis. Collective."""
    return _Linear.apply(x, operator, lambda y: operator(y, transpose=True))


def reduce(comm: MPI.Intracomm, *parts: torch.Tensor) -> list[torch.Tensor]:
    """Small tensors summed over the ranks, in one message. Collective."""
    flat = torch.cat([part.reshape(-1) for part in parts])
    summed = _Linear.apply(flat, lambda x: total(comm, x), lambda x: total(comm, x))
    return [s.reshape(p.shape) for s, p in zip(summed.split([p.numel() for p in parts]), parts)]
