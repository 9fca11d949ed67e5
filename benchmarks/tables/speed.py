"""The tables of results/speed.md and results/scale.md."""

from __future__ import annotations

import numpy as np

from benchmarks.measure import read
from benchmarks.names import (
    IN_TIME,
    MESHES,
    RANKS,
    SPEED_AT_SCALE,
    STEADY,
    STEPS,
)
from benchmarks.tables.text import ratio, small, table


def side_by_side(titles: dict[str, str], jobs: dict[str, str]) -> str:
    """Our time for some problems, and that of some jobs over it."""
    lines = []
    for name, title in titles.items():
        result = read(f"speed_{name}")
        own = f"{1e6 * np.median(result['times']['query']):.0f}"
        ratios = [ratio(result["times"], job) for job in jobs]
        lines.append([title, result["facts"]["size"]["states"], own, *ratios])
    return table(["Problem", "States", "Ours (µs)", *jobs.values()], lines)


def queries() -> str:
    """Steady queries."""
    others = {"released query": "7707e01", "expert": "Expert GP", "pyMOR": "pyMOR"}
    own = {"batch": "In a batch", "jacobian": "With `jacobian`", "export": "Exported C"}
    return side_by_side(STEADY, others | {"solver": "Solver"} | own)


def steps() -> str:
    """Steps in time."""
    jobs = {"released query": "7707e01", "opinf": "opinf", "pyMOR": "pyMOR", "solver": "Solver"}
    return side_by_side(IN_TIME, jobs)


def large() -> str:
    """Nonlinear forms on large meshes."""
    lines = []
    for name, title in SPEED_AT_SCALE.items():
        result = read(f"speed_{name}")
        times = result["times"]
        for job, option in {"query": "default", "tolerant": "`tolerance=1e-3`"}.items():
            model = result["facts"][job]
            size = [model["states"], model["quadrature_points"]]
            speed = [f"{np.median(times['solver']):.1f}", f"{1e6 * np.median(times[job]):.0f}"]
            errors = [small(model["field"]), small(model["flux"])]
            lines.append([title, option, *size, *errors, *speed, ratio(times, "solver", job)])
    header = ["Problem", "`fit`", "States", "Points", "Field", "Flux", "Solve (s)", "Query (µs)"]
    return table([*header, "Times faster"], lines)


def waits() -> str:
    """What is paid once, as the worst of the steady problems; and the inner loops' rates."""
    facts = [read(f"speed_{name}")["facts"] for name in STEADY]
    fits = read("speed_p_laplacian")["times"]
    rates = read("speed_peak")
    first = max(each["waits"][0] for each in facts)
    later = max(np.median(each["waits"][1:]) for each in facts)
    compiling = max(each["compiling"] for each in facts)
    share = f"{ratio(fits, 'fit', 'released fit')} times 7707e01's"
    lines = [
        ["The first query on a machine", f"{first:.1f} s"],
        ["The first query of a later process", f"{later:.2f} s"],
        ["Compiling exported C at `-O2`", f"{compiling:.1f} s"],
        ["`fit` of the p-Laplacian", f"{np.median(fits['fit']):.1f} s, {share}"],
        ["The core's peak, in multiply-adds a second", f"{rates['core']:.2g}".replace("+", "")],
        [
            "The product that forms Newton's matrix",
            f"{rates['matrix'] / rates['core']:.0%} of that",
        ],
        ["The product that forms a residual", f"{rates['vector'] / rates['core']:.0%} of that"],
    ]
    return table(["Measure", "Figure"], lines)


def speed() -> str:
    """Queries against the solve."""
    lines = []
    for cells, times in read("query").items():
        solve = read(f"solve_{cells}")
        pairs = [(1e6, "single", "µs"), (1e6, "batch", "µs"), (1e3, "field", "ms")]
        shown = [
            f"{f * times[k]:.3g} {unit} ({solve['seconds'] / times[k]:,.0f}x)"
            for f, k, unit in pairs
        ]
        lines.append(
            [
                f"{solve['cells']:,}",
                f"{solve['seconds']:.3g} s",
                *shown,
                f"{1e3 * times['step']:.0f} ms",
            ]
        )
    header = ["Cells", "Solve", "One query", "A query in a batch", "Full field", "Network step"]
    return table(header, lines)


def training() -> str:
    """Training against the solves that fed it."""
    lines = []
    for cells in MESHES:
        solve, one, two = (read(n) for n in (f"solve_{cells}", f"fit_{cells}_1", f"fit_{cells}_2"))
        share = one["seconds"] / (solve["count"] * solve["seconds"])
        times = [
            f"{one['seconds']:.1f} s",
            f"{share:.2f}",
            f"{one['seconds'] / two['seconds']:.2f}",
        ]
        memory = [f"{fit['peak']:,.0f} ({fit['peak'] - fit['idle']:,.0f})" for fit in (one, two)]
        lines.append([f"{solve['cells']:,}", solve["count"], *times, *memory, small(two["field"])])
    header = ["Cells", "Solves", "`fit`, 1 rank", "/ the solves", "Speed-up on 2 ranks"]
    return table([*header, "Peak MB, 1 rank", "Peak MB, 2 ranks", "Field error"], lines)


def physics_scale() -> str:
    """The form's circuit against the solves of the p-Laplacian."""
    lines = []
    for steps in STEPS:
        solve = read(f"physics_solve_{steps}")
        one, two = (read(f"physics_fit_{steps}_{ranks}") for ranks in (1, 2))
        lines.append(
            [
                f"{2 * steps**2:,}",
                f"{solve['solve']:.3g} s",
                one["info"]["quadrature_points"],
                f"{one['cpu']:.0f} s",
                f"{one['cpu'] / solve['solves']:.2f}",
                f"{one['seconds'] / two['seconds']:.2f}",
                small(two["field"]),
            ]
        )
    header = ["Cells", "Solve", "Points", "`fit`, 1 rank", "/ the solves"]
    return table([*header, "Speed-up on 2 ranks", "Field error"], lines)


def messages() -> str:
    """Counted messages against their model."""
    lines = []
    for ranks in RANKS:
        r = read(f"messages_{ranks}")
        model = 8 * ranks * (r["weights"] + 1)
        lines.append(
            [ranks, f"{r['calls']:g}", f"{r['petsc']:g}", f"{r['payload']:,.0f}", f"{model:,}"]
        )
    return table(["Ranks", "MPI calls", "PETSc messages", "Bytes, counted", "8 R (P + 1)"], lines)


def joining() -> str:
    """The files of many jobs."""
    lines = [
        [str(row["files"]), str(row["solves"]), f"{row['time']:.1f} s", f"{row['memory']:.0f} MB"]
        for row in read("uses_files")
    ]
    return table(["Files", "Solves", "Time", "Memory"], lines)


TABLES = queries, steps, large, waits, speed, training, physics_scale, messages, joining
