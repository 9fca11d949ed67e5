"""The terms of the user's form, tested with a basis.

The field is the basis times the state v, plus one lift for each input that the Dirichlet values
depend on, plus a fixed lift. With its coefficients ``w = [v, those inputs, 1, history]``,

    c = sum_q factor_q(x) A_q w  +  sum_q factor_q(x) T_q(w, w)
        +  sum_p test_p^T f(x, data_p, trial_p w).

The first two sums are exact. The last runs over a few quadrature points, whatever the mesh's size.
The programs of all read the rate ``1 / dt`` as the input after the others.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_whitneygp.circuit.inputs import Inputs
from dolfinx_whitneygp.circuit.layout import Currents, Layout
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint, Storage, Term
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.program.routine import pointwise
from dolfinx_whitneygp.program.tracing import Array, graph_of, inlined, like, replaced

_GENERIC = 0.618  # of a range: a place that no factor is likely to vanish at
_STRAIGHT = 1e-10  # a relative curvature that is round-off
_ALL = slice(None)
_BAND = 8  # rows of a triangle at a time: fewer skip more of its zeros, in more and shorter loops


def lift_amounts(x: Array, lifted: list[int]) -> Array:
    """How much of each lift the field has."""
    return np.append(x[lifted], 1.0)


def count_coefficients(layout: Layout, lifted: list[int]) -> int:
    """The size of w without the history. Raises ValueError if the circuit lacks a lifted input."""
    if not all(type(index) is int and 0 <= index < len(layout.inputs.low) for index in lifted):
        raise ValueError("a lift refers to an input that its circuit lacks")
    return layout.states + len(lifted) + 1


def _times(matrices: np.ndarray, parts: Sequence[Array]) -> Array:
    """Some matrices times a vector, part by part. What an iteration leaves is then not redone."""
    tables = np.split(matrices, np.cumsum([len(part) for part in parts[:-1]]), axis=-1)
    products = [table @ part for table, part in zip(tables, parts)]
    return sum(products[-2::-1], products[-1])


def _by_terminal(tested: Callable[[OperatingPoint, slice], Array], at: OperatingPoint) -> Currents:
    """The states' currents apart from the others, which Newton's method does not need."""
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
        self._operators = operators[self._acting]
        self._load_factors, self._load_lifts = np.nonzero(self.matrices[..., lifts].any(1))
        self._loads = self.matrices[self._load_factors, :, self.states + self._load_lifts]

    def currents(self, at: OperatingPoint) -> Currents:
        return _by_terminal(self.tested, at)

    def tested(self, at: OperatingPoint, tests: slice = _ALL) -> Array:
        """Its value for some test functions."""
        factors = inlined(self.factors, graph_of(at.x), input=[*at.x, at.rate])
        acting = like([factors[q] for q in self._acting], at.x)
        loading = like([factors[q] for q in self._load_factors], at.x)
        products = _times(self._operators[:, tests], [at.state, at.history])
        amounts = loading * lift_amounts(at.x, self.lifted)[self._load_lifts]
        return acting @ products + amounts @ self._loads[:, tests]

    def check(self, layout: Layout, history: int) -> None:
        self.check_tests(layout, history, len(layout.free_terminals))

    def check_tests(self, layout: Layout, history: int, tests: int) -> None:
        """As `check`, for so many test functions."""
        self.factors.check(len(self.matrices), input=len(layout.inputs.low) + 1)
        shape = tests, count_coefficients(layout, self.lifted) + history
        if self.matrices.shape[1:] != shape or self.states != layout.states:
            raise ValueError("a form's matrices do not fit its circuit")

    def is_linear_in(self, inputs: Inputs, columns: Sequence[int]) -> bool:
        """Along a line in those inputs, the operator must stay and the loads must not bend."""
        spans = inputs.high - inputs.low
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


@record("Tensors")
@dataclass
class Tensors(Term):
    """What is quadratic in the field, with parameters that factor out.

    Attributes:
        factors: Gives the factor of each tensor from the inputs.
        tensors: The T_q, ``(factors, terminals, entries, entries)``. If they do not read the
            history, they have only the entries of w before it.
        lifted: The inputs that w has.
    """

    factors: Program
    tensors: np.ndarray
    lifted: list[int]

    def currents(self, at: OperatingPoint) -> Currents:
        return _by_terminal(self.tested, at)

    def tested(self, at: OperatingPoint, tests: slice = _ALL) -> Array:
        """Its value for some test functions."""
        parts = [at.state, lift_amounts(at.x, self.lifted)]
        if self.tensors.shape[-1] > sum(map(len, parts)):
            parts.append(at.history)
        factors = inlined(self.factors, graph_of(at.x), input=[*at.x, at.rate])
        values = [
            factor * _quadratic_form(triangle[:, tests], parts)
            for factor, triangle in zip(factors, self._triangles)
        ]
        return sum(values[1:], values[0])

    @cached_property
    def _triangles(self) -> np.ndarray:
        """The same forms with each pair of entries once, ``(factors, entries, terminals, ...)``."""
        upper = np.triu(self.tensors) + np.triu(self.tensors.swapaxes(2, 3), 1)
        return np.ascontiguousarray(upper.swapaxes(1, 2))

    def check(self, layout: Layout, history: int) -> None:
        factors, terminals, entries, others = self.tensors.shape
        self.factors.check(factors, input=len(layout.inputs.low) + 1)
        field = count_coefficients(layout, self.lifted)
        is_square = entries == others and entries in (field, field + history)
        if not factors or not is_square or terminals != len(layout.free_terminals):
            raise ValueError("a form's tensors do not fit its circuit")


def _quadratic_form(triangle: np.ndarray, parts: Sequence[Array]) -> Array:
    """``sum_ij triangle[i, :, j] w_i w_j`` over ``j >= i``, for a vector w in parts."""
    summands = []
    start = 0
    for index, part in enumerate(parts):
        for first in range(0, len(part), _BAND):
            rows = part[first : first + _BAND]
            band = triangle[start : start + len(rows), :, start:]
            summands.append(rows @ _times(band, [part[first:], *parts[index + 1 :]]))
            start += len(rows)
    return sum(summands[-2::-1], summands[-1])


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
    """

    program: Program
    data: np.ndarray
    trial: np.ndarray
    test: np.ndarray
    lifted: list[int]

    def currents(self, at: OperatingPoint) -> Currents:
        return _by_terminal(self.tested, at)

    def tested(self, at: OperatingPoint, tests: slice = _ALL) -> Array:
        """Its value for some test functions."""
        points = len(self.trial)
        field = _times(self._by_feature, [at.state, lift_amounts(at.x, self.lifted), at.history])
        factors = inlined(
            self.program, graph_of(at.x), input=[*at.x, at.rate], data=self.data, state=field
        )
        table = np.stack([np.broadcast_to(factor, points) for factor in factors], axis=1)
        return table.ravel() @ self.test.reshape(table.size, -1)[:, tests]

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
        self.program.check(tested, input=inputs, data=len(self.data), state=features)
        if not 0 < points == len(self.test) or self.data.shape[1:] != (points,) or not tested:
            raise ValueError("a quadrature's arrays do not fit together")
        shape = count_coefficients(layout, self.lifted) + history, tests
        if (entries, terminals) != shape:
            raise ValueError("a quadrature does not fit its circuit")


