"""A Galerkin projection on all the snapshots, which DOLFINx assembles on the whole mesh.

It shares no code with the package, and is no faster than the solver. It runs on one rank.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem

import dolfinx_whitneygp as wgp

_STEPS = 12  # of Newton's method, which starts at the best approximation of the true field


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

    A system has two bases, and a caller takes the better: the snapshots whole, and field by field.

    Args:
        physics: Holds the script's forms, unknown and conditions.
        snapshots: Its solves, as the Functions' joined arrays.
    """

    def __init__(self, physics: wgp.Physics, snapshots: np.ndarray) -> None:
        self._physics = physics
        functions, maps = physics.functions, physics.entity_maps
        self._ends = np.cumsum([len(function.x.array) for function in functions])[:-1]
        self._slopes = [
            [ufl.derivative(form, u, ufl.TrialFunction(u.function_space)) for u in functions]
            for form in physics.forms
        ]
        expand = ufl.algorithms.expand_derivatives
        self._slopes = [[expand(slope) for slope in row] for row in self._slopes]
        self._slopes = [
            [None if slope.empty() else fem.form(slope, entity_maps=maps) for slope in row]
            for row in self._slopes
        ]
        self._residuals = [fem.form(form, entity_maps=maps) for form in physics.forms]
        # A LinearProblem integrates a and L apart, so the solve's own residual is taken as zero.
        self._free = np.isnan(self._boundary(np.nan))
        fields = fields_of(functions)
        self._scales = np.zeros(snapshots.shape[1])
        for field in fields:
            self._scales[field] = np.linalg.norm(snapshots[:, field]) or 1.0
        scaled = snapshots * self._free / self._scales
        masks = [np.isin(np.arange(len(self._scales)), field) for field in fields]
        self.bases = [scipy.linalg.orth(scaled.T, 1e-12)]
        if len(fields) > 1:
            self.bases.append(np.hstack([scipy.linalg.orth((scaled * m).T, 1e-12) for m in masks]))

    def solve(self, basis: np.ndarray) -> np.ndarray:
        """The projection at the script's present inputs. Its unknown must hold their solve."""
        true = np.concatenate([function.x.array for function in self._physics.functions])
        own = self._residual(true)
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

    def _jacobian(self) -> scipy.sparse.sparray:
        blocks = [
            [None if slope is None else fem.assemble_matrix(slope).to_scipy() for slope in row]
            for row in self._slopes
        ]
        return scipy.sparse.block_array(blocks, format="csr")

    def _boundary(self, fill: float) -> np.ndarray:
        parts = [np.full(len(function.x.array), fill) for function in self._physics.functions]
        for bc in self._physics.bcs:
            for function, part in zip(self._physics.functions, parts):
                if function.function_space._cpp_object.contains(bc.function_space):
                    bc.set(part)
        return np.concatenate(parts)
