"""Circuits in time on held-out steps. Each run is simulated whole, from its own true start."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.linalg

from dolfinx_whitneygp.circuit.engine import Engine, Trial
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.solve.solver import Solver, linearisation
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.gp.calibration import HALF_WIDTH
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.parallel import on_root
from dolfinx_whitneygp.program.routine import Rows
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.solves.steps import Steps
from dolfinx_whitneygp.training.time import maps
from dolfinx_whitneygp.training.validation import Fold, stacked

_ALGEBRAIC = 1e8  # times the rate of a step: a faster mode is a constraint's, with round-off
GAIN = 2.0  # on the held-out errors: a user's waveforms are less like the runs than those are
LINEAR = 1e-4  # an error that no process is asked to better
_UNBOUNDED = 10.0  # times its errors, that a circuit which blows up later counts as having
_PLAUSIBLE = 10.0  # times the states' range: a run three times as long gets no further at its pace
_BEYOND = 4000  # steps, at most, that a circuit goes on for after a run's end
_KEPT = 3  # trials in memory: the winner is nearly always among the last few


class Marched(NamedTuple):
    """Held-out steps.

    Attributes:
        rows: Their indices among the `Steps`.
        first: The first step of the stretch that each is in.
        errors: The errors in the results. They are infinite if the stretch has no solution.
        misses: The errors in the state, in all of the runs' modes.
        indicators: The estimated errors of the results, and last of the field, with factors of 1.
        bounded: Whether the state stayed so, where the circuit went on beyond the run's end.
    """

    rows: np.ndarray
    first: np.ndarray
    errors: np.ndarray
    misses: np.ndarray
    indicators: np.ndarray
    bounded: np.ndarray

    @property
    def solved(self) -> bool:
        """Whether every stretch has a solution."""
        return bool(np.isfinite(self.errors).all())

    @property
    def penalty(self) -> float:
        """The factor on its errors in a choice. A true solution may grow without bound too."""
        return 1.0 if self.bounded.all() else _UNBOUNDED

    @property
    def mean_errors(self) -> np.ndarray:
        """The mean size of each result's errors. It is huge, but finite, after a failure."""
        return np.minimum(np.abs(self.errors), 1e100).mean(0)


class Truth(NamedTuple):
    """The steps, each one's results, and its state in all of the runs' modes."""

    steps: Steps
    results: np.ndarray
    states: np.ndarray

    def compare(
        self,
        engine: Engine,
        basis: np.ndarray,
        fold: Fold,
        start: Callable[[np.ndarray], np.ndarray],
        memory: np.ndarray,
    ) -> Marched:
        """A fold's held-out steps, by a circuit in a basis of the modes.

        Args:
            engine: The circuit.
            basis: Its columns.
            fold: The steps.
            start: Gives the histories that some steps start from.
            memory: The band's running means at a run's start.
        """
        tables: list[Marched] = []
        for run in self.steps.runs:
            held = np.flatnonzero(np.isin(run, fold.held))
            if not len(held):
                continue
            rows = run[: held[-1] + 1]
            try:
                trial = self._trial(engine, start(run[:1])[0], memory, rows)
            except ConvergenceError:
                return self.failure(fold.held)
            own = run[held]
            first = np.maximum.accumulate(np.where(np.diff(own, prepend=-2) > 1, own, 0))
            misses = trial.history[held, : basis.shape[1]] @ basis.T - self.states[own]
            bounded = True
            if len(rows) == len(run) and not tables:  # one run of a fold is enough
                bounded = self._stays_bounded(engine, basis, trial.history[-1], memory, run)
            errors = trial.results[held] - self.results[own]
            tables.append(
                Marched(own, first, errors, misses, trial.errors[held], np.full(len(own), bounded))
            )
        return stacked(tables)

    def failure(self, rows: np.ndarray) -> Marched:
        """Steps that have no answer."""
        errors = np.full_like(self.results[rows], np.inf)
        indicators = np.ones((len(rows), errors.shape[1] + 1))
        first = np.full(len(rows), rows[0])
        return Marched(rows, first, errors, -self.states[rows], indicators, rows < 0)

    def _trial(
        self, engine: Engine, history: np.ndarray, memory: np.ndarray, rows: np.ndarray
    ) -> Trial:
        return engine.trial(history, memory, self.steps.x[rows], self.steps.lengths[rows])

    def _stays_bounded(
        self,
        engine: Engine,
        basis: np.ndarray,
        history: np.ndarray,
        memory: np.ndarray,
        run: np.ndarray,
    ) -> bool:
        """Whether the state stays plausible if a run goes on from the history at its end."""
        try:
            later = self._trial(engine, history, memory, there_and_back(run)[len(run) :]).history
        except ConvergenceError:
            return False
        reach = np.linalg.norm(later[:, : basis.shape[1]] - history[: basis.shape[1]], axis=1).max()
        trained = np.linalg.norm(np.ptp(self.states, axis=0)) + engine.equations.unit
        return bool(reach < _PLAUSIBLE * trained)


