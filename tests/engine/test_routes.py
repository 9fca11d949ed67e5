"""Every kind of dataset goes through the one engine, from `fit` to C."""

import numpy as np
import pytest
import ufl
from engine.bars import STEP, Bar

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import LINEAR, ThermalBlock
from cases import fit, largest
from dolfinx_whitneygp.training.time.trials import growth_rates
from export.simulators import Program, differences, python, rows
from helpers import COMM, serial

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")

#: About ten times the fluxes' error that was measured: steady, and in time.
LIMITS = {"data": (1e-5, 3e-4), "form": (1e-12, 1e-7), "form with a term missing": (1e-12, 2e-7)}
QUICK = {("data", False, 2), ("form with a term missing", True, 1)}
ROUTES = [
    pytest.param(
        route, timed, species, marks=[pytest.mark.slow] * ((route, timed, species) not in QUICK)
    )
    for route in LIMITS
    for timed in (False, True)
    for species in (1, 2)
]


@serial
@pytest.mark.parametrize("route, timed, species", ROUTES)
def test_from_fit_to_c(route, timed, species, folder):
    bar = Bar(species, timed, "conductivity" if "missing" in route else None)
    model = fit(bar.dataset(bar.cases(6 if timed else 24, 0), physics=route != "data"))
    assert model.info["circuit"] == route.split()[0] and "fallback" not in model.info

    fresh = bar.cases(3 if timed else 20, 1)
    error, coverage = bar.error(model, fresh)
    assert error < LIMITS[route][timed] and coverage >= 0.9
    report = model.validate(bar.dataset(fresh, physics=route != "data"))
    assert report.field_error < 10 * LIMITS[route][timed] and report.imbalance < 1e-11

    model.save(folder / "model.wgp")
    loaded = wgp.load(folder / "model.wgp", bar.space)
    before, after = (bar.answer(each, fresh[0]) for each in (model, loaded))
    assert bar.table(after.flux) == pytest.approx(bar.table(before.flux), rel=1e-9, abs=1e-12)
    assert bar.table(after.std) == pytest.approx(bar.table(before.std), rel=1e-2, abs=1e-12)
    fields = [answer.field(-1) if timed else answer.u for answer in (before, after)]
    assert largest(fields[0].x.array - fields[1].x.array) < 1e-9

    circuit = wgp.Circuit.load(folder / "model.wgp")
    x = rows(circuit, 9)
    run = (STEP * np.arange(9), 0.25) if timed else ()
    x[:, 0] = x[0, 0] if timed else x[:, 0]
    found = Program(circuit, folder / "model.c")(x, *run)
    values, bands = differences(circuit, found, python(circuit, x, *run))
    assert values < 1e-8 and bands < 1e-2


MISSING = [
    pytest.param(1, "capacity", 1.0, 1e-7, marks=pytest.mark.ranks),
    pytest.param(1, "local sink", 1.0, 3e-7, marks=pytest.mark.ranks),
    pytest.param(1, "local reaction", 1.0, 3e-5, marks=pytest.mark.slow),
    pytest.param(1, "conductivity", 0.5, 1e-7, marks=pytest.mark.slow),
    pytest.param(1, "local sink", 0.5, 4e-3, marks=pytest.mark.slow),
    pytest.param(2, "exchange", 1.0, 1e-7, marks=pytest.mark.ranks),
]


@pytest.mark.parametrize("species, extra, theta, limit", MISSING)
def test_a_form_in_time_learns_what_it_misses(species, extra, theta, limit):
    """On runs twice as long as training's, against the form's own solver."""
    bar, alone = Bar(species, True, extra, theta), Bar(species, True, None, theta)
    model, fresh = fit(bar.dataset(bar.cases(6, 0), physics=True)), bar.cases(3, 1, steps=80)
    assert model.info["circuit"] == "form"
    error, coverage = bar.error(model, fresh)
    true, plain = (np.array([each.fluxes(case) for case in fresh]) for each in (bar, alone))
    assert error < limit and coverage >= 0.9
    assert 5 * error < np.abs(plain - true).sum() / np.abs(true).sum()


