"""The transformer, its band, and when a fit tries it."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import torch
from dolfinx import fem, mesh
from torch.nn import functional

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import Wall
from cases import ENDS, Drift, drift, fit, largest, quietly
from dolfinx_whitneygp.coarse.transformer import LAYERS, Transformer, initial_weights
from dolfinx_whitneygp.training.partitions.network import stages
from helpers import COMM


def test_it_is_cross_attention_from_cells_to_tokens():
    rng = np.random.default_rng(0)
    weights = {k: rng.normal(size=v.shape) / 4 for k, v in initial_weights(rng, 3, 2, 5).items()}
    z, cells = torch.tensor(rng.normal(size=2)), torch.tensor(rng.normal(size=(7, 3)))

    def layer(name, x):
        return x @ torch.tensor(weights[name][:, :-1].T) + torch.tensor(weights[name][:, -1])

    tokens = layer("token", functional.silu(layer("embed", z))).reshape(4, -1)
    query = layer("query", cells) + layer("shift", z)
    parts = query, layer("key", tokens), layer("value", tokens)
    heads = functional.scaled_dot_product_attention(
        *(part.reshape(len(part), 2, -1).transpose(0, 1) for part in parts)
    )
    bias = torch.tensor(weights["merge"][:, -1])  # each head brings one
    hidden = functional.silu(query + layer("merge", heads.transpose(0, 1).flatten(1)) + bias)
    for i in range(LAYERS - 1):
        hidden = functional.silu(layer(f"layer{i}", hidden))
    W = Transformer(weights)(z, cells).detach().numpy()
    assert W == pytest.approx(layer("head", hidden).softmax(1).numpy().T, abs=1e-13)
    assert W.std(1).min() > 1e-4


def fronts(space, places):
    data = wgp.Dataset(space)
    for place in places:
        u = 0.5 - 0.5 * np.tanh((space.centroids[:, 0] - place) / 0.01)
        inputs = {"parameters": {"place": place}, "boundary": {"left": 1, "right": 0}}
        data.add(u, {"left": -1 / place, "right": 1 / place}, **inputs)
    return data


class Tried(Exception):
    """The fit began to train a network."""


@pytest.fixture
def no_training(monkeypatch):
    def refuse(*_):
        raise Tried

    monkeypatch.setattr(stages, "NetworkFit", refuse)


@pytest.mark.parametrize("element", [("DG", 0), pytest.param(("P", 1), marks=pytest.mark.slow)])
def test_noise_on_cells_or_nodes_starts_no_trial(element, no_training):
    space = wgp.FineSpace(mesh.create_unit_square(COMM, 16, 16), None, ENDS)
    u, data = fem.Function(fem.functionspace(space.mesh, element)), wgp.Dataset(space)
    rng, x = np.random.default_rng(COMM.rank), u.function_space.tabulate_dof_coordinates()[:, 0]
    for a in np.linspace(1, 2, 12):
        u.x.array[:] = 1 - np.abs(x) ** a + 0.02 * rng.normal(size=len(x))
        u.x.scatter_forward()
        data.add(u, {"left": -a, "right": a}, parameters={"a": a}, boundary={"left": 1, "right": 0})
    info = fit(data).info
    assert info["basis"] == "regression" and info["held_out_field_error"] > 1e-2


def test_a_front_starts_one_even_if_no_cell_resolves_it(no_training):
    space = wgp.FineSpace(mesh.create_unit_interval(COMM, 24), None, ENDS)
    with pytest.raises(Tried):
        fit(fronts(space, np.linspace(0.2, 0.8, 12)))


@pytest.mark.slow
def test_a_network_far_behind_its_rival_is_given_up_early(monkeypatch):
    monkeypatch.setattr(stages, "is_promising", lambda *_: True)
    model = fit(drift()[1], steps=400)
    assert model.info["basis"] == "regression" and len(model.history["warm-up"]) == 40


@pytest.mark.slow
def test_the_band_follows_the_front():
    space = wgp.FineSpace(mesh.create_unit_interval(COMM, 200), None, ENDS)
    model, x = fit(fronts(space, np.linspace(0.2, 0.8, 16)), steps=500), space.centroids[:, 0]
    assert model.info["basis"] == "network"
    within, boundary = [], {"left": 1, "right": 0}
    for place in [*np.linspace(0.21, 0.79, 23), 0.15, 0.85]:
        p = quietly(model, parameters={"place": place}, boundary=boundary)
        miss = np.abs(p.u.x.array[: len(x)] - fronts(space, [place]).samples[0].u)
        within += [*(miss < 1.96 * p.u_std.x.array[: len(x)])[np.abs(x - place) < 0.02]]
    assert np.mean(COMM.allreduce(within)) >= 0.9


@pytest.mark.slow
def test_the_band_follows_the_drives():
    problem, train, _ = drift()
    model = fit(train, basis="network", steps=200)
    far = problem.dataset([problem.at([speed, 30.0]) for speed in np.linspace(0.1, 0.9, 6)])
    assert model.validate(far).field_coverage >= 0.85


@pytest.mark.slow
def test_where_the_form_cannot_hold_a_front_the_network_does():
    problem = Wall(COMM, 48)
    points, test = problem.design(16, 0), problem.dataset(problem.random(8, 1))
    model = fit(problem.recorded(points), steps=400)
    assert (model.info["circuit"], model.info["basis"]) == ("data", "network")
    assert model.validate(test).field_error < model.info["form"]["held_out_field_error"] / 5


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize("basis", ["network", "hybrid"])
def test_one_seed_gives_one_network_whatever_the_solvers_round_off(basis):
    problem, rng, weights = Drift(), np.random.default_rng(0), []
    data = problem.dataset(problem.design(8, 0))
    for _ in range(2):
        model = fit(data, basis=basis, steps=30)
        weights.append(model.trained.fields.basis.parts.network.weights["head"])
        for sample in data.samples:
            sample.u = sample.u * (1 + 1e-15 * rng.normal(size=len(sample.u)))
            sample.totals = sample.totals * (1 + 1e-15)
    assert largest(weights[0]) > 0 == largest(weights[0] - weights[1])
