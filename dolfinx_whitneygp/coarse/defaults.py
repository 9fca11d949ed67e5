"""Torch as it is at import, whatever the user has set."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch


@contextmanager
def plain_torch() -> Iterator[None]:
    """Torch's own default dtype and device, with gradients. The user's are put back afterwards."""
    dtype = torch.get_default_dtype()
    moved = torch.get_default_device().type != "cpu"
    torch.set_default_dtype(torch.float32)  # a seed draws other weights in another dtype
    try:
        with (
            torch.device("cpu") if moved else nullcontext(),  # it slows every call
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast("cpu", enabled=False),
        ):
            yield
    finally:
        torch.set_default_dtype(dtype)
