"""The user's history: each Function with the value that it takes after a step, checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import dolfinx
import ufl
from ufl.algorithms import extract_coefficients, extract_type
from ufl.core.expr import Expr

Function: TypeAlias = dolfinx.fem.Function
#: What ``previous`` may be: a copy of each Function of the unknown, or any with their next values.
PreviousLike: TypeAlias = "Function | Sequence[Function] | Mapping[Function, Expr]"


def next_values(
    previous: PreviousLike, functions: list[Function], forms: list[ufl.Form]
) -> list[tuple[Function, Expr]]:
    """Each Function of the history with its next value, in terms of the whole Functions."""
    if isinstance(previous, Mapping):
        kept = [_checked(function, functions) for function in previous]
        values = [_value(*pair, functions, kept) for pair in previous.items()]
    else:
        kept = list(previous) if isinstance(previous, list | tuple) else [previous]
        values = list(functions)
    read = [c for form in forms for c in form.coefficients() if not is_among(c, functions)]
    is_read = any(is_among(function, read) for function in kept)
    if isinstance(previous, Mapping) and not is_read:
        raise ValueError(
            "The form reads no Function of previous. Its keys must be the Functions that your loop "
            "updates after each step."
        )
    spaces = [getattr(function, "function_space", None) for function in kept]
    is_alike = isinstance(previous, Mapping) or spaces == [f.function_space for f in functions]
    if not (is_alike and is_read):
        raise ValueError(
            "previous must be another Function on the space of u, which the form reads as the last "
            "step's state. For any other history, give previous={function: its next value}."
        )
    return list(zip(kept, values))


def is_among(item: object, others: Sequence[object]) -> bool:
    """By identity. UFL's ``==`` makes an equation."""
    return any(item is other for other in others)


def function_of(trial: ufl.Argument, functions: list[Function]) -> Function:
    """The Function of u that a trial function stands for."""
    candidates = functions if trial.part() is None else functions[trial.part() :][:1] or functions
    for function in candidates:
        if function.function_space == trial.ufl_function_space():
            return function
    raise ValueError("F has a trial function that is not in the space of u. Build both on one.")


def _checked(function: object, functions: list[Function]) -> Function:
    if not isinstance(function, dolfinx.fem.Function):
        raise TypeError(
            f"The keys of previous must be Functions, not {type(function).__name__}. Declare a "
            "Constant that holds an earlier value in parameters."
        )
    if is_among(function, functions):
        raise ValueError(
            f"previous has the unknown {function.name!r} as a key. Write {{u_old: u}}: each "
            "Function of the history, and then the value that it takes after a step."
        )
    if function.function_space.component():
        raise ValueError(f"previous has {function.name!r}, a part of a Function. Give the whole.")
    if function.function_space.ufl_domain() != functions[0].function_space.ufl_domain():
        raise ValueError(
            f"previous has {function.name!r}, which is on another mesh than u. A history on a "
            "submesh is not supported: keep it on the whole mesh."
        )
    return function


def _value(
    function: Function, value: Expr, functions: list[Function], kept: list[Function]
) -> Expr:
    what = f"The next value of {function.name!r}"
    if not isinstance(value, Expr):
        raise TypeError(
            f"{what} must be a Function or a UFL expression, not {type(value).__name__}. Give "
            "the expression as you wrote it, before fem.Expression."
        )
    if value.ufl_shape != function.ufl_shape or value.ufl_free_indices:
        raise ValueError(f"{what} has the shape {value.ufl_shape}. It needs {function.ufl_shape}.")
    arguments = extract_type(value, ufl.Argument)
    if not all(argument.number() for argument in arguments):
        raise ValueError(f"{what} has a test function. Write it with u and the history.")
    wholes: dict[Expr, Expr] = {trial: function_of(trial, functions) for trial in arguments}
    for part in extract_coefficients(value):
        if not isinstance(part, dolfinx.fem.Function):
            raise TypeError(f"{what} has a UFL Coefficient, which holds no values. Use Functions.")
        for whole in (f for f in [*functions, *kept] if _is_part(part, f)):
            wholes[part] = whole
            for index in part.function_space.component():
                wholes[part] = ufl.split(wholes[part])[index]
    return ufl.replace(value, wholes) if wholes else value


def _is_part(part: Function, whole: Function) -> bool:
    """Whether it came from ``whole.sub`` or ``whole.split``."""
    return bool(part.function_space.component()) and part._cpp_object.x is whole._cpp_object.x
