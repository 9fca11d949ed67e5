"""Train the transformer on the fields. A step sees a batch of cells, whatever the mesh's size."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from dolfinx_whitneygp.coarse.basis import Basis, Network
from dolfinx_whitneygp.coarse.transformer import WIDTH, Transformer, initial_weights
from dolfinx_whitneygp.fine.features import cell_batches, cell_features
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.optimisers import Optimiser
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.responses import Regressed
from dolfinx_whitneygp.training.samples import Samples

_CELLS = 160  # in a step
_SOLVES = 32  # in a step
_DROPOUT_UNTIL = 0.3  # of all steps, of the warm-up and the bilevel stage together
_VALIDATE_AT = 0.8


class NetworkFit:
    """The transformer in training, with its data. Construction is collective.

    When it corrects the regression, it is shown partitions regressed without the solve at hand:
    those regressed with it have no error left to learn from.
    """

    def __init__(self, run: Run, samples: Samples, regressed: Regressed, corrects: bool) -> None:
        self.run, self.samples, self.regressed, self.corrects = run, samples, regressed, corrects
        space, basis = samples.space, regressed.basis
        responses = basis.parts.responses
        #: Solves that the network does not see until it has been validated on them.
        self.held = np.flatnonzero(samples.fold % 5 == 0)[:64]
        self.kept = np.setdiff1d(np.arange(len(samples.x)), self.held)

        self._features = self._tensor(cell_features(space))
        self._batches = cell_batches(space, _CELLS)
        self._z = self._tensor(samples.points.coordinates[:, : responses.seen])
        self._drive = self._tensor(responses.drive(samples.points))

        sizes = self._features.shape[1], responses.seen, basis.count
        weights = initial_weights(np.random.default_rng(run.options.seed), *sizes)
        self.transformer = Transformer(weights, run.device)
        self._mask: torch.Tensor | None = None
        self._unit = float(np.abs(basis.parts.anchors).max())
        self._shift = torch.nn.Parameter(self._tensor(0 * basis.parts.anchors))
        parameters = [*self.transformer.parameters(), self._shift]
        self.optimiser = Optimiser(run.comm, run.options.optimizer, parameters)

    @property
    def anchors(self) -> torch.Tensor:
        """The states of unit drives. They move slowly, which keeps states the size of fields."""
        return self._tensor(self.regressed.basis.parts.anchors) + 0.1 * self._unit * self._shift

    def evaluate(self, rows: np.ndarray, cells: Any) -> tuple[torch.Tensor, ...]:
        """Partitions, anchored states and snapshots of some solves on some of this rank's cells."""
        basis, start = self.regressed.basis, None
        if self.corrects:
            start = self._tensor(basis.regressed(self.regressed.unseen[rows], cells))
        W = self.transformer(self._z[rows], self._features[cells], start, self._mask)
        values = self.regressed.snapshots[rows] @ basis.modes[:, cells]
        fields = self._tensor(basis.parts.responses.link.inverse(values))
        return W, self._drive[rows] @ self.anchors, fields

    def misfit(self, rows: np.ndarray, cells: Any, errors: torch.Tensor) -> torch.Tensor:
        """This rank's share of each solve's squared relative L2 error on the cells."""
        space = self.samples.space
        weights = self._tensor(space.volumes[cells] / space.complex.volume)
        return errors**2 @ weights / self._tensor(self.regressed.sizes[rows] ** 2)

    def errors(self, rows: np.ndarray, cells: Any) -> torch.Tensor:
        """The fields' errors, ``(rows, cells)``."""
        W, states, fields = self.evaluate(rows, cells)
        return (states[:, :, None] * W).sum(1) - fields

    def loss(self, step: int, rows: np.ndarray) -> torch.Tensor:
        """This rank's share of an estimate of the mean squared relative error."""
        cells = self._batches[step % len(self._batches)]
        rows = self.draw(step, rows, _SOLVES)
        return self.misfit(rows, cells, self.errors(rows, cells)).mean() * len(self._batches)

    def draw(self, step: int, rows: np.ndarray, most: int) -> np.ndarray:
        """The solves of one step."""
        return np.random.default_rng([self.run.options.seed, step]).permutation(rows)[:most]

    def train(
        self,
        name: str,
        steps: int,
        loss: Callable[[int], torch.Tensor],
        rate: Callable[[float], float],
        before: int,
    ) -> None:
        """Run or resume a stage that has ``before`` steps before it. Collective."""
        run, options, losses = self.run, self.run.options, []
        dropping = _DROPOUT_UNTIL * (options.steps + options.bilevel_steps) - before
        key = f"transformer {name}"  # version 1 has another network's state under the bare name
        if key in run.checkpoint.stages:
            state, stored = run.checkpoint.stages[key]
            self.optimiser.restore(state)
            losses = stored.tolist()
        run.stage(name, steps, len(losses))
        for step in range(len(losses), steps):
            draws = np.random.default_rng([options.seed, before + step, 1]).random(WIDTH)
            mask = (draws >= options.dropout) / (1 - options.dropout)
            self._mask = self._tensor(mask) if step < dropping else None
            losses.append(self.optimiser.step(loss(step), rate(step / steps)))
            run.bar.set_postfix_str(f"loss {losses[-1]:.2e}", refresh=False)
            run.bar.update()
            if step == steps - 1 or (step % 10 == 9 and run.checkpoint.due()):
                run.checkpoint.store(key, [self.optimiser.state(), np.array(losses)])
        self._mask = None
        run.history[name] = losses

    def validate(self) -> tuple[float, np.ndarray]:
        """Mean relative error on the held-out solves, and its mean square by cell. Collective."""
        squares, by_cell = np.zeros(len(self.held)), np.zeros(len(self.samples.space.volumes))
        with torch.no_grad():
            for cells in self._batches:
                errors = self.errors(self.held, cells)
                squares += self.misfit(self.held, cells, errors).cpu().numpy()
                by_cell[cells] = (errors**2).mean(0).cpu().numpy()
        return float(np.sqrt(total(self.run.comm, squares)).mean()), by_cell

    def basis(self, by_cell: np.ndarray) -> Basis:
        """The basis as trained so far, with rank 0's weights. Collective."""
        old, space = self.regressed.basis, self.samples.space
        for parameter in self.optimiser.parameters:
            parameter.data = self._tensor(space.comm.bcast(parameter.detach().cpu().numpy()))
        network = Network(self.transformer.arrays(), self.corrects)
        anchors = self.anchors.detach().cpu().numpy()
        mean = total(space.comm, by_cell @ space.volumes) / space.complex.volume
        deviations = np.array([0 * by_cell, np.sqrt(0.8 * by_cell + 0.2 * mean)])
        parts = dataclasses.replace(old.parts, network=network, anchors=anchors)
        return Basis(space, parts, old.modes, self._features.cpu().numpy().T, deviations)

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.run.device)


def warm_up(network: NetworkFit, optional: bool) -> np.ndarray | None:
    """Train, validate on held-out solves, then finish on all solves. Collective.

    Returns:
        The held-out mean square error of each cell; None if the network is ``optional`` and did
        not beat the regression.
    """
    options = network.run.options
    first = int(_VALIDATE_AT * options.steps)

    def rate(done: float) -> float:
        return min(0.05 + done / 0.03, 1.0, 0.02 + (1 - done) / 0.6)

    network.train("warm-up", first, lambda s: network.loss(s, network.kept), rate, before=0)
    error, by_cell = network.validate()
    network.run.history["held-out"] = [error, float(network.regressed.errors[network.held].mean())]
    if optional and error > 0.7 * network.run.history["held-out"][1]:
        return None
    rows = np.arange(len(network.samples.x))
    network.train(
        "refine",
        options.steps - first,
        lambda step: network.loss(first + step, rows),
        lambda done: 0.15 * min(0.1 + done / 0.1, 1 - done),
        before=first,
    )
    return by_cell
