"""Port totals from Lagrange residuals, against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.problems.grid import box
from benchmarks.problems.mixed import DIRECT
from helpers import slow

pytestmark = pytest.mark.ranks

COMM = MPI.COMM_WORLD
SIDES = {"left": box(0), "right": box(1), "bottom": box((0, 1), 0), "top": box((0, 1), 1)}
MESHES = {
    "triangle": lambda: mesh.create_unit_square(COMM, 4, 6),
    "quadrilateral": lambda: mesh.create_unit_square(COMM, 4, 6, mesh.CellType.quadrilateral),
    "tetrahedron": lambda: mesh.create_unit_cube(COMM, 2, 3, 2),
}


def setting(degree, cell="triangle", **options):
    """The space with four sides as ports, the unknown and the test function."""
    ports = {name: wgp.Port(where, **options.get(name, {})) for name, where in SIDES.items()}
    space = wgp.FineSpace(MESHES[cell](), None, ports=ports)
    lagrange = fem.functionspace(space.mesh, ("Lagrange", degree))
    return space, fem.Function(lagrange), ufl.TestFunction(lagrange)


def solve(space, residual, u, strong, values):
    """Solve a linear residual for ``u``, with ``values`` on the ``strong`` ports."""
    given = fem.Function(u.function_space)
    given.interpolate(values)
    facets = np.concatenate([space.facets[name] for name in strong])
    dofs = fem.locate_dofs_topological(u.function_space, space.mesh.topology.dim - 1, facets)
    a, load = ufl.system(ufl.replace(residual, {u: ufl.TrialFunction(u.function_space)}))
    bcs = [fem.dirichletbc(given, dofs)]
    LinearProblem(a, load, u=u, bcs=bcs, petsc_options_prefix="t_", petsc_options=DIRECT).solve()


def poisson(u, v, source):
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx


def quadratic(x):
    """Solves Poisson's equation with source 6, and has the totals ``QUADRATIC``."""
    return 3 * x[0] - x[0] ** 2 + x[1] - 2 * x[1] ** 2


QUADRATIC = {"left": 3.0, "right": -1.0, "bottom": 1.0, "top": 3.0}


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("triangle", 2), slow("triangle", 3), slow("quadrilateral", 2), ("tetrahedron", 2)],
)
def test_strong_ports_that_meet(cell, degree):
    space, u, v = setting(degree, cell)
    residual = poisson(u, v, 6.0)
    solve(space, residual, u, SIDES, quadratic)
    assert wgp.port_fluxes(space, residual) == pytest.approx(QUADRATIC, abs=1e-11)


def test_balance_where_the_solution_is_not_in_the_space():
    space, u, v = setting(1)
    residual = poisson(u, v, 6.0)
    solve(space, residual, u, SIDES, quadratic)
    totals = wgp.port_fluxes(space, residual)
    assert sum(totals.values()) == pytest.approx(6.0, abs=1e-12)
    assert totals == pytest.approx(QUADRATIC, abs=0.1)


@pytest.mark.parametrize("values", [quadratic, lambda x: np.sin(5 * x[1])])
def test_strong_nitsche_robin_and_flux_ports_together(values):
    space, u, v = setting(2, right={"resistance": 0.5}, top={"kind": "flux"})
    exact, n = quadratic(ufl.SpatialCoordinate(space.mesh)), ufl.FacetNormal(space.mesh)
    nitsche = 200 * (u - exact) - ufl.dot(ufl.grad(u), n)
    residual = poisson(u, v, 6.0) + 3 * v * space.ds("top")
    residual += (u - exact - 0.5) / 0.5 * v * space.ds("right")
    residual += (nitsche * v - ufl.dot(ufl.grad(v), n) * (u - exact)) * space.ds("bottom")
    solve(space, residual, u, ["left"], values)
    totals = wgp.port_fluxes(space, residual)
    bottom = COMM.allreduce(fem.assemble_scalar(fem.form(nitsche * space.ds("bottom"))))
    assert (totals["top"], totals["bottom"]) == pytest.approx((3.0, bottom), abs=1e-11)
    assert sum(totals.values()) == pytest.approx(6.0, abs=1e-11)
    if values is quadratic:
        assert totals == pytest.approx(QUADRATIC, abs=1e-11)


def test_advection_with_one_integral_over_the_whole_boundary():
    space, u, v = setting(2, right={"kind": "outflow"})
    x, n = ufl.SpatialCoordinate(space.mesh), ufl.FacetNormal(space.mesh)
    residual = poisson(u, v, 4 - 2 * x[0]) - u * v.dx(0) * ufl.dx + u * n[0] * v * ufl.ds
    solve(space, residual, u, ["left", "bottom", "top"], lambda x: 3 - (1 - x[0]) ** 2)
    expected = {"left": 0.0, "right": 3.0, "bottom": 0.0, "top": 0.0}
    assert wgp.port_fluxes(space, residual) == pytest.approx(expected, abs=1e-11)


def test_materials_on_subdomains():
    space, u, v = setting(1)
    cells = np.arange(len(space.volumes), dtype=np.int32)
    upper = (mesh.compute_midpoints(space.mesh, 2, cells)[:, 1] > 0.5).astype(np.int32)
    dx = ufl.dx(space.mesh, subdomain_data=mesh.meshtags(space.mesh, 2, cells, upper))
    energy = ufl.inner(ufl.grad(u), ufl.grad(u)) / 2
    residual = ufl.derivative(energy * dx(0) + 9 * energy * dx(1), u, v)
    u.interpolate(lambda x: x[0])
    expected = {"left": 5.0, "right": -5.0, "bottom": 0.0, "top": 0.0}
    assert wgp.port_fluxes(space, residual) == pytest.approx(expected, abs=1e-12)


def test_nonlinear_interval_is_compiled_once(monkeypatch):
    ports = {"left": box(0), "right": box(1)}
    space = wgp.FineSpace(mesh.create_unit_interval(COMM, 8), None, ports=ports)
    u = fem.Function(fem.functionspace(space.mesh, ("Lagrange", 1)))
    residual = u * u.dx(0) * ufl.TestFunction(u.function_space).dx(0) * ufl.dx
    for flux in (1.0, 4.0):
        u.interpolate(lambda x, flux=flux: np.sqrt(1 + 2 * flux * x[0]))
        assert wgp.port_fluxes(space, residual) == pytest.approx({"left": flux, "right": -flux})
        monkeypatch.setattr(fem, "form", None)


def test_unsuitable_forms_are_refused():
    space, u, v = setting(1)
    with pytest.raises(ValueError, match="not rank 2"):
        wgp.port_fluxes(space, ufl.TrialFunction(u.function_space) * v * ufl.dx)
    with pytest.raises(ValueError, match="not rank 0"):
        wgp.port_fluxes(space, u * ufl.dx)
    with pytest.raises(TypeError, match="UFL form"):
        wgp.port_fluxes(space, u)
    with pytest.raises(ValueError, match="another mesh"):
        wgp.port_fluxes(setting(1)[0], poisson(u, v, 1.0))
    with pytest.raises(ValueError, match="Lagrange"):
        wgp.port_fluxes(space, ufl.div(ufl.TestFunction(space.V)) * ufl.dx)
