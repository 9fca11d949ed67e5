"""A dataset's physics: the user's live objects, what was stored of them, or both."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import dolfinx
import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import input_names
from dolfinx_whitneygp.errors import ImbalanceWarning, check_names, warn
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.conditions import entry_ports
from dolfinx_whitneygp.fine.fields import Flux, Solution
from dolfinx_whitneygp.fine.nodes import unmoved
from dolfinx_whitneygp.fine.physics.assembler import values_in
from dolfinx_whitneygp.fine.physics.balance import Balance, by_scalar, components
from dolfinx_whitneygp.fine.physics.declared.declaration import Physics, Varying, entries_of
from dolfinx_whitneygp.fine.physics.discrete.elements import describe_element, is_same_element
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown, has_piola_map
from dolfinx_whitneygp.fine.physics.files.storage import refusal_to_store
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.likeness import NamedForm, Solve, differing
from dolfinx_whitneygp.fine.physics.recorder import Recorder
from dolfinx_whitneygp.fine.physics.scheme import Previous, RunStart, Scheme
from dolfinx_whitneygp.fine.physics.translation.multipliers import multipliers
from dolfinx_whitneygp.fine.physics.translation.slots import scheme_of
from dolfinx_whitneygp.fine.physics.translation.translate import (
    Solved,
    Translation,
    declared_of,
    points_of,
    unknown_of,
)
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective, total


class Reading(NamedTuple):
    """What the form says of one solve.

    Attributes:
        x: Its row of inputs.
        values: Its degrees of freedom.
        totals: The ports' outward totals.
        source: The integral of the form's sources and reactions.
        outputs: The declared outputs.
        fields: The values of the inputs that are fields.
        after: Of a step, the history that it leaves.
    """

    x: np.ndarray
    values: np.ndarray
    totals: np.ndarray
    source: np.ndarray | float
    outputs: dict[str, float]
    fields: list[np.ndarray]
    after: Previous | None = None


class Binding:
    """Reads a dataset's solves with its form. All calls are collective.

    The form is lowered at the first solve, or comes from a file. Given both a stored form and the
    user's objects, it checks that they are one problem. With ``warns_of_walls``, Dirichlet values
    on no port warn.

    Attributes:
        space: The fine space.
        physics: The user's objects, unless the dataset came from a file without them.
        form: The problem on the mesh; None before the first solve.
        parameters: The names of the parameters that are numbers.
        outputs: The declared outputs' names.
        entries: Those of the ports' entries that are numbers.
        varying: For each input that is a field, whether it is a port's entry.
        scalars: How many scalars the unknown has.
        moves: Whether the mesh's nodes are an input.
    """

    def __init__(
        self,
        space: FineSpace,
        physics: Physics | None,
        form: FineForm | None,
        parameters: list[str],
        warns_of_walls: bool = False,
    ) -> None:
        if not isinstance(physics, Physics | None):
            raise TypeError(f"physics must be a Physics, not {type(physics).__name__}.")
        self.space = space
        self.physics = physics
        self.form = form
        self.parameters = parameters
        self.outputs = [] if form is None else list(form.facts.outputs)
        self.entries = [] if form is None else form.facts.entries
        self.scalars = 1 if form is None else len(form.balance.scalars)
        self.varying = {} if form is None else {f.name: f.is_entry for f in form.facts.varying}
        self.moves = physics.moves if physics else bool(form and form.facts.moves)
        self._warns_of_walls = warns_of_walls
        self._recorder: Recorder | None = None
        if physics is None:
            return
        if physics.mesh._cpp_object is not space.mesh._cpp_object:
            raise ValueError(
                "The physics is on another mesh than the space. Build it on space.mesh."
            )
        unknown = unknown_of(physics)
        _check_elements(physics, unknown)
        pairs = multipliers(physics, unknown)
        scalars = components(unknown, pairs)
        outputs = by_scalar(physics.outputs, len(scalars))
        with unmoved(space, physics.moves):  # raises now if an output's point is outside the mesh
            Balance(space, unknown, np.zeros(unknown.size, dtype=bool), points_of(outputs), pairs)
        if unknown.timed and len(scalars) == 1 and scalars[0].flux is not None:
            raise ValueError("A mixed form in time is not supported. Add its runs without physics.")
        named = entry_ports(space) if space.ports and physics.ports else list(physics.ports)
        self._entries = entries_of(physics, named, len(scalars))
        varying = {name: name in physics.ports for name in physics.varying}
        self.entries = list(self._entries)
        self.scalars = len(scalars)
        if form is None:
            self.parameters = list(physics.parameters)
            self.outputs = list(outputs)
            self.varying = varying
            return
        if list(varying) != list(self.varying):
            raise ValueError(
                f"The stored solves have the Functions or nodes {list(self.varying)} as inputs. "
                "Give the physics that they were made with."
            )
        for own in form.varying:
            own.space.check(physics.varying[own.space.facts.name])
        check_names("the physics' parameters", physics.parameters, parameters)
        theirs = [V.ufl_element() for V in form.unknown.spaces]
        ours = [f.ufl_element() for f in physics.functions]
        is_same = len(ours) == len(theirs) and all(map(is_same_element, ours, theirs))
        if not is_same or (list(outputs), self.entries) != (self.outputs, form.facts.entries):
            raise ValueError(
                f"The stored solves have the elements {theirs} and the outputs {self.outputs}. "
                "Give the physics that they were made with."
            )

    def record(self, previous: Previous | None = None) -> Reading:
        """The solve that the user's objects now hold."""
        recorder = self._live("record", Solved(previous))
        x = fields.same_everywhere(self.space, "inputs", recorder.assembler.inputs())
        if not np.isfinite(x).all():
            raise ValueError(f"A declared Constant is NaN or infinite: {x[:-1]}. Set it first.")
        values = recorder.without_noise(_finite(self.space, recorder.assembler.state()))
        recorder.read_fields()
        recorder.check_unchanged(x)
        after = None
        if previous is not None and self.physics is not None and self.physics.has_updates:
            previous, after = recorder.followed(values, x, previous)
        rows = recorder.rows(values, x, previous, solved=True)
        self._recorder = recorder
        self.form = recorder.form
        return self._reading(x, values, rows, after or _after(recorder.form, values, x, previous))

    def measure(
        self,
        u: Solution,
        flux: Flux,
        x: np.ndarray,
        previous: Previous | None = None,
        varying: Mapping[str, Varying] | None = None,
    ) -> Reading:
        """A solve that need not be the form's own. ``varying`` has its inputs that are fields."""
        form = self.form
        if form is not None and form.terms and self.physics is None:
            values = values_of(form, u, flux)
            form.hold(_fields_of(form, varying or {}))
            rows = form.rows(values, x, previous)
            return self._reading(x, values, rows, _after(form, values, x, previous))
        recorder = self._live("add")
        recorder.read_fields()
        recorder.check_unchanged(recorder.assembler.inputs())
        values = values_of(recorder.form, u, flux)
        with recorder.holding(_fields_of(recorder.form, varying or {})):
            rows = recorder.rows(values, x, previous)
        self._recorder = recorder
        self.form = recorder.form
        return self._reading(x, values, rows, _after(recorder.form, values, x, previous))

    def starts(self, u: Solution | None) -> list[RunStart]:
        """What a run may start from: ``u``; or else the present unknown, or the present history.

        Any Function of the history that is no copy of the unknown is as it is now.
        """
        physics = self.physics
        if not (physics.previous if physics else self.form and self.form.scheme):
            raise ValueError("A run needs Physics(..., previous=u_old, step=dt).")
        if u is not None:
            values = values_of(self.form or self._live("trajectory").form, u, None)
        elif physics is None:
            raise _not_live("trajectory")
        else:
            values = _finite(self.space, values_in(physics.functions))
        scheme = self._scheme()
        history = np.zeros(scheme.dofs.size)
        if physics is not None:
            history = _finite(self.space, values_in(physics.previous))
        at_rest = RunStart(values, scheme.with_copies(values, history))
        if u is not None:
            return [at_rest]
        return [at_rest, RunStart(scheme.in_slot(0, history, values), history)]

    def late_start(self, start: RunStart) -> list[RunStart]:
        """One more start for a run's first `record`: the history as it is now.

        A loop may set that after it began the run, or move it on before each solve. There is none
        unless the user declared next values.
        """
        if self.physics is None or not self.physics.has_updates:
            return []
        history = values_in(self.physics.previous)
        return [RunStart(self._scheme().in_slot(0, history, start.field), history)]

    def _scheme(self) -> Scheme:
        if self.form is not None and self.form.scheme is not None:
            return self.form.scheme
        assert self.physics is not None
        entries = [*self.physics.parameters.values(), *self._entries.values()]
        declared = declared_of(self.physics, entries)
        return scheme_of(self.physics, unknown_of(self.physics), declared, len(entries) + 1)

    def set(self, values: Mapping[str, float]) -> None:
        """Give the user's Constants these values, by the inputs' names. Not collective."""
        if self.physics is not None:
            for name, entry in (self.physics.parameters | self._entries).items():
                entry.set(values[name])

    def _live(self, call: str, solved: Solved | None = None) -> Recorder:
        """The recorder of the user's objects. The caller keeps a new one once a solve is read."""
        if self.physics is None:
            raise _not_live(call)
        if self._recorder is not None:
            return self._recorder
        given = self.space, self.physics, self.parameters, self._entries
        stored = self.form
        weighted = None if stored is None else stored.facts.weighted
        recorder = Recorder(Translation(*given, self.physics.linear, weighted, solved))
        if self._warns_of_walls:
            _warn_of_walls(recorder.form)
        if refusal := refusal_to_store(recorder.form):
            warn(refusal)
        if stored is None:
            return recorder

        form = recorder.form
        alike = form.is_like(stored)
        if not alike:  # the stored solves may have been read in the other way
            form = Translation(*given, not recorder.assembler.linear, weighted).form
            alike = form.is_like(stored)
        names = input_names(self.parameters, self.entries)
        step = solved.previous.step if solved and solved.previous else 1.0
        inputs = dict(zip(names, recorder.assembler.inputs()))
        solve = Solve(recorder.assembler.state(), inputs, step)
        if not alike or differing(NamedForm(form, names), NamedForm(stored, names), solve):
            raise ValueError(
                "This physics is not that of the stored solves: its form, or a Constant, "
                "Function or condition that is not declared, differs. Start a new dataset."
            )
        # Older files have no null vectors. The stored form stays as it is, should the solve fail.
        recorder.form.facts = dataclasses.replace(stored.facts, nullity=len(recorder.form.null))
        return recorder

    def _reading(
        self, x: np.ndarray, values: np.ndarray, rows: np.ndarray, after: Previous | None
    ) -> Reading:
        count = self.scalars
        ports = len(self.space.ports) * count
        timed = self.form is not None and self.form.unknown.timed
        outputs = dict(zip(self.outputs, rows[ports + count :].tolist()))
        source = rows[-count:] if timed else rows[ports : ports + count]
        varying = [modes.vectors[0] for modes in self.form.varying] if self.form else []
        whole = source if count > 1 else float(source[0])
        return Reading(x, values, rows[:ports], whole, outputs, varying, after)


