"""Scalar expressions as the elements of a subcircuit.

A value that several elements read gets a node of its own, with a resistor to ground, or a
``.param`` if it is fixed. The node's voltage is the value's departure from that at the first probe,
in a unit that follows how far it varies. So the simulator's start, zero everywhere, is a solution
from training, and its tolerances mean the same in any units.

All currents are those of R, C and G elements, which an instance's multiplier ``m`` scales alike.
Inner conductances are near 1 S, beside which the simulator's ``gmin`` and ``rshunt`` are nothing.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.export.dialect import added, formula, number, repeats
from dolfinx_whitneygp.circuit.export.scalars import Scalar

_COPIES = 24  # of an expression, beyond which it gets a node
_SUMMANDS = 400  # likewise, in all copies of a sum
_DEPTH = 30  # of an expression
#: The greatest transconductance into a node of 1 S. The simulator takes no pivot below 1e-3 of its
#: column, and without those on the diagonal a process's matrix fills in.
_GAIN = 100.0
#: A shared value's unit, over how far it varies. A minor mode has the round-off of the whole state,
#: and in a finer unit that would keep Newton's method from stopping.
_COARSE = 100.0
_STEADY = 1e-6  # of a value: what varies by less may vary by round-off alone


class _Node(NamedTuple):
    """A scalar is ``start + unit * v(name)``."""

    name: str
    start: float
    unit: float


def size(values: np.ndarray) -> float:
    """A power of ten near the largest of some values, or 1."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    return float(f"1e{round(math.log10(largest))}") if largest > 1e-100 else 1.0


class Netlist:
    """The elements that drive currents into nodes.

    Args:
        scalars: All scalars, each after its parts.
        roots: Those that will be driven into nodes.
        bounds: A scalar that has two gets a node, which functions read clipped to them.

    Attributes:
        lines: Those written so far.
    """

    def __init__(
        self, scalars: list[Scalar], roots: list[Scalar], bounds: dict[Scalar, list[float]]
    ) -> None:
        self.lines: list[str] = []
        self._bounds = bounds
        self._count = 0
        self._texts: dict[Scalar, str] = {}
        self._nodes: dict[Scalar, _Node] = {}
        self._shared = _shared(scalars, roots, bounds)

    def parameter(self, scalar: Scalar, word: str) -> None:
        """Read a fixed scalar from a parameter."""
        self._texts[scalar] = word

    def node(self, ohms: float = 1.0) -> str:
        """A new node, with this resistance to ground."""
        node = f"n_{self._count}"
        self._count += 1
        self.element("R", f"{node} 0 {ohms!r}")
        return node

    def read(self, scalar: Scalar, node: str, start: float = 0.0, unit: float = 1.0) -> None:
        """Read a scalar as ``start + unit * v(node)``."""
        self._nodes[scalar] = _Node(node, start, unit)
        text = f"v({node})" if unit == 1 else f"({number(unit)}*v({node}))"
        text = f"({number(start)}+{text})" if start else text
        if scalar in self._bounds:
            low, high = map(number, self._bounds[scalar])
            text = f"max(min({text},{high}),{low})"
        self._texts[scalar] = text

    def share(self) -> None:
        """Write the values that get a node or a parameter, once all leaves can be read."""
        for scalar in self._shared:
            if scalar.fixed:
                word = f"n_p{len(self.lines)}"
                self.lines.append(f".param {word}={{{self._formula(scalar)}}}")
                self.parameter(scalar, word)
                continue
            node = self.node()
            start = float(f"{scalar.values[0]:.10e}") if np.isfinite(scalar.values[0]) else 0.0
            if all(self._linear(part) for part, _ in scalar.summands()):  # no constant is left over
                start = self._constant(scalar)
            variation = size(np.append(scalar.values - start, _STEADY * start))
            unit = self.unit(scalar, _COARSE * variation)
            self.inject(node, scalar, 1 / unit, start)
            self.read(scalar, node, start, unit)

    def name(self, scalar: Scalar) -> str:
        """The node from which a scalar is read."""
        return self._nodes[scalar].name

    def lengthen(self, node: str) -> None:
        """Fill a node's row of the simulator's matrix with a zero for each nonlinear node."""
        for scalar, other in self._nodes.items():
            if scalar.operation not in ("leaf", "sum"):
                self.couple(node, other.name, 0.0)

    def unit(self, scalar: Scalar, least: float) -> float:
        """The unit of a scalar's node: ``least``, or more so that no gain is far above `_GAIN`."""
        nodes = self._nodes
        summands = [
            weight * nodes[part].unit for part, weight in scalar.summands() if part in nodes
        ]
        return max(least, size(np.array(summands) / _GAIN)) if summands else least

    def element(self, kind: str, fields: str) -> None:
        """Write an element, which is named by its kind and its place."""
        self.lines.append(f"{kind}{len(self.lines)} {fields}")

    def couple(self, node: str, control: str, siemens: float, source: str = "0") -> None:
        """Send a current into a node, in proportion to another's voltage."""
        self.element("G", f"{source} {node} {control} 0 {float(siemens)!r}")

    def feed(self, node: str, amperes: str, source: str = "0") -> None:
        """Send an expression's value into a node, as a current."""
        self.element("G", f"{source} {node} VALUE={{{amperes}}}")

    def inject(self, node: str, scalar: Scalar, gain: float = 1.0, start: float = 0.0) -> None:
        """Send ``gain * (scalar - start)`` into a node, as a current."""
        constant = self._constant(scalar) - start
        rest = []
        for part, weight in scalar.summands():
            if self._linear(part):
                other = self._nodes[part]
                self.couple(node, other.name, gain * weight * other.unit)
            else:
                rest.append(f"{number(gain * weight)}*{self._text(part)}")
        if constant:  # not an I element, which source stepping would scale
            rest.append(number(gain * constant))
        if rest:
            self.feed(node, added(rest))

    def _linear(self, scalar: Scalar) -> bool:
        """Whether a scalar is linear in the voltage of its own node."""
        return scalar in self._nodes and scalar not in self._bounds

    def _constant(self, scalar: Scalar) -> float:
        """A scalar's value where its nodes are at 0 V, without the summands that are formulas."""
        starts = (
            w * self._nodes[part].start for part, w in scalar.summands() if self._linear(part)
        )
        return scalar.constant + math.fsum(starts)

    def _text(self, scalar: Scalar) -> str:
        if scalar not in self._texts:
            self._texts[scalar] = self._formula(scalar)
        return self._texts[scalar]

    def _formula(self, scalar: Scalar) -> str:
        return formula(scalar, [self._text(part) for part in scalar.parts])


