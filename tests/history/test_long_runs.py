"""A basis that truncates keeps a scheme's structure, and says when its errors have added up."""

import dataclasses
import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.history import ringing, scored
from benchmarks.problems.history import NEWTON, Loading, NewmarkBeam, NotchedBar, Scheme, jumps
from benchmarks.problems.wake import Splitting, Wake
from benchmarks.wake import solved
from cases import ENDS, fit, largest
from dolfinx_whitneygp.circuit.bands.drift import Drift
from dolfinx_whitneygp.circuit.engine import Engine
from helpers import COMM, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")


@pytest.mark.slow
def test_a_beam_keeps_its_energy_and_its_band_grows_with_its_phase_error():
    beam = NewmarkBeam(COMM, 2)
    data = beam.recorded(beam.training(np.random.default_rng(0), 4, 100))
    model = fit(data, basis="form", partitions=12)
    assert ringing(beam, model) < 1e-9

    tip = np.zeros((1200, 2))
    tip[:17] = 0.3, 0.8
    loading = beam.loading(1234.0, tip)
    report, run = model.validate(beam.recorded([loading])), loading.simulate(model)
    early, late = (part.mean() for part in np.split(report.field_errors, 6)[::5])
    widths = [run.field_std(step).x.array.mean() for step in (100, 1100)]
    assert late > 3 * early and widths[1] > 3 * widths[0]
    assert min(report.field_coverage, *report.coverage.values()) >= 0.9


def test_the_drift_is_the_fading_integral_of_the_fields_deviation():
    engine = wgp.Circuit.load(ROOT / "tests" / "data" / "model-2-form-runs.wgp").engine
    factor, memory = 3.0, 0.4
    drift = Drift(np.full(len(engine.layout.sizes) + 1, factor), memory, engine.equations.unit)
    rng = np.random.default_rng(0)
    x = rng.uniform(engine.inputs.low, engine.inputs.high, (30, len(engine.inputs.low)))
    steps = rng.uniform(0.02, 0.06, 30)
    plain, drifting = (
        Engine(engine.equations, dataclasses.replace(engine.errors, drift=own))
        .run(engine.steady_starts(x[:1])[0].row(0), x, steps)
        .field_deviation.ravel()
        for own in (None, drift)
    )
    times = np.cumsum([0, *steps])
    faded = memory * np.diff(np.exp(np.minimum(times - times[1:, None], 0) / memory))
    assert plain.min() > 0
    assert drifting == pytest.approx(np.hypot(plain, factor * faded @ plain), rel=1e-9, abs=0)


class Burgers(Scheme):
    """Without viscosity, by the midpoint rule, between two walls. Only its load does work."""

    def __init__(self):
        line = mesh.create_unit_interval(COMM, 40)
        V = fem.functionspace(line, ("Lagrange", 1))
        self.u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        load, dt = fem.Constant(line, 0.0), fem.Constant(line, 0.01)
        mean, (x,) = (self.u + old) / 2, ufl.SpatialCoordinate(line)
        F = ((self.u - old) / dt + mean * mean.dx(0) - load * ufl.sin(5 * x)) * v * ufl.dx
        bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, at), V) for at in ENDS.values()]
        self.previous, self.constants = {old: self.u}, {"load": load}
        self.solver = NonlinearProblem(
            F, self.u, bcs=bcs, petsc_options=NEWTON, petsc_options_prefix="burgers_"
        )
        self.physics = wgp.Physics(
            F,
            self.u,
            bcs,
            parameters={"load": load},
            outputs={"energy": self.u**2 * ufl.dx},
            previous=self.previous,
            step=dt,
        )

    def loading(self, load):
        return Loading(0.01 * np.arange(len(load) + 1), {"load": load}, {})


@pytest.mark.ranks
def test_convection_stays_neutral_in_energy_far_beyond_training():
    problem, rng = Burgers(), np.random.default_rng(0)
    data = problem.recorded([problem.loading(4 * jumps(rng, 40, 10) - 2) for _ in range(4)])
    with warnings.catch_warnings(action="ignore"):
        model = fit(data, basis="form", partitions=6)
    energy = problem.loading(2.0 * (np.arange(3000) < 30)).simulate(model).outputs["energy"][30:]
    assert model.info["size"]["quadrature_points"] == 0
    assert energy[0] > 0.1 and np.ptp(energy) < 1e-7 * energy[0]


@pytest.mark.ranks
def test_a_circuit_that_loses_its_held_out_runs_is_not_returned_as_good():
    problem, rng = Burgers(), np.random.default_rng(0)
    data = problem.recorded([problem.loading(8 * jumps(rng, 60, 20) - 4) for _ in range(4)])
    with pytest.warns(UserWarning, match="may not follow long runs. Held-out runs go wrong"):
        model = fit(data, partitions=2, basis="form")
    assert "drift" in model.info


@pytest.mark.slow
@pytest.mark.ranks
def test_plasticity_at_few_points_follows_a_longer_path_and_knows_a_strange_start(folder):
    bar, rng = NotchedBar(COMM, 8), np.random.default_rng(0)
    data = bar.recorded(bar.training(rng))
    with warnings.catch_warnings(action="error"):
        fit(data, tolerance=1e-2).save(folder / "bar.wgp")
    model = wgp.load(folder / "bar.wgp", data.space)
    found = scored(model, bar.recorded([bar.test(rng, 1)]))
    assert model.info["size"]["quadrature_points"] < 256  # of 512
    assert max(found["field"], found["flux"]) < 1e-2 and found["coverage"] >= 0.9

    bar.recorded([bar.loading(260.0, [0.1, -0.1], 20)])
    _, p = history = list(bar.previous)
    onward = bar.loading(260.0, [0.01], 2)
    assert not onward.simulate(model, history=history).outside.any()
    centres = mesh.compute_midpoints(p.function_space.mesh, 2, np.arange(len(p.x.array)))
    p.x.array[np.hypot(centres[:, 0] - 6, centres[:, 1]) < 1.5] = 0.5 * largest(p.x.array)
    assert onward.simulate(model, history=history).outside.all()


@pytest.mark.slow
@pytest.mark.ranks
def test_the_steps_of_a_splitting_are_learnt_as_a_truer_models():
    """On so coarse a mesh, its integrals of the traction are 18% off the coupled form's force."""
    wake = Wake(COMM, size=0.2, step=0.02)
    splitting = Splitting(wake)
    list(splitting.march(wake.loading(20, 0.2)))
    training = solved(wake, splitting, [20, 40, 25, 35, 20, 40], 1.0)
    with warnings.catch_warnings(action="ignore"):
        model = fit(training, basis="form", partitions=30)
    report = model.validate(solved(wake, splitting, [30], 2.0))
    assert model.info["law"] != "none" and report.coverage["cylinder"] >= 0.9
    assert report.field_error < 3e-2 and report.flux_error["cylinder"] < 1e-2
