"""Whitney forms of a partition of unity W, ``(partitions, cells)``, and their operators.

The 0-forms are the rows of W. The 1-form between partitions i < j has the flux
``W_iL W_jR - W_jL W_iR`` through a facet from cell L to cell R; that of partition i on a port has
the flux ``W_iL`` through the port's facets. Interior forms come first, then port by port.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from dolfinx_whitneygp.coarse.products import product, reduce
from dolfinx_whitneygp.fine.space import FineSpace

_RIDGE = 1e-9  # on M1 scaled to a unit diagonal; M1 is singular in practice


class Operators(NamedTuple):
    """The coarse operators, equal on all ranks.

    Attributes:
        M0: Mass matrix of the 0-forms.
        M1: Mass matrix of the 1-forms.
        D: Divergence of the 1-forms, tested with the 0-forms.
        R: Outward total of each 1-form through each port.
        surface: What surface resistances add to M1, at unit conductivity.
        traces: Mean of each partition over each port, ``(ports, partitions)``.
        moments: Integral of each 1-form, ``(edges, gdim)``: its geometric embedding.
    """

    M0: torch.Tensor
    M1: torch.Tensor
    D: torch.Tensor
    R: torch.Tensor
    surface: torch.Tensor
    traces: torch.Tensor
    moments: torch.Tensor

    @property
    def measures(self) -> torch.Tensor:
        """Integral of each 0-form: its geometric embedding."""
        return self.M0.sum(1)


def one_forms(space: FineSpace, W: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Facet fluxes of the 1-forms, ``(edges, facets)``, and the jumps of W. Collective."""
    left, right = product(space.complex.matrices.left, W), product(space.complex.matrices.right, W)
    forms = [left[i] * right[i + 1 :] - left[i + 1 :] * right[i] for i in range(len(W) - 1)]
    for dofs in space.complex.port_dofs:
        index = torch.from_numpy(dofs.astype(np.int64))
        forms.append(torch.zeros_like(left).index_copy_(1, index, left[:, index]))
    return torch.cat(forms), left - right


def assemble(space: FineSpace, W: torch.Tensor) -> Operators:
    """The operators of W, differentiable by it. Collective."""
    fine = space.complex.matrices
    forms, jumps = one_forms(space, W)
    surface, totals, traces = forms.new_zeros(len(forms), len(forms)), [], []
    for port, dofs, area in zip(space.ports.values(), space.complex.port_dofs, space.complex.areas):
        on_port, areas = forms[:, dofs], torch.from_numpy(fine.areas[dofs])
        totals.append(on_port.sum(1))
        traces.append(jumps[:, dofs] @ areas / area)
        if port.resistance:
            surface = surface + port.resistance * (on_port / areas) @ on_port.T
    parts = (
        (W * torch.from_numpy(space.volumes)) @ W.T,
        product(fine.mass, forms) @ forms.T,
        jumps @ forms.T,
        torch.stack(totals),
        surface,
        torch.stack(traces),
        forms @ torch.from_numpy(fine.moments).T,
    )
    return Operators(*reduce(space.comm, *parts))


def rank(D: torch.Tensor) -> int:
    """Rank of the divergence. At full rank, every coarse source can be balanced."""
    scaled = D / D.norm(dim=0).clamp_min(1e-300)
    scaled = scaled / scaled.norm(dim=1, keepdim=True).clamp_min(1e-300)
    return int(torch.linalg.matrix_rank(scaled, rtol=1e-11))


def open_edges(space: FineSpace, partitions: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the edges, and of the ports, whose flux is not prescribed."""
    ports = np.array([port.kind != "flux" for port in space.ports.values()])
    interior = np.ones(partitions * (partitions - 1) // 2, dtype=bool)
    return np.concatenate([interior, np.repeat(ports, partitions)]), ports


def diffusion(
    space: FineSpace, operators: Operators, conductivity: float
) -> tuple[torch.Tensor, torch.Tensor]:
    """``Lambda = eps A M1^-1 A^T`` with ``A = [D; -R]``, and ``eps A M1^-1``, on the open edges."""
    edges, ports = open_edges(space, len(operators.M0))
    A = torch.cat([operators.D, -operators.R[ports]])[:, edges]
    A = A - A.mean(0)  # its columns sum to zero but for round-off
    mass = (operators.M1 + conductivity * operators.surface)[edges][:, edges]
    scale = (mass.diagonal() + 1e-16 * mass.diagonal().max()).rsqrt()
    scaled = scale[:, None] * mass * scale + _RIDGE * torch.eye(len(mass), dtype=mass.dtype)
    response = conductivity * torch.linalg.solve(scaled, (A * scale).T).T * scale
    laplacian = response @ A.T
    laplacian = (laplacian + laplacian.T) / 2
    # A weak leak between all terminals keeps the circuit solvable if partitions coincide.
    centred = torch.eye(len(A), dtype=A.dtype) - 1 / len(A)
    return laplacian + 1e-7 * laplacian.trace() / len(A) * centred, response


def project(
    space: FineSpace, W: torch.Tensor, u: torch.Tensor, anchor: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The state of the L2 projection of ``u`` on W, and M0 over the domain's measure. Collective.

    A ridge pulls the state towards ``anchor``, so an ill-conditioned M0 cannot inflate it.
    """
    weighted = W * torch.from_numpy(space.volumes / space.complex.volume)
    mass, misfit = reduce(space.comm, weighted @ W.T, weighted @ (u - anchor @ W))
    ridge = 1e-4 * mass.trace() / len(W) * torch.eye(len(W), dtype=W.dtype)
    return anchor + torch.linalg.solve(mass + ridge, misfit), mass
