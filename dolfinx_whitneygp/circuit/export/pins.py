"""What a subcircuit's pins give the model, and what it does with values that training never saw.

A simulator's Newton steps go anywhere. So unless the model is linear, it sees each pin's value v
through a limiter c(v), which is the identity in the training range and a little beyond. The
currents are ``f(c) + G (v - c)``, where G has the slopes at the ends of the range. That is smooth,
grows only linearly, and balances as f does. Beyond a limiter's start e,

    c(v) = e + w tanh((v - e) / w),

so c stays within its width w of e. At the lower end w is negative.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.terms.diffusion import Diffusion
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.program.tracing import Array, like, replaced

#: How far beyond a range a limiter may start, as shares of that range. The first that will do wins.
_MARGINS = 0.05, 0.02, 0.01, 0.002
#: Where its values end, as a multiple of that margin.
_SOFTNESS = 1.4
#: A margin will do if a port's current keeps this share of its slope up to there.
_KEPT_SLOPE = 0.9
#: The shares of a range over which an end's slope is taken: the first in which it has its due sign.
_INWARD = 0.05, 0.25, 1.0
#: A limited value's node is read within so many widths of e. Any number above 1 clips no solution.
_CLIP = 1.5
_ROUND_OFF = 1e-6  # of a range's width: about what a simulator solves a voltage to


class Limited(NamedTuple):
    """Inputs that have passed the limiters.

    Attributes:
        x: What the model sees.
        entries: The pins' part of that, from `Pins.starts` and in `Pins.units`. A limiter works on
            these, so that what follows it loses no digits to an offset.
        added: What to add to the model's results.
    """

    x: Array
    entries: Array
    added: Array


class Pins:
    """The limiters of a circuit's ports that take an entry.

    Attributes:
        columns: The index among the inputs of each such port.
        forced: Those whose entry is their flux, which is read as the pin's current.
        ignored: The names of the ports that take no entry, whose pins' voltages are not read.
        starts: For each of the ``columns``, its entry at the first probe.
        units: How far each varied; or how far those like it did, if it was fixed.
        ground: The one from which all voltages are measured, or -1. A device that was trained with
            one port grounded, as a diode is, may then float.
    """

    def __init__(self, description: Description) -> None:
        self._description = description
        inputs = description.engine.inputs
        linear = description.engine.coverage.linear
        first = len(inputs.parameters)
        low = description.low
        high = description.high
        self.columns = [
            first + i for i, k in enumerate(inputs.entry_names) if k in description.ports
        ]
        self.forced = [i for i in self.columns if self._is_its_flux(i)]
        self._voltages = [i for i in self.columns if i not in self.forced]
        self._spans = np.ones(len(low))
        for group in filter(None, (self._voltages, self.forced)):
            ends = np.concatenate([low[group], high[group]])
            self._spans[group] = np.ptp(ends) or np.abs(ends).max() or 1.0
        self.starts = description.probes[0, self.columns]
        self.units = np.where(high > low, high - low, self._spans)[self.columns]
        self.ignored = [name for name in description.ports if name not in inputs.entry_names]
        grounded = inputs.reference in self._voltages and inputs.reference not in inputs.varying
        floats = description.equations.term(Diffusion) is not None and not linear
        self.ground = inputs.reference if grounded and floats else -1
        limited = [] if linear else [i for i in self.columns if i != self.ground]
        self._ends = {i: [self._end(i, side) for side in (-1, 1)] for i in limited}

    def limit(self, given: Array) -> Limited:
        """What the model makes of these inputs."""
        x = list(given)
        added = np.zeros(len(self._description.results))
        if self.ground >= 0:
            held = self._description.low[self.ground]
            for i in self._voltages:
                x[i] = held if i == self.ground else given[i] - (given[self.ground] - held)
        entries = []
        for i, start, unit in zip(self.columns, self.starts, self.units):
            entry = unlimited = (x[i] - start) / unit
            for end, width, slopes in self._ends.get(i, ()):
                over = (unlimited - (end - start) / unit) * (unit / width)
                beyond = over > 0
                entry = np.where(beyond, (end - start) / unit + width / unit * np.tanh(over), entry)
                added = added + np.where(beyond, width * (over - np.tanh(over)), 0.0) * slopes
                x[i] = start + unit * entry
            entries.append(entry)
        return Limited(like(x, given), like(entries, given), added)

    def bounds(self) -> list[list[float]]:
        """For each scaled entry, two values that it stays within; none without limiter."""
        return [
            [(end + _CLIP * width - start) / unit for end, width, _ in self._ends.get(i, ())]
            for i, start, unit in zip(self.columns, self.starts, self.units)
        ]

    def settled(self, given: Array) -> Array:
        """The inputs, without the simulator's round-off in a pin that training held."""
        low = self._description.low
        held = [i for i in self.columns if low[i] == self._description.high[i]]
        near = np.abs(given[held] - low[held]) < _ROUND_OFF * self._spans[held]
        return replaced(given, held, np.where(near, low[held], given[held]))

    def _is_its_flux(self, i: int) -> bool:
        """Whether a port's flux equals its entry at all probes, to round-off."""
        description = self._description
        name = description.inputs[i]
        if description.ports[name] != "flux":
            return False
        flux = description.values(description.probes)[:, description.results.index(name)]
        entries = description.probes[:, i]
        return np.allclose(flux, entries, rtol=1e-6, atol=1e-9 * description.layout.size)

    def _beyond(self, i: int, side: int, share: float) -> float:
        """The value that lies a share of its range beyond an end, on the input's own scale."""
        inputs = self._description.engine.inputs
        low, high = inputs.warp(np.array([inputs.low, inputs.high]))[:, i]
        value = (high if side > 0 else low) + side * share * (high - low or self._spans[i])
        for scale in inputs.asinh_scales:
            if scale.column == i:
                return scale.zero + scale.width * np.sinh(value)
        return np.exp(value) if i in inputs.positive else value

    def _end(self, i: int, side: int) -> tuple[float, float, np.ndarray]:
        """A limiter's start e, its width w, and the results' slopes G beyond. ``side`` is -1 or 1.

        A port's current must go on falling as its voltage rises, or Newton's steps find false
        solutions, and no more slowly, or they cycle. So the slopes are the steepest of all probes',
        and the limiter starts before a regression turns over.
        """
        port = self._description.results.index(self._description.inputs[i])
        sign = 1 if i in self.forced else -1
        for inward in _INWARD:
            slopes = self._slopes(i, side, [-inward, 0])[:, 0]
            own = np.nan_to_num(sign * slopes[:, port])
            if own.max() > 0:
                break
        for margin in _MARGINS:
            further = sign * self._slopes(i, side, np.linspace(0, _SOFTNESS * margin, 4))[..., port]
            if (further.T >= _KEPT_SLOPE * own)[:, own > 0].all():
                break
        end = self._beyond(i, side, margin)
        steepest = np.abs(own).argmax()
        slopes = np.nan_to_num(slopes[steepest]) * np.sign(own[steepest])
        return end, self._beyond(i, side, _SOFTNESS * margin) - end, slopes

    def _slopes(self, i: int, side: int, shares: Sequence[float] | np.ndarray) -> np.ndarray:
        """The results' difference quotients by input i, between these shares beyond an end.

        The shape is ``(probes, shares - 1, results)``, with NaN at a probe that has no solution.
        """
        description = self._description
        entries = [self._beyond(i, side, s) for s in shares]
        values = np.full((len(description.probes), len(shares), len(description.results)), np.nan)
        for probe, found in zip(description.probes, values):
            x = np.tile(probe, (len(shares), 1))
            x[:, i] = entries
            with contextlib.suppress(ConvergenceError):
                found[:] = description.values(x)
        return np.diff(values, axis=1) / np.diff(entries)[:, None]
