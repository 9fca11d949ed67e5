"""Subcircuits on ordinary benches in ngspice, with its default options."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import mesh

from benchmarks.problems.forms import NEWTON, FormProblem
from cases import ENDS, fit
from export import bars, benches
from export.bars import CELLS, STEP, Bar, surrogate
from export.benches import Bench, error, transient
from export.circuits import circuit
from export.simulators import Subcircuit, ngspice, python, results, rows
from helpers import COMM, slow

CLOSE = 5e-3  # of the swing
#: A surrogate knows nothing of times shorter than its training's step.
BLIND = STEP
KELVIN = Bar(offset=300.0, swing=70.0, time=20.0, flux=5.0)
BARS = {"form": KELVIN._replace(bend=0.7, swell=0.5), "data": KELVIN}
OFFSET = Bar(offset=860.0, swing=0.2, time=3e-3, flux=4e-6, bend=0.4, swell=0.5)
MODES = ["ps", "psa", "ltpsa"]


@pytest.fixture(params=["form", slow("data")])
def bar(request, tmp_path):
    """A bar in kelvin, whose subcircuit is in the test's folder."""
    surrogate(BARS[request.param], request.param).export(tmp_path / "bar.cir")
    return BARS[request.param]


class Arrhenius(FormProblem):
    """A bar with k = 1e-9 exp(u)."""

    parameters = {}
    boundary = {"left": (20.0, 22.0), "right": (19.0, 20.0)}

    def __init__(self):
        v = self.begin(mesh.create_unit_interval(COMM, 30), ENDS)
        self.u.x.array[:] = 21
        F = 1e-9 * ufl.exp(self.u) * self.u.dx(0) * v.dx(0) * ufl.dx(degree=4)
        self.finish(F, self.fixed(list(ENDS)), NEWTON)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("route, linear", [("form", True), ("form", False), ("data", True)])
def test_random_benches(route, linear, seed, tmp_path):
    rng = np.random.default_rng([seed, linear, route == "form"])
    bar = bars.draw(rng, linear)
    surrogate(bar, route).export(tmp_path / "bar.cir")
    for bench in [benches.draw(rng) for _ in range(6)]:
        run = transient(tmp_path, bench, bar)
        assert error(bench, bar, run, blind=BLIND) < CLOSE, (bar, bench)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_random_benches_of_a_nonlinear_law_from_runs(seed, tmp_path):
    """Its edges are no shorter than a step of training: see the limits in docs/export.md."""
    rng = np.random.default_rng([seed, False, False])
    bar = bars.draw(rng, False)
    surrogate(bar, "data").export(tmp_path / "bar.cir")
    for bench in [benches.draw(rng) for _ in range(4)]:
        bench = bench._replace(edge=max(bench.edge, STEP))
        run = transient(tmp_path, bench, bar)
        assert error(bench, bar, run, blind=BLIND) < CLOSE, (bar, bench)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bench",
    [
        Bench("voltage", "sine", "capacitor"),
        Bench("resistor", "ramp", "floating"),
        Bench("voltage", "step", "both", edge=STEP),
    ],
)
def test_a_nonlinear_law_and_capacity_from_runs_at_a_large_offset(bench, tmp_path):
    """No current flows at rest, so only round-off is left for Newton's method to settle."""
    surrogate(OFFSET, "data").export(tmp_path / "bar.cir")
    assert error(bench, OFFSET, transient(tmp_path, bench, OFFSET), blind=BLIND) < CLOSE


@pytest.mark.slow
def test_such_a_law_finds_its_rest_at_any_level_and_load(tmp_path):
    """Each time, round-off must let the currents of two sources repeat."""
    surrogate(OFFSET, "data").export(tmp_path / "bar.cir")
    rng = np.random.default_rng(0)
    for level, decades in zip(rng.uniform(0, 1, 6), rng.uniform(-1, 1, 6)):
        volts = OFFSET.offset + level * OFFSET.swing
        ohms = 10**decades * OFFSET.swing / OFFSET.flux
        lines = [".include bar.cir", "X1 a b bar", f"V1 a 0 {volts}", f"V2 c 0 {volts}"]
        ((_, current),) = ngspice(tmp_path, [*lines, f"R1 b c {ohms}"], "op", ["i(V1)"])
        assert abs(current) < CLOSE * OFFSET.flux


def test_a_pin_may_float(bar, tmp_path):
    bench = Bench("voltage", "step", "floating")
    assert error(bench, bar, transient(tmp_path, bench, bar), blind=BLIND) < CLOSE


def test_a_held_pins_current_does_not_ring_after_a_sharp_edge(bar, tmp_path):
    bench = Bench("voltage", "pulse", "voltage", edge=3e-5)
    assert error(bench, bar, transient(tmp_path, bench, bar), blind=BLIND) < CLOSE


def test_a_driven_pins_current_settles_after_a_sharp_edge(bar, tmp_path):
    bench = Bench("voltage", "step", "voltage", edge=3e-4, length=2.0)
    lines = [".include bar.cir", "X1 a b bar", *bench.lines(bar)]
    run = ngspice(tmp_path, lines, f"tran {bar.time / 100} {2 * bar.time}", ["i(V1)"])
    assert -run[-20:, 1] / bar.flux == pytest.approx(1 + bar.bend / 2, rel=CLOSE)


