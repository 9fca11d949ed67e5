"""Every group of a Gmsh file arrives with its number, name and members, and nothing else does."""

from collections import defaultdict

from mpi4py import MPI  # noqa: F401  (DOLFINx finds libmpi through it)

import dolfinx
import numpy as np
import pytest
from meshes.mesh_files import SQUARE, TRIANGLES, generate, plate, sizes, write

from dolfinx_whitneygp.meshes.order import file_order
from dolfinx_whitneygp.meshes.reader import read_mesh
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM

gmsh = pytest.importorskip("gmsh")
meshio = pytest.importorskip("meshio")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# Dimension, entities, marker and name. Markers recur in other dimensions, and as entities' tags.
GROUPS = [
    (3, [1], 7, "steel"),
    (3, [2], 2, "air gap"),
    (2, [1], 2_000_000_000, "inlet"),
    (2, [2], 7, "joint"),
    (2, [3, 4], 1, ""),
    (1, [1, 2], 3, "$edge"),
    (0, [1], 2, "tip"),
]


def boxes():
    occ = gmsh.model.occ
    occ.fragment([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addBox(1, 0, 0, 1, 1, 1))])
    occ.synchronize()
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 0.9)
    for group in GROUPS:
        gmsh.model.addPhysicalGroup(*group)


def places(points):
    return {tuple(x) for x in np.round(points + 1e-7 / 3, 6).tolist()}


def groups_of(data):
    """The midpoints of each group's members, by dimension and marker."""
    found = {}
    for tags in filter(None, (data.cell_tags, data.facet_tags, data.ridge_tags, data.peak_tags)):
        for marker, members in tags.members.items():
            mine = places(dolfinx.mesh.compute_midpoints(data.mesh, tags.dim, members))
            found[tags.dim, marker] = set().union(*COMM.allgather(mine))
    return found


def by_meshio(path):
    """The same, and the midpoints of the cells in the file's order."""
    mesh, found, cells = meshio.read(path, "gmsh"), defaultdict(set), []
    for block, markers in zip(mesh.cells, mesh.cell_data["gmsh:physical"]):
        midpoints = mesh.points[block.data].mean(axis=1)
        cells += [midpoints] if block.dim == 3 else []
        for marker in set(markers.tolist()):
            found[block.dim, marker] |= places(midpoints[markers == marker])
    return found, np.vstack(cells)


@pytest.mark.parametrize(("parts", "ghosts"), [(0, 0), (3, 0), (4, 1)])
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_against_meshio(folder, version, binary, parts, ghosts):
    # meshio reads no partitioned file of format 4.x, so the groups come from the whole mesh.
    path = generate(folder, boxes, 3)
    expected, _ = on_root(COMM, lambda: by_meshio(path))
    options = {"MshFileVersion": version, "Binary": binary, "PartitionCreateGhostCells": ghosts}
    path = generate(folder, boxes, 3, parts, **options)
    data = read_mesh(path)
    assert len(expected) == len(GROUPS) and groups_of(data) == expected
    assert data.physical_groups == {name: (dim, m) for dim, _, m, name in GROUPS if name}
    if not ghosts and (version == 2.2 or (version == 4.1 and not parts)):
        same, cells = on_root(COMM, lambda: by_meshio(path))
        order = file_order(data.mesh)
        mine = dolfinx.mesh.compute_midpoints(data.mesh, 3, np.arange(len(order), dtype=np.int32))
        assert same == expected and np.allclose(mine, cells[order])


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("form", ["2.2", "4.0", "4.1"])
def test_files_that_meshio_wrote(folder, form, binary):
    path = generate(folder, boxes, 3)
    expected, cells = on_root(COMM, lambda: by_meshio(path))

    def convert():
        mesh = meshio.read(path, "gmsh")
        if form == "4.0":  # meshio writes no groups there.
            mesh = meshio.Mesh(mesh.points, mesh.cells)
        meshio.gmsh.write(path, mesh, form, binary)

    on_root(COMM, convert)
    data = read_mesh(path)
    order = file_order(data.mesh)
    mine = dolfinx.mesh.compute_midpoints(data.mesh, 3, np.arange(len(order), dtype=np.int32))
    assert np.allclose(mine, cells[order])
    assert groups_of(data) == ({} if form == "4.0" else expected)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_signs_and_zero_in_a_script(folder, version):
    def build():
        script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; '
        script += "Transfinite Curve{:} = 3; Physical Surface(1) = {1}; Physical Curve(0) = {1}; "
        script += 'Physical Curve("below", -5) = {2}; Physical Curve(8) = {-3, 4};\n'
        (folder / "m.geo").write_text(script)
        gmsh.open(str(folder / "m.geo"))

    tags = read_mesh(generate(folder, build, MshFileVersion=version)).facet_tags
    assert sizes(tags) == {-5: 2, 8: 4} | ({0: 2} if version == 4.1 else {})
    assert tags.names == {"below": -5}


def test_a_name_makes_zero_a_group(folder):
    elements = [(2, 0, 10, 20, 35), (2, 0, 10, 35, 7), (1, 0, 10, 20)]
    data = read_mesh(write(folder, SQUARE, elements, [(1, 0, "floor")]))
    assert (sizes(data.facet_tags), data.facet_tags.names) == ({0: 1}, {"floor": 0})
    assert data.cell_tags is None


def test_negative_and_huge_markers(folder):
    lines = [(1, -3, 10, 20), (1, 3, 20, 35), (1, 2**31 - 1, 35, 7), (1, 2**32 + 3, 7, 10)]
    with pytest.warns(UserWarning, match=f"{2**32 + 3}.*32 bits"):
        data = read_mesh(write(folder, SQUARE, TRIANGLES + lines, [(1, -3, "below")]))
    assert sizes(data.facet_tags) == {-3: 1, 3: 1, 2**31 - 1: 1}
    assert data.facet_tags.names == {"below": -3}


def test_names_without_elements(folder):
    with pytest.warns(UserWarning, match="'left side'.*Mesh.SaveAll"):
        data = read_mesh(generate(folder, plate, MshFileVersion=2.2, SaveAll=1))
    assert sizes(data.facet_tags) == {1: 0, 2: 0}
    assert data.physical_groups["corner"] == (0, 9)


def test_a_long_name_and_a_shared_one(folder):
    lines = [(1, 1, 10, 20), (1, 2, 20, 35), (1, 3, 35, 7)]
    names = [(1, 1, "wall"), (1, 2, "wall"), (1, 3, "x" * 300)]
    with pytest.warns(UserWarning, match=r"share a name, \{'wall': \[1, 2\]"):
        tags = read_mesh(write(folder, SQUARE, TRIANGLES + lines, names)).facet_tags
    assert (tags.names, sizes(tags)) == ({"x" * 300: 3}, {1: 1, 2: 1, 3: 1})
