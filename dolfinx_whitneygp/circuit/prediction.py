"""The answer to a query."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.answer import Answer, quantile
from dolfinx_whitneygp.circuit.bands import Bands, Estimate
from dolfinx_whitneygp.circuit.equations import Solution
from dolfinx_whitneygp.circuit.inputs import Query
from dolfinx_whitneygp.circuit.queries import plain_query
from dolfinx_whitneygp.errors import grouped


class Prediction(Answer):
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
        self.bands, self._query = bands, query
        #: A query of one piece keeps its solution. A large batch's would take too much memory.
        self._solution = None
        if len(query.x) <= bands.rows_at_once:
            self._solution = bands.equations.solve(query)
        parts = [bands.estimate(*piece, linear and bands.linear) for piece in self._pieces()]
        reasons = [reason for _, found in parts for reason in found]
        estimate = Estimate.join([part for part, _ in parts])
        plain = not shape and not any(map(np.count_nonzero, query[1:]))
        if plain and (found := bands.shortcut(query.x[0].tolist())):  # to the digit, as `Single`
            estimate = estimate._replace(flux=found[0][None], deviation=found[1][None])
        super().__init__(bands, estimate, shape, reasons)

    def __repr__(self) -> str:
        if self._shape or self.bands.equations.wiring.scalars > 1:
            return f"<Prediction of {list(self.std)} for {self._shape} inputs; {self.warnings}>"
        rows = ", ".join(
            f"{k}: {v:.6g} +- {self.std[k]:.2g}" for k, v in (self.flux | self.outputs).items()
        )
        return f"<Prediction {rows}{''.join('; ' + w for w in self.warnings)}>"

    @property
    def source(self) -> Any:
        """The integral of all sources and reactions, which the fluxes sum to."""
        wiring = self.bands.equations.wiring
        if wiring.sinks:
            return self._by_scalar(
                -self.estimate.flux[:, wiring.width - wiring.sinks : wiring.width]
            )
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
        names, derivative = self.bands.inputs.names, self.bands.equations.derivative
        table = self._collect(
            lambda q, s: np.stack([derivative(q, s, i) for i in range(len(names))], 2)
        )
        # A vector also has all its components at once, on the last axis.
        columns = {name: i for i, name in enumerate(names)} | grouped(names)
        return {
            row: {name: self._shaped(table[:, i][..., j]) for name, j in columns.items()}
            for row, i in self.bands.columns.items()
        }

    @cached_property
    def covariance(self) -> np.ndarray:
        """Covariance of the fluxes, ``(..., ports, ports)`` in the order of ``flux``.

        In a system each port has a row and a column for each component.
        """

        def correlation(_: Query, solution: Solution) -> np.ndarray:
            matrix = self.bands.equations.covariance(solution)[:, :ports, :ports]
            size = np.sqrt(np.maximum(np.einsum("nii->ni", matrix), np.finfo(float).tiny))
            matrix = np.clip(matrix / size[:, :, None] / size[:, None, :], -1, 1)
            return np.where(np.eye(ports, dtype=bool), 1.0, matrix)

        ports = len(self.flux) * self.bands.equations.wiring.scalars
        std = self.estimate.std[:, :ports]
        matrix = self._collect(correlation) * std[:, :, None] * std[:, None, :]
        return matrix.reshape(*self._shape, *matrix.shape[1:])

    @cached_property
    def _bounds(self) -> np.ndarray:
        squared = self._collect(lambda _, s: self.bands.equations.bounds(s).swapaxes(0, 1))
        # The theorem trusts the kernel. Where held-out solves or the inputs say not to, widen.
        ports = len(self.flux) * self.bands.equations.wiring.scalars
        widened = np.sqrt(squared[..., :ports]) * np.maximum(
            self.estimate.factor[:, None, :ports], 1
        )
        return np.maximum(widened, self.estimate.std[:, None, :ports])

    def _pieces(self) -> Iterator[tuple[Query, Solution]]:
        """The query solved in pieces that fit in cache."""
        if self._solution is not None:
            yield self._query, self._solution
            return
        rows = self.bands.rows_at_once
        for start in range(0, len(self._query.x), rows):
            piece = self._query.take(slice(start, start + rows))
            yield piece, self.bands.equations.solve(piece)

    def _collect(self, job: Callable[[Query, Solution], np.ndarray]) -> np.ndarray:
        return np.concatenate([job(*piece) for piece in self._pieces()])


class Single(Prediction):
    """The `Shortcut`'s answer. Whatever else is asked of it solves the circuit in full."""

    def __init__(self, bands: Bands, row: list[float], flux: np.ndarray, std: np.ndarray) -> None:
        self.bands, self._row, self._shape = bands, row, ()
        self._numbers = flux.tolist(), std.tolist()
        self.flux, self.std = (dict(zip(bands.labels, values)) for values in self._numbers)
        self.outputs, self.outside, self.warnings = {}, False, []

    def interval(self, port: str, level: float = 0.95) -> tuple[Any, Any]:
        """``(low, high)`` for a flux."""
        if (column := self.bands.columns.get(port)) is None:
            return super().interval(port, level)
        flux, half = self._numbers[0][column], quantile(level) * self._numbers[1][column]
        return flux - half, flux + half

    @cached_property
    def _whole(self) -> Prediction:
        x = np.array([self._row], dtype=float)
        return Prediction(self.bands, plain_query(self.bands.equations.wiring, x), ())

    def __getattr__(self, name: str) -> Any:
        if name not in ("estimate", "_query", "_solution"):
            raise AttributeError(f"'Prediction' object has no attribute {name!r}")
        return getattr(self._whole, name)


def shifted(prediction: Any, step: dict[str, float]) -> Any:
    """One query's answer after a change of some inputs so small that the tangent is exact."""
    other, values = copy.copy(prediction), prediction.flux | prediction.outputs
    for name, slopes in prediction.jacobian.items():
        values[name] += sum(slopes[key] * change for key, change in step.items())
    other.flux, other.outputs = ({k: values[k] for k in d} for d in (other.flux, other.outputs))
    return other
