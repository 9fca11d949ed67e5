"""The circuit, with the maps between it and the mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs import Query
from dolfinx_whitneygp.circuit.queries import check_rows
from dolfinx_whitneygp.coarse.basis import Basis
from dolfinx_whitneygp.coarse.profiles import Profiles
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine.conditions import Conditions, read_conditions
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.parallel import extent


@record("Extras")
@dataclass
class FitResults:
    """What a fit found besides the circuit and the basis.

    Attributes:
        info: What training chose and measured.
        history: The losses of each stage.
        kernels: The kernels that each search found.
        flux_regression: Regresses the fine flux, if flux fields were given.
    """

    info: dict[str, Any]
    history: dict[str, np.ndarray]
    kernels: dict[str, Any]
    flux_regression: Regression | None


@dataclass
class Reduction:
    """All that a `Surrogate` holds. Its methods are collective.

    Attributes:
        space: The fine space.
        circuit: The circuit.
        basis: The partitions.
        profiles: Reduces inputs that vary in space.
        flux_modes: The modes of the fine flux, ``(modes, facets)``.
        results: What else the fit found.
    """

    space: FineSpace
    circuit: Circuit
    basis: Basis
    profiles: Profiles
    flux_modes: np.ndarray
    results: FitResults

    def read(self, parameters: Any, boundary: Any, source: Any) -> Conditions:
        """The user's inputs, checked."""
        given = read_conditions(self.space, self.circuit.parameters, parameters, boundary, source)
        check_rows(self.circuit.bands.inputs, given.numbers[None])
        return given

    def query(self, given: Conditions) -> Query:
        """One row for the circuit."""
        terminals = len(self.circuit.bands.equations.wiring.diffusion.mean)
        return self.profiles.query(self.space, given, terminals)

    def partitions(self, given: Conditions) -> np.ndarray:
        """W, mixed with the uniform partition if it has negative entries. That keeps its span."""
        W = self.basis(self.circuit.bands.inputs.points(self.query(given).x))
        lift = max(-extent(self.space.comm, W)[0].min(), 0)
        return (W + lift) / (1 + lift * len(W))
