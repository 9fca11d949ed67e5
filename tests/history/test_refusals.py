"""What a history cannot mean is refused by name, and what it cannot know is flagged."""

import warnings
from unittest import mock

import numpy as np
import pytest
import ufl
from dolfinx import fem
from history.strips import STEP, Strip, dx, trained

import dolfinx_whitneygp as wgp
from cases import fit
from helpers import slow


@pytest.fixture(scope="module")
def strip():
    return Strip("newmark")


def declared(strip, previous, **step):
    return wgp.Physics(strip.F, strip.u, strip.bcs, **strip.inputs, previous=previous, **step)


def test_a_wrong_declaration_is_named(strip):
    old, speed, _ = strip.previous
    stray = fem.Function(strip.V, name="stray")
    for previous, error, words in [
        ({strip.u: old}, ValueError, "has the unknown"),
        ({strip.dt: strip.u}, TypeError, "keys of previous must be Functions"),
        ({stray: strip.u}, ValueError, "reads no Function of previous"),
        ({old: 0.0}, TypeError, "'old' must be a Function or a UFL expression"),
        ({old: ufl.grad(strip.u)}, ValueError, r"'old' has the shape \(2,\)"),
        ({old: strip.v}, ValueError, "'old' has a test function"),
        ({old: strip.u, speed: stray}, ValueError, "'speed' is the Function 'stray'"),
    ]:
        with pytest.raises(error, match=words):
            declared(strip, previous, step=strip.dt)
    with pytest.raises(ValueError, match="step=None"):
        declared(strip, strip.previous)


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["bdf2", "newmark", "yielding"])
def test_record_names_the_function_whose_update_differs_and_loses_nothing(name):
    strip = Strip(name)
    data, last = wgp.Dataset(physics=strip.physics), list(strip.previous)[-1]
    steps = strip.march(strip.loading(1.0, np.array([0.6, 0.9, 1.2, 1.5])))
    run = data.trajectory(0.0)
    run.record(next(steps))
    run.record(next(steps))
    t = next(steps)
    last.x.array[:] *= 1.0001
    with pytest.raises(ValueError, match="^'last' of previous did not take the declared next"):
        run.record(t)
    last.x.array[:] /= 1.0001
    run.record(t)
    assert len(data) == 3


def test_an_update_in_the_wrong_order_is_found():
    strip = Strip("bdf2")
    (old, older), run = strip.previous, wgp.Dataset(physics=strip.physics).trajectory(0.0)
    strip.constants["left"].value = 1.0
    strip.solver.solve()
    run.record(STEP)
    old.x.array[:] = strip.u.x.array
    older.x.array[:] = old.x.array
    strip.solver.solve()
    with pytest.raises(ValueError, match="^'older' of previous"):
        run.record(2 * STEP)


@pytest.mark.parametrize("name", ["newmark", "yielding"])
@pytest.mark.parametrize("order", ["solve update record", "update solve record"])
def test_the_update_may_come_before_record_or_before_the_solve(name, order):
    strip = Strip(name)
    data = wgp.Dataset(physics=strip.physics)
    strip.constants["left"].value = 0.5
    strip.solver.solve()
    if order.startswith("solve"):
        strip.update()
    run = data.trajectory(0.0)
    for k, strip.constants["left"].value in enumerate([0.8, 1.1, -0.5], 1):
        calls = {"solve": strip.solver.solve, "update": strip.update}
        for word in order.split():
            calls.get(word, lambda k=k: run.record(k * STEP))()
    other = Strip(name)
    steps = other.march(other.loading(1.0, np.array([0.5, 0.8, 1.1, -0.5])))
    expected = [other.reaction() for _ in steps][1:]
    assert [totals[0] for totals in data.runs.runs[0].totals] == pytest.approx(expected)


def test_a_start_amid_short_steps_is_found_after_the_update_too():
    """The start at rest then leaves so small a residual that it would pass."""
    strip, found = Strip("bdf2"), []
    for is_updated in (False, True):
        strip.reset()
        list(strip.march(strip.loading(1.0, np.ones(30), 1e-3)))
        data = wgp.Dataset(physics=strip.physics)
        run = data.trajectory(0.0)
        strip.solver.solve()
        expected = strip.reaction()
        if is_updated:
            strip.update()
        run.record(1e-3)
        found.append(data.runs.runs[0].totals[0][0])
    assert found == pytest.approx([expected, expected], rel=1e-9)


@pytest.mark.parametrize("names", [("a", "b"), ("f", "f")])
def test_a_dataset_refuses_its_history_in_another_order(names, folder):
    strip = Strip("enthalpy")
    a, b = strip.kept(strip.points(), *names)
    F = strip.diffusion(strip.u) + (a + b) * strip.v * dx
    previous = {a: 0.5 * a + strip.u, b: 0.25 * b - strip.u}

    def physics(order):
        pairs = dict(list(previous.items())[::order])
        return wgp.Physics(F, strip.u, strip.bcs, **strip.inputs, previous=pairs, step=None)

    data = wgp.Dataset(physics=physics(1))
    data.trajectory(0).record(1)
    data.save(folder / "data.wgp")
    wgp.Dataset.load(folder / "data.wgp", physics=physics(1)).trajectory(0).record(1)
    with pytest.raises(ValueError, match="differs"):
        wgp.Dataset.load(folder / "data.wgp", physics=physics(-1)).trajectory(0).record(1)


