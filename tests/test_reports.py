"""The report of `validate`."""

import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from engine.bars import Bar

import dolfinx_whitneygp as wgp
from cases import add_laplace, drift, drift_model, fit
from helpers import COMM


def test_report_prints_and_plots(folder):
    report = drift_model().validate(drift()[2])
    errors = np.abs(report.predicted - report.true)
    assert report.flux_error["top"] == pytest.approx(
        errors[:, 1].sum() / abs(report.true[:, 1]).sum()
    )
    assert f"{report.flux_error['top']:.2e}" in str(report) and "imbalance" in str(report)
    figure = report.plot(folder / "report.png")
    assert (folder / "report.png").read_bytes().startswith(b"\x89PNG")
    if COMM.rank == 0:
        graph = next(axes for axes in figure.axes if "circuit" in axes.get_title())
        assert [t.get_text() for t in graph.texts] == ["0", "1", "2", "left", "top", "right"]


def test_report_sees_a_wrong_model():
    problem, wrong = drift()[0], wgp.Dataset(drift()[0].space)
    for point in problem.random(5, 7):
        wrong.add(*problem.solve(**point | {"parameters": {"speed": 2.0}}), **point)
    report = drift_model().validate(wrong)
    assert report.field_error > 0.02 and max(report.coverage.values()) == 0


def test_a_wrong_answer_has_an_error_where_the_truth_is_zero(rod):
    values = np.arange(1.0, 6.0)
    data = wgp.Dataset(rod)
    for value in values:
        add_laplace(data, value, own=value)
    model = fit(data)

    dead = wgp.Dataset(rod)
    add_laplace(dead, 2.0, 0 * rod.volumes, 0.0, own=0.0)
    report = model.validate(dead)
    share = 2 / np.sqrt(np.mean(values**2))
    assert report.flux_error == pytest.approx({"left": share, "right": share})
    assert report.output_error == pytest.approx({"own": share})
    assert report.field_error > 0.1

    at_rest = wgp.Dataset(rod)
    add_laplace(at_rest, 0.0, own=0.0)
    report = model.validate(at_rest)
    assert max(report.field_error, *report.flux_error.values(), report.output_error["own"]) < 1e-9


def test_validate_says_that_a_model_with_physics_takes_no_source():
    bar = Bar()
    model = fit(bar.dataset(bar.cases(6, 0), physics=True))
    heated = wgp.Dataset(bar.space)
    x = bar.space.centroids[:, 0]
    inputs = {"parameters": {"k": 1.0}, "boundary": {"left": 0.0, "right": 0.0}}
    heated.add(x * (1 - x), {"left": 1.0, "right": 1.0}, source=2.0, **inputs)
    with pytest.warns(UserWarning, match="source is not used"):
        model.validate(heated)
    with warnings.catch_warnings(action="error"):
        model.validate(bar.dataset(bar.cases(2, 1)))
