"""The paper's bilevel stage: the flux law and the transformer take turns."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import torch

from dolfinx_whitneygp.circuit.laws import Site
from dolfinx_whitneygp.circuit.wiring import Wiring
from dolfinx_whitneygp.coarse import whitney
from dolfinx_whitneygp.parallel import collective
from dolfinx_whitneygp.training.coarsen import Coarse, embed
from dolfinx_whitneygp.training.inner import Inner, edge_inputs
from dolfinx_whitneygp.training.law import carried, port_sizes
from dolfinx_whitneygp.training.regress import blank_kernel
from dolfinx_whitneygp.training.warm_up import NetworkFit

_SOLVES = 32  # in a step


class Bilevel:
    """The loss of the stage. Unlike the warm-up's, a step visits every cell."""

    def __init__(self, network: NetworkFit, coarse: Coarse) -> None:
        self._network, self._coarse, self._linear = network, coarse, network.regressed.basis.linear
        samples = network.samples
        self._wiring = Wiring(samples.inputs, coarse.diffusion, port_sizes(samples.flux))
        self._values, self._currents = carried(self._wiring, coarse.query, samples.flux)
        self._currents -= coarse.query.current
        sizes = self._wiring.partitions, len(coarse.diffusion.mean)
        self._edges = edge_inputs(network.run.options, samples, *sizes, self._linear)
        self._adam: Any = None

    def loss(self, step: int) -> torch.Tensor:
        """Solve the inner problem, step its hyperparameters, and give this rank's outer loss."""
        network, n = self._network, self._wiring.partitions
        rows = network.draw(step, np.arange(len(self._values)), max(_SOLVES, 2 * n))
        laplacians, states, embeddings, misfit = self.coarse(rows)
        potentials = torch.cat([states, torch.from_numpy(self._values[rows])], dim=1)
        unexplained = torch.from_numpy(self._currents[rows]) - _apply(laplacians, potentials)
        site = Site(network.samples.points.take(rows), embeddings)
        with collective(network.run.comm):
            learnt = self.inner(site, potentials.detach().numpy(), unexplained.detach().numpy())
        return self.outer(rows, laplacians, unexplained - torch.from_numpy(learnt), states, misfit)

    def coarse(self, rows: np.ndarray) -> tuple[torch.Tensor, torch.Tensor, np.ndarray, Any]:
        """Lambda, projected states and embeddings of the solves, and their field misfit."""
        network, space = self._network, self._network.samples.space
        W, anchors, fields = (part.cpu() for part in network.evaluate(rows, slice(None)))
        operators = [whitney.assemble(space, w) for w in W]
        laplacians = [whitney.diffusion(space, o, self._coarse.conductivity)[0] for o in operators]
        states = [whitney.project(space, *solve)[0] for solve in zip(W, fields, anchors)]

        def misfit(solved: torch.Tensor) -> torch.Tensor:
            errors = [(s[:, :, None] * W).sum(1) - fields for s in (solved, anchors)]
            parts = [network.misfit(rows, slice(None), e.to(network.run.device)) for e in errors]
            return torch.stack(parts).mean().cpu()

        embeddings = np.array([embed(space, o) for o in operators])
        return torch.stack(laplacians), torch.stack(states), embeddings, misfit

    def inner(self, site: Site, potentials: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The recovered currents at the solves, after one Adam step on the hyperparameters."""
        run, wiring = self._network.run, self._wiring
        inner = Inner(self._edges, site, potentials, targets, wiring.size, wiring.partitions)
        if self._adam is None:
            structure = "linear" if self._linear else "nonlinear"
            shared = blank_kernel(wiring.inputs, structure, "rbf", site.points.features.shape[1])
            self._kernel: Any = inner.blank(run.options.kernel) if self._edges else shared
            self._theta = torch.tensor(inner.likelihood(self._kernel).minimise(20, True).theta)
            self._adam = torch.optim.Adam([self._theta], lr=0.02)
        problem = inner.likelihood(self._kernel)
        if not problem.trivial:
            self._theta.grad = torch.from_numpy(problem(self._theta.numpy())[1])
            self._adam.step()
            self._theta.clamp_(*torch.from_numpy(self._kernel.table[:, 2:].T))
        law = inner.solve(run.solver, dataclasses.replace(self._kernel, theta=self._theta.numpy()))
        return law.currents(law.site(site.points, site.embedding), potentials)

    def outer(
        self,
        rows: np.ndarray,
        laplacians: torch.Tensor,
        residual: torch.Tensor,
        states: torch.Tensor,
        misfit: Any,
    ) -> torch.Tensor:
        """Field and flux misfits of the states that balance, with the learnt currents fixed."""
        n, comm = self._wiring.partitions, self._network.run.comm
        change = torch.linalg.solve(laplacians[:, :n, :n], residual[:, :n])
        flux = (residual[:, n:] - _apply(laplacians[:, n:, :n], change)) / self._wiring.size
        return misfit(states + change) + (flux**2).sum(1).mean() / comm.size


def _apply(matrices: torch.Tensor, vectors: torch.Tensor) -> torch.Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def train_bilevel(network: NetworkFit, coarse: Coarse) -> None:
    """Collective."""
    options, loss = network.run.options, Bilevel(network, coarse).loss
    network.train("bilevel", options.bilevel_steps, loss, lambda t: 0.02 * (1 - t), options.steps)
