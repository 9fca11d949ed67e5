"""Vectors and several fields at once: elasticity, Stokes flow, and a coupled problem in time."""

import csv
import functools
import io

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import LINEAR
from benchmarks.problems.grid import box
from benchmarks.problems.systems import (
    Branching,
    ElasticBlock,
    FitzHughNagumo,
    NeoHookean,
    SystemProblem,
)
from cases import fit, integral, largest, quietly
from dolfinx_whitneygp.cli import main
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM, run, serial

QUERY = {
    "parameters": {"E": 2.3, "nu": 0.27},
    "boundary": {"left": 0.0, "floor": 0.0, "pull": [0.4, 0.0]},
}


class Rollers(SystemProblem):
    """Plane stress on two rollers that share a corner, under its own weight. Without that weight
    the stress is uniform."""

    parameters = {"E": (1.0, 4.0), "nu": (0.1, 0.4)}
    boundary = {"left": 0.0, "floor": 0.0, "pull": (0.1, 1.0)}

    def __init__(self, weight=0.0, n=6):
        domain = mesh.create_unit_square(COMM, n, n)
        ports = {"left": box(0), "floor": box((0, 1), 0), "pull": box(1)}
        v = self.begin(domain, ports, ("Lagrange", 1, (2,)))
        self.constants["pull"] = traction = fem.Constant(domain, (0.0, 0.0))
        E, nu, strain = self.constants["E"], self.constants["nu"], ufl.sym(ufl.grad(self.u))
        stress = E / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))
        F = (ufl.inner(stress, ufl.grad(v)) + fem.Constant(domain, weight) * v[1]) * ufl.dx
        F -= ufl.dot(traction, v) * self.space.ds("pull")
        bcs = [self.held("left", 0.0, 0), self.held("floor", 0.0, 1)]
        self.finish(F, bcs, LINEAR, corner=(1, 1), stress=stress[0, 0] * ufl.dx)

    def declare(self, F):
        parameters = {name: self.constants[name] for name in self.parameters}
        boundary = {"left": 0.0, "floor": 0.0, "pull": self.constants["pull"]}
        given = {"parameters": parameters, "boundary": boundary, "outputs": self.outputs}
        return wgp.Physics(F, self.u, self.bcs, **given)

    def run(self, parameters, boundary):
        super().run(parameters, {"pull": (np.ravel(boundary["pull"])[0], 0.0)})


@functools.cache
def rollers(weight):
    problem = Rollers(weight)
    data = problem.recorded(problem.design(16, 0))
    return problem, data, fit(data)


@pytest.mark.ranks
def test_a_uniform_stress_is_exact():
    p = rollers(0.0)[2].predict(**QUERY)
    forces = np.array(list(p.flux.values()))
    assert forces == pytest.approx(np.array([[0.4, 0], [0, 0], [-0.4, 0]]), abs=1e-10)
    assert p.outputs["corner"] == pytest.approx([0.4 / 2.3, -0.27 * 0.4 / 2.3], rel=1e-9)
    assert p.outputs["stress"] == pytest.approx(0.4, rel=1e-9)
    assert p.jacobian["corner"]["E"] == pytest.approx(-p.outputs["corner"] / 2.3, rel=1e-9)
    assert p.jacobian["left"]["pull"] == pytest.approx(np.array([[1, 0], [0, 0]]), abs=1e-9)


@pytest.mark.ranks
def test_loads_count_in_each_balance(folder):
    problem, _, model = rollers(0.3)
    p = model.predict(**QUERY)
    problem.run(**QUERY)
    assert p.flux["floor"] == pytest.approx([0, -0.3], abs=1e-10)
    assert p.source == pytest.approx([0, -0.3], abs=1e-10)
    assert sum(p.flux.values()) == pytest.approx(p.source, abs=1e-13)
    assert problem.errors(p.solution)[0] < 1e-9 and p.interval("floor")[0].shape == (2,)
    report = model.validate(problem.recorded(problem.random(12, 1)))
    assert report.field_error < 1e-9 and report.imbalance < 1e-12
    assert report.true.shape == (12, 3, 2) and min(report.coverage.values()) >= 0.8
    report.plot(folder / "report.png")
    for suffix in ("xdmf", "pvd"):
        p.write(folder / f"fields.{suffix}")
    with pytest.raises(ValueError, match="no flux_field"):
        _ = p.flux_field


