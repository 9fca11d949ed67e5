"""The user's residual ``F(u; v)``, assembled by DOLFINx at any values of their own objects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import dolfinx
import numpy as np

from dolfinx_whitneygp.fine.physics.declared.declaration import Entry, Physics, compiled
from dolfinx_whitneygp.fine.physics.discrete.integrals import (
    CLEARLY_LESS,
    EXACT,
    by_markers,
    has_two_readings,
    with_explicit_rules,
)
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.scheme import Previous, Scheme
from dolfinx_whitneygp.parallel import extent, total

_STEP = 1e-6  # of a finite difference
_GOLDEN = 0.6180339887  # its multiples, modulo 1, pass for random numbers and need no seed


def values_in(functions: list[dolfinx.fem.Function]) -> np.ndarray:
    """The present values of an unknown's Functions. Collective."""
    for function in functions:
        function.x.scatter_forward()
    return np.concatenate([function.x.array for function in functions])


@contextmanager
def restoring(arrays: Sequence[np.ndarray]) -> Iterator[None]:
    """Give the arrays their present values again after the block."""
    saved = [array.copy() for array in arrays]
    try:
        yield
    finally:
        for array, values in zip(arrays, saved):
            array[:] = values


class Assembler:
    """Assembles the user's form. Calls are collective, and leave the user's objects as they were.

    Args:
        physics: The user's objects.
        unknown: Their degrees of freedom.
        entries: Where each input is read.
        linear: Whether to read the form as a `LinearProblem` does, with ``a`` and ``L`` apart.
        scheme: In time, their history.
    """

    def __init__(
        self,
        physics: Physics,
        unknown: Unknown,
        entries: list[Entry],
        linear: bool,
        scheme: Scheme | None,
    ) -> None:
        self._physics = physics
        self._unknown = unknown
        self._entries = entries
        self._scheme = scheme
        self.linear = linear
        self._forms = self._compiled(linear)

    def inputs(self) -> np.ndarray:
        """The present row of inputs. Its last entry, the uniform source, is zero."""
        return np.array([*(entry.value for entry in self._entries), 0.0])

    def state(self) -> np.ndarray:
        """The unknown's present values."""
        return values_in(self._physics.functions)

    def residual(self) -> np.ndarray:
        """This rank's unassembled vector, at the present values."""
        residual = np.zeros(self._unknown.size)
        for forms, part in zip(self._forms, self._unknown.slices):
            for form in forms:
                residual[part] += dolfinx.fem.assemble_vector(form).array
        return residual

    def assembled(self) -> np.ndarray:
        """The residual, summed over the ranks that share each degree of freedom."""
        return self._unknown.update(self.residual(), add=True)

    def boundary_values(self, fill: float = 0.0) -> np.ndarray:
        """The present Dirichlet values, and ``fill`` where there is none."""
        unknown = self._unknown
        values = np.full(unknown.size, fill)
        for bc in self._physics.bcs:
            bc.set(values[unknown.slices[unknown.place_of(bc)[0]]])
        return unknown.update(values)

    def response(
        self, u: np.ndarray, x: np.ndarray, residual: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """The Jacobian times ``change``, by a finite difference from the assembled ``residual``."""
        with self.at(self._unknown.update(u + _STEP * change), x):
            moved = self.assembled()
        return np.nan_to_num((moved - residual) / _STEP, posinf=0, neginf=0) * self._unknown.owned

    def rough(self, u: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """A change of some degrees of freedom, of their own size, that is not smooth."""
        size = extent(self._unknown.comm, np.abs(u[dofs]))[1] or 1.0
        return size * dofs * (self._unknown.numbers**2 * _GOLDEN % 1)

    def nudged(self, u: np.ndarray, share: float) -> np.ndarray:
        """u with a `rough` change in each field, of this share of the field's size."""
        rough = sum(self.rough(u, field.dofs) for field in self._unknown.fields)
        return self._unknown.update(u + share * rough)

    def choose_reading(self, fixed: np.ndarray, previous: Previous | None) -> None:
        """Read the form in the other way, if the present unknown solves that clearly better.

        Args:
            fixed: Mask of the degrees of freedom that Dirichlet conditions fix.
            previous: What the unknown is a step from, unless it is at rest.
        """
        physics = self._physics
        unknown = self._unknown
        start = self.step_from(self.state(), previous)

        def misfit() -> np.ndarray:
            """The residual's size at the free degrees of freedom, and at the fixed ones."""
            with self.after(start):
                sizes = np.abs(self.assembled()) * unknown.owned
            return total(unknown.comm, [sizes @ ~fixed, sizes @ fixed])

        free, reactions = misfit()
        if not free > EXACT * reactions:
            return
        if any(has_two_readings(form, physics.functions) for form in physics.forms):
            written = self._forms
            self._forms = self._compiled(not self.linear)
            if misfit()[0] < CLEARLY_LESS * free:
                self.linear = not self.linear
            else:
                self._forms = written

    def step_from(self, u: np.ndarray, previous: Previous | None) -> Previous:
        """What the form is to read as its history, in a step or at rest."""
        length = self._physics.step.fixed or (previous.step if previous else 1.0)
        if previous is not None:
            return Previous(previous.values, length)
        return Previous(self._scheme.at_rest(u) if self._scheme else u[:0], length)

    @contextmanager
    def after(self, previous: Previous) -> Iterator[None]:
        """The user's history and step with other values, for a moment."""
        step = self._physics.step
        before = step.value
        arrays = [function.x.array for function in self._physics.previous]
        slices = self._scheme.dofs.slices if self._scheme else []
        try:
            with restoring(arrays):
                step.set(previous.step)
                for array, part in zip(arrays, slices):
                    array[:] = previous.values[part]
                yield
        finally:
            step.set(before)

    @contextmanager
    def at(self, u: np.ndarray | None, x: np.ndarray) -> Iterator[None]:
        """The user's unknown and Constants with other values, for a moment."""
        before = self.inputs()
        arrays = [function.x.array for function in self._physics.functions]
        try:
            with restoring(arrays):
                self._set(x)
                if u is not None:
                    for array, part in zip(arrays, self._unknown.slices):
                        array[:] = u[part]
                yield
        finally:
            self._set(before)

    def _set(self, x: np.ndarray) -> None:
        """A Constant that is declared under two names takes the value of the first."""
        for entry, value in [*zip(self._entries, x)][::-1]:
            entry.set(value)

    def _compiled(self, linear: bool) -> list[list[dolfinx.fem.Form]]:
        """For each of the unknown's spaces, forms whose sum is the residual in one reading."""
        physics = self._physics
        if linear:
            return compiled(
                physics, [with_explicit_rules(f, physics.functions) for f in physics.forms]
            )
        return compiled(physics, [by_markers(form) for form in physics.forms])
