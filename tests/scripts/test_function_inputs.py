"""Functions and the mesh's nodes as inputs, from `record` to files and the command line."""

import csv
import io

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scripts.plates import Plate, quiet, reaction, solver, trained

import dolfinx_whitneygp as wgp
from benchmarks.problems.grid import box
from cases import fit, integral, largest
from dolfinx_whitneygp.cli import main
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM, slow

pytestmark = pytest.mark.ranks
KINDS = ["plain", slow("log-normal"), "moving"]


def asked(kind, seed=1):
    """The plate at a new solve, and the model's answer to it."""
    plate, _, model = trained(kind)
    plate.draw(np.random.default_rng(seed))
    return plate, model, model.predict(**plate.query)


def reduced(model, query):
    return {
        group: {k: v if v == 0.0 else model.reduce(v, name=k) for k, v in inputs.items()}
        for group, inputs in query.items()
    }


@pytest.mark.parametrize("kind", KINDS)
def test_new_functions_give_the_solver_s_answer(kind):
    plate, model, p = asked(kind)
    assert model.info["circuit"] == "form" and not p.outside
    assert plate.error(p) < 1e-4
    assert p.flux["inlet"] == pytest.approx(reaction(plate.F, plate.bcs[0]), rel=1e-6)
    assert p.source == pytest.approx(integral(plate.f * ufl.dx), rel=1e-9)
    assert sum(p.flux.values()) == pytest.approx(p.source, abs=1e-12)
    assert p.outputs["integral"] == pytest.approx(integral(plate.integral), rel=1e-7)
    through = ufl.dot(p.flux_field, ufl.FacetNormal(plate.mesh)) * model.space.ds("outlet")
    assert integral(through) == pytest.approx(p.flux["outlet"], rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_bands_cover_new_functions(kind):
    plate, _, model = trained(kind)
    report = model.validate(plate.recorded(40, seed=2))
    assert min(*report.coverage.values(), report.field_coverage) >= 0.9, report
    assert report.outside <= 4, report
    assert report.field_error < 1e-10 or max(report.width.values()) < 50, report


def test_only_modes_are_kept_and_only_where_they_matter():
    _, data, model = trained()
    shapes = {s.space.facts.name: s.store.modes.shape for s in data.snapshots}
    assert shapes["k"][0] == shapes["inlet"][0] == 2 and shapes["f"][0] < 16
    assert shapes["inlet"][1] <= 13
    assert not model.info["quadrature_points"]


@pytest.mark.slow
def test_a_log_normal_coefficient_is_held_by_its_logarithm():
    plate, model, _ = asked("log-normal")
    assert len(model.reduce(plate.k, name="k")) == 3
    assert len(trained("log-normal")[1].snapshots[0].store.modes) == 2
    plate.k.x.array[:1] = 0 if COMM.rank == 0 else plate.k.x.array[:1]
    with pytest.raises(ValueError, match="'k' must be positive"):
        model.predict(**plate.query)


@pytest.mark.parametrize("name", ["k", "f", "u_D"])
@pytest.mark.parametrize("size", [1e-8, 1e-4, 0.3])
def test_a_rough_function_is_covered_and_if_it_matters_flagged(name, size):
    plate, model, _ = asked("plain")
    function = getattr(plate, name)
    x = function.function_space.tabulate_dof_coordinates().T
    function.x.array[:] *= 1 + size * np.sin(11 * x[0] + 1) * np.cos(9 * x[1])
    plate.solve()
    with quiet():
        p = model.predict(**plate.query)
    assert p.outside == (size > 1e-6)
    low, high = p.interval("inlet")
    assert low < reaction(plate.F, plate.bcs[0]) < high
    low, high = p.interval("integral")
    assert low < integral(plate.integral) < high


@pytest.mark.parametrize("value", [-0.1, 0.0, 1e-3])
def test_a_coefficient_that_turns_negative_or_tiny_is_flagged(value):
    plate, model, usual = asked("plain")
    plate.k.interpolate(lambda x: np.where(x[1] < 0.5, value, 1.0))  # within the modes
    with quiet():
        p = model.predict(**plate.query)
    assert any("'k' has a shape, a sign" in warning for warning in p.warnings)
    assert p.outside and p.std["inlet"] > 0.5 * abs(usual.flux["inlet"])


def test_a_function_that_never_varied_is_flagged_at_any_change():
    plate = Plate(n=4)
    data, rng = wgp.Dataset(physics=plate.physics), np.random.default_rng(0)
    for _ in range(12):
        plate.draw(rng)
        plate.f.x.array[:] = 0
        plate.solve()
        data.record()
    model = fit(data)
    assert not model.predict(**plate.query).outside
    plate.f.x.array[:] = 1e-6  # which may be a large load, in some units
    with quiet():
        assert model.predict(**plate.query).outside


def test_a_coefficient_with_a_large_offset_has_its_rest_measured_against_what_varies():
    plate = Plate(n=4)
    v = ufl.TestFunction(plate.V)
    F = ((plate.k - 1e4) * ufl.dot(ufl.grad(plate.u), ufl.grad(v)) - plate.f * v) * ufl.dx
    problem = solver(F, plate.u, plate.bcs)
    data = wgp.Dataset(physics=wgp.Physics(F, plate.u, plate.bcs, **plate.query))
    rng = np.random.default_rng(0)
    for _ in range(24):
        plate.draw(rng)
        plate.k.x.array[:] += 1e4
        problem.solve()
        data.record()
    model = fit(data)
    plate.k.interpolate(lambda x: 1e4 + np.where(x[0] < 0.5, 0.6, 1.4))
    problem.solve()
    with quiet():
        p = model.predict(**plate.query)
    low, high = p.interval("inlet")
    assert p.outside and low < reaction(F, plate.bcs[0]) < high


@pytest.mark.parametrize("kind", ["plain", "moving"])
def test_a_circuit_and_the_command_line_take_what_reduce_gives(kind, folder, capsys):
    plate, model, p = asked(kind)
    query = reduced(model, plate.query)
    circuit = model.compile()
    assert circuit.predict(**query).flux == p.flux and model.predict(**query).std == p.std
    batch = query | {"parameters": {k: np.tile(v, (3, 1)) for k, v in query["parameters"].items()}}
    assert circuit.predict(**batch).flux["inlet"] == pytest.approx([p.flux["inlet"]] * 3)
    with pytest.raises(TypeError, match="model.reduce"):
        circuit.predict(**plate.query)
    with pytest.raises(TypeError, match="this float is not.*model.reduce"):
        circuit.predict(**query | {"boundary": {"inlet": 1.0, "outlet": 0.0}})

    model.save(folder / "model")
    vectors = query["parameters"] | {"inlet": query["boundary"]["inlet"]}
    row = {f"{name}[{i}]": v for name, vector in vectors.items() for i, v in enumerate(vector)}
    text = ",".join(row) + "\n" + ",".join(map(str, row.values())) + "\n"
    on_root(COMM, lambda: (folder / "in.csv").write_text(text))
    assert main(f"predict {folder}/model {folder}/in.csv".split()) == 0
    (found,) = csv.DictReader(io.StringIO(COMM.bcast(capsys.readouterr().out)))
    assert float(found["flux_inlet"]) == pytest.approx(p.flux["inlet"], rel=1e-9)
    assert main(f"info {folder}/model".split()) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_files_hold_the_functions(kind, folder):
    plate, model, p = asked(kind)
    data = trained(kind)[1]
    moved = plate.mesh.geometry.x.copy()
    model.save(folder / "model")
    data.save(folder / "data")
    assert np.array_equal(plate.mesh.geometry.x, moved)
    again = wgp.load(folder / "model", data.space).predict(**plate.query)
    assert again.flux == pytest.approx(p.flux, rel=1e-12) and plate.error(again) < 1e-4

    more = wgp.Dataset.load(folder / "data", physics=plate.physics)
    more.record()
    assert len(more) == len(data) + 1
    assert model.validate(more).field_error < 5e-6

    # A new script has its own mesh and Functions, on one rank.
    other = Plate(MPI.COMM_SELF, kind == "log-normal", kind == "moving")
    loaded = wgp.load(folder / "model", other.mesh)
    other.draw(np.random.default_rng(1))
    assert loaded.predict(**other.query).flux == pytest.approx(p.flux, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "moving"])
