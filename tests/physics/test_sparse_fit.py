"""The fit of an empirical cubature: few rows, positive weights, and the tolerance met."""

import numpy as np
import pytest
import scipy.optimize

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.training.form.galerkin.sparse_fit import sparse_fit


def misfit(rows, target):
    """The least that any weights leave."""
    return np.linalg.norm(target - np.linalg.lstsq(rows.T, target)[0] @ rows)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("share", [1e-2, 1e-5, 1e-7])
def test_bumps_are_integrated_by_few_points(seed, share):
    rng = np.random.default_rng(seed)
    points, centres = rng.random((900, 1, 2)), rng.random((rng.choice([30, 400]), 2))
    rows = np.exp(-np.sum((points - centres) ** 2, -1) / 0.3) * 10 ** rng.uniform(-3, 3, (900, 1))
    target = rows.sum(0)
    tolerance = share * np.linalg.norm(target)
    chosen, weights = sparse_fit(rows, target, tolerance)
    assert weights.min() > 0 and len(set(chosen)) == len(chosen) <= len(centres)
    assert np.linalg.norm(weights @ rows[chosen] - target) <= tolerance
    unit = rows[chosen] / np.linalg.norm(rows[chosen], axis=1, keepdims=True)
    spared = [np.delete(unit, row, axis=0) for row in range(len(unit))]
    # One whose going would make another's weight negative may stay.
    assert sum(misfit(others, target) <= tolerance for others in spared) <= 2


def test_polynomials_need_no_more_points_than_they_have_coefficients():
    x, fine = np.polynomial.legendre.leggauss(200)
    rows = np.polynomial.legendre.legvander(x, 9) * fine[:, None]
    chosen, weights = sparse_fit(rows, rows.sum(0), 1e-13)
    assert len(chosen) <= 10
    assert (weights * fine[chosen]) @ x[chosen] ** 8 == pytest.approx(2 / 9, abs=1e-12)


def test_targets_that_need_no_row_or_that_none_reaches():
    rows = np.array([[1.0, 0.0], [0.0, 0.0], [2.0, 0.0]])
    assert not len(sparse_fit(rows, np.zeros(2), 1e-9)[0])
    chosen, weights = sparse_fit(rows, np.array([3.0, 1.0]), 1e-9)
    assert weights @ rows[chosen] == pytest.approx([3, 0])


def test_a_plateau_does_not_end_the_search():
    """Each row mends one of many equal misfits, so that the first rounds gain little."""
    rows = np.eye(600)
    chosen, weights = sparse_fit(rows, np.ones(600), 1e-9)
    assert len(chosen) == 600
    np.testing.assert_allclose(weights, 1)


def test_rows_that_hardly_lower_a_floor_are_left_out():
    rows = np.eye(2001)[:-1]
    chosen, _ = sparse_fit(rows, np.append(np.ones(2000), 1e3), 1e-9)
    assert len(chosen) < 100


def test_a_set_that_grew_too_large_drops_the_rows_that_matter_least(monkeypatch):
    monkeypatch.setattr("dolfinx_whitneygp.training.form.galerkin.sparse_fit._MOST_POINTS", 96)
    target = 0.99 ** np.arange(400)
    chosen, weights = sparse_fit(np.eye(400), target, 1e-9)
    assert sorted(chosen) == list(range(len(chosen))) and 70 < len(chosen) < 80
    np.testing.assert_allclose(weights, target[chosen])


def test_a_search_that_does_not_end_is_an_error_that_a_fit_falls_back_from(monkeypatch):
    nnls = scipy.optimize.nnls
    monkeypatch.setattr(scipy.optimize, "nnls", lambda a, b, maxiter: nnls(a, b, maxiter=1))
    with pytest.raises(ConvergenceError, match="quadrature's weights"):
        sparse_fit(np.eye(8), np.ones(8), 1e-9)
