"""FMUs for other platforms: each binary's format and symbols, and what those that run here give."""

import ctypes
import importlib.util
import re
import shutil
import sys
import zipfile
from pathlib import Path

import lief
import numpy as np
import pytest

from dolfinx_whitneygp.circuit.export.binaries import TARGETS
from dolfinx_whitneygp.cli import main
from export.circuits import circuit
from export.simulators import Unit, call, differences, python, rows
from helpers import ROOT, serial

lief.disable_leak_warning()  # the frozen collector keeps its types to the end
pytestmark = serial
MODEL = "model-2-nonlinear-form-runs.wgp"

#: Loads a library as an importer does. Each line of its input is a step's length and its inputs.
IMPORTER = r"""
#include <stdio.h>
#include <stdlib.h>
#include <windows.h>
#include "fmi2FunctionTypes.h"
#define CALL(name) ((name##TYPE *)GetProcAddress(library, #name))

int main(int count, char **words) {
  HMODULE library = LoadLibraryA(words[1]);
  unsigned references[256], inputs = atoi(words[3]), first = atoi(words[4]), flag = 0;
  double step, values[256];
  int outputs = atoi(words[5]), outside, started = 0;
  void *unit = CALL(fmi2Instantiate)("a", fmi2CoSimulation, words[2], "", NULL, 0, 0);
  unsigned short control = 0x27f; /* long doubles have 53 bits, as in a host from Microsoft's C */
  __asm__ volatile("fldcw %0" : : "m"(control));
  for (int i = 0; i < 256; i++) references[i] = i;
  while (scanf("%lf", &step) == 1) {
    for (int i = 0; i < inputs; i++) scanf("%lf", values + i);
    if (!started && CALL(fmi2EnterInitializationMode)(unit)) return 1;
    if (CALL(fmi2SetReal)(unit, references, inputs, values)) return 2;
    if (!started++) {
      if (CALL(fmi2ExitInitializationMode)(unit)) return 3;
      continue;
    }
    if (CALL(fmi2DoStep)(unit, 0, step, 1)) return 4;
    CALL(fmi2GetReal)(unit, references + first, outputs, values);
    CALL(fmi2GetBoolean)(unit, &flag, 1, &outside);
    for (int i = 0; i < outputs; i++) printf("%.17g ", values[i]);
    printf("%d\n", outside);
  }
  return 0;
}
"""


@pytest.fixture(scope="module")
def unit(tmp_path_factory):
    return Unit(circuit(MODEL), tmp_path_factory.mktemp("all") / "rod.fmu", list(TARGETS))


def library(unit, folder):
    return Path(unit.folder, "binaries", folder, f"rod.{TARGETS[folder][1]}")


def standard_functions():
    """Those of co-simulation, from the standard's header."""
    header = Path(sys.modules["fmpy"].__file__).parent / "c-code" / "fmi2Functions.h"
    pattern = r"Functions for FMI2 for Model Exchange.*?Functions for FMI2 for Co-Simulation"
    text = re.sub(pattern, "", header.read_text(), flags=re.DOTALL)
    names = set(re.findall(r"FMI2_Export \w+TYPE +(\w+);", text))
    assert len(names) == 34
    return names


def trial(model):
    """Rows of inputs, and the times if it is a model in time."""
    storage = model.engine.equations.storage
    return rows(model, 21), storage and storage.usual_step * np.arange(21)


@pytest.mark.slow
@pytest.mark.parametrize("folder, machine", [("linux64", "X86_64"), ("aarch64-linux", "AARCH64")])
def test_linux_needs_no_more_than_glibc_2_17(unit, folder, machine):
    binary = lief.ELF.parse(library(unit, folder))
    assert (binary.header.machine_type.name, binary.header.file_type.name) == (machine, "DYN")
    assert {symbol.name for symbol in binary.exported_symbols} == standard_functions()
    assert set(binary.libraries) <= {"libc.so.6", "libm.so.6"}
    needs = [a.name for r in binary.symbols_version_requirement for a in r.get_auxiliary_symbols()]
    assert max(tuple(map(int, name.removeprefix("GLIBC_").split("."))) for name in needs) <= (2, 17)
    assert all(s.symbol_version.has_auxiliary_version for s in binary.imported_symbols if s.name)


