"""The final fit of the flux law. Every choice is made by validation through the circuit's solve."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.bands.posterior import result_variance, scale_deviation
from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.layout import Layout
from dolfinx_whitneygp.circuit.queries import Query
from dolfinx_whitneygp.circuit.readouts import scale_at
from dolfinx_whitneygp.circuit.solver import Solver
from dolfinx_whitneygp.circuit.terms.diffusion import port_values, whitney_layout
from dolfinx_whitneygp.circuit.terms.laws import EdgeLaw, InputLaw
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.dataset import BALANCED
from dolfinx_whitneygp.gp.calibration import Calibration
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.gp.points import constant_trend
from dolfinx_whitneygp.parallel import collective, shared_map
from dolfinx_whitneygp.program.tracing import Array
from dolfinx_whitneygp.training import regress
from dolfinx_whitneygp.training.calibrate import calibrate, measure_imbalance
from dolfinx_whitneygp.training.coarsen import Coarse, scaled
from dolfinx_whitneygp.training.inner import STRETCHES, Inner, edge_inputs
from dolfinx_whitneygp.training.logarithm import log_factors
from dolfinx_whitneygp.training.minor_ports import MinorFit, fit_minor, minor_ports, relative_errors
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.posedness import is_healthy, is_well_posed, matrices
from dolfinx_whitneygp.training.samples import Samples

_CLEARLY = 0.8  # a more elaborate choice must bring the error down to this share
_SOLVED = 1e-7  # held-out error below which nothing more is tried
_POOR = 1e-3  # held-out error above which a linear problem is doubted
_WEAK = 0.1  # of the largest port's flux
_MOST_WEAK = 6
MANY_DECADES = np.log(1e3)
_MOST_ROUND_OFF = 1e-9  # of a port's flux; a larger misfit is the law's, and the folds see it
_MOST_PRECISION = 1e-5  # over decades, the relative error that round-off may explain
_PROBES = 64  # solves on which the round-off is measured


@dataclass(frozen=True)
class Candidate:
    """One way to build the circuit.

    Attributes:
        kernels: The law's kernel, then one for each weak port.
        weak: The terminals of the ports that get a kernel of their own.
        logs: ``log s`` of each solve, for a logarithmic scale.
        log_kernel: Its kernel.
        diffusion: Factor on the estimated diffusion coefficient.
        varying: Whether the coarse operators follow the inputs, or are their mean.
        states: Which of `Coarse.states` the law is fitted to.
        minor: The ports with a logarithmic scale of their own.
        stretch: Of a kernel by edge along the states.
    """

    kernels: tuple[Any, ...] = ()
    weak: tuple[int, ...] = ()
    logs: np.ndarray | None = None
    log_kernel: Kernel | None = None
    diffusion: float = 1.0
    varying: bool = False
    states: int = 0
    minor: tuple[MinorFit, ...] = ()
    stretch: float = 1.0

    @property
    def all_kernels(self) -> list[Any]:
        """The kernels of the law, of ``log s`` and of the minor ports."""
        kernels = *self.kernels, self.log_kernel, *(fit.kernel for fit in self.minor)
        return [kernel for kernel in kernels if kernel is not None]


def carried(layout: Layout, coarse: Coarse, query: Query, flux: np.ndarray) -> np.ndarray:
    """The currents that the data, projected onto balance, have at the free terminals."""
    loads = coarse.loads.on_states(layout, query.x) + query.profiles.get("load", 0.0)
    measured = flux[:, layout.free]
    excess = measured.sum(1, keepdims=True) - loads.sum(1, keepdims=True)
    shares = (measured / layout.size) ** 2 + 1e-100
    balanced = measured - excess * shares / shares.sum(1, keepdims=True)
    return np.hstack([loads, -balanced])


def _validation(balance: Balance) -> dict[str, Array]:
    """The `Formula` of what validation asks of a solution."""
    variance = result_variance(balance)
    if balance.equations.logarithm is not None:
        variance = variance + (balance.by_logarithm * scale_deviation(balance)) ** 2
    return {"deviation": np.sqrt(variance)} | ({} if balance.is_linear else matrices(balance))


def port_sizes(flux: np.ndarray) -> np.ndarray:
    """Root mean square flux of each port, kept off zero."""
    sizes = np.sqrt(np.mean(flux**2, axis=0))
    return np.maximum(sizes, 1e-6 * sizes.max() or 1.0)


def _tune(parts: list[Inner], kernels: tuple[Any, ...], steps: int) -> tuple[Any, ...]:
    return tuple(part.likelihood(kernel).minimise(steps) for part, kernel in zip(parts, kernels))


class LawFit:
    """Builds and validates circuits for one coarse training set."""

    def __init__(self, run: Run, samples: Samples, coarse: Coarse, linear: bool) -> None:
        self._run = run
        self._samples = samples
        self._coarse = coarse
        self._linear = linear
        self._all = np.arange(len(samples.x))
        self._by_edge = run.options.by_edge
        self._uses_states = run.options.inputs != "boundary"
        #: What the circuit is validated against. It cannot learn an imbalance; the band adds that.
        self._flux = samples.flux.copy()
        if samples.imbalance > BALANCED:
            layout = whitney_layout(samples.inputs, len(coarse.metric), port_sizes(samples.flux))
            currents = carried(layout, coarse, coarse.query, samples.flux)
            self._flux[:, layout.free] = -currents[:, layout.states :]

    def fit(self) -> tuple[Equations, Calibration, Candidate, dict[str, float]]:
        """The best circuit, its calibration, its candidate and its held-out errors. Collective."""
        run = self._run
        samples = self._samples
        run.stage("flux law")
        candidate, error = self._choose_scale()
        if not self._by_edge and error > _SOLVED and (weak := self._weak_ports()):
            variant = self._tuned("law with weak ports", dataclasses.replace(candidate, weak=weak))
            if (other := self._error(variant)) < _CLEARLY * error:
                candidate = variant
                error = other
        options = [(1.0, True), (0.1, True)] if self._coarse.diffusion.root else []
        if self._by_edge:
            options += [(0.1, False), (10.0, False)]
        variants = [dataclasses.replace(candidate, diffusion=d, varying=v) for d, v in options]
        if len(self._coarse.states) > 1:
            variants.append(dataclasses.replace(candidate, states=1))
        for variant in shared_map(run.comm, self._retuned, variants):
            if (other := self._error(variant)) < _CLEARLY * error:
                candidate = variant
                error = other
        if not np.isfinite(error):
            raise ConvergenceError(
                "No flux law of this kind gave a circuit that solves on held-out samples. "
                'Use fewer partitions, or inputs="boundary".'
            )
        if run.options.flux_scale != "linear" and minor_ports(samples):
            candidate = self._with_minor_ports(candidate)
        if self._uses_states:
            run.info["state_stretch"] = candidate.stretch
        run.stage("calibration")
        with collective(run.comm):
            equations = self._build(candidate, self._all, 0)
        errors, deviations, states = self._held_out(candidate, regress.RETUNE)
        untuned = self._held_out(candidate, 0)[1]
        s = scale_at(equations.logarithm, samples.points)
        calibration = calibrate(
            samples.inputs,
            samples.points.coordinates,
            candidate.all_kernels,
            errors / s,
            deviations / s,
            untuned / s,
        )
        with collective(run.comm):
            calibration.round_off = calibration.gain * self._round_off(candidate, equations)
        if samples.inputs.asinh_scales or samples.inputs.positive:
            typical = 2 * calibration.gain * relative_errors(errors, self._flux)
            calibration.precision = np.minimum(typical, _MOST_PRECISION)
        if samples.imbalance > BALANCED:
            calibration.imbalance = measure_imbalance(self._flux, samples.flux - self._flux)
        checked = np.isfinite(states)
        errors = errors + (self._flux - samples.flux)
        figures = {
            "flux": float(
                np.abs(errors[checked]).sum() / (np.abs(samples.flux[checked]).sum() or 1)
            ),
            "state": float(np.sqrt(np.sum(states[checked] ** 2) / max(checked.sum(), 1))),
        }
        # Ranks on unlike nodes could differ in the last digit; all must give one answer.
        return run.comm.bcast(equations), run.comm.bcast(calibration), candidate, figures

    def _choose_scale(self) -> tuple[Candidate, float]:
        run = self._run
        samples = self._samples
        scale = run.options.flux_scale
        best, error = self._solvable("law", Candidate())
        if scale == "linear" or (scale == "auto" and error < _SOLVED):
            return best, error
        linear = self._linear and best.kernels[0].structure == "linear"
        forced = scale == "log"
        for name, logs in log_factors(samples, forced).items():
            candidate, other = self._on_log_scale(name, logs, "linear" if linear else "nonlinear")
            # Over many decades, only a logarithmic scale has honest bands at both ends.
            wide = np.nanmax(logs) - np.nanmin(logs) > MANY_DECADES
            if linear and wide and other > _POOR:  # a power law has a field linear in the loads
                power, its = self._on_log_scale(f"power {name}", logs, "nonlinear")
                candidate, other = (power, its) if its < 0.1 * other else (candidate, other)
            handicap = 1.0 if best.logs is not None else 10.0 if wide else _CLEARLY
            if forced or other < handicap * error:
                best = candidate
                error = other
                forced = False
        return best, error

    def _on_log_scale(self, name: str, logs: np.ndarray, structure: str) -> tuple[Candidate, float]:
        samples = self._samples
        known = np.isfinite(logs)
        data = constant_trend(samples.points.take(known)), logs[known, None]
        kernel = regress.search(self._run, f"log {name}", samples.inputs, *data, [structure])
        return self._solvable(f"law on log {name}", Candidate(logs=logs, log_kernel=kernel))

    def _solvable(self, name: str, candidate: Candidate) -> tuple[Candidate, float]:
        """The candidate tuned at the least stretch that solves, and its error."""
        for stretch in STRETCHES if self._uses_states else STRETCHES[:1]:
            stage = name if stretch == 1 else f"{name} stretched by {stretch:g}"
            tuned = self._tuned(stage, dataclasses.replace(candidate, stretch=stretch))
            if np.isfinite(error := self._error(tuned)):
                break
        return tuned, error

    def _well_posed(self, candidate: Candidate) -> bool:
        """A quick test before the folds, where each solve that fails is slow. Collective."""
        states = self._coarse.states[candidate.states]
        with collective(self._run.comm):
            solver = Solver(self._build(candidate, self._all, 0))
            verdict = is_well_posed(solver, self._query(candidate), states)
        return self._run.comm.bcast(verdict)

    def _with_minor_ports(self, candidate: Candidate) -> Candidate:
        """The candidate, with a scale of its own for each port whose relative error that halves."""
        before = relative_errors(self._held_out(candidate, 0)[0], self._flux)
        linear = self._linear and all(k.structure == "linear" for k in candidate.all_kernels)
        if not (fits := fit_minor(self._run, self._samples, self._flux, before, linear)):
            return candidate
        errors = self._held_out(dataclasses.replace(candidate, minor=tuple(fits)), 0)[0]
        better = relative_errors(errors, self._flux) < before / 2
        return dataclasses.replace(candidate, minor=tuple(f for f in fits if better[f.port]))

    def _weak_ports(self) -> tuple[int, ...]:
        """Terminals whose flux is small, as behind a barrier, weakest first."""
        is_open = [kind != "flux" for kind in self._samples.inputs.ports.values()]
        sizes = port_sizes(self._samples.flux)[is_open]
        weak = [i for i in np.argsort(sizes)[:_MOST_WEAK] if sizes[i] < _WEAK * sizes.max()]
        return tuple(int(len(self._coarse.metric) + i) for i in weak)

    def _tuned(self, name: str, candidate: Candidate) -> Candidate:
        run = self._run
        samples = self._samples
        with collective(run.comm):
            inner = self._inner(candidate, self._all, 0)[0]
        if not self._by_edge:
            # Fields say more about linearity than a few totals do, so their verdict weighs heavily.
            given = samples.inputs, samples.points
            lead = 5.0 if self._linear else regress.LEAD
            kernels = [
                regress.search(run, f"{name} {i}" if i else name, *given, part.weighted, lead=lead)
                for i, part in enumerate(
                    inner.split(list(candidate.weak), len(self._coarse.metric))
                )
            ]
            return dataclasses.replace(candidate, kernels=tuple(kernels))
        if name not in run.checkpoint.stages:
            problem = inner.likelihood(inner.blank(run.options.kernel))
            tuned = [problem.minimise(regress.STEPS, afresh=True), problem.losses]
            run.checkpoint.store(name, run.comm.bcast(tuned))
        kernel, run.history[name] = run.checkpoint.stages[name]
        return dataclasses.replace(candidate, kernels=(kernel,))

    def _inner(self, candidate: Candidate, rows: np.ndarray, steps: int) -> tuple[Inner, Equations]:
        """The law's problem on some solves, and their circuit without a law."""
        samples = self._samples
        coarse = self._coarse
        logarithm = None
        points = samples.points.take(rows)
        query = self._query(candidate).take(rows)
        if candidate.logs is not None and candidate.log_kernel is not None:
            known = rows[np.isfinite(candidate.logs[rows])]
            data = constant_trend(samples.points.take(known)), candidate.logs[known, None]
            kernel = regress.likelihood(candidate.log_kernel, *data).minimise(steps)
            logarithm = regress.regress(self._run.solver, kernel, *data)
        s = scale_at(logarithm, points)
        diffusion = scaled(coarse.diffusion, candidate.diffusion, candidate.varying)
        layout = whitney_layout(
            samples.inputs, len(coarse.metric), port_sizes(samples.flux[rows] / s)
        )
        currents = carried(layout, coarse, query, samples.flux[rows])
        potentials = np.hstack(
            [coarse.states[candidate.states][rows], port_values(layout, query.x)]
        )
        diffusive = (diffusion.laplacian(points) @ potentials[..., None])[..., 0]
        targets = currents / s - diffusive - query.profiles.get("current", 0.0)
        sizes = np.append(np.full(layout.states, layout.size), layout.sizes[layout.free])
        embedding = coarse.embedding.mean(constant_trend(points)) if coarse.embedding else None
        shape = layout.states, len(sizes)
        edges = edge_inputs(self._run.options, samples, *shape, self._linear, candidate.stretch)
        known = Equations(layout, [diffusion, coarse.loads], samples.unit, logarithm=logarithm)
        return Inner(edges, points, potentials, targets, sizes, embedding), known

    def _retuned(self, candidate: Candidate) -> Candidate:
        """A variant of a tuned candidate, with its kernels adjusted to its own targets."""
        steps = regress.STEPS if self._by_edge else regress.RETUNE
        parts = self._inner(candidate, self._all, 0)[0].split(
            list(candidate.weak), len(self._coarse.metric)
        )
        return dataclasses.replace(candidate, kernels=_tune(parts, candidate.kernels, steps))

    def _build(self, candidate: Candidate, rows: np.ndarray, steps: int) -> Equations:
        """The circuit of some solves, after ``steps`` of tuning on them alone."""
        inner, known = self._inner(candidate, rows, steps)
        parts = inner.split(list(candidate.weak), len(self._coarse.metric))
        kernels = _tune(parts, candidate.kernels, steps) if steps else candidate.kernels
        law, *others = (part.solve(self._run.solver, k) for part, k in zip(parts, kernels))
        for other in others:
            assert isinstance(law, InputLaw) and isinstance(other, InputLaw)
            law.regressions += other.regressions
        if isinstance(law, EdgeLaw):
            law.embedding = self._coarse.embedding
        minor = [f.build(self._run, self._samples.points, rows, steps) for f in candidate.minor]
        return dataclasses.replace(known, terms=[*known.terms, law], minor_ports=minor)

    def _query(self, candidate: Candidate) -> Query:
        query = self._coarse.query
        if "current" not in query.profiles:
            return query
        current = candidate.diffusion * query.profiles["current"]
        return Query(query.x, query.profiles | {"current": current})

    def _round_off(self, candidate: Candidate, equations: Equations) -> np.ndarray:
        """The final circuit's misfit on its own solves, over s, as far as round-off explains it.

        Each fit has its own round-off, a nearly constant offset, so the folds cannot tell it.
        """
        rows = regress.subsample(len(self._all), _PROBES)
        layout = equations.layout
        try:
            found = Solver(equations).solve(self._query(candidate).take(rows))
        except ConvergenceError:
            return np.zeros(len(layout.sizes))
        s = scale_at(equations.logarithm, self._samples.points.take(rows))
        errors = (found["results"] - self._flux[rows]) / s
        errors[:, [*layout.prescribed, *(part.port for part in equations.minor_ports)]] = 0
        return np.minimum(np.sqrt(np.mean(errors**2, axis=0)), _MOST_ROUND_OFF * layout.sizes)

    def _held_out(
        self, candidate: Candidate, steps: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each solve's flux errors, standard deviations and state error, from a fit without it.

        They are NaN where the others could not tell, and infinite where the circuit is unhealthy.
        """
        samples = self._samples
        coarse = self._coarse
        query = self._query(candidate)

        def validate(fold: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            kept, held = fold
            equations = self._build(candidate, kept, steps)
            try:
                found = Solver(equations).solve(query.take(held), _validation)
            except ConvergenceError:
                return np.full((len(held), 2 * samples.flux.shape[1] + 1), np.inf)
            errors = found["results"] - self._flux[held]
            errors[:, equations.layout.prescribed] = 0
            miss = found["state"] - coarse.states[-1][held]
            state = np.sqrt(np.abs(((miss @ coarse.metric) * miss).sum(1)))
            if "matrix" in found:
                state[~is_healthy(found)] = np.inf
            table = np.column_stack([errors, found["deviation"], state])
            table[
                ~regress.estimable(samples.points.features[kept], samples.points.features[held])
            ] = np.nan
            return table

        table = np.empty((len(samples.x), 2 * samples.flux.shape[1] + 1))
        for (_, held), part in zip(
            samples.folds, shared_map(self._run.comm, validate, samples.folds)
        ):
            table[held] = part
        errors, deviations = np.split(table[:, :-1], 2, axis=1)
        return errors, deviations, table[:, -1]

    def _error(self, candidate: Candidate) -> float:
        """Mean held-out error of fluxes and states, each relative; a failed solve counts as 1.

        It is infinite if a law of the states fails at all: another stretch will do better.
        """
        if self._uses_states and not self._well_posed(candidate):
            return np.inf
        errors, _, states = self._held_out(candidate, 0)
        if self._uses_states and np.isinf(states).any():
            return np.inf
        flux = self._samples.flux
        checked = ~np.isnan(states)
        weights = 1 / port_sizes(flux)
        sizes = np.linalg.norm(flux * weights, axis=1)
        sizes = np.maximum(sizes, np.quantile(sizes, 0.15) or sizes.max() or 1.0)
        each = np.linalg.norm(errors * weights, axis=1) / sizes + states / self._samples.unit
        if not checked.any() or np.isinf(each[checked]).all():
            return np.inf if checked.any() else 0.0
        return float(np.where(np.isinf(each), 1.0, each)[checked].mean()) + 1e-10
