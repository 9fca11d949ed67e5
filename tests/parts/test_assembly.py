"""Assemblies against the DOLFINx solve of the whole, and against what is known exactly."""

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from parts.kit import BAR, CROSS, LINEAR, STEP, conductor, elastic, in_time, nonlinear, rng
from scipy.spatial.transform import Rotation

import dolfinx_whitneygp as wgp
from benchmarks.problems.devices import across, frame, with_holes
from benchmarks.problems.grid import box
from benchmarks.problems.parts import (
    CONDUCTION,
    ELASTICITY,
    Cell,
    Placed,
    Shape,
    Solver,
    Whole,
    cross,
    tile,
)
from cases import ENDS, Lagrange, fit, integral, unit_mesh
from dolfinx_whitneygp.coupling import options
from helpers import COMM

pytestmark = pytest.mark.filterwarnings("error::dolfinx_whitneygp.ExtrapolationWarning")


@pytest.mark.ranks
@pytest.mark.parametrize("own_copies", [False, True])
def test_a_lattice_with_all_shapes_is_exact(own_copies):
    models = {id(CROSS): conductor(own_copies)}
    for seed in range(3):
        errors = with_holes(CROSS, rng(seed)).errors(COMM, LINEAR, models)
        assert errors.field < 1e-9 and errors.flux < 1e-9 and errors.imbalance < 1e-12


@pytest.mark.ranks
def test_fewer_parts_than_ranks():
    errors = across(CROSS, (1, 1), rng()).errors(COMM, LINEAR, {id(CROSS): conductor()})
    assert errors.field < 1e-9 and errors.flux < 1e-9


def test_a_nonlinear_lattice():
    errors = with_holes(CROSS, rng(4)).errors(COMM, CONDUCTION, {id(CROSS): nonlinear()})
    assert errors.field < 1e-7 and errors.flux < 1e-7 and errors.imbalance < 1e-12


@pytest.mark.ranks
def test_vectors_turn_with_their_parts():
    layout = frame(CROSS, BAR, rng(1))
    errors = layout.errors(COMM, ELASTICITY, elastic())
    assert errors.field < 1e-9 and errors.flux < 1e-9 and errors.imbalance < 1e-11

    # The whole frame, turned or mirrored, has turned or mirrored reactions.
    upright = layout.assembly(elastic()).predict(boundary=layout.boundary)
    for turn in (Rotation.from_rotvec([0, 0, 0.7]).as_matrix()[:2, :2], np.diag([-1.0, 1.0])):
        parts = [
            wgp.Part(elastic()[id(p.shape)], turn @ p.offset, turn @ p.rotation, {"k": p.k})
            for p in layout.parts
        ]
        ports = {k: lambda x, f=f, t=turn: f(t.T @ x[:2]) for k, f in layout.ports.items()}
        boundary = {name: turn @ value for name, value in layout.boundary.items()}
        p = wgp.Assembly(parts, ports).predict(boundary=boundary)
        assert p.flux["foot1"] == pytest.approx(turn @ upright.flux["foot1"], rel=1e-8)


@pytest.mark.ranks
def test_an_entry_that_is_a_function_of_points():
    layout = across(CROSS, (2, 3), rng())
    layout = layout._replace(boundary={"hot": lambda x: 0.5 + 0.2 * x[1], "cold": 0.1})
    assert layout.errors(COMM, LINEAR, {id(CROSS): conductor()}).field < 1e-9
    with pytest.warns(wgp.ExtrapolationWarning, match="'hot' varies along a port"):
        assembly = layout.assembly({id(CROSS): conductor()})
        assembly.predict(boundary={"hot": lambda x: 0.5 + 0.4 * np.sin(60 * x[1]), "cold": 0.1})


@pytest.mark.ranks
def test_a_port_whose_flux_is_given():
    parts = [wgp.Part(conductor(), (i, 0), parameters={"k": 1.5}) for i in range(3)]
    ports = {"in": wgp.Port((0, "left"), kind="flux"), "out": [(2, "right"), "top"]}
    p = wgp.Assembly(parts, ports).predict(boundary={"in": -0.3, "out": 0.2})
    assert p.flux == pytest.approx({"in": -0.3, "out": 0.3}, abs=1e-13)

    layout = [Placed(CROSS, (i, 0), 1.5) for i in range(3)]
    whole = Whole(COMM, layout, LINEAR, {"a": box(2.5), "b": box((-1, 3), 0.5)})
    ds = wgp.FineSpace(whole.u.function_space.mesh, ports={"in": box(-0.5)}).ds("in")
    whole.F -= 0.9 * ufl.TestFunction(whole.u.function_space) * ds
    whole.set({"a": 0.2, "b": 0.2})
    whole.solve()
    assert p.outputs["in.mean"] == pytest.approx(3 * integral(whole.u * ds), rel=1e-9)
    assert p.outputs["amount"] == pytest.approx(integral(whole.u * ufl.dx), rel=1e-9)
    assert p.jacobian["in.mean"]["in"] == pytest.approx((p.outputs["in.mean"] - 0.2) / -0.3)


