"""Each solve on its own mesh, against exact solutions on rectangles and intervals."""

import contextlib
import functools
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.stats import qmc

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import Wall
from cases import fit, integral, largest, quietly
from dolfinx_whitneygp.circuit.terms.diffusion import Loads
from dolfinx_whitneygp.cli import main
from helpers import COMM, serial


def plate(length, height=1.0, n=6, cell="triangle", order=("left", "right")):
    """A rectangle with a port at each end."""
    corners = [(0.0, 0.0), (length, height)]
    domain = mesh.create_rectangle(COMM, corners, (2 * n, n), mesh.CellType[cell])
    ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > length - 1e-9}
    return wgp.FineSpace(domain, ports={name: ends[name] for name in order})


def inputs(length, height, left, source):
    parameters = {"length": length, "height": height}
    return {"parameters": parameters, "boundary": {"left": left, "right": 0.0}, "source": source}


def exact(space, length, height, left, source):
    """The field and the fluxes of -u'' = source."""
    x = space.centroids[:, 0]
    through, half = left * height / length, source * length * height / 2
    u = left * (1 - x / length) + source * x * (length - x) / 2
    return u, {"left": half - through, "right": half + through}


def add(data, row, **options):
    space = plate(*row[:2], **options)
    data.add(*exact(space, *row), **inputs(*row), space=space)


def dataset(unit):
    data = wgp.Dataset(plate(1.0))
    for i, row in enumerate([1, 0.5, 1, 0] + unit * [1, 0.5, 1, 2]):
        cell, order = ("triangle", "quadrilateral")[i % 2], ("left", "right")[:: 1 - i % 3 % 2 * 2]
        add(data, row, n=5 + i % 3, cell=cell, order=order)
    return data


@functools.cache
def trained():
    data = dataset(qmc.Sobol(4, rng=0).random(32)[:24])
    return data, fit(data, steps=300)


ROW = 1.4, 0.8, 1.5, 1.0


@pytest.mark.slow
def test_new_meshes_and_drives_far_beyond_training(folder):
    model, rng = trained()[1], np.random.default_rng(1)
    assert model.info["meshes"] == 24 and model.info["basis"] == "network"
    for unit in (rng.random((10, 4)), rng.random((6, 4)) * [1, 1, 8, 8]):
        report = model.validate(dataset(unit))
        assert report.field_error < 1e-2 and max(report.flux_error.values()) < 5e-3, report
        assert report.imbalance < 1e-13 and report.outside == 0
        assert min(report.field_coverage, *report.coverage.values()) >= 0.9, report
    report.plot(folder / "report.png")


@pytest.mark.slow
def test_a_query_on_its_own_mesh():
    model, space = trained()[1], plate(*ROW[:2], n=8, order=("right", "left"))
    p, (u, flux) = model.predict(**inputs(*ROW), space=space), exact(space, *ROW)
    assert p.u.function_space is space.Q and not p.outside
    assert largest(p.u.x.array[: len(u)] - u) < 0.03
    assert p.flux == pytest.approx(flux, abs=1e-3)
    assert sum(p.flux.values()) == pytest.approx(1.4 * 0.8, rel=1e-13)
    normal = ufl.dot(p.flux_field, ufl.FacetNormal(space.mesh))
    assert integral(normal * space.ds("right")) == pytest.approx(p.flux["right"], rel=1e-10)
    W = np.array([w.x.array for w in model.partitions(**inputs(*ROW), space=space)])
    assert largest(W.sum(0) - 1) < 1e-14 and np.all(W >= 0)


@pytest.mark.slow
def test_the_circuit_has_derivatives_by_the_shape():
    p, (length, height, left, source) = trained()[1].compile().predict(**inputs(*ROW)), ROW
    slopes = p.jacobian["right"]
    assert slopes["length"] == pytest.approx(height * (source / 2 - left / length**2), abs=0.02)
    assert slopes["height"] == pytest.approx(source * length / 2 + left / length, rel=0.01)
    assert slopes["length"] + p.jacobian["left"]["length"] == pytest.approx(height, rel=1e-3)
    assert sum(p.flux.values()) == pytest.approx(p.source, rel=1e-13)
    assert p.source == pytest.approx(length * height, rel=5e-5)


