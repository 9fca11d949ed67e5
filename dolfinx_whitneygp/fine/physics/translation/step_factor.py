"""Tell from its numbers whether a scheme was divided by its step, or multiplied through by it:

    (u - u_old) / dt v + k grad u . grad v        or        (u - u_old) v + dt k grad u . grad v.

What is read off the second residual is a flux times the step.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dolfinx_whitneygp.errors import warn
from dolfinx_whitneygp.fine.physics.translation.lowering import Unsupported, lower_with_constants
from dolfinx_whitneygp.program.derivative import partials
from dolfinx_whitneygp.program.graph import Graph

#: Relative difference of a number from the step. A step that is the difference of two large times
#: has few digits.
_SAME = 1e-6
#: Numbers that any scheme has, such as Crank-Nicolson's weight.
_NEUTRAL = {0.0, 0.5, 1.0}


@dataclass
class StepNumbers:
    """The sizes of the numbers in one scalar's equation.

    Attributes:
        beside_time: Those in the factor of the test function itself, where the time term is.
        divisors: Those of them that something is divided by.
        in_flux: Those in the factors of its derivatives.
    """

    beside_time: set[float] = field(default_factory=set)
    divisors: set[float] = field(default_factory=set)
    in_flux: set[float] = field(default_factory=set)

    def add(self, graph: Graph, factor: int, of_value: bool, inputs: Sequence[float] = ()) -> None:
        """Count the factor of one test feature; and its inputs too, if their values are given."""

        def numbers(roots: Iterable[int]) -> set[float]:
            leaves = [graph.nodes[node] for node in graph.below(roots)]
            found = {abs(leaf[1]) for leaf in leaves if leaf[0] == "number"}
            if inputs:
                found |= {abs(inputs[leaf[1]]) for leaf in leaves if leaf[0] == "input"}
            return found

        if not of_value:
            self.in_flux |= numbers([factor])
            return
        nodes = [graph.nodes[node] for node in graph.below([factor])]
        self.beside_time |= numbers([factor])
        self.divisors |= numbers(node[2] for node in nodes if node[0] == "div")

    def multiplied(self, step: float) -> bool | None:
        """Whether the equation is multiplied by the step; None if other numbers hide that."""
        if _has(self.divisors, step):
            return False
        in_flux = _has(self.in_flux, step, step / 2)
        if _has(self.beside_time, 1 / step):  # or a density or a source happens to be that
            return None if in_flux else False
        if in_flux or self.beside_time <= {0.0, 1.0}:
            return True
        return False if _has({1.0}, step) else None

    def multiplied_beside(self, step: float) -> bool | None:
        """The same for an equation without a time term, beside one that may be multiplied."""
        numbers = self.in_flux | self.beside_time
        if _has(numbers, step, step / 2):
            return True
        return False if numbers <= _NEUTRAL else None


def _has(numbers: set[float], *wanted: float) -> bool:
    return any(np.isclose(n, w, _SAME, 0) for n in numbers for w in wanted)


class UndeclaredStep:
    """A scalar residual whose step nobody has declared, as `port_fluxes` and a host have it."""

    def __init__(self, residual: ufl.Form) -> None:
        space = residual.arguments()[0].ufl_function_space()
        states = [f for f in residual.coefficients() if f.ufl_function_space() == space]
        integrands = [expand_derivatives(i.integrand()) for i in residual.integrals_by_type("cell")]
        self._factors: list[tuple[int, bool]] = []
        self._warned = False
        if len(states) < 2:  # there is no previous one
            return
        try:
            lowering, roots, self._constants = lower_with_constants(states, integrands)
        except (Unsupported, RecursionError):
            return
        graph = self._graph = lowering.graph
        for feature, index in lowering.features.items():
            factors = partials(graph, roots, graph.leaf("test", index))
            self._factors += [(factor, not feature.derivatives) for factor in factors]

    def numbers(self) -> StepNumbers | None:
        """With the Constants' present values; None if the form shows no scheme."""
        if not self._factors:
            return None
        found = StepNumbers()
        values = [constant.value for constant in self._constants]
        for factor, of_value in self._factors:
            found.add(self._graph, factor, of_value, values)
        return found

    def check(self, numbers: StepNumbers | None, step: float, effect: str) -> None:
        """Warn, once, unless these `numbers` show a form that is divided by the step."""
        if self._warned or numbers is None or (multiplied := numbers.multiplied(step)) is False:
            return
        self._warned = True
        finding = f"The form seems to be multiplied through by the step {step:g}. So"
        if multiplied is None:
            finding = (
                f"Other numbers in the form hide the step {step:g}. If it multiplies the form,"
            )
        warn(f"{finding} {effect}. Write the time term as (u - u_old) / dt, with dt a Constant.")
