"""A task as the table of integers that ``templates/solver.c`` performs.

Its work array starts with

    [ the solver's memory | what a run carries | the given arrays | the state | strayed ]

and its results start with what they carry to the next step, in the same order. ``strayed`` is 1 if
the search left the branch of the training solves.

The instructions come in stages. A task without a search has only the last.

    toPrepare    the first guess, and all that does not depend on the state
    toAdvance    what the residual shares with the results, and `Search.suspect`
    toEvaluate   the residual
    toLinearise  Newton's matrix
    toNearest    the anchor from which a continuation starts
    toRival      that on the other side of a fork
    toFinish     the results
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.solve.native.instructions import Addresses, Numbers, new_buffer
from dolfinx_whitneygp.circuit.solve.native.lowering import Stage, Values
from dolfinx_whitneygp.circuit.solve.task import NEXT, Search, Task
from dolfinx_whitneygp.program.operations import Shape, side_by_side
from dolfinx_whitneygp.program.program import moved_by
from dolfinx_whitneygp.program.tracing import graph_of, node_of

#: The integers at the head of a procedure. ``to`` is where a stage starts in the table, or 0;
#: ``at`` an address; ``has`` a count, or the orientation's sign; and the rest are true or false.
HEAD = (
    "toPrepare toAdvance toEvaluate toLinearise toNearest toRival toFinish "
    "atMemory atCarried atInputs atRate atState atStrayed atGuess atSuspect atResidual atMatrix "
    "atAnchor atScratch atResults atUnit hasCarried hasInputs hasStates hasResults hasOrientation "
    "isTimed isLinear isRough needsMatrix"
).split()
#: The backward differences that a step's first guess is extrapolated from. Each gains about a
#: digit on a smooth run, and doubles the round-off.
ORDERS = 8
_MEMORY_HEAD = 3  # single numbers before the arrays of the solver's memory
_SCRATCH_VECTORS = 5  # states that the search keeps; after them, a goal's inputs and two rates
_ANCHORS = "toNearest", "toRival"
#: How often a usual row runs each stage. In a run a new matrix is rare.
_PASSES_AT_REST = {"toPrepare": 1, "toAdvance": 9, "toEvaluate": 8, "toLinearise": 2, "toFinish": 1}
_PASSES_IN_A_STEP = {"toPrepare": 1, "toAdvance": 4, "toEvaluate": 3, "toFinish": 1}


class Procedure:
    """One task's table.

    Args:
        task: The task.
        numbers: Keeps its constants.
        given: Arrays that have a place even if the task does not read them. They come first.

    Attributes:
        code: The table.
        operations: The operations that it uses, each with whether it is in extended precision.
        size: The length of its work array.
        cost: The `Instruction.cost` of a usual row.
        memory: The length of the solver's memory.
        carried: The columns in the work array of what a run carries.
        given: The columns there of the arrays that each row gives.
        results: The columns of a row of results. The last is the outcome.
        head: The integers of `HEAD`.
    """

    def __init__(
        self, task: Task, numbers: Numbers, given: Mapping[str, Shape] | None = None
    ) -> None:
        self._graph = graph = task.graph
        self._numbers = numbers
        self._stages: dict[str, Stage] = {}
        self._views: dict[str, np.ndarray] = {}
        self.head = dict.fromkeys(HEAD, 0)
        results = {name: node_of(graph, value) for name, value in task.results.items()}
        outcome = results.pop("outcome", graph.zero)
        carried = {name: node for name, node in results.items() if name.startswith(NEXT)}
        results = carried | results | {"outcome": outcome}
        self.results = side_by_side({name: graph.shapes[node] for name, node in results.items()})

        roots = list(results.values())
        searched = _searched_nodes(task.search) if task.search else {}
        leaves = graph.leaves([*roots, *itertools.chain(*searched.values())], "given")
        known = self._lay_out(task.search, leaves, given or {})
        if task.search:
            known = self._add_search(task.search, searched, roots, known)
        self._gather("toFinish", "atResults", roots, known)
        self.head["hasResults"] = self._views["atResults"].size
        self._assemble()

    def _lay_out(
        self, search: Search | None, leaves: Sequence[int], given: Mapping[str, Shape]
    ) -> Values:
        """Make the start of the work array. Gives the value of each leaf."""
        graph = self._graph
        read = dict(given) | {graph.nodes[leaf][1]: graph.shapes[leaf] for leaf in leaves}
        carried = {
            name.removeprefix(NEXT): shape
            for name, (_, shape) in self.results.items()
            if name.startswith(NEXT)
        }
        own: dict[str, Shape] = {}
        self.memory = 0
        if search:
            at = search.balance.at
            n = len(at.state)
            read |= {"x": at.x.shape} | ({"rate": ()} if search.timed else {})
            own = {"state": (n,), "strayed": ()}
            # J's factors with their pivots, Broyden's update, and the backward differences.
            self.memory = _MEMORY_HEAD + n * (n + 1) + n * n + ORDERS * n
        rows = {name: shape for name, shape in read.items() if name not in carried | own}
        shapes = carried | rows | own
        columns = side_by_side(shapes, self.memory)
        self.carried = {name: columns[name] for name in carried}
        self.given = {name: columns[name] for name in rows}
        self.head["hasCarried"] = sum(map(math.prod, carried.values()))

        start = new_buffer((self.memory + sum(map(math.prod, shapes.values())),))
        views = {name: start[span].reshape(shape) for name, (span, shape) in columns.items()}
        self._views["atMemory"] = start
        self.head["atCarried"] = self.memory
        names = {"x": "atInputs", "rate": "atRate", "state": "atState", "strayed": "atStrayed"}
        self.head |= {key: columns[name][0].start for name, key in names.items() if name in columns}
        return {leaf: views[graph.nodes[leaf][1]] for leaf in leaves}

    def _add_search(
        self, search: Search, nodes: dict[str, list[int]], results: list[int], given: Values
    ) -> Values:
        """Add the stages of a search. Gives the values that are there once it has ended.

        What does not depend on the state is prepared once, except for a run's matrix, which few
        steps need. What the residual shares with the results is a stage of its own, so that the
        results need no residual. The matrix is always computed after the residual at its state.
        """
        graph = self._graph
        balance = search.balance
        equations = balance.equations
        of_residual = graph.below(nodes["residual"])
        of_matrix = graph.below(nodes["matrix"])
        of_results = graph.below(results)
        moving = moved_by(graph.operands, [node_of(graph, balance.at.state)])

        prepared = self._gather("toPrepare", "atGuess", nodes["guess"], given)
        prepared.compute({*of_residual, *(() if search.timed else of_matrix)} - moving)
        advanced = self._gather("toAdvance", "atSuspect", nodes["suspect"], prepared.values)
        advanced.compute(set(of_residual) & set(of_results))
        evaluated = self._gather("toEvaluate", "atResidual", nodes["residual"], advanced.values)
        linearised = self._gather("toLinearise", "atMatrix", nodes["matrix"], evaluated.values)
        for name in _ANCHORS[: len(search.anchors)]:
            self._gather(name, "atAnchor", nodes[name], given)

        states = equations.layout.states
        inputs = len(balance.at.x)
        matrix = graph.untransposed(node_of(graph, balance.matrix))
        needs_matrix = matrix in of_results
        self._views["atScratch"] = new_buffer((_SCRATCH_VECTORS * states + inputs + 2,))
        self.head |= {
            "atUnit": ~self._numbers.offset(np.array([equations.unit], float)),
            "hasInputs": inputs,
            "hasStates": states,
            "hasOrientation": search.orientation,
            "isTimed": search.timed,
            "isLinear": balance.is_linear,
            "isRough": equations.rough,
            "needsMatrix": needs_matrix,
        }
        # The matrix is that before Newton's last step, which is near enough for a band.
        return advanced.values | ({matrix: linearised.values[matrix]} if needs_matrix else {})

    def _gather(self, name: str, place: str, nodes: Sequence[int], known: Values) -> Stage:
        """A new stage, which puts the values of some nodes in a place that the head names."""
        size = sum(math.prod(self._graph.shapes[node]) for node in nodes)
        stage = self._stages[name] = Stage(self._graph, self._numbers, known)
        stage.gather(nodes, self._views.setdefault(place, new_buffer((size,))))
        return stage

    def _assemble(self) -> None:
        stages = {name: self._stages[name].instructions for name in HEAD if name in self._stages}
        addresses = Addresses(list(stages.values()), list(self._views.values()))
        self.head |= {name: addresses.of(view) for name, view in self._views.items()}
        words: list[int] = []
        for name, instructions in stages.items():
            self.head[name] = len(HEAD) + len(words)
            words += addresses.encoded(instructions)
        self.code = np.array([*self.head.values(), *words], np.intc)
        self.size = addresses.size
        everything = itertools.chain(*stages.values())
        self.operations = {(each.operation, each.operands[0].extended) for each in everything}
        passes = _PASSES_IN_A_STEP if self.head["isTimed"] else _PASSES_AT_REST
        self.cost = sum(passes.get(name, 0) * each.cost for name in stages for each in stages[name])
        del self._stages, self._numbers  # they hold a second copy of the model's numbers


def _searched_nodes(search: Search) -> dict[str, list[int]]:
    """The nodes that each stage of a search gives. The matrix lies column by column."""
    balance = search.balance
    parts: dict[str, Sequence[ArrayLike]] = {
        "guess": [search.guess],
        "suspect": [search.suspect],
        "residual": [balance.residual],
        "matrix": [balance.matrix.T],
        **dict(zip(_ANCHORS, search.anchors)),
    }
    graph = graph_of(balance.at.x)
    return {name: [node_of(graph, value) for value in values] for name, values in parts.items()}
