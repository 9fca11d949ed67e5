"""An FMU keeps to FMI 2.0 in its functions' names, its experiment and its folders."""

import ctypes
import platform
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from dolfinx_whitneygp.circuit.export import binaries
from dolfinx_whitneygp.files.container import Reader
from export.circuits import circuit
from export.simulators import STRICT, Unit, call, need, python
from helpers import ROOT

MODELS = {"wall": "model-2-runs.wgp", "roof": "model-2-form-runs.wgp", "slab": "model-2.wgp"}

#: Prints the first flux of each unit at its start values. The types are those of the standard.
HOST = r"""
#include <stdio.h>
#define DECLARE(unit) \
  fmi2InstantiateTYPE unit##_fmi2Instantiate; \
  fmi2FreeInstanceTYPE unit##_fmi2FreeInstance; \
  fmi2GetRealTYPE unit##_fmi2GetReal;
#define SHOW(unit, token, reference) { \
  void *c = unit##_fmi2Instantiate("a", fmi2CoSimulation, token, "", NULL, 0, 0); \
  unsigned references[] = {reference}; \
  double flux; \
  if (unit##_fmi2GetReal(c, references, 1, &flux) != fmi2OK) return 1; \
  printf("%.17g\n", flux); \
  unit##_fmi2FreeInstance(c); \
}
"""


@pytest.fixture(scope="module")
def units(tmp_path_factory):
    folder = tmp_path_factory.mktemp("units")
    return {name: Unit(circuit(file), folder / f"{name}.fmu") for name, file in MODELS.items()}


def source(unit):
    return Path(unit.folder, "sources", "unit.c")


def starts(unit):
    return [float(v.start) for v in unit.variables.values() if v.causality == "input"]


def first_flux(name, unit):
    """Python's, at the unit's start values."""
    return python(circuit(MODELS[name]), np.array([starts(unit)]))[0, 0]


def run_host(units, folder, head, *objects):
    """Build and run a program that calls all the units, and compare its fluxes with Python's."""
    shown = [f'SHOW({k}, "{u.description.guid}", {u.outputs[0]})' for k, u in units.items()]
    (folder / "main.c").write_text("\n".join([*head, "int main(void) {", *shown, "}\n"]))
    headers = Path(sys.modules["fmpy"].__file__).parent / "c-code"
    call("cc", *STRICT, "-I", headers, "main.c", *objects, "-o", "main", "-lm", cwd=folder)
    fluxes = list(map(float, call(folder / "main").stdout.split()))
    assert fluxes == pytest.approx([first_flux(name, unit) for name, unit in units.items()])


def defined(path, *options):
    """The names that a file offers to the linker."""
    need("nm")
    lines = call("nm", "-g", "--defined-only", *options, path).stdout.splitlines()
    return {line.split()[-1] for line in lines}


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["-fno-common", "-fPIC"])
def test_sources_link_into_one_program(units, flag, tmp_path):
    for name, unit in units.items():
        call("cc", *STRICT, flag, "-c", source(unit), "-o", tmp_path / f"{name}.o")
        if flag != "-fPIC":
            assert {word.split("_")[0] for word in defined(tmp_path / f"{name}.o")} == {name}
    head = ['#include "fmi2FunctionTypes.h"', HOST, *(f"DECLARE({name})" for name in units)]
    run_host(units, tmp_path, head, *(f"{name}.o" for name in units))


def test_sources_can_be_included_in_one_file(units, tmp_path):
    run_host(units, tmp_path, [*(f'#include "{source(unit)}"' for unit in units.values()), HOST])


def test_the_importer_may_choose_the_prefix(units, tmp_path):
    call("cc", "-DFMI2_FUNCTION_PREFIX=own_", "-c", source(units["wall"]), "-o", tmp_path / "m.o")
    assert {word for word in defined(tmp_path / "m.o") if "GetVersion" in word} == {
        "own_fmi2GetVersion"
    }


