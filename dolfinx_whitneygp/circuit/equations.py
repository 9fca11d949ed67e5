"""The circuit: Kirchhoff's law for a list of terms.

    c(v, x, h, 1 / dt) = s(x) sum(scaled terms) + sum(other terms)

The state v makes c vanish at the states' terminals, and then the results are -c at the others. The
positive factor s is 1 unless fluxes are learnt on a logarithmic scale. A step in time takes the
history h from the step before it. A steady solve has ``1 / dt = 0``, and the history of its own v.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from dolfinx_whitneygp.circuit.layout import Currents, Layout
from dolfinx_whitneygp.circuit.readouts import MinorPort, Output, scale_at
from dolfinx_whitneygp.circuit.starts import Starts
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint, Storage, Term
from dolfinx_whitneygp.errors import grouped
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.program.derivative import is_affine, jacobian
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.tracing import (
    Array,
    depends_on,
    given,
    graph_of,
    is_constant,
    like,
    replaced,
    solve,
    substituted,
)

SomeTerm = TypeVar("SomeTerm", bound=Term)
#: The column of each of some results, or its columns if it is a vector.
ColumnsByName = dict[str, int | list[int]]


@record("Circuit")
@dataclass
class Equations:
    """A circuit.

    Attributes:
        layout: Its terminals.
        terms: Its terms. One of them is a `Storage` if it steps in time.
        unit: The size of its states.
        starts: Where a steady solve starts. Without them it starts from its linear terms alone.
        logarithm: Regresses ``log s``, for fluxes on a logarithmic scale.
        minor_ports: Ports whose flux is regressed apart. The others keep the balance.
        outputs: The outputs that are regressed apart. They follow the layout's results.
    """

    layout: Layout
    terms: list[Term]
    unit: float
    starts: Starts | None = None
    logarithm: Regression | None = None
    minor_ports: list[MinorPort] = field(default_factory=list)
    outputs: list[Output] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.inputs = self.layout.inputs
        storages = [term for term in self.terms if isinstance(term, Storage)]
        if len(storages) > 1:
            raise ValueError("a circuit has several terms that keep its history")
        self.storage = storages[0] if storages else None
        self.history_size = self.storage.size if self.storage else 0
        for term in self.terms:
            term.check(self.layout, self.storage.shared if self.storage else 0)
        if self.starts is not None:
            self.starts.check(self.layout)

    @property
    def takes_source(self) -> bool:
        """Whether a query gives the source. A form has its own, and so has a system."""
        return self.layout.components == 1 and any(term.takes_source for term in self.terms)

    @property
    def rough(self) -> bool:
        """Whether any term is `Term.rough`."""
        return any(term.rough for term in self.terms)

    @property
    def points(self) -> int:
        """The number of the terms' quadrature points."""
        return sum(term.points for term in self.terms)

    @cached_property
    def labels(self) -> list[str]:
        """The name of each result, and then of each regressed output.

        The name is empty for those that users do not see: the interior port, sources and moments.
        """
        count = self.layout.components
        ports = [
            f"{name}[{i}]" if name and count > 1 else name
            for name in self.inputs.ports
            for i in range(count)
        ]
        names = [*ports, *self.layout.outputs, *(output.name for output in self.outputs)]
        hidden = set(self.layout.moments.values())
        return ["" if index in hidden else name for index, name in enumerate(names)]

    @cached_property
    def columns(self) -> ColumnsByName:
        """The index in `labels` of each port and output, or its indices if it is a vector."""
        columns: ColumnsByName = {name: i for i, name in enumerate(self.labels)}
        if self.layout.components > 1:
            columns = dict(grouped(self.labels))
        return {name: column for name, column in columns.items() if name}

    def term(self, kind: type[SomeTerm]) -> SomeTerm | None:
        """The first term of some kind."""
        return next((term for term in self.terms if isinstance(term, kind)), None)

    def is_linear_in(self, columns: Sequence[int]) -> bool:
        """Whether all results are known to be affine in some inputs, at any size."""
        regressions = [port.regression for port in self.minor_ports]
        regressions += [output.regression for output in self.outputs]
        regressions += [self.logarithm] if self.logarithm else []
        if regressions and not self.inputs.are_loads(columns):
            return False
        if any(regression.kernel.structure != "linear" for regression in regressions):
            return False
        return all(term.is_linear_in(self.inputs, columns) for term in self.terms)

    def at_rest(self, x: Array, state: Array, profiles: tuple[str, ...] = ()) -> OperatingPoint:
        """The operating point of a steady solve."""
        history = self.storage.at_rest(state, x) if self.storage else state[:0]
        points = self.inputs.points(x[None])
        return OperatingPoint(self.layout, x, points, state, history, profiles=profiles)

    def operating_point(self, timed: bool, profiles: tuple[str, ...] = ()) -> OperatingPoint:
        """The operating point of a step or a steady solve, in a new graph.

        Its arrays are given under the names of its attributes.
        """
        graph = Graph()
        x = given(graph, "x", len(self.inputs.low))
        state = given(graph, "state", self.layout.states)
        if not timed:
            return self.at_rest(x, state, profiles)
        return OperatingPoint(
            self.layout,
            x,
            self.inputs.points(x[None]),
            state,
            given(graph, "history", self.history_size),
            given(graph, "rate"),
            given(graph, "step"),
            at_rest=False,
            profiles=profiles,
        )


