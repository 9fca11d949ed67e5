"""The transformer in training on fields that each lie on a mesh of their own."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree

from dolfinx_whitneygp.coarse.shapes import position_features
from dolfinx_whitneygp.fine.features import cell_batches
from dolfinx_whitneygp.fine.shapes import Shape
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.partitions.network.descent import Batch, Descent
from dolfinx_whitneygp.training.partitions.responses import MOST_RESPONSES
from dolfinx_whitneygp.training.solves.samples import Samples, field_sizes

_CELLS = 128  # of each solve in a step
_CENTRES = 256  # regions of the features that each have their own error
_PARTITIONS = 4  # by default, at least
_CHUNK = 4096  # cells in one pass


class ShapeFit(Descent):
    """The transformer in training on many meshes. Construction is collective.

    If the problem is ``linear`` the network sees the parameters alone.

    Attributes:
        centres: The features of the places that `validate` gives errors for.
    """

    def __init__(
        self, run: Run, samples: Samples, shapes: list[Shape], box: np.ndarray, linear: bool
    ) -> None:
        comm = run.comm
        inputs = samples.inputs
        amplitudes = samples.points.features
        linear = linear and amplitudes.shape[1] < (run.options.partitions or MOST_RESPONSES + 1)
        seen = np.sum(inputs.sources < len(inputs.parameters)) if linear else len(inputs.sources)
        self._shapes = shapes
        self._features = {}
        self._batches = {}
        for shape in dict.fromkeys(shapes):
            self._features[shape] = position_features(comm, shape, box, len(samples.space.ports))
            places = (shape.centroids - box[0]) / (box[1] - box[0])
            self._batches[shape] = cell_batches(comm, places, _CELLS)

        sizes = field_sizes(samples.moments[:, 0], samples.unit)
        width = self._features[shapes[0]].shape[1]
        anchors = _first_anchors(run, samples, linear)
        super().__init__(
            run, samples, width, int(seen), amplitudes if linear else None, anchors, sizes
        )

        held = [shapes[row] for row in self.held]
        drawn = [self._features[shape][self._batches[shape][0]] for shape in held]
        centres = np.unique(np.vstack(comm.allgather(np.vstack(drawn))).round(9), axis=0)
        self.centres = centres[:: max(len(centres) // _CENTRES, 1)]

    def batch(self, step: int, rows: np.ndarray) -> Batch:
        """Each solve has its own cells."""
        batches = [self._batches[self._shapes[row]] for row in rows]
        return self._on(rows, [own[step % len(own)] for own in batches], list(map(len, batches)))

    def validate(self) -> tuple[float, np.ndarray]:
        """Mean relative error on the held-out solves, and its mean square by centre."""
        tree = KDTree(self.centres)
        count = len(self.centres)
        squares = np.zeros(len(self.held))
        sums = np.zeros((2, count))
        for i, row in enumerate(self.held):
            features = self._features[self._shapes[row]]
            for cells in np.array_split(np.arange(len(features)), len(features) // _CHUNK + 1):
                batch = self._on(self.held[[i]], [cells], [1])
                with torch.no_grad():
                    misses = self.misses(self.held[[i]], batch)[0].cpu().numpy()
                weights = batch.weights[0].cpu().numpy()
                nearest = tree.query(features[cells])[1]
                squares[i] += misses**2 @ weights
                sums[0] += np.bincount(nearest, weights * (misses / self.scales[row]) ** 2, count)
                sums[1] += np.bincount(nearest, weights, count)
        norms = np.sqrt(total(self.run.comm, squares))
        errors, weights = total(self.run.comm, sums)
        by_centre = 0.8 * errors / np.maximum(weights, 1e-300) + 0.2 * errors.sum() / weights.sum()
        return float(np.mean(norms / self.sizes[self.held])), by_centre

    def _on(self, rows: np.ndarray, cells: list[np.ndarray], batches: list[int]) -> Batch:
        """Short rows are padded with cells of no weight."""
        width = self._features[self._shapes[0]].shape[1]
        table = np.zeros((len(rows), max(map(len, cells)), width + 2))
        for line, row, own, count in zip(table, rows, cells, batches):
            shape = self._shapes[row]
            line[: len(own), :-2] = self._features[shape][own]
            line[: len(own), -2] = self._field(row, own)
            line[: len(own), -1] = shape.volumes[own] * (count / shape.volume)
        tensor = self._tensor(table)
        return Batch(tensor[..., :-2], None, tensor[..., -2], tensor[..., -1])


def _first_anchors(run: Run, samples: Samples, linear: bool) -> np.ndarray:
    """States of unit loads, so far apart that their combinations reach every field's values."""
    ends = samples.extremes()
    if not linear:
        margin = 0.1 * (np.ptp(ends) or samples.unit)
        count = run.options.partitions or _PARTITIONS
        return np.linspace(ends.min() - margin, ends.max() + margin, count)[None]
    amplitudes = samples.points.features
    loads = amplitudes.shape[1]
    count = run.options.partitions or max(loads + 2, _PARTITIONS)
    lengths = np.maximum(np.linalg.norm(amplitudes, axis=1), 0.3)
    reach = np.max(np.abs(ends).max(1) / lengths) or samples.unit
    return 1.5 * loads * reach * (np.eye(loads, count) - np.eye(count)[-1])
