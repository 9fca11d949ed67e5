"""The partitions W at any input: from regressed snapshots, from the transformer, or from both."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.coarse.network import Network
from dolfinx_whitneygp.coarse.partitions import Partitioning, sweep
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.gp.calibration import Calibration
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.gp.posterior import Regression


@record("Link")
@dataclass
class Link:
    """A monotone change of the field's values before regression, like Kirchhoff's transform.

    With ``t = (u - low) / span`` it is ``span log(1 + bend t) / log(1 + bend)``; for a bend of
    zero, the identity.
    """

    bend: float
    low: float
    span: float

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The transformed values."""
        if not self.bend:
            return u
        return np.log1p((u - self.low) * (self.bend / self.span)) * (
            self.span / np.log1p(self.bend)
        )

    def inverse(self, v: np.ndarray) -> np.ndarray:
        """The field's values."""
        if not self.bend:
            return v
        exponent = np.minimum(v * (np.log1p(self.bend) / self.span), 20.0)
        return self.low + np.expm1(exponent) * (self.span / self.bend)


def unit_responses(regression: Regression, points: Points, features: list[int]) -> np.ndarray:
    """A linear regression's response to a unit of each feature, ``(n, features, outputs)``."""
    units = np.eye(points.features.shape[1])[features]
    each = [Points(points.coordinates, np.tile(u, (len(points.features), 1))) for u in units]
    return np.stack([regression.mean(p) for p in each], axis=1)


@record("Responses")
@dataclass
class Responses:
    """Regressed fields, as coefficients of the snapshots' modes, and the partitions they give.

    Attributes:
        regression: Regresses the field less its offset.
        link: What the field goes through first.
        used: The features whose responses are the partitions. If there are none, the problem is
            nonlinear or the partitions are few, and they follow the level sets of the field.
        partitioning: From those fields to partitions.
    """

    regression: Regression
    link: Link
    used: list[int]
    partitioning: Partitioning

    def coefficients(self, points: Points, regression: Regression | None = None) -> np.ndarray:
        """Modal coefficients of the fields behind the partitions, ``(n, fields, modes)``."""
        regression = regression or self.regression
        if not self.used:
            return regression.mean(points)[:, None]
        return unit_responses(regression, points, self.used)

    def amplitudes(self, points: Points) -> np.ndarray:
        """How much of each of those fields the solution holds, ``(n, fields)``."""
        return points.features[:, self.used] if self.used else np.ones((len(points.features), 1))

    @property
    def seen(self) -> int:
        """How many leading coordinates the partitions depend on."""
        kernel = self.regression.kernel
        return kernel.parameters if self.used else len(kernel.groups)


@record("BasisParts")
@dataclass
class BasisParts:
    """The part of a `Basis` that every rank has whole.

    Attributes:
        responses: The regressed partitions.
        network: The transformer, if one was kept.
        anchors: The state that each of `Responses.amplitudes` stands for, ``(fields, partitions)``.
        calibration: Scales the field's standard deviation.
    """

    responses: Responses
    network: Network | None
    anchors: np.ndarray
    calibration: Calibration


class Basis:
    """The partitions on this rank's cells. No call is collective.

    Args:
        space: The fine space.
        parts: The small parts.
        modes: The snapshots' modes, ``(modes, cells)``.
        queries: What the transformer knows of the cells, ``(features, cells)``; or no rows.
        deviations: The field's error on held-out solves, ``(2, cells)``: the part that follows the
            regression's standard deviation, then the part that is the same at all inputs.
    """

    def __init__(
        self,
        space: FineSpace,
        parts: BasisParts,
        modes: np.ndarray,
        queries: np.ndarray,
        deviations: np.ndarray,
    ) -> None:
        self.parts = parts
        self.modes = modes
        self.queries = queries
        self.deviations = deviations
        self.count = parts.responses.partitioning.count
        #: Whether the fields were found linear in the loads.
        self.linear = parts.responses.regression.kernel.structure == "linear"
        #: Whether they are so at any loads: not if a network takes the loads as coordinates.
        self.superposes = self.linear and (parts.network is None or bool(parts.responses.used))
        self._across = sweep(space)

    def regressed(
        self, coefficients: np.ndarray, cells: slice | np.ndarray = slice(None)
    ) -> np.ndarray:
        """Partitions ``(n, partitions, cells)`` from `Responses.coefficients`."""
        fields = coefficients.reshape(-1, len(self.modes)) @ self.modes[:, cells]
        fields = fields.reshape(*coefficients.shape[:2], fields.shape[1])
        responses = self.parts.responses
        return responses.partitioning(responses.link.inverse(fields), self._across[cells])

    def __call__(self, point: Points) -> np.ndarray:
        """W at one point. Columns sum to 1; outside training, regressed entries may be negative."""
        responses = self.parts.responses
        network = self.parts.network
        start = None
        if network is None or network.corrects:
            start = self.regressed(responses.coefficients(point))
            if network is None:
                return start[0]
        return network(point.coordinates[:, : responses.seen], self.queries.T, start)[0]

    def field(self, point: Points, state: np.ndarray) -> np.ndarray:
        """``state @ W`` at one point. Where it can, it reads the modes once and forms no W."""
        responses = self.parts.responses
        affine = responses.partitioning.weights(state)
        if affine is None or responses.link.bend or self.parts.network is not None:
            return state @ self(point)
        weights, constant = affine
        values = weights @ responses.coefficients(point)[0] @ self.modes
        values += constant
        return values

    def states(self, points: Points) -> np.ndarray:
        """The states that the basis was built for, less the offset, ``(n, partitions)``."""
        return self.parts.responses.amplitudes(points) @ self.parts.anchors

    def deviation(self, point: Points, excess: np.ndarray) -> np.ndarray:
        """The field's standard deviation in each cell, at one point."""
        network = self.parts.network
        regression = self.parts.responses.regression
        calibration = self.parts.calibration
        of_regression, constant = self.deviations
        if network is not None and network.band is not None:
            return network.deviation(point, excess, self.queries.T, self.states(point), constant)
        variance = regression.variance(point) + regression.noise(point)
        following = calibration(point.coordinates, excess)[0] * np.sqrt(variance)
        fixed = calibration.gain * (1 + excess @ calibration.growth)
        return np.hypot(following * of_regression, fixed * constant)
