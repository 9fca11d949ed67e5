"""The one way from a solved circuit to a band and a flag.

    trained^2   = calibration(x)^2 (the processes' variance + the estimator's)
    deviation^2 = trained^2 + (the sum of the cautions' sizes)^2 + what terms calibrate themselves

Any caution may flag the answer. In a run, what the cautions added stays, and so does a flag.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands import extrapolation, posterior, rests
from dolfinx_whitneygp.circuit.bands.branches import Branch
from dolfinx_whitneygp.circuit.bands.drift import Drift
from dolfinx_whitneygp.circuit.bands.estimators import Errors, Estimator, Memory
from dolfinx_whitneygp.circuit.bands.extrapolation import Caution, Coverage
from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.calibration import Calibration
from dolfinx_whitneygp.program.tracing import Array, is_zero, like, running_max, running_mean

_LARGEST_LOG = 25.0  # a band's end on a logarithmic scale stays finite
_UNEVEN = "The step changes its length, but the scheme reads several steps as if they were equal."


def quantile(level: float) -> float:
    """The half-width, in standard deviations, of a band of this probability."""
    if not 0 < level < 1:
        raise ValueError(f"level={level} must be a probability between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + level) / 2)


class Band(NamedTuple):
    """How wrong the values may be: for one traced query, or with rows in front.

    Attributes:
        values: The results, and then the regressed outputs.
        deviation: Their standard deviation, without the part that comes from ``log s``.
        factor: The calibration's factor on the results' deviation.
        untrained: The sum of the cautions' sizes.
        outside: Whether the query is flagged.
        log_slope: On a logarithmic scale, the values' derivative by their logarithm.
        log_deviation: Likewise, the standard deviation of that logarithm.
    """

    values: Array
    deviation: Array
    factor: Array
    untrained: Array
    outside: Array
    log_slope: Array | None = None
    log_deviation: Array | None = None

    @property
    def std(self) -> Array:
        """The whole standard deviation."""
        if self.log_slope is None:
            return self.deviation
        return np.hypot(self.deviation, self.log_slope * self.log_deviation)

    def limits(self, z: Array | float) -> tuple[Array, Array]:
        """The ends of bands that reach z standard deviations to either side."""
        down = up = z * self.deviation
        if self.log_slope is not None and self.log_deviation is not None:
            reach = np.minimum(z * self.log_deviation, _LARGEST_LOG) * np.sign(self.log_slope)
            down = np.hypot(down, self.log_slope * np.expm1(-reach))
            up = np.hypot(up, self.log_slope * np.expm1(reach))
        return self.values - down, self.values + up


class Carried(NamedTuple):
    """What a run carries from step to step. A step reads these as given arrays.

    Attributes:
        history: That of the circuit's `Storage`.
        memory: The running means of the estimator.
        widening: What cautions have added to each result's standard deviation.
        flagged: Whether one has flagged the run.
        drift: The running mean of a `Drift`.
    """

    history: Array
    memory: Array
    widening: Array
    flagged: Array
    drift: Array

    def row(self, index: int | slice | np.ndarray) -> Carried:
        """Of several side by side, one or some."""
        return Carried(*(part[index] for part in self))

    def as_row(self) -> Carried:
        """One, as the only row of several."""
        return Carried(*(np.asarray(part, float)[None] for part in self))


@record("ErrorModel")
@dataclass
class ErrorModel:
    """A circuit's bands.

    Attributes:
        calibration: The factor on the standard deviations.
        estimator: Tells the errors that no process does.
        branches: The branches of a form that training never took.
        memory: In time, the time in which errors fade.
        rests: For each input that is a field, the factors of `usual_rests`, if solves told them.
        drift: In time, the errors that do not fade so.
    """

    calibration: Calibration
    estimator: Estimator = field(default_factory=Estimator)
    branches: list[Branch] = field(default_factory=list)
    memory: float = 1.0
    rests: dict[str, np.ndarray] = field(default_factory=dict)
    drift: Drift | None = None

    def check(self, equations: Equations) -> None:
        """Raise ValueError unless it fits a circuit."""
        self.estimator.check(equations)
        if self.drift is not None:
            self.drift.check(equations)
        for branch in self.branches:
            branch.check(equations.layout)
        for name, factors in self.rests.items():
            if name not in equations.inputs.fields or factors.shape != (len(equations.labels) + 1,):
                raise ValueError("a circuit's bands do not fit its inputs")

    def at_rest(self, balance: Balance, coverage: Coverage) -> tuple[Band, list[Caution]]:
        """The band of a steady answer."""
        return self._band(balance, coverage, self._errors_at_rest(balance), _excess(balance))

    def in_step(
        self, balance: Balance, coverage: Coverage
    ) -> tuple[Band, list[Caution], Carried, Array | float]:
        """The band of a step, its cautions, what it carries on, and the field's deviation.

        The most that cautions have added to a result's deviation so far stays, as does a flag.
        """
        at = balance.at
        storage = balance.equations.storage
        assert storage is not None
        errors, means = self.estimated_step(balance)
        uneven = Caution(0.0, storage.is_uneven(at), _UNEVEN)
        errors = errors._replace(cautions=(*errors.cautions, uneven))
        drift = np.zeros(1)
        if self.drift is not None:
            errors, drift = self.drift.added(balance, errors)
        band, cautions, trained, added = self._in_run(balance, coverage, errors)
        widening = running_max(balance.given("widening", len(added)), added)
        flagged = running_max(balance.given("flagged"), band.outside)
        deviation = np.append(np.hypot(trained, widening), band.deviation[len(trained) :])
        band = band._replace(deviation=deviation, outside=flagged)
        carried = Carried(storage.after(at), means, widening, flagged, drift)
        return band, cautions, carried, errors.field

    def estimated_step(self, balance: Balance) -> tuple[Errors, Array]:
        """The estimator's errors of a step, and its running means after it."""
        remembered = like(self.estimator.remembered(balance), balance.at.x)
        start = balance.given("memory", len(remembered))
        means = running_mean(start, np.exp(-balance.at.step / self.memory), remembered)
        return self.estimator.in_step(balance, Memory(self.memory, start, means)), means

    def steady_start(self, balance: Balance, coverage: Coverage) -> tuple[Carried, list[Caution]]:
        """What a run from a steady state starts with, and that state's cautions, as `at_rest`."""
        band, cautions, _, added = self._in_run(balance, coverage, self._errors_at_rest(balance))
        memory = self.estimator.remembered(balance)
        return Carried(balance.at.history, memory, added, band.outside, np.zeros(1)), cautions

    def of_inputs(self, balance: Balance, coverage: Coverage) -> list[Caution]:
        """The cautions that need no solve: those of the inputs, and of the state as it is given."""
        size = like(balance.at.layout.size, balance.at.x)
        cautions = coverage.cautions(balance, _excess(balance), size)
        cautions += rests.unusual_rests(balance.equations.inputs, self.rests, balance.at.x, size)
        return cautions + [branch.caution(balance.at) for branch in self.branches]

    def state_deviation(self, balance: Balance) -> Array:
        """At rest, the root of the state's summed variances, before any calibration."""
        own = self.estimator.at_rest(balance).field
        return np.sqrt(posterior.state_variance(balance) + own**2)

    def covariance(self, balance: Balance) -> Array:
        """At rest, the results' covariance, before any calibration."""
        layout = balance.at.layout
        covariance = posterior.process_covariance(balance)
        if covariance is None:  # the ports' errors are independent, but for their balance
            own = self.estimator.at_rest(balance).results
            variance = (posterior.result_variance(balance) + own**2)[layout.ports]
            weights = layout.balanced(np.eye(len(variance)), 0.0, [])
            return weights.T @ (variance[:, None] * weights)
        if balance.equations.logarithm is not None:
            change = balance.by_logarithm * posterior.scale_deviation(balance)
            covariance = covariance + change[:, None] * change
        return covariance[layout.ports, layout.ports]

    def _errors_at_rest(self, balance: Balance) -> Errors:
        """The estimator's errors, with the cautions of the steady solve itself."""
        errors = self.estimator.at_rest(balance)
        cautions = (
            *extrapolation.other_solutions(balance),
            *errors.cautions,
            *extrapolation.near_singularity(balance),
        )
        return errors._replace(cautions=cautions)

    def _in_run(
        self, balance: Balance, coverage: Coverage, errors: Errors
    ) -> tuple[Band, list[Caution], Array, Array]:
        """The `_band`, and the results' deviation in two parts: the trained one, and the rest."""
        # In a linear problem the estimate grows with the state, and so with the loads.
        excess = _excess(balance) * np.isfinite(coverage.margins)
        band, cautions = self._band(balance, coverage, errors, excess)
        trained = self._trained(balance, errors, np.zeros(len(excess)))[0]
        added = np.sqrt(np.maximum(band.deviation[: len(trained)] ** 2 - trained**2, 0))
        return band, cautions, trained, added

    def _trained(self, balance: Balance, errors: Errors, excess: Array) -> tuple[Array, Array]:
        """The results' calibrated standard deviation, and the calibration's factor."""
        calibration = self.calibration
        factor = calibration(balance.at.points.coordinates, excess[None])[0]
        deviation = np.sqrt(posterior.result_variance(balance) + errors.results**2) * factor
        deviation = np.maximum(deviation, calibration.round_off * balance.scale)
        if calibration.precision is not None:
            deviation = np.maximum(deviation, calibration.precision * np.abs(balance.results))
        return deviation, factor

    def _band(
        self, balance: Balance, coverage: Coverage, errors: Errors, excess: Array
    ) -> tuple[Band, list[Caution]]:
        """The band of the module's formula, and all cautions. ``excess`` is `Inputs.excess`."""
        equations = balance.equations
        layout = equations.layout
        size = layout.size_of(balance.results)
        at_least_usual = np.maximum(size, layout.size * balance.scale)
        cautions = [
            *coverage.cautions(balance, excess, size),
            *(branch.caution(balance.at) for branch in self.branches),
            *errors.cautions,
            extrapolation.other_mesh(balance, size),
            *rests.unusual_rests(equations.inputs, self.rests, balance.at.x, at_least_usual),
        ]
        untrained = like(sum(caution.size for caution in cautions), size)
        deviation, factor = self._trained(balance, errors, excess)
        least = self.calibration.least(excess[None])[0]
        is_free = np.isin(np.arange(len(least)), layout.free)
        if equations.logarithm is None and not is_zero(least):
            deviation = np.maximum(deviation, np.where(is_free, least, 0.0))
        deviation = np.hypot(deviation, np.where(is_free, untrained * layout.units, 0.0))
        for term in equations.terms:
            deviation = np.hypot(deviation, term.deviation(balance.at, excess))
        if self.calibration.imbalance is not None:
            deviation = np.hypot(deviation, self.calibration.imbalance(balance.results[None])[0])
        band = Band(balance.results, deviation, factor, untrained, flag(balance, cautions))
        if equations.logarithm is not None:
            own = np.maximum(posterior.scale_deviation(balance) * factor, least / layout.sizes)
            band = band._replace(log_slope=balance.by_logarithm, log_deviation=own)
        band = _with_outputs(band, balance, excess, untrained / at_least_usual)
        if self.rests:
            usual = rests.usual_rests(equations.inputs, self.rests, balance.at.x)[:-1]
            of_rests = usual * at_least_usual / layout.size
            band = band._replace(deviation=np.hypot(band.deviation, of_rests))
        return band, cautions


