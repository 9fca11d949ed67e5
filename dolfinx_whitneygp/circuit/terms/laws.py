"""Flux laws: Gaussian processes for the currents that the known terms leave unexplained.

    c = A J,        J ~ GP(inputs, and perhaps the edge's two states)

An edge's current J is the flux tested with its Whitney form. With the incidence matrix A, c is the
current that leaves each terminal. Data and predictions only involve c.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.layout import Currents, Layout
from dolfinx_whitneygp.circuit.terms.diffusion import potentials
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint, Term
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.kernels import EdgeKernel
from dolfinx_whitneygp.gp.points import Points, constant_trend
from dolfinx_whitneygp.gp.posterior import Posterior, Regression, error_bounds, extended, rounded
from dolfinx_whitneygp.program.tracing import Array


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


@record("InputLaw")
@dataclass
class InputLaw(Term):
    """Edges share one kernel of the inputs, and none looks at the states.

    ``A K A^T`` is then the Kronecker product of that kernel and a covariance of the terminals, so
    the Schur complement has one row a sample.

    Attributes:
        regressions: Their currents add up. The first is for all terminals; each other is for the
            current of one weak port, which may depend on the inputs in its own way.
        on_graph: Whether the terminals are the nodes of a coarse graph. Otherwise they are modes,
            and the theorem takes each one for an edge.
    """

    regressions: list[Regression]
    on_graph: bool = True
    scaled = True

    def currents(self, at: OperatingPoint) -> Currents:
        means = [part.mean(at.points)[0] for part in self.regressions]
        return at.layout.currents(sum(means[1:], means[0]))

    def check(self, layout: Layout, history: int) -> None:
        shapes = {part.posterior.amplitude.shape for part in self.regressions}
        if shapes != {2 * layout.free_terminals.shape}:
            raise ValueError("a circuit's law does not fit its terminals")

    def is_linear_in(self, inputs: Inputs, columns: Sequence[int]) -> bool:
        linear = all(part.kernel.structure == "linear" for part in self.regressions)
        return linear and inputs.are_loads(columns)

    def covariance(self, at: OperatingPoint, weights: Array) -> Array:
        weights = weights[:, at.layout.free_terminals]
        parts = []
        for part in self.regressions:
            cross = part.mean_and_cross(at.points)[1]
            variance = part.predictive_variance(at.points, cross)
            parts.append(variance * (weights @ part.posterior.amplitude @ weights.T))
        return sum(parts[1:], parts[0])

    def bounds(self, at: OperatingPoint, weights: Array) -> Array:
        terminals = at.layout.free_terminals
        edges = np.eye(len(terminals))
        if self.on_graph:
            edges = incidence(at.layout.states, len(terminals))
        inverse = np.linalg.pinv(edges)
        covariance = noise = np.zeros(2 * edges.shape[1:])
        for part in self.regressions:
            posterior = part.posterior
            cross = part.mean_and_cross(at.points)[1]
            amplitude = inverse @ posterior.amplitude @ inverse.T
            used = posterior.weights(cross, at.points.features)
            covariance = covariance + part.variance(at.points, cross) * amplitude
            noise = noise + posterior.noise * (used**2).sum() * amplitude
        norm = sum(part.posterior.norm for part in self.regressions)
        return np.stack(error_bounds(norm, weights[:, terminals] @ edges, covariance, noise))


@record("EdgeInputs")
@dataclass
class EdgeInputs:
    """How the inputs of an `EdgeKernel` are made.

    Attributes:
        kind: ``"endpoint"``, ``"gradient"`` or ``"boundary"``: the edge's two states, their
            difference, or the loads in their place.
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

    def __call__(self, points: Points, values: Array, embedding: Array | None) -> tuple[Array, int]:
        """Inputs ``(n, edges, width)``, and how many columns are states.

        Args:
            points: The inputs of n solves.
            values: Their states and port values.
            embedding: The geometric embeddings of their edges, side by side.
        """
        tails, heads = edge_ends(self.partitions, self.terminals)
        shape = len(values), len(tails)

        def on_each_edge(table: Array) -> Array:
            return np.broadcast_to(table[:, None], (*shape, table.shape[1]))

        if self.kind == "boundary":
            states = on_each_edge(points.features)
        elif self.kind == "gradient":
            states = (values[:, heads] / self.unit - values[:, tails] / self.unit)[..., None]
        else:
            states = np.stack([values[:, tails], values[:, heads]], axis=-1) / self.unit
        parts = [states, on_each_edge(points.coordinates[:, self.conditioning])]
        if self.embedded and embedding is not None:
            parts.append(embedding.reshape(*shape, -1))
        return np.concatenate(parts, axis=-1), states.shape[-1]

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


