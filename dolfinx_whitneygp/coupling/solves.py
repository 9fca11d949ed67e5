"""How an assembly that has no host is solved: at rest, over a step, and for its adjoints."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from dolfinx_whitneygp.circuit.answers.simulation import is_steady
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.coupling.adjoint import Adjoint, of_objective
from dolfinx_whitneygp.coupling.answers import AssemblySimulation
from dolfinx_whitneygp.coupling.bands import DeviceErrors
from dolfinx_whitneygp.coupling.batch import Settled
from dolfinx_whitneygp.coupling.catalogue import Begun, Catalogue
from dolfinx_whitneygp.coupling.device import Objective
from dolfinx_whitneygp.coupling.results import Reading, Sensitivities, objectives_of
from dolfinx_whitneygp.coupling.support import Support
from dolfinx_whitneygp.coupling.system import Member, System
from dolfinx_whitneygp.errors import ConvergenceError

Adjoints = dict[str, list[Adjoint]]
_AT_REST = "Keep the parameters and the boundary values within the parts' trained ranges"
_IN_TIME = "Take shorter steps"


class Solves:
    """An assembly's solves, at the device's present entries. All calls are collective."""

    def __init__(self, catalogue: Catalogue, petsc_options: Mapping[str, object] | None) -> None:
        self.catalogue = catalogue
        self.support = Support(catalogue.device)
        self._device = catalogue.device
        self._options = petsc_options

    @cached_property
    def system(self) -> System:
        """The SNES, made on first use. Its ``z`` has this rank's joints."""
        return System(self._device.comm, [Member(self._device.network)], None, self._options)

    def settle(self, queries: Sequence[Query]) -> None:
        """Solve at rest, from the uniform field at the mean of the ports' values."""
        device = self._device
        system = self.system
        device.pose(queries)
        uniform = device.linearise(device.level(device.network.given))
        self.support.check()
        system.z[:] = uniform
        system.follow_tangents()
        with contextlib.suppress(ConvergenceError):
            system.residual(system.z)  # the uniform field's tangents are too far off to keep
            system.solve(_AT_REST, chord=True)
            return
        # That linear answer had no line search, and may have gone too far.
        device.pose(queries)
        system.z[:] = uniform
        system.solve(_AT_REST)

    def begun(self, initial: object, queries: Sequence[Query]) -> Begun:
        """The start of a run."""
        catalogue = self.catalogue
        if isinstance(initial, AssemblySimulation):
            if initial.catalogue is not catalogue:
                raise ValueError("initial is the result of another assembly. Give a number.")
            return initial.end
        if not is_steady(initial):
            return catalogue.uniform_start(initial, queries)
        try:
            self.settle(queries)
        except ValueError as error:
            error.add_note('This is the start of the run, initial="steady". A number needs none.')
            raise
        return catalogue.steady_start(queries, self.system.z)

    def step(self, queries: Sequence[Query], start: Begun, length: float) -> None:
        """Solve a step with the tangents of the one before, or failing that by Newton's method."""

        def solve(chord: bool) -> None:
            self._device.pose(queries, start.carried, length)
            self.system.z[:] = start.joints
            self.system.solve(_IN_TIME, chord)

        with contextlib.suppress(ConvergenceError):
            return solve(chord=True)
        return solve(chord=False)

    def adjoints(self) -> Adjoints:
        """The adjoints of all results, at the parts' present tangents."""
        return {
            name: [of_objective(self.system, [self._device], 0, each)[0] for each in own]
            for name, own in self._objectives.items()
        }

    def lasting_adjoints(self, queries: Sequence[Query], start: Begun, time: float) -> Adjoints:
        """The adjoints of one step as long as the ``time`` so far, over which errors have spread.

        There are none if the scheme cannot take such a step.
        """
        with contextlib.suppress(ValueError, ConvergenceError):
            self._device.pose(queries, start.carried, time)
            self.system.residual(start.joints)
            return self.adjoints()
        return {}

    def reading(self, errors: DeviceErrors, adjoints: Adjoints) -> Reading:
        """The results where the parts are now."""
        deviations = {k: [errors.deviation(a.weights) for a in own] for k, own in adjoints.items()}
        return Reading.of(self._device, self._objectives, self.system.z, deviations)

    def sensitivities(
        self, given: np.ndarray, joints: np.ndarray, settled: Sequence[Settled]
    ) -> Sensitivities:
        """The derivatives at an earlier steady solution, to which the parts are moved back.

        They are linearised anew: the chord method's tangents serve a band, but are not exact.
        """
        device = self._device
        device.network.given[:] = given
        for group, own in zip(device.groups, settled):
            group.batch.resume(own)
        self.system.residual(joints)
        return Sensitivities.of(device, self.adjoints())

    def destroy(self) -> None:
        """Free the PETSc objects, until they are next needed."""
        if "system" in vars(self):
            vars(self).pop("system").destroy()
        self._device.network.destroy()

    @cached_property
    def _objectives(self) -> dict[str, list[Objective]]:
        return objectives_of(self.catalogue)
