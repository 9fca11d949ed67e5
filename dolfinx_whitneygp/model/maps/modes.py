"""Fields that are fixed vectors times the state: ``u = sum_i v_i phi_i``, plus any lifts."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.coarse.solutions import SolutionBasis
from dolfinx_whitneygp.coarse.time_basis import TimeBasis
from dolfinx_whitneygp.fine.conditions import Conditions
from dolfinx_whitneygp.fine.physics.files.storage import describe_form
from dolfinx_whitneygp.model.maps.field_map import FieldMap, Solved, Stored, query_of_form

_RESOLVED = 1e-10  # of a field's range: the basis holds solves no better, which no residual shows


class FormModes(FieldMap):
    """The modes and the lifts of the form's circuit, on the form's own space.

    Args:
        basis: The vectors.
        timed: Whether the circuit steps in time.
    """

    def __init__(self, basis: SolutionBasis, timed: bool = False) -> None:
        self.basis = basis
        self.form = basis.form
        self.space = basis.form.space
        self.history = TimeBasis.of(basis) if timed else None

    def query(self, engine: Engine, given: Conditions) -> Query:
        return query_of_form(given)

    def values(self, solved: Solved) -> np.ndarray:
        return self.basis.form.averages @ self.basis.solved(solved.state, solved.x)

    def deviation(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        calibration = self.basis.parts.calibration
        assert calibration is not None
        size = solved.state_deviation * calibration(solved.point.coordinates, solved.excess)
        own = np.maximum(size, calibration.least(solved.excess))[0] * self.basis.profile
        return np.hypot(own, (solved.untrained + _RESOLVED) * self.spans(values))

    def dofs(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        return self.basis.solved(solved.state, solved.x)

    def flux(self, solved: Solved, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.basis.form.fluxes(self.dofs(solved, values), solved.x[0])

    def partitions(self, engine: Engine, given: Conditions) -> np.ndarray:
        return self.basis.partitions()

    def stored(self) -> Stored:
        basis = self.basis
        physics, arrays = describe_form(
            basis.form, basis.vectors, (), basis.histories, basis.places
        )
        arrays["deviations"] = self.basis.profile.reshape(self.components, -1)
        return Stored({"physics": physics, "solutions": self.basis.parts}, arrays)


class RunModes(FieldMap):
    """The modes of runs, for a circuit from data alone."""

    def __init__(self, basis: TimeBasis) -> None:
        self.basis = self.history = basis
        self.form = basis.form
        self.space = basis.space

    @property
    def has_flux(self) -> bool:
        return False

    def query(self, engine: Engine, given: Conditions) -> Query:
        if given.profiles:
            raise TypeError("A model of runs takes one number for each input.")
        return Query(given.numbers[None])

    def values(self, solved: Solved) -> np.ndarray:
        return self.basis.cells(solved.state @ self.basis.vectors)

    def dofs(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        if self.form is None:
            return super().dofs(solved, values)
        return solved.state @ self.basis.vectors

    def deviation(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        own = solved.state_deviation * solved.band.factor[0, 0] * self.basis.profile
        return np.hypot(own, solved.untrained * self.spans(values))

    def stored(self) -> Stored:
        profile = self.basis.profile.reshape(self.components, -1)
        if self.form is None:
            return Stored({}, {"modes": self.basis.vectors, "deviations": profile})
        physics, arrays = describe_form(self.form, self.basis.vectors)
        return Stored({"physics": physics}, arrays | {"deviations": profile})
