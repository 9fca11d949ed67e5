"""The map between the circuit and the mesh: inputs to a query, and a solved state to fields."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from typing import NamedTuple, TypeVar

import dolfinx
import numpy as np

from dolfinx_whitneygp.circuit.bands.model import Band
from dolfinx_whitneygp.circuit.bands.rests import usual_rests
from dolfinx_whitneygp.circuit.engine import Answers, Engine
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.coarse.time_basis import TimeBasis
from dolfinx_whitneygp.files.container import Columns
from dolfinx_whitneygp.fine.complex import as_function
from dolfinx_whitneygp.fine.conditions import Conditions
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.physics.discrete.unknown import has_piola_map
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.inputs.modes import InputModes
from dolfinx_whitneygp.fine.shapes import conform, is_same
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.parallel import extent

Value = TypeVar("Value")


class Solved:
    """One steady query, solved.

    Attributes:
        engine: The circuit.
        given: The user's inputs.
        x: Their row.
    """

    def __init__(self, engine: Engine, given: Conditions, query: Query, answers: Answers) -> None:
        self.engine = engine
        self.given = given
        self.x = query.x
        self._answers = answers

    @cached_property
    def point(self) -> Points:
        """The inputs for kernels."""
        return self.engine.inputs.points(self.x)

    @property
    def state(self) -> np.ndarray:
        """The circuit's state."""
        return self._answers.solved["state"][0]

    @property
    def band(self) -> Band:
        """The results and their band."""
        return self._answers.band

    @cached_property
    def excess(self) -> np.ndarray:
        """How far each input is outside its training range, in widths of that range."""
        return self.engine.inputs.excess(self.x)

    @property
    def state_deviation(self) -> float:
        """The standard deviation of the state, as one number, before the field's calibration."""
        found = self.engine.solver.evaluate(self.engine.state_deviation, self._answers.solved)
        return float(found["deviation"][0])

    @property
    def untrained(self) -> float:
        """The share of the fluxes that training says nothing of. It is as large in the field."""
        engine = self.engine
        share = float(self.band.untrained[0] / engine.layout.size)
        if not engine.errors.rests:
            return share
        of_rests = usual_rests(engine.inputs, engine.errors.rests, self.x[0])[-1]
        return float(np.hypot(share, of_rests))


class Stored(NamedTuple):
    """A field map in a model's file: some of its branches, and its sharded arrays."""

    tree: dict[str, object]
    arrays: dict[str, Columns]


