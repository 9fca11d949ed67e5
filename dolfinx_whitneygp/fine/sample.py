"""One solve, as the user gives it and as a dataset keeps it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dolfinx_whitneygp.fine.conditions import Conditions
from dolfinx_whitneygp.fine.fields import FieldLike, Flux, Given, Solution
from dolfinx_whitneygp.fine.physics.scheme import Previous
from dolfinx_whitneygp.fine.shapes import Shape


class Added(NamedTuple):
    """The arguments of `Dataset.add`."""

    u: Solution
    flux: Flux | None
    parameters: Given
    boundary: Given
    source: FieldLike | None
    outputs: Mapping[str, float] | None
    cell_order: str


@dataclass
class Sample:
    """One solve.

    Attributes:
        conditions: Its inputs.
        u: This rank's cell values.
        totals: The ports' outward totals.
        facets: This rank's facet fluxes, if they were given.
        outputs: Each output's value.
        values: With physics or of a system, this rank's degrees of freedom.
        source: Likewise, the integral of the sources and reactions.
        shape: Its mesh, if the dataset has several.
        fields: The values of its inputs that are fields, until its dataset takes them.
        snapshot: Then, their index in `Dataset.snapshots`.
        after: Of a step with physics, the history that it leaves.
    """

    conditions: Conditions
    u: np.ndarray
    totals: np.ndarray
    facets: np.ndarray | None
    outputs: dict[str, float] = field(default_factory=dict)
    values: Any = None
    source: np.ndarray | float = 0.0
    shape: Shape | None = None
    fields: list[np.ndarray] = field(default_factory=list)
    snapshot: int = -1
    after: Previous | None = None
