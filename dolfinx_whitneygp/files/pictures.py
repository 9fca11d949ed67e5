"""A figure in its file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from dolfinx_whitneygp.files.container import PathLike, atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure, atomically. Not collective."""
    with atomic(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=110)
