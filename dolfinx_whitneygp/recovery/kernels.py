"""Covariance functions, written once for NumPy (real or complex) and for torch.

``xp`` is the array module. ``theta`` holds the hyperparameters; its last entry is the logarithm
of the noise variance, relative to the mean prior variance.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_whitneygp.recovery.inputs import Points

#: For each kind of hyperparameter: start, prior standard deviation about it, least, greatest.
KINDS = {
    "length": (0.7, 2.0, -3.5, 7.0),
    "weight": (0.0, 5.0, -25.0, 12.0),
    "warp": (0.0, 0.5, -2.5, 2.5),
    "noise": (-16.0, 30.0, -31.0, 5.0),
}


def stationary(family: str, squared: Any, xp: Any = np) -> Any:
    """Correlation at a squared scaled distance."""
    if family == "rbf":
        return xp.exp(-0.5 * squared)
    if family == "rational":
        return 1 / (1 + 0.5 * squared)
    if family == "matern32":
        r = xp.sqrt(3 * squared + 1e-36)
        return (1 + r) * xp.exp(-r)
    if family == "matern92":
        r = xp.sqrt(9 * squared + 1e-36)
        return (1 + r * (1 + r * (3 / 7 + r * (2 / 21 + r / 105)))) * xp.exp(-r)
    r = xp.sqrt(5 * squared + 1e-36)
    return (1 + r + r * r / 3) * xp.exp(-r)


class Hyperparameters:
    """Named blocks of the vector ``theta``."""

    theta: np.ndarray

    def _lay_out(self, blocks: dict[str, tuple[str, int]]) -> None:
        blocks = blocks | {"noise": ("noise", 1)}
        ends = np.cumsum([size for _, size in blocks.values()])
        self.blocks = {k: slice(e - n, e) for (k, (_, n)), e in zip(blocks.items(), ends)}
        #: One row of `KINDS` for each hyperparameter.
        self.table = np.array([KINDS[kind] for kind, size in blocks.values() for _ in range(size)])
        if len(self.theta) == 0:
            self.theta = self.table[:, 0].copy()


@dataclass
class Kernel(Hyperparameters):
    """A covariance between whole samples, with parameters z, drives d and features x.

    - ``linear``: ``k(z, z') x.x'``.
    - ``nonlinear``: ``k(z, d; z', d') (x.x' + c)``.
    - ``additive``: the sum of both and of ``k(z, z') sum_p k(d_p, d_p')``, one term a drive.

    Every ``k`` has a length for each input, every dot product a weight for each feature. Each
    coordinate ``t`` but an angle's is first stretched to ``(exp(a t) - 1) / a``, with ``a`` learnt.

    Attributes:
        structure: One of the above.
        family: The shape of ``k``.
        groups: For each coordinate, the index of its length. An angle's two share one.
        angles: How many leading coordinates belong to angles.
        parameters: How many leading coordinates belong to parameters.
        features: Number of features.
        theta: The hyperparameters; empty for their starting values.
    """

    structure: str
    family: str
    groups: list[int]
    angles: int
    parameters: int
    features: int
    theta: np.ndarray

    def __post_init__(self) -> None:
        #: How many leading coordinates the kernel looks at.
        self.seen = self.parameters if self.structure == "linear" else len(self.groups)
        blocks = {
            "warp": ("warp", self.seen - self.angles),
            "length": ("length", len(set(self.groups[: self.seen]))),
            "weight": ("weight", self.features + (self.structure != "linear")),
        }
        if self.structure == "additive":
            drives = self.seen - self.parameters
            blocks["z length"] = ("length", len(set(self.groups[: self.parameters])))
            blocks["z weight"] = ("weight", self.features)
            blocks["d length"] = ("length", drives)
            blocks["d weight"] = ("weight", drives)
        self._lay_out(blocks)

    def __call__(self, a: Points, b: Points | None, theta: Any = None, xp: Any = np) -> Any:
        """The matrix between points ``a`` and ``b``, or the variances at ``a`` if ``b`` is None."""
        theta = self.theta if theta is None else theta
        positive = xp.exp(theta)
        block = self.blocks

        def dot(weights: Any) -> Any:
            scaled = a.features * weights[: self.features]
            return (scaled * a.features).sum(-1) if b is None else scaled @ b.features.T

        t = self._stretch(a.coordinates, theta, xp)
        if b is None:
            gaps = 0 * t
        else:
            gaps = (t[:, None] - self._stretch(b.coordinates, theta, xp)) ** 2

        def k(name: str, count: int) -> Any:
            inverse = positive[block[name]][self.groups[:count]] ** -2
            return stationary(self.family, gaps[..., :count] @ inverse, xp)

        weights = positive[block["weight"]]
        if self.structure == "linear":
            return k("length", self.seen) * dot(weights)
        value = k("length", self.seen) * (dot(weights) + weights[-1])
        if self.structure == "additive":
            each = gaps[..., self.parameters :] / positive[block["d length"]] ** 2
            summed = stationary(self.family, each, xp) @ positive[block["d weight"]]
            linear = dot(positive[block["z weight"]])
            value = value + k("z length", self.parameters) * (linear + summed)
        return value

    def _stretch(self, t: Any, theta: Any, xp: Any) -> Any:
        if self.seen == self.angles:
            return t[:, : self.seen]
        a = theta[self.blocks["warp"]] + 1e-9
        plain = t[:, self.angles : self.seen]
        if xp is np:  # far outside the range, keep the exponential finite
            plain = np.where(np.abs(plain.real) > 50, 50 * np.sign(plain.real), plain)
        plain = xp.expm1(a * plain) / a
        return xp.concatenate([t[:, : self.angles], plain], axis=1) if self.angles else plain


@dataclass
class EdgeKernel(Hyperparameters):
    """The paper's covariances between edge currents. Inputs have the shape ``(n, edges, width)``.

    The columns are an edge's states x, then the conditioning z, then for ``shared`` the embeddings.

    - ``independent``: RBF in x and z, with a length and a variance for each edge.
    - ``linear``: ``k(z, z') (x.x' + c k(x, x'))`` on each edge, with a variance for each.
    - ``shared``: one ARD Matern 3/2 over all edges.

    Attributes:
        structure: One of the above.
        edges: Number of edges.
        states: Number of columns of x.
        width: Number of columns.
        theta: The hyperparameters; empty for their starting values.
    """

    structure: str
    edges: int
    states: int
    width: int
    theta: np.ndarray

    def __post_init__(self) -> None:
        if self.structure == "shared":
            self._lay_out({"length": ("length", self.width)})
            return
        blocks = {
            "length": ("length", self.width - self.states),
            "x length": ("length", self.edges),
            "weight": ("weight", self.edges),
        }
        self._lay_out(blocks | ({"c": ("weight", 2)} if self.structure == "linear" else {}))

    def __call__(self, a: Any, b: Any, theta: Any = None, xp: Any = np) -> Any:
        """Covariances ``(..., e, f)`` between the edges of ``a`` and ``b``, which broadcast.

        Where edges are independent, only the diagonal ``(..., e)``.
        """
        positive = xp.exp(self.theta if theta is None else theta)
        lengths = positive[self.blocks["length"]]
        if self.structure == "shared":
            a, b = a / lengths, b / lengths
            squared = (a * a).sum(-1)[..., None] + (b * b).sum(-1)[..., None, :]
            squared = squared - 2 * a @ b.swapaxes(-1, -2)
            return stationary("matern32", xp.where(squared.real < 0, 0 * squared, squared), xp)
        x, y = a[..., : self.states], b[..., : self.states]
        gaps = (a[..., :1, self.states :] - b[..., :1, self.states :]) / lengths
        on_z = stationary("rbf", (gaps**2).sum(-1), xp)
        on_x = stationary(
            "rbf", ((x - y) ** 2).sum(-1) / positive[self.blocks["x length"]] ** 2, xp
        )
        if self.structure == "linear":
            c, offset = positive[self.blocks["c"]]
            on_x = (x * y).sum(-1) + offset + c * on_x
        return positive[self.blocks["weight"]] * on_z * on_x

    def project(self, covariance: Any, incidence: Any, xp: Any = np) -> Any:
        """``A K A^T`` for each block ``K`` that a call returned."""
        if self.structure == "shared":
            return incidence @ covariance @ incidence.T
        pairs = (incidence[:, None] * incidence[None]).reshape(-1, self.edges)
        return (covariance @ pairs.T).reshape(*covariance.shape[:-1], *2 * incidence.shape[:1])