def test_a_saved_dataset_trains_alike_on_any_ranks(kind, folder):
    plate, model, p = asked(kind)
    trained(kind)[1].save(folder / "data")
    alone = fit(wgp.Dataset.load(folder / "data", MPI.COMM_SELF))
    q = alone.compile().predict(**reduced(model, plate.query))
    assert q.flux == pytest.approx(p.flux, rel=1e-9 if kind == "plain" else 1e-5)
    assert q.std == pytest.approx(p.std, rel=1e-2 if kind == "plain" else 1.0)


def test_an_inverted_cell_is_an_error_and_nothing_is_lost():
    plate, model, _ = asked("moving")
    data = plate.recorded(1)
    nodes = plate.mesh.geometry.x
    nodes[np.all(np.isclose(plate.square[:, :2], 0.5), axis=1), 1] += 0.2
    for call in (data.record, lambda: model.predict(**plate.query)):
        with pytest.raises(ValueError, match="'shape' invert or flatten"):
            call()
    assert len(data) == len(data.snapshots[0]) == 1


def test_rough_nodes_are_flagged_and_the_query_s_nodes_are_written(folder):
    plate, model, p = asked("moving")
    longest = largest(plate.mesh.geometry.x[:, 0])
    plate.mesh.geometry.x[:, 1] += 0.004 * np.sin(40 * plate.square[:, 0])
    with pytest.warns(wgp.ExtrapolationWarning, match="'shape' has a shape"):
        model.predict(**plate.query)
    plate.mesh.geometry.x[:] = plate.square
    p.write(folder / "fields.xdmf")
    written = wgp.read_mesh(folder / "fields.xdmf", COMM).mesh
    assert largest(written.geometry.x[:, 0]) == pytest.approx(longest)


