"""Optimisers for the transformer, with gradients summed over the ranks and a storable state."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import torch

from dolfinx_whitneygp.parallel import total

_RATES = {"soap": 1e-2, "shampoo": 3e-3}
_RIDGE = 3e-7  # a few units of round-off in single precision
_LEAST = 1e-30  # where all gradients are zero: far from underflow, and from any gradient's square


class Optimiser:
    """SOAP or Shampoo on parameters that every rank has a copy of."""

    def __init__(
        self, comm: MPI.Intracomm, name: str, parameters: list[torch.nn.Parameter]
    ) -> None:
        import pytorch_optimizer  # slow to import, and most fits never get here

        self._comm = comm
        self._rate = _RATES[name]
        self.parameters = parameters
        if name == "soap":
            self._inner = pytorch_optimizer.SOAP(parameters, weight_decay=0.0, eps=1e-12)
        else:  # Shampoo gives the direction and RMSProp the length: alone, its steps are erratic
            self._inner = pytorch_optimizer.ScalableShampoo(
                parameters,
                betas=(0.9, 0.95),
                moving_average_for_momentum=True,
                graft_type=3,
                start_preconditioning_step=10,
                preconditioning_compute_steps=5,
                shape_interpretation=False,
                skip_preconditioning_rank_lt=2,
                matrix_eps=1e-12,
                use_svd=True,
                nesterov=False,
            )

    def gradient(self, loss: torch.Tensor) -> tuple[float, np.ndarray]:
        """The sum of the ranks' losses, and its gradient, in one message. Collective."""
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        flat = torch.cat([part.reshape(-1) for part in parts]).cpu().numpy()
        # The bilevel stage's loss is on the host, wherever the parameters are.
        summed = total(self._comm, np.append(loss.item(), flat))
        return float(summed[0]), summed[1:]

    def step(self, loss: torch.Tensor, rate: float) -> float:
        """One step on the root of the summed loss, at ``rate`` times the full rate. Collective."""
        value, gradient = self.gradient(loss)
        if not np.isfinite(gradient).all():
            raise FloatingPointError(
                'The network\'s training diverged. Try another seed, or basis="regression".'
            )
        self._apply(gradient / np.sqrt(value + 1e-30), rate)
        return value

    def state(self) -> list[Any]:
        """The parameters and the optimiser's state, as arrays and counters."""
        leaves = [holder[key] for holder, key in self._leaves()]
        return [v.detach().cpu().numpy().copy() if torch.is_tensor(v) else v for v in leaves]

    def restore(self, state: list[Any]) -> None:
        """Go back to a `state`."""
        size = sum(parameter.numel() for parameter in self.parameters)
        self._apply(np.ones(size), 0.0)  # the optimiser builds its state at its first step
        for (holder, key), value in zip(self._leaves(), state, strict=True):
            if torch.is_tensor(holder[key]):
                holder[key].data = torch.from_numpy(value).to(holder[key].device)
            else:
                holder[key] = value

    def _apply(self, gradient: np.ndarray, rate: float) -> None:
        flat = torch.from_numpy(gradient).to(self.parameters[0])
        parts = flat.split([parameter.numel() for parameter in self.parameters])
        for parameter, part in zip(self.parameters, parts):
            parameter.grad = part.reshape(parameter.shape)
        self._inner.param_groups[0]["lr"] = rate * self._rate
        self._keep_definite()
        self._inner.step()

    def _keep_definite(self) -> None:
        """Add a ridge to Shampoo's statistics, whose inverse roots it takes without one.

        They are singular if the gradients have too low a rank, as when some weight has none.
        """
        for parameter, state in self._inner.state.items():
            for statistics in getattr(state.get("pre_conditioner"), "statistics", ()):
                diagonal = statistics.diagonal()
                diagonal += _RIDGE * (diagonal.max() + parameter.grad.square().sum()) + _LEAST

    def _leaves(self) -> Iterator[tuple[Any, Any]]:
        yield self._inner.param_groups[0], "step"
        yield from _tensors([self.parameters, [self._inner.state[p] for p in self.parameters]])


def _tensors(item: Any) -> Iterator[tuple[Any, Any]]:
    """Holder and key of every tensor inside lists, dicts and the optimiser's own objects."""
    if type(item).__module__.startswith("pytorch_optimizer") and not isinstance(item, int):
        item = vars(item)
    if not isinstance(item, dict | list):
        return
    for key in item if isinstance(item, dict) else range(len(item)):
        if torch.is_tensor(item[key]):
            yield item, key
        else:
            yield from _tensors(item[key])
