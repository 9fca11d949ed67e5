"""Runs in time with the user's form: accuracy, the balance, starts, files, coupling, bad input."""

import csv
import functools
import io

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import NEWTON
from benchmarks.problems.grid import box
from benchmarks.problems.timed import ExponentialHeat, LinearHeat, NafemsT3, arrays, errors
from cases import drift_model, fit, integral, largest
from dolfinx_whitneygp.cli import main
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM

pytestmark = pytest.mark.ranks
HELD = {"parameters": {"m": 0.4}, "boundary": {"left": 0.8, "right": 0.2}}


@functools.cache
def trained():
    problem = ExponentialHeat(COMM, 6)
    data = problem.with_form(problem.jumps(4, 60))
    return problem, data, fit(data)


def test_uneven_steps_follow_the_solver_and_balance():
    problem, _, model = trained()
    case = problem.waves(150, uneven=3)[0]
    record, r = problem.solved(case), case.simulate(model)
    assert max(errors(problem.space, record, *arrays(problem.space, r))) < 1e-7
    outflow = np.diff(case.times) * (r.flux["left"] + r.flux["right"])
    assert np.abs(np.diff(r.stored, prepend=0) + outflow).max() < 1e-12
    held = COMM.allreduce(record.fields[1:] @ problem.space.volumes)
    assert r.stored == pytest.approx(held, abs=1e-7)
    low, high = r.interval("left")
    assert np.mean((low <= record.flux[:, 0]) & (record.flux[:, 0] <= high)) >= 0.9


def test_every_kind_of_start():
    problem, _, model = trained()
    times, steady = np.linspace(0, 0.1, 11), model.predict(**HELD)
    whole = model.simulate(times, initial=0.5, **HELD)
    half = model.compile().simulate(times[:6], initial=0.5, **HELD)
    rest = model.simulate(times[5:], initial=half, **HELD)
    assert rest.flux["left"] == pytest.approx(whole.flux["left"][5:], rel=1e-9)
    assert rest.stored[-1] == pytest.approx(whole.stored[-1], rel=1e-10)
    again = model.simulate(times[5:], initial=whole.solution(4), **HELD)
    assert largest(again.field(-1).x.array - whole.field(-1).x.array) < 1e-9
    for initial in ("steady", steady.solution, steady.u):
        r = model.simulate(times, initial=initial, **HELD)
        assert r.flux["left"] == pytest.approx(steady.flux["left"], rel=1e-9)
        assert r.stored == pytest.approx(integral(steady.solution * ufl.dx), rel=1e-9)


def test_a_run_is_flagged_from_where_it_leaves_training():
    left = np.where((np.arange(20) >= 8) & (np.arange(20) < 10), 1.8, 0.5)
    inputs = HELD | {"boundary": {"left": left, "right": 0.2}}
    with pytest.warns(wgp.ExtrapolationWarning, match="'left' is outside"):
        r = trained()[2].simulate(0.005 * np.arange(21), initial=0.5, **inputs)
    assert r.outside.tolist() == [False] * 8 + [True] * 12
    assert r.std["right"][8:].min() > r.std["right"][:8].max()


def test_files_reports_and_the_command_line(folder, capsys):
    problem, data, model = trained()
    times = np.array([0, 0.01, 0.015, 0.04])
    expected = model.simulate(times, initial=0.5, **HELD)
    model.save(folder / "model")
    again = wgp.load(folder / "model", problem.space).simulate(times, initial=0.5, **HELD)
    assert largest(again.field_std(-1).x.array - expected.field_std(-1).x.array) < 1e-15
    rows = "".join(f"{t},0.4,0.8,0.2\n" for t in times)
    on_root(COMM, lambda: (folder / "in.csv").write_text("time,m,left,right\n" + rows))
    assert main(f"simulate {folder}/model {folder}/in.csv --initial 0.5".split()) == 0
    table = list(csv.DictReader(io.StringIO(COMM.bcast(capsys.readouterr().out))))
    assert [float(row["flux_left"]) for row in table] == pytest.approx(expected.flux["left"])
    assert [float(row["stored"]) for row in table] == pytest.approx(expected.stored)

    data.save(folder / "data")
    assert main(["info", f"{folder}/data"]) == 0
    assert "runs: 4, of 240 steps" in COMM.bcast(capsys.readouterr().out)
    loaded = wgp.Dataset.load(folder / "data", space=problem.space)
    assert fit(loaded).simulate(times, initial=0.5, **HELD).stored == pytest.approx(expected.stored)
    report = model.validate(problem.with_form(problem.waves(40)[1:]))
    assert report.field_error < 1e-9 and report.imbalance < 1e-10 and "80 steps" in str(report)
    assert min(report.field_coverage, *report.coverage.values()) >= 0.9
    report.plot(folder / "report.png")