def test_what_cannot_take_a_function_or_moved_nodes_says_so(folder):
    plate, data, model = trained("moving")
    plate.draw(np.random.default_rng(1))
    with pytest.raises(TypeError, match="total on the moved mesh"):
        data.add(plate.u, fem.Function(data.space.V), **plate.query)
    with pytest.raises(TypeError, match="leave source out"):
        data.add(plate.u, {"inlet": 1.0, "outlet": -1.0}, source=1.0, **plate.query)

    plate, data, model = trained()
    with pytest.raises(ValueError, match="shapes only the Surrogate knows"):
        wgp.CoupledProblem(plate.F, plate.u, model.compile(), {"inlet": ufl.ds(plate.mesh)})
    data.save(folder / "data")
    nodal = fem.Function(plate.V)
    query = plate.query | {"parameters": {"k": nodal, "f": plate.f}}
    other = wgp.Physics(ufl.replace(plate.F, {plate.k: nodal}), plate.u, plate.bcs, **query)
    with pytest.raises((TypeError, ValueError), match="'k' is a Function in"):
        wgp.Dataset.load(folder / "data", physics=other)


@pytest.mark.slow
def test_a_checkpoint_knows_its_functions_again_after_round_off(folder):
    plate = trained()[0]
    first = fit(plate.recorded(32), checkpoint=folder / "checkpoint")
    plate.recorded(32).save(folder / "data")
    again = fit(wgp.Dataset.load(folder / "data"), checkpoint=folder / "checkpoint")
    assert again.info["circuit"] == first.info["circuit"] == "form"
    with pytest.raises(ValueError, match="checkpoint"):
        fit(plate.recorded(32, seed=1), checkpoint=folder / "checkpoint")


