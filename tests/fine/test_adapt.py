"""What `adapt` checks before it solves, what it takes from a solver, and how it resumes."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from engine.bars import Bar

import dolfinx_whitneygp as wgp


def test_adapt_refuses_a_bad_option_before_any_solve():
    ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
    rod = wgp.FineSpace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ports=ends)
    data = wgp.Dataset(rod)

    def solver(boundary, **_):
        left = boundary["left"]
        return left * (1 - rod.centroids[:, 0]), {"left": -left, "right": left}

    with pytest.raises(ValueError, match="basis='nework' is not known"):
        wgp.adapt(data, solver, boundary={"left": (1, 2), "right": 0}, basis="nework")
    assert len(data) == 0


def test_adapt_without_ports_or_outputs_spends_its_budget():
    """An empty band must not pass for a narrow one, which six solves would meet."""
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 48)
    V = fem.functionspace(line, ("Lagrange", 1))
    u, v, place = fem.Function(V), ufl.TestFunction(V), fem.Constant(line, 0.0)
    heat = ufl.exp(-100 * (ufl.SpatialCoordinate(line)[0] - place) ** 2)
    F = (1e-3 * u.dx(0) * v.dx(0) + u * v - heat * v) * ufl.dx
    options = {"pc_type": "lu", "snes_rtol": 1e-12}
    problem = NonlinearProblem(F, u, petsc_options_prefix="no_band_", petsc_options=options)
    data = wgp.Dataset(physics=wgp.Physics(F, u, parameters={"place": place}))
    given = {"parameters": {"place": (0, 1)}, "budget": 20, "progress": False}
    with pytest.warns(UserWarning, match="neither ports nor outputs"):
        model = wgp.adapt(data, lambda **_: problem.solve(), **given)
    assert len(data) == 20 and len(model.history["band"]) == 0

    unseen = wgp.Dataset(physics=wgp.Physics(F, u, parameters={"place": place}))
    for place.value in (0.13, 0.37, 0.62, 0.88):
        problem.solve()
        unseen.record()
    assert model.validate(unseen).field_error < 2e-3


@pytest.mark.parametrize("returns", ["unknowns", "iterations"])
def test_adapt_records_the_solve_of_a_solver_that_returns_what_dolfinx_does(returns):
    bar = Bar()

    def solver(**inputs):
        list(bar.solves(inputs))
        return (bar.u,) if returns == "unknowns" else (3, True)

    data = wgp.Dataset(bar.space, physics=bar.physics)
    ranges = {"parameters": {"k": (0.5, 2)}, "boundary": {"left": (0, 1), "right": 0.0}}
    model = wgp.adapt(data, solver, **ranges, budget=8, progress=False)
    assert bar.error(model, bar.cases(5, 1))[0] < 1e-9


def test_a_design_that_resumes_after_a_failed_solve_repeats_none():
    ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
    rod = wgp.FineSpace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ports=ends)
    data, asked = wgp.Dataset(rod), []

    def solver(boundary, **_):
        left = boundary["left"]
        asked.append(left)
        if len(asked) == 1:
            raise RuntimeError("diverged")
        if len(asked) == 4:
            raise KeyboardInterrupt
        return left * (1 - rod.centroids[:, 0]), {"left": -left, "right": left}

    given = {"boundary": {"left": (1, 2), "right": 0}, "budget": 6, "progress": False}
    with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="diverged"):
        wgp.adapt(data, solver, **given)
    wgp.adapt(data, solver, **given)
    solved = [sample.conditions.numbers[0] for sample in data.samples]
    assert len(np.unique(solved)) == len(solved) >= 4
