"""Files whose programs are damaged."""

from collections import Counter
from pathlib import Path

import pytest

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import PLaplacian
from helpers import COMM, run, serial

pytestmark = [serial, pytest.mark.slow]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A small nonlinear problem's dataset, model and circuit."""
    folder, problem = tmp_path_factory.mktemp("programs"), PLaplacian(COMM, 4)
    problem.outputs = {"probe": (0.3, 0.6)}
    problem.physics = problem.declare(problem.F)
    data = problem.recorded(problem.design(8, 0))
    data.save(folder / "dataset")
    model = wgp.fit(data, basis="form", progress=False)
    model.save(folder / "model")
    model.compile().save(folder / "circuit")
    return folder


@pytest.mark.parametrize("kind, count", [("circuit", 400), ("model", 100), ("dataset", 100)])
def test_a_mutated_file_is_refused_or_answers(files, kind, count):
    """In a process of its own, so that a crash or a hang fails this test alone."""
    script = Path(__file__).with_name("mutations.py")
    lines = run([script, kind, files / kind, files / "dataset", count]).stdout.splitlines()
    assert not (faults := [line for line in lines if "FAULT" in line]), "\n".join(faults)
    outcomes = Counter(line.split(" -> ")[-1] for line in lines)
    assert outcomes.total() == count and outcomes["refused"] > count / 2 and outcomes["answered"]