def test_bad_functions_are_named():
    plate, model, _ = asked("plain")
    elsewhere = Plate(n=3)

    def predict(**changes):
        model.predict(**plate.query | {"parameters": plate.query["parameters"] | changes})

    broken = plate.f.copy()
    broken.x.array[:] = np.nan
    for changes, words in [
        ({"k": plate.f}, "'k' is a Function in.*Interpolate it"),
        ({"k": elsewhere.k}, "'k' is a Function on another mesh"),
        ({"k": 2.0}, "'k' must be a Function"),
        ({"k": np.ones(100)}, "'k' must be 3 numbers.*model.reduce"),
        ({"f": broken}, "'f' has NaN"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            predict(**changes)
    with pytest.raises(ValueError, match="Unknown name 'kk'"):
        model.reduce(plate.k, name="kk")
    with pytest.raises(ValueError, match="adapt chooses numbers"):
        wgp.adapt(trained()[1], lambda **_: None, boundary={"outlet": (0, 1)})
    for parameters, words in [
        ({"spare": plate.k.copy()}, "never use its Function"),
        ({"u": plate.u}, "is the unknown"),
        ({"k": plate.k, "again": plate.k}, "Declare it once"),
        ({"shape": elsewhere.mesh.geometry}, "geometry of u's mesh"),
    ]:
        with pytest.raises(ValueError, match=words):
            wgp.Physics(plate.F, plate.u, plate.bcs, parameters=parameters)


@pytest.mark.slow
def test_solves_are_added_with_their_functions_and_the_data_alone_still_answer():
    plate = trained()[0]
    data, rng = wgp.Dataset(physics=plate.physics), np.random.default_rng(0)
    for _ in range(32):
        plate.draw(rng)
        flux = {name: reaction(plate.F, bc) for name, bc in zip(data.space.ports, plate.bcs)}
        k, f, u_D, u = (each.copy() for each in (plate.k, plate.f, plate.u_D, plate.u))
        plate.draw(rng)
        data.add(u, flux, parameters={"k": k, "f": f}, boundary={"inlet": u_D, "outlet": 0})
    assert np.abs(data.imbalance).max() < 1e-10
    plate.draw(np.random.default_rng(1))
    assert plate.error(fit(data).predict(**plate.query)) < 1e-7
    assert plate.error(fit(data, basis="regression").predict(**plate.query)) < 0.01


@pytest.mark.slow
def test_functions_may_change_in_time(folder):
    domain = mesh.create_unit_interval(COMM, 40)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, old, f, k, v = *(fem.Function(V) for _ in range(4)), ufl.TestFunction(V)
    F = ((u - old) / 0.02 * v + k * u.dx(0) * v.dx(0) - f * v) * ufl.dx
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, box(0)), V)]
    problem = solver(F, u, bcs)
    physics = wgp.Physics(F, u, bcs, parameters={"f": f, "k": k}, previous=old, step=0.02)
    data, times = wgp.Dataset(physics=physics), 0.02 * np.arange(21)

    def march(slope, speed, each):
        u.x.array[:] = old.x.array[:] = 0
        k.interpolate(lambda x: 1 + slope * x[0])
        run = data.trajectory(0.0)
        for t in times[1:]:
            f.interpolate(lambda x, t=t: np.exp(-10 * (x[0] - 0.5 - 0.3 * np.sin(speed * t)) ** 2))
            problem.solve()
            each(run, t)
            old.x.array[:] = u.x.array

    for slope, speed in [(0, 10), (2, 25), (1, -15), (0.5, 40), (1.5, -30)]:
        march(slope, speed, lambda run, t: run.record(t))
    data.save(folder / "runs")
    model = fit(wgp.Dataset.load(folder / "runs", physics=physics))
    loads = []
    march(0.8, 20, lambda run, t: loads.append(model.reduce(f, name="f")))
    r = model.simulate(times, initial=0.0, parameters={"k": k, "f": loads})
    assert not r.outside.any()
    assert largest(r.solution(-1).x.array - u.x.array) < 1e-6 * largest(u.x.array)
    assert model.validate(data).field_error < 5e-7
    r = fit(data, basis="regression").simulate(times, initial=0.0, parameters={"k": k, "f": loads})
    assert largest(r.solution(-1).x.array - u.x.array) < 1e-2 * largest(u.x.array)
