"""The choice of the flux law, and its calibration, by validation through the circuit's solve."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.bands.posterior import result_variance, scale_deviation
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.readouts import scale_at
from dolfinx_whitneygp.circuit.solve.solver import Solver
from dolfinx_whitneygp.circuit.terms.diffusion import whitney_layout
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.dataset import BALANCED
from dolfinx_whitneygp.parallel import collective, shared_map
from dolfinx_whitneygp.program.tracing import Array
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.partitions.coarsen import Coarse
from dolfinx_whitneygp.training.partitions.law.circuits import Candidate, LawCircuits, carried
from dolfinx_whitneygp.training.partitions.law.inner import STRETCHES
from dolfinx_whitneygp.training.partitions.law.logarithm import is_wide, log_factors
from dolfinx_whitneygp.training.partitions.law.minor_ports import (
    fit_minor,
    minor_ports,
    relative_errors,
)
from dolfinx_whitneygp.training.partitions.law.posedness import is_healthy, is_well_posed, matrices
from dolfinx_whitneygp.training.processes import regress
from dolfinx_whitneygp.training.processes.calibrate import calibrate, measure_imbalance
from dolfinx_whitneygp.training.solves.samples import Samples, floored, port_sizes
from dolfinx_whitneygp.training.validation import CLEARLY, Best, Fold, by_solve, subsample

_SOLVED = 1e-7  # held-out error below which nothing more is tried
_POOR = 1e-3  # held-out error above which a linear problem is doubted
_WEAK = 0.1  # of the largest port's flux
_MOST_WEAK = 6  # ports, since each costs a process
#: Over many decades only a logarithmic scale has honest bands at both ends, so it may err more.
_OVER_DECADES = 10.0
_POWER_LAW = 0.1  # the margin of a law that is nonlinear although its field is linear
_MINOR = 0.5  # the margin of a port's own scale, which costs two more processes
_MOST_ROUND_OFF = 1e-9  # of a port's flux; a larger misfit is the law's, and the folds see it
_MOST_PRECISION = 1e-5  # over decades, the relative error that round-off may explain
_PROBES = 64  # solves on which the round-off is measured


class Law(NamedTuple):
    """The chosen circuit, what it was built from, and its errors on held-out solves."""

    circuit: Circuit
    candidate: Candidate
    flux_error: float
    state_error: float


class _HeldOut(NamedTuple):
    """Each solve's flux errors, their standard deviations, and the size of its state's error.

    They are NaN where the other solves could not tell, and infinite where the circuit is unhealthy.
    """

    errors: np.ndarray
    deviations: np.ndarray
    states: np.ndarray


def _validation(balance: Balance) -> dict[str, Array]:
    """The `Formula` of what validation asks of a solution."""
    variance = result_variance(balance)
    if balance.equations.logarithm is not None:
        variance = variance + (balance.by_logarithm * scale_deviation(balance)) ** 2
    return {"deviation": np.sqrt(variance)} | ({} if balance.is_linear else matrices(balance))


class LawFit:
    """Validates the circuits of one coarse training set. All calls are collective."""

    def __init__(self, run: Run, samples: Samples, coarse: Coarse, linear: bool) -> None:
        self._run = run
        self._samples = samples
        self._coarse = coarse
        self._linear = linear
        self._circuits = LawCircuits(run, samples, coarse, linear)
        self._all = np.arange(len(samples.x))
        self._uses_states = run.options.inputs != "boundary"
        #: What the circuit is validated against. It cannot learn an imbalance; the band adds that.
        self._flux = samples.flux.copy()
        if samples.imbalance > BALANCED:
            layout = whitney_layout(samples.inputs, len(coarse.metric), port_sizes(samples.flux))
            currents = carried(layout, coarse, coarse.query, samples.flux)
            self._flux[:, layout.free] = -currents[:, layout.states :]

    def fit(self, field_error: float) -> Law:
        """The best circuit, on a basis with this held-out error.

        Raises:
            ConvergenceError: If none solves the held-out solves.
        """
        run = self._run
        run.stage("flux law")
        best = self._choose_scale()
        if not run.options.by_edge and best.error > _SOLVED and (weak := self._weak_ports()):
            variant = dataclasses.replace(best.choice, weak=weak)
            variant = self._circuits.tuned("law with weak ports", variant)
            best.offer(variant, self._error(variant))
        for variant in shared_map(run.comm, self._circuits.retuned, self._variants(best.choice)):
            # Projected states make the fluxes rough. So they must clearly lower the field's whole
            # error, of which the basis' own stays.
            stays = (1 - CLEARLY) * field_error if variant.states else 0.0
            best.offer(variant, self._error(variant) + stays)
        if not np.isfinite(best.error):
            raise ConvergenceError(
                "No flux law of this kind gave a circuit that solves on held-out samples. "
                'Use fewer partitions, or inputs="boundary".'
            )
        candidate = best.choice
        if run.options.flux_scale != "linear" and minor_ports(self._samples):
            candidate = self._with_minor_ports(candidate)
        return self._calibrated(candidate)

    def _variants(self, candidate: Candidate) -> list[Candidate]:
        """The same law beside another diffusion, or on other states."""
        options = [(1.0, True), (0.1, True)] if self._coarse.diffusion.root else []
        if self._run.options.by_edge:
            options += [(0.1, False), (10.0, False)]
        variants = [dataclasses.replace(candidate, diffusion=d, varying=v) for d, v in options]
        if len(self._coarse.states) > 1:
            variants.append(dataclasses.replace(candidate, states=1))
        return variants

    def _choose_scale(self) -> Best[Candidate]:
        """The best law on a linear scale, or on one of the logarithmic ones of `log_factors`."""
        scale = self._run.options.flux_scale
        best = self._solvable("law", Candidate())
        if scale == "linear" or (scale == "auto" and best.error < _SOLVED):
            return best
        linear = self._linear and best.choice.kernels[0].structure == "linear"
        for name, logs in log_factors(self._samples, scale == "log").items():
            other = self._on_log_scale(name, logs, "linear" if linear else "nonlinear")
            wide = is_wide(logs)
            if linear and wide and other.error > _POOR:
                power = self._on_log_scale(f"power {name}", logs, "nonlinear")
                other.offer(power.choice, power.error, _POWER_LAW)
            if best.choice.logs is not None:
                best.offer(other.choice, other.error, 1.0)
            elif scale == "log":
                best = other
            else:
                best.offer(other.choice, other.error, _OVER_DECADES if wide else CLEARLY)
        return best

    def _on_log_scale(self, name: str, logs: np.ndarray, structure: str) -> Best[Candidate]:
        samples = self._samples
        data = regress.known_logarithms(samples.points, logs)
        kernel = regress.search(self._run, f"log {name}", samples.inputs, *data, [structure])
        return self._solvable(f"law on log {name}", Candidate(logs=logs, log_kernel=kernel))

    def _solvable(self, name: str, candidate: Candidate) -> Best[Candidate]:
        """The candidate tuned at the least stretch that solves, and its error."""
        for stretch in STRETCHES if self._uses_states else STRETCHES[:1]:
            stage = name if stretch == 1 else f"{name} stretched by {stretch:g}"
            tuned = self._circuits.tuned(stage, dataclasses.replace(candidate, stretch=stretch))
            if np.isfinite(error := self._error(tuned)):
                break
        return Best(tuned, error)

    def _well_posed(self, candidate: Candidate) -> bool:
        """A quick test before the folds, where each solve that fails is slow. Collective."""
        states = self._coarse.states[candidate.states]
        with collective(self._run.comm):
            solver = Solver(self._circuits.build(candidate, self._all, 0))
            verdict = is_well_posed(solver, self._circuits.query(candidate), states)
        return self._run.comm.bcast(verdict)

    def _with_minor_ports(self, candidate: Candidate) -> Candidate:
        """The candidate, with a scale of its own for each port whose relative error that halves."""
        before = relative_errors(self._held_out(candidate, 0).errors, self._flux)
        linear = self._linear and all(k.structure == "linear" for k in candidate.all_kernels)
        if not (fits := fit_minor(self._run, self._samples, self._flux, before, linear)):
            return candidate
        errors = self._held_out(dataclasses.replace(candidate, minor=tuple(fits)), 0).errors
        better = relative_errors(errors, self._flux) < _MINOR * before
        return dataclasses.replace(candidate, minor=tuple(f for f in fits if better[f.port]))

    def _weak_ports(self) -> tuple[int, ...]:
        """Terminals whose flux is small, as behind a barrier, weakest first."""
        is_open = [kind != "flux" for kind in self._samples.inputs.ports.values()]
        sizes = port_sizes(self._samples.flux)[is_open]
        weak = [i for i in np.argsort(sizes)[:_MOST_WEAK] if sizes[i] < _WEAK * sizes.max()]
        return tuple(int(len(self._coarse.metric) + i) for i in weak)

    def _calibrated(self, candidate: Candidate) -> Law:
        run = self._run
        samples = self._samples
        run.stage("calibration")
        with collective(run.comm):
            equations = self._circuits.build(candidate, self._all, 0)
        held = self._held_out(candidate, regress.RETUNE)
        s = scale_at(equations.logarithm, samples.points)
        calibration = calibrate(
            samples.inputs,
            samples.points.coordinates,
            candidate.all_kernels,
            held.errors / s,
            held.deviations / s,
            self._held_out(candidate, 0).deviations / s,
        )
        with collective(run.comm):
            calibration.round_off = calibration.gain * self._round_off(candidate, equations)
        if samples.inputs.asinh_scales or samples.inputs.positive:
            typical = 2 * calibration.gain * relative_errors(held.errors, self._flux)
            calibration.precision = np.minimum(typical, _MOST_PRECISION)
        if samples.imbalance > BALANCED:
            calibration.imbalance = measure_imbalance(self._flux, samples.flux - self._flux)
        checked = np.isfinite(held.states)
        state_error = np.sqrt(np.sum(held.states[checked] ** 2) / max(checked.sum(), 1))
        # Ranks on unlike nodes could differ in the last digit; all must give one answer.
        circuit = Circuit(*run.comm.bcast((equations, ErrorModel(calibration))))
        return Law(circuit, candidate, self._flux_error(held), float(state_error))

    def _flux_error(self, held: _HeldOut) -> float:
        """The summed error over the summed fluxes, of the solves that the others can answer.

        One that the circuit fails at errs by its whole fluxes. If none can be answered, it is 1.
        """
        flux = self._samples.flux
        checked = ~np.isnan(held.states)
        if not checked.any():
            return 1.0
        errors = np.where(np.isinf(held.states)[:, None], flux, held.errors + (self._flux - flux))
        return float(np.abs(errors[checked]).sum() / (np.abs(flux[checked]).sum() or 1))

    def _round_off(self, candidate: Candidate, equations: Equations) -> np.ndarray:
        """The final circuit's misfit on its own solves, over s, as far as round-off explains it.

        Each fit has its own round-off, a nearly constant offset, so the folds cannot tell it.
        """
        rows = subsample(len(self._all), _PROBES)
        layout = equations.layout
        try:
            found = Solver(equations).solve(self._circuits.query(candidate).take(rows))
        except ConvergenceError:
            return np.zeros(len(layout.sizes))
        s = scale_at(equations.logarithm, self._samples.points.take(rows))
        errors = (found["results"] - self._flux[rows]) / s
        errors[:, [*layout.prescribed, *(part.port for part in equations.minor_ports)]] = 0
        return np.minimum(np.sqrt(np.mean(errors**2, axis=0)), _MOST_ROUND_OFF * layout.sizes)

    def _held_out(self, candidate: Candidate, steps: int) -> _HeldOut:
        """From circuits that are built, and tuned for some steps, without the solve."""
        features = self._samples.points.features
        coarse = self._coarse
        query = self._circuits.query(candidate)

        def answer(fold: Fold) -> _HeldOut:
            equations = self._circuits.build(candidate, fold.kept, steps)
            try:
                found = Solver(equations).solve(query.take(fold.held), _validation)
            except ConvergenceError:
                failed = np.full_like(self._flux[fold.held], np.inf)
                return _HeldOut(failed, failed, failed[:, 0])
            errors = found["results"] - self._flux[fold.held]
            errors[:, equations.layout.prescribed] = 0
            miss = found["state"] - coarse.states[-1][fold.held]
            states = np.sqrt(np.abs(((miss @ coarse.metric) * miss).sum(1)))
            if "matrix" in found:
                states[~is_healthy(found)] = np.inf
            table = _HeldOut(errors, found["deviation"], states)
            return regress.where_estimable(table, features, fold)

        return by_solve(self._run.comm, self._samples.folds, answer)

    def _error(self, candidate: Candidate) -> float:
        """Mean held-out error of fluxes and states, each relative; a failed solve counts as 1.

        It is infinite if a law of the states fails at all: another stretch will do better. If no
        solve can be checked, it is zero for every candidate, so that the simplest stays.
        """
        if self._uses_states and not self._well_posed(candidate):
            return np.inf
        errors, _, states = self._held_out(candidate, 0)
        if self._uses_states and np.isinf(states).any():
            return np.inf
        flux = self._samples.flux
        checked = ~np.isnan(states)
        weights = 1 / port_sizes(flux)
        sizes = floored(np.linalg.norm(flux * weights, axis=1))
        each = np.linalg.norm(errors * weights, axis=1) / sizes + states / self._samples.unit
        if not checked.any() or np.isinf(each[checked]).all():
            return np.inf if checked.any() else 0.0
        return float(np.where(np.isinf(each), 1.0, each)[checked].mean()) + 1e-10
