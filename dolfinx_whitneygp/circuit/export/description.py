"""What every format needs to know of a circuit: its inputs and results, and rows to probe it at."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.solve.solver import linearisation
from dolfinx_whitneygp.circuit.solve.task import SINGULAR
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.program.routine import Found
from dolfinx_whitneygp.program.tracing import Array

_PROBES = 16


class Description:
    """A circuit as other simulators see it.

    Attributes:
        engine: The circuit.
        equations: Its equations.
        layout: Its terminals.
        inputs: The inputs' names: the parameters, the ports' entries, and the source if any.
        low: The least training value of each.
        high: The greatest.
        defaults: What each is if it is left out: zero for the source, else a value in that range.
        ports: The kind of each port, or of each of its components, by name.
        results: The names of those and then of the outputs.
        columns: Their columns among the circuit's values.
        probes: Rows of inputs in the training ranges, with the most central first.
        timed: Whether it steps in time.
        steady: Whether the inputs fix a steady state.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.equations = equations = engine.equations
        self.layout = engine.layout
        inputs = engine.inputs
        self.inputs = inputs.names[: inputs.source + equations.takes_source]
        self.low = inputs.low[: len(self.inputs)]
        self.high = inputs.high[: len(self.inputs)]
        self.columns = [i for i, label in enumerate(equations.labels) if label]
        self.results = [equations.labels[i] for i in self.columns]
        kinds = [kind for name, kind in inputs.ports.items() if name]
        self.ports = dict(zip(self.results, np.repeat(kinds, self.layout.components).tolist()))
        self.probes = self._probes()
        self.defaults = self.probes[0].copy()
        self.defaults[inputs.source :] = 0.0
        self.timed = equations.storage is not None
        self.steady = equations.storage is None or (equations.storage.rests and self._is_regular())
        if not self.timed:  # a law of the states may have no solution in a corner of the ranges
            self.probes = self.probes[[self._solves(probe) for probe in self.probes]]

    def padded(self, x: Array) -> Array:
        """Rows of `inputs` as the circuit takes them: with a zero source if they have none."""
        rest = np.zeros((*x.shape[:-1], len(self.engine.inputs.low) - len(self.inputs)))
        return np.concatenate([x, rest], axis=-1)

    def solve(self, x: np.ndarray) -> Found:
        """The steady solutions at rows of `inputs`, with their `linearisation`."""
        return self.engine.solver.solve(Query(self.padded(x)), linearisation)

    def matrix(self) -> np.ndarray:
        """Newton's matrix at the first probe."""
        return self.solve(self.probes[:1])["slopes"][0, : self.layout.states]

    def values(self, x: np.ndarray) -> np.ndarray:
        """The `results` at such rows."""
        return self.engine.predict(Query(self.padded(x))).band.values[:, self.columns]

    def _solves(self, x: np.ndarray) -> bool:
        try:
            self.solve(x[None])
        except ConvergenceError:
            return False
        return True

    def _is_regular(self) -> bool:
        try:
            return bool(np.linalg.cond(self.matrix()) < SINGULAR)
        except (ValueError, ConvergenceError):
            return False

    def _probes(self) -> np.ndarray:
        """Training solves, where the circuit keeps some; else the ranges' middle, and draws."""
        count = len(self.inputs)
        if (starts := self.equations.starts) is not None:
            order = np.argsort(np.abs(starts.coordinates).sum(1))
            return starts.x[order[np.linspace(0, len(order) - 1, _PROBES).astype(int)], :count]
        drawn = np.random.default_rng(0).random((_PROBES - 1, count))
        shares = np.vstack([np.full(count, 0.5), drawn])
        rows = self.low + shares * (self.high - self.low)
        for i in self.engine.inputs.positive:
            rows[:, i] = self.low[i] * (self.high[i] / self.low[i]) ** shares[:, i]
        return np.clip(rows, self.low, self.high)
