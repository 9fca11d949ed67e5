"""Fields on a partition of unity W that follows the inputs: ``u = offset + sum_i v_i W_i(x)``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.readouts import scale_at
from dolfinx_whitneygp.coarse.basis import Basis
from dolfinx_whitneygp.coarse.profiles import Profiles
from dolfinx_whitneygp.coarse.shapes import ShapeBasis
from dolfinx_whitneygp.coarse.solutions import SolutionBasis
from dolfinx_whitneygp.files.container import Columns
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions
from dolfinx_whitneygp.fine.physics.files.storage import describe_form
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.model.maps.field_map import FieldMap, Solved, Stored, query_of_form
from dolfinx_whitneygp.parallel import extent, total


class FluxModes(NamedTuple):
    """The fine flux over the factor s, as regressed coefficients of modes ``(modes, facets)``."""

    regression: Regression
    modes: np.ndarray


@dataclass
class PartitionMap(FieldMap):
    """What all maps on partitions share.

    Attributes:
        space: The fine space.
        basis: The partitions.
        conductivity: That of the two-point flux from which a flux field starts.
    """

    space: FineSpace
    basis: Basis | ShapeBasis
    conductivity: float

    @property
    def superposes(self) -> bool:
        return self.basis.superposes

    def values(self, solved: Solved) -> np.ndarray:
        return solved.engine.inputs.offset(solved.x)[0] + self._field(solved)

    def deviation(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        own = self.basis.deviation(solved.point, solved.excess)
        return np.hypot(own, solved.untrained * solved.engine.equations.unit)

    def flux(self, solved: Solved, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        given = solved.given
        sources = (given.numbers[-1] + given.profiles.get(SOURCE, 0.0)) * self.space.volumes
        s = scale_at(solved.engine.equations.logarithm, solved.point)[0, 0]
        return s * self._unscaled_flux(solved, values), sources

    def partitions(self, engine: Engine, given: Conditions) -> np.ndarray:
        """W, blended with the uniform partition if it has negative entries. That keeps its span."""
        W = self.basis(engine.inputs.points(self.query(engine, given).x))
        lift = max(-extent(self.space.comm, W)[0].min(), 0)
        return (W + lift) / (1 + lift * len(W))

    def _field(self, solved: Solved) -> np.ndarray:
        """The cell values less the offset."""
        return solved.state @ self.basis(solved.point)

    def _unscaled_flux(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        """The two-point flux. A port without a Dirichlet value has the mean of its cells."""
        fine = self.space.complex
        weighted = fine.matrices.left(values) * fine.matrices.areas
        integrals = total(self.space.comm, [weighted[dofs].sum() for dofs in fine.port_dofs])
        traces = integrals / fine.areas
        for i, (name, port) in enumerate(self.space.ports.items()):
            if port.kind == "value" and not port.resistance:
                traces[i] = solved.given.numbers[solved.engine.inputs.names.index(name)]
        return self.conductivity * fine.laplacian.flux(values, traces)


@dataclass
class MeshPartitions(PartitionMap):
    """Partitions on one mesh.

    Attributes:
        profiles: Reduces inputs that vary in space.
        flux_modes: The fine flux, if flux fields were given.
        solutions: With physics, the regressed solution on the user's own space.
    """

    basis: Basis
    profiles: Profiles
    flux_modes: FluxModes | None = None
    solutions: SolutionBasis | None = None

    def __post_init__(self) -> None:
        self.form = self.solutions.form if self.solutions else None

    def query(self, engine: Engine, given: Conditions) -> Query:
        if self.solutions:
            return query_of_form(given)
        return self.profiles.query(self.space, given, len(engine.layout.free_terminals))

    def dofs(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        if self.solutions is None:
            return super().dofs(solved, values)
        return self.solutions.regressed(solved.point, solved.x, values)

    def flux(self, solved: Solved, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.form and self.form.terms:
            return self.form.fluxes(self.dofs(solved, values), solved.x[0])
        return super().flux(solved, values)

    def stored(self) -> Stored:
        basis = self.basis
        profiles = self.profiles
        tree: dict[str, object] = {
            "basis": basis.parts,
            "profiles": [profiles.usual, profiles.unit_flux],
        }
        arrays: dict[str, Columns] = {
            "modes": basis.modes,
            "queries": basis.queries,
            "deviations": basis.deviations,
        }
        if self.solutions:
            tree["physics"], more = describe_form(self.solutions.form, self.solutions.vectors)
            tree["solutions"] = self.solutions.parts
            arrays |= more
        if self.flux_modes:
            tree["flux"], arrays["flux"] = self.flux_modes
        for index, location in enumerate([*self.space.ports, SOURCE]):
            arrays[f"shapes.{index}"] = profiles.shapes.get(location, [])
            arrays[f"effects.{index}"] = profiles.effects.get(location, [])
        return Stored(tree, arrays)

    def _field(self, solved: Solved) -> np.ndarray:
        return self.basis.field(solved.point, solved.state)

    def _unscaled_flux(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        if self.flux_modes is None:
            return super()._unscaled_flux(solved, values)
        return self.flux_modes.regression.mean(solved.point)[0] @ self.flux_modes.modes
