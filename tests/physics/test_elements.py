"""Each element gives the solver's field, also from a file, or is refused by name."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.problems.mixed import DIRECT
from cases import ENDS, fit, integral, largest, unit_mesh
from helpers import COMM, ROOT, serial, slow

KEPT = ROOT / "tests" / "data"
QUERY = {"parameters": {"c": 1.7}, "boundary": {"left": 0, "right": 0}}


def tensor_product(degree):
    given = basix.ElementFamily.P, basix.CellType.quadrilateral, degree
    return basix.ufl.wrap_element(basix.create_tp_element(*given, basix.LagrangeVariant.gll_warped))


def recorded(domain, element):
    """Solves of a reaction with Robin walls. The unknown is left at the solve of `QUERY`."""
    V = fem.functionspace(domain, element)
    u, v, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 1.0)
    load = ufl.SpatialCoordinate(domain)[0] ** 2 * (sum(v) if v.ufl_shape else v)
    F = (c * ufl.inner(u, v) + ufl.inner(ufl.grad(u), ufl.grad(v)) - load) * ufl.dx
    F += ufl.inner(u, v) * ufl.ds
    physics = wgp.Physics(F, u, parameters={"c": c}, boundary=QUERY["boundary"])
    data = wgp.Dataset(wgp.FineSpace(domain, ports=ENDS), physics=physics)
    solver = NonlinearProblem(F, u, petsc_options_prefix="element_", petsc_options=DIRECT)
    for c.value in np.linspace(1, 2, 8):
        solver.solve()
        data.record()
    c.value = QUERY["parameters"]["c"]
    solver.solve()
    return data, u


def moment(u):
    """A number that no numbering changes, and that a permutation within the cells does."""
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    return integral(ufl.inner(ufl.grad(u), ufl.grad(u)) * (1 + x[0]) * ufl.dx)


def assert_files_hold(domain, element, folder):
    data, u = recorded(domain, element)
    data.save(folder / "data")
    fit(data, basis="form").save(folder / "model")
    solution = wgp.load(folder / "model", data.space).predict(**QUERY).solution
    assert largest(solution.x.array - u.x.array) < 1e-10
    refitted = fit(wgp.Dataset.load(folder / "data", COMM), basis="form")
    assert moment(refitted.predict(**QUERY).solution) == pytest.approx(moment(u), rel=1e-9)


ELEMENTS = {
    "tensor product": lambda: ("quadrilateral", tensor_product(2)),
    "a vector of those": lambda: (
        "quadrilateral",
        basix.ufl.blocked_element(tensor_product(2), (2,)),
    ),
    "an order of its own": lambda: (
        "triangle",
        basix.ufl.element("P", "triangle", 2, dof_ordering=[0, 3, 5, 1, 2, 4]),
    ),
    "one component": lambda: ("interval", ("Lagrange", 2, (1,))),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("tensor product", marks=pytest.mark.ranks),
        "one component",
        slow("a vector of those"),
        slow("an order of its own"),
    ],
)
def test_an_element_survives_its_file(name, folder):
    cell, element = ELEMENTS[name]()
    assert_files_hold(unit_mesh(cell, 3), element, folder)


@serial
@pytest.mark.slow
def test_a_mesh_in_a_tensor_product_element_survives_its_file(folder):
    plain = mesh.create_unit_square(MPI.COMM_SELF, 3, 3, mesh.CellType.quadrilateral)
    geometry = ufl.Mesh(basix.ufl.blocked_element(tensor_product(1), (2,)))
    cells = plain.geometry.dofmaps[0].astype(np.int64)
    domain = mesh.create_mesh(COMM, cells, geometry, plain.geometry.x[:, :2])
    assert_files_hold(domain, ("Lagrange", 2), folder)


@pytest.mark.ranks
def test_a_version_2_file_that_lost_its_order_is_refused():
    space = wgp.FineSpace(unit_mesh("quadrilateral", 2), ports=ENDS)
    with pytest.raises(wgp.FileFormatError, match="do not match the space"):
        wgp.load(KEPT / "model-2-tensor-product.wgp", space)
    with pytest.raises(wgp.FileFormatError, match="do not match the space"):
        wgp.Dataset.load(KEPT / "dataset-2-tensor-product.wgp")
    assert wgp.Circuit.load(KEPT / "model-2-tensor-product.wgp").predict(**QUERY).flux["left"] > 0


REFUSED = {
    "quadrature": basix.ufl.quadrature_element("triangle", degree=2),
    "derivatives": basix.ufl.element(basix.ElementFamily.Hermite, "triangle", 3),
}


@pytest.mark.parametrize("name", REFUSED)
def test_an_unsupported_unknown_is_named(name):
    domain = unit_mesh("triangle", 2)
    u = fem.Function(fem.functionspace(domain, REFUSED[name]))
    F = ufl.inner(u, ufl.TestFunction(u.function_space)) * ufl.dx
    with pytest.raises(ValueError, match=f"{name}.*not supported"):
        wgp.Dataset(wgp.FineSpace(domain, ports=ENDS), physics=wgp.Physics(F, u))


@pytest.mark.ranks
def test_whatever_is_on_a_submesh_or_has_no_values_is_named():
    domain = unit_mesh("triangle", 2)
    part = mesh.create_submesh(domain, 2, mesh.locate_entities(domain, 2, lambda x: x[0] < 0.6))[0]
    V, W = (fem.functionspace(where, ("Lagrange", 1)) for where in (domain, part))
    u, v, k, dx = fem.Function(V), ufl.TestFunction(V), fem.Function(W), ufl.dx(domain)
    stranger = fem.Function(fem.functionspace(unit_mesh("triangle", 3), ("Lagrange", 1)))
    for F, unknown, words in [
        (stranger * u * v * dx, u, "Function 'f' is on another mesh"),
        (ufl.SpatialCoordinate(part)[0] * u * v * dx, u, "SpatialCoordinate is that of a submesh"),
        (u * v * ufl.dx(part), u, "integral over a submesh"),
        ([u * v * dx, k * ufl.TestFunction(W) * ufl.dx(part)], [u, k], "unknown on a submesh"),
        (ufl.Coefficient(V) * u * v * dx, u, "holds no values"),
        (ufl.Interpolate(u**2, V) * v * dx, u, "Interpolate"),
        (fem.form(u * v * dx), u, "before fem.form"),
        ([u * v * dx, None], [u, u], "not NoneType"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            wgp.Physics(F, unknown)