class Balance:
    """The circuit's currents at an operating point, and what follows from them, as traced arrays.

    Once the state is the solution, `residual` vanishes and `results` are the answer.

    Attributes:
        equations: The circuit.
        at: The operating point. For derivatives, its state must be a given array.
        scale: The factor s.
    """

    def __init__(
        self, equations: Equations, at: OperatingPoint, currents: list[Currents] | None = None
    ) -> None:
        """``currents`` has those of each term, if they are not the term's own."""
        self.equations = equations
        self.at = at
        self.scale = like(scale_at(equations.logarithm, at.points)[0, 0], at.x)
        self._by_term = currents or [term.currents(at) for term in equations.terms]
        kinds = [term.scaled for term in equations.terms]
        self._scaled = self._sum(c for c, scaled in zip(self._by_term, kinds) if scaled)
        self._others = self._sum(c for c, scaled in zip(self._by_term, kinds) if not scaled)

    @cached_property
    def residual(self) -> Array:
        """The currents at the states' terminals, over s."""
        return self._scaled.states + self._others.states / self.scale

    @cached_property
    def matrix(self) -> Array:
        """Newton's matrix J: the residual by the state."""
        return jacobian(self.residual, self.at.state)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the residual is affine in the state."""
        return is_affine(self.residual, self.at.state)

    @cached_property
    def linear_residual(self) -> Array:
        """The residual of those terms alone that are affine in the state."""
        state = self.at.state
        total = np.zeros_like(state)
        for term, currents in zip(self.equations.terms, self._by_term):
            own = np.zeros_like(state) + currents.states / (1.0 if term.scaled else self.scale)
            total = total + own if is_affine(own, state) else total
        return total

    @cached_property
    def raw_results(self) -> Array:
        """Minus the currents at the other terminals."""
        return np.concatenate([-self._total("ports"), -self._total("outputs")])

    @cached_property
    def results(self) -> Array:
        """The `raw_results` with the minor ports' own fluxes, and balanced to round-off."""
        fluxes = -self._total("ports")
        minor = self.equations.minor_ports
        held = [part.port for part in minor]
        if minor:
            own = np.concatenate([part.flux(self.at.points)[0] for part in minor])
            fluxes = replaced(fluxes, held, own)
        total = self._total("source") - self._total("storage")
        fluxes = self.at.layout.balanced(fluxes, total, held)
        return np.concatenate([fluxes, -self._total("outputs")])

    @cached_property
    def values(self) -> Array:
        """The results, and then the regressed outputs."""
        regressed = [output.value(self.at.points)[0] for output in self.equations.outputs]
        return np.concatenate([self.results, *regressed])

    @cached_property
    def source(self) -> Array:
        """The integral of each component's sources and reactions."""
        sources = self.results[self.at.layout.sources]
        if len(sources) and not self.at.at_rest:
            return self._total("source") + sources
        interior = self.results[self.at.layout.interior]
        return self._total("source") - (interior if len(interior) else 0.0)

    @cached_property
    def storage(self) -> Array:
        """The rate at which the amount of each component grows."""
        layout = self.at.layout
        sources = self.raw_results[layout.sources]
        own = sources + self.raw_results[layout.interior] if len(sources) else 0.0
        return self._total("storage") + own

    @cached_property
    def adjoint(self) -> Array:
        """The results' derivative by a scaled term's currents, ``(results, terminals)``.

        The state follows such a current, so this is ``s (J_r J^-1, -I)``, where J_r is the
        derivative by the state of the currents at the other terminals. These are the weights of the
        paper's theorem, corrected for the solve.
        """
        identity = np.eye(len(self.at.layout.sizes))
        return self.scale * np.concatenate([self._through_states, -identity], axis=1)

    @cached_property
    def sensitivity(self) -> Array:
        """The state's derivative by those currents, ``(states, terminals)``: ``(-J^-1, 0)``."""
        layout = self.at.layout
        inverse = solve(self.matrix.T, np.eye(layout.states))
        return np.concatenate([-inverse, np.zeros((layout.states, len(layout.sizes)))], axis=1)

    @cached_property
    def by_logarithm(self) -> Array:
        """The results' derivative by ``log s``, through the solve."""
        scaled = self._scaled
        slope = self.adjoint @ np.concatenate([scaled.states, scaled.ports, scaled.outputs])
        held = [part.port for part in self.equations.minor_ports]
        return replaced(slope, held, np.zeros(len(held)))

    def condensed(self) -> Balance | None:
        """The circuit with its states eliminated, if one fixed matrix does that. Else None.

        Each term then acts on the results directly, and s multiplies their sum once.
        """
        state = self.at.state
        through = self._through_states
        totals = [self._total("source"), self._total("storage")]
        if not is_constant(through) or depends_on(totals, state):
            return None
        if not self.is_linear or not is_affine(self.raw_results, state):
            return None
        layout = self.at.layout
        condensed = []
        for currents in self._by_term:
            own = Currents(*substituted(self._sum([currents]), (state, 0.0)))
            passed = through @ own.states
            ports = own.ports - passed[layout.ports]
            outputs = own.outputs - passed[layout.readings]
            condensed.append(own._replace(states=0.0, ports=ports, outputs=outputs))
        return Balance(self.equations, self.at, condensed)

    def root(self, residual: Array) -> Array:
        """The state at which an affine residual vanishes."""
        state = self.at.state
        (offset,) = substituted([residual], (state, 0.0))
        return solve(jacobian(residual, state), -offset)

    def given(self, name: str, *shape: int) -> Array:
        """One more array that the caller gives."""
        return given(graph_of(self.at.x), name, *shape)

    @cached_property
    def _through_states(self) -> Array:
        """``J_r J^-1``: how much of a current at each state's terminal reaches each other one."""
        readings = np.concatenate([self._over_scale("ports"), self._over_scale("outputs")])
        return solve(self.matrix.T, jacobian(readings, self.at.state))

    def _total(self, part: str) -> Array:
        return self.scale * getattr(self._scaled, part) + getattr(self._others, part)

    def _over_scale(self, part: str) -> Array:
        return getattr(self._scaled, part) + getattr(self._others, part) / self.scale

    def _sum(self, currents: Iterable[Currents]) -> Currents:
        """The sum of some terms' currents, with an array of the full size for each part."""
        layout = self.at.layout
        components = layout.components
        sizes = layout.states, layout.ports.stop, len(layout.outputs), components, components
        zeros = [like(np.zeros(size), self.at.x) for size in sizes]
        totals = [sum(parts[1:], parts[0]) for parts in zip(zeros, *currents)]
        if [total.shape for total in totals] != [zero.shape for zero in zeros]:
            raise ValueError("a term's currents do not fit the circuit's terminals")
        return Currents(*totals)
