"""Tell by which power of its step an equation is multiplied, if the step is a number in it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dolfinx_whitneygp.circuit.terms.recurrence import SAME_STEP
from dolfinx_whitneygp.errors import warn
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.translation.step_factor import StepNumbers
from dolfinx_whitneygp.program.graph import Graph

#: By its power, the multiples of the step that schemes have: BDF2's, and Newmark's.
_MULTIPLES = {1: (1, 1 / 2, 2, 2 / 3), 2: (1, 1 / 2, 1 / 4)}
_LEAST_RATE = 0.5  # over the step: the least factor of a difference quotient


class _Equation(StepNumbers):
    """The numbers in one scalar's equation, and what it reads.

    Attributes:
        fluxes: The nodes of the factors of its test function's derivatives.
        is_timed: Whether it reads the history.
        stores: Whether the factor of the test function itself does.
    """

    def __init__(self) -> None:
        super().__init__()
        self.fluxes: list[int] = []
        self.is_timed = self.stores = False


def powers_of_number(form: FineForm, step: float) -> list[int]:
    """For each scalar, the power of the step that multiplies its equation.

    Where other numbers hide that, it warns and gives 0.
    """
    assert form.scheme is not None
    graph = Graph()
    equations = [_Equation() for _ in form.balance.scalars]
    for term in form.terms:
        features = term.integral.features
        for root, feature in zip(graph.read(term.integral.program), features):
            own = equations[form.scalar_of(feature)]
            own.add(graph, root, len(feature) == 2)
            own.fluxes += [root] * (len(feature) > 2 and root != graph.zero)
            read = (features[graph.nodes[leaf][1]] for leaf in graph.leaves([root], "state"))
            if any(space >= term.spaces for space, *_ in read):
                own.is_timed = True
                own.stores |= len(feature) == 2
    found: list[int | None] = [None] * len(equations)
    if form.terms and form.scheme.is_one_step:
        found = list(_in_one_step(equations, step))
    elif form.terms:
        found = [_with_history(graph, own, step) for own in equations]
    if None in found and step != 1:
        warn(
            f"The step {step:g} is merged with other numbers in the form. It is taken to "
            "divide the time term; if it multiplies the others instead, every flux is off by "
            "that factor. Make the step a Constant to be sure."
        )
    return [int(power or 0) for power in found]


def _in_one_step(equations: list[_Equation], step: float) -> Iterator[bool | None]:
    timed = [own for own in equations if own.is_timed]
    divided = bool(timed) and all(own.multiplied(step) is False for own in timed)
    for own in equations:
        if own.is_timed or not timed:
            yield own.multiplied(step)
        else:
            yield False if divided else own.multiplied_beside(step)


def _with_history(graph: Graph, own: _Equation, step: float) -> int | None:
    """The step may be anywhere, as in a damping. It counts only as a factor of all the flux."""
    is_divided = own.divisors - {1.0} or max(own.beside_time, default=0) >= _LEAST_RATE / step
    numbers = graph.leaves(own.fluxes, "number")
    for power, multiples in _MULTIPLES.items():
        factors = np.multiply(multiples, step**power)
        alike = [n for n in numbers if np.isclose(graph.nodes[n][1], factors, SAME_STEP, 0).any()]
        left = graph.substituted(own.fluxes, dict.fromkeys(alike, graph.zero))
        if own.stores and not is_divided and set(left) == {graph.zero}:
            return power
    return None if own.stores and not is_divided else 0
