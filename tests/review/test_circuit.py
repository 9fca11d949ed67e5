"""When a form's matrices count as linear in an input, so that it may take any size unflagged."""

from types import SimpleNamespace

import numpy as np
import pytest

from dolfinx_whitneygp.circuit.terms.form import Matrices
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.tracing import array_of, node_of


@pytest.mark.parametrize(
    ("load", "expected"),
    [
        (lambda q, a: 3 * q + 1, True),
        (lambda q, a: q * np.maximum(a, 0), True),
        (lambda q, a: q * q, False),
        (lambda q, a: np.maximum(q, 0), False),
        (lambda q, a: np.minimum(q, 0), False),
        (lambda q, a: np.abs(q), False),
        (lambda q, a: np.where(q < 100, q, 0.0), False),
    ],
)
def test_a_load_with_a_kink_beyond_its_range_is_not_linear(load, expected):
    graph = Graph()
    q, a = (array_of(graph, graph.leaf("input", index)) for index in range(2))
    factors = graph.program([graph.one, node_of(graph, load(q, a))])
    term = Matrices(factors, np.array([[[1.0, 0.0]], [[0.0, -1.0]]]), [], 1)  # v = load
    inputs = SimpleNamespace(low=np.ones(2), high=np.full(2, 2.0))
    assert term.is_linear_in(inputs, [0]) is expected
