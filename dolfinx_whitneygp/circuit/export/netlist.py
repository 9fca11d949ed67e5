"""Scalar expressions as the elements of an ngspice subcircuit.

A value that several elements read gets a node of its own, with a resistor to ground, or a
``.param`` if it is fixed. The node's voltage is the value's departure from that at the first probe,
in units of its size. So the simulator's start, zero everywhere, is a solution from training, and
its tolerances mean the same in any units.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Container, Iterator
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.export.scalars import Term

#: The unit of inner currents. At the default tolerances it is to abstol what 1 V is to vntol.
AMPERE = 1e-6
_COPIES = 24  # of an expression, beyond which it gets a node
_SUMMANDS = 400  # likewise, in all copies of a sum
_DEPTH = 30  # of an expression
#: Newton's iterates leave a function's domain, and that must not stop the simulator.
_FORMULAS = {
    "mul": "({0}*{1})",
    "div": "({0}/{1})",
    "pow": "pow(abs({0}),{1})",
    "less": "(({0}<{1})?1:0)",
    "equal": "(({0}=={1})?1:0)",
    "select": "(({0}!=0)?{1}:{2})",
    "sqrt": "sqrt(abs({0})+1e-60)",
    "log": "ln(max({0},1e-60))",
    "expm1": "(2*exp({0}/2)*sinh({0}/2))",
    "acos": "acos(max(min({0},1),-1))",
    "asin": "asin(max(min({0},1),-1))",
    "atan2": "(2*atan({0}/(sqrt({0}*{0}+{1}*{1})+{1})))",
    "sign": "sgn({0})",
    "rint": "nint({0})",
    **{name: name + "({0},{1})" for name in ("max", "min")},
    **{name: name + "({0})" for name in "abs exp cos sin tan cosh sinh tanh".split()},
    **{name: name + "({0})" for name in ("atan", "asinh", "floor")},
}


def number(value: float) -> str:
    """A literal in an expression. ngspice keeps 11 digits of one, so a longer one is a sum."""
    head = float(f"{value:.10e}")
    text = f"{head:.11g}" if head == value else f"{head:.11g}{value - head:+.6e}"
    return text if head == value >= 0 else f"({text})"


def size(values: np.ndarray) -> float:
    """A power of ten near the largest of some values, or 1."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    return float(f"1e{round(math.log10(largest))}") if largest > 1e-100 else 1.0


