"""Run the benchmarks, then write their page: ``python -m benchmarks [PART...]``.

With parts named, the others' last results are kept. Each job is a process with one thread.
"""

from __future__ import annotations

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks import page
from benchmarks.measure import ROOT

PARTS = (
    "accuracy choices scale physics speed gallery history parts uses others messages page"
).split()


def job(*words: object, ranks: int = 1) -> None:
    """Run one module of this package."""
    module, *arguments = map(str, words)
    command = [sys.executable, "-m", f"benchmarks.{module}", *arguments]
    print(*words, f"on {ranks} ranks" * (ranks > 1), flush=True)
    env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
    subprocess.run([*launcher, *command], check=True, cwd=ROOT, env=env)


def main(parts: list[str]) -> None:
    """Run the parts."""
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"Unknown parts {sorted(unknown)}; choose from {PARTS}.")
    serial = [("choices", "adaptive"), ("choices", "options")] * ("choices" in parts)
    serial += [("accuracy", name) for name in page.PROBLEMS] * ("accuracy" in parts)
    serial += [("physics", name) for name in page.FORMS] * ("physics" in parts)
    serial += [*(("scripts", name) for name in page.SCRIPTS), ("published",)] * ("gallery" in parts)
    serial += [("timed",), ("systems",), ("fronts",), ("shapes",)] * ("others" in parts)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda words: job(*words), serial))
    if "scale" in parts:  # with the machine to itself
        for cells in page.MESHES:
            job("scale", "solve", cells, 64 if cells < 1_000_000 else 32)
            job("scale", "fit", cells)
            job("scale", "fit", cells, ranks=2)
        job("scale", "query", *page.MESHES[:-1])
    if "physics" in parts:
        for steps in page.STEPS:
            job("physics_scale", "solve", steps)
            job("physics_scale", "fit", steps)
            job("physics_scale", "fit", steps, ranks=2)
    for name in ("speed", "with", "without") * ("gallery" in parts):
        job("functions_scale", name)
    if "speed" in parts:
        job("speed")
    if "history" in parts:
        for name in page.HISTORIES:
            job("history", name)
        job("wake", "coupled")
        job("wake", "splitting")
    if "parts" in parts:
        job("parts", "accuracy")
        for width in page.WIDTHS:
            job("parts", "speed", width)
        job("parts", "scale")
    for name in ("steady", "series", "speed", "files") * ("uses" in parts):
        job("uses", name)
    for ranks in page.RANKS * ("messages" in parts):
        job("messages", ranks=ranks)
    page.write()


main(sys.argv[1:] or list(PARTS))
