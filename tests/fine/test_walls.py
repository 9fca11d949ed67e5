"""The sign of a residual, and flux through walls that are in no port."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.fine import fields
from helpers import slow

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ENDS = {"hot": lambda x: x[0] < 1e-9, "cold": lambda x: x[0] > 1 - 1e-9}


def setting(ports=ENDS, cell=mesh.CellType.triangle, n=6):
    space = wgp.FineSpace(mesh.create_unit_square(MPI.COMM_WORLD, n, n, cell), ports=ports)
    u = fem.Function(fem.functionspace(space.mesh, ("Lagrange", 1)))
    u.interpolate(lambda x: 1 - x[0])
    return space, u, ufl.TestFunction(u.function_space)


@pytest.mark.ranks
def test_either_sign():
    space, u, v = setting()
    sign, du, dv = fem.Constant(space.mesh, 1.0), ufl.grad(u), ufl.grad(v)
    # Nonlinear and anisotropic, and carried uphill by advection that outweighs the diffusion.
    diffusion = (1 + ufl.dot(du, du)) * ufl.dot(ufl.diag(ufl.as_vector([1, 5])) * du, dv)
    carried = sign * (diffusion + 9 * u * dv[0] - 9 * v) * ufl.dx
    a = sign * ufl.dot(ufl.grad(ufl.TrialFunction(u.function_space)), dv) * ufl.dx
    for residual, hot, cold in [(carried, 7, 2), (ufl.action(a, u), -1, 1)]:
        for sign.value in (1.0, -1.0):
            assert wgp.port_fluxes(space, residual) == pytest.approx({"hot": hot, "cold": cold})


def test_a_sign_that_cannot_be_told():
    space, u, v = setting()
    with pytest.warns(UserWarning, match="sign cannot be told"):
        totals = wgp.port_fluxes(space, (v - u * v.dx(0)) * ufl.dx)
    assert totals == pytest.approx({"hot": -1, "cold": 0})


@pytest.mark.ranks
def test_residuals_that_cross_walls():
    space, u, v = setting()
    skew, robin = fem.Constant(space.mesh, 0.0), fem.Constant(space.mesh, 0.0)
    K = ufl.as_matrix([[1, skew], [skew, 1]])
    residual = ufl.dot(K * ufl.grad(u), ufl.grad(v)) * ufl.dx + robin * u * v * ufl.ds
    assert wgp.port_fluxes(space, residual)["cold"] == pytest.approx(1)
    for skew.value, robin.value in [(0.5, 0.0), (0.0, 0.5)]:  # periodic or held; a boundary term
        if robin.value:
            solve(space, residual, u)
        with pytest.warns(wgp.ImbalanceWarning, match="walls"):
            wgp.port_fluxes(space, residual)
    robin.value, u.x.array[:] = 0.0, 300.1
    assert wgp.port_fluxes(space, residual)["cold"] == pytest.approx(0, abs=1e-10)


def solve(space, residual, u):
    V, facets = u.function_space, np.concatenate([*space.facets.values()])
    a = ufl.derivative(residual, u)
    bcs = [fem.dirichletbc(u.copy(), fem.locate_dofs_topological(V, 1, facets))]
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-9}
    load = ufl.action(a, u) - residual
    problem = LinearProblem(a, load, bcs=bcs, petsc_options_prefix="w_", petsc_options=options)
    u.x.array[:] = problem.solve().x.array


@pytest.mark.ranks
def test_a_flux_function_that_crosses_walls():
    space = setting()[0]
    q = fem.Function(space.V)
    q.interpolate(lambda x: np.array([1 + 0 * x[0], 0.1 + 0 * x[0]]))
    with pytest.warns(wgp.ImbalanceWarning, match="walls"):
        wgp.Dataset(space).add(1 - space.centroids[:, 0], q, boundary={"hot": 1, "cold": 0})


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, slow(mesh.CellType.quadrilateral)])
@pytest.mark.parametrize("n", [4, 16])
def test_a_lagrange_gradient_raises_no_alarm(cell, n):
    space, u, v = setting(ENDS | {"hot": lambda x: (x[0] < 1e-9) & (x[1] < 0.51)}, cell, n)
    residual = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    solve(space, residual, u)
    q = fem.Function(space.V)
    q.interpolate(fem.Expression(-ufl.grad(u), space.V.element.interpolation_points))
    expected = wgp.port_fluxes(space, residual)["cold"]
    assert fields.fluxes(space, q)[0][1] == pytest.approx(expected, rel=0.05)
