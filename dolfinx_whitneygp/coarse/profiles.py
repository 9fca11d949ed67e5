"""Sources and Dirichlet values that vary in space, reduced to what a circuit takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions, weights
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import total

_MARGIN = 2.0  # times the largest remainder in training, which a query may have at no cost


def encode(
    space: FineSpace, shapes: dict[str, np.ndarray], given: Conditions
) -> tuple[np.ndarray, dict[str, float]]:
    """A row of inputs, and the root mean square that each profile has beyond its modes."""
    row = [given.numbers]
    rest = {}
    for location in [*space.ports, SOURCE]:
        w = weights(space, location)
        modes = shapes.get(location, np.zeros((0, len(w))))
        if location not in given.profiles:
            row.append(np.zeros(len(modes)))
            continue
        values = given.profiles[location]
        sums = total(space.comm, [*modes @ (values * w), w.sum()])
        row.append(sums[:-1] / sums[-1])
        squares = total(space.comm, (values - row[-1] @ modes) ** 2 @ w)
        rest[location] = float(np.sqrt(squares / sums[-1]))
    return np.concatenate(row), rest


@dataclass
class Profiles:
    """Reduces sources and Dirichlet values that vary in space. Arrays are sharded by location.

    Attributes:
        shapes: The modes that training saw at each location.
        effects: What a profile adds: loads on the partitions for the source, terminal currents
            for a port. They come from the mean partition of unity.
        usual: The largest remainder beyond its modes that each location had in training.
        unit_flux: The flux that a unit of remainder stands for.
    """

    shapes: dict[str, np.ndarray]
    effects: dict[str, np.ndarray]
    usual: dict[str, float]
    unit_flux: dict[str, float]

    def query(self, space: FineSpace, given: Conditions, terminals: int) -> Query:
        """One row for the circuit. Collective."""
        row, rest = encode(space, self.shapes, given)
        if not given.profiles:
            return Query(row[None])
        load = np.zeros(len(self.effects[SOURCE]))
        current = np.zeros(terminals)
        unseen = 0.0
        for location, values in given.profiles.items():
            target = load if location == SOURCE else current
            target += total(space.comm, self.effects[location] @ values)
            beyond = rest[location] - _MARGIN * self.usual[location]
            unseen += self.unit_flux[location] * max(beyond, 0)
        profiles = {"load": load[None], "current": current[None], "unseen": np.array([unseen])}
        return Query(row[None], profiles)
