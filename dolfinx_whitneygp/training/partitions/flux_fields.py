"""Regress the fine flux, where the user gave it, as the start for `flux_field`."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.readouts import scale_at
from dolfinx_whitneygp.fine.modes import decompose
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.model.maps.partitions import FluxModes
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes.regress import regress, search
from dolfinx_whitneygp.training.solves.samples import Samples

_TOLERANCE = 1e-6  # of the largest mode: the flux is only a start, which is then equilibrated


def fit_flux_fields(run: Run, samples: Samples, logarithm: Regression | None) -> FluxModes | None:
    """A regression of the facet fluxes over the factor s, and its modes. Collective.

    There is none unless most solves came with a flux field.
    """
    given = {i: solve.facets for i, solve in enumerate(samples.solves) if solve.facets is not None}
    weights = 1 / samples.space.complex.matrices.conductance
    if len(given) < max(len(samples.x) / 2, samples.points.features.shape[1] + 1):
        return None
    run.stage("flux fields")
    points = samples.points.take(np.array(list(given)))
    scale = scale_at(logarithm, points)
    coefficients, modes = decompose(
        run.comm, list(given.values()), weights, lambda block: block / scale, _TOLERANCE
    )
    structure = run.kernels["field"].structure if logarithm is None else "nonlinear"
    kernel = search(run, "flux field", samples.inputs, points, coefficients, [structure])
    return FluxModes(regress(run.solver, kernel, points, coefficients), modes)
