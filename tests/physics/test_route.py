"""The route with the user's form, from `record` to files, coupling and bad input."""

import csv
import functools
import io
import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import NEWTON, FormProblem
from benchmarks.problems.grid import box
from cases import fit, integral, largest, quietly
from dolfinx_whitneygp.cli import main
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM, run, serial

pytestmark = pytest.mark.ranks
QUERY = {"parameters": {"a": 0.7, "f": 1.3}, "boundary": {"hot": 1.6, "air": 0.2}}


class Fin(FormProblem):
    """A nonlinear plate with a Dirichlet port, a Robin port, a source and a reaction."""

    parameters = {"a": (0.1, 1.0), "f": (0.0, 2.0)}
    boundary = {"hot": (1.0, 2.0), "air": (0.0, 0.5)}

    def __init__(self, n=8):
        domain = mesh.create_unit_square(COMM, n, n)
        v, u = self.begin(domain, {"hot": box(0), "air": box(1, (0.5, 1))}), self.u
        (a, f, _, air), self.h = self.constants.values(), fem.Constant(domain, 3.0)
        self.k = fem.Function(self.space.Q, name="k")
        self.k.interpolate(lambda x: 1 + x[1])
        self.heating = f - u / 2
        F = self.k * (1 + a * u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) - self.heating * v
        self.loss = self.h * (u - air)
        F = F * ufl.dx(degree=2) + self.loss * v * self.space.ds("air")
        self.finish(F, self.fixed(["hot"]), NEWTON, mean=u * ufl.dx, probe=(0.3, 0.6))

    def peak(self):
        return {"low": -largest(3 - self.u.x.array) + 3}

    def recorded(self, inputs):
        data = wgp.Dataset(self.space, physics=self.physics)
        for point in inputs:
            self.run(**point)
            data.record(outputs=self.peak())
        return data


@functools.cache
def trained():
    problem = Fin()
    data = problem.recorded(problem.design(16, 0))
    return problem, data, fit(data)


def test_the_default_fit_keeps_the_form_and_matches_the_solver():
    problem, _, model = trained()
    assert model.info["circuit"] == "form"
    p = model.predict(**QUERY)
    problem.run(**QUERY)
    assert p.solution.function_space is problem.V
    assert largest(p.solution.x.array - problem.u.x.array) < 3e-7
    assert p.flux["air"] == pytest.approx(integral(problem.loss * problem.space.ds("air")), 1e-4)
    assert p.source == pytest.approx(integral(problem.heating * ufl.dx), rel=1e-7)
    assert sum(p.flux.values()) == pytest.approx(p.source, abs=1e-12)
    assert p.outputs["mean"] == pytest.approx(integral(problem.u * ufl.dx), rel=1e-7)
    assert p.outputs["low"] == pytest.approx(problem.peak()["low"], rel=5e-3)
    normal = ufl.dot(p.flux_field, ufl.FacetNormal(problem.space.mesh))
    assert integral(normal * problem.space.ds("hot")) == pytest.approx(p.flux["hot"], rel=1e-9)


def test_validate_reports_the_outputs(folder):
    problem, _, model = trained()
    report = model.validate(problem.recorded(problem.random(20, 1)))
    assert report.field_error < 5e-7 and report.output_error["probe"] < 3e-7
    assert report.output_error["low"] < 2e-2 and report.imbalance < 1e-12
    assert np.mean(list(report.coverage.values())) >= 0.9 and "probe" in str(report)
    report.plot(folder / "report.png")
    model.predict(**QUERY).write(folder / "fields.xdmf")


def test_jacobians_and_batches_agree_with_single_queries():
    circuit = trained()[2].compile()
    slopes = circuit.predict(**QUERY).jacobian
    for group, name in (("parameters", "a"), ("boundary", "hot")):
        moved = QUERY | {group: QUERY[group] | {name: QUERY[group][name] + np.array([-1e-4, 1e-4])}}
        batch = circuit.predict(**moved)
        for row, values in (batch.flux | batch.outputs).items():
            assert slopes[row][name] == pytest.approx(np.diff(values)[0] / 2e-4, rel=1e-4)


def test_files_carry_the_physics(folder, capsys):
    problem, data, model = trained()
    expected = model.predict(**QUERY)
    model.save(folder / "model")
    again = wgp.load(folder / "model", problem.space).predict(**QUERY)
    assert again.flux == expected.flux and again.std == expected.std
    assert largest(again.u_std.x.array - expected.u_std.x.array) < 1e-15

    data.save(folder / "data")
    assert main(f"train {folder}/data -o {folder}/cli --basis form --quiet".split()) == 0
    on_root(COMM, lambda: (folder / "in.csv").write_text("a,f,hot,air\n0.7,1.3,1.6,0.2\n"))
    assert main(f"predict {folder}/cli {folder}/in.csv".split()) == 0
    (row,) = csv.DictReader(io.StringIO(COMM.bcast(capsys.readouterr().out)))
    assert float(row["output_probe"]) == pytest.approx(expected.outputs["probe"], rel=1e-9)

    more = wgp.Dataset.load(folder / "data", space=problem.space, physics=problem.physics)
    problem.run(**QUERY)
    more.record(outputs=problem.peak())
    assert len(more) == len(data) + 1


