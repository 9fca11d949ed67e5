"""Flags, warnings, bands outside training, and derivatives."""

import dataclasses
import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import fem, mesh
from engine.bars import Bar
from native.backends import answer_on

import dolfinx_whitneygp as wgp
from benchmarks.problems.diode import Diode1D
from cases import ENDS, Lagrange, add_laplace, drift, drift_model, fit, largest, quietly, unit_mesh
from dolfinx_whitneygp.circuit.solve import newton
from dolfinx_whitneygp.circuit.terms.diffusion import Diffusion, potentials
from dolfinx_whitneygp.circuit.terms.term import Term
from dolfinx_whitneygp.training.partitions.law.circuits import LawCircuits
from helpers import COMM

INSIDE = {"parameters": {"speed": 0.3}, "boundary": {"left": 1, "top": 0.4, "right": 0}}


def test_a_query_in_range_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        p = drift_model().predict(**INSIDE | {"boundary": {"left": 1, "top": 40, "right": 0}})
    assert p.warnings == [] and p.outside is False


@pytest.mark.parametrize(
    "change, message",
    [
        ({"parameters": {"speed": 3.0}}, "'speed' is outside its training range"),
        ({"boundary": {"left": 1, "top": 0.4, "right": 0.5}}, "'right' never varied"),
        ({"source": 2.0}, "'source' never varied"),
    ],
)
def test_a_query_outside_says_so_and_its_band_holds(change, message):
    problem, inputs = drift()[0], INSIDE | change
    with pytest.warns(wgp.ExtrapolationWarning, match=message):
        p = drift_model().predict(**inputs)
    inside, truth = drift_model().predict(**INSIDE), problem.dataset([inputs]).samples[0]
    assert p.outside and message in p.warnings[0]
    for port, true in zip(p.flux, truth.totals):
        low, high = p.interval(port)
        assert low <= true <= high and p.std[port] > 10 * inside.std[port]
    assert largest(p.u_std.x.array) > 10 * largest(inside.u_std.x.array)
    assert sum(p.flux.values()) == pytest.approx(change.get("source", 0), abs=1e-13)


@pytest.fixture(scope="module")
def by_edge():
    return fit(drift()[1], kernel="independent")


@pytest.mark.slow
def test_a_law_that_cancels_the_diffusion_is_flagged(by_edge):
    engine = by_edge.compile().engine
    diffusion, loads, _ = engine.equations.terms

    class Cancelling(Term):
        def currents(self, at):
            return at.layout.currents(
                -0.999 * diffusion.mean @ potentials(at) + 1e-9 * potentials(at) ** 3
            )

    equations = dataclasses.replace(
        engine.equations, terms=[Diffusion(diffusion.mean), loads, Cancelling()]
    )
    with pytest.warns(wgp.ExtrapolationWarning, match="nearly singular"):
        assert wgp.Circuit(equations, engine.errors).predict(**INSIDE).outside


def test_an_unconverged_answer_is_never_returned(by_edge, monkeypatch):
    """The C has the same limit, but has it from when it was built."""
    monkeypatch.setattr(newton, "STEPS", 1)
    with pytest.raises(wgp.ConvergenceError, match="Newton"):
        answer_on("numpy", by_edge.compile(), lambda circuit: circuit.predict(**INSIDE))


@pytest.fixture(scope="module")
def diode():
    problem = Diode1D(COMM)
    return problem, fit(problem.dataset([problem.at([t]) for t in np.linspace(0, 1, 21)]))


def differences(predict, inputs, group, name, h):
    """Derivatives of the fluxes, from a polynomial fitted to them within ``h`` of the inputs.

    Where long doubles are doubles the fluxes are rough at 1e-9, too rough for a short difference.
    """

    def at(step):
        moved = {group: inputs[group] | {name: inputs[group][name] + step}}
        return np.array(list(predict(**inputs | moved).flux.values()))

    steps = np.linspace(-1, 1, 21)
    return np.polynomial.polynomial.polyfit(steps, [at(h * s) for s in steps], 7)[1] / h


@pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("case", ["default", "by edge", "log"])
def test_derivatives_match_finite_differences(case, compiled, by_edge, diode):
    model = {"default": drift_model(), "by edge": by_edge, "log": diode[1]}[case]
    inputs = diode[0].at([0.71]) if case == "log" else INSIDE
    predict = (model.compile() if compiled else model).predict
    jacobian = predict(**inputs).jacobian
    for group in ("parameters", "boundary"):
        for name in inputs[group]:
            ours = np.array([row[name] for row in jacobian.values()])
            theirs = differences(predict, inputs, group, name, 0.01)
            assert np.abs(ours - theirs).max() <= 1e-7 * np.abs(theirs).max()


