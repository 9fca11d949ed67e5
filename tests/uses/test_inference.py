"""Posteriors against exact ones, their coverage, and each of their warnings."""

import functools
import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import mesh
from scripts.plates import trained

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import NEWTON, FormProblem, PLaplacian
from benchmarks.problems.sensors import coverage, probed, truths
from cases import ENDS, fit
from dolfinx_whitneygp.circuit.columns import arguments
from dolfinx_whitneygp.cli import main
from dolfinx_whitneygp.inference.sampler import Ensemble
from dolfinx_whitneygp.inference.table import read_measured
from dolfinx_whitneygp.progress import Bar
from export.circuits import circuit
from helpers import COMM, ROOT, run, serial, slow

pytestmark = pytest.mark.filterwarnings("error")
PLACES = {"near": 0.25, "middle": 0.5, "far": 0.75}
NOISE = 0.004


class Rod(FormProblem):
    """``-(k (1 + a u) u')' = f``. Linear elements are exact at the nodes."""

    parameters = {"k": (0.5, 2.0), "a": (0.0, 1.0), "f": (0.0, 4.0)}
    boundary = {"left": (0.0, 2.0), "right": (0.0, 1.0)}

    def __init__(self):
        v = self.begin(mesh.create_unit_interval(COMM, 8), ENDS)
        k, a, f = (self.constants[name] for name in self.parameters)
        F = (k * (1 + a * self.u) * self.u.dx(0) * v.dx(0) - f * v) * ufl.dx
        self.finish(F, self.fixed(list(ENDS)), NEWTON, **{k: (x,) for k, x in PLACES.items()})


def exact(k=1.0, a=0.5, f=2.0, left=1.0, right=0.5):
    """By Kirchhoff's transform ``w = u + a u^2 / 2``."""
    ends = left + a * left**2 / 2, right + a * right**2 / 2
    w = {n: ends[0] * (1 - x) + ends[1] * x + f / k * x * (1 - x) / 2 for n, x in PLACES.items()}
    probes = {name: 2 * own / (1 + np.sqrt(1 + 2 * a * own)) for name, own in w.items()}
    return probes | {"right": k * (ends[0] - ends[1]) + f / 2}


@functools.cache
def model():
    rod = Rod()
    return fit(rod.recorded(rod.design(64, 0)))


def measured(names=None, **truth):
    rng = np.random.default_rng(3)
    return {
        k: (rng.normal(v, NOISE), NOISE) for k, v in exact(**truth).items() if k in (names or k)
    }


def infer(observations, options=(), **inputs):
    inputs = {"k": 1.0, "a": 0.5, "f": 2.0, "left": 1.0, "right": 0.5, "source": 0.0} | inputs
    given = arguments(model().compile(), inputs)
    return wgp.infer(model(), observations, **given, **{"progress": False, **dict(options)})


def check(post, mean, covariance):
    samples = np.array(list(post.samples.values()))
    std = np.sqrt(np.diag(covariance))
    assert np.all(np.abs(samples.mean(1) - mean) < 0.1 * std)
    assert samples.std(1) == pytest.approx(std, rel=0.06)
    assert np.corrcoef(samples) == pytest.approx(covariance / np.outer(std, std), abs=0.08)


@pytest.mark.ranks
def test_unknown_loads_have_the_normal_posterior():
    observations = measured(a=0.0)
    unit = np.eye(3)
    matrix = np.array([list(exact(1.0, 0.0, *column).values()) for column in unit]).T
    covariance = NOISE**2 * np.linalg.inv(matrix.T @ matrix)
    mean = np.linalg.lstsq(matrix, [value for value, _ in observations.values()])[0]
    post = infer(observations, a=1e-12, f=(0, 4), left=(0, 2), right=[0, 1])
    check(post, mean, covariance)
    std = np.sqrt(np.diag(covariance))
    assert np.all(np.abs(list(post.best.values()) - mean) < 0.05 * std)
    expected = scipy.stats.norm(mean[0], std[0]).interval(0.8)
    assert post.interval("f", 0.8) == pytest.approx(expected, abs=0.15 * std[0])
    assert len(set(COMM.allgather(repr(post)))) == 1


