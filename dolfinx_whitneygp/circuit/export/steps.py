"""The description of a circuit in time: one step, and the limit of short steps."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple, cast

import numpy as np

from dolfinx_whitneygp.circuit.capacity import DataStored
from dolfinx_whitneygp.circuit.export import form
from dolfinx_whitneygp.circuit.export.derivative import derivative, variable
from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.export.tracing import leaf, record
from dolfinx_whitneygp.circuit.learnt import Learnt
from dolfinx_whitneygp.circuit.marching import FormStored
from dolfinx_whitneygp.circuit.projection import Projection
from dolfinx_whitneygp.circuit.stepping import Path


class Flow(NamedTuple):
    """The circuit in continuous time.

    Attributes:
        unknown: The leaf of its state.
        rates: The leaf of the derivatives in time of its leading entries.
        residual: What must vanish, for each unknown. It grows with that unknown.
        flux: The columns of an estimate.
    """

    unknown: Any
    rates: Any
    residual: Any
    flux: Any


class FormSteps:
    """`FormStored`, for traced vectors."""

    def __init__(self, description: Description) -> None:
        self._description, self._wiring = description, description.wiring
        self._known = cast(Projection, description.wiring.known)
        self._stored = cast(FormStored, description.circuit.equations.stored)
        #: A step of the order of those in training.
        self.usual: float = self._stored.memory / 10

    def steady(self, x: Any) -> tuple[Any, dict[str, Any]]:
        """The steady state, and its equations."""
        solution, equations = self._description.solve(x)
        entries = form.entries(
            self._known, solution.state[0], self._description.query(x[None]).x[0]
        )
        return np.concatenate([entries, self._known.truncation(solution.state) ** 2]), equations

    def step(self, x: Any, dt: Any, state: Any) -> tuple[Path, dict[str, Any]]:
        """A path of one step, and its equations."""
        known, stored = self._known, self._stored
        solution, equations = self._description.solve(x, np.concatenate([1 / dt, state[:-1]]))
        entries = form.entries(known, solution.state[0], self._description.query(x[None]).x[0])
        path = stored.path(
            self._description.circuit.equations, state, entries[None], solution.flux, dt
        )
        return path, equations

    def flow(self, x: Any, x_rates: Any) -> Flow:
        """The currents at rest, less the derivative of the time term along the field's rates."""
        known, n = self._known, self._wiring.partitions
        state, rates = leaf(x.graph, n), leaf(x.graph, n)
        x, x_rates = (self._description.query(a[None]).x[0] for a in (x, x_rates))
        past = variable(np.concatenate([[0.0], form.entries(known, state, x)]))
        currents = form.linearise(known, x, state, past)[0]
        by_rate = np.eye(1, len(past))
        timed = derivative(currents, past, by_rate)[0]
        if (derivative(timed, past, by_rate).addresses != x.graph.pool(0.0)).any():
            raise ValueError(
                "SPICE cannot carry a form that is not linear in 1 / dt. Export to .c or .fmu."
            )
        moving = np.concatenate([[0.0], rates, x_rates[known.lifted]])
        moving = np.concatenate([moving, np.zeros(len(past) - len(moving))])
        currents = currents - derivative(timed, past, moving[None])[0]
        return Flow(state, rates, currents[:n], self._wiring.balance(-currents[None, n:], 0.0)[0])


class DataSteps:
    """`DataStored`, for traced vectors."""

    def __init__(self, description: Description) -> None:
        self._description, self._equations = description, description.circuit.equations
        self._known = cast(Learnt, description.wiring.known)
        self._stored = cast(DataStored, self._equations.stored)
        self.usual: float = self._known.resolvent.reference

    def steady(self, x: Any) -> tuple[Any, dict[str, Any]]:
        """The steady state, and its equations."""
        solution, equations = self._description.solve(x)
        solved: Any = copy.copy(self._equations)
        solved.solve = lambda _: solution
        return self._stored.steady(solved, self._description.query(x[None]).x), equations

    def step(self, x: Any, dt: Any, state: Any) -> tuple[Path, dict[str, Any]]:
        """A path of one step, and its equations."""
        x, n = self._description.query(x[None]).x, self._known.partitions
        old = state[None, :n]
        w = variable(old[0]) if self._known.resolvent.law.process is None else leaf(x.graph, n)
        residual = self._stored.step(self._equations, old, w[None], x, dt)[0]
        slopes = derivative(residual[0], w, np.eye(n)).T
        equations = {"unknown": w, "residual": residual[0], "slopes": slopes, "guess": old[0]}
        w = w - record("solve", slopes, residual)
        _, new, flux = self._stored.step(self._equations, old, w, x, dt)
        path = self._stored.path(self._equations, state, w, new, flux, x, dt)
        return path, {} if self._known.resolvent.law.process is None else equations

    def flow(self, x: Any, x_rates: Any) -> Flow:
        """The limit of short steps. Its unknowns are the state and the resolvent's argument."""
        known, resolvent, n = self._known, self._known.resolvent, self._known.partitions
        unknown, rates = leaf(x.graph, 2 * n), leaf(x.graph, n)
        x, v, w = self._description.query(x[None]).x, variable(unknown[:n]), unknown[n:]
        points = self._description.wiring.inputs.points
        dt = np.array([min(resolvent.least * resolvent.reference, resolvent.shortest)])
        middle = resolvent.midway(v[None], x, resolvent.weight(dt))
        t = resolvent.coordinates(points(middle).coordinates, dt)
        g, rate = resolvent.law(np.hstack([w[None], middle]), t), 1 / resolvent.least
        lag = resolvent.least * resolvent.reference * rates - (g[0, :n] - v)
        residual = np.concatenate([lag, -resolvent.residual(v, w, g[0, :n], rate) / rate])
        amount = self._stored.amount(self._equations, np.append(v, [0.0, 0.0]), x)
        flux = [known.fluxes(x, g[:, n:], derivative(amount, v, rates[None])[0])]
        if known.meters is not None:
            flux.append(known.meters(np.hstack([v[None], x]), points(x).coordinates))
        return Flow(unknown, rates, residual, np.hstack(flux)[0])


def steps_of(description: Description) -> FormSteps | DataSteps:
    """The description of the circuit's stored term."""
    stored = description.circuit.equations.stored
    return (FormSteps if isinstance(stored, FormStored) else DataSteps)(description)