def _check_elements(physics: Physics, unknown: Unknown) -> None:
    """Raise ValueError if an element has no value at an output's point, or no file can hold it."""
    has_points = any(isinstance(output, list) for output in physics.outputs.values())
    is_mapped = any(has_piola_map(scalar.field.element) for scalar in components(unknown, []))
    if physics.moves and has_points and is_mapped:
        raise ValueError(
            "An H(curl) or H(div) field has no output at a point if the mesh's nodes are an input. "
            "Declare its integral over some cells instead."
        )
    for function in [*physics.functions, *physics.varying.values()]:
        if isinstance(function, dolfinx.fem.Function):
            describe_element(function.ufl_element())


def _not_live(call: str) -> ValueError:
    return ValueError(
        f"{call} needs your own form and Constants. Load the dataset with them: "
        "Dataset.load(path, physics=physics)."
    )


def _after(
    form: FineForm, u: np.ndarray, x: np.ndarray, previous: Previous | None
) -> Previous | None:
    return previous and Previous(form.after(u, x, previous), previous.step)


def _warn_of_walls(form: FineForm) -> None:
    if strays := int(total(form.space.comm, np.sum(form.balance.strays & form.unknown.owned))):
        warn(
            f"bcs fix {strays} degrees of freedom that lie on no port. What flows out there "
            "counts as a sink. Add a port, or widen one, to have it as a flux.",
            ImbalanceWarning,
        )


