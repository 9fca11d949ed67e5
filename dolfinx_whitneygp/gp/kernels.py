"""Covariance functions, written once for NumPy and for torch.

``xp`` is the array module. ``theta`` holds the hyperparameters; its last entry is the logarithm
of the noise variance, relative to the mean prior variance.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType

import numpy as np

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.points import Points

#: For each kind of hyperparameter: start, prior standard deviation about it, least, greatest.
KINDS = {
    "length": (0.7, 2.0, -3.5, 7.0),
    "weight": (0.0, 5.0, -25.0, 12.0),
    "warp": (0.0, 0.5, -2.5, 2.5),
    "noise": (-16.0, 30.0, -31.0, 5.0),
}
_JITTER = -23  # the logarithm of a relative noise of 1e-10, which only keeps a matrix definite


def _for_constants(name: str, xp: ModuleType) -> Callable[..., np.ndarray]:
    """The module's function of that name, or for NumPy the C library's.

    NumPy's own differ in the last bit between processors. A posterior mean magnifies that bit of a
    kernel's constants to 1e-8, so a saved model's answers would depend on the machine.
    """
    return np.vectorize(getattr(math, name), otypes=[float]) if xp is np else getattr(xp, name)


def stationary(family: str, squared: np.ndarray, xp: ModuleType = np) -> np.ndarray:
    """Correlation at a squared scaled distance. The family that no branch names is Matern 5/2.

    The tiny term under each root keeps torch's gradient finite at a distance of zero.
    """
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

    @property
    def noisy(self) -> bool:
        """Whether the noise is the data's, and not just what keeps the matrix definite."""
        return bool(self.theta[-1] > _JITTER)

    def _lay_out(self, blocks: dict[str, tuple[str, int]]) -> None:
        blocks = blocks | {"noise": ("noise", 1)}
        ends = np.cumsum([size for _, size in blocks.values()])
        self.blocks = {k: slice(e - n, e) for (k, (_, n)), e in zip(blocks.items(), ends)}
        #: One row of `KINDS` for each hyperparameter.
        self.table = np.array([KINDS[kind] for kind, size in blocks.values() for _ in range(size)])
        if len(self.theta) == 0:
            self.theta = self.table[:, 0].copy()


@record("Kernel")
@dataclass
class Kernel(Hyperparameters):
    """A covariance between whole samples, with parameters z, loads d and features x.

    - ``linear``: ``k(z, z') x.x'``.
    - ``nonlinear``: ``k(z, d; z', d') (x.x' + c)``.
    - ``additive``: the sum of both and of ``k(z, z') sum_p k(d_p, d_p')``, one term a load.

    Every ``k`` has a length for each input, every dot product a weight for each feature. Each
    coordinate ``t`` but an angle's is first stretched to ``(exp(a t) - 1) / a``, with ``a`` learnt.

    Where features span decades the kernel is *graded*: x is ``grading`` times the features, and the
    terms without ``x.x'``, and the noise, are multiplied by ``|x| |x'|``. Errors are then relative.

    Attributes:
        structure: One of the above.
        family: The shape of ``k``.
        groups: For each coordinate, the index of its length. An angle's two share one.
        angles: How many leading coordinates belong to angles.
        parameters: How many leading coordinates belong to parameters.
        features: Number of features.
        theta: The hyperparameters; empty for their starting values.
        grading: A factor for each feature; empty unless the kernel is graded.
    """

    structure: str
    family: str
    groups: list[int]
    angles: int
    parameters: int
    features: int
    theta: np.ndarray
    grading: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        #: How many leading coordinates the kernel looks at.
        self.seen = self.parameters if self.structure == "linear" else len(self.groups)
        blocks = {
            "warp": ("warp", self.seen - self.angles),
            "length": ("length", len(set(self.groups[: self.seen]))),
            "weight": ("weight", self.features + (self.structure != "linear")),
        }
        if self.structure == "additive":
            loads = self.seen - self.parameters
            blocks["z length"] = ("length", len(set(self.groups[: self.parameters])))
            blocks["z weight"] = ("weight", self.features)
            blocks["d length"] = ("length", loads)
            blocks["d weight"] = ("weight", loads)
        self._lay_out(blocks)

    def sizes(self, points: Points, xp: ModuleType = np) -> np.ndarray:
        """``|x|`` as a column if the kernel is graded, and otherwise 1."""
        return graded_sizes(points.features, self.grading, xp)


def graded_sizes(features: np.ndarray, grading: list[float], xp: ModuleType = np) -> np.ndarray:
    """The norms ``(n, 1)`` of the features times the ``grading``; 1 if there is none."""
    if not grading:
        return np.ones((1, 1))
    x = features * xp.asarray(np.array(grading))
    return xp.sqrt((x * x).sum(1) + 1e-100)[:, None]


