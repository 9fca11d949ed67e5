"""A Galerkin projection on all the snapshots, which DOLFINx assembles on the whole mesh.

It shares no code with the package, and is no faster than the solver. It runs on one rank.
"""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy.sparse.linalg import splu

import dolfinx_whitneygp as wgp

_STEPS = 12  # of Newton's method, which starts at the best approximation of the true field
_RESOLVED = 1e-12


def fields_of(functions: Sequence[fem.Function]) -> list[np.ndarray]:
    """The entries of each field, in the Functions' joined arrays."""
    fields, start = [], 0
    for function in functions:
        V = function.function_space
        if V.ufl_element().is_mixed:
            fields += [start + np.unique(V.sub(i).dofmap.list) for i in range(V.num_sub_spaces)]
        else:
            fields.append(start + np.arange(len(function.x.array)))
        start += len(function.x.array)
    return fields


class Galerkin:
    """Projects a script's own residual.

    A system has several bases, and a caller takes the best: the snapshots whole; field by field;
    and with the supremizers of each field that its own equation lacks, such as a pressure.

    Args:
        physics: Holds the script's forms, unknown and conditions.
        snapshots: Its solves, as the Functions' joined arrays.
    """

    def __init__(self, physics: wgp.Physics, snapshots: np.ndarray) -> None:
        self._physics = physics
        functions = physics.functions
        self._ends = np.cumsum([len(function.x.array) for function in functions])[:-1]
        self._residuals = [
            fem.form(form, entity_maps=physics.entity_maps) for form in physics.forms
        ]
        self._slopes = [[self._slope(form, u) for u in functions] for form in physics.forms]
        self._free = np.isnan(self._boundary_values())
        masks = [np.isin(np.arange(len(self._free)), field) for field in fields_of(functions)]
        self._scales = sum(m * (np.linalg.norm(snapshots[:, m]) or 1.0) for m in masks)
        scaled = (snapshots * self._free / self._scales).T
        self.bases = [scipy.linalg.orth(scaled, _RESOLVED)]
        if len(masks) == 1:
            return
        modes = [scipy.linalg.orth(scaled * mask[:, None], _RESOLVED) for mask in masks]
        self.bases.append(np.hstack(modes))
        jacobian = self._jacobian()
        for mask, own in zip(masks, modes):
            if not abs(jacobian[mask][:, mask]).sum():
                self.bases.append(self._with_supremizers(jacobian, mask, own))

    def solve(self, basis: np.ndarray) -> np.ndarray:
        """The projection at the script's present inputs. Its unknown must hold their solve."""
        true = np.concatenate([function.x.array for function in self._physics.functions])
        own = self._residual(true)  # not zero where a LinearProblem integrates a and L apart
        vectors = basis * self._scales[:, None]
        u = true * ~self._free + vectors @ (true * self._free / self._scales @ basis)
        for _ in range(_STEPS):
            residual = vectors.T @ (self._residual(u) - own)
            matrix = vectors.T @ (self._jacobian() @ vectors)
            rows = np.linalg.norm(matrix, axis=1) + 1e-300
            step = np.linalg.lstsq(matrix / rows[:, None], residual / rows, 1e-13)[0]
            u = u - vectors @ step
            if not np.linalg.norm(step) > 1e-10 * np.linalg.norm(u / self._scales):
                break
        self._set(true)
        return u

    def _set(self, u: np.ndarray) -> None:
        for function, part in zip(self._physics.functions, np.split(u, self._ends)):
            function.x.array[:] = part

    def _residual(self, u: np.ndarray) -> np.ndarray:
        self._set(u)
        return np.nan_to_num(
            np.concatenate([fem.assemble_vector(f).array for f in self._residuals])
        )

    def _slope(self, form: ufl.Form, u: fem.Function) -> fem.Form | None:
        slope = ufl.derivative(form, u, ufl.TrialFunction(u.function_space))
        slope = ufl.algorithms.expand_derivatives(slope)
        return None if slope.empty() else fem.form(slope, entity_maps=self._physics.entity_maps)

    def _jacobian(self) -> scipy.sparse.csr_array:
        def assembled(form: fem.Form) -> scipy.sparse.csr_array:
            matrix = petsc.assemble_matrix(form)
            matrix.assemble()
            block = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())
            matrix.destroy()
            return block

        blocks = [[slope and assembled(slope) for slope in row] for row in self._slopes]
        return scipy.sparse.block_array(blocks, format="csr")

    def _with_supremizers(
        self, jacobian: scipy.sparse.csr_array, multiplier: np.ndarray, modes: np.ndarray
    ) -> np.ndarray:
        """The basis by field, with what each of a multiplier's modes drives in the other fields."""
        others = self._free & ~multiplier
        block = jacobian[others][:, others]
        shift = _RESOLVED * abs(block).max() * scipy.sparse.eye_array(block.shape[0])  # if singular
        driven = np.zeros_like(modes)
        driven[others] = splu((block + shift).tocsc()).solve((jacobian @ modes)[others])
        driven /= self._scales[:, None]
        driven /= np.linalg.norm(driven, axis=0) + 1e-300
        return scipy.linalg.orth(np.hstack([self.bases[1], driven]), _RESOLVED)

    def _boundary_values(self) -> np.ndarray:
        """NaN where there is none."""
        parts = [np.full(len(function.x.array), np.nan) for function in self._physics.functions]
        for bc in self._physics.bcs:
            for function, part in zip(self._physics.functions, parts):
                if function.function_space._cpp_object.contains(bc.function_space):
                    bc.set(part)
        return np.concatenate(parts)
