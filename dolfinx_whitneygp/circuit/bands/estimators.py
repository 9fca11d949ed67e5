"""Estimates of the error that the basis and the regressions make, besides the processes' own.

Each takes an indicator eta of the solved circuit, and factors that held-out errors gave:

    deviation = factors * eta                                   at rest
    deviation = factors * sqrt((eta^2 + running mean) / 2)      in a run, since errors fade slowly

Factors are by result, and last for the field. A steady form has its own estimator, in `residual`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.extrapolation import Caution
from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.layout import Layout
from dolfinx_whitneygp.circuit.terms.learnt import LearntMap
from dolfinx_whitneygp.circuit.terms.state_law import StateLaw
from dolfinx_whitneygp.circuit.terms.state_map import MARGIN
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.tracing import Array

LOST = "The state leaves those that training saw."
_MISSED = 3.0  # times what the basis lacks of a start: the indicator that the band then follows
_ACCUMULATED = 1e-10  # of a flux: the solves are no better, and their errors add up along a run
_THIN = 3.0  # a step this much shorter than training's makes layers thinner than the modes
#: At training's steps the basis holds a flux's adjoint too, so its error is a product of two small
#: ones. From a step `_SHORTER` times shorter on, that gain is lost: the error grows about as the
#: cube of the ratio, up to `_GAIN` times.
_SHORTER = 1.2
_GAIN = 50.0
_SMALL = 1e-3  # of the fields' size: a state is not flagged for a band that is narrower
_FOREIGN = 10.0  # times the field's error at the indicator's limit: a start that errs more is lost
_ALL_MISSED = 1.0001  # in place of 1, so that a start has a finite size if all of it is missed
#: How a steady state's indicator rises with each range's width beyond the states of training: for
#: a law that holds at any size, and for one that does not.
_SCALABLE_SLOPE = 2.0
_UNSCALABLE_SLOPE = 10.0


class Memory(NamedTuple):
    """What a run remembers of its errors.

    Attributes:
        time: The time in which they fade.
        start: The running means at the run's start.
        means: Those at the end of this step.
    """

    time: float
    start: Array
    means: Array


class Errors(NamedTuple):
    """The standard deviations of the results and of the field, and any cautions."""

    results: Array | float = 0.0
    field: Array | float = 0.0
    cautions: tuple[Caution, ...] = ()


@record("Estimator")
@dataclass
class Estimator:
    """The estimator of a circuit whose processes tell all of its error. It adds nothing."""

    def check(self, equations: Equations) -> None:
        """Raise ValueError unless it fits a circuit."""

    def at_rest(self, balance: Balance) -> Errors:
        """The errors of a steady answer."""
        return Errors()

    def remembered(self, balance: Balance) -> Array:
        """The values whose running means a run keeps. At rest, those that it starts with."""
        return np.zeros(0)

    def in_step(self, balance: Balance, memory: Memory) -> Errors:
        """The errors of a step."""
        return Errors()

    def after_uniform(self, values: Array) -> Array:
        """The running means at a start from a uniform field."""
        return np.zeros(0)

    def after_projection(self, history: np.ndarray, missed: float, unit: float) -> np.ndarray:
        """Those at a start from a field, of which the history lacks the share ``missed``."""
        return np.zeros(0)


def conductance(balance: Balance) -> Array:
    """The mean of the diagonal of Newton's matrix. It is about 1 over the training solves."""
    return np.abs(balance.matrix.diagonal()).mean(0)


def growth(balance: Balance) -> Array:
    """What the errors of the results and of the field grow with, besides the indicator.

    A current grows with the conductance.
    """
    layout = balance.at.layout
    is_flux = np.arange(len(layout.sizes) + 1) < layout.ports.stop
    return np.where(is_flux, conductance(balance), 1.0)


def check_factors(layout: Layout, *factors: np.ndarray) -> None:
    """Raise ValueError unless each has a finite factor for each result, and one for the field."""
    for each in factors:
        if each.shape != (len(layout.sizes) + 1,) or not np.isfinite(each).all():
            raise ValueError("a circuit's bands do not fit it, or are not finite")


@record("Truncation")
@dataclass
class Truncation(Estimator):
    """The size of a form's last modes, which tells how much its basis leaves out.

    Attributes:
        trailing: The states of those modes.
        floor: The least that their size counts as, relative to the whole state.
        factors: See the module.
    """

    trailing: list[int]
    floor: float
    factors: np.ndarray

    def check(self, equations: Equations) -> None:
        check_factors(equations.layout, self.factors, self.factors * self.floor)
        if not all(type(i) is int and 0 <= i < equations.layout.states for i in self.trailing):
            raise ValueError("a circuit's bands refer to a state that it lacks")

    def indicator(self, balance: Balance) -> Array:
        """eta, in units of the state."""
        state = balance.at.state
        return np.linalg.norm(state[self.trailing]) + self.floor * np.linalg.norm(state)

    def at_rest(self, balance: Balance) -> Errors:
        deviations = self.indicator(balance) * growth(balance) * self.factors
        return Errors(deviations[:-1], deviations[-1])


