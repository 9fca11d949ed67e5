"""The cross-attention transformer: ``W(z) = softmax(keys(z) . queries(cell))``.

Partition tokens attend to tokens of z and give one key each. Cell features give the queries, once
for all z, so the cells' work shards over the ranks.
"""

from __future__ import annotations

import torch
from torch import nn

WIDTH = 64
_HEADS = 4
_FLOOR = 1e-3  # under the starting partitions, whose logarithm is taken


def _perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.GELU(), nn.Linear(hidden, outputs))


class Keys(nn.Module):
    """Keys ``(n, partitions, WIDTH)`` from the conditioning z, ``(n, coordinates)``."""

    def __init__(self, coordinates: int, partitions: int) -> None:
        super().__init__()
        self.tokens = nn.Parameter(torch.randn(partitions, WIDTH))
        self.directions = nn.Parameter(torch.randn(coordinates + 1, WIDTH))
        self.names = nn.Parameter(torch.randn(coordinates + 1, WIDTH))
        self.joint = _perceptron(coordinates + 1, WIDTH, WIDTH)
        self.attention = nn.MultiheadAttention(WIDTH, _HEADS, batch_first=True)
        self.dropout = nn.Dropout(0.0)
        self.feed = _perceptron(WIDTH, WIDTH, WIDTH)
        self.head = nn.Linear(WIDTH, WIDTH, bias=False)
        nn.init.normal_(self.head.weight, std=1e-3)

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        """The keys."""
        z = nn.functional.pad(z, (0, 1), value=1.0)
        context = z[..., None] * self.directions + self.names + self.joint(z)[:, None]
        tokens = self.tokens.expand(len(z), -1, -1)
        # All z share their dropout masks, so W stays smooth in z, as the flux law needs.
        masks = self.dropout(self.tokens.new_ones(2, *self.tokens.shape))
        tokens = tokens + masks[0] * self.attention(tokens, context, context)[0]
        return self.head(tokens + masks[1] * self.feed(tokens))

    def weights(
        self, z: torch.Tensor, queries: torch.Tensor, start: torch.Tensor | None
    ) -> torch.Tensor:
        """W, ``(n, partitions, cells)``, as a correction of the partitions ``start`` if given."""
        logits = self(z) @ queries.T
        if start is not None:
            logits = logits + start.clamp_min(_FLOOR).log()
        return torch.softmax(logits, dim=1)


class Queries(nn.Module):
    """Queries ``(cells, WIDTH)`` from cell features."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.direct = nn.Linear(features, WIDTH)
        self.deep = _perceptron(features, 96, WIDTH)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        """The queries."""
        return self.direct(features) + self.deep(features)
