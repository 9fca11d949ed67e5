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
    """The steady fluxes and outputs with their uncertainty, as ``predict`` returns them.

    For a query of numbers each value is a float. For a batch it is an array of the shape that the
    inputs broadcast to. In a system, fluxes have one more axis, the last, for the components.
    ``interval`` gives the band of a flux or an output.

    Attributes:
        flux: The outward total of each port, by name.
        outputs: The value of each output, by name.
        std: The calibrated standard deviation of each flux and output, by name. With noisy data it
            is that of a new measurement.
        outside: Whether the query is outside what was trained; for a batch, an array.
        warnings: The reasons for that, as a list of sentences. It is empty if there are none.
    """

    def __init__(self, engine: Engine, query: Query, shape: Shape, superposes: bool = True) -> None:
        """``superposes`` is False if the answer has a field that is nonlinear in the loads."""
        super().__init__(engine, engine.predict(query, superposes), shape)
        self._query = query

    def __repr__(self) -> str:
        if self._shape or self.engine.layout.components > 1:
            return f"<Prediction of {list(self.std)} for {self._shape} inputs; {self.warnings}>"
        values = self.flux | self.outputs
        rows = ", ".join(f"{k}: {v:.6g} +- {self.std[k]:.2g}" for k, v in values.items())
        return f"<Prediction {rows}{''.join('; ' + w for w in self.warnings)}>"

    @property
    def source(self) -> Value:
        """The integral of all sources and reactions, which the fluxes sum to.

        In a system it has an entry for each component.
        """
        return self._by_component(self._table("source"))

    @property
    def bound(self) -> dict[str, Value]:
        """For each port, the root of the paper's bound on the mean squared error of its flux.

        The theorem needs the norm of the true flux law, for which that of the learnt one stands
        in. So this is an estimate and no guarantee. It is never below ``std``.
        """
        return self._named(self._bounds[:, 0])

    @property
    def bound_diagonal(self) -> dict[str, Value]:
        """For each port, the root of the looser, diagonal form of the theorem's ``bound``."""
        return self._named(self._bounds[:, 1])

    @cached_property
    def jacobian(self) -> dict[str, dict[str, Value]]:
        """The derivatives of the fluxes and outputs, as ``jacobian[port or output][name]``.

        ``name`` is a parameter, a port's entry, or ``"source"`` (``"source_density"`` if that name
        is taken). An input that is a vector is there by its entries, such as ``"k[0]"``, and also
        whole, with the entries on a last axis. The derivatives have no band.
        """
        return self._by_input(self._evaluate(by_inputs)["jacobian"])

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the ports' fluxes, ``(..., ports, ports)`` in the order of ``flux``.

        Its diagonal is the square of ``std``. In a system each port has a row and a column for each
        component.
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
        """The roots of the full and the diagonal bound, ``(rows, 2, ports)``."""
        ports = self.engine.layout.boundary
        bounds = np.sqrt(self._evaluate(theorem_bounds)["bounds"][..., ports])
        # The theorem trusts the kernel. Where held-out solves or the inputs say not to, widen.
        widened = bounds * np.maximum(self.band.factor[:, None, ports], 1)
        return np.maximum(widened, self.band.std[:, None, ports])

    def _evaluate(self, formula: Formula) -> Found:
        """Another formula of the same solutions."""
        profiles = tuple(self._query.profiles)
        return self.engine.solver.evaluate(formula, self.answers.solved, profiles)
