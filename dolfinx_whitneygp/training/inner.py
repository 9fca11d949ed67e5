"""The inner problem: a flux law from given states and the currents that it must carry."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from dolfinx_whitneygp.circuit.diffusion import apply
from dolfinx_whitneygp.circuit.laws import BoundaryLaw, EdgeInputs, EdgeLaw, Site, schur_matrix
from dolfinx_whitneygp.circuit.newton import solve
from dolfinx_whitneygp.gp.kernels import EdgeKernel, Kernel
from dolfinx_whitneygp.gp.likelihood import Likelihood, Matrix, condition
from dolfinx_whitneygp.gp.schur import SchurSolver
from dolfinx_whitneygp.training import regress
from dolfinx_whitneygp.training.options import Options
from dolfinx_whitneygp.training.samples import Samples

_TUNING_ROWS = 640
_TUNING_ENTRIES = 2**20
#: What the states are divided by, in turn, until the law leaves a circuit that can be solved.
STRETCHES = (1.0, 1e3, 1e8)
HEALTHY = 0.05  # least eigenvalue of the Newton matrix relative to diffusion
_PROBES = 8  # solves on which a law is tried
_PROBE_STEPS = 8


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
    unit, embedded = stretch * samples.unit, options.kernel == "shared"
    return EdgeInputs(options.inputs, partitions, terminals, unit, conditioning, embedded)


class Inner:
    """The recovery problem for some solves.

    Args:
        edges: The inputs of a law by edge; None for the law that all edges share.
        site: The solves' inputs.
        potentials: Their states and port values.
        targets: The terminal currents that diffusion leaves unexplained.
        sizes: The size of each terminal's current.
        partitions: Number of partitions.
    """

    def __init__(
        self,
        edges: EdgeInputs | None,
        site: Site,
        potentials: np.ndarray,
        targets: np.ndarray,
        sizes: np.ndarray | float,
        partitions: int,
    ) -> None:
        self.site, self.potentials, self.weighted = site, potentials, targets / sizes
        self._edges, self._targets, self._partitions = edges, targets, partitions
        self._sizes = sizes
        if edges is not None:
            self._x, self._states = edges(site, potentials)
            self._values = targets @ np.linalg.pinv(edges.to_terminals).T

    def split(self, weak: list[int]) -> list[Inner]:
        """Problems whose laws add up to this one's: one for each weak port, after one for the rest.

        A weak port's current returns through the other ports, so each part conserves on its own.
        """
        unit = np.eye(self._targets.shape[1])
        returns = self._sizes**2 * (1 - unit[[*range(self._partitions), *weak]].sum(0))
        parts = [np.outer(self._targets[:, i], unit[i] - returns / returns.sum()) for i in weak]
        return [
            Inner(self._edges, self.site, self.potentials, targets, self._sizes, self._partitions)
            for targets in (self._targets - sum(parts), *parts)
        ]

    def blank(self, structure: str) -> EdgeKernel:
        """A kernel by edge, at its starting values."""
        return EdgeKernel(structure, self._x.shape[1], self._states, self._x.shape[2], np.zeros(0))

    def likelihood(self, kernel: Kernel | EdgeKernel) -> Likelihood:
        """The likelihood of the hyperparameters, on a subset of bounded size."""
        if isinstance(kernel, Kernel):
            return regress.likelihood(kernel, self.site.points, self.weighted)
        pairs = kernel.edges ** (1 + (kernel.structure == "shared"))
        most = min(_TUNING_ROWS // self._values.shape[1], int(np.sqrt(_TUNING_ENTRIES / pairs)))
        rows = regress.spread_out(len(self._x), max(most, 4))
        values = self._values[rows].reshape(-1, 1)
        return Likelihood(kernel, self._matrix(kernel, self._x[rows]), values[:, :0], values)

    def solve(self, solver: SchurSolver, kernel: Kernel | EdgeKernel) -> BoundaryLaw | EdgeLaw:
        """The law of least norm that carries the currents."""
        if isinstance(kernel, Kernel):
            regression = regress.regress(solver, kernel, self.site.points, self._targets)
            return BoundaryLaw([regression], self._partitions)
        assert self._edges is not None
        values = self._values.reshape(-1, 1)
        posterior = condition(solver, kernel, self._matrix(kernel, self._x), values[:, :0], values)
        return EdgeLaw(kernel, self._edges, self._x, posterior)

    def left_out(self, law: BoundaryLaw | EdgeLaw, targets: torch.Tensor) -> torch.Tensor:
        """What the law of the other solves leaves of each solve's ``targets``.

        That is ``[S^-1]_ii^-1 alpha_i``, with the multipliers ``alpha = S^-1 y`` of the Schur
        solve. Its derivative by the targets goes through that solve, with the kernel held fixed.
        """
        count, change = len(targets), targets - targets.detach()
        if isinstance(law, BoundaryLaw):
            posterior, to_terminals = law.regressions[0].posterior, np.eye(targets.shape[1])
        else:
            posterior, to_terminals = law.posterior, law.inputs.to_terminals
        whitener, alpha = torch.from_numpy(posterior.whitener), torch.from_numpy(posterior.alpha)
        change = (change @ torch.from_numpy(np.linalg.pinv(to_terminals).T)).reshape(alpha.shape)
        alpha = (alpha + whitener.T @ (whitener @ change)).unflatten(0, (count, -1))
        columns = whitener.T.unflatten(0, (count, -1))
        blocks = columns @ columns.mT
        # A solve that alone determines a trend cannot be left out.
        inverses = torch.linalg.pinv(blocks, atol=1e-14 * blocks.max().item(), hermitian=True)
        return (inverses @ alpha).reshape(count, -1) @ torch.from_numpy(to_terminals.T)

    def well_posed(self, law: EdgeLaw, laplacian: np.ndarray, unit: float) -> bool:
        """Whether a few Newton steps lead from pure diffusion to the solves' own, stable states.

        The states of all solves lie on a surface with one dimension for each input. The data do
        not give the law's slope across it, and the slope that the kernel makes up can outweigh the
        diffusion. The circuit then has several solutions, or none.
        """
        rows, n = regress.spread_out(len(self._x), _PROBES), self._partitions
        embedding = self.site.embedding
        site = Site(self.site.points.take(rows), None if embedding is None else embedding[rows])
        diffusion = laplacian[rows % len(laplacian), :n, :n]
        units, h = np.eye(n, self.potentials.shape[1]), 1e-30 * unit

        def linearise(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            at = self.potentials[rows] + change @ units
            moved = np.stack([law.currents(site, at + 1j * h * e)[:, :n] for e in units], axis=-1)
            return apply(diffusion, change) + moved[..., 0].real, diffusion + moved.imag / h

        load, slopes = linearise(np.zeros((len(rows), n)))
        if np.linalg.eigvals(np.linalg.solve(diffusion, slopes)).real.min() < HEALTHY:
            return False
        change = solve(diffusion, load)
        with np.errstate(all="ignore"):
            for _ in range(_PROBE_STEPS):
                currents, slopes = linearise(change)
                change = change - solve(slopes, currents - load)
                if np.abs(change).max() < 1e-3 * unit:
                    return True
        return False

    def _matrix(self, kernel: EdgeKernel, x: np.ndarray) -> Matrix:
        assert self._edges is not None
        arrays = x, self._edges.constraints

        def matrix(theta: Any, xp: Any) -> Any:
            inputs, rows = map(torch.from_numpy, arrays) if xp is torch else arrays
            return schur_matrix(kernel, inputs, rows, theta, xp)

        return matrix
