"""The user's own problem ``F(u) = 0``, as a block of the coupled solve.

Each field's rows are taken with the sign that makes its diffusion run downhill, so that a
surrogate's outward flux is a load on them.
"""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

from dolfinx_whitneygp.errors import check_count
from dolfinx_whitneygp.fine.diffusivity import Diffusivity
from dolfinx_whitneygp.fine.matrices import copied_to, petsc_comm
from dolfinx_whitneygp.fine.physics.balance import Component, components
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown


class Host:
    """The user's problem. Its vectors have this rank's owned dofs. All calls are collective.

    Attributes:
        functions: The user's unknown.
        forms: The residual of each Function.
        unknown: Their degrees of freedom.
        scalars: Their scalar components.
        size: The length of a vector.
        block_size: The block size of the Jacobian.
        version: Grows whenever the Jacobian may change.
    """

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        u: dolfinx.fem.Function | Sequence[dolfinx.fem.Function],
        bcs: Sequence[dolfinx.fem.DirichletBC],
    ) -> None:
        self.functions: list[dolfinx.fem.Function] = list(u) if isinstance(u, list | tuple) else [u]
        self.forms = _blocks(F, self.functions)
        self.unknown = Unknown([function.function_space for function in self.functions])
        self.scalars: list[Component] = components(self.unknown, [])
        self.size = int(self.unknown.owned.sum())
        self.version = 0
        self._bcs = list(bcs)
        self._is_free = np.ones(self.unknown.size, dtype=bool)
        for bc in self._bcs:
            self._is_free &= ~self.unknown.fixed_by(bc)
        is_scalar = len(self.forms) == 1 and not self.functions[0].ufl_shape
        self._diffusivity = Diffusivity(self.forms[0]) if is_scalar else None
        self._signs = np.ones(self.size)

        self._residuals = dolfinx.fem.form(self.forms)
        blocks = [[_derivative(form, f) for f in self.functions] for form in self.forms]
        self._jacobian = dolfinx.fem.form(blocks if len(blocks) > 1 else blocks[0][0])
        own = dolfinx.fem.petsc.assemble_matrix(self._jacobian, self._bcs)
        self._matrix = copied_to(petsc_comm(self.unknown.comm), own)
        self.block_size = self._matrix.getBlockSize()
        self._right, self._left = self._matrix.createVecs()

    @property
    def values(self) -> np.ndarray:
        """A copy of the unknown's values, ghosts included."""
        return np.concatenate([function.x.array for function in self.functions])

    def scalars_for(self, sizes: list[int], field: int | None) -> list[Component]:
        """The scalars that a model is coupled to, whose fields have ``sizes`` scalars each.

        They are of consecutive fields, which start at ``field`` if that is given.
        """
        fields = self.unknown.fields
        valued = [s for s in self.scalars if s.conserved and s.flux is None]
        able = [i for i, f in enumerate(fields) if any(s.field is f for s in valued)]
        choices = [able[start : start + len(sizes)] for start in range(len(able))]
        choices = [own for own in choices if [fields[i].size for i in own] == sizes]
        if not choices and [sum(fields[i].size for i in able)] == sizes:
            choices = [able]  # a circuit knows its scalars, but not their fields
        if field is not None:
            check_count("field", field, 0, len(fields) - 1)
            choices = [own for own in choices if own[0] == field]
        if len(choices) != 1:
            remedy = "Couple a model of the host's own unknown, in Lagrange elements."
            raise ValueError(
                f"The model has fields of {sizes} components, and {len(choices) or 'none'} of the "
                f"host's, of the shapes {[f.shape for f in fields]}, can be coupled to them. "
                + ("Say which with field=." if choices else remedy)
            )
        return [s for s in valued if any(s.field is fields[i] for i in choices[0])]

    def restore(self, values: np.ndarray) -> None:
        """Give the unknown some earlier `values`."""
        for function, part in zip(self.functions, self.unknown.slices):
            function.x.array[:] = values[part]

    def start(self) -> np.ndarray:
        """Give the unknown its Dirichlet values, and find the rows' signs. Gives its vector."""
        for bc in self._bcs:
            bc.set(self.functions[self.unknown.place_of(bc)[0]].x.array)
        start = self.values[self.unknown.owned]
        self.move(start)
        owned = self.unknown.owned
        if self._diffusivity is not None:
            if sign := self._diffusivity.measure()[0]:
                self._signs = np.where(self._is_free[owned], sign, 1.0)
            return start
        self._assemble()
        self._matrix.getDiagonal(self._left)
        for field in self.unknown.fields:
            own = (field.dofs & self._is_free)[owned]
            votes = self.unknown.comm.allreduce(np.sign(self._left.array_r[own]).sum())
            self._signs[own] = -1.0 if votes < 0 else 1.0
        return start

    def move(self, vector: np.ndarray) -> None:
        """Give the unknown the values of a vector."""
        self.restore(self.whole(vector, is_change=False))
        self.version += 1

    def whole(self, vector: np.ndarray, is_change: bool) -> np.ndarray:
        """A vector with its ghosts. A change is zero where the conditions hold."""
        values = np.zeros(self.unknown.size)
        values[self.unknown.owned] = vector
        return self.unknown.update(values) * (self._is_free | (not is_change))

    def owned(self, loads: np.ndarray) -> np.ndarray:
        """The vector of unassembled loads, with zero where the conditions hold."""
        return (self.unknown.update(loads, add=True) * self._is_free)[self.unknown.owned]

    def residual(self) -> np.ndarray:
        """The residual where it was last moved.

        It is zero where the conditions hold, which the first guess and each Newton step meet.
        """
        parts = [dolfinx.fem.assemble_vector(form).array for form in self._residuals]
        return self._signs * self.owned(np.concatenate(parts))

    def pattern(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the `entries`, if its vector is numbered from ``first`` here."""
        starts, columns, _ = self._matrix.getValuesCSR()
        ranges = self._matrix.getOwnershipRanges()
        shifts = np.array(self.unknown.comm.allgather(first)) - ranges[:-1]
        columns = columns + shifts[np.searchsorted(ranges, columns, "right") - 1]
        diagonal = first + np.arange(self.size)
        rows = np.repeat(diagonal, np.diff(starts))
        rows = np.append(rows, diagonal)
        columns = np.append(columns, diagonal)
        return rows.astype(PETSc.IntType), columns.astype(PETSc.IntType)

    def entries(self, target: np.ndarray, diagonal: np.ndarray) -> None:
        """Fill ``target`` with the Jacobian's entries, and then a ``diagonal`` to add to it."""
        self._assemble()
        self._left.array_w[:] = self._signs
        self._matrix.diagonalScale(self._left)
        target[:] = np.append(self._matrix.getValuesCSR()[2], diagonal)

    def product(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        """The Jacobian of the last `entries`, or its transpose, times a vector."""
        self._right.array_w[:] = vector
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._right, self._left)
        return self._left.array_r

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self._matrix, self._right, self._left):
            item.destroy()

    def _assemble(self) -> None:
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self._jacobian, self._bcs)
        self._matrix.assemble()


