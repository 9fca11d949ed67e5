"""What each format promises beyond its answers."""

import ctypes
import json
import os
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest

from dolfinx_whitneygp.circuit.export.dialect import formula
from dolfinx_whitneygp.circuit.export.scalars import Scalar
from export.circuits import AWKWARD, STEP, circuit
from export.simulators import (
    SANITISERS,
    STRICT,
    Program,
    Subcircuit,
    Unit,
    call,
    differences,
    names,
    need,
    ngspice,
    python,
    rows,
)
from helpers import run, serial, slow

SUFFIXES = [".c", ".cir", ".fmu"]


def test_names_stay_names(tmp_path):
    model, stem = circuit("awkward names"), '1 "é" *;\n.end'
    x, given = rows(model, 2), {name for group in AWKWARD.values() for name in group}
    expected, unit = python(model, x), Unit(model, tmp_path / f"{stem}.fmu")
    found = Program(model, tmp_path / f"{stem}.c")(x), unit(x)
    for answer in [*found, Subcircuit(model, tmp_path / f"{stem}.cir").steady(x)[0]]:
        assert differences(model, answer, expected)[0] < 1e-9
    texts = [(tmp_path / f"{stem}{suffix}").read_text("ascii") for suffix in (".h", ".cir")]
    for text in [*texts, " ".join(v.description for v in unit.variables.values())]:
        assert {json.loads(name) for name in re.findall(r'"[^"]*"', text)} >= given
    assert len({name.lower() for name in unit.variables}) == len(unit.variables)


def test_c_has_its_names_and_needs_only_libm(tmp_path):
    need("cc", "nm")
    model = circuit("awkward names")
    model.export(tmp_path / "m.c")
    call("cc", *STRICT, "-O2", "-c", "-fno-pie", "-fno-stack-protector", "m.c", cwd=tmp_path)
    symbols = [line.split()[-2:] for line in call("nm", tmp_path / "m.o").stdout.splitlines()]
    assert {kind.upper() for kind, _ in symbols} <= set("TRU")  # nothing that can be written to
    needed = {name for kind, name in symbols if kind == "U"} - {"memcpy", "memmove", "memset"}
    assert needed <= set("sqrt exp expm1 log hypot pow".split())
    call("cc", "-shared", "-fPIC", "m.c", "-o", "m.so", "-lm", cwd=tmp_path)
    count, library = len(names(model)), ctypes.CDLL(str(tmp_path / "m.so"))
    listed = (ctypes.c_char_p * count).in_dll(library, "m_input_names")
    assert [name.decode() for name in listed] == names(model)


