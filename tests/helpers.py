"""What several test modules share."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"

# How far a prediction moves with the order of its sums. They use x87 long doubles where they can.
ROUGHNESS = 1e-12 if np.finfo(np.longdouble).nmant == 63 else 1e-8

serial = pytest.mark.skipif(COMM.size > 1, reason="starts its own processes, or needs one rank")


def slow(*values):
    """A case of a parametrised test that only ``make test-all`` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def launch(args, ranks=1, cwd=None):
    """Start ``python *args`` in its own process group, under mpiexec if ``ranks > 1``."""
    command = [sys.executable, *map(str, args)]
    if ranks > 1:
        search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpiexec", path=search), "-n", str(ranks), *command]
    paths = [str(ROOT / folder) for folder in ("", "tests")]
    env = os.environ | {"PYTHONPATH": os.pathsep.join([*paths, *sys.path]), "OMP_NUM_THREADS": "1"}
    pipes = dict(stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    return subprocess.Popen(command, env=env, cwd=cwd, text=True, start_new_session=True, **pipes)


def run(args, ranks=1, timeout=300, check=True, cwd=None):
    """Run ``python *args`` to its end. A hang fails the test."""
    process = launch(args, ranks, cwd)
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"{args} on {ranks} ranks did not end within {timeout} s")
    assert not check or process.returncode == 0, out + err
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)
