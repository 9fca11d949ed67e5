"""The answer to a query."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.bands import Bands, Estimate
from dolfinx_whitneygp.circuit.equations import Solution
from dolfinx_whitneygp.circuit.inputs import SINK, Query
from dolfinx_whitneygp.errors import check_names

_NORMAL = NormalDist()
_LARGEST_LOG = 25.0


class Prediction:
    """Port fluxes with their uncertainty. Values are floats, or arrays shaped like the query.

    Attributes:
        flux: The outward total of each port.
        outputs: The value of each output.
        std: The calibrated posterior standard deviation of each of those, noise included.
        outside: Whether the query is outside what was trained.
        warnings: The reasons, in words; empty if there are none.
    """

    def __init__(
        self, bands: Bands, query: Query, shape: tuple[int, ...], linear: bool = True
    ) -> None:
        """``linear`` is False if the answer has a field that is nonlinear in the drives."""
        self._bands, self._query, self._shape = bands, query, shape
        #: A query of one piece keeps its solution. A large batch's would take too much memory.
        self._solution = None
        if len(query.x) <= bands.rows_at_once:
            self._solution = bands.equations.solve(query)
        parts = [bands.estimate(*piece, linear and bands.linear) for piece in self._pieces()]
        estimate = self.estimate = Estimate.join([part for part, _ in parts])
        values, ports = self._named(estimate.flux), bands.inputs.ports
        self.flux = {name: values[name] for name in ports if name != SINK}
        self.outputs = {name: value for name, value in values.items() if name not in ports}
        self.std = self._named(estimate.std)
        self.outside = estimate.outside.reshape(shape) if shape else bool(estimate.outside[0])
        self.warnings = list(dict.fromkeys(reason for _, reasons in parts for reason in reasons))

    def __repr__(self) -> str:
        if self._shape:
            return f"<Prediction of {list(self.std)} for {self._shape} inputs; {self.warnings}>"
        rows = ", ".join(
            f"{k}: {v:.6g} +- {self.std[k]:.2g}" for k, v in (self.flux | self.outputs).items()
        )
        return f"<Prediction {rows}{''.join('; ' + w for w in self.warnings)}>"

    def interval(self, port: str, level: float = 0.95) -> tuple[Any, Any]:
        """``(low, high)`` for a flux or an output. On a logarithmic scale it is not symmetric."""
        check_names("ports", {port: 0}, self.std, complete=False)
        if not 0 < level < 1:
            raise ValueError(f"level={level} must be a probability between 0 and 1, such as 0.95.")
        z, i = _NORMAL.inv_cdf((1 + level) / 2), self._bands.names.index(port)
        estimate = self.estimate
        flux, down = estimate.flux[:, i], z * estimate.deviation[:, i]
        up = down
        if estimate.log_slope is not None:
            slope, deviation = estimate.log_slope[:, i], estimate.log_deviation[:, i]
            reach = np.minimum(z * deviation, _LARGEST_LOG) * np.sign(slope)
            down, up = (np.hypot(down, slope * np.expm1(r)) for r in (-reach, reach))
        return self._shaped(flux - down), self._shaped(flux + up)

    @property
    def source(self) -> Any:
        """The integral of all sources and reactions, which the fluxes sum to."""
        wiring = self._bands.equations.wiring
        if SINK in wiring.inputs.ports:
            return self._shaped(-self.estimate.flux[:, self._bands.names.index(SINK)])
        return self._shaped(wiring.terminals(self._query).source[:, 0])

    @property
    def bound(self) -> dict[str, Any]:
        """For each port, the root of the theorem's bound on the mean squared error."""
        return self._named(self._bounds[:, 0])

    @property
    def bound_diagonal(self) -> dict[str, Any]:
        """The same from the bound's looser, diagonal form."""
        return self._named(self._bounds[:, 1])

    @cached_property
    def jacobian(self) -> dict[str, dict[str, Any]]:
        """``jacobian[port or output][name]``: by a parameter, a port's entry or ``"source"``."""
        names, derivative = self._bands.inputs.names, self._bands.equations.derivative
        table = self._collect(
            lambda q, s: np.stack([derivative(q, s, i) for i in range(len(names))], 2)
        )
        rows = enumerate(self._bands.names)
        return {row: self._named(table[:, i], names) for i, row in rows if row != SINK}

    @cached_property
    def covariance(self) -> np.ndarray:
        """Covariance of the fluxes, ``(..., ports, ports)`` in the order of ``flux``."""

        def correlation(_: Query, solution: Solution) -> np.ndarray:
            matrix = self._bands.equations.covariance(solution)[:, :ports, :ports]
            size = np.sqrt(np.maximum(np.einsum("nii->ni", matrix), np.finfo(float).tiny))
            matrix = np.clip(matrix / size[:, :, None] / size[:, None, :], -1, 1)
            return np.where(np.eye(ports, dtype=bool), 1.0, matrix)

        ports = len(self.flux)
        std = self.estimate.std[:, :ports]
        matrix = self._collect(correlation) * std[:, :, None] * std[:, None, :]
        return matrix.reshape(*self._shape, *matrix.shape[1:])

    @cached_property
    def _bounds(self) -> np.ndarray:
        squared = self._collect(lambda _, s: self._bands.equations.bounds(s).swapaxes(0, 1))
        # The theorem trusts the kernel. Where held-out solves or the inputs say not to, widen.
        ports = len(self.flux)
        widened = np.sqrt(squared[..., :ports]) * np.maximum(
            self.estimate.factor[:, None, :ports], 1
        )
        return np.maximum(widened, self.estimate.std[:, None, :ports])

    def _pieces(self) -> Iterator[tuple[Query, Solution]]:
        """The query solved in pieces that fit in cache."""
        if self._solution is not None:
            yield self._query, self._solution
            return
        rows = self._bands.rows_at_once
        for start in range(0, len(self._query.x), rows):
            piece = self._query.take(slice(start, start + rows))
            yield piece, self._bands.equations.solve(piece)

    def _collect(self, job: Callable[[Query, Solution], np.ndarray]) -> np.ndarray:
        return np.concatenate([job(*piece) for piece in self._pieces()])

    def _shaped(self, values: np.ndarray) -> Any:
        return values.reshape(self._shape) if self._shape else float(values[0])

    def _named(self, table: np.ndarray, names: list[str] | None = None) -> dict[str, Any]:
        columns = table.T.reshape(-1, *self._shape).copy() if self._shape else table[0].tolist()
        return {k: column for k, column in zip(names or self._bands.names, columns) if k != SINK}


def shifted(prediction: Prediction, step: dict[str, float]) -> Prediction:
    """One query's answer after a change of some inputs so small that the tangent is exact."""
    other, values = copy.copy(prediction), prediction.flux | prediction.outputs
    for name, slopes in prediction.jacobian.items():
        values[name] += sum(slopes[key] * change for key, change in step.items())
    other.flux, other.outputs = ({k: values[k] for k in d} for d in (other.flux, other.outputs))
    return other