@record("TruncationInTime")
@dataclass
class TruncationInTime(Truncation):
    """The `Truncation` of a form in time, whose indicator is averaged along a run.

    Attributes:
        step_factors: The factors in a run.
        limit: The indicator beyond which the state is not like those of training.
        start_range: The least and the greatest mean of each component at which a run started.
        missed: What the basis lacks of the response to a unit change of each, as an indicator.
        quadrature_error: The share of each result by which the quadrature errs. That lasts when the
            last modes are at rest.
        law_error: With a `StateLaw`, the state's error for a unit of its unfamiliarity.
    """

    step_factors: np.ndarray
    limit: float
    start_range: np.ndarray | None = None
    missed: np.ndarray | None = None
    quadrature_error: np.ndarray | float = 0.0
    law_error: float = 0.0

    def check(self, equations: Equations) -> None:
        super().check(equations)
        check_factors(equations.layout, self.step_factors)
        if np.shape(self.quadrature_error) not in ((), equations.layout.sizes.shape):
            raise ValueError("a quadrature's errors do not fit its circuit")

    def indicator(self, balance: Balance) -> Array:
        law = balance.equations.term(StateLaw)
        of_law = 0.0 if law is None else self.law_error * law.unfamiliarity(balance.at)
        return super().indicator(balance) + of_law

    def remembered(self, balance: Balance) -> Array:
        return self.indicator(balance)[None] ** 2

    def in_step(self, balance: Balance, memory: Memory) -> Errors:
        equations = balance.equations
        assert equations.storage is not None
        size = np.sqrt((self.remembered(balance) + memory.means) / 2)[0]
        thin = np.maximum(equations.storage.usual_step / _THIN / balance.at.step, 1)
        deviations = size * thin * self.step_factors
        # Beyond the limit the factors are no evidence, and what the basis lacks counts in full.
        lacking = np.clip((size - self.limit) / equations.unit, 0, 1)
        share = _ACCUMULATED * thin + self.quadrature_error + lacking
        floor = share * np.maximum(np.abs(balance.results), equations.layout.sizes)
        lost = Caution(0.0, size > self.limit, LOST)
        is_flux = np.arange(len(equations.layout.sizes)) < equations.layout.ports.stop
        shorter = equations.storage.usual_step / _SHORTER / balance.at.step
        results = deviations[:-1] * np.where(is_flux, np.clip(shorter**3, 1, _GAIN), 1.0)
        return Errors(results + floor, deviations[-1], (lost,))

    def after_uniform(self, values: Array) -> Array:
        if self.start_range is None:
            return np.zeros(1)
        beyond = _MISSED * (values - np.clip(values, *self.start_range)) * self.missed
        return np.vecdot(beyond, beyond)[None]

    def after_projection(self, history: np.ndarray, missed: float, unit: float) -> np.ndarray:
        return np.array([(_MISSED * missed * unit) ** 2])


