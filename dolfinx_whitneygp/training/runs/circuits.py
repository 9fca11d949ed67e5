"""The circuit of runs alone, built from some of the steps: one `LearntMap` on the fields' modes."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.bands.estimators import MapError
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs.scaled import INTERIOR
from dolfinx_whitneygp.circuit.layout import Layout
from dolfinx_whitneygp.circuit.starts import Starts
from dolfinx_whitneygp.circuit.terms.learnt import LearntMap
from dolfinx_whitneygp.circuit.terms.polynomial import Polynomial
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.parallel import extent, on_root
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes.calibrate import plain_calibration
from dolfinx_whitneygp.training.runs.sources import infer_sources
from dolfinx_whitneygp.training.runs.states import States
from dolfinx_whitneygp.training.solves.steps import STARTS, STATES, Steps
from dolfinx_whitneygp.training.time import maps
from dolfinx_whitneygp.training.time.trials import law_name
from dolfinx_whitneygp.training.validation import CANCELLED, subsample

_ROUND_OFF = 1e-9  # of a field's largest flux
_RESOLVED = 1e-7  # the share of the fields that the modes leave out, for the scheme and the sources
_PROBES = 8  # steps that the size of the currents inside comes from
_RIDGE = 0.3  # a law's ridge over the share that its modes leave out, within these limits
_RIDGE_LIMITS = 1e-9, 1e-3
#: A basis has at most one state for so many steps.
STEPS_PER_STATE = 4


class MapChoice(NamedTuple):
    """The number of states, the law's least ridge, any kernels, and any blank polynomial."""

    states: int
    ridge: float = 0.0
    law: Kernel | None = None
    outputs: Kernel | None = None
    polynomial: Polynomial | None = None

    @property
    def kind(self) -> str:
        """That of its law, as `Surrogate.info` calls it."""
        return "polynomial" if self.polynomial else law_name(self.law)

    @property
    def label(self) -> str:
        """Words that tell it from the other choices, and name its stage in a checkpoint."""
        return f"{self.kind} law on {self.states} states, {law_name(self.outputs)} outputs"


