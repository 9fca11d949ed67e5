"""What a coupled solve does when its preconditioner fails, and once it has been freed."""

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from parts.kit import CROSS, conductor, rng

import dolfinx_whitneygp as wgp
from benchmarks.problems.devices import with_holes
from benchmarks.problems.grid import box
from dolfinx_whitneygp.coupling import options
from helpers import COMM

pytestmark = pytest.mark.ranks


def break_two_levels(monkeypatch):
    """All assemblies take two levels from now on, and every pivot of the first counts as zero."""
    failing = options.two_levels() | {
        "fieldsplit_higher_sub_pc_factor_zeropivot": 1e30,
        "fieldsplit_higher_sub_pc_factor_shift_type": "none",
    }
    monkeypatch.setattr(options, "two_levels", lambda: failing)
    monkeypatch.setattr(options, "LARGE", 0)


def test_two_levels_that_fail_leave_no_options_behind(monkeypatch):
    layout = with_holes(CROSS, rng(2))
    break_two_levels(monkeypatch)
    before = set(PETSc.Options().getAll())
    with layout.assembly({id(CROSS): conductor()}) as assembly:
        assembly.predict(boundary=layout.boundary)
        prefix = assembly.snes.getOptionsPrefix()
    assert not [key for key in PETSc.Options().getAll().keys() - before if key.startswith(prefix)]


def test_derivatives_where_two_levels_first_fail_in_the_adjoint(monkeypatch):
    layout = with_holes(CROSS, rng(2))
    with layout.assembly({id(CROSS): conductor()}) as assembly:
        expected = assembly.predict(boundary=layout.boundary).jacobian
        p = assembly.predict(boundary=layout.boundary)
    break_two_levels(monkeypatch)
    for name, slopes in expected.items():
        assert p.jacobian[name]["k"] == pytest.approx(slopes["k"], abs=1e-9)


def test_a_coupled_problem_that_was_freed_says_so():
    host = mesh.create_rectangle(COMM, [[-1.5, -1 / 6], [-0.5, 1 / 6]], [4, 2])
    u = fem.Function(fem.functionspace(host, ("Lagrange", 1)))
    v = ufl.TestFunction(u.function_space)
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - 0.1 * v) * ufl.dx
    interface = {"left": wgp.FineSpace(host, ports={"side": box(-0.5)}).ds("side")}
    part = wgp.Part(conductor(), parameters={"k": 1.5})
    with wgp.CoupledProblem(F, u, part, interface, boundary={"right": 0.2}) as problem:
        problem.solve()
    solved = u.x.array.copy()
    with pytest.raises(ValueError, match="has been destroyed"):
        problem.solve()
    assert np.array_equal(u.x.array, solved)
