"""The answer to a query."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dolfinx_whitneygp.circuit.answers.answer import Answer, Value
from dolfinx_whitneygp.circuit.bands.posterior import theorem_bounds
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.solve.sensitivity import by_inputs
from dolfinx_whitneygp.circuit.solve.task import Formula
from dolfinx_whitneygp.program.operations import Shape
from dolfinx_whitneygp.program.routine import Found


class Prediction(Answer):
    """Port fluxes with their uncertainty. Values are floats, or arrays shaped like the query.

    Attributes:
        flux: The outward total of each port.
        outputs: The value of each output.
        std: The calibrated posterior standard deviation of each of those, noise included.
        outside: Whether the query is outside what was trained.
        warnings: The reasons, in words; empty if there are none.
    """

    def __init__(self, engine: Engine, query: Query, shape: Shape, superposes: bool = True) -> None:
        """``superposes`` is False if the answer has a field that is nonlinear in the loads."""
        super().__init__(engine, engine.predict(query, superposes), shape)
        self._query = query

    def __repr__(self) -> str:
        if self._shape or self.engine.layout.components > 1:
            return f"<Prediction of {list(self.std)} for {self._shape} inputs; {self.warnings}>"
        rows = ", ".join(
            f"{k}: {v:.6g} +- {self.std[k]:.2g}" for k, v in (self.flux | self.outputs).items()
        )
        return f"<Prediction {rows}{''.join('; ' + w for w in self.warnings)}>"

    @property
    def source(self) -> Value:
        """The integral of all sources and reactions, which the fluxes sum to."""
        return self._by_component(self._table("source"))

    @property
    def bound(self) -> dict[str, Value]:
        """For each port, the root of the theorem's bound on the mean squared error."""
        return self._named(self._bounds[:, 0])

    @property
    def bound_diagonal(self) -> dict[str, Value]:
        """The same from the bound's looser, diagonal form."""
        return self._named(self._bounds[:, 1])

    @cached_property
    def jacobian(self) -> dict[str, dict[str, Value]]:
        """``jacobian[port or output][name]``: by a parameter, a port's entry or ``"source"``."""
        return self._by_input(self._evaluate(by_inputs)["jacobian"])

    @cached_property
    def covariance(self) -> np.ndarray:
        """Covariance of the fluxes, ``(..., ports, ports)`` in the order of ``flux``.

        In a system each port has a row and a column for each component.
        """
        ports = self.engine.layout.boundary
        matrix = self._evaluate(self.engine.covariance)["covariance"][:, ports, ports]
        size = np.sqrt(np.maximum(np.einsum("nii->ni", matrix), np.finfo(float).tiny))
        correlation = np.clip(matrix / size[:, :, None] / size[:, None, :], -1, 1)
        correlation = np.where(np.eye(ports.stop, dtype=bool), 1.0, correlation)
        std = self.band.std[:, ports]
        matrix = correlation * std[:, :, None] * std[:, None, :]
        return matrix.reshape(*self._shape, *matrix.shape[1:])

    @cached_property
    def _bounds(self) -> np.ndarray:
        ports = self.engine.layout.boundary
        bounds = np.sqrt(self._evaluate(theorem_bounds)["bounds"][..., ports])
        # The theorem trusts the kernel. Where held-out solves or the inputs say not to, widen.
        widened = bounds * np.maximum(self.band.factor[:, None, ports], 1)
        return np.maximum(widened, self.band.std[:, None, ports])

    def _evaluate(self, formula: Formula) -> Found:
        """Another formula of the same solutions."""
        return self.engine.solver.evaluate(
            formula, self.answers.solved, tuple(self._query.profiles)
        )
