"""The calibration, on errors of a known distribution."""

import numpy as np
import pytest

from dolfinx_whitneygp.training.design.scaling import describe_inputs
from dolfinx_whitneygp.training.processes.calibrate import calibrate

COUNT = 400
X = np.column_stack([np.linspace(0, 1, COUNT), np.ones(COUNT), np.zeros((COUNT, 2))])
INPUTS = describe_inputs(X, ["z"], {}, {"a": "value", "b": "value"}, np.ones(3), 0.0)
COORDINATES = INPUTS.points(X).coordinates
ERRORS = np.random.default_rng(0).normal(size=(COUNT, 2))
ONES = np.ones_like(ERRORS)


def factor(errors, deviations=ONES, untuned=ONES):
    calibration = calibrate(INPUTS, COORDINATES, [None], errors, deviations, untuned)
    return (
        calibration(COORDINATES, np.zeros((len(COORDINATES), len(INPUTS.low)))) / calibration.gain
    )


def test_the_factor_follows_the_true_deviation():
    true = np.where(X[:, :1] < 0.5, 2.0, 6.0)
    found = factor(true * ERRORS)
    assert found[:180].mean() == pytest.approx(2, rel=0.15)
    assert found[220:].mean() == pytest.approx(6, rel=0.15)


def test_one_wild_error_stays_local():
    errors = ERRORS.copy()
    errors[0] = 200
    assert factor(errors)[50:].mean() < 1.1 * factor(ERRORS)[50:].mean()


@pytest.mark.parametrize("second", [1.0, 0.0], ids=["free ports", "one prescribed flux"])
def test_overfitted_hyperparameters_widen_the_band(second):
    errors, deviations = ERRORS * [1, second], ONES * [1, second]
    honest, overfitted = (factor(errors, deviations, deviations / k) for k in (1, 2))
    assert np.all(overfitted >= 2 * honest)
