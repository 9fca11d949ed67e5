"""The paper's bilevel stage: the flux law and the transformer take turns.

A step finds the states by least squares, solves the inner problem for the law, and takes an Adam
step on its kernel. The outer loss is the misfit of the circuit's answer to each solve, by the law
of the other solves: a solve's own law interpolates it, and would leave nothing to learn.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import torch
from torch.utils.checkpoint import checkpoint

from dolfinx_whitneygp.circuit.terms.diffusion import port_values, whitney_layout
from dolfinx_whitneygp.coarse import whitney
from dolfinx_whitneygp.coarse.products import reduce
from dolfinx_whitneygp.gp.kernels import EdgeKernel, Kernel
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.gp.schur import DIRECT_ROWS
from dolfinx_whitneygp.parallel import collective
from dolfinx_whitneygp.training.partitions.coarsen import Coarse, best_anchored, embed
from dolfinx_whitneygp.training.partitions.law.circuits import carried
from dolfinx_whitneygp.training.partitions.law.inner import Inner, edge_inputs
from dolfinx_whitneygp.training.partitions.law.logarithm import is_wide, log_factors
from dolfinx_whitneygp.training.partitions.network.descent import fine_rate
from dolfinx_whitneygp.training.partitions.network.warm_up import NetworkFit
from dolfinx_whitneygp.training.processes.regress import blank_kernel
from dolfinx_whitneygp.training.solves.samples import Samples, port_sizes

_SOLVES = 64  # in a step
_PAIRS = 2**17  # of a solve and a cell, whose activations are held at once
_FIRST_STEPS = 20  # of L-BFGS on the kernel, before Adam takes over
_KERNEL_RATE = 0.02  # Adam's, on the hyperparameters


class Bilevel:
    """The loss of the stage. Unlike the warm-up's, a step visits every cell."""

    def __init__(self, network: NetworkFit, coarse: Coarse) -> None:
        self._network = network
        self._coarse = coarse
        self._linear = network.regressed.basis.linear
        samples = network.samples
        options = network.run.options
        s = _factors(samples, options.flux_scale)
        self._rows = np.flatnonzero(np.isfinite(s))
        sizes = port_sizes((samples.flux / s)[self._rows])
        self._layout = whitney_layout(samples.inputs, len(coarse.metric), sizes)
        self._values = port_values(self._layout, samples.x)
        currents = carried(self._layout, coarse, coarse.query, samples.flux)
        self._currents = currents / s - coarse.query.profiles.get("current", 0.0)
        n = self._layout.states
        terminals = len(coarse.diffusion.mean)
        self._edges = edge_inputs(options, samples, n, terminals, self._linear)
        self._solves = min(_SOLVES, DIRECT_ROWS // terminals) if self._edges else _SOLVES
        self._adam: torch.optim.Adam | None = None

    def loss(self, step: int) -> torch.Tensor:
        """Solve the inner problem, step its hyperparameters, and give this rank's outer loss."""
        network = self._network
        space = network.samples.space
        rows = np.sort(network.draw(step, self._rows, self._solves))
        W, anchors, fields = self._evaluate(rows)
        points = network.samples.points.take(rows)
        amplitudes = network.regressed.basis.parts.responses.amplitudes(points)
        equations = whitney.normal_equations(space, W, fields, anchors)
        states = best_anchored(torch.from_numpy(amplitudes), anchors, *equations)
        operators = whitney.assemble(space, W)
        # Each solve's own Lambda is too rough in z for a law to follow, and the steps then diverge.
        laplacian = whitney.diffusion(space, operators, self._coarse.conductivity)[0].mean(0)
        potentials = torch.cat([states, torch.from_numpy(self._values[rows])], dim=1)
        targets = torch.from_numpy(self._currents[rows]) - potentials @ laplacian
        embedding = embed(space, operators)
        with collective(space.comm):
            residual = targets - self.inner(points, potentials.detach().numpy(), embedding, targets)

        # The states that balance, with the learnt currents fixed.
        n = self._layout.states
        change = torch.linalg.solve(laplacian[:n, :n], residual[:, :n], left=False)
        flux = (residual[:, n:] - change @ laplacian[:n, n:]) / self._layout.size
        errors = ((states + change)[..., None] * W).sum(1) - fields
        misfit = network.misfit(rows, slice(None), errors.to(network.run.device)).cpu()
        squares = reduce(space.comm, misfit)[0] + (flux**2).sum(1)
        # A mean of norms: in one of squares, the solves that the law extrapolates to would rule.
        return (squares + 1e-30).sqrt().mean() ** 2 / space.comm.size

    def inner(
        self, points: Points, potentials: np.ndarray, embedding: np.ndarray, targets: torch.Tensor
    ) -> torch.Tensor:
        """Each solve's currents by the law of the others, after an Adam step on the kernel."""
        run = self._network.run
        given = targets.detach().numpy()
        inner = Inner(self._edges, points, potentials, given, self._layout.size, embedding)
        if self._adam is None:
            structure = "linear" if self._linear else "nonlinear"
            shared = blank_kernel(self._layout.inputs, structure, "rbf", points.features.shape[1])
            self._kernel: Kernel | EdgeKernel = (
                inner.blank(run.options.kernel) if self._edges else shared
            )
            first = inner.likelihood(self._kernel).minimise(_FIRST_STEPS, afresh=True)
            self._theta = torch.tensor(first.theta)
            self._adam = torch.optim.Adam([self._theta], lr=_KERNEL_RATE)
        problem = inner.likelihood(self._kernel)
        if not problem.trivial:
            self._theta.grad = torch.from_numpy(problem(self._theta.numpy())[1])
            self._adam.step()
            self._theta.clamp_(*torch.from_numpy(self._kernel.table[:, 2:].T))
        law = inner.solve(run.solver, dataclasses.replace(self._kernel, theta=self._theta.numpy()))
        return targets - inner.left_out(law, targets)

    def _evaluate(self, rows: np.ndarray) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """`NetworkFit.evaluate` on all cells, brought to the host, where PETSc's matrices are."""

        def piece(cells: slice) -> list[torch.Tensor]:
            return [part.cpu() for part in self._network.evaluate(rows, cells)]

        count = len(self._network.samples.space.volumes)
        size = _PAIRS // len(rows)
        if count <= size:
            pieces = [piece(slice(None))]
        else:  # the backward pass makes each piece's activations again
            cuts = [slice(start, start + size) for start in range(0, count, size)]
            pieces = [checkpoint(piece, cells, use_reentrant=False) for cells in cuts]
        W, anchors, fields = zip(*pieces)
        return torch.cat(W, -1), anchors[0], torch.cat(fields, -1)


def _factors(samples: Samples, scale: str) -> np.ndarray:
    """The factor s, ``(solves, 1)``; NaN where a solve says nothing of it."""
    if scale != "linear":
        for logs in log_factors(samples, scale == "log").values():
            if scale == "log" or is_wide(logs):
                return np.exp(logs)[:, None]
    return np.ones((len(samples.x), 1))


def train_bilevel(network: NetworkFit, coarse: Coarse) -> None:
    """Run or resume the stage, after the warm-up. Collective."""
    options = network.run.options
    loss = Bilevel(network, coarse).loss
    network.train("bilevel", options.bilevel_steps, loss, fine_rate, options.steps)