@pytest.mark.slow
def test_the_loads_conserve_the_source_of_any_volume_by_themselves():
    """Fluxes are projected onto balance in the end, which would hide a fault here."""
    equations = trained()[1].compile().engine.equations
    at = equations.at_rest(np.array([1.9, 0.9, 1.5, 0.0, 2.0]), np.zeros(equations.layout.states))
    currents = equations.term(Loads).currents(at)
    assert currents.source == pytest.approx(1.9 * 0.9 * 2.0, rel=1e-3)
    assert currents.states.sum() + currents.ports.sum() == pytest.approx(-currents.source, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("side", [0, 1])
def test_the_band_grows_with_a_mesh_that_is_off_its_parameters(side):
    model, widths = trained()[1], []
    for share in (0, 0.002, 0.005, 0.01, 0.02, 0.04):
        row = np.array(ROW)
        row[side] *= 1 + share
        space = plate(*row[:2])
        p = quietly(model, **inputs(*ROW), space=space)
        low, high = p.interval("right")
        assert low < exact(space, *row)[1]["right"] < high
        assert not p.outside or share > 0.02
        widths.append((high - low) / 2 / p.flux["right"])
    assert np.all(np.diff(widths) > 0) and widths[3] < 0.03


@pytest.mark.slow
def test_the_band_has_a_mismatch_that_no_parameter_explains():
    """A taper of 2% adds a resistance of 1%, to first order."""
    space = plate(1.4, 0.8)
    x = space.mesh.geometry.x
    x[:, 1] *= 1 - 0.02 * x[:, 0] / 1.4
    space = wgp.FineSpace(space.mesh, ports=space.ports)
    low, high = quietly(trained()[1], **inputs(1.4, 0.8, 1.5, 0.0), space=space).interval("right")
    assert 0.8 < low / (1.5 * 0.8 / 1.4) < 0.99 and high > 1.5 * 0.8 / 1.4


@pytest.mark.slow
def test_what_a_model_of_shapes_cannot_answer():
    model = trained()[1]
    with pytest.raises(ValueError, match="pass space="):
        _ = model.predict(**inputs(*ROW)).u
    with pytest.warns(wgp.ExtrapolationWarning, match="not the shape of these parameters"):
        p = model.predict(**inputs(*ROW), space=plate(1.9, 0.8))
    low, high = p.interval("right")
    assert p.outside and low < exact(plate(1.9), 1.9, *ROW[1:])[1]["right"] < high
    with pytest.warns(wgp.ExtrapolationWarning, match="cells are not of the size"):
        model.predict(**inputs(*ROW), space=plate(1.4, 0.8, n=24))
    with pytest.raises(ValueError, match="ports"):
        model.predict(**inputs(*ROW), space=plate(1.4, 0.8, order=["left"]))
    with pytest.raises(ValueError, match="must be one number"):
        model.predict(**inputs(*ROW) | {"source": lambda x: x[0]}, space=plate(1.4, 0.8))


@pytest.mark.slow
@pytest.mark.ranks
def test_files_hold_the_meshes_and_the_model(folder):
    data = dataset(qmc.Sobol(4, rng=0).random(8))
    data.save(folder / "data")
    loaded = wgp.Dataset.load(folder / "data", COMM)
    add(loaded, ROW)
    model = fit(loaded, steps=10)
    model.save(folder / "model")
    again, space = wgp.load(folder / "model", plate(7.0, n=2)), plate(*ROW[:2])
    a, b = (m.predict(**inputs(*ROW), space=space) for m in (model, again))
    assert a.flux == b.flux and largest(a.u.x.array - b.u.x.array) == 0
    assert largest(a.u_std.x.array - b.u_std.x.array) == 0
    first, second = again.validate(data), again.validate(loaded)
    assert first.field_errors == pytest.approx(second.field_errors[:8], rel=1e-9)
    assert np.abs(loaded.imbalance).max() < 1e-13
    second.plot(folder / "report.png")  # on a mesh from the file


@serial
def test_the_command_line_counts_the_meshes(folder, capfd):
    dataset(qmc.Sobol(4, rng=0).random(2)).save(folder / "data")
    assert main(["info", str(folder / "data")]) == 0
    assert "on 2 meshes" in capfd.readouterr().out


@pytest.mark.slow
def test_a_hundred_meshes_keep_no_communicators():
    def spare():
        """How many communicators MPI still gives, up to a limit that MPICH's is under."""
        made = []
        with contextlib.suppress(MPI.Exception):
            while len(made) < 4096:
                made.append(MPI.COMM_SELF.Dup())
        for comm in made:
            comm.Free()
        return len(made)

    data = dataset(qmc.Sobol(4, rng=0).random(2))
    if (before := spare()) == 4096:
        pytest.skip("this MPI has too many communicators to count")
    for length in np.linspace(1, 2, 100):
        add(data, (length, *ROW[1:]), n=2)
    assert len({sample.shape for sample in data.samples}) == 102
    assert before - spare() < 20


def test_earlier_solves_keep_their_mesh_and_errors_lose_nothing():
    data, first = wgp.Dataset(space := plate(1.0)), (1.0, 1.0, 1.0, 1.0)
    data.add(*exact(space, *first), **inputs(*first))
    u, flux = exact(other := plate(*ROW[:2]), *ROW)
    line = wgp.FineSpace(mesh.create_unit_interval(COMM, 8), ports={"left": lambda x: x[0] < 0.01})
    for bad, error, words in [
        ({"space": line}, ValueError, "dimension 1"),
        ({"space": plate(1.4, order=["left"])}, ValueError, "same ports"),
        ({"space": other.mesh}, TypeError, "FineSpace"),
        ({"source": lambda x: x[0]}, ValueError, "must be one number"),
    ]:
        with pytest.raises(error, match=words):
            data.add(u, flux, **inputs(*ROW) | {"space": other} | bad)
        assert len(data) == 1 and not data.shaped
    with warnings.catch_warnings(action="error"):
        add(data, ROW)
    assert [sample.shape.volume for sample in data.samples] == pytest.approx([1.0, 1.4 * 0.8])
    other.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="nodes were moved"):
        data.add(u, flux, **inputs(*ROW), space=other)


