"""Exported files give the circuit's answers in the real compiler, FMPy and ngspice."""

import numpy as np
import pytest
from native.backends import answer_on

from export.circuits import STEP, circuit
from export.simulators import Program, Subcircuit, Unit, differences, python, results, rows
from helpers import ROUGHNESS, slow

STEADY = [
    "model-1.wgp",
    *map(slow, ["circuit-1.wgp", "model-1-network.wgp", "ports", "rare terms", "logarithm"]),
    *map(slow, ["linear form", "nonlinear form", "corrected form"]),
    *map(slow, ["linear system", "nonlinear system"]),
    *map(slow, ["functions", "log-normal function", "moving nodes"]),
    "model-2-independent.wgp",
    *map(slow, ["model-2-shared.wgp", "paper", "gradient by edge", "boundary by edge"]),
]
TIMED = [
    "linear form in time",
    *map(slow, ["quadratic form in time", "cubic form in time"]),
    *map(slow, ["linear data in time", "nonlinear data in time", "polynomial data in time"]),
]
#: Those, and one whose steps must be even.
IN_SPICE = [*TIMED, slow("bdf2")]
COMPILED = pytest.mark.parametrize("tool, file", [(Program, "model.c"), (Unit, "model.fmu")])
CLOSE = max(1e-9, 100 * ROUGHNESS)


@COMPILED
@pytest.mark.parametrize("name", STEADY)
def test_queries(name, tool, file, tmp_path):
    model = circuit(name)
    x = np.vstack([rows(model, 12), rows(model, 12, seed=1, beyond=0.2)])
    expected = python(model, x)
    values, bands = differences(model, tool(model, tmp_path / file)(x), expected)
    assert values < CLOSE and expected[:, -1].any()

    def on_numpy(own):
        """Its own bands move with their round-off: in single queries, or at inputs nearby."""
        return np.vstack([python(own, row[None]) for row in x]), python(own, x * (1 + 1e-12))

    others = answer_on("numpy", model, on_numpy)
    assert bands < 1e-4 + 5 * max(differences(model, other, expected)[1] for other in others)


@COMPILED
@pytest.mark.parametrize("name", TIMED)
def test_runs(name, tool, file, tmp_path):
    """At training's step and at uneven ones; from both starts; leaving the ranges, and back."""
    model, rng = circuit(name), np.random.default_rng(0)
    exported, x = tool(model, tmp_path / file), rows(model, 17)
    x[1:, : len(model.parameters)] = x[0, : len(model.parameters)]
    x[12, len(model.parameters)] = 1.7
    for initial, steps in [(0.5, np.ones(16)), ("steady", rng.uniform(0.3, 4, 16))]:
        times = STEP * np.append(0, steps).cumsum()
        expected = python(model, x, times, initial)
        values, bands = differences(model, exported(x, times, initial), expected)
        # A step sums a learnt nonlinear law in doubles.
        limit = 1e-8 if name == "nonlinear data in time" else CLOSE
        assert values < limit and bands < 1e-3
        assert expected[-1, -1] == (not model.engine.coverage.linear or expected[0, -1])
    if tool is Program:
        assert differences(model, exported(x[:4]), python(model, x[:4]))[0] < CLOSE


def test_a_steady_start_outside_training(tmp_path):
    model = circuit("model-6.wgp")
    x = rows(model, 4)
    x[0, 1] = 4.0
    times = model.engine.equations.storage.usual_step * np.arange(4)
    found = Program(model, tmp_path / "model.c")(x, times, "steady")
    values, bands = differences(model, found, python(model, x, times, "steady"))
    assert found[:, -1].all() and values < 1e-7 and bands < 1e-3


@pytest.mark.slow
@COMPILED
def test_a_system_in_time_with_no_steady_state(tool, file, tmp_path):
    model, times = circuit("insulated system"), STEP * np.arange(9) ** 1.2
    x = rows(model, 9)
    found = tool(model, tmp_path / file)(x, times, 0.5)
    assert differences(model, found, python(model, x, times, 0.5))[0] < CLOSE
    with pytest.raises(ValueError, match="no steady state"):
        model.export(tmp_path / "model.cir")


@pytest.mark.parametrize("name", STEADY + IN_SPICE)
def test_operating_points(name, tmp_path):
    model = circuit(name)
    x = rows(model, 3)
    subcircuit, expected = Subcircuit(model, tmp_path / "model.cir"), python(model, x)
    values, flags = subcircuit.steady(x)
    assert differences(model, values, expected)[0] < 1e-5
    assert flags == pytest.approx(expected[:, -1])


@pytest.mark.parametrize("name", IN_SPICE)
def test_transients(name, tmp_path):
    """Against short steps, with the first order of their error taken out."""
    model = circuit(name)
    (first, second), knots = rows(model, 2), np.linspace(0, 0.04, 3)
    second[: len(model.parameters)] = first[: len(model.parameters)]
    x = first + np.outer([0, 1, 0.4], second - first)
    step = 6e-4 if name == "nonlinear data in time" else 2e-4
    times, found = Subcircuit(model, tmp_path / "model.cir").transient(x, knots, step)

    def stepped(count):
        fine = np.linspace(0, 0.04, 4 * count + 1)
        entries = np.column_stack([np.interp(fine, knots, column) for column in x.T])
        return python(model, entries, fine)[count - 1 :: 2 * count, : results(model)[0]]

    expected, between = 2 * stepped(40) - stepped(20), (knots[1:] + knots[:-1]) / 2
    found = np.column_stack([np.interp(between, times, column) for column in found.T])
    assert np.all(np.abs(found - expected) < 1e-3 * np.abs(expected).max(0))
    at_rest = python(model, (x[1:] + x[:-1]) / 2)[:, 0]
    assert np.abs(at_rest - expected[:, 0]).max() > 0.1 * np.abs(at_rest).max()
