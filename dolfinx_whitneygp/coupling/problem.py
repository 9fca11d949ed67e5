"""Surrogates as Dirichlet-to-Neumann conditions in the user's own finite element problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl

from dolfinx_whitneygp.circuit.answers.answer import Value, announce
from dolfinx_whitneygp.circuit.answers.simulation import Start
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs.queries import Entry, Named
from dolfinx_whitneygp.coupling.adjoint import Adjoint, of_load, of_objective
from dolfinx_whitneygp.coupling.assembly import Assembly
from dolfinx_whitneygp.coupling.catalogue import Begun
from dolfinx_whitneygp.coupling.device import Objective
from dolfinx_whitneygp.coupling.guests import Answer, Assembled, Guest, Inputs, LoneModel
from dolfinx_whitneygp.coupling.host import Host
from dolfinx_whitneygp.coupling.part import Part
from dolfinx_whitneygp.coupling.results import squeezed
from dolfinx_whitneygp.coupling.system import System
from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.fine.fields import number
from dolfinx_whitneygp.fine.physics.translation.step_factor import UndeclaredStep
from dolfinx_whitneygp.model.runs import Initial
from dolfinx_whitneygp.model.surrogate import Surrogate
from dolfinx_whitneygp.parallel import collective, total

Model: TypeAlias = Circuit | Surrogate | Part | Assembly
Interface: TypeAlias = Mapping[str, ufl.Measure]


@dataclass
class CoupledSolution:
    """One model's interface after a solve of a `CoupledProblem`. It is equal on all ranks.

    Attributes:
        boundary: The entries of the model's ports, as its ``predict`` takes them. On an interface
            port that is the host's mean value, or the numbers of the port's Function.
        std: The standard deviation of each of ``means``, from the uncertainty of all models. After
            a step it counts that step's uncertainty alone.
        prediction: The model's answer there. Its outward fluxes are what the host received. After a
            step they are means over the step, and it also has ``stored``.
        iterations: The number of Newton steps that were taken.
        means: The host's mean value on each interface port, by name.
    """

    boundary: dict[str, Entry]
    std: dict[str, Value]
    prediction: Answer
    iterations: int
    means: dict[str, Value]


class CoupledProblem:
    """Your own problem, in which surrogates stand for subdomains. All calls are collective.

    A port whose entry is a Function couples through all its shapes, where it lies on the host. One
    whose entry is a number takes the host's mean over its measure, and its flux enters evenly.

    For several models, ``model`` and ``interface`` are lists. Each of the models' other arguments
    is then a list too, or is given to all, and a solve returns a list. A ``with`` block calls
    ``destroy`` at its end.

    Args:
        F: The host's residual, such as ``dot(k * grad(u), grad(v)) * dx - f * v * dx``, with no
            term on the interface. Either sign will do: diffusion is taken to run downhill.
        u: The host's unknown: a Function, or a list with one for each form of a list ``F``. It is
            the first guess and gets the solution.
        model: A `Surrogate`, a `Circuit`, a `Part` or an `Assembly`. The interface ports of a
            `Circuit` must have numbers as their entries.
        interface: For each coupled port, the host's measure of it, such as ``ds(3)``.
        bcs: The host's Dirichlet conditions.
        parameters: The model's parameters, by name.
        boundary: The entries of the model's ports that are not on the interface. A `Part` closes
            those that are not given.
        source: The source of a `Surrogate` or a `Circuit`. A `Part` has its own.
        initial: Where the model starts at the first ``step``, as in its ``simulate``. The steady
            state is that of the host's values before the step.
        field: The index of the host's field that the model is coupled to, if several have its
            shape.
        petsc_options: Options for the SNES, without prefix. The default is GMRES with an LU
            factorisation of the sparse matrices of the host and of any assembly.

    Attributes:
        parameters: The model's parameters. They may be changed between solves.
        boundary: The entries of its other ports. They may be changed between solves.
        source: Its source. It may be changed between solves.
        snes: The PETSc SNES that solves the host and the models together.

    Raises:
        ValueError: If a measure is empty or is not where its port lies, a port cannot be coupled,
            no single field of the host suits the model, or PETSc refuses the options.
    """

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        u: dolfinx.fem.Function | Sequence[dolfinx.fem.Function],
        model: Model | Sequence[Model],
        interface: Interface | Sequence[Interface],
        *,
        bcs: Sequence[dolfinx.fem.DirichletBC] = (),
        parameters: Named | Sequence[Named] = None,
        boundary: Named | Sequence[Named] = None,
        source: Entry | Sequence[Entry | None] | None = None,
        initial: Initial | Sequence[Initial] = "steady",
        field: int | Sequence[int | None] | None = None,
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        self._is_list = isinstance(model, Sequence)
        models = list(model) if isinstance(model, Sequence) else [model]
        self._count = len(models)
        self.parameters = self._copied("parameters", parameters)
        self.boundary = self._copied("boundary", boundary)
        self.source = source
        self._initials = self._each("initial", initial)
        interfaces = self._each("interface", interface)
        if not (models and all(isinstance(own, Mapping) and own for own in interfaces)):
            raise ValueError(
                'Give a model, and at least one interface port, as in {"left": ds(1)}.'
            )
        assemblies = [id(own) for own in models if isinstance(own, Assembly)]
        if len(set(assemblies)) < len(assemblies):
            raise ValueError("An assembly is in the list twice. Give it once, with all its ports.")
        for own, given in zip(interfaces, self._inputs()):
            if both := set(own) & set(given.boundary):
                raise ValueError(
                    f"Ports {sorted(both)} are in interface and in boundary. Choose one."
                )

        self._host = Host(F, u, bcs)
        self._comm = self._host.unknown.comm
        self._made: list[Assembly] = []
        fields: list[int | None] = self._each("field", field)
        try:
            self._guests = [*map(self._guest, models, interfaces, self._inputs(), fields)]
        except (TypeError, ValueError):
            self._host.destroy()
            raise
        self._devices = [guest.device for guest in self._guests]
        coupled = {scalar.field.space for guest in self._guests for scalar in guest.scalars}
        self._schemes = [UndeclaredStep(self._host.forms[block]) for block in sorted(coupled)]
        members = [guest.member for guest in self._guests]
        self._system = System(self._comm, members, self._host, petsc_options)
        self.snes = self._system.snes
        #: What the last step started from: the host's values, and each model's start.
        self._before: tuple[np.ndarray, list[Start | Begun | None]] | None = None

    def solve(self) -> CoupledSolution | list[CoupledSolution]:
        """Solve for the steady state by Newton's method, from the current ``u``.

        Returns:
            The model's `CoupledSolution`, or a list with one for each model. The host's solution
            is in ``u``.

        Raises:
            ConvergenceError: If it does not converge.

        Warns:
            ExtrapolationWarning: If the solution is outside what a model was trained on, or the
                host varies along a port that passes only its mean.
        """
        self._require_solver()
        solutions = self._solved(None)
        for solution in solutions:
            announce(solution.prediction)
        return solutions if self._is_list else solutions[0]

    def step(self, dt: float) -> CoupledSolution | list[CoupledSolution]:
        """Solve one step in time, and move the models on to its end.

        ``F`` has the host's own time term, divided by the step, and the host receives the step's
        mean fluxes. After an error, ``u`` and the models are as they were.

        Args:
            dt: The length of the step.

        Returns:
            The model's `CoupledSolution`, or a list with one for each model. The host's solution
            is in ``u``.

        Raises:
            ValueError: If ``dt`` is not positive, or a model is not of runs in time.
            ConvergenceError: If it does not converge.

        Warns:
            ExtrapolationWarning: As in ``solve``.
            UserWarning: If ``F`` seems to be multiplied by the step.
        """
        self._require_solver()
        for guest in self._guests:
            guest.require_storage()
        with collective(self._comm):
            if not (length := number("dt", dt)) > 0:
                raise ValueError(f"dt={length} must be positive.")
        effect = "the host takes the surrogate's fluxes as if they were divided by the step"
        for scheme in self._schemes:
            scheme.check(scheme.numbers(), length, effect)
        before = self._host.values, [guest.start for guest in self._guests]
        try:
            self._begin()
            solutions = self._solved(length)
            for solution in solutions:
                announce(solution.prediction)
        except BaseException:
            self._restore(*before)
            raise
        self._before = before
        return solutions if self._is_list else solutions[0]

    def reject(self) -> None:
        """Take back the last ``step``, so that ``u`` and the models are as they were before it.

        Raises:
            ValueError: If there was no step, or it has been taken back already.
        """
        if self._before is None:
            raise ValueError("There is no step to take back. Only the last one can be rejected.")
        self._restore(*self._before)
        self._before = None

    def destroy(self) -> None:
        """Free the PETSc objects now. The problem cannot be solved afterwards."""
        self._system.destroy()
        self._host.destroy()
        for guest in self._guests:
            guest.destroy()
        for assembly in self._made:
            assembly.destroy()

    def __enter__(self) -> CoupledProblem:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def _require_solver(self) -> None:
        if not self.snes:  # a PETSc object is false once it is destroyed
            raise ValueError(
                "This CoupledProblem has been destroyed. Solve within its with block, or make a "
                "new one."
            )

    def _each(self, what: str, given: object) -> list[Any]:
        """An argument for each model. What it may be is checked where it is used."""
        is_vector = what == "initial" and isinstance(given, tuple)
        if not (self._is_list and isinstance(given, list | tuple)) or is_vector:
            return [given] * self._count
        if len(given) != self._count:
            raise ValueError(
                f"{what} has {len(given)} entries for {self._count} models. Give one for each."
            )
        return list(given)

    def _copied(
        self, what: str, given: Named | Sequence[Named]
    ) -> dict[str, Entry] | list[dict[str, Entry]]:
        copies = [dict(own or {}) for own in self._each(what, given)]
        return copies if self._is_list else copies[0]

    def _inputs(self) -> list[Inputs]:
        parameters = self._each("parameters", self.parameters)
        boundary = self._each("boundary", self.boundary)
        return list(map(Inputs, parameters, boundary, self._each("source", self.source)))

    def _guest(
        self, model: Model, interface: Interface, inputs: Inputs, field: int | None
    ) -> Guest:
        if isinstance(model, Circuit | Surrogate):
            return LoneModel(model, self._host, interface, field)
        if isinstance(model, Part):
            kinds = model.model.compile().ports
            given = {**interface, **inputs.boundary}
            check_names("interface and boundary", given, kinds, complete=False)
            ports = {k: k for k in kinds if k in given or kinds[k] == "outflow"}
            model = Assembly([model], ports, comm=self._comm)
            self._made.append(model)
        if not isinstance(model, Assembly):
            raise TypeError(
                f"model must be a Surrogate, a Circuit, a Part or an Assembly, or a list of those; "
                f"not {type(model).__name__}."
            )
        return Assembled(model, self._host, interface, field)

    def _restore(self, values: np.ndarray, starts: list[Start | Begun | None]) -> None:
        self._host.restore(values)
        for guest, start in zip(self._guests, starts):
            guest.start = start

    def _terminals(self, member: int) -> np.ndarray:
        """A guest's local vector, with the host's present values on its interface."""
        z = np.zeros(len(self._system.z))
        z[self._system.of_host] = self._host.values[self._host.unknown.owned]
        return self._system.local(member, z, is_change=False)

    def _begin(self) -> None:
        for member, (guest, inputs) in enumerate(zip(self._guests, self._inputs())):
            if guest.start is None:
                guest.begin(self._initials[member], inputs, self._terminals(member))

    def _solved(self, length: float | None) -> list[CoupledSolution]:
        """Solve at rest, or a step of some ``length``, whose end becomes the guests' start."""
        system = self._system
        inputs = self._inputs()
        system.z[system.of_host] = self._host.start()
        for member, guest in enumerate(self._guests):
            guest.pose(inputs[member], length)
            system.z[system.of_members[member]] = guest.guess(length, self._terminals(member))
        if length is None:
            system.residual(system.z)
            for guest in self._guests:
                guest.check_support()
        ranges = [own for guest in self._guests for own in guest.ranges]
        iterations = system.solve(f"Start u within the trained ranges of the port values {ranges}")
        for guest in self._guests:
            guest.settle()

        solutions = []
        ends = []
        for member, guest in enumerate(self._guests):
            means, std = self._means(guest)
            joints = system.z[system.of_members[member]]
            answer, end = guest.answer(length, joints, partial(self._judged, member))
            boundary = guest.entries(inputs[member], means)
            solutions.append(CoupledSolution(boundary, std, answer, iterations, means))
            ends.append(end)
        if length is not None:
            for guest, end in zip(self._guests, ends):
                guest.start = end
        return solutions

    def _means(self, guest: Guest) -> tuple[dict[str, Value], dict[str, Value]]:
        """The host's means on a guest's interface ports, and their standard deviations."""
        means = {}
        std = {}
        for port in guest.interface:
            weights = guest.mortar.means(port)
            means[port] = squeezed(total(self._comm, weights @ self._host.values))
            deviations = []
            for own in weights:
                load = np.zeros(len(self._system.z))
                load[self._system.of_host] = self._host.owned(own)
                deviations.append(self._deviation(of_load(self._system, self._devices, load)))
            std[port] = squeezed(np.array(deviations))
        return means, std

    def _judged(self, member: int, objective: Objective) -> tuple[Adjoint, float]:
        adjoints = of_objective(self._system, self._devices, member, objective)
        return adjoints[member], self._deviation(adjoints)

    def _deviation(self, adjoints: list[Adjoint]) -> float:
        """The guests' deviations add up: models may be copies of each other, and so err alike."""
        return sum(guest.deviation(own) for guest, own in zip(self._guests, adjoints))
