"""The inner problem: a flux law from given states and the currents that it must carry."""

from __future__ import annotations

from types import ModuleType
from typing import cast

import numpy as np
import torch

from dolfinx_whitneygp.circuit.terms.laws import EdgeInputs, EdgeLaw, InputLaw
from dolfinx_whitneygp.gp.kernels import EdgeKernel, Kernel
from dolfinx_whitneygp.gp.likelihood import Likelihood, Matrix, SomeKernel, condition
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.gp.schur import SchurSolver
from dolfinx_whitneygp.training.options import Options
from dolfinx_whitneygp.training.processes import regress
from dolfinx_whitneygp.training.solves.samples import Samples
from dolfinx_whitneygp.training.validation import subsample

_TUNING_ROWS = 640  # of the Schur complement whose likelihood is maximised, at most
_TUNING_ENTRIES = 2**20  # of the kernel's matrices behind it, at most
_BLOCK_ENTRIES = 2**23  # of the kernel's matrices that are evaluated at once
#: What the states are divided by, in turn, until the law leaves a circuit that can be solved.
STRETCHES = (1.0, 1e3, 1e8)


def edge_inputs(
    options: Options,
    samples: Samples,
    partitions: int,
    terminals: int,
    linear: bool,
    stretch: float = 1.0,
) -> EdgeInputs | None:
    """The inputs of a law with a kernel for each edge, if the options ask for one.

    Dirichlet values are part of z only in a nonlinear problem. Otherwise they reach the law
    through the circuit alone, which lets it answer far outside their range.

    A ``stretch`` lengthens the kernel along the states, which flattens the law there. It then
    needs all the inputs in z.
    """
    if not options.by_edge:
        return None
    inputs = samples.inputs
    values = [inputs.names.index(name) for name, kind in inputs.ports.items() if kind == "value"]
    hidden = values if linear and stretch == 1 else []
    conditioning = [i for i, source in enumerate(inputs.sources) if source not in hidden]
    unit = stretch * samples.unit
    embedded = options.kernel == "shared"
    return EdgeInputs(options.inputs, partitions, terminals, unit, conditioning, embedded)


def _edge_pairs(kernel: EdgeKernel) -> int:
    """The kernel's entries for one pair of solves. Only a shared one couples different edges."""
    return kernel.edges**2 if kernel.structure == "shared" else kernel.edges


