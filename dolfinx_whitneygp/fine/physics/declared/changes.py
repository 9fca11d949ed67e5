"""Notice what changed between solves without being declared, and say how to declare it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from typing import NamedTuple

import dolfinx
import numpy as np

from dolfinx_whitneygp.fine.physics.declared.declaration import Physics
from dolfinx_whitneygp.fine.physics.declared.previous import is_among
from dolfinx_whitneygp.parallel import total

_PACKAGE = __name__.partition(".")[0]
_IN_BCS = "A value in bcs"


class _Watched(NamedTuple):
    """Something that must not change.

    Attributes:
        words: What it is.
        handle: Its C++ object, by which the user's own variable is found.
        usual: What a script might call it.
        read: Gives its present values.
        first: Those at the first solve.
    """

    words: str
    handle: object
    usual: str
    read: Callable[[], np.ndarray]
    first: np.ndarray


class Undeclared:
    """All that the form and the conditions read, but for the inputs. The calls are collective.

    Args:
        physics: The user's objects.
        declared: The inputs that are numbers, as ``(id(constant), component)``.

    Attributes:
        fingerprint: As in `FormFacts`.
    """

    def __init__(self, physics: Physics, declared: Collection[tuple[int, int]]) -> None:
        self._physics = physics
        self._watched: list[_Watched] = []
        self.fingerprint: list[float] = []
        for constant in physics.constants:
            rest = [i for i in range(constant.value.size) if (id(constant), i) not in declared]
            if rest:
                self._watch_constant(constant, rest)
        inputs = [*physics.functions, *physics.previous, *physics.varying.values()]
        for function in physics.coefficients:
            if not is_among(function, inputs):
                self._watch_function(function)
        mesh = physics.mesh
        if not physics.moves:
            self._watch("The mesh", mesh._cpp_object, "mesh", lambda: mesh.geometry.x)
        self.fingerprint.append(float(mesh.topology.index_map(mesh.topology.dim).size_global))

    def check(self, conditions: list[tuple[dolfinx.fem.DirichletBC, bool]]) -> None:
        """Raise ValueError if something differs from the first solve.

        ``conditions`` has each Dirichlet condition, and whether on this rank its values differ
        from those that the declared inputs give.
        """
        physics = self._physics
        suspects = [(w.words, w.handle, w.usual) for w in self._watched]
        changes = [not np.array_equal(w.read(), w.first, equal_nan=True) for w in self._watched]
        for bc, differs in conditions:
            suspects.append((_IN_BCS, bc.g, "u_D"))
            changes.append(differs)
        changed = [s for s, count in zip(suspects, total(physics.mesh.comm, changes)) if count]
        if not changed:
            return
        advice = {
            id(handle): self._advice(words, handle, usual) for words, handle, usual in changed
        }
        named = " and ".join(words for words, _ in advice.values())
        entries = ", ".join(entry for _, entry in advice.values())
        message = (
            f"{named} changed between solves, but {'are' if len(advice) > 1 else 'is'} not "
            f"declared. Add this to Physics, and start a new Dataset:\n"
            f"    parameters={{{'..., ' * bool(physics.parameters or physics.varying)}{entries}}}"
        )
        states = [f.function_space for f in physics.functions if not physics.previous]
        in_form = [handle for words, handle, _ in changed if words != _IN_BCS]
        spaces = [getattr(handle, "function_space", None) for handle in in_form]
        if any(is_among(V._cpp_object, spaces) for V in states):
            message += "\nIf it is the state before a time step, give previous= and step= instead."
        elif any(V is not None for V in spaces):
            message += (
                "\nIf each step updates it, give previous={function: its next value} instead."
            )
        has_constant = any(V is None for V in spaces)
        if physics.previous and physics.step.constant is None and has_constant:
            message += "\nIf it is the time step, give that Constant as step= instead."
        if physics.amplitudes:
            message += "\nA Function in bcs that a Constant sizes must keep its shape."
        raise ValueError(physics.mesh.comm.bcast(message))

    def _advice(self, words: str, handle: object, usual: str) -> tuple[str, str]:
        """What to call an object, and its entry in ``parameters``."""
        variable = _variable_of(handle)
        name = variable or usual
        words = f"{variable}: {words}" if variable else words
        if handle is self._physics.mesh._cpp_object:
            return words, f'"shape": {name}.geometry'
        return words, f'"{name.rpartition(".")[2]}": {name}'

    def _watch_constant(self, constant: dolfinx.fem.Constant, components: list[int]) -> None:
        words = f"The Constant that was {constant.value.tolist()}"
        self._watch(words, constant._cpp_object, "c", lambda: constant.value.flat[components])
        self.fingerprint.append(float(np.nansum(constant.value.flat[components])))

    def _watch_function(self, function: dolfinx.fem.Function) -> None:
        words = f"The Function {function.name!r} (in {function.ufl_element().family_name})"
        self._watch(words, function._cpp_object, function.name, lambda: function.x.array)
        vector = function.x  # it may be NaN where no integral reads it
        squares = np.nansum(vector.array[: vector.index_map.size_local * vector.block_size] ** 2)
        self.fingerprint.append(float(np.sqrt(total(vector.index_map.comm, squares))))

    def _watch(
        self, words: str, handle: object, usual: str, read: Callable[[], np.ndarray]
    ) -> None:
        self._watched.append(_Watched(words, handle, usual, read, read().copy()))


def called(function: dolfinx.fem.Function) -> str:
    """The name of the user's variable that holds a Function, or else its own name, quoted."""
    return repr(_variable_of(function._cpp_object) or function.name)


def _variable_of(handle: object) -> str | None:
    """The name, in the code that called us, of the Python object that wraps a C++ one."""
    kinds = dolfinx.fem.Constant, dolfinx.fem.Function, dolfinx.mesh.Mesh
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
            continue
        variables = frame.f_globals | dict(frame.f_locals)
        own = getattr(variables.get("self"), "__dict__", {})
        variables |= {f"self.{name}": value for name, value in own.items()}
        for name, value in variables.items():
            is_it = issubclass(type(value), kinds) and value._cpp_object is handle
            if is_it and not name.startswith("_"):
                return name
    return None
