"""Parse an MSH file with the Gmsh library, in a Gmsh session of its own.

This module imports nothing of the package, so that it also runs as a small child process.
"""

from __future__ import annotations

import pickle
import sys
from pathlib import Path
from typing import Any


def dump(path: str, legacy: bool) -> dict[str, Any]:
    """Nodes, elements and groups of a file, as built-in types and arrays.

    Args:
        path: A file that is known to have an MSH header.
        legacy: Whether the format is 2.x. There each element names its own group, but Gmsh would
            give it the groups of all elements with the same elementary tag, which converters
            leave constant. So the two tags are switched, and each entity is one group.
    """
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.SwitchElementTags", legacy)
        gmsh.merge(path)
        model = gmsh.model
        blocks, names = [], {}
        for dim, entity in model.getEntities():
            groups = [entity] if legacy else model.getPhysicalGroupsForEntity(dim, entity)
            markers = sorted({abs(int(group)) for group in groups} - {0})
            names.update({(dim, m): model.getPhysicalName(dim, m) for m in markers})
            for kind, _, nodes in zip(*model.mesh.getElements(dim, entity)):
                blocks.append((int(kind), nodes, markers))
        numbers, points, _ = model.mesh.getNodes()
        return {
            "numbers": numbers,
            "points": points.reshape(-1, 3),
            "blocks": blocks,
            "kinds": {k: model.mesh.getElementProperties(k) for k in {b[0] for b in blocks}},
            "names": {group: name for group, name in names.items() if name},
            "dim": max((dim for dim, _ in model.getEntities()), default=0),
        }
    finally:
        gmsh.option.setNumber("Mesh.SwitchElementTags", 0)
        gmsh.finalize()


if __name__ == "__main__":
    Path(sys.argv[3]).write_bytes(pickle.dumps(dump(sys.argv[1], sys.argv[2] == "True")))
