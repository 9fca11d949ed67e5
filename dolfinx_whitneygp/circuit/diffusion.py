"""The circuit's diffusion part: the coarse operators as cheap functions of the inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.outputs import Output
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.points import Points, constant_trend
from dolfinx_whitneygp.gp.posterior import Regression


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each vector times its own matrix, or times the only one."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[..., None])[..., 0]


@record("Diffusion")
@dataclass
class Diffusion:
    """Terminal currents ``Lambda v`` from potentials v, with ``Lambda = eps A M1^-1 A^T``.

    Attributes:
        mean: The average of Lambda over the training inputs.
        root: Regresses the symmetric root of Lambda, whose square is positive semidefinite
            and conserves current at any input. Without it, Lambda is its mean.
        embedding: Regresses the geometric embeddings of the edges, for a law that uses them.
        edges: Number of edges.
        shares: For each port with a prescribed flux, then the source, the part of it that
            each partition receives, ``(loads, partitions)``.
        volume: Measure of the domain; its mean, if the shape varies.
        measure: If the shape varies, regresses that measure on the parameters.
        outlets: Then, each port's share of the source in what the domain has beyond ``volume``.
            The law learns the rest, and so need not learn the measure again.
    """

    mean: np.ndarray
    root: Regression | None
    embedding: Regression | None
    edges: int
    shares: np.ndarray
    volume: float
    measure: Output | None = None
    outlets: np.ndarray | None = None

    linear = True

    def __post_init__(self) -> None:
        self.terminals, self.partitions = len(self.mean), self.shares.shape[1]
        #: The size of one query's arrays.
        self.work = self.terminals**2

    def at(self, x: np.ndarray, points: Points, past: None = None) -> np.ndarray:
        """All that does not depend on the state: Lambda."""
        return self.laplacian(points)

    def currents(self, at: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """``(n, terminals)``."""
        return apply(at, potentials)

    def linearise(self, at: np.ndarray, potentials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The currents, and their derivative by the state, ``(n or 1, terminals, partitions)``."""
        return apply(at, potentials), at[..., : self.partitions]

    def laplacian(self, points: Points) -> np.ndarray:
        """Lambda, ``(n, terminals, terminals)``, or with 1 for n if it does not vary."""
        if self.root is None:
            return self.mean[None]
        root = self.root.mean(constant_trend(points)).reshape(-1, *self.mean.shape)
        return 0.99 * root @ root + 0.01 * self.mean  # never singular, however far outside

    def embeddings(self, points: Points) -> np.ndarray | None:
        """The embeddings, ``(n, edges, width)``."""
        if self.embedding is None:
            return None
        return self.embedding.mean(constant_trend(points)).reshape(
            len(points.coordinates), self.edges, -1
        )
