"""Train the transformer on the fields. A step sees a batch of cells, whatever the mesh's size."""

from __future__ import annotations

import dataclasses

import numpy as np
import torch

from dolfinx_whitneygp.coarse.basis import Basis
from dolfinx_whitneygp.coarse.partitions import sweep
from dolfinx_whitneygp.fine.features import cell_batches, cell_features, unit_coordinates
from dolfinx_whitneygp.fine.modes import principal
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.partitions.network.descent import Batch, Descent, fine_rate, split
from dolfinx_whitneygp.training.partitions.responses import Regressed
from dolfinx_whitneygp.training.solves.rounding import rounded
from dolfinx_whitneygp.training.solves.samples import Samples

_CELLS = 160  # in a step
_VALIDATE_AT = 0.8  # of the steps: the rest train on all solves
_MODES = 12  # among the cell features, at most
_LEADING = 1e-4  # of the largest mode: a smaller one is no feature
#: The least error that a network reaches. Solves that span a new one this well are smooth.
FLOOR = 1e-3
#: At these shares of the warm-up, a network with so many times its rival's error is given up.
_HURDLES = {0.125: 8.0, 0.25: 5.0, 0.5: 2.5}
#: It is also given up if ``sqrt(held^2 - kept^2)`` of its errors is so many times its rival's.
_GAP = 1.5


class NetworkFit(Descent):
    """The transformer in training on one mesh. Construction is collective.

    When it corrects the regression, it is shown partitions regressed without the solve at hand:
    those regressed with it have no error left to learn from.
    """

    def __init__(self, run: Run, samples: Samples, regressed: Regressed, corrects: bool) -> None:
        self.regressed = regressed
        self.corrects = corrects
        space = samples.space
        parts = regressed.basis.parts
        features = cell_features(space, _modes(samples, regressed))
        responses = parts.responses
        amplitudes = responses.amplitudes(samples.points) if responses.used else None
        width = features.shape[1]
        super().__init__(
            run, samples, width, responses.seen, amplitudes, parts.anchors, regressed.sizes
        )
        self._features = self._tensor(rounded(features, 18, 1.0))
        self._batches = cell_batches(space.comm, unit_coordinates(space), _CELLS)

    def batch(self, step: int, rows: np.ndarray) -> Batch:
        """All solves share their cells."""
        return self._on(rows, self._batches[step % len(self._batches)], len(self._batches))

    def evaluate(self, rows: np.ndarray, cells: slice | np.ndarray) -> tuple[torch.Tensor, ...]:
        """Partitions, anchored states and snapshots of some solves on some of this rank's cells."""
        batch = self._on(rows, cells)
        W = self.transformer(self._z[rows], batch.features, batch.start, self._mask)
        return W, self._amplitudes[rows] @ self.anchors, batch.fields

    def misfit(
        self, rows: np.ndarray, cells: slice | np.ndarray, errors: torch.Tensor
    ) -> torch.Tensor:
        """This rank's share of each solve's squared relative L2 error on the cells."""
        space = self.samples.space
        weights = self._tensor(space.volumes[cells] / space.complex.volume)
        return errors**2 @ weights / self._tensor(self.sizes[rows] ** 2)

    def validate(self) -> tuple[float, np.ndarray]:
        """Mean relative error on the held-out solves, and its mean square by cell. Collective."""
        squares = np.zeros(len(self.held))
        by_cell = np.zeros(len(self.samples.space.volumes))
        with torch.no_grad():
            for cells in self._batches:
                errors = self.misses(self.held, self._on(self.held, cells))
                squares += self.misfit(self.held, cells, errors).cpu().numpy()
                by_cell[cells] = np.mean((errors.cpu().numpy().T / self.scales[self.held]) ** 2, 1)
        return float(np.sqrt(total(self.run.comm, squares)).mean()), by_cell

    def basis(self, by_cell: np.ndarray) -> Basis:
        """The basis as trained so far, with rank 0's weights. Collective."""
        old = self.regressed.basis
        space = self.samples.space
        network, anchors = self.trained()
        mean = total(space.comm, by_cell @ space.volumes) / space.complex.volume
        deviations = np.array([0 * by_cell, np.sqrt(0.8 * by_cell + 0.2 * mean)])
        parts = dataclasses.replace(old.parts, network=network, anchors=anchors)
        return Basis(space, parts, old.modes, self._features.cpu().numpy().T, deviations)

    def _on(self, rows: np.ndarray, cells: slice | np.ndarray, batches: int = 1) -> Batch:
        basis = self.regressed.basis
        space = self.samples.space
        start = None
        if self.corrects:
            start = self._tensor(basis.regressed(self.regressed.unseen[rows], cells))
        fields = self._tensor(np.array([self._field(row, cells) for row in rows]))
        weights = self._tensor(space.volumes[cells] * (batches / space.complex.volume))
        return Batch(self._features[cells], start, fields, weights)


def _modes(samples: Samples, regressed: Regressed) -> np.ndarray:
    """The leading modes of the kept solves, if they span the others.

    They hold what stays in place, such as a singular corner. Of a front they hold only the places
    where it has been, and a network would learn those by heart.
    """
    kept = regressed.snapshots[split(samples)[0]]
    sizes, directions = samples.space.comm.bcast(principal(kept))
    count = _MODES if regressed.projection_error < FLOOR else 0
    modes = directions[sizes > _LEADING * sizes[0]][:count] @ regressed.basis.modes
    space = samples.space  # their signs are arbitrary, so fix them by a generic weight
    signs = np.sign(total(space.comm, modes @ (space.volumes * np.exp(sweep(space)))))
    return rounded(signs[:, None] * modes, 10, 1.0)


def warm_up(network: Descent, rival: float | None = None) -> np.ndarray | None:
    """Train, validate on held-out solves, then finish on all solves. Collective.

    Args:
        network: What is trained.
        rival: The held-out error that it must beat, if it is optional.

    Returns:
        The errors by place, from `Descent.validate`; None if the network lost.
    """
    run = network.run
    first = int(_VALIDATE_AT * run.options.steps)
    hurdles = {int(share * first): factor for share, factor in _HURDLES.items()}

    def rate(done: float) -> float:
        return min(0.05 + done / 0.03, 1.0, 0.02 + (1 - done) / 0.6)

    def behind(step: int) -> bool:
        if rival is None or step not in hurdles:
            return False
        held = network.probe(network.held)
        kept = network.probe(network.draw(0, network.kept, 32))
        # More steps bring down the error on the kept solves, but hardly what the others add to it.
        return held > hurdles[step] * rival or held**2 - kept**2 > (_GAP * rival) ** 2

    def loss(step: int) -> torch.Tensor:
        return network.loss(step, network.kept)

    if not network.train("warm-up", first, loss, rate, before=0, stop=behind):
        return None
    error, by_place = network.validate()
    run.history["held-out"] = [error] if rival is None else [error, rival]
    if rival is not None and error > rival:
        return None
    network.measure_displacement()
    rows = np.arange(len(network.samples.x))
    network.train(
        "refine",
        run.options.steps - first,
        lambda step: network.loss(first + step, rows),
        fine_rate,
        before=first,
    )
    return by_place