def test_a_failed_call_in_c_gives_no_answer_and_keeps_the_run(tmp_path):
    model = circuit("linear form in time")
    program, (x, y) = Program(model, tmp_path / "m.c"), rows(model, 2)
    bad = [("p", 0, x * np.nan), ("t", 0, y), ("t", STEP, y * np.inf), ("t", STEP, y * 1e308)]
    answers, statuses = program.calls([("u", 0.5, x), *bad, ("u", np.nan, x), ("t", STEP, y)])
    assert statuses == [0, 1, 1, 1, 2, 1, 0]
    assert np.isnan(answers[1:5, :-1]).all() and answers[1:5, -1].all()
    assert np.array_equal(answers[-1:], program(np.array([x, y]), [0, STEP], 0.5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value")
def test_c_finds_what_python_finds_far_outside(tmp_path):
    """Newton's method needs its damping here, and some rows have no solution."""
    model = circuit("reaction")
    x = np.abs(rows(model, 20)) * np.geomspace(1e-2, 1e3, 20)[:, None]
    x[-2:, 0] *= -1
    answers, statuses = Program(model, tmp_path / "m.c").calls([("p", 0, row) for row in x])
    for row, answer, status in zip(x, answers, statuses):
        try:
            assert answer[1] == pytest.approx(python(model, row[None])[0, 1], rel=1e-7)
        except RuntimeError:
            assert status == 2
    assert statuses.count(0) > 10 and 2 in statuses


@pytest.fixture(scope="module")
def unit(tmp_path_factory):
    return Unit(circuit("linear form in time"), tmp_path_factory.mktemp("unit") / "rod.fmu")


def test_an_fmu_has_the_training_ranges(unit):
    ranges = circuit("linear form in time").ranges
    for name in ("k", "left", "right"):
        variable = unit.variables[name]
        assert (float(variable.min), float(variable.max)) == ranges[name]
        assert ranges[name][0] <= float(variable.start) <= ranges[name][1]


def test_instances_are_independent_and_states_are_restored(unit):
    x, steps = rows(circuit("linear form in time"), 8), np.full(4, 1 / 64)
    whole = unit(x, np.arange(8) / 64, 0.5)
    first, second = unit.instance(x[0], 0.5), unit.instance(x[5])
    assert unit.read(first)[:3] == pytest.approx([0, 0, 0.5], abs=1e-3)
    assert unit.read(second)[:3] == pytest.approx(python(circuit("linear form in time"), x)[5, :3])
    unit.advance(first, x[1:4], steps)
    saved = first.getFMUState()
    unit.advance(second, x[::-1], steps)
    assert np.array_equal(unit.advance(first, x[4:], steps), whole[3:])
    for instance in (first, second):
        copy = instance.deserializeFMUState(first.serializeFMUState(saved))
        instance.setFMUState(copy)
        instance.freeFMUState(copy)
        assert np.array_equal(unit.read(instance), whole[2])
        assert np.array_equal(unit.advance(instance, x[4:], steps), whole[3:])
    first.freeFMUState(saved)
    with pytest.raises(Exception, match="DeSerialize"):
        first.deserializeFMUState(b"not a state")
    with pytest.raises(Exception, match="DoStep"):
        unit.advance(first, x * np.nan, steps)
    with pytest.raises(Exception, match="SetReal"):
        second.setReal(unit.outputs[:1], [0.0])
    first.freeInstance()
    second.freeInstance()


def test_an_fmus_sources_fit_the_standards_headers(unit, tmp_path):
    import fmpy

    (tmp_path / "main.c").write_text(
        """#include "unit.c"
        int main(void) {
          void *c = fmi2Instantiate("a", fmi2CoSimulation, guid, "", NULL, 0, 0), *saved = NULL;
          int bad = fmi2Instantiate("b", fmi2CoSimulation, "{}", "", NULL, 0, 0) != NULL;
          bad += fmi2DoStep(c, 0, 0.1, 1) != fmi2Error;
          bad += fmi2ExitInitializationMode(c);
          bad += fmi2GetFMUstate(c, &saved);
          bad += fmi2DoStep(c, 0, 0.1, 1);
          bad += fmi2SetFMUstate(c, saved);
          bad += fmi2FreeFMUstate(c, &saved);
          fmi2FreeInstance(c);
          return bad;
        }
        """
    )
    headers = Path(fmpy.__file__).parent / "c-code" / "fmi2Functions.h"
    flags = [*STRICT, *SANITISERS, "-include", headers, "-I", Path(unit.folder, "sources")]
    call("cc", *flags, "main.c", "-o", "main", "-lm", cwd=tmp_path)
    call(tmp_path / "main")


def test_without_a_compiler_an_fmu_has_sources(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    with pytest.warns(UserWarning, match="no binary"):
        circuit("model-1.wgp").export(tmp_path / "m.fmu")
    files = zipfile.ZipFile(tmp_path / "m.fmu").namelist()
    assert {file.split("/")[0] for file in files} == {"modelDescription.xml", "sources"}


@pytest.mark.parametrize(
    "name, pins", [slow("logarithm", "a 0 m"), slow("nonlinear form", "a b 0 m p=3.4")]
)
def test_newton_comes_home_from_far_outside(name, pins, tmp_path):
    """Behind a resistor, by plain Newton steps from zero; and a sweep is smooth and passive."""
    circuit(name).export(tmp_path / "m.cir")
    device = [".include m.cir", f"X1 {pins}", "Vb b 0 0.5"]
    for volts, ohms in [(-1e3, 10), (0.7, 10), (3, 10), (3, 1e5), (1e3, 0.01), (1e3, 1e5)]:
        lines = [*device, f"V1 s 0 {volts}", f"R1 s a {ohms}"]
        ((_, pin, flag),) = ngspice(tmp_path, lines, "op", ["v(a)", "v(x1.outside)"])
        low, high = next(r for k, r in circuit(name).ranges.items() if k == "left")
        assert min(volts, 0) <= pin <= max(volts, 2) and (flag or low - 0.1 < pin < high + 0.1)
    current = -ngspice(tmp_path, [*device, "V1 a 0 0"], "dc V1 0.6 2.6 0.004", ["i(V1)"])[:, 1]
    slopes = np.diff(current)
    assert slopes.min() > 0 and np.abs(np.diff(np.log(slopes))).max() < 0.3


@pytest.mark.slow
def test_atan2_in_spice_on_the_axes_and_in_each_quadrant(tmp_path):
    y, x = np.reshape(np.meshgrid([-2, -1e-9, 0, 1e-9, 2], [-3, 0, 3]), (2, -1))
    angle = Scalar("atan2", (Scalar("leaf", (), y, False),) * 2, y, False)
    lines = []
    for i in range(len(x)):
        text = formula(angle, [f"v(y{i})", f"v(x{i})"])
        lines += [f"Vy{i} y{i} 0 {y[i]}", f"Vx{i} x{i} 0 {x[i]}", f"B{i} a{i} 0 V={{{text}}}"]
    found = ngspice(tmp_path, lines, "op", [f"v(a{i})" for i in range(len(x))])
    assert found[0, 1:] == pytest.approx(np.arctan2(y, x), abs=1e-12)


def test_a_device_that_was_trained_on_ground_floats_and_is_flagged(tmp_path):
    model = circuit("logarithm")
    model.export(tmp_path / "m.cir")
    lines = [".include m.cir", "X1 a b m", "V1 a b 0.5", "V2 b 0 0"]
    table = ngspice(tmp_path, lines, "dc V2 0 40 20", ["i(V1)", "v(x1.outside)"])
    expected = model.predict(boundary={"left": 0.5, "right": 0}).flux["left"]
    assert table[:, 1] == pytest.approx(expected, rel=1e-5)
    assert table[:, 2] == pytest.approx([0, 1, 1])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_export_leaves_the_earlier_files(suffix, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = {tmp_path / f"m{end}": end for end in (suffix, ".h")}
    for path, text in before.items():
        path.write_text(text)
    if suffix == ".fmu":
        monkeypatch.setenv("CC", "false")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises((OSError, RuntimeError), match="No space|could not compile"):
        circuit("model-1.wgp").export(tmp_path / f"m{suffix}")
    assert {path: path.read_text() for path in tmp_path.iterdir()} == before


def test_bad_paths_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"\.c for C, \.cir for SPICE or \.fmu"):
        circuit("model-1.wgp").export(tmp_path / "m.sp")
    with pytest.raises(OSError, match="folder exists"):
        circuit("model-1.wgp").export(tmp_path / "absent" / "m.c")
    (tmp_path / "m.c").mkdir()
    with pytest.raises(ValueError, match="is a folder"):
        circuit("model-1.wgp").export(tmp_path / "m.c")
    assert os.listdir(tmp_path) == ["m.c"]


@serial
def test_export_needs_only_numpy_and_safetensors(tmp_path):
    circuit("model-1.wgp").save(tmp_path / "m.wgp")
    script = (
        "import sys; sys.modules.update(dict.fromkeys('dolfinx mpi4py torch scipy fmpy'.split()));"
        "from dolfinx_whitneygp import Circuit; Circuit.load('m.wgp').export('m.cir')"
    )
    run(["-c", script], cwd=tmp_path)
    assert ".subckt m " in (tmp_path / "m.cir").read_text()


def test_a_missing_tool_fails_in_ci_and_skips_elsewhere(monkeypatch):
    for value, outcome in [("1", pytest.fail), ("", pytest.skip)]:
        monkeypatch.setenv("WHITNEYGP_CI", value)
        with pytest.raises(outcome.Exception, match="no-such-tool is not installed"):
            need("no-such-tool")
