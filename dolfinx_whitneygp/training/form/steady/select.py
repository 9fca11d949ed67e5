"""Size a steady form's basis, and say whether a process must learn what the form misses."""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.coarse.solutions import SolutionBasis
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.model.maps.modes import FormModes
from dolfinx_whitneygp.model.storage import FitResults, Info, Trained
from dolfinx_whitneygp.parallel import collective, on_root
from dolfinx_whitneygp.training.form.branches import untaken_branches
from dolfinx_whitneygp.training.form.closure import OF_LEARNT
from dolfinx_whitneygp.training.form.fit import FormFit
from dolfinx_whitneygp.training.form.forks import with_forks
from dolfinx_whitneygp.training.form.galerkin.reduce import Reduced
from dolfinx_whitneygp.training.form.steady.bands import (
    field_basis,
    field_error,
    process_bands,
    residual_bands,
)
from dolfinx_whitneygp.training.form.steady.held_out import FormCircuits, HeldOut
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes import regress
from dolfinx_whitneygp.training.solves.samples import Samples, floored
from dolfinx_whitneygp.training.validation import (
    SHRINK,
    Best,
    Fold,
    folds_of,
    is_as_good,
    reported_errors,
)

_SOLVED = 1e-11  # a relative error that is round-off
_IDLE = 0.02  # of the held-out error: modes that hold less of the solves are idle, and are dropped
_HARMFUL = 0.3  # the margin by which fewer modes must win, if the dropped ones are not idle
_WORSE = 1.5  # times the least error, from which no smaller basis is tried
_SOUND = 1e-2  # an error below which only idle modes are tried for dropping
_SIZES = 8  # of the basis that are tried, at most
_ONE_BY_ONE = 96  # up to so many solves, each is held out alone
_UNEXPLAINED = 0.2  # of the held-out error: a form that errs so at its own solves lacks something
_TOLERANCE = 1e-8  # of the user's solver: errors below this are no missing term
_QUADRATURE_NOISE = 1e-6  # errors of a quadrature below this are too rough to learn
_MOST_FAILURES = 0.1  # share of the held-out solves


class _Choice(NamedTuple):
    """The number of modes a field, any kernel, and the held-out answers with those."""

    modes: int
    kernel: Kernel | None
    held: HeldOut


