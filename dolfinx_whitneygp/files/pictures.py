"""A figure in its file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from dolfinx_whitneygp.errors import check_choice
from dolfinx_whitneygp.files.container import PathLike, atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def format_of(path: PathLike) -> str:
    """The image format that a path's suffix names, or PNG if it has none.

    Raises:
        ValueError: If matplotlib writes no such format.
    """
    from matplotlib.backend_bases import FigureCanvasBase

    suffix = Path(path).suffix[1:].lower() or "png"
    check_choice(f"The suffix of {path}", suffix, FigureCanvasBase.get_supported_filetypes())
    return suffix


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure, atomically. Not collective."""
    with atomic(path) as file:
        figure.savefig(file, format=format_of(path), dpi=110)
