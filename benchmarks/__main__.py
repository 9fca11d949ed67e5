"""Run the benchmarks, then write their pages: ``python -m benchmarks [PART...]``.

With parts named, the others' last results are kept. Each job is a process with one thread.
"""

from __future__ import annotations

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks import names, tables
from benchmarks.measure import ROOT

#: HotSpot's floorplan and power trace, which are not ours to keep.
HOTSPOT = [ROOT.parent / "shared" / "data" / "hotspot" / f for f in ("ev6.flp", "gcc.ptrace")]
#: A module, its arguments, and the number of ranks.
Job = tuple[str, tuple[object, ...], int]


def each(module: str, *arguments: object) -> list[Job]:
    """A serial job for each argument."""
    return [(module, (argument,), 1) for argument in arguments]


def with_fits(module: str, size: int, *more: int) -> list[Job]:
    """The solves on one mesh, and their fits on one rank and on two."""
    return [(module, ("solve", size, *more), 1), *((module, ("fit", size), n) for n in (1, 2))]


#: Each part's jobs that run two at a time, since their times are CPU times or are taken in turns.
SHARING: dict[str, list[Job]] = {
    "history": [*each("wake", "coupled", "splitting"), *each("history", *names.HISTORIES)],
    "inference": each("uses", "steady", "series"),
    "choices": each("choices", "adaptive", "options"),
    "parts": each("parts", "accuracy"),
    "accuracy": each("accuracy", *names.PROBLEMS),
    "physics": each("physics", *names.FORMS),
    "gallery": [*each("scripts", *names.SCRIPTS), ("published", (), 1)],
    "timed": each("timed", *names.RUNS),
    "systems": each("systems", *names.SYSTEMS),
    "fronts": [*each("fronts", *names.FRONTS, "step"), *each("shapes", *names.SHAPES)],
    "paper": each("paper", *names.KERNELS),
}
#: Those that have the machine to themselves, in this order.
ALONE: dict[str, list[Job]] = {
    "speed": [("speed", (), 1)],
    "scale": [
        *(job for n in names.MESHES for job in with_fits("scale", n, 64 if n < 10**6 else 32)),
        ("scale", ("query", *names.MESHES[:-1]), 1),
        *(job for steps in names.STEPS for job in with_fits("physics_scale", steps)),
    ],
    "functions": each("functions_scale", "speed", "with", "without"),
    "parts": [*(("parts", ("speed", width), 1) for width in names.WIDTHS), *each("parts", "scale")],
    "inference": each("uses", "speed", "files"),
    "processor": [("processor", tuple(HOTSPOT), 1)] * all(path.exists() for path in HOTSPOT),
    "messages": [("messages", (), ranks) for ranks in names.RANKS],
}
PARTS = [*SHARING | ALONE, "pages"]


def run(job: Job) -> None:
    """Run one module of this package."""
    module, arguments, ranks = job
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    print(module, *arguments, f"on {ranks} ranks" * (ranks > 1), flush=True)
    env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
    subprocess.run([*launcher, *command], check=True, cwd=ROOT, env=env)


def main(parts: list[str]) -> None:
    """Run the parts."""
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"Unknown parts {sorted(unknown)}; choose from {PARTS}.")
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, [job for part in parts for job in SHARING.get(part, ())]))
    for part in parts:
        for job in ALONE.get(part, ()):
            run(job)
    tables.write()


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
