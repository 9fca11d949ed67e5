"""The diffusion in a residual, which tells ``a - L`` from ``L - a``."""

from __future__ import annotations

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from dolfinx_whitneygp.fine.matrices import assemble_owned
from dolfinx_whitneygp.parallel import total

_ROUND_OFF = 1e-13  # of the size of the diffusion's terms, ``|K| |u| / h^2`` summed over the cells
_ONE_SIGN = 0.99  # the least ``|sum K| / sum |K|`` of a K that counts as having one sign


class Diffusivity:
    """The trace of K in the term ``K grad(du) . grad(v)`` of a residual's derivative.

    Advection, reactions and sources have no part in it. The form does not say which Function is
    its unknown, so each one of the test function's element is tried. All calls are collective.
    """

    def __init__(self, residual: ufl.Form) -> None:
        test = residual.arguments()[0]
        mesh = test.ufl_function_space().mesh
        self._comm = mesh.comm
        cell = ufl.TestFunction(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        volumes = assemble_owned(dolfinx.fem.form(cell * ufl.dx))
        self._stiffness = volumes ** (-2 / mesh.topology.dim)  # 1 / h^2
        cells = expand_derivatives(ufl.Form(residual.integrals_by_type("cell")))
        gradients = extract_type(cells, ufl.classes.Grad)
        sloped = {c for grad in gradients for c in extract_coefficients(grad)}
        x = ufl.SpatialCoordinate(mesh)
        trial = ufl.TrialFunction(test.ufl_function_space())
        here = dolfinx.fem.Constant(mesh, np.zeros(len(x)))
        self._forms = []
        for u in residual.coefficients():
            if u not in sloped or u.ufl_element() != test.ufl_element():
                continue
            integrals = []
            for integral in expand_derivatives(ufl.derivative(cells, u, trial)).integrals():
                # At the point itself, x - here has the value 0 and a unit gradient.
                ramps = [dict.fromkeys((trial, test), x[i] - here[i]) for i in range(len(x))]
                trace = sum(ufl.replace(integral.integrand(), ramp) for ramp in ramps)
                trace = ufl.replace(expand_derivatives(trace), {here: x})
                if not isinstance(trace, ufl.classes.Zero):
                    integrals.append(integral.reconstruct(trace * cell))
            if integrals:
                self._forms.append((u, dolfinx.fem.form(ufl.Form(integrals))))

    def measure(self) -> tuple[int, float]:
        """The sign of K, or 0 if it has none or both, and a bound on the residual's round-off."""
        signs = set()
        round_off = 0.0
        for u, form in self._forms:
            trace = np.nan_to_num(assemble_owned(form), nan=0.0, posinf=0.0, neginf=0.0)
            terms = abs(trace) @ self._stiffness * abs(u.x.array).max(initial=0)
            net, size, terms = total(self._comm, [trace.sum(), abs(trace).sum(), terms])
            round_off += _ROUND_OFF * terms
            if abs(net) > _ONE_SIGN * size:
                signs.add(int(np.sign(net)))
        return sum(signs), round_off
