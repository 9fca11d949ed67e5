"""A run's derivatives against differences, and the linearised model against runs."""

import warnings

import control
import numpy as np
import pytest
import scipy.signal
from history import strips

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.circuit.columns import arguments
from export.circuits import circuit
from export.simulators import rows
from helpers import slow

STORED = ["model-2-form-runs.wgp", "model-2-nonlinear-form-runs.wgp", "model-2-runs.wgp"]
LEARNT = ["model-2-nonlinear-runs.wgp", "circuit-8-polynomial.wgp"]


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings(action="ignore", category=wgp.ExtrapolationWarning):
        yield


def named(name):
    return strips.trained(name)[2].compile() if name in strips.SCHEMES else circuit(name)


def usual_step(model):
    return model.engine.equations.storage.usual_step


def middle(model):
    return {name: np.mean(ends) for name, ends in model.ranges.items()}


def table(answer):
    return np.column_stack([*answer.flux.values(), *answer.outputs.values()])


@pytest.mark.parametrize(
    "name, initial",
    [
        *((name, initial) for name in STORED + LEARNT for initial in ("steady", 0.5)),
        slow("bdf2", "steady"),
        slow("newmark", 0.0),
        slow("yielding", 0.0),
        slow("insulated system", 0.5),
    ],
)
def test_a_runs_derivatives_are_its_differences(name, initial):
    model = named(name)
    times = usual_step(model) * np.arange(21)
    inputs = middle(model)
    driven = model.engine.inputs.entry_names[0]
    inputs[driven] += 0.3 * np.ptp(model.ranges[driven]) * np.sin(np.arange(21) / 2)

    def run(**changes):
        moved = inputs | {key: inputs[key] + change for key, change in changes.items()}
        return model.simulate(times, initial=initial, **arguments(model, moved))

    jacobian = run().jacobian
    for key in (key for key, ends in model.ranges.items() if np.ptp(ends)):
        slopes = np.column_stack([own[key] for own in jacobian.values()])
        # A learnt law lacks digits, so its differences need the longer step.
        step = np.ptp(model.ranges[key]) * (2e-4 if name in LEARNT else 1e-5)
        differences = (table(run(**{key: step})) - table(run(**{key: -step}))) / (2 * step)
        assert slopes.shape == differences.shape
        assert np.abs(slopes - differences).max() < 1e-6 * np.abs(differences).max(), key


def test_an_earlier_result_is_a_fixed_start():
    model = circuit(STORED[1])
    times = usual_step(model) * np.arange(6)
    inputs = middle(model)
    first = model.simulate(times, **arguments(model, inputs))
    key = model.parameters[0]
    runs = [
        model.simulate(times, initial=first, **arguments(model, inputs | {key: inputs[key] + move}))
        for move in (0, 1e-6, -1e-6)
    ]
    slopes = np.column_stack([own[key] for own in runs[0].jacobian.values()])
    assert slopes == pytest.approx((table(runs[1]) - table(runs[2])) / 2e-6, rel=5e-7, abs=1e-8)


def excursion(model, size, step):
    """The linearised model, a random change of its inputs, and the run's change for that."""
    inputs = middle(model)
    s = model.linearize(step, **arguments(model, inputs))
    widths = np.array([np.ptp(model.ranges[name]) for name in s.inputs])
    u = size * widths * np.random.default_rng(0).uniform(-1, 1, (6, len(widths))).repeat(5, 0)
    u *= [name not in model.parameters or size < 1 for name in s.inputs]
    series = dict(zip(s.inputs, (s.u0 + np.vstack([0 * u[0], u])).T))
    run = model.simulate(step * np.arange(31), **arguments(model, inputs | series))
    assert s.outputs == [*run.flux, *run.outputs]
    return s, u, table(run) - s.y0


@pytest.mark.parametrize("name", [*STORED, *LEARNT, slow("bdf2"), slow("newmark")])
def test_the_linearised_model_follows_a_small_excursion(name):
    model = named(name)
    s, u, change = excursion(model, 1e-5, usual_step(model))
    assert np.abs(scipy.signal.dlsim(s, u)[1] - change).max() < 1e-3 * np.abs(change).max()
    assert np.abs(np.linalg.eigvals(s.A)).max() < 1 + 1e-9


@pytest.mark.parametrize("name, stretch", [("linear form in time", 3), ("model-2-runs.wgp", 1)])
def test_a_linear_circuits_is_exact_in_scipy_and_python_control(name, stretch):
    model = circuit(name)
    s, u, change = excursion(model, 10, stretch * usual_step(model))
    system = control.ss(*s)
    for y in (scipy.signal.dlsim(s, u)[1], control.forced_response(system, U=u.T).outputs.T):
        assert np.abs(y - change).max() < 1e-12 * np.abs(change).max()
    steady = model.predict(**arguments(model, middle(model))).jacobian
    gains = [[steady[result][name] for name in s.inputs] for result in s.outputs]
    assert system.dcgain() == pytest.approx(np.array(gains), rel=1e-9, abs=1e-11)


def test_what_cannot_be_linearised_is_named():
    model = circuit(STORED[1])
    inputs = middle(model)
    for step in (0, -1, np.nan, "1"):
        with pytest.raises(ValueError, match="positive number"):
            model.linearize(step, **arguments(model, inputs))
    with pytest.raises(ValueError, match="one steady state"):
        model.linearize(1.0, **arguments(model, inputs | dict(zip(inputs, rows(model, 2).T))))
    steady = circuit("model-2.wgp")
    with pytest.raises(ValueError, match="linearize needs a model of runs"):
        steady.linearize(1.0, **arguments(steady, middle(steady)))
    key = model.parameters[0]
    with pytest.warns(wgp.ExtrapolationWarning, match=key):
        far = inputs | {key: 2 * model.ranges[key][1]}
        assert model.linearize(usual_step(model), **arguments(model, far)).warnings
