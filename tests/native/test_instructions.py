"""Each kind of instruction, in every size and layout, against NumPy's own functions."""

import itertools

import numpy as np
import pytest
from engine.formulas import SIZE, random_formula

from dolfinx_whitneygp.circuit.solve.native.calls import CompiledTask
from dolfinx_whitneygp.circuit.solve.native.library import library
from dolfinx_whitneygp.circuit.solve.task import Task
from dolfinx_whitneygp.gp.posterior import extended, rounded
from dolfinx_whitneygp.program.derivative import jacobian
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.operations import ENTRYWISE, EXTENDED
from dolfinx_whitneygp.program.routine import Routine
from dolfinx_whitneygp.program.tracing import array_of, given, solve


def compiled(formula, *arrays):
    """The formula's value in C. The work array has been used for NaN before."""
    graph = Graph()
    value = formula(*(given(graph, str(i), *array.shape) for i, array in enumerate(arrays)))
    task = CompiledTask(library(), Task(graph, {"value": value}))
    rows = {str(i): np.stack([np.nan * array, array]) for i, array in enumerate(arrays)}
    return task.rows(rows)[0]["value"][1]


@pytest.mark.parametrize("seed", range(40))
def test_random_formulas_and_their_derivatives(seed):
    formula, graph = random_formula(seed, 10), Graph()
    x = given(graph, "x", SIZE)
    results = {"value": formula(x), "slopes": jacobian(formula(x), x)}
    rows = {"x": np.random.default_rng(seed).normal(size=(3, SIZE))}
    found = CompiledTask(library(), Task(graph, results)).rows(rows)[0]
    np.testing.assert_allclose(found["value"], list(map(formula, rows["x"])), 1e-11, 1e-13)
    np.testing.assert_allclose(
        found["slopes"], Routine(graph, results)(rows)["slopes"], 1e-10, 1e-12
    )


@pytest.mark.parametrize("name", sorted(set(ENTRYWISE) - {"extend", "narrow"}))
@pytest.mark.parametrize("wide", [False, True])
def test_entrywise_operations_with_special_values(name, wide):
    arity, function = ENTRYWISE[name]
    values = [0.0, 0.3, -0.6, 1.0, 2.0, -3.0, 2.5, 40.0, np.inf, -np.inf, np.nan]
    operands = np.array(list(itertools.product(values, repeat=arity))).T

    def formula(*arrays):
        nodes = [(extended(a) if wide else a).node for a in arrays]
        return rounded(array_of(arrays[0].graph, arrays[0].graph(name, *nodes)))

    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(formula, *operands), function(*operands), rtol=1e-13)


@pytest.mark.skipif(EXTENDED is np.float64, reason="this processor has no extended precision")
def test_the_exponential_has_all_the_digits_of_extended_precision():
    x = np.random.default_rng(0).uniform(-1, 1, 4000) * np.repeat([1e-3, 1, 30, 600], 1000)

    def excess(x, rough):
        return rounded(np.exp(extended(x) / 3) - rough)

    rough = np.exp(x / 3)
    assert np.abs((compiled(excess, x, rough) - excess(x, rough)) / rough).max() < 3e-19


@pytest.mark.parametrize("seed", range(30))
def test_products(seed):
    rng = np.random.default_rng(seed)
    m, n, batch = rng.choice([1, 2, 3, 4, 5, 7, 8, 9, 17, 33, 41], 3)
    depth = int(rng.choice([1, 2, 3, 4, 11, 128, 129, 300]))
    a, b = rng.normal(size=(batch, m, depth)), rng.normal(size=(batch, depth, n))
    formulas = [
        lambda x, y: x @ y,
        lambda x, y: np.stack([x[0, 0], np.broadcast_to(np.sin(x[0, 0])[-1], (depth,))]),
        lambda x, y: x @ b,
        lambda x, y: a[0] @ y[0],
        lambda x, y: x @ b[0],
        lambda x, y: y[0].T @ x[-1].T,
        lambda x, y: x[0, 0] @ y,
        lambda x, y: b.swapaxes(1, 2) @ x[0, 0],
        lambda x, y: np.vecdot(x[:, None, :, None], y.swapaxes(1, 2)[:, None, ::2]),
        lambda x, y: (x[:, :, :, None] * y[:, None]).sum(2),
        lambda x, y: (
            (x[:, None, ::-1, :2, None] + y[:2, None, :2]).max(1).transpose(3, 0, 2, 1).ravel()
        ),
    ]
    for formula in formulas:
        np.testing.assert_allclose(compiled(formula, a, b), formula(a, b), atol=1e-11)


@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 16, 19, 50])
def test_solves_with_a_matrix_and_its_transpose(n):
    rng = np.random.default_rng(n)
    matrix, vectors = rng.normal(size=(n, n)) * (1 - np.eye(n) * (n > 1)), rng.normal(size=(3, n))
    found = compiled(lambda a, b: np.stack([solve(a, b), solve(a.T, b)]), matrix, vectors)
    expected = [np.linalg.solve(each, vectors.T).T for each in (matrix, matrix.T)]
    np.testing.assert_allclose(
        found, expected, atol=1e-13 * np.linalg.cond(matrix) * np.abs(expected).max()
    )
    matrix[:, n // 2] = 0
    assert np.isnan(compiled(solve, matrix, vectors)).any(1).all()
