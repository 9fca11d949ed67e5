"""A term from outside the package is solved, stepped, differentiated and exported as it is."""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from engine.formulas import SIZE, random_formula
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.layout import Currents, Layout
from dolfinx_whitneygp.circuit.terms.form import Matrices
from dolfinx_whitneygp.circuit.terms.previous_field import PreviousField
from dolfinx_whitneygp.circuit.terms.term import Term
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.tracing import array_of, node_of
from dolfinx_whitneygp.training.design.scaling import describe_inputs
from dolfinx_whitneygp.training.processes.calibrate import plain_calibration
from export.simulators import Program, Subcircuit, Unit, differences, python, rows
from helpers import ROOT, serial, slow


@dataclass
class Radiation(Term):
    """The first state loses ``emissivity v^4``, where the emissivity is the first parameter."""

    area: float

    def currents(self, at):
        loss = self.area * at.x[0] * at.state[0] ** 4
        return Currents(states=loss * np.eye(len(at.state))[0], source=-loss)


CAPACITY, AREA = 0.1, 0.7


def chain(states, *more):
    """Unit conductances from the port ``left`` through some capacities to the port ``right``."""
    x = np.column_stack([np.random.default_rng(0).uniform(0.5, 2, (20, 3)), np.zeros(20)])
    x[:2, :3] = [[0.5], [2]]
    ports = {"left": "value", "right": "value"}
    inputs = describe_inputs(x, ["emissivity"], {}, ports, np.ones(3), 0.0)
    inputs = replace(inputs, ports=ports | {"": "outflow"})
    nodes = np.eye(states + 2)[[states, *range(states), states + 1]]
    edges = np.diff(nodes, axis=0)
    field = states + 3
    # Rows: the states, the two ports, the interior port, the source. Columns: w, with its history.
    matrices = np.zeros((2, states + 4, 2 * field + 1))
    matrices[0, : states + 2, : states + 2] = edges.T @ edges
    gains = CAPACITY * np.hstack(
        [np.eye(states, field), -np.eye(states, field), -np.ones((states, 1))]
    )
    matrices[1, :states] = gains
    matrices[1, states + 2] = -gains.sum(0)
    graph = Graph()
    linear = Matrices(graph.program([graph.one, graph.leaf("input", 4)]), matrices, [1, 2], states)
    previous = PreviousField([1, 2], np.ones((1, states)), 0.01)
    layout = Layout(inputs, states, np.ones(4), [""])
    errors = ErrorModel(plain_calibration(inputs, np.full(4, 1e-3)), memory=0.1)
    return wgp.Circuit(Equations(layout, [linear, previous, *more], 1.0), errors)


def query(emissivity, left, right):
    return {"parameters": {"emissivity": emissivity}, "boundary": {"left": left, "right": right}}


def gain(v, emissivity, left, right):
    return left + right - 2 * v - AREA * emissivity * v**4


def test_it_is_solved_and_differentiated():
    p = chain(1, Radiation(AREA)).predict(**query(1.3, 1.8, 0.6))
    v = brentq(gain, 0, 2, (1.3, 1.8, 0.6), xtol=1e-15)
    assert p.flux == pytest.approx({"left": v - 1.8, "right": v - 0.6}, rel=1e-12)
    assert p.source == pytest.approx(-AREA * 1.3 * v**4, rel=1e-12)
    slope = 2 + 4 * AREA * 1.3 * v**3
    assert p.jacobian["right"]["left"] == pytest.approx(1 / slope, rel=1e-12)
    assert p.jacobian["left"]["emissivity"] == pytest.approx(-AREA * v**4 / slope, rel=1e-12)