class LearntCircuits:
    """Builds the circuits. Only construction is collective.

    Attributes:
        states: The fields' modes.
        inputs: The inputs, with the interior port.
        fluxes: The columns of all ports among the results.
        groups: Those of each field, which share their units.
        results: Each step's fluxes, the interior port's, and outputs.
        sizes: The size of each of those.
        cancelled: For each of the groups, the size below which its fluxes are round-off.
        shares: Each flux's share of its component's imbalance. Zero if the inputs set it.
        table: The steps in all the modes.
        scheme: How they were stepped.
    """

    def __init__(self, run: Run, steps: Steps) -> None:
        self._steps = steps
        self.states = states = States(steps)
        self.inputs = dataclasses.replace(
            steps.inputs, ports=steps.inputs.ports | {INTERIOR: "outflow"}
        )
        form = steps.form
        count = min(states.enough(_RESOLVED), STATES, len(steps.x) // STEPS_PER_STATE)
        count = max(count, states.components)
        sources = steps.sources
        if form is not None and not form.is_declared:
            sources = on_root(run.comm, lambda: infer_sources(steps, states, count))
        flux = np.column_stack([steps.flux, -sources])
        self.fluxes = slice(flux.shape[1])
        self.groups = [np.arange(flux.shape[1])]
        if form is not None:
            self.groups = form.balance.groups(len(self.inputs.ports))
        self.cancelled = CANCELLED * _inner_currents(steps, len(self.groups))
        self.results = np.column_stack([flux, *steps.outputs.values()])
        self.sizes = np.sqrt(np.mean(self.results**2, axis=0))
        largest = np.ones(flux.shape[1])
        for group in self.groups:
            largest[group] = self.sizes[group].max() or 1.0
        self.sizes[self.fluxes] = np.maximum(self.sizes[self.fluxes], _ROUND_OFF * largest)
        self.sizes[self.sizes == 0] = 1.0
        self._units = largest[: states.components]

        self._prescribed = self._prescribed_fluxes()
        flows = flux - steps.x @ self._prescribed
        shape = len(self.inputs.ports), states.components
        free = ~self._prescribed.any(0).reshape(shape)
        free[-1] = np.abs(flows).max(0).reshape(shape)[-1] > _ROUND_OFF * self._units
        free[-1] |= ~free.any(0)  # some flux must take up a component's imbalance
        weights = free * self.sizes[self.fluxes].reshape(shape) ** 2
        self.shares = (weights / weights.sum(0)).ravel()
        self.table = maps.Table(
            states.values[steps.before],
            states.values[steps.after],
            steps.x,
            steps.lengths,
            flows * free.ravel(),
            -flux.reshape(-1, *shape).sum(1),
            self.results[:, self.fluxes.stop :],
        )
        table = self.table.take(np.arange(len(steps.x)), count)
        self.scheme = on_root(run.comm, lambda: maps.find_scheme(self.scales(count), table))

    def scales(self, count: int, least: float = 0.0) -> maps.Scales:
        """For so many states, with a ridge that hides what those leave out."""
        ridge = max(float(np.clip(_RIDGE * self.states.tail(count), *_RIDGE_LIMITS)), least)
        return maps.Scales(self.inputs, self.states.unit, ridge)

    def build(self, choice: MapChoice, rows: np.ndarray) -> tuple[Engine, np.ndarray]:
        """The circuit of some steps with bands whose factors are 1, and each step's imbalance."""
        scales = self.scales(choice.states)
        table = self.table.take(rows, choice.states)
        damped = self.scales(choice.states, choice.ridge)
        if choice.polynomial:  # its structure is exact, so far less than the basis lacks is noise
            damped = damped._replace(ridge=choice.ridge)
        resolvent = maps.fit_resolvent(damped, table, self.scheme, choice.law, choice.polynomial)
        capacity, rest = maps.fit_capacity(scales, table, resolvent, choice.law, self._units)
        outputs = None
        if self._steps.outputs:
            pairs = maps.output_pairs(scales, table)
            outputs = maps.with_process(
                scales, maps.linear_map(scales, pairs), pairs, choice.outputs
            )
        # The steps that are nearest to rest are the first guesses of a steady state.
        speeds = np.linalg.norm(table.new - table.old, axis=1) / table.lengths
        calm = np.argsort(speeds, kind="stable")[: len(speeds) // 2 + 1]
        calm = calm[subsample(len(calm), STARTS)]
        x = table.x[calm]
        v = table.new[calm]
        t = self.inputs.points(x).coordinates
        starts = Starts(x, t, v, np.linalg.lstsq(t - t.mean(0), v - v.mean(0), rcond=1e-3)[0])
        ones = np.ones(len(self.sizes) + 1)
        term = LearntMap(
            resolvent,
            capacity,
            outputs,
            self._prescribed,
            self.shares,
            localised=capacity.process is not None,
            constants=self.states.units.tolist(),
        )
        layout = Layout(
            self.inputs,
            choice.states,
            self.sizes,
            list(self._steps.outputs),
            self.states.components,
        )
        errors = ErrorModel(
            plain_calibration(self.inputs, self.sizes),
            MapError(ones, ones, 0.0, np.inf),
            memory=maps.memory(resolvent, self._steps.duration),
        )
        return Engine(Equations(layout, [term], scales.unit, starts), errors), rest

    def _prescribed_fluxes(self) -> np.ndarray:
        """The matrix ``(inputs, fluxes)`` that gives the fluxes which the inputs set.

        In a form or a system, a port's entry is just a load.
        """
        steps = self._steps
        inputs = steps.inputs
        prescribed = np.zeros((steps.x.shape[1], self.fluxes.stop))
        if self.states.components == 1:
            prescribed[inputs.source, -1] = -steps.space.complex.volume
        for column, (port, kind) in enumerate(inputs.ports.items()):
            if kind == "flux" and steps.form is None:
                prescribed[inputs.names.index(port), column] = 1
        return prescribed


def _inner_currents(steps: Steps, fields: int) -> np.ndarray:
    """For each field, the largest current inside, or zero if no form tells it. Collective.

    It is the residual at a step's end without what the step stores. In an insulated body these
    currents cancel, and leave no flux and no source that round-off could be compared with.
    """
    form = steps.form
    if form is None or form.scheme is None or not form.terms:
        return np.zeros(fields)
    rows = subsample(len(steps.x), _PROBES)
    columns = steps.columns(rows, at_rest=True).T[..., None]
    sizes = np.abs([*map(form.assembled, columns, steps.rated[rows])]).max(0)
    masks = [form.balance.scalars[group[0]].field.dofs for group in form.balance.groups(1)]
    return extent(steps.space.comm, sizes * masks)[1]