def _fields_of(form: FineForm, given: Mapping[str, Varying]) -> list[np.ndarray]:
    return [modes.space.values_of(given[modes.space.facts.name]) for modes in form.varying]


def _finite(space: FineSpace, values: np.ndarray) -> np.ndarray:
    if total(space.comm, np.sum(~np.isfinite(values))):
        raise ValueError("u has NaN or infinite values. Check that the solve converged.")
    return values


def _parts(function: dolfinx.fem.Function) -> list[dolfinx.fem.Function]:
    """Its fields, sharing its values. DOLFINx interpolates no mixed Function as a whole."""
    if not function.ufl_element().is_mixed:
        return [function]
    count = function.function_space.num_sub_spaces
    return [part for index in range(count) for part in _parts(function.sub(index))]


def values_of(form: FineForm, u: Solution, flux: Flux) -> np.ndarray:
    """The degrees of freedom of Functions: the whole unknown, or a mixed form's two parts."""
    unknown = form.unknown
    scalar = form.balance.scalars[0]
    given = list(u) if isinstance(u, list | tuple) else [u]
    targets = functions = unknown.functions(np.zeros(unknown.size))
    if len(given) > len(targets):  # a splitting scheme has a Function for each field
        targets = [field.part(functions) for field in unknown.fields]
    apart = scalar.flux is not None and not form.is_system and getattr(u, "ufl_shape", None) == ()
    if scalar.flux is not None and apart:
        given = [u, flux]
        targets = [f.part(functions) for f in (scalar.field, scalar.flux)]
    with collective(form.space.comm):
        shapes = [f.ufl_shape for f in targets]
        are_functions = all(isinstance(f, dolfinx.fem.Function) for f in given)
        if not are_functions or [getattr(f, "ufl_shape", None) for f in given] != shapes:
            if not form.is_declared:
                raise TypeError(f"u must be like the first solve's: Functions of shapes {shapes}.")
            raise TypeError(
                "With physics, u must be Functions like those of the form; in a mixed form, "
                "the scalar with its H(div) flux will also do. For cell values, use a dataset "
                "without physics."
            )
        for function in given:
            fields.check_function(form.space, "u", function, "a Function")
        targets = [part for f in targets for part in _parts(f)]
        given = [part for f in given for part in _parts(f)]
        shapes = [f.ufl_shape for f in targets]
        if [getattr(f, "ufl_shape", None) for f in given] != shapes:
            raise TypeError(f"u must be on a space whose fields have the shapes {shapes}.")
    for target, function in zip(targets, given):
        target.interpolate(function)
    values = unknown.update(np.concatenate([f.x.array for f in functions]))
    if scalar.flux is not None and apart:
        values[scalar.flux.dofs] *= form.signs[0]  # a form's flux may be up the gradient
    return _finite(form.space, values)