@pytest.mark.ranks
def test_derivatives_against_differences():
    layout = across(CROSS, (3, 2), rng())
    k = np.array([part.k for part in layout.parts])
    direction = rng(1).normal(size=len(k))
    with layout.assembly({id(CROSS): nonlinear()}) as assembly:

        def results(step, by):
            parameters = {"k": k + step * direction * (by == "k")}
            boundary = {"hot": 0.9 + step * (by == "hot"), "cold": 0.1}
            p = assembly.predict(parameters=parameters, boundary=boundary)
            return np.array([p.flux["cold"], p.outputs["amount"]])

        p = assembly.predict(boundary={"hot": 0.9, "cold": 0.1})
        differences = {by: (results(1e-3, by) - results(-1e-3, by)) / 2e-3 for by in ("k", "hot")}
    # They are of its own solution, though the assembly has solved others and been freed since.
    slopes = [p.jacobian[name] for name in ("cold", "amount")]
    assert [own["k"] @ direction for own in slopes] == pytest.approx(differences["k"], rel=3e-5)
    assert [own["hot"] for own in slopes] == pytest.approx(differences["hot"], rel=2e-6)


@pytest.mark.ranks
def test_the_parts_that_left_their_training_are_named():
    layout = across(CROSS, (3, 2), rng())
    assembly = layout.assembly({id(CROSS): nonlinear()})
    usual = assembly.predict(parameters={"k": 1.0}, boundary=layout.boundary)
    with pytest.warns(wgp.ExtrapolationWarning, match="parts 1 and 4: 'k' is outside"):
        p = assembly.predict(parameters={"k": [1, 9, 1, 1, 0.1, 1]}, boundary=layout.boundary)
    assert p.outside and p.outside_parts == [1, 4] and not usual.outside


@pytest.mark.ranks
def test_the_whole_field(folder):
    layout = across(CROSS, (3, 2), rng())
    p = layout.assembly({id(CROSS): conductor()}).predict(boundary=layout.boundary)
    whole = Whole(COMM, layout.parts, LINEAR, layout.ports)
    whole.set(layout.boundary)
    whole.solve()
    # The first moments place each part's values.
    means = fem.Function(fem.functionspace(whole.u.function_space.mesh, ("DG", 0)))
    means.interpolate(whole.u)
    for axis in range(2):
        ours, true = (
            integral(u * ufl.SpatialCoordinate(u.function_space.mesh)[axis] * ufl.dx)
            for u in (p.u, means)
        )
        assert ours == pytest.approx(true, rel=1e-9)
    p.write(folder / "whole.xdmf")
    p.plot(folder / "whole.png")
    if COMM.rank == 0:
        with h5py.File(folder / "whole.h5") as file:
            assert set(file["Function"]) == {"u", "u_std", "part"}
            parts = file["Function/part/0"][:, 0].astype(int)
        assert np.bincount(parts).tolist() == [len(CROSS.cells)] * 6
        assert (folder / "whole.png").stat().st_size > 5000


def test_parts_whose_meshes_do_not_match():
    """A uniform gradient crosses them exactly."""
    shapes = [Shape(*tile(n)[:2], {"left": box(-0.5), "right": box(0.5)}) for n in (3, 4)]
    models = [Cell(COMM, s, LINEAR).train(degree=d, budget=14) for s, d in zip(shapes, (1, 3))]
    parts = [wgp.Part(models[i % 2], (i, 0), parameters={"k": 2 / (i + 1)}) for i in range(3)]
    assembly = wgp.Assembly(parts, {"hot": box(-0.5), "cold": box(2.5)})
    assert assembly.predict(boundary={"hot": 1, "cold": 0}).flux["cold"] == pytest.approx(1 / 3)