@pytest.mark.slow
def test_windows_needs_only_the_systems_libraries(unit):
    binary = lief.PE.parse(library(unit, "win64"))
    assert binary.header.machine.name == "AMD64"
    assert binary.header.has_characteristic(lief.PE.Header.CHARACTERISTICS.DLL)
    assert {entry.name for entry in binary.get_export().entries} == standard_functions()
    assert all(name.lower().startswith(("kernel32", "api-ms-win-crt")) for name in binary.libraries)


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder, processors", [("darwin64", ["X86_64", "ARM64"]), ("aarch64-darwin", ["ARM64"])]
)
def test_macos_has_each_processor_where_importers_look(unit, folder, processors):
    binaries = lief.MachO.parse(library(unit, folder))
    assert [binary.header.cpu_type.name for binary in binaries] == processors
    for binary in binaries:
        assert binary.header.file_type.name == "DYLIB"
        names = {symbol.name.removeprefix("_") for symbol in binary.exported_symbols}
        assert {name for name in names if not name.startswith("_")} == standard_functions()
        libraries = {command.name for command in binary.libraries}
        assert libraries == {"@rpath/rod.dylib", "/usr/lib/libSystem.B.dylib"}
        assert binary.has_code_signature or binary.header.cpu_type.name != "ARM64"


@pytest.mark.slow
def test_the_linux_binary_gives_pythons_run(unit):
    model = circuit(MODEL)
    x, times = trial(model)
    value, band = differences(model, unit(x, times), python(model, x, times))
    assert value < 1e-11 and band < 1e-4


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("wine"), reason="needs Wine")
@pytest.mark.parametrize(
    "name, limit",
    [(MODEL, 1e-13), ("model-2-logarithm.wgp", 1e-12), ("model-2-nonlinear-runs.wgp", 1e-9)],
)
def test_the_windows_binary_gives_pythons_answers_under_wine(name, limit, tmp_path, monkeypatch):
    monkeypatch.setenv("WINEDEBUG", "-all")
    model = circuit(name)
    unit = Unit(model, tmp_path / "rod.fmu", ["win64"])
    (tmp_path / "importer.c").write_text(IMPORTER)
    headers = Path(sys.modules["fmpy"].__file__).parent / "c-code"
    compiler = sys.executable, "-m", "ziglang", "cc", "-target", TARGETS["win64"][0]
    call(*compiler, "-I", headers, "importer.c", "-o", "importer.exe", cwd=tmp_path)
    x, times = trial(model)
    steps = np.diff(times, prepend=0) if times is not None else np.ones(len(x))
    text = "\n".join(" ".join(map(repr, row)) for row in np.column_stack([steps, x]).tolist())
    counts = map(str, [len(unit.inputs), unit.outputs[0], len(unit.outputs)])
    words = library(unit, "win64"), unit.description.guid, *counts
    done = call("wine", tmp_path / "importer.exe", *words, text=text)
    found = np.array([line.split() for line in done.stdout.splitlines()], float)
    value, _ = differences(model, found, python(model, x if times is not None else x[1:], times))
    print(f"{name}: {value:.1e}")
    assert value < limit


@pytest.mark.slow
def test_the_command_builds_them_with_no_other_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    path = tmp_path / "plate.fmu"
    model = ROOT / "tests" / "data" / "model-2.wgp"
    assert main(["export", str(model), str(path), "--platforms", "linux64", "darwin64"]) == 0
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.startswith("binaries")]
        assert names == ["binaries/linux64/plate.so", "binaries/darwin64/plate.dylib"]
        assert archive.read(names[1]).startswith(b"\xcf\xfa\xed\xfe")  # of one processor
        assert not any(b"/tmp" in archive.read(name) for name in names)
        version = ctypes.CDLL(archive.extract(names[0], tmp_path)).fmi2GetVersion
    version.restype = ctypes.c_char_p
    assert version() == b"2.0"


def test_what_cannot_be_built_is_named_and_nothing_is_written(tmp_path, monkeypatch):
    model = circuit(MODEL)
    with pytest.raises(ValueError, match="'windows' is not known.*win64"):
        model.export(tmp_path / "m.fmu", platforms=["linux64", "windows"])
    with pytest.raises(ValueError, match="Only an FMU"):
        model.export(tmp_path / "m.c", platforms=["win64"])
    monkeypatch.setitem(sys.modules, "ziglang", None)
    assert importlib.util.find_spec("ziglang") is None
    with pytest.raises(ImportError, match="pip install ziglang"):
        model.export(tmp_path / "m.fmu", platforms=["win64"])
    assert not list(tmp_path.iterdir())
