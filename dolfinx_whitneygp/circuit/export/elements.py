"""The elements of a subcircuit, which solve ``residual(v, dv/dt, x, dx/dt) = 0``.

Each entry of the state v, and each pin's entry of x, is a node. Its voltage z is measured from a
solution of training, in units of how far training varied it. What changes in time is the charge on
a capacitor, which a second node's voltage r feeds:

    C dz/dt = g r,      residual(z, r) = 0.

The first is the current law of z's node, and the second that of r's. So the simulator integrates
charges and controls their error, and at the operating point r is zero. In a steady model there is
no r, and the residual flows into z's node.

Much of the rest helps the simulator's Newton method to stop. A circuit is *rough* if it has a
Gaussian process of the state, whose large summands cancel and leave much round-off.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.export.dialect import added, bounded, number
from dolfinx_whitneygp.circuit.export.motion import Uniform
from dolfinx_whitneygp.circuit.export.netlist import Netlist, size
from dolfinx_whitneygp.circuit.export.pins import Pins
from dolfinx_whitneygp.circuit.export.scalars import Scalar
from dolfinx_whitneygp.circuit.export.system import PACE, PRECHARGE, System

#: Ohms. Simulators want a path to ground from each node; this one carries no more than round-off.
_OPEN = 1e15
#: The resistance of a node that must hold its voltage whatever ``rshunt`` is. It divides exactly.
_STIFF = 2.0**-20
#: A pin's current is rounded by adding and removing a large one, its grain: see `_rounded`. That
#: is so many times the size of its summands, so its last digit is above their round-off;
_GRAIN_OF_SUMMANDS = 32.0
#: or so many times in a rough circuit, whose rates are rough too;
_GRAIN_IF_ROUGH = 128.0
#: and at least so many times the flux: at rest, and in time, where short steps magnify round-off.
_GRAIN_AT_REST = 2.0**14
_GRAIN_IN_TIME = 2.0**20
#: The currents' sum is rounded more coarsely, because the others' roundings move a floating pin.
#: Not so in a rough circuit: its many summands reach the pin one by one, and each would be rounded.
_GRAIN_OF_TOTAL = 16.0
_ABSTOL = 1e-12  # amperes: the simulators' default, to which a current must repeat
#: The leak from a pin whose voltage is ignored, so that it may be left open: the share of the
#: fluxes' size that it takes at the greatest voltage of training.
_LEAK = 1e-12
#: Amperes for a unit of an entry, at least. A pivot must be 1e-3 of the 1 A that the entry reads.
_ANCHOR = 0.02
#: The time constant of a pin's capacitor, as a share of `System.time`. With none, the trapezoidal
#: rule would ring for ever behind a voltage source. A longer one outlasts the first, damped step
#: after a corner, and rings too.
_LAG = 3e-10
#: Likewise, that of a capacitor that watches a current.
_WATCH_LAG = 3e-8
#: The share of the fluxes' size down to which a step's error in a current is relative to it.
_WATCHED = 0.01
#: Bounds a current over that share in Newton's iterates. An overflow would end the run for good.
_WILD = "1e30"


class Words(NamedTuple):
    """A subcircuit's names.

    Attributes:
        parameters: The word of each input that is a parameter, by its index.
        initial: Those of the parameters that give each component's value at a start with ``uic``.
        results: The node of each result.
    """

    parameters: dict[int, str]
    initial: list[str]
    results: list[str]


class _Charge(NamedTuple):
    """A capacitor's node, the node that feeds it, and its voltage from ``[1, initial values]``."""

    node: str
    rate: str
    initial: np.ndarray


