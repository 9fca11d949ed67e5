"""Runs that show little: one waveform from data, and one step response with a form."""

import warnings
from functools import cache

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from rod import Rod
from time_bar import TIMES, Bar

import dolfinx_whitneygp as wgp
from benchmarks.problems.mixed import DIRECT
from cases import ENDS, fit, integral, unit_mesh

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
LONG = 0.01 * np.arange(301)


def sine(period, times=LONG):
    return 0.5 + 0.5 * np.sin(2 * np.pi * times[1:] / period)


WAVES = {"fast": sine(0.25), "slow": sine(1.0), "square": 1.0 * (sine(1.0) > 0.5)}


@cache
def from_one(wave):
    rod = Rod(bend=3.0)
    with pytest.warns(UserWarning, match=r"excite too little.*\['left'\] jump to random levels"):
        return rod, fit(rod.dataset([rod.solve(LONG, left=WAVES[wave], right=0.0)])).compile()


def silent(answer, right):
    """The share of the answers that are off by 2% of the peak, with no flag and not in the band."""
    low, high = answer.interval("right")
    wrong = np.abs(answer.flux["right"] - right) > 0.02 * np.abs(right).max()
    return np.mean(wrong & ((right < low) | (right > high)) & ~answer.outside)


@pytest.mark.slow
@pytest.mark.parametrize("wave", [pytest.param("fast", marks=pytest.mark.ranks), "slow", "square"])
def test_one_waveform_is_warned_of_and_answers_only_for_itself(wave):
    rod, circuit = from_one(wave)
    for name, left in (WAVES | {"ramp": LONG[1:] / 3, "between": sine(0.5)}).items():
        true = rod.solve(LONG, left=left, right=0.0)
        run = circuit.simulate(**true.case)
        assert silent(run, true.flux[:, 1]) < 0.05, name
        assert name != wave or not run.outside.any()
    held = np.linspace(0.05, 0.95, 19)
    steady = circuit.predict(boundary={"left": held, "right": 0.0})
    assert silent(steady, held + 1.5 * held**2) == 0
    assert any("No run came near" in reason for reason in steady.warnings)


@pytest.mark.slow
def test_jumps_are_not_warned_of_and_other_jumps_are_seldom_flagged():
    rod = Rod(bend=3.0)
    with warnings.catch_warnings(action="error", category=UserWarning):
        circuit = fit(rod.dataset(rod.jumps(3, 200))).compile()
    low, high = np.transpose([circuit.ranges[name] for name in ("left", "right")])
    inside = Rod({"left": (low[0], high[0]), "right": (low[1], high[1])}, bend=3.0)
    runs = inside.jumps(10, 100, seed=5)
    assert np.mean([circuit.simulate(**run.case).outside for run in runs]) <= 0.1


