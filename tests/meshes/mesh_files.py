"""Small mesh files, and what the tests measure of a mesh."""

import numpy as np
import pytest

from dolfinx_whitneygp.parallel import on_root
from helpers import COMM

SQUARE = {10: (0, 0, 0), 20: (1, 0, 0), 35: (1, 1, 0), 7: (0, 1, 0)}
TRIANGLES = [(2, 1, 10, 20, 35), (2, 1, 10, 35, 7)]


def cell_count(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def sizes(tags):
    owned = tags.topology.index_map(tags.dim).size_local
    return {m: COMM.allreduce(int(np.sum(e < owned))) for m, e in tags.members.items()}


def write(folder, nodes, elements, names=()):
    """MSH 2.2 from (type, group, nodes...), with one elementary tag, as converters write it."""
    pytest.importorskip("gmsh")
    sections = {
        "PhysicalNames": [f'{dim} {marker} "{name}"' for dim, marker, name in names],
        "Nodes": [" ".join(map(str, (n, *x))) for n, x in nodes.items()],
        "Elements": [
            " ".join(map(str, (i, kind, 2, group, 1, *rest)))
            for i, (kind, group, *rest) in enumerate(elements, 1)
        ],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    on_root(COMM, lambda: (folder / "m.msh").write_text("\n".join(lines) + "\n", "utf-8"))
    return folder / "m.msh"


def generate(folder, build, dim=2, parts=0, **options):
    gmsh = pytest.importorskip("gmsh")

    def job():
        gmsh.initialize(interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            build()
            gmsh.model.mesh.generate(dim)
            if parts:
                gmsh.model.mesh.partition(parts)
            gmsh.write(str(folder / "m.msh"))
        finally:
            gmsh.finalize()

    on_root(COMM, job)
    return folder / "m.msh"


def plate():
    """2 x 1, with four segments a side and overlapping groups."""
    gmsh = pytest.importorskip("gmsh")
    gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setTransfiniteSurface(1)
    for curve in range(1, 5):
        gmsh.model.mesh.setTransfiniteCurve(curve, 5)
    gmsh.model.addPhysicalGroup(1, [1, 2, 3, 4], 1, "outline")
    gmsh.model.addPhysicalGroup(1, [4], 2, "left side")
    gmsh.model.addPhysicalGroup(1, [2], 3)
    gmsh.model.addPhysicalGroup(2, [1], 1, "plate")
    gmsh.model.addPhysicalGroup(2, [1], 5, "all")
    gmsh.model.addPhysicalGroup(0, [1], 9, "corner")


def save(path, points, cells, data_format="HDF", **cell_data):
    meshio = pytest.importorskip("meshio")
    mesh = meshio.Mesh(points, cells, cell_data=cell_data)
    on_root(COMM, lambda: meshio.write(path, mesh, data_format=data_format))
    return path
