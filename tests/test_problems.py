"""The example solvers, against exact solutions and reference values."""

import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.problems import heat3d
from benchmarks.problems.bell import Bell, mesh_path
from benchmarks.problems.front import Front
from benchmarks.problems.intervals import Kink1D, Poisson1D
from benchmarks.problems.iso10211 import STANDARD, ThermalBridge
from benchmarks.problems.mixed import DIRECT
from benchmarks.problems.spe10 import Spe10, read_permeability

COMM = MPI.COMM_WORLD
SPE10 = Path(__file__).resolve().parents[2] / "shared/data/spe10/PERM_SPE10MODEL1.INC"


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def totals(space, flux):
    outward = ufl.dot(flux, ufl.FacetNormal(space.mesh))
    return np.array([integral(outward * space.ds(name)) for name in space.ports])


def assert_balanced(problem, inputs):
    u, flux = problem.solve(**inputs)
    ports = totals(problem.space, flux)
    made = inputs.get("source", 0.0) * COMM.allreduce(problem.space.volumes.sum())
    assert abs(ports.sum() - made) < 1e-12 * abs(ports).max()
    return u, ports


@pytest.mark.parametrize("k", [0.1, 0.02])
def test_bell(k):
    bell = Bell(COMM, k)
    for inputs in bell.design(4, seed=0):
        u, _ = assert_balanced(bell, inputs)
        assert COMM.allreduce(abs(u.x.array - 0.5).max(), MPI.MAX) < 0.501
    u, flux = bell.solve({"theta": 1.0}, dict.fromkeys(bell.boundary, 2.0))
    error = flux - 2 * ufl.as_vector([math.cos(1), math.sin(1)])
    assert integral((error**2 + (u - 2) ** 2) * ufl.dx) < 1e-24


def test_bell_of_a_chosen_size():
    mesh = wgp.read_mesh(mesh_path(COMM, 8000), COMM).mesh
    assert mesh.topology.index_map(2).size_global == pytest.approx(8000, rel=0.05)


def test_poisson():
    problem = Poisson1D(COMM)
    u, flux = problem.solve(**problem.at([0.5]))
    x = ufl.SpatialCoordinate(problem.space.mesh)[0]
    error = (u - (2 - 1.5 * x - x**2 / 2)) * ufl.TestFunction(problem.space.Q)
    assert abs(fem.assemble_vector(fem.form(error * ufl.dx)).array).max() < 1e-14
    assert integral((flux - x - 1.5) ** 2 * ufl.dx) < 1e-26


@pytest.mark.parametrize(("unit", "left"), [(0.0, 1.0), (1.0, 9.75)])
def test_kink(unit, left):
    problem = Kink1D(COMM)
    inputs = problem.at([unit])
    u, flux = problem.solve(**inputs)
    assert integral(u * ufl.dx) == pytest.approx(inputs["boundary"]["left"] / 2)
    assert integral(flux * problem.space.ds("left")) == pytest.approx(left)
    assert integral((flux.dx(0) - inputs["source"]) ** 2 * ufl.dx) < 1e-20


@pytest.mark.slow
def test_heat_far_outside_its_ranges():
    problem = heat3d.Heat3D(COMM, n=2)
    for corner in np.ndindex(2, 2, 2, 2):
        assert_balanced(problem, problem.at(2 * np.array(corner) - 0.5))


@pytest.mark.slow
def test_heat_against_a_lagrange_solver():
    problem = heat3d.Heat3D(COMM)
    space, inputs = problem.space, problem.at([0.5] * 4)
    mixed, ports = assert_balanced(problem, inputs)

    lagrange = fem.functionspace(space.mesh, ("Lagrange", 2))
    u, v = fem.Function(lagrange), ufl.TestFunction(lagrange)
    u.x.array[:] = 400.0
    k = 15 * problem.steel + 35 * (1 - problem.steel) / (1 + 4e-3 * (u - 300))
    residual = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) - inputs["source"] * v) * ufl.dx(degree=3)
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_topological(lagrange, 2, space.facets[n]), lagrange)
        for n, value in inputs["boundary"].items()
    ]
    options = {**DIRECT, "snes_error_if_not_converged": True}
    NonlinearProblem(residual, u, bcs=bcs, petsc_options_prefix="t_", petsc_options=options).solve()
    # The two methods approach each other slowly, since the ports' rims are singular.
    other = list(wgp.port_fluxes(space, residual).values())
    assert ports == pytest.approx(other, abs=0.1 * abs(ports).max())
    assert integral(mixed * ufl.dx) == pytest.approx(integral(u * ufl.dx), rel=0.03)


def test_front_is_smooth_in_the_position():
    problem = Front(COMM)
    # The inclusion crosses one cell, so a trace of the mesh would show as a wave.
    shifts = np.linspace(0, 1 / 56 / 0.4, 8)
    fluxes = [assert_balanced(problem, problem.at([0.2 + s, 0.4, 0.3]))[1] for s in shifts]
    misfit = np.polynomial.polynomial.polyfit(shifts, fluxes, 3, full=True)[1][0]
    assert np.sqrt(misfit.max()) < 2e-7
    assert_balanced(problem, problem.at([-0.5, 1.5, 1.5]))


def test_thermal_bridge():
    bridge = ThermalBridge(COMM)
    _, flux = bridge.solve(**STANDARD)
    assert flux["outside"] == pytest.approx(9.5, abs=0.02)
    assert flux["inside"] == pytest.approx(-flux["outside"], rel=1e-12)
    _, flux = bridge.solve(dict.fromkeys(bridge.parameters, 1.0), STANDARD["boundary"])
    assert flux["outside"] == pytest.approx(0.5 * 20 / (0.11 + 0.0475 + 0.06), rel=1e-11)


@pytest.mark.skipif(not SPE10.exists(), reason="the SPE10 permeability is not in ../shared")
def test_spe10():
    problem = Spe10(COMM, SPE10)
    _, flux = problem.solve({"contrast": 1.0, "anisotropy": 1.0}, problem.boundary)
    assert problem.effective_kx(flux) == pytest.approx(119.65, abs=0.01)


def test_short_permeability_file(tmp_path):
    (tmp_path / "short.inc").write_text("-- a comment\nPERMX\n1 2 3\n/\n")
    with pytest.raises(ValueError, match="3 PERMX values"):
        read_permeability(tmp_path / "short.inc")