def test_a_shared_library_has_the_plain_names(units, tmp_path):
    (shipped,) = Path(units["wall"].folder).glob("binaries/linux64/wall.so")
    plain = {word for word in defined(shipped, "-D") if "fmi2" in word}
    assert len(plain) == 34  # the common functions and those of co-simulation
    assert all(word.startswith("fmi2") for word in plain)
    call("cc", "-shared", "-fPIC", source(units["wall"]), "-o", tmp_path / "m.so", "-lm")
    assert plain <= defined(tmp_path / "m.so", "-D")
    version = ctypes.CDLL(str(tmp_path / "m.so")).fmi2GetVersion
    version.restype = ctypes.c_char_p
    assert version() == b"2.0"


def test_fmpy_builds_the_sources(units, tmp_path):
    build = pytest.importorskip("fmpy.build")
    if not shutil.which("cmake"):
        pytest.skip("FMPy builds with CMake")
    import fmpy

    folder = tmp_path / "wall"
    shutil.copytree(units["wall"].folder, folder, ignore=shutil.ignore_patterns("binaries"))
    build.build_platform_binary(folder)
    flux = fmpy.simulate_fmu(str(folder))["flux_left"][-1]
    assert flux == pytest.approx(first_flux("wall", units["wall"]))


@pytest.mark.parametrize("name, runs", [("wall", "runs"), ("roof", "form-runs")])
def test_the_default_step_is_that_of_training(units, name, runs):
    run = Reader(ROOT / "tests" / "data" / f"dataset-2-{runs}.wgp").tree(key="runs")["runs"][0]
    step = float(units[name].description.defaultExperiment.stepSize)
    assert np.diff(run["times"]) == pytest.approx(step)


def test_a_steady_unit_leaves_the_step_to_the_importer(units):
    assert units["slab"].description.defaultExperiment is None


@pytest.mark.parametrize("name", ["wall", "slab"])
@pytest.mark.parametrize(
    "start, step, stop, count",
    [(0, 0.1, 0.3, 3), (-0.3, 0.1, 0, 3), (0, 1e-12, 1e-10, 100), (1.7e9, 1e-3, 1.7e9 + 0.05, 50)],
)
def test_steps_end_at_the_stop_time(units, name, start, step, stop, count):
    from fmpy import instantiate_fmu

    unit = instantiate_fmu(str(units[name].folder), units[name].description)
    unit.setupExperiment(startTime=start, stopTime=stop)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    time = start
    for _ in range(count):
        unit.doStep(time, step)
        time += step
    with pytest.raises(Exception, match="DoStep"):
        unit.doStep(time, step)

    unit.reset()
    unit.setupExperiment(startTime=start)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    unit.doStep(start, 1.0)
    assert units[name].read(unit)[0] == pytest.approx(first_flux(name, units[name]))
    unit.freeInstance()


@pytest.mark.parametrize(
    "system, machine, bits, folders",
    [
        ("linux", "x86_64", 64, ["linux64"]),
        ("linux", "x86_64", 32, ["linux32"]),
        ("win32", "AMD64", 64, ["win64"]),
        ("darwin", "x86_64", 64, ["darwin64"]),
        ("linux", "aarch64", 64, ["aarch64-linux", "linux64"]),
        ("darwin", "arm64", 64, ["aarch64-darwin", "darwin64"]),
        ("linux", "armv7l", 32, ["aarch32-linux"]),
        ("linux", "riscv64", 64, ["riscv64-linux"]),
    ],
)
def test_the_binarys_folder_names_the_processor(system, machine, bits, folders, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        patch.setattr(sys, "maxsize", 2 ** (bits - 1) - 1)
        patch.setattr(platform, "machine", lambda: machine)
        found = binaries._folders()
    assert found == folders


def test_the_archive_has_the_binary_in_each_folder(tmp_path, monkeypatch):
    need("cc")
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    circuit("model-1.wgp").export(tmp_path / "m.fmu")
    files = zipfile.ZipFile(tmp_path / "m.fmu").namelist()
    assert {"binaries/aarch64-linux/m.so", "binaries/linux64/m.so"} < set(files)
