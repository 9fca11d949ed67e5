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
    """A trained model on its mesh. It comes from `fit`, `adapt` or `load`.

    The constructor is not public. Calls are collective, and raise their errors on all ranks. A
    surrogate cannot be pickled or copied: use `save`, or `compile` for a `Circuit`, which can.

    Attributes:
        space: The `FineSpace` that the model was trained on or loaded with.
        info: A dict of what training chose, and of its errors on held-out solves. Its keys are for
            reading, and may change between releases.
        history: A dict of the losses of each stage of training. Its keys may change too.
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
        """Predict the steady fluxes, outputs and fields for one set of inputs. Collective.

        For arrays of inputs, use the `Circuit` that `compile` gives.

        Args:
            parameters: The value of each parameter, by name. With physics, an input that was a
                Function or the geometry takes one again, or what `reduce` makes of it.
            boundary: The entry of each port, by name, as in `Dataset.add`.
            source: The source density, as in `Dataset.add`. Without it there is no source,
                whatever the training samples had. A model with physics, or of a system, takes none.
            space: For a model of several shapes, a `FineSpace` on the query's own mesh. Without it
                such a model gives fluxes, outputs and bands, but no fields.

        Returns:
            The prediction. Its fields are built when they are first used.

        Raises:
            ValueError: If an input is missing, unknown or not finite, or ``space`` does not fit
                the model.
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
        """Step from ``times[0]`` through the other times, with fields. Collective.

        Each input is a number, or an array with an entry for each time or for each step. A step
        takes the entry at its end. An input that is a Function is held as it is now. If it changes
        along the run, give a list with what `reduce` makes of it at each step.

        Args:
            times: Two or more increasing times: the start, and then the end of each step.
            initial: A number, a field, ``"steady"`` for the steady state of the first inputs, or
                an earlier result to go on from. A system also takes a number for each component.
            parameters: The parameters, by name.
            boundary: The ports' entries, by name.
            source: The source's mean density. Without it there is no source.
            history: With physics, the Functions of ``previous`` at the start, in their order. They
                take precedence over ``initial``. Without them, a number or a field in ``initial``
                sets the unknown and its copies, and all other history is zero.

        Returns:
            The run, with an entry for each of ``times[1:]``. Its fields are built when asked for.

        Raises:
            ValueError: If the model is not one in time, or an input or the start does not fit it.
            ConvergenceError: If a step has no solution that Newton's method finds.

        Warns:
            ExtrapolationWarning: If the run leaves what was trained.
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
        """Give the model without its mesh.

        Returns:
            The `Circuit`, which has the same fluxes, outputs and bands, but no fields. It needs
            no DOLFINx, and its calls are not collective.
        """
        return self.trained.circuit

    def reduce(
        self, function: FieldLike | Varying, *, port: str | None = None, name: str | None = None
    ) -> Profile | np.ndarray:
        """Reduce an input that varies in space to the form that a `Circuit` takes. Collective.

        Args:
            function: A source density, a value along a port, or with physics the Function or the
                geometry of an input.
            port: The port along which ``function`` is the value.
            name: The input of the physics that ``function`` is. With neither ``port`` nor
                ``name``, it is the source.

        Returns:
            What to give for that input to the circuit of this model, and of no other. For an input
            of the physics it is an array: the amount of each mode, and last the size of what those
            leave out.

        Raises:
            ValueError: If the model has no such port or input.
        """
        varying = self._fields.varying
        is_of_physics = name is not None or port in varying or (varying and port is None)
        if is_of_physics:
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
        """Give the partition of unity at some inputs. Collective.

        Args:
            parameters: The parameters, as in `predict`.
            boundary: The ports' entries, as in `predict`.
            source: The source density, as in `predict`.
            space: For a model of several shapes, the query's own space, as in `predict`.

        Returns:
            A Function on ``space.Q`` for each partition. They are not negative, and sum to 1.

        Raises:
            ValueError: If the model is of runs from data alone, which has no partitions.
        """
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
        """Assemble the coarse operators of the partitions at some inputs. Collective.

        Args:
            parameters: The parameters, as in `predict`.
            boundary: The ports' entries, as in `predict`.
            source: The source density, as in `predict`.
            drop: An edge is left out if the norm of its Whitney form is below this share of the
                largest among the interior edges, or among those of its port.
            space: For a model of several shapes, the query's own space, as in `predict`.

        Returns:
            The sparse PETSc matrices ``M0``, ``M1``, ``D`` and ``R``, with ``edges``,
            ``dirichlet``, ``source``, ``measures``, ``moments`` and ``rank``. Every rank has its
            own copy. Free it with ``destroy()``, or use it as a context manager.

        Raises:
            ValueError: If the model is of runs from data alone, which has no partitions.
        """
        fields = self._fields.on(space)
        given = read_inputs(self._engine, fields, parameters, boundary, source)
        W = fields.partitions(self._engine, given)
        return CoarseOperators(fields.space, W, given, drop, self._engine.inputs.names, fields.form)

    def validate(self, data: Dataset) -> Report:
        """Compare the model with solves and runs that training did not see. Collective.

        Each run is simulated from its own first field.

        Args:
            data: A dataset with the model's ports and inputs. It must be on the model's mesh,
                unless the model is one of several shapes.

        Returns:
            A report of the errors and the bands. Print it, or call its ``plot``.

        Raises:
            ValueError: If the dataset is empty, or is not of the model's problem.
            ConvergenceError: If the circuit finds no solution for one of its samples.

        Warns:
            UserWarning: If the dataset has a source, which a model with physics does not take.
        """
        with plain_torch():
            return Report(self.trained, data)

    def save(self, path: container.PathLike) -> None:
        """Write the model to one file, atomically. Collective.

        Args:
            path: The file. `load` reads it on any number of ranks, and `Circuit.load` reads its
                circuit without DOLFINx.
        """
        with self._fields.unmoved():
            write_model(path, self.trained)


@plain_torch()
def load(path: container.PathLike, space: FineSpace | dolfinx.mesh.Mesh) -> Surrogate:
    """Read a model, on any number of ranks. Collective.

    Args:
        path: A file from `Surrogate.save`.
        space: A space with the mesh and the ports that the model was trained on, or just that
            mesh. For a model of several shapes, a space with those ports on any mesh.

    Returns:
        The model.

    Raises:
        FileFormatError: If the file is damaged, of another kind, or written by a newer release.
        ValueError: If the mesh or the ports are not the model's.
    """
    if not isinstance(space, FineSpace | dolfinx.mesh.Mesh):
        raise TypeError(f"load needs the model's FineSpace or mesh, not {type(space).__name__}.")
    return Surrogate(read_model(path, space))