@pytest.mark.parametrize("name", ["yielding", "newmark"])
def test_the_data_alone_do_not_stand_for_a_history_that_they_cannot_see(name):
    with pytest.raises(ValueError, match="data alone cannot stand for it"):
        fit(trained(name)[1], basis="regression")


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["yielding", slow("enthalpy")])
def test_a_start_that_no_function_of_the_history_would_take_is_refused(name):
    strip, _, model = trained(name)
    strip.u.x.array[:] = 0.5
    for initial in (0.5, strip.u):
        with pytest.raises(ValueError, match="initial sets only u and its copies"):
            strip.test().simulate(model, initial=initial)


def test_a_history_that_is_left_out_gets_the_advice_to_declare_it():
    strip = Strip("bdf2")
    old, _ = strip.previous
    data = wgp.Dataset(physics=declared(strip, old, step=strip.dt))
    run = data.trajectory(0.0)
    with pytest.raises(ValueError, match=r"(?s)'older'.*previous=\{function: its next value\}"):
        for t in strip.march(strip.loading(1.0, np.ones(4))):
            run.record(t)


def test_a_next_value_that_no_node_can_hold_is_refused():
    strip = Strip("gated")
    old, gate = strip.previous
    edges = fem.Function(fem.functionspace(strip.mesh, ("N1curl", 1)), name="edges")
    strip.constants["left"].value = 1.0
    strip.solver.solve()
    for more, words in [
        ({gate: gate + strip.u.dx(0)}, "'gate' jumps between cells"),
        ({gate: gate, edges: ufl.grad(strip.u)}, "'edges' is no sum of u and its copies"),
    ]:
        data = wgp.Dataset(physics=declared(strip, {old: strip.u} | more, step=strip.dt))
        with pytest.raises(ValueError, match=words):
            data.trajectory(0.0).record(STEP)


def test_a_material_with_a_memory_has_no_steady_state():
    strip, data, model = trained("yielding")
    with pytest.raises(ValueError, match="predict needs a steady state.*Use simulate"):
        model.predict(parameters={"k": 1.0}, boundary={"left": 0.5, "right": 0.0})
    with pytest.raises(ValueError, match="Give initial=0.0"):
        strip.test().simulate(model, initial="steady")
    with pytest.raises(ValueError, match="always a step"):
        data.record()


def test_a_step_that_is_a_number_is_the_only_one():
    strip, _, model = trained("newmark by a number")
    with pytest.raises(ValueError, match="step of 0.025 .* has step=0.05 as a number"):
        strip.test(STEP / 2).simulate(model)


def test_bdf2_flags_a_step_of_another_length_and_newmark_does_not():
    for name, is_flagged in (("bdf2", True), ("newmark", False)):
        strip, _, model = trained(name)
        loading = strip.test()
        loading.times[20:] += 0.1 * STEP
        with warnings.catch_warnings(action="ignore"):
            run = loading.simulate(model)
        assert not run.outside[:19].any() and np.all(run.outside[19:] == is_flagged)


def test_a_start_with_a_history_unlike_trainings_is_flagged():
    strip, _, model = trained("yielding")
    strip.reset()
    list(strip.previous)[1].x.array[:] = 50.0
    with pytest.warns(wgp.ExtrapolationWarning, match="state leaves"):
        assert strip.test().simulate(model, history=list(strip.previous)).outside.all()
    with pytest.raises(TypeError, match=r"no mapping.*list\(previous\)"):
        strip.test().simulate(model, history=strip.previous)
    with pytest.raises(TypeError, match="a Function on the model's mesh for each of previous"):
        strip.test().simulate(model, history=list(strip.previous)[::-1])


def test_the_history_in_another_order_is_refused():
    strip, _, model = trained("bdf2")
    own = list(strip.previous)[::-1]
    with mock.patch.object(type(strip.u), "name", "f"):  # so that only the objects tell
        with pytest.raises(ValueError, match="in another order"):
            strip.test().simulate(model, history=own)
    with pytest.raises(ValueError, match="in another order"):
        strip.test().simulate(model, history=strip.kept(strip.V, "older", "old"))
    with pytest.raises(TypeError, match="Give the Functions of previous as history="):
        strip.test().simulate(model, initial=own)


def test_a_run_after_a_circuits_has_no_whole_history():
    strip, _, model = trained("yielding")
    earlier = strip.loading(1.0, np.array([0.5])).simulate(model.compile())
    with pytest.raises(ValueError, match="goes on from a Circuit's"):
        strip.loading(1.0, np.array([0.6])).simulate(model, initial=earlier).history(0)


@pytest.mark.slow
def test_a_material_that_never_yielded_flags_a_load_that_makes_it():
    strip, rng = Strip("yielding"), np.random.default_rng(0)
    loadings = [strip.loading(k, rng.uniform(-0.15, 0.15, 12)) for k in (0.5, 1, 2, 1.5)]
    model = fit(strip.recorded(loadings))
    assert not strip.loading(1.2, np.array([0.1, -0.1])).simulate(model).outside.any()
    with pytest.warns(wgp.ExtrapolationWarning) as caught:
        strip.loading(1.2, np.array([0.1, 0.8])).simulate(model)
    assert any("branch of the form" in str(warning.message) for warning in caught)
