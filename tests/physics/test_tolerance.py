"""``fit(tolerance=...)`` gives a smaller circuit that meets it, also on fresh inputs."""

import numpy as np
import pytest
from engine.bars import Bar

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import PLaplacian, ThermalBlock
from benchmarks.problems.timed import ExponentialHeat, LinearHeat, NonlinearHeat, arrays, errors
from cases import fit
from dolfinx_whitneygp import cli
from helpers import COMM, serial, slow


def worst(model):
    return max(model.info["held_out_field_error"], model.info["held_out_flux_error"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, tolerance",
    [
        pytest.param(lambda: PLaplacian(COMM, 12), 5e-3, marks=pytest.mark.ranks, id="p-Laplacian"),
        pytest.param(lambda: ThermalBlock(COMM, 12), 1e-2, id="block"),
    ],
)
def test_a_steady_form(make, tolerance):
    problem = make()
    data = problem.recorded(problem.design(24, 3))
    best, quick = fit(data), fit(data, tolerance=tolerance)
    assert worst(best) < worst(quick) <= tolerance
    assert quick.info["size"]["operations"] < 0.6 * best.info["size"]["operations"]
    assert quick.info["size"]["quadrature_points"] <= 0.7 * best.info["size"]["quadrature_points"]
    report = quick.validate(problem.recorded(problem.random(60, 4)))
    assert report.field_error < 1.5 * tolerance and report.imbalance < 1e-13
    assert (
        np.abs(report.true - report.predicted).sum() < 1.5 * tolerance * np.abs(report.true).sum()
    )
    assert min(report.coverage.values()) >= 0.85


def test_partitions_is_the_most_states_of_a_steady_form():
    problem = ThermalBlock(COMM, 12)
    model = fit(problem.recorded(problem.design(24, 3)), basis="form", partitions=9)
    assert model.info["size"]["states"] == 9


@pytest.mark.parametrize(
    "kind, route",
    [
        (LinearHeat, "data"),
        (LinearHeat, "form"),
        slow(NonlinearHeat, "form"),
        slow(ExponentialHeat, "form"),
    ],
)
def test_in_time(kind, route):
    problem = kind(COMM, 10)
    cases = problem.jumps(4, 60, seed=3)
    data = (
        problem.with_form(cases)
        if route == "form"
        else problem.from_arrays([*map(problem.solved, cases)])
    )
    best, quick = fit(data), fit(data, tolerance=2e-2)
    assert worst(quick) <= 2e-2
    assert quick.info["size"]["operations"] < best.info["size"]["operations"]
    assert quick.info["size"]["states"] < 0.7 * best.info["size"]["states"]
    record = problem.solved(problem.waves(120, seed=4)[0])
    run = record.case.simulate(quick)
    assert max(errors(problem.space, record, *arrays(problem.space, run))) < 2e-2
    flux, std = (np.column_stack([*part.values()]) for part in (run.flux, run.std))
    assert np.mean(np.abs(flux - record.flux) <= 1.96 * std) >= 0.9


@pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
def test_few_modes_at_steps_far_shorter_than_trainings():
    problem = LinearHeat(COMM, 12)
    data = problem.with_form(problem.jumps(3, 80, seed=5))
    circuits = [fit(data, tolerance=tolerance).compile() for tolerance in (1e-2, 1e-3)]
    (case,) = problem.jumps(1, 80, seed=6)
    for shorter in (3, 10, 500):
        record = problem.solved(case._replace(times=case.times / shorter))
        for run in map(record.case.simulate, circuits):
            flux, std = (np.column_stack([*part.values()]) for part in (run.flux, run.std))
            covered = np.abs(flux - record.flux) <= 1.96 * std
            assert np.mean(covered | run.outside[:, None]) >= 0.9
    with pytest.raises(ValueError, match="the result of another model"):
        case._replace(initial=case.simulate(circuits[0])).simulate(circuits[1])


@pytest.mark.slow
def test_one_that_cannot_be_met_gives_the_best_model_and_a_warning():
    problem = PLaplacian(COMM, 6)
    data = problem.recorded(problem.design(12, 3))
    with pytest.warns(UserWarning, match="No circuit meets tolerance=1e-09.*Add solves"):
        model = fit(data, tolerance=1e-9)
    assert model.info == fit(data).info


@pytest.mark.parametrize("tolerance", [0, -1e-3, 1, np.nan, "1e-3", True])
def test_it_is_a_relative_error(tolerance):
    bar = Bar()
    with pytest.raises(ValueError, match="tolerance=.* between 0 and 1"):
        wgp.fit(bar.dataset(bar.cases(4, 0)), tolerance=tolerance)


@serial
def test_a_checkpoint_of_runs_is_listed_and_knows_its_tolerance(folder, capfd):
    problem = LinearHeat(COMM, 4)
    data = problem.with_form(problem.jumps(2, 40))
    fit(data, tolerance=0.01, checkpoint=folder / "kept")
    cli.main(["info", str(folder / "kept")])
    listed = capfd.readouterr().out
    assert "tolerance: 0.01" in listed and ": done" in listed
    with pytest.raises(ValueError, match="other data or options"):
        fit(data, checkpoint=folder / "kept")


@serial
def test_the_command_line_takes_it_and_gives_the_size(folder, capfd):
    problem = ThermalBlock(COMM, 6)
    problem.recorded(problem.design(24, 3)).save(folder / "data")
    cli.main(["train", str(folder / "data"), "-o", str(folder / "model"), "--tolerance", "0.05"])
    model = wgp.load(folder / "model", problem.space)
    model.compile().save(folder / "circuit")
    capfd.readouterr()
    cli.main(["info", str(folder / "circuit")])
    listed = capfd.readouterr().out
    assert 0.005 < worst(model) <= 0.05
    assert all(f"{key}: {value}\n" in listed for key, value in model.info["size"].items())
