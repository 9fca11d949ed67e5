"""A routine as scalar expressions, for a language without arrays.

Linear steps are multiplied out, so an expression is a `Scalar` that sums others with weights, or a
function of such sums. Each knows its values at a few probes, which tell its size.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from dolfinx_whitneygp.program.operations import (
    ARRAYWISE,
    ENTRYWISE,
    MOVES,
    Attribute,
    Shape,
    as_dot,
)
from dolfinx_whitneygp.program.program import Node
from dolfinx_whitneygp.program.routine import Routine

#: The squares in an exponent beyond which they are multiplied out. A Gaussian kernel's exponent is
#: then linear in scalars that all its centres share, which a simulator evaluates many times faster.
_SQUARES = 4


@dataclass(eq=False)
class Scalar:
    """One number.

    Attributes:
        operation: ``"sum"``, ``"leaf"``, or a key of `ENTRYWISE`.
        parts: Its arguments. Those of a sum are not sums.
        values: Its value at each probe.
        fixed: Whether it depends on fixed leaves only.
        weights: Of a sum, the weight of each part.
        constant: Of a sum, what it adds to them.
    """

    operation: str
    parts: tuple[Scalar, ...]
    values: np.ndarray
    fixed: bool
    weights: tuple[float, ...] = ()
    constant: float = 0.0

    @property
    def number(self) -> bool:
        """Whether it is its constant."""
        return self.operation == "sum" and not self.parts

    def summands(self) -> Iterable[tuple[Scalar, float]]:
        """Itself less its constant, as scalars that are not sums, with their weights."""
        return zip(self.parts, self.weights) if self.operation == "sum" else [(self, 1.0)]


class Scalars:
    """The scalars of one subcircuit.

    Attributes:
        all: All of them, each after its parts.
    """

    def __init__(self, probes: int) -> None:
        self._zero = np.zeros(probes)
        self._known: dict[Hashable, Scalar] = {}
        self.all: list[Scalar] = []

    def parameters(self, values: np.ndarray) -> list[Scalar]:
        """Fixed leaves, with their values ``(probes, leaves)``."""
        leaves = [Scalar("leaf", (), column, True) for column in values.T]
        self.all += leaves
        return leaves

    def variables(
        self, values: np.ndarray, starts: np.ndarray, units: np.ndarray
    ) -> tuple[list[Scalar], list[Scalar]]:
        """Likewise, leaves z for quantities ``starts + units * z``; and those quantities.

        What is linear in one then has its offset multiplied out, and loses no digits to it.
        """
        leaves = [Scalar("leaf", (), column, False) for column in ((values - starts) / units).T]
        self.all += leaves
        scaled = zip(leaves, starts.tolist(), units.tolist())
        return leaves, [self.sum([(leaf, unit)], start) for leaf, start, unit in scaled]

    def expand(
        self, routine: Routine, given: Mapping[str, list[Scalar]]
    ) -> dict[str, list[Scalar]]:
        """A routine's results, from the vectors that it is given."""
        program = routine.program
        arrays: list[np.ndarray] = []
        with np.errstate(all="ignore"):
            for node, operands, shape in zip(program.nodes, program.operands, program.shapes):
                found = (
                    given[node[1]]
                    if node[0] == "given"
                    else self._node(node, [arrays[i] for i in operands], shape)
                )
                arrays.append(np.array(found, dtype=object).reshape(shape))
        return {name: list(arrays[index].flat) for name, index in routine.results.items()}

    def needed(self, results: list[Scalar]) -> set[Scalar]:
        """These scalars, and all that they depend on."""
        found = set(results)
        for scalar in reversed(self.all):
            if scalar in found:
                found.update(scalar.parts)
        return found

    def sum(self, summands: Iterable[tuple[Scalar, float]], constant: float = 0.0) -> Scalar:
        """The weighted sum of any scalars."""
        weights: dict[Scalar, float] = defaultdict(float)
        for scalar, factor in summands:
            constant += factor * scalar.constant
            for part, weight in scalar.summands() if factor else ():
                weights[part] += factor * weight
        kept = {part: weight for part, weight in weights.items() if weight}
        if list(kept.values()) == [1] and not constant:
            return next(iter(kept))
        parts = tuple(kept)
        factors = tuple(kept.values())
        if (key := (parts, factors, constant)) not in self._known:
            values = self._zero + constant + np.dot(factors, [part.values for part in parts])
            fixed = all(part.fixed for part in parts)
            self._keep(key, Scalar("sum", parts, values, fixed, factors, constant))
        return self._known[key]

    def apply(self, operation: str, *parts: Scalar) -> Scalar:
        """One of the `ENTRYWISE` operations."""
        first = parts[0]
        last = parts[-1]
        if all(part.number for part in parts):
            return self.sum(
                [], float(ENTRYWISE[operation][1](*(np.float64(part.constant) for part in parts)))
            )
        if operation in ("extend", "narrow", "add"):
            return self.sum((part, 1.0) for part in parts)
        if operation == "mul" and (first.number or last.number):
            return self.sum([(last, first.constant) if first.number else (first, last.constant)])
        if operation == "div" and last.number:
            return self.sum([(first, float(np.divide(1, last.constant)))])
        if operation == "less" and np.isinf(gap := last.constant - first.constant):
            return self.sum([], float(gap > 0))
        if operation == "select" and (first.number or parts[1] is last):
            return parts[1] if first.constant else last
        if operation == "exp" and sum(map(_is_square, first.parts)) > _SQUARES:
            summands = [(self._expanded(part), weight) for part, weight in first.summands()]
            parts = (self.sum(summands, first.constant),)
        if (key := (operation, parts)) not in self._known:
            values = 1.0 * ENTRYWISE[operation][1](*(part.values for part in parts))
            self._keep(key, Scalar(operation, parts, values, all(part.fixed for part in parts)))
        return self._known[key]

    def _expanded(self, scalar: Scalar) -> Scalar:
        """The square of ``a z + b`` as a sum of z and its square; any other scalar as it is."""
        if not _is_square(scalar):
            return scalar
        base = scalar.parts[0]
        ((z, a),) = base.summands()
        square = self.apply("mul", z, z)
        return self.sum([(square, a * a), (z, 2 * a * base.constant)], base.constant**2)

    def _keep(self, key: Hashable, scalar: Scalar) -> None:
        self._known[key] = scalar
        self.all.append(scalar)

    def _node(self, node: Node, operands: list[np.ndarray], shape: Shape) -> list[Scalar]:
        """The entries of one node of a program."""
        name = node[0]
        if name in ("number", "constant"):
            return [self.sum([], value) for value in np.ravel(node[1]).tolist()]
        if name in ENTRYWISE:
            return [
                self.apply(name, *parts)
                for parts in zip(*(a.flat for a in np.broadcast_arrays(*operands)))
            ]
        attribute: Attribute = tuple(node[-1])
        if name in MOVES:
            return list(ARRAYWISE[name].kernel(attribute, shape)(*(a[None] for a in operands)).flat)
        if name in ("sum", "greatest", "least"):
            rows = np.moveaxis(operands[0], attribute[0], -1).reshape(math.prod(shape), -1)
            if name == "sum":
                return [self.sum((part, 1.0) for part in row) for row in rows]
            return [
                reduce(partial(self.apply, "max" if name == "greatest" else "min"), row)
                for row in rows
            ]
        if name not in ("dot", "matmul", "pairwise_matmul"):
            raise ValueError(f"SPICE has no {name}, which this model uses. Export to .c or .fmu.")
        left, right = np.broadcast_arrays(*as_dot(name, *operands))
        size = left.shape[-1]
        return list(map(self._dot, left.reshape(-1, size), right.reshape(-1, size)))

    def _dot(self, left: Iterable[Scalar], right: Iterable[Scalar]) -> Scalar:
        """Where fixed sums share their parts, as a matrix's entries do, those are factored out."""
        summands = []
        mixed = []
        for a, b in zip(left, right):
            a, b = (b, a) if b.number or (b.fixed and not a.number) else (a, b)
            if a.number:
                summands.append((b, a.constant))
            elif a.fixed and not b.fixed:
                mixed.append((a, b))
            else:
                summands.append((self.apply("mul", a, b), 1.0))
        groups = defaultdict(list)
        for a, b in mixed:
            for part, weight in a.summands():
                groups[part].append((b, weight))
        if len(groups) < len(mixed):
            summands += [(b, a.constant) for a, b in mixed]
            mixed = [(part, self.sum(group)) for part, group in groups.items()]
        return self.sum([*summands, *((self.apply("mul", a, b), 1.0) for a, b in mixed)])


def _is_square(scalar: Scalar) -> bool:
    """Whether it is the square of ``a z + b``, for one scalar z that is not fixed."""
    if scalar.operation != "mul" or scalar.fixed:
        return False
    base, other = scalar.parts
    return base is other and base.operation == "sum" and len(base.parts) == 1