def test_uic_starts_from_a_uniform_field(bar, tmp_path):
    bench = Bench("resistor", "ramp", "resistor")
    device = [f"X1 a b bar initial_level={bar.offset + 0.6 * bar.swing}"]
    run = transient(tmp_path, bench, bar, device, flags="uic")
    assert error(bench, bar, run[run[:, 0] > BLIND], start=0.6) < CLOSE


@pytest.mark.parametrize("ohms", [1e9, 1e12])
def test_rshunt_changes_nothing(ohms, bar, tmp_path):
    bench = Bench("resistor", "ramp", "both")
    run = transient(tmp_path, bench, bar, ["X1 a b bar", f".options rshunt={ohms}"])
    assert error(bench, bar, run, blind=BLIND) < CLOSE


def test_small_signals(bar, tmp_path):
    """The far end's response about a uniform field, up to where it has fallen tenfold."""
    level = np.full(CELLS + 1, 0.5)
    lines = [".include bar.cir", "X1 a b bar", f"V1 a 0 {bar.offset + 0.5 * bar.swing} AC 1"]
    sweep = f"ac dec 3 {0.01 / bar.time} {3 / bar.time}"
    hertz, real, imaginary = ngspice(tmp_path, lines, sweep, ["v(b)"]).T
    slopes = np.array([bar.inflow(level + 1e-30j * e).imag / 1e-30 for e in np.eye(CELLS + 1)]).T
    matrices = 2j * np.pi * bar.time * hertz[:, None, None] * bar.mass(level) - slopes
    expected = np.linalg.solve(matrices[:, 1:, 1:], -matrices[:, 1:, :1])[:, -1, 0]
    assert real + 1j * imaginary == pytest.approx(expected, rel=CLOSE)


def test_a_multiplier_is_so_many_bars_in_time(bar, tmp_path):
    double = bar._replace(flux=2 * bar.flux)
    bench = Bench("resistor", "step", "both")
    run = transient(tmp_path, bench, double, ["X1 a b bar m=2"])
    assert error(bench, double, run, blind=BLIND) < CLOSE


def test_a_multiplier_shares_out_a_flux_pins_current(tmp_path):
    model = circuit("model-2.wgp")
    model.export(tmp_path / "m.cir")
    expected = python(model, np.array([[0.5, 1.5, 0.0, -0.1, 0.5]]))[0]
    lines = [".include m.cir", "X1 a b c m phase=0.5 source=0.5 m=3"]
    lines += ["V1 a 0 1.5", "V2 b 0 0", "I3 c 0 -0.3"]
    (row,) = ngspice(tmp_path, lines, "op", ["i(V1)", "i(V2)", "v(x1.outside)"])
    assert row[1:] == pytest.approx([*(3 * expected[:2]), expected[-1]], rel=1e-5)


def test_exp_is_right_above_14_in_every_mode(tmp_path):
    problem = Arrhenius()
    model = fit(problem.recorded(problem.design(16, 0)), basis="form").compile()
    model.export(tmp_path / "m.cir")
    lines = [".include m.cir", "X1 a b m", "V1 a 0 21", "V2 b 0 19.5"]
    for mode in ["", *MODES]:
        ((_, current),) = ngspice(tmp_path, lines, "op", ["i(V2)"], mode)
        assert current == pytest.approx(1e-9 * (np.exp(21) - np.exp(19.5)), rel=1e-4)


@pytest.mark.parametrize("mode", MODES)
def test_transients_in_pspice_modes(mode, bar, tmp_path):
    bench = Bench("resistor", "sine", "both")
    assert error(bench, bar, transient(tmp_path, bench, bar, mode=mode), blind=BLIND) < CLOSE


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logarithm", "ports", "nonlinear form", "nonlinear system"])
def test_operating_points_in_pspice_modes(name, tmp_path):
    model = circuit(name)
    x = rows(model, 1)
    expected = python(model, x)[:, : results(model)[0]]
    subcircuit = Subcircuit(model, tmp_path / "m.cir")
    for mode in MODES:
        values, _ = subcircuit.steady(x, mode=mode)
        assert values == pytest.approx(expected, rel=1e-5, abs=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("name", ["linear form in time", slow("logarithm"), slow("ports")])
def test_only_shared_syntax_is_written(name, tmp_path):
    circuit(name).export(tmp_path / "m.cir")
    lines = [line for line in (tmp_path / "m.cir").read_text().splitlines() if line[0] != "*"]
    text = "\n".join(lines)
    shared = "v abs sgn min max sqrt log10 floor sin cos tan asin acos atan sinh cosh tanh"
    assert {line[0] for line in lines} <= set("RCG.+")
    assert set(re.findall(r"(\w+)\(", text)) <= set(shared.split())
    assert not set("?<>^!") & set(text)
    assert max(map(len, lines)) <= 132