def _blocks(
    F: ufl.Form | Sequence[ufl.Form], functions: list[dolfinx.fem.Function]
) -> list[ufl.Form]:
    """One checked residual for each Function."""
    forms: list[ufl.Form] = list(F) if isinstance(F, list | tuple) else [F]
    is_good = all(isinstance(form, ufl.Form) for form in forms)
    if is_good and len(forms) < len(functions):
        forms = list(ufl.extract_blocks(forms[0]))
    is_good = is_good and all(isinstance(f, dolfinx.fem.Function) for f in functions)
    spaces = [[_kind(a) for a in form.arguments()] for form in forms if is_good]
    if not is_good or spaces != [[_kind(function)] for function in functions]:
        raise ValueError(
            "Give a residual form, written in the Function u and tested in its space; for a list "
            "of Functions, one form for each."
        )
    return [_tested_in(form, f.function_space) for form, f in zip(forms, functions)]


def _kind(member: ufl.Argument | dolfinx.fem.Function) -> tuple[object, object]:
    space = member.ufl_function_space()
    return space.ufl_domain(), space.ufl_element()


def _tested_in(form: ufl.Form, V: dolfinx.fem.FunctionSpace) -> ufl.Form:
    """The form tested in V itself: the Dirichlet conditions do not know a copy of V."""
    (test,) = form.arguments()
    if test.ufl_function_space() is V:
        return form
    return ufl.replace(form, {test: ufl.Argument(V, 0, test.part())})


def _derivative(form: ufl.Form, function: dolfinx.fem.Function) -> ufl.Form | None:
    """One block of the Jacobian. That on the diagonal is there even if it is zero."""
    (test,) = form.arguments()
    V = function.function_space
    trial = ufl.TrialFunction(V) if test.part() is None else ufl.Argument(V, 1, test.part())
    block = ufl.algorithms.expand_derivatives(ufl.derivative(form, function, trial))
    if not block.empty():
        return block
    if test.ufl_function_space() != V:
        return None
    return dolfinx.fem.Constant(V.mesh, 0.0) * ufl.inner(trial, test) * ufl.dx
