"""What a host is coupled to: a lone model, or an assembly. Each is a `Device` with a `Mortar`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_whitneygp.circuit.answers.answer import Value
from dolfinx_whitneygp.circuit.answers.prediction import Prediction
from dolfinx_whitneygp.circuit.answers.simulation import Start, read_start
from dolfinx_whitneygp.circuit.answers.step import Step
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs.queries import Entry, Query, read_query
from dolfinx_whitneygp.coupling.adjoint import Adjoint
from dolfinx_whitneygp.coupling.answers import AssemblyPrediction, AssemblyStep, Steps
from dolfinx_whitneygp.coupling.assembly import Assembly
from dolfinx_whitneygp.coupling.bands import LOCKED, DeviceErrors
from dolfinx_whitneygp.coupling.batch import Batch
from dolfinx_whitneygp.coupling.catalogue import Begun, component_of
from dolfinx_whitneygp.coupling.component import Component, fields_of, joined_scalars
from dolfinx_whitneygp.coupling.device import Device, Objective
from dolfinx_whitneygp.coupling.host import Host
from dolfinx_whitneygp.coupling.mortar import Mortar, on_facets, on_measure
from dolfinx_whitneygp.coupling.network import Group, Network
from dolfinx_whitneygp.coupling.own_ports import OwnPort, Site
from dolfinx_whitneygp.coupling.part import Places
from dolfinx_whitneygp.coupling.ports import plain_port, refuse_by_form
from dolfinx_whitneygp.coupling.results import Reading, Sensitivities, objectives_of
from dolfinx_whitneygp.coupling.system import Member
from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.model.runs import Initial, read_initial
from dolfinx_whitneygp.model.surrogate import Surrogate
from dolfinx_whitneygp.parallel import collective, extent, total

#: Of the host's range: the root mean square variation along a port, beyond which its mean leaves
#: the host some percent wrong.
_UNEVEN = 0.05
_ROUND_OFF = 1e-8  # of a uniform field

Answer: TypeAlias = Prediction | Step | AssemblyPrediction | AssemblyStep
#: Gives an objective's adjoint in the guest's own device, and its standard deviation.
Judge: TypeAlias = Callable[[Objective], tuple[Adjoint, float]]


class Inputs(NamedTuple):
    """What the user gives one guest. It checks the entries, whose types depend on its own."""

    parameters: Mapping[str, Any]
    boundary: Mapping[str, Any]
    source: Entry | None


class Guest(ABC):
    """A device that is coupled to a host. All calls are collective.

    A solve calls `pose` and `guess`, and after the `System` has converged, `settle` and `answer`.
    Before the first step in time it calls `begin`.

    Attributes:
        device: Its network and its ports.
        interface: For each port that lies on the host, the host's measure of it.
        scalars: The host's scalars that it is coupled to.
        mortar: The matrix that couples them.
        start: In time, where its next step starts.
        errors: Its errors at the last solution.
    """

    start: Start | Begun | None = None
    errors: DeviceErrors

    def __init__(
        self, device: Device, host: Host, interface: Mapping[str, ufl.Measure], field: int | None
    ) -> None:
        self.device = device
        self.interface = dict(interface)
        self._host = host
        check_names("interface", interface, device.ports, complete=False)
        for port in (device.ports[name] for name in interface):
            if port.kind != "value":
                raise ValueError(
                    f"Interface port {port.name!r} is of kind {port.kind!r}, but the host gives "
                    "it values. Leave its kind out."
                )
        sites = device.sites(interface)
        for site in sites:
            if site.port.refusal:
                raise ValueError(
                    f"Interface port {site.port.name!r} cannot be joined: {site.port.refusal}. "
                    "Couple a Surrogate that has the unknown's value there as its entry."
                )
        first = sites[0]
        sizes = np.bincount(first.group.component.of_scalars[first.port.scalars])
        self.scalars = host.scalars_for(sizes[sizes > 0].tolist(), field)
        blocks = {}
        for name, measure in interface.items():
            port = device.ports[name]
            tested = on_measure if port.sites[0].port.surface is None else on_facets
            blocks[name] = tested(host, self.scalars, port, measure)
        self.mortar = Mortar(device.comm, blocks)

    @property
    def member(self) -> Member:
        """Its network and its mortar, for the `System`."""
        return Member(self.device.network, self.mortar)

    @property
    def ranges(self) -> list[tuple[str, float, float]]:
        """For a message: the trained range of each interface port whose entry is one number."""
        found = []
        for name in self.interface:
            site = self.device.ports[name].sites[0]
            inputs = site.group.component.engine.inputs
            if len(site.port.columns) == 1:
                (column,) = site.port.columns
                found.append((name, float(inputs.low[column]), float(inputs.high[column])))
        return found

    def guess(self, length: float | None, terminals: np.ndarray) -> np.ndarray:
        """The first guess of its joints. ``terminals`` is as in `begin`."""
        if length is not None and isinstance(self.start, Begun):
            return self.start.joints
        network = self.device.network
        return self.device.uniform(self.device.level(network.given + terminals))[: network.size]

    def settle(self) -> None:
        """Compute the `errors` at the solution."""
        self.errors = DeviceErrors(self.device, self.interface)

    def deviation(self, adjoint: Adjoint) -> float:
        """The standard deviation that its errors give a result with this adjoint."""
        return self.errors.deviation(adjoint.weights)

    def check_support(self) -> None:
        """Raise ValueError if some of its parts float, at rest."""
        return None

    def entries(self, inputs: Inputs, means: Mapping[str, Value]) -> dict[str, Entry]:
        """The entries of all its ports at the last solution, given the host's ``means``."""
        return {**inputs.boundary, **means}

    def destroy(self) -> None:
        """Free the PETSc objects that it has made."""
        return None

    @abstractmethod
    def require_storage(self) -> None:
        """Raise ValueError unless it steps in time."""

    @abstractmethod
    def pose(self, inputs: Inputs, length: float | None) -> None:
        """Take the inputs of a steady solve, or of a step from the `start`."""

    @abstractmethod
    def begin(self, initial: Initial, inputs: Inputs, terminals: np.ndarray) -> None:
        """Set the `start`. ``terminals`` is a local vector with the host's present values."""

    @abstractmethod
    def answer(
        self, length: float | None, joints: np.ndarray, judge: Judge
    ) -> tuple[Answer, Start | Begun | None]:
        """Its answer at the last solution, and after a step the start of the next."""


