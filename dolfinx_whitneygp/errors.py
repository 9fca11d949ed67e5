"""Error types, size limits, and the checks that several layers share."""

from __future__ import annotations

import difflib
import inspect
import itertools
import numbers
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

MAX_PARTITIONS = 32
MAX_MODES = 256
MAX_PORTS = 256
MAX_PARAMETERS = 100
MAX_OUTPUTS = 256
MAX_SAMPLES = 10_000
MAX_STEPS = 100_000
MAX_RUNS = 80_000  # each takes up to 1.2 kB of a file's header
MAX_SCHUR_ROWS = 20_000
MAX_HEADER_BYTES = 100_000_000  # the most that safetensors reads
#: The modules whose frames stand between a user's line and a warning.
_BETWEEN = ("dolfinx_whitneygp.", "contextlib", "functools")


class ConvergenceError(RuntimeError):
    """A solve did not converge, so there is no answer to return."""


class FileFormatError(ValueError):
    """A file is damaged, of another kind, or written by a newer release. It is a ValueError."""


class DamagedFileError(FileFormatError):
    """A file is cut short, or makes no sense."""


class ImbalanceWarning(UserWarning):
    """A solve's port fluxes do not sum to its source, or flux crosses walls that are in no port."""


class ExtrapolationWarning(UserWarning):
    """A query is outside what was trained. The answer's ``warnings`` say why."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the user's own line, however deep in the package it arises."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_BETWEEN):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def check_names(
    what: str, given: object, expected: Collection[str], *, complete: bool = True
) -> None:
    """Raise ValueError if ``given`` has a key not in ``expected`` or, if asked, lacks one."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{what} must be a dict of names to values, not {type(given).__name__}.")
    for name in given:
        if name not in expected:
            close = difflib.get_close_matches(str(name), list(expected), n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"Unknown name {name!r} in {what}; expected {list(expected)}.{hint}")
    if complete and len(given) < len(expected):
        missing = [name for name in expected if name not in given]
        raise ValueError(f"Missing {missing} in {what}; give a value for each of {list(expected)}.")


def by_component(given: object, expected: Collection[str], fields: Collection[str] = ()) -> Any:
    """``given`` with each vector ``k`` as ``k[0]``, ``k[1]`` and so on, where those are expected.

    An array has the components on its last axis, and one number stands for all of them. A name in
    ``fields`` takes the coefficients of a Function, and never one number for all of them.

    A tuple has an item for each component: a number, an array, or None for zero. So has a list
    with a number in it. Any other list, and a tuple of tuples or of another length, has rows.
    """
    if not isinstance(given, Mapping) or all(name in expected for name in given):
        return given
    result = {}
    for name, value in given.items():
        count = 0
        while name not in expected and f"{name}[{count}]" in expected:
            count += 1
        if not count:
            result[name] = value
            continue
        if isinstance(value, list | tuple) and len(value) == count and not _has_rows(value):
            result |= {f"{name}[{i}]": 0.0 if v is None else v for i, v in enumerate(value)}
            continue
        held = value.value if hasattr(value, "value") else value
        if hasattr(value, "x") or (name in fields and np.shape(held)[-1:] != (count,)):
            raise TypeError(
                f"{name!r} must be {count} numbers, which this {type(value).__name__} is not. Pass "
                f"what model.reduce(..., name={name!r}) makes of its Function or geometry."
            )
        value = np.asarray(held)
        if value.shape[-1:] not in ((), (count,)):
            raise ValueError(f"{name!r} has {count} components, but its shape is {value.shape}.")
        parts = np.moveaxis(value, -1, 0) if value.ndim else [value[()]] * count
        result |= {f"{name}[{i}]": part for i, part in enumerate(parts)}
    return result


def _has_rows(items: Sequence[Any]) -> bool:
    """Whether each item is a whole vector."""
    if isinstance(items, tuple):
        return all(isinstance(item, tuple) for item in items)
    return all(map(np.ndim, items))


def grouped(names: Sequence[str]) -> dict[str, Any]:
    """The index of each name, with ``k[0]``, ``k[1]`` and so on as an array under ``k``."""
    found: dict[str, Any] = {}
    indices = {name: i for i, name in enumerate(names)}
    taken = set[str]()
    for name, index in indices.items():
        if name.endswith("[0]") and name[:-3] not in indices:
            every = (f"{name[:-3]}[{i}]" for i in itertools.count())
            parts = list(itertools.takewhile(indices.__contains__, every))
            found[name[:-3]] = np.array([indices[part] for part in parts])
            taken.update(parts)
        elif name not in taken:
            found[name] = index
    return found


def check_choice(what: str, value: object, choices: Collection[object]) -> None:
    """Raise ValueError unless ``value`` is one of ``choices``."""
    if value not in tuple(choices):
        raise ValueError(f"{what}={value!r} is not known; choose from {list(choices)}.")


def check_count(what: str, value: object, low: int, high: int) -> None:
    """Raise ValueError unless ``value`` is a whole number from ``low`` to ``high``."""
    whole = not isinstance(value, bool)
    if not (whole and isinstance(value, numbers.Integral) and low <= int(value) <= high):
        raise ValueError(f"{what}={value!r} must be a whole number from {low} to {high:,}.")