def flag(balance: Balance, cautions: Sequence[Caution]) -> Array:
    """Whether any of the cautions is flagged."""
    raised = [caution.flagged for caution in cautions if not is_zero(caution.flagged)]
    return like([0.0, *raised], balance.at.x).max()


def _excess(balance: Balance) -> Array:
    return balance.equations.inputs.excess(balance.at.x[None])[0]


def _with_outputs(band: Band, balance: Balance, excess: Array, share: Array) -> Band:
    """With the regressed outputs. ``share`` is the part of the answer that is untrained."""
    outputs = balance.equations.outputs
    if not outputs:
        return band
    values = balance.values[len(band.values) :]
    own = np.concatenate([part.deviation(balance.at.points, excess[None])[0] for part in outputs])
    logarithmic = np.array([abs(part.sign) for part in outputs])
    untrained = share * np.maximum(np.abs(values), np.array([part.size for part in outputs]))
    deviation = np.append(band.deviation, np.hypot(own * (1 - logarithmic), untrained))
    joined = band._replace(values=balance.values, deviation=deviation)
    if band.log_slope is None and not logarithmic.any():
        return joined
    none = np.zeros(len(band.values))
    slope = none if band.log_slope is None else band.log_slope
    before = none if band.log_deviation is None else band.log_deviation
    return joined._replace(
        log_slope=np.append(slope, values * logarithmic),
        log_deviation=np.append(before, own * logarithmic),
    )
