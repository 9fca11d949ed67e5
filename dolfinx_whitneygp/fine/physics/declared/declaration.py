"""The user's problem as a UFL form, checked and put in one shape."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from types import EllipsisType
from typing import NamedTuple, TypeAlias, cast

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import extract_type

from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.fine.fields import number
from dolfinx_whitneygp.fine.physics.declared.previous import (
    PreviousLike,
    function_of,
    is_among,
    next_values,
)
from dolfinx_whitneygp.fine.physics.declared.support import check_forms, check_unknown
from dolfinx_whitneygp.fine.physics.discrete.pieces import Observed
from dolfinx_whitneygp.fine.physics.discrete.submeshes import entity_map

#: An input that is a field: a Function, or the nodes of the mesh.
Varying: TypeAlias = "dolfinx.fem.Function | dolfinx.mesh.Geometry"
#: What a loop changes in place.
Input: TypeAlias = "dolfinx.fem.Constant | Varying"
#: A scheme's step. None says that it has no rate, which leaving it out does not.
Step: TypeAlias = "dolfinx.fem.Constant | float | EllipsisType | None"
#: The relative difference, round-off, up to which a port's fixed number is a condition's value.
SAME_VALUE = 1e-9


class Entry(NamedTuple):
    """Where an input is read: a component of a Constant, or else a fixed number."""

    constant: dolfinx.fem.Constant
    component: int = 0
    fixed: float = 0.0

    @property
    def value(self) -> float:
        """Its present value."""
        if self.constant is None:
            return self.fixed
        return float(self.constant.value.flat[self.component])

    def set(self, value: float) -> None:
        """Change it, if it is a Constant."""
        if self.constant is not None:
            self.constant.value.flat[self.component] = value


class Physics:
    """A problem's residual form, with the objects that change between its solves.

    Give it to a `Dataset`, and call `Dataset.record` after each solve. Declare every object that
    your loop changes in place. Everything else in the form and the conditions must stay as it is
    at the first solve. Construction is collective.

    Args:
        F: The residual that your solver drives to zero, of either sign. It may also be
            ``a == L``, ``a - L`` with a trial function, a list of blocks, or the pair ``(a, L)``
            of a blocked ``LinearProblem``. The first solve shows whether your solver integrates
            ``a`` and ``L`` together or apart.
        u: The Function that your solver fills, or a list of them for a blocked form. That of a
            ``LinearProblem`` is ``problem.u``.
        bcs: The Dirichlet conditions.
        parameters: By name, everything that you change other than a port's entry: a
            ``fem.Constant``, a ``fem.Function``, or ``mesh.geometry`` if the nodes move. ``k[2]``
            is one component of a Constant. A whole vector named ``"k"`` gives the inputs
            ``"k[0]"``, ``"k[1]"`` and so on.
        boundary: For each port but an outflow, its entry: a Constant, a Function, a fixed number,
            or a tuple with a Constant, a number or ``None`` for each component. An entry may be a
            Dirichlet value or enter a boundary term, and a Constant may be the size of a Function
            in ``bcs``. If the dataset has no `FineSpace`, each entry makes a port on the facets
            where its condition holds or a boundary term reads it.
        outputs: By name, a functional such as ``u * ufl.dx``, or the coordinates of a point at
            which to read ``u``.
        previous: For a scheme in time, a dict that maps each Function of the history to the value
            that it takes after a step. That is a Function or a UFL expression of ``u``, the
            history and the inputs. All next values are read before any Function changes. For a
            one-step scheme, the Function (or the list) that holds the last step's ``u`` will do.
        step: The scheme's time step: its Constant, or the number that is in the form. For a
            process with no rate, such as plasticity, give ``None``. Give ``previous`` and
            ``step`` together, or neither.

    Raises:
        TypeError: If an argument is of the wrong kind, such as a compiled form, or a number in
            place of a parameter's Constant.
        ValueError: If a declared object is never used, the form is not written in ``u``, or only
            one of ``previous`` and ``step`` is given; or if the problem has something that is not
            supported, such as an unknown on a submesh or an external operator.
    """

    def __init__(
        self,
        F: ufl.Form | ufl.equation.Equation | Sequence[ufl.Form],
        u: dolfinx.fem.Function | Sequence[dolfinx.fem.Function],
        bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
        *,
        parameters: Mapping[str, Input] | None = None,
        boundary: Mapping[str, Input | float] | None = None,
        outputs: Mapping[str, Observed] | None = None,
        previous: PreviousLike | None = None,
        step: Step = ...,
    ) -> None:
        self.functions: list[dolfinx.fem.Function] = list(u) if isinstance(u, list | tuple) else [u]
        if not self.functions or not all(
            isinstance(f, dolfinx.fem.Function) for f in self.functions
        ):
            raise TypeError(
                f"u must be the Function that holds the solution, not {type(u).__name__}."
            )
        self.mesh = self.functions[0].function_space.mesh
        check_unknown(self.functions)
        written = _blocks(F)
        # Whether it was written with trial functions, as for a `LinearProblem`.
        self.linear = any(a.number() for form in written for a in _arguments(form))
        self.forms = _residuals(written, self.functions)
        self.bcs = [bcs] if isinstance(bcs, dolfinx.fem.DirichletBC) else list(bcs or [])
        if not all(isinstance(bc, dolfinx.fem.DirichletBC) for bc in self.bcs):
            raise TypeError("bcs must be a list of what fem.dirichletbc returns.")
        self.parameters = dict(_entries("parameters", _numbers("parameters", parameters)))
        self.boundary = dict(_entries("boundary", _numbers("boundary", boundary)))
        self.ports = dict(boundary or {})
        # The inputs that are fields, by name: the parameters first.
        self.varying: dict[str, Varying] = {
            name: value
            for name, value in [*(parameters or {}).items(), *self.ports.items()]
            if is_varying(value)
        }
        if twice := sorted(self.varying.keys() & self.ports.keys() & set(parameters or {})):
            raise ValueError(f"{twice[0]!r} names a parameter and a port. Rename one of them.")
        # Whether the mesh's nodes are an input.
        self.moves = any(isinstance(each, dolfinx.mesh.Geometry) for each in self.varying.values())
        # If so, where they are now. All motion is measured from there.
        self.nodes = self.mesh.geometry.x.copy() if self.moves else None
        check_names("outputs", outputs or {}, outputs or {})
        self.outputs = {k: _output(k, value, self.mesh) for k, value in (outputs or {}).items()}
        self.functionals = [f for f in self.outputs.values() if isinstance(f, ufl.Form)]

        self.step = _step(step, previous is not None)
        pairs = [] if previous is None else next_values(previous, self.functions, self.forms)
        # The Functions of the history, and the value of each after a step.
        self.previous = [function for function, _ in pairs]
        self.updates = [value for _, value in pairs]
        # Whether the user wrote those values out, so that their own update can be held to them.
        self.has_updates = isinstance(previous, Mapping)

        forms = [*self.forms, *self.functionals]
        check_forms(forms, self.mesh)
        constants = [c for form in forms for c in form.constants()]
        read = [f for form in forms for f in form.coefficients()]
        for value in self.updates:
            constants += _counted(extract_type(value, ufl.Constant))
            read += _counted(extract_type(value, ufl.Coefficient))
        # All Constants and all Functions that the form, the outputs and the next values read.
        self.constants = list({id(c): c for c in constants}.values())
        self.coefficients = list({id(f): f for f in read}.values())
        parts = {id(f.function_space.mesh._cpp_object): f for f in read}
        # The map of each submesh that a Function is on.
        self.entity_maps = [
            entity_map(self.mesh, f.function_space.mesh, f"The Function {f.name!r}")
            for key, f in parts.items()
            if key != id(self.mesh._cpp_object)
        ]
        used = [*(item._cpp_object for item in [*constants, *read]), *(bc.g for bc in self.bcs)]
        self._check_varying(used)
        known = [*self.functions, *self.previous, *self.varying.values()]
        for function, value in pairs:
            if isinstance(value, dolfinx.fem.Function) and not is_among(value, known):
                raise ValueError(
                    f"The next value of {function.name!r} is the Function {value.name!r}, which is "
                    "not u, in the history, or an input. Give the UFL expression that fills it."
                )
        # The ports' entries that can only be the size of a Function in bcs.
        self.amplitudes: list[str] = []
        for name, entry in [*self.parameters.items(), *self.boundary.items(), ("step", self.step)]:
            if entry.constant is None or is_among(entry.constant._cpp_object, used):
                continue
            if name not in self.boundary or not any(hasattr(bc.g, "x") for bc in self.bcs):
                raise never_used(name)
            self.amplitudes.append(name)

    def _check_varying(self, used: list[object]) -> None:
        """``used`` has the C++ objects of all that the form and the conditions read."""
        for index, (name, value) in enumerate(self.varying.items()):
            if is_among(value, list(self.varying.values())[:index]):
                raise ValueError(f"{name!r} is declared under another name too. Declare it once.")
            if isinstance(value, dolfinx.mesh.Geometry):
                if value is not self.mesh.geometry or name in self.ports:
                    raise ValueError(f"{name!r} must be the geometry of u's mesh, in parameters.")
            elif is_among(value, [*self.functions, *self.previous]):
                raise ValueError(f"{name!r} is the unknown or its previous state, and no input.")
            elif value.function_space.component():
                raise ValueError(f"{name!r} is a part of another Function. Declare the whole one.")
            elif not is_among(value._cpp_object, used):
                raise never_used(name, kind="Function")


def compiled(physics: Physics, form: ufl.Form | list[list[ufl.Form]]) -> dolfinx.fem.Form:
    """``fem.form`` with the maps of the submeshes that the physics reads. Collective."""
    return dolfinx.fem.form(form, entity_maps=physics.entity_maps)


def is_varying(value: object) -> bool:
    """Whether an input is a field: a Function, or the mesh's geometry."""
    return isinstance(value, dolfinx.fem.Function | dolfinx.mesh.Geometry)


