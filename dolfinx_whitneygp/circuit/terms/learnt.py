"""The term that is learnt from runs alone. Its state is the argument w of a `Resolvent` G.

With the history v, which is the field's modes, a step has

    currents at the states:    (w - v) + (1 / r - 1) (G(w, x) - v)
    the next history:          v + (dt / (r h)) (G(w, x) - v).

G also gives the fluxes. What they leave of the balance with a learnt capacity goes to the ports.
If G has a `Polynomial`, the state is instead G's own, and the first line gives w.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.layout import Currents, Layout
from dolfinx_whitneygp.circuit.terms.resolvent import Resolvent
from dolfinx_whitneygp.circuit.terms.state_map import StateMap
from dolfinx_whitneygp.circuit.terms.term import Anchor, OperatingPoint, Storage
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.derivative import derivatives
from dolfinx_whitneygp.program.tracing import Array, like

_LONG = 16.0  # r from which a step that leaves the trained states is solved again, by stages
#: The least time constant in continuous time, in reference steps. The runs showed nothing of
#: faster modes, which only ring. The answer lags by this much.
_FASTEST = 1e-3


@record("LearntMap")
@dataclass
class LearntMap(Storage):
    """The whole law of a circuit, regressed on steps. The first modes are the constants.

    Attributes:
        resolvent: G.
        capacity: The amount held of each component, from the modes and the parameters.
        outputs: The outputs, from the modes and the inputs; None if there are none.
        prescribed: Gives, from the inputs, each flux that they set. The source is one.
        shares: The fluxes' shares of their component's imbalance. Zero if the inputs set them.
        scalable: Whether the runs showed the problem to be linear, so that it holds at any size.
        localised: Whether a short step's imbalance goes to the port with the large flux.
        constants: The value of each component in its constant mode.
    """

    resolvent: Resolvent
    capacity: StateMap
    outputs: StateMap | None
    prescribed: np.ndarray
    shares: np.ndarray
    scalable: bool = False
    localised: bool = False
    constants: list[float] = field(default_factory=lambda: [1.0])
    takes_source = True

    @property
    def size(self) -> int:
        return self.resolvent.states

    @property
    def usual_step(self) -> float:
        return self.resolvent.reference / self.resolvent.theta

    @property
    def rough(self) -> bool:
        return self.resolvent.law.process is not None

    def currents(self, at: OperatingPoint) -> Currents:
        g, columns = self._law(at)
        if self.resolvent.polynomial is None:
            residual = (at.state - at.history) + (self._inverse_ratio(at) - 1) * (g - at.history)
        else:
            residual = at.state - g
        new = self.after(at)
        storage = 0.0 if at.at_rest else self._gain(at, at.history, new) / at.step
        short = np.maximum(1 - at.step / self.resolvent.shortest, 0)
        fluxes = self._fluxes(at, columns, storage, short)
        return Currents(residual, -fluxes, -self._outputs(at, new), storage=storage)

    def in_motion(self, at: OperatingPoint, rates: Array) -> Currents:
        """In the limit of short steps the resolvent's equation gives its argument:
        ``G(v + (r - 1) h dv/dt, x) = v + r h dv/dt``, at the least r that is stable.
        """
        resolvent = self.resolvent
        v = at.state
        ratio = max(resolvent.least, _FASTEST)
        step = min(ratio * resolvent.reference, resolvent.shortest)
        w = v + (ratio - 1) * resolvent.reference * rates
        end = v + ratio * resolvent.reference * rates
        values = resolvent(*self._arguments(at, w, v, step), end[None])[0]
        residual = end - values[: self.size]
        amount = self._gain(at, np.zeros(self.size), v)
        storage = derivatives([amount], (v, rates[None]))[0][0]
        fluxes = self._fluxes(at, values[self.size :], storage, 1.0)
        return Currents(residual, -fluxes, -self._outputs(at, v), storage=storage)

    def check(self, layout: Layout, history: int) -> None:
        outputs = 0 if self.outputs is None else self.outputs.linear.shape[1]
        columns = self.resolvent.law.linear.shape[1] + outputs
        shape = self.size, columns, len(self.constants)
        if shape != (layout.states, len(layout.free_terminals), layout.components):
            raise ValueError("a learnt law does not fit its terminals")
        if self.resolvent.polynomial is not None:
            self.resolvent.polynomial.check(self.resolvent.law)

    def is_linear_in(self, inputs: Inputs, columns: Sequence[int]) -> bool:
        return self.scalable and inputs.are_loads(columns)

    def at_rest(self, state: Array, x: Array) -> Array:
        return state

    def uniform(self, values: Array) -> Array:
        constant_modes = values / np.array(self.constants)
        return np.concatenate([constant_modes, np.zeros(self.size - len(values))])

    def after(self, at: OperatingPoint) -> Array:
        if at.at_rest:
            return at.state
        g = at.state if self.resolvent.polynomial else self._law(at)[0]
        return at.history + self.extent(at) * (g - at.history)

    def guess(self, history: Array) -> Array:
        return history

    def amount(self, at: OperatingPoint, storing: Callable[[OperatingPoint], Array]) -> Array:
        return self._gain(at, np.zeros(self.size), at.history)

    def anchor(self, at: OperatingPoint) -> Anchor:
        """The reference step, which is explicit."""
        theta = self.resolvent.weight(at.step)
        return Anchor(at.x, at.history, theta / self.resolvent.reference)

    def strays(self, at: OperatingPoint) -> Array:
        return (self._inverse_ratio(at) < 1 / _LONG) & (self.resolvent.law.excess(at.state) > 0)

    def extent(self, at: OperatingPoint) -> Array:
        """The factor that takes ``G - v`` to the change of v in a step."""
        return self._inverse_ratio(at) * at.step / self.resolvent.reference

    def noise_deviation(self, at: OperatingPoint) -> Array:
        """G's standard deviation, in units of its noise: about 1 amid training."""
        return self.resolvent.deviation(*self._of_step(at))[0]

    def _of_step(self, at: OperatingPoint) -> tuple[Array, Array, Array]:
        """G's arguments in this step: the row ``[w, x]``, its coordinates, and the state."""
        w = at.state
        if self.resolvent.polynomial is not None:
            w = at.state - self._inverse_ratio(at) * (at.state - at.history)
        return *self._arguments(at, w, at.history, at.step), at.state[None]

    def _arguments(
        self, at: OperatingPoint, w: Array, v: Array, step: Array | float
    ) -> tuple[Array, Array]:
        """The row and the coordinates at which a step from v takes G."""
        steps = like(step, at.x)[None]
        x = self.resolvent.midway(v[None], at.x[None], steps)
        t = self.resolvent.coordinates(at.layout.inputs.points(x).coordinates, steps)
        return np.concatenate([w[None], x], axis=1), t

    def _inverse_ratio(self, at: OperatingPoint) -> Array:
        return self.resolvent.inverse_ratio(like(at.rate, at.x), like(at.step, at.x))

    def _law(self, at: OperatingPoint) -> tuple[Array, Array]:
        """G's state and its fluxes. A steady solve is smooth, for a solver that iterates on it."""
        values = self.resolvent(*self._of_step(at), smooth=at.at_rest)[0]
        return values[: self.size], values[self.size :]

    def _fluxes(
        self, at: OperatingPoint, columns: Array, storage: Array | float, short: Array | float
    ) -> Array:
        """The fluxes that are nearest to those columns of G, and balance a rate of storage.

        G's fluxes balance a nonlinear capacity's secant over a step of training. A step that is
        ``short`` of that by some share has another secant where the field moves fast, which is at
        the port with the large flux.
        """
        layout = at.layout
        shape = len(layout.inputs.ports), layout.components
        shares = self.shares.reshape(shape)
        if self.localised and not at.at_rest:
            size = layout.size * layout.units[: layout.components]
            moving = short * storage**2 / (storage**2 + size**2)
            weights = shares * (1 + moving * (columns.reshape(shape) / size) ** 2)
            shares = weights / weights.sum(0)
        fluxes = (at.x @ self.prescribed + (self.shares > 0) * columns).reshape(shape)
        return (fluxes - (fluxes.sum(0) + storage) * shares).ravel()

    def _outputs(self, at: OperatingPoint, v: Array) -> Array | float:
        if self.outputs is None:
            return 0.0
        row = np.concatenate([v, at.x])[None]
        return self.outputs(row, at.points.coordinates, smooth=at.at_rest)[0]

    def _gain(self, at: OperatingPoint, old: Array, new: Array) -> Array:
        """What is stored in going from some modes to others."""
        if self.capacity.process is None:
            return (new - old) @ self.capacity.slopes[: self.size]
        x, t = parameters_alone(self.resolvent, at.layout.inputs, at.x[None])
        after = self.capacity(np.concatenate([new[None], x], axis=1), t, smooth=True)
        before = self.capacity(np.concatenate([old[None], x], axis=1), t, smooth=True)
        return (after - before)[0]


def parameters_alone(resolvent: Resolvent, inputs: Inputs, x: Array) -> tuple[Array, Array]:
    """Rows of inputs and their coordinates for a capacity, which no load and no step can change."""
    loads = np.tile(inputs.centre, (len(x), 1))
    x = np.concatenate([x[:, : len(inputs.parameters)], loads], axis=1)
    steps = np.full(len(x), resolvent.shortest)
    return x, resolvent.coordinates(inputs.points(x).coordinates, steps)
