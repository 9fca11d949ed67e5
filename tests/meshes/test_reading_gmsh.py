"""Gmsh files: the outside ones, and a small one for each kind of fault."""

import math
import struct

from mpi4py import MPI  # noqa: F401  (DOLFINx finds libmpi through it)

import basix
import dolfinx
import numpy as np
import pytest
import ufl
from meshes.mesh_files import SQUARE, TRIANGLES, cell_count, generate, plate, sizes, write

from dolfinx_whitneygp.meshes.groups import GroupTags
from dolfinx_whitneygp.meshes.reader import read_mesh
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM, SHARED

gmsh = pytest.importorskip("gmsh")
OUTSIDE = SHARED / "meshes"


def outside(name):
    if not (OUTSIDE / name).exists():
        pytest.skip("the outside meshes in ../shared are absent")
    return OUTSIDE / name


def volume(mesh):
    """By quadrature of the geometry's Jacobian, which needs no compiled form."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    points, weights = basix.make_quadrature(element.cell_type, 3 * element.degree)
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]]
    jacobian = np.einsum("dqn,cnx->cqdx", element.tabulate(1, points)[1:, :, :, 0], x - x[:, :1])
    return COMM.allreduce(np.sum(np.linalg.svdvals(jacobian).prod(axis=2) * weights))


def ring(dim):
    """A quarter of the ring 1 < r < 2, of height 1 in 3D, in layers that Recombine can join."""
    occ = gmsh.model.occ
    line = occ.addLine(occ.addPoint(1, 0, 0), occ.addPoint(2, 0, 0))
    recombine = bool(gmsh.option.getNumber("Mesh.RecombineAll"))
    swept = occ.revolve([(1, line)], 0, 0, 0, 0, 0, 1, math.pi / 2, [4], recombine=recombine)
    if dim == 3:
        occ.extrude([swept[1]], 0, 0, 1, [2], recombine=recombine)
    occ.synchronize()
    gmsh.model.mesh.setTransfiniteCurve(line, 3)


@pytest.mark.parametrize(
    ("name", "cells", "gdim", "groups"),
    [
        ("assignment_n20.msh", 1653, 2, 5),
        ("beams.msh", 851, 3, 1),
        ("diode2d.msh", 922, 2, 2),
        ("thm_old.msh", 3000, 3, 6),
        ("quadratic_tri.msh", 119, 2, 0),
        ("overlapping_groups.msh", 162, 2, 3),
    ],
)
def test_outside_meshes(name, cells, gdim, groups):
    data = read_mesh(outside(name))
    assert (cell_count(data.mesh), data.mesh.geometry.dim) == (cells, gdim)
    assert len(data.facet_tags.members) == groups
    assert all(sizes(data.facet_tags).values())


def test_outside_meshes_with_faults():
    with pytest.raises(ValueError, match="triangle.*quadrilateral.*Recombine"):
        read_mesh(outside("mixedtriquad.msh"))
    with pytest.warns(UserWarning, match="'stray'"):
        assert cell_count(read_mesh(outside("stray_curve.msh")).mesh) == 66


@pytest.mark.parametrize(
    ("version", "binary", "parts"),
    [(2.2, 0, 0), (2.2, 1, 0), (4.1, 0, 0), (4.1, 1, 0), (4.1, 0, 2), (4.0, 0, 0)],
)
@pytest.mark.ranks
def test_formats_and_overlapping_groups(folder, version, binary, parts):
    data = read_mesh(generate(folder, plate, parts=parts, MshFileVersion=version, Binary=binary))
    mesh, tags = data.mesh, data.facet_tags
    assert (cell_count(mesh), mesh.geometry.dim) == (32, 2)
    assert volume(mesh) == pytest.approx(2)
    assert tags.names == {"outline": 1, "left side": 2}
    assert sizes(tags) == {1: 16, 2: 4, 3: 4}
    assert sizes(data.cell_tags) == {1: 32, 5: 32}
    assert sizes(data.ridge_tags) == {9: 1}
    assert data.physical_groups["all"] == (2, 5)
    assert data.physical_groups["left side"] == (1, 2)
    left = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0))
    assert tags.members[2].tolist() == tags.find(2).tolist() == sorted(left)
    assert COMM.size == 1 or COMM.allreduce(mesh.topology.index_map(2).num_ghosts) > 0


def test_tags_work_in_a_measure(folder):
    data = read_mesh(generate(folder, plate))
    ds = ufl.Measure("ds", domain=data.mesh, subdomain_data=data.facet_tags)
    assert COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ds(1)))) == (
        pytest.approx(4)
    )


def test_no_groups_unused_nodes_and_gaps_in_numbers(folder):
    nodes = SQUARE | {1000: (5, 5, 5)}
    data = read_mesh(write(folder, nodes, [(2, 0, *t[2:]) for t in TRIANGLES]))
    assert (data.mesh.geometry.dim, data.mesh.geometry.index_map().size_global) == (2, 4)
    assert isinstance(data.facet_tags, GroupTags)
    assert (data.facet_tags.names, data.facet_tags.members, data.cell_tags) == ({}, {}, None)


def test_groups_that_share_an_elementary_tag_stay_apart(folder):
    elements = [(1, 1, 10, 7), (1, 2, 20, 35), (1, 0, 10, 20), TRIANGLES[0], (2, 0, 10, 35, 7)]
    data = read_mesh(write(folder, SQUARE, elements))
    assert volume(data.mesh) == pytest.approx(1)
    assert sizes(data.facet_tags) == {1: 1, 2: 1}
    assert sizes(data.cell_tags) == {1: 1}


@pytest.mark.parametrize("stray", [(20, 7), (35, 99)], ids=["across cells", "outside"])
@pytest.mark.ranks
def test_stray_elements(folder, stray):
    elements = [*TRIANGLES, (1, 4, *stray), (1, 2, 7, 10)]
    path = write(folder, SQUARE | {99: (3, 3, 3)}, elements, [(1, 4, "wire")])
    with pytest.warns(UserWarning, match="'wire'"):
        data = read_mesh(path)
    assert sizes(data.facet_tags) == {2: 1, 4: 0}
    assert data.mesh.geometry.dim == 2


@pytest.mark.parametrize(
    ("place", "gdim", "area"),
    [
        (lambda x, y: (x, 7.5, y), 2, 1),
        (lambda x, y: (1e-9, 1e-9 * x, 1e-9 * y), 2, 1e-18),
        (lambda x, y: (x + 4e6, y + 5e6, 3e6 + 5e-10 * x), 2, 1),
        (lambda x, y: (x, 1e-13 * y, 0), 2, 1e-13),
        (lambda x, y: (1e-9 * x, 1e-9 * y, 1e-9 * x), 3, 2**0.5 * 1e-18),
        (lambda x, y: (x, y, 1e6 + 1e-3 * x * y), 3, 1),
    ],
)
def test_flat_meshes_and_manifolds(folder, place, gdim, area):
    mesh = read_mesh(write(folder, {n: place(*x[:2]) for n, x in SQUARE.items()}, TRIANGLES)).mesh
    assert mesh.geometry.dim == gdim
    assert volume(mesh) / area == pytest.approx(1)


@pytest.mark.ranks
def test_one_interval_on_any_number_of_ranks(folder):
    elements = [(1, 1, 1, 2), (15, 1, 1), (15, 2, 2)]
    data = read_mesh(write(folder, {1: (3, 1, 2), 2: (3, 5, 2)}, elements, [(0, 2, "end")]))
    assert (data.mesh.geometry.dim, data.facet_tags.names) == (1, {"end": 2})
    assert sizes(data.facet_tags) == {1: 1, 2: 1}
    assert volume(data.mesh) == pytest.approx(4)


def test_branching_lines(folder):
    mesh = read_mesh(write(folder, SQUARE, [(1, 1, 10, n) for n in (20, 35, 7)])).mesh
    assert volume(mesh) == pytest.approx(2 + 2**0.5)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("boxes", "order", "incomplete"),
    [(0, 2, 0), (0, 3, 0), (0, 4, 0), (1, 2, 0), (1, 2, 1), (1, 4, 0)],
)
def test_curved_cells(folder, dim, boxes, order, incomplete):
    options = {"RecombineAll": boxes, "ElementOrder": order, "SecondOrderIncomplete": incomplete}
    mesh = read_mesh(generate(folder, lambda: ring(dim), dim, **options)).mesh
    assert volume(mesh) == pytest.approx(0.75 * math.pi, rel=1e-4)  # Straight cells miss by 3%.
    layers = 2 * order + 1
    assert mesh.geometry.index_map().size_global == (4 * order + 1) * layers ** (dim - 1)


def test_incomplete_cubic_cells(folder):
    path = generate(folder, plate, ElementOrder=3, SecondOrderIncomplete=1)
    with pytest.raises(ValueError, match="9 nodes.*SecondOrderIncomplete"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ([(3, 1, 10, 20, 35, 7), (2, 1, 1, 10, 20)], "triangle.*quadrilateral.*Recombine"),
        ([(6, 1, 10, 20, 7, 1, 2, 3)], "prism.*Recombine"),
        ([(7, 1, 10, 20, 35, 7, 1)], "pyramid.*Recombine"),
        ([(3, 1, 10, 20, 35, 35)], "collapsed"),
        ([(2, 1, 10, 20, 99)], "damaged"),
        ([(15, 1, 10)], "no cells"),
    ],
)
def test_unusable_cells(folder, elements, message):
    nodes = SQUARE | {1: (0, 0, 1), 2: (1, 0, 1), 3: (0, 1, 1)}
    with pytest.raises(ValueError, match=message):
        read_mesh(write(folder, nodes, elements))


def test_cells_that_gmsh_did_not_save(folder):
    def build():
        plate()
        gmsh.model.removePhysicalGroups([(2, 1), (2, 5)])

    with pytest.warns(UserWarning, match="put them in a physical group"):
        read_mesh(generate(folder, build))


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_truncated_files(folder, version, binary):
    path = generate(folder, plate, MshFileVersion=version, Binary=binary)
    whole = on_root(COMM, path.read_bytes)
    for length in [0, 12, whole.index(b"$Elements"), *range(30, len(whole) - 2, 150)]:
        on_root(COMM, lambda n=length: path.write_bytes(whole[:n]))
        with pytest.raises(ValueError, match="empty|truncated|cut short"):
            read_mesh(path)


def test_a_piece_cut_from_the_elements(folder):
    path = generate(folder, plate, MshFileVersion=2.2)
    whole = on_root(COMM, path.read_bytes)
    start = whole.index(b"\n4 1 2") + 6
    on_root(COMM, lambda: path.write_bytes(whole[:start] + whole[start + 37 :]))
    with pytest.raises(ValueError, match="damaged"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"$Nodes\n4", b"$Nodes\n3", "Nodes does not hold"),
        (b"$Nodes\n4", b"$Nodes\n4000000000000", "Nodes does not hold"),
        (b"$Elements\n2", b"$Elements\n1", "Elements does not hold"),
        (b"$Elements\n2", b"$Elements\n3", "Elements does not hold"),
        (b"20 1 0 0", b"20 1,0 0 0", "text where numbers belong|does not hold"),
        (b"20 1 0 0", b"20.5 1 0 0", "Nodes does not hold"),
        (b"20 1 0 0", b"10 1 0 0", "one number to nodes in different places"),
        (b"\n2 2 2", b"\n2 999 2", "type 999"),
    ],
)
def test_wrong_numbers(folder, old, new, message):
    path = write(folder, SQUARE, TRIANGLES)
    on_root(COMM, lambda: path.write_bytes(path.read_bytes().replace(old, new)))
    with pytest.raises(ValueError, match=f"damaged.*({message})"):
        read_mesh(path)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_parametric_nodes(folder, version, binary):
    def build():
        gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
        gmsh.model.occ.synchronize()

    options = {"MshFileVersion": version, "Binary": binary, "MeshSizeMax": 0.5}
    path = generate(folder, build, 3, SaveParametric=1, **options)
    assert volume(read_mesh(path).mesh) == pytest.approx(6)


def test_big_endian(folder):
    nodes = b"".join(struct.pack(">i3d", n, *x) for n, x in SQUARE.items())
    elements = struct.pack(">13i", 2, 2, 1, 1, 6, 10, 20, 35, 2, 8, 10, 35, 7)
    content = b"$MeshFormat\n2.2 1 8\n\0\0\0\1\n$EndMeshFormat\n$Nodes\n4\n%s\n$EndNodes\n" % nodes
    content += b"$Elements\n2\n%s\n$EndElements\n" % elements
    on_root(COMM, lambda: (folder / "m.msh").write_bytes(content))
    data = read_mesh(folder / "m.msh")
    assert (volume(data.mesh), sizes(data.cell_tags)) == (pytest.approx(1), {6: 1, 8: 1})


@pytest.mark.ranks
def test_missing_file(folder):
    with pytest.raises(FileNotFoundError, match="absent.msh"):
        read_mesh(folder / "absent.msh")


def test_scripts_are_never_run(folder):
    script = f'Printf("ran") > "{folder / "ran"}";\n'
    path = write(folder, SQUARE, TRIANGLES)
    on_root(COMM, lambda: [(folder / n).write_text(script) for n in ("a.msh", "m.msh.opt")])
    with pytest.raises(ValueError, match="neither a Gmsh mesh"):
        read_mesh(folder / "a.msh")
    read_mesh(path)
    assert not (folder / "ran").exists()


def test_an_open_session_is_left_alone(folder):
    path = generate(folder, plate)
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        plate()
        before = gmsh.model.list(), gmsh.model.getEntities()
        assert cell_count(read_mesh(path).mesh) == 32
        assert (gmsh.model.list(), gmsh.model.getEntities()) == before
        assert gmsh.model.getCurrent() == "mine"
    finally:
        gmsh.finalize()
