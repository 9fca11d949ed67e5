"""A circuit in time from data alone: the choice of its laws, and its bands, on held-out time."""

from __future__ import annotations

import contextlib
import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import MapError
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.terms.learnt import LearntMap
from dolfinx_whitneygp.circuit.terms.term import Term
from dolfinx_whitneygp.coarse.time_basis import TimeBasis
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.model.maps.modes import RunModes
from dolfinx_whitneygp.model.storage import FitResults, Info, Trained
from dolfinx_whitneygp.parallel import on_root
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes.calibrate import plain_calibration
from dolfinx_whitneygp.training.runs.circuits import STEPS_PER_STATE, LearntCircuits, MapChoice
from dolfinx_whitneygp.training.runs.excitation import USUAL_MEMORY, lacking
from dolfinx_whitneygp.training.solves.steps import STATES, Steps
from dolfinx_whitneygp.training.time import maps
from dolfinx_whitneygp.training.time.drift import FieldErrors, drift_of, verdict
from dolfinx_whitneygp.training.time.polynomial import blank_polynomial
from dolfinx_whitneygp.training.time.trials import (
    GAIN,
    LINEAR,
    Marched,
    Trials,
    Truth,
    quantile_factors,
    search_kernel,
    structures,
)
from dolfinx_whitneygp.training.validation import (
    Best,
    Fold,
    flux_error,
    held_out,
    is_as_good,
    reported_errors,
    subsample,
)

#: What the bases of the linear laws that are tried leave out.
_LINEAR_TAILS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
#: The kernels that are tried, with what their bases leave out and their greatest size.
_PROCESSES = (("linear", 1e-5, 64), ("nonlinear", 1e-4, 32), ("nonlinear", 1e-3, 32))
_POLYNOMIAL = (1e-5, 40)  # what a polynomial's basis leaves out, and its greatest size
_OF_TAIL = 0.05  # a polynomial's ridge, over what its basis leaves out
_LEAST_RIDGE = 1e-7  # below it, a polynomial's normal equations have no digits left
_QUADRATIC = 5e-4  # likewise for a polynomial, which holds further than a process does
_SCALABLE = 1e-3  # an error below which a linear law is trusted at any size
_GOOD = 3e-3  # an error at which no smaller basis is tried
_RIDGE = 0.05  # of the fields' size: the most that a process's linear part leaves alone
_OF_LINEAR = 0.3  # that ridge, over the linear law's error in the field
_RICHER = 2 / 3  # the margin of a richer law, which is slower and holds less far outside
_PROBES = 12  # inputs at which the folds' steady answers are compared
_EXACT = 1e-7  # an error at which the basis stops growing
_WORTH_A_FLAG = 2e-3  # an error of the field; the fluxes' is about ten times that
_NOISE = 1e-3  # an imbalance that the learnt capacity's own error may explain
_KNOWN = 3  # times the held-out steps' indicator, up to which a state counts as known
#: The quantiles of the indicator that are tried as a floor under it.
_FLOORS = (0.2, 0.35, 0.5, 0.65, 0.8, 0.95)


class _Errors(NamedTuple):
    """Mean errors on held-out steps.

    Attributes:
        field: The field's, over its variation.
        flux: The ports', over their size. Of a system, the worst field's.
        outputs: The sum of the outputs', each over its standard deviation.
        penalty: The factor on the errors in a choice, if the circuit blows up after a run's end.
    """

    field: float
    flux: float
    outputs: float
    penalty: float = 1.0

    @property
    def mean(self) -> float:
        """The geometric mean of the first two, with the penalty."""
        return self.penalty * float(np.sqrt((self.field + 1e-9) * (self.flux + 1e-9)))


class _AtRest(NamedTuple):
    """Steady answers. They are NaN where there is none."""

    results: np.ndarray
    states: np.ndarray


def fit_runs(run: Run, steps: Steps) -> Trained:
    """The simplest circuit that no other beats clearly. Collective."""
    run.stage("modes")
    return _DataFit(run, steps).fit()


