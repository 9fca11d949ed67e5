"""Size the basis of a form in time, and choose what it must learn, on held-out runs."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.model.storage import Info, Trained
from dolfinx_whitneygp.training.form.closure import OF_LEARNT, Misfit
from dolfinx_whitneygp.training.form.fit import FormFit
from dolfinx_whitneygp.training.form.galerkin.reduce import Reduced
from dolfinx_whitneygp.training.form.time.bands import calibrated, held_out_errors
from dolfinx_whitneygp.training.form.time.held_out import Choice, FormRuns
from dolfinx_whitneygp.training.form.time.reduce import ENOUGH
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.solves.steps import Steps
from dolfinx_whitneygp.training.time.trials import LINEAR, Marched, Trials, structures
from dolfinx_whitneygp.training.validation import CLEARLY, SHRINK, Best, is_as_good

_FEWEST = 4  # modes a field
#: Of the held-out error: a form that errs so at the true steps lacks something. It is small, since
#: that is measured over the band's memory, and in a slow problem it adds up for far longer.
_UNEXPLAINED = 0.01
_TOLERANCE = 1e-6  # of the user's solver: errors below this are no missing term
#: Of the states' size: the modes that a learnt law takes no slopes along, loosest first. Beside a
#: process the first and the third are tried.
_RIDGES = (5e-2, 1e-2, 1e-3, 1e-4)
_POOR = 1e-2  # an error that shows in a plot
#: A step at points costs this power of the modes: a residual the first, and a matrix the second.
_COST = 1.5
_TRADED = 3.0  # times the least error: the most that speed is worth, unless a tolerance says more
_FAILED = 1e10  # an error above this is that of a circuit with no solution
_L2_OF_H1 = 0.1  # about the field's relative error in L2, for a unit of the state's in H1


class TimeFormFit(FormFit[Choice]):
    """Chooses the circuit of a form in time, on held-out runs or stretches of them."""

    def __init__(self, run: Run, steps: Steps, reduced: Reduced) -> None:
        super().__init__(run, reduced)
        self._runs = FormRuns(run, steps, reduced)
        self._trials = Trials(run, steps, self._runs.march, self._measure)
        self._reported: dict[str, Info | None] = {}

    @property
    def error(self) -> float:
        self._run.stage("basis")
        return self._error(self._alone)

    @property
    def negligible(self) -> float:
        return max(_UNEXPLAINED * min(self.error, 1), _TOLERANCE)

    @property
    def least_outside(self) -> np.ndarray:
        errors = np.array(self._trials.errors(self._alone)[1:])
        return OF_LEARNT * np.minimum(errors, np.abs(self._runs.truth.results).max(0))

    def fit(self, least: np.ndarray | float = 0.0) -> Trained:
        best = Best(self._alone, self.error)
        if self.incomplete:
            self._offer_laws(best)
        choice = best.choice
        if self._meets(choice):
            choice = self._smallest_that_meets(choice)
        else:
            choice = self._smallest_as_good(choice)
        marched = self._trials.marched(choice)
        if not marched.solved:
            raise ConvergenceError("its circuit has no solution on held-out runs")
        if choice.ridge:
            least = np.maximum(least, self.least_outside)
        return calibrated(self._runs, choice, marched, least)

    def _smallest_as_good(self, choice: Choice) -> Choice:
        """Shrink the basis while that costs little accuracy, or less than it gains in speed.

        A poor circuit has no accuracy to spare, so a smaller one must then be clearly better.
        """
        best = choice
        while fewer := self._fewer(choice):
            error = self._error(fewer)
            least = self._error(best)
            if least > _POOR:
                will_do = error < CLEARLY * least or least > _FAILED
            else:
                will_do = is_as_good(error, least, ENOUGH) or self._saves_more(fewer, best)
            if not will_do:
                break
            choice = fewer
            best = min(best, fewer, key=self._error)
        return choice

    def _saves_more(self, fewer: Choice, best: Choice) -> bool:
        """Whether a step gets faster by more than its error grows, as it does at a yield front."""
        gain = (best.modes / fewer.modes) ** _COST if self.reduced.known.rules else 1.0
        allowed = min(gain, _TRADED) * self._error(best)
        return self._error(fewer) <= min(allowed, _POOR / _TRADED)

    @cached_property
    def _alone(self) -> Choice:
        words = f"{len(self.reduced.form.terms)} terms"
        words += " at few points" * bool(self.reduced.modes)
        return Choice(words, self.reduced.most_modes)

    def _lacks_a_term(self) -> bool:
        return self.error > ENOUGH and Misfit(self.reduced).size > self.negligible

    def _fewer(self, choice: Choice) -> Choice | None:
        # A kernel suits one size: it has a weight for each feature.
        if choice.modes <= _FEWEST or choice.kernel or self._run.options.partitions:
            return None
        return choice._replace(modes=int(SHRINK * choice.modes))

    def _errors(self, choice: Choice) -> Info | None:
        if choice.label not in self._reported:
            marched = self._trials.marched(choice)
            errors = held_out_errors(self._runs, marched) if marched.solved else None
            self._reported[choice.label] = errors
        return self._reported[choice.label]

    def _offer_laws(self, best: Best[Choice]) -> None:
        """A linear law of the state for what the form misses, and then a process beside it."""
        self._run.stage("learnt law")
        for ridge in _RIDGES:
            choice = self._alone._replace(ridge=ridge)
            best.offer(choice, self._error(choice))
        choice = self._alone._replace(ridge=_RIDGES[0])
        for structure in structures(self.reduced.inputs):
            if best.error > LINEAR:
                kernel = self._runs.kernel(choice, structure)
                for ridge in _RIDGES[::2]:
                    other = choice._replace(ridge=ridge, kernel=kernel)
                    best.offer(other, self._error(other))

    def _error(self, choice: Choice) -> float:
        return self._trials.errors(choice)[0]

    def _measure(self, marched: Marched) -> list[float]:
        """The larger of the fluxes' and the state's mean relative errors; then each result's.

        A flux is measured against its field's largest, since symmetry may leave a component none.
        """
        ports = slice(self._runs.steps.flux.shape[1])
        fluxes = marched.mean_errors[ports] / self.reduced.units[ports]
        worst = max(fluxes.max(initial=0), _L2_OF_H1 * self._runs.misses(marched).mean())
        return [marched.penalty * worst, *marched.mean_errors]
