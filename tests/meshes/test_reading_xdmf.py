"""XDMF files as DOLFINx, meshio and legacy FEniCS write them."""

import fcntl

from mpi4py import MPI

import basix.ufl
import dolfinx
import h5py
import numpy as np
import pytest
import ufl
from meshes.mesh_files import cell_count, save, sizes

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.meshes.reader import read_mesh
from dolfinx_whitneygp.parallel import on_root, total
from helpers import serial

COMM = MPI.COMM_WORLD
POINTS = np.array([[0, 0, 2], [1, 0, 2], [1, 1, 2], [0, 1, 2], [9, 9, 9.0]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])
LINES = np.array([[3, 0], [1, 2]])


def assert_left(data, marker):
    """The group is the facets at x = 0, ghosts included."""
    left = dolfinx.mesh.locate_entities(data.mesh, data.facet_tags.dim, lambda x: x[0] == 0)
    assert data.facet_tags.members[marker].tolist() == sorted(left)
    assert COMM.allreduce(len(left)) > 0


def bend(x):
    """A quadratic map that keeps the plane x = 0."""
    return x * (1 + 0.2 * x[:, :1])


def one_cell(comm, shape, degree):
    dim = len(basix.topology(basix.CellType[shape])) - 1
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degree, variant, shape=(dim,))
    points = bend(element.basix_element.points)
    return dolfinx.mesh.create_mesh(comm, np.arange(len(points))[None], ufl.Mesh(element), points)


def assert_nodes(mesh, expected):
    cells = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, : mesh.geometry.dim]
    assert COMM.allreduce(len(cells)) == 1
    assert np.allclose(cells, expected)


def save_with_dolfinx(path, mesh, encoding="HDF5"):
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    with dolfinx.io.XDMFFile(mesh.comm, path, "w", dolfinx.io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(mesh)
        for d, marker, where in [(dim - 1, 3, lambda x: x[0] == 0), (dim, 8, lambda x: x[0] < 0.6)]:
            entities = np.sort(dolfinx.mesh.locate_entities(mesh, d, where))
            tags = dolfinx.mesh.meshtags(mesh, d, entities, marker)
            tags.name = f"tags{d}"
            file.write_meshtags(tags, mesh.geometry)
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0))))


@pytest.mark.ranks
def test_dolfinx_in_parallel(folder):
    save_with_dolfinx(folder / "m.xdmf", dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2))
    data = read_mesh(folder / "m.xdmf")
    assert data.mesh.topology.index_map(3).size_global == 48
    assert (sizes(data.facet_tags), sizes(data.cell_tags)) == ({3: 8}, {8: 24})
    assert_left(data, 3)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_dolfinx_cell_types(folder, shape, degree, encoding):
    mesh = one_cell(MPI.COMM_SELF, shape, degree)
    on_root(COMM, lambda: save_with_dolfinx(folder / "m.xdmf", mesh, encoding))
    data = read_mesh(folder / "m.xdmf")
    assert_nodes(data.mesh, mesh.geometry.x[mesh.geometry.dofmaps[0][0], : mesh.geometry.dim])
    assert_left(data, 3)


@pytest.mark.parametrize("kind", ["quad8", "hexahedron20"])
def test_serendipity(folder, kind):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    edges, shape = [(i, (i + 1) % 4) for i in range(4)], "quadrilateral"
    if kind == "hexahedron20":
        corners, shape = np.array([[*x, z] for z in (0, 1) for x in corners]), "hexahedron"
        edges += [(a + 4, b + 4) for a, b in edges] + [(i, i + 4) for i in range(4)]
    points = bend(np.vstack([corners, corners[edges].mean(axis=1)]))
    mesh = read_mesh(save(folder / "m.xdmf", points, [(kind, [range(len(points))])])).mesh
    full = one_cell(MPI.COMM_SELF, shape, 2).geometry
    assert_nodes(mesh, full.x[full.dofmaps[0][0], : full.dim])


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_meshio_mixed_topology(folder, data_format):
    cells = [("vertex", [[0]]), ("line", LINES), ("triangle", TRIANGLES), ("line", [[0, 1]])]
    markers = {
        "gmsh:geometrical": [[1], [1, 1], [1, 1], [1]],
        "gmsh:physical": [[7], [1, 2], [5, 6], [0]],
    }
    data = read_mesh(save(folder / "m.xdmf", POINTS, cells, data_format, **markers))
    assert data.mesh.geometry.dim == 2
    assert (sizes(data.facet_tags), sizes(data.cell_tags)) == ({1: 1, 2: 1}, {5: 1, 6: 1})
    assert_left(data, 1)


