"""Inference, and joining files: ``python -m benchmarks.uses JOB``.

The jobs are ``steady``, ``series``, ``speed`` and ``files``.
"""

from __future__ import annotations

import sys
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.measure import costs, record, seconds
from benchmarks.problems.forms import PLaplacian, ThermalBlock
from benchmarks.problems.sensors import Truth, Wall, coverage, probed, truths

COMM = MPI.COMM_WORLD
SEED = 52
TRUTHS = 200
NOISE = 2e-3
COARSE = 2  # partitions
SIDE = 354  # 250,632 cells
SOLVES = 20
FILES = (50, 200)
_A_FILE = 4  # solves


def coverages(title: str, data: wgp.Dataset, cases: Iterable[Truth]) -> dict[str, dict[str, Any]]:
    """With the default model, and with a coarse one with and without its band."""
    cases = list(cases)
    coarse = wgp.fit(data, partitions=COARSE, basis="form", progress=False)
    return {
        f"{title}|default|yes": coverage(wgp.fit(data, progress=False), cases),
        f"{title}|coarse|yes": coverage(coarse, cases),
        f"{title}|coarse|no": coverage(coarse, cases, band=False),
    }


def steady() -> dict[str, dict[str, Any]]:
    """The coverage of three parameters of the p-Laplacian."""
    problem = probed(PLaplacian(COMM, 24))
    data = problem.recorded(problem.design(32, SEED + 1))
    return coverages("p-Laplacian", data, truths(problem, ["p", "a", "f"], NOISE, TRUTHS, SEED))


def series() -> dict[str, dict[str, Any]]:
    """That of a wall's, from series in time."""
    wall = Wall(COMM)
    return coverages("Wall in time", wall.training(SEED + 1), wall.truths(NOISE, TRUTHS // 2, SEED))


def speed() -> dict[str, dict[str, float]]:
    """Of five unknowns, beside some solves. The circuit's first query is in the first time."""
    rows = {}
    for title, kind, unknown in (
        ("Thermal block", ThermalBlock, [f"k{i}" for i in (0, 2, 4, 6, 8)]),
        ("p-Laplacian", PLaplacian, ["p", "a", "f", "left", "top"]),
    ):
        problem = probed(kind(COMM, SIDE))
        model = wgp.fit(problem.recorded(problem.design(32, SEED + 1)), progress=False)
        points = iter(problem.random(SOLVES, SEED + 2))
        solves = SOLVES * seconds(lambda p=problem, x=points: p.run(**next(x)), SOLVES)
        with warnings.catch_warnings(action="ignore"):
            times = [
                seconds(lambda m=model, a=case.arguments: wgp.infer(m, **a, progress=False), 1)
                for case in truths(problem, unknown, NOISE, 10, SEED)
            ]
        rows[title] = {"solves": solves, "median": float(np.median(times)), "longest": max(times)}
    return rows


def files() -> list[dict[str, float]]:
    """The cost of joining some files of 20,000 cells, and more of them."""
    problem = ThermalBlock(COMM, 100)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"job{job}.wgp") for job in range(max(FILES))]
        for job, path in enumerate(paths):
            problem.recorded(problem.random(_A_FILE, job)).save(path)
        wgp.Dataset.load(paths[:2])
        for count in FILES:
            data, time, memory = costs(lambda count=count: wgp.Dataset.load(paths[:count]))
            rows.append({"files": count, "solves": len(data), "time": time, "memory": memory})
            del data
    return rows


if __name__ == "__main__":
    (job,) = sys.argv[1:]
    record(
        f"uses_{job}", {"steady": steady, "series": series, "speed": speed, "files": files}[job]()
    )
