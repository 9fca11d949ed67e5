"""The trained model on its mesh, and its file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_whitneygp import container
from dolfinx_whitneygp.circuit import STORED, Circuit, Profile, announce
from dolfinx_whitneygp.coarse.partitions import Partitioning
from dolfinx_whitneygp.coarse.sparse import CoarseOperators
from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.field_prediction import FieldPrediction
from dolfinx_whitneygp.fine import conditions, sharding
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collecting, collective, extent
from dolfinx_whitneygp.recovery.inputs import Query
from dolfinx_whitneygp.recovery.posterior import Regression
from dolfinx_whitneygp.report import Report
from dolfinx_whitneygp.training.basis import Basis, BasisParts, Link, Network, Responses
from dolfinx_whitneygp.training.coarsen import Profiles

Values = Mapping[str, Any] | None


@dataclass
class Extras:
    """Small parts of a model besides its circuit and its basis.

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


#: The dataclasses of a stored model. Their names and fields are part of the file format.
_STORED = (*STORED, Extras, BasisParts, Responses, Link, Partitioning, Network)


class Surrogate:
    """A trained model, from `fit` or `load`.

    Attributes:
        space: The fine space.
        info: What training chose, and its errors on held-out solves.
        history: The losses of each stage of training, by name.
    """

    def __init__(
        self,
        space: FineSpace,
        circuit: Circuit,
        basis: Basis,
        profiles: Profiles,
        flux_modes: np.ndarray,
        extras: Extras,
    ) -> None:
        self.space, self.info, self.history = space, extras.info, extras.history
        self._circuit, self._basis, self._profiles = circuit, basis, profiles
        self._flux_modes, self._extras = flux_modes, extras

    def __repr__(self) -> str:
        return f"<Surrogate {self.info}>"

    def predict(
        self, *, parameters: Values = None, boundary: Values = None, source: Any = None
    ) -> FieldPrediction:
        """Fluxes, bands and fields for one set of inputs, given as in `Dataset.add`. Collective.

        Raises:
            ConvergenceError: If the circuit has no solution that Newton's method finds.

        Warns:
            ExtrapolationWarning: If the inputs are outside what was trained.
        """
        return announce(self._predict(self._read(parameters, boundary, source)))

    def compile(self) -> Circuit:
        """The circuit alone, which gives the same fluxes and bands without the mesh."""
        return self._circuit

    def reduce(self, function: Any, *, port: str | None = None) -> Profile:
        """A source, or the value along ``port``, in a form that a `Circuit` takes. Collective."""
        if port is not None:
            check_names("ports", {port: 0}, conditions.driven(self.space), complete=False)
        site = port or SOURCE
        mean, rest = conditions.profile(self.space, site, function)
        given = Conditions(np.zeros(len(self._circuit._inputs.names)), {})
        if rest is not None:
            given.profiles[site] = rest
        return Profile(site, mean, self._query(given))

    def partitions(
        self, *, parameters: Values = None, boundary: Values = None, source: Any = None
    ) -> list[Any]:
        """The partition of unity at these inputs, as Functions on ``space.Q``. Collective."""
        W = self._weights(self._read(parameters, boundary, source))
        return [self.space._function(self.space.Q, w, f"partition_{i}") for i, w in enumerate(W)]

    def operators(
        self,
        *,
        parameters: Values = None,
        boundary: Values = None,
        source: Any = None,
        drop: float = 1e-6,
    ) -> CoarseOperators:
        """The coarse operators at these inputs, as sparse PETSc matrices. Collective.

        An edge is dropped if the norm of its form is below ``drop`` times the largest among the
        interior edges, or among those of its port.
        """
        given = self._read(parameters, boundary, source)
        return CoarseOperators(self.space, self._weights(given), given, drop)

    def validate(self, data: Dataset) -> Report:
        """Compare with solves that training did not see. Collective."""
        return Report(self, data)

    def save(self, path: container.PathLike) -> None:
        """Write the model to one file, atomically. Collective."""
        basis, profiles, circuit = self._basis, self._profiles, self._circuit
        about, arrays = sharding.describe(self.space, facets=len(self._flux_modes) > 0)
        arrays |= {"modes": basis.modes, "queries": basis.queries, "deviations": basis.deviations}
        arrays["flux"] = self._flux_modes
        for index, site in enumerate([*self.space.ports, SOURCE]):
            arrays[f"shapes.{index}"] = profiles.shapes.get(site, [])
            arrays[f"effects.{index}"] = profiles.effects.get(site, [])
        tree = {
            "space": about,
            "circuit": [circuit._equations, circuit._calibration],
            "basis": basis.parts,
            "profiles": [profiles.usual, profiles.worth],
            "info": self.info,
            "extras": self._extras,
        }
        container.write(path, "model", tree, arrays, self.space.comm)

    def _read(self, parameters: Values, boundary: Values, source: Any) -> Conditions:
        names = self._circuit.parameters
        given = conditions.read_conditions(self.space, names, parameters, boundary, source)
        self._circuit._check(given.numbers[None])
        return given

    def _query(self, given: Conditions) -> Query:
        terminals = len(self._circuit._equations.wiring.diffusion.mean)
        return self._profiles.query(self.space, given, terminals)

    def _predict(self, given: Conditions) -> FieldPrediction:
        query = self._query(given)
        with collective(self.space.comm):
            return FieldPrediction(self, query, given)

    def _weights(self, given: Conditions) -> np.ndarray:
        """W, mixed with the uniform partition if it has negative entries. That keeps its span."""
        W = self._basis(self._circuit._inputs.points(self._query(given).x))
        lift = max(-extent(self.space.comm, W)[0].min(), 0)
        return (W + lift) / (1 + lift * len(W))


def load(path: container.PathLike, space: FineSpace) -> Surrogate:
    """Read a model, on any number of ranks. Collective.

    Args:
        path: The file.
        space: A space with the mesh and the ports that the model was trained on.
    """
    if not isinstance(space, FineSpace):
        raise TypeError(f"load needs the model's FineSpace, not {type(space).__name__}.")
    with collecting(space.comm), collective(space.comm):
        file = container.Reader(path, ["model"])
    shards = sharding.Shards(file, space)
    space = shards.space
    with collective(space.comm), file.parsing():
        profiles = Profiles({}, {}, *file.tree(key="profiles"))
        for index, site in enumerate([*space.ports, SOURCE]):
            for name, target in (("shapes", profiles.shapes), ("effects", profiles.effects)):
                if len(array := shards.read(f"{name}.{index}", sharding.rows_of(space, site))):
                    target[site] = array
        on_cells = (shards.read(name, "cells") for name in ("modes", "queries", "deviations"))
        basis = Basis(space, file.tree(_STORED, "basis"), *on_cells)
        extras = file.tree(_STORED, "extras")
        modes = shards.read("flux", "facets") if extras.flux_regression else np.zeros((0, 0))
        return Surrogate(space, Circuit._read(file), basis, profiles, modes, extras)