class Elements:
    """A subcircuit's body.

    Args:
        description: The circuit.
        pins: Its pins.
        uniform: The start with ``uic``, in a model in time.
        words: Its names.

    Attributes:
        lines: Its elements.
    """

    def __init__(
        self, description: Description, pins: Pins, uniform: Uniform | None, words: Words
    ) -> None:
        self._description = description
        self._pins = pins
        self._words = words
        self._rough = description.equations.rough
        self._system = system = System(description, pins, list(words.parameters))
        self._nodes = dict(zip(description.results, words.results))
        groups = self._balances()
        ports = len(description.ports)
        roots = [
            *(scalar for group in groups for scalar in group.values()),
            *system.results[ports:],
            system.outside,
            *system.residuals,
            *(system.limited[j] for j in system.entry_rates),
        ]
        ends = pins.bounds()
        bounds = {scalar: pair for scalar, pair in zip(system.limited, ends) if pair}
        self._netlist = netlist = Netlist(system.scalars.all, roots, bounds)

        for scalar, word in zip(system.parameters, words.parameters.values()):
            netlist.parameter(scalar, word)
        self._read_pins()
        self._inner: dict[Scalar, str] = {}
        for scalar in [*system.states, *system.rates, *system.entry_rates.values()]:
            self._inner[scalar] = netlist.node(_OPEN)
            netlist.read(scalar, self._inner[scalar])
        netlist.share()
        for entry in system.entries:
            self._eliminate_late(netlist.name(entry))
        self._inject_residuals()
        if uniform is not None:
            self._store(self._charges(uniform))
        for group in groups:
            self._inject_pins(group)
        outputs = zip(words.results[ports:], system.results[ports:])
        for node, scalar in [*outputs, ("outside", system.outside)]:
            netlist.element("R", f"{node} 0 1")
            netlist.couple(node, *self._scaled(scalar))
        self.lines = netlist.lines

    def _balances(self) -> list[dict[str, Scalar]]:
        """For each component, the currents by pin. The largest is first, and has their sum instead.

        What cancels in that sum then does so exactly, and so do the roundings of the others.
        """
        description = self._description
        forced = [description.inputs[i] for i in self._pins.forced]
        fluxes = dict(zip(description.ports, self._system.results))
        groups = []
        for component in range(description.layout.components):
            names = list(fluxes)[component :: description.layout.components]
            names = [name for name in names if name not in forced]
            names.sort(key=lambda name: -_typical(fluxes[name].values))
            if names:
                total = self._system.scalars.sum((fluxes[name], 1.0) for name in names)
                groups.append({name: fluxes[name] for name in names} | {names[0]: total})
        return groups

    def _read_pins(self) -> None:
        """Give each entry a node, which reads its pin's voltage or current."""
        description = self._description
        netlist = self._netlist
        pins = self._pins
        entries = self._system.entries
        for scalar, i, first, unit in zip(entries, pins.columns, pins.starts, pins.units):
            pin = self._nodes[description.inputs[i]]
            if i in pins.forced:  # a gyrator: a source of 0 V would read all m instances' current
                node = netlist.node(_OPEN)
                netlist.couple(node, pin, 1.0)
                netlist.couple(pin, node, unit)
                netlist.feed(pin, number(first))
            else:
                node = netlist.node()
                netlist.couple(node, pin, 1 / unit)
                netlist.feed(node, number(-first / unit))
                if self._rough:
                    self._anchor(pin, node, first, unit)
            netlist.read(scalar, node)
        volts = size(description.probes[:, [i for i in pins.columns if i not in pins.forced]])
        for name in pins.ignored:
            ohms = volts / (_LEAK * description.layout.size)
            netlist.element("R", f"{self._nodes[name]} 0 {ohms!r}")

    def _anchor(self, pin: str, node: str, first: float, unit: float) -> None:
        """Give a pin a conductance to ground, and its current back from the pin's entry.

        The simulator then has a pivot for the pin whatever its load. See `_eliminate_late`.
        """
        amperes = max(self._description.layout.size, _ANCHOR)
        self._netlist.element("R", f"{pin} 0 {float(unit / amperes)!r}")
        self._netlist.couple(pin, node, amperes)
        self._netlist.feed(pin, number(first * amperes / unit))

    def _eliminate_late(self, node: str) -> None:
        """In a rough circuit, let a node read every nonlinear one with a gain of zero.

        A sparse solver eliminates short rows first. If an entry's went early, its pin's offset
        would enter each term of the law, whose sum magnifies their round-off. If that of a rounded
        current went before its pin's, it would not be rounded.
        """
        if self._rough:
            self._netlist.lengthen(node)

    def _inject_residuals(self) -> None:
        """Drive each residual into its rate's node, or at rest its state's, at about 1 S."""
        system = self._system
        least = self._description.equations.unit * size(self._description.matrix())
        for unknown, scalar in zip(system.rates or system.states, system.residuals):
            unit = self._netlist.unit(scalar, least)
            self._netlist.inject(self._inner[unknown], scalar, -1 / unit)

    def _charges(self, uniform: Uniform) -> list[_Charge]:
        """Those of the state, and of a copy of each entry whose rate counts."""
        system = self._system
        netlist = self._netlist
        one = np.eye(1, len(uniform.states))[0]
        charges = []
        for state, rate, start, first in zip(
            system.states, system.rates, uniform.states.T, system.reference
        ):
            initial = (start - first * one) / self._description.equations.unit
            charges.append(_Charge(self._inner[state], self._inner[rate], initial))
        for j, rate in system.entry_rates.items():
            column = self._pins.columns[j]
            unit = self._pins.units[j]
            first = self._pins.starts[j] - PRECHARGE * unit
            copy = netlist.node(_OPEN)
            netlist.inject(self._inner[rate], system.limited[j], 1.0, -PRECHARGE)
            netlist.couple(self._inner[rate], copy, -1.0)
            netlist.element("R", f"{self._inner[rate]} 0 {PACE / _LAG!r}")
            initial = (uniform.inputs[:, column] - first * one) / unit
            charges.append(_Charge(copy, self._inner[rate], initial))
        return charges

    def _store(self, charges: list[_Charge]) -> None:
        """Write the capacitors, with their voltages at a start with ``uic``."""
        netlist = self._netlist
        for node, rate, (constant, *slopes) in charges:
            by_value = [f"{number(a)}*{word}" for a, word in zip(slopes, self._words.initial)]
            volts = added([number(constant), *by_value])
            netlist.couple(node, rate, 1 / PACE)
            netlist.element("C", f"{node} 0 {self._system.time!r} IC={{{volts}}}")

    def _inject_pins(self, group: dict[str, Scalar]) -> None:
        """Send the currents' sum from ground to the first pin, and from there each other's own."""
        first, *others = group
        grains = {name: self._grain(name, scalar) for name, scalar in group.items()}
        if self._system.rates:
            coarser = 1.0 if self._rough else _GRAIN_OF_TOTAL
            grains[first] = coarser * max(grains.values())
        self._rounded("0", self._nodes[first], group[first], grains[first])
        for name in others:
            self._rounded(self._nodes[first], self._nodes[name], group[name], grains[name])

    def _grain(self, name: str, scalar: Scalar) -> float:
        """A current whose last digit is coarser than the round-off of a pin's scalar."""
        least = _GRAIN_IN_TIME if self._system.rates else _GRAIN_AT_REST
        flux = self._system.results[self._description.results.index(name)]
        summands = sum(np.abs(weight * part.values) for part, weight in scalar.summands())
        factor = _GRAIN_IF_ROUGH if self._rough else _GRAIN_OF_SUMMANDS
        if self._rough and np.finfo(float).eps * _typical(summands) < _ABSTOL:
            factor = 0.0  # rounding would only lift its round-off above what the simulator ignores
        return max(factor * _typical(summands), least * _typical(flux.values))

    def _watch(self, node: str, unit: float) -> None:
        """Put the size of a pin's current on a capacitor, which is never empty.

        The simulator controls the error of charges only. A fast mode has little charge but much
        current, and would otherwise ring unseen under the trapezoidal rule.
        """
        netlist = self._netlist
        gain = unit / (_WATCHED * self._description.layout.size)
        share = bounded(f"{number(gain)}*v({node})", _WILD)
        volts = f"{number(_WATCHED)}*sqrt(1+abs(1+{share})**2)"
        watch = netlist.node(_WATCH_LAG)
        netlist.feed(watch, f"{number(1 / _WATCH_LAG)}*{volts}")
        netlist.element("C", f"{watch} 0 {self._system.time!r}")

    def _rounded(self, source: str, pin: str, scalar: Scalar, large: float) -> None:
        """Send a scalar from one node to another, rounded by adding and removing a large current.

        Newton's method stops once each voltage source's current repeats to 0.1% or 1 pA. At rest a
        flux is its round-off, which in most units is more, and differs in each iteration. Rounded
        to coarser steps than that, it repeats.
        """
        netlist = self._netlist
        large = _power_of_two(large)
        node, unit = self._scaled(scalar)
        if self._system.rates:
            self._watch(node, unit)
        amperes = _power_of_two(max(size(scalar.values), large / _GRAIN_IN_TIME))
        raised = netlist.node(_STIFF)
        self._eliminate_late(raised)
        netlist.couple(raised, node, unit / amperes / _STIFF)
        netlist.feed(raised, number(large / amperes / _STIFF))
        netlist.couple(pin, raised, amperes, source)
        netlist.feed(pin, number(-large), source)

    def _scaled(self, scalar: Scalar) -> tuple[str, float]:
        """A new node, and the unit in which its voltage is a scalar."""
        node = self._netlist.node()
        unit = self._netlist.unit(scalar, size(scalar.values))
        self._netlist.inject(node, scalar, 1 / unit)
        return node, unit


def _typical(values: np.ndarray | float) -> float:
    """The median size. Where a flux spans decades, the largest says nothing of the small ones."""
    return float(np.median(np.nan_to_num(np.abs(values), posinf=0)))


def _power_of_two(value: float) -> float:
    """The least one that is no less than a positive value; zero for zero."""
    return value and 2.0 ** math.ceil(math.log2(value))