@pytest.mark.parametrize("renumbered", [False, True])
@pytest.mark.ranks
def test_meshio_facet_file(folder, renumbered):
    points, lines = (POINTS[::-1], 4 - LINES) if renumbered else (POINTS, LINES)
    path = save(folder / "m.xdmf", 1e-9 * POINTS[:, :2], [("triangle", TRIANGLES)])
    facets = save(folder / "f.xdmf", 1e-9 * points, [("line", lines)], name_to_read=[[1, 2]])
    data = read_mesh(path, facets=facets)
    assert sizes(data.facet_tags) == {1: 1, 2: 1}
    assert_left(data, 1)


def test_wrong_facet_files(folder):
    path = save(folder / "m.xdmf", POINTS, [("triangle", TRIANGLES)])
    with pytest.raises(ValueError, match="no markers"):
        read_mesh(path, facets=path)
    facets = save(folder / "f.xdmf", POINTS + 0.3, [("line", LINES)], name_to_read=[[1, 2]])
    with pytest.raises(ValueError, match="same mesh"):
        read_mesh(path, facets=facets)
    with pytest.raises(FileNotFoundError, match="absent.xdmf"):
        read_mesh(path, facets=folder / "absent.xdmf")


LEGACY = """<?xml version="1.0"?>
<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
<Grid Name="mesh" GridType="Uniform">
  <Topology NumberOfElements="2" TopologyType="Triangle" NodesPerElement="3">
    <DataItem Dimensions="2 3" NumberType="UInt" Format="XML">0 1 2 0 2 3</DataItem></Topology>
  <Geometry GeometryType="XY">
    <DataItem Dimensions="4 2" Format="XML">0 0 1 0 1 1 0 1</DataItem></Geometry>
</Grid>
<Grid Name="f" GridType="Uniform">
  <Topology NumberOfElements="3" TopologyType="PolyLine" NodesPerElement="2">
    <DataItem Dimensions="3 2" NumberType="UInt" Format="XML">0 3 0 1 0 2</DataItem></Topology>
  <Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
  <Attribute Name="f" AttributeType="Scalar" Center="Cell">
    <DataItem Dimensions="3 1" Format="XML">4 0 18446744073709551615</DataItem></Attribute>
</Grid></Domain></Xdmf>"""


def test_legacy_fenics(folder):
    on_root(COMM, lambda: (folder / "m.xdmf").write_text(LEGACY))
    data = read_mesh(folder / "m.xdmf")
    assert sizes(data.facet_tags) == {0: 1, 4: 1}
    assert_left(data, 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LEGACY[:400], "truncated"),
        (LEGACY.replace("0 2 3<", "0 2 4<"), "nodes are missing"),
        (LEGACY.replace("1 1 0 1<", "1 1 0 nan<"), "not finite"),
        (LEGACY.replace("Triangle", "3DSMesh"), "3DSMesh"),
        ("<VTKFile/>", "VTKFile"),
    ],
    ids=["truncated", "node", "nan", "structured", "other"],
)
def test_damaged_xml(folder, text, message):
    on_root(COMM, lambda: (folder / "m.xdmf").write_text(text))
    with pytest.raises(ValueError, match=message):
        read_mesh(folder / "m.xdmf")


