"""The network of version 1 files, ``W(z) = softmax(keys(z) . queries(cell))``. It only predicts."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch.nn import functional

_HEADS = 4
_FLOOR = 1e-3


class Separable:
    """Called like `Transformer`, with the file's queries as the cells' features."""

    def __init__(self, weights: Mapping[str, np.ndarray]) -> None:
        self._weights = {name: torch.from_numpy(array) for name, array in weights.items()}

    def __call__(
        self, z: torch.Tensor, queries: torch.Tensor, start: torch.Tensor | None
    ) -> torch.Tensor:
        """W, ``(n, partitions, cells)``, as a correction of the partitions ``start`` if given."""
        w = self._weights
        z = functional.pad(z, (0, 1), value=1.0)
        context = (
            z[..., None] * w["directions"] + w["names"] + self._perceptron("joint", z)[:, None]
        )
        tokens = w["tokens"].expand(len(z), -1, -1)
        maps = w["attention.in_proj_weight"].chunk(3), w["attention.in_proj_bias"].chunk(3)
        query, key, value = (
            functional.linear(*parts).unflatten(2, (_HEADS, -1)).transpose(1, 2)
            for parts in zip((tokens, context, context), *maps)
        )
        attended = functional.scaled_dot_product_attention(query, key, value)
        tokens = tokens + self._affine("attention.out_proj", attended.transpose(1, 2).flatten(2))
        logits = (tokens + self._perceptron("feed", tokens)) @ w["head.weight"].T @ queries.T
        if start is not None:
            logits = logits + start.clamp_min(_FLOOR).log()
        return torch.softmax(logits, dim=1)

    def _affine(self, name: str, x: torch.Tensor) -> torch.Tensor:
        return functional.linear(x, self._weights[f"{name}.weight"], self._weights[f"{name}.bias"])

    def _perceptron(self, name: str, x: torch.Tensor) -> torch.Tensor:
        return self._affine(f"{name}.2", functional.gelu(self._affine(f"{name}.0", x)))
