"""Programs evaluated with NumPy, for many rows at once."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.program import one_row
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.operations import ARRAYWISE, ENTRYWISE, Kernel, Shape
from dolfinx_whitneygp.program.program import POINTWISE, Program, needed_by
from dolfinx_whitneygp.program.tracing import node_of

#: Arrays by name, each with the rows as its first axis.
Rows = dict[str, np.ndarray]
#: The same, to be read only.
Found = Mapping[str, np.ndarray]

_CACHED_ENTRIES = 2**17  # so many numbers stay in a core's own cache
_UNSET = np.zeros(0)


class Routine:
    """A program with named results, in stages that can be run again one by one.

    Args:
        graph: The graph.
        stages: The results of each stage, by name. A stage also computes what its results need
            and no earlier stage has.
        unknown: The given array that changes between the runs of later stages. All that does
            not depend on it is computed in the first.

    Attributes:
        program: The program.
        results: The node of each result.
        stages: The nodes that each stage computes.
        names: Each stage's results.
    """

    def __init__(self, graph: Graph, *stages: Mapping[str, ArrayLike], unknown: str = "") -> None:
        roots = {name: node_of(graph, value) for stage in stages for name, value in stage.items()}
        self.program = graph.program(list(roots.values()))
        self.results = dict(zip(roots, self.program.results))
        self.names = [list(stage) for stage in stages]
        moving = self.program.moved_by(unknown)
        done = set(range(len(self.program.nodes))) - moving
        self.stages = [sorted(done)]
        for names in self.names[1:]:
            wanted = (self.results[name] for name in names)
            needed = set(needed_by(self.program.operands, wanted)) - done
            self.stages.append(sorted(needed))
            done |= needed

    @cached_property
    def rows_at_once(self) -> int:
        """How many rows to evaluate together."""
        shapes = zip(self.program.shapes, self.program.nodes)
        sizes = (math.prod(shape) for shape, node in shapes if node[0] != "constant")
        return max(1, _CACHED_ENTRIES // max(sizes, default=1))

    def __call__(self, given: Found) -> Rows:
        """All results. A given array has all the rows, or one that they share."""
        count = max(map(len, given.values()))
        if count <= self.rows_at_once:
            with np.errstate(all="ignore"):
                evaluation = Evaluation(self, given)
                found = evaluation.run(0)
                for stage in range(1, len(self.stages)):
                    found |= evaluation.run(stage)
                return found
        pieces = [
            self(some_rows(given, slice(start, start + self.rows_at_once)))
            for start in range(0, count, self.rows_at_once)
        ]
        return joined(pieces)

    @cached_property
    def plan(self) -> _Plan:
        """Its NumPy calls for several rows."""
        return _Plan(self.program, self.stages)

    @cached_property
    def plan_of_one(self) -> _Plan:
        """Its NumPy calls for a single row."""
        return _Plan(self.program, self.stages, single=True)


class Evaluation:
    """The values of a routine for some rows. Stages are run in order, from any that was run.

    A branch that is not taken may well be NaN, so the caller turns NumPy's warnings off.
    """

    def __init__(self, routine: Routine, given: Found) -> None:
        self._routine = routine
        self._count = max(map(len, given.values()))
        self._plan = routine.plan_of_one if self._count == 1 else routine.plan
        self._values = self._plan.start.copy()
        self.give(given)

    def give(self, given: Found) -> None:
        """Set some given arrays. Those that the program does not read are ignored."""
        for place, name, shape in self._plan.given:
            if name in given:
                array = given[name]
                self._values[place] = array.reshape(shape)[()] if self._count == 1 else array

    def run(self, stage: int) -> Rows:
        """The results of one stage. They must not be written to."""
        values = self._values
        self._plan.run(stage, values)
        found = {}
        for name in self._routine.names[stage]:
            node = self._routine.results[name]
            value = values[self._plan.places[node]]
            if self._count == 1:
                value = np.asarray(value).reshape((1, *self._routine.program.shapes[node]))
            elif not value.ndim or len(value) < self._count:
                value = value.repeat(self._count, 0 if value.ndim else None)
            found[name] = value
        return found


def some_rows(given: Found, rows: slice | np.ndarray) -> Rows:
    """Some rows of each array, or the one that all share."""
    return {name: array if len(array) == 1 else array[rows] for name, array in given.items()}


def joined(pieces: Sequence[Rows]) -> Rows:
    """The rows of several pieces as one."""
    if len(pieces) == 1:
        return pieces[0]
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def pointwise(program: Program, **leaves: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
    """The results of an integrand, by NumPy.

    ``input``, ``data`` and ``state`` have an array for each index of that kind of leaf, and all
    those arrays broadcast.
    """
    if program not in _POINTWISE_PLANS:
        _POINTWISE_PLANS[program] = _Plan(program, [range(len(program.nodes))])
    plan = _POINTWISE_PLANS[program]
    values = plan.start.copy()
    for index, node in enumerate(program.nodes):
        if node[0] in POINTWISE:
            values[plan.places[index]] = leaves[node[0]][node[1]]
    with np.errstate(all="ignore"):
        plan.run(0, values)
    return [values[plan.places[result]] for result in program.results]


class _Call(NamedTuple):
    function: Kernel
    operands: Callable[[list[np.ndarray]], Sequence[np.ndarray]]
    place: int


class _Plan:
    """A program as calls on a list of values.

    A value's place goes to another after its last use, so that few are in memory at once. For a
    ``single`` row the values are as `one_row` has them.

    Attributes:
        start: The list, with the constants in their places.
        places: The place of each node.
        given: The place, the name and the bare shape of each given array.
    """

    def __init__(
        self, program: Program, stages: Sequence[Sequence[int]], single: bool = False
    ) -> None:
        self.start: list[np.ndarray] = []
        self.places: dict[int, int] = {}
        self.given: list[tuple[int, str, Shape]] = []
        self._single = single
        same = _same_values(program) if single else {}
        self._operands: list[Sequence[int]] = [
            () if index in same else [same.get(operand, operand) for operand in operands]
            for index, operands in enumerate(program.operands)
        ]
        self._uses = Counter(operand for operands in self._operands for operand in operands)
        self._uses.update(same.get(result, result) for result in program.results)
        for index, operands in enumerate(program.operands):
            if not operands:
                self._place_leaf(program, index)
        self._calls = [self._schedule(program, stage) for stage in stages]
        self.places |= {index: self.places.get(first, -1) for index, first in same.items()}

    def run(self, stage: int, values: list[np.ndarray]) -> None:
        """Compute one stage's values."""
        for function, operands, place in self._calls[stage]:
            values[place] = function(*operands(values))

    def _new_place(self, value: np.ndarray = _UNSET) -> int:
        self.start.append(value)
        return len(self.start) - 1

    def _place_leaf(self, program: Program, index: int) -> None:
        name, argument, *_ = program.nodes[index]
        shape = one_row.bare(program.shapes[index])
        value = _UNSET
        if name in ("number", "constant"):
            value = np.asarray(argument, float)
            value = value.reshape(shape)[()] if self._single or name == "number" else value[None]
        self.places[index] = self._new_place(value)
        if name == "given":
            self.given.append((self.places[index], str(argument), shape))

    def _schedule(self, program: Program, stage: Sequence[int]) -> list[_Call]:
        """One stage's calls. A value that only this stage reads frees its place after that."""
        steps = self._steps(program, stage)
        local = Counter(operand for index in stage for operand in self._operands[index])
        passing = {index for index in steps if local[index] == self._uses[index]}
        last_use = {operand: index for index in steps for operand in steps[index][1]}
        calls = []
        free: list[int] = []
        for index, (function, operands) in steps.items():
            places = [self.places[operand] for operand in operands]
            function = one_row.OPERATORS.get(function, function) if self._single else function
            spent = (i for i in dict.fromkeys(operands) if i in passing and last_use[i] == index)
            free += [self.places[operand] for operand in spent]
            self.places[index] = free.pop() if free and index in passing else self._new_place()
            calls.append(_Call(function, _getter(places), self.places[index]))
        return calls

    def _steps(
        self, program: Program, stage: Sequence[int]
    ) -> dict[int, tuple[Kernel, Sequence[int]]]:
        """The function and the operands of each node. ``a + (-1) b`` is one subtraction."""
        steps: dict[int, tuple[Kernel, Sequence[int]]] = {}
        negated: dict[int, int] = {}
        for index in stage:
            node = program.nodes[index]
            operands = self._operands[index]
            if operands and node[0] in ARRAYWISE:
                steps[index] = self._array_kernel(program, index), operands
            elif operands:
                steps[index] = ENTRYWISE[node[0]][1], operands
            for a, b in (operands, operands[::-1]) if node[0] in ("add", "mul") else ():
                if node[0] == "add" and b in negated:
                    steps[index] = np.subtract, (a, negated[b])
                    del steps[b]
                    break
                minus_one = program.nodes[a][0] == "number" and program.nodes[a][1] == -1
                if node[0] == "mul" and minus_one and self._uses[index] == 1:
                    negated[index] = b
        return steps

    def _array_kernel(self, program: Program, index: int) -> Kernel:
        name, *_, attribute = program.nodes[index]
        if not self._single:
            return ARRAYWISE[name].kernel(tuple(attribute), program.shapes[index])
        shapes = [program.shapes[operand] for operand in program.operands[index]]
        return one_row.kernel(name, tuple(attribute), shapes, program.shapes[index])


def _same_values(program: Program) -> dict[int, int]:
    """For each reshape that leaves a bare array as it is, the node that first has its value."""
    same: dict[int, int] = {}
    for index, node in enumerate(program.nodes):
        if node[0] == "reshape":
            (source,) = program.operands[index]
            if one_row.bare(program.shapes[source]) == one_row.bare(program.shapes[index]):
                same[index] = same.get(source, source)
    return same


def _getter(places: list[int]) -> Callable[[list[np.ndarray]], Sequence[np.ndarray]]:
    return itemgetter(*places) if len(places) > 1 else itemgetter(slice(places[0], places[0] + 1))


_POINTWISE_PLANS: WeakKeyDictionary[Program, _Plan] = WeakKeyDictionary()