def _shared(scalars: list[Scalar], roots: list[Scalar], bounded: Container[Scalar]) -> list[Scalar]:
    """The scalars that get a node or a parameter, each after its parts.

    Newton's method moves a node along a tangent, and so off the values that it can take. That
    changes nothing if the node is linear in others or is only summed. Few other scalars get one.
    """
    readers: dict[Scalar, set[object]] = defaultdict(set)  # the roots and nodes that have its text
    copies = Counter[Scalar]()  # how often they have it
    depth = Counter[Scalar]()  # and how deep in brackets
    inside = set[Scalar]()  # the scalars that are read by anything but a shared sum
    chosen = set[Scalar]()
    for index, root in enumerate(roots):
        for part, _ in root.summands():
            readers[part].add(index)
            copies[part] += 1
    for scalar in reversed(scalars):
        if scalar not in readers or not scalar.parts:
            continue
        own = readers.pop(scalar)
        count = copies[scalar]
        nesting = depth[scalar] + 1
        linear = all(part.operation == "leaf" or part in bounded for part in scalar.parts)
        if scalar in bounded or (scalar.operation == "sum" and len(scalar.parts) == 1):
            shared = scalar in bounded
        elif scalar.fixed:
            shared = count > _COPIES or nesting > _DEPTH
        else:
            shared = (len(own) > 1 and scalar not in inside) or count > _COPIES or nesting > _DEPTH
            shared |= scalar.operation == "sum" and linear and len(scalar.parts) > 2
            shared |= count > 1 and count * len(scalar.parts) > _SUMMANDS
        if shared:
            chosen.add(scalar)
            own = {scalar}
            count = 1
            nesting = 0
        if not (shared and scalar.operation == "sum"):
            inside.update(scalar.parts)
        for part, times in zip(scalar.parts, repeats(scalar)):
            readers[part] |= own
            copies[part] += count * times
            depth[part] = max(depth[part], nesting)
    # A formula is evaluated again for each node that it reads, so a long sum of nodes is one too.
    for scalar in inside:
        if scalar.operation == "sum" and len(scalar.parts) > 2 and not scalar.fixed:
            if all(part in chosen or part.operation == "leaf" for part in scalar.parts):
                chosen.add(scalar)
    return [scalar for scalar in scalars if scalar in chosen]