@serial
def test_the_circuit_needs_no_dolfinx(folder):
    circuit = trained()[2].compile()
    circuit.save(folder / "circuit")
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'ufl', 'scipy', 'torch']));"
        "import dolfinx_whitneygp as wgp;"
        f"print(wgp.Circuit.load(sys.argv[1]).predict(**{QUERY}).flux['air'])"
    )
    answer = float(run(["-c", script, folder / "circuit"]).stdout)
    assert answer == pytest.approx(circuit.predict(**QUERY).flux["air"], rel=1e-12)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_query_without_a_solution_says_so_and_one_outside_is_flagged():
    circuit = trained()[2].compile()
    with pytest.warns(wgp.ExtrapolationWarning, match="'a' is outside"):
        circuit.predict(**QUERY | {"parameters": {"a": 3.0, "f": 1.0}})
    with pytest.raises(wgp.ConvergenceError):
        quietly(circuit, **QUERY | {"parameters": {"a": 1.0, "f": 1e200}})


def test_a_host_sees_the_form_through_its_port():
    problem, _, model = trained()
    domain = mesh.create_unit_square(COMM, 3, 3)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.x.array[:], v = 1.5, ufl.TestFunction(u.function_space)
    host = (ufl.dot(ufl.grad(u), ufl.grad(v)) - 0.5 * v) * ufl.dx
    interface = {"hot": wgp.FineSpace(domain, ports={"side": box(1)}).ds("side")}
    inputs = {"parameters": QUERY["parameters"], "boundary": {"air": 0.3}}
    with wgp.CoupledProblem(host, u, model, interface, **inputs) as coupled:
        boundary = coupled.solve().boundary
    problem.run(QUERY["parameters"], boundary)
    assert wgp.port_fluxes(problem.space, problem.F)["hot"] == pytest.approx(-0.5, rel=1e-7)


@pytest.mark.slow
def test_adapt_sets_the_constants_and_records():
    problem = trained()[0]
    data = wgp.Dataset(problem.space, physics=problem.physics)
    ranges = {"parameters": problem.parameters, "boundary": problem.boundary}
    options = {"tolerance": 1e-3, "budget": 20, "basis": "form", "progress": False}
    model = wgp.adapt(data, lambda **_: problem.solver.solve(), **ranges, **options)
    assert len(data) < 20 and model.history["band"][-1] <= 1e-3
    problem.run(**QUERY)
    mean = integral(problem.u * ufl.dx)
    assert quietly(model, **QUERY).outputs["mean"] == pytest.approx(mean, rel=1e-7)


@pytest.mark.slow
def test_outputs_without_physics():
    problem, data = trained()[0], wgp.Dataset(trained()[0].space)
    with warnings.catch_warnings(action="ignore", category=wgp.ImbalanceWarning):
        for point in problem.design(16, 0):
            own = {"double": 2 * point["boundary"]["hot"] + point["parameters"]["a"] ** 2}
            data.add(*problem.solve(**point), **point, outputs=own)
        p = fit(data, basis="regression").predict(**QUERY)
    assert p.outputs["double"] == pytest.approx(3.69, rel=2e-6)
    assert p.jacobian["double"]["a"] == pytest.approx(1.4, rel=1e-5)
    assert p.interval("double")[0] < 3.69 < p.interval("double")[1]


@pytest.mark.parametrize(
    "what, words", [("h", "Constant that was 3.0"), ("k", "Function 'k'"), ("u", "does not solve")]
)
def test_record_refuses_what_the_form_did_not_give(what, words):
    problem = trained()[0]
    data = problem.recorded([QUERY])
    array = problem.h.value if what == "h" else getattr(problem, what).x.array
    saved = array.copy()
    array[...] *= 1.1
    try:
        if what != "u":
            problem.run(**QUERY)
        with pytest.raises(ValueError, match=words):
            data.record(outputs=problem.peak())
    finally:
        array[...] = saved
    assert len(data) == 1


@pytest.mark.slow
def test_a_branch_that_no_solve_took_is_flagged(folder):
    domain = mesh.create_unit_interval(COMM, 40)
    space = wgp.FineSpace(domain, ports={"left": box(0), "right": box(1)})
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    f, left, right = (fem.Constant(domain, 0.0) for _ in range(3))
    k = ufl.conditional(u > 4.5, 1 + 20 * (u - 4.5), 1)
    F = (k * u.dx(0) * v.dx(0) - f * v) * ufl.dx
    boundary = {"left": left, "right": right}
    dofs = [fem.locate_dofs_geometrical(V, box(x)) for x in (0, 1)]
    bcs = [fem.dirichletbc(value, own, V) for value, own in zip(boundary.values(), dofs)]
    solver = fem.petsc.NonlinearProblem(
        F, u, bcs=bcs, petsc_options_prefix="branch_", petsc_options=dict(NEWTON)
    )
    physics = wgp.Physics(F, u, bcs, parameters={"f": f}, boundary=boundary)
    data, rows = wgp.Dataset(space, physics=physics), np.random.default_rng(1).random((14, 3))
    for f.value, left.value, right.value in rows * [20, 3, 3]:
        solver.solve()
        data.record()
    fit(data, basis="form").save(folder / "model")
    circuit = wgp.Circuit.load(folder / "model")
    assert not circuit.predict(parameters={"f": 10}, boundary={"left": 2, "right": 2}).outside
    f.value, left.value, right.value = 0.99 * rows.max(0) * [20, 3, 3]
    solver.solve()
    with pytest.warns(wgp.ExtrapolationWarning, match="a branch of the form"):
        p = circuit.predict(
            parameters={"f": f.value}, boundary={"left": left.value, "right": right.value}
        )
    low, high = p.interval("left")
    assert p.outside and low < wgp.port_fluxes(space, F)["left"] < high
    on_root(COMM, lambda: circuit.export(folder / "model.c"))