def test_a_learnt_sink_is_a_source_and_not_something_stored():
    bar = Bar(1, True, "local sink")
    model, (case,) = fit(bar.dataset(bar.cases(6, 0), physics=True)), bar.cases(1, 1)
    run = model.simulate(**case)
    coefficients, modes = bar.dataset([case]).runs.fields.factors()
    held = COMM.allreduce(coefficients[-1] @ modes @ bar.space.volumes)
    assert run.stored[-1] == pytest.approx(held, rel=1e-7) and run.source[-1] < -0.01


@pytest.mark.slow
@pytest.mark.parametrize("species", [1, 2])
def test_a_form_in_time_with_steady_solves_alone_falls_back(species):
    steady = Bar(species)
    steady.physics = wgp.Physics(
        steady.physics.forms[0]
        + ufl.inner(steady.u - steady.old, ufl.TestFunction(steady.u.function_space))
        / 0.1
        * ufl.dx,
        steady.u,
        steady.physics.bcs,
        parameters={"k": steady.k},
        boundary={"left": steady.left, "right": 0.0},
        previous=steady.old,
        step=0.1,
    )
    with pytest.warns(UserWarning, match="steps in time, but the dataset has no run"):
        model = fit(steady.dataset(steady.cases(16, 0), physics=True))
    assert steady.error(model, steady.cases(5, 1))[0] < 2e-4


def test_a_steady_start_at_the_inputs_that_a_step_response_jumped_from_is_inside():
    bar = Bar(1, True)
    case = {"times": STEP * np.arange(21), "parameters": {"k": 1.0}}
    held = {"boundary": {"left": np.ones(20), "right": 0.0}}
    model = fit(bar.dataset([case | held], physics=True))
    run = model.simulate(**case, boundary={"left": np.append(0, np.ones(20)), "right": 0.0})
    assert not run.outside.any()
    assert bar.table(run.flux) == pytest.approx(bar.fluxes(case | held), abs=1e-9)


def test_the_growth_rate_is_that_of_the_slowest_mode():
    bar = Bar(1, True)
    engine = fit(bar.dataset(bar.cases(4, 0), physics=True)).compile().engine
    given = {"x": np.array([[1.0, 0, 0, 0]]), "state": np.zeros((1, engine.layout.states))}
    given["history"] = np.zeros((1, engine.equations.history_size))
    assert growth_rates(engine.equations, given) == pytest.approx([-(np.pi**2)], rel=5e-3)


@pytest.mark.slow
def test_a_learnt_law_is_honest_at_short_steps_and_far_outside():
    bar = Bar(1, True, "local reaction")
    model, (case,) = fit(bar.dataset(bar.cases(6, 0), physics=True)), bar.cases(1, 1)
    far = case | {"boundary": {"left": 3 * case["boundary"]["left"], "right": 0.0}}
    assert bar.error(model, [far])[1] == 1 and model.simulate(**far).outside[-1]
    bar.step.value = STEP / 20
    error, coverage = bar.error(model, [case | {"times": case["times"] / 20}])
    assert error < 1e-2 and coverage >= 0.9


@pytest.mark.slow
@pytest.mark.ranks
def test_a_loss_through_one_side_of_the_domain_is_found():
    problem = ThermalBlock(COMM, 6)
    top = ufl.conditional(ufl.SpatialCoordinate(problem.space.mesh)[1] > 1 - 1e-9, 0.3, 0)
    declared, loss = problem.physics, top * problem.u * ufl.TestFunction(problem.V) * ufl.ds
    problem.finish(problem.F + loss, problem.bcs, LINEAR)
    problem.physics, problem.incomplete = declared, True
    with pytest.warns(wgp.ImbalanceWarning):
        train, test = (problem.recorded(problem.random(count, count)) for count in (40, 8))
        model = fit(train, basis="form")
    assert model.info["learnt_terms"] and model.info["law_kernel"] == "none"
    assert max(model.validate(test).flux_error.values()) < 1e-9