def test_derivative_matches_the_fine_solver():
    problem = drift()[0]
    up, down = (
        problem.dataset([INSIDE | {"parameters": {"speed": 0.3 + h}}]) for h in (1e-4, -1e-4)
    )
    true = (up.samples[0].totals - down.samples[0].totals) / 2e-4
    jacobian = drift_model().predict(**INSIDE).jacobian
    assert [row["speed"] for row in jacobian.values()] == pytest.approx(true, rel=2e-5)


def test_log_scale_keeps_sign_balance_and_an_asymmetric_band(diode):
    problem, model = diode
    assert model.info["flux_scale"] == "log"
    bias = np.array([-0.93, -1e-3, 1e-3, 0.47])
    p = model.compile().predict(boundary={"anode": bias, "cathode": 0})
    assert np.array_equal(np.sign(p.flux["cathode"]), np.sign(bias))
    assert np.all(np.abs(p.flux["anode"] + p.flux["cathode"]) <= 1e-14 * np.abs(p.flux["anode"]))
    far = quietly(model, boundary={"anode": 1.3, "cathode": 0})
    low, high = far.interval("cathode")
    assert 0 <= low and high - far.flux["cathode"] > 1.2 * (far.flux["cathode"] - low)


@pytest.mark.parametrize("biases", [21, 20])
@pytest.mark.slow
def test_log_scale_finds_an_equilibrium_that_is_not_at_zero(diode, biases):
    """With the built-in potential in the boundary values, and with or without a solve at rest."""
    problem, data = diode[0], wgp.Dataset(diode[0].space)
    for point in (problem.at([t]) for t in np.linspace(0, 1, biases)):
        boundary = {"anode": point["boundary"]["anode"] - 0.35, "cathode": 0.35}
        data.add(*problem.solve(**point), boundary=boundary)
    model = fit(data)
    for bias in (-0.72, -0.21, 0.23, 0.49, 0.83):
        true = problem.solve(boundary={"anode": bias, "cathode": 0})[1]
        p = model.predict(boundary={"anode": bias - 0.35, "cathode": 0.35})
        assert p.flux == pytest.approx(true, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("count", [21, 81])
def test_the_band_holds_in_the_margin_past_a_range(count):
    """A diode's current: its logarithm bends at the range's end, where a mean may turn over."""

    def current(bias):
        return np.logaddexp(0, (bias - 0.7) / 0.05) - np.logaddexp(0, -0.7 / 0.05)

    space = wgp.FineSpace(mesh.create_unit_interval(COMM, 8), ports=ENDS)
    data = wgp.Dataset(space)
    for bias in np.linspace(-1, 1, count):
        flux = {"left": -current(bias), "right": current(bias)}
        data.add(bias * (1 - space.centroids[:, 0]), flux, boundary={"left": bias, "right": 0})
    biases = 1 + 2 * np.linspace(0.002, 0.049, 12)
    low, high = fit(data).compile().predict(boundary={"left": biases, "right": 0}).interval("right")
    assert np.all((low < current(biases)) & (current(biases) < high))
    assert np.all(np.diff(high - low) > 0)


def test_the_band_holds_round_off_that_only_the_final_fit_has(monkeypatch):
    problem, build = drift()[0], LawCircuits.build

    def shifted(self, candidate, rows, steps):
        equations = build(self, candidate, rows, steps)
        if len(rows) == 12:
            equations.terms[-1].regressions[0].posterior.beta[:, -2:] += [1e-10, -1e-10]
        return equations

    def linear(points):
        return problem.dataset([point | {"parameters": {"speed": 1.0}} for point in points])

    monkeypatch.setattr(LawCircuits, "build", shifted)
    report = fit(linear(problem.design(12, 0))).validate(linear(problem.random(20, 1)))
    assert 1e-11 < max(report.flux_error.values()) < 1e-8, report
    assert min(report.coverage.values()) >= 0.9, report


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf", ".bp"])
@pytest.mark.ranks
def test_fields_are_written_for_paraview(folder, suffix):
    import dolfinx
    import h5py

    if suffix == ".bp" and not dolfinx.has_adios2:
        pytest.skip("this DOLFINx has no ADIOS2")
    p = drift_model().predict(**INSIDE)
    p.write(folder / f"out{suffix}")
    COMM.barrier()
    assert (folder / f"out{suffix}").exists()
    if suffix == ".xdmf":
        with h5py.File(folder / "out.h5", locking=False) as file:
            assert set(file["Function"]) == {"u", "u_std", "flux"}
            assert file["Function/u/0"][:].max() == largest(p.u.x.array)


def conductor(rod, name, values, conductance, **options):
    """A model of a rod whose conductance depends on one parameter."""
    data = wgp.Dataset(rod, **options)
    for i, value in enumerate(values):
        drop = 1 + i % 3
        flux = {"left": -drop * conductance(value), "right": drop * conductance(value)}
        inputs = {"parameters": {name: value}, "boundary": {"left": drop, "right": 0}}
        data.add(drop * (1 - rod.centroids[:, 0]), flux, **inputs)
    return fit(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "values, options, inside, outside",
    [
        (np.logspace(-3, 0, 12), {}, 2e-3, 1e-5),
        (np.linspace(1, 241, 16), {"periodic": {"z": 360}}, 460, 300),
        (np.full(6, 293.15), {}, 293.15, 303.15),
    ],
    ids=["below a range of decades", "in the gap of an arc", "a fixed parameter in kelvin"],
)
def test_ranges_are_measured_as_the_model_sees_them(rod, values, options, inside, outside):
    model, boundary = (
        conductor(rod, "z", values, lambda z: 1 + z**0.1, **options),
        {"left": 1, "right": 0},
    )
    assert not model.predict(parameters={"z": inside}, boundary=boundary).outside
    with pytest.warns(wgp.ExtrapolationWarning, match="'z'"):
        p = model.predict(parameters={"z": outside}, boundary=boundary)
    assert p.interval("right")[0] < 1 + outside**0.1 < p.interval("right")[1]


def test_a_nonlinear_field_is_flagged_though_its_flux_is_linear():
    problem = Lagrange(
        wgp.FineSpace(unit_mesh("interval"), None, {"left": ENDS["left"]}), lambda u: 1 + u
    )
    problem.boundary, problem.source = {"left": 0.0}, (1.0, 5.0)
    model = fit(problem.dataset(problem.design(8, 0)))
    assert not model.compile().predict(boundary={"left": 0}, source=100).outside
    with pytest.warns(wgp.ExtrapolationWarning, match="'source' is outside"):
        model.predict(boundary={"left": 0}, source=100)


def test_a_known_profile_of_unknown_size_is_flagged_in_a_nonlinear_problem(rod):
    problem, boundary = Lagrange(rod, lambda u: 1 + u**2), {"left": 1, "right": 0}

    def wave(size):
        source = fem.Function(rod.Q)
        source.interpolate(lambda x: size * np.sin(2 * np.pi * x[0]))
        return {"boundary": boundary, "source": source}

    data = wgp.Dataset(rod)
    for size in np.linspace(5, 10, 8):
        u, flux = problem.solve(**wave(size))
        data.add(u, flux, **wave(size))
    with pytest.warns(wgp.ExtrapolationWarning, match="varies in space by more"):
        fit(data).predict(**wave(50))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_output_that_is_always_zero_has_a_band_of_no_width(rod, monkeypatch):
    monkeypatch.setenv("WHITNEYGP_BACKEND", "numpy")
    data = wgp.Dataset(rod)
    for value in range(1, 6):
        add_laplace(data, value, zero=0.0)
    answer = fit(data).predict(boundary={"left": 2.5, "right": 0.0})
    assert answer.interval("zero") == pytest.approx((0, 0), abs=1e-100)


def warned_at(data, words):
    """The file that a fit's warning with these words names."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        wgp.fit(data, steps=10, progress=False)
    return next(warning.filename for warning in caught if words in str(warning.message))


def test_the_warning_of_a_stray_solve_points_to_the_caller(rod):
    data = wgp.Dataset(rod)
    for value in np.linspace(1, 2, 30):
        add_laplace(data, value)
    add_laplace(data, 1.51, 3 * np.sin(9 * rod.centroids[:, 0]))
    assert warned_at(data, "far from what the others predict") == __file__


def test_the_warning_of_unexplained_shapes_points_to_the_caller(rod):
    data = wgp.Dataset(rod)
    for value, length in zip(range(1, 7), (1.0, 2.0, 1.2, 1.9, 1.1, 1.7)):
        ports = {"left": ENDS["left"], "right": lambda x, end=length: np.isclose(x[0], end)}
        own = wgp.FineSpace(mesh.create_interval(COMM, 16, [0, length]), ports=ports)
        field = value * (1 - own.centroids[:, 0] / length)
        flux = {"left": -value / length, "right": value / length}
        data.add(field, flux, boundary={"left": value, "right": 0.0}, space=own)
    assert warned_at(data, "the parameters do not explain") == __file__


def test_a_failure_of_the_data_alone_is_told_and_costs_no_model(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr("dolfinx_whitneygp.training.pipeline._UNRIVALLED", -1.0)
    monkeypatch.setattr("dolfinx_whitneygp.training.pipeline.fit_partitions", fail)
    bar = Bar()
    info = fit(bar.dataset(bar.cases(6, 0), physics=True)).info
    assert info["circuit"] == "form" and info["data_failure"] == "SVD did not converge"
