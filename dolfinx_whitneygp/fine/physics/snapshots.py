"""The fields that an input had in a dataset's solves, held as their modes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dolfinx_whitneygp.fine.compressed import Part
from dolfinx_whitneygp.fine.modes import principal
from dolfinx_whitneygp.fine.physics.discrete.unknown import has_piola_map
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.inputs.modes import InputModes, InputScale
from dolfinx_whitneygp.fine.physics.inputs.space import COEFFICIENT, InputSpace
from dolfinx_whitneygp.parallel import extent

MOST_MODES = 128  # each may give the circuit a matrix
_NEGLIGIBLE = 1e-9  # of the largest field: the store holds one digit more
_CONTRAST = 1e12  # beyond this, a coefficient's least values are round-off of its greatest
_MOST_DOFS = 32  # in a cell, for a logarithm: each has its own exponential at each point
_HELD_OUT = 32  # fields whose rest is measured
_AT_ONCE = 8  # fields in memory
_FIRST_CHOICE = 16  # the number of fields at which the scale is first chosen; then at each double
#: The modes of the values give exact matrices, and those of the logarithm need quadrature points.
#: So a logarithm is taken only if the values leave more than this, and so many times its rest.
_ENOUGH = 1e-6
_CLEARLY = 3.0


class HeldOut(NamedTuple):
    """Some of the fields, as the modes of the others give them.

    Attributes:
        rows: Their indices.
        numbers: For each, its amounts c of all the fields' modes, and last its rest.
        reach: The largest size of what is left out, in the units of c.
    """

    rows: np.ndarray
    numbers: np.ndarray
    reach: float

    @property
    def rest(self) -> float:
        """The mean of those rests."""
        return float(self.numbers[:, -1].mean()) if len(self.rows) else 0.0


class Snapshots:
    """One input's field in each solve, compressed. Calls are collective unless they say otherwise.

    Attributes:
        space: Where their values are.
        logarithmic: Whether the store has their logarithms.
        bounds: Their least and their greatest value.
        store: The modes, and each field's coefficients.
    """

    def __init__(self, space: InputSpace, logarithmic: bool = False) -> None:
        self.space = space
        self.logarithmic = logarithmic
        self.bounds = [np.inf, -np.inf]
        update = partial(space.dofs.update_part, space.entries)
        self.store = Part(space.dofs.comm, space.weights, update)

    def __len__(self) -> int:
        return sum(map(len, self.store.blocks))

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self._values, self.store.coefficients())

    def reader(self) -> Callable[[int], np.ndarray]:
        """Gives any of the fields so far by its index. Not collective."""
        table = self.store.coefficients()
        return lambda index: self._values(table[index])

    def describe(self) -> dict[str, Any]:
        """Their branch of a file's tree. The store's modes are sharded. Not collective."""
        about = {"logarithmic": self.logarithmic, "bounds": self.bounds}
        return about | {"coefficients": self.store.coefficients()}

    @staticmethod
    def restored(space: InputSpace, about: dict[str, Any], modes: np.ndarray) -> Snapshots:
        """From what `describe` gave, and the store's modes. Not collective."""
        snapshots = Snapshots(space, bool(about["logarithmic"]))
        least, greatest = map(float, about["bounds"])
        snapshots.bounds = [least, greatest]
        snapshots.store.restore(about["coefficients"], modes)
        return snapshots

    def append(self, values: np.ndarray) -> None:
        """Take one more field."""
        low, high = extent(self.space.dofs.comm, values)
        self.bounds = [min(self.bounds[0], float(low)), max(self.bounds[1], float(high))]
        if self.logarithmic and not self._is_positive:
            self._adopt(self._rescaled())
        self._add(values[None])
        count = len(self)
        if count >= _FIRST_CHOICE and count.bit_count() == 1:
            self._adopt(self._chosen(np.arange(count))[0])

    def modes(self, groups: np.ndarray) -> tuple[InputModes, HeldOut]:
        """The modes of their values or of their logarithms, whichever leave the smaller rest.

        ``groups`` has a label for each field. The fields of one label are held out together.
        """
        return self._chosen(groups)[1:]

    @property
    def _is_positive(self) -> bool:
        """Whether they are of a coefficient that must stay so."""
        low, high = self.bounds
        has_sign = not has_piola_map(self.space.dofs.spaces[0].ufl_element())
        return self.space.facts.kind == COEFFICIENT and has_sign and 0 < high < _CONTRAST * low

    def _chosen(self, groups: np.ndarray) -> tuple[Snapshots, InputModes, HeldOut]:
        modes, held = self.decomposed(groups)
        is_small = self.space.dofs.cell_dofs(0).shape[1] <= _MOST_DOFS
        has_choice = self._is_positive and is_small and not self.space.facts.targets
        if not has_choice or held.rest < _ENOUGH:
            return self, modes, held
        other = self._rescaled()
        both = [(self, modes, held), (other, *other.decomposed(groups))]
        linear, logarithmic = both[::-1] if self.logarithmic else both
        is_better = linear[2].rest > max(_ENOUGH, _CLEARLY * logarithmic[2].rest)
        return logarithmic if is_better else linear

    def decomposed(self, groups: np.ndarray) -> tuple[InputModes, HeldOut]:
        """As `modes`, but on the scale that the store has."""
        comm = self.space.dofs.comm
        table = self.store.coefficients()
        mean, directions = comm.bcast(self._principal(table))
        spread = np.linalg.norm(table - mean) / np.sqrt(len(table))
        unit = spread if len(directions) else np.linalg.norm(mean)
        scale = InputScale(self.logarithmic, float(unit or 1.0), self.bounds * self._is_positive)
        modes = InputModes(self.space, np.vstack([mean, directions]) @ self.store.modes, scale)

        rows = np.sort(np.random.default_rng(0).permutation(len(table))[:_HELD_OUT])
        rows = rows if np.ptp(groups) else rows[:0]
        others = {
            g: comm.bcast(self._principal(table[groups != g])) for g in np.unique(groups[rows])
        }
        numbers = np.zeros((len(rows), len(directions) + 1))
        reach = 0.0
        for found, row in zip(numbers, rows):
            centre, theirs = others[groups[row]]
            nearest = centre + (table[row] - centre) @ theirs.T @ theirs
            found[:-1] = directions @ (nearest - mean)
            found[-1] = modes.distance(self._values(table[row]), self._values(nearest))
            reach = max(reach, float(np.linalg.norm(nearest - table[row])))
        return modes, HeldOut(rows, numbers, reach)

    def _principal(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of some rows, and the orthonormal directions in which they vary."""
        mean = table.mean(0)
        sizes, directions = principal(table - mean)
        varying = sizes > _NEGLIGIBLE * self.store.largest * np.sqrt(len(table))
        return mean, directions[varying][:MOST_MODES]

    def _values(self, coefficients: np.ndarray) -> np.ndarray:
        scaled = coefficients @ self.store.modes
        return np.exp(scaled) if self.logarithmic else scaled

    def _add(self, rows: np.ndarray) -> None:
        # The store's round-off may pass below the least value.
        self.store.add(np.log(np.maximum(rows, self.bounds[0])) if self.logarithmic else rows)

    def _rescaled(self) -> Snapshots:
        """The same fields on the other scale."""
        other = Snapshots(self.space, not self.logarithmic)
        other.bounds = self.bounds
        table = self.store.coefficients()
        for start in range(0, len(table), _AT_ONCE):
            other._add(self._values(table[start : start + _AT_ONCE]))
        return other

    def _adopt(self, other: Snapshots) -> None:
        self.logarithmic = other.logarithmic
        self.store = other.store


def kept(snapshots: list[Snapshots], form: FineForm | None, fields: Sequence[np.ndarray]) -> int:
    """Add one solve's fields to a dataset's snapshots, and give their index or -1. Collective."""
    if form is None or not fields:
        return -1
    if not snapshots:
        snapshots += [Snapshots(own.space) for own in form.varying]
    for own, values in zip(snapshots, fields):
        own.append(values)
    return len(snapshots[0]) - 1
