"""Parts that are trained with default options, against the DOLFINx solve of the whole."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from parts.kit import LINEAR, rng

import dolfinx_whitneygp as wgp
from benchmarks.problems.devices import Hosted, across, block, frame, with_holes
from benchmarks.problems.parts import CONDUCTION, ELASTICITY, Cell, bar, cross, tile
from helpers import COMM

pytestmark = pytest.mark.slow


def trained(law, *shapes):
    models = {id(shape): Cell(COMM, shape, law).train() for shape in shapes}
    assert all(model.info["samples"] <= 64 for model in models.values())
    return models


def check_bands(errors):
    misses = np.abs(np.concatenate([own.fluxes for own in errors]))
    widths = 1.96 * np.concatenate([own.std for own in errors])
    assert np.mean(misses <= widths) >= 0.9 and widths.mean() <= 20 * misses.mean()


def test_a_nonlinear_lattice():
    models = trained(CONDUCTION, shape := cross(18))
    errors = across(shape, (6, 6), rng()).errors(COMM, CONDUCTION, models)
    assert errors.field < 2e-3 and errors.flux < 2e-4 and errors.imbalance < 1e-10
    check_bands(
        [with_holes(shape, rng(i)).errors(COMM, CONDUCTION, models, False) for i in range(20)]
    )


def test_an_elastic_frame():
    models = trained(ELASTICITY, joint := cross(18), beam := bar(18))
    errors = [frame(joint, beam, rng(i)).errors(COMM, ELASTICITY, models) for i in range(4)]
    assert max(max(own.field, own.flux) for own in errors) < 5e-3
    check_bands(errors)


def test_a_plate_of_tiles():
    models = trained(LINEAR, shape := tile(16))
    errors = [with_holes(shape, rng(i)).errors(COMM, LINEAR, models) for i in range(8)]
    assert max(max(own.field, own.flux) for own in errors) < 5e-3
    check_bands(errors)


def test_a_lattice_in_time():
    shape = cross(12)
    models = {id(shape): Cell(COMM, shape, CONDUCTION, 0.02).train_in_time()}
    errors = across(shape, (3, 3), rng()).errors_in_time(COMM, CONDUCTION, models, 0.02, 40)
    assert errors.field < 2e-3 and errors.flux < 2e-4 and errors.imbalance < 1e-10
    check_bands([errors])


@pytest.mark.parametrize(("law", "limit"), [(LINEAR, 2e-3), (ELASTICITY, 5e-3)])
def test_a_host_with_a_spot_beside_the_interface(law, limit):
    law = law._replace(degree=2)
    (model,) = trained(law, block(12)).values()
    host = Hosted(COMM, law)
    given = {"bcs": host.bcs, "parameters": {"k": 1.5}, "boundary": {"right": 0.0}}
    with wgp.CoupledProblem(host.F, host.u, model, {"left": host.interface}, **given) as problem:
        problem.solve()
    assert host.error(1.5) < limit