def test_several_experiments_with_gaps_have_the_posterior_of_a_quadrature():
    lefts = np.array([0.6, 1.7, 1.7, 1.1])
    observations = measured(["middle", "right"], k=1.3, a=0.4, left=lefts)
    observations["middle"][0][1] = observations["right"][0][3] = np.nan
    observations["right"] = observations["right"][0], NOISE * np.array([1, 3, 1, np.nan])
    grid = np.reshape(np.meshgrid(np.linspace(1.1, 1.5, 400), np.linspace(0.2, 0.6, 400)), (2, -1))
    values = exact(*grid[..., None], left=lefts)
    misfit = sum(np.nansum(((values[k] - y) / s) ** 2, 1) for k, (y, s) in observations.items())
    weights = np.exp(-misfit / 2)
    post = infer(observations, k=(0.5, 2), a=(0, 1), left=lefts)
    check(post, np.average(grid, 1, weights), np.cov(grid, aweights=weights, ddof=0))


def test_one_measurement_is_as_uncertain_as_its_noise_and_the_models_band():
    rod = Rod()
    coarse = fit(rod.recorded(rod.design(24, 0)), partitions=2, basis="form").compile()
    given = arguments(coarse, {"k": 1, "a": 0.5, "f": 2, "left": 1, "right": 0.5, "source": 0})
    p = coarse.predict(**given)
    std = p.std["middle"]
    given["boundary"]["left"] = (0, 2)
    post = wgp.infer(coarse, {"middle": (p.outputs["middle"], std / 3)}, **given, progress=False)
    expected = np.hypot(std, std / 3) / p.jacobian["middle"]["left"]
    assert post.samples["left"].std() == pytest.approx(expected, rel=0.1)


def test_a_seed_repeats_the_samples_and_no_other_randomness_is_touched(capsys):
    before = np.random.get_state()[1].copy()
    posts = [infer(measured(), {"seed": seed, "progress": True}, k=(0.5, 2)) for seed in (1, 1, 2)]
    assert np.array_equal(posts[0].samples["k"], posts[1].samples["k"])
    assert posts[0].samples["k"][0] != posts[2].samples["k"][0]
    assert np.array_equal(before, np.random.get_state()[1])
    assert ("Sampling" in capsys.readouterr().err) == (COMM.rank == 0)


@pytest.mark.slow
def test_the_walkers_weigh_two_narrow_peaks():
    def log_likelihood(points):
        squares = [np.sum((points - centre) ** 2, 1) / 1e-3**2 for centre in (0.2, 0.7)]
        return np.logaddexp(np.log(3) - squares[0] / 2, -squares[1] / 2)

    rng = np.random.default_rng(0)
    chains = Ensemble(log_likelihood, 2, rng, Bar(disable=True)).chains(3000)
    assert np.mean(chains.points[:, 0] < 0.5) == pytest.approx(0.75, abs=0.03)
    assert chains.best == pytest.approx([0.2, 0.2], abs=1e-4) and chains.have_mixed


@pytest.mark.parametrize(
    "truth, names, inputs, category, words",
    [
        ({"f": 0}, PLACES, {"f": 0.0, "k": (0.5, 2)}, UserWarning, "say nothing of 'k'"),
        ({"right": 0.6}, None, {"k": (0.5, 2)}, UserWarning, "No input in these ranges"),
        (
            {"k": 2.1},
            None,
            {"k": (0.5, 2)},
            wgp.ExtrapolationWarning,
            "'k' leans on the edge of tr",
        ),
        (
            {"k": 2.4},
            None,
            {"k": (0.5, 3)},
            wgp.ExtrapolationWarning,
            "'k' leans on the edge of tr",
        ),
        ({"k": 1.2}, None, {"k": (0.5, 1.2)}, UserWarning, "edge of its range, 1.2"),
        ({"a": 2.0}, None, {"a": 2.0, "k": (0.5, 2)}, wgp.ExtrapolationWarning, "flags 100%"),
        ({}, None, {"k": (0.5, 2), "options": {"steps": 5}}, UserWarning, "have not mixed"),
    ],
)
def test_each_reason_for_doubt_is_warned_of(truth, names, inputs, category, words):
    with warnings.catch_warnings(record=True, action="always") as caught:
        post = infer(measured(names, **truth), **inputs)
    assert any(w.category is category and words in str(w.message) for w in caught), caught
    assert post.warnings == [str(w.message) for w in caught]


