"""The circuit, with the maps between it and the mesh."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs import Query
from dolfinx_whitneygp.circuit.queries import check_rows, plain_query
from dolfinx_whitneygp.coarse.basis import Basis
from dolfinx_whitneygp.coarse.profiles import Profiles
from dolfinx_whitneygp.coarse.shapes import ShapeBasis
from dolfinx_whitneygp.coarse.solutions import SolutionBasis
from dolfinx_whitneygp.coarse.time_basis import TimeBasis
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine.complex import as_function
from dolfinx_whitneygp.fine.conditions import Conditions, read_conditions
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.shapes import conform, is_same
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
        time_basis: The fields of runs in time.
    """

    space: FineSpace
    circuit: Circuit
    basis: Basis | ShapeBasis | None
    profiles: Profiles
    flux_modes: np.ndarray
    results: FitResults
    solutions: SolutionBasis | None
    time_basis: TimeBasis | None = None

    def on(self, space: FineSpace | None) -> Reduction:
        """The model on a query's space, which can only be its own."""
        if space is not None and not is_same(conform(space, self.space, "model"), self.space):
            why = "has its physics" if self.solutions else "was trained"
            raise ValueError(
                f"This model {why} on one mesh, and space= has another mesh or other facets. To "
                "predict on new meshes, add each solve with its own space=, without physics."
            )
        return self

    def check_meshes(self, data: Dataset) -> None:
        """Raise ValueError unless the model gives fields on the dataset's meshes."""
        space, theirs = self.space, data.space
        if data.shaped or theirs.mesh is not space.mesh or set(theirs.ports) != set(space.ports):
            raise ValueError(
                "The dataset is on another mesh, or has other ports, than the model. "
                "Build or load it with the model's space."
            )

    def of_solve(self, data: Dataset, index: int) -> Reduction:
        """The model on the cells of one solve of such a dataset."""
        return self

    def meshed(self) -> AbstractContextManager[Reduction]:
        """A model of `of_solve`, with a space on its cells."""
        return nullcontext(self)

    @property
    def volumes(self) -> np.ndarray:
        """The measures of the cells that the basis is on."""
        return self.space.volumes

    def read(self, parameters: Any, boundary: Any, source: Any) -> Conditions:
        """The user's inputs, checked."""
        inputs = self.circuit.bands.inputs
        given = read_conditions(
            self.space, inputs.parameters, parameters, boundary, source, ports=inputs.driven
        )
        check_rows(inputs, given.numbers[None])
        return given

    def query(self, given: Conditions) -> Query:
        """One row for the circuit."""
        wiring = self.circuit.bands.equations.wiring
        if self.solutions is None and self.time_basis is not None:
            if given.profiles:
                raise TypeError("A model of runs takes one number for each input.")
            return plain_query(wiring, given.numbers[None])
        if self.solutions is None:
            return self.profiles.query(self.space, given, wiring.known.terminals)
        if given.profiles or given.numbers[-1]:
            raise ValueError(
                "This model has its sources and its profiles in its form, so a query takes no "
                "source, and one number for each port. To vary one, declare its Constant."
            )
        return plain_query(wiring, given.numbers[None])

    def on_cells(self, values: np.ndarray, name: str) -> Any:
        """A Function from cell values, scalar after scalar: on ``space.Q``, or its vector twin."""
        space, count = self.space, self.circuit.bands.equations.wiring.scalars
        if count > 1 and ("cells", count) not in space.complex.forms:
            space.complex.forms["cells", count] = dolfinx.fem.functionspace(
                space.mesh, ("DG", 0, (count,))
            )
        V = space.Q if count == 1 else space.complex.forms["cells", count]
        return as_function(V, values.reshape(count, -1).T.ravel(), name)

    def spans(self, values: np.ndarray) -> np.ndarray:
        """For each of such values, the range of its scalar over the domain."""
        count, cells = self.circuit.bands.equations.wiring.scalars, len(self.space.volumes)
        low, high = extent(self.space.comm, values.reshape(count, cells))
        return np.repeat(high - low, cells)

    def partitions(self, given: Conditions) -> np.ndarray:
        """W, mixed with the uniform partition if it has negative entries. That keeps its span."""
        if self.basis is None:
            if self.solutions is None:
                raise ValueError("A model of runs from data alone has modes, and no partitions.")
            return self.solutions.partitions()
        W = self.basis(self.circuit.bands.inputs.points(self.query(given).x))
        lift = max(-extent(self.space.comm, W)[0].min(), 0)
        return (W + lift) / (1 + lift * len(W))
