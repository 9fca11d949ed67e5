"""The trained model on its mesh, and its file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from dolfinx_whitneygp.circuit.answer import announce
from dolfinx_whitneygp.circuit.compiled import Circuit, read_circuit, stored
from dolfinx_whitneygp.circuit.projection import Projection
from dolfinx_whitneygp.circuit.queries import Profile
from dolfinx_whitneygp.circuit.simulation import read_run
from dolfinx_whitneygp.coarse.basis import Basis
from dolfinx_whitneygp.coarse.defaults import plain_torch
from dolfinx_whitneygp.coarse.profiles import Profiles
from dolfinx_whitneygp.coarse.shapes import ShapeBasis
from dolfinx_whitneygp.coarse.solutions import SolutionBasis
from dolfinx_whitneygp.coarse.sparse import CoarseOperators
from dolfinx_whitneygp.coarse.time_basis import TimeBasis
from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.files import container
from dolfinx_whitneygp.fine import conditions, sharding
from dolfinx_whitneygp.fine.complex import as_function
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.physics.storage import describe_form, read_form
from dolfinx_whitneygp.fine.shapes import layout
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.model.fields import FieldPrediction, predict_fields
from dolfinx_whitneygp.model.reduction import Reduction
from dolfinx_whitneygp.model.report import Report
from dolfinx_whitneygp.model.runs import FieldSimulation, read_initial
from dolfinx_whitneygp.model.shapes import read_shapes
from dolfinx_whitneygp.parallel import collecting, collective

Values = Mapping[str, Any] | None


class Surrogate:
    """A trained model, from `fit` or `load`.

    Attributes:
        space: The fine space.
        info: What training chose, and its errors on held-out solves.
        history: The losses of each stage of training, by name.
    """

    def __init__(self, reduction: Reduction) -> None:
        self.reduction, self.space = reduction, reduction.space
        self.info, self.history = reduction.results.info, reduction.results.history

    def __repr__(self) -> str:
        return f"<Surrogate {self.info}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A Surrogate is spread over its mesh's ranks and cannot be pickled or copied. Use "
            "model.save(path) and load, or model.compile() for a Circuit, which can."
        )

    def predict(
        self,
        *,
        parameters: Values = None,
        boundary: Values = None,
        source: Any = None,
        space: FineSpace | None = None,
    ) -> FieldPrediction:
        """Fluxes, bands and fields for one set of inputs, given as in `Dataset.add`. Collective.

        A model of several shapes gives fields only on the ``space`` of the query's own shape.

        Raises:
            ConvergenceError: If the circuit has no solution that Newton's method finds.

        Warns:
            ExtrapolationWarning: If the inputs are outside what was trained.
        """
        model = self.reduction.on(space)
        given = model.read(parameters, boundary, source)
        with plain_torch():
            prediction = predict_fields(model, given)
        return announce(prediction)

    def simulate(
        self,
        times: Any,
        *,
        initial: Any = "steady",
        parameters: Values = None,
        boundary: Values = None,
        source: Any = None,
    ) -> FieldSimulation:
        """As `Circuit.simulate`, with fields. ``initial`` may also be one. Collective."""
        with collective(self.space.comm):
            times, x = read_run(self.compile().bands, times, parameters, boundary, source)
        start = read_initial(self.reduction, initial, x[:1])
        with collective(self.space.comm):
            result = FieldSimulation(self.reduction, times, x[1:], start)
        return announce(result)

    def compile(self) -> Circuit:
        """The circuit alone, which gives the same fluxes and bands without the mesh."""
        return self.reduction.circuit

    def reduce(self, function: Any, *, port: str | None = None) -> Profile:
        """A source, or the value along ``port``, in a form that a `Circuit` takes. Collective."""
        if port is not None:
            check_names("ports", {port: 0}, conditions.driven(self.space), complete=False)
        site = port or SOURCE
        mean, rest = conditions.profile(self.space, site, function)
        given = Conditions(np.zeros(len(self.compile().bands.inputs.names)), {})
        if rest is not None:
            given.profiles[site] = rest
        return Profile(site, mean, self.reduction.query(given))

    @plain_torch()
    def partitions(
        self,
        *,
        parameters: Values = None,
        boundary: Values = None,
        source: Any = None,
        space: FineSpace | None = None,
    ) -> list[Any]:
        """The partition of unity at these inputs, as Functions on ``space.Q``. Collective."""
        model = self.reduction.on(space)
        W = model.partitions(model.read(parameters, boundary, source))
        return [as_function(model.space.Q, w, f"partition_{i}") for i, w in enumerate(W)]

    @plain_torch()
    def operators(
        self,
        *,
        parameters: Values = None,
        boundary: Values = None,
        source: Any = None,
        drop: float = 1e-6,
        space: FineSpace | None = None,
    ) -> CoarseOperators:
        """The coarse operators at these inputs, as sparse PETSc matrices. Collective.

        An edge is dropped if the norm of its form is below ``drop`` times the largest among the
        interior edges, or among those of its port.
        """
        model = self.reduction.on(space)
        given = model.read(parameters, boundary, source)
        return CoarseOperators(model.space, model.partitions(given), given, drop)

    def validate(self, data: Dataset) -> Report:
        """Compare with solves that training did not see. Collective."""
        with plain_torch():
            return Report(self.reduction, data)

    def save(self, path: container.PathLike) -> None:
        """Write the model to one file, atomically. Collective."""
        reduction = self.reduction
        basis, profiles = reduction.basis, reduction.profiles
        about, arrays = sharding.describe(self.space, facets=len(reduction.flux_modes) > 0)
        physics, shapes, solutions = None, None, reduction.solutions
        if isinstance(basis, ShapeBasis):
            shapes, basis, arrays = [layout(self.space), basis.parts], None, {}
        if basis is not None:
            arrays |= {
                "modes": basis.modes,
                "queries": basis.queries,
                "deviations": basis.deviations,
            }
        if solutions is not None:
            physics, more = describe_form(solutions.form, solutions.vectors)
            arrays |= (
                more
                if basis is not None
                else more
                | {"deviations": solutions.profile.reshape(len(solutions.form.balance.scalars), -1)}
            )
        elif (runs := reduction.time_basis) is not None:
            arrays |= {"modes": runs.vectors, "deviations": [runs.profile]}
        arrays["flux"] = reduction.flux_modes
        for index, site in enumerate([*self.space.ports, SOURCE]):
            arrays[f"shapes.{index}"] = profiles.shapes.get(site, [])
            arrays[f"effects.{index}"] = profiles.effects.get(site, [])
        tree = {
            "space": about,
            "circuit": stored(reduction.circuit),
            "basis": basis and basis.parts,
            "physics": physics,
            "shapes": shapes,
            "solutions": solutions and solutions.parts,
            "profiles": [profiles.usual, profiles.unit_flux],
            "info": self.info,
            "extras": reduction.results,
        }
        container.write(path, "model", tree, arrays, self.space.comm)


@plain_torch()
def load(path: container.PathLike, space: FineSpace) -> Surrogate:
    """Read a model, on any number of ranks. Collective.

    Args:
        path: The file.
        space: A space with the mesh and the ports that the model was trained on. For a model of
            several shapes, any mesh with those ports.
    """
    if not isinstance(space, FineSpace):
        raise TypeError(f"load needs the model's FineSpace, not {type(space).__name__}.")
    with collecting(space.comm), collective(space.comm):
        file = container.Reader(path, ["model"])
    if shaped := read_shapes(file, space):
        return Surrogate(shaped)
    shards = sharding.Shards(file, space)
    space = shards.space
    with collective(space.comm), file.parsing():
        profiles = Profiles({}, {}, *file.tree(key="profiles"))
        for index, site in enumerate([*space.ports, SOURCE]):
            for name, target in (("shapes", profiles.shapes), ("effects", profiles.effects)):
                if len(array := shards.read(f"{name}.{index}", sharding.rows_of(space, site))):
                    target[site] = array
        on_cells = [shards.read(name, "cells") for name in ("modes", "queries", "deviations")]
        parts, circuit = file.tree("basis"), read_circuit(file)
        basis = parts and Basis(space, parts, *on_cells)
        results = file.tree("extras")
        modes = shards.read("flux", "facets") if results.flux_regression else np.zeros((0, 0))
    form, vectors = read_form(file, space, len(circuit.ranges))
    with collective(space.comm), file.parsing():
        solutions = None
        if form is not None:
            known, states = circuit.bands.equations.wiring.known, len(vectors) - len(form.lifts)
            if isinstance(known, Projection) and (
                known.lifted != form.facts.lifted or known.partitions != states
            ):
                raise ValueError("its form does not fit its circuit")
            solutions = SolutionBasis(form, file.tree("solutions"), vectors, on_cells[-1].ravel())
        model = Reduction(space, circuit, basis, profiles, modes, results, solutions)
        if circuit.bands.equations.stored is not None:
            model.time_basis = (
                TimeBasis.of(solutions)
                if solutions
                else TimeBasis(space, None, on_cells[0], on_cells[-1][0])
            )
        return Surrogate(model)
