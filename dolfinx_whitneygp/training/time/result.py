"""What either route in time returns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs import Inputs
from dolfinx_whitneygp.gp.calibration import Calibration
from dolfinx_whitneygp.model.maps.field_map import FieldMap
from dolfinx_whitneygp.model.storage import Info
from dolfinx_whitneygp.training.calibrate import GROWTH


class TimeFit(NamedTuple):
    """A circuit whose equations have a stored term, and its fields.

    Attributes:
        circuit: The circuit.
        fields: Its fields.
        info: For `Surrogate.info`. It has ``circuit``, ``basis``, ``partitions``, ``flux_scale``,
            ``held_out_flux_error`` and ``held_out_field_error``, which is relative to how much
            the fields vary.
    """

    circuit: Circuit
    fields: FieldMap
    info: Info


def plain_calibration(inputs: Inputs, typical: np.ndarray) -> Calibration:
    """For deviations that are calibrated already: it only widens them outside the range."""
    growth = np.full(len(inputs.low), GROWTH)
    return Calibration(np.zeros((2, 0)), np.ones((2, len(typical))), typical, 1.0, 1.0, growth)
