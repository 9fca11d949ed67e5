"""An RT0/DG0 solver for ``F = -K grad u + beta u``, ``div F = f``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_whitneygp as wgp

# The spare workspace is for the pivots that the zero block of a saddle point delays.
MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
DIRECT = {**MUMPS, "ksp_type": "preonly", "ksp_error_if_not_converged": True}


class MixedForm:
    """The mixed weak form, with a value on every port and the other walls insulated. Collective.

    Attributes:
        flux: The total flux, on ``space.V``.
        u: The state, on ``space.Q``.
        bcs: The insulated walls.
    """

    def __init__(self, space: wgp.FineSpace) -> None:
        self.space = space
        self.flux, self.u = fem.Function(space.V, name="flux"), fem.Function(space.Q, name="u")
        self.spaces = ufl.MixedFunctionSpace(space.V, space.Q)
        self._values = {name: fem.Constant(space.mesh, 0.0) for name in space.ports}
        self._source = fem.Constant(space.mesh, 0.0)

        topology = space.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        ports = np.concatenate(list(space.facets.values()))
        walls = np.setdiff1d(mesh.exterior_facet_indices(topology), ports).astype(np.int32)
        dofs = fem.locate_dofs_topological(space.V, topology.dim - 1, walls)
        self.bcs = [fem.dirichletbc(fem.Function(space.V), dofs)]

    def operator(self, flux: Any, u: Any, drop: Any) -> ufl.Form:
        """The terms in the unknowns, where ``drop`` is ``-grad u`` by the flux law."""
        tau, v = ufl.TestFunctions(self.spaces)
        dx = ufl.dx(self.space.mesh, degree=2)
        return (ufl.inner(drop, tau) - u * ufl.div(tau) - ufl.div(flux) * v) * dx

    def load(self) -> ufl.Form:
        """The terms in the boundary values and the source."""
        tau, v = ufl.TestFunctions(self.spaces)
        outward = ufl.dot(tau, ufl.FacetNormal(self.space.mesh))
        terms = [-value * outward * self.space.ds(name) for name, value in self._values.items()]
        return sum(terms, -self._source * v * ufl.dx)

    def set_load(self, boundary: Mapping[str, float], source: float) -> None:
        """Set the ports' values and the uniform source."""
        for name, value in self._values.items():
            value.value = boundary[name]
        self._source.value = source


class MixedSolver:
    """A direct solver for a linear law, whose forms and symbolic factors are reused. Collective.

    Args:
        space: The fine space.
        resistivity: ``K^-1``, a scalar or matrix UFL expression, read anew at each solve.
        velocity: ``beta``, a vector UFL expression, if there is advection.
    """

    def __init__(self, space: wgp.FineSpace, resistivity: Any, velocity: Any = None) -> None:
        self._form = form = MixedForm(space)
        flux, u = ufl.TrialFunctions(form.spaces)
        diffusive = flux if velocity is None else flux - velocity * u
        self._problem = LinearProblem(
            ufl.extract_blocks(form.operator(flux, u, resistivity * diffusive)),
            ufl.extract_blocks(form.load()),
            u=[form.flux, form.u],
            bcs=form.bcs,
            kind="mpi",
            petsc_options_prefix="mixed_",
            # One step of iterative refinement brings each cell's balance to round-off.
            petsc_options={**DIRECT, "mat_mumps_icntl_10": -1},
        )

    def solve(
        self, boundary: Mapping[str, float], source: float = 0.0
    ) -> tuple[fem.Function, fem.Function]:
        """New Functions ``(u, flux)``. Collective."""
        self._form.set_load(boundary, source)
        self._problem.solve()
        return self._form.u.copy(), self._form.flux.copy()