def test_a_steady_start_outside_training_is_flagged_and_widened_as_its_prediction_is():
    model = wgp.Circuit.load(ROOT / "tests" / "data" / "model-6.wgp")
    low, high = model.ranges["left"]
    times = model.engine.equations.storage.usual_step * np.arange(4)

    def given(left):
        return {"parameters": {"k": 1.0}, "boundary": {"left": left, "right": 0.2}}

    far = high + 3 * (high - low)
    with pytest.warns(wgp.ExtrapolationWarning, match="'left' is outside"):
        p = model.predict(**given(far))
    with pytest.warns(wgp.ExtrapolationWarning, match="'left' is outside"):
        run = model.simulate(times, **given([far, 1, 1, 1]))
    assert run.outside.all() and run.warnings == p.warnings
    assert run.std["left"] == pytest.approx(p.std["left"], rel=0.01)
    for end in (low, high):
        assert not model.simulate(times, **given([end, 1, 1, 1])).outside.any()


class LogarithmicCapacity(Term):
    """The first state also holds ``log v``, which has no value at the field zero."""

    def currents(self, at):
        before = at.history[0] + at.history[-1]  # a uniform start has an entry of its own
        gain = at.rate * np.log(at.state[0] / before)
        return Currents(states=gain * np.eye(len(at.state))[0], storage=gain)


def test_an_amount_that_cannot_count_from_zero_says_so():
    with pytest.warns(UserWarning, match="stored counts from the start"):
        run = chain(1, LogarithmicCapacity()).simulate([0, 0.1], initial=0.7, **query(1, 1.8, 0.6))
    v = run.flux["left"] + 1.8
    assert run.stored == pytest.approx(CAPACITY * (v - 0.7) + np.log(v / 0.7))


def test_it_is_stepped():
    times = np.cumsum([0, 0.01, 0.03, 0.002, 0.2])
    left = np.array([1, 2, 0.5, 1.5, 1.9])
    run = chain(1, Radiation(AREA)).simulate(times, initial=0.2, **query(1.3, left, 0.6))
    field = [0.2]
    for step, value in zip(np.diff(times), left[1:]):

        def backward_euler(v, step=step, value=value):
            return CAPACITY * (v - field[-1]) / step - gain(v, 1.3, value, 0.6)

        field.append(brentq(backward_euler, 0, 2, xtol=1e-15))
    field = np.array(field[1:])
    np.testing.assert_allclose(run.flux["left"], field - left[1:], rtol=1e-11)
    np.testing.assert_allclose(run.source, -AREA * 1.3 * field**4, rtol=1e-11)
    np.testing.assert_allclose(run.stored, CAPACITY * field, rtol=1e-11)


def test_a_circuit_with_it_is_no_longer_trusted_at_any_size():
    assert not chain(1).predict(**query(1.0, 20.0, 1.0)).outside
    with pytest.warns(wgp.ExtrapolationWarning, match="'left' is outside"):
        chain(1, Radiation(AREA)).predict(**query(1.0, 20.0, 1.0))


@serial
@pytest.mark.parametrize("tool, file", [(Program, "model.c"), (Unit, "model.fmu")])
def test_it_is_exported(tool, file, tmp_path):
    circuit = chain(3, Radiation(AREA))
    exported, x, times = (
        tool(circuit, tmp_path / file),
        rows(circuit, 6),
        0.01 * np.arange(6) ** 1.3,
    )
    for initial in (0.3, "steady"):
        expected = python(circuit, x, times, initial)
        assert differences(circuit, exported(x, times, initial), expected)[0] < 1e-11


@serial
def test_it_runs_in_spice(tmp_path):
    circuit = chain(1, Radiation(AREA))
    knots, x = (
        np.array([0, 0.1, 0.3]),
        np.array([[1.3, 0.6, 0.6], [1.3, 1.9, 0.6], [1.3, 1.9, 1.0]]),
    )
    times, found = Subcircuit(circuit, tmp_path / "model.cir").transient(x, knots, 5e-4)

    def entries(t):
        return [np.interp(t, knots, column) for column in x.T]

    start = brentq(gain, 0, 2, tuple(x[0]))
    exact = solve_ivp(
        lambda t, v: gain(v, *entries(t)) / CAPACITY,
        (0, 0.3),
        [start],
        dense_output=True,
        rtol=1e-9,
        max_step=0.01,
    )
    np.testing.assert_allclose(found[:, 0], exact.sol(times)[0] - entries(times)[1], atol=1e-4)