@record("MapError")
@dataclass
class MapError(Estimator):
    """With a `LearntMap`. In a run the indicator is the deviation of its regression.

    Two more parts are for what training cannot show: the share of a start that the modes lack,
    which fades, and the scheme's error at steps that training did not take.

    Attributes:
        factors: See the module. At rest the indicator is 1 among the states of training.
        step_factors: The factors in a run.
        floor: The least that the indicator counts as there. Errors that it does not explain remain.
        limit: The indicator beyond which a state is not like those of training.
    """

    factors: np.ndarray
    step_factors: np.ndarray
    floor: float
    limit: float

    def check(self, equations: Equations) -> None:
        check_factors(equations.layout, self.factors, self.step_factors)
        if equations.term(LearntMap) is None:
            raise ValueError("a circuit's bands are those of a term that it lacks")

    def at_rest(self, balance: Balance) -> Errors:
        equations = balance.equations
        deviations = self._beyond_training(balance) * growth(balance) * self.factors
        unfamiliar = self._unfamiliar(balance)
        beyond = np.maximum(self._indicator(balance) - self._limit(equations), 0) * unfamiliar
        share = np.minimum(beyond * self.error_rate(equations), 1)
        reason = "No run came near this steady state. Add runs that settle, or steady solves."
        caution = Caution(share * equations.layout.size, unfamiliar, reason)
        return Errors(deviations[:-1], deviations[-1], (caution,))

    def remembered(self, balance: Balance) -> Array:
        """The indicator's square, and what is left of the start's error."""
        if not balance.at.at_rest:
            return np.append(self._indicator(balance) ** 2, 0.0)
        size = self._beyond_training(balance) * self.factors[-1] / self.step_factors[-1]
        return np.append(size**2, 0.0)

    def in_step(self, balance: Balance, memory: Memory) -> Errors:
        at = balance.at
        term = _learnt(balance.equations)
        new = term.after(at)
        mean, of_start = memory.means
        size = np.sqrt((self._indicator(balance) ** 2 + mean) / 2 + self.floor**2)
        sizes = size * np.ones(len(self.step_factors))
        slopes = term.resolvent.law.slopes[: term.size, term.size :] * (term.shares > 0)
        if term.outputs is not None:
            own = term.outputs.deviation(np.append(new, at.x)[None], at.points.coordinates)
            is_output = np.isin(np.arange(len(sizes)), range(len(term.shares), len(sizes) - 1))
            sizes = np.hypot(sizes, own * is_output)
            slopes = np.hstack([slopes, term.outputs.slopes[: term.size]])
        lag = (new - at.history) * self._lagging(balance, memory.time)
        deviations = np.sqrt(
            (sizes * self.step_factors) ** 2
            + np.append(lag @ slopes, np.linalg.norm(lag)) ** 2
            + (of_start * np.append(np.linalg.norm(slopes, axis=0), 1.0)) ** 2
        )
        limit = self._limit(balance.equations)
        foreign = memory.start[1] > _FOREIGN * limit * self.step_factors[-1]
        lost = Caution(self._clipped_off(balance), self._unfamiliar(balance) | foreign, LOST)
        return Errors(deviations[:-1], deviations[-1], (lost,))

    def after_uniform(self, values: Array) -> Array:
        return np.zeros(2)

    def after_projection(self, history: np.ndarray, missed: float, unit: float) -> np.ndarray:
        whole = np.linalg.norm(history) / np.sqrt(_ALL_MISSED - missed**2)
        return np.array([0.0, missed * whole])

    def error_rate(self, equations: Equations) -> float:
        """The field's error, over the fields' size, for a unit of the indicator.

        It is that of held-out steps, or the process's own if that is more: runs that repeat
        themselves leave nothing to hold out.
        """
        process = _learnt(equations).resolvent.law.process
        states = slice(equations.layout.states)
        own = 0.0 if process is None else np.trace(process.posterior.amplitude[states, states])
        return float(max(self.step_factors[-1], np.sqrt(own)) / equations.unit)

    def _limit(self, equations: Equations) -> float:
        """The indicator from which a state is flagged. Its error is then at least `_SMALL`."""
        return max(self.limit, _SMALL / self.error_rate(equations))

    def _indicator(self, balance: Balance) -> Array:
        return _learnt(balance.equations).noise_deviation(balance.at)

    def _beyond_training(self, balance: Balance) -> Array:
        """What a steady state's errors follow: 1 among the states of training, and more beyond."""
        term = _learnt(balance.equations)
        beyond = term.resolvent.law.excess(balance.at.state)
        if term.scalable:
            return 1 + _SCALABLE_SLOPE * beyond
        # The law says nothing there: at a range's width away, the state is wrong by its size.
        size = 1 / term.resolvent.law.scale[0] / self.factors[-1]
        return 1 + _UNSCALABLE_SLOPE * beyond + size * np.maximum(beyond - MARGIN, 0)

    def _clipped_off(self, balance: Balance) -> Array | float:
        """As a flux, what a polynomial lacks beyond its reach. A process has a variance there."""
        term = _learnt(balance.equations)
        if term.resolvent.polynomial is None:
            return 0.0
        beyond = np.maximum(term.resolvent.law.excess(balance.at.state) - MARGIN, 0)
        return (beyond + beyond**2) * balance.at.layout.size

    def _unfamiliar(self, balance: Balance) -> Array:
        """Whether the runs never showed the new state with these inputs."""
        term = _learnt(balance.equations)
        law = term.resolvent.law
        new = term.after(balance.at)
        limit = self._limit(balance.equations)
        if term.scalable:  # the law holds at any size, and its deviation grows in proportion
            size = np.abs(law.features(np.append(new, balance.at.x)[None])).max()
            return self._indicator(balance) > limit * size
        return (self._indicator(balance) > limit) | (law.excess(new) > MARGIN)

    def _lagging(self, balance: Balance, memory: float) -> Array:
        """The share of a step's change by which the state may lag.

        A first-order scheme lags by half its step. So at a step dt, with the nearest step dt' of
        training, the share is ``|1 - dt' / dt| / 2``, and less once dt exceeds the memory. A step
        that is interpolated within a longer one may lag by all the rest of that one's change.
        """
        term = _learnt(balance.equations)
        resolvent = term.resolvent
        step = balance.at.step
        trained = np.clip(step, resolvent.shortest, resolvent.longest)
        by_scheme = np.abs(1 - trained / step) / (2 + 2 * step / memory)
        return by_scheme + 1 / (term.extent(balance.at) * resolvent.weight(step)) - 1


def _learnt(equations: Equations) -> LearntMap:
    term = equations.term(LearntMap)
    assert term is not None
    return term
