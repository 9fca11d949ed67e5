"""A surrogate in place of a subdomain."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_whitneygp as wgp
from benchmarks.problems import assembly
from benchmarks.problems.grid import box
from cases import ENDS, Lagrange, fit, integral, unit_mesh
from dolfinx_whitneygp.coupling import system
from helpers import COMM


@pytest.fixture(scope="module")
def component():
    problem = assembly.Component(COMM)
    return problem, fit(problem.dataset(problem.design(48, 0)))


def solved(model):
    residual, u, bcs, interface = assembly.host(COMM)
    u.x.array[:] = 1.0
    with wgp.CoupledProblem(residual, u, model, interface, bcs=bcs) as problem:
        return problem.solve(), residual, u


@pytest.mark.slow
def test_against_the_whole(component):
    result, residual, u = solved(component[1])
    assert result.prediction.flux == pytest.approx(assembly.whole(COMM)[1], rel=5e-3)
    assert result.iterations <= 6
    # What the host's own residual says entered it, port by port.
    test = fem.Function(u.function_space)
    for port, where in assembly.INTERFACE.items():
        test.interpolate(where)
        received = integral(ufl.action(residual, test))
        assert received == pytest.approx(result.prediction.flux[port], rel=1e-10)


@pytest.mark.slow
def test_uncertainty_reaches_the_host(component):
    """A model of few solves is visibly wrong, by about as much as the host's bands say."""
    problem, model = component
    rough, exact = (solved(m)[0] for m in (fit(problem.dataset(problem.design(10, 0))), model))
    errors = np.array([abs(rough.boundary[port] - exact.boundary[port]) for port in rough.std])
    bands = 1.96 * np.array(list(rough.std.values()))
    assert np.all(errors <= bands) and bands.max() <= 100 * errors.max()
    assert max(exact.std.values()) < 0.1 * max(rough.std.values())


@pytest.fixture(scope="module")
def resistor():
    """A unit conductance between two ports."""
    problem = Lagrange(wgp.FineSpace(unit_mesh("interval"), None, ENDS))
    problem.boundary = {"left": (0.0, 1.0), "right": (0.0, 1.0)}
    return fit(problem.dataset(problem.design(8, 0))).compile()


def heated_square():
    space = wgp.FineSpace(unit_mesh("triangle"), None, {"side": box(1)})
    u = fem.Function(fem.functionspace(space.mesh, ("Lagrange", 2)))
    v = ufl.TestFunction(u.function_space)
    return (ufl.dot(ufl.grad(u), ufl.grad(v)) - 3 * v) * ufl.dx, u, space.ds("side")


@pytest.mark.ranks
def test_a_host_that_only_the_surrogate_anchors(resistor):
    residual, u, ds = heated_square()
    with wgp.CoupledProblem(
        residual, u, resistor, {"left": ds}, boundary={"right": 0.5}
    ) as problem:
        result = problem.solve()
        assert result.boundary["left"] == pytest.approx(3.5, rel=1e-9) and result.iterations <= 2
        x = ufl.SpatialCoordinate(u.function_space.mesh)
        assert integral((u - 3.5 - 1.5 * (1 - x[0] ** 2)) ** 2 * ufl.dx) < 1e-16
        assert problem.solve().boundary["left"] == pytest.approx(3.5, rel=1e-9)
        problem.boundary["right"] = 1.0
        assert problem.solve().boundary["left"] == pytest.approx(4.0, rel=1e-9)


def test_a_host_written_as_load_minus_stiffness(resistor):
    residual, u, ds = heated_square()
    with wgp.CoupledProblem(-residual, u, resistor, {"left": ds}, boundary={"right": 0}) as problem:
        assert problem.solve().prediction.flux["right"] == pytest.approx(3.0)


@pytest.mark.ranks
def test_bad_couplings(resistor):
    residual, u, ds = heated_square()
    with pytest.raises(ValueError, match="Did you mean 'left'"):
        wgp.CoupledProblem(residual, u, resistor, {"lft": ds})
    with pytest.raises(ValueError, match="empty on the host's mesh"):
        wgp.CoupledProblem(residual, u, resistor, {"left": ds(7)})
    with wgp.CoupledProblem(residual, u, resistor, {"left": ds}) as problem:
        with pytest.raises(ValueError, match=r"Missing \['right'\]"):
            problem.solve()
    options = {"boundary": {"right": 0}, "petsc_options": {"snes_max_it": 0}}
    with wgp.CoupledProblem(residual, u, resistor, {"left": ds}, **options) as problem:
        with pytest.raises(wgp.ConvergenceError, match="did not converge"):
            problem.solve()


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["sor", "gamg"])
def test_preconditioners_that_have_no_transpose(resistor, kind):
    residual, u, ds = heated_square()
    # Its test function is of a copy of its space.
    twin = fem.functionspace(u.function_space.mesh, ("Lagrange", 2))
    residual = ufl.replace(residual, {residual.arguments()[0]: ufl.TestFunction(twin)})
    results = []
    for options in ({}, {"pc_type": kind, "mg_levels_pc_type": "sor"}):
        given = {"boundary": {"right": 0.5}, "petsc_options": options}
        u.x.array[:] = 0
        with wgp.CoupledProblem(residual, u, resistor, {"left": ds}, **given) as problem:
            problem.boundary.update(problem.solve().boundary)
            results.append(problem.solve())
    assert results[1].boundary["left"] == pytest.approx(3.5, rel=1e-9)
    assert results[1].std["left"] == pytest.approx(results[0].std["left"], rel=1e-4)


@pytest.mark.ranks
def test_a_host_keeps_its_solution_if_the_solve_for_its_bands_fails(resistor, monkeypatch):
    monkeypatch.setattr(system, "refine", lambda *_, **__: False)
    residual, u, ds = heated_square()
    with wgp.CoupledProblem(residual, u, resistor, {"left": ds}, boundary={"right": 0}) as problem:
        with pytest.warns(UserWarning, match="those are NaN"):
            result = problem.solve()
    assert result.boundary["left"] == pytest.approx(3.0) and np.isnan(result.std["left"])


@pytest.mark.ranks
def test_a_coupled_problem_that_was_freed_says_so(resistor):
    residual, u, ds = heated_square()
    with wgp.CoupledProblem(residual, u, resistor, {"left": ds}, boundary={"right": 0}) as problem:
        problem.solve()
    solved = u.x.array.copy()
    with pytest.raises(ValueError, match="has been destroyed"):
        problem.solve()
    assert np.array_equal(u.x.array, solved)
