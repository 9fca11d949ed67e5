"""A traced formula gives what NumPy gives, and its derivatives are those of differences."""

import numpy as np
import pytest
from engine.formulas import SIZE, random_formula

from dolfinx_whitneygp.program.derivative import derivatives, jacobian
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.operations import ENTRYWISE
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.program.routine import Routine
from dolfinx_whitneygp.program.tracing import (
    array_of,
    given,
    node_of,
    replaced,
    running_max,
    running_mean,
    solve,
)


def traced(formula, size=SIZE):
    graph = Graph()
    x = given(graph, "x", size)
    value = formula(x)
    return Routine(graph, {"value": value, "slopes": jacobian(value, x)})


def differences(function, x, step=1e-6):
    moves = step * np.eye(len(x))
    return np.array([function(x + move) - function(x - move) for move in moves]).T / (2 * step)


@pytest.mark.parametrize("seed", range(40))
def test_random_formulas(seed):
    formula = random_formula(seed)
    rows = np.random.default_rng(seed).normal(size=(5, SIZE))
    routine = traced(formula)
    together = routine({"x": rows})
    for index, row in enumerate(rows):
        alone = routine({"x": row[None]})
        for found in (alone["value"][0], together["value"][index]):
            np.testing.assert_allclose(found, formula(row), rtol=1e-11, atol=1e-13)
        for found in (alone["slopes"][0], together["slopes"][index]):
            np.testing.assert_allclose(found, differences(formula, row), rtol=5e-7, atol=1e-7)
    assert np.abs(together["slopes"]).max() > 1e-3


@pytest.mark.parametrize("name", ENTRYWISE)
def test_each_entrywise_operation(name):
    arity, function = ENTRYWISE[name]

    def formula(x):
        return array_of(x.graph, x.graph(name, *(x[i].node for i in range(arity))))[None]

    point = np.array([0.31, 0.57, 0.83])
    found = traced(formula, 3)({"x": point[None]})
    expected = differences(lambda x: np.atleast_1d(function(*x[:arity])), point)
    assert found["value"][0, 0] == pytest.approx(function(*point[:arity]))
    np.testing.assert_allclose(found["slopes"][0], expected.astype(float), atol=1e-8)


def test_a_solve_and_its_derivative():
    def system(x):
        return np.eye(3) + 0.3 * x[:, None] * np.sin(x), np.stack([x**2, np.cos(x)])

    def exact(x):
        matrix, vectors = system(x)
        return np.linalg.solve(matrix, vectors.T).T.ravel()

    point = np.array([0.3, -0.8, 1.1])
    found = traced(lambda x: solve(*system(x)).ravel(), 3)({"x": point[None]})
    np.testing.assert_allclose(found["value"][0], exact(point))
    np.testing.assert_allclose(found["slopes"][0], differences(exact, point), atol=1e-8)


def test_a_singular_row_is_nan_and_spoils_no_other():
    routine = traced(lambda x: solve(x * np.eye(2), np.ones(2)), 2)
    found = routine({"x": np.array([[1.0, 0.0], [2.0, 4.0]])})["value"]
    assert np.isnan(found[0]).all() and found[1].tolist() == [0.5, 0.25]


def test_second_derivatives():
    graph = Graph()
    x = given(graph, "x", 1)
    (first,) = derivatives([np.sin(x) * x], (x, np.ones((1, 1))))
    (second,) = derivatives([first], (x, np.ones((1, 1))))
    found = Routine(graph, {"second": second})({"x": np.array([[0.7]])})["second"]
    assert found.item() == pytest.approx(2 * np.cos(0.7) - 0.7 * np.sin(0.7))


def test_a_branch_that_is_not_taken_may_be_singular():
    routine = traced(lambda x: np.where(x > 0, np.sqrt(x), np.maximum(x, -1) ** 2), 2)
    found = routine({"x": np.array([[4.0, -0.5]])})
    assert found["slopes"][0].tolist() == [[0.25, 0], [0, -1]]


def test_rows_as_steps_carry_their_means_and_maxima():
    graph = Graph()
    start, kept, value = given(graph, "start", 1), given(graph, "kept"), given(graph, "value", 1)
    wanted = {"mean": running_mean(start, kept, value), "max": running_max(start, value)}
    arrays = {"start": [[2.0]], "kept": [0.5, 0.75, 0.0], "value": [[0.0], [5.0], [3.0]]}
    found = Routine(graph, wanted)({name: np.array(a) for name, a in arrays.items()})
    assert found["mean"].ravel().tolist() == [1, 2, 3]
    assert found["max"].ravel().tolist() == [2, 5, 5]


def test_a_formula_that_is_written_twice_is_one_node_whatever_the_size_of_its_constants():
    graph = Graph()
    x = given(graph, "x", 3)
    centres = np.random.default_rng(0).normal(size=(400, 3))
    first, second = (node_of(graph, np.exp(x - centres)) for _ in range(2))
    assert first == second


def test_what_depends_on_constants_alone_is_computed_once():
    graph = Graph()
    x = given(graph, "x", 3)
    value = solve(np.diag([1.0, 2, 4]), replaced(x, [0, 1, 2], np.zeros(3)) * 0 + x)
    program = Routine(graph, {"slopes": jacobian(value, x)}).program
    assert [node[0] for node in program.nodes] == ["constant"]


@pytest.mark.parametrize(
    "formula, message",
    [
        (lambda x: x if x[0] > 0 else -x, "np.where"),
        (lambda x: np.sort(x), "np.sort"),
        (lambda x: np.add.accumulate(x), "np.add"),
    ],
)
def test_what_cannot_be_traced_is_named(formula, message):
    with pytest.raises(TypeError, match=message):
        traced(formula)


@pytest.mark.parametrize(
    "node",
    [
        ["take", 0, [0, 3]],
        ["slice", 0, [0, 2, 9]],
        ["reshape", 0, [2, 2]],
        ["broadcast", 0, [2**30, 2**30]],
        ["matmul", 0, 1, []],
        ["add", 0],
    ],
)
def test_a_damaged_program_is_refused(node):
    with pytest.raises(ValueError):
        Program([["given", "x", [3]], node], [1])