def _schur_matrix(
    kernel: EdgeKernel,
    inputs: np.ndarray,
    rows: np.ndarray,
    theta: np.ndarray | None,
    xp: ModuleType,
) -> np.ndarray:
    """``A K A^T`` over all samples, sample by sample, for the constraint ``rows`` A."""
    step = max(1, _BLOCK_ENTRIES // (len(inputs) * _edge_pairs(kernel)))
    blocks = [
        kernel.project(kernel(inputs[i : i + step, None], inputs[None], theta, xp), rows, xp)
        for i in range(0, len(inputs), step)
    ]
    return xp.concatenate(blocks).swapaxes(1, 2).reshape(2 * (len(inputs) * len(rows),))


class Inner:
    """The recovery problem for some solves.

    Args:
        edges: The inputs of a law by edge; None for the law that all edges share.
        points: The solves' inputs.
        potentials: Their states and port values.
        targets: The terminal currents that diffusion leaves unexplained.
        sizes: The size of each terminal's current.
        embedding: The geometric embeddings of their edges, if the law uses them.
    """

    def __init__(
        self,
        edges: EdgeInputs | None,
        points: Points,
        potentials: np.ndarray,
        targets: np.ndarray,
        sizes: np.ndarray | float,
        embedding: np.ndarray | None = None,
    ) -> None:
        self.points = points
        self.potentials = potentials
        self.weighted = targets / sizes
        self._edges = edges
        self._targets = targets
        self._sizes = sizes
        self._embedding = embedding
        if edges is not None:
            self._x, self._states = edges(points, potentials, embedding)
            self._values = targets @ np.linalg.pinv(edges.to_terminals).T

    def split(self, weak: list[int], partitions: int) -> list[Inner]:
        """Problems whose laws add up to this one's: one for each weak port, after one for the rest.

        A weak port's current returns through the other ports, so each part conserves on its own.
        """
        unit = np.eye(self._targets.shape[1])
        returns = self._sizes**2 * (1 - unit[[*range(partitions), *weak]].sum(0))
        parts = [np.outer(self._targets[:, i], unit[i] - returns / returns.sum()) for i in weak]
        return [
            Inner(self._edges, self.points, self.potentials, targets, self._sizes, self._embedding)
            for targets in (self._targets - sum(parts), *parts)
        ]

    def blank(self, structure: str) -> EdgeKernel:
        """A kernel by edge, at its starting values."""
        return EdgeKernel(structure, self._x.shape[1], self._states, self._x.shape[2], np.zeros(0))

    def likelihood(self, kernel: SomeKernel) -> Likelihood[SomeKernel]:
        """The likelihood of the hyperparameters, on a subset of bounded size."""
        if isinstance(kernel, Kernel):
            return cast(
                "Likelihood[SomeKernel]", regress.likelihood(kernel, self.points, self.weighted)
            )
        pairs = _edge_pairs(kernel)
        most = min(_TUNING_ROWS // self._values.shape[1], int(np.sqrt(_TUNING_ENTRIES / pairs)))
        rows = subsample(len(self._x), max(most, 4))
        values = self._values[rows].reshape(-1, 1)
        return Likelihood(kernel, self._matrix(kernel, self._x[rows]), values[:, :0], values)

    def solve(self, solver: SchurSolver, kernel: Kernel | EdgeKernel) -> InputLaw | EdgeLaw:
        """The law of least norm that carries the currents."""
        if isinstance(kernel, Kernel):
            regression = regress.regress(solver, kernel, self.points, self._targets)
            return InputLaw([regression])
        assert self._edges is not None
        values = self._values.reshape(-1, 1)
        posterior = condition(solver, kernel, self._matrix(kernel, self._x), values[:, :0], values)
        return EdgeLaw(kernel, self._edges, self._x, posterior)

    def left_out(self, law: InputLaw | EdgeLaw, targets: torch.Tensor) -> torch.Tensor:
        """What the law of the other solves leaves of each solve's ``targets``.

        That is ``[S^-1]_ii^-1 alpha_i``, with the multipliers ``alpha = S^-1 y`` of the Schur
        solve. Its derivative by the targets goes through that solve, with the kernel held fixed.
        """
        count = len(targets)
        change = targets - targets.detach()
        if isinstance(law, InputLaw):
            posterior = law.regressions[0].posterior
            to_terminals = np.eye(targets.shape[1])
        else:
            posterior = law.posterior
            to_terminals = law.inputs.to_terminals
        whitener = torch.from_numpy(posterior.whitener)
        alpha = torch.from_numpy(posterior.alpha)
        change = (change @ torch.from_numpy(np.linalg.pinv(to_terminals).T)).reshape(alpha.shape)
        alpha = (alpha + whitener.T @ (whitener @ change)).unflatten(0, (count, -1))
        columns = whitener.T.unflatten(0, (count, -1))
        blocks = columns @ columns.mT
        # A solve that alone determines a trend cannot be left out.
        inverses = torch.linalg.pinv(blocks, atol=1e-14 * blocks.max().item(), hermitian=True)
        return (inverses @ alpha).reshape(count, -1) @ torch.from_numpy(to_terminals.T)

    def _matrix(self, kernel: EdgeKernel, x: np.ndarray) -> Matrix:
        assert self._edges is not None
        arrays = x, self._edges.constraints

        def matrix(theta: np.ndarray | None, xp: ModuleType) -> np.ndarray:
            inputs, rows = map(xp.asarray, arrays)
            return _schur_matrix(kernel, inputs, rows, theta, xp)

        return matrix
