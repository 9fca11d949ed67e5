"""The learnt law in time, as the resolvent of one reference step.

If the state obeys ``dv/dt = f(v, x)``, a backward Euler step of length h from w ends at
``G(w, x) = (I - h f)^-1 w``. However stiff f is, G is a contraction, so it is well conditioned to
learn. It holds every other step too. A theta step of length dt from v passes through
``G(w, x) = (1 - theta) v + theta v'``, where w solves

    G(w, x) - w = (G(w, x) - v) / r,        r = theta dt / h.

That is the circuit's equation: h times the learnt currents equal the stored term's. At r = 1 it is
solved by w = v, and at r = inf it is the steady circuit. The fluxes are more columns of G.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.newton import newton
from dolfinx_whitneygp.circuit.state_map import StateMap
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.files.schema import record

SAME = 1e-9  # a relative difference of steps that is round-off
_EVEN = 1.05  # ratio of steps that count as one length in training
_TOLERANCE = 1e-7  # a process is a sum of large terms, and rough below that
_DAMPED = 4.0  # times the longest step of training
_CHORDS = 8
_LONG = 16.0  # r from which a step that leaves the trained states is solved again, by stages


@record("Resolvent")
@dataclass
class Resolvent:
    """G, and the scheme that it is stepped by.

    Attributes:
        law: G. Its columns are the state and the fluxes that no input prescribes.
        reference: The step h.
        theta: The scheme's weight on a step's end. Far beyond ``longest`` it tends to 1, to damp.
        shortest: The shortest step of training.
        longest: The longest.
        least: The least r at which G is stable. A shorter step goes its share of the way of that.
        readout: Gives, from the state, the value of each port that the field is pinned to. Its
            other columns are zero. Such a value is weighted by theta as the state is.
    """

    law: StateMap
    reference: float
    theta: float
    shortest: float
    longest: float
    least: float
    readout: np.ndarray

    def __post_init__(self) -> None:
        self.count = len(self.readout)
        self._pinned = self.readout.any(0)

    def weight(self, steps: np.ndarray) -> np.ndarray:
        """The theta of each step."""
        return 1 - (1 - self.theta) * np.minimum(_DAMPED * self.longest / steps, 1)

    def midway(self, states: np.ndarray, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The inputs at which G is taken, in steps from these states."""
        return x + (1 - theta[:, None]) * self._pinned * (states @ self.readout - x)

    def coordinates(self, t: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """G's coordinates, from the inputs'. If training had uneven steps their length is one
        more, so that the process can learn how the user's scheme differs from this one."""
        if self.longest < _EVEN * self.shortest:
            return t
        span = np.log(np.clip(steps, self.shortest, self.longest) / self.shortest)
        return np.column_stack([t, 2 * span / np.log(self.longest / self.shortest) - 1])

    def rates(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each step ``1 / r``, and the factor that takes ``G - v`` to ``v' - v``."""
        theta = self.weight(steps)
        rates = np.minimum(self.reference / (theta * steps), 1 / self.least)
        return rates, rates * steps / self.reference

    def residual(self, v: np.ndarray, w: np.ndarray, g: np.ndarray, rate: Any) -> np.ndarray:
        """What a step from v leaves of its equation at w, where G's state is g."""
        return g - w - rate * (g - v)


class Stepper:
    """Solves the steps of one run. It keeps a Newton matrix for as long as that converges."""

    def __init__(self, resolvent: Resolvent) -> None:
        self._resolvent, self._law, self._n = resolvent, resolvent.law, resolvent.count
        self._slopes = self._law.slopes[: self._n, : self._n].T
        self._rate, self._inverse = np.nan, self._slopes
        self._unit = 1 / self._law.scale[0]

    def solve(
        self, v: np.ndarray, x: np.ndarray, t: np.ndarray, rate: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The row ``[w, x]``, G there, and the ``rate = 1 / r`` that was taken.

        That is 1 if a shorter step has no solution that Newton's method finds.

        Raises:
            ConvergenceError: If Newton's method fails.
        """
        u, law, n = np.concatenate([v, x]), self._law, self._n
        if abs(rate - 1) < SAME:
            return u, law(u[None], t[None])[0], rate
        if law.process is None:
            u[:n] -= self._newton_step(v, u, law(u[None], t[None])[0], rate)
            return u, law(u[None], t[None])[0], rate
        found = self._chords(v, u, t, rate) or self._newton(v, u, t, rate)
        if found and (rate > 1 / _LONG or not law.excess(found[0][None])[0]):
            return *found, rate
        if rate > 1:
            return self.solve(v, x, t, 1.0)
        for stage in [*np.geomspace(1, max(rate, 1e-7), 12)[1:], rate]:
            if not (found := self._newton(v, u, t, stage)):
                raise ConvergenceError("Newton's method did not converge")
            u = found[0]
        assert found
        return *found, rate

    def _residual(self, v: np.ndarray, u: np.ndarray, g: np.ndarray, rate: float) -> np.ndarray:
        return self._resolvent.residual(v, u[: self._n], g[: self._n], rate)

    def _matrix(self, rate: float) -> np.ndarray:
        return (1 - rate) * self._slopes - np.eye(self._n)

    def _newton_step(self, v: np.ndarray, u: np.ndarray, g: np.ndarray, rate: float) -> np.ndarray:
        if not abs(rate - self._rate) <= 1e-11 * rate:
            self._rate, self._inverse = rate, np.linalg.inv(self._matrix(rate))
        return self._inverse @ self._residual(v, u, g, rate)

    def _chords(
        self, v: np.ndarray, u: np.ndarray, t: np.ndarray, rate: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        u, last = u.copy(), np.inf
        for _ in range(_CHORDS):
            g = self._law(u[None], t[None])[0]
            step = self._newton_step(v, u, g, rate)
            # The next state is off by the residual over the rate, which may be far more.
            if (size := np.abs(step).max() * max(1, 1 / (rate + 1e-2))) < _TOLERANCE * self._unit:
                return u, g
            if not size < last / 2:
                break
            u[: self._n], last = u[: self._n] - step, size
        return None

    def _newton(
        self, v: np.ndarray, u: np.ndarray, t: np.ndarray, rate: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        n, centre = self._n, self._law.centre[: self._n]

        def linearise(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            row = np.concatenate([w[0] + centre, u[n:]])
            self._slopes, self._rate = self._law.by_state(row[None], t[None], n)[0, :, :n].T, np.nan
            residual = self._residual(v, row, self._law(row[None], t[None])[0], rate)
            return residual[None], self._matrix(rate)[None]

        now, failed = newton(linearise, u[None, :n] - centre, self._unit, _TOLERANCE, 1e-6)
        if failed[0]:
            self._slopes, self._rate = self._law.slopes[:n, :n].T, np.nan
            return None
        row = np.concatenate([now.potentials[0] + centre, u[n:]])
        return row, self._law(row[None], t[None])[0]