def test_swapped_ports_are_refused():
    problem = trained()[0]
    parameters = {name: problem.constants[name] for name in problem.parameters}
    boundary = {"hot": problem.constants["air"], "air": problem.constants["hot"]}
    physics = wgp.Physics(
        problem.F, problem.u, problem.bcs, parameters=parameters, boundary=boundary
    )
    problem.run(**QUERY)
    with pytest.raises(ValueError, match="Dirichlet value of another port"):
        wgp.Dataset(problem.space, physics=physics).record()


@pytest.mark.slow
def test_a_profile_sized_by_its_port_and_a_prescribed_flux_beside_a_held_wall():
    domain = mesh.create_unit_square(COMM, 6, 6)
    space = wgp.FineSpace(domain, ports={"inlet": box(0), "heater": box(1)})
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, profile, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    size, heat = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
    F = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx - heat * v * space.ds("heater")
    inlet, floor = (fem.locate_dofs_geometrical(V, where) for where in (box(0), box((0, 1), 0)))
    bcs = [fem.dirichletbc(profile, inlet), fem.dirichletbc(0.0, floor, V)]
    solver = fem.petsc.NonlinearProblem(
        F, u, bcs=bcs, petsc_options_prefix="profile_", petsc_options=dict(NEWTON)
    )

    def solve(power=1):
        profile.interpolate(lambda x: float(size) ** power * np.sin(3 * x[1]))
        solver.solve()

    physics = wgp.Physics(F, u, bcs, boundary={"inlet": size, "heater": heat})
    data = wgp.Dataset(space, physics=physics)
    with pytest.warns(wgp.ImbalanceWarning, match="lie on no port"):
        for size.value, heat.value in np.random.default_rng(0).uniform(1, 2, (8, 2)):
            solve()
            data.record()
    size.value = heat.value = 1.5
    solve(2)
    with pytest.raises(ValueError, match="A value in bcs changed"):
        data.record()
    solve()
    p = fit(data, basis="form").predict(boundary={"inlet": 1.5, "heater": 1.5})
    assert largest(p.solution.x.array - u.x.array) < 1e-9
    assert p.flux["heater"] == pytest.approx(-1.5, rel=1e-10)


def test_bad_declarations():
    problem = trained()[0]
    given = {"parameters": {k: problem.constants[k] for k in problem.parameters}}
    given["boundary"] = {k: problem.constants[k] for k in problem.boundary}

    def dataset(**changes):
        physics = wgp.Physics(problem.F, problem.u, problem.bcs, **given | changes)
        return wgp.Dataset(problem.space, physics=physics)

    with pytest.raises(ValueError, match="'spare' is declared, but the form and bcs never use"):
        dataset(parameters={"spare": fem.Constant(problem.space.mesh, 1.0)})
    with pytest.raises(ValueError, match="outside the mesh"):
        dataset(outputs={"far": (1.5, 0.5)})
    with pytest.raises(ValueError, match=r"Missing \['air'\]"):
        dataset(boundary={"hot": 1.0})
    with pytest.raises(TypeError, match="must be the fem.Constant"):
        dataset(parameters={"a": 0.5})
    with pytest.raises(ValueError, match="record needs"):
        wgp.Dataset(problem.space).record()


@pytest.mark.slow
def test_a_form_that_cannot_be_lowered_falls_back_to_the_data():
    problem = Fin()
    u, v = problem.u, problem.F.arguments()[0]
    bessel = 1e-3 * ufl.bessel_J(1, u) * v * ufl.dx(degree=2)
    problem.finish(problem.F + bessel, problem.bcs, NEWTON, mean=u * ufl.dx)
    with pytest.warns(UserWarning, match="from the data alone.*BesselJ"):
        model = fit(problem.recorded(problem.design(32, 0)), basis="auto")
    p = model.predict(**QUERY)
    problem.run(**QUERY)
    assert model.info["circuit"] == "data"
    assert largest(p.solution.x.array - u.x.array) < 5e-3
    assert p.source == pytest.approx(integral(problem.heating * ufl.dx), rel=2e-3)
    assert p.outputs["mean"] == pytest.approx(integral(u * ufl.dx), rel=2e-3)
