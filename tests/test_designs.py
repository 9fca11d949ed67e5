"""Designs whose inputs move together, or span decades. The solves are closed formulas."""

import itertools

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import mesh
from engine.bars import Bar
from scipy.stats import qmc

import dolfinx_whitneygp as wgp
from benchmarks.problems.grid import box
from cases import ENDS, fit, largest
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.training.design.scaling import describe_inputs
from dolfinx_whitneygp.training.design.ties import find_ties
from dolfinx_whitneygp.training.partitions import reductor
from dolfinx_whitneygp.training.partitions.law.select import LawFit
from dolfinx_whitneygp.training.processes import regress
from helpers import COMM

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")


def with_ties(z, periodic=None):
    """The scaling of a design of parameters, and a map from parameters to rows."""

    def rows(z):
        return np.column_stack([z, np.tile([1.0, 0.0, 0.0], (len(z), 1))])

    names, ports = [f"z{i}" for i in range(z.shape[1])], {"left": "value", "right": "value"}
    inputs = describe_inputs(rows(z), names, periodic or {}, ports, np.ones(3), 0.0)
    inputs.ties = find_ties(inputs, rows(z))
    return inputs, rows


# From a sweep s and free numbers a and b, all in [0, 1]: the tied inputs. A free one follows.
TIED = {
    "line": lambda s, a, b: [1 + 2 * s, 6 - 4 * s],
    "rounded": lambda s, a, b: [np.round(1 + 2 * s, 2), np.round(2 + s / 0.7, 2)],
    "geomspace": lambda s, a, b: [s, 5**s],
    "decades": lambda s, a, b: [10 ** (6 * s), -(10 ** (4 * s))],
    "parabola": lambda s, a, b: [(2 * s - 1) ** 2, s],
    "circle": lambda s, a, b: [np.cos(6 * s), np.sin(6 * s + 0.5)],
    "loop": lambda s, a, b: [1 + (2 * s - 0.9) ** 2, 1 + (2 * s - 0.9) ** 3 - 1.2 * s],
    "three": lambda s, a, b: [s, np.sin(3 * s), np.sqrt(s + 0.1)],
    "fractions": lambda s, a, b: [
        0.4 * a,
        10 ** (-0.3 - 3 * b),
        1 - 0.4 * a - 10 ** (-0.3 - 3 * b),
    ],
    "product": lambda s, a, b: [1 + a, 1 + b, (1 + a) * (1 + b)],
    "angle": lambda s, a, b: [360 * s - 180, s],
}


@pytest.mark.parametrize("name", TIED)
def test_ties_are_found_and_only_departures_from_them_count(name):
    rng = np.random.default_rng(3)

    def draw(s):
        return np.column_stack([*TIED[name](s, *rng.random((2, len(s)))), rng.random(len(s))])

    inputs, rows = with_ties(draw(np.linspace(0, 1, 20)), {"z0": 360} if name == "angle" else {})
    along = draw(rng.random(500))
    across = rng.permuted(along, axis=0)
    named = {name for tie in inputs.ties for name in inputs.tied(tie)}
    assert named == set(inputs.parameters[:-1])
    assert inputs.departures(rows(along)).max() <= (0.01 if name == "rounded" else 0)
    assert np.mean(inputs.departures(rows(across)).max(1) > 0.02) > 0.7


