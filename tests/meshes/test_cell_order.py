"""``cell_order="original"`` follows the file, or says why it cannot."""

import struct

from mpi4py import MPI  # noqa: F401  (DOLFINx finds libmpi through it)

import dolfinx
import numpy as np
import pytest
from meshes.mesh_files import save

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.meshes.order import file_order
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM

POINTS = np.array([(x, y, 0) for x in np.linspace(0, 1, 7) for y in (0, 1)])
RANDOM = np.random.default_rng(0)
CELLS = RANDOM.permutation(
    [c for i in range(0, 12, 2) for c in ([i, i + 2, i + 3], [i, i + 3, i + 1])]
)
NUMBERS = (7 * RANDOM.permutation(20) + 3).tolist()  # Of elements: unordered, with gaps.
# Material and cells. Material 9 comes back after the others, and 4 repeats two cells.
RUNS = [(9, [0, 1, 2]), (2, [3, 4]), (4, [3, 0]), (5, [5, 6, 7, 8]), (9, [9, 10, 11])]
PORTS = {"hot": lambda x: x[0] < 1e-9, "cold": lambda x: x[0] > 1 - 1e-9}


def write_runs(path, version, binary):
    """An MSH file of `RUNS`, whose entities' tags run against the materials."""

    def line(form, *values):
        text = " ".join(map(str, values)).encode() + b"\n"
        return struct.pack("<" + form, *values) if binary else text

    numbers, count = iter(NUMBERS), sum(len(cells) for _, cells in RUNS)
    n, parts = len(POINTS), {}
    if version == 2.2:
        parts["Nodes"] = [b"%d\n" % n, *(line("i3d", i + 1, *x) for i, x in enumerate(POINTS))]
        parts["Elements"] = rows = [b"%d\n" % count]
        for m, cells in RUNS:
            rows += [line("3i", 2, len(cells), 2)] if binary else []
            for c in cells:
                values = [next(numbers), *([] if binary else [2, 2]), m, 10 - m, *CELLS[c] + 1]
                rows.append(line("6i", *values))
    else:
        surfaces = [line("i6dQiQ", 10 - m, *[0] * 6, 1, m, 0) for m in dict(RUNS)]
        parts["Entities"] = [line("4Q", 0, 0, len(surfaces), 0), *surfaces]
        parts["Nodes"] = [line("4Q", 1, n, 1, n), line("3iQ", 2, 1, 0, n)]
        parts["Nodes"] += [line("Q", i + 1) for i in range(n)] + [line("3d", *x) for x in POINTS]
        parts["Elements"] = rows = [line("4Q", len(RUNS), count, 3, max(NUMBERS))]
        for m, cells in RUNS:
            rows.append(line("3iQ", 2, 10 - m, 2, len(cells)))
            rows += [line("4Q", next(numbers), *CELLS[c] + 1) for c in cells]
    parts = {"MeshFormat": [f"{version} {binary} 8\n".encode(), line("i", 1) * binary]} | parts
    with path.open("wb") as file:
        for name, rows in parts.items():
            file.writelines([f"${name}\n".encode(), *rows, f"\n$End{name}\n".encode()])


def add(dataset):
    """A different value in each cell, given in the file's order."""
    u, zero = POINTS[CELLS].mean(axis=1)[:, 0], dict.fromkeys(PORTS, 0.0)
    dataset.add(u, zero, boundary=zero, cell_order="original")


def assert_follows(path):
    dataset = wgp.Dataset(wgp.FineSpace(wgp.read_mesh(path).mesh, ports=PORTS))
    add(dataset)
    assert np.allclose(dataset.samples[0].u, dataset.space.centroids[:, 0])
    return dataset


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_msh(folder, version, binary):
    pytest.importorskip("gmsh")
    on_root(COMM, lambda: write_runs(folder / "m.msh", version, binary))
    assert_follows(folder / "m.msh")


@pytest.mark.parametrize("mixed", [False, True])
def test_xdmf(folder, mixed):
    blocks = [("triangle", CELLS[cells]) for _, cells in RUNS]
    blocks.insert(2, ("line", [[0, 1]]))
    assert_follows(save(folder / "m.xdmf", POINTS, blocks if mixed else [("triangle", CELLS)]))


def test_meshes_that_have_no_file(folder):
    dataset = assert_follows(save(folder / "m.xdmf", POINTS, [("triangle", CELLS)]))
    mesh = dataset.space.mesh
    mesh.topology.create_entities(1)
    half = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.6)
    for other in (dolfinx.mesh.create_submesh(mesh, 2, half)[0], dolfinx.mesh.refine(mesh)[0]):
        with pytest.raises(ValueError, match="A submesh, a refined mesh.*space.centroids"):
            file_order(other)
    dataset.save(folder / "data")
    with pytest.raises(ValueError, match="pass that space to Dataset.load"):
        add(wgp.Dataset.load(folder / "data"))
    again = wgp.Dataset.load(folder / "data", space=dataset.space)
    add(again)
    assert np.allclose(again.samples[1].u, again.space.centroids[:, 0])
