"""The transformer's training loop, for fields on one mesh or on many."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

from dolfinx_whitneygp.coarse.network import Network, NetworkBand, load_sizes
from dolfinx_whitneygp.coarse.transformer import WIDTH, Transformer, initial_weights
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.partitions.network.optimisers import Optimiser
from dolfinx_whitneygp.training.processes.calibrate import GROWTH, student_factor
from dolfinx_whitneygp.training.solves.rounding import rounded
from dolfinx_whitneygp.training.solves.samples import Samples

_SOLVES = 32  # in a step
_DROPOUT_UNTIL = 0.3  # of all steps, of the warm-up and the bilevel stage together
_PRECISION = torch.float32  # twice as fast as double, and far below the network's errors
_PROBES = 16  # batches of cells behind an estimate
_GAIN = 1.3  # the margin on the held-out errors
_LOAD_GROWTH = 0.25  # of the band for each range's width outside, beyond that of the loads' size
_HELD_FOLDS = 5  # one in so many folds is held out
_MOST_HELD = 64  # solves, since validation visits all their cells
_FINE_RATE = 0.15  # of the optimiser's full rate, after the warm-up


def split(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The solves that a network first trains on, and those that it is then validated on."""
    held = np.flatnonzero(samples.fold % _HELD_FOLDS == 0)[:_MOST_HELD]
    return np.setdiff1d(np.arange(len(samples.x)), held), held


def fine_rate(done: float) -> float:
    """The rate of a stage after the warm-up, by its share that is done: a ramp up, then down."""
    return _FINE_RATE * min(0.1 + done / 0.1, 1 - done)


class Batch(NamedTuple):
    """Some of this rank's cells, for some solves.

    Attributes:
        features: ``(cells, features)``, or with a leading axis if each solve has its own cells.
        start: The partitions to correct, if any.
        fields: The snapshots less their offset, ``(solves, cells)``.
        weights: With these, a sum over the batch estimates a mean over the domain.
    """

    features: torch.Tensor
    start: torch.Tensor | None
    fields: torch.Tensor
    weights: torch.Tensor


