"""Find the solves of a grid that must be held out together.

In a linear problem, solves that share their parameters and differ in their loads are combinations
of each other. One of them, held out alone, is answered exactly. That says nothing of a query
between the grid's levels, and would give it a band of round-off.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs

_EXACT = 1e-6  # relative misfit of a linear law that the solver's tolerance explains
_REDUNDANT = 1 / 4  # share of the solves that must be combinations of others
_RESOLVED = 1e-9  # of the largest column, in a rank


def grid_levels(inputs: Inputs, x: np.ndarray, readings: np.ndarray) -> np.ndarray | None:
    """A label for each solve, shared by those that are combinations of each other; or None.

    ``readings`` are linear in each solve's field less its offset: its fluxes and its means,
    each over the size of its kind.
    """
    parameters = x[:, : len(inputs.parameters)]
    loads = inputs.points(x).features[:, : inputs.differences]
    affine = np.column_stack([x, np.ones(len(x))])
    found = []
    for shared in _subsets(parameters.shape[1]):
        labels = np.unique(parameters[:, shared], axis=0, return_inverse=True)[1].ravel()
        if not 0 < labels.max() < (1 - _REDUNDANT) * len(x):
            continue
        proportional = np.column_stack([loads, np.delete(parameters, shared, axis=1)])
        if any(_is_linear(labels, columns, readings) for columns in (affine, proportional)):
            found.append(labels)
    return min(found, key=np.max, default=None)


def _subsets(count: int) -> Iterator[list[int]]:
    """All parameters; and since some may be loads, all but one, and each one alone."""
    yield from [list(range(count))] if count else []
    for index in range(count if count > 1 else 0):
        yield [other for other in range(count) if other != index]
        yield [index]


def _is_linear(labels: np.ndarray, columns: np.ndarray, readings: np.ndarray) -> bool:
    """Whether the readings are linear in the columns at each label, with solves to spare."""
    columns = columns / (np.abs(columns).max(0, initial=0) + 1e-300)
    spare = 0
    for label in np.unique(labels):
        rows = labels == label
        weights, _, rank, _ = np.linalg.lstsq(columns[rows], readings[rows], rcond=_RESOLVED)
        if np.abs(columns[rows] @ weights - readings[rows]).max(initial=0) > _EXACT:
            return False
        spare += rows.sum() - rank
    return bool(spare >= _REDUNDANT * len(labels))
