"""Size the form's basis, learn what the form misses, and calibrate: all on held-out solves."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import Estimator, Truncation, growth
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.bands.posterior import result_variance, state_variance
from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.queries import Query
from dolfinx_whitneygp.circuit.solver import Solver, all_currents
from dolfinx_whitneygp.circuit.terms.laws import InputLaw
from dolfinx_whitneygp.coarse.solutions import SolutionBasis, SolutionParts
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.modes import blocks
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.model.storage import Info
from dolfinx_whitneygp.parallel import collective, shared_map, total
from dolfinx_whitneygp.program.routine import Rows
from dolfinx_whitneygp.program.tracing import Array, like
from dolfinx_whitneygp.training import regress
from dolfinx_whitneygp.training.calibrate import MEAN_SIZE, calibrate
from dolfinx_whitneygp.training.form.branches import untaken_branches
from dolfinx_whitneygp.training.form.closure import close
from dolfinx_whitneygp.training.form.forks import with_forks
from dolfinx_whitneygp.training.form.reduce import Reduced, reduce_form
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.samples import Samples

_ALIKE = 1.2  # a smaller basis may have this times the least error
_IDLE = 0.02  # and leave out this share of the held-out error, from the solves that it has
_SOLVED = 1e-11
_CLEARLY = 0.8
_ONE_BY_ONE = 96  # up to so many solves, each is held out alone
_FLOOR = 0.3  # of the typical size of the last modes
_QUADRATURE_NOISE = 1e-6  # errors of a quadrature below this are too rough to learn
_PRECISION = 1e-12
_MOST_UNDERSTATEMENT = 10.0
_ELSEWHERE = 0.02  # of a field: an answer that is off by more may be another solution of the form


class HeldOut(NamedTuple):
    """Each solve, as answered by a circuit built without it. Failures are infinite.

    Attributes:
        states: The state, in the span's coordinates.
        errors: In the readings, and last the size of that in the state.
        learnt: The standard deviations of those that come from the process.
        truncation: The size of the last modes, times the `growth` of each error.
        whole: The same for the state as a whole, in place of its last modes.
    """

    states: np.ndarray
    errors: np.ndarray
    learnt: np.ndarray
    truncation: np.ndarray
    whole: np.ndarray


class FormCircuit(NamedTuple):
    """The result: the circuit, the basis on the mesh, and what `Surrogate.info` says of them."""

    equations: Equations
    errors: ErrorModel
    solutions: SolutionBasis
    info: Info


def _validation(balance: Balance) -> dict[str, Array]:
    """The `Formula` of what validation asks of a solution."""
    variances = np.append(like(result_variance(balance), balance.at.x), state_variance(balance))
    return {"learnt": np.sqrt(variances), "growth": growth(balance)}


def fit_form(run: Run, samples: Samples, form: FineForm) -> FormCircuit:
    """The best circuit of a form. Collective.

    Raises:
        ConvergenceError: With the reason, if there is none.
    """
    if form.facts.unsupported:
        raise ConvergenceError(form.facts.unsupported)
    plain = FormFit(run, samples, form)
    result = (plain.closed() if plain.incomplete else plain).fit()
    fields = [solve.values for solve in samples.solves]
    result.errors.branches = untaken_branches(result.solutions, fields, samples.x)
    result = result._replace(equations=with_forks(run.comm, result.equations))
    result.info["learnt_terms"] = len(result.solutions.form.terms) > len(form.terms)
    return result


class FormFit:
    """Builds and validates the form's circuits. All calls are collective."""

    def __init__(
        self, run: Run, samples: Samples, form: FineForm, reduced: Reduced | None = None
    ) -> None:
        self._run = run
        self._samples = samples
        self._form = form
        self._reduced = reduced or reduce_form(run, samples, form)
        self._all = np.arange(len(samples.x))
        self._modes = self._reduced.span.modes(self._all)
        run.stage("basis")
        counts = self._counts()
        results = self._held_out(counts, None, 0, self._folds())
        #: The number of modes a field, how it does on held-out solves, and that as one error.
        self._count, self._held, self.error = self._best(counts, results)
        self._understatement = self._understated(counts, results)
        own = self._error(self._held_out([counts[-1]], None, 0, [(self._all, self._all)])[0])
        # A quadrature's errors have heavier tails than a basis', and they are all of `own`.
        linear = not self._reduced.known.rules
        self._tails = 1 if linear else 1 + 2 * min(own / self.error, 1)
        #: Whether the form fails to give even the solves that its basis has.
        self.incomplete = own > max(0.2 * self.error, 1e-8 if linear else _QUADRATURE_NOISE)

    def closed(self) -> FormFit:
        """The fit of the form with the terms that it lacks, if that is clearly better."""
        self._run.stage("what the form misses")
        try:
            form = close(self._samples, self._reduced, self._form, max(0.2 * self.error, 1e-8))
            other = self if form is None else FormFit(self._run, self._samples, form)
        except ConvergenceError:
            return self
        return other if other.error < _CLEARLY * self.error else self

    def fit(self) -> FormCircuit:
        """The best circuit.

        Raises:
            ConvergenceError: If many held-out solves have no answer.
        """
        run = self._run
        samples = self._samples
        counts = self._counts()
        count = self._count
        kernel = None
        held = self._held
        untuned = self._held
        if self.incomplete:
            run.stage("process")
            with collective(run.comm):
                basis = self._modes.basis(counts[-1])[0]
                equations = self._build(basis, self._all, None, 0)
                targets = self._missed(equations, basis, self._all) / self._sizes(basis)
            found = regress.search(run, "form", samples.inputs, samples.points, targets)
            counts = counts[::-2][::-1]
            size, others, other = self._best(
                counts, self._held_out(counts, found, 0, samples.folds)
            )
            if other < _CLEARLY * self.error:
                count = size
                kernel = found
                untuned = others
                held = self._held_out([count], kernel, regress.RETUNE, samples.folds)[0]
        solved = np.isfinite(held.errors).all(1)
        if np.mean(np.isinf(held.errors).any(1)) > 0.1 or solved.sum() < 2:
            raise ConvergenceError("its circuit has no solution for many held-out solves")
        with collective(run.comm):
            equations = self._build(self._modes.basis(count)[0], self._all, kernel, 0)
        return self._calibrated(equations, count, kernel, held, untuned, solved)

    def _counts(self) -> list[int]:
        """The numbers of modes a field to try."""
        most = max(self._modes.most, 1)
        asked = self._run.options.partitions
        if asked is not None:
            fits = (n for n in range(most, 0, -1) if self._modes.basis(n)[0].shape[1] <= asked)
            return [next(fits, 1)]
        return sorted({int(np.ceil(most * 0.8**k)) for k in range(8)})

    def _folds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        groups = self._samples.group
        if len(groups) > _ONE_BY_ONE:
            return self._samples.folds
        return [
            (np.flatnonzero(groups != k), np.flatnonzero(groups == k)) for k in np.unique(groups)
        ]

    def _best(self, counts: list[int], results: list[HeldOut]) -> tuple[int, HeldOut, float]:
        errors = np.array([self._error(result) for result in results])
        # Held-out errors are noisy, and more modes seldom hurt. So modes are only dropped where
        # they matter little beside the error, or are clearly the cause of it.
        snapshots = self._reduced.span.snapshots
        norms = self._reduced.norms
        best = len(counts) - 1
        for index in range(best - 1, -1, -1):
            basis = self._modes.basis(counts[index])[0]
            dropped = np.mean(
                np.linalg.norm(snapshots - snapshots @ basis @ basis.T, axis=1) / norms
            )
            missed = np.nanmean(np.minimum(results[index].errors[:, -1] / norms, 1))
            idle = (
                dropped < _IDLE * missed + _SOLVED
                and errors[index] <= _ALIKE * errors.min() + _SOLVED
            )
            best = index if idle or errors[index] < 0.3 * errors[best] else best
        return counts[best], results[best], float(errors[best])

    def _understated(self, counts: list[int], results: list[HeldOut]) -> np.ndarray:
        """By how much chance may have made the held-out errors too small, in each column.

        If a basis has a mode for each solve, and the solves happen to be nearly dependent, each is
        close to the others' span, as a new one is not. The trend of smaller bases shows that.
        """
        factors = np.ones(results[-1].errors.shape[1])
        if len(counts) < 3 or self._count < max(len(self._all) - 1, counts[-1]):
            return factors
        errors = np.abs([result.errors for result in results[-3:]])
        errors = errors[:, np.isfinite(errors).all((0, 2))]
        if not errors.size:
            return factors
        first, second, last = np.log(errors + 1e-300).mean(1)
        reach = (counts[-1] - 1 - counts[-2]) / (counts[-2] - counts[-3])
        gaps = second + reach * (second - first) - last
        rough = np.exp(last[:-1]) > _PRECISION * self._reduced.sizes
        gaps[:-1] = gaps[:-1][rough].mean() if rough.any() else 0.0
        return np.exp(np.clip(gaps, 0, np.log(_MOST_UNDERSTATEMENT)))

    def _error(self, held: HeldOut) -> float:
        """The geometric mean of the state's and the readings' mean relative errors."""
        reduced = self._reduced
        ports = self._reduced.width
        # A system's fluxes are in units of their field's largest.
        units = reduced.units
        sizes = np.abs(reduced.readings[:, :ports] / units).sum(1)
        sizes = np.maximum(sizes, np.quantile(sizes, 0.15) or sizes.max() or 1.0)
        errors = np.abs(held.errors[:, :-1])
        readings = (errors[:, :ports] / units).sum(1) / sizes + (errors / reduced.sizes)[
            :, ports:
        ].sum(1)
        known = ~np.isnan(readings)
        each = (
            np.minimum(e[known], 1).mean() for e in (readings, held.errors[:, -1] / reduced.norms)
        )
        return float(np.sqrt(np.prod([e + _SOLVED for e in each]))) if known.any() else np.inf

    def _sizes(self, basis: np.ndarray) -> np.ndarray:
        return np.append(np.ones(basis.shape[1]), self._reduced.sizes)

    def _missed(self, equations: Equations, basis: np.ndarray, solves: np.ndarray) -> np.ndarray:
        """The currents that the form leaves unexplained at the solves."""
        reduced = self._reduced
        states = reduced.span.snapshots[solves] @ basis
        given = {"x": self._samples.x[solves], "state": states}
        currents = Solver(equations).evaluate(all_currents, given)["currents"]
        wanted = np.hstack([0 * states, -reduced.readings[solves]])
        return np.nan_to_num(wanted - currents, posinf=0, neginf=0)

    def _build(
        self, basis: np.ndarray, solves: np.ndarray, kernel: Kernel | None, steps: int
    ) -> Equations:
        reduced = self._reduced
        equations = reduced.circuit(reduced.projected(basis), reduced.starts(basis, solves))
        if kernel is None:
            return equations
        points = self._samples.points.take(solves)
        targets = self._missed(equations, basis, solves)
        if steps:
            kernel = regress.likelihood(kernel, points, targets / self._sizes(basis)).minimise(
                steps
            )
        law = InputLaw([regress.regress(self._run.solver, kernel, points, targets)], on_graph=False)
        return dataclasses.replace(equations, terms=[*equations.terms, law])

    def _solve(self, solver: Solver, basis: np.ndarray, row: int) -> Rows:
        """A solve's answer on its own branch. Which branch a query takes is judged by the forks."""
        query = Query(self._samples.x[[row]])
        own = self._reduced.span.snapshots[[row]] @ basis
        try:
            found = solver.solve(query, _validation)
        except ConvergenceError:  # the nearest solve's branch may end before this one
            return solver.solve(query, _validation, own)
        miss = np.linalg.norm(found["state"] - own)
        if not self._reduced.known.rules or miss < _ELSEWHERE * self._reduced.norms[row]:
            return found
        try:
            other = solver.solve(query, _validation, own)
        except ConvergenceError:
            return found
        return other if np.linalg.norm(other["state"] - own) < miss / 2 else found

    def _held_out(
        self,
        counts: list[int],
        kernel: Kernel | None,
        steps: int,
        folds: list[tuple[np.ndarray, np.ndarray]],
    ) -> list[HeldOut]:
        samples = self._samples
        reduced = self._reduced
        span = self._reduced.span
        width = len(span.vectors)
        columns = len(reduced.sizes) + 1

        def answer(solver: Solver, basis: np.ndarray, trailing: list[int], row: int) -> np.ndarray:
            try:
                found = {name: rows[0] for name, rows in self._solve(solver, basis, row).items()}
            except ConvergenceError:
                return np.full(width + 4 * columns, np.inf)
            state = basis @ found["state"]
            miss = np.linalg.norm(state - span.snapshots[row])
            errors = np.append(
                found["results"] - reduced.readings[row], np.hypot(miss, span.beyond[row])
            )
            truncation = np.linalg.norm(found["state"][trailing]) * found["growth"]
            whole = np.linalg.norm(found["state"]) * found["growth"]
            return np.concatenate([state, errors, found["learnt"], truncation, whole])

        def validate(fold: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            kept, held = fold
            modes = span.modes(kept)
            table = np.empty((len(counts), len(held), width + 4 * columns))
            for rows, count in zip(table, counts):
                basis, trailing = modes.basis(count)
                solver = Solver(self._build(basis, kept, kernel, steps))
                rows[:] = [answer(solver, basis, trailing, row) for row in held]
            if kernel is not None:
                features = samples.points.features
                table[:, ~regress.estimable(features[kept], features[held])] = np.nan
            return table

        table = np.empty((len(counts), len(samples.x), width + 4 * columns))
        for (_, held), part in zip(folds, shared_map(self._run.comm, validate, folds)):
            table[:, held] = part
        return [HeldOut(*np.hsplit(part, width + columns * np.arange(4))) for part in table]

    def _calibrated(
        self,
        equations: Equations,
        count: int,
        kernel: Kernel | None,
        held: HeldOut,
        untuned: HeldOut,
        solved: np.ndarray,
    ) -> FormCircuit:
        samples = self._samples
        reduced = self._reduced
        basis, trailing = self._modes.basis(count)
        held, untuned = (HeldOut(*(part[solved] for part in each)) for each in (held, untuned))
        deviations = held.learnt
        sizes = np.abs(held.errors)
        estimator = Estimator()
        if kernel is None:
            shares = held.truncation[:, -1] / (held.whole[:, -1] + 1e-300)
            floor = _FLOOR * float(np.median(shares)) or 1.0
            truncation = held.truncation + floor * held.whole
            factors = sizes.sum(0) / np.maximum(truncation.sum(0), 1e-300) / MEAN_SIZE
            deviations = np.hypot(deviations, truncation * factors)
            estimator = Truncation(
                trailing, floor, factors * np.maximum(self._understatement, self._tails)
            )
        before = deviations if kernel is None else untuned.learnt
        given = samples.inputs, samples.points.coordinates[solved], [kernel]
        calibration = calibrate(
            *given, held.errors[:, :-1], deviations[:, :-1], before[:, :-1], pooled=False
        )
        calibration.precision = np.full(len(reduced.sizes), _PRECISION)

        norms, profile = self._on_cells(held.states, np.flatnonzero(solved))
        ratio = norms.sum() / (sizes[:, -1].sum() or 1.0) or samples.unit
        errors = MEAN_SIZE * norms[:, None] / ratio
        parts = SolutionParts(None, calibrate(*given, errors, deviations[:, -1:], before[:, -1:]))
        vectors = np.vstack([basis.T @ reduced.span.vectors, reduced.lifts.trial])
        comm = self._run.comm
        width = reduced.width
        solutions = SolutionBasis(self._form, comm.bcast(parts), vectors, ratio * profile)

        readings = np.abs(reduced.readings[solved])
        scale = samples.moments[solved, 0]
        scale = np.maximum(scale, 0.3 * np.sqrt(np.mean(scale**2)) or samples.unit)
        by_output = sizes[:, width:-1].sum(0) / (readings[:, width:].sum(0) + 1e-300)
        info = {
            "partitions": equations.layout.states,
            "basis": "form",
            "matrices": len(reduced.known.linear.matrices),
            "quadrature_points": sum(len(part.test) for part in reduced.known.rules),
            "law_kernel": "none" if kernel is None else f"{kernel.structure} {kernel.family}",
            "flux_scale": "linear",
            "held_out_field_error": float(np.mean(norms / scale)),
            "held_out_flux_error": reduced.flux_error(sizes, readings),
            "held_out_output_error": {
                k: e for k, e in zip(reduced.outputs, by_output.tolist()) if k
            },
        }
        # Ranks on unlike nodes could differ in the last digit; all must give one answer.
        return FormCircuit(
            comm.bcast(equations),
            comm.bcast(ErrorModel(calibration, estimator)),
            solutions,
            comm.bcast(info),
        )

    def _on_cells(self, states: np.ndarray, solves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The held-out errors' root mean squares, and where in the domain they lie."""
        samples = self._samples
        reduced = self._reduced
        form = self._form
        means = np.vstack([reduced.span.vectors, reduced.lifts.trial]) @ form.averages.T
        w = np.hstack([states, form.amounts(samples.x[solves])])
        fields = [samples.solves[i].u for i in solves]
        count = reduced.scalars
        # In a system each field is measured against its own variation.
        units = form.scales(fields)[1] if form.is_system else np.ones(1)
        volumes = form.space.volumes / form.space.complex.volume
        weights = np.outer(units**-2, volumes).ravel()
        squares = np.zeros(len(w))
        profile = np.zeros(len(weights))
        for cells, block in blocks(fields):
            squares += (w @ means[:, cells] - block) ** 2 @ weights[cells]
        squares = total(self._run.comm, squares)
        for cells, block in blocks(fields):
            profile[cells] = 1 / (squares + 1e-300) @ (w @ means[:, cells] - block) ** 2 / len(w)
        table = profile.reshape(count, len(volumes))
        mean = np.maximum(total(self._run.comm, table @ volumes), 1e-6 * units**2)
        return np.sqrt(squares), np.sqrt(0.9 * table + 0.1 * mean[:, None]).ravel()
