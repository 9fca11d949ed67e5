"""The trained model on its mesh, and its file."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NoReturn

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.answers.answer import announce
from dolfinx_whitneygp.circuit.answers.simulation import Simulation, read_run
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs.queries import Named, Profile
from dolfinx_whitneygp.coarse.defaults import plain_torch
from dolfinx_whitneygp.coarse.sparse import CoarseOperators
from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.files import container
from dolfinx_whitneygp.fine import conditions
from dolfinx_whitneygp.fine.complex import as_function
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.fields import FieldLike, Given
from dolfinx_whitneygp.fine.physics.declared.declaration import Varying
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.model.fields import FieldPrediction, predict_fields, read_inputs
from dolfinx_whitneygp.model.history import read_history
from dolfinx_whitneygp.model.report import Report
from dolfinx_whitneygp.model.runs import FieldSimulation, Initial, read_initial, with_history
from dolfinx_whitneygp.model.storage import Trained, read_model, write_model
from dolfinx_whitneygp.parallel import collective


class Surrogate:
    """A trained model, from `fit` or `load`.

    Attributes:
        space: The fine space.
        info: What training chose, and its errors on held-out solves.
        history: The losses of each stage of training, by name.
    """

    def __init__(self, trained: Trained) -> None:
        self.trained = trained
        self.space = trained.fields.space
        self.info = trained.results.info
        self.history = trained.results.history
        self._engine = trained.circuit.engine
        self._fields = trained.fields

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
        parameters: Given = None,
        boundary: Given = None,
        source: FieldLike | None = None,
        space: FineSpace | None = None,
    ) -> FieldPrediction:
        """Fluxes, bands and fields for one set of inputs, given as in `Dataset.add`. Collective.

        A model of several shapes gives fields only on the ``space`` of the query's own shape.

        Raises:
            ConvergenceError: If the circuit has no solution that Newton's method finds.

        Warns:
            ExtrapolationWarning: If the inputs are outside what was trained.
        """
        fields = self._fields.on(space)
        given = read_inputs(self._engine, fields, parameters, boundary, source)
        return announce(predict_fields(self._engine, fields, given))

    def simulate(
        self,
        times: ArrayLike,
        *,
        initial: Initial = "steady",
        parameters: Named = None,
        boundary: Named = None,
        source: ArrayLike | None = None,
        history: Iterable[dolfinx.fem.Function] | None = None,
    ) -> FieldSimulation:
        """As `Circuit.simulate`, with fields. ``initial`` may also be one. Collective.

        With physics, ``history`` has the Functions of ``previous`` at the start, in their order.
        Without it the copies of u are ``initial``, and the others zero.
        """
        parameters = self._fields.reduced(parameters)
        boundary = self._fields.reduced(boundary)
        with collective(self.space.comm):
            times, x = read_run(self._engine, times, parameters, boundary, source)
        origin: np.ndarray | Simulation | None = (
            initial if isinstance(initial, Simulation) else None
        )
        if history is None:
            start = read_initial(self.trained, initial, x[:1])
        else:
            origin = read_history(self.trained, history)
            start = with_history(self.trained, initial, origin, x[:1])
        with collective(self.space.comm):
            result = FieldSimulation(self.trained, times, x[1:], start, origin)
        return announce(result)

    def compile(self) -> Circuit:
        """The circuit alone, which gives the same fluxes and bands without the mesh."""
        return self.trained.circuit

    def reduce(
        self, function: FieldLike | Varying, *, port: str | None = None, name: str | None = None
    ) -> Profile | np.ndarray:
        """A field in the form that a `Circuit` takes. Collective.

        It is a source, or the value along ``port``. With ``name`` it is the Function or the
        geometry of that input of the physics, and the result is its numbers: the amount of each
        mode, and last the size of what those leave out.
        """
        varying = self._fields.varying
        if name is not None or port in varying or (varying and port is None):
            check_names("the inputs that are Functions", {name or port: 0}, varying, complete=False)
            return varying[name or port or ""].numbers(function)
        if port is not None:
            check_names("ports", {port: 0}, conditions.entry_ports(self.space), complete=False)
        location = port or SOURCE
        mean, rest = conditions.profile(self.space, location, function)
        given = Conditions(np.zeros(len(self._engine.inputs.names)), {})
        if rest is not None:
            given.profiles[location] = rest
        return Profile(location, mean, self._fields.query(self._engine, given))

    @plain_torch()
    def partitions(
        self,
        *,
        parameters: Given = None,
        boundary: Given = None,
        source: FieldLike | None = None,
        space: FineSpace | None = None,
    ) -> list[dolfinx.fem.Function]:
        """The partition of unity at these inputs, as Functions on ``space.Q``. Collective."""
        fields = self._fields.on(space)
        given = read_inputs(self._engine, fields, parameters, boundary, source)
        W = fields.partitions(self._engine, given)
        return [as_function(fields.space.Q, w, f"partition_{i}") for i, w in enumerate(W)]

    @plain_torch()
    def operators(
        self,
        *,
        parameters: Given = None,
        boundary: Given = None,
        source: FieldLike | None = None,
        drop: float = 1e-6,
        space: FineSpace | None = None,
    ) -> CoarseOperators:
        """The coarse operators at these inputs, as sparse PETSc matrices. Collective.

        An edge is dropped if the norm of its form is below ``drop`` times the largest among the
        interior edges, or among those of its port.
        """
        fields = self._fields.on(space)
        given = read_inputs(self._engine, fields, parameters, boundary, source)
        return CoarseOperators(fields.space, fields.partitions(self._engine, given), given, drop)

    def validate(self, data: Dataset) -> Report:
        """Compare with solves that training did not see. Collective."""
        with plain_torch():
            return Report(self.trained, data)

    def save(self, path: container.PathLike) -> None:
        """Write the model to one file, atomically. Collective."""
        with self._fields.unmoved():
            write_model(path, self.trained)


@plain_torch()
def load(path: container.PathLike, space: FineSpace | dolfinx.mesh.Mesh) -> Surrogate:
    """Read a model, on any number of ranks. Collective.

    Args:
        path: The file.
        space: A space with the mesh and the ports that the model was trained on, or just that
            mesh. For a model of several shapes, a space with those ports on any mesh.
    """
    if not isinstance(space, FineSpace | dolfinx.mesh.Mesh):
        raise TypeError(f"load needs the model's FineSpace or mesh, not {type(space).__name__}.")
    return Surrogate(read_model(path, space))
