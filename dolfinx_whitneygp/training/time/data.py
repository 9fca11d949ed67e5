"""A circuit in time from data alone: its laws, their choice and their bands, on held-out time."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import MapError
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs import INTERIOR
from dolfinx_whitneygp.circuit.layout import Layout
from dolfinx_whitneygp.circuit.queries import Query
from dolfinx_whitneygp.circuit.solver import Solver
from dolfinx_whitneygp.circuit.starts import Starts
from dolfinx_whitneygp.circuit.terms.learnt import LearntMap
from dolfinx_whitneygp.coarse.time_basis import TimeBasis
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.model.maps.modes import CellModes
from dolfinx_whitneygp.model.storage import Info
from dolfinx_whitneygp.parallel import on_root, shared_map
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.regress import subsample
from dolfinx_whitneygp.training.time import maps
from dolfinx_whitneygp.training.time.excitation import USUAL_MEMORY, lacking
from dolfinx_whitneygp.training.time.result import TimeFit, plain_calibration
from dolfinx_whitneygp.training.time.states import States
from dolfinx_whitneygp.training.time.steps import Steps

_STATES = 100  # by default, at most
#: What the bases of the linear laws that are tried leave out.
_LINEAR_TAILS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
#: The kernels that are tried, with what their bases leave out and their greatest size.
_PROCESSES = (("linear", 1e-5, 64), ("nonlinear", 1e-4, 32), ("nonlinear", 1e-3, 32))
_LINEAR = 1e-4  # an error that no process is asked to better
_SCALABLE = 1e-3  # an error below which a linear law is trusted at any size
_GOOD = 3e-3  # an error at which no smaller basis is tried
_RIDGE = 0.05
_LEAD = 1.5  # by which a richer law must lower the error
_LAWS: dict[object, str] = {None: "linear", "linear": "parametric", "nonlinear": "nonlinear"}
_HELD_OUT = 3000  # steps that a circuit is tried on
_STARTS = 64
_GAIN = 2.0
_WORTH_A_FLAG = (
    2e-3  # an error of the field that is worth a flag: the fluxes' is about ten times that
)
_NOISE = 1e-3  # an imbalance that the learnt capacity's own error may explain


class _Choice(NamedTuple):
    """The number of states, the law's least ridge, and any kernels."""

    states: int
    ridge: float = 0.0
    law: Kernel | None = None
    outputs: Kernel | None = None


class _Trial(NamedTuple):
    """A choice on held-out stretches.

    Attributes:
        choice: What was tried.
        circuits: The circuit of each fold.
        errors: For each step, the errors in the columns and last in the field.
        sizes: Likewise, the sizes that the bands follow.
        fields: For some steps, the error in every mode over the last of those sizes.
        duration: The usual length of a stretch.
        peaks: The greatest size in the field, in each stretch.
    """

    choice: _Choice
    circuits: list[Equations]
    errors: np.ndarray
    sizes: np.ndarray
    fields: np.ndarray
    duration: float
    peaks: np.ndarray


def fit_from_data(run: Run, steps: Steps) -> TimeFit:
    """Collective. The fields are ``steps.modes``, or with a form their `FineForm.averages`."""
    run.stage("modes")
    return _DataFit(run, steps).fit()


