"""Whitney forms of a partition of unity W, ``(partitions, cells)``, and their operators.

The 0-forms are the rows of W. The 1-form between partitions i < j has the flux
``W_iL W_jR - W_jL W_iR`` through a facet from cell L to cell R; that of partition i on a port has
the flux ``W_iL`` through the port's facets. Interior forms come first, then port by port.

W may have leading axes, which the results share. A batch of solves then costs one reduction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from dolfinx_whitneygp.coarse.products import product, reduce
from dolfinx_whitneygp.fine.space import FineSpace

_RIDGE = 1e-9  # on M1 scaled to a unit diagonal; M1 is singular in practice
#: Of the mean diagonal: a leak between all terminals, so that equal partitions can be solved for.
_LEAK = 1e-7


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
        return self.M0.sum(-1)


def one_forms(space: FineSpace, W: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Facet fluxes of the 1-forms, ``(edges, facets)``, and the jumps of W. Collective."""
    left = product(space.complex.matrices.left, W)
    right = product(space.complex.matrices.right, W)
    forms = [
        left[..., i - 1 : i, :] * right[..., i:, :] - left[..., i:, :] * right[..., i - 1 : i, :]
        for i in range(1, W.shape[-2])
    ]
    for dofs in space.complex.port_dofs:
        index = torch.from_numpy(dofs.astype(np.int64))
        forms.append(torch.zeros_like(left).index_copy_(-1, index, left[..., index]))
    return torch.cat(forms, -2), left - right


def assemble(space: FineSpace, W: torch.Tensor) -> Operators:
    """The operators of W, differentiable by it. Collective."""
    fine = space.complex.matrices
    forms, jumps = one_forms(space, W)
    surface = forms.new_zeros(*forms.shape[:-1], forms.shape[-2])
    totals = []
    traces = []
    for port, dofs, area in zip(space.ports.values(), space.complex.port_dofs, space.complex.areas):
        on_port = forms[..., dofs]
        areas = torch.from_numpy(fine.areas[dofs])
        totals.append(on_port.sum(-1))
        traces.append(jumps[..., dofs] @ areas / area)
        if port.resistance:
            surface = surface + port.resistance * (on_port / areas) @ on_port.mT
    parts = (
        (W * torch.from_numpy(space.volumes)) @ W.mT,
        product(fine.mass, forms) @ forms.mT,
        jumps @ forms.mT,
        torch.stack(totals, -2),
        surface,
        torch.stack(traces, -2),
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
    edges, ports = open_edges(space, operators.M0.shape[-1])
    A = torch.cat([operators.D, -operators.R[..., ports, :]], -2)[..., edges]
    A = A - A.mean(-2, keepdim=True)  # its columns sum to zero but for round-off
    mass = (operators.M1 + conductivity * operators.surface)[..., edges, :][..., edges]
    diagonal = mass.diagonal(0, -2, -1)[..., None, :]
    scale = (diagonal + 1e-16 * diagonal.amax(-1, keepdim=True)).rsqrt()
    scaled = scale.mT * mass * scale + _RIDGE * _identity(mass)
    response = conductivity * torch.linalg.solve(scaled, (A * scale).mT).mT * scale
    laplacian = response @ A.mT
    laplacian = (laplacian + laplacian.mT) / 2
    centred = _identity(laplacian) - 1 / A.shape[-2]
    return laplacian + _LEAK * _mean_diagonal(laplacian) * centred, response


def normal_equations(
    space: FineSpace, W: torch.Tensor, u: torch.Tensor, state: torch.Tensor
) -> list[torch.Tensor]:
    """M0, and ``u - state W`` tested with W, both over the domain's measure. Collective."""
    weighted = W * torch.from_numpy(space.volumes / space.complex.volume)
    rest = u[..., None, :] - state[..., None, :] @ W
    return reduce(space.comm, weighted @ W.mT, (weighted @ rest.mT)[..., 0])


def ridge_solve(mass: torch.Tensor, misfit: torch.Tensor, ridge: float = 1e-4) -> torch.Tensor:
    """``mass^-1 misfit``. The ridge is relative, and keeps the result small if M0 is singular."""
    shifted = mass + ridge * _mean_diagonal(mass) * _identity(mass)
    return torch.linalg.solve(shifted, misfit[..., None])[..., 0]


def _identity(like: torch.Tensor) -> torch.Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype)


def _mean_diagonal(matrix: torch.Tensor) -> torch.Tensor:
    return matrix.diagonal(0, -2, -1).mean(-1)[..., None, None]
