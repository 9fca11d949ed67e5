"""The form's circuit in time: its size, what it must learn and its bands, from held-out runs."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import TruncationInTime
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs import INTERIOR
from dolfinx_whitneygp.circuit.terms.state_law import StateLaw
from dolfinx_whitneygp.coarse.solutions import SolutionBasis, SolutionParts
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.model.maps.modes import FormModes
from dolfinx_whitneygp.model.storage import FitResults, Info, Trained
from dolfinx_whitneygp.parallel import on_root, total
from dolfinx_whitneygp.training.calibrate import plain_calibration
from dolfinx_whitneygp.training.form.branches import untaken_branches
from dolfinx_whitneygp.training.form.closure import OF_LEARNT, Misfit
from dolfinx_whitneygp.training.form.forks import with_forks
from dolfinx_whitneygp.training.form.reduce import Reduced, missed_currents, reported_errors
from dolfinx_whitneygp.training.form.span import Modes
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.regress import subsample
from dolfinx_whitneygp.training.time import maps
from dolfinx_whitneygp.training.time.reduce import ENOUGH, NONLINEAR_MODES, SPARE, diverse
from dolfinx_whitneygp.training.time.rest import with_rest
from dolfinx_whitneygp.training.time.steps import STARTS, STATES, Steps
from dolfinx_whitneygp.training.time.trials import (
    GAIN,
    Marched,
    Trials,
    Truth,
    covering_factors,
    growth_rates,
    law_name,
    search_kernel,
    structures,
)
from dolfinx_whitneygp.training.time.uniform import with_uniform_starts
from dolfinx_whitneygp.training.validation import (
    SHRINK,
    Best,
    Fold,
    held_out,
    is_as_good,
    smallest_that_meets,
    stacked,
    worst_error,
)

_HELD_OUT = 800  # steps of a nonlinear circuit that each basis is tried on
_FEWEST = 4  # modes a field
#: Of the held-out error. A residual's effect is measured over the band's memory, and in a slow
#: problem it adds up for far longer.
_UNEXPLAINED = 0.01
_TOLERANCE = 1e-6  # of the user's solver: errors below this are no missing term
#: Of the states' size: the modes that a learnt law takes no slopes along, loosest first. Beside a
#: process the first and the third are tried.
_RIDGES = (5e-2, 1e-2, 1e-3, 1e-4)
_PROBES = 16  # steps at which a learnt law's stability is checked
#: Times the held-out indicators, from which a run is flagged: the law's, and the last modes'.
_UNFAMILIAR = 3.0
_STRAINED = 10.0
_LINEAR = 1e-4  # an error that no process is asked to better
_WATCHED = 96  # extreme steps, which show the branches of the form that the runs took


class _Choice(NamedTuple):
    """Words for the form's terms; the modes a field; and any learnt law's ridge and kernel."""

    form: str
    modes: int
    ridge: float = 0.0
    kernel: Kernel | None = None

    @property
    def law(self) -> str:
        """The kind of law, as `Surrogate.info` calls it."""
        return law_name(self.kernel) if self.ridge else "none"

    @property
    def label(self) -> str:
        """As in `Labelled`."""
        return f"{self.form} on {self.modes} modes, law {self.law} at {self.ridge:g}"


class TimeFormFit:
    """Validates the circuits of a form in time. All calls and properties are collective."""

    def __init__(self, run: Run, steps: Steps, reduced: Reduced) -> None:
        assert reduced.history is not None
        self.reduced = reduced
        self._run = run
        self._steps = steps
        self._history = reduced.history
        self._all = np.arange(len(steps.x))
        self._modes = reduced.span.modes(self._all)
        self._by_fold: dict[int, Modes] = {}
        self._worst: dict[str, float] = {}
        #: The outputs that the user gave as numbers. Their columns come before the sources'.
        self._own = [name for name in steps.outputs if name not in reduced.form.facts.outputs]
        declared, sources = np.hsplit(reduced.readings, [-reduced.scalars])
        results = np.column_stack([declared, *(steps.outputs[k] for k in self._own), sources])
        self._truth = Truth(steps, results, reduced.span.snapshots)
        self._trials = Trials(run, steps, self._march, self._measure)
        words = f"{len(reduced.form.terms)} terms"
        words += " at few points" * bool(reduced.modes)
        self._largest = _Choice(words, self._most_modes())

    @property
    def error(self) -> float:
        """The held-out error of the form alone."""
        self._run.stage("basis")
        return self._error(self._largest)

    @property
    def negligible(self) -> float:
        """The relative error below which what the form misses is not worth learning."""
        return max(_UNEXPLAINED * min(self.error, 1), _TOLERANCE)

    @cached_property
    def meets_tolerance(self) -> bool:
        """Whether the form alone is within the user's tolerance."""
        return self._meets(self._largest)

    @property
    def fewest_modes(self) -> int:
        """If it is, the fewest modes a field with which it stays so."""
        return smallest_that_meets(self._largest, self._fewer, self._meets).modes

    @cached_property
    def incomplete(self) -> bool:
        """Whether the runs fail to solve the form, by enough to matter."""
        if self.meets_tolerance or self.error <= ENOUGH:
            return False
        return Misfit(self.reduced).size > self.negligible

    @property
    def least_outside(self) -> np.ndarray:
        """As in `SteadyFormFit`."""
        errors = np.array(self._trials.errors(self._largest)[1:])
        return OF_LEARNT * np.minimum(errors, np.abs(self._truth.results).max(0))

    def fit(self, least: np.ndarray | float = 0.0) -> Trained:
        """The best model of the form. Outside training its typical errors count as ``least``.

        Raises:
            ConvergenceError: If held-out stretches have no solution.
        """
        best = Best(self._largest, self.error)
        if self.incomplete:
            self._offer_laws(best)
        choice = best.choice
        if self._meets(choice):
            choice = smallest_that_meets(choice, self._fewer, self._meets)
        else:
            smallest = best.error
            while (fewer := self._fewer(choice)) and is_as_good(
                self._error(fewer), smallest, ENOUGH
            ):
                choice = fewer
                smallest = min(smallest, self._error(fewer))
        marched = self._trials.marched(choice)
        if not marched.solved:
            raise ConvergenceError("its circuit has no solution on held-out stretches of time")
        return self._calibrated(choice, marched, least)

    def _fewer(self, choice: _Choice) -> _Choice | None:
        """The next smaller basis. A kernel suits one size: it has a weight for each feature."""
        if choice.modes <= _FEWEST or choice.kernel or self._run.options.partitions:
            return None
        return choice._replace(modes=int(SHRINK * choice.modes))

    def _meets(self, choice: _Choice) -> bool:
        if self._run.options.tolerance is None:
            return False
        if choice.label not in self._worst:
            marched = self._trials.marched(choice)
            self._worst[choice.label] = (
                worst_error(self._reported(marched)) if marched.solved else np.inf
            )
        return self._run.options.tolerates(self._worst[choice.label])

    def _reported(self, marched: Marched) -> Info:
        """The held-out errors."""
        reduced = self.reduced
        _, errors, true = self._cell_errors(marched)
        field = reduced.form.relative_errors(errors, true - true.mean(0))
        flux = reduced.flux_error(marched.errors, self._steps.flux)
        outputs = slice(reduced.width, None)
        sizes = np.sqrt(np.mean(self._truth.results[:, outputs] ** 2, axis=0))
        shares = marched.mean_errors[outputs] / np.where(sizes > 0, sizes, 1.0)
        names = [*reduced.form.facts.outputs, *self._own]
        return self._run.comm.bcast(reported_errors(field, flux, zip(names, shares)))

    def _most_modes(self) -> int:
        count = self._modes.within(self._run.options.partitions or STATES)
        count = min(count, self.reduced.modes or count)
        if self._modes.most > NONLINEAR_MODES:
            spanned = max(part.stop - part.start for part in self.reduced.span.fields)
            return min(count, int(np.ceil(spanned / SPARE)))
        return count

    def _offer_laws(self, best: Best[_Choice]) -> None:
        """A linear law of the state for what the form misses, and then a process beside it."""
        self._run.stage("learnt law")
        for ridge in _RIDGES:
            choice = self._largest._replace(ridge=ridge)
            best.offer(choice, self._error(choice))
        choice = self._largest._replace(ridge=_RIDGES[0])
        basis = self._modes.basis(choice.modes)[0]

        def pairs() -> maps.Pairs:
            return self._missed(self._form_alone(basis, self._all), basis, self._all)

        for structure in structures(self.reduced.inputs):
            if best.error > _LINEAR:
                name = f"{structure} missing term {basis.shape[1]}"
                kernel = search_kernel(self._run, name, self._scales(choice), pairs, structure)
                for ridge in _RIDGES[::2]:
                    other = choice._replace(ridge=ridge, kernel=kernel)
                    best.offer(other, self._error(other))

    def _scales(self, choice: _Choice) -> maps.Scales:
        unit = float(np.sqrt(self._truth.states.var(0).sum()))
        return maps.Scales(self.reduced.inputs, unit or 1.0, choice.ridge)

    def _build(self, choice: _Choice, basis: np.ndarray, kept: np.ndarray) -> Equations:
        equations = self._form_alone(basis, kept)
        if not choice.ridge:
            return equations
        scales = self._scales(choice)
        pairs = self._missed(equations, basis, kept)
        law = maps.with_process(scales, maps.linear_map(scales, pairs), pairs, choice.kernel)
        return dataclasses.replace(equations, terms=[*equations.terms, StateLaw(law)])

    def _is_stable(self, equations: Equations, basis: np.ndarray, kept: np.ndarray) -> bool:
        """Whether a learnt law leaves no mode that grows much faster than the form's own do.

        An implicit step damps a mode that grows fast enough, so training's steps cannot show one.
        """
        rows = kept[subsample(len(kept), _PROBES)]
        given = {"x": self._steps.x[rows], "state": self._truth.states[rows] @ basis}
        given["history"] = self._history.of(rows, basis)
        terms = [term for term in equations.terms if not isinstance(term, StateLaw)]
        alone = growth_rates(dataclasses.replace(equations, terms=terms), given)
        limit = np.maximum(2 * alone, 1 / self._history.memory)
        return bool(np.all(growth_rates(equations, given) <= limit))

    def _missed(self, equations: Equations, basis: np.ndarray, rows: np.ndarray) -> maps.Pairs:
        """The currents that the form's circuit lacks at some steps."""
        steps = self._steps
        layout = equations.layout
        states = self._truth.states[rows] @ basis
        given = {"x": steps.x[rows], "state": states, "history": self._history.of(rows, basis)}
        given |= {"step": steps.lengths[rows], "rate": 1 / steps.lengths[rows]}
        missed = missed_currents(equations, given, self._truth.results[rows])
        results = missed[:, layout.states :]
        # What is stored stays the form's, so all that the ports do not carry off is a source.
        results[:, layout.sources] = -results[:, layout.interior]
        u = np.hstack([states, steps.x[rows]])
        return maps.Pairs(u, steps.points.coordinates[rows], missed, layout.states)

    def _form_alone(self, basis: np.ndarray, kept: np.ndarray) -> Equations:
        """The circuit, with a linear fit to the state for each output of the user's own."""
        reduced = self.reduced
        steps = self._steps
        known = reduced.projected(basis)
        equations = reduced.circuit(
            known, reduced.starts(basis, kept[subsample(len(kept), STARTS)])
        )
        if not self._own:
            return equations
        states = reduced.span.snapshots[kept] @ basis
        w = np.hstack([states, reduced.form.amounts(steps.x[kept])])
        values = np.column_stack([steps.outputs[name][kept] for name in self._own])
        scale = np.maximum(np.abs(w).max(0), 1e-3)
        rows = np.linalg.lstsq(w / scale, values, rcond=1e-8)[0].T / scale
        layout = equations.layout
        place = layout.sources.start
        sizes = np.insert(layout.sizes, place, np.sqrt(np.mean(values**2, axis=0)) + 1e-300)
        outputs = [*reduced.form.facts.outputs, *self._own, *[INTERIOR] * layout.components]
        layout = dataclasses.replace(layout, sizes=sizes, outputs=outputs)
        return dataclasses.replace(
            equations, layout=layout, terms=known.with_outputs(place, rows).terms
        )

    def _march(self, choice: _Choice) -> Marched:
        folds = self._steps.folds
        longest = len(self._all)
        if self.reduced.known.rules or choice.kernel:
            longest = max(_HELD_OUT // sum(len(fold.stretches) for fold in folds), 10)

        def answer(fold: Fold) -> Marched:
            if (key := int(fold.held[0])) not in self._by_fold:
                self._by_fold[key] = self.reduced.span.modes(fold.kept)
            basis, trailing = self._by_fold[key].basis(choice.modes)
            equations = self._build(choice, basis, fold.kept)
            if choice.ridge and not self._is_stable(equations, basis, fold.kept):
                return self._truth.failure(fold.held[:1])
            engine = self._uncalibrated(equations, [] if choice.ridge else trailing)
            tables = []
            for rows in (stretch[:longest] for stretch in fold.stretches):
                history = self._history.of(rows[:1], basis)[0]
                tables.append(self._truth.compare(engine, basis, rows, history, np.zeros(1)))
                # The steps' own source is only an estimate.
                tables[-1].errors[:, engine.layout.sources] = 0
            return stacked(tables)

        return held_out(self._run.comm, folds, answer)

    def _uncalibrated(self, equations: Equations, trailing: list[int]) -> Engine:
        """With bands whose factors are 1."""
        ones = np.ones(len(equations.layout.sizes) + 1)
        estimator = TruncationInTime(trailing, 1e-9, ones, ones, np.inf, law_error=1.0)
        calibration = plain_calibration(equations.inputs, ones[:-1])
        return Engine(equations, ErrorModel(calibration, estimator, memory=self._history.memory))

    def _error(self, choice: _Choice) -> float:
        return self._trials.errors(choice)[0]

    def _measure(self, marched: Marched) -> list[float]:
        """The larger of the fluxes' and the state's mean relative errors; then each result's.

        The state's is in H1, which is about ten times the field's in L2.
        """
        shape = -1, self.reduced.scalars
        ports = slice(self._steps.flux.shape[1])
        sizes = self.reduced.sizes[ports].reshape(shape).max(0)
        fluxes = marched.mean_errors[ports].reshape(shape) / sizes
        return [max(fluxes.max(), 0.1 * self._misses(marched).mean()), *marched.mean_errors]

    def _misses(self, marched: Marched) -> np.ndarray:
        beyond = self.reduced.span.beyond[marched.rows]
        return np.hypot(np.linalg.norm(marched.misses, axis=1), beyond)

    def _calibrated(self, choice: _Choice, marched: Marched, least: np.ndarray | float) -> Trained:
        reduced = self.reduced
        steps = self._steps
        form = reduced.form
        comm = self._run.comm
        basis, trailing = self._modes.basis(choice.modes)
        equations = on_root(comm, lambda: self._build(choice, basis, self._all))
        layout = equations.layout
        estimator, indicators = self._estimator(choice, trailing, marched)
        typical = np.sqrt(np.mean(marched.errors**2, axis=0))
        if choice.ridge:
            least = np.maximum(least, self.least_outside)
        typical = np.maximum(typical, least)

        profile = self._profile(marched, indicators)
        parts = SolutionParts(None, plain_calibration(steps.inputs, np.zeros(1)))
        solutions = SolutionBasis(form, parts, reduced.vectors(basis), profile)
        info = reduced.info(layout) | {"law": choice.law} | self._reported(marched)

        rows = diverse(reduced.span.snapshots, steps.points.coordinates, _WATCHED)
        fields = (steps.coefficients[i] @ steps.modes for i in steps.after[rows])
        branches = untaken_branches(solutions, fields, steps.x[rows])
        first = [run[0] for run in steps.runs]
        states = self._history.states[first] @ basis
        lifted = self._history.lifts[first, : len(form.facts.lifted)]
        equations = on_root(comm, lambda: with_rest(equations, steps, states, lifted))
        equations = with_forks(comm, equations, float(np.min(steps.lengths)))
        equations, estimator = with_uniform_starts(
            equations, estimator, steps, form, solutions.vectors
        )
        calibration = plain_calibration(steps.inputs, typical)
        errors = ErrorModel(calibration, estimator, branches, self._history.memory)
        circuit = Circuit(*comm.bcast((equations, errors)))
        return Trained(circuit, FormModes(solutions, timed=True), FitResults(comm.bcast(info)))

    def _estimator(
        self, choice: _Choice, trailing: list[int], marched: Marched
    ) -> tuple[TruncationInTime, np.ndarray]:
        """The estimator whose bands hold the held-out errors, and its indicator at those steps."""
        indicators = marched.indicators[:, -1]
        floor = law_error = 0.0
        if choice.ridge:  # the law's errors outweigh the basis', and it knows the last modes too
            trailing = []
            law_error = float(np.median(self._misses(marched) / indicators)) + 1e-300
            indicators = law_error * indicators
            limit = _UNFAMILIAR * float(np.quantile(indicators, 0.99))
        else:  # the quadrature errs even where the last modes are at rest
            whole = np.linalg.norm(self._truth.states[marched.rows] + marched.misses, axis=1)
            floor = max(float(np.median(indicators / (whole + 1e-300))), 1e-9)
            indicators = np.maximum(indicators + floor * whole, 1e-300)
            limit = _STRAINED * float(indicators.max()) + 1e-9
        ratios = np.abs(marched.errors) / indicators[:, None]
        factors = np.append(covering_factors(ratios), 1.0)
        estimator = TruncationInTime(trailing, floor, 2 * factors, factors, limit)
        estimator.quadrature_error = self.reduced.quadrature_error
        estimator.law_error = law_error
        return estimator, indicators

    def _cell_errors(self, marched: Marched) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A few of the held-out steps, and their errors and true values in the cells."""
        reduced = self.reduced
        steps = self._steps
        form = reduced.form
        some = subsample(len(marched.rows), 64)
        rows = marched.rows[some]
        w = np.hstack(
            [self._truth.states[rows] + marched.misses[some], form.amounts(steps.x[rows])]
        )
        true = steps.coefficients[steps.after[rows]] @ steps.modes @ form.averages.T
        errors = w @ np.vstack([reduced.span.vectors, reduced.lifts.trial]) @ form.averages.T - true
        return some, errors, true

    def _profile(self, marched: Marched, indicators: np.ndarray) -> np.ndarray:
        """Each cell's error for a unit indicator."""
        reduced = self.reduced
        form = reduced.form
        some, errors, _ = self._cell_errors(marched)
        squares = np.mean((errors / indicators[some, None]) ** 2, axis=0)
        squares = squares.reshape(reduced.scalars, -1)
        means = total(self._run.comm, squares @ form.space.volumes) / form.space.complex.volume
        return GAIN * np.sqrt(2 * squares + 0.7 * means[:, None]).ravel()
