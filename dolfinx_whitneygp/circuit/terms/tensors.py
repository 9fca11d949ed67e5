"""What is quadratic in the field, tested exactly:

    c = sum_q factor_q(x) T_q(left, right).

Each of the two arguments is one part of the w of `form`: the new field, or a slot of the history.
So convection is as neutral in energy as it is on the mesh, which no few points would keep.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dolfinx_whitneygp.circuit.layout import Currents, Layout
from dolfinx_whitneygp.circuit.terms.form import (
    by_terminal,
    count_coefficients,
    lift_amounts,
    times_parts,
)
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint, Term
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.program.program import Program
from dolfinx_whitneygp.program.tracing import Array, graph_of, inlined, replaced

_BAND = 8  # rows of a triangle at a time: fewer skip more of its zeros, in more and shorter loops
_UNREAD = 1e-14  # of the largest entry: the round-off of a basis in a field that it is not of


@record("Tensors")
@dataclass
class Tensors(Term):
    """The products of two parts of w, with parameters that factor out.

    Attributes:
        factors: Gives the factor of each tensor from the inputs.
        tensors: The T_q, ``(factors, terminals, left, right)``. Those of outputs have no terminals
            for the states.
        lifted: The inputs that w has.
        starts: The entries of w at which the left and the right argument start.
    """

    factors: Program
    tensors: np.ndarray
    lifted: list[int]
    starts: list[int] = field(default_factory=lambda: [0, 0])

    def currents(self, at: OperatingPoint) -> Currents:
        if self.tensors.shape[1] == len(at.layout.free_terminals):
            return by_terminal(self.tested, at)
        return at.layout.currents(np.append(0 * at.state, self.tested(at, slice(None))))

    def tested(self, at: OperatingPoint, tests: slice) -> Array:
        """The form's part, tested with some of the test functions."""
        w = [at.state, lift_amounts(at.x, self.lifted), at.history]
        left, right = (_entries(w, start + read) for start, read in zip(self.starts, self._read))
        factors = inlined(self.factors, graph_of(at.x), input=[*at.x, at.rate])
        wanted = np.arange(self.tensors.shape[1])[tests]
        rows = np.isin(self._tested, wanted)
        total = np.zeros(rows.sum())
        for factor, table in zip(factors, self._tables[:, :, rows] if rows.any() else ()):
            if self._is_square:
                total = total + factor * _quadratic_form(table, left)
            else:  # the later part of w goes first, since no iteration changes the history
                total = total + factor * (np.concatenate(left) @ times_parts(table, right))
        return replaced(np.zeros(len(wanted)), np.isin(wanted, self._tested).nonzero()[0], total)

    @property
    def _is_square(self) -> bool:
        return self.starts[0] == self.starts[1]

    @cached_property
    def _tested(self) -> np.ndarray:
        """The terminals that it has a current at."""
        return np.flatnonzero(self.tensors.any((0, 2, 3)))

    @cached_property
    def _read(self) -> list[np.ndarray]:
        """The entries of each argument that matter. A flow's convection reads no pressure."""
        sizes = np.abs(self.tensors)
        matters = (sizes > _UNREAD * sizes.max((2, 3), keepdims=True)).any((0, 1))
        masks = [matters.any(1), matters.any(0)]
        return [np.flatnonzero(masks[0] | masks[1] if self._is_square else mask) for mask in masks]

    @cached_property
    def _tables(self) -> np.ndarray:
        """The entries that are tested and read, ``(factors, left, terminals, right)``.

        If both arguments are the same, each pair is there once, in the upper triangle.
        """
        left, right = self._read
        tables = self.tensors[:, self._tested][:, :, left[:, None], right]
        if self._is_square:
            tables = np.triu(tables) + np.triu(tables.swapaxes(2, 3), 1)
        return np.ascontiguousarray(tables.swapaxes(1, 2))

    def check(self, layout: Layout, history: int) -> None:
        factors, terminals, *widths = self.tensors.shape
        self.factors.check(factors, input=len(layout.inputs.low) + 1)
        own = count_coefficients(layout, self.lifted)
        slot = own + layout.components
        parts = [(0, own), (0, own + history), *((own + k, slot) for k in range(0, history, slot))]
        fits = all(part in parts for part in zip(self.starts, widths, strict=True))
        fits = fits and len(widths) == 2 and (widths[0] == widths[1] or not self._is_square)
        if not (factors and fits and terminals in (len(layout.free_terminals), len(layout.free))):
            raise ValueError("a form's tensors do not fit its circuit")


def _entries(parts: Sequence[Array], indices: np.ndarray) -> list[Array]:
    """Some entries of the concatenation of ``parts``, as an array for each part that has any."""
    found = []
    start = 0
    for part in parts:
        own = indices[(indices >= start) & (indices < start + len(part))] - start
        found += [part[own]] if len(own) else []
        start += len(part)
    return found


def _quadratic_form(triangle: np.ndarray, parts: Sequence[Array]) -> Array:
    """``sum_ij triangle[i, :, j] w_i w_j`` over ``j >= i``, for a vector w in parts."""
    summands = []
    start = 0
    for index, part in enumerate(parts):
        for first in range(0, len(part), _BAND):
            rows = part[first : first + _BAND]
            band = triangle[start : start + len(rows), :, start:]
            summands.append(rows @ times_parts(band, [part[first:], *parts[index + 1 :]]))
            start += len(rows)
    return sum(summands[-2::-1], summands[-1])
