"""The tables of results/parts.md and results/inference.md."""

from __future__ import annotations

from benchmarks.measure import read
from benchmarks.names import (
    WIDTHS,
)
from benchmarks.tables.text import small, table


def parts() -> str:
    """Devices of parts, against the whole."""
    lines = []
    for title, row in read("parts_accuracy").items():
        errors = [small(row[key]) if key in row else "" for key in ("field", "flux", "imbalance")]
        bands = [f"{row['coverage']:.0%}", f"{row['width']:.1f}"] if "width" in row else ["", ""]
        lines.append([title, str(row["layouts"]), *errors, *bands])
    return table(["Device", "Layouts", "Field", "Flux", "Imbalance", "Coverage", "Width"], lines)


def parts_speed() -> str:
    """A lattice of two million cells."""
    lines = []
    for row in (read(f"parts_speed_{width}") for width in WIDTHS):
        sizes = [f"{row[key]:,}" for key in ("parts", "cells")]
        whole = min(row["whole"].values())
        times = f"{whole:.1f} s", f"{row['predict']:.3f} s ({whole / row['predict']:.0f}x)"
        lines.append([*sizes, *times, f"{row['first']:.2f} s", small(row["flux"])])
    return table(
        ["Parts", "Cells in each", "The whole", "`predict`", "From the parts", "Flux error"], lines
    )


def parts_scale() -> str:
    """Lattices of many parts."""
    lines = []
    for row in read("parts_scale"):
        times = [f"{row[key]:.2f} s" for key in ("first", "predict")]
        sizes = f"{row['parts']:,}", str(row["ranks"])
        lines.append([*sizes, *times, f"{row['memory']:,.0f} MB", f"{row['flux']:.10f}"])
    return table(
        ["Parts", "Ranks", "From the parts", "`predict`", "Memory", "The cold port's flux"], lines
    )


def inference() -> str:
    """The coverage of synthetic truths."""
    lines = []
    for key, row in (read("uses_steady") | read("uses_series")).items():
        coverage = f"{min(row['coverage']):.1%} to {max(row['coverage']):.1%}"
        lines.append([*key.split("|"), str(row["truths"]), coverage, f"{row['width']:.1%}"])
    return table(["Problem", "Model", "With its band", "Truths", "Coverage", "Width"], lines)


def inference_speed() -> str:
    """Against 20 solves."""
    lines = [
        [title, *(f"{row[key]:.1f} s" for key in ("solves", "median", "longest"))]
        for title, row in read("uses_speed").items()
    ]
    return table(["Problem", "20 solves", "`infer`, the median", "The longest"], lines)


TABLES = parts, parts_speed, parts_scale, inference, inference_speed
