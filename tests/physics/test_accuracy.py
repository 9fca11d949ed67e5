"""The form's circuit on fresh solves of the benchmark's problems, on small meshes."""

import warnings

import numpy as np
import pytest

import dolfinx_whitneygp as wgp
from benchmarks.peers import ReducedBasis
from benchmarks.physics import Solves, mean_output, score, scored, without_form
from benchmarks.problems import forms
from helpers import COMM, serial

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning"),
]


def solves(problem, count=32, tests=64):
    return Solves(problem, problem.design(count, 11)), Solves(problem, problem.random(tests, 12))


def fitted(train, test, basis="form", widest=10):
    """The scores, with the balance and the bands checked. Asking for the form saves a fit."""
    result = scored(model := wgp.fit(train.data, basis=basis, progress=False), test)
    assert result["circuit"] == "form" and result["imbalance"] < 1e-11
    assert result["coverage"] >= 0.9 and result["width"] <= widest, result
    return result | {"model": model}


def test_the_thermal_block_by_default():
    result = fitted(*solves(forms.ThermalBlock(COMM, 18)), "auto")
    assert result["field"] < 2e-4 and result["flux"] < 1e-5


def test_the_p_laplacian():
    result = fitted(*solves(forms.PLaplacian(COMM, 24)))
    assert result["field"] < 2e-3 and result["flux"] < 5e-4


@serial
@pytest.mark.parametrize("count", [16, 32])
def test_the_mixed_bell_is_as_good_as_pymor(count):
    """Its errors fall so fast that held-out solves overstate them, and the bands are wide."""
    train, test = solves(problem := forms.MixedBell(COMM), count, 32)
    peer = ReducedBasis(problem).fit(train.z, train.b, train.fields, train.readings)
    ours, theirs = fitted(train, test, widest=100), score(peer.predict(test.z, test.b), test)
    assert all(ours[key] < max(2 * theirs[key], 1e-8) for key in ("field", "flux"))


def test_the_output_of_rbnics_07():
    assert fitted(*solves(forms.Reaction(COMM, 16)))["output"] < 1e-6


def test_the_cookies_have_their_published_mean():
    model = fitted(*solves(problem := forms.Cookies(COMM, 100), 32, 32))["model"]
    assert np.isclose(mean_output(problem, model), 0.0642024, 2e-3, 0)


def test_a_missing_term_is_learnt():
    train, test = solves(forms.ThermalBlock(COMM, 18, extra=0.03))
    both, plain = fitted(train, test), Solves(forms.ThermalBlock(COMM, 18), test.inputs)
    with without_form(train.data):
        data = scored(wgp.fit(train.data, basis="regression", progress=False), test)
    form = score((plain.fields, plain.readings, None), test)
    assert data["circuit"] == "data"
    assert all(10 * both[key] < min(form[key], data[key]) for key in ("field", "flux"))


@pytest.mark.parametrize(
    "make, widest",
    [
        (lambda: forms.ThermalBlock(COMM, 18), 2),
        (lambda: forms.MixedBell(COMM), 5),
        (lambda: forms.PLaplacian(COMM, 24), 5),
    ],
    ids=["block", "bell", "p-Laplacian"],
)
def test_bands_from_the_residual_are_narrow_and_hold_over_ten_designs(make, widest):
    problem, coverages, widths = make(), [], []
    test = Solves(problem, problem.random(64, 500))
    for seed in range(400, 410):
        model = wgp.fit(problem.recorded(problem.design(32, seed)), basis="form", progress=False)
        report = model.validate(test.data)
        coverages.append([report.field_coverage, *report.coverage.values()])
        widths.append(max(report.width.values()))
    assert np.mean(coverages, axis=0).min() >= 0.92 and np.median(widths) <= widest


@pytest.mark.parametrize("basis", ["form", "regression"])
@pytest.mark.parametrize("levels", [3, 5])
def test_bands_between_the_levels_of_a_grid(levels, basis):
    """Each solve is a multiple of two others, so held out alone it would be exact."""
    problem = forms.ThermalBlock(COMM, 9)

    def at(k, left):
        parameters = {name: k if name in ("k0", "k4") else 0.5 for name in problem.parameters}
        return {"parameters": parameters, "boundary": {"left": left, "right": 0.0}}

    grid = [at(k, left) for k in np.linspace(0.1, 1, levels) for left in (1.0, 1.5, 2.0)]
    with warnings.catch_warnings(action="ignore"):  # two of the parameters are tied
        model = wgp.fit(problem.recorded(grid), basis=basis, progress=False)
    report = model.validate(problem.recorded([at(k, 1.2) for k in np.linspace(0.15, 0.95, 9)]))
    assert min(report.coverage.values()) == 1 and max(report.width.values()) < 30, report
    assert model.info["held_out_flux_error"] > max(report.flux_error.values())
