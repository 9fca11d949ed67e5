"""Solves that do not balance are reported wherever they go, and widen the bands."""

import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest

import dolfinx_whitneygp as wgp
from cases import ENDS, fit, unit_mesh
from dolfinx_whitneygp.cli import main
from helpers import COMM


def reacting(rod, count, seed):
    """Solves of ``-u'' + s^2 u = 0``, whose reaction is in no source."""
    data, x = wgp.Dataset(rod), rod.centroids[:, 0]
    with pytest.warns(wgp.ImbalanceWarning):
        for s, left in np.random.default_rng(seed).uniform([0.3, 1], [1.5, 5], (count, 2)):
            flux = {"left": -left * s / np.tanh(s), "right": left * s / np.sinh(s)}
            inputs = {"parameters": {"s": s}, "boundary": {"left": left, "right": 0}}
            data.add(left * np.sinh(s * (1 - x)) / np.sinh(s), flux, **inputs)
    return data


def test_an_imbalance_outlives_files_and_is_in_the_bands(rod, folder, capsys):
    data, model_file = reacting(rod, 14, 0), str(folder / "model")
    worst = max(np.tanh(sample.conditions.numbers[0] / 2) ** 2 for sample in data.samples)
    data.save(data_file := str(folder / "data"))

    def call(*args):
        assert main(args) == 0
        return "".join(COMM.allgather("".join(capsys.readouterr())))

    with warnings.catch_warnings(action="default"):
        said = call("train", data_file, "-o", model_file, "--quiet")
    assert f"warning: The solves do not balance: port fluxes minus source reach {worst:.3g}" in said
    for file in (data_file, model_file):
        assert f"imbalance: {worst:.3g}" in call("info", file)
    assert "training solves do not balance" in call("validate", model_file, data_file)

    model, fresh = wgp.load(model_file, rod), reacting(rod, 60, 1)
    report = model.validate(fresh)
    assert model.info["imbalance"] == pytest.approx(worst)
    assert report.data_imbalance > 0.3 and "validation solves do not balance" in str(report)
    assert min(report.coverage.values()) >= 0.9 and max(report.width.values()) < 8, report
    assert report.imbalance < 1e-12


@pytest.mark.ranks
def test_round_off_at_equilibrium_is_no_imbalance(rod):
    data = wgp.Dataset(rod)
    with warnings.catch_warnings(action="error"):
        for drop in range(6):
            flux = {"left": -drop or 3e-12, "right": drop or 1e-12}
            u = 300 + drop * (1 - rod.centroids[:, 0])
            data.add(u, flux, boundary={"left": 300 + drop, "right": 300})
    with warnings.catch_warnings(action="error", category=wgp.ImbalanceWarning):
        model = fit(data)
    assert model.info["imbalance"] == 0 and "not balance" not in str(model.validate(data))
    assert model.predict(boundary={"left": 302.5, "right": 300}).std["left"] < 1e-9


def test_inward_totals_are_warned_of():
    space = wgp.FineSpace(unit_mesh("interval"), ports=ENDS)
    data = wgp.Dataset(space)
    for left in np.linspace(1, 2, 6):
        u = left * (1 - space.centroids[:, 0])
        data.add(u, {"left": left, "right": -left}, boundary={"left": left, "right": 0.0})
    with pytest.warns(UserWarning, match="must be outward"):
        fit(data)
