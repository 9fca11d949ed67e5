"""Each kind of history against the solver's own steps, on a mesh that the basis spans."""

import warnings

import numpy as np
import pytest
import ufl
from history.strips import SCHEMES, STEP, Strip, dx, trained

import dolfinx_whitneygp as wgp
from cases import fit, integral, largest
from helpers import COMM, slow

pytestmark = pytest.mark.filterwarnings("error")

QUICK = ["bdf2", "newmark", "yielding"]
ON_RANKS = [*QUICK, "gated"]
CASES = [
    pytest.param(
        name,
        marks=[pytest.mark.ranks] * (name in ON_RANKS) + [pytest.mark.slow] * (name not in QUICK),
    )
    for name in SCHEMES
]
CLOSE = 2e-7  # a cubature's tolerance at the states that it was fitted to is 1e-7


def assert_holds(functions, strip, share=CLOSE):
    """They are the strip's history."""
    for ours, theirs in zip(functions, strip.previous, strict=True):
        difference = ours - theirs
        assert ours.name == theirs.name and ours.ufl_shape == theirs.ufl_shape
        assert squares(difference) <= share**2 * squares(theirs)


def squares(expression):
    return integral(ufl.inner(expression, expression) * dx)


@pytest.mark.parametrize("name", CASES)
def test_a_circuit_takes_the_solvers_steps(name):
    strip, _, model = trained(name)
    loading = strip.test()
    run = loading.simulate(model)
    strip.reset()
    reactions, outputs = [], []
    for _ in strip.march(loading):
        reactions.append(strip.reaction())
        outputs.append([integral(form) for form in strip.outputs.values()])
    assert run.flux["left"] == pytest.approx(reactions, abs=CLOSE * np.abs(reactions).max())
    for found, true in zip(run.outputs.values(), np.transpose(outputs), strict=True):
        assert found == pytest.approx(true, abs=CLOSE * true.max())
    assert largest(run.solution(-1).x.array - strip.u.x.array) < CLOSE
    assert_holds(run.history(-1), strip)
    assert not run.outside.any()


@pytest.mark.parametrize("name", ["bdf2", slow("bdf2 times its step"), slow("bdf2 by a number")])
def test_what_bdf2_stores_is_its_own_conserved_amount(name):
    strip, _, model = trained(name)
    run = strip.test().simulate(model, initial=0.4)
    old, older = (integral((f + f**3 / 3) * dx) for f in run.history(-1))
    assert run.stored[-1] == pytest.approx((3 * old - older) / 2, abs=CLOSE)
    assert np.abs(run.source).max() < 1e-12


@pytest.mark.parametrize("name", ["newmark", slow("newmark by a number")])
def test_newmarks_balance_has_the_inertia_as_stored_and_the_springs_as_a_source(name):
    strip, _, model = trained(name)
    loading = strip.test()
    run = loading.simulate(model)
    inertia = 0.05 * integral(run.history(-1)[2] * dx)
    assert np.diff(run.stored)[-1] == pytest.approx(STEP * inertia, rel=1e-9)
    assert run.source[-1] == pytest.approx(-integral(run.solution(-1) ** 3 * dx), rel=1e-9)


@pytest.mark.parametrize("name", [*QUICK[1:], slow("bdf2"), slow("relaxing"), slow("gated")])
@pytest.mark.ranks
def test_a_run_goes_on_from_the_users_history_or_from_an_earlier_result(name):
    strip, _, model = trained(name)
    left = strip.test().boundary["left"]
    first, second = strip.loading(1.3, left[:17]), strip.loading(1.3, left[17:])
    strip.reset()
    list(strip.march(first))
    given = second.simulate(model, initial=strip.u, history=list(strip.previous))
    continued = second.simulate(model, initial=first.simulate(model))
    list(strip.march(second))
    for run in (given, continued):
        assert_holds(run.history(-1), strip)
    assert squares(continued.history(3)[-1] - given.history(3)[-1]) < CLOSE**2


@pytest.mark.parametrize("name", ["bdf2", "newmark", slow("relaxing")])
def test_a_step_that_is_a_constant_may_have_another_length(name):
    strip, _, model = trained(name)
    loading = strip.test(0.7 * STEP)
    run = loading.simulate(model)
    strip.reset()
    list(strip.march(loading))
    strip.dt.value = STEP
    assert_holds(run.history(-1), strip)