class _DataFit:
    """Tries a linear law, a quadratic one, and processes, for as long as the errors leave room."""

    def __init__(self, run: Run, steps: Steps) -> None:
        self._run = run
        self._steps = steps
        self._circuits = circuits = LearntCircuits(run, steps)
        self._states = circuits.states
        self._all = np.arange(len(steps.x))
        self._truth = Truth(steps, circuits.results, circuits.table.new)
        self._trials = Trials(run, steps, self._march, self._measure)

    def fit(self) -> Trained:
        linear = self._linear()
        best = dataclasses.replace(linear)
        if self._may_be_bettered(best):
            self._offer_polynomial(best)
        model = self._model(best.choice) if best.choice.polynomial else None
        if model is not None and "excitation" in model.results.info:
            best = linear  # the runs do not tell its terms apart, and its band would not show that
        is_quadratic = best.choice.polynomial is not None and best.error < _QUADRATIC
        if self._may_be_bettered(best) and not is_quadratic:
            self._offer_processes(best, linear.choice)
        return model if model and best.choice.polynomial else self._model(best.choice)

    def _model(self, choice: MapChoice) -> Trained:
        """The model of a choice, with its outputs' law and its bands."""
        run = self._run
        states = self._states
        if self._steps.outputs and self._trials.marched(choice).solved:
            choice = self._with_outputs(choice)
        marched = self._trials.marched(choice)
        if not marched.solved:
            raise ValueError(
                "No law that was learnt from these runs can step through them. Check that each "
                "step has its own field and inputs, and that the inputs determine the run."
            )
        run.stage("bands")
        at_rest = held_out(
            run.comm,
            self._steps.folds,
            lambda fold: self._at_rest(self._circuits.build(choice, fold.kept)[0]),
        )
        circuit, info = on_root(run.comm, lambda: self._calibrated(choice, marched, at_rest))
        some = subsample(len(marched.rows), 8 * len(np.unique(marched.first)))
        profile = states.profile(marched.misses[some] / marched.indicators[some, -1:])
        steps = self._steps
        basis = TimeBasis(steps.space, steps.form, states.vectors(choice.states), profile)
        return Trained(circuit, RunModes(basis), FitResults(info))

    def _count(self, tail: float, most: int) -> int:
        """The number of states that the user asked for, or that leaves out this share."""
        asked = self._run.options.partitions
        states = self._states
        count = min(most, max(len(self._all) // STEPS_PER_STATE, 2), states.enough(tail))
        if asked:
            count = min(asked, states.enough(_LINEAR_TAILS[-1] / 10))
        return max(count, states.components)

    def _linear(self) -> Best[MapChoice]:
        """The linear law on the fewest states that meet the tolerance, or are as good as any."""
        self._run.stage("linear law")
        counts = sorted({self._count(tail, STATES) for tail in _LINEAR_TAILS})
        tried = [Best(choice, self._errors(choice).mean) for choice in map(MapChoice, counts)]
        if enough := [each for each in tried if self._meets(each.choice)]:
            return enough[0]
        least = min(each.error for each in tried)
        return next(each for each in tried if is_as_good(each.error, least, _EXACT))

    def _may_be_bettered(self, best: Best[MapChoice]) -> bool:
        has_room = best.error >= LINEAR or bool(self._run.options.tolerance)
        return has_room and not self._meets(best.choice)

    def _offer_polynomial(self, best: Best[MapChoice]) -> None:
        """Try a law that is quadratic in the state, and affine in the parameters."""
        self._run.stage("polynomial law")
        count = self._count(*_POLYNOMIAL)
        if blank := blank_polynomial(self._circuits.inputs, count):
            ridge = float(f"{max(_OF_TAIL * self._states.tail(count), _LEAST_RIDGE):.2g}")
            choice = MapChoice(count, ridge, polynomial=blank)
            margin = np.inf if self._meets(choice) else _RICHER
            best.offer(choice, self._errors(choice).mean, margin)

    def _offer_processes(self, best: Best[MapChoice], linear: MapChoice) -> None:
        """Try a law whose slopes depend on the parameters, and then any smooth law."""
        self._run.stage("nonlinear law")
        circuits = self._circuits
        # What a linear law misses would set its slopes along the modes that are smaller.
        ridge = min(_OF_LINEAR * self._errors(linear).field, _RIDGE)
        ridge = float(f"{ridge:.2g}")  # so that no simulation's round-off reaches the law
        candidates = [
            (structure, self._count(tail, most))
            for structure, tail, most in _PROCESSES
            if structure in structures(circuits.inputs)
        ]
        for structure, count in dict.fromkeys(candidates):
            scales = circuits.scales(count, ridge)
            pairs = partial(self._law_pairs, scales, count)
            kernel = search_kernel(self._run, f"{structure} law {count}", scales, pairs, structure)
            choice = MapChoice(count, ridge, kernel)
            is_richer = choice.kind != best.choice.kind
            margin = _RICHER if is_richer else 1.0
            meets = self._meets(choice)
            best.offer(choice, self._errors(choice).mean, np.inf if meets else margin)
            if meets or best.error < (LINEAR if structure == "linear" else _GOOD):
                break

    def _law_pairs(self, scales: maps.Scales, count: int) -> maps.Pairs:
        table = self._circuits.table.take(self._all, count)
        return maps.as_pairs(scales, table, self._circuits.scheme)[1]

    def _with_outputs(self, choice: MapChoice) -> MapChoice:
        """With a process for the outputs too, if they are not linear in the state."""
        scales = self._circuits.scales(choice.states)
        pairs = maps.output_pairs(scales, self._circuits.table.take(self._all, choice.states))
        rest = pairs.values - maps.linear_map(scales, pairs)(pairs.u, pairs.t)
        if not self._run.comm.bcast(np.any(rest.std(0) > LINEAR * pairs.values.std(0))):
            return choice
        self._run.stage("outputs")
        kernel = search_kernel(
            self._run, f"outputs {choice.states}", scales, lambda: pairs, "nonlinear"
        )
        other = choice._replace(outputs=kernel)
        best = Best(choice, self._errors(choice).outputs)
        best.offer(other, self._errors(other).outputs, _RICHER)
        return best.choice

    def _march(self, choice: MapChoice) -> Marched:
        """Each fold's held-out steps, as the circuit of its other steps simulates them."""
        table = self._circuits.table
        basis = np.eye(table.new.shape[1], choice.states)

        def answer(fold: Fold) -> Marched:
            engine = self._circuits.build(choice, fold.kept)[0]
            return self._truth.compare(
                engine, basis, fold, lambda rows: table.old[rows] @ basis, USUAL_MEMORY
            )

        return held_out(self._run.comm, self._steps.folds, answer)

    def _meets(self, choice: MapChoice) -> bool:
        """Whether the field and the fluxes are within a tolerance. Outputs get their law later."""
        errors = self._errors(choice)
        return self._run.options.tolerates(max(errors.field, errors.flux))

    def _errors(self, choice: MapChoice) -> _Errors:
        return _Errors(*self._trials.errors(choice))

    def _measure(self, marched: Marched) -> _Errors:
        circuits = self._circuits
        errors = marched.mean_errors
        field = np.linalg.norm(marched.misses, axis=1).mean() / self._states.unit
        sizes = np.abs(circuits.results).mean(0)
        ports = self._steps.flux.shape[1]
        fields = [(group[group < ports], circuits.sizes[group].max()) for group in circuits.groups]
        flux = flux_error(errors[None], sizes[None], fields)
        outputs = errors[circuits.fluxes.stop :] / (circuits.table.outputs.std(0) + 1e-100)
        return _Errors(
            float(field) if marched.solved else 1e100,
            flux,
            float(outputs.sum()),
            marched.penalty,
        )

    def _calibrated(
        self, choice: MapChoice, marched: Marched, at_rest: _AtRest
    ) -> tuple[Circuit, Info]:
        """The circuit of all the steps, with its bands, and what `Surrogate.info` says of it."""
        circuits = self._circuits
        engine, rest = circuits.build(choice, self._all)
        equations = engine.equations
        term = equations.term(LearntMap)
        assert term is not None
        typical = np.sqrt(np.mean(marched.errors**2, axis=0))
        estimator = self._estimator(engine, term, marched, at_rest)
        calibration = plain_calibration(circuits.inputs, typical)
        model = ErrorModel(calibration, estimator, [], engine.errors.memory)

        indicator = np.hypot(marched.indicators[:, -1], estimator.floor)
        deviations = estimator.step_factors[-1] * indicator
        misses = FieldErrors(np.linalg.norm(marched.misses, axis=1), deviations, equations.unit)
        starts = circuits.table.old[[run[0] for run in self._steps.runs], : term.size]
        model.drift = drift_of(self._steps, engine, marched, misses, starts, USUAL_MEMORY)

        field, flux, *_ = self._measure(marched)
        shares = (marched.mean_errors / circuits.sizes)[equations.layout.readings]
        linear = term.resolvent.is_linear and choice.outputs is None
        scalable = linear and bool(max(field, flux, *shares) < _SCALABLE)
        terms: list[Term] = [dataclasses.replace(term, scalable=scalable)]
        circuit = Circuit(dataclasses.replace(equations, terms=terms), model)
        info: Info = {
            "partitions": term.size,
            "basis": "modes",
            "law": choice.kind,
            "scheme": "backward Euler" if circuits.scheme.theta == 1 else "Crank-Nicolson",
            "flux_scale": "linear",
            **reported_errors(field, flux, zip(self._steps.outputs, shares)),
        }
        if (imbalance := self._imbalance(rest)) > max(_NOISE, flux / 3):
            info["imbalance"] = imbalance
        if lack := lacking(circuit.engine, self._steps, circuits.table.old[:, : term.size]):
            info["excitation"] = lack
        return circuit, info | verdict(self._steps, marched, misses)

    def _imbalance(self, rest: np.ndarray) -> float:
        """The worst field's mean imbalance, over the size of its fluxes."""
        circuits = self._circuits
        shares = []
        for group, cancelled in zip(circuits.groups, circuits.cancelled):
            size = max(np.abs(circuits.results[:, group]).sum(1).mean(), cancelled) or 1.0
            shares.append(np.abs(rest[:, group[group < rest.shape[1]]]).mean() / size)
        return float(max(shares))

    def _estimator(
        self, engine: Engine, term: LearntMap, marched: Marched, at_rest: _AtRest
    ) -> MapError:
        """The factors on the indicator that make bands hold the held-out errors."""
        circuits = self._circuits
        equations = engine.equations
        sizes = marched.indicators
        errors = np.column_stack([np.abs(marched.errors), np.linalg.norm(marched.misses, axis=1)])
        stretches = [marched.first == first for first in np.unique(marched.first)]
        # The modes saw the held-out steps too, so those hide what the modes lack of another run.
        hidden = circuits.scales(term.size).ridge * np.append(circuits.sizes, equations.unit)
        hidden[np.flatnonzero(circuits.shares == 0)] *= 1e-6
        floor, in_steps = _narrowest(errors + hidden, sizes)
        # A stretch that is short beside the memory ends before its errors have built up.
        duration = np.median([self._steps.lengths[marched.rows[own]].sum() for own in stretches])
        in_steps = in_steps / -np.expm1(-duration / engine.errors.memory)
        usual = in_steps * np.hypot(np.median(sizes, axis=0), floor)
        factors = np.hypot(usual, self._disagreement(engine, at_rest))
        # At rest a flux's band is multiplied by the mean conductance.
        slopes = term.resolvent.law.slopes.diagonal()[: term.size]
        factors[equations.layout.ports] /= np.abs(1 - slopes).mean()
        estimator = MapError(factors, in_steps, floor, np.inf)
        # One stretch may be unlike all others, as the start of a periodic run is. That it had to
        # be extrapolated to does not make such states known, so the usual stretch counts too.
        peak = np.median([sizes[own, -1].max() for own in stretches])
        peak = max(peak, _WORTH_A_FLAG / estimator.error_rate(equations) / _KNOWN)
        estimator.limit = _KNOWN * float(min(np.quantile(sizes[:, -1], 0.99), peak))
        return estimator

    def _at_rest(self, engine: Engine) -> _AtRest:
        """A circuit's steady answers to the inputs of a few steps."""
        x = self._steps.x[subsample(len(self._all), _PROBES)]
        layout = engine.layout
        answers = _AtRest(
            results=np.full((len(x), len(layout.sizes)), np.nan),
            states=np.full((len(x), layout.states), np.nan),
        )
        for index, row in enumerate(x):
            with contextlib.suppress(ConvergenceError):
                found = engine.solver.solve(Query(row[None]))
                answers.results[index] = found["results"][0]
                answers.states[index] = found["state"][0]
        return answers

    def _disagreement(self, whole: Engine, folds: _AtRest) -> np.ndarray:
        """The jackknife's error of steady answers, by result and in the field.

        A run need never come to rest, so held-out steps alone say too little of these.
        """
        own = self._at_rest(whole)
        results, states = (many.reshape(-1, *one.shape) - one for many, one in zip(folds, own))
        gaps = np.concatenate([results, np.linalg.norm(states, axis=2, keepdims=True)], axis=2)
        gaps = gaps[:, np.isfinite(gaps).all((0, 2))]
        if not gaps.size:
            return np.append(self._circuits.sizes, whole.equations.unit)
        return GAIN * np.sqrt(np.mean(gaps**2, axis=(0, 1)))


def _narrowest(errors: np.ndarray, sizes: np.ndarray) -> tuple[float, np.ndarray]:
    """The floor under the sizes, and the factors on them, of the narrowest bands that hold.

    The floor is not below the smaller sizes that were tried: the whole circuit has seen more than
    a fold's, so its sizes may be smaller still, and nothing shows that its errors are.
    """
    found = []
    for floor in np.quantile(sizes[:, -1], _FLOORS):
        floored = np.hypot(sizes, floor)
        factors = quantile_factors(errors / floored)
        found.append((np.log(floored.mean(0) * factors).mean(), float(floor), factors))
    return min(found, key=lambda entry: entry[0])[1:]
