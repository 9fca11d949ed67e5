"""Time, memory and error, and the recorded results."""

from __future__ import annotations

import ctypes
import gc
import json
import os
import re
import runpy
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results" / "raw"
_TURNS = 10


def scratch(name: str) -> Path:
    """A place for a dataset, model or program that jobs hand to each other."""
    folder = ROOT / "output" / "benchmarks"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def flux_error(predicted: np.ndarray, true: np.ndarray) -> float:
    """The summed error of all ports and solves, over their summed size."""
    return float(np.abs(predicted - true).sum() / np.abs(true).sum())


def resident(field: str = "VmRSS") -> float:
    """This process's memory in MB: now, or at its peak with ``VmHWM``. Linux only."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def costs(job: Callable[[], Any]) -> tuple[Any, float, float]:
    """The job's result, its seconds, and the MB by which it raised the memory at its peak."""
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, start = resident(), time.perf_counter()
    result = job()
    return result, time.perf_counter() - start, resident("VmHWM") - before


def seconds(job: Callable[[], Any], repeats: int) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_turns(steps: Iterator[Any], count: int, job: Callable[[], Any]) -> tuple[float, float]:
    """The mean time of some steps, and the median of a job that is done between them.

    So both meet the same load on the machine.
    """
    job()
    total, times = 0.0, []
    for index in range(count):
        total += seconds(lambda: next(steps), 1)
        if index % -(-count // _TURNS) == 0:
            times.append(seconds(job, 1))
    return total / count, float(np.median(times))


def run_demo(name: str, *arguments: str) -> dict[str, Any]:
    """The variables that a demo leaves. It takes over this process's folder and arguments."""
    folder = scratch(f"demo_{name}_{os.getpid()}")
    folder.mkdir()
    os.chdir(folder)
    sys.path.append(str(ROOT / "demos"))
    sys.argv = [name, *arguments]
    return runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"))


def record(name: str, result: Any) -> None:
    """Keep one job's result, with the processor that it was measured on."""
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    entry = {"processor": processor[0] if processor else "unknown", "result": result}
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps(entry, default=float) + "\n")


def read(name: str) -> Any:
    """A job's last result."""
    return json.loads((RESULTS / f"{name}.json").read_text())["result"]


def processors() -> list[str]:
    """Those of all results."""
    return sorted({json.loads(path.read_text())["processor"] for path in RESULTS.glob("*.json")})
