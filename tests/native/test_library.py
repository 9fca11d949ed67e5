"""The library's cache, and what happens without a library. Each case is a process of its own."""

import json
import os
import platform
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from native.backends import FILES, KEPT, drawn

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.circuit.solve.native import library
from helpers import ROOT, serial

pytestmark = serial
FILE = KEPT / "model-2-nonlinear-form.wgp"
QUERY = drawn(wgp.Circuit.load(FILE), np.random.default_rng(0), None)
SCRIPT = f"""
import json, warnings, dolfinx_whitneygp as wgp
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        p = wgp.Circuit.load({str(FILE)!r}).predict(**{json.dumps(QUERY)})
        p.jacobian
kinds = {{type(task).__name__ for task in p.engine.solver._performers.values()}}
print(json.dumps([p.flux, kinds == {{"CompiledTask"}}, [str(w.message) for w in caught]]))
"""


class Machine:
    """A home and a temporary folder of its own, and a compiler that logs its calls."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "tmp").mkdir()
        self.env = os.environ | {"HOME": str(folder), "TMPDIR": str(folder / "tmp")}
        for name in ("XDG_CACHE_HOME", "WHITNEYGP_BACKEND"):
            self.env.pop(name, None)
        self.compiler("")

    def compiler(self, first):
        script = self.folder / "cc"
        cc = shutil.which("cc")
        script.write_text(f'#!/bin/sh\necho >> {self.folder}/calls\n{first}\nexec {cc} "$@" -O0\n')
        script.chmod(0o755)
        self.env["CC"] = str(script)

    def start(self, before=""):
        command = [sys.executable, "-c", before + SCRIPT]
        options = {"stdout": subprocess.PIPE, "cwd": ROOT, "start_new_session": True}
        return subprocess.Popen(command, env=self.env, **options)

    def ask(self, before=""):
        return self.answer(self.start(before))

    def answer(self, process):
        """Whether it ran compiled, and its warnings. Its fluxes are right."""
        flux, is_compiled, warnings = json.loads(process.communicate(timeout=300)[0])
        assert flux == pytest.approx(wgp.Circuit.load(FILE).predict(**QUERY).flux, rel=1e-10)
        return is_compiled, warnings

    @property
    def builds(self):
        log = self.folder / "calls"
        return len(log.read_text()) if log.exists() else 0

    @property
    def libraries(self):
        return sorted(self.folder.rglob("*.so"))


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.slow
def test_sixteen_processes_on_an_empty_cache(machine):
    processes = [machine.start() for _ in range(16)]
    assert [machine.answer(process) for process in processes] == [(True, [])] * 16
    builds = machine.builds
    assert machine.ask() == (True, []) and machine.builds == builds
    assert {path.suffix for path in (machine.folder / ".cache").glob("*/*")} == {".so"}


def test_a_killed_build_and_a_damaged_library_cost_only_a_new_build(machine):
    machine.compiler(f"test -e {machine.folder}/go || sleep 100")
    process = machine.start()
    while not machine.builds:
        assert process.poll() is None
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    (machine.folder / "go").touch()
    assert machine.ask() == (True, [])
    (file,) = machine.libraries
    file.write_bytes(file.read_bytes()[:5000])
    assert machine.ask() == machine.ask() == (True, []) and machine.builds == 3


def test_another_processor_or_compiler_has_its_own_library(machine):
    other = f"import {library.__name__} as library; library._processor = lambda: ['x']"
    assert machine.ask() == machine.ask(other) == machine.ask() and machine.builds == 2
    machine.compiler("true")
    assert machine.ask() == (True, []) and len(machine.libraries) == 3


def test_without_a_home_to_write_to(machine):
    """A file in the cache's place stops root too. A folder that others may write to is not used."""
    (machine.folder / ".cache").touch()
    assert machine.ask() == machine.ask() == (True, []) and machine.builds == 1
    (file,) = machine.libraries
    file.parent.chmod(0o777)
    assert machine.ask() == (True, []) and machine.builds == 2 and machine.libraries == [file]


def test_fast_math_in_cc_hides_no_failure(machine):
    machine.env["CC"] = "cc -ffast-math"
    query = QUERY | {"boundary": dict.fromkeys(QUERY["boundary"], 0.0) | {"left": 1e200}}
    script = f"import dolfinx_whitneygp as w; w.Circuit.load({str(FILE)!r}).predict(**{query})"
    done = subprocess.run([sys.executable, "-c", script], env=machine.env, capture_output=True)
    assert b"ConvergenceError" in done.stderr and machine.libraries


def test_a_compiler_without_the_processors_instructions(machine):
    machine.compiler('case "$*" in *-march=native*) exit 1;; esac')
    assert machine.ask() == (True, [])


@pytest.mark.parametrize(
    "variables, before, words",
    [
        ({"CC": "no-such-compiler"}, "", "'no-such-compiler' was not found"),
        ({"CC": "", "PATH": ""}, "", "'cc' was not found"),
        ({"CC": "false"}, "", "false failed"),
        ({"CC": "'cc"}, "", "CC is not a command"),
        ({}, "import sys; sys.modules['cffi'] = None", "pip install cffi"),
    ],
)
def test_numpy_says_once_that_it_is_slower(machine, variables, before, words):
    machine.env |= variables
    is_compiled, (warning,) = machine.ask(before)
    assert not is_compiled and "slower" in warning and words in warning


def test_numpy_on_request(machine, monkeypatch):
    machine.env["WHITNEYGP_BACKEND"] = "numpy"
    assert machine.ask() == (False, []) and not machine.builds
    monkeypatch.setenv("WHITNEYGP_BACKEND", "nunpy")
    with pytest.raises(ValueError, match="WHITNEYGP_BACKEND='nunpy' is not known"):
        library.library()


@pytest.mark.slow
def test_the_sanitisers_report_nothing(machine):
    runtime = subprocess.check_output(["cc", "-print-file-name=libasan.so"], text=True).strip()
    if not os.path.isabs(runtime):
        pytest.skip("the compiler has no address sanitiser")
    script = f"""
import warnings, numpy as np, dolfinx_whitneygp as wgp
from dolfinx_whitneygp.circuit.solve.native.library import library
assert library() is not None
warnings.simplefilter("ignore")
for name in {FILES}:
    circuit = wgp.Circuit.load({str(KEPT)!r} + "/" + name)
    inputs, rng = circuit.engine.inputs, np.random.default_rng(0)
    for reach in (1, 3, 1e150):
        x = inputs.low + reach * rng.random((9, len(inputs.low))) * (inputs.high - inputs.low)
        named = dict(zip(inputs.names, x.T))
        query = {{"parameters": {{k: named[k] for k in inputs.parameters}}}}
        query["boundary"] = {{k: named[k] for k in inputs.entry_names}}
        try:
            if storage := circuit.engine.equations.storage:
                circuit.simulate(storage.usual_step * np.arange(10) ** 2, initial=0.0, **query)
            if not storage or storage.rests:
                circuit.predict(**query).jacobian
        except wgp.ConvergenceError:
            pass
"""
    env = machine.env | {"CC": "cc -fsanitize=address,undefined -fno-sanitize-recover=all"}
    env |= {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run([sys.executable, "-c", script], env=env, cwd=ROOT, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the options are those of x86")
@pytest.mark.parametrize("option", ["-mno-avx512f", "-mno-avx"])
def test_instructions_on_narrower_lanes(machine, option):
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider"]
    command.append("tests/native/test_instructions.py")
    env = machine.env | {"CC": f"cc {option}"}
    done = subprocess.run(command, env=env, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and machine.libraries, done.stdout