@pytest.mark.parametrize("name", ["bdf2", "newmark"])
def test_the_steady_state_is_where_a_run_stays(name):
    strip, _, model = trained(name)
    loading = strip.loading(1.3, np.full(5, 0.6))
    steady = model.predict(parameters={"k": 1.3}, boundary={"left": 0.6, "right": 0.0})
    run = loading.simulate(model, initial="steady")
    assert run.flux["left"] == pytest.approx(np.full(5, steady.flux["left"]), rel=1e-9)
    for function, value in zip(strip.previous, run.history(0)):
        function.x.array[:] = value.x.array
    list(strip.march(loading))
    assert largest(steady.solution.x.array - strip.u.x.array) < CLOSE


def test_a_level_starts_the_copies_and_leaves_a_relaxing_sum_at_zero():
    strip, _, model = trained("fading")
    loading = strip.test()
    with warnings.catch_warnings(action="ignore"):
        run = loading.simulate(model, initial=0.5)
    strip.reset()
    list(strip.previous)[0].x.array[:] = 0.5
    reactions = [strip.reaction() for _ in strip.march(loading)]
    assert run.flux["left"] == pytest.approx(reactions, abs=CLOSE)


def test_a_process_with_no_rate_takes_any_times():
    strip, _, model = trained("yielding")
    loading = strip.test()
    plain, other = (
        loading._replace(times=t).simulate(model) for t in (loading.times, loading.times**3)
    )
    assert np.array_equal(plain.flux["left"], other.flux["left"])
    assert np.array_equal(plain.std["left"], other.std["left"])
    assert np.abs(other.stored).max() < 1e-12


def test_a_quadrature_history_lives_only_at_the_rules_points():
    engine = trained("yielding")[2].compile().engine
    storage = engine.equations.storage
    assert storage.size - storage.shared == (2 + 1 + 3) * engine.size["quadrature_points"]


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["yielding", slow("newmark"), slow("gated")])
def test_files_keep_the_history_on_any_ranks(name, folder):
    strip, data, model = trained(name)
    data.save(folder / "data.wgp")
    model.save(folder / "model.wgp")
    left = strip.test().boundary["left"]
    alone = Strip(name, COMM.Split(COMM.rank))
    alone.reset()
    list(alone.march(alone.loading(1.3, left[:17])))
    second = alone.loading(1.3, left[17:])
    again = wgp.Dataset.load(folder / "data.wgp", physics=alone.physics)
    models = wgp.load(folder / "model.wgp", alone.mesh), fit(again, basis="form")
    runs = [second.simulate(each, initial=alone.u, history=list(alone.previous)) for each in models]
    list(alone.march(second))
    for run in runs:
        assert_holds(run.history(-1), alone)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bdf2", "yielding"])
def test_added_steps_move_the_history_on_as_declared(name):
    """The steps are those of another solver, which never touches the declared Functions."""
    strip, other = Strip(name), trained(name)[0]
    data = wgp.Dataset(physics=strip.physics)
    for loading in other.training():
        other.reset()
        run = data.trajectory(0.0)
        for t, left in zip(other.march(loading), loading.boundary["left"]):
            strip.u.x.array[:] = other.u.x.array
            run.add(t, strip.u, parameters=loading.parameters, boundary={"left": left, "right": 0})
        strip.reset()
    found, expected = (strip.test().simulate(m) for m in (fit(data), trained(name)[2]))
    assert found.flux["left"] == pytest.approx(expected.flux["left"], abs=CLOSE)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["newmark", "yielding"])
def test_a_history_goes_with_nodes_that_move(name):
    strip = Strip(name)
    nodes = strip.mesh.geometry
    built, step = nodes.x.copy(), SCHEMES[name][1] and strip.dt
    inputs = strip.inputs | {"parameters": strip.inputs["parameters"] | {"shape": nodes}}
    physics = wgp.Physics(strip.F, strip.u, strip.bcs, **inputs, previous=strip.previous, step=step)
    data = wgp.Dataset(physics=physics)
    for loading, taper in zip(strip.training() * 2, np.linspace(0, 0.5, 8)):
        nodes.x[:, 1] = built[:, 1] * (1 - taper * built[:, 0])
        strip.reset()
        run = data.trajectory(0.0)
        for t in strip.march(loading):
            run.record(t)
    model = fit(data)

    nodes.x[:, 1] = built[:, 1] * (1 - 0.33 * built[:, 0])
    loading = strip.test()
    run = loading._replace(parameters={"k": 1.3, "shape": nodes}).simulate(model)
    strip.reset()
    reactions = [strip.reaction() for _ in strip.march(loading)]
    assert run.flux["left"] == pytest.approx(reactions, abs=CLOSE * np.abs(reactions).max())
    assert_holds(run.history(-1), strip)
