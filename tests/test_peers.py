"""The benchmark peers reach the accuracy that makes them worth comparing with."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from benchmarks.problems.bell import Bell

pytestmark = pytest.mark.slow

pytest.importorskip("sklearn")
peers = pytest.importorskip("benchmarks.peers")


@pytest.fixture(scope="module")
def bell():
    return Bell(MPI.COMM_SELF)


@pytest.fixture(scope="module")
def samples(bell):
    """``(z, b, fields, fluxes)`` for training, and for testing."""
    flux = fem.Function(bell.space.V)
    outward = ufl.dot(flux, ufl.FacetNormal(bell.space.mesh))
    forms = [fem.form(outward * bell.space.ds(name)) for name in bell.space.ports]
    rows = []
    for inputs in bell.design(32, seed=0) + bell.random(16, seed=1):
        u, solved = bell.solve(**inputs)
        flux.x.array[:] = solved.x.array
        z, b = (list(inputs[group].values()) for group in ("parameters", "boundary"))
        rows.append((z, b, u.x.array.copy(), [fem.assemble_scalar(form) for form in forms]))
    return [[np.array(column) for column in zip(*part)] for part in (rows[:32], rows[32:])]


def errors(peer, samples):
    """Relative errors of the fields and of the fluxes."""
    z, b, *truths = samples[1]
    found = peer.fit(*samples[0]).predict(z, b)
    return [np.linalg.norm(x - truth) / np.linalg.norm(truth) for x, truth in zip(found, truths)]


def test_newcomer(bell, samples):
    assert max(errors(peers.NewcomerGP([2 * np.pi], bell.space.volumes), samples)) < 0.05


def test_expert(bell, samples):
    peer = peers.ExpertGP([2 * np.pi], bell.space.volumes)
    assert max(errors(peer, samples)) < 1e-5
    assert peer.field_gp.structure == peer.flux_gp.structure == "linear"
    z, b, _, fluxes = samples[1]
    mean, std = peer.predict_flux(z, b)
    assert np.mean(abs(mean - fluxes) < 2 * std) > 0.85


def test_expert_on_fluxes_that_span_decades():
    def diode(volts):
        current = 1e-7 * np.sinh(8 * volts * (1 + volts) + 4 * volts**3 + 2 * volts)
        b = np.hstack([volts, 0 * volts])
        return b[:, :0], b, np.hstack([volts, volts**2]), np.hstack([current, -current])

    peer = peers.ExpertGP().fit(*diode(np.linspace(-1, 1, 21)[:, None]))
    z, b, _, currents = diode(np.linspace(-0.95, 0.95, 20)[:, None])
    assert peer.knee is not None
    assert peer.predict_flux(z, b)[0] == pytest.approx(currents, rel=0.05)


def test_deeponet(bell, samples):
    space = bell.space
    peer = peers.DeepONet([2 * np.pi], space.volumes, centroids=space.centroids, steps=400)
    assert max(errors(peer, samples)) < 0.3


@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="pyMOR takes over the ranks of an MPI run")
def test_reduced_basis(bell, samples):
    pytest.importorskip("pymor")
    peer = peers.ReducedBasis(bell)
    field, flux = errors(peer, samples)
    assert field < 1e-6 and flux < 1e-8
    assert abs(peer.predict_flux(*samples[1][:2])[0].sum(1)).max() < 1e-11
