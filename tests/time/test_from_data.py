"""Runs in time from arrays alone, against finite volumes in NumPy and against DOLFINx."""

import warnings
from functools import cache

import numpy as np
import pytest
import scipy.optimize
from rod import CELLS, STEP, Rod, X, query

import dolfinx_whitneygp as wgp
from benchmarks.problems.timed import LinearHeat, NafemsT3, NonlinearHeat, arrays, errors
from dolfinx_whitneygp.errors import ExtrapolationWarning, ImbalanceWarning
from dolfinx_whitneygp.gp.inducing import condition_inducing
from dolfinx_whitneygp.gp.kernels import Covariance, Kernel
from dolfinx_whitneygp.gp.points import Points
from helpers import COMM, run, serial, slow

pytestmark = pytest.mark.filterwarnings("error::dolfinx_whitneygp.errors.ExtrapolationWarning")
VALUES = {"left": (0, 1), "right": (0, 1)}
HEATED = {"left": (300, 301), "right": (-1, 1), "source": (0, 3)}
#: The rod, its training runs and their steps.
KINDS = {
    "linear": ({}, 1, 300),
    "heated": ({"ranges": HEATED, "right": "flux", "level": 300.0}, 1, 400),
    "midpoint": ({"theta": 0.5}, 1, 300),
    "nonlinear": ({"bend": 2.0}, 3, 200),
    "swelling": ({"swell": 1.0}, 4, 200),
    "parametric": ({"ranges": VALUES | {"m": (0, 1)}}, 5, 150),
}


def readings(u):
    """One output that is linear in the field, and one that is not."""
    return {"probe": u[10], "square": np.mean(u**2)}


@cache
def trained(kind, uneven=1.0):
    options, runs, steps = KINDS[kind]
    rod = Rod(**options)
    outputs = {"nonlinear": readings, "heated": lambda u: {"probe": u[10]}}.get(kind)
    data = rod.dataset(rod.jumps(runs, steps, uneven=uneven), outputs)
    return rod, wgp.fit(data, progress=False)


def cells(function):
    """All of a rod's cell values, from left to right."""
    space = function.function_space
    count = space.dofmap.index_map.size_local
    places = (space.tabulate_dof_coordinates()[:count, 0] * CELLS).astype(int)
    return COMM.allreduce(np.bincount(places, function.x.array[:count], CELLS))


def misses(rod, result, true):
    """The errors of the field and of the fluxes, and the lesser share that their bands cover."""
    some = np.arange(0, len(true.flux), 7)
    fields, wide = (np.array([cells(f(k)) for k in some]) for f in (result.field, result.field_std))
    flux, std = (np.column_stack([d[p] for p in VALUES]) for d in (result.flux, result.std))
    gaps = fields - true.fields[some + 1], flux - true.flux
    return (
        np.linalg.norm(gaps[0]) / np.linalg.norm(true.fields[some + 1] - rod.level),
        np.abs(gaps[1]).sum() / np.abs(true.flux).sum(),
        min(np.mean(np.abs(gap) <= 1.96 * band) for gap, band in zip(gaps, (wide, std))),
    )


@pytest.mark.parametrize(
    ("kind", "uneven", "law", "limit"),
    [
        pytest.param("linear", 1.0, "linear", 1e-5, marks=pytest.mark.ranks),
        ("linear", 3.0, "linear", 1e-5),
        ("heated", 1.0, "linear", 1e-5),
        ("midpoint", 1.0, "linear", 1e-5),
        slow("midpoint", 3.0, "linear", 1e-5),
        pytest.param("nonlinear", 1.0, "polynomial", 3e-3, marks=pytest.mark.ranks),
        slow("nonlinear", 3.0, "nonlinear", 3e-3),
        pytest.param("swelling", 1.0, "nonlinear", 1e-2, marks=pytest.mark.ranks),
        slow("parametric", 1.0, "polynomial", 1e-4),
    ],
)
def test_jumps_teach_sines_at_any_steps_with_a_physical_balance(kind, uneven, law, limit):
    rod, model = trained(kind) if uneven == 1 else trained(kind, uneven)
    assert model.info["law"] == law
    assert model.info["scheme"] == ("backward Euler" if rod.theta == 1 else "Crank-Nicolson")
    for true in (rod.sines(250), rod.sines(150, seed=2, uneven=3.0)):
        result = model.simulate(**true.case)
        field, flux, covered = misses(rod, result, true)
        assert max(field, flux) < limit and covered >= 0.9
        held = rod.held(true.fields[1:]).sum(1) + rod.level * np.mean(1 + X)
        assert np.abs(result.stored - held).max() < limit * np.ptp(held) * 3
        np.testing.assert_allclose(result.source, true.case["source"], atol=1e-12)
        # What the fluxes bring in is what the learnt capacity says that the last state holds.
        x = result.engine.equations.starts.x[:1]
        amount = result.engine.amount(result.end.carried.history, x)
        assert kind == "parametric" or abs(amount[0] - result.stored[-1]) < 1e-10


