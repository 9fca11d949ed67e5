"""Values that are zero throughout, and the line that training's warnings point to."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_whitneygp as wgp

PORTS = {"left": lambda x: np.isclose(x[0], 0), "right": lambda x: x[0] > 1 - 1e-9}


@pytest.fixture(scope="module")
def space():
    return wgp.FineSpace(mesh.create_unit_interval(MPI.COMM_WORLD, 16), ports=PORTS)


def add(data, value, field=None, flux=None, **outputs):
    """A solve of Laplace's equation, unless another field or flux is given."""
    field = value * (1 - data.space.centroids[:, 0]) if field is None else field
    flux = value if flux is None else flux
    boundary = {"left": value, "right": 0.0}
    data.add(field, {"left": -flux, "right": flux}, boundary=boundary, outputs=outputs)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_output_that_is_always_zero_has_a_band_of_no_width(space, monkeypatch):
    monkeypatch.setenv("WHITNEYGP_BACKEND", "numpy")
    data = wgp.Dataset(space)
    for value in range(1, 6):
        add(data, value, zero=0.0)
    answer = wgp.fit(data, progress=False).predict(boundary={"left": 2.5, "right": 0.0})
    assert answer.interval("zero") == pytest.approx((0, 0), abs=1e-100)


def test_a_wrong_answer_has_an_error_where_the_truth_is_zero(space):
    values = np.arange(1.0, 6.0)
    data = wgp.Dataset(space)
    for value in values:
        add(data, value, own=value)
    model = wgp.fit(data, progress=False)

    dead = wgp.Dataset(space)
    add(dead, 2.0, 0 * space.volumes, 0.0, own=0.0)
    report = model.validate(dead)
    share = 2 / np.sqrt(np.mean(values**2))
    assert report.flux_error == pytest.approx({"left": share, "right": share})
    assert report.output_error == pytest.approx({"own": share})
    assert report.field_error > 0.1

    at_rest = wgp.Dataset(space)
    add(at_rest, 0.0, own=0.0)
    report = model.validate(at_rest)
    assert max(report.field_error, *report.flux_error.values(), report.output_error["own"]) < 1e-9


def warned_at(data, words):
    """The file that a fit's warning with these words names."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        wgp.fit(data, steps=10, progress=False)
    return next(warning.filename for warning in caught if words in str(warning.message))


def test_the_warning_of_a_stray_solve_points_to_the_caller(space):
    data = wgp.Dataset(space)
    for value in np.linspace(1, 2, 30):
        add(data, value)
    add(data, 1.51, 3 * np.sin(9 * space.centroids[:, 0]))
    assert warned_at(data, "far from what the others predict") == __file__


def test_the_warning_of_unexplained_shapes_points_to_the_caller(space):
    data = wgp.Dataset(space)
    for value, length in zip(range(1, 7), (1.0, 2.0, 1.2, 1.9, 1.1, 1.7)):
        ports = {"left": PORTS["left"], "right": lambda x, end=length: np.isclose(x[0], end)}
        own = wgp.FineSpace(mesh.create_interval(MPI.COMM_WORLD, 16, [0, length]), ports=ports)
        field = value * (1 - own.centroids[:, 0] / length)
        flux = {"left": -value / length, "right": value / length}
        data.add(field, flux, boundary={"left": value, "right": 0.0}, space=own)
    assert warned_at(data, "the parameters do not explain") == __file__