def test_bad_input_loses_no_step():
    problem, _, model = trained()
    data = wgp.Dataset(problem.space, physics=problem.declare(problem.F))
    case = problem.jumps(1, 3)[0]
    problem.u.x.array[:] = 0
    run = data.trajectory(0.0)
    for t, _ in zip(case.times[1:], problem.march(case)):
        with pytest.raises(ValueError, match="Times must increase"):
            run.record(t - problem.step)
        with pytest.raises(ValueError, match="does not solve the form"):
            run.record(t + 3 * problem.step)
        run.record(t)
    assert len(run) == len(data) == 3
    with pytest.raises(ValueError, match="times must increase"):
        model.simulate([0, 1, 1], **HELD)
    with pytest.raises(ValueError, match="'left' has the shape"):
        model.simulate([0, 1, 2], **HELD | {"boundary": {"left": np.ones(5), "right": 0}})
    with pytest.raises(ValueError, match="this one is steady"):
        drift_model().simulate([0, 1])


def bar(low, high):
    domain = mesh.create_interval(COMM, round(16 * (high - low)), [low, high])
    V = fem.functionspace(domain, ("Lagrange", 1))
    return domain, fem.Function(V), fem.Function(V), ufl.TestFunction(V)


def solver(F, u, bcs):
    return NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="bar_", petsc_options=dict(NEWTON))


def end(u, x, value):
    V = u.function_space
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, box(x)), V)


@pytest.mark.slow
@pytest.mark.parametrize("theta, times_step", [(1, True), (0.5, False), (0.5, True)])
def test_a_scheme_whose_step_is_a_number_takes_other_steps(theta, times_step):
    """``u_t = u_xx`` decays from ``sin(pi x)`` at the rate pi squared."""
    domain, u, old, v = bar(0, 1)
    flow = ufl.dot(ufl.grad(theta * u + (1 - theta) * old), ufl.grad(v))
    F = ((u - old) * v + 0.004 * flow if times_step else (u - old) / 0.004 * v + flow) * ufl.dx
    bcs, space = (
        [end(u, 0, 0.0), end(u, 1, 0.0)],
        wgp.FineSpace(domain, ports={"ends": box((0, 1))}),
    )
    physics = wgp.Physics(F, u, bcs, boundary={"ends": 0.0}, previous=old, step=0.004)
    data, problem = wgp.Dataset(space, physics=physics), solver(F, u, bcs)
    old.interpolate(lambda x: np.sin(np.pi * x[0]) + np.sin(3 * np.pi * x[0]))
    run = data.trajectory(0.0)
    for step in range(1, 41):
        problem.solve()
        old.x.array[:] = u.x.array
        run.record(0.004 * step)
    old.interpolate(lambda x: np.sin(np.pi * x[0]))
    r = fit(data).simulate(np.linspace(0, 0.1, 401), initial=old, boundary={"ends": 0.0})
    decay = np.exp(-(np.pi**2) * r.times)
    assert r.stored == pytest.approx(2 / np.pi * decay, rel=1e-2)
    assert r.flux["ends"] == pytest.approx(2 * np.pi * decay, rel=1e-2)


