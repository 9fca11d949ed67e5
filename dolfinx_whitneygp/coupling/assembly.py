"""A device made of trained parts, joined where their ports touch."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.answer import announce
from dolfinx_whitneygp.circuit.queries import Query
from dolfinx_whitneygp.circuit.simulation import read_times
from dolfinx_whitneygp.coupling.adjoint import Adjoint, of_objective
from dolfinx_whitneygp.coupling.answers import AssemblyPrediction, AssemblySimulation, Steps
from dolfinx_whitneygp.coupling.bands import DeviceErrors
from dolfinx_whitneygp.coupling.batch import Settled
from dolfinx_whitneygp.coupling.catalogue import Begun, Catalogue, component_of, models_of
from dolfinx_whitneygp.coupling.contacts import Outline
from dolfinx_whitneygp.coupling.device import Device, Objective
from dolfinx_whitneygp.coupling.own_ports import Value, read_ports
from dolfinx_whitneygp.coupling.part import Part, Places
from dolfinx_whitneygp.coupling.results import Reading, Sensitivities, objectives_of
from dolfinx_whitneygp.coupling.schedule import Schedule
from dolfinx_whitneygp.coupling.support import Support
from dolfinx_whitneygp.coupling.system import Member, System
from dolfinx_whitneygp.coupling.wiring import wire
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.ports import Port
from dolfinx_whitneygp.parallel import collective

_REMEDY = "Keep the parameters and the boundary values within the parts' trained ranges"
Adjoints = dict[str, list[Adjoint]]


class Assembly:
    """Parts, joined where their ports touch. All calls are collective.

    The ports in ``ports`` are the assembly's own, and the rest are closed. Each rank is given all
    parts, and keeps its share of them.

    Args:
        parts: The `Part` objects. Results and messages count them from 0, in this order.
        ports: For each name a ``where``: a function of points ``(3, n)`` that holds at all vertices
            of a part's port; the name of the parts' port; a pair such as ``(7, "left")``; or a list
            of these. As ``Port(where, kind="flux")`` its entry is the outward total.
        comm: The ranks. By default those of the first part's mesh.
        petsc_options: Options for the SNES, without prefix.

    Attributes:
        ports: The kind of each of its ports, by name.

    Raises:
        ValueError: If parts overlap or differ in their fields, or ports overlap but do not fit.
    """

    def __init__(
        self,
        parts: Iterable[Part],
        ports: Mapping[str, Port | object] | None = None,
        *,
        comm: MPI.Intracomm | None = None,
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        parts = [parts] if isinstance(parts, Part) else list(parts)
        if not (parts and isinstance(parts[0], Part)):
            raise TypeError("An Assembly needs a list of at least one Part(model, offset).")
        comm = parts[0].model.space.comm if comm is None else comm
        models = models_of(comm, parts)
        with collective(comm):
            own = read_ports(ports)
        components = [component_of(model, list(model.space.ports)) for model in models]
        outlines = [Outline.of(model) for model in models]
        self._device = Device(*wire(comm, Places.of(parts, models), components, outlines, own))
        self.catalogue = Catalogue(self._device, models, parts)
        self.support = Support(self._device)
        self.ports = {name: port.kind for name, port in self._device.ports.items()}
        self._options = petsc_options

    def __len__(self) -> int:
        return self.catalogue.count

    def __repr__(self) -> str:
        return f"<Assembly of {len(self)} parts, with the ports {self.ports}>"

    def __enter__(self) -> Assembly:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    @property
    def snes(self) -> PETSc.SNES:
        """The PETSc solver."""
        return self._system.snes

    def predict(
        self,
        *,
        parameters: Mapping[str, ArrayLike] | None = None,
        boundary: Mapping[str, Value] | None = None,
    ) -> AssemblyPrediction:
        """The steady state.

        Args:
            parameters: In place of the parts' own: one value for all, or an array of one for each.
            boundary: For each port a number, a vector in the world's axes, or a function of points.

        Raises:
            ValueError: If a group of parts has no support.
            ConvergenceError: If Newton's method finds no solution.

        Warns:
            ExtrapolationWarning: If parts have left their training.
        """
        self._device.set_boundary({} if boundary is None else boundary)
        self._settle(self.catalogue.queries(parameters))
        errors = DeviceErrors(self._device)
        objectives = objectives_of(self.catalogue)
        adjoints = self._adjoints(objectives)
        reading = self._reading(objectives, errors, adjoints)
        solution = self._device.network.given.copy(), self._system.z.copy()
        slopes = partial(self._sensitivities, *solution, [own.settled for own in errors.groups])
        return announce(AssemblyPrediction(self.catalogue, reading, errors, slopes))

    def simulate(
        self,
        times: ArrayLike,
        *,
        initial: ArrayLike | AssemblySimulation = "steady",
        parameters: Mapping[str, ArrayLike] | None = None,
        boundary: Mapping[str, Value] | None = None,
    ) -> AssemblySimulation:
        """Step from ``times[0]`` through the other times, as `Circuit.simulate` does.

        Args:
            times: Any increasing times.
            initial: A number, a vector, ``"steady"``, or an earlier result of this assembly.
            parameters: As in `predict`. One that changes has the times or the steps on one more
                axis in front of the parts', which may be of length 1.
            boundary: As in `predict`, or arrays with an entry for each time or for each step.
        """
        device = self._device
        catalogue = self.catalogue
        catalogue.require_storage()
        with collective(device.comm):
            times = read_times(times)
            schedule = Schedule(catalogue, len(times), parameters, boundary)
        device.set_boundary(schedule.boundary(0))
        steps = Steps(catalogue, begun(self, initial, catalogue.queries(schedule.parameters(0))))
        objectives = objectives_of(catalogue)
        adjoints: Adjoints = {}
        for step, length in enumerate(np.diff(times).tolist(), 1):
            queries = catalogue.queries(schedule.parameters(step))
            device.set_boundary(schedule.boundary(step))
            if step > 1 and not step & (step - 1):
                elapsed = times[step] - times[0]
                adjoints = self._lasting(objectives, queries, steps.end, elapsed) or adjoints
            try:
                self._step(queries, steps.end, length)
            except ConvergenceError as error:
                raise ConvergenceError(f"At step {step - 1}: {error}") from None
            errors = DeviceErrors(device)
            adjoints = adjoints or self._adjoints(objectives)
            steps.add(length, self._reading(objectives, errors, adjoints), errors, self._system.z)
        return announce(AssemblySimulation(times, steps))

    def destroy(self) -> None:
        """Free the PETSc objects now, and not once it is dropped. A later solve makes new ones."""
        if "_system" in vars(self):
            vars(self).pop("_system").destroy()
        self._device.network.destroy()

    @cached_property
    def _system(self) -> System:
        return System(self._device.comm, [Member(self._device.network)], None, self._options)

    def _settle(self, queries: Sequence[Query]) -> None:
        """Solve at rest, from the uniform field at the mean of the ports' values."""
        device = self._device
        system = self._system
        device.pose(queries)
        uniform = device.linearise(device.level(device.network.given))
        self.support.check()
        system.z[:] = uniform
        system.follow_tangents()
        # The uniform field's tangents are too far off to keep. And the linear answer may overshoot,
        # which only Newton's method from the start finds its way back from.
        with contextlib.suppress(ConvergenceError):
            system.residual(system.z)
            system.solve(_REMEDY, chord=True)
            return
        device.pose(queries)
        system.z[:] = uniform
        system.solve(_REMEDY)

    def _step(self, queries: Sequence[Query], start: Begun, length: float) -> None:
        """With the tangents of the step before, and if that fails by Newton's method."""
        for chord in (True, False):
            self._device.pose(queries, start.carried, length)
            self._system.z[:] = start.joints
            with contextlib.suppress(*[ConvergenceError] * chord):
                self._system.solve("Take shorter steps", chord)
                return

    def _sensitivities(
        self, given: np.ndarray, joints: np.ndarray, settled: Sequence[Settled]
    ) -> Sensitivities:
        """At an earlier solution. The tangents that found it serve a band, but are not exact."""
        device = self._device
        device.network.given[:] = given
        for group, own in zip(device.groups, settled):
            group.batch.resume(own)
        self._system.residual(joints)
        return Sensitivities.of(device, self._adjoints(objectives_of(self.catalogue)))

    def _adjoints(self, objectives: Mapping[str, list[Objective]]) -> Adjoints:
        return {
            name: [of_objective(self._system, [self._device], 0, each)[0] for each in own]
            for name, own in objectives.items()
        }

    def _lasting(
        self,
        objectives: Mapping[str, list[Objective]],
        queries: list[Query],
        start: Begun,
        time: float,
    ) -> Adjoints:
        """Those of one step as long as the run so far, over which a part's errors have spread.

        There are none if the scheme cannot take such a step.
        """
        with contextlib.suppress(ValueError, ConvergenceError):
            self._device.pose(queries, start.carried, time)
            self._system.residual(self._system.z)
            return self._adjoints(objectives)
        return {}

    def _reading(
        self, objectives: Mapping[str, list[Objective]], errors: DeviceErrors, adjoints: Adjoints
    ) -> Reading:
        deviations = {k: [errors.deviation(a.weights) for a in own] for k, own in adjoints.items()}
        return Reading.of(self._device, objectives, self._system.z, deviations)


def begun(assembly: Assembly, initial: object, queries: Sequence[Query]) -> Begun:
    """The start of a run, with the terminals' values as they are now. Collective."""
    catalogue = assembly.catalogue
    if isinstance(initial, AssemblySimulation):
        if initial.catalogue is not catalogue:
            raise ValueError("initial is the result of another assembly. Give a number.")
        return initial.end
    if not (isinstance(initial, str) and initial == "steady"):
        return catalogue.uniform_start(initial, queries)
    try:
        assembly._settle(queries)
    except ValueError as error:
        error.add_note('This is the start of the run, initial="steady". A number needs none.')
        raise
    return catalogue.steady_start(queries, assembly._system.z)
