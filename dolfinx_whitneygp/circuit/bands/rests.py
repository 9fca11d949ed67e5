"""The error from what the modes of a Function input leave out of a query's own Function.

That input's last number, its rest r, says how much they do. Up to the *usual* rest, which is a
little more than any held-out solve had, those solves tell its effect on each result:

    deviation = factors r size.

Beyond it a Function is unlike those of training, and may change each result by the share r.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dolfinx_whitneygp.circuit.bands.extrapolation import Caution
from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.program.tracing import Array

#: A rest beyond the usual widens the band. It sets the flag if it is large, or many times the
#: usual one and more than single precision's round-off: a slender part may answer a slight load of
#: a new shape a thousand times more than its usual ones.
_LARGE = 1e-3
_MANY_TIMES = 10.0
_SLIGHT = 1e-6


def unusual_rests(
    inputs: Inputs, factors: Mapping[str, np.ndarray], x: Array, size: Array
) -> list[Caution]:
    """A caution for each Function input, of the size ``(r - usual) size`` beyond the usual rest.

    ``size`` is that of the fluxes. For an input that has no factors, all of r counts.
    """
    cautions = []
    for name, usual in inputs.fields.items():
        rest = np.abs(x[int(inputs.vectors[name][-1])])
        unknown = np.maximum(rest - usual, 0) if name in factors else rest
        reason = f"{name!r} has a shape, a sign or values unlike those of training."
        limit = max(usual, min(_LARGE, _MANY_TIMES * usual), _SLIGHT)
        cautions.append(Caution(unknown * size, rest > limit, reason))
    return cautions


def usual_rests(inputs: Inputs, factors: Mapping[str, np.ndarray], x: Array) -> Array:
    """The deviation of each value at the usual size; and last the field's, over its range."""
    parts = [x[int(inputs.vectors[name][-1])] * own for name, own in factors.items()]
    return np.sqrt(sum(part**2 for part in parts))