@pytest.mark.parametrize("route", ["form", pytest.param("data", marks=pytest.mark.slow)])
def test_a_coupled_run_follows_the_whole_and_retries_a_step(route):
    def scheme(low, high):
        domain, u, old, v = bar(low, high)
        dt, x = fem.Constant(domain, 0.02), ufl.SpatialCoordinate(domain)[0]
        k = ufl.conditional(x > 1, 0.5 * (1 + u), 2.0)
        return domain, u, old, dt, ((u - old) / dt * v + k * u.dx(0) * v.dx(0)) * ufl.dx

    domain, u, old, dt, F = scheme(1, 2)
    space, joint = (
        wgp.FineSpace(domain, ports={"joint": box(1), "far": box(2)}),
        fem.Constant(domain, 0.0),
    )
    bcs, rng = [end(u, 1, joint), end(u, 2, 0.0)], np.random.default_rng(0)
    physics = wgp.Physics(F, u, bcs, boundary={"joint": joint, "far": 0.0}, previous=old, step=dt)
    data, problem = (
        wgp.Dataset(space, physics=physics if route == "form" else None),
        solver(F, u, bcs),
    )
    run = data.trajectory(0.0, u)
    levels = np.repeat(rng.uniform(-0.1, 1.1, 99), rng.integers(1, 30, 99))
    for step, joint.value in enumerate(levels[: 100 if route == "form" else 800], 1):
        old.x.array[:] = u.x.array
        problem.solve()
        if route == "form":
            run.record(0.02 * step)
        else:
            run.add(0.02 * step, u, wgp.port_fluxes(space, F), boundary={"joint": joint, "far": 0})
    model = fit(data)

    (host, u, old, dt, F), (whole, w, w_old, w_dt, G) = scheme(0, 1), scheme(0, 2)
    hot, w_hot = fem.Constant(host, 0.0), fem.Constant(whole, 0.0)
    reference = solver(G, w, [end(w, 0, w_hot), end(w, 2, 0.0)])
    interface = {"joint": wgp.FineSpace(host, ports={"joint": box(1)}).ds("joint")}
    given = {"bcs": [end(u, 0, hot)], "boundary": {"far": 0.0}, "initial": 0.0}
    beyond = ufl.conditional(ufl.SpatialCoordinate(whole)[0] > 1, w, 0) * ufl.dx
    with wgp.CoupledProblem(F, u, model, interface, **given) as coupled:
        for step in range(20):
            old.x.array[:], w_old.x.array[:] = u.x.array, w.x.array
            hot.value = w_hot.value = 0.7 + 0.3 * np.sin(step / 3)
            if step == 5:
                dt.value = 0.5
                coupled.step(0.5)
                coupled.reject()
                assert largest(u.x.array - old.x.array) == 0
                with pytest.raises(ValueError, match="no step to take back"):
                    coupled.reject()
            dt.value = w_dt.value = 0.02 + 0.01 * (step % 3)
            result = coupled.step(float(dt))
            reference.solve()
    assert integral(u * ufl.dx) == pytest.approx(integral(w * ufl.dx - beyond), rel=3e-7)
    assert result.prediction.stored == pytest.approx(integral(beyond), rel=1e-6)


@pytest.mark.slow
def test_an_insulated_bar_has_no_steady_state():
    domain, u, old, v = bar(0, 1)
    space, feed = wgp.FineSpace(domain, ports={"end": box(0)}), fem.Constant(domain, 0.0)
    F = ((u - old) / 0.1 * v + u.dx(0) * v.dx(0)) * ufl.dx - feed * v * space.ds("end")
    physics = wgp.Physics(F, u, boundary={"end": feed}, previous=old, step=0.1)
    data, problem = wgp.Dataset(space, physics=physics), solver(F, u, [])
    run = data.trajectory(0.0)
    for step, feed.value in enumerate(np.random.default_rng(0).random(30), 1):
        old.x.array[:] = u.x.array
        problem.solve()
        run.record(0.1 * step)
    model = fit(data)
    r = model.simulate([0, 1, 3], initial=2.0, boundary={"end": 0.5})
    assert r.stored == pytest.approx([2.5, 3.5])
    with pytest.raises(wgp.ConvergenceError, match="no steady state|singular"):
        model.predict(boundary={"end": 0.5})


