"""The sources of a system's runs, which come with their ports' totals alone.

For each component,        d/dt stored  =  source - sum(fluxes).

If some capacity balances the fluxes by itself, there is no source. Otherwise data cannot tell the
two apart in general. The capacity is then taken to be uniform, and the source is the rest.
"""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.training.runs.states import States
from dolfinx_whitneygp.training.solves.steps import Steps

_BALANCED = 1e-3  # of the fluxes: what a capacity on a few modes may leave
_RESOLVED = 1e-8  # of the largest column, in a least-squares fit


def infer_sources(steps: Steps, states: States, modes: int) -> np.ndarray:
    """The source of each step and component. A capacity is looked for among so many modes."""
    count = states.components
    new = states.values[steps.after]
    rates = (new - states.values[steps.before])[:, :modes] / steps.lengths[:, None]
    fluxes = steps.flux.reshape(len(new), -1, count)
    means = new[:, :count] - new[:, :count].mean(0)
    reactions = np.column_stack([np.ones(len(new)), means, means**2, means**3])
    sources = np.zeros((len(new), count))
    for component, inflow in enumerate(-fluxes.sum(1).T):
        rest = inflow - rates @ _least_squares(rates, inflow)
        if np.linalg.norm(rest) > _BALANCED * np.linalg.norm(fluxes[..., component]):
            own = rates[:, component]
            capacity = _least_squares(np.column_stack([own, reactions]), inflow)[0]
            sources[:, component] = max(capacity, 0.0) * own - inflow
    return sources


def _least_squares(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    return np.linalg.lstsq(columns / sizes, values, rcond=_RESOLVED)[0] / sizes