@pytest.mark.slow
def test_an_offset_changes_neither_the_scheme_nor_the_error():
    rod = Rod({"left": (8000, 8001), "right": (8000, 8001)}, bend=2.0, level=8000.0)
    model, true = wgp.fit(rod.dataset(rod.jumps(3, 200)), progress=False), rod.sines(300)
    assert model.info["scheme"] == "backward Euler"
    assert max(misses(rod, model.simulate(**true.case), true)[:2]) < 3e-3


def test_bands_at_the_training_step_are_narrow():
    for kind, limit in (("linear", 1e-5), ("nonlinear", 2e-2)):
        rod, model = trained(kind)
        true = rod.sines(250)
        assert np.median(model.simulate(**true.case).std["left"]) < limit * np.abs(true.flux).mean()


def test_a_prescribed_flux_is_kept_and_outputs_follow():
    rod, model = trained("heated")
    result = model.simulate(**(true := rod.sines(100)).case)
    np.testing.assert_allclose(result.flux["right"], true.flux[:, 1], atol=1e-13)
    np.testing.assert_allclose(result.outputs["probe"], true.fields[1:, 10], atol=1e-6, rtol=0)
    rod, model = trained("nonlinear")
    result = model.simulate(**(true := rod.sines(250)).case)
    for name, found in result.outputs.items():
        gaps = np.abs(found - [readings(u)[name] for u in true.fields[1:]])
        assert gaps.mean() < 3e-4 and np.mean(gaps < 1.96 * result.std[name]) > 0.9


@pytest.mark.parametrize("kind", ["linear", "heated", "midpoint", "nonlinear", slow("parametric")])
def test_runs_settle_where_predict_and_the_steady_solver_do(kind):
    rod, model = trained(kind)
    shares = {"left": 0.75, "right": 0.3, "source": 0.4, "m": 0.6}
    inputs = {name: a + shares[name] * (b - a) for name, (a, b) in rod.ranges.items()}
    u, flux = rod.step(np.full(CELLS, rod.level), np.inf, **inputs)
    steady = model.predict(**query(**inputs))
    assert abs(steady.flux["left"] - flux[0]) < min(5e-4 * abs(flux[0]), 2 * steady.std["left"])
    gaps = np.abs(cells(steady.u) - u)
    assert gaps.max() < 2e-4 and np.mean(gaps < 1.96 * cells(steady.u_std)) >= 0.9
    moved = rod.step(u, np.inf, **inputs | {"left": inputs["left"] + 1e-5})[1]
    assert steady.jacobian["left"]["left"] == pytest.approx((moved - flux)[0] / 1e-5, 1e-2, 1e-4)
    for times, initial in (
        (STEP * np.arange(2000), rod.level),
        (np.append(0, np.geomspace(STEP, 1e6, 25)), rod.level),
        ([0, STEP], "steady"),
    ):
        result = model.simulate(times, initial=initial, **query(**inputs))
        assert result.flux["left"][-1] == pytest.approx(steady.flux["left"], rel=1e-5)
        np.testing.assert_allclose(cells(result.field(-1)), u, atol=2e-4, rtol=0)


def test_the_fields_band_is_a_few_times_its_error_on_runs_like_those_of_training():
    rod, model = trained("linear")
    (true,) = rod.jumps(1, 200, seed=5)
    result, some = model.simulate(**true.case), np.arange(0, 200, 3)
    fields, std = (np.array([cells(f(k)) for k in some]) for f in (result.field, result.field_std))
    assert 1.5 < np.linalg.norm(std) / np.linalg.norm(fields - true.fields[some + 1]) < 4