class SteadyFormFit(FormFit[_Choice]):
    """Chooses the circuit of a steady form, on held-out solves."""

    def __init__(self, run: Run, samples: Samples, reduced: Reduced) -> None:
        super().__init__(run, reduced)
        self._samples = samples
        self._circuits = FormCircuits(run, samples, reduced)
        self._all = np.arange(len(samples.x))
        self._modes = reduced.all_modes
        self._choices: dict[tuple[int, int], _Choice] = {}
        self._retunings: dict[tuple[int, int], HeldOut] = {}

    @property
    def error(self) -> float:
        return self._plain.error

    @property
    def negligible(self) -> float:
        return max(_UNEXPLAINED * self.error, _TOLERANCE)

    @property
    def least_outside(self) -> np.ndarray:
        errors = np.abs(self._plain.choice.held.errors)
        return OF_LEARNT * np.minimum(errors, np.abs(self.reduced.readings).max(0)).mean(0)

    def fit(self, least: np.ndarray | float = 0.0) -> Trained:
        best = Best(self._plain.choice, self.error)
        if self.incomplete:
            learnt = self._with_process("form")
            best.offer(learnt.choice, learnt.error)
        equations, errors, solutions, info = self._calibrated(best.choice)
        errors.calibration.typical = np.maximum(errors.calibration.typical, least)
        x = self._samples.x
        errors.branches = untaken_branches(
            solutions, partial(self._samples.columns, np.arange(len(x))), x
        )
        circuit = Circuit(with_forks(self._run.comm, equations), errors)
        return Trained(circuit, FormModes(solutions), FitResults(info))

    def fit_law(self) -> Trained:
        """The best model with a process, where the known terms are not the user's."""
        choice = self._with_process("components").choice
        equations, errors, solutions, info = self._calibrated(choice)
        return Trained(Circuit(equations, errors), FormModes(solutions), FitResults(info))

    @property
    def _alone(self) -> _Choice:
        return self._plain.choice

    def _lacks_a_term(self) -> bool:
        """Whether it misses even the solves that its basis has."""
        noise = _QUADRATURE_NOISE if self.reduced.known.rules else 0.0
        return self._error(self._at_own_solves(self._counts[-1])) > max(self.negligible, noise)

    @cached_property
    def _counts(self) -> list[int]:
        """The numbers of modes a field to try, rising."""
        asked = self._run.options.partitions
        if asked is not None:
            return [self._modes.within(asked)]
        most = self.reduced.most_modes
        return sorted({int(np.ceil(most * SHRINK**k)) for k in range(_SIZES)})

    @cached_property
    def _plain(self) -> Best[_Choice]:
        """The best size for the form alone."""
        self._run.stage("basis")
        return self._sized(self._counts, None)

    def _with_process(self, name: str) -> Best[_Choice]:
        """The best of every other size, with a process whose kernel is searched under a name."""
        run = self._run
        samples = self._samples
        run.stage("process")
        with collective(run.comm):
            targets = self._circuits.targets(self._modes.basis(self._counts[-1]))
        kernel = regress.search(run, name, samples.inputs, samples.points, targets)
        return self._sized(self._counts[::-2][::-1], kernel)

    def _tried(self, modes: int, kernel: Kernel | None) -> _Choice:
        key = modes, id(kernel)
        if key not in self._choices:
            groups = self._samples.group
            one_by_one = kernel is None and len(groups) <= _ONE_BY_ONE
            folds = folds_of(groups) if one_by_one else self._samples.folds
            held = self._circuits.validate(folds, modes, kernel)
            self._choices[key] = _Choice(modes, kernel, held)
        return self._choices[key]

    def _sized(self, counts: list[int], kernel: Kernel | None) -> Best[_Choice]:
        """The best of some rising sizes. They are tried from the largest, while one could win.

        Held-out errors are noisy, and more modes seldom hurt. So modes are only dropped where
        they matter little beside the error, or are clearly the cause of it.
        """
        tried: list[Best[_Choice]] = []
        least = np.inf
        for modes in reversed(counts):
            if least < _SOUND:
                expected = _WORSE * tried[-1].choice.held.misses
                if not self._drops_little(modes, expected):
                    break
            choice = self._tried(modes, kernel)
            tried.append(Best(choice, self._error(choice.held)))
            least = min(least, tried[-1].error)
            if tried[-1].error > _WORSE * least:
                break
        best = tried[0]
        for fewer in tried[1:]:
            is_idle = self._drops_little(fewer.choice.modes, fewer.choice.held.misses)
            if is_idle and is_as_good(fewer.error, least, _SOLVED):
                best = fewer
            else:
                best.offer(fewer.choice, fewer.error, _HARMFUL)
        return best

    def _fewer(self, choice: _Choice) -> _Choice | None:
        modes = min(round(SHRINK * choice.modes), choice.modes - 1)
        if not modes or self._run.options.partitions:
            return None
        return self._tried(modes, choice.kernel)

    def _errors(self, choice: _Choice) -> Info | None:
        held = self._retuned(choice)
        if np.isinf(held.errors).any() or len(rows := _answered(held)) < 2:
            return None
        return self._reported(rows, held.take(rows))

    def _retuned(self, choice: _Choice) -> HeldOut:
        """The held-out answers, with any kernel tuned again without each fold."""
        if choice.kernel is None:
            return choice.held
        if (key := (choice.modes, id(choice.kernel))) not in self._retunings:
            self._retunings[key] = self._circuits.validate(
                self._samples.folds, choice.modes, choice.kernel, regress.RETUNE
            )
        return self._retunings[key]

    def _reported(self, rows: np.ndarray, held: HeldOut) -> Info:
        """The errors of the held-out answers to these rows."""
        reduced = self.reduced
        sizes = np.abs(reduced.readings[rows])
        shares = np.abs(held.errors).sum(0) / (sizes.sum(0) + 1e-300)
        field = field_error(self._samples, reduced, rows, held)
        outputs = zip(reduced.outputs, shares[reduced.width :])
        errors = reported_errors(field, reduced.flux_error(held.errors, sizes), outputs)
        return self._run.comm.bcast(errors)

    def _drops_little(self, modes: int, misses: np.ndarray) -> bool:
        """Whether so many modes leave out little of the solves, beside held-out errors."""
        snapshots = self.reduced.span.snapshots
        norms = self.reduced.norms
        basis = self._modes.basis(modes)
        dropped = np.linalg.norm(snapshots - snapshots @ basis @ basis.T, axis=1) / norms
        missed = np.nanmean(np.minimum(misses / norms, 1))
        return self._run.comm.bcast(bool(dropped.mean() < _IDLE * missed + _SOLVED))

    def _at_own_solves(self, modes: int) -> HeldOut:
        """The answers of the form's circuit to the solves that its basis is made of."""
        return self._circuits.validate([Fold(self._all, self._all)], modes)

    def _error(self, held: HeldOut) -> float:
        """The geometric mean of the state's and the results' mean relative errors."""
        reduced = self.reduced
        ports = slice(reduced.width)
        outputs = slice(reduced.width, None)
        errors = np.abs(held.errors)
        # A system's fluxes are in units of their field's largest.
        sizes = floored(np.abs(reduced.readings[:, ports] / reduced.units).sum(1))
        results = (errors[:, ports] / reduced.units).sum(1) / sizes
        results += (errors / reduced.sizes)[:, outputs].sum(1)
        if errors.shape[1] == reduced.scalars:  # there is no port and no output
            results += held.misses / reduced.norms
        known = ~np.isnan(results)
        if not known.any():
            return np.inf
        means = [np.minimum(e[known], 1).mean() for e in (results, held.misses / reduced.norms)]
        return float(np.sqrt(np.prod(np.add(means, _SOLVED))))

    def _calibrated(self, choice: _Choice) -> tuple[Equations, ErrorModel, SolutionBasis, Info]:
        """The parts of a choice's model, from all solves, on as few modes as a tolerance allows."""
        run = self._run
        samples = self._samples
        reduced = self.reduced
        if self._meets(choice):
            choice = self._smallest_that_meets(choice)
        kernel = choice.kernel
        held = self._retuned(choice)
        rows = _answered(held)
        if np.mean(np.isinf(held.errors).any(1)) > _MOST_FAILURES or len(rows) < 2:
            raise ConvergenceError("its circuit has no solution for many held-out solves")
        held = held.take(rows)
        basis = reduced.shared_basis(choice.modes)
        # Ranks on unlike nodes could differ in the last digit; all must give one answer.
        equations = on_root(run.comm, lambda: self._circuits.build(basis, self._all, kernel))

        run.stage("bands")
        if kernel is None:
            own = self._at_own_solves(choice.modes)
            bands = residual_bands(run, samples, reduced, equations, basis, rows, held, own)
        else:
            bands = process_bands(samples, kernel, rows, held, choice.held.take(rows))
        solutions = field_basis(samples, reduced, basis, kernel, rows, held, bands)
        law = "none" if kernel is None else f"{kernel.structure} {kernel.family}"
        info = reduced.info(equations.layout) | {"law_kernel": law} | self._reported(rows, held)
        return equations, run.comm.bcast(bands.model), solutions, run.comm.bcast(info)


def _answered(held: HeldOut) -> np.ndarray:
    """The solves that have a held-out answer."""
    return np.flatnonzero(np.isfinite(held.misses) & np.isfinite(held.errors).all(1))
