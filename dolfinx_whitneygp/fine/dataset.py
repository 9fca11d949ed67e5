"""The user's solves."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Collection, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.errors import MAX_SAMPLES, ImbalanceWarning, check_choice, check_names, warn
from dolfinx_whitneygp.files import container
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.added import read_added
from dolfinx_whitneygp.fine.components import bare_form, entry_names, read_system
from dolfinx_whitneygp.fine.conditions import Conditions, entry_ports, read_conditions
from dolfinx_whitneygp.fine.dataset_files import read_dataset, write_dataset
from dolfinx_whitneygp.fine.fields import FieldLike, Flux, Solution
from dolfinx_whitneygp.fine.imbalance import Imbalances
from dolfinx_whitneygp.fine.joining import joined
from dolfinx_whitneygp.fine.names import check_outputs, check_parameters, own_outputs
from dolfinx_whitneygp.fine.nodes import unmoved
from dolfinx_whitneygp.fine.physics.binding import Binding, Reading, values_of
from dolfinx_whitneygp.fine.physics.declared.declaration import Physics
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.ports.entry_facets import space_of
from dolfinx_whitneygp.fine.physics.scheme import Previous, RunStart
from dolfinx_whitneygp.fine.physics.snapshots import HeldOut, Snapshots, kept
from dolfinx_whitneygp.fine.runs import Runs, Trajectory
from dolfinx_whitneygp.fine.sample import Added, Sample
from dolfinx_whitneygp.fine.shapes import Shapes, refusal
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective

BALANCED = 1e-6  # relative imbalance that passes without a warning
_PRESCRIBED = 0.2  # of the fluxes: more than a coarse solve misses a prescribed one by
_WATCHED = 4  # solves whose order of cells is checked: the very first may be uniform


class _First(NamedTuple):
    """What a first solve sets, once it is accepted: the inputs' names, and a system's unknown."""

    parameters: list[str]
    entries: list[str]
    form: FineForm | None


class Dataset:
    """The solves and runs of one problem, to train a model on. Its calls are collective.

    Each rank keeps its own cells. ``len(data)`` counts the steady solves and the steps of all runs.

    Args:
        space: The mesh with its ports. With ``physics`` it may be left out: the ports are then the
            facets of the entries in its ``boundary``.
        periodic: The period of each periodic parameter, by its name.
        physics: The problem's form and inputs, which `record` reads the solves from.

    Attributes:
        space: The `FineSpace`.
        periodic: The period of each periodic parameter.
        parameters: The names of the parameters that are numbers. The physics or the first solve
            sets them.
        outputs: The names of the outputs: those that the physics declares, and your own of the
            first solve.

    Raises:
        TypeError: If there is neither a space nor physics.
        ValueError: If a period is not positive, or the physics does not fit the space.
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
        warns_of_walls = has_own_ports and bool(space.ports)
        self.binding = None
        if physics is not None:
            self.binding = Binding(space, physics, None, [], warns_of_walls)
        # The names of the ports' entries.
        self.entries = entry_ports(space) if self.binding is None else self.binding.entries
        # The problem on the mesh, from the first solve with physics or of a system on.
        self.form: FineForm | None = None
        # The fields that each input had, of those that are no numbers.
        self.snapshots: list[Snapshots] = []
        # Once training has made numbers of them: by name, how well their modes hold new ones.
        self.held_out: dict[str, HeldOut] = {}
        if self.binding is not None:
            of_fields = [name for name, of_port in self.binding.varying.items() if not of_port]
            self.parameters = self.binding.parameters
            self.outputs = list(self.binding.outputs)
            self._check_parameters(self.parameters)
            check_parameters(space, of_fields)
            check_outputs(space, self.outputs, [])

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
            u: The field at that time, as in `add`, or a number for a uniform field. With physics
                it may be left out, and is then read from the physics' Functions.
            parameters: The values of the parameters that stay the same along the run.
            cell_order: The order of an array ``u``, as in `add`.

        Returns:
            The run. Add each step with its ``record`` or its ``add``.

        Raises:
            TypeError: If ``u`` is left out without physics.
            ValueError: If the solves have meshes of their own, or there are 80,000 runs already.
        """
        if self.shaped:
            raise refusal("runs in time")
        starts = self.binding.starts(u) if self.binding else [self._start(u, cell_order)]
        calls = self._read, self._record, self._admit
        return Trajectory(self.space, self.runs, t, starts, parameters, calls, self.binding)

    def _start(self, u: Solution | None, cell_order: str) -> RunStart:
        """What a run without physics starts from."""
        if u is None:
            raise TypeError("Without physics, trajectory needs the field u at the start.")
        if fields.is_number(u):
            values = np.array(fields.number("u", u))
        elif form := self.form if len(self) else bare_form(self.space, u):
            values = values_of(form, u, None)
        else:
            values = fields.cell_values(self.space, "u", u, cell_order)
        return RunStart(values, values)

    @property
    def shaped(self) -> bool:
        """Whether the solves have meshes of their own, from the ``space`` of `add`."""
        return bool(self.samples) and self.samples[0].shape is not None

    def record(self, *, outputs: Mapping[str, float] | None = None) -> None:
        """Add the solve that the physics' unknown and inputs now hold. Collective.

        After an error the dataset is unchanged.

        Args:
            outputs: Numbers of your own to predict, besides the outputs that the physics declares.

        Raises:
            ValueError: If the dataset has no physics, the unknown does not solve the form, or
                something in the form changed that is not declared as an input.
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
        if count > 1 and not previous:
            reading = reading._replace(source=reading.totals.reshape(-1, count).sum(0))
        return self._with_physics(reading, own)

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
            u: The solution: any scalar Function on the mesh, or an array of cell values. A vector
                or mixed Function, or a list of Functions, is a system. With physics it is a
                Function like the unknown, and the solve may be of a truer model than the form.
            flux: An H(div) Function, or a dict of each port's outward total. In a system each port
                has a total for each component.
            parameters: The value of each parameter.
            boundary: The entry of each port that takes one (see `Port`). A value that varies along
                a port is a scalar Function, or a function of points of shape ``(3, n)``.
            source: The source density: a number, a Function, a function of points, or an array
                of cell values.
            outputs: Numbers of your own to predict, besides those that the physics declares.
                Every solve needs the same names.
            cell_order: The order of arrays. With ``"local"`` they have this rank's cells, as in
                ``space.centroids``. With ``"original"`` they have all cells, as in the mesh file.
            space: The solve's own `FineSpace`, if the parameters change the domain's shape. It
                needs the dataset's ports and dimension. The dataset keeps a copy of its mesh.

        Raises:
            TypeError: If an argument is not of one of these kinds.
            ValueError: If a name is unknown or missing, a value is not finite, a Function is on
                another mesh, the ranks are given different numbers, or the flux of a port is not
                the one prescribed for it.

        Warns:
            ImbalanceWarning: If flux crosses walls that are in no port, or the port totals do not
                sum to the source. After that, only an imbalance twice as large warns again;
                `imbalance` has them all.
            UserWarning: If the totals seem to be inward, or an array to be in another order.
        """
        other = "physics" if self.binding else "runs in time" if self.runs.steps else None
        with as_built(self):
            space = self._shapes.admit(space, other)
        added = Added(u, flux, parameters, boundary, source, outputs, cell_order)
        self._append(self._read(added, space=space))

    def _read(
        self, added: Added, previous: Previous | None = None, space: FineSpace | None = None
    ) -> Sample:
        """A solve, or a step after ``previous``, checked and copied but not yet in the dataset."""
        space = space or self.space
        if previous is not None and self.shaped:
            raise refusal("runs in time")
        with collective(space.comm):
            check_choice("cell_order", added.cell_order, fields.CELL_ORDERS)
        own = self._own_outputs(added.outputs)
        if self.binding is not None:
            return self._with_physics(read_added(self.binding, added, previous), own)
        if added.flux is None:
            raise TypeError("Without physics, add needs flux: each port's outward total.")
        if not space.ports:
            raise ValueError("Without physics a dataset needs ports. Give its FineSpace some.")
        if not len(self):
            self._first = self._first_of(space, added)
        names, entries, form = (
            (self.parameters, self.entries, self.form) if len(self) else self._first
        )
        conditions = read_conditions(
            space, names, added.parameters, added.boundary, added.source, added.cell_order, entries
        )
        if form is not None:
            if space is not self.space:
                raise refusal("a system")
            sample = read_system(form, added.u, added.flux, conditions, previous is not None)
            return dataclasses.replace(sample, outputs=own)
        values = fields.cell_values(space, "u", added.u, added.cell_order)
        is_local_array = added.cell_order == "local" and isinstance(added.u, np.ndarray | list)
        if is_local_array and len(self) < _WATCHED:
            fields.warn_of_file_order(space, values)
        sample = Sample(conditions, values, *fields.fluxes(space, added.flux), own)
        self._shapes.place(space, sample, self.samples)
        self._check_prescribed(sample, conditions.numbers[len(names) :])
        return sample

    def _check_prescribed(self, sample: Sample, entries: np.ndarray) -> None:
        """Raise ValueError if a flux port's total is far from its entry. Collective.

        A weak port is never far from it, but its sign tells whether the totals are outward.
        """
        numbers = dict(zip(entry_ports(self.space), entries))
        size = self._imbalances.size(sample)
        for (name, port), flux in zip(self.space.ports.items(), sample.totals):
            if port.kind != "flux":
                continue
            if abs(flux - numbers[name]) > _PRESCRIBED * size:
                raise ValueError(
                    f"Port {name!r} has the prescribed flux {numbers[name]:g} in boundary, but "
                    f"{flux:g} in flux. Both are outward totals: check sign and area."
                )
            if abs(flux + numbers[name]) < _PRESCRIBED * abs(numbers[name]):
                warn(
                    f"The flux of port {name!r} is minus the one prescribed for it. Both must be "
                    "outward totals, as must those of all other ports."
                )

    def _first_of(self, space: FineSpace, added: Added) -> _First:
        """What a first solve without physics would set. Collective."""
        parameters = added.parameters or {}
        with collective(space.comm):
            check_names("parameters", parameters, parameters)
            self._check_parameters(parameters)
        names = space.comm.bcast(list(parameters))
        entries = self.entries
        form = bare_form(space, added.u) if isinstance(added.flux, Mapping) else None
        if form is not None:
            entries = form.facts.entries = entry_names(space, added.boundary)
        return _First(names, entries, form)

    def _admit(self, sample: Sample) -> FineForm | None:
        """Store an accepted sample's inputs that are fields, and give the form.

        The first sample also sets the names, and a system's form.
        """
        if not len(self):
            if self.binding is None:
                self.parameters, self.entries, self.form = self._first
            self.outputs = list(sample.outputs)
        sample.outputs = {name: sample.outputs[name] for name in self.outputs}
        if sample.fields:
            sample.snapshot = kept(self.snapshots, self.form, sample.fields)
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
            warn(
                f"Sample {len(self)} does not balance: its port fluxes minus its source are "
                f"{excess:.3g}, an imbalance of {abs(excess) / size:.3g} of their size. Training "
                "projects it onto balance. If this is not noise, check that the totals are "
                "outward, that no port or source is left out, and see port_fluxes.",
                ImbalanceWarning,
            )
        self._admit(sample)
        if sample.shape is not None and not self.shaped:
            self._shapes.adopt(self.samples)
        self.samples.append(sample)

    def _with_physics(self, reading: Reading, own: dict[str, float]) -> Sample:
        assert self.binding is not None and self.binding.form is not None
        form = self.form = self.binding.form
        return Sample(
            conditions=Conditions(reading.x, {}),
            u=form.averages @ reading.values,
            totals=reading.totals,
            facets=None if form.terms else form.facet_fluxes(reading.values),
            outputs=reading.outputs | own,
            values=reading.values,
            source=reading.source,
            fields=reading.fields,
            after=reading.after,
        )

    def _own_outputs(self, outputs: Mapping[str, float] | None) -> dict[str, float]:
        declared = [] if self.binding is None else self.binding.outputs
        return own_outputs(self.space, outputs, declared, self.outputs if len(self) else None)

    @property
    def imbalance(self) -> np.ndarray:
        """For each steady solve, its port totals minus its source, over their size. Collective.

        It is zero at equilibrium, where both are round-off. In a system it is that of the field
        which balances worst.
        """
        return self._imbalances.shares()

    @property
    def _imbalances(self) -> Imbalances:
        return Imbalances(self.space, self.form, self.samples)

    def save(self, path: container.PathLike) -> None:
        """Write the solves and runs to one file, with the mesh, ports and form. Collective.

        Args:
            path: The file. It is replaced atomically, so a job that is killed keeps the old one.

        Raises:
            ValueError: If the form has a quadrature rule of over 20,000 points, or a derivative
                above the fourth. The first solve warns of that.
        """
        with as_built(self):
            write_dataset(self, path)

    @classmethod
    def load(
        cls,
        path: container.PathLike | Iterable[container.PathLike],
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        *,
        space: FineSpace | None = None,
        physics: Physics | None = None,
    ) -> Dataset:
        """Read a dataset on any number of ranks. Collective.

        Args:
            path: The file, or a list of files of one problem. Their solves and runs are joined in
                that order, and one that stands twice counts once.
            comm: The ranks to spread the stored mesh over. A `FineSpace` here stands for ``space``.
            space: Your own space on the same mesh, so that you can add Functions that live on it.
                By default the space is built from the file.
            physics: Your own physics on that mesh, so that you can `record` more solves.

        Returns:
            The dataset, with the mesh, ports and form that it was saved with.

        Raises:
            FileNotFoundError: If a file is missing.
            FileFormatError: If the file is damaged, of another kind, or from a newer release.
            ValueError: If the space or the physics is not the file's, or a file of a list has
                another mesh, other ports or another form.

        Warns:
            UserWarning: If a file of a list is damaged; it is left out. Also if two files have
                solves with the same inputs and other solutions; all are kept.
        """
        if isinstance(comm, FineSpace):
            space = comm
        if isinstance(comm, str | os.PathLike):
            raise TypeError("The second argument is a communicator. Give several files as a list.")
        if not isinstance(physics, Physics | None):
            raise TypeError(f"physics must be a Physics, not {type(physics).__name__}.")
        comm = space.comm if space is not None else comm if physics is None else physics.mesh.comm

        def read(file: container.PathLike, on: FineSpace | None) -> Dataset:
            return read_dataset(cls, file, comm, on or space, physics)

        if isinstance(path, str | os.PathLike):
            data = read(path, None)
        else:  # a folder's listing may have another order on each rank
            data = joined(comm.bcast(list(path)), comm, read)
        if data.binding is None and physics is not None:
            if len(data):
                raise ValueError(f"The solves in {path} were made without physics. Drop physics=.")
            return cls(data.space, periodic=data.periodic, physics=physics)
        return data

    def _check_parameters(self, names: Collection[str]) -> None:
        check_names("periodic", self.periodic, names, complete=False)
        check_parameters(self.space, names)


def as_built(data: Dataset) -> AbstractContextManager[None]:
    """Within the block, a mesh whose nodes are an input is as the space was built on it."""
    return unmoved(data.space, data.binding is not None and data.binding.moves)
