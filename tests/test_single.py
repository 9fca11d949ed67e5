"""A single query in range has a shorter program than one outside, and must give the same."""

import pickle

import numpy as np
import pytest

import dolfinx_whitneygp as wgp
from cases import drift, drift_model


def test_single_queries_equal_their_batch():
    circuit, points = drift_model().compile(), drift()[0].random(20, 5)
    for point in points:
        point["parameters"]["speed"] *= 0.7
        point["boundary"]["top"] = 0.2 + 0.6 * point["boundary"]["top"]
    groups = {g: {k: np.array([p[g][k] for p in points]) for k in points[0][g]} for g in points[0]}
    groups["parameters"]["speed"][-1] = 2 * circuit.ranges["speed"][1]
    with pytest.warns(wgp.ExtrapolationWarning, match="speed"):
        batch = circuit.predict(**groups)
    for row, point in enumerate(points[:-1]):
        p = pickle.loads(pickle.dumps(circuit.predict(**point)))
        assert not p.outside
        assert abs(sum(p.flux.values())) < 1e-14
        for port in p.flux:
            assert p.flux[port] == pytest.approx(batch.flux[port][row], rel=1e-11, abs=1e-13)
            assert p.std[port] == pytest.approx(batch.std[port][row], rel=0.05)
            assert p.interval(port, 0.9)[1] == pytest.approx(batch.interval(port, 0.9)[1][row])
        assert p.jacobian["top"]["speed"] == pytest.approx(batch.jacobian["top"]["speed"][row])