@pytest.mark.ranks
@pytest.mark.parametrize(
    "observations, inputs, error, words",
    [
        ({"midle": (1, 1)}, {}, ValueError, "Did you mean 'middle'"),
        ({"middle": 1.0}, {}, TypeError, "standard deviation"),
        ({"middle": np.ones(2)}, {}, TypeError, "standard deviation"),
        ({"middle": (1, 0)}, {}, ValueError, "positive standard deviation"),
        ({"middle": (np.inf, 1)}, {}, ValueError, "must be finite"),
        ({"middle": (np.nan, 1)}, {}, ValueError, "Nothing was measured"),
        ({}, {}, ValueError, "Nothing was measured"),
        ({"middle": ([1, 2, 3], [1, 1])}, {}, ValueError, "one for each value"),
        ({"middle": ([1, 2, 3], 1), "far": (1, 1)}, {}, ValueError, "the lengths"),
        ({"middle": ([1, 2], 1)}, {"left": [1, 2]}, ValueError, "a range or two values"),
        ({"middle": (1, 1)}, {"left": np.ones(3)}, ValueError, "of 1 experiments"),
        ({"middle": (1, 1)}, {"k": 1.0}, ValueError, "No input is unknown"),
        ({"middle": (1, 1)}, {"k": (2, 1)}, ValueError, r"\(low, high\)"),
        ({"middle": (1, 1)}, {"k": (0, np.inf)}, ValueError, "finite"),
        ({"middle": (1, 1)}, {"source": (0, 1)}, ValueError, "takes no source"),
        ({"middle": (1, 1)}, {"options": {"times": [0, 1]}}, ValueError, "a model of runs"),
        ({"middle": (1, 1)}, {"options": {"initial": 0.0}}, ValueError, "its times too"),
    ],
)
def test_bad_input_is_named_on_all_ranks(observations, inputs, error, words):
    with pytest.raises(error, match=words):
        infer(observations, **{"k": (0.5, 2)} | inputs)


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_picture_has_the_corner_and_each_sensor(folder):
    figure = infer(measured(), k=(0.5, 2), a=(0, 1)).plot(folder / "post.png")
    assert (folder / "post.png").read_bytes().startswith(b"\x89PNG")
    if COMM.rank == 0:
        assert {"k", "a", *exact()} <= {a.get_xlabel() for a in figure.axes} | {
            a.get_ylabel() for a in figure.axes
        }


@pytest.mark.parametrize("initial", ["steady", slow(0.5)])
def test_a_series_has_the_posterior_that_the_runs_derivatives_give(initial):
    rod = circuit("model-2-nonlinear-form-runs.wgp")
    times = rod.engine.equations.storage.usual_step * np.arange(31)
    truth = {name: np.mean(ends) for name, ends in rod.ranges.items()}
    driven, held = rod.ports
    truth[driven] += 0.3 * np.ptp(rod.ranges[driven]) * np.sin(np.arange(31) / 2)
    unknown = {name: rod.ranges[name] for name in (rod.parameters[0], held)}
    answer = rod.simulate(times, initial=initial, **arguments(rod, truth))
    series = np.where(np.arange(30) % 3, answer.flux[held], np.nan)
    slopes = np.array([answer.jacobian[held][name][np.isfinite(series)] for name in unknown])
    given = arguments(rod, truth | unknown) | {"times": times, "initial": initial}
    post = wgp.infer(rod, {held: (np.append(99.0, series), 0.02)}, **given, progress=False)
    check(post, [truth[name] for name in unknown], 0.02**2 * np.linalg.inv(slopes @ slopes.T))
    with pytest.raises(ValueError, match=r"times \(31\) or steps \(30\)"):
        wgp.infer(rod, {held: (series[1:], 0.02)}, **given)


@pytest.mark.parametrize("stretch, words", [(2, "A step is"), (1e-3, "unit of the times")])
def test_steps_unlike_trainings_are_warned_of(stretch, words):
    rod = circuit("model-2-runs.wgp")
    inputs = {name: np.mean(ends) for name, ends in rod.ranges.items()}
    port = next(iter(rod.ports))
    times = stretch * rod.engine.equations.storage.usual_step * np.arange(3)
    given = arguments(rod, inputs | {port: rod.ranges[port]}) | {"times": times, "steps": 2}
    with warnings.catch_warnings(action="ignore"):
        post = wgp.infer(rod, {port: (np.zeros(2), 1e6)}, **given, initial=0.0, progress=False)
    assert any(words in reason for reason in post.warnings)


