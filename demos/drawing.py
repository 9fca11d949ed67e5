"""What the demos share: their output folder, printing on one rank, and a plot of a flux's band."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from matplotlib.figure import Figure

from dolfinx_whitneygp.model import plots
from dolfinx_whitneygp.parallel import collecting, on_root

COMM = MPI.COMM_WORLD
OUTPUT = Path(os.environ.get("DEMO_OUTPUT", Path(__file__).resolve().parents[1] / "output"))
OUTPUT.mkdir(parents=True, exist_ok=True)


def say(*words: Any) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(*words, flush=True)


def panels(rows: int, columns: int, height: float = 3.3) -> tuple[Figure, Any]:
    """A figure and its axes."""
    figure = Figure(figsize=(4 * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure: Figure, name: str) -> None:
    """Write a figure into the output folder, on rank 0. Collective."""
    with collecting(COMM):
        on_root(COMM, lambda: plots.save(figure, OUTPUT / name))
    say(f"Wrote {OUTPUT / name}")


def along(space: Any, function: Any) -> tuple[Any, Any]:
    """Positions and values of a small 1D field, in order. Collective."""
    mine = list(zip(space.centroids[:, 0], function.x.array))
    x, values = zip(*sorted(sum(COMM.allgather(mine), [])))
    return x, values


def error_band(axes: Any, x: Any, true: Any, prediction: Any, port: str) -> None:
    """A batch's error and its band, which would be too thin to see on the flux."""
    low, high = prediction.interval(port)
    axes.semilogy(x, (high - low) / 2, label="half-width of the 95% band")
    axes.semilogy(x, abs(prediction.flux[port] - true) + 1e-300, "k.", ms=3, label="error")
    axes.set_ylim(bottom=((high - low) / 2).min() / 300)
    axes.legend()
