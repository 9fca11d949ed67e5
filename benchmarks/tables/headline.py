"""The main table and the plot of docs/benchmarks.md, and the README's figures."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.measure import ROOT, processors, read
from benchmarks.names import FORMS, FRONTIER, HEADLINE, PROBLEMS, SPEED_AT_SCALE
from benchmarks.tables.text import ratio, small, table

#: Each job of `benchmarks.speed`, its method in `benchmarks.physics`, and its title.
METHODS = (
    ("query", "whitneygp, with the form", "Ours, with the form"),
    ("pyMOR", "pyMOR", "pyMOR"),
    ("data", "whitneygp, data alone", "Ours, data alone"),
    ("expert", "POD + GP, expert", "Expert's GP"),
)
#: In time: the problem and the job of `benchmarks.speed`, the method, and the title.
STEPPERS = (
    ("nonlinear_form", "query", "with the form", "Ours, with the form"),
    ("nonlinear_data", "query", "data alone", "Ours, data alone"),
    ("nonlinear_data", "opinf", "opinf", "opinf"),
)
KINDS = {"block": "linear", "mixed_bell": "linear", "p_laplacian": "nonlinear"}


def microseconds(name: str, job: str) -> float:
    """The median time of a job of `benchmarks.speed`."""
    return 1e6 * float(np.median(read(f"speed_{name}")["times"][job]))


def errors_of(name: str, method: str) -> dict[str, Any]:
    """A method's row of `benchmarks.physics`, for the most solves."""
    return [row for row in read(f"physics_{name}")["rows"] if row["method"] == method][-1]


def peers() -> str:
    """Errors and times beside those of the peers."""

    def line(title: str, row: dict[str, Any], query: float, training: float) -> list[str]:
        coverage = f"{row['coverage']:.0%}" if "coverage" in row else "no band"
        errors = small(row["field"]), small(row["flux"])
        return ["", title, *errors, coverage, f"{query:,.0f}", f"{training:.1f}"]

    def block(problem: str, lines: list[list[str]], solver: float) -> list[list[str]]:
        lines[0][0] = f"**{problem}**"
        return [*lines, ["", "The solver", "", "", "", f"{solver:,.0f}", ""]]

    lines = []
    for name in HEADLINE:
        rows = [(title, errors_of(name, method), job) for job, method, title in METHODS]
        own = [line(t, row, microseconds(name, job), row["training"]) for t, row, job in rows]
        lines += block(f"{FORMS[name]} ({KINDS[name]})", own, microseconds(name, "solver"))
    runs = read("timed_nonlinear")["rows"]
    own = [
        line(title, runs[method], microseconds(name, job), runs[method]["fit"])
        for name, job, method, title in STEPPERS
    ]
    lines += block("Plate in time (nonlinear)", own, microseconds("nonlinear_form", "solver"))
    header = ["Problem", "Method", "Field error", "Flux error", "Coverage", "Query (µs)"]
    return table([*header, "Training (s)"], lines)


def expect() -> str:
    """For the README."""

    def errors(name: str, method: str) -> str:
        row = errors_of(name, method)
        return f"{small(row['field'])} in the field, {small(row['flux'])} in the fluxes"

    def span(names: Any) -> str:
        times = [microseconds(name, "query") for name in names]
        return f"{min(times):.0f} to {max(times):.0f} µs"

    form, pymor, data, _ = (method for _, method, _ in METHODS)
    large = ratio(read("speed_large_p_laplacian")["times"], "solver")
    # On the wall, `fit` keeps the circuit from the data.
    forms = [name for name in FORMS | SPEED_AT_SCALE if name != "wall"]
    lines = [
        [
            "A p-Laplacian with five inputs, from 32 solves and its form",
            errors("p_laplacian", form),
        ],
        ["The same from the data alone", errors("p_laplacian", data)],
        ["A linear problem with ten inputs, from 32 solves and its form", errors("block", form)],
        ["The same by pyMOR, with its operator split by hand", errors("block", pymor)],
        [
            "A steady circuit's query, with its band",
            f"{span(PROBLEMS)} from data, {span(forms)} with a form",
        ],
        ["The p-Laplacian at 250,000 cells", f"{large} times as fast as its solver"],
    ]
    return table(["Measure", "Figure"], lines)


def machines() -> str:
    """What the results were measured on."""
    return f"The machines had two cores of {' or '.join(processors())}."


def draw() -> None:
    """The flux error against the time of a query, for some sizes of basis."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (name, sizes) in zip(figure.subplots(1, 2, sharey=True), FRONTIER.items()):
        smaller = read(f"speed_{name}")["facts"]["smaller"]
        for (job, method, title), marker in zip(METHODS, "os^D"):
            errors = {f"{job} {n}": smaller[f"{job} {n}"] for n in sizes if f"{job} {n}" in smaller}
            errors[job] = errors_of(name, method)["flux"]
            times = [microseconds(name, each) for each in errors]
            axes.loglog(times, list(errors.values()), marker=marker, label=title)
        axes.axvline(microseconds(name, "solver"), color="0.4", linestyle=":", label="The solver")
        axes.set(title=FORMS[name], xlabel="Time of a query (µs)")
        axes.grid(color="0.92")
    figure.axes[0].set_ylabel("Flux error")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(ROOT / "docs" / "benchmarks.png", dpi=100)


TABLES = peers, expect, machines
