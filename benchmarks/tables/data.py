"""The tables of results/data.md."""

from __future__ import annotations

import json

import numpy as np

from benchmarks.measure import read
from benchmarks.names import (
    FRONTS,
    KERNELS,
    PROBLEMS,
    SHAPES,
    SIZES,
)
from benchmarks.tables.text import small, table


def summary(rows: list[dict], method: str, size: int) -> dict[str, float]:
    """Over the seeds: geometric means of errors, the worst imbalance, and means of the rest."""
    rows = [row for row in rows if (row["method"], row["size"]) == (method, size)]
    result = {key: np.mean([row[key] for row in rows]) for key in ("training", "query", "memory")}
    for place in ("in", "out"):
        for key in rows[0][place]:
            values = np.array([row[place][key] for row in rows])
            errors = key in ("field", "flux")
            result[f"{key} {place}"] = np.exp(np.log(values).mean()) if errors else values.mean()
    result["imbalance"] = max(row["in"]["imbalance"] for row in rows)
    result["least"] = min(row["in"].get("coverage", np.nan) for row in rows)
    return result


def overview() -> str:
    """Our defaults against the expert's GP, and our bands."""
    lines = []
    for name, title in PROBLEMS.items():
        for size in SIZES:
            rows = read(f"accuracy_{name}")["rows"]
            us, them = (summary(rows, m, size) for m in ("whitneygp", "POD + GP, expert"))
            ratios = [us[key] / them[key] for key in ("field in", "flux in")]
            shown = [
                f"{r:.2f}" if r < 3 or us[key] > 1e-6 else "both below 1e-6"
                for r, key in zip(ratios, ("field in", "flux in"))
            ]
            bands = [f"{us['coverage in']:.1%} ({us['least']:.0%})", f"{us['coverage out']:.1%}"]
            lines.append(
                [
                    title,
                    size,
                    *shown,
                    *bands,
                    f"{us['width in']:.1f}",
                    f"{us['median width in']:.1f}",
                ]
            )
    header = ["Problem", "Solves", "Field error / expert's", "Flux error / expert's"]
    header += [
        "Coverage (worst seed)",
        "Coverage outside",
        "Half-width / mean error",
        "/ median error",
    ]
    return table(header, lines)


def accuracy() -> str:
    """One table a problem."""
    header = ["Solves", "Method", "Field", "Flux", "Field outside", "Flux outside", "Imbalance"]
    header += ["Coverage", "Coverage outside", "Training (s)", "Query (µs)", "Memory (MB)"]
    parts = []
    for name, title in PROBLEMS.items():
        result, lines = read(f"accuracy_{name}"), []
        for size in SIZES:
            for method in dict.fromkeys(row["method"] for row in result["rows"]):
                s = summary(result["rows"], method, size)
                keys = ("field in", "flux in", "field out", "flux out", "imbalance")
                bands = [f"{s[k]:.0%}" if k in s else "-" for k in ("coverage in", "coverage out")]
                costs = [f"{s['training']:.2f}", f"{1e6 * s['query']:.0f}", f"{s['memory']:.0f}"]
                lines.append([size, method, *(small(s[key]) for key in keys), *bands, *costs])
        about = f"{result['cells']:,} cells. The solve takes {1e3 * result['solve']:.0f} ms."
        parts.append(f"### {title}\n\n{about}\n\n{table(header, lines)}")
    return "\n\n".join(parts)


def options() -> str:
    """The options on the bell."""
    lines = []
    for row in read("options"):
        label = ", ".join(f"`{k}={json.dumps(v)}`" for k, v in row["options"].items()) or "defaults"
        bands = [f"{row['bands'][0]:.0%}", f"{row['bands'][1]:.1f}"]
        lines.append([label, *map(small, row["errors"]), *bands, f"{row['training']:.0f}"])
    header = ["Options", "Field", "Crack flux", "Field, crack in [2, 5]", "Flux, crack in [2, 5]"]
    return table([*header, "Coverage", "Half-width / error", "Training (s)"], lines)


def adaptive() -> str:
    """Solves needed by adaptive sampling and by a Sobol design."""
    rows, lines = read("adaptive"), []
    for i, target in enumerate(("1%", "0.1%")):
        counts = [[row[kind][i] for row in rows] for kind in ("adaptive", "sobol")]
        shown = [", ".join(str(n or "not reached") for n in each) for each in counts]
        ratio = f"{sum(counts[0]) / sum(counts[1]):.2f}" if all(counts[0] + counts[1]) else "-"
        lines.append([target, *shown, ratio])
    return table(["Worst error of the current", "Adaptive", "Sobol", "Ratio of the sums"], lines)


def fronts() -> str:
    """The default basis on fronts, beside the expert's GP."""
    lines = []
    for name, title in FRONTS.items():
        row = read(f"fronts_{name}")
        errors = [
            small(row[key]) if key in row else "-"
            for key in ("field", "expert field", "flux", "expert flux")
        ]
        outside = small(row["field outside"]), f"{row['field coverage outside']:.0%}"
        coverage = f"{row['field coverage']:.0%}"
        lines.append([title, row["basis"], *errors, coverage, *outside, f"{row['seconds']:.0f} s"])
    header = ["Problem", "Basis", "Field", "The expert's", "Flux", "The expert's", "Field coverage"]
    steps = [f"{1e3 * time:.1f} ms on {size}" for size, time in read("fronts_step").items()]
    note = f"A step of the transformer takes {' and '.join(steps)}, with 8 solves."
    return f"{table([*header, 'Field outside', 'Its coverage', 'Fit'], lines)}\n\n{note}"


def shapes() -> str:
    """A new mesh for every solve."""
    lines = []
    for name, title in SHAPES.items():
        row = read(f"shapes_{name}")
        for method, prefix in (("whitneygp", ""), ("POD + GP on a grid", "grid ")):
            errors = [small(row[prefix + key]) for key in ("field", "flux", "imbalance")]
            of_grid = small(row["grid round trip"]) if prefix else "-"
            of_field = "-" if prefix else f"{row['field coverage']:.0%}"
            bands = f"{row[prefix + 'flux coverage']:.0%}", of_field
            fit = f"{row[prefix + 'seconds']:.0f} s"
            lines.append([title * (not prefix), method, *errors, of_grid, *bands, fit])
    header = ["Problem", "Method", "Field", "Flux", "Imbalance", "The grid's own error"]
    return table([*header, "Flux coverage", "Field coverage", "Fit"], lines)


def paper() -> str:
    """The paper's examples, by its method."""
    lines = []
    for kernel in KERNELS:
        for name, row in read(f"paper_{kernel}").items():
            errors = [small(row[key]) for key in ("field", "flux")]
            shares = [f"{row[key]:.0%}" for key in ("coverage", "bounded")]
            lines.append([f'`"{kernel}"`', name.title(), *errors, *shares])
    return table(["Kernel", "Example", "Field", "Flux", "Coverage", "Within the bound"], lines)


TABLES = overview, accuracy, options, adaptive, fronts, shapes, paper