class Netlist:
    """The elements that drive currents into nodes.

    Attributes:
        lines: Those written so far.
    """

    def __init__(
        self, terms: list[Term], roots: list[Term], bounds: dict[Term, Any], coarse: float
    ) -> None:
        """``terms`` has each after its parts, and ``roots`` are all the currents to be driven.

        A term with ``bounds`` gets a node, which functions read as if it were within them.
        The units of shared values are ``coarse`` times their sizes.
        """
        self._bounds, self._coarse = bounds, coarse
        self.lines: list[str] = []
        self._texts: dict[Term, str] = {}
        self._nodes: dict[Term, tuple[str, float, float]] = {}
        self._shared = list(_shared(terms, roots, bounds))[::-1]

    def name(self, term: Term, text: str) -> None:
        """Say how a leaf is read."""
        self._texts[term] = text

    def node(self, term: Term, unit: float) -> str:
        """A new node, from whose voltage a term is read."""
        node = f"n_{len(self._nodes)}"
        start = float(f"{term.values[0]:.10e}") if np.isfinite(term.values[0]) else 0.0
        self._nodes[term] = node, start, unit
        self._texts[term] = f"({number(start)}+{number(unit)}*v({node}))"
        if term in self._bounds:
            low, high = map(number, self._bounds[term])
            self._texts[term] = f"max(min({self._texts[term]},{high}),{low})"
        return node

    def share(self) -> None:
        """Write the values that get a node or a parameter, once the leaves have their names."""
        for term in self._shared:
            if term.fixed:
                self.lines.append(f".param n_p{len(self.lines)}={{{self._formula(term)}}}")
                self._texts[term] = f"n_p{len(self.lines) - 1}"
                continue
            formula = None if term.operation == "sum" else self._formula(term)
            node = self.node(term, unit := self._coarse * size(term.values))
            start = self._nodes[term][1]
            self.lines.append(f"R{node} {node} 0 {1 / AMPERE:g}")
            if formula is None:
                self._drive(node, term, AMPERE / unit, term.constant - start)
            else:
                self._source(node, f"({formula}-{number(start)})*{number(AMPERE / unit)}")

    def drive(self, node: str, term: Term, gain: float = 1.0) -> None:
        """Send ``gain`` times a term into a node, as a current."""
        self._drive(node, term, gain, term.constant)

    def _drive(self, node: str, term: Term, gain: float, constant: float) -> None:
        rest = []
        for part, weight in term.summands():
            if part in self._nodes and part not in self._bounds:
                other, start, unit = self._nodes[part]
                constant += weight * start
                self.lines.append(f"G{len(self.lines)} 0 {node} {other} 0 {gain * weight * unit!r}")
            else:
                rest.append(f"{number(gain * weight)}*{self._text(part)}")
        if constant:  # not an I element, which source stepping would scale
            rest.append(number(gain * constant))
        if rest:
            self._source(node, _added(rest))

    def _source(self, node: str, formula: str) -> None:
        self.lines.append(f"B{len(self.lines)} 0 {node} I={formula}")

    def _text(self, term: Term) -> str:
        if term not in self._texts:
            self._texts[term] = self._formula(term)
        return self._texts[term]

    def _formula(self, term: Term) -> str:
        texts, name = [self._text(part) for part in term.parts], term.operation
        if name == "sum":
            parts = [t if w == 1 else f"({number(w)}*{t})" for w, t in zip(term.weights, texts)]
            return _added(parts + [number(term.constant)] * bool(term.constant or not parts))
        if name == "mul" and term.parts[0] is term.parts[1]:
            return f"pow({texts[0]},2)"
        if name == "pow" and term.parts[1].number and term.parts[1].constant % 2 == 1:
            return f"({texts[0]}*pow(abs({texts[0]}),{number(term.parts[1].constant - 1)}))"
        if name not in _FORMULAS:
            raise ValueError(f"SPICE has no {name}, which this model uses. Export to .c or .fmu.")
        return _FORMULAS[name].format(*texts)


def _added(texts: list[str]) -> str:
    """Their sum as a balanced tree: ngspice's parser and its derivatives recurse."""
    if len(texts) <= 8:
        return texts[0] if len(texts) == 1 else f"({'+'.join(texts)})"
    return f"({_added(texts[: len(texts) // 2])}+{_added(texts[len(texts) // 2 :])})"


def _shared(terms: list[Term], roots: list[Term], bounded: Container[Term]) -> Iterator[Term]:
    """The terms that get a node or a parameter, each before its parts.

    Newton's method moves a node along a tangent, and so off the values that it can take. That
    changes nothing if the node is linear in others or is only summed. Few other terms get one.
    """
    readers: dict[Term, set[object]] = defaultdict(set)
    copies, depth, inside = Counter[Term](), Counter[Term](), set[Term]()
    for index, root in enumerate(roots):
        for part, _ in root.summands():
            readers[part].add(index)
            copies[part] += 1
    for term in reversed(terms):
        if term not in readers or not term.parts:
            continue
        own, count, level = readers.pop(term), copies[term], depth[term] + 1
        linear = all(part.operation == "leaf" or part in bounded for part in term.parts)
        if term in bounded or (term.operation == "sum" and len(term.parts) == 1):
            shared = term in bounded
        elif term.fixed:
            shared = count > _COPIES or level > _DEPTH
        else:
            shared = (len(own) > 1 and term not in inside) or count > _COPIES or level > _DEPTH
            shared |= term.operation == "sum" and linear and len(term.parts) > 2
            shared |= count > 1 and count * len(term.parts) > _SUMMANDS
        if shared:
            yield term
            own, count, level = {term}, 1, 0
        if not (shared and term.operation == "sum"):
            inside.update(term.parts)
        for part in dict.fromkeys(term.parts):
            readers[part] |= own
            copies[part] += count
            depth[part] = max(depth[part], level)
