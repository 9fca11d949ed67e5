"""A circuit in time from data alone."""

from __future__ import annotations

from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.time.result import TimeFit
from dolfinx_whitneygp.training.time.steps import Steps


def fit_from_data(run: Run, steps: Steps) -> TimeFit:
    """Collective. The fields are ``steps.modes``, or with a form their `FineForm.averages`."""
    raise ValueError("Runs need physics: give Dataset a form that can be lowered.")
