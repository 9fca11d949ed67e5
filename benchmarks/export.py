"""A query of the bell in C, against Python's and against the solve.

    python -m benchmarks.export CELLS [CHECKOUT]

The solve is timed on about CELLS cells. The circuit is trained on the committed mesh, as a query's
cost does not depend on the mesh. CHECKOUT is an earlier release, whose Python query is timed too.
It trains the circuit, as only it writes files that both can read. Times are CPU times.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.measure import RESULTS, ROOT, record

TRAIN = """
from mpi4py import MPI
import dolfinx_whitneygp as wgp
from {}.problems.bell import Bell
problem = Bell(MPI.COMM_WORLD)
wgp.fit(problem.dataset(problem.design(64, 0)), progress=False).compile().save({!r})
"""
PYTHON = """
import sys, time, numpy, dolfinx_whitneygp as wgp
circuit, total, count = wgp.Circuit.load(sys.argv[1]), 0.0, 1000
for repeat in range(2):
    start, total = time.process_time(), 0.0
    for i in range(count):
        boundary = {"handle": 1.0, "crack": 0.1 + 0.8 * (i % 7) / 7, "body": 0.0}
        p = circuit.predict(parameters={"theta": 0.5 + 0.005 * i}, boundary=boundary)
        total += p.interval("crack")[1]
print((time.process_time() - start) / count, total)
"""
C = r"""
#include <stdio.h>
#include <time.h>
#include "bell.h"
int main(void) {
  static bell_work work;
  bell_result r;
  double x[BELL_INPUTS] = {0}, total = 0;
  clock_t start = clock();
  for (int k = 0; k < 20000; k++) {
    int i = k % 1000;
    x[BELL_IN_theta] = 0.5 + 0.005 * i, x[BELL_IN_handle] = 1;
    x[BELL_IN_crack] = 0.1 + 0.8 * (i % 7) / 7;
    if (bell_predict(x, BELL_Z95, &work, &r)) return 1;
    total += r.high[BELL_FLUX_crack];
  }
  printf("%g %.17g\n", (double)(clock() - start) / CLOCKS_PER_SEC / 20000, total / 20);
}
"""


def run(*command: object, checkout: Path = ROOT) -> str:
    """The output of a command, with a checkout first on Python's path."""
    env = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    words = list(map(str, command))
    return subprocess.check_output(words, cwd=checkout, env=env, text=True)


def queries(earlier: Path | None) -> dict[str, float]:
    """The seconds of a query with its band. All take turns on the same inputs."""
    file, trainer = RESULTS / "bell.circuit", earlier or ROOT
    package = "benchmarks" if (trainer / "benchmarks" / "problems").exists() else "demos"
    run(sys.executable, "-c", TRAIN.format(package, str(file)), checkout=trainer)
    wgp.Circuit.load(file).export(RESULTS / "bell.c")
    (RESULTS / "main.c").write_text(C)
    run("cc", "-O2", RESULTS / "main.c", RESULTS / "bell.c", "-o", RESULTS / "bell", "-lm")
    jobs = {"c": ([RESULTS / "bell"], ROOT), "python": ([sys.executable, "-c", PYTHON, file], ROOT)}
    if earlier:
        jobs["earlier"] = jobs["python"][0], earlier
    rounds = [[run(*job, checkout=place).split() for job, place in jobs.values()] for _ in range(5)]
    times, totals = np.array(rounds, float).T
    np.testing.assert_allclose(totals, totals[0, 0], rtol=1e-7)
    return dict(zip(jobs, np.median(times, axis=1)))


def solve(cells: int) -> dict[str, float]:
    """The cells, and the seconds of a solve once its forms and symbolic factors exist."""
    if (known := RESULTS / f"solve_{cells}.json").exists():  # from benchmarks.scale
        return json.loads(known.read_text())
    from mpi4py import MPI

    from benchmarks.problems.bell import Bell

    problem = Bell(MPI.COMM_SELF, cells=cells)
    for point in problem.design(2, 0):
        start = time.process_time()
        problem.solve(**point)
    return {"cells": len(problem.space.volumes), "seconds": time.process_time() - start}


def main(cells: str, checkout: str | None = None) -> None:
    """Print and record the times and their ratios."""
    RESULTS.mkdir(parents=True, exist_ok=True)
    times, solved = queries(Path(checkout).resolve() if checkout else None), solve(int(cells))
    times["solve"] = solved["seconds"]
    record("export", times | {"cells": solved["cells"]})
    for name, seconds in times.items():
        print(f"{name}: {1e6 * seconds:,.1f} us, {seconds / times['c']:,.1f} times C's")
    print(f"The solve has {solved['cells']:,} cells.")


if __name__ == "__main__":
    main(*sys.argv[1:])
