"""The answer to a query."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.recovery.inputs import Query
from dolfinx_whitneygp.recovery.solve import Solution

if TYPE_CHECKING:
    from dolfinx_whitneygp.circuit import Circuit

_NORMAL = NormalDist()
_SINGULAR = 0.01
_LARGEST_LOG = 25.0


class Prediction:
    """Port fluxes with their uncertainty. Values are floats, or arrays shaped like the query.

    Attributes:
        flux: The outward total of each port.
        std: Its calibrated posterior standard deviation, noise included.
        outside: Whether the query is outside what was trained.
        warnings: The reasons, in words; empty if there are none.
    """

    def __init__(self, circuit: Circuit, query: Query, shape: tuple[int, ...]) -> None:
        self._circuit, self._query, self._shape = circuit, query, shape
        self._ports = list(circuit._inputs.ports)
        self._reasons: dict[str, None] = {}
        #: A query of one piece keeps its solution. A large batch's would take too much memory.
        self._solution = None
        if len(query.x) <= circuit._rows_at_once:
            self._solution = circuit._equations.solve(query)
        parts = [self._answer(*piece) for piece in self._pieces()]
        joined = parts[0] if len(parts) == 1 else [np.concatenate(part) for part in zip(*parts)]
        self._state, self._flux, self._linear, self._factor, self._guess, outside = joined[:6]
        #: On a logarithmic scale: the fluxes' derivative by log s, and its standard deviation.
        self._logs = joined[6:]
        self._std = self._linear
        if self._logs:
            self._std = np.hypot(self._linear, self._logs[0] * self._logs[1])
        self.flux, self.std = self._named(self._flux), self._named(self._std)
        self.outside = outside.reshape(shape) if shape else bool(outside[0])
        self.warnings = list(self._reasons)

    def __repr__(self) -> str:
        if self._shape:
            return f"<Prediction of {self._ports} for {self._shape} inputs; {self.warnings}>"
        rows = ", ".join(f"{k}: {v:.6g} +- {self.std[k]:.2g}" for k, v in self.flux.items())
        return f"<Prediction {rows}{''.join('; ' + w for w in self.warnings)}>"

    def interval(self, port: str, level: float = 0.95) -> tuple[Any, Any]:
        """``(low, high)`` for a port's flux. On a logarithmic scale it is not symmetric."""
        check_names("ports", {port: 0}, self._ports, complete=False)
        if not 0 < level < 1:
            raise ValueError(f"level={level} must be a probability between 0 and 1, such as 0.95.")
        z, i = _NORMAL.inv_cdf((1 + level) / 2), self._ports.index(port)
        flux, down = self._flux[:, i], z * self._linear[:, i]
        up = down
        if self._logs:
            slope, deviation = (part[:, i] for part in self._logs)
            reach = np.minimum(z * deviation, _LARGEST_LOG) * np.sign(slope)
            down, up = (np.hypot(down, slope * np.expm1(r)) for r in (-reach, reach))
        return self._shaped(flux - down), self._shaped(flux + up)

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
        """``jacobian[port][name]``: by a parameter, a port's entry or ``"source"``."""
        names, derivative = self._circuit._inputs.names, self._circuit._equations.derivative
        table = self._collect(
            lambda q, s: np.stack([derivative(q, s, i) for i in range(len(names))], 2)
        )
        return {port: self._named(table[:, i], names) for i, port in enumerate(self._ports)}

    @cached_property
    def covariance(self) -> np.ndarray:
        """Covariance of the fluxes, ``(..., ports, ports)`` in the order of ``flux``."""

        def correlation(_: Query, solution: Solution) -> np.ndarray:
            matrix = self._circuit._equations.covariance(solution)
            size = np.sqrt(np.maximum(np.einsum("nii->ni", matrix), np.finfo(float).tiny))
            matrix = np.clip(matrix / size[:, :, None] / size[:, None, :], -1, 1)
            return np.where(np.eye(len(self._ports), dtype=bool), 1.0, matrix)

        matrix = self._collect(correlation) * self._std[:, :, None] * self._std[:, None, :]
        return matrix.reshape(*self._shape, *matrix.shape[1:])

    @cached_property
    def _bounds(self) -> np.ndarray:
        squared = self._collect(lambda _, s: self._circuit._equations.bounds(s).swapaxes(0, 1))
        # The theorem trusts the kernel. Where held-out solves or the inputs say not to, widen.
        widened = np.sqrt(squared) * np.maximum(self._factor, 1)[:, None]
        return np.maximum(widened, self._std[:, None])

    def _moved(self, change: np.ndarray) -> Prediction:
        """This answer with its fluxes changed by an amount too small to matter to the rest."""
        other = copy.copy(self)
        other._flux = self._flux + change
        other.flux = other._named(other._flux)
        return other

    def _pieces(self) -> Iterator[tuple[Query, Solution]]:
        """The query solved in pieces that fit in cache."""
        if self._solution is not None:
            yield self._query, self._solution
            return
        rows = self._circuit._rows_at_once
        for start in range(0, len(self._query.x), rows):
            piece = self._query.take(slice(start, start + rows))
            yield piece, self._circuit._equations.solve(piece)

    def _collect(self, job: Callable[[Query, Solution], np.ndarray]) -> np.ndarray:
        return np.concatenate([job(*piece) for piece in self._pieces()])

    def _answer(self, query: Query, solution: Solution) -> tuple[np.ndarray, ...]:
        circuit, inputs = self._circuit, self._circuit._inputs
        equations, setting, x = circuit._equations, solution.setting, query.x
        excess = None if inputs.within(x) else inputs.excess(x)
        factor = circuit._calibration(setting.site.points.coordinates, excess)
        linear = np.sqrt(equations.variance(solution)) * factor
        linear = np.maximum(linear, circuit._calibration.round_off * setting.factor)

        # What training never varied cannot be learnt. The circuit answers by diffusion alone,
        # and the band allows for that answer being wrong by its own size.
        drives, s = x[:, len(inputs.parameters) :] - inputs.centre, setting.factor[:, 0]
        drift = drives @ inputs.unseen
        guess = np.sqrt(np.vecdot(drift, drift)) * s + query.unseen
        outside = guess > 1e-9 * equations.wiring.size * s
        least: Any = 0.0
        if excess is not None or equations.law.uses_states or np.count_nonzero(outside):
            excess = np.zeros_like(x) if excess is None else excess
            size = np.abs(solution.flux).max(1)
            unseen = outside & (guess > 1e-9 * size)
            guess = guess * unseen + size * excess[:, circuit._frozen].sum(1)
            least = circuit._calibration.least(excess)
            if equations.logarithm is None:
                linear = np.maximum(linear, least)
            linear = np.hypot(linear, guess[:, None])
            linear[:, equations.wiring.fixed] = 0
            beyond = excess > (circuit._linear_margins if self._is_linear() else circuit._margins)
            singular = equations.stability(solution) < _SINGULAR
            outside = beyond.any(1) | unseen | singular
            self._explain(beyond, unseen & ~beyond.any(1), singular)
        answer = solution.state, solution.flux, linear, factor, guess, outside
        if equations.logarithm is None:
            return answer
        slope, deviation = equations.scale_uncertainty(solution)
        return *answer, slope, np.maximum(deviation * factor, least / equations.wiring.sizes)

    def _is_linear(self) -> bool:
        """Whether all that this prediction holds was found linear in the drives."""
        return self._circuit._is_linear

    def _explain(self, beyond: np.ndarray, unseen: np.ndarray, singular: np.ndarray) -> None:
        inputs, reasons = self._circuit._inputs, []
        for i in np.flatnonzero(beyond[:, : len(inputs.names)].any(0)):
            name, low, high = inputs.names[i], inputs.low[i], inputs.high[i]
            if i in inputs.varying:
                reasons.append(f"{name!r} is outside its training range [{low:.6g}, {high:.6g}].")
            else:
                reasons.append(f"{name!r} never varied in training: it was always {low:.6g}.")
        if beyond[:, len(inputs.names) :].any():
            reasons.append("A source or a value varies in space by more than any in training.")
        if unseen.any():
            reasons.append("Boundary values or source have a pattern that training never saw.")
        if singular.any():
            reasons.append("The circuit is nearly singular: the learnt law cancels the diffusion.")
        self._reasons |= dict.fromkeys(reasons)

    def _shaped(self, values: np.ndarray) -> Any:
        return values.reshape(self._shape) if self._shape else float(values[0])

    def _named(self, table: np.ndarray, names: list[str] | None = None) -> dict[str, Any]:
        columns = table.T.reshape(-1, *self._shape).copy() if self._shape else table[0].tolist()
        return dict(zip(names or self._ports, columns))