@pytest.mark.ranks
def test_files_and_columns(folder, capsys):
    problem, data, model = rollers(0.3)
    expected = model.predict(**QUERY)
    model.save(folder / "model")
    again = wgp.load(folder / "model", problem.space).predict(**QUERY)
    assert largest(again.solution.x.array - expected.solution.x.array) < 1e-14
    assert largest(again.u_std.x.array - expected.u_std.x.array) < 1e-15
    data.save(folder / "data")
    assert main(f"train {folder}/data -o {folder}/cli --quiet".split()) == 0
    on_root(COMM, lambda: (folder / "in.csv").write_text("E,nu,pull[0]\n2.3,0.27,0.4\n"))
    assert main(f"predict {folder}/cli {folder}/in.csv".split()) == 0
    (row,) = csv.DictReader(io.StringIO(COMM.bcast(capsys.readouterr().out)))
    assert float(row["flux_floor[1]"]) == pytest.approx(-0.3, rel=1e-9)
    assert float(row["output_corner[1]"]) == pytest.approx(expected.outputs["corner"][1], 1e-6)
    assert (
        main(["info", f"{folder}/data"])
        == main(["validate", f"{folder}/cli", f"{folder}/data"])
        == 0
    )
    assert "pull[0]: 0.1" in COMM.bcast(capsys.readouterr().out)


@pytest.mark.ranks
def test_the_regression_of_each_component_balances():
    problem, data, _ = rollers(0.3)
    model = fit(data, basis="regression")
    report = model.validate(problem.recorded(problem.random(12, 1)))
    assert model.info["circuit"] == "data" and report.field_error < 2e-2
    assert report.imbalance < 1e-12 and report.field_coverage >= 0.9
    p = model.predict(**QUERY)
    assert p.flux["floor"] == pytest.approx([0, -0.3], abs=1e-9)


@pytest.mark.slow
def test_a_form_that_fails_gives_way_to_the_regression():
    problem = Rollers(0.3)
    v = problem.F.arguments()[0]
    bessel = 1e-3 * ufl.bessel_J(1, problem.u[0]) * v[0] * ufl.dx(degree=2)
    problem.finish(problem.F + bessel, problem.bcs, LINEAR)
    with pytest.warns(UserWarning, match="from the data alone"):
        model = fit(problem.recorded(problem.design(32, 0)))
    problem.run(**QUERY)
    assert problem.errors(model.predict(**QUERY).solution)[0] < 1e-3


@pytest.mark.slow
def test_adapt_takes_a_range_for_each_component():
    problem = rollers(0.3)[0]
    data, seen = wgp.Dataset(problem.space, physics=problem.physics), []

    def solver(parameters, boundary):
        seen.append(boundary["pull"])
        problem.solver.solve()

    boundary = {"left": 0.0, "floor": 0.0, "pull": [(0.1, 1.0), (-0.2, 0.2)]}
    ranges = {"parameters": problem.parameters, "boundary": boundary}
    model = wgp.adapt(data, solver, **ranges, tolerance=1e-3, budget=20, progress=False)
    assert np.shape(seen) == (len(data), 2) and np.ptp(seen, axis=0).min() > 0.2
    problem.run(**QUERY)
    assert problem.errors(quietly(model, **QUERY).solution)[0] < 1e-9