def never_used(name: str, or_else: str = "", kind: str = "Constant") -> ValueError:
    """The error for a declared object that has no effect."""
    return ValueError(
        f"{name!r} is declared, but the form and bcs never use its {kind}. Build them with that "
        f"very {kind}, not with its value, or leave it out.{or_else}"
    )


def entries_of(physics: Physics, ports: list[str], scalars: int) -> dict[str, Entry]:
    """The ports' entries that are numbers, in order. In a system, one fixed number stands for
    each component."""
    check_names("the physics' boundary", physics.ports, ports)
    entries: dict[str, Entry] = {}
    for port in (port for port in ports if port not in physics.varying):
        value = physics.ports[port]
        value = [value] * scalars if scalars > 1 and isinstance(value, numbers.Number) else value
        entries |= _entries("boundary", {port: value})
    return entries


def _counted(terminals: set[ufl.classes.Terminal]) -> list[ufl.classes.Terminal]:
    """UFL terminals in the order of their making, which all ranks share."""
    return sorted(terminals, key=lambda terminal: terminal.count())


def _blocks(F: ufl.Form | ufl.equation.Equation | Sequence[ufl.Form]) -> list[ufl.Form]:
    """The forms that the user wrote."""
    forms = []
    if isinstance(F, list | tuple) and len(F) == 2 and all(isinstance(f, list | tuple) for f in F):
        F = _rows(*F)
    for form in F if isinstance(F, list | tuple) else [F]:
        if isinstance(form, ufl.equation.Equation):
            form = form.lhs - form.rhs if isinstance(form.rhs, ufl.Form) else form.lhs
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"F must be a UFL form, or a list with one for each Function of u, not "
                f"{type(form).__name__}. Give the residual as you wrote it, before fem.form."
            )
        if not all(extract_type(i, ufl.Argument) for i in form.integrals()):
            raise ValueError("Each term of F needs a test function. A functional is an output.")
        forms.append(form)
    return forms


