"""The form's circuit in time: its basis, its quadrature and its bands, from held-out stretches."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import TruncationInTime
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs import INTERIOR
from dolfinx_whitneygp.circuit.terms.form import Cubature, PreviousField
from dolfinx_whitneygp.coarse.solutions import SolutionBasis, SolutionParts
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.model.maps.modes import FormModes
from dolfinx_whitneygp.model.storage import Info
from dolfinx_whitneygp.parallel import on_root, shared_map, total
from dolfinx_whitneygp.training.form import cubature
from dolfinx_whitneygp.training.form.branches import untaken_branches
from dolfinx_whitneygp.training.form.forks import with_forks
from dolfinx_whitneygp.training.form.lifts import lift
from dolfinx_whitneygp.training.form.project import Parts, Projector
from dolfinx_whitneygp.training.form.projection import Projection
from dolfinx_whitneygp.training.form.reduce import FLUX_WEIGHT, Reduced, effects_of
from dolfinx_whitneygp.training.form.span import Modes, build_span
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.regress import subsample
from dolfinx_whitneygp.training.time.rest import with_rest
from dolfinx_whitneygp.training.time.result import TimeFit, plain_calibration
from dolfinx_whitneygp.training.time.steps import Steps
from dolfinx_whitneygp.training.time.uniform import nearest_combination, with_uniform_starts

_STATES = 100  # by default, at most
_NONLINEAR_MODES = 64
_SPARE = 1.25  # the span is this much larger than a basis, so that folds can differ
_ENOUGH = 2e-6  # relative error at which the basis stops growing
_EQUATIONS = 7000
_HELD_OUT = 800  # steps of a nonlinear circuit that each basis is tried on
_GAIN = 2.0
_UNFITTED = 5.0  # a quadrature's error at new states, over that at those it was fitted to
_PROBES = 8
_REMEMBERED = 20  # usual steps in the band's memory
_WATCHED = 96  # extreme steps, which show the branches of the form that the runs took


class _Trial(NamedTuple):
    """Held-out steps: which, their states in the span's coordinates, the errors in the
    columns and last in the state, and the size that the band follows."""

    steps: np.ndarray
    states: np.ndarray
    errors: np.ndarray
    sizes: np.ndarray


class TimeFormFit:
    """All calls are collective."""

    def __init__(self, run: Run, steps: Steps, form: FineForm) -> None:
        if form.facts.unsupported:
            raise ConvergenceError(form.facts.unsupported)
        self._run = run
        self._steps = steps
        self._form = form
        self._own = [name for name in steps.outputs if name not in form.facts.outputs]
        self._x = np.column_stack([steps.x, 1 / steps.lengths])
        usual = float(np.median(steps.lengths[np.isfinite(steps.lengths)]))
        self._memory = _REMEMBERED * usual
        parts = Parts(form)
        fields = len(form.unknown.fields)
        self._most = run.options.partitions or _STATES
        most = (
            min(self._most, _NONLINEAR_MODES * fields)
            if parts.nonlinear and not run.options.partitions
            else self._most
        )

        run.stage("lifts")
        rows = subsample(len(steps.x), _PROBES)
        # The Jacobian is that of a step as long as the runs, so the lifts suit slow changes.
        slow = np.column_stack([steps.x[rows], np.full(len(rows), 1 / steps.duration)])
        lifts = lift(form, steps.coefficients[steps.after[rows]] @ steps.modes, slow)
        run.stage("modes")
        fixed = form.fixed & form.unknown.owned
        amounts = nearest_combination(run.comm, form.lifts[:, fixed], steps.modes[:, fixed])
        whole = build_span(
            form, lifts, steps.modes, amounts, int(_SPARE * most), steps.coefficients
        )
        span = dataclasses.replace(
            whole,
            **{
                name: getattr(whole, name)[steps.after] for name in ("snapshots", "beyond", "sizes")
            },
        )
        before = steps.coefficients[steps.before] @ amounts
        self._before = (
            whole.snapshots[steps.before],
            np.pad(before, ((0, 0), (0, len(form.balance.scalars)))),
        )

        run.stage("projection")
        vectors = span.vectors
        projector = Projector(form, lifts, vectors)
        none = np.zeros((len(form.balance.scalars), len(vectors)))
        known = Projection(
            projector.matrices(parts), [], PreviousField(form.facts.lifted, none, usual)
        )
        interior = -steps.flux.reshape(len(steps.x), -1, len(form.balance.scalars)).sum(1)
        by_output = [steps.outputs[name] for name in form.facts.outputs]
        readings = np.column_stack([steps.flux, interior, *by_output, steps.sources])
        jacobian = total(run.comm, vectors @ (lifts.jacobian @ vectors.T))
        self._reduced = Reduced(steps, span, lifts, known, jacobian, readings)
        self._folds = [(kept, held, span.modes(kept)) for kept, held in steps.folds]
        self._quadrature_error = 0.0
        if parts.nonlinear:
            run.stage("quadrature")
            self._add_quadrature(parts, projector)

    def fit(self) -> TimeFit:
        """Raises ConvergenceError if held-out stretches have no solution."""
        self._run.stage("basis")
        reduced = self._reduced
        everything = np.arange(len(self._x))
        modes = reduced.span.modes(everything)
        count = next(
            (n for n in range(modes.most, 0, -1) if modes.basis(n)[0].shape[1] <= self._most), 1
        )
        count = (
            min(
                count,
                int(np.ceil(max(part.stop - part.start for part in reduced.span.fields) / _SPARE)),
            )
            if modes.most > _NONLINEAR_MODES
            else count
        )
        trial = self._held_out(count)
        least = self._error(trial)
        while count > 4 and not self._run.options.partitions:
            other = self._held_out(fewer := int(0.8 * count))
            if self._error(other) > max(1.2 * least, _ENOUGH):
                break
            count = fewer
            trial = other
            least = min(least, self._error(other))
        if not np.isfinite(trial.errors).all():
            raise ConvergenceError("its circuit has no solution on held-out stretches of time")
        basis, trailing = modes.basis(count)
        return self._calibrated(self._build(basis, everything), basis, trailing, trial)

    def _add_quadrature(self, parts: Parts, projector: Projector) -> None:
        reduced = self._reduced
        form = self._form
        comm = self._run.comm
        linear = reduced.known
        span = reduced.span
        shares = []
        for _, held, modes in self._folds:
            states = span.snapshots[np.concatenate(held)]
            rows = modes.basis(int(modes.most / _SPARE) + 1)[0]
            shares.append(np.linalg.norm(states - states @ rows @ rows.T, axis=1).mean())
        tolerance = float(np.clip(0.1 * np.mean(shares), 0.05 * _ENOUGH, 1e-3))
        rows = _diverse(
            np.hstack([span.snapshots, self._steps.points.coordinates]),
            span.snapshots - self._before[0],
            max(_EQUATIONS // linear.terminals, 48),
        )
        noise = np.random.default_rng(self._run.options.seed).standard_normal(
            (len(rows), linear.states)
        )
        noise *= 30 * tolerance / np.sqrt(linear.states)
        states = span.snapshots[rows] + noise
        x = self._x[rows]
        history = np.hstack([self._before[0][rows] + noise, self._before[1][rows]])
        w = np.hstack([states, form.amounts(x), history])
        pool = cubature.candidates(form, parts, projector, w[:_PROBES], x[:_PROBES])
        exact = projector.currents([(rest.term, rest.program) for rest in parts.nonlinear], w, x)

        def choose() -> tuple[list[Cubature], np.ndarray]:
            # An error in a current adds up over many steps, as it would in one long step.
            uniform = np.zeros((len(x), len(form.balance.scalars)))
            slow = {
                "rate": np.minimum(x[:, -1], 1 / self._memory),
                "history": np.hstack([states, form.amounts(x), uniform]),
            }
            effects = effects_of(
                reduced,
                dataclasses.replace(linear, rules=pool),
                states,
                x[:, :-1],
                np.ones(len(x)),
                slow,
            )
            usable = np.isfinite(effects).all((1, 2)) & np.isfinite(exact).all(1)
            return cubature.thin(
                pool, w[usable], x[usable], effects[usable], exact[usable], tolerance
            )

        rules, errors = on_root(comm, choose)
        # Stretches of few runs lie on the ways that the rule was fitted to, and hide its error.
        if self._steps.few_runs:
            fitted = float(errors[linear.states :].max()) / FLUX_WEIGHT
            self._quadrature_error = _UNFITTED * fitted
        reduced.known = dataclasses.replace(linear, rules=rules)

    def _build(self, basis: np.ndarray, kept: np.ndarray) -> Equations:
        """The circuit, with a linear fit to the state for each output of the user's own."""
        reduced = self._reduced
        steps = self._steps
        known = reduced.projected(basis)
        equations = reduced.circuit(known, reduced.starts(basis, kept[subsample(len(kept), 64)]))
        if not self._own:
            return equations
        states = reduced.span.snapshots[kept] @ basis
        w = np.hstack([states, self._form.amounts(steps.x[kept])])
        values = np.column_stack([steps.outputs[name][kept] for name in self._own])
        scale = np.maximum(np.abs(w).max(0), 1e-3)
        rows = np.linalg.lstsq(w / scale, values, rcond=1e-8)[0].T / scale
        layout = equations.layout
        place = layout.sources.start
        sizes = np.insert(layout.sizes, place, np.sqrt(np.mean(values**2, axis=0)) + 1e-300)
        outputs = [*self._form.facts.outputs, *self._own, *[INTERIOR] * layout.components]
        layout = dataclasses.replace(layout, sizes=sizes, outputs=outputs)
        return dataclasses.replace(
            equations, layout=layout, terms=known.with_outputs(place, rows).terms
        )

    def _uncalibrated(self, equations: Equations, trailing: list[int]) -> Engine:
        """With bands whose factors are 1."""
        ones = np.ones(len(equations.layout.sizes) + 1)
        estimator = TruncationInTime(trailing, 1e-9, ones, ones, np.inf)
        calibration = plain_calibration(equations.inputs, ones[:-1])
        return Engine(equations, ErrorModel(calibration, estimator, memory=self._memory))

    def _held_out(self, count: int) -> _Trial:
        reduced = self._reduced
        steps = self._steps
        span = self._reduced.span
        scalars = len(self._form.balance.scalars)
        own = [steps.outputs[name] for name in self._own]
        readings = np.column_stack(
            [reduced.readings[:, :-scalars], *own, reduced.readings[:, -scalars:]]
        )
        stretches = sum(len(held) for _, held, _ in self._folds)
        longest = len(steps.x) if not reduced.known.rules else max(_HELD_OUT // stretches, 10)

        def validate(fold: tuple[np.ndarray, list[np.ndarray], Modes]) -> list[_Trial]:
            basis, trailing = fold[2].basis(count)
            engine = self._uncalibrated(self._build(basis, fold[0]), trailing)
            found = []
            for rows in (stretch[:longest] for stretch in fold[1]):
                history = np.append(self._before[0][rows[0]] @ basis, self._before[1][rows[0]])
                try:
                    run = engine.trial(history, np.zeros(1), steps.x[rows], steps.lengths[rows])
                except ConvergenceError:
                    found.append(
                        _Trial(
                            rows,
                            span.snapshots[rows],
                            np.full((len(rows), readings.shape[1] + 1), np.inf),
                            np.ones(len(rows)),
                        )
                    )
                    continue
                states = run.history[:, : basis.shape[1]] @ basis.T
                miss = np.hypot(
                    np.linalg.norm(states - span.snapshots[rows], axis=1),
                    span.beyond[rows],
                )
                errors = run.results - readings[rows]
                errors[:, -scalars:] = 0  # the solves' own source is only an estimate
                found.append(
                    _Trial(rows, states, np.column_stack([errors, miss]), run.errors[:, -1])
                )
            return found

        found = [
            trial for fold in shared_map(self._run.comm, validate, self._folds) for trial in fold
        ]
        return _Trial(*(np.concatenate(part) for part in zip(*found)))

    def _error(self, trial: _Trial) -> float:
        """The larger of the fluxes' and the state's mean relative errors."""
        flux = self._steps.flux
        errors = np.minimum(np.abs(trial.errors), 1e100).mean(0)
        sizes = (
            self._reduced.sizes[: flux.shape[1]].reshape(-1, len(self._form.balance.scalars)).max(0)
        )
        return float(
            max((errors[: flux.shape[1]].reshape(-1, len(sizes)) / sizes).max(), 0.1 * errors[-1])
        )

    def _calibrated(
        self, equations: Equations, basis: np.ndarray, trailing: list[int], trial: _Trial
    ) -> TimeFit:
        reduced = self._reduced
        steps = self._steps
        form = self._form
        comm = self._run.comm
        # The quadrature errs even where the last modes are at rest.
        whole = np.linalg.norm(trial.states, axis=1)
        floor = max(float(np.median(trial.sizes / (whole + 1e-300))), 1e-9)
        sizes = np.maximum(trial.sizes + floor * whole, 1e-300)
        # The errors in the cells, from a few of the steps.
        some = subsample(len(sizes), 64)
        rows = trial.steps[some]
        w = np.hstack([trial.states[some], form.amounts(steps.x[rows])])
        true = steps.coefficients[steps.after[rows]] @ steps.modes @ form.averages.T
        errors = w @ np.vstack([reduced.span.vectors, reduced.lifts.trial]) @ form.averages.T - true
        squares = np.mean((errors / sizes[some, None]) ** 2, axis=0).reshape(
            len(form.balance.scalars), -1
        )
        volumes = form.space.volumes / form.space.complex.volume
        profile = (
            _GAIN * np.sqrt(2 * squares + 0.7 * total(comm, squares @ volumes)[:, None]).ravel()
        )
        relative = form.relative_errors(errors, true - true.mean(0))

        factors = _GAIN / 1.96 * np.quantile(np.abs(trial.errors) / sizes[:, None], 0.95, axis=0)
        factors[-1] = 1.0
        limit = 10 * float(sizes.max()) + 1e-9
        estimator = TruncationInTime(
            trailing, floor, 2 * factors, factors, limit, quadrature_error=self._quadrature_error
        )
        calibration = plain_calibration(
            steps.inputs, np.sqrt(np.mean(trial.errors[:, :-1] ** 2, axis=0))
        )
        parts = SolutionParts(None, plain_calibration(steps.inputs, np.zeros(1)))
        vectors = np.vstack([basis.T @ reduced.span.vectors, reduced.lifts.trial])
        solutions = SolutionBasis(form, parts, vectors, profile)

        layout = equations.layout
        errors = np.abs(trial.errors).mean(0)
        by_output = zip(layout.outputs, errors[layout.readings] / layout.sizes[layout.readings])
        info: Info = {
            "circuit": "form",
            "partitions": layout.states,
            "basis": "form",
            "quadrature_points": sum(len(part.test) for part in reduced.known.rules),
            "flux_scale": "linear",
            "held_out_field_error": relative,
            "held_out_flux_error": reduced.flux_error(trial.errors, steps.flux),
        }
        if steps.outputs:
            info["held_out_output_error"] = {
                name: float(error) for name, error in by_output if name
            }
        rows = _diverse(reduced.span.snapshots, steps.points.coordinates, _WATCHED)
        fields = (steps.coefficients[i] @ steps.modes for i in steps.after[rows])
        branches = untaken_branches(solutions, fields, steps.x[rows])
        first = [run[0] for run in steps.runs]
        starts = self._before[0][first] @ basis, self._before[1][first, : len(form.facts.lifted)]
        equations = on_root(comm, lambda: with_rest(equations, steps, *starts))
        equations = with_forks(comm, equations, float(np.min(steps.lengths)))
        equations, estimator = with_uniform_starts(equations, estimator, steps, form, vectors)
        model = ErrorModel(calibration, estimator, branches, self._memory)
        circuit = Circuit(comm.bcast(equations), comm.bcast(model))
        return TimeFit(circuit, FormModes(solutions, timed=True), comm.bcast(info))


def _diverse(points: np.ndarray, changes: np.ndarray, count: int) -> np.ndarray:
    """Steps that are far from each other, or that change the state much, by farthest points."""
    points = np.hstack([p / (np.linalg.norm(p - p.mean(0)) or 1) for p in (points, changes)])
    chosen = []
    distances = np.linalg.norm(points - points.mean(0), axis=1)
    for _ in range(min(count, len(points))):
        chosen.append(int(np.argmax(np.round(distances, 9))))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen)