class Covariance:
    """A `Kernel` at given hyperparameters, with its second argument fixed at the points ``b``."""

    def __init__(
        self, kernel: Kernel, b: Points, theta: np.ndarray | None = None, xp: ModuleType = np
    ) -> None:
        theta = kernel.theta if theta is None else theta
        positive = _for_constants("exp", xp)(theta)
        power = _for_constants("pow", xp)
        self._kernel = kernel
        self._warp = theta[kernel.blocks["warp"]] + 1e-9
        block = {name: positive[part] for name, part in kernel.blocks.items()}
        if kernel.grading:
            self._sizes = kernel.sizes(b, xp).T
            squares = xp.asarray(np.append(kernel.grading, 1.0) ** 2)
            for name in {"weight", "z weight"} & set(block):
                block[name] = block[name] * squares[: len(block[name])]
        self._t = self._stretch(b.coordinates, xp, _for_constants("expm1", xp))
        self._inverse = power(block["length"][kernel.groups[: kernel.seen]], -2)
        self._weights = block["weight"][: kernel.features]
        self._constant = 0.0
        self._dot = (b.features * self._weights).T
        if kernel.structure != "linear":
            self._constant = self._c = block["weight"][-1]
        if kernel.structure == "additive":
            self._z_inverse = power(block["z length"][kernel.groups[: kernel.parameters]], -2)
            self._z_dot = (b.features * block["z weight"]).T
            self._d_inverse = power(block["d length"], -2)
            self._d_weights = block["d weight"]
            self._weights = self._weights + block["z weight"]
            self._constant = self._constant + self._d_weights.sum()

    def __call__(self, a: Points, xp: ModuleType = np) -> np.ndarray:
        """The matrix between ``a`` and ``b``."""
        kernel = self._kernel
        gaps = self._stretch(a.coordinates, xp, xp.expm1)[:, None] - self._t
        gaps = gaps * gaps
        k = stationary(kernel.family, gaps @ self._inverse, xp)
        if kernel.structure == "linear":
            return k * (a.features @ self._dot)
        sizes = kernel.sizes(a, xp) * self._sizes if kernel.grading else 1.0
        value = k * (a.features @ self._dot + self._c * sizes)
        if kernel.structure == "additive":
            on_z = stationary(kernel.family, gaps[..., : kernel.parameters] @ self._z_inverse, xp)
            on_d = stationary(kernel.family, gaps[..., kernel.parameters :] * self._d_inverse, xp)
            value = value + on_z * (a.features @ self._z_dot + on_d @ self._d_weights * sizes)
        return value

    def variance(self, a: Points) -> np.ndarray:
        """The prior variance at ``a``."""
        squares = self._kernel.sizes(a)[:, 0] ** 2 if self._kernel.grading else 1.0
        return (a.features * a.features) @ self._weights + self._constant * squares

    def _stretch(
        self, t: np.ndarray, xp: ModuleType, expm1: Callable[..., np.ndarray]
    ) -> np.ndarray:
        angles = self._kernel.angles
        seen = self._kernel.seen
        if seen == angles:
            return t[:, :seen]
        plain = t[:, angles:seen]
        if xp is np:  # far outside the range, keep the exponential finite
            plain = np.maximum(np.minimum(plain, 50), -50)
        plain = expm1(self._warp * plain) / self._warp
        return xp.concatenate([t[:, :angles], plain], axis=1) if angles else plain


@record("EdgeKernel")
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

    def __call__(
        self, a: np.ndarray, b: np.ndarray, theta: np.ndarray | None = None, xp: ModuleType = np
    ) -> np.ndarray:
        """Covariances ``(..., e, f)`` between the edges of ``a`` and ``b``, which broadcast.

        Where edges are independent, only the diagonal ``(..., e)``.
        """
        positive = _for_constants("exp", xp)(self.theta if theta is None else theta)
        lengths = positive[self.blocks["length"]]
        if self.structure == "shared":
            a = a / lengths
            b = b / lengths
            squared = (a * a).sum(-1)[..., None] + (b * b).sum(-1)[..., None, :]
            squared = squared - 2 * a @ b.swapaxes(-1, -2)
            return stationary("matern32", xp.where(squared < 0, 0 * squared, squared), xp)
        x = a[..., : self.states]
        y = b[..., : self.states]
        gaps = (a[..., :1, self.states :] - b[..., :1, self.states :]) / lengths
        on_z = stationary("rbf", (gaps**2).sum(-1), xp)
        on_x = stationary(
            "rbf", ((x - y) ** 2).sum(-1) / positive[self.blocks["x length"]] ** 2, xp
        )
        if self.structure == "linear":
            c, offset = positive[self.blocks["c"]]
            on_x = (x * y).sum(-1) + offset + c * on_x
        return positive[self.blocks["weight"]] * on_z * on_x

    def project(
        self, covariance: np.ndarray, incidence: np.ndarray, xp: ModuleType = np
    ) -> np.ndarray:
        """``A K A^T`` for each block ``K`` that a call returned."""
        if self.structure == "shared":
            return incidence @ covariance @ incidence.T
        pairs = (incidence[:, None] * incidence[None]).reshape(-1, self.edges)
        return (covariance @ pairs.T).reshape(*covariance.shape[:-1], *2 * incidence.shape[:1])