def test_a_steady_field_is_about_as_uncertain_as_a_run_that_stays_there():
    model, inputs = trained("linear")[1], query(left=0.75, right=0.3)
    staying = cells(model.simulate([0, STEP], **inputs).field_std(0))
    assert cells(model.predict(**inputs).u_std) == pytest.approx(staying, rel=0.3)


@pytest.mark.parametrize("kind", ["linear", slow("nonlinear")])
def test_a_hundred_times_the_training_length_stays_bounded(kind):
    (rod, model), (_, runs, steps) = trained(kind), KINDS[kind]
    count, rng = 100 * runs * steps, np.random.default_rng(4)
    ends = {name: np.repeat(rng.uniform(0.1, 0.9, count // 40), 40) for name in VALUES}
    times = STEP * np.arange(count + 1)
    with warnings.catch_warnings(action="ignore"):  # some jumps are larger than any in training
        result = model.compile().simulate(times, initial=0.0, boundary=ends)
    assert result.stored.min() > 0 and result.stored.max() < 0.9 * np.mean(1 + X)
    # The rod forgets its start, so the run's end can be checked alone.
    true = rod.solve(times[:401], **{name: values[-400:] for name, values in ends.items()})
    assert np.abs(result.flux["left"] - true.flux[-1, 0])[-1] < 1e-3 * np.abs(true.flux).mean()
    assert result.stored[-1] == pytest.approx(rod.held(true.fields[-1]).sum(), rel=2e-4)


@pytest.mark.parametrize("kind", ["nonlinear", "swelling"])
def test_far_outside_a_nonlinear_run_is_flagged_bounded_and_comes_back(kind):
    rod, model = trained(kind)
    left = np.repeat([0.7, 4.0, 0.7], [50, 50, 400])
    true = rod.solve(STEP * np.arange(501), left=left, right=0.3)
    with pytest.warns(ExtrapolationWarning) as caught:
        result = model.simulate(**true.case)
    assert any("state leaves" in str(warning.message) for warning in caught)
    assert not result.outside[:50].any() and result.outside[50:].all()
    gaps = np.abs(result.flux["left"] - true.flux[:, 0])
    assert np.mean(gaps[50:150] < 1.96 * result.std["left"][50:150]) > 0.9
    assert gaps[-1] < 1e-2 * abs(true.flux[-1, 0])


def test_a_linear_law_holds_at_any_size_only_if_the_runs_showed_it():
    rod, model = trained("linear")
    true = rod.solve(STEP * np.arange(60), left=50 * np.sin(np.arange(59) / 9), right=-20.0)
    assert max(misses(rod, model.simulate(**true.case), true)[:2]) < 1e-5

    rng = np.random.default_rng(0)
    data = rod.dataset(rod.jumps(1, 100), spoil=lambda a: a + 3e-3 * rng.standard_normal(a.shape))
    with pytest.warns(ImbalanceWarning):
        noisy = wgp.fit(data, progress=False)
    assert noisy.info["law"] == "linear"
    with pytest.warns(ExtrapolationWarning):
        assert noisy.simulate(**true.case).outside[-1]


def test_a_run_goes_on_from_a_result_or_a_field_and_an_unseen_start_is_flagged():
    rod, model = trained("linear")
    true = rod.sines(80, uneven=2.0)
    times, ends = true.case["times"], true.case["boundary"]
    whole = model.simulate(**true.case)
    first = model.simulate(times[:41], initial=0.0, boundary={k: v[:40] for k, v in ends.items()})
    later = {k: v[40:] for k, v in ends.items()}
    rest = model.simulate(times[40:], initial=first, boundary=later)
    np.testing.assert_allclose(rest.flux["left"], whole.flux["left"][40:], atol=1e-10)
    np.testing.assert_allclose(rest.std["left"], whole.std["left"][40:], rtol=1e-4)
    rest = model.simulate(times[40:], initial=true.fields[40, rod.cells], boundary=later)
    np.testing.assert_allclose(rest.flux["left"], true.flux[40:, 0], atol=1e-7)

    rough = 0.5 + 0.3 * np.sin(40 * X)
    with pytest.warns(ExtrapolationWarning, match="state leaves"):
        result = model.simulate([0, STEP], initial=rough[rod.cells], **query(0.5, 0.5))
    flux = rod.step(rough, STEP, 0.5, 0.5)[1]
    assert abs(result.flux["left"][0] - flux[0]) < 2 * result.std["left"][0]


@pytest.mark.parametrize("kind", ["midpoint", "nonlinear", "swelling"])
def test_the_equations_of_a_step_are_those_that_a_run_solves(kind):
    rod, model = trained(kind)
    true = rod.sines(40, uneven=2.0)
    with warnings.catch_warnings(action="ignore"):
        result = model.simulate(**true.case)
    # The resolvent's equation, written out and solved by another method.
    resolvent = result.engine.equations.storage.resolvent
    old, new = result.steps.carried.history[-2:]
    ends = true.case["boundary"]
    step = np.diff(true.case["times"])[-1:]
    theta = resolvent.weight(step)
    x = resolvent.midway(old[None], np.array([[ends["left"][-1], ends["right"][-1], 0.0]]), step)
    t = resolvent.coordinates(result.engine.inputs.points(x).coordinates, step)
    ratio = theta * step / resolvent.reference
    assert ratio > resolvent.least and abs(ratio - 1) > 1e-3

    def law(w):
        def end(g):
            return resolvent(np.hstack([w[None], x]), t, g[None])[0, : len(old)]

        return scipy.optimize.root(lambda g: end(g) - g, w, tol=1e-12).x

    w = scipy.optimize.root(
        lambda w: law(w) - w - (law(w) - old) / ratio, old, method="broyden1", tol=1e-9
    ).x
    np.testing.assert_allclose(old + (law(w) - old) / theta, new, atol=1e-7)


@pytest.mark.slow
def test_steady_solves_teach_the_rest_that_short_runs_never_reach():
    rod, rng = Rod(bend=2.0), np.random.default_rng(1)
    data = rod.dataset(rod.jumps(12, 12))
    flux = rod.step(np.zeros(CELLS), np.inf, 0.85, 0.6)[1]
    with warnings.catch_warnings(action="ignore"):
        before = wgp.fit(data, progress=False).predict(**query(0.85, 0.6))
    assert abs(before.flux["left"] - flux[0]) < 2 * before.std["left"]
    for left, right in rng.random((40, 2)):
        u, totals = rod.step(np.zeros(CELLS), np.inf, left, right)
        data.add(u[rod.cells], dict(zip(VALUES, totals)), **query(left, right))
    after = wgp.fit(data, progress=False).predict(**query(0.85, 0.6))
    assert after.flux["left"] == pytest.approx(flux[0], rel=1e-5)
    assert abs(after.flux["left"] - flux[0]) < abs(before.flux["left"] - flux[0]) / 5


@pytest.mark.slow
def test_a_loss_that_the_dataset_lacks_is_warned_of_and_within_the_bands():
    rod = Rod(loss=3.0)
    with pytest.warns(ImbalanceWarning):
        model = wgp.fit(rod.dataset(rod.jumps(2, 150)), progress=False)
    with warnings.catch_warnings(action="ignore"):
        assert misses(rod, model.simulate(**(true := rod.sines(200)).case), true)[2] >= 0.9


def test_runs_in_which_nothing_happens_are_refused():
    rod = Rod(level=1.0)
    data = rod.dataset([rod.solve(STEP * np.arange(20), left=1.0, right=1.0)])
    with pytest.raises(ValueError, match="same at every step"):
        wgp.fit(data, progress=False)


@pytest.mark.ranks
def test_a_saved_model_gives_the_same_run(folder):
    rod, model = trained("nonlinear")
    model.save(folder / "rod.wgp")
    case = rod.sines(200, uneven=2.0).case
    before, after = model.simulate(**case), wgp.load(folder / "rod.wgp", rod.space).simulate(**case)
    np.testing.assert_allclose(after.flux["left"], before.flux["left"], atol=1e-5)
    np.testing.assert_allclose(after.std["square"], before.std["square"], rtol=1e-2)
    np.testing.assert_allclose(cells(after.field(-1)), cells(before.field(-1)), atol=1e-6)
    np.testing.assert_allclose(cells(after.field_std(-1)), cells(before.field_std(-1)), rtol=1e-2)


@pytest.mark.slow
@serial
def test_a_circuit_file_simulates_without_scipy_or_dolfinx(folder):
    circuit = trained("nonlinear")[1].compile()
    circuit.save(folder / "rod.wgp")
    call = "simulate([0, 0.005], initial=0.0, boundary={'left': 0.5, 'right': 0.4}).flux['left'][0]"
    script = (
        "import sys; sys.modules.update(scipy=None, dolfinx=None, torch=None)\n"
        f"import dolfinx_whitneygp as wgp; print(wgp.Circuit.load(sys.argv[1]).{call})"
    )
    true = Rod(bend=2.0).step(np.zeros(CELLS), STEP, 0.5, 0.4)[1][0]
    assert float(run(["-c", script, folder / "rod.wgp"]).stdout) == pytest.approx(true, rel=2e-2)


def test_inducing_points_that_are_all_the_points_give_the_exact_posterior():
    rng = np.random.default_rng(0)
    points, asked = (
        Points(t, np.ones((len(t), 1))) for t in np.split(rng.normal(size=(50, 2)), [40])
    )
    targets = np.sin(2 * points.coordinates) + 0.05 * rng.normal(size=(40, 2))
    kernel = Kernel("nonlinear", "matern52", [0, 1], 0, 0, 1, np.zeros(0))
    found = condition_inducing(kernel, points, targets, 40, 1e-12)
    covariance = Covariance(kernel, points)
    matrix = covariance(points) + found.posterior.noise * np.eye(40)
    bordered = np.block([[matrix, points.features], [points.features.T, np.zeros((1, 1))]])
    cross = np.hstack([covariance(asked), asked.features])
    weights = np.linalg.solve(bordered, cross.T).T
    np.testing.assert_allclose(found.mean(asked), weights[:, :40] @ targets, atol=1e-9)
    variance = covariance.variance(asked) - np.vecdot(weights, cross)
    np.testing.assert_allclose(
        found.variance(asked) + found.posterior.noise / 40, variance, rtol=1e-7
    )


@pytest.mark.slow
def test_runs_that_were_recorded_with_a_form_serve_without_it(folder):
    problem = LinearHeat(COMM, 8)
    model = wgp.fit(problem.with_form(problem.jumps(1, 300)), basis="regression", progress=False)
    assert model.info["circuit"] == "data"
    model.save(folder / "plate.wgp")
    true = problem.solved(problem.waves(100)[0])
    result = true.case.simulate(wgp.load(folder / "plate.wgp", problem.space))
    assert max(errors(problem.space, true, *arrays(problem.space, result))) < 5e-7
    held = COMM.allreduce(true.fields[-1] @ problem.space.volumes)
    assert result.stored[-1] == pytest.approx(held, rel=1e-7)


@pytest.mark.slow
def test_nafems_t3_from_random_jumps():
    problem = NafemsT3(COMM)
    data = problem.from_arrays([problem.solved(case) for case in problem.jumps(1, 1000, seed=3)])
    result = problem.sine().simulate(wgp.fit(data, progress=False))
    assert result.outputs["probe"][-1] == pytest.approx(36.6, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "runs", "steps", "limits"),
    [(LinearHeat, 1, 400, (1e-4, 1e-4)), (NonlinearHeat, 8, 200, (1e-4, 3e-4))],
)
def test_a_plate_of_finite_elements(kind, runs, steps, limits):
    problem = kind(COMM, 12)
    data = problem.from_arrays([problem.solved(case) for case in problem.jumps(runs, steps, 3)])
    model = wgp.fit(data, progress=False)
    for case in problem.waves(500, seed=4):
        true, result = problem.solved(case), case.simulate(model)
        fields, flux = arrays(problem.space, result)
        assert np.all(np.less(errors(problem.space, true, fields, flux), limits))
        assert np.mean(np.abs(flux - true.flux)[:, 0] < 1.96 * result.std["left"]) >= 0.9
