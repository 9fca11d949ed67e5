"""A routine's instructions as C loops over constant tables and two work arrays.

``d`` holds doubles, and ``e`` long doubles. A value that is read once is not stored.
"""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Mapping

import numpy as np

from dolfinx_whitneygp.circuit.export.addresses import REDUCTIONS, Instruction, Listing, is_constant
from dolfinx_whitneygp.program.operations import ENTRYWISE
from dolfinx_whitneygp.program.routine import Routine

_INFIX = {"add": "+", "mul": "*", "div": "/", "less": "<", "equal": "=="}
_RENAMED = {"abs": "fabs", "max": "larger", "min": "smaller", "sign": "signum"}
_DEPTH = 8  # of operations in one statement


def literal(value: float) -> str:
    """A double, to the last bit."""
    return repr(float(value)).replace("inf", "HUGE_VAL").replace("nan", "NAN")


class Tables:
    """The constant tables of one file. Equal ones are written once."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, bytes], str] = {}
        self.definitions: list[str] = []

    def name(self, values: np.ndarray) -> str:
        """The name of a table of doubles or of indices."""
        kind = "double" if is_constant(values) else "int"
        key = kind, values.tobytes()
        if key not in self._names:
            name = self._names[key] = f"table{len(self._names)}"
            words = list(map(literal if kind == "double" else str, values.ravel().tolist()))
            step = 4 if kind == "double" else 14
            rows = "".join(
                f"  {', '.join(words[i : i + step])},\n" for i in range(0, len(words), step)
            )
            self.definitions.append(f"static const {kind} {name}[{len(words)}] = {{\n{rows}}};\n")
        return self._names[key]


class Loops:
    """The C of one routine.

    Args:
        routine: The routine.
        tables: The file's tables.
        places: Where in ``d`` each given array is.
        start: Where its own values start.

    Attributes:
        stages: The statements of each stage.
        offsets: Where in ``d`` each result lies.
        sizes: The lengths of ``d`` and ``e``.
    """

    def __init__(
        self, routine: Routine, tables: Tables, places: Mapping[str, int], start: int
    ) -> None:
        self._listing = listing = Listing(routine)
        self._tables = tables
        self._place = np.zeros(listing.size, int)
        self._space = np.zeros(listing.size, int)
        self._inline = self._read_once()
        self.sizes = [start, 0]
        self.offsets: dict[str, int] = {}
        self.stages: list[list[str]] = []
        for name, addresses in listing.given.items():
            self._place[addresses.ravel()] = places[name] + np.arange(addresses.size)
        for stage, results in enumerate(routine.names):
            self._lines: list[str] = []
            self._gathered: dict[bytes, int] = {}
            for node in listing.instructions:
                if node.stage == stage and node.operands and node not in self._inline:
                    self._compute(node)
            for name in results:
                self.offsets[name] = self._gather(listing.pooled(listing.results[name]), False)
            self.stages.append(self._lines)

    def reserve(self, size: int, extended: bool = False) -> int:
        """The offset of so many new entries."""
        self.sizes[extended] += size
        return self.sizes[extended] - size

    def _read_once(self) -> set[Instruction]:
        """The instructions whose only reader takes each value once, in order."""
        listing = self._listing
        depth = Counter[Instruction]()
        operands = (operand for node in listing.instructions for operand in node.operands)
        reads = Counter(listing.sources([*listing.results.values(), *operands]))
        inline = set()
        for node in (node for node in listing.instructions if node.operation != "solve"):
            loop = tuple(
                n for n in np.broadcast_shapes(*(a.shape for a in node.operands)) if n != 1
            )
            for operand in node.operands:
                for source in listing.sources([operand]):
                    if (
                        reads[source] == 1
                        and source.operation in ENTRYWISE
                        and depth[source] < _DEPTH
                        and source.stage == node.stage
                        and source.addresses.squeeze().shape == loop
                        and np.array_equal(operand.squeeze(), source.addresses.squeeze())
                    ):
                        inline.add(source)
                        depth[node] = max(depth[node], depth[source] + 1)
        return inline

    def _store(self, addresses: np.ndarray, extended: bool) -> int:
        offset = self.reserve(addresses.size, extended)
        self._place[addresses.ravel()] = offset + np.arange(addresses.size)
        self._space[addresses] = extended
        return offset

    def _compute(self, node: Instruction) -> None:
        offset = self._store(node.addresses, node.extended)
        if node.operation == "solve":
            n = node.addresses.shape[-1]
            count = node.addresses.size // n
            matrix = self.reserve(n * n)
            self._copy(node.operands[0], "d", matrix)
            self._copy(node.operands[1], "d", offset)
            self._lines.append(f"eliminate({n}, {count}, d + {matrix}, d + {offset});")
            return
        shape = np.broadcast_shapes(*(a.shape for a in node.operands))
        sizes = [n for n in shape if n != 1]
        names = [f"i{axis}" for axis in range(len(sizes))]
        loops = [f"for (int {i} = 0; {i} < {n}; {i}++) " for i, n in zip(names, sizes)]
        places = self._place[node.addresses].squeeze()
        target = f"{'de'[node.extended]}[{_affine(places, names)}]"
        order = list(range(len(sizes)))
        if node.operation not in REDUCTIONS or shape[-1] == 1:
            self._lines.append(f"{''.join(loops)}{target} = {self._formula(node, order)};")
            return
        # Sums in double run side by side, which needs no reordering to be vectorised.
        across = node.operation == "dot" and not node.extended and min(sizes[-2:-1] or [0]) > 3
        if across:
            order[-2:] = order[-1], order[-2]
        term = self._formula(node, order)
        kind = "long double" if node.extended else "double"
        if across:
            body = f"{loops[-2]}{target} = 0;\n{loops[-1]}{loops[-2]}{target} += {term};"
        elif node.operation == "dot":
            body = f"{kind} s = 0;\n{loops[-1]}s += {term};\n{target} = s;"
        else:
            first, pick = ("-", "larger") if node.operation == "greatest" else ("", "smaller")
            body = f"double s = {first}HUGE_VAL;\n{loops[-1]}s = {pick}(s, {term});\n{target} = s;"
        self._lines.append(f"{''.join(loops[: -1 - across])}{{\n{textwrap.indent(body, '  ')}\n}}")

    def _formula(self, node: Instruction, order: list[int]) -> str:
        """One entry, or one term, at the indices ``i0``, ``i1``..., which nest in ``order``."""
        shape = np.broadcast_shapes(*(a.shape for a in node.operands))
        ones = tuple(axis for axis, n in enumerate(shape) if n == 1)
        terms = []
        for operand in node.operands:
            operand = operand.reshape((1,) * (len(shape) - operand.ndim) + operand.shape)
            text, extended = self._read(operand.squeeze(ones), order)
            cast = "(long double)" if node.extended else "(double)"
            terms.append(text if extended == node.extended else cast + text)
        name = "mul" if node.operation == "dot" else node.operation
        if name in _INFIX:
            cast = f"({'long ' * node.extended}double)" * (name in ("less", "equal"))
            return f"{cast}({terms[0]} {_INFIX[name]} {terms[1]})"
        if name == "select":
            return "({} != 0 ? {} : {})".format(*terms)
        if name == "narrow" or name in REDUCTIONS:
            return terms[0]
        return f"{_RENAMED.get(name, name)}{'l' * node.extended}({', '.join(terms)})"

    def _read(self, operand: np.ndarray, order: list[int]) -> tuple[str, bool]:
        """An operand's entry, and whether it is a long double."""
        names = [f"i{axis}" for axis in range(operand.ndim)]
        laid = operand.transpose(order)
        counting = np.arange(operand.size).reshape(laid.shape).transpose(np.argsort(order))
        if is_constant(operand):
            if (operand == operand.flat[0]).all():
                return literal(operand.flat[0]), False
            return f"{self._tables.name(laid)}[{_affine(counting, names)}]", False
        if (source := self._listing.sources([operand])[0]) in self._inline:
            return self._formula(source, order), source.extended
        spaces = self._space[operand[operand >= 0]]
        extended = bool(spaces.any())
        plain = (operand >= 0).all() and spaces.all() == extended
        index = _affine(self._place[operand], names) if plain else None
        index = index or _affine(self._gather(laid, extended) + counting, names)
        return f"{'de'[extended]}[{index}]", extended

    def _gather(self, addresses: np.ndarray, extended: bool) -> int:
        """The offset of the values, one after the other."""
        key = addresses.tobytes() + bytes([extended])
        if key not in self._gathered:
            self._gathered[key] = self.reserve(addresses.size, extended)
            self._copy(addresses, "de"[extended], self._gathered[key])
        return self._gathered[key]

    def _copy(self, operand: np.ndarray, target: str, offset: int) -> None:
        flat = self._listing.pooled(operand).ravel()
        spaces = np.where(flat < 0, -1, self._space[np.maximum(flat, 0)])
        for space in np.unique(spaces):
            (rows,) = np.nonzero(spaces == space)
            if space < 0:
                source = self._read(self._listing.plain(flat[rows]), [0])[0]
            else:
                source = f"{'de'[space]}[{self._index(self._place[flat[rows]])}]"
            loop = f"for (int i0 = 0; i0 < {len(rows)}; i0++) " * (len(rows) > 1)
            self._lines.append(f"{loop}{target}[{self._index(offset + rows)}] = {source};")

    def _index(self, places: np.ndarray) -> str:
        return _affine(places, ["i0"]) or f"{self._tables.name(places)}[i0]"


def _affine(places: np.ndarray, names: list[str]) -> str | None:
    """The places as a linear function of their indices, if they are one."""
    first = int(places.flat[0])
    terms = [str(first)] * bool(first)
    expected = np.array(first)
    for axis, (n, name) in enumerate(zip(places.shape, names)):
        stride = int(places.flat[math.prod(places.shape[axis + 1 :])]) - first if n > 1 else 0
        expected = expected[..., None] + stride * np.arange(n)
        terms += [name if stride == 1 else f"{stride} * {name}"] * bool(stride)
    return (" + ".join(terms) or "0") if np.array_equal(places, expected) else None
