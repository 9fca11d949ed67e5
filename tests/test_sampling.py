"""Adaptive sampling: what it gains, when it stops, and what a failed solve costs."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest

import dolfinx_whitneygp as wgp
from benchmarks.problems.diode import Diode1D
from benchmarks.problems.intervals import Kink1D
from cases import drift, fit
from helpers import COMM


def worst_error(model, problem):
    points = [problem.at([t]) for t in np.linspace(0, 1, 160)]
    report = model.validate(problem.dataset(points))
    return np.abs(report.predicted / report.true - 1).max()


@pytest.mark.slow
def test_adaptive_sampling_beats_a_sobol_design():
    problem = Diode1D(COMM)
    data = wgp.Dataset(problem.space)
    model = wgp.adapt(
        data, problem.solve, boundary=problem.boundary, budget=20, tolerance=0, progress=False
    )
    assert len(data) == 20
    assert worst_error(model, problem) < worst_error(
        fit(problem.dataset(problem.design(30, 0))), problem
    )


@pytest.mark.slow
def test_adaptive_sampling_stops_at_its_tolerance_with_a_derived_source():
    problem = Kink1D(COMM)
    data = wgp.Dataset(problem.space)

    def source(parameters, boundary):
        return problem.at([(boundary["left"] - 1) / 2])["source"]

    model = wgp.adapt(
        data,
        problem.solve,
        boundary=problem.boundary,
        source=source,
        tolerance=1e-3,
        progress=False,
    )
    assert len(data) < 20 and model.history["band"][-1] <= 1e-3
    assert worst_error(model, problem) < 1e-3


@pytest.mark.ranks
def test_adaptive_sampling_skips_a_solve_that_fails_on_one_rank(rod, folder):
    data, calls = wgp.Dataset(rod), []

    def solver(boundary, **_):
        calls.append(left := boundary["left"])
        if len(calls) == 2 and COMM.rank == COMM.size - 1:
            raise RuntimeError("diverged")
        return left * (1 - rod.centroids[:, 0]), {"left": -left, "right": left}

    ranges = {"boundary": {"left": (1, 2), "right": 0}, "budget": 9, "tolerance": 0}
    with pytest.warns(UserWarning, match="failed and is skipped"):
        model = wgp.adapt(data, solver, path=folder / "data.wgp", progress=False, **ranges)
    assert len(wgp.Dataset.load(folder / "data.wgp", space=rod)) == len(data) == len(calls) - 1
    assert model.predict(boundary={"left": 1.3, "right": 0}).flux["right"] == pytest.approx(1.3)


@pytest.mark.slow
@pytest.mark.ranks
def test_a_failed_solve_loses_nothing(folder):
    problem, calls = drift()[0], []
    ranges = {"parameters": problem.parameters, "boundary": problem.boundary, "progress": False}

    def solver(**inputs):
        calls.append(inputs)
        u, flux = problem.solve(**inputs)
        if len(calls) == 3 and COMM.rank == COMM.size - 1:
            raise RuntimeError("diverged")
        if len(calls) == 5:
            u.x.array[:] = np.nan
        if len(calls) == 14:
            raise KeyboardInterrupt
        return u, flux

    data = wgp.Dataset(problem.space)
    with pytest.warns(UserWarning, match="failed and is skipped"), pytest.raises(KeyboardInterrupt):
        wgp.adapt(data, solver, tolerance=0, path=folder / "data.wgp", **ranges)
    resumed = wgp.Dataset.load(folder / "data.wgp", space=problem.space)
    assert len(data) == len(resumed) == 11
    model = wgp.adapt(resumed, solver, tolerance=0, budget=2, **ranges)
    assert model.info["samples"] == 13 and model.validate(drift()[2]).field_error < 3e-6


def test_a_solver_that_always_fails_raises_its_error():
    problem = drift()[0]

    def solver(**_):
        raise ZeroDivisionError

    with pytest.warns(UserWarning), pytest.raises(ZeroDivisionError):
        wgp.adapt(
            wgp.Dataset(problem.space),
            solver,
            parameters=problem.parameters,
            boundary=problem.boundary,
        )