def there_and_back(run: np.ndarray) -> np.ndarray:
    """A longer run whose inputs do not jump: its steps, then backwards, then forwards again."""
    return np.concatenate([run, run[::-1], run])[: len(run) + _BEYOND]


def growth_rates(equations: Equations, given: Rows) -> np.ndarray:
    """At some steps of a form's circuit, the greatest s with ``det(s M + K) = 0``.

    Newton's matrix is ``M / dt + K``. A mode without a time derivative does not count.
    """
    n = equations.layout.states
    solver = Solver(equations)
    assert equations.storage is not None
    usual = 1 / equations.storage.usual_step
    slow, fast = (
        np.nan_to_num(solver.evaluate(linearisation, given | {"rate": np.array([rate])})["slopes"])
        for rate in (usual, 2 * usual)
    )
    rates = []
    for mass, stiffness in zip((fast - slow)[:, :n], (2 * slow - fast)[:, :n]):
        roots = scipy.linalg.eigvals(-stiffness, mass)
        rates.append(usual * roots[np.abs(roots) < _ALGEBRAIC].real.max(initial=-np.inf))
    return np.array(rates)


def quantile_factors(ratios: np.ndarray) -> np.ndarray:
    """From held-out errors over their indicators: the factors of bands that hold 95% of them."""
    return GAIN / HALF_WIDTH * np.quantile(ratios, 0.95, axis=0)


class Labelled(Protocol):
    """A way to build a circuit."""

    @property
    def label(self) -> str:
        """Words that tell it from all others of its fit."""


SomeChoice = TypeVar("SomeChoice", bound=Labelled)


class Trials(Generic[SomeChoice]):
    """Tries choices. Their errors go into the checkpoint, so a resumed fit tries only the winner.

    All calls are collective.

    Args:
        run: The fit.
        steps: The training set.
        march: Gives a choice's held-out steps.
        measure: Gives a few errors from those.
    """

    def __init__(
        self,
        run: Run,
        steps: Steps,
        march: Callable[[SomeChoice], Marched],
        measure: Callable[[Marched], Sequence[float]],
    ) -> None:
        self._run = run
        self._digest = run.comm.bcast(steps.digest)
        self._march = march
        self._measure = measure
        self._latest: dict[str, Marched] = {}

    def marched(self, choice: SomeChoice) -> Marched:
        """A choice's held-out steps."""
        if choice.label not in self._latest:
            self._latest = dict(list(self._latest.items())[1 - _KEPT :])
            self._latest[choice.label] = self._march(choice)
        return self._latest[choice.label]

    def errors(self, choice: SomeChoice) -> list[float]:
        """What ``measure`` gives of a choice's held-out steps, or what the checkpoint has."""

        def measure() -> np.ndarray:
            return self._run.comm.bcast(np.array(self._measure(self.marched(choice))))

        name = f"errors of {choice.label} ({self._digest})"
        return self._run.checkpoint.remembered(name, measure).tolist()


def search_kernel(
    run: Run, name: str, scales: maps.Scales, pairs: Callable[[], maps.Pairs], structure: str
) -> Kernel:
    """The kernel of a map: from the checkpoint, refined from an earlier model's, or found afresh.

    Collective. ``pairs`` is called on one rank.
    """

    def find() -> list[object]:
        return list(maps.find_kernel(scales, pairs(), structure, _earlier(run, name)))

    found = run.checkpoint.remembered(name, lambda: on_root(run.comm, find))
    run.kernels[name], run.history[name] = found
    return run.kernels[name]


def _earlier(run: Run, name: str) -> Kernel | None:
    """The earlier model's kernel of this stage, whose name may end in another number of states."""
    stage = name.rstrip("0123456789")
    alike = [kernel for key, kernel in run.start.items() if key.rstrip("0123456789") == stage]
    return run.start.get(name, alike[0] if alike else None)


def structures(inputs: Inputs) -> list[str]:
    """The kernels to try, simplest first. A linear one's slopes follow the parameters."""
    varied = any(column < len(inputs.parameters) for column in inputs.varying)
    return ["linear", "nonlinear"] if varied else ["nonlinear"]


def law_name(kernel: Kernel | None) -> str:
    """What `Surrogate.info` calls a map with this kernel."""
    if kernel is None:
        return "linear"
    return "parametric" if kernel.structure == "linear" else "nonlinear"