def test_truncated_and_missing_hdf5(folder):
    path, data = save(folder / "m.xdmf", POINTS, [("triangle", TRIANGLES)]), folder / "m.h5"
    on_root(COMM, lambda: data.write_bytes(data.read_bytes()[:-100]))
    with pytest.raises(ValueError, match="m.h5 is truncated"):
        read_mesh(path)
    on_root(COMM, data.unlink)
    with pytest.raises(FileNotFoundError, match="m.h5, which is missing"):
        read_mesh(path)


@pytest.mark.parametrize("locking", [None, True, False])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_hdf5_open_in_this_process(folder, mode, locking):
    path = save(folder / "m.xdmf", POINTS, [("triangle", TRIANGLES)])
    file = h5py.File(folder / "m.h5", mode, locking=locking) if COMM.rank == 0 else None
    assert cell_count(read_mesh(path).mesh) == 2
    if COMM.rank == 0:
        assert file["data0"].shape == POINTS.shape  # The user's handle still works.
        file.close()


def test_hdf5_locked_by_another_program(folder):
    path = save(folder / "m.xdmf", POINTS, [("triangle", TRIANGLES)])
    with open(folder / "m.h5", "rb") as other:  # HDF5 takes these locks to read and to write.
        on_root(COMM, lambda: fcntl.flock(other, fcntl.LOCK_SH))
        assert cell_count(read_mesh(path).mesh) == 2
        on_root(COMM, lambda: fcntl.flock(other, fcntl.LOCK_EX))
        with pytest.raises(BlockingIOError, match="m.h5 is open for writing.*Close it"):
            read_mesh(path)


@serial
def test_hdf5_that_dolfinx_has_not_closed(folder):
    with dolfinx.io.XDMFFile(COMM, folder / "m.xdmf", "w") as file:
        file.write_mesh(dolfinx.mesh.create_unit_square(COMM, 1, 1))
        with pytest.raises((BlockingIOError, ValueError), match="open for writing|be closed") as e:
            read_mesh(folder / "m.xdmf")
        assert "damaged" not in str(e.value)
    assert cell_count(read_mesh(folder / "m.xdmf").mesh) == 2


def test_markers_of_any_size(folder):
    lines = [("line", [[0, 1], [1, 2], [2, 3], [3, 0]]), ("triangle", TRIANGLES)]
    tags = [[-4, 2**31 - 1, 2**32 - 1, 2**33], [0, 0]]  # The third is an unsigned -1: no marker.
    with pytest.warns(UserWarning, match=rf"markers \[{2**33}\] do not fit"):
        data = read_mesh(save(folder / "m.xdmf", POINTS, lines, name_to_read=tags))
    assert sizes(data.facet_tags) == {-4: 1, 2**31 - 1: 1}


def test_a_mixed_topologys_offset_counts_for_its_nodes_and_not_its_type_codes(folder):
    text = """<Xdmf><Domain><Grid>
    <Topology TopologyType="Mixed" BaseOffset="1"><DataItem>5 1 2 3 4 2 2 1 2</DataItem></Topology>
    <Geometry GeometryType="XY"><DataItem>0 0 2 0 2 1 0 1</DataItem></Geometry>
    <Attribute Name="tags" Center="Cell"><DataItem>1 7</DataItem></Attribute>
    </Grid></Domain></Xdmf>"""
    on_root(COMM, lambda: (folder / "mesh.xdmf").write_text(text))
    data = read_mesh(folder / "mesh.xdmf", COMM)
    space = wgp.FineSpace(data.mesh, data.facet_tags, ports={"bottom": 7})
    assert data.mesh.topology.cell_name() == "quadrilateral"
    np.testing.assert_allclose(total(COMM, space.volumes.sum()), 2)
    assert total(COMM, len(space.facets["bottom"])) == 1
