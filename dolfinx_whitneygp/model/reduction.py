"""The circuit, with the maps between it and the mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs import Query
from dolfinx_whitneygp.circuit.queries import check_rows, plain_query
from dolfinx_whitneygp.coarse.basis import Basis
from dolfinx_whitneygp.coarse.profiles import Profiles
from dolfinx_whitneygp.coarse.solutions import SolutionBasis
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
        basis: The partitions, unless the circuit is the form's.
        profiles: Reduces inputs that vary in space.
        flux_modes: The modes of the fine flux, ``(modes, facets)``.
        results: What else the fit found.
        solutions: With physics, the solution on the user's own space.
    """

    space: FineSpace
    circuit: Circuit
    basis: Basis | None
    profiles: Profiles
    flux_modes: np.ndarray
    results: FitResults
    solutions: SolutionBasis | None

    def read(self, parameters: Any, boundary: Any, source: Any) -> Conditions:
        """The user's inputs, checked."""
        given = read_conditions(self.space, self.circuit.parameters, parameters, boundary, source)
        check_rows(self.circuit.bands.inputs, given.numbers[None])
        return given

    def query(self, given: Conditions) -> Query:
        """One row for the circuit."""
        wiring = self.circuit.bands.equations.wiring
        if self.solutions is None:
            return self.profiles.query(self.space, given, wiring.known.terminals)
        if given.profiles or given.numbers[-1]:
            raise ValueError(
                "This model has its sources and its profiles in its form, so a query takes no "
                "source, and one number for each port. To vary one, declare its Constant."
            )
        return plain_query(wiring, given.numbers[None])

    def partitions(self, given: Conditions) -> np.ndarray:
        """W, mixed with the uniform partition if it has negative entries. That keeps its span."""
        if self.basis is None:
            assert self.solutions is not None
            return self.solutions.partitions()
        W = self.basis(self.circuit.bands.inputs.points(self.query(given).x))
        lift = max(-extent(self.space.comm, W)[0].min(), 0)
        return (W + lift) / (1 + lift * len(W))
