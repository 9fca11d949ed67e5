"""A device made of trained parts, joined where their ports touch."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.answers.answer import announce
from dolfinx_whitneygp.circuit.answers.simulation import read_times
from dolfinx_whitneygp.coupling.answers import AssemblyPrediction, AssemblySimulation, Steps
from dolfinx_whitneygp.coupling.bands import DeviceErrors
from dolfinx_whitneygp.coupling.catalogue import Catalogue, component_of, models_of
from dolfinx_whitneygp.coupling.contacts import Outline
from dolfinx_whitneygp.coupling.device import Device
from dolfinx_whitneygp.coupling.own_ports import Value, read_ports
from dolfinx_whitneygp.coupling.part import Part, Places
from dolfinx_whitneygp.coupling.schedule import Schedule
from dolfinx_whitneygp.coupling.solves import Adjoints, Solves
from dolfinx_whitneygp.coupling.wiring import wire
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.ports import Port
from dolfinx_whitneygp.parallel import collective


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
        joints: How many pairs of the parts' ports are joined.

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
        wiring = wire(comm, Places.of(parts, models), components, outlines, own)
        self._device = Device(wiring.network, wiring.ports)
        self.joints = wiring.joints
        self.solves = Solves(Catalogue(self._device, models, parts), petsc_options)
        self.ports = {name: port.kind for name, port in self._device.ports.items()}

    def __len__(self) -> int:
        return self.solves.catalogue.count

    def __repr__(self) -> str:
        return f"<Assembly of {len(self)} parts, {self.joints} joints and the ports {self.ports}>"

    def __enter__(self) -> Assembly:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    @property
    def snes(self) -> PETSc.SNES:
        """The PETSc solver."""
        return self.solves.system.snes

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
        solves = self.solves
        solves.settle(solves.catalogue.queries(parameters))
        errors = DeviceErrors(self._device)
        reading = solves.reading(errors, solves.adjoints())
        solution = self._device.network.given.copy(), solves.system.z.copy()
        slopes = partial(solves.sensitivities, *solution, [own.settled for own in errors.groups])
        return announce(AssemblyPrediction(solves.catalogue, reading, errors, slopes))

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
        solves = self.solves
        catalogue = solves.catalogue
        catalogue.require_storage()
        with collective(device.comm):
            times = read_times(times)
            schedule = Schedule(catalogue, len(times), parameters, boundary)
        device.set_boundary(schedule.boundary(0))
        start = solves.begun(initial, catalogue.queries(schedule.parameters(0)))
        steps = Steps(catalogue, start)
        adjoints: Adjoints = {}
        for step, length in enumerate(np.diff(times).tolist(), 1):
            queries = catalogue.queries(schedule.parameters(step))
            device.set_boundary(schedule.boundary(step))
            if step > 1 and step.bit_count() == 1:  # whenever the run has doubled
                elapsed = times[step] - times[0]
                adjoints = solves.lasting_adjoints(queries, steps.end, elapsed) or adjoints
            try:
                solves.step(queries, steps.end, length)
            except ConvergenceError as error:
                raise ConvergenceError(f"At step {step - 1}: {error}") from None
            errors = DeviceErrors(device)
            adjoints = adjoints or solves.adjoints()
            steps.add(length, solves.reading(errors, adjoints), errors, solves.system.z)
        return announce(AssemblySimulation(times, steps))

    def destroy(self) -> None:
        """Free the PETSc objects now, and not once it is dropped. A later solve makes new ones."""
        self.solves.destroy()
