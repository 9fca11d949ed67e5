"""The terms of the user's form, tested with a basis.

The field is the basis times the state v, plus one lift for each input that the Dirichlet values
depend on, plus a fixed lift. With its coefficients ``w = [v, those inputs, 1, history]``,

    c = sum_q factor_q(x) A_q w  +  sum_q factor_q(x) T_q(w, w)
        +  sum_p test_p^T f(x, data_p, trial_p w).

The first two sums are exact, and `tensors` has the second. The last runs over a few quadrature
points, whatever the mesh's size. The programs of all read the rate ``1 / dt`` as the input after
the others. The history in w is the slots of `PreviousField`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.layout import Currents, Layout
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint, Term
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.program.routine import pointwise
from dolfinx_whitneygp.program.tracing import Array, graph_of, inlined, like

_GENERIC = 0.618  # of a range: a place that no factor is likely to vanish at
_STRAIGHT = 1e-10  # a relative curvature that is round-off
_ALL = slice(None)


def lift_amounts(x: Array, lifted: list[int]) -> Array:
    """How much of each lift the field has."""
    return np.append(x[lifted], 1.0)


def count_coefficients(layout: Layout, lifted: list[int]) -> int:
    """The size of w without the history. Raises ValueError if the circuit lacks a lifted input."""
    if not all(type(index) is int and 0 <= index < len(layout.inputs.low) for index in lifted):
        raise ValueError("a lift refers to an input that its circuit lacks")
    return layout.states + len(lifted) + 1


def times_parts(matrices: np.ndarray, parts: Sequence[Array]) -> Array:
    """``matrices @ concatenate(parts)``, as a sum of one product for each part.

    The products of the parts that do not depend on the state are summed first, so Newton's method
    computes them only once.
    """
    tables = np.split(matrices, np.cumsum([len(part) for part in parts[:-1]]), axis=-1)
    products = [table @ part for table, part in zip(tables, parts)]
    return sum(products[-2::-1], products[-1])


def by_terminal(tested: Callable[[OperatingPoint, slice], Array], at: OperatingPoint) -> Currents:
    """The currents from ``tested(at, terminals)``, in two calls.

    Those at the states are computed apart from the others, which Newton's method does not need.
    """
    count = at.layout.states
    parts = [tested(at, slice(count)), tested(at, slice(count, None))]
    return at.layout.currents(np.concatenate(parts))


@record("Matrices")
@dataclass
class Matrices(Term):
    """What is linear in the field, with parameters that factor out.

    Attributes:
        factors: Gives the factor of each matrix from the inputs.
        matrices: The A_q, ``(factors, terminals, entries of w)``.
        lifted: The inputs that w has.
        states: The number of states.
    """

    factors: Program
    matrices: np.ndarray
    lifted: list[int]
    states: int

    def __post_init__(self) -> None:
        # Most factors belong to a load, whose matrix is zero but for one column.
        lifts = slice(self.states, self.states + len(self.lifted) + 1)
        operators = np.delete(self.matrices, lifts, axis=2)
        self._acting = np.flatnonzero(operators.any((1, 2)))
        self._operators, of_history = np.split(operators[self._acting], [self.states], axis=2)
        # Few factors read the history, and of a flow they read the velocity alone.
        self._remembering = np.flatnonzero(of_history.any((1, 2)))
        self._remembered = np.flatnonzero(of_history.any((0, 1)))
        self._of_history = of_history[self._remembering][..., self._remembered]
        self._load_factors, self._load_lifts = np.nonzero(self.matrices[..., lifts].any(1))
        self._loads = self.matrices[self._load_factors, :, self.states + self._load_lifts]

    def currents(self, at: OperatingPoint) -> Currents:
        return by_terminal(self.tested, at)

    def tested(self, at: OperatingPoint, tests: slice = _ALL) -> Array:
        """The form's part, tested with some of the test functions."""
        factors = inlined(self.factors, graph_of(at.x), input=[*at.x, at.rate])
        acting = like([factors[q] for q in self._acting], at.x)
        loading = like([factors[q] for q in self._load_factors], at.x)
        products = self._operators[:, tests] @ at.state
        amounts = loading * lift_amounts(at.x, self.lifted)[self._load_lifts]
        loads = amounts @ self._loads[:, tests]
        if len(self._remembering):
            earlier = self._of_history[:, tests] @ at.history[self._remembered]
            loads = loads + acting[self._remembering] @ earlier
        return acting @ products + loads

    def check(self, layout: Layout, history: int) -> None:
        self.check_tests(layout, history, len(layout.free_terminals))

    def check_tests(self, layout: Layout, history: int, tests: int) -> None:
        """As `check`, for so many test functions."""
        self.factors.check(len(self.matrices), input=len(layout.inputs.low) + 1)
        shape = tests, count_coefficients(layout, self.lifted) + history
        if self.matrices.shape[1:] != shape or self.states != layout.states:
            raise ValueError("a form's matrices do not fit its circuit")

    def is_linear_in(self, inputs: Inputs, columns: Sequence[int]) -> bool:
        """Along a line in those inputs, the operator must stay and the loads must not bend.

        Three points of the line tell that only for smooth factors: a kink may lie beyond them.
        """
        spans = inputs.high - inputs.low
        if self.factors.switches_with([column for column in columns if spans[column]]):
            return False
        x = np.tile(inputs.low + _GENERIC * spans, (3, 1))
        direction = np.sqrt(np.arange(2, len(columns) + 2)) * spans[columns]
        x[:, columns] += np.outer([0, 1, 2], direction)
        found = pointwise(self.factors, input=[*x.T, np.ones(3)])
        factors = np.array([np.broadcast_to(factor, 3) for factor in found]).T
        amounts = np.column_stack([x[:, self.lifted], np.ones(3)])
        acting = factors[:, self._acting]
        loads = factors[:, self._load_factors] * amounts[:, self._load_lifts]
        change = np.append(acting[2] - acting[0], loads[2] - 2 * loads[1] + loads[0])
        return bool(np.all(np.abs(change) <= _STRAIGHT * np.abs(np.hstack([acting, loads])).max(0)))


