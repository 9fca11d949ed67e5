"""Ask Gmsh what its element types are.

Gmsh resets the signal handlers, the locale and the environment of the process that starts it, and
has one global session. So it only ever runs in a child process, with this file as the script,
which therefore imports nothing of the package.
"""

from __future__ import annotations

import functools
import importlib.util
import json
import os
import subprocess
import sys
from typing import NamedTuple

_COMMON = tuple(range(1, 32))  # All of order 1 and 2, and simplices up to order 5.


class ElementType(NamedTuple):
    """A type's name, its number of nodes, and their reference coordinates, node after node."""

    name: str
    nodes: int
    coordinates: list[float]


def element_type(kind: int) -> ElementType:
    """The type with one of Gmsh's numbers. Gmsh is asked only once."""
    found = _ask(_COMMON if kind in _COMMON else (kind,)).get(kind)
    if found is None:
        raise ValueError(f"it has elements of type {kind}, which Gmsh does not know")
    return found


@functools.cache
def _ask(kinds: tuple[int, ...]) -> dict[int, ElementType]:
    """The child's answer. An ``ImportError`` gives only the cause; the caller adds more."""
    if importlib.util.find_spec("gmsh") is None:
        raise ImportError("it is not installed")
    command = [sys.executable, "-P", __file__, *map(str, kinds)]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    child = subprocess.run(command, env=env, input="", capture_output=True, errors="replace")
    answers = [line for line in child.stdout.splitlines() if line.startswith("{")]
    if not answers:
        raise ImportError(child.stderr.strip().rpartition("\n")[2] or "it crashes")
    return {int(kind): ElementType(*parts) for kind, parts in json.loads(answers[-1]).items()}


def _answer(kinds: list[str]) -> None:
    """Print the types that Gmsh knows."""
    sys.modules["numpy"] = None  # type: ignore[assignment]  # Gmsh then starts sooner, with lists.
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    print("\n{}", flush=True)  # The answer if a type crashes Gmsh.
    found = {}
    for kind in kinds:
        name, _, _, count, reference, _ = gmsh.model.mesh.getElementProperties(int(kind))
        found[kind] = name, count, reference
    print(json.dumps(found))


if __name__ == "__main__":
    _answer(sys.argv[1:])