def _rows(a: Sequence[Sequence[ufl.Form | None]], L: Sequence[ufl.Form | None]) -> list[ufl.Form]:
    """The residuals of a blocked linear problem."""
    if len(a) != len(L) or not all(isinstance(row, list | tuple) for row in a):
        raise TypeError("In a pair (a, L), a must have a row of blocks for each block of L.")

    def joined(blocks: Sequence[ufl.Form | None]) -> list[ufl.Integral]:
        return [i for block in blocks if isinstance(block, ufl.Form) for i in block.integrals()]

    return [ufl.Form([*joined(row), *(-i for i in joined([load]))]) for row, load in zip(a, L)]


def _arguments(form: ufl.Form) -> set[ufl.Argument]:
    """Its test and trial functions. UFL refuses to list two trial functions of one form."""
    return {a for i in form.integrals() for a in extract_type(i, ufl.Argument)}


def _residuals(written: list[ufl.Form], functions: list[dolfinx.fem.Function]) -> list[ufl.Form]:
    """One form for each Function, tested in its space, with the Function for any trial function."""
    forms: list[ufl.Form] = []
    for form in written:
        trials = {a: function_of(a, functions) for a in _arguments(form) if a.number()}
        if trials:
            form = ufl.Form(
                [i.reconstruct(ufl.replace(i.integrand(), trials)) for i in form.integrals()]
            )
        forms += ufl.extract_blocks(form) if len(form.arguments()) > 1 else [form]
    spaces = [form.arguments()[0].ufl_function_space() for form in forms]
    if spaces != [function.function_space for function in functions]:
        raise ValueError(
            "F must be tested in the space of u; for a list of Functions, block by block in order."
        )
    present = [c for form in forms for c in form.coefficients()]
    if not all(is_among(function, present) for function in functions):
        raise ValueError(
            "F does not depend on u. Give the Function that the form is written in; for a mixed "
            "space, write the form with ufl.split(u), not with u.split() or u.sub()."
        )
    return forms