def test_a_systems_sensor_is_a_vector_or_one_component():
    block = circuit("model-2-system.wgp")
    boundary = {"clamp": 0.0, "grip": 0.1}
    flux = block.predict(parameters={"mu": 1.2, "lam": 4.0}, boundary=boundary).flux
    noise = 1e-4 * np.abs(flux["grip"]).max()
    observations = {"grip": (flux["grip"], noise), "clamp[1]": (flux["clamp"][1], noise)}
    parameters = {"mu": (0.7, 1.8), "lam": 4.0}
    post = wgp.infer(block, observations, parameters=parameters, boundary=boundary, progress=False)
    assert post.best == pytest.approx({"mu": 1.2}, abs=1e-4)


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore")
def test_known_functions_are_read_as_they_are():
    plate, _, surrogate = trained()
    plate.draw(np.random.default_rng(5))
    p = surrogate.predict(**plate.query)
    amounts = surrogate.reduce(plate.u_D, name="inlet").tolist()
    boundary = {"inlet": [(amounts[0] - 1, amounts[0] + 2), *amounts[1:]], "outlet": 0.0}
    given = {"parameters": plate.query["parameters"], "boundary": boundary, "progress": False}
    post = wgp.infer(surrogate, {"outlet": (p.flux["outlet"], 1e-4)}, **given)
    assert post.best["inlet[0]"] == pytest.approx(amounts[0], abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_coarse_model_covers_only_with_its_band():
    problem = probed(PLaplacian(COMM, 6))
    coarse = fit(problem.recorded(problem.design(32, 0)), partitions=3, basis="form")
    cases = list(truths(problem, ["p", "a"], 1e-3, 8, 1))
    found = coverage(coarse, cases)
    assert min(found["coverage"]) > 0.8 and found["width"] < 1 and not found["unexplained"]
    assert np.mean(coverage(coarse, cases, band=False)["coverage"]) < 0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_measurements_that_say_nothing_do_not_widen_a_coarse_posterior():
    rod = Rod()
    coarse = fit(rod.recorded(rod.design(32, 0)), partitions=2, basis="form")
    given = {"parameters": {"k": (0.5, 2), "a": 0.5, "f": 2}, "boundary": {"left": 1, "right": 0.5}}
    middle = np.append(exact()["middle"], np.full(99, np.nan)), 1e-6
    noisy = np.zeros(100), 1e6
    alone, beside = (
        wgp.infer(coarse, {"middle": middle} | more, **given, progress=False).samples["k"].std()
        for more in ({}, {"far": noisy})
    )
    assert beside == pytest.approx(alone, rel=0.1) and alone > 1e-4


@serial
def test_rows_at_one_time_are_pooled_and_any_input_may_be_called_outside(folder):
    rod = circuit("model-2-form-runs.wgp")
    lines = ["time,left,flux_left,flux_right", "0,1,,", "1,2,3,", "1,2,,4", "2,2,5,", "2,2,7,"]
    (folder / "log.csv").write_text("\n".join(lines))
    flags = {"m": (0, 1), "right": 0.5}, {"left": 2.0, "right": 1.0}
    table = read_measured(rod, folder / "log.csv", *flags, is_run=True)
    assert np.array(table.observations["left"])[:, 1:] == pytest.approx(
        np.array([[3, 6], [2, 2**0.5]])
    )
    assert table.observations["right"][0][1] == 4 and table.times.tolist() == [0, 1, 2]
    fine = table.with_steps(0.6)
    assert fine.times.tolist() == [0, 0.5, 1, 1.5, 2] and fine.inputs["left"].tolist() == [
        1,
        2,
        2,
        2,
        2,
    ]
    assert np.nan_to_num(fine.observations["left"][0]).tolist() == [0, 0, 3, 0, 6]

    (folder / "log.csv").write_text("outside,flux_gnd\n1.5,2")
    space = wgp.FineSpace(
        mesh.create_unit_interval(COMM, 4), None, dict(zip(["outside", "gnd"], ENDS.values()))
    )
    data = wgp.Dataset(space)
    for value in np.linspace(1, 2, 6):
        flux = {"outside": -value, "gnd": value}
        data.add(value * (1 - space.centroids[:, 0]), flux, boundary={"outside": value, "gnd": 0})
    flags = {"gnd": (0, 1)}, {"gnd": 1.0}
    table = read_measured(fit(data).compile(), folder / "log.csv", *flags, is_run=False)
    assert table.inputs["outside"].tolist() == [1.5]


@serial
def test_the_command_reads_a_log_with_gaps(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    model().save("rod.wgp")
    lefts = np.array([0.6, 1.7, 1.2, 1.1])
    observations = measured(["middle", "right"], k=1.3, left=lefts)
    cells = [[str(value).replace(".", ",") for value in own] for own, _ in observations.values()]
    for row, (sensor, gap) in enumerate([(0, ""), (1, "#N/A"), (0, "NaN")]):
        cells[sensor][row] = gap
        list(observations.values())[sensor][0][row] = np.nan
    lines = [f"{left};{a};{b};0,004;ok".replace(".", ",") for left, a, b in zip(lefts, *cells)]
    (folder / "log.csv").write_text("\n".join(["left;Middle;flux_right;std_right;note", *lines]))
    flags = "--known a=0.5 --known f=2 --known right=0.5 --unknown k=0.5:2 --quiet"
    line = f"infer rod.wgp log.csv {flags} -o samples.csv --plot post.png --seed 4".split()
    with warnings.catch_warnings(action="default"):
        assert main(line) == 1 and "--noise middle=STD" in capsys.readouterr().err
        assert main([*line, "--noise", "middle=0.004"]) == 0
        out, err = capsys.readouterr()
        assert main([*line, "--unknown", "a=1"]) == 1 and "LOW:HIGH" in capsys.readouterr().err
    post = infer(observations, {"seed": 4}, k=(0.5, 2), left=lefts)
    assert np.loadtxt("samples.csv", skiprows=1) == pytest.approx(post.samples["k"], rel=1e-9)
    assert f"row,k\nbest,{post.best['k']}"[:18] in out and "['note']" in err
    assert (folder / "post.png").exists()


@serial
@pytest.mark.slow
def test_the_command_takes_a_run_without_dolfinx(folder):
    name = "model-2-form-runs.wgp"
    rod = circuit(name)
    truth = {key: np.mean(ends) for key, ends in rod.ranges.items()}
    driven, held = rod.ports
    times = rod.engine.equations.storage.usual_step * np.arange(21)
    truth[driven] += 0.3 * np.ptp(rod.ranges[driven]) * np.sin(np.arange(21))
    flux = rod.simulate(times, initial=0.5, **arguments(rod, truth)).flux[held]
    cells = ["", *(str(value) if i % 2 else "-" for i, value in enumerate(flux))]
    lines = [f"{1e3 * t},{value},{cell}" for t, value, cell in zip(times, truth[driven], cells)]
    (folder / "log.csv").write_text("\n".join([f"time [ms],{driven},flux_{held}", *lines]))
    key = rod.parameters[0]
    words = ["infer", str(ROOT / "tests" / "data" / name), str(folder / "log.csv"), "--initial=0.5"]
    words += [f"--unknown={key}={rod.ranges[key][0]}:{rod.ranges[key][1]}", f"--noise={held}=1e-3"]
    words += [f"--known={k}={truth[k]}" for k in [held, *rod.parameters[1:]]]
    code = f"import sys; from dolfinx_whitneygp.cli import main; assert not main({words})\n"
    done = run(["-c", code + "assert sys.modules.keys().isdisjoint(['dolfinx', 'torch'])"])
    assert float(done.stdout.split()[1].removeprefix("best,")) == pytest.approx(truth[key], 1e-3)


def test_a_list_for_both_times_of_one_step_is_not_taken_as_a_range():
    rod = circuit("model-2-form-runs.wgp")
    given = {"parameters": {"m": (0.2, 0.8)}, "boundary": {"left": [0.3, 0.6], "right": 0.5}}
    with pytest.raises(ValueError, match="a range or two values"):
        wgp.infer(rod, {"right": ([0.1], 0.02)}, times=[0, 0.01], **given, steps=2, progress=False)