def test_shapes_refuse_physics_runs_and_other_bases():
    wall = Wall(COMM, 4)
    data, point = wgp.Dataset(wall.space, physics=wall.physics), wall.at([0.5] * 3)
    with pytest.raises(ValueError, match="shapes .* with physics"):
        data.add(*wall.solve(**point), **point, space=plate(1.0))

    data = dataset(qmc.Sobol(4, rng=0).random(8))
    with pytest.raises(ValueError, match="shapes .* with runs in time"):
        data.trajectory(0.0, 1.0)
    with pytest.raises(ValueError, match="several meshes"):
        fit(data, basis="regression")

    data = wgp.Dataset(space := plate(1.0))
    data.trajectory(0.0, 1.0).add(1.0, *exact(space, 1, 1, 1, 0), **inputs(1, 1, 1, 0))
    with pytest.raises(ValueError, match="shapes .* with runs in time"):
        add(data, ROW)


def test_a_model_of_one_mesh_refuses_another():
    data = wgp.Dataset(space := plate(1.0))
    for left in (1.0, 2.0, 3.0, 4.0):
        u, flux = exact(space, 1, 1, left, 0)
        data.add(u, flux, boundary={"left": left, "right": 0}, space=space)
    model, boundary = fit(data), {"left": 2.5, "right": 0}
    assert isinstance(model.predict(boundary=boundary, space=space).u, fem.Function)
    with pytest.raises(ValueError, match="trained on one mesh"):
        model.predict(boundary=boundary, space=plate(2.0))


def test_moved_nodes_need_a_new_space():
    space = plate(1.0)
    data = wgp.Dataset(space)
    space.mesh.geometry.x[:, 0] *= 1.2
    with pytest.raises(ValueError, match="nodes were moved"):
        data.add(*exact(space, 1.2, 1, 1, 0), **inputs(1.2, 1, 1, 0))


@pytest.mark.slow
@pytest.mark.ranks
def test_adapt_chooses_shapes():
    def solver(parameters, boundary):
        space = plate(parameters["length"], parameters["height"])
        u, flux = exact(space, **parameters, left=boundary["left"], source=0.0)
        return u, flux, {"area": parameters["length"] * parameters["height"]}, space

    data, ranges = wgp.Dataset(plate(1.0)), {"length": (1, 2), "height": (0.5, 1)}
    given = {"parameters": ranges, "boundary": {"left": 1.0, "right": 0.0}, "progress": False}
    model = wgp.adapt(data, solver, **given, tolerance=1e-2, budget=20, steps=200)
    assert model.history["band"][-1] < 1e-2 and model.info["meshes"] == len(data) < 20
    p = model.predict(**inputs(1.4, 0.8, 1.0, None), space=(space := plate(1.4, 0.8)))
    u, flux = exact(space, 1.4, 0.8, 1.0, 0.0)
    assert p.flux == pytest.approx(flux, rel=3e-3) and p.outputs["area"] == pytest.approx(
        1.12, 3e-3
    )
    assert largest(p.u.x.array[: len(u)] - u) < 0.01