@dataclass
class Ignition(Term):
    """A source in the first state while that, or its last value, is above 1."""

    delayed: bool

    def currents(self, at):
        heat = np.where((at.history if self.delayed else at.state)[0] > 1, 0.5, 0.0)
        return Currents(states=-heat * np.eye(len(at.state))[0], source=heat)


@pytest.mark.parametrize("value, heat", [(0.6, 0.0), (1.6, 0.5)])
def test_a_switch_has_no_derivative_and_is_still_not_linear(value, heat):
    p = chain(1, Ignition(False)).predict(**query(1.0, value, value))
    assert p.source == heat and p.flux["left"] == pytest.approx(heat / 2, abs=1e-14)


def test_a_switch_on_the_last_step_is_followed():
    run = chain(1, Ignition(True)).simulate(0.01 * np.arange(31), initial=0.2, **query(1, 1.5, 1.5))
    field = [0.2]
    for _ in range(30):
        field.append((10 * field[-1] + 3 + 0.5 * (field[-1] > 1)) / 12)
    assert field[1] < 1 < field[-2]
    np.testing.assert_allclose(run.stored, CAPACITY * np.array(field[1:]), rtol=1e-12)


@serial
def test_a_switch_is_exported(tmp_path):
    x = np.array([[1.0, 0.6, 0.8], [1.0, 1.6, 1.6]])
    circuit = chain(1, Ignition(False))
    assert Program(circuit, tmp_path / "model.c")(x)[:, 0] == pytest.approx([0.1, 0.25])
    found, _ = Subcircuit(circuit, tmp_path / "model.cir").steady(x)
    assert found[:, 0] == pytest.approx([0.1, 0.25], abs=1e-7)


def test_threads_may_ask_their_first_queries_at_once():
    def answer(circuit, index):
        p = circuit.predict(**query(1.3, 1.8, 0.6))
        return [p.jacobian["left"]["left"], p.covariance[0, 0], p.bound["left"]][index % 3]

    expected = [answer(chain(3, Radiation(AREA)), index) for index in range(6)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        for circuit in (chain(3, Radiation(AREA)) for _ in range(8)):
            with ThreadPoolExecutor(6) as pool:
                assert list(pool.map(answer, [circuit] * 6, range(6))) == pytest.approx(expected)
    finally:
        sys.setswitchinterval(interval)


@dataclass
class Random(Term):
    seed: int

    def currents(self, at):
        loss = 1e-3 * random_formula(self.seed)(at.state * at.x[0])
        return Currents(states=loss, source=-loss.sum())


@serial
@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 6))])
def test_c_computes_any_formula_as_numpy_does(seed, tmp_path):
    circuit = chain(SIZE, Random(seed), Random(seed + 100))
    x = rows(circuit, 4)
    found = Program(circuit, tmp_path / "model.c")(x)
    assert differences(circuit, found, python(circuit, x))[0] < 1e-11


@serial
def test_saving_it_is_refused_by_name_and_leaves_no_file(tmp_path):
    with pytest.raises(TypeError, match="Radiation"):
        chain(1, Radiation(AREA)).save(tmp_path / "circuit.wgp")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("load", "expected"),
    [
        (lambda q, a: 3 * q + 1, True),
        (lambda q, a: q * np.maximum(a, 0), True),
        (lambda q, a: q * q, False),
        (lambda q, a: np.maximum(q, 0), False),
        (lambda q, a: np.minimum(q, 0), False),
        (lambda q, a: np.abs(q), False),
        (lambda q, a: np.where(q < 100, q, 0.0), False),
    ],
)
def test_a_load_with_a_kink_beyond_its_range_is_not_linear(load, expected):
    graph = Graph()
    q, a = (array_of(graph, graph.leaf("input", index)) for index in range(2))
    factors = graph.program([graph.one, node_of(graph, load(q, a))])
    term = Matrices(factors, np.array([[[1.0, 0.0]], [[0.0, -1.0]]]), [], 1)  # v = load
    inputs = SimpleNamespace(low=np.ones(2), high=np.full(2, 2.0))
    assert term.is_linear_in(inputs, [0]) is expected
