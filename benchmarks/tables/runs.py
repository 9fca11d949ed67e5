"""The tables of results/time.md."""

from __future__ import annotations

from typing import Any

from benchmarks.measure import read
from benchmarks.names import (
    HISTORIES,
    PUBLISHED_WAKE,
    RUNS,
)
from benchmarks.tables.text import small, table


def history() -> str:
    """Schemes with a history, beside their solvers."""
    lines = []
    for name, title in HISTORIES.items():
        row = read(f"history_{name}")
        size = f"{row['states']}; {row['quadrature_points']:,}"
        errors = small(row["field"]), small(row["flux"])
        shares = f"{row['coverage']:.0%}", f"{row['flagged']:.0%}"
        step = f"{1e6 * row['step']:,.0f} µs ({row['solver'] / row['step']:,.0f}x)"
        lines.append([title, f"{row['cells']:,}", size, *errors, *shares, step])
    header = ["Problem", "Cells", "States; points", "Field", "Flux", "Coverage", "Flagged"]
    energy = small(read("history_newmark")["energy"])
    note = f"Left to ring for 10,000 steps, the beam keeps its energy to {energy}."
    return f"{table([*header, 'A step, and its gain'], lines)}\n\n{note}"


def wake() -> str:
    """The cylinder's wake at Re 100."""
    lines = [["Published", *map("{:.5g}".format, PUBLISHED_WAKE), "", ""]]
    for name, title in (("coupled", "Coupled solver"), ("splitting", "IPCS")):
        row = read(f"wake_{name}")
        step = f"{1e6 * row['step']:,.0f} µs"
        solver = f"{1e3 * row['solver_step']:.0f} ms"
        lines.append([title, *map("{:.5g}".format, row["solver"]), "", solver])
        gain = f"{step} ({row['solver_step'] / row['step']:,.0f}x)"
        for key, words, more in (
            ("model", f"Its model, {row['states']} states", [f"{row['coverage']:.0%}", gain]),
            ("later", "The same after 1,000 periods", ["", ""]),
        ):
            shares = (f"{ours / true - 1:+.2%}" for ours, true in zip(row[key], row["solver"]))
            lines.append([words, *shares, *more])
    return table(["", "Strouhal number", "Peak drag", "Peak lift", "Coverage", "A step"], lines)


def timed() -> str:
    """Runs by both routes, beside opinf and pyMOR."""
    columns: dict[str, Any] = {
        "states": str,
        "field": small,
        "flux": small,
        "coverage": "{:.0%}".format,
        "probe": "{:.3f}".format,
        "fit": "{:.1f} s".format,
    }
    lines = []
    for name, title in RUNS.items():
        result = read(f"timed_{name}")
        about = f"{title}; {result['runs']} x {result['steps']:,} steps"
        for index, (method, row) in enumerate(result["rows"].items()):
            shown = [show(row[key]) if key in row else "-" for key, show in columns.items()]
            lines.append([about * (index == 0), method, *shown])
    return table(["Problem", "Method", *map(str.title, columns)], lines)


def processor() -> str:
    """A real floorplan and its power trace."""
    row = read("processor")
    ours = f"{1e6 * row['our_step']:.0f} µs ({row['solver_step'] / row['our_step']:,.0f}x)"
    line = [f"{row['cells']:,}", row["states"], small(row["error"]), f"{row['coverage']:.0%}"]
    header = ["Cells", "States", "Worst block's error / peak rise", "Coverage"]
    header += ["The solver's step, factors reused", "Ours, with bands"]
    return table(header, [[*line, f"{1e3 * row['solver_step']:.0f} ms", ours]])


TABLES = timed, processor, history, wake