@record("Cubature")
@dataclass
class Cubature(Term):
    """What is not linear in one integral, at a few of its points.

    Attributes:
        program: From the field's features, the factor of each of the test function's.
        data: The program's data, ``(columns, points)``.
        trial: The features of each entry of w, ``(points, features, entries)``.
        test: Those of each terminal's test function times the weight, ``(points, features, ...)``.
        lifted: The inputs that w has.
        update: If each point has values of its own in the history, it gives their next ones. Both
            programs read those values after the features, and the history has them after w's.
    """

    program: Program
    data: np.ndarray
    trial: np.ndarray
    test: np.ndarray
    lifted: list[int]
    update: Program | None = None

    @property
    def remembered(self) -> int:
        """How many values each point has in the history."""
        return len(self.update.results) if self.update else 0

    def currents(self, at: OperatingPoint) -> Currents:
        return by_terminal(self.tested, at)

    @property
    def points(self) -> int:
        return len(self.test)

    def tested(self, at: OperatingPoint, tests: slice = _ALL) -> Array:
        """The form's part, tested with some of the test functions."""
        table = np.stack(self._at_points(self.program, at), axis=1)
        return table.ravel() @ self.test.reshape(table.size, -1)[:, tests]

    def after(self, at: OperatingPoint) -> Array:
        """The next values of all points, one kind after another."""
        assert self.update is not None
        return np.concatenate(self._at_points(self.update, at))

    def _at_points(self, program: Program, at: OperatingPoint) -> list[Array]:
        points, _, entries = self.trial.shape
        lifts = lift_amounts(at.x, self.lifted)
        shared = entries - len(at.state) - len(lifts)
        field = times_parts(self._by_feature, [at.state, lifts, at.history[:shared]])
        own = at.history[shared : shared + self.remembered * points]
        state = [*field, *own.reshape(self.remembered, points)]
        found = inlined(
            program, graph_of(at.x), input=[*at.x, at.rate], data=self.data, state=state
        )
        return [np.broadcast_to(result, points) for result in found]

    @cached_property
    def _by_feature(self) -> np.ndarray:
        """`trial` with the features first, so that each lies along the points."""
        return np.ascontiguousarray(self.trial.transpose(1, 0, 2))

    def check(self, layout: Layout, history: int) -> None:
        self.check_tests(layout, history, len(layout.free_terminals))

    def check_tests(self, layout: Layout, history: int, tests: int) -> None:
        """As `check`, for so many test functions."""
        points, features, entries = self.trial.shape
        _, tested, terminals = self.test.shape
        inputs = len(layout.inputs.low) + 1
        leaves = {"input": inputs, "data": len(self.data), "state": features + self.remembered}
        self.program.check(tested, **leaves)
        if self.update is not None:
            self.update.check(self.remembered, **leaves)
        if not 0 < points == len(self.test) or self.data.shape[1:] != (points,) or not tested:
            raise ValueError("a quadrature's arrays do not fit together")
        shape = count_coefficients(layout, self.lifted) + history, tests
        if (entries, terminals) != shape:
            raise ValueError("a quadrature does not fit its circuit")