def _step(step: Step, is_timed: bool) -> Entry:
    if step is ... and is_timed:
        raise ValueError(
            "A scheme in time needs both previous= and step=. For a process with no rate, such as "
            "plasticity, give step=None."
        )
    if step is ... or step is None:
        return Entry(None)
    if not is_timed:
        raise ValueError("A scheme in time needs both previous= and step=.")
    constant = isinstance(step, dolfinx.fem.Constant)
    if not (size := number("step", step)) > 0 and not constant:
        raise ValueError(f"step={size} must be positive.")
    return Entry(step) if constant else Entry(None, fixed=size)


def _numbers(what: str, given: Mapping[str, Input | float] | None) -> dict[str, Input | float]:
    """The inputs that are no fields."""
    check_names(what, given or {}, given or {})
    return {name: value for name, value in (given or {}).items() if not is_varying(value)}


def _entries(what: str, given: Mapping[str, Input | float]) -> Iterator[tuple[str, Entry]]:
    """Each scalar input with its name. A vector or a tuple ``k`` gives ``k[0]``, ``k[1]``, ..."""
    for name, value in given.items():
        whole = value.ufl_operands[0] if isinstance(value, ufl.classes.Indexed) else value
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
            parts = {f"{name}[{i}]": 0.0 if part is None else part for i, part in enumerate(value)}
            yield from _entries(what, parts)
        elif isinstance(value, numbers.Number) and what == "boundary":
            yield name, Entry(None, fixed=number(f"{what}[{name!r}]", value))
        elif not isinstance(whole, dolfinx.fem.Constant):
            raise TypeError(
                f"{what}[{name!r}] must be the fem.Constant that you set between solves, not "
                f"{type(value).__name__}. A whole entry may also be a fem.Function, and a "
                "parameter mesh.geometry."
            )
        elif whole is not value:
            at = tuple(map(int, cast("ufl.classes.Indexed", value).ufl_operands[1]))
            yield name, Entry(whole, int(np.ravel_multi_index(at, whole.ufl_shape)))
        elif value.ufl_shape:
            yield from ((f"{name}[{i}]", Entry(value, i)) for i in range(value.value.size))
        else:
            yield name, Entry(value)


def _output(name: str, value: Observed, mesh: dolfinx.mesh.Mesh) -> Observed:
    if isinstance(value, ufl.Form) and not value.arguments():
        return value
    gdim = mesh.geometry.dim
    if isinstance(value, int | float | list | tuple | np.ndarray):
        point = [number(f"The point of output {name!r}", x) for x in np.ravel(value)]
        if gdim <= len(point) <= 3 and not any(point[gdim:]):
            return point[:gdim]
    raise TypeError(
        f"outputs[{name!r}] must be a functional without a test function, such as u * ufl.dx, "
        f"or a point with {gdim} coordinates."
    )
