"""The cross-attention transformer, from z and a cell's features to its share of each partition.

Cells are the queries. They attend to tokens made from z, nonlinear layers follow, and a softmax
over the partitions ends it. Cells do not see each other, so they may be of any rank or mesh.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import nn

WIDTH = 48
LAYERS = 3
_HEADS = 2
_TOKENS = 4
_FLOOR = 1e-3  # under the starting partitions, whose logarithm is taken


def initial_weights(
    rng: np.random.Generator, features: int, coordinates: int, partitions: int
) -> dict[str, np.ndarray]:
    """Weights for so many cell features and entries of z. They give nearly uniform partitions."""
    shapes = {
        "query": (WIDTH, features),
        "shift": (WIDTH, coordinates),
        "embed": (WIDTH, coordinates),
        "token": (_TOKENS * WIDTH // _HEADS, WIDTH),
        "key": (WIDTH, WIDTH // _HEADS),
        "value": (WIDTH, WIDTH // _HEADS),
        "merge": (WIDTH, WIDTH),
        **{f"layer{i}": (WIDTH, WIDTH) for i in range(LAYERS - 1)},
        "head": (partitions, WIDTH),
    }
    # The last column of each matrix is its bias.
    weights = {k: rng.normal(size=(m, n + 1)) / np.sqrt(n + 1) for k, (m, n) in shapes.items()}
    weights["head"] *= 0.01
    weights["shift"] *= 0.3
    weights["merge"] *= 0.3
    return weights


class Transformer(nn.Module):
    """``W = softmax(layers(q + attention(q, tokens(z))))``, with q affine in the features and z.

    Args:
        weights: From `initial_weights` or `arrays`.
        device: Where its parameters are made, in double precision.
    """

    def __init__(self, weights: Mapping[str, np.ndarray], device: torch.device | str = "cpu"):
        super().__init__()
        self.weights = nn.ParameterDict(
            {k: torch.from_numpy(np.array(v, np.float64)).to(device) for k, v in weights.items()}
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """A copy of the weights."""
        return {k: v.detach().cpu().numpy().copy() for k, v in self.weights.items()}

    def forward(
        self,
        z: torch.Tensor,
        features: torch.Tensor,
        start: torch.Tensor | None = None,
        mask: torch.Tensor | None = None,
        precision: torch.dtype = torch.float64,
    ) -> torch.Tensor:
        """W, ``(..., partitions, cells)``. The leading axes of the arguments broadcast.

        Args:
            z: The conditioning, ``(..., coordinates)``.
            features: ``(..., cells, features)``: one set of cells for all z, or one for each.
            start: Partitions to correct, shaped like W.
            mask: Dropout's factors on the attention's keys, ``(WIDTH,)``. All cells and z share
                them, so W stays smooth in both, as the flux law needs.
            precision: That of the layers. The softmax that makes W is always in double.
        """
        weights = {name: matrix.to(precision) for name, matrix in self.weights.items()}

        def affine(name: str, x: torch.Tensor) -> torch.Tensor:
            return nn.functional.linear(x, weights[name][:, :-1], weights[name][:, -1])

        silu = nn.functional.silu
        size = WIDTH // _HEADS
        z = z.to(precision)
        tokens = affine("token", silu(affine("embed", z))).unflatten(-1, (_TOKENS, -1))
        keys = affine("key", tokens)
        values = affine("value", tokens)
        keys = keys if mask is None else keys * mask.to(precision)
        keys, values = (t.unflatten(-1, (_HEADS, size)).transpose(-2, -3) for t in (keys, values))
        # With a 1 among the features, the queries' map folds into the few keys: no work by cell.
        query = weights["query"]
        merge = weights["merge"]
        bias = query[:, -1] + affine("shift", z)
        query = torch.cat([query[:, :-1].expand(*z.shape[:-1], -1, -1), bias[..., None]], -1)
        cells = nn.functional.pad(features.to(precision), (0, 1), value=1.0).mT
        scores = (keys @ query.unflatten(-2, (_HEADS, size))).flatten(-3, -2) / size**0.5 @ cells
        attention = scores.unflatten(-2, (_HEADS, _TOKENS)).softmax(-2).flatten(-3, -2)
        values = values @ merge[:, :-1].T.unflatten(0, (_HEADS, size)) + merge[:, -1]
        both = torch.cat([cells.expand(*attention.shape[:-2], -1, -1), attention], -2)
        hidden = silu(both.mT @ torch.cat([query.mT, values.flatten(-3, -2)], -2))
        for i in range(LAYERS - 1):
            hidden = silu(affine(f"layer{i}", hidden))
        logits = affine("head", hidden).mT.double()
        if start is not None:
            logits = logits + start.clamp_min(_FLOOR).log()
        return logits.softmax(-2)
