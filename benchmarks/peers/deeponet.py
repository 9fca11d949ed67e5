"""A DeepONet with a head for the port fluxes."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import torch

from .base import Embedding, Peer, rms

WIDTH, RANK, FREQUENCIES, BATCH = 96, 48, 24, 384


def _mlp(inputs: int, outputs: int) -> torch.nn.Module:
    sizes = [inputs, WIDTH, WIDTH, WIDTH]
    hidden = [m for n in zip(sizes, sizes[1:]) for m in (torch.nn.Linear(*n), torch.nn.SiLU())]
    return torch.nn.Sequential(*hidden, torch.nn.Linear(WIDTH, outputs))


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.tensor(array, dtype=torch.float32)


class DeepONet(Peer):
    """The mean field plus ``branch(z, b) . trunk(x)``, with Fourier features of ``x``.

    Args:
        periods: See `Peer`.
        volumes: See `Peer`.
        seed: See `Peer`.
        centroids: The cells' midpoints, (cells, dimension).
        seconds: Wall time to train for. The learning rate anneals over it.
        steps: A number of steps to train for instead, which gives the same result on any machine.
    """

    def __init__(
        self,
        periods: Sequence[float | None] = (),
        volumes: np.ndarray | None = None,
        seed: int = 0,
        *,
        centroids: np.ndarray,
        seconds: float = 30.0,
        steps: int | None = None,
    ) -> None:
        super().__init__(periods, volumes, seed)
        self.seconds, self.steps = seconds, steps
        x = 2 * (centroids - centroids.mean(0)) / np.ptp(centroids, axis=0).max()
        phases = x @ np.random.default_rng(seed).normal(0, 4, (x.shape[1], FREQUENCIES))
        self._points = _tensor(np.hstack([x, np.cos(phases), np.sin(phases)]))

    def fit(self, z: np.ndarray, b: np.ndarray, fields: np.ndarray, fluxes: np.ndarray) -> Self:
        """Train with Adam, on all samples and a random batch of cells at each step."""
        self._embedding = Embedding(z, b, self.periods)
        self._field_mean, self._flux_mean = fields.mean(0), fluxes.mean(0)
        fields, fluxes = fields - self._field_mean, fluxes - self._flux_mean
        field_scale, self._flux_scale = rms(fields, None), rms(fluxes)
        inputs = _tensor(self._embedding(z, b))
        u, flux = _tensor(fields.T / field_scale), _tensor(fluxes / self._flux_scale)
        weights = _tensor(self.weights).expand(len(u))

        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.seed)
            self._branch = _mlp(inputs.shape[1], RANK + flux.shape[1])
            trunk = _mlp(self._points.shape[1], RANK)
            adam = torch.optim.Adam([*self._branch.parameters(), *trunk.parameters()], fused=True)
            for done in self._progress():
                rate = 5e-3 * min(1, 20 * done) * (1 + math.cos(math.pi * done)) / 2
                adam.param_groups[0]["lr"] = rate
                cells = torch.randint(len(u), (BATCH,))
                outputs = self._branch(inputs)
                misfit = trunk(self._points[cells]) @ outputs[:, :RANK].T - u[cells]
                loss = (weights[cells, None] * misfit**2).mean()
                loss = loss + ((outputs[:, RANK:] - flux) ** 2).mean()
                adam.zero_grad()
                loss.backward()
                adam.step()
        with torch.no_grad():
            modes = torch.cat([trunk(part) for part in self._points.split(10_000)])
        self._modes = float(field_scale) * modes.numpy().T
        return self

    def _progress(self) -> Iterator[float]:
        """The share of the training that is done, before each step."""
        if self.steps is not None:
            yield from (step / self.steps for step in range(self.steps))
            return
        start = time.perf_counter()
        while (done := (time.perf_counter() - start) / self.seconds) < 1:
            yield done

    @torch.no_grad()
    def _outputs(self, z: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._branch(_tensor(self._embedding(z, b))).numpy()

    def predict_field(self, z: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The fields."""
        return self._field_mean + self._outputs(z, b)[:, :RANK] @ self._modes

    def predict_flux(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, None]:
        """The fluxes, with no standard deviation."""
        return self._flux_mean + self._flux_scale * self._outputs(z, b)[:, RANK:], None
