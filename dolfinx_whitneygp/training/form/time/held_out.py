"""The circuit of a form in time, built from some of the steps, and its runs over the others."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import TruncationInTime
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs.scaled import INTERIOR
from dolfinx_whitneygp.circuit.terms.state_law import StateLaw
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.training.form.galerkin.reduce import Reduced, missed_currents
from dolfinx_whitneygp.training.form.galerkin.span import Modes
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes.calibrate import plain_calibration
from dolfinx_whitneygp.training.solves.steps import STARTS, Steps
from dolfinx_whitneygp.training.time import maps
from dolfinx_whitneygp.training.time.trials import (
    Marched,
    Truth,
    growth_rates,
    law_name,
    search_kernel,
)
from dolfinx_whitneygp.training.validation import Fold, held_out, subsample

_PROBES = 16  # steps at which a learnt law's stability is checked


class Choice(NamedTuple):
    """A way to build the circuit.

    Attributes:
        form: Words that tell this reduced form from the fit's others, in a checkpoint.
        modes: The number of modes a field.
        ridge: That of a learnt law, as in `Scales`; zero for the form alone.
        kernel: That of the law's process, if it has one.
    """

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


class FormRuns:
    """Builds the circuits of one `Reduced`. Only `march` and `kernel` are collective.

    Attributes:
        comm: The ranks.
        steps: The training set.
        reduced: The form on its span.
        history: What its steps start from.
        own_outputs: The names of the outputs that the user gave as numbers. Among the results they
            come after the form's outputs, and before the sources.
        truth: The steps' true results and states.
        variation: The root of the total variance of those states.
        everything: The index of each step.
    """

    def __init__(self, run: Run, steps: Steps, reduced: Reduced) -> None:
        assert reduced.history is not None
        self.comm = run.comm
        self.steps = steps
        self.reduced = reduced
        self.history = reduced.history
        self.own_outputs = [k for k in steps.outputs if k not in reduced.form.facts.outputs]
        declared, sources = np.hsplit(reduced.readings, [-reduced.scalars])
        own = (steps.outputs[name] for name in self.own_outputs)
        results = np.column_stack([declared, *own, sources])
        self.truth = Truth(steps, results, reduced.span.snapshots)
        self.variation = float(np.sqrt(self.truth.states.var(0).sum())) or 1.0
        self.everything = np.arange(len(steps.x))
        self._run = run
        self._by_fold: dict[int, Modes] = {}

    def build(self, choice: Choice, basis: np.ndarray, kept: np.ndarray) -> Equations:
        """The circuit in a basis. Any law is learnt from the steps that are kept."""
        equations = self._form_alone(basis, kept)
        if not choice.ridge:
            return equations
        scales = self._scales(choice)
        pairs = self._missed(equations, basis, kept)
        law = maps.with_process(scales, maps.linear_map(scales, pairs), pairs, choice.kernel)
        return dataclasses.replace(equations, terms=[*equations.terms, StateLaw(law)])

    def march(self, choice: Choice) -> Marched:
        """Each fold's held-out steps, by the circuit of its other steps."""

        def answer(fold: Fold) -> Marched:
            if (key := int(fold.held[0])) not in self._by_fold:
                self._by_fold[key] = self.reduced.span.modes(fold.kept)
            modes = self._by_fold[key]
            basis = modes.basis(choice.modes)
            equations = self.build(choice, basis, fold.kept)
            if choice.ridge and not self._is_stable(equations, basis, fold.kept):
                return self.truth.failure(fold.held[:1])
            trailing = [] if choice.ridge else modes.trailing(choice.modes)
            engine = self._uncalibrated(equations, trailing)
            start = partial(self.history.of, basis=basis)
            marched = self.truth.compare(engine, basis, fold, start, np.zeros(1))
            # The steps' own source is only an estimate.
            marched.errors[:, engine.layout.sources] = 0
            return marched

        return held_out(self.comm, self.steps.folds, answer)

    def kernel(self, choice: Choice, structure: str) -> Kernel:
        """The kernel of a process for what the form misses, beside a choice's linear law."""
        basis = self.reduced.all_modes.basis(choice.modes)

        def pairs() -> maps.Pairs:
            return self._missed(self._form_alone(basis, self.everything), basis, self.everything)

        name = f"{structure} missing term {basis.shape[1]}"
        return search_kernel(self._run, name, self._scales(choice), pairs, structure)

    def misses(self, marched: Marched) -> np.ndarray:
        """The size of the error in each held-out step's field."""
        beyond = self.reduced.span.beyond[marched.rows]
        return np.hypot(np.linalg.norm(marched.misses, axis=1), beyond)

    def _scales(self, choice: Choice) -> maps.Scales:
        return maps.Scales(self.reduced.inputs, self.variation, choice.ridge)

    def _is_stable(self, equations: Equations, basis: np.ndarray, kept: np.ndarray) -> bool:
        """Whether a learnt law leaves no mode that grows much faster than the form's own do.

        An implicit step damps a mode that grows fast enough, so training's steps cannot show one.
        """
        rows = kept[subsample(len(kept), _PROBES)]
        given = {"x": self.steps.x[rows], "state": self.truth.states[rows] @ basis}
        given["history"] = self.history.of(rows, basis)
        terms = [term for term in equations.terms if not isinstance(term, StateLaw)]
        alone = growth_rates(dataclasses.replace(equations, terms=terms), given)
        limit = np.maximum(2 * alone, 1 / self.history.memory)
        return bool(np.all(growth_rates(equations, given) <= limit))

    def _missed(self, equations: Equations, basis: np.ndarray, rows: np.ndarray) -> maps.Pairs:
        """The currents that the form's circuit lacks at some steps."""
        steps = self.steps
        layout = equations.layout
        states = self.truth.states[rows] @ basis
        given = {"x": steps.x[rows], "state": states, "history": self.history.of(rows, basis)}
        given |= {"step": steps.lengths[rows], "rate": 1 / steps.lengths[rows]}
        missed = missed_currents(equations, given, self.truth.results[rows])
        # A splitting's velocity is not quite solenoidal. A law of that would give modes that grow.
        missed[:, : layout.states] @= self.reduced.without_constraints(basis).T
        results = missed[:, layout.states :]
        # What is stored stays the form's, so all that the ports do not carry off is a source.
        results[:, layout.sources] = -results[:, layout.interior]
        u = np.hstack([states, steps.x[rows]])
        return maps.Pairs(u, steps.points.coordinates[rows], missed, layout.states)

    def _form_alone(self, basis: np.ndarray, kept: np.ndarray) -> Equations:
        """The circuit, with a linear fit to the state for each output of the user's own."""
        reduced = self.reduced
        steps = self.steps
        known = reduced.projected(basis)
        equations = reduced.circuit(
            known, reduced.starts(basis, kept[subsample(len(kept), STARTS)])
        )
        if not self.own_outputs:
            return equations
        states = reduced.span.snapshots[kept] @ basis
        w = np.hstack([states, reduced.form.amounts(steps.x[kept])])
        values = np.column_stack([steps.outputs[name][kept] for name in self.own_outputs])
        scale = np.maximum(np.abs(w).max(0), 1e-3)
        rows = np.linalg.lstsq(w / scale, values, rcond=1e-8)[0].T / scale
        layout = equations.layout
        place = layout.sources.start
        sizes = np.insert(layout.sizes, place, np.sqrt(np.mean(values**2, axis=0)) + 1e-300)
        outputs = [*reduced.form.facts.outputs, *self.own_outputs, *[INTERIOR] * layout.components]
        layout = dataclasses.replace(layout, sizes=sizes, outputs=outputs)
        return dataclasses.replace(
            equations, layout=layout, terms=known.with_outputs(place, rows).terms
        )

    def _uncalibrated(self, equations: Equations, trailing: list[int]) -> Engine:
        """The circuit with bands whose factors are 1, so that they give the bare indicator."""
        ones = np.ones(len(equations.layout.sizes) + 1)
        estimator = TruncationInTime(trailing, 1e-9, ones, ones, np.inf, law_error=1.0)
        calibration = plain_calibration(equations.inputs, ones[:-1])
        return Engine(equations, ErrorModel(calibration, estimator, memory=self.history.memory))