class _DataFit:
    def __init__(self, run: Run, steps: Steps) -> None:
        self._run = run
        self._steps = steps
        self._states = States(steps)
        inputs = steps.inputs
        values = self._states.values
        self._inputs = dataclasses.replace(inputs, ports=inputs.ports | {INTERIOR: "outflow"})
        flux = np.column_stack([steps.flux, -steps.sources])
        self._readings = np.column_stack([flux, *steps.outputs.values()])
        self._sizes = np.sqrt(np.mean(self._readings**2, axis=0))
        size = self._sizes[: flux.shape[1]].max() or 1.0
        self._sizes[: flux.shape[1]] = np.maximum(self._sizes[: flux.shape[1]], 1e-9 * size)
        self._sizes[self._sizes == 0] = 1.0

        # With a form, only the form knows what an entry means.
        self._prescribed = np.zeros((steps.x.shape[1], flux.shape[1]))
        self._prescribed[-1, -1] = -steps.space.complex.volume
        given = np.array([kind == "flux" and steps.form is None for kind in inputs.ports.values()])
        for column in np.flatnonzero(given):
            self._prescribed[inputs.names.index([*inputs.ports][column]), column] = 1
        flows = flux - steps.x @ self._prescribed
        free = np.append(~given, np.abs(flows[:, -1]).max() > 1e-9 * size)
        self._shares = free * self._sizes[: len(free)] ** 2
        self._shares /= self._shares.sum()
        self._table = maps.Table(
            values[steps.before],
            values[steps.after],
            steps.x,
            steps.lengths,
            flows * free,
            -flux.sum(1),
            self._readings[:, len(free) :],
        )
        self._everything = np.arange(len(steps.x))
        count = min(self._states.enough(1e-7), _STATES, len(steps.x) // 4)
        scales = self._scales(count)
        table = self._table.take(self._everything, count)
        self._scheme = on_root(run.comm, lambda: maps.find_scheme(scales, table))

    def fit(self) -> TimeFit:
        """The simplest circuit that no other beats clearly."""
        run = self._run
        states = self._states
        best = self._linear()
        best = best if self._error(best) < _LINEAR else self._with_process(best)
        if not np.isfinite(best.errors).all():
            raise ValueError(
                "No law that was learnt from these runs can step through them. Check that each "
                "step has its own field and inputs, and that the inputs determine the run."
            )
        best = self._with_outputs(best)
        run.stage("bands")
        circuit, info = on_root(run.comm, lambda: self._calibrated(best))
        vectors = states.vectors(best.choice.states)
        profile = states.profile(best.fields)
        return TimeFit(
            circuit, CellModes(TimeBasis(self._steps.space, None, vectors, profile)), info
        )

    def _count(self, tail: float, most: int) -> int:
        """The number of states that the user asked for, or that leaves out this share."""
        asked = self._run.options.partitions
        states = self._states
        most = min(most, max(len(self._everything) // 4, 2), states.enough(tail))
        return min(asked, states.enough(_LINEAR_TAILS[-1] / 10)) if asked else most

    def _linear(self) -> _Trial:
        self._run.stage("linear law")
        counts = sorted({self._count(tail, _STATES) for tail in _LINEAR_TAILS})
        trials = [self._trial(_Choice(count)) for count in counts]
        least = min(map(self._error, trials))
        return next(trial for trial in trials if self._error(trial) <= max(1.2 * least, 1e-7))

    def _with_process(self, best: _Trial) -> _Trial:
        """Try a law whose slopes depend on the parameters, and then any smooth law."""
        self._run.stage("nonlinear law")
        # What a linear law misses would set its slopes along the modes that are smaller.
        ridge = min(0.3 * self._errors(best)[0], _RIDGE)
        varied = any(i < len(self._inputs.parameters) for i in self._inputs.varying)
        for structure, count in dict.fromkeys(
            (structure, self._count(tail, most))
            for structure, tail, most in _PROCESSES
            if varied or structure != "linear"
        ):
            scales = self._scales(count, ridge)
            table = self._table.take(self._everything, count)
            pairs = maps.as_pairs(scales, table, self._scheme)[1]
            kernel = self._kernel(f"{structure} law {count}", scales, pairs, structure)
            trial = self._trial(_Choice(count, ridge, kernel))
            lead = 1.0 if best.choice.law and best.choice.law.structure == structure else _LEAD
            best = trial if lead * self._error(trial) < self._error(best) else best
            if self._error(best) < (_LINEAR if structure == "linear" else _GOOD):
                break
        return best

    def _scales(self, count: int, least: float = 0.0) -> maps.Scales:
        ridge = max(float(np.clip(0.3 * self._states.tail(count), 1e-9, 1e-3)), least)
        return maps.Scales(self._inputs, self._states.unit, ridge)

    def _kernel(self, name: str, scales: maps.Scales, pairs: maps.Pairs, structure: str) -> Kernel:
        run = self._run
        if name not in run.checkpoint.stages:
            found = on_root(run.comm, lambda: maps.find_kernel(scales, pairs, structure))
            run.checkpoint.store(name, list(found))
        run.kernels[name], run.history[name] = run.checkpoint.stages[name]
        return run.kernels[name]

    def _with_outputs(self, trial: _Trial) -> _Trial:
        """With a process for the outputs too, if they are not linear in the state."""
        count = trial.choice.states
        scales = self._scales(count)
        table = self._table.take(self._everything, count)
        if not self._steps.outputs:
            return trial
        pairs = maps.output_pairs(scales, table)
        rest = pairs.values - maps.linear_map(scales, pairs)(pairs.u, pairs.t)
        spans = pairs.values.std(0) + 1e-300
        columns = slice(len(self._shares), -1)
        if not self._run.comm.bcast((rest.std(0) / spans).max() > _LINEAR):
            return trial
        self._run.stage("outputs")
        other = self._trial(
            trial.choice._replace(outputs=self._kernel("outputs", scales, pairs, "nonlinear"))
        )
        before, after = (np.sum(np.abs(t.errors[:, columns]) / spans) for t in (trial, other))
        return other if _LEAD * after < before else trial

    def _build(self, choice: _Choice, rows: np.ndarray) -> tuple[Engine, np.ndarray]:
        """The circuit of some steps with bands whose factors are 1, and each step's imbalance."""
        scales = self._scales(choice.states)
        table = self._table.take(rows, choice.states)
        damped = self._scales(choice.states, choice.ridge)
        resolvent = maps.fit_resolvent(damped, table, self._scheme, choice.law)
        capacity, rest = maps.fit_capacity(scales, table, resolvent, choice.law)
        outputs = None
        if self._steps.outputs:
            pairs = maps.output_pairs(scales, table)
            outputs = maps.with_process(
                scales, maps.linear_map(scales, pairs), pairs, choice.outputs
            )
        # The steps that are nearest to rest are the first guesses of a steady state.
        speeds = np.linalg.norm(table.new - table.old, axis=1) / table.lengths
        calm = np.argsort(speeds, kind="stable")[: len(speeds) // 2 + 1]
        x, v = (a[calm[subsample(len(calm), _STARTS)]] for a in (table.x, table.new))
        t = self._inputs.points(x).coordinates
        starts = Starts(x, t, v, np.linalg.lstsq(t - t.mean(0), v - v.mean(0), rcond=1e-3)[0])
        ones = np.ones(len(self._sizes) + 1)
        localised = capacity.process is not None
        term = LearntMap(
            resolvent, capacity, outputs, self._prescribed, self._shares, False, localised
        )
        layout = Layout(self._inputs, choice.states, self._sizes, list(self._steps.outputs))
        errors = ErrorModel(
            plain_calibration(self._inputs, self._sizes),
            MapError(ones, ones, 0.0, np.inf),
            memory=maps.memory(resolvent, self._steps.duration),
        )
        return Engine(Equations(layout, [term], scales.unit, starts), errors), rest

    def _trial(self, choice: _Choice) -> _Trial:
        table = self._table
        n = choice.states
        folds = self._steps.folds
        longest = max(_HELD_OUT // sum(len(held) for _, held in folds), 100)

        def stretch(engine: Engine, rows: np.ndarray) -> list[np.ndarray]:
            fields = -table.new[rows]
            history = table.old[rows[0], :n]
            try:
                run = engine.trial(history, USUAL_MEMORY, table.x[rows], table.lengths[rows])
            except ConvergenceError:
                return [*np.full((2, 1, len(self._sizes) + 1), np.inf), fields[:0]]
            fields[:, :n] += run.history
            errors = run.results - self._readings[rows], np.linalg.norm(fields, axis=1)
            sizes = run.errors
            return [
                np.column_stack(errors),
                sizes,
                (fields / sizes[:, -1:])[subsample(len(rows), 8)],
            ]

        def validate(
            fold: tuple[np.ndarray, list[np.ndarray]],
        ) -> tuple[Equations, list[list[np.ndarray]]]:
            engine = self._build(choice, fold[0])[0]
            some = subsample(len(fold[1]), 16)
            return engine.equations, [stretch(engine, fold[1][i][:longest]) for i in some]

        circuits, found = zip(*shared_map(self._run.comm, validate, folds))
        stretches = [each for fold in found for each in fold]
        errors, sizes, fields = (np.concatenate(part) for part in zip(*stretches))
        peaks = np.array([own[:, -1].max() for _, own, _ in stretches])
        duration = np.median([table.lengths[s[:longest]].sum() for _, held in folds for s in held])
        return _Trial(choice, list(circuits), errors, sizes, fields, float(duration), peaks)

    def _errors(self, trial: _Trial) -> tuple[float, float]:
        """The field's mean error over its variation, and the ports' over their size."""
        flux = self._steps.flux
        errors = np.minimum(np.abs(trial.errors), 1e100).mean(0)
        ports = errors[: flux.shape[1]].sum() / (np.abs(flux).mean(0).sum() or 1.0)
        return float(errors[-1] / self._states.unit), float(ports)

    def _error(self, trial: _Trial) -> float:
        field, flux = self._errors(trial)
        return float(np.sqrt((field + 1e-9) * (flux + 1e-9)))

    def _calibrated(self, trial: _Trial) -> tuple[Circuit, Info]:
        """The circuit of all the steps, with its bands, and what `Surrogate.info` says of it."""
        engine, rest = self._build(trial.choice, self._everything)
        equations = engine.equations
        term = equations.term(LearntMap)
        assert term is not None
        errors = np.abs(trial.errors)
        typical = np.sqrt(np.mean(errors[:, :-1] ** 2, axis=0))
        estimator = self._estimator(engine, term, trial)
        model = ErrorModel(
            plain_calibration(self._inputs, typical), estimator, [], engine.errors.memory
        )
        field, flux = self._errors(trial)
        shares = (errors.mean(0)[:-1] / self._sizes)[len(self._shares) :]
        linear = not term.rough and trial.choice.outputs is None
        term = dataclasses.replace(
            term, scalable=linear and bool(max(field, flux, *shares) < _SCALABLE)
        )
        circuit = Circuit(dataclasses.replace(equations, terms=[term]), model)
        info: Info = {
            "circuit": "data",
            "partitions": term.size,
            "basis": "modes",
            "law": _LAWS[trial.choice.law and trial.choice.law.structure],
            "scheme": "backward Euler" if self._scheme.theta == 1 else "Crank-Nicolson",
            "flux_scale": "linear",
            "held_out_field_error": field,
            "held_out_flux_error": flux,
        }
        if self._steps.outputs:
            info["held_out_output_error"] = dict(zip(self._steps.outputs, shares.tolist()))
        size = np.abs(self._readings[:, : len(self._shares)]).sum(1).mean() or 1.0
        if (imbalance := float(np.abs(rest).mean() / size)) > max(_NOISE, flux / 3):
            info["imbalance"] = imbalance
        if lack := lacking(circuit.engine, self._steps, self._table.old[:, : term.size]):
            info["excitation"] = lack
        return circuit, info

    def _estimator(self, engine: Engine, term: LearntMap, trial: _Trial) -> MapError:
        """The factors on the indicator that make bands hold the held-out errors."""
        equations = engine.equations
        # The modes saw the held-out steps too, so those hide what the modes lack of another run.
        hidden = self._scales(term.size).ridge * np.append(self._sizes, equations.unit)
        hidden[np.flatnonzero(self._shares == 0)] *= 1e-6
        floor, in_steps = _narrowest(np.abs(trial.errors) + hidden, trial.sizes)
        # A stretch that is short beside the memory ends before its errors have built up.
        in_steps = in_steps / -np.expm1(-trial.duration / engine.errors.memory)
        usual = in_steps * np.hypot(np.median(trial.sizes, axis=0), floor)
        at_rest = np.hypot(usual, self._disagreement(equations, trial.circuits))
        # At rest a flux's band is multiplied by the mean conductance.
        slopes = term.resolvent.law.slopes.diagonal()[: term.size]
        at_rest[equations.layout.ports] /= np.abs(1 - slopes).mean()
        estimator = MapError(at_rest, in_steps, floor, np.inf)
        # One stretch may be unlike all others, as the start of a periodic run is. That it had to
        # be extrapolated to does not make such states known, so the usual stretch counts too.
        peak = max(np.median(trial.peaks), _WORTH_A_FLAG / estimator.error_rate(equations) / 3)
        estimator.limit = 3 * float(min(np.quantile(trial.sizes[:, -1], 0.99), peak))
        return estimator

    def _disagreement(self, whole: Equations, folds: list[Equations]) -> np.ndarray:
        """The jackknife's error of steady answers, by column and in the field.

        A run need never come to rest, so held-out steps alone say too little of these.
        """
        x = self._table.x[subsample(len(self._everything), 12)]
        gaps = []
        solvers = [Solver(equations) for equations in [whole, *folds]]
        for row in x:
            try:
                first, *others = (solver.solve(Query(row[None])) for solver in solvers)
            except ConvergenceError:
                continue
            for other in others:
                gap = np.linalg.norm(other["state"] - first["state"])
                gaps.append(np.append(other["results"] - first["results"], gap))
        if not gaps:
            return np.append(self._sizes, whole.unit)
        return _GAIN * np.sqrt(np.mean(np.square(gaps), axis=0))


def _narrowest(errors: np.ndarray, sizes: np.ndarray) -> tuple[float, np.ndarray]:
    """The floor under the sizes, and the factors on them, of the narrowest bands that hold.

    The floor is not below the smaller sizes that were tried: the whole circuit has seen more than
    a fold's, so its sizes may be smaller still, and nothing shows that its errors are.
    """
    found = []
    for floor in np.quantile(sizes[:, -1], [0.2, 0.35, 0.5, 0.65, 0.8, 0.95]):
        floored = np.hypot(sizes, floor)
        factors = _GAIN / 1.96 * np.quantile(errors / floored, 0.95, axis=0)
        found.append((np.log(floored.mean(0) * factors).mean(), float(floor), factors))
    return min(found, key=lambda entry: entry[0])[1:]
