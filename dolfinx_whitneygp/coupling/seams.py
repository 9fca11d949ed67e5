"""Where two ports of one part meet, as at a tile's corner, each gives the unknown a value there.

A node's reaction at such a *seam* is shared by both ports, though it belongs to neither, and pushes
their values apart. A spring across the jump j takes it up, and adds the currents

    g = -stiffness J^T j,        j = J c.

They sum to zero over the part, and vanish for a continuous field.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_whitneygp.coupling.ports import PortBasis

#: By dimension, over the part's own conductance. Along an edge there are more conditions than the
#: faces have shapes, so a stiffer spring would lock them.
_STIFFNESS = {2: 100.0, 3: 10.0}
_LEAST_DEGREE = 2  # with fewer shapes, a port cannot meet both its ends and keep its mean
_SAME = 1e-6  # of a facet's size: two vertices that are one


class Seams(NamedTuple):
    """The seams of one model, with a row for each shared vertex and scalar.

    Attributes:
        jumps: J, times the root of the stiffness, ``(seams, c)``.
        ports: The indices of the two ports, ``(seams, 2)``.
        stiffness: The springs' stiffness, over the part's own conductance.
    """

    jumps: np.ndarray
    ports: np.ndarray
    stiffness: float

    @staticmethod
    def of(ports: Sequence[PortBasis], slices: Sequence[slice], conductances: np.ndarray) -> Seams:
        """``conductances`` has the part's typical one for each scalar."""
        width = slices[-1].stop
        jumps = [np.zeros((0, width))]
        pairs: list[tuple[int, int]] = []
        stiffness = 1.0
        able = [i for i, p in enumerate(ports) if p.is_fixed and p.degrees.max() >= _LEAST_DEGREE]
        for first, second in itertools.combinations(able, 2):
            points = _shared(ports[first], ports[second])
            if not len(points):
                continue
            table = np.zeros((len(points), len(conductances), width))
            for index, sign in ((first, 1), (second, -1)):
                surface, shapes = ports[index].geometry
                table[..., slices[index]] = sign * surface.evaluate(shapes, surface.locate(points))
            stiffness = _STIFFNESS[points.shape[1]]
            roots = np.sqrt(stiffness * conductances / len(points))
            jumps.append((table * roots[:, None]).reshape(-1, width))
            pairs += [(first, second)] * len(jumps[-1])
        return Seams(np.vstack(jumps), np.reshape(pairs, (-1, 2)).astype(int), stiffness)

    def acting(self, is_unknown: np.ndarray) -> np.ndarray:
        """From the joints' mask ``(parts, ports)``, that of the seams that have a spring.

        There is none between two terminals, whose given values may well differ.
        """
        return is_unknown[:, self.ports].any(2)


def _shared(first: PortBasis, second: PortBasis) -> np.ndarray:
    """The vertices that both ports have."""
    own, other = (
        np.unique(np.vstack(list(p.geometry[0].vertices)), axis=0) for p in (first, second)
    )
    return own[KDTree(other).query(own)[0] < _SAME * first.geometry[0].sizes.min()]
