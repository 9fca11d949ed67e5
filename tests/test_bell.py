"""The bell beyond its demo, on solves that training did not see."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_whitneygp as wgp
from benchmarks.problems.bell import mesh_path
from cases import bell, bell_model, check, fit, integral, largest
from dolfinx_whitneygp.fine.matrices import assemble_owned
from helpers import COMM

pytestmark = pytest.mark.slow


def test_the_fields_band_holds_and_nothing_is_flagged():
    for test in bell()[2:]:
        report = bell_model().validate(test)
        assert report.field_coverage >= 0.9 and report.outside == 0


@pytest.mark.parametrize("partitions", [2, 6, 10])
def test_any_number_of_partitions(partitions):
    model = fit(bell()[1], partitions=partitions)
    assert len(model.partitions(**bell()[0].at([0.2, 0.3]))) == partitions
    check(model.validate(bell()[2]), field=5e-7, flux=1e-7)


def test_network_alone():
    model = fit(bell()[1], basis="network")
    assert model.info["basis"] == "network" and model.info["partitions"] == 3
    check(model.validate(bell()[1]), field=1e-3, flux=1e-7)  # where round-off is all that is left
    check(model.validate(bell()[2]), field=1e-3, flux=1e-7)
    check(model.validate(bell()[3]), field=3e-3, flux=1e-7)


def test_bounds_are_ordered_and_hold():
    problem, _, test, _ = bell()
    points = problem.random(128, 1)
    p = (
        bell_model()
        .compile()
        .predict(
            parameters={"theta": [point["parameters"]["theta"] for point in points]},
            boundary={
                "handle": 1,
                "crack": [point["boundary"]["crack"] for point in points],
                "body": 0,
            },
        )
    )
    errors = np.abs(p.flux["crack"] - [sample.totals[1] for sample in test.samples])
    assert np.all(p.std["crack"] <= p.bound["crack"])
    assert np.all(p.bound["crack"] <= p.bound_diagonal["crack"])
    assert np.all(errors <= p.bound["crack"]) and p.bound["crack"].max() < 2e-6


def test_flux_field():
    problem, space = bell()[0], bell()[0].space
    for point in problem.random(4, 3):
        p, true = bell_model().predict(**point), problem.solve(**point)[1]
        miss = p.flux_field - true
        assert integral(ufl.dot(miss, miss) * ufl.dx) <= 1e-5**2 * integral(
            ufl.dot(true, true) * ufl.dx
        )
        outflow = assemble_owned(
            fem.form(ufl.div(p.flux_field) * ufl.TestFunction(space.Q) * ufl.dx)
        )
        assert largest(outflow) <= 1e-10 * max(map(abs, p.flux.values()))
        for port, flux in p.flux.items():
            normal = ufl.dot(p.flux_field, ufl.FacetNormal(space.mesh))
            assert integral(normal * space.ds(port)) == pytest.approx(flux, abs=1e-12)


UNITS = {
    "micrometres": {"length": 1e-6},
    "values near 1e4": {"value": 1e4},
    "offset by 300": {"offset": 300.0},
    "fluxes near 1e-12": {"flux": 1e-12},
    "parameters near 1e16": {"angle": 1e16},
}


def errors_in_units(length=1.0, value=1.0, offset=0.0, flux=1.0, angle=1.0):
    """Field and flux errors from 32 solves, in the original units."""
    problem, train, test, _ = bell()
    md = wgp.read_mesh(mesh_path(COMM), COMM)
    md.mesh.geometry.x[:] *= length
    space = wgp.FineSpace(md.mesh, md.facet_tags, list(problem.space.ports))
    sets = []
    for samples in (train.samples[:32], test.samples):
        sets.append(wgp.Dataset(space, periodic={"theta": 2 * np.pi * angle}))
        for sample in samples:
            theta, *values, _ = sample.conditions.numbers
            sets[-1].add(
                value * sample.u + offset,
                dict(zip(space.ports, flux * sample.totals)),
                parameters={"theta": angle * theta},
                boundary=dict(zip(space.ports, value * np.array(values) + offset)),
            )
    report = fit(sets[0]).validate(sets[1])
    norms = [
        np.sqrt(COMM.allreduce(np.array([s.u**2 @ space.volumes for s in data.samples])))
        for data in (sets[1], test)
    ]
    field = np.mean(report.field_errors * norms[0] / norms[1]) / value
    return np.array([field, report.flux_error["crack"]])


@pytest.fixture(scope="module")
def reference():
    return errors_in_units()


@pytest.mark.parametrize("change", UNITS)
def test_units_do_not_matter(change, reference):
    ratio = errors_in_units(**UNITS[change]) / reference
    assert np.all((ratio > 0.5) & (ratio < 2)), ratio
