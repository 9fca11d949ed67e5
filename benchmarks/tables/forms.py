"""The tables of results/forms.md."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.stats import gmean

from benchmarks.measure import read
from benchmarks.names import (
    FORMS,
    SCRIPTS,
    SYSTEMS,
)
from benchmarks.tables.text import small, table


def physics() -> str:
    """The fit with a form and its peers. Geometric means over the seeds, and the worst bands."""
    columns: list[tuple[str, Any, Any]] = [
        *((key, gmean, small) for key in ("field", "flux", "output")),
        ("coverage", min, "{:.0%}".format),
        ("width", max, "{:.1f}".format),
        ("training", np.mean, "{:.1f}".format),
    ]
    lines = []
    for name, title in FORMS.items():
        groups: dict[tuple[int, str], list[dict]] = {}
        for row in read(f"physics_{name}")["rows"]:
            groups.setdefault((row["size"], row["method"]), []).append(row)
        for index, ((size, method), rows) in enumerate(groups.items()):
            shown = [
                show(join([row[key] for row in rows])) if key in rows[0] else "-"
                for key, join, show in columns
            ]
            lines.append([title * (index == 0), size, method, *shown])
    header = ["Problem", "Solves", "Method", "Field", "Flux", "Output", "Coverage"]
    return table([*header, "Half-width / error", "Training (s)"], lines)


def gallery() -> str:
    """Each script's model, beside a projection on the whole mesh."""
    lines = []
    for name in SCRIPTS:
        row = read(f"script_{name}")
        link = f"[{name}](../gallery/{name}.py)"
        errors = small(row["error"]), small(row["projection"])
        shares = f"{row['coverage']:.0%}", f"{row['flagged']:.0%}"
        speed_up = f"{float(format(row['speed_up'], '.2g')):,g}x"
        lines.append([link, f"{row['cells']:,}", row["solves"], *errors, *shares, speed_up])
    header = ["Script", "Cells", "Solves", "Error", "Projection's error", "Coverage", "Flagged"]
    return table([*header, "Speed-up"], lines)


def published() -> str:
    """The flows against the literature."""
    lines = [
        [
            r["name"],
            r["published"],
            f"{r['ours']:.5g}",
            f"{abs(r['ours'] / r['published'] - 1):.2%}",
        ]
        for r in read("published")
    ]
    return table(["Value", "Published", "The model's", "Difference"], lines)


def functions() -> str:
    """A Function input on large meshes."""
    row, peaks = read("functions_speed"), [read(f"functions_{k}") for k in ("with", "without")]
    ratio = peaks[0]["peak"] / peaks[1]["peak"]
    times = f"{1e3 * row['query']:.1f} ms; {1e3 * row['solve']:.0f} ms by {row['solver']}"
    lines = [
        ["Flux error: mean; worst", f"{small(row['flux'])}; {small(row['worst_flux'])}"],
        ["Coverage; flagged", f"{row['coverage']:.0%}; {row['flagged']:.0%}"],
        ["Rough Functions neither flagged nor covered, of 20", row["rough_missed"]],
        ["A query with a new Function; the solve", f"{times} ({row['solve'] / row['query']:.0f}x)"],
        ["Training", f"{row['training']:.0f} s"],
        [
            "Peak memory at 1,000,000 cells: with the Function; with Constants",
            f"{peaks[0]['peak']:,.0f} MB; {peaks[1]['peak']:,.0f} MB ({ratio:.2f}x)",
        ],
    ]
    return table(["Measure", "Figure"], lines)


def cookies() -> str:
    """The mean over the parameters' ranges."""
    mean = read("physics_cookies")["rows"][0]["mean"]
    return f"The cookies' mean over 4,096 Sobol points of the circuit is {mean:.7f}."


def systems() -> str:
    """Vectors and several fields."""
    lines = []
    for name, title in SYSTEMS.items():
        row = read(f"systems_{name}")
        errors = [small(row[key]) for key in ("field", "flux", "imbalance")]
        coverage = f"{row['coverage']:.0%}, {row['field_coverage']:.0%}"
        lines.append([title, row["solves"], row["states"], *errors, coverage])
    header = ["Problem", "Solves or runs", "States", "Field", "Flux", "Imbalance"]
    row = read("systems_elastic")
    note = (
        f"On RBniCS 02, pyMOR's Galerkin projection of the same solves has the field error "
        f"{small(row['pymor'])}, and the expert's Gaussian process {small(row['expert'])}. "
        f"In millimetres and gigapascals, ours is {small(row['other_units']['field'])}."
    )
    return f"{table([*header, 'Coverage: worst port, field'], lines)}\n\n{note}"


TABLES = physics, cookies, systems, gallery, published, functions
