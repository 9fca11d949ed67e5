"""Gmsh files to raw arrays."""

from __future__ import annotations

import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_whitneygp.meshes import gmsh_dump
from dolfinx_whitneygp.meshes.raw import SHAPES, Block, RawMesh

_REMEDY = "Copy it again, or save it again from Gmsh in format 4.1 or 2.2."
_HEADER = re.compile(rb"\$MeshFormat\s+(\d+)")
_SECTION = re.compile(rb"\$(\w+)")
_NEEDED = {
    "MeshFormat",
    "PhysicalNames",
    "Entities",
    "PartitionedEntities",
    "Nodes",
    "ParametricNodes",
    "Elements",
}


def read_msh(path: Path) -> RawMesh:
    """Read a Gmsh file of format 2.x or 4.x, text or binary."""
    version, content = _mesh_sections(path)
    with tempfile.TemporaryDirectory() as folder:
        # Gmsh picks its parser by a file's extension, and runs a neighbouring .opt file as a
        # script. It sees only this checked copy.
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        del content
        try:
            data = _parse(copy, legacy=version == 2)
        except (ImportError, OSError) as error:
            raise ImportError(
                f"Reading {path} needs Gmsh, which does not load: {error}. Install the Python "
                "package gmsh and the system libraries that it names, or use an XDMF file."
            ) from error
        except Exception as error:  # Gmsh raises nothing more specific.
            cause = str(error).replace(str(copy), str(path))
            raise ValueError(f"{path} is damaged: {cause}. {_REMEDY}") from error
    return _to_raw(path, data)


def _mesh_sections(path: Path) -> tuple[int, bytes]:
    """The format's major version and the sections that hold the mesh, checked to be whole."""
    content = path.read_bytes()
    header = _HEADER.search(content)
    if header is None or int(header[1]) not in (2, 4):
        raise ValueError(f"{path} is cut short, or in no MSH format 2.x or 4.x. {_REMEDY}")
    found, parts, end = set(), [], header.start()
    while section := _SECTION.search(content, end):
        name, closing = section[1].decode(), b"$End" + section[1]
        end = content.find(closing, section.end())
        if end < 0:
            raise ValueError(f"{path} is truncated: its section ${name} has no end. {_REMEDY}")
        end += len(closing)
        if name in _NEEDED:
            found.add(name)
            parts += [memoryview(content)[section.start() : end], memoryview(b"\n")]
    if "Elements" not in found or not found & {"Nodes", "ParametricNodes"}:
        raise ValueError(
            f"{path} has no nodes or no elements: it is truncated, or was saved before meshing. "
            "Generate the mesh and save it again."
        )
    return int(header[1]), b"".join(parts)


def _parse(path: Path, legacy: bool) -> dict[str, Any]:
    """Run Gmsh, in a child process where it could harm this one.

    Its state is global, which matters if the user has a session open, and its parser of format
    2.x crashes on some damaged files.
    """
    import gmsh

    if not legacy and not gmsh.isInitialized():
        return gmsh_dump.dump(str(path), legacy)
    result = path.with_suffix(".pickle")
    command = [sys.executable, "-P", gmsh_dump.__file__, str(path), str(legacy), str(result)]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    child = subprocess.run(command, env=env, input="", capture_output=True, errors="replace")
    if child.returncode:
        raise RuntimeError(child.stderr.strip().rpartition("\n")[2] or "Gmsh crashed on it")
    return pickle.loads(result.read_bytes())


def _to_raw(path: Path, data: dict[str, Any]) -> RawMesh:
    """Replace Gmsh's node numbers by rows, and its reference cells by those of Basix."""
    order = np.argsort(data["numbers"])
    numbers = data["numbers"][order]
    raw = RawMesh(data["points"][order], names=data["names"])
    for kind, nodes, markers in data["blocks"]:
        name, _, _, count, reference, _ = data["kinds"][kind]
        shape = name.split()[0].lower().replace("line", "interval")
        if shape not in SHAPES:
            raise ValueError(
                f"{path} has elements of type {name}, which DOLFINx lacks. "
                "Mesh with triangles, quadrilaterals, tetrahedra or hexahedra."
            )
        reference = reference.reshape(count, -1)
        if shape in ("interval", "quadrilateral", "hexahedron"):
            reference = (reference + 1) / 2
        rows = np.searchsorted(numbers, nodes).reshape(-1, count)
        raw.elements.append(Block(shape, rows, reference))
        raw.marked += [Block(shape, rows, markers=np.full(len(rows), m)) for m in markers]
    dim = max((block.dim for block in raw.elements), default=data["dim"])
    if dim < data["dim"]:
        raw.notes.append(
            f"{path} has a geometry of dimension {data['dim']}, but only elements of dimension "
            f"{dim}. If cells are missing, put them in a physical group: Gmsh saves no others."
        )
    return raw
