"""``python -m benchmarks.speed [NAME...]``: a problem of `contender`, or ``peak``.

Today's code and the last release each train in a process of their own. Then all jobs take turns, so
that whatever else slows the machine slows them alike. A ratio is the median of the rounds' ratios.
"""

from __future__ import annotations

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

from benchmarks.measure import ROOT, record, scratch
from benchmarks.names import SPEED, SPEED_AT_SCALE
from benchmarks.speed.programs import peak

RELEASE = "7707e01"
ROUNDS = 9


class Contender:
    """A process of `contender`, with the package of one folder."""

    def __init__(self, package: Path, *arguments: str) -> None:
        env = os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}"}
        env |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-P", "-m", "benchmarks.speed.contender", *arguments]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=env
        )

    def answer(self) -> Any:
        """Its next result. Solvers print lines of their own."""
        for line in self._process.stdout:
            if line.startswith("result "):
                return json.loads(line.removeprefix("result "))
        raise RuntimeError("A contender has stopped.")

    def seconds(self, job: str) -> float:
        """Of one call of a job."""
        print(job, file=self._process.stdin, flush=True)
        return self.answer()

    def close(self) -> None:
        """End it."""
        self._process.communicate()


def released() -> Path:
    """A folder with the last release's package, from git."""
    folder = scratch(RELEASE)
    if not folder.exists():
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "dolfinx_whitneygp"], cwd=ROOT
        )
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder, filter="data")
    return folder


def measure(name: str) -> dict[str, Any]:
    """What each contender says of its model, and each job's seconds in each round."""
    contenders = {"": Contender(ROOT, name, "all")}
    if name not in SPEED_AT_SCALE:
        contenders["released "] = Contender(released(), name, "own")
    facts = {prefix: contender.answer() for prefix, contender in contenders.items()}
    times: dict[str, list[float]] = {}
    for _ in range(ROUNDS):
        for prefix, contender in reversed(contenders.items()):
            for job in facts[prefix]["jobs"]:
                times.setdefault(prefix + job, []).append(contender.seconds(job))
    for contender in contenders.values():
        contender.close()
    return {"facts": facts[""], "times": times}


for wanted in sys.argv[1:] or [*SPEED, *SPEED_AT_SCALE, "peak"]:
    record(f"speed_{wanted}", peak() if wanted == "peak" else measure(wanted))
    print(wanted, flush=True)
