"""Fill the tables of docs/benchmarks.md from the recorded results."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.stats import gmean

from benchmarks.measure import RESULTS, ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
PROBLEMS = {
    "bell": "Bell, k = 0.1",
    "sharp_bell": "Bell, k = 0.02",
    "diode": "Diode, 2D",
    "heat": "Nonlinear heat, 3D",
    "inclusion": "Moving inclusion",
}
#: The cells across a part, in `benchmarks.parts`.
WIDTHS = (42, 84, 168)
SIZES = (16, 32, 64)
MESHES = (4_000, 25_000, 250_000, 1_000_000)
FORMS = {
    "block": "Thermal block",
    "p_laplacian": "p-Laplacian",
    "mixed_bell": "Bell, mixed",
    "reaction": "RBniCS 07",
    "cookies": "Cookies",
    "extra": "Block, law incomplete",
    "leak": "Block, sink missing",
    "wall": "Moving wall",
}
#: The problems of `benchmarks.speed`: steady, in time, and at 250,000 cells.
STEADY = PROBLEMS | FORMS
IN_TIME = {
    "nonlinear_form": "Quadratic plate, with the form",
    "nonlinear_data": "Quadratic plate, data alone",
    "exponential_form": "Exponential plate, with the form",
    "linear_form": "Linear plate, with the form",
    "linear_data": "Linear plate, data alone",
}
SPEED = STEADY | IN_TIME
#: Featflow's finest solve of DFG 2D-2: the Strouhal number, and the peaks of drag and lift.
PUBLISHED_WAKE = 0.30184, 3.2274, 0.9866
HISTORIES = {
    "bdf2": "Nonlinear heat, BDF2",
    "newmark": "Undamped beam, Newmark",
    "plasticity": "Notched bar, von Mises",
    "large": "The same",
}
SPEED_AT_SCALE = {"large_p_laplacian": "p-Laplacian", "large_neo_hookean": "Neo-Hookean block"}
SCRIPTS = sorted(path.stem for path in (ROOT / "benchmarks" / "gallery").glob("[a-z]*.py"))
STEPS = (44, 356)
RANKS = (1, 2, 3, 4, 8)


def read(name: str) -> Any:
    """A job's result."""
    return json.loads((RESULTS / f"{name}.json").read_text())


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def small(value: float) -> str:
    """Such as 3.1e-7."""
    return f"{value:.1e}".replace("e-0", "e-").replace("e+00", "") if value else "0"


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
    header += ["Coverage", "Coverage outside", "Training (s)", "Query (ms)", "Memory (MB)"]
    parts = []
    for name, title in PROBLEMS.items():
        result, lines = read(f"accuracy_{name}"), []
        for size in SIZES:
            for method in dict.fromkeys(row["method"] for row in result["rows"]):
                s = summary(result["rows"], method, size)
                keys = ("field in", "flux in", "field out", "flux out", "imbalance")
                bands = [f"{s[k]:.0%}" if k in s else "-" for k in ("coverage in", "coverage out")]
                costs = [f"{s['training']:.2f}", f"{1e3 * s['query']:.2f}", f"{s['memory']:.0f}"]
                lines.append([size, method, *(small(s[key]) for key in keys), *bands, *costs])
        about = f"{result['cells']:,} cells. The solve takes {1e3 * result['solve']:.0f} ms."
        parts.append(f"### {title}\n\n{about}\n\n{table(header, lines)}")
    return "\n\n".join(parts)


def ratio(times: dict[str, list[float]], job: str, own: str = "query") -> str:
    """How many times as long a job of `benchmarks.speed` takes as our query."""
    if job not in times:
        return "-"
    value = np.median(np.divide(times[job], times[own]))
    return f"{value:,.0f}" if value >= 20 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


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


def gallery() -> str:
    """Each script's model, beside a projection on the whole mesh."""
    lines = []
    for name in SCRIPTS:
        row = read(f"script_{name}")
        link = f"[{name}](../benchmarks/gallery/{name}.py)"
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
        ["Parts", "Cells in each", "The whole", "`predict`", "From the parts", "Flux"], lines
    )


def parts_scale() -> str:
    """Lattices of many parts."""
    lines = []
    for row in read("parts_scale"):
        times = [f"{row[key]:.2f} s" for key in ("first", "predict")]
        sizes = f"{row['parts']:,}", str(row["ranks"])
        lines.append([*sizes, *times, f"{row['memory']:,.0f} MB", f"{row['flux']:.10f}"])
    return table(["Parts", "Ranks", "From the parts", "`predict`", "Memory", "Flux"], lines)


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


def joining() -> str:
    """The files of many jobs."""
    lines = [
        [str(row["files"]), str(row["solves"]), f"{row['time']:.1f} s", f"{row['memory']:.0f} MB"]
        for row in read("uses_files")
    ]
    return table(["Files", "Solves", "Time", "Memory"], lines)


def write() -> None:
    """Replace what stands between each pair of markers."""
    text = PAGE.read_text()
    for part in (
        overview,
        accuracy,
        queries,
        steps,
        large,
        waits,
        speed,
        training,
        physics,
        physics_scale,
        gallery,
        published,
        functions,
        history,
        wake,
        parts,
        parts_speed,
        parts_scale,
        inference,
        inference_speed,
        joining,
        messages,
        options,
        adaptive,
    ):
        start, end = f"<!-- {part.__name__} -->", "<!-- end -->"
        try:
            new = f"{start}\n{part()}\n{end}"
        except FileNotFoundError:
            print(f"No results for {part.__name__}: its table is left as it is.")
            continue
        text = re.sub(f"{start}.*?{end}", lambda _, new=new: new, text, count=1, flags=re.DOTALL)
    PAGE.write_text(text)