@record("EdgeLaw")
@dataclass
class EdgeLaw(Term):
    """The paper's laws: each edge's current depends on that edge's inputs.

    Attributes:
        kernel: The covariance of the edges' currents.
        inputs: How its inputs are made.
        training: Those of the training solves.
        posterior: The process, conditioned on their terminals' currents.
        embedding: Regresses the geometric embeddings of the edges, if the kernel uses them.
    """

    kernel: EdgeKernel
    inputs: EdgeInputs
    training: np.ndarray
    posterior: Posterior
    embedding: Regression | None = None
    scaled = True

    def __post_init__(self) -> None:
        self._rows = self.inputs.constraints
        self._incidence = incidence(self.inputs.partitions, self.inputs.terminals)
        self._multipliers = self.posterior.alpha.reshape(len(self.training), -1) @ self._rows

    @property
    def rough(self) -> bool:
        return self.inputs.kind != "boundary"

    def currents(self, at: OperatingPoint) -> Currents:
        return at.layout.currents(self.mean(self._inputs(at)))

    def check(self, layout: Layout, history: int) -> None:
        if self._incidence.shape != (len(layout.free_terminals), self.kernel.edges):
            raise ValueError("a circuit's law does not fit its terminals")

    def covariance(self, at: OperatingPoint, weights: Array) -> Array:
        on_edges = self.on_edges(self._inputs(at))[0]
        noise = self.posterior.noise * self.kernel.noisy * np.eye(self.kernel.edges)
        weights = weights[:, at.layout.free_terminals] @ self._incidence
        return self.posterior.amplitude * (weights @ (on_edges + noise) @ weights.T)

    def bounds(self, at: OperatingPoint, weights: Array) -> Array:
        posterior = self.posterior
        covariance, cross = self.on_edges(self._inputs(at))
        used = posterior.weights(cross, cross[:, :0])
        noise = posterior.noise * used @ used.T
        weights = weights[:, at.layout.free_terminals] @ self._incidence
        bounds = error_bounds(posterior.norm, weights, covariance, noise)
        return posterior.amplitude * np.stack(bounds)

    def mean(self, x: Array) -> Array:
        """The terminals' currents, at inputs ``(edges, width)``."""
        cross = self.kernel(extended(x)[None], self.training)
        if self.kernel.structure == "shared":
            on_edges = np.vecdot(cross, self._multipliers[:, None]).sum(0)
        else:
            on_edges = np.vecdot(cross.T, self._multipliers.T)
        return rounded(on_edges @ self._incidence.T)

    def on_edges(self, x: Array) -> tuple[Array, Array]:
        """At inputs ``(edges, width)`` and unit amplitude: the edges' posterior covariance, and
        their covariance with the observations."""
        prior = self.kernel(x, x)
        cross = self.kernel(x[None], self.training)
        if self.kernel.structure == "shared":
            cross = cross @ self._rows.T
        else:
            prior = prior[:, None] * np.eye(len(x))
            cross = cross[..., None] * self._rows.T
        cross = cross.swapaxes(0, 1).reshape(len(x), -1)
        return self.posterior.covariance(prior, cross, cross[:, :0]), cross

    def _inputs(self, at: OperatingPoint) -> Array:
        embedding = self.embedding.mean(constant_trend(at.points)) if self.embedding else None
        return self.inputs(at.points, potentials(at)[None], embedding)[0][0]
