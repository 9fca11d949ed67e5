"""Where Newton's method starts, and so which solution it finds if a form has several."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dolfinx_whitneygp.circuit.layout import Layout
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.classifier import Classifier
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.program.tracing import Array

#: In standard deviations from a fork's border. The other solution's chance is 1 in 4 at the first,
#: where a query is flagged; 1 in 40 at the second, up to which the band has that solution in it;
#: and 1 in 4,000 at the third, where the band is no longer widened.
_FLAGGED = 0.67
_COVERED = 2.0
_CERTAIN = 3.5
_GAP = 0.8  # standard deviation, in gaps: a 95% band has room for a gap that is half as large again
_FAR = 1e6  # more than any squared distance between coordinates
_RIDGE = 0.1  # keeps the slopes finite where inputs moved together; a coordinate spans [-1, 1]


@record("Fork")
@dataclass
class Fork:
    """Two solutions of one form, of which some training solves took one and some the other.

    Attributes:
        normal: With ``offset``, the plane that parts the two solutions' states.
        offset: ``state @ normal`` on that plane.
        taken: Which side the solves took, by their coordinates.
        places: The coordinates at which both solutions were found.
        reaches: The distance from each up to which both are taken to exist.
        gaps: By how much the two differ at each, in sizes of the answers.
    """

    normal: np.ndarray
    offset: float
    taken: Classifier
    places: np.ndarray
    reaches: np.ndarray
    gaps: np.ndarray

    def __post_init__(self) -> None:
        count, width = self.places.shape
        shapes = self.reaches.shape, self.gaps.shape, self.taken.coordinates.shape[1]
        if not count or shapes != ((count,), (count,), width):
            raise ValueError("a fork's arrays do not fit together")

    def side(self, states: np.ndarray) -> np.ndarray:
        """1 or -1 for each state."""
        return np.sign(states @ self.normal - self.offset)

    def gap(self, coordinates: np.ndarray) -> np.ndarray:
        """The gap near each row, ``(n,)``. It fades to zero at twice the reach."""
        offsets = coordinates[:, None] - self.places
        distances = np.sqrt(np.vecdot(offsets, offsets)) / self.reaches
        return (np.clip(2 - distances, 0, 1) * self.gaps).max(1)

    def ambiguity(
        self, coordinates: np.ndarray, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The share of each answer that the other solution may change, and whether to flag."""
        lead = self.side(states) * self.taken(coordinates)
        gap = self.gap(coordinates)
        weight = np.clip((_CERTAIN - lead) / (_CERTAIN - _COVERED), 0, 1)
        return _GAP * gap * weight, (lead < _FLAGGED) & (gap > 0)


@record("FirstGuesses")
@dataclass
class Starts:
    """The nearest training solve on the likelier side of each fork, moved along a linear fit.

    Attributes:
        x: The training inputs.
        coordinates: The same, scaled.
        states: Their states.
        slopes: The states by the coordinates.
        orientation: The sign of the Newton matrix's determinant if all solves share one, else 0.
            It changes at a fold or a bifurcation, so a state of the other sign is off their branch.
        forks: Where the solves took different solutions.
    """

    x: np.ndarray
    coordinates: np.ndarray
    states: np.ndarray
    slopes: np.ndarray
    orientation: int = 0
    forks: list[Fork] = field(default_factory=list)

    def __post_init__(self) -> None:
        count, _ = self.x.shape
        width, states = self.slopes.shape
        shapes = self.coordinates.shape, self.states.shape
        if not count or shapes != ((count, width), (count, states)):
            raise ValueError("a circuit's first guesses do not fit together")
        fitting = all((f.normal.shape, f.places.shape[1]) == ((states,), width) for f in self.forks)
        if not fitting or self.orientation not in (-1, 0, 1):
            raise ValueError("a circuit's forks do not fit it")

    @staticmethod
    def fitted(x: np.ndarray, points: Points, states: np.ndarray) -> Starts:
        """Those of some solves, with slopes from a ridge regression of their states."""
        gaps = points.coordinates - points.coordinates.mean(0)
        slopes = np.linalg.solve(gaps.T @ gaps + _RIDGE * np.eye(gaps.shape[1]), gaps.T @ states)
        return Starts(x, points.coordinates, states, slopes)

    def check(self, layout: Layout) -> None:
        """Raise ValueError unless they fit a circuit."""
        wanted = len(layout.inputs.low), len(layout.inputs.sources), layout.states
        if (self.x.shape[1], *self.slopes.shape) != wanted:
            raise ValueError("a circuit's first guesses do not fit it")

    def nearest(self, coordinates: Array, side: int = 1) -> Array:
        """A weight for each solve: 1 for the one that is nearest to a query, and else 0.

        Near a fork only the solves on the query's likelier side compete; with ``side=-1``, only
        those on its other side.
        """
        gaps = coordinates - self.coordinates
        distances = np.vecdot(gaps, gaps)
        for fork in self.forks:
            likelier = side * fork.taken(coordinates[None]) * (fork.gap(coordinates[None]) > 0)
            distances = distances + _FAR * (likelier * fork.side(self.states) < 0)
        rank = np.arange(len(self.x))
        return rank == np.where(distances == distances.min(), rank, len(rank)).min()

    def guess(self, coordinates: Array) -> Array:
        """The first guess of a query's state."""
        chosen = self.nearest(coordinates)
        return chosen @ self.states + (coordinates - chosen @ self.coordinates) @ self.slopes
