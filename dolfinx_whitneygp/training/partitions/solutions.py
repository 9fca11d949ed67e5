"""Regress the solution on the user's own space, for a model whose circuit is not the form's."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.coarse.solutions import SolutionBasis, SolutionParts
from dolfinx_whitneygp.fine.modes import decompose
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes import regress
from dolfinx_whitneygp.training.solves.samples import Samples


def regress_solutions(run: Run, samples: Samples, form: FineForm) -> SolutionBasis:
    """The solves' modes, each field at unit size, with regressed coefficients. Collective."""
    run.stage("solutions")
    snapshots = [solve.values for solve in samples.solves]
    weights = np.zeros(form.unknown.size)
    for field in form.unknown.fields:
        own = field.dofs & form.unknown.owned
        weights[own] = 1 / (total(run.comm, sum(u[own] @ u[own] for u in snapshots)) or 1.0)
    coefficients, modes = decompose(run.comm, snapshots, weights)
    kernel = run.kernels["field"]
    regression = regress.refit(run.solver, kernel, samples.points, coefficients, regress.RETUNE)
    return SolutionBasis(form, SolutionParts(run.comm.bcast(regression), None), modes, np.zeros(0))