class LoneModel(Guest):
    """A `Circuit` or a `Surrogate`, as a device of one part on the first rank.

    Only its interface ports are terminals; the other entries go into its query. A port that passes
    only its means need not lie on the host.
    """

    start: Start | None = None

    def __init__(
        self,
        model: Circuit | Surrogate,
        host: Host,
        interface: Mapping[str, ufl.Measure],
        field: int | None,
    ) -> None:
        self._model = model
        self._circuit = model if isinstance(model, Circuit) else model.compile()
        self._engine = engine = self._circuit.engine
        valued = [name for name, kind in self._circuit.ports.items() if kind == "value"]
        check_names("interface", interface, valued, complete=False)
        form = None if isinstance(model, Circuit) else model.trained.fields.form
        count = engine.layout.components
        ports = [plain_port(engine, name, joined_scalars(form, count)) for name in interface]
        shaped = [name for name in interface if name in engine.inputs.fields]
        self._is_shaped = bool(shaped)
        if shaped and isinstance(model, Surrogate):
            found = {port.name: port for port in component_of(model, shaped).ports}
            ports = [found.get(port.name, port) for port in ports]
        if form is not None and count > 1:
            for port in ports:
                if port.name not in shaped:
                    refuse_by_form(port, form)
        # Its answer has no field, so the fluxes alone say whether loads superpose.
        self._component = Component(engine, ports, fields_of(form, count), superposes=True)
        device = _lone_device(host.unknown.comm, self._component, host.unknown.mesh.geometry.dim)
        super().__init__(device, host, interface, field)

    def require_storage(self) -> None:
        self._engine.require_storage()

    def pose(self, inputs: Inputs, length: float | None) -> None:
        self._query = self._read(inputs)
        (group,) = self.device.groups
        query = Query(self._query.x[: len(group)], self._query.profiles)
        if length is None or self.start is None:
            return self.device.pose([query])
        carried = self.start.carried.as_row()
        return self.device.pose([query], [carried.row(slice(len(group)))], length)

    def begin(self, initial: Initial, inputs: Inputs, terminals: np.ndarray) -> None:
        (group,) = self.device.groups
        coefficients = total(self.device.comm, group.coefficients(terminals).sum(0))
        x = self._component.inputs_at(self._read(inputs).x, coefficients[None])
        if isinstance(self._model, Surrogate):
            self.start = read_initial(self._model.trained, initial, x)
            return
        with collective(self.device.comm):
            self.start = read_start(self._engine, initial, x)

    def settle(self) -> None:
        super().settle()
        batch = self.device.groups[0].batch
        coefficients, readings = self.device.comm.bcast((batch.coefficients, batch.readings))
        self._solved = Query(
            self._component.inputs_at(self._query.x, coefficients), self._query.profiles
        )
        self._readings = readings
        with collective(self.device.comm):
            self._answer: Prediction | Step
            if self.start is None or not batch.length:
                self._answer = Prediction(self._engine, self._solved, ())
            else:
                self._answer = Step(self._engine, self.start, self._solved.x, batch.length)

    def deviation(self, adjoint: Adjoint) -> float:
        """With means alone, the ports' totals have all its errors, with a known covariance."""
        if self._is_shaped:
            return super().deviation(adjoint)
        weights = total(self.device.comm, adjoint.weights[0].sum(0))[self._engine.layout.boundary]
        return float(np.sqrt(np.maximum(weights @ self._answer.covariance @ weights, 0)))

    def entries(self, inputs: Inputs, means: Mapping[str, Value]) -> dict[str, Entry]:
        own = self._engine.inputs
        shaped = {k: self._solved.x[0, own.vectors[k]] for k in means if k in own.fields}
        return {**inputs.boundary, **means, **shaped}

    def answer(
        self, length: float | None, joints: np.ndarray, judge: Judge
    ) -> tuple[Answer, Start | None]:
        component = self._component
        answer = self._answer
        values = answer.band.values.copy()
        values[:, component.shown] = self._readings[:, : len(component.shown)]
        widening = np.zeros(values.shape)
        if self._is_shaped:
            (group,) = self.device.groups
            for place, column in enumerate(component.shown):
                weights = np.zeros(group.batch.readings.shape)
                weights[:, place] = 1
                widening[0, column] = judge(Objective([weights]))[1]
        answer.correct(values, widening, self._readings[:, component.source])
        answer.warnings = [*answer.warnings, *self._uneven()]
        return answer, answer.end if isinstance(answer, Step) else None

    def destroy(self) -> None:
        self.device.network.destroy()

    def _uneven(self) -> Iterator[str]:
        """Warnings of the ports that pass only their means, where that is not enough."""
        comm = self.device.comm
        values = self._host.values
        plain = [name for name in self.interface if name not in self._engine.inputs.fields]
        dim = self._host.unknown.mesh.geometry.dim
        if plain and dim > 1 and any(scalar.field.shape == (dim,) for scalar in self.scalars):
            yield LOCKED
        for name in plain:
            for scalar, weights in zip(self.scalars, np.abs(self.mortar.means(name))):
                weights = weights / total(comm, weights.sum())
                offsets = values - total(comm, weights @ values)
                variation = np.sqrt(total(comm, weights @ offsets**2))
                low, high = extent(comm, values[scalar.field.dofs])
                if variation > _UNEVEN * (high - low) + _ROUND_OFF * max(-low, high):
                    yield (
                        f"The host varies along {name!r} by {variation / (high - low):.0%} of its "
                        "range, but that port passes only its mean, and std lacks this error. "
                        "Train the port with a Function as its entry."
                    )
                    break

    def _read(self, inputs: Inputs) -> Query:
        """The checked query, with the interface's entries in the middle of their ranges."""
        engine = self._engine
        parameters, boundary, source = inputs
        if isinstance(self._model, Surrogate):
            reduced = self._model.trained.fields.reduced
            parameters = reduced(parameters) or {}
            boundary = reduced(boundary) or {}
        middle = (engine.inputs.low + engine.inputs.high) / 2
        middle[engine.inputs.rests] = 0
        names = engine.inputs.names
        with collective(self.device.comm):
            vectors = engine.inputs.vectors
            held = {
                k: middle[vectors[k] if k in vectors else names.index(k)] for k in self.interface
            }
            query, shape = read_query(engine.inputs, parameters, {**boundary, **held}, source)
            if shape:
                raise ValueError("A coupled solve takes one number for each input, not arrays.")
        return query