@pytest.mark.ranks
def test_what_is_not_supported_is_refused_by_name():
    problem, data, model = rollers(0.3)
    with pytest.raises(ValueError, match="no network"):
        fit(data, basis="network")
    with pytest.raises(ValueError, match="'pull' has 2 components"):
        model.predict(**QUERY | {"boundary": QUERY["boundary"] | {"pull": [1.0, 2.0, 3.0]}})
    with pytest.raises(ValueError, match="'left' cannot be joined"):  # rollers hold one component
        wgp.CoupledProblem(problem.F, problem.u, model, {"left": problem.space.ds("left")})


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize("blocked", [False, True])
def test_poiseuille_flow(blocked):
    domain = mesh.create_rectangle(COMM, [[0, 0], [2, 1]], [6, 3])
    space = wgp.FineSpace(domain, ports={"in": box(0), "out": box(2)})
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    walls = mesh.locate_entities_boundary(
        domain, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0) & (x[0] > -1)
    )
    walls = np.setdiff1d(walls, np.concatenate(list(space.facets.values())))
    V, Q = (fem.functionspace(domain, part) for part in parts)
    if blocked:
        unknown = u, p = [fem.Function(V), fem.Function(Q)]
        v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
        bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, walls))
    else:
        W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
        unknown, V = fem.Function(W), W.sub(0).collapse()[0]
        (u, p), (v, q) = ufl.split(unknown), ufl.TestFunctions(W)
        dofs = fem.locate_dofs_topological((W.sub(0), V), 1, walls)
        bc = fem.dirichletbc(fem.Function(V), dofs, W.sub(0))
    mu, inlet = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
    F = (mu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) + q * ufl.div(u)) * ufl.dx
    F -= inlet * v[0] * space.ds("in")
    solver = fem.petsc.NonlinearProblem(
        ufl.extract_blocks(F) if blocked else F,
        unknown,
        bcs=[bc],
        petsc_options_prefix=f"poiseuille{blocked}_",
        petsc_options=dict(LINEAR),
    )
    boundary = {"in": inlet, "out": 0.0}
    physics = wgp.Physics(F, unknown, [bc], parameters={"mu": mu}, boundary=boundary)
    data = wgp.Dataset(space, physics=physics)
    for mu.value, inlet.value in np.random.default_rng(0).uniform(1, 3, (8, 2)):
        solver.solve()
        data.record()
    answer = fit(data).predict(parameters={"mu": 2.0}, boundary={"in": 1.5, "out": 0.0})
    rate = 1.5 / 2 / (12 * 2.0)
    assert [answer.flux[port][2] for port in space.ports] == pytest.approx([-rate, rate], rel=1e-9)
    pressure = answer.solution[1] if blocked else ufl.split(answer.solution)[1]
    assert integral(pressure * ufl.dx) == pytest.approx(1.5, rel=1e-9)


def judged(problem, solves, tests=40):
    model = fit(problem.recorded(problem.design(solves, 11)))
    report = model.validate(problem.recorded(problem.random(tests, 12)))
    assert report.imbalance < 1e-10 and report.field_coverage >= 0.9, report
    assert np.mean(list(report.coverage.values())) >= 0.9, report
    return report


@pytest.mark.slow
def test_the_elastic_block_in_any_units():
    plain = judged(ElasticBlock(COMM, 12), 64)
    scaled = judged(ElasticBlock(COMM, 12, metre=1e-3, pascal=1e9), 64)
    assert plain.field_error < 2e-3 and 0.5 < scaled.field_error / plain.field_error < 2


@pytest.mark.slow
@pytest.mark.ranks
def test_a_neo_hookean_block():
    report = judged(NeoHookean(COMM, 12), 32)
    assert report.field_error < 3e-4 and max(report.flux_error.values()) < 1e-5


@pytest.mark.slow
def test_stokes_flow_in_a_branching_channel():
    report = judged(Branching(COMM, 2), 16)
    assert report.field_error < 2e-4 and max(report.flux_error.values()) < 1e-5
    assert np.abs(report.predicted[..., 2].sum(1)).max() < 1e-10 * np.abs(report.true[..., 2]).max()


@pytest.mark.slow
def test_fitzhugh_nagumo():
    report = judged(FitzHughNagumo(COMM, 64), 3, 1)
    assert report.field_errors.max() < 5e-7


@serial
@pytest.mark.slow
def test_one_and_two_ranks_agree():
    script = (
        "from mpi4py import MPI; import dolfinx_whitneygp as wgp;"
        "from benchmarks.problems.systems import ElasticBlock;"
        "p = ElasticBlock(MPI.COMM_WORLD, 6);"
        "m = wgp.fit(p.recorded(p.design(32, 0)), basis='form');"
        "a = m.predict(**p.at([0.5] * 8 + [0.8] * 3)).outputs['tip'];"
        "MPI.COMM_WORLD.rank or print(*a)"
    )
    one, two = (np.array(run(["-c", script], n).stdout.split(), float) for n in (1, 2))
    assert two == pytest.approx(one, rel=1e-7)
