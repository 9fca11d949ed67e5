"""The same calls and defaults on the problems that users bring."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_whitneygp as wgp
from benchmarks.peers import ExpertGP
from benchmarks.problems.grid import box
from cases import (
    ENDS,
    Lagrange,
    check,
    drift,
    drift_model,
    fit,
    integral,
    largest,
    quietly,
    unit_mesh,
)
from dolfinx_whitneygp.fine.matrices import assemble_owned, component, divergence
from helpers import COMM, slow


def trained(problem, count, **options):
    model = fit(problem.dataset(problem.design(count, 0)), **options)
    return model, model.validate(problem.dataset(problem.random(30, 1)))


def assert_equilibrated(p, space, source):
    test, size = ufl.TestFunction(space.Q), max(map(abs, p.flux.values()))
    residual = assemble_owned(fem.form((divergence(p.flux_field) - source) * test * ufl.dx))
    assert largest(residual) <= 1e-10 * size
    for port, flux in p.flux.items():
        outward = component(p.flux_field, ufl.FacetNormal(space.mesh))
        assert integral(outward * space.ds(port)) == pytest.approx(flux, abs=1e-10 * size)


def curved(cell):
    """A unit mesh of second order, bent so that its ends stay at x = 0 and x = 1."""
    flat = unit_mesh(cell, 3, MPI.COMM_SELF)
    gdim = flat.geometry.dim
    element = basix.ufl.element("Lagrange", cell, 2, shape=(gdim,))
    nodes = fem.functionspace(flat, ("Lagrange", 2))
    x = nodes.tabulate_dof_coordinates()[:, :gdim]
    x[:, 1] += 0.2 * np.sin(np.pi * x[:, 0]) * (1 + x[:, 1])
    keep = slice(None) if COMM.rank == 0 else slice(0)
    return mesh.create_mesh(
        COMM, nodes.dofmap.list[keep].astype(np.int64), ufl.Mesh(element), x[keep]
    )


@pytest.mark.parametrize(
    "cell, bent",
    [("triangle", True), slow("quadrilateral", True), slow("tetrahedron", True)]
    + [slow(cell, False) for cell in ("interval", "triangle", "quadrilateral")]
    + [slow(cell, False) for cell in ("tetrahedron", "hexahedron")],
)
def test_nonlinear_law_with_a_source_on_every_cell_type(cell, bent, folder):
    space = wgp.FineSpace(curved(cell) if bent else unit_mesh(cell, 3), None, ENDS)
    problem = Lagrange(space, lambda u: 1 + u**2)
    problem.boundary, problem.source = {"left": (0.5, 1.5), "right": 0.0}, (0.0, 2.0)
    data = problem.dataset(problem.design(24, 0))
    model = fit(data)
    check(model.validate(problem.dataset(problem.random(30, 1))), field=2e-5, flux=1e-5)
    p = model.predict(boundary={"left": 1.2, "right": 0}, source=0.7)
    if not bent:  # Kirchhoff's transform gives the exact flux
        assert p.flux["right"] == pytest.approx(1.2 + 1.2**3 / 3 + 0.35, rel=1e-7)
    assert_equilibrated(p, space, 0.7)
    data.save(folder / "data.wgp")
    assert wgp.Dataset.load(folder / "data.wgp").space.complex.volume == pytest.approx(
        space.complex.volume
    )


@pytest.mark.ranks
def test_every_kind_of_port():
    ports = {
        "inlet": box(0),
        "exit": wgp.Port(box(1), kind="outflow"),
        "heater": wgp.Port(box((0.25, 0.75), 0), kind="flux"),
        "skin": wgp.Port(box((0, 1), 1), resistance=0.5),
    }
    problem = Lagrange(wgp.FineSpace(unit_mesh("triangle", 8), None, ports), outflow=(2.0, 0.0))
    problem.boundary = {"inlet": (0.0, 1.0), "heater": (-2.0, -1.0), "skin": (1.0, 2.0)}
    model, report = trained(problem, 10)
    check(report, field=1e-9, flux=1e-9)
    boundary = {"inlet": 7.0, "heater": 3.0, "skin": -4.0}
    p = model.predict(boundary=boundary)
    assert p.flux == pytest.approx(problem.solve(boundary=boundary)[1], rel=1e-9)
    assert p.flux["heater"] == 3.0 and p.std["heater"] == 0
    assert p.jacobian["heater"]["heater"] == 1
    assert_equilibrated(p, problem.space, 0.0)


def test_no_port_with_a_value():
    ports = {"in": wgp.Port(box(0), kind="flux"), "out": wgp.Port(box(1), kind="outflow")}
    problem = Lagrange(wgp.FineSpace(unit_mesh("triangle"), None, ports), outflow=(2.0, 0.0))
    problem.boundary, problem.source = {"in": (-2.0, -1.0)}, (0.0, 1.0)
    check(trained(problem, 8)[1], field=1e-9, flux=1e-9)


def test_a_single_port():
    problem = Lagrange(wgp.FineSpace(unit_mesh("triangle"), None, {"wall": box(0)}))
    problem.boundary, problem.source = {"wall": 1.0}, (1.0, 2.0)
    model, report = trained(problem, 6)
    check(report, field=1e-9, flux=1e-12)
    assert model.predict(boundary={"wall": 1}).flux == {"wall": 0}  # no source unless given
    assert_equilibrated(model.predict(boundary={"wall": 1}, source=1.5), problem.space, 1.5)


class Shaped(Lagrange):
    """A source and a Dirichlet value that both vary in space, each in two ways."""

    def __init__(self):
        super().__init__(wgp.FineSpace(unit_mesh("triangle", 6), None, ENDS))

    dimension = 4

    def at(self, unit):
        a, b, c, d = unit
        source = fem.Function(self.space.Q)
        source.interpolate(lambda x: 5 * a * np.sin(6 * x[0]) + b * x[1] ** 2)
        return {
            "boundary": {"left": lambda x: c * x[1] + d * x[1] ** 2, "right": 0.0},
            "source": source,
        }


@pytest.mark.ranks
def test_sources_and_values_that_vary_in_space(folder):
    problem = Shaped()
    data = problem.dataset(problem.design(12, 0))
    data.save(folder / "data.wgp")
    fit(wgp.Dataset.load(folder / "data.wgp", space=problem.space)).save(folder / "model.wgp")
    model = wgp.load(folder / "model.wgp", problem.space)
    check(model.validate(problem.dataset(problem.random(20, 1))), field=1e-9, flux=1e-9)
    inputs = problem.at([2, -1, 0.3, 4])
    p = model.predict(**inputs)
    assert p.flux == pytest.approx(problem.solve(**inputs)[1], rel=1e-9)
    assert_equilibrated(p, problem.space, inputs["source"])
    left = model.reduce(inputs["boundary"]["left"], port="left")
    compiled = model.compile().predict(
        boundary={"left": left, "right": 0}, source=model.reduce(inputs["source"])
    )
    assert compiled.flux == pytest.approx(p.flux, rel=1e-12)

    inputs["source"].interpolate(lambda x: 8 * np.exp(-30 * (x[0] - 0.2) ** 2))
    with pytest.warns(wgp.ExtrapolationWarning, match="never saw"):
        p = model.predict(**inputs)
    low, high = p.interval("left")
    assert low < problem.solve(**inputs)[1]["left"] < high
    assert sum(p.flux.values()) == pytest.approx(integral(inputs["source"] * ufl.dx), rel=1e-12)


def layered(space, conductivities, drop=1.0):
    """Layers of equal thickness in series, exactly: cell values and port totals."""
    resistances = np.append(0, np.cumsum(1 / np.asarray(conductivities))) / len(conductivities)
    x, flux = space.centroids[:, 0], drop / resistances[-1]
    u = drop - flux * np.interp(x, np.linspace(0, 1, len(resistances)), resistances)
    return u, {"left": -flux, "right": flux}


def layered_data(space, rows, noise=0.0):
    data, rng = wgp.Dataset(space), np.random.default_rng(len(rows))
    for row in rows:
        u, flux = layered(space, row)
        flux = {port: value + noise * rng.normal() for port, value in flux.items()}
        parameters = {f"k{i}": k for i, k in enumerate(row)}
        data.add(u, flux, parameters=parameters, boundary={"left": 1, "right": 0})
    return data


@pytest.fixture(scope="module")
def rod():
    return wgp.FineSpace(mesh.create_unit_interval(COMM, 20), None, ENDS)


@pytest.mark.slow
def test_ten_parameters_from_plain_arrays(rod):
    rows = np.random.default_rng(0).uniform(1, 2, (164, 10))
    train, test = layered_data(rod, rows[:64]), layered_data(rod, rows[64:])
    report = fit(train).validate(test)
    fluxes = np.array([sample.totals for sample in train.samples])
    peer = ExpertGP().fit(rows[:64], np.ones((64, 1)), fluxes, fluxes)
    theirs = peer.predict_flux(rows[64:], np.ones((100, 1)))[0]
    check(report, field=3e-3, flux=np.abs(theirs - report.true).sum() / np.abs(report.true).sum())


@pytest.mark.slow
def test_a_thousand_samples(rod):
    rows = np.random.default_rng(0).uniform(1, 2, (1100, 4))
    model = fit(layered_data(rod, rows[:1000]))
    check(model.validate(layered_data(rod, rows[1000:])), field=2e-6, flux=2e-6)


def test_fluxes_over_decades(rod):
    rows = 10 ** np.random.default_rng(0).uniform([-8, -8], [0, 0], (140, 2))
    rows[:, 1] = rows[:, 0] * rows[:, 1] ** 0.1
    data = []
    for part in (rows[:40], rows[40:]):
        data.append(wgp.Dataset(rod))
        for k, other in part:
            inputs = {
                "parameters": {"k": k, "ratio": other / k},
                "boundary": {"left": 1, "right": 0},
            }
            data[-1].add(*layered(rod, [k, other]), **inputs)
    model = fit(data[0])
    report = model.validate(data[1])
    assert model.info["flux_scale"] == "log"
    assert np.abs(report.predicted / report.true - 1).max() < 1e-3
    check(report, field=1e-7, flux=3e-4)
    p = quietly(model, parameters={"k": 1e-4, "ratio": 0.5}, boundary={"left": -3, "right": 0})
    assert p.flux == pytest.approx(layered(rod, [1e-4, 5e-5], -3)[1], rel=5e-5)
    with pytest.raises(ValueError, match="'k' must be positive"):
        model.predict(parameters={"k": 0, "ratio": 0.5}, boundary={"left": 1, "right": 0})


def test_noise_is_learnt_and_shows_in_the_band(rod):
    rows = np.random.default_rng(0).uniform(1, 2, (260, 2))
    with pytest.warns(wgp.ImbalanceWarning, match="imbalance of"):
        noisy = layered_data(rod, rows[:60], noise=0.02)
    report = fit(noisy).validate(layered_data(rod, rows[60:]))
    check(report, field=1e-6, flux=0.007)  # half of the noise, which is 1.4% of the flux
    assert 0.01 < np.median(np.diff(report.intervals)) / 2 / 1.96 < 0.04


@pytest.mark.slow
def test_repeats_and_inputs_that_never_vary(rod):
    rows = np.random.default_rng(0).uniform(1, 2, (60, 3))
    rows[:, 2] = 1.5
    test = layered_data(rod, rows[20:])
    plain = fit(layered_data(rod, rows[:20])).validate(test)
    wobble = np.array([1, 1, 0])
    repeats = [rows[:20], rows[:20], rows[:10] + 1e-9 * wobble, rows[:10] + 1e-4 * wobble]
    check(
        fit(layered_data(rod, np.vstack(repeats))).validate(test),
        2 * plain.field_error,
        2 * plain.flux_error["left"],
    )


@pytest.mark.slow
def test_a_linear_problem_with_several_parameters_is_found_linear():
    """The additive kernel has 1.3 times less leave-one-out error here, by overfitting alone."""
    middle = (0.25, 0.75)
    ports = {"l": box(0, middle), "r": box(1, middle), "t": box(middle, 1), "b": box(middle, 0)}
    space = wgp.FineSpace(unit_mesh("triangle", 12), None, ports)
    log_k, (x, y) = fem.Function(space.Q), space.Q.tabulate_dof_coordinates()[:, :2].T

    class Quadrants(Lagrange):
        parameters = {name: (-1.0, 1.0) for name in "uvw"}
        boundary = {"l": (0.0, 1.0), "r": 0.0, "t": (0.0, 1.0), "b": 1.0}

        def solve(self, parameters, boundary):
            log_k.x.array[:] = np.array([*parameters.values(), 0])[(x > 0.5) + 2 * (y > 0.5)]
            return super().solve(None, boundary)

    problem = Quadrants(space, lambda _: ufl.exp(log_k))
    model = fit(problem.dataset(problem.design(24, 0)))
    report = model.validate(problem.dataset([problem.at([0.3, 0.6, 0.4, t, 5]) for t in (2, 4)]))
    assert report.outside == 0 and report.field_error < 0.01


def test_a_linear_problem_scales_with_a_port_that_never_varied():
    problem, model = drift()[0], drift_model()
    inputs = {"parameters": {"speed": 0.7}, "boundary": {"left": 3.0, "top": 0.5, "right": 0.0}}
    with pytest.warns(wgp.ExtrapolationWarning, match="'left' never varied"):
        p = model.predict(**inputs)
    true = problem.dataset([inputs]).samples[0].totals
    assert list(p.flux.values()) == pytest.approx(true, rel=1e-6)


@pytest.mark.parametrize(
    "kernel, inputs, field, flux",
    [
        slow("independent", "endpoint", 2e-7, 5e-6),
        ("independent", "gradient", 2e-7, 5e-6),
        slow("shared", "endpoint", 2e-4, 1e-2),
        slow("shared", "gradient", 2e-4, 1e-2),
        slow("linear", "endpoint", 2e-7, 1e-6),
    ],
)
def test_the_papers_laws(kernel, inputs, field, flux, folder):
    problem, _, test = drift()
    fit(problem.dataset(problem.design(32, 0)), kernel=kernel, inputs=inputs).save(folder / "m.wgp")
    model = wgp.load(folder / "m.wgp", problem.space)
    check(model.validate(test), field, flux)
    point = problem.at([0.4, 0.6])
    p, moved = (
        model.predict(**point),
        [model.predict(**problem.at([0.4, 0.6 + h])) for h in (1e-3, -1e-3)],
    )
    assert p.jacobian["top"]["top"] == pytest.approx(
        (moved[0].flux["top"] - moved[1].flux["top"]) / 2e-3, rel=2e-7
    )
    assert p.std["top"] <= p.bound["top"] <= p.bound_diagonal["top"]


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["soap", "shampoo"])
def test_both_optimisers_and_the_bilevel_stage(optimizer):
    _, train, test = drift()
    options = {"basis": "network", "optimizer": optimizer, "steps": 300, "bilevel_steps": 5}
    model = fit(train, **options)
    assert len(model.history["bilevel"]) == 5
    assert model.history["refine"][-1] < 3e-4 * model.history["warm-up"][0]
    check(model.validate(test), field=1e-2, flux=5e-6)


def test_shampoo_descends(rod):
    data = wgp.Dataset(rod)
    for drop in range(1, 7):
        data.add(*layered(rod, [1, 3], drop), boundary={"left": drop, "right": 0})
    losses = fit(data, basis="network", optimizer="shampoo", steps=60).history
    assert losses["refine"][-1] < 0.1 * losses["warm-up"][0]


@pytest.mark.slow
def test_training_is_seeded_and_leaves_torch_alone():
    import torch

    before, problem = torch.random.get_rng_state(), drift()[0]
    train = problem.dataset(problem.design(8, 0))
    models = [fit(train, basis="hybrid", steps=20, seed=seed) for seed in (1, 1, 2)]
    fields = [model.predict(**problem.at([0.3, 0.3])).u.x.array for model in models]
    assert largest(fields[0] - fields[1]) == 0 < largest(fields[0] - fields[2])
    assert torch.equal(before, torch.random.get_rng_state())


@pytest.mark.slow
def test_the_transformer_is_kept_where_regression_fails():
    """A thin front that crosses the domain has no low-rank description."""
    space = wgp.FineSpace(mesh.create_unit_interval(COMM, 200), None, ENDS)
    sets = [wgp.Dataset(space), wgp.Dataset(space)]
    for data, places in zip(sets, [np.linspace(0.2, 0.8, 16), np.linspace(0.21, 0.79, 23)]):
        for place in places:
            u = 0.5 - 0.5 * np.tanh((space.centroids[:, 0] - place) / 0.01)
            inputs = {"parameters": {"place": place}, "boundary": {"left": 1, "right": 0}}
            data.add(u, {"left": -1 / place, "right": 1 / place}, **inputs)
    model, plain = fit(sets[0], steps=600), fit(sets[0], basis="regression")
    assert model.info["basis"] != "regression"
    assert model.validate(sets[1]).field_error < plain.validate(sets[1]).field_error / 3


@pytest.mark.ranks
def test_ranks_without_cells_or_boundary():
    """With more than one rank here, some have no cells at all."""

    def all_on_first(comm, ranks, types, cells):
        return dolfinx.graph.adjacencylist(np.zeros((len(cells[0]) // 2, 1), np.int32))._cpp_object

    space = wgp.FineSpace(mesh.create_unit_interval(COMM, 20, partitioner=all_on_first), None, ENDS)
    assert len(space.volumes) == (20 if COMM.rank == 0 else 0)
    rows = np.random.default_rng(0).uniform(1, 2, (30, 2))
    for options in ({}, {"basis": "hybrid", "steps": 20, "bilevel_steps": 2}):
        model = fit(layered_data(space, rows[:20]), **options)
        report = model.validate(layered_data(space, rows[20:]))
        check(report, field=5e-3 if options else 1e-3, flux=5e-4)
    p = model.predict(parameters={"k0": 1.5, "k1": 1.5}, boundary={"left": 1, "right": 0})
    assert_equilibrated(p, space, 0.0)
    assert (report.plot() is None) == (COMM.rank > 0)


@pytest.mark.slow
def test_a_weak_port_does_not_spoil_the_strong_ones(monkeypatch):
    """The weak port alone depends on three more parameters."""
    ports = ENDS | {"leak": box((0.25, 0.75), 1)}
    space = wgp.FineSpace(unit_mesh("triangle"), None, ports)
    rows, sets = np.random.default_rng(0).uniform(1, 2, (130, 4)), []
    for part in (rows[:30], rows[30:]):
        sets.append(wgp.Dataset(space))
        for a, *others in part:
            strong, leak = np.exp(np.sin(3 * a)), 1e-4 * np.prod(others) / np.sum(others)
            inputs = {"parameters": dict(zip("abcd", (a, *others)))}
            inputs["boundary"] = {"left": 1, "right": 0, "leak": 0}
            flux = {"left": -strong - leak, "right": strong, "leak": leak}
            sets[-1].add(1 - space.centroids[:, 0], flux, **inputs)
    model = fit(sets[0])
    report = model.validate(sets[1])
    check(report, field=1e-9, flux=1e-3)
    monkeypatch.setattr("dolfinx_whitneygp.training.partitions.law.select._WEAK", 0)
    assert report.flux_error["right"] < fit(sets[0]).validate(sets[1]).flux_error["right"] / 5
    p = model.predict(**inputs)
    assert p.std["leak"] <= p.bound["leak"] < 1e-4


def test_a_stale_solve_is_pointed_out():
    problem = drift()[0]
    data = problem.dataset(problem.design(24, 0))
    data.add(*problem.solve(**problem.at([0.1, 0.9])), **problem.at([0.75, 0.5]))
    with pytest.warns(UserWarning, match="solve at {'speed': 1.0, .* is far from"):
        fit(data, basis="regression")