@pytest.mark.ranks
def test_tiles_whose_ports_meet_at_corners():
    shape = tile(4)
    models = {id(shape): Cell(COMM, shape, LINEAR).train(degree=4, budget=24)}
    # The second has ports that end in the middle of a side, where the field is singular.
    ports = {"hot": box(-0.5, (-1, 0.5)), "cold": box((1.5, 3), 2.5)}
    for layout in (
        across(shape, (3, 3), rng()),
        across(shape, (3, 3), rng())._replace(ports=ports),
    ):
        errors = layout.errors(COMM, LINEAR, models)
        assert errors.field < 3e-3 and errors.flux < 5e-3 and errors.imbalance < 1e-12
        assert np.all(np.abs(errors.fluxes) < 2 * errors.std)
    # Where hot meets cold, the flux grows without bound as the mesh is refined.
    ports = {"hot": box(-0.5), "cold": box((-1, 2), -0.5)}
    clash = across(shape, (2, 2), rng())._replace(ports=ports).errors(COMM, LINEAR, models)
    assert np.all(np.abs(clash.fluxes) < 2 * clash.std) and clash.std.min() > 0.05


@pytest.mark.slow
def test_parts_in_three_dimensions():
    shape = cross(3, 3)
    model = Cell(COMM, shape, LINEAR).train(degree=2, budget=32)
    layout = across(shape, (2, 2, 2), rng())
    assert layout.errors(COMM, LINEAR, {id(shape): model}).flux < 1e-9
    turn = Rotation.from_rotvec([0.3, -0.5, 1.0])
    parts = [wgp.Part(model, turn.apply(p.offset), turn, {"k": p.k}) for p in layout.parts]
    ports = {"hot": [(i, "left") for i in range(4)], "cold": [(i, "right") for i in range(4, 8)]}
    true = layout.assembly({id(shape): model}).predict(boundary=layout.boundary).flux
    assert wgp.Assembly(parts, ports).predict(boundary=layout.boundary).flux == pytest.approx(true)


