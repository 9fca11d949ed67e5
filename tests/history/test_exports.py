"""Histories on the NumPy back end, in C, in an FMU and in SPICE."""

import numpy as np
import pytest
from history.strips import STEP, trained
from native.backends import answer_on

from export.simulators import Program, Unit, differences, python, rows
from helpers import slow

NAMES = ["yielding", *map(slow, ["bdf2", "newmark", "newmark by a number", "relaxing"])]


def inputs(circuit, steps=12):
    x = rows(circuit, steps + 1)
    x[:, 0] = x[0, 0]
    return x, STEP * np.arange(steps + 1)


@pytest.mark.parametrize("name", NAMES)
def test_all_back_ends_agree(name, tmp_path):
    circuit = trained(name)[2].compile()
    x, times = inputs(circuit)
    expected = python(circuit, x, times, 0.0)
    answers = [
        answer_on("numpy", circuit, lambda own: python(own, x, times, 0.0)),
        Program(circuit, tmp_path / "model.c")(x, times, 0.0),
        Unit(circuit, tmp_path / "model.fmu")(x, times, 0.0),
    ]
    for found in answers:
        values, bands = differences(circuit, found, expected)
        assert values < 1e-8 and bands < 1e-3


def test_c_flags_a_level_that_the_history_does_not_take(tmp_path):
    circuit = trained("yielding")[2].compile()
    x, times = inputs(circuit, 2)
    program = Program(circuit, tmp_path / "model.c")
    assert [program(0 * x + x[0], times, level)[0, -1] for level in (0.0, 0.5)] == [0, 1]


@pytest.mark.slow
def test_the_exports_refuse_another_step(tmp_path, capfd):
    from fmpy.fmi1 import FMICallException

    circuit = trained("newmark by a number")[2].compile()
    x, _ = inputs(circuit)
    calls = [("u", 0.0, x[0]), ("t", 2 * STEP, x[1]), ("t", STEP, x[1])]
    answers, statuses = Program(circuit, tmp_path / "model.c").calls(calls)
    assert statuses == [0, 3, 0] and "_WRONG_STEP" in (tmp_path / "model.h").read_text()
    expected = python(circuit, x[:2], np.array([0, STEP]), 0.0)
    assert differences(circuit, answers[2:], expected)[0] < 1e-9

    unit = Unit(circuit, tmp_path / "model.fmu")
    assert not unit.description.coSimulation.canHandleVariableCommunicationStepSize
    with pytest.raises(FMICallException):
        unit(x[:2], np.array([0, 2 * STEP]), 0.0)
    assert "has the step 0.05 in its form" in capfd.readouterr().out


@pytest.mark.parametrize("name", ["yielding", slow("newmark"), slow("relaxing")])
def test_spice_is_refused_where_it_has_no_meaning(name, tmp_path):
    with pytest.raises(ValueError, match="SPICE takes its own steps"):
        trained(name)[2].compile().export(tmp_path / "model.cir")
