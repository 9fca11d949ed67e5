"""The user's solves."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.errors import (
    MAX_OUTPUTS,
    MAX_PARAMETERS,
    MAX_SAMPLES,
    ImbalanceWarning,
    check_choice,
    check_names,
)
from dolfinx_whitneygp.files import container
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.components import bare_form, component_totals, entry_names, read_system
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions, entry_ports, read_conditions
from dolfinx_whitneygp.fine.dataset_files import read_dataset, write_dataset
from dolfinx_whitneygp.fine.fields import FieldLike, Flux, Given, Solution
from dolfinx_whitneygp.fine.imbalance import Imbalances
from dolfinx_whitneygp.fine.nodes import placed
from dolfinx_whitneygp.fine.physics.binding import Binding, Reading, values_of
from dolfinx_whitneygp.fine.physics.declaration import Physics, Varying
from dolfinx_whitneygp.fine.physics.entry_facets import space_of
from dolfinx_whitneygp.fine.physics.form import FineForm, Previous
from dolfinx_whitneygp.fine.physics.snapshots import HeldOut, Snapshots
from dolfinx_whitneygp.fine.runs import Runs, Trajectory
from dolfinx_whitneygp.fine.sample import Sample
from dolfinx_whitneygp.fine.shapes import Shapes, refusal
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective

BALANCED = 1e-6  # relative imbalance that passes without a warning


class _First(NamedTuple):
    """What a first solve sets, once it is accepted: the inputs' names, and a system's unknown."""

    parameters: list[str]
    entries: list[str]
    form: FineForm | None


class Dataset:
    """Solves of one problem on one space. Each rank keeps its own cells.

    Args:
        space: The fine space. Physics needs none: its mesh and its entries' facets then make one.
        periodic: The period of each periodic parameter.
        physics: The problem's form, which `record` then reads the solves from.

    Attributes:
        space: The fine space.
        periodic: The periods.
        parameters: The names of the parameters that are numbers. The physics or the first sample
            sets them.
        outputs: The outputs' names, likewise.
    """

    def __init__(
        self,
        space: FineSpace | None = None,
        *,
        periodic: Mapping[str, float] | None = None,
        physics: Physics | None = None,
    ) -> None:
        has_own_ports = space is not None
        if space is None and physics is not None:
            space = space_of(physics)
        if not isinstance(space, FineSpace):
            raise TypeError(f"Dataset needs a FineSpace, or physics=, not {type(space).__name__}.")
        self.space = space
        self.periodic = {
            k: fields.number(f"periodic[{k!r}]", v) for k, v in (periodic or {}).items()
        }
        if any(period <= 0 for period in self.periodic.values()):
            raise ValueError(f"Periods must be positive, but periodic={self.periodic}.")
        self.parameters: list[str] = []
        self.samples: list[Sample] = []
        self.outputs: list[str] = []
        self._reported = BALANCED
        self.runs = Runs(space)
        self._first = _First([], [], None)
        self._shapes = Shapes(space)
        self.binding = None if physics is None else Binding(space, physics, None, [])
        #: The names of the ports' entries.
        self.entries = entry_ports(space) if self.binding is None else self.binding.entries
        #: The problem on the mesh, from the first solve with physics or of a system on.
        self.form: FineForm | None = None
        #: The fields that each input had, of those that are no numbers.
        self.snapshots: list[Snapshots] = []
        #: Once training has made numbers of them: by name, how well their modes hold new ones.
        self.held_out: dict[str, HeldOut] = {}
        if self.binding is not None:
            self.binding.warns_of_walls = has_own_ports and bool(space.ports)
            self.parameters = self._names(dict.fromkeys(self.binding.parameters))
            self._names(
                dict.fromkeys(k for k, of_port in self.binding.varying.items() if not of_port)
            )
            self.outputs = list(self._outputs(dict.fromkeys(self.binding.outputs, 0.0), []))

    def __len__(self) -> int:
        return len(self.samples) + self.runs.steps

    def trajectory(
        self,
        t: float,
        u: Solution | None = None,
        *,
        parameters: Mapping[str, float] | None = None,
        cell_order: str = "local",
    ) -> Trajectory:
        """Start a run in time. Its steps go into this dataset as they are added. Collective.

        Args:
            t: The time at its start.
            u: The field then, given as in `add`, or a number. With physics it is read by default.
            parameters: Those that stay the same along the run.
            cell_order: As in `add`.
        """
        if self.shaped:
            raise refusal("runs in time")
        if self.binding is not None:
            starts = self.binding.starts(u)
        elif u is None:
            raise TypeError("Without physics, trajectory needs the field u at the start.")
        elif fields.is_number(u):
            starts = [np.array(fields.number("u", u))]
        elif form := self.form if len(self) else bare_form(self.space, u):
            starts = [values_of(form, u, None)]
        else:
            starts = [fields.cell_values(self.space, "u", u, cell_order)]
        return Trajectory(
            self.space, self.runs, t, starts, parameters, (self._read, self._record, self._admit)
        )

    @property
    def shaped(self) -> bool:
        """Whether the solves brought meshes of their own."""
        return bool(self.samples) and self.samples[0].shape is not None

    def record(self, *, outputs: Mapping[str, float] | None = None) -> None:
        """Add the solve that the physics' unknown and inputs now hold. Collective.

        After an error the dataset is unchanged.

        Args:
            outputs: Numbers of your own, besides the outputs that the physics declares.

        Raises:
            ValueError: If the unknown does not solve the form, or something undeclared changed.
        """
        self._append(self._record(outputs))

    def _record(
        self, outputs: Mapping[str, float] | None, previous: Previous | None = None
    ) -> Sample:
        if self.binding is None:
            raise ValueError("record needs Dataset(space, physics=...). Without physics, use add.")
        own = self._own_outputs(outputs)
        reading = self.binding.record(previous)
        count = self.binding.scalars
        # A component whose loads cancel has no size to measure its round-off against.
        solved = reading.totals.reshape(-1, count).sum(0) if count > 1 and not previous else None
        source = reading.source if solved is None else solved
        return self._with_physics(reading, reading.totals, source, own)

    def add(
        self,
        u: Solution,
        flux: Flux,
        *,
        parameters: Mapping[str, float] | None = None,
        boundary: Mapping[str, FieldLike] | None = None,
        source: FieldLike | None = None,
        outputs: Mapping[str, float] | None = None,
        cell_order: str = "local",
        space: FineSpace | None = None,
    ) -> None:
        """Add a copy of one solve. After an error the dataset is unchanged. Collective.

        Args:
            u: Any scalar Function on the mesh, or an array of cell values. With physics, a
                Function like its unknown; the solve may then be of a truer model than the form.
                A vector or mixed Function, or a list of Functions, is a system.
            flux: An H(div) Function, or the outward total of each port. In a system each port has
                one for each component.
            parameters: The value of each parameter.
            boundary: The entry of each port (see `Port`). A value that varies along a port is a
                scalar Function, or a function of points of shape ``(3, n)``.
            source: The source density: a number, a Function, a function of points, or an array
                of cell values.
            outputs: Numbers of your own to predict, besides those that the physics declares.
            cell_order: The order of arrays. ``"local"``: this rank's cells, as in
                ``space.centroids``. ``"original"``: all cells, as in the mesh file.
            space: The solve's own space, if the parameters change the domain's shape. It needs the
                dataset's ports and dimension. The dataset keeps a copy of its mesh.

        Warns:
            ImbalanceWarning: If the port totals do not sum to the source. After one, only an
                imbalance twice as large warns again; `imbalance` has them all.
        """
        other = "physics" if self.binding else "runs in time" if self.runs.steps else None
        with as_built(self):
            space = self._shapes.admit(space, other)
        given = u, flux, parameters, boundary, source, outputs, cell_order
        self._append(self._read(*given, space=space))

    def _read(
        self,
        u: Solution,
        flux: Flux,
        parameters: Given,
        boundary: Given,
        source: FieldLike | None,
        outputs: Mapping[str, float] | None,
        cell_order: str,
        previous: Previous | None = None,
        space: FineSpace | None = None,
    ) -> Sample:
        space = space or self.space
        if previous is not None and self.shaped:
            raise refusal("runs in time")
        with collective(space.comm):
            check_choice("cell_order", cell_order, ("local", "original"))
            names = self.parameters if len(self) or self.binding else self._names(parameters or {})
        names = space.comm.bcast(names)
        form = self.form
        entries = self.entries
        if self.binding is None and not space.ports:
            raise ValueError("Without physics a dataset needs ports. Give its FineSpace some.")
        if self.binding is None and not len(self):
            form = bare_form(space, u) if isinstance(flux, Mapping) else None
            if form is not None:
                entries = form.facts.entries = entry_names(space, boundary)
            self._first = _First(names, entries, form)
        parameters, boundary, varying = self._apart(parameters, boundary)
        conditions = read_conditions(
            space, names, parameters, boundary, source, cell_order, entries
        )
        own = self._own_outputs(outputs)
        if self.binding is None and form is not None:
            if space is not self.space:
                raise refusal("a system")
            sample = read_system(form, u, flux, conditions, previous is not None)
            return dataclasses.replace(sample, outputs=own)
        if self.binding is not None:
            if conditions.profiles.keys() - {SOURCE}:
                raise TypeError("With physics, each entry in boundary is one number.")
            if self.binding.scalars > 1 and source is not None:
                raise TypeError("A system has its loads in its form. Leave source out.")
            is_field = bool(space.ports) and not isinstance(flux, Mapping)
            if _moves(self) and (is_field or source is not None):
                raise TypeError(
                    "With the nodes as an input, give flux as each port's total on the moved mesh, "
                    "and leave source out: the form has it."
                )
            totals = self._totals(flux)
            x = np.append(conditions.numbers[:-1], 0.0)
            reading = self.binding.measure(u, flux, x, previous, varying)
            assert self.binding.form is not None
            if self.binding.form.facts.weighted and not isinstance(flux, Mapping):
                totals = reading.totals  # the flux field's own, with the form's weight
            given = (
                reading.source if source is None else conditions.numbers[-1] * space.complex.volume
            )
            return self._with_physics(reading, totals, given, own)
        values = fields.cell_values(space, "u", u, cell_order)
        sample = Sample(conditions, values, *fields.fluxes(space, flux), own)
        self._shapes.place(space, sample, self.samples)

        numbers = dict(zip(entry_ports(space), conditions.numbers[len(names) :]))
        size = self._imbalances.size(sample)
        for (name, port), given in zip(space.ports.items(), sample.totals):
            if port.kind == "flux" and abs(given - numbers[name]) > 0.2 * size:
                raise ValueError(
                    f"Port {name!r} has the prescribed flux {numbers[name]:g} in boundary, but "
                    f"{given:g} in flux. Both are outward totals: check sign and area."
                )
        return sample

    def _apart(self, parameters: Given, boundary: Given) -> tuple[Given, Given, dict[str, Varying]]:
        """Those without the physics' inputs that are fields, and those inputs. Collective."""
        if self.binding is None or not self.binding.varying:
            return parameters, boundary, {}
        with collective(self.space.comm):
            groups = [dict(parameters or {}), dict(boundary or {})]
            for name, of_port in self.binding.varying.items():
                if name not in groups[of_port]:
                    raise ValueError(f"Missing {name!r}; give this solve's Function or geometry.")
        varying = {
            name: groups[of_port].pop(name) for name, of_port in self.binding.varying.items()
        }
        return groups[0], groups[1], varying

    def _totals(self, flux: Flux) -> np.ndarray:
        """With physics: the ports' totals, with a system's components side by side."""
        assert self.binding is not None
        if self.binding.scalars == 1 and self.space.ports:
            return fields.fluxes(self.space, flux)[0]
        return component_totals(self.space, flux if self.space.ports else {}, self.binding.scalars)

    def _admit(self, sample: Sample) -> FineForm | None:
        """Let the first sample set the names, and take each one's fields."""
        if not len(self):
            if self.binding is None:
                self.parameters, self.entries, self.form = self._first
            self.outputs = list(sample.outputs)
        sample.outputs = {name: sample.outputs[name] for name in self.outputs}
        if sample.fields and self.form is not None:
            self.snapshots = self.snapshots or [Snapshots(own.space) for own in self.form.varying]
            sample.snapshot = len(self.snapshots[0])
            for snapshots, values in zip(self.snapshots, sample.fields):
                snapshots.append(values)
            sample.fields = []
        return self.form

    def _append(self, sample: Sample) -> None:
        if len(self.samples) >= MAX_SAMPLES:
            raise ValueError(f"A dataset holds at most {MAX_SAMPLES:,} samples. Start another.")
        balance = Imbalances(self.space, self.form or self._first.form, self.samples)
        excess = balance.excess(sample)
        size = balance.size(sample)
        if abs(excess) > self._reported * size and not balance.at_rest(sample):
            self._reported = 2 * abs(excess) / size  # noisy data would warn at every sample
            warnings.warn(
                f"Sample {len(self)} does not balance: its port fluxes minus its source are "
                f"{excess:.3g}, an imbalance of {abs(excess) / size:.3g} of their size. Training "
                "projects it onto balance. If this is not noise, check that the totals are "
                "outward, that no port or source is left out, and see port_fluxes.",
                ImbalanceWarning,
                stacklevel=3,
            )
        self._admit(sample)
        if sample.shape is not None and not self.shaped:
            self._shapes.adopt(self.samples)
        self.samples.append(sample)

    def _with_physics(
        self,
        reading: Reading,
        totals: np.ndarray,
        source: np.ndarray | float,
        own: dict[str, float],
    ) -> Sample:
        assert self.binding is not None and self.binding.form is not None
        form = self.form = self.binding.form
        facets = None if form.terms else form.facet_fluxes(reading.values)
        conditions = Conditions(reading.x, {})
        u = form.averages @ reading.values
        outputs = reading.outputs | own
        return Sample(
            conditions, u, totals, facets, outputs, reading.values, source, None, reading.fields
        )

    def _own_outputs(self, outputs: Mapping[str, float] | None) -> dict[str, float]:
        """The user's own numbers, checked against those of the earlier samples. Collective."""
        declared = [] if self.binding is None else self.binding.outputs
        with collective(self.space.comm):
            own = self._outputs({} if outputs is None else outputs, declared)
            if len(self):
                check_names("outputs", own, [k for k in self.outputs if k not in declared])
        names = self.space.comm.bcast(list(own))
        with collective(self.space.comm):
            check_names("outputs", own, names)
        values = fields.same_everywhere(self.space, "outputs", np.array([own[k] for k in names]))
        return dict(zip(names, values.tolist()))

    def _outputs(self, outputs: Mapping[str, float], declared: list[str]) -> dict[str, float]:
        check_names("outputs", outputs, outputs)
        if len(outputs) > MAX_OUTPUTS:
            raise ValueError(f"There are {len(outputs)} outputs; keep to {MAX_OUTPUTS}.")
        for name in outputs:
            if not isinstance(name, str) or not name or name in [*self.space.ports, *declared]:
                raise ValueError(
                    f"An output cannot be called {name!r}: use a string that names no port, and "
                    "no output that the physics declares and so works out itself."
                )
        return {name: fields.number(f"outputs[{name!r}]", value) for name, value in outputs.items()}

    @property
    def imbalance(self) -> np.ndarray:
        """For each sample, port totals minus source, relative to their size. Collective.

        It is zero at equilibrium, where both are round-off.
        """
        return self._imbalances.shares()

    @property
    def _imbalances(self) -> Imbalances:
        return Imbalances(self.space, self.form, self.samples)

    def save(self, path: container.PathLike) -> None:
        """Write the samples with the mesh and the ports, atomically. Collective."""
        with as_built(self):
            write_dataset(self, path)

    @classmethod
    def load(
        cls,
        path: container.PathLike,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        *,
        space: FineSpace | None = None,
        physics: Physics | None = None,
    ) -> Dataset:
        """Read a dataset on any number of ranks. Collective.

        Args:
            path: The file.
            comm: The ranks to spread the stored mesh over.
            space: Your own space on the same mesh, to add Functions that live on it. By
                default the space is built from the file.
            physics: Your own physics on that mesh, to `record` more solves.
        """
        if isinstance(comm, FineSpace):
            space = comm
        if not isinstance(physics, Physics | None):
            raise TypeError(f"physics must be a Physics, not {type(physics).__name__}.")
        comm = space.comm if space is not None else comm if physics is None else physics.mesh.comm
        data = read_dataset(cls, path, comm, space, physics)
        if data.binding is None and physics is not None:
            if len(data):
                raise ValueError(f"The solves in {path} were made without physics. Drop physics=.")
            return cls(data.space, periodic=data.periodic, physics=physics)
        return data

    def _names(self, parameters: Mapping[str, FieldLike]) -> list[str]:
        check_names("parameters", parameters, parameters)
        check_names("periodic", self.periodic, [*self.parameters, *parameters], complete=False)
        if len(parameters) > MAX_PARAMETERS:
            raise ValueError(f"There are {len(parameters)} parameters; keep to {MAX_PARAMETERS}.")
        for name in parameters:
            if not isinstance(name, str) or not name or name in self.space.ports:
                raise ValueError(
                    f"A parameter cannot be called {name!r}: use a string that names no port."
                )
        return list(parameters)


def as_built(data: Dataset) -> AbstractContextManager[None]:
    """The mesh as the space was built on it, for a moment, if its nodes are an input."""
    return placed(data.space.mesh, data.space.nodes if _moves(data) else None)


def _moves(data: Dataset) -> bool:
    physics = data.binding and data.binding.physics
    return bool((physics and physics.nodes is not None) or (data.form and data.form.facts.moves))
