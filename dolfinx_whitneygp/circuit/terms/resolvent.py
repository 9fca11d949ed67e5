"""The learnt law in time, as the resolvent of one reference step.

If the state obeys ``dv/dt = f(v, x)``, a backward Euler step of length h from w ends at
``G(w, x) = (I - h f)^-1 w``. If f is dissipative then G is non-expansive, however stiff f is, and
so well conditioned to learn. It holds every other step too. A step of length dt from v to v' takes
f at ``(1 - theta) v + theta v'``: backward Euler for theta = 1, and the midpoint rule for 1/2. That
point is ``G(w, x)``, where w solves

    G(w, x) - w = (G(w, x) - v) / r,        r = theta dt / h.

At r = 1 that is solved by w = v, and at r = inf it is the steady circuit. The fluxes are more
columns of G.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.terms.polynomial import Polynomial
from dolfinx_whitneygp.circuit.terms.state_map import StateMap
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.tracing import Array

_SAME = 1e-9  # a relative difference of steps that is round-off
_EVEN = 1.05  # ratio of steps that count as one length in training
_DAMPED = 4.0  # times the longest step of training, from which theta tends to 1


@record("Resolvent")
@dataclass
class Resolvent:
    """G, and the scheme that it is stepped by. Its methods take rows, and a step for each.

    Attributes:
        law: G. Its columns are the state and the fluxes that no input prescribes.
        reference: The step h.
        theta: The scheme's weight on a step's end. Far beyond ``longest`` it tends to 1, to damp.
        shortest: The shortest step of training.
        longest: The longest.
        least: The least r at which G is stable. A shorter step is interpolated within that one.
        readout: Gives, from the state, the value of each port that the field is pinned to. Its
            other columns are zero. Such a value is weighted by theta as the state is.
        polynomial: A part of G that reads G's own state. With one, the law is only its linear part.
    """

    law: StateMap
    reference: float
    theta: float
    shortest: float
    longest: float
    least: float
    readout: np.ndarray
    polynomial: Polynomial | None = None

    def __call__(self, u: Array, t: Array, end: Array, smooth: bool = False) -> Array:
        """G at rows ``[w, x]`` and their coordinates, if its states are the rows ``end``."""
        values = self.law(u, t, smooth)
        if self.polynomial is None:
            return values
        return values + self._at_end(u, end) @ self.polynomial.weights

    def deviation(self, u: Array, t: Array, end: Array) -> Array:
        """G's standard deviation ``(n,)`` at the same arguments, in units of its noise."""
        more = self._at_end(u, end) @ self.polynomial.whitener if self.polynomial else 0.0
        return self.law.deviation(u, t, more)

    @property
    def is_linear(self) -> bool:
        """Whether G is affine in the state and the inputs."""
        return self.law.process is None and self.polynomial is None

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.readout)

    def weight(self, steps: Array | float) -> Array:
        """The theta of each step."""
        return 1 - (1 - self.theta) * np.minimum(_DAMPED * self.longest / steps, 1)

    def midway(self, states: Array, x: Array, steps: Array) -> Array:
        """The inputs at which G is taken, in steps from these states."""
        pinned = self.readout.any(0)
        return x + (1 - self.weight(steps)[:, None]) * pinned * (states @ self.readout - x)

    def coordinates(self, t: Array, steps: Array) -> Array:
        """G's coordinates, from the inputs'. If training had uneven steps their length is one
        more, so that the process can learn how the user's scheme differs from this one."""
        if self.longest < _EVEN * self.shortest:
            return t
        span = np.log(np.clip(steps, self.shortest, self.longest) / self.shortest)
        length = 2 * span / np.log(self.longest / self.shortest) - 1
        return np.concatenate([t, length[:, None]], axis=1)

    def inverse_ratio(self, rates: Array, steps: Array) -> Array:
        """``1 / r`` for steps that are solved at these rates ``1 / dt``."""
        inverse = np.minimum(self.reference * rates / self.weight(steps), 1 / self.least)
        return np.where(np.abs(inverse - 1) < _SAME, 1.0, inverse)

    def _at_end(self, u: Array, end: Array) -> Array:
        assert self.polynomial is not None
        rows = np.concatenate([end, u[:, self.states :]], axis=1)
        return self.polynomial.features(self.law, rows)