class FieldMap(ABC):
    """This rank's part of the map. Its methods are collective.

    Cell values are those of one component after another.

    Attributes:
        space: The fine space.
        form: The user's problem, if the map gives solutions on its space.
        history: In time, the vectors whose coefficients are the circuit's history.
    """

    space: FineSpace
    form: FineForm | None = None
    history: TimeBasis | None = None

    @abstractmethod
    def query(self, engine: Engine, given: Conditions) -> Query:
        """One row for the circuit."""

    @abstractmethod
    def values(self, solved: Solved) -> np.ndarray:
        """The field's cell values."""

    @abstractmethod
    def deviation(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        """The standard deviation of those."""

    @abstractmethod
    def stored(self) -> Stored:
        """What a file holds of it."""

    def dofs(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        """The solution on the `form`'s own space, which has those cell values."""
        raise ValueError("solution needs a model trained with physics. The field is u.")

    def flux(self, solved: Solved, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A flux on the facets that is near the field's, and the source in each cell."""
        raise ValueError("A model of runs from data alone has no flux_field. Use flux.")

    def partitions(self, engine: Engine, given: Conditions) -> np.ndarray:
        """A partition of unity on the cells, whose span holds the field."""
        raise ValueError("A model of runs from data alone has modes, and no partitions.")

    @property
    def has_flux(self) -> bool:
        """Whether it gives a `flux`."""
        return self.components == 1 and bool(self.space.ports)

    @property
    def superposes(self) -> bool:
        """False if the field may be nonlinear in the loads although the fluxes are linear."""
        return True

    @property
    def components(self) -> int:
        """How many scalars the field has."""
        return len(self.form.balance.scalars) if self.form else 1

    @property
    def volumes(self) -> np.ndarray:
        """The measures of the cells that the field is on."""
        return self.space.volumes

    @property
    def varying(self) -> dict[str, InputModes]:
        """The inputs that are Functions or nodes, by name."""
        return {modes.space.facts.name: modes for modes in self.form.varying} if self.form else {}

    def reduced(self, given: Mapping[str, Value] | None) -> Mapping[str, Value | np.ndarray] | None:
        """Inputs by name, with the numbers of each Function or geometry that the model knows."""
        varying = self.varying
        if not (varying and isinstance(given, Mapping)):
            return given
        numbers: dict[str, Value | np.ndarray] = dict(given)
        for name, modes in varying.items():  # in one order on all ranks
            is_reduced = isinstance(given.get(name, ()), np.ndarray | list | tuple)
            if not is_reduced or modes.is_uniform(given.get(name)):
                numbers[name] = modes.numbers(given[name])
        return numbers

    def unmoved(self) -> AbstractContextManager[None]:
        """A block in which the mesh's nodes are as they were built, if they are an input."""
        return self.form.unmoved() if self.form else nullcontext()

    def on(self, space: FineSpace | None) -> FieldMap:
        """The map on a query's space, which can only be its own."""
        if space is not None and not is_same(conform(space, self.space, "model"), self.space):
            why = "has its physics" if self.form else "was trained"
            raise ValueError(
                f"This model {why} on one mesh, and space= has another mesh or other facets. To "
                "predict on new meshes, add each solve with its own space=, without physics."
            )
        return self

    def check_meshes(self, data: Dataset) -> None:
        """Raise ValueError unless it gives fields on the dataset's meshes."""
        same = data.space.mesh is self.space.mesh and set(data.space.ports) == set(self.space.ports)
        if data.shaped or not same:
            raise ValueError(
                "The dataset is on another mesh, or has other ports, than the model. "
                "Build or load it with the model's space."
            )

    def of_solve(self, data: Dataset, index: int) -> FieldMap:
        """The map on the cells of one solve of such a dataset."""
        return self

    @contextmanager
    def meshed(self) -> Iterator[FieldMap]:
        """A map of `of_solve`, with a space on its cells for as long as the block lasts."""
        yield self

    def function(self, values: np.ndarray, name: str) -> dolfinx.fem.Function:
        """A Function of cell values: on ``space.Q``, or its vector twin."""
        count = self.components
        spaces = self.space.complex.forms
        if count > 1 and ("cells", count) not in spaces:
            spaces["cells", count] = dolfinx.fem.functionspace(self.space.mesh, ("DG", 0, (count,)))
        V = self.space.Q if count == 1 else spaces["cells", count]
        return as_function(V, values.reshape(count, -1).T.ravel(), name)

    def field(self, values: np.ndarray) -> dolfinx.fem.Function:
        """The `function` of the field's own cell values, which are means on the unmoved mesh."""
        scalars = self.form.balance.scalars if self.form and self.form.facts.moves else []
        if any(has_piola_map(scalar.field.element) for scalar in scalars):
            raise ValueError("With moved nodes, an H(curl) or H(div) field has no u. Use solution.")
        return self.function(values, "u")

    def spans(self, values: np.ndarray) -> np.ndarray:
        """For each cell value, the range of its component over the domain."""
        cells = len(self.space.volumes)
        low, high = extent(self.space.comm, values.reshape(self.components, cells))
        return np.repeat(high - low, cells)


def query_of_form(given: Conditions) -> Query:
    """The row of a model with physics."""
    if given.profiles or given.numbers[-1]:
        raise ValueError(
            "A model of a system, or with its sources and its profiles in its form, takes no "
            "source in a query, and numbers for each port. To vary one, train with its size as a "
            "parameter."
        )
    return Query(given.numbers[None])
