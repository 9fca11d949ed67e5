"""``cell_order="original"`` follows the file, or says why it cannot."""

import struct
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (DOLFINx finds libmpi through it)

import basix.ufl
import dolfinx
import dolfinx.io.gmsh
import numpy as np
import pytest
import ufl
from meshes.mesh_files import save

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM, ROOT

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POINTS = np.array([(x, y, 0) for x in np.linspace(0, 1, 7) for y in (0, 1)])
RANDOM = np.random.default_rng(0)
CELLS = RANDOM.permutation(
    [c for i in range(0, 12, 2) for c in ([i, i + 2, i + 3], [i, i + 3, i + 1])]
)
NUMBERS = (7 * RANDOM.permutation(20) + 3).tolist()  # Of elements: unordered, with gaps.
# Material and cells. Material 9 comes back after the others, and 4 repeats two cells.
RUNS = [(9, [0, 1, 2]), (2, [3, 4]), (4, [3, 0]), (5, [5, 6, 7, 8]), (9, [9, 10, 11])]
PORTS = {"hot": lambda x: x[0] < 1e-9, "cold": lambda x: x[0] > 1 - 1e-9}


def write_runs(path, version, binary, runs=RUNS):
    """An MSH file of ``runs``, whose entities' tags run against the materials."""

    def line(form, *values):
        text = " ".join(map(str, values)).encode() + b"\n"
        return struct.pack("<" + form, *values) if binary else text

    numbers, count = iter(NUMBERS), sum(len(cells) for _, cells in runs)
    n, parts = len(POINTS), {}
    if version == 2.2:
        parts["Nodes"] = [b"%d\n" % n, *(line("i3d", i + 1, *x) for i, x in enumerate(POINTS))]
        parts["Elements"] = rows = [b"%d\n" % count]
        for m, cells in runs:
            rows += [line("3i", 2, len(cells), 2)] if binary else []
            for c in cells:
                values = [next(numbers), *([] if binary else [2, 2]), m, 10 - m, *CELLS[c] + 1]
                rows.append(line("6i", *values))
    else:
        surfaces = [line("i6dQiQ", 10 - m, *[0] * 6, 1, m, 0) for m in dict(runs)]
        parts["Entities"] = [line("4Q", 0, 0, len(surfaces), 0), *surfaces]
        parts["Nodes"] = [line("4Q", 1, n, 1, n), line("3iQ", 2, 1, 0, n)]
        parts["Nodes"] += [line("Q", i + 1) for i in range(n)] + [line("3d", *x) for x in POINTS]
        parts["Elements"] = rows = [line("4Q", len(runs), count, 3, max(NUMBERS))]
        for m, cells in runs:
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


def assert_follows(mesh):
    mesh = wgp.read_mesh(mesh).mesh if isinstance(mesh, Path) else mesh
    dataset = wgp.Dataset(wgp.FineSpace(mesh, ports=PORTS))
    add(dataset)
    assert np.allclose(dataset.samples[0].u, dataset.space.centroids[:, 0])
    return dataset


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.ranks
def test_msh(folder, version, binary):
    pytest.importorskip("gmsh")
    on_root(COMM, lambda: write_runs(folder / "m.msh", version, binary))
    assert_follows(folder / "m.msh")


@pytest.mark.parametrize("mixed", [False, True])
def test_xdmf(folder, mixed):
    blocks = [("triangle", CELLS[cells]) for _, cells in RUNS]
    blocks.insert(2, ("line", [[0, 1]]))
    assert_follows(save(folder / "m.xdmf", POINTS, blocks if mixed else [("triangle", CELLS)]))


def from_xdmf_file(folder):
    meshio, path = pytest.importorskip("meshio"), folder / "m.xdmf"
    mesh = meshio.Mesh(POINTS[:, :2], [("triangle", CELLS)])
    on_root(COMM, lambda: meshio.write(path, mesh, compression=None))
    with dolfinx.io.XDMFFile(COMM, path, "r") as file:
        return file.read_mesh(name="Grid")


def from_arrays(_):
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    mine = slice(None if COMM.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(COMM, CELLS[mine], domain, POINTS[mine, :2].copy())


@pytest.mark.parametrize("build", [from_xdmf_file, from_arrays])
@pytest.mark.ranks
def test_meshes_from_dolfinx(folder, build):
    assert_follows(build(folder))


def test_a_built_in_mesh():
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 3, dolfinx.mesh.CellType.quadrilateral)
    data, zero = wgp.Dataset(wgp.FineSpace(mesh, ports=PORTS)), dict.fromkeys(PORTS, 0.0)
    x, y = (np.indices((4, 3)).reshape(2, -1) + 0.5) / [[4], [3]]
    data.add(x + 10 * y, zero, boundary=zero, cell_order="original")
    assert np.allclose(data.samples[0].u, data.space.centroids @ [1, 10])


@pytest.mark.ranks
def test_the_order_outlives_a_dataset_file(folder):
    dataset = assert_follows(save(folder / "m.xdmf", POINTS, [("triangle", CELLS)]))
    for count in (2, 3):
        dataset.save(folder / "data")
        add(dataset := wgp.Dataset.load(folder / "data"))
        assert len(dataset) == count
        assert np.allclose(dataset.samples[-1].u, dataset.space.centroids[:, 0])


@pytest.mark.ranks
def test_meshes_whose_order_is_lost():
    mesh = from_arrays(None)
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 2)
    space = wgp.FineSpace(dolfinx.mesh.create_submesh(mesh, 2, cells)[0], ports=PORTS)
    with pytest.raises(ValueError, match="a submesh has none.*space.centroids"):
        add(wgp.Dataset(space))
    released = wgp.Dataset.load(ROOT / "tests" / "data" / "dataset-1.wgp")
    values = np.zeros(COMM.allreduce(len(released.space.volumes)))
    data, zero = wgp.Dataset(released.space), dict.fromkeys(released.space.ports, 0.0)
    with pytest.raises(ValueError, match="pass that space to Dataset.load"):
        data.add(values, zero, boundary=zero, cell_order="original")


def test_the_gmsh_reader_of_dolfinx_may_reorder(folder):
    pytest.importorskip("gmsh")
    runs = [run for run in RUNS if run[0] != 4]  # it takes no cell twice
    on_root(COMM, lambda: write_runs(folder / "m.msh", 2.2, 0, runs))
    mesh = dolfinx.io.gmsh.read_from_msh(folder / "m.msh", COMM, gdim=2).mesh
    dataset = wgp.Dataset(wgp.FineSpace(mesh, ports=PORTS))
    with pytest.warns(UserWarning, match="dolfinx.io.gmsh.*read_mesh") as said:
        add(dataset)
    assert said[0].filename == __file__
    assert COMM.allreduce(not np.allclose(dataset.samples[0].u, dataset.space.centroids[:, 0]))
    dataset.save(folder / "data")
    with pytest.raises(ValueError, match="rebuilt from a dataset that does not hold it"):
        add(wgp.Dataset.load(folder / "data"))