@pytest.mark.parametrize("dimension", [2, 3, 20])
def test_ordinary_designs_have_no_ties(dimension):
    for seed, power in itertools.product(range(2), (3, 4, 6)):
        random = np.random.default_rng(seed).random((2**power, dimension))
        for z in (qmc.Sobol(dimension, rng=seed).random_base2(power), random, 1e6**random):
            assert not with_ties(z)[0].ties
    for levels in (2, 3, 5)[: 6 // dimension]:
        grid = itertools.product(np.linspace(1, 2, levels), repeat=dimension)
        assert not with_ties(np.array(list(grid)))[0].ties


def test_lattices_levels_and_repeats_are_no_curves():
    rng, steps = np.random.default_rng(0), np.arange(24)
    few = rng.random((8, 2))
    for z in [
        np.column_stack([steps, 3 * steps % 24 + steps / 24]),  # on three parallel lines
        qmc.Sobol(10, scramble=False).random_base2(4)[:, [3, 6]],
        np.column_stack([steps % 3 + 1e-3 * rng.random(24), rng.random(24)]),
        np.tile(few, (3, 1)) + 1e-3 * rng.random((24, 2)),
    ]:
        assert not with_ties(z)[0].ties


def test_a_query_that_parts_tied_inputs_is_flagged_and_covered(rod, folder):
    data = wgp.Dataset(rod)
    for k, left in zip(np.geomspace(1, 4, 12), np.linspace(1, 2, 12)):
        inputs = {"parameters": {"k": k}, "boundary": {"left": left, "right": 0}}
        flux = k * left**2 / 2
        data.add(left * np.sqrt(1 - rod.centroids[:, 0]), {"left": -flux, "right": flux}, **inputs)
    with pytest.warns(UserWarning, match=r"Tied inputs: \['k', 'left'\]"):
        fit(data).save(folder / "model")
    model = wgp.load(folder / "model", rod)
    assert model.info["tied"] == [["k", "left"]]

    def ask(k, left):
        p = model.compile().predict(parameters={"k": k}, boundary={"left": left, "right": 0})
        low, high = p.interval("right")
        return p, (low <= k * left**2 / 2) & (k * left**2 / 2 <= high)

    s, t = np.random.default_rng(0).random((2, 400))
    on, _ = ask(4**s, 1 + s)
    assert not on.outside.any() and on.std["right"].max() < 1e-3
    off, covered = ask(4**s, 1 + t)
    assert off.outside.mean() > 0.9 and covered.mean() > 0.95
    assert "['k', 'left'] moved together" in off.warnings[0]


@pytest.mark.slow
def test_inputs_on_a_spiral(rod):
    """Neither conductivity of these two layers is a function of the other."""
    rng, data, x = np.random.default_rng(4), wgp.Dataset(rod), rod.centroids[:, 0]

    def solve(a, b):
        inputs = {"parameters": {"a": a, "b": b}, "boundary": {"left": 1, "right": 0}}
        return 2 * a * b / (a + b), inputs

    s = rng.random(24)
    design = 2 + (0.3 + 0.7 * s) * np.array([np.cos(5 * s), np.sin(5 * s)])
    for a, b in design.T:
        flux, inputs = solve(a, b)
        u = np.where(x < 0.5, 1 - flux * x / a, flux * (1 - x) / b)
        data.add(u, {"left": -flux, "right": flux}, **inputs)
    with pytest.warns(UserWarning, match=r"Tied inputs: \['a', 'b'\]"):
        circuit = fit(data).compile()
    true, inputs = solve(*rng.uniform(design.min(1), design.max(1), (1000, 2)).T)
    p = circuit.predict(**inputs)
    low, high = p.interval("right")
    assert np.mean(((true < low) | (high < true)) & ~p.outside) <= 0.15


def test_inputs_swept_one_at_a_time(rod, folder):
    """On such solves, the flux k * left cannot be told from a sum."""
    data, sweep = wgp.Dataset(rod), np.linspace(1, 2, 6)

    def at(k, left):
        return {"parameters": {"k": k}, "boundary": {"left": left, "right": 0}}

    for k, left in [(s, 1.5) for s in sweep] + [(1.5, s) for s in sweep]:
        flux = {"left": -k * left, "right": k * left}
        data.add(left * (1 - rod.centroids[:, 0]), flux, **at(k, left))
    with pytest.warns(UserWarning, match=r"\['k', 'left'\].*one at a time"):
        fit(data).save(folder / "model")
    circuit = wgp.Circuit.load(folder / "model")
    k, left = np.random.default_rng(0).uniform(1, 2, (2, 400))
    assert not circuit.predict(**at(k, 1.5)).outside.any()
    assert not circuit.predict(**at(1.5, 50 * left)).outside.any()
    p = circuit.predict(**at(k, left))
    low, high = p.interval("right")
    assert p.outside.mean() > 0.6 and np.mean((low <= k * left) & (k * left <= high)) > 0.9


def test_a_linear_problem_may_be_driven_one_port_at_a_time(rod):
    data, x = wgp.Dataset(rod), rod.centroids[:, 0]
    for left, right in [(s, 0) for s in range(1, 6)] + [(0, s) for s in range(1, 6)]:
        flux = {"left": right - left, "right": left - right}
        data.add(left + (right - left) * x, flux, boundary={"left": left, "right": right})
    model = fit(data)
    p = model.predict(boundary={"left": 4, "right": 3})
    assert model.info["tied"] == [] and not p.outside and p.flux["right"] == pytest.approx(1)


def by_decade(p, port, true, exponents):
    """The worst decade's median relative error, and the least coverage."""
    low, high = p.interval(port)
    decades = [np.floor(exponents) == d for d in np.unique(np.floor(exponents))]
    errors, covered = np.abs(p.flux[port] / true - 1), (low <= true) & (true <= high)
    return max(np.median(errors[d]) for d in decades), min(covered[d].mean() for d in decades)


@pytest.mark.slow
def test_a_port_value_over_decades_below_a_level(rod):
    """The conductivity is 1 + |u - level|."""
    sign, level = -1, 300
    rng, data, x = np.random.default_rng(5), wgp.Dataset(rod), rod.centroids[:, 0]

    def solve(exponent):
        h = 10**exponent
        return sign * (h + h**2 / 2), {"left": level + sign * h, "right": level}

    for flux, boundary in map(solve, np.linspace(-3, 3, 24)):
        u = level + sign * (np.sqrt(1 + 2 * abs(flux) * (1 - x)) - 1)
        data.add(u, {"left": -flux, "right": flux}, boundary=boundary)
    circuit, exponents = fit(data).compile(), rng.uniform(-3, 3, 600)
    true, boundary = solve(exponents)
    p = circuit.predict(boundary=boundary)
    error, coverage = by_decade(p, "right", true, exponents)
    assert error < 1e-4 and coverage >= 0.85
    assert p.jacobian["right"]["left"] == pytest.approx(1 + 10**exponents, rel=0.01)
    assert circuit.predict(boundary={"left": level - sign, "right": level}).outside


@pytest.mark.slow
def test_a_power_law_of_two_inputs_over_decades(rod):
    """The conductivity is k u^2, so the field is linear in the port's value and the flux is not."""
    rng, data = np.random.default_rng(8), wgp.Dataset(rod)

    def solve(k, left):
        return k * left**3 / 3, {"parameters": {"k": k}, "boundary": {"left": left, "right": 0}}

    for k, left in 10 ** rng.uniform(-3, 3, (24, 2)):
        flux, inputs = solve(k, left)
        u = left * np.cbrt(1 - rod.centroids[:, 0])
        data.add(u, {"left": -flux, "right": flux}, **inputs)
    exponents = rng.uniform(-3, 3, (2, 600))
    true, inputs = solve(*10**exponents)
    error, coverage = by_decade(fit(data).compile().predict(**inputs), "right", true, exponents[1])
    assert error < 2e-5 and coverage >= 0.85


@pytest.mark.slow
def test_a_linear_problem_over_decades_answers_at_any_value(rod):
    rng, data, x = np.random.default_rng(6), wgp.Dataset(rod), rod.centroids[:, 0]

    def shape(speed):
        return 1 - np.expm1(speed * x) / np.expm1(speed)

    for speed, exponent in rng.uniform([1, -4], [3, 4], (20, 2)):
        left, flux = 10**exponent, 10**exponent * speed / -np.expm1(-speed)
        inputs = {"parameters": {"speed": speed}, "boundary": {"left": left, "right": 0}}
        data.add(left * shape(speed), {"left": -flux, "right": flux}, **inputs)
    model = fit(data)
    for left in (-50, 0, 1e-4, 1e6):
        p = model.predict(parameters={"speed": 2}, boundary={"left": left, "right": 0})
        assert p.flux["right"] == pytest.approx(left * 2 / -np.expm1(-2), rel=3e-5, abs=1e-9)
        assert largest(p.u.x.array[: len(x)] - left * shape(2)) < 1e-4 * abs(left) + 1e-9
        assert not p.outside


@pytest.mark.slow
def test_one_port_whose_flux_spans_decades(folder):
    """A barrier lets exp(-z) of a flux through, beside a path of ordinary conductance."""
    square = mesh.create_unit_square(COMM, 4, 4)
    space = wgp.FineSpace(square, None, ENDS | {"top": box((0.25, 0.75), 1)})
    rng, data = np.random.default_rng(7), wgp.Dataset(space)

    def solve(z, left):
        leak, main = left / np.cosh(z), left * (1 + np.sin(z / 7))
        inputs = {"parameters": {"z": z}, "boundary": {"left": left, "right": 0, "top": 0}}
        return {"left": -main - leak, "right": main, "top": leak}, inputs

    for z, left in zip(np.linspace(1, 14, 24), rng.uniform(-2, 2, 24)):
        flux, inputs = solve(z, left)
        data.add(left * (1 - space.centroids[:, 0]), flux, **inputs)
    fit(data).save(folder / "model")
    z, left = rng.uniform([1, -2], [14, 2], (600, 2)).T
    true, inputs = solve(z, left)
    p = wgp.Circuit.load(folder / "model").predict(**inputs)
    for port in true:
        error, coverage = by_decade(p, port, true[port], np.log10(np.cosh(z)))
        assert error < 0.01 and coverage >= 0.85, port
    assert np.abs(sum(p.flux.values())).max() < 1e-13
    assert p.jacobian["top"]["z"] == pytest.approx(-np.tanh(z) * true["top"], rel=0.02)


@pytest.mark.ranks
def test_the_folds_regressions_are_not_sent_between_ranks(rod, monkeypatch):
    """Together they can pass MPI's 2 GB. Only the final ones are broadcast."""
    data, sent = wgp.Dataset(rod), []
    for left in range(1, 17):
        boundary = {"left": left, "right": 0}
        data.add(
            left * (1 - rod.centroids[:, 0]), {"left": -left, "right": left}, boundary=boundary
        )

    def state(regression):
        sent.append(len(regression.features))
        return vars(regression)

    monkeypatch.setattr(Regression, "__getstate__", state, raising=False)
    fit(data)
    assert set(COMM.allreduce(sent)) == {16}


@pytest.mark.filterwarnings("ignore:Tied inputs")
def test_a_solve_with_no_held_out_answer_does_not_count_as_exact(monkeypatch):
    """The last two solves each vary a load that no other does, so the others cannot answer them."""
    bar = Bar(2)
    data = wgp.Dataset(bar.space, physics=bar.physics)
    values = []
    for k, *left in [(0.6, 1, 1), (1.9, 1, 1), (1.0, 1, 1), (1.2, 2, 1), (1.4, 1, 2)]:
        case = {"parameters": {"k": k}, "boundary": {"left": np.array(left, float)}}
        for inputs, flux in bar.solves(case):
            values.append(float(flux["right"].sum()))
            data.add(bar.u, flux, **inputs, outputs={"q": values[-1]})

    tables, validate = [], regress.validate
    monkeypatch.setattr(
        regress, "validate", lambda *given: tables.append(validate(*given)) or tables[-1]
    )
    reported = fit(data).info["held_out_output_error"]["q"]
    errors = tables[-1].errors[:, 0]
    assert np.isnan(errors[3:]).all()
    assert reported == pytest.approx(np.abs(errors[:3]).mean() / np.mean(values[:3]))


@pytest.mark.filterwarnings("ignore:Tied inputs")
def test_a_field_with_no_held_out_answer_does_not_count_as_exact(rod, monkeypatch):
    """Only the last solve has a source, so the others cannot answer it."""
    data, x = wgp.Dataset(rod), rod.centroids[:, 0]
    for left, source in [(1, 0), (2, 0), (3, 0), (4, 0), (5, 0), (2.5, 1)]:
        u = left * (1 - x) + source * x * (1 - x) / 2 + 0.01 * np.sin(7 * left * x)
        flux = {"left": source / 2 - left, "right": source / 2 + left}
        data.add(u, flux, boundary={"left": left, "right": 0}, source=source)
    found, fit_responses = [], reductor.fit_responses
    monkeypatch.setattr(
        reductor, "fit_responses", lambda *given: found.append(fit_responses(*given)) or found[-1]
    )
    reported = fit(data, basis="regression").info["held_out_field_error"]
    errors = found[-1].errors
    assert errors[5] == 0 and reported == pytest.approx(errors[:5].mean())


@pytest.mark.parametrize("answer, rows, error", [(np.inf, [3], 0.4), (np.nan, [0, 1, 2, 3], 1.0)])
def test_held_out_fluxes_that_fail_do_not_count_as_exact(rod, monkeypatch, answer, rows, error):
    data = wgp.Dataset(rod)
    for left in (1, 2, 3, 4):
        u = left * (1 - rod.centroids[:, 0])
        data.add(u, {"left": -left, "right": left}, boundary={"left": left, "right": 0})
    held_out = LawFit._held_out

    def failing_when_retuned(self, candidate, steps):
        table = held_out(self, candidate, steps)
        for part in table if steps else ():
            part[rows] = answer
        return table

    monkeypatch.setattr(LawFit, "_held_out", failing_when_retuned)
    assert fit(data).info["held_out_flux_error"] == pytest.approx(error)