@pytest.mark.slow
def test_nafems_t3_from_random_jumps():
    problem = NafemsT3(COMM, 100)
    r = problem.sine().simulate(fit(problem.with_form(problem.jumps(2, 200))))
    assert r.outputs["probe"][-1] == pytest.approx(36.6, abs=0.1)


@pytest.mark.slow
def test_a_long_crank_nicolson_run_settles_and_steady_solves_share_the_dataset():
    problem = LinearHeat(COMM, 8, theta=0.5)
    data, boundary = problem.with_form(problem.jumps(1, 100, uneven=2)), HELD["boundary"]
    for name, value in boundary.items():
        problem.constants[name].value = value
    steady = ufl.replace(problem.F, {problem.old: problem.u})
    solver(steady, problem.u, problem.bcs).solve()
    data.record()
    model = fit(data)
    r = model.simulate(problem.step * np.arange(10_001), initial=0.0, boundary=boundary)
    assert model.info["samples"] == 1 and not r.outside.any()
    assert largest(r.solution(-1).x.array - problem.u.x.array) < 1e-6


@pytest.mark.parametrize("ports", [None, {"end": box(0)}])
def test_the_round_off_of_an_insulated_bar_is_no_imbalance(ports):
    domain, u, old, v = bar(0, 1)
    F = ((u - old) / 0.005 * v + u.dx(0) * v.dx(0)) * ufl.dx
    space = ports and wgp.FineSpace(domain, ports=ports)
    data = wgp.Dataset(space, physics=wgp.Physics(F, u, previous=old, step=0.005))
    problem = solver(F, u, [])
    for amounts in np.random.default_rng(0).normal(size=(5, 4)):
        u.interpolate(lambda x, a=amounts: a @ np.cos(np.pi * np.outer(range(4), x[0])))
        run = data.trajectory(0.0)
        for step in range(1, 13):
            old.x.array[:] = u.x.array
            problem.solve()
            run.record(0.005 * step)
    info = fit(data, basis="regression").info
    assert "imbalance" not in info and info["held_out_flux_error"] < 1e-9


def test_a_constant_that_follows_no_rule_is_taken_out_of_runs():
    """Heat drives a potential whose level is free, and which the solver leaves anywhere."""
    domain = mesh.create_unit_interval(COMM, 8)
    P1 = basix.ufl.element("Lagrange", "interval", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([P1, P1]))
    w, old, hot = fem.Function(W), fem.Function(W), fem.Constant(domain, 0.0)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = ((u - old[0]) / 0.02 * v + u.dx(0) * v.dx(0) + (p - u).dx(0) * q.dx(0)) * ufl.dx
    left = mesh.locate_entities_boundary(domain, 0, box(0))
    held, pinned = (
        fem.dirichletbc(hot, fem.locate_dofs_topological(W.sub(i), 0, left), W.sub(i))
        for i in (0, 1)
    )
    outputs = {"level": p * ufl.dx, "heat": u * ufl.dx}
    physics = wgp.Physics(
        F, w, [held], parameters={"hot": hot}, outputs=outputs, previous=old, step=0.02
    )
    data, problem = wgp.Dataset(physics=physics), solver(F, w, [held, pinned])
    rng, potential = np.random.default_rng(0), np.unique(W.sub(1).dofmap.list)
    run, drive = data.trajectory(0.0), rng.random(60)
    for step, hot.value in enumerate(drive, 1):
        old.x.array[:] = w.x.array
        problem.solve()
        w.x.array[potential] += rng.normal(0, 100)
        run.record(0.02 * step)
    with pytest.warns(UserWarning, match="follows no rule"):
        model = fit(data)
    assert model.info["circuit"] == "form" and model.info["held_out_field_error"] < 1e-5
    r = model.simulate(0.02 * np.arange(61), initial=0.0, parameters={"hot": drive})
    assert np.abs(r.outputs["level"]).max() < 1e-6 and r.std["level"].max() < 1e-4
    assert r.outputs["heat"][-1] == pytest.approx(integral(u * ufl.dx), rel=1e-9)
    assert abs(data.runs.runs[0].outputs[0][0]) > 1