def _lone_device(comm: MPI.Intracomm, component: Component, dim: int) -> Device:
    """One part on the first rank, where its mesh is. All its ports are terminals."""
    count = int(comm.rank == 0)
    rows = np.arange(count)
    width = len(component.trial)
    zeros = np.zeros(count, int)
    places = Places(rows, zeros, np.zeros((count, dim)), np.tile(np.eye(dim), (count, 1, 1)))
    slots = np.tile(np.arange(width), (count, 1))
    batch = Batch(component, np.zeros((count, len(component.ports)), dtype=bool))
    group = Group(batch, places, slots, zeros, np.eye(width)[None])
    ports = {}
    for index, (port, own) in enumerate(zip(component.ports, component.slices)):
        site = Site(group, 0, index, rows, np.full(count, own.start))
        area = port.surface.area if port.surface else 1.0
        ports[port.name] = OwnPort(port.name, "value", [site], area)
    network = Network(comm, [group], np.zeros(0, dtype=bool), np.zeros(0, int), count * width)
    return Device(network, ports)


class Assembled(Guest):
    """An assembly, some of whose own ports lie on the host."""

    start: Begun | None = None

    def __init__(
        self, whole: Assembly, host: Host, interface: Mapping[str, ufl.Measure], field: int | None
    ) -> None:
        self._solves = whole.solves
        self._catalogue = whole.solves.catalogue
        device = self._catalogue.device
        if device.comm.Compare(host.unknown.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("The assembly is on other ranks than the host. Give it their comm=.")
        super().__init__(device, host, interface, field)

    def require_storage(self) -> None:
        self._catalogue.require_storage()

    def check_support(self) -> None:
        self._solves.support.check()

    def pose(self, inputs: Inputs, length: float | None) -> None:
        queries = self._queries(inputs)
        if length is None or self.start is None:
            return self.device.pose(queries)
        return self.device.pose(queries, self.start.carried, length)

    def begin(self, initial: Initial, inputs: Inputs, terminals: np.ndarray) -> None:
        queries = self._queries(inputs)
        self.device.network.given += terminals
        self.start = self._solves.begun(initial, queries)

    def answer(
        self, length: float | None, joints: np.ndarray, judge: Judge
    ) -> tuple[Answer, Begun | None]:
        objectives = objectives_of(self._catalogue)
        judged = {name: [*map(judge, own)] for name, own in objectives.items()}
        deviations = {name: [std for _, std in own] for name, own in judged.items()}
        reading = Reading.of(self.device, objectives, joints, deviations)
        if length is None or self.start is None:
            adjoints = {name: [adjoint for adjoint, _ in own] for name, own in judged.items()}
            slopes = Sensitivities.of(self.device, adjoints, self.interface)
            return AssemblyPrediction(self._catalogue, reading, self.errors, lambda: slopes), None
        steps = Steps(self._catalogue, self.start)
        steps.add(length, reading, self.errors, joints)
        return AssemblyStep(steps), steps.end

    def _queries(self, inputs: Inputs) -> Sequence[Query]:
        if inputs.source is not None:
            raise ValueError("An assembly takes no source. Give each Part its own.")
        others = {k: entry for k, entry in inputs.boundary.items() if k not in self.interface}
        self.device.set_boundary(others, self.interface)
        return self._catalogue.queries(inputs.parameters)