def test_one_step_response_from_data_is_warned_of():
    rod = Rod()
    with pytest.warns(UserWarning, match="No input varies"):
        fit(rod.dataset([rod.solve(LONG[:100], left=1.0, right=0.0)]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drive", "bend", "level"),
    [
        pytest.param("value", 4, 0.0, marks=pytest.mark.ranks),
        ("ambient", 2, 300.0),
        ("power", 0, 20.0),
    ],
)
def test_a_form_answers_any_waveform_from_one_step_response(drive, bend, level):
    bar = Bar(drive, bend, level)
    circuit = fit(bar.dataset(1.0)).compile()
    for wave in (0.5, sine(0.5, TIMES), 1.0 * (sine(0.5, TIMES) > 0.5)):
        run = circuit.simulate(TIMES, initial=level, **bar.inputs(wave))
        true = bar.cold_flux(wave)
        errors, peak = np.abs(run.flux["cold"] - true), np.abs(true).max()
        assert not run.outside.any()
        assert errors.max() < 3e-4 * peak and np.median(run.std["cold"]) < 1e-4 * peak
        assert np.mean(errors < 1.96 * run.std["cold"]) > 0.85
    with pytest.warns(wgp.ExtrapolationWarning, match="'k' never varied"):
        circuit.simulate(TIMES, initial=level, **bar.inputs(0.5, k=1.2))


class Reacting:
    """``du/dt = 0.1 u'' + reaction(u, x, a, b)``, with weak films at the ends."""

    def __init__(self, reaction, step):
        line = unit_mesh("interval", 16)
        V = fem.functionspace(line, ("Lagrange", 1))
        self.u, self._old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self._inputs = {name: fem.Constant(line, 0.0) for name in "ab"}
        u, x, self.step = self.u, ufl.SpatialCoordinate(line)[0], step
        F = (u - self._old) / step * v + 0.1 * u.dx(0) * v.dx(0)
        F = (F - reaction(u, x, **self._inputs) * v) * ufl.dx + 0.01 * u * v * ufl.ds
        options = DIRECT | {"snes_type": "newtonls", "snes_rtol": 1e-12, "snes_atol": 1e-13}
        self._solver = NonlinearProblem(F, u, petsc_options_prefix="mix_", petsc_options=options)
        physics = wgp.Physics(
            F,
            u,
            parameters=self._inputs,
            boundary=dict.fromkeys(ENDS, 0),
            outputs={"mean": u * ufl.dx},
            previous=self._old,
            step=step,
        )
        self.data = wgp.Dataset(wgp.FineSpace(line, ports=ENDS), physics=physics)

    def record(self, level, steps, **inputs):
        """Add a run with held inputs. Gives its last mean."""
        self.u.x.array[:] = level
        for name, value in inputs.items():
            self._inputs[name].value = value
        run = self.data.trajectory(0.0)
        for index in range(steps):
            self._old.x.array[:] = self.u.x.array
            self._solver.solve()
            run.record(self.step * (index + 1))
        return integral(self.u * ufl.dx)


def held(a, b):
    return {"parameters": {"a": a, "b": b}, "boundary": dict.fromkeys(ENDS, 0)}


def test_heaters_that_only_jumped_together_are_tied():
    bar = Reacting(lambda u, x, a, b: a * x + b * (1 - x) - u, 0.1)
    last = bar.record(0.0, 30, a=1.0, b=1.0)
    with pytest.warns(UserWarning, match=r"Tied inputs: \['a', 'b'\]"):
        circuit = fit(bar.data).compile()
    times = 0.1 * np.arange(31)
    half = circuit.simulate(times, initial=0.0, **held(0.5, 0.5))
    assert half.outputs["mean"][-1] == pytest.approx(last / 2, rel=1e-6) and not half.outside.any()
    assert circuit.simulate(times, initial=0.0, **held(1.0, 0.0)).outside.all()


@pytest.mark.ranks
def test_a_bistable_run_follows_its_own_start_and_its_rest_is_in_doubt():
    """The steps are so long that each has three solutions too."""
    bar = Reacting(lambda u, x, a, b: u - u**3 + a + b, 10.0)
    runs = [(0.9, -0.1), (-0.9, -0.05), (0.8, 0.05), (-0.8, 0.1)]
    for level, a in runs:
        bar.record(level, 12, a=a)
    circuit = fit(bar.data).compile()
    for level, a in runs:
        run = circuit.simulate(10.0 * np.arange(4), initial=-level, **held(a, 0.0))
        assert run.outputs["mean"][-1] == pytest.approx(bar.record(-level, 3, a=a), rel=1e-7)
    rest = circuit.predict(**held(0.0, 0.0))
    low, high = rest.interval("mean")
    assert rest.outside and low < -0.9 and high > 0.9
    assert circuit.simulate([0, 10.0], **held(0.0, 0.0)).outside.all()


def test_a_start_at_another_level_is_flagged_if_nothing_like_it_was_trained():
    bar = Bar("power", 0, 20.0)
    circuit = fit(bar.dataset(1.0)).compile()
    run = circuit.simulate(TIMES, initial=20.5, **bar.inputs(0.0))
    assert run.outside.all()
    # The first step of u - dt u'' = 1/2 between ends at 0, whose layers are 0.1 thick.
    low, high = run.interval("cold")
    assert low[0] < 0.5 * np.tanh(5) / 0.1 < high[0]
