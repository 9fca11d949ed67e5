"""Slips that are easy to make on a first try are named, and give no confident wrong answer."""

import re
import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from engine.bars import Bar

import dolfinx_whitneygp as wgp
from cases import ENDS, fit, largest, unit_mesh
from helpers import run, serial


def conducting(rod, conductance, seed=0, count=16, offset=0.0):
    """A rod's solves, whose flux is ``conductance(s, left) * left``."""
    data = wgp.Dataset(rod)
    for s, left in np.random.default_rng(seed).uniform([0, 1], [1, 2], (count, 2)):
        flux = conductance(s, left) * left
        inputs = {"parameters": {"s": s}, "boundary": {"left": offset + left, "right": offset}}
        u = offset + left * (1 - rod.centroids[:, 0]) ** (1 + s)
        data.add(u, {"left": -flux, "right": flux}, **inputs)
    return data


@pytest.mark.slow
@pytest.mark.parametrize("ripple, is_flagged", [(0.0, False), (0.2, True)])
def test_solves_that_a_linear_law_fits_poorly_do_not_show_linearity(rod, ripple, is_flagged):
    """The ripple is too fine for the solves, and hides that the conductance grows with u."""
    data = conducting(rod, lambda s, left: 1 + s + ripple * (np.sin(400 * s) + 0.1 * left))
    model = fit(data, basis="regression")
    assert model.info["law_kernel"].startswith("linear")
    with warnings.catch_warnings(action="ignore", category=wgp.ExtrapolationWarning):
        p = model.compile().predict(parameters={"s": 0.5}, boundary={"left": 30, "right": 0})
    assert bool(p.outside) == is_flagged


@pytest.mark.slow
def test_a_report_gives_the_error_of_a_field_in_kelvin_over_its_variation(rod):
    def report(offset):
        train, test = (conducting(rod, lambda s, _: 1 + s, seed, 5, offset) for seed in (0, 1))
        model = fit(train, basis="regression")
        errors, variations = [], []
        for sample in test.samples:
            s, left, right, _ = sample.conditions.numbers
            with warnings.catch_warnings(action="ignore", category=wgp.ExtrapolationWarning):
                p = model.predict(parameters={"s": s}, boundary={"left": left, "right": right})
            pairs = rod.comm.allgather([sample.u, p.u.x.array[: len(sample.u)]])
            true, predicted = np.hstack(pairs)
            errors.append(np.linalg.norm(predicted - true))
            variations.append(np.linalg.norm(true - true.mean()))
        return str(model.validate(test)), sum(errors) / sum(variations)

    text, expected = report(300.0)
    assert float(re.search(r"variation: (\S+)", text)[1]) == pytest.approx(expected, rel=5e-3)
    assert "variation" not in report(0.0)[0]


def test_inward_totals_are_told_by_a_weak_prescribed_flux():
    ports = {"left": ENDS["left"], "right": ENDS["right"]}
    ports["top"] = wgp.Port(lambda x: x[1] > 1 - 1e-9, kind="flux")
    space = wgp.FineSpace(unit_mesh("triangle"), ports=ports)
    u = 1 - space.centroids[:, 0]
    outward = {"left": -1.0, "right": 0.99, "top": 0.01}
    boundary = {"left": 1.0, "right": 0.0, "top": 0.01}
    with warnings.catch_warnings(action="error"):
        wgp.Dataset(space).add(u, outward, boundary=boundary)
    with pytest.warns(UserWarning, match="'top' is minus the one prescribed"):
        wgp.Dataset(space).add(u, {k: -v for k, v in outward.items()}, boundary=boundary)


def solver_in_file_order():
    """A square, and a solver that gives all its cells' values in the order of their making."""
    space = wgp.FineSpace(unit_mesh("triangle", 8), ports=ENDS)
    places = space.mesh.topology.original_cell_index[: len(space.volumes)]
    x = np.zeros(128)
    x[places] = space.centroids[:, 0]
    x = space.comm.allreduce(x)

    def solver(boundary, **_):
        left = boundary["left"]
        return left * (1 - x), {"left": -left, "right": left}

    return space, solver


def test_adapt_takes_fields_in_the_order_of_the_file():
    space, solver = solver_in_file_order()
    given = {"boundary": {"left": (1, 2), "right": 0}, "budget": 6, "progress": False}
    with warnings.catch_warnings(action="error"):
        model = wgp.adapt(wgp.Dataset(space), solver, cell_order="original", **given)
    u = model.predict(boundary={"left": 1.5, "right": 0}).u.x.array[: len(space.volumes)]
    assert largest(u - 1.5 * (1 - space.centroids[:, 0])) < 1e-10


@serial
def test_a_field_in_the_order_of_the_file_is_noticed():
    space, solver = solver_in_file_order()
    boundary = {"left": 1.0, "right": 0.0}
    with pytest.warns(UserWarning, match='scrambled.*cell_order="original"'):
        wgp.Dataset(space).add(*solver(boundary), boundary=boundary)


@pytest.mark.parametrize("timed", [False, True])
def test_a_query_in_the_wrong_unit_that_has_no_answer_names_its_input(timed):
    bar = Bar(timed=timed, extra="exponential")
    data = wgp.Dataset(bar.space, physics=bar.true_physics)
    for case in bar.cases(6, 0, steps=10):
        bar.u.x.array[:] = 0
        run = data.trajectory(0.0) if timed else None
        for index, _ in enumerate(bar.solves(case)):
            run.record(case["times"][index + 1]) if timed else data.record()
    model = fit(data, basis="form")
    case = bar.cases(1, 1)[0] | {"boundary": {"left": 500.0, "right": 0.0}}
    with pytest.raises(wgp.ConvergenceError, match="'left' is outside its training range"):
        bar.answer(model, case)


@pytest.mark.slow
@serial
def test_a_name_that_needs_dolfinx_can_be_the_first_import():
    """The wheel of DOLFINx finds its MPI only after mpi4py has loaded that."""
    assert "Surrogate" in run(["-c", "import dolfinx_whitneygp as w; print(w.Surrogate)"]).stdout
