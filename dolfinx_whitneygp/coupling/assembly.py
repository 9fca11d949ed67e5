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
from dolfinx_whitneygp.coupling.own_ports import PortEntry, read_ports
from dolfinx_whitneygp.coupling.part import Part, Places
from dolfinx_whitneygp.coupling.schedule import Schedule
from dolfinx_whitneygp.coupling.solves import Adjoints, Solves
from dolfinx_whitneygp.coupling.wiring import wire
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.ports import Port
from dolfinx_whitneygp.parallel import collective


class Assembly:
    """A device of trained parts, joined where their ports touch. All calls are collective.

    The ports in ``ports`` are the assembly's own. Those that are neither joined nor named there are
    closed: insulated, or free of traction. The meshes of two joined ports need not match. Each rank
    is given all parts, and keeps its share of them. A ``with`` block calls ``destroy`` at its end,
    and ``len`` gives the number of parts.

    Args:
        parts: The `Part` objects. Results and messages count them from 0, in this order. They may
            come from different models with the same unknown.
        ports: For each name, the parts' ports that it consists of. Give a function of points
            ``(3, n)`` that holds at all their vertices; the name of that port of every part, where
            it is not joined; a pair such as ``(7, "left")`` for that of one part; or a list of
            these. With ``Port(where, kind="flux")`` the entry is the outward total.
        comm: The communicator. The default is that of the first part's mesh. Each model must be on
            this one or on ``MPI.COMM_SELF``.
        petsc_options: Options for the SNES, without prefix.

    Attributes:
        ports: The kind of each of its ports, by name.
        joints: How many pairs of the parts' ports are joined.

    Raises:
        ValueError: If parts overlap or differ in their fields, ports overlap but do not fit, or
            one of ``ports`` selects nothing.

    Warns:
        UserWarning: If two ports face each other across a narrow gap, and so are not joined.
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
        """The PETSc SNES that solves for the values on the joints."""
        return self.solves.system.snes

    def predict(
        self,
        *,
        parameters: Mapping[str, ArrayLike] | None = None,
        boundary: Mapping[str, PortEntry] | None = None,
    ) -> AssemblyPrediction:
        """Solve for the steady state.

        Args:
            parameters: Values in place of the parts' own, by name: one for all parts, or an array
                with one for each.
            boundary: The entry of each of the assembly's ports: a number, a vector in the world's
                axes, or a function of points ``(3, n)``.

        Returns:
            The fluxes and outputs with their bands, the derivatives, and the fields.

        Raises:
            ValueError: If an input is missing, or no port holds some group of joined parts.
            ConvergenceError: If Newton's method finds no solution.

        Warns:
            ExtrapolationWarning: If parts are outside what their models were trained on.
        """
        self._device.set_boundary({} if boundary is None else boundary)
        solves = self.solves
        solves.settle(solves.catalogue.queries(parameters))
        errors = DeviceErrors(self._device)
        reading = solves.reading(errors, solves.adjoints())
        given = self._device.network.given.copy()
        settled = [group.settled for group in errors.groups]
        slopes = partial(solves.sensitivities, given, solves.system.z.copy(), settled)
        return announce(AssemblyPrediction(solves.catalogue, reading, errors, slopes))

    def simulate(
        self,
        times: ArrayLike,
        *,
        initial: ArrayLike | AssemblySimulation = "steady",
        parameters: Mapping[str, ArrayLike] | None = None,
        boundary: Mapping[str, PortEntry] | None = None,
    ) -> AssemblySimulation:
        """Step from ``times[0]`` through the other times. The models must be of runs in time.

        Args:
            times: Increasing times: the start, and then the end of each step.
            initial: The start: a uniform number, a uniform vector in the world's axes, an earlier
                run of this assembly, or ``"steady"`` for the steady state of the first inputs.
            parameters: As in ``predict``. One that changes has the shape ``(times, parts)`` or
                ``(times, 1)``, with a row for each time or for each step.
            boundary: As in ``predict``, or an array with an entry for each time or for each step.

        Returns:
            The fluxes and outputs of each step with their bands, and the fields.

        Raises:
            ValueError: If a model is steady, or an input is missing or has the wrong shape.
            ConvergenceError: If a step has no solution.

        Warns:
            ExtrapolationWarning: If parts leave what their models were trained on.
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
        """Free the PETSc objects now. A later solve makes new ones."""
        self.solves.destroy()
