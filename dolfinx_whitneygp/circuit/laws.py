"""Flux laws: Gaussian processes for the currents on the edges of the coarse graph.

The graph's terminals are the partitions, then the ports without a prescribed flux. An edge's
current J is the flux tested with its Whitney form, and ``c = A J`` with the incidence matrix A is
the current that leaves each terminal. Data and predictions only involve c.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.kernels import EdgeKernel
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.gp.posterior import Posterior, Regression, extended, rounded


def edge_ends(partitions: int, terminals: int) -> tuple[np.ndarray, np.ndarray]:
    """Tail and head of each edge: all pairs of partitions, then each port with each partition."""
    tails, heads = np.triu_indices(partitions, 1)
    ports = np.arange(partitions, terminals)
    tails = np.concatenate([tails, np.tile(np.arange(partitions), len(ports))])
    return tails, np.concatenate([heads, np.repeat(ports, partitions)])


def incidence(partitions: int, terminals: int) -> np.ndarray:
    """The matrix A, ``(terminals, edges)``: 1 at an edge's tail and -1 at its head."""
    tails, heads = edge_ends(partitions, terminals)
    return np.eye(terminals)[:, tails] - np.eye(terminals)[:, heads]


class Site(NamedTuple):
    """Where a law is evaluated, apart from the states.

    Attributes:
        points: The inputs.
        embedding: The geometric embeddings of each edge, if the law uses them.
        mean: The law's currents, if it does not use the states.
        cross: Likewise, the covariances with the training points.
    """

    points: Points
    embedding: Any
    mean: Any = None
    cross: Any = None


@record("BoundaryLaw")
@dataclass
class BoundaryLaw:
    """Edges share one kernel of the inputs, and none looks at the states.

    ``A K A^T`` is then the Kronecker product of that kernel and a covariance of the terminals, so
    the Schur complement has one row a sample.

    Attributes:
        regressions: Their currents add up. The first is for all terminals; each other is for the
            current of one weak port, which may depend on the inputs in its own way. There are
            none if the known term leaves nothing to learn.
        partitions: Number of partitions.
    """

    regressions: list[Regression]
    partitions: int

    uses_states = False

    @property
    def empty(self) -> bool:
        """Whether it is zero."""
        return not self.regressions

    def site(self, points: Points, embedding: Any) -> Site:
        """What `currents` needs besides the states."""
        found = [part.mean_and_cross(points) for part in self.regressions]
        return Site(points, None, sum(mean for mean, _ in found), [cross for _, cross in found])

    def currents(self, site: Site, potentials: np.ndarray) -> np.ndarray:
        """Mean terminal currents, ``(n, terminals)``."""
        return site.mean

    def covariance(self, site: Site, potentials: np.ndarray) -> np.ndarray:
        """Their covariance with the noise, ``(n, terminals, terminals)``."""
        terms = []
        for part, cross in zip(self.regressions, site.cross):
            variance = (
                part.variance(site.points, cross) + part.noise(site.points) * part.kernel.noisy
            )
            terms.append(variance[:, None, None] * part.posterior.amplitude)
        return sum(terms[1:], terms[0])

    def on_edges(self, site: Site, potentials: np.ndarray, edges: np.ndarray) -> tuple[Any, ...]:
        """Norm, edge covariance and noise covariance, for the incidence matrix ``edges``."""
        spread = np.linalg.pinv(edges)
        terms = []
        for part, cross in zip(self.regressions, site.cross):
            posterior = part.posterior
            amplitude = spread @ posterior.amplitude @ spread.T
            noise = posterior.noise * (posterior.weights(cross, site.points.features) ** 2).sum(-1)
            scales = part.variance(site.points, cross), noise
            terms.append((posterior.norm, *(scale[:, None, None] * amplitude for scale in scales)))
        norm, covariance, noise = (sum(each) for each in zip(*terms))
        return norm, covariance, noise