class Descent(ABC):
    """The transformer and its optimiser. A subclass brings the cells. All calls are collective.

    Args:
        run: The fit.
        samples: The solves.
        features: How many a cell has.
        seen: How many leading coordinates of a point are z.
        amplitudes: If the state is linear in some loads, those, ``(solves, loads)``.
        anchors: The first guess of the states of unit loads, or of the one state.
        sizes: The norm that each solve's field error is relative to.

    Attributes:
        held: Solves that the network does not see until it has been validated on them.
        kept: The others.
        scales: What each solve's errors grow with.
    """

    corrects = False

    def __init__(
        self,
        run: Run,
        samples: Samples,
        features: int,
        seen: int,
        amplitudes: np.ndarray | None,
        anchors: np.ndarray,
        sizes: np.ndarray,
    ) -> None:
        self.run = run
        self.samples = samples
        self.sizes = rounded(sizes, 10, sizes)
        self._offsets = samples.inputs.offset(samples.x)
        if not self.corrects:  # a correction starts from the regression's very own
            anchors = rounded(anchors, 10, np.abs(anchors).max())
        self.kept, self.held = split(samples)
        self._linear = amplitudes is not None
        self._displacement = 0.0
        self.scales = load_sizes(samples.points, self._linear)
        self._z = self._tensor(samples.points.coordinates[:, :seen])
        self._amplitudes = self._tensor(
            np.ones((len(sizes), 1)) if amplitudes is None else amplitudes
        )

        rng = np.random.default_rng(run.options.seed)
        weights = initial_weights(rng, features, seen, anchors.shape[1])
        self.transformer = Transformer(weights, run.device)
        self._mask: torch.Tensor | None = None
        self._first = self._tensor(anchors)
        self._unit = float(np.abs(anchors).max())
        self._shift = torch.nn.Parameter(self._tensor(0 * anchors))
        parameters = [*self.transformer.parameters(), self._shift]
        self.optimiser = Optimiser(run.comm, run.options.optimizer, parameters)

    @abstractmethod
    def batch(self, step: int, rows: np.ndarray) -> Batch:
        """The cells of one step. Their number does not depend on the mesh's size."""

    @abstractmethod
    def validate(self) -> tuple[float, np.ndarray]:
        """Mean relative error on the held-out solves, and by place its mean square per scale."""

    @property
    def anchors(self) -> torch.Tensor:
        """The states of unit loads. They move slowly, which keeps states the size of fields."""
        return self._first + 0.1 * self._unit * self._shift

    def misses(self, rows: np.ndarray, batch: Batch) -> torch.Tensor:
        """The fields' errors, ``(rows, cells)``."""
        W = self.transformer(self._z[rows], batch.features, batch.start, self._mask, _PRECISION)
        return ((self._amplitudes[rows] @ self.anchors)[:, :, None] * W).sum(1) - batch.fields

    def loss(self, step: int, rows: np.ndarray) -> torch.Tensor:
        """This rank's share of an estimate of the mean squared relative error."""
        return self._squares(step, self.draw(step, rows, _SOLVES)).mean()

    def draw(self, step: int, rows: np.ndarray, most: int) -> np.ndarray:
        """The solves of one step."""
        return np.random.default_rng([self.run.options.seed, step]).permutation(rows)[:most]

    def probe(self, rows: np.ndarray) -> float:
        """An estimate of the mean error on some solves that is as cheap on any mesh."""
        with torch.no_grad():
            squares = torch.stack([self._squares(step, rows) for step in range(_PROBES)])
        return float(np.sqrt(total(self.run.comm, squares.mean(0).cpu().numpy())).mean())

    def train(
        self,
        name: str,
        steps: int,
        loss: Callable[[int], torch.Tensor],
        rate: Callable[[float], float],
        before: int,
        stop: Callable[[int], bool] = lambda step: False,
    ) -> bool:
        """Run or resume a stage. False if ``stop`` ended it.

        Args:
            name: The stage's name.
            steps: Its length.
            loss: Gives this rank's loss at a step.
            rate: Gives the share of the optimiser's full rate, from the share that is done.
            before: The steps of earlier stages.
            stop: Says before a step whether to give up.
        """
        run = self.run
        options = run.options
        losses = []
        dropping = _DROPOUT_UNTIL * (options.steps + options.bilevel_steps) - before
        key = f"transformer {name}"  # version 1 has another network's state under the bare name
        if key in run.checkpoint.stages:
            state, stored = run.checkpoint.stages[key]
            self.optimiser.restore(state)
            losses = stored.tolist()
        run.stage(name, steps, len(losses))
        run.history[name] = losses
        for step in range(len(losses), steps):
            if stop(step):
                run.checkpoint.store(key, [self.optimiser.state(), np.array(losses)])
                return False
            draws = np.random.default_rng([options.seed, before + step, 1]).random(WIDTH)
            mask = (draws >= options.dropout) / (1 - options.dropout)
            self._mask = self._tensor(mask) if step < dropping else None
            losses.append(self.optimiser.step(loss(step), rate(step / steps)))
            self._mask = None
            run.bar.set_postfix_str(f"loss {losses[-1]:.2e}", refresh=False)
            run.bar.update()
            if step == steps - 1 or (step % 10 == 9 and run.checkpoint.due()):
                run.checkpoint.store(key, [self.optimiser.state(), np.array(losses)])
        return True

    def measure_displacement(self) -> None:
        """Fit d in ``error^2 = d^2 |du/dz|^2`` to the held-out errors.

        A front that is a little out of place has its errors where the field moves fastest with z.
        """
        if self.corrects:  # the regressed partitions carry most of the slope
            return
        network = Network(self.transformer.arrays(), False)
        sums = np.zeros(2)
        for step in range(4 * _PROBES):
            rows = self.draw(step, self.held, 4)
            batch = self.batch(step, rows)
            with torch.no_grad():
                parts = [
                    self._z[rows],
                    self._amplitudes[rows] @ self.anchors,
                    self.misses(rows, batch),
                ]
            parts += [batch.features.expand(len(rows), -1, -1), batch.weights.expand(len(rows), -1)]
            for z, state, misses, cells, weights in zip(*(part.cpu().numpy() for part in parts)):
                slopes = (network.slope(z, cells, state) / self._unit) ** 2
                sums += weights * slopes @ np.array([(misses / self._unit) ** 2, slopes]).T
        sums = total(self.run.comm, sums)
        self._displacement = float(np.sqrt(sums[0] / sums[1])) if sums[1] > 0 else 0.0

    def trained(self) -> tuple[Network, np.ndarray]:
        """The network and its anchors as trained so far, with rank 0's weights."""
        samples = self.samples
        z = self._z.cpu().numpy()
        for parameter in self.optimiser.parameters:
            parameter.data = self._tensor(self.run.comm.bcast(parameter.detach().cpu().numpy()))
        places = np.pad(z, ((0, 0), (0, 1)))
        spacing = 1.5 * np.mean(KDTree(places[self.kept]).query(places[self.held])[0])
        spacing = max(spacing, 1 / len(z))
        gain = _GAIN * student_factor(len(self.held))
        growth = np.full(len(samples.inputs.low), _LOAD_GROWTH)
        growth[samples.inputs.sources[: z.shape[1]]] = GROWTH
        band = NetworkBand(z, float(spacing), self._displacement, float(gain), growth, self._linear)
        network = Network(self.transformer.arrays(), self.corrects, band=band)
        return network, self.anchors.detach().cpu().numpy()

    def _field(self, row: int, cells: slice | np.ndarray) -> np.ndarray:
        """A solve's field less its offset."""
        values = self.samples.solves[row].u[cells] - self._offsets[row]
        return values if self.corrects else rounded(values, 16, self.sizes[row])

    def _squares(self, step: int, rows: np.ndarray) -> torch.Tensor:
        batch = self.batch(step, rows)
        squares = (self.misses(rows, batch) ** 2 * batch.weights).sum(1)
        return squares / self._tensor(self.sizes[rows] ** 2)

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.run.device)
