"""The solution on the user's own space, as a combination of a few vectors."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dolfinx_whitneygp.coarse.partitions import Partitioning, sweep
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.gp.calibration import Calibration
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.parallel import extent

_SWEEPS = 12  # of Jacobi's method, which moves a regressed solution towards the circuit's means


@record("SolutionParts")
@dataclass
class SolutionParts:
    """The part of a `SolutionBasis` that every rank has whole.

    Attributes:
        regression: Regresses the vectors' coefficients, if the circuit is from the data alone.
        calibration: If it is the form's, the factor on the state's standard deviation.
        limits: In time, `LocalModes.limits`.
    """

    regression: Regression | None
    calibration: Calibration | None
    limits: np.ndarray | None = None


@dataclass
class SolutionBasis:
    """The vectors on this rank.

    Attributes:
        form: The problem on the mesh.
        parts: The small parts.
        vectors: The modes and, in the form's circuit, then the lifts.
        profile: In that circuit, the field's error in each cell for a unit error of the state.
        places: In time, the global number in the history of each value that the rules keep.
        histories: In time, the vectors of its `LocalModes`.
    """

    form: FineForm
    parts: SolutionParts
    vectors: np.ndarray
    profile: np.ndarray
    places: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    histories: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def solved(self, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The values for the state of the form's circuit, at one row of inputs."""
        return np.append(state, self.form.amounts(x)) @ self.vectors

    def regressed(self, points: Points, x: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The regressed values, moved towards the circuit's ``means`` in the cells. Collective."""
        assert self.parts.regression is not None
        form = self.form
        volumes = form.space.volumes
        values = self.parts.regression.mean(points)[0] @ self.vectors
        values = np.where(form.fixed, form.amounts(x)[0] @ form.lifts, values)
        averages = form.averages
        weights = np.abs(averages)
        # Jacobi's method for the least squares, with the row sums that make it converge.
        sums = form.unknown.update((weights.sum(1) * volumes) @ weights, add=True)
        mass = form.unknown.update(volumes @ (weights != 0), add=True)
        rates = ~form.fixed / np.where(sums > 1e-9 * mass, sums, np.inf)
        for _ in range(_SWEEPS):
            misfit = (means - averages @ values) * volumes
            values += rates * form.unknown.update(misfit @ averages, add=True)
        return values

    def partitions(self) -> np.ndarray:
        """A partition of unity on the cells whose span holds the vectors' means. Collective."""
        space = self.form.space
        fields = self.vectors @ self.form.averages[: len(space.volumes)].T
        low, high = extent(space.comm, fields)
        varied = high - low > 1e-12 * np.maximum(np.abs(high), np.abs(low))
        count = int(varied.sum())
        partitioning = Partitioning(max(count + 1, 2), low[varied], count * (high - low)[varied])
        return partitioning(fields[None, varied], sweep(space))[0]