@pytest.mark.slow
@pytest.mark.ranks
def test_rods_from_data_alone_in_series():
    """With k = 1 + u, the flux over the length L is the fall of u + u^2 / 2 over L."""
    problem = Lagrange(wgp.FineSpace(unit_mesh("interval"), None, ENDS), lambda u: 1 + u)
    problem.boundary = {"left": (0.0, 1.0), "right": (0.0, 1.0)}
    model = fit(problem.dataset(problem.design(24, 0)))
    parts = [wgp.Part(model, i) for i in range(4)]
    assembly = wgp.Assembly(parts, {"hot": box(0), "cold": box(4)})
    p = assembly.predict(boundary={"hot": 0.9, "cold": 0.1})
    low, high = p.interval("cold")
    assert low <= 1.2 / 4 <= high and high - low < 1e-5
    assert p.flux["hot"] == pytest.approx(-p.flux["cold"], abs=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("given", [{}, {"basis": "network", "steps": 100}])
def test_means_from_data_alone_beside_shapes(given):
    """The band has what the means lose."""
    cell = Cell(COMM, CROSS, LINEAR)
    data = wgp.Dataset(wgp.FineSpace(cell.data.space.mesh, None, CROSS.ports))
    for values in rng().random((24, 4)):
        boundary = dict(zip(CROSS.ports, values))
        cell.set(boundary)
        cell.solve()
        data.add(cell.u, {k: float(cell.flux(k)) for k in CROSS.ports}, boundary=boundary)
    model = fit(data, **given)
    placed = [Placed(CROSS, place, 1.0) for place in np.ndindex(3, 3)]
    parts = [
        wgp.Part(model, p.offset) if i % 4 else p.part(conductor()) for i, p in enumerate(placed)
    ]
    ports = {"hot": box(-0.5, (-1, 0.5)), "cold": box((1.5, 3), 2.5)}
    whole = Whole(COMM, placed, LINEAR, ports)
    whole.set(boundary := {"hot": 0.8, "cold": 0.2})
    whole.solve()
    p = wgp.Assembly(parts, ports).predict(boundary=boundary)
    error = abs(p.flux["cold"] - whole.flux("cold"))
    assert error < 2 * p.std["cold"] < 0.03 * p.flux["cold"]
    assert abs(sum(p.flux.values())) < 1e-12


@pytest.mark.ranks
def test_a_run():
    layout = across(CROSS, (3, 2), rng())
    errors = layout.errors_in_time(COMM, CONDUCTION, {id(CROSS): in_time()}, STEP, 12)
    assert errors.field < 1e-4 and errors.flux < 1e-4 and errors.imbalance < 1e-11


@pytest.mark.ranks
def test_starts_of_a_run(folder):
    layout = across(CROSS, (2, 2), rng())
    assembly = layout.assembly({id(CROSS): in_time()})
    times = STEP * np.arange(7)
    boundary = {"hot": 0.8, "cold": 0.3}
    rest = assembly.predict(boundary=boundary).flux["cold"]
    assert assembly.simulate(times, boundary=boundary).flux["cold"] == pytest.approx(rest, rel=1e-7)

    k = np.linspace(0.8, 1.6, 7)[:, None]
    run = assembly.simulate(times, initial=0.5, parameters={"k": k}, boundary=boundary)
    first = assembly.simulate(times[:4], initial=0.5, parameters={"k": k[:4]}, boundary=boundary)
    then = assembly.simulate(times[3:], initial=first, parameters={"k": k[3:]}, boundary=boundary)
    assert then.flux["cold"] == pytest.approx(run.flux["cold"][3:], rel=2e-7)
    assert then.stored == pytest.approx(run.stored[3:], rel=1e-7)
    assert integral(run.field(-1) * ufl.dx) == pytest.approx(run.stored[-1], rel=2e-7)
    run.write(folder / "run.xdmf", step=2)


@pytest.mark.ranks
def test_a_steady_start_outside_training_is_flagged():
    assembly = across(CROSS, (2, 1), rng()).assembly({id(CROSS): in_time()})
    given = {"parameters": {"k": [[1, 9], [1, 1]]}, "boundary": {"hot": 0.8, "cold": 0.3}}
    with pytest.warns(wgp.ExtrapolationWarning, match="part 1: 'k' is outside"):
        run = assembly.simulate([0, STEP], **given)
    assert run.outside.all() and run.outside_parts == [1]


class Rod(Solver):
    """A unit rod whose ends have numbers as their entries. With a step, its nodes are an input."""

    def __init__(self, step=None, **outputs):
        self.mesh = mesh.create_unit_interval(COMM, 8)
        super().__init__(self.mesh, LINEAR, 1.0, ENDS, step)
        self.ends = {name: fem.Constant(self.mesh, 0.0) for name in ENDS}
        V = self.u.function_space
        self.bcs = [fem.dirichletbc(self.ends[name], self.dofs[name], V) for name in ENDS]
        given = {"outputs": {name: of(self.u) for name, of in outputs.items()}}
        if step:
            given |= {"previous": self.old, "step": self.step}
            given["parameters"] = {"shape": self.mesh.geometry}
        physics = wgp.Physics(self.F, self.u, self.bcs, boundary=self.ends, **given)
        self.data = wgp.Dataset(physics=physics)

    def solve_at(self, values):
        for end, value in zip(self.ends.values(), values):
            end.value = value
        self.old.x.array[:] = self.u.x.array
        self.solve()


def test_an_output_adds_up_only_if_it_is_an_integral_in_all_models():
    parts = []
    for place, heat in enumerate([lambda u: u * ufl.dx, lambda u: (0.5,)]):
        rod = Rod(amount=lambda u: u * ufl.dx, heat=heat)
        for values in rng().random((6, 2)):
            rod.solve_at(values)
            rod.data.record()
        parts.append(wgp.Part(fit(rod.data), place))
    p = wgp.Assembly(parts, {"hot": box(0), "cold": box(2)}).predict(boundary={"hot": 1, "cold": 0})
    assert p.outputs == pytest.approx({"amount": 1.0})
    assert p.parts[1].outputs["heat"] == pytest.approx(0.25)


def test_the_whole_field_of_a_run_is_on_the_moved_nodes():
    rod = Rod(STEP)
    built = rod.mesh.geometry.x.copy()
    for seed, bulge in enumerate([-0.4, 0.1, 0.4]):
        rod.mesh.geometry.x[:] = built + bulge * built * (1 - built)
        rod.u.x.array[:] = rod.old.x.array[:] = 0
        run = rod.data.trajectory(0.0)
        for step, values in enumerate(rng(seed).random((6, 2)), 1):
            rod.solve_at(values)
            run.record(step * STEP)
    model = fit(rod.data)
    rod.mesh.geometry.x[:] = built + 0.3 * built * (1 - built)
    part = wgp.Part(model, parameters={"shape": rod.mesh.geometry})
    assembly = wgp.Assembly([part], {name: name for name in ENDS})
    run = assembly.simulate([0, STEP], boundary={"left": 0.7, "right": 0.2})
    nodes = [
        COMM.allgather(own.geometry.x[:, 0]) for own in (run.field(0).function_space.mesh, rod.mesh)
    ]
    found, moved = (np.unique(np.concatenate(own).round(9)) for own in nodes)
    assert found == pytest.approx(moved)


def test_a_part_that_was_saved(folder):
    conductor().save(folder / "part.wgp")
    model = wgp.load(folder / "part.wgp", CROSS.mesh(COMM))
    assert across(CROSS, (2, 2), rng()).errors(COMM, LINEAR, {id(CROSS): model}).flux < 1e-9
    p = model.predict(parameters={"k": 1.0}, boundary=dict(zip(CROSS.ports, (1, 0, 0.5, 0.5))))
    assert list(p.outputs) == ["amount"] and p.flux["top"] == pytest.approx(0, abs=1e-12)


def test_a_part_with_no_joint_steps_as_its_model_does():
    times = STEP * np.arange(5)
    boundary = dict.fromkeys(CROSS.ports, 0.5) | {"left": np.array([0.5, 0.9, 0.9, 0.2])}
    given = {"initial": 0.5, "parameters": {"k": 1.2}, "boundary": boundary}
    assembly = wgp.Assembly([wgp.Part(in_time())], {name: name for name in CROSS.ports})
    cell = Cell(COMM, CROSS, CONDUCTION, STEP)
    cell.k.value = 1.2
    cell.u.x.array[:] = 0.5
    for left, flux in zip(boundary["left"], assembly.simulate(times, **given).flux["left"]):
        cell.old.x.array[:] = cell.u.x.array
        cell.set(boundary | {"left": left})
        cell.solve()
        assert flux == pytest.approx(cell.flux("left"), abs=2e-5)


@pytest.mark.ranks
@pytest.mark.parametrize("iterations", [30, 0])
def test_two_levels_as_for_a_large_assembly(iterations, monkeypatch):
    """If their iteration fails, the whole is factorised."""
    layout = with_holes(CROSS, rng(2))
    models = {id(CROSS): nonlinear()}
    small = layout.assembly(models).predict(boundary=layout.boundary)
    changed = options.two_levels() | {"ksp_max_it": iterations}
    monkeypatch.setattr(options, "two_levels", lambda: changed)
    monkeypatch.setattr(options, "LARGE", 0)
    assembly = layout.assembly(models)
    p = assembly.predict(boundary=layout.boundary)
    assert p.flux == pytest.approx(small.flux, rel=1e-7) and abs(sum(p.flux.values())) < 1e-12
    assert p.jacobian["tap"]["k"] == pytest.approx(small.jacobian["tap"]["k"], abs=1e-7)
    assert assembly.snes.getKSP().getPC().getType() == ("fieldsplit" if iterations else "lu")


def break_two_levels(monkeypatch):
    """All assemblies take two levels from now on, and every pivot of the first counts as zero."""
    failing = options.two_levels() | {
        "fieldsplit_higher_sub_pc_factor_zeropivot": 1e30,
        "fieldsplit_higher_sub_pc_factor_shift_type": "none",
    }
    monkeypatch.setattr(options, "two_levels", lambda: failing)
    monkeypatch.setattr(options, "LARGE", 0)


@pytest.mark.ranks
def test_two_levels_that_fail_leave_no_options_behind(monkeypatch):
    layout = with_holes(CROSS, rng(2))
    break_two_levels(monkeypatch)
    before = set(PETSc.Options().getAll())
    with layout.assembly({id(CROSS): conductor()}) as assembly:
        assembly.predict(boundary=layout.boundary)
        prefix = assembly.snes.getOptionsPrefix()
    assert not [key for key in PETSc.Options().getAll().keys() - before if key.startswith(prefix)]


@pytest.mark.ranks
def test_derivatives_where_two_levels_first_fail_in_the_adjoint(monkeypatch):
    layout = with_holes(CROSS, rng(2))
    with layout.assembly({id(CROSS): conductor()}) as assembly:
        expected = assembly.predict(boundary=layout.boundary).jacobian
        p = assembly.predict(boundary=layout.boundary)
    break_two_levels(monkeypatch)
    for name, slopes in expected.items():
        assert p.jacobian[name]["k"] == pytest.approx(slopes["k"], abs=1e-9)