@record("EdgeInputs")
@dataclass
class EdgeInputs:
    """How the inputs of an `EdgeKernel` are made.

    Attributes:
        kind: ``"endpoint"``, ``"gradient"`` or ``"boundary"``: the edge's two states, their
            difference, or the drives in their place.
        partitions: Number of partitions.
        terminals: Number of terminals.
        unit: Size of the states.
        conditioning: The coordinates that make up z.
        embedded: Whether the embeddings are appended.
    """

    kind: str
    partitions: int
    terminals: int
    unit: float
    conditioning: list[int]
    embedded: bool

    def __call__(self, site: Site, potentials: np.ndarray) -> tuple[np.ndarray, int]:
        """Inputs ``(n, edges, width)``, and how many columns are states."""
        tails, heads = edge_ends(self.partitions, self.terminals)

        def everywhere(values: np.ndarray) -> np.ndarray:
            return np.repeat(values[:, None], len(tails), axis=1)

        states = np.stack([potentials[:, tails], potentials[:, heads]], axis=-1) / self.unit
        if self.kind == "gradient":
            states = np.diff(states)
        elif self.kind == "boundary":
            states = everywhere(site.points.features)
        parts = [states, everywhere(site.points.coordinates[:, self.conditioning])]
        return np.concatenate(parts + [site.embedding] * self.embedded, axis=-1), states.shape[-1]

    @property
    def constraints(self) -> np.ndarray:
        """Orthonormal rows that span those of A: one fewer than there are terminals.

        Noise that is white on the edges is white on these.
        """
        rows = incidence(self.partitions, self.terminals)[:-1]
        return np.linalg.solve(np.linalg.cholesky(rows @ rows.T), rows)

    @property
    def to_terminals(self) -> np.ndarray:
        """Terminal currents from the values of the constraints, ``(terminals, constraints)``."""
        return incidence(self.partitions, self.terminals) @ self.constraints.T


def schur_matrix(
    kernel: EdgeKernel, inputs: Any, rows: Any, theta: Any = None, xp: Any = np
) -> Any:
    """``A K A^T`` over all samples, sample by sample, for the constraint ``rows`` A."""
    step = max(1, 2**23 // (len(inputs) * kernel.edges ** (1 + (kernel.structure == "shared"))))
    blocks = [
        kernel.project(kernel(inputs[i : i + step, None], inputs[None], theta, xp), rows, xp)
        for i in range(0, len(inputs), step)
    ]
    return xp.concatenate(blocks).swapaxes(1, 2).reshape(2 * (len(inputs) * len(rows),))


@record("EdgeLaw")
@dataclass
class EdgeLaw:
    """The paper's laws: each edge's current depends on that edge's inputs."""

    kernel: EdgeKernel
    inputs: EdgeInputs
    training: np.ndarray
    posterior: Posterior

    empty = False

    def __post_init__(self) -> None:
        self.uses_states = self.inputs.kind != "boundary"
        self._rows = self.inputs.constraints
        self._incidence = incidence(self.inputs.partitions, self.inputs.terminals)
        self._multipliers = self.posterior.alpha.reshape(len(self.training), -1) @ self._rows

    def site(self, points: Points, embedding: Any) -> Site:
        """What `currents` needs besides the states."""
        return Site(points, embedding)

    def currents(self, site: Site, potentials: np.ndarray) -> np.ndarray:
        """Mean terminal currents, ``(n, terminals)``."""
        cross = self.kernel(
            extended(self.inputs(site, potentials)[0])[:, None], self.training[None]
        )
        pattern = "nmef,mf->ne" if self.kernel.structure == "shared" else "nme,me->ne"
        return rounded(np.einsum(pattern, cross, self._multipliers) @ self._incidence.T)

    def covariance(self, site: Site, potentials: np.ndarray) -> np.ndarray:
        """Their covariance with the noise, ``(n, terminals, terminals)``."""
        edges = self._on_edges(site, potentials)[0]
        edges = edges + self.posterior.noise * self.kernel.noisy * np.eye(self.kernel.edges)
        return self.posterior.amplitude * (self._incidence @ edges @ self._incidence.T)

    def on_edges(self, site: Site, potentials: np.ndarray, edges: np.ndarray) -> tuple[Any, ...]:
        """Norm, edge covariance and noise covariance, as `error_bounds` takes them."""
        covariance, cross = self._on_edges(site, potentials)
        weights = self.posterior.weights(cross, cross[..., :0])
        noise = self.posterior.noise * weights @ weights.swapaxes(1, 2)
        amplitude = self.posterior.amplitude
        return self.posterior.norm, amplitude * covariance, amplitude * noise

    def _on_edges(self, site: Site, potentials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges' posterior covariance, and their covariance with the observations."""
        x = self.inputs(site, potentials)[0]
        prior, cross = self.kernel(x, x), self.kernel(x[:, None], self.training[None])
        if self.kernel.structure == "shared":
            cross = cross @ self._rows.T
        else:
            prior, cross = prior[..., None] * np.eye(x.shape[1]), cross[..., None] * self._rows.T
        cross = cross.swapaxes(1, 2).reshape(*x.shape[:2], -1)
        return self.posterior.covariance(prior, cross, cross[..., :0]), cross