def count_points(terms: Sequence[Term]) -> int:
    """The quadrature points of some terms."""
    return sum(len(term.test) for term in terms if isinstance(term, Cubature))


@record("PreviousField")
@dataclass
class PreviousField(Storage):
    """The form's previous field. The form's own terms read it, so this one has no currents.

    Its coefficients are those of any field, and then the weight of a uniform 1 in each component.

    Attributes:
        lifted: The inputs that a field has.
        uniform_states: The state that is nearest to each of those uniform fields.
        step: The usual step of training.
    """

    lifted: list[int]
    uniform_states: np.ndarray
    step: float

    @property
    def size(self) -> int:
        return sum(self.uniform_states.shape) + len(self.lifted) + 1

    @property
    def usual_step(self) -> float:
        return self.step

    @property
    def field_inputs(self) -> list[int]:
        return self.lifted

    def currents(self, at: OperatingPoint) -> Currents:
        return Currents()

    def check(self, layout: Layout, history: int) -> None:
        count_coefficients(layout, self.lifted)
        if self.uniform_states.shape != (layout.components, layout.states) or not self.step > 0:
            raise ValueError("a form's previous field does not fit its circuit")

    def is_linear_in(self, inputs: Inputs, columns: Sequence[int]) -> bool:
        return True

    def at_rest(self, state: Array, x: Array) -> Array:
        none = np.zeros(len(self.uniform_states))
        return np.concatenate([state, lift_amounts(x, self.lifted), none])

    def uniform(self, values: Array) -> Array:
        return np.concatenate([np.zeros(self.size - len(values)), values])

    def after(self, at: OperatingPoint) -> Array:
        return self.at_rest(at.state, at.x)

    def guess(self, history: Array) -> Array:
        components, states = self.uniform_states.shape
        return history[:states] + history[-components:] @ self.uniform_states

    def amount(self, at: OperatingPoint, storing: Callable[[OperatingPoint], Array]) -> Array:
        """What a step of unit length from the history to the field zero gives up.

        The time term is odd in the two fields, and only the previous one can be any field.
        """
        x = replaced(at.x, self.lifted, np.zeros(len(self.lifted)))
        to_zero = dataclasses.replace(at, x=x, state=np.zeros_like(at.state), rate=1.0, step=1.0)
        from_zero = dataclasses.replace(to_zero, history=np.zeros_like(at.history))
        return storing(from_zero) - storing(to_zero)
