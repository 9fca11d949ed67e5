"""Vector and mixed Functions with a total for each component, and no form."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from engine.bars import ENDS, Bar

import dolfinx_whitneygp as wgp
from benchmarks.problems.systems import Branching
from cases import fit, largest
from dolfinx_whitneygp.training.processes import regress
from helpers import COMM

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")

LINE = mesh.create_unit_interval(COMM, 8)
SPACE = wgp.FineSpace(LINE, ports=ENDS)
P1, P2 = (basix.ufl.element("Lagrange", "interval", degree) for degree in (1, 2))


def exact(heat, charge, blocks=False):
    """The arguments of `add` for hundreds of kelvins, beside microvolts that have a source."""
    if blocks:
        u = parts = [fem.Function(fem.functionspace(LINE, element)) for element in (P1, P2)]
    else:
        u = fem.Function(fem.functionspace(LINE, basix.ufl.mixed_element([P1, P2])))
        parts = u.sub(0), u.sub(1)
    parts[0].interpolate(lambda x: 300 + heat * (1 - x[0]))
    parts[1].interpolate(lambda x: 1e-6 * charge * x[0] * (1 - x[0]))
    flux = {"left": [-50 * heat, 1e-9 * charge], "right": [50 * heat, 1e-9 * charge]}
    inputs = {"parameters": {"charge": charge}, "boundary": {"left": 300 + heat, "right": [300, 0]}}
    return (u, flux), inputs


def dataset(count=12, blocks=False):
    data = wgp.Dataset(SPACE)
    for heat, charge in np.random.default_rng(0).uniform([10, 1], [90, 2], (count, 2)):
        solve, inputs = exact(heat, charge, blocks)
        data.add(*solve, **inputs)
    return data


@pytest.mark.ranks
@pytest.mark.parametrize("blocks", [False, True])
def test_fields_of_unlike_units_through_a_file(blocks, folder):
    dataset(blocks=blocks).save(folder / "data.wgp")
    data = wgp.Dataset.load(folder / "data.wgp", space=SPACE)
    (u, flux), inputs = exact(40.0, 1.4, blocks)
    p = fit(data).predict(**inputs)
    assert p.flux["right"] == pytest.approx(flux["right"], rel=1e-7)
    assert p.source[1] == pytest.approx(2.8e-9, rel=1e-7) and abs(p.source[0]) < 1e-12
    assert abs(p.flux["left"][0] + p.flux["right"][0]) < 1e-11
    found, true = (f if blocks else [f.sub(i).collapse() for i in (0, 1)] for f in (p.solution, u))
    for ours, theirs in zip(found, true):
        assert largest(ours.x.array - theirs.x.array) < 2e-7 * largest(theirs.x.array)
    data.add(u, flux, **inputs)
    assert len(data) == 13


@pytest.mark.ranks
def test_bad_solves_are_named_and_change_nothing():
    (u, flux), inputs = exact(40.0, 1.4)
    scalar, totals = fem.Function(SPACE.Q), {"left": 0.0, "right": 0.0}
    data = wgp.Dataset(SPACE)
    with pytest.raises(ValueError, match="needs a total for each"):
        data.add(u, totals, **inputs)
    with pytest.raises(TypeError, match="no source.*as a parameter"):
        data.add(u, flux, **inputs, source=1.0)
    data.add(scalar, totals, boundary=totals)
    with pytest.raises(ValueError, match="give a scalar Function"):
        data.add(u, flux, boundary=totals)

    data = dataset(3)
    with pytest.raises(TypeError, match="like the first solve's"):
        data.add(scalar, flux, **inputs)
    with pytest.raises(ValueError, match="Without physics, use add"):
        data.record()
    assert len(data) == 3

    run = wgp.Dataset(SPACE).trajectory(0.0, scalar)
    with pytest.raises(ValueError, match="other components than the run's start"):
        run.add(1.0, u, flux, **inputs)


@pytest.mark.slow
def test_a_flow_from_its_mixed_solutions_and_their_forces_and_flows():
    problem = Branching(COMM, 2)

    def without_physics(points):
        recorded, data = problem.recorded(points), wgp.Dataset(problem.space)
        for point, solve in zip(points, recorded.samples):
            (u,) = recorded.form.unknown.functions(solve.values)
            data.add(u, dict(zip(problem.space.ports, solve.totals.reshape(-1, 3))), **point)
        return data

    report = fit(without_physics(problem.design(48, 0))).validate(
        without_physics(problem.random(24, 1))
    )
    assert report.field_error < 6e-4 and max(report.flux_error.values()) < 1.5e-3, report
    assert min(report.field_coverage, *report.coverage.values()) >= 0.9, report


@pytest.mark.ranks
@pytest.mark.parametrize("extra", [None, "exchange"])
def test_runs_tell_what_is_stored_from_what_reacts(extra, folder):
    bar, fixed = Bar(2, True, extra), {"parameters": {"k": 1.0}}
    bar.dataset([case | fixed for case in bar.cases(4, 0)]).save(folder / "data.wgp")
    fit(wgp.Dataset.load(folder / "data.wgp", space=bar.space)).save(folder / "model.wgp")
    model, case = wgp.load(folder / "model.wgp", bar.space), bar.cases(1, 1)[0] | fixed
    run, true = model.simulate(**case), bar.fluxes(case)
    assert np.abs(bar.table(run.flux) - true).max() < 2e-7 * np.abs(true).max()
    assert largest(run.solution(-1).x.array - bar.u.x.array) < 2e-6
    means = run.field(-1).x.array.reshape(-1, 2)[: len(bar.space.volumes)]
    held = COMM.allreduce(bar.space.volumes @ means)
    assert run.stored[-1] == pytest.approx(held, rel=1e-7)
    exchange = 3 * (held[1] - held[0]) * bool(extra)
    assert run.source[-1] == pytest.approx([exchange, -exchange], abs=1e-7)
    start = model.simulate(
        case["times"][:2], initial=bar.u, boundary={"left": 0, "right": 0}, **fixed
    )
    assert not start.outside.any()


def test_a_run_of_a_system_may_start_from_a_number():
    bar = Bar(2, True)
    run = (data := wgp.Dataset(bar.space)).trajectory(0.0, 0.5)
    inputs, flux = next(bar.solves(bar.cases(1, 0)[0]))
    run.add(0.02, bar.u, flux, **inputs)
    coefficients, modes = data.runs.fields.factors()
    assert largest(coefficients[0] @ modes - 0.5) < 1e-12


@pytest.mark.slow
def test_a_system_in_time_falls_back_on_its_runs():
    bar = Bar(2, True)
    data = bar.dataset(bar.cases(6, 0), physics=True)
    data.form.facts.unsupported = "it is withheld"
    with pytest.warns(UserWarning, match="from the data alone.*withheld"):
        model = fit(data)
    error, coverage = bar.error(model, bar.cases(3, 1))
    assert error < 3e-4 and coverage >= 0.9


@pytest.mark.slow
def test_adapt_begins_a_system_with_a_range_for_each_component():
    bar = Bar(2)

    def solver(**inputs):
        flux = next(bar.solves(inputs))[1]
        return bar.u, flux

    ranges = {"parameters": {"k": (0.5, 2)}, "boundary": {"left": [(0, 1), (0, 1)], "right": 0.0}}
    model = wgp.adapt(wgp.Dataset(bar.space), solver, **ranges, budget=18, progress=False)
    assert bar.error(model, bar.cases(10, 1))[0] < 1e-4


def test_solves_that_cannot_check_each_other_are_refused_with_a_remedy(monkeypatch):
    monkeypatch.setattr(regress, "estimable", lambda _, held: np.zeros(len(held), bool))
    with pytest.raises(wgp.ConvergenceError, match="^No model can be learnt.*Add solves"):
        fit(dataset(5))


def test_a_tuple_of_arrays_has_one_for_each_component():
    """Also where there are as many queries as components, so that the shape does not tell."""
    bar = Bar(2)
    circuit = fit(bar.dataset(bar.cases(8, 0), physics=True)).compile()
    first, second = np.array([0.2, 0.4]), np.array([0.7, 0.9])
    rows = np.column_stack([first, second])
    by_components, by_rows = (
        circuit.predict(parameters={"k": 1.0}, boundary={"left": left, "right": 0.0}).flux["right"]
        for left in ((first, second), rows)
    )
    assert np.array_equal(by_components, by_rows)
    assert by_rows[:, 0] == pytest.approx(first, rel=1e-9)
