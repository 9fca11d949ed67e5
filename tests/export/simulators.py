"""The real C compiler, FMPy and ngspice, each behind a call that takes rows of inputs.

An answer has the values, deviations, lows and highs of all results, the source, and the flag.
"""

import importlib.util
import json
import os
import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest

import dolfinx_whitneygp as wgp

STRICT = "-std=c99 -pedantic -Wall -Wextra -Wshadow -Werror".split()
SANITISERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
#: No stepping of gmin or of the sources, and no transient, to find an operating point.
PLAIN_NEWTON = "optran 1 0 0 0 0 0"

DRIVER = r"""
#include <stdio.h>
#include <stdlib.h>
#include "HEADER"

/* Each line is a call: p, s(teady), u(niform) or t(ime), a step or a level, and the inputs. */
int main(void) {
  name_work *work = malloc(sizeof *work);
  name_result r = {0};
  enum { SCALARS = sizeof r.source / sizeof(double) };
  double x[NAME_INPUTS + 1], level[SCALARS], number;
#ifdef TIMED
  name_state state;
#endif
  for (char call; scanf(" %c %lf", &call, &number) == 2;) {
    int status = -1;
    for (int i = 0; i < NAME_INPUTS; i++)
      if (scanf("%lf", x + i) != 1) return 1;
    for (int i = 0; i < SCALARS; i++) level[i] = number;
#ifdef STEADY
    if (call == 'p') status = name_predict(x, NAME_Z95, work, &r);
#endif
#ifdef TIMED
    if (call == 's' || call == 'u')
      status = name_start(x, call == 'u' ? level : NULL, work, &state);
    if (call == 't') status = name_step(x, number, NAME_Z95, work, &state, &r);
#endif
    const double *parts[] = {r.value, r.std, r.low, r.high, r.source};
    for (int k = 0; k < 5; k++)
      for (int i = 0; i < (k < 4 ? NAME_RESULTS : SCALARS); i++) printf("%.17g ", parts[k][i]);
    printf("%d %d\n", r.outside, status);
  }
  (void)level;
  free(work);
  return 0;
}
"""


def need(*tools):
    """Skip where a tool is missing, but fail in CI."""
    for tool in tools:
        if not (importlib.util.find_spec(tool) if tool == "fmpy" else shutil.which(tool)):
            stop = pytest.fail if os.environ.get("WHITNEYGP_CI") else pytest.skip
            stop(f"{tool} is not installed; `make setup` installs it")


def call(*command, text=None, cwd=None):
    done = subprocess.run(
        command,
        input=text,
        capture_output=True,
        text=True,
        timeout=300,
        cwd=cwd,
    )
    assert done.returncode == 0, (done.stdout + done.stderr)[-3000:]
    return done


def names(circuit):
    """The inputs that an exported file has, in its order."""
    return list(circuit.ranges)[: None if circuit.engine.equations.takes_source else -1]


def rows(circuit, count, seed=0, beyond=0.0):
    """Random inputs, up to a share of each range's width outside it."""
    low, high = np.array([circuit.ranges[name] for name in names(circuit)]).T
    shares = np.random.default_rng(seed).uniform(-beyond, 1 + beyond, (count, len(low)))
    x = low + shares * (high - low)
    positive = circuit.engine.inputs.positive
    x[:, positive] = low[positive] * (high[positive] / low[positive]) ** shares[:, positive]
    return x


def python(circuit, x, times=None, initial="steady"):
    """The circuit's own answers. In time, ``x`` has a row for each time."""
    columns, driven = dict(zip(names(circuit), x.T)), circuit.engine.inputs.entry_names
    inputs = {
        "parameters": {name: columns.pop(name) for name in circuit.parameters},
        "boundary": {name: columns.pop(name) for name in driven},
        "source": next(iter(columns.values()), None),
    }
    with warnings.catch_warnings(action="ignore", category=wgp.ExtrapolationWarning):
        if times is None:
            p = circuit.predict(**inputs)
        else:
            p = circuit.simulate(times, initial=initial, **inputs)
    values = p.flux | p.outputs
    bands = ([p.interval(name)[end] for name in values] for end in (0, 1))
    parts = [*values.values(), *(p.std[name] for name in values), *sum(bands, [])]
    return np.column_stack([*parts, p.source, p.outside])


def results(circuit):
    """How many results there are, and how many of them are fluxes."""
    ports = len(circuit.ports) * circuit.engine.layout.components
    return sum(map(np.size, circuit.engine.equations.columns.values())), ports


def differences(circuit, found, expected):
    """The worst difference in the values and the source, and that in the bands, if there are any.

    Fluxes count against the largest of their row, outputs against their largest, and bands against
    their width.
    """
    count, ports = results(circuit)
    sizes = np.tile(np.abs(expected[:, :count]).max(0), (len(expected), 1))
    sizes[:, :ports] = np.abs(expected[:, :ports]).max(1, keepdims=True)
    errors = np.abs(found - expected[:, : found.shape[1]])
    value = (errors[:, :count] / sizes).max()
    if found.shape[1] == count:
        return value, 0.0
    assert np.array_equal(found[:, -1], expected[:, -1]), "the flags differ"
    value = max(value, (errors[:, 4 * count : -1] / sizes[:, :1]).max())
    # A deviation is the root of a difference of nearly equal variances, so it has few digits.
    widths = expected[:, 3 * count : 4 * count] - expected[:, 2 * count : 3 * count]
    return value, (errors[:, count : 4 * count] / np.tile(widths + 1e-9 * sizes, 3)).max()


class Program:
    """The exported C, compiled strictly and with the sanitisers."""

    def __init__(self, circuit, path):
        need("cc")
        circuit.export(path)
        header = path.with_suffix(".h")
        (name,) = re.findall(r"\} (\w+)_work;", text := header.read_text())
        driver = DRIVER.replace("name_", f"{name}_").replace("NAME_", f"{name.upper()}_")
        path.with_name("driver.c").write_text(driver.replace('"HEADER"', '"copy.h"'))
        shutil.copy(header, path.with_name("copy.h"))
        flags = ["-DTIMED"] * (f"{name}_step(" in text) + ["-DSTEADY"] * (
            f"{name}_predict(" in text
        )
        self.program = path.with_name("driver")
        sources = path, path.with_name("driver.c")
        call("cc", *STRICT, *SANITISERS, *flags, *sources, "-o", self.program, "-lm")

    def calls(self, calls):
        """The answers and the statuses of calls ``(kind, number, inputs)``."""
        text = "".join(f"{c} {n:.17g} {' '.join(f'{v:.17g}' for v in x)}\n" for c, n, x in calls)
        done = call(self.program, text=text)
        assert not done.stderr
        table = np.array([line.split() for line in done.stdout.splitlines()], float)
        return table[:, :-1], table[:, -1].tolist()

    def __call__(self, x, times=None, initial="steady"):
        if times is None:
            calls = [("p", 0, row) for row in x]
        else:
            calls = [("s", 0, x[0]) if initial == "steady" else ("u", initial, x[0])]
            calls += [("t", step, row) for step, row in zip(np.diff(times), x[1:])]
        answers, statuses = self.calls(calls)
        assert not any(statuses)
        return answers[times is not None :]


class Unit:
    """The exported FMU, validated and unpacked by FMPy."""

    def __init__(self, circuit, path, platforms=None):
        need("cc", "fmpy")
        import fmpy
        from fmpy.validation import validate_fmu

        circuit.export(path, platforms=platforms)
        assert validate_fmu(str(path)) == []
        self.folder = fmpy.extract(path, path.with_name(f"{path.name}.unpacked"))
        self.description = fmpy.read_model_description(path)
        self.variables = {v.name: v for v in self.description.modelVariables}
        self.inputs, self.outputs = (
            [
                v.valueReference
                for v in self.variables.values()
                if (v.causality, v.type) == (c, "Real")
            ]
            for c in ("input", "output")
        )

    def instance(self, first, initial="steady"):
        from fmpy import instantiate_fmu

        unit = instantiate_fmu(str(self.folder), self.description)
        unit.setupExperiment()
        if initial != "steady":
            levels = [v.valueReference for k, v in self.variables.items() if "initial_level" in k]
            unit.setReal(levels, [initial] * len(levels))
            if "steady_start" in self.variables:
                unit.setBoolean([self.variables["steady_start"].valueReference], [False])
        unit.enterInitializationMode()
        unit.setReal(self.inputs, first)
        unit.exitInitializationMode()
        return unit

    def read(self, unit):
        flag = unit.getBoolean([self.variables["outside"].valueReference])
        return [*unit.getReal(self.outputs), *flag]

    def advance(self, unit, x, steps):
        answers = []
        for row, step in zip(x, steps):
            unit.setReal(self.inputs, row)
            unit.doStep(0.0, step)
            answers.append(self.read(unit))
        return np.array(answers)

    def __call__(self, x, times=None, initial="steady"):
        unit = self.instance(x[0], initial)
        try:
            if times is None:
                return self.advance(unit, x, np.ones(len(x)))
            return self.advance(unit, x[1:], np.diff(times))
        finally:
            unit.freeInstance()


def ngspice(folder, lines, analysis, vectors, mode=""):
    """Columns of the sweep's variable and the vectors. Only the default start is allowed.

    ``mode`` is the dialect that ngspice reads, if not its own.
    """
    need("ngspice")
    control = [
        "set wr_singlescale",
        "set numdgt=15",
        PLAIN_NEWTON,
        analysis,
        f"wrdata table {' '.join(vectors)}",
    ]
    deck = ["test", *lines, ".control", "set num_threads=1", *control, "quit", ".endc", ".end"]
    (folder / "deck.sp").write_text("\n".join(deck) + "\n")
    (folder / "table").unlink(missing_ok=True)
    dialect = ["-D", f"ngbehavior={mode}"] if mode else []
    done = call("ngspice", "-n", *dialect, "-b", "deck.sp", cwd=folder)
    log = done.stdout + done.stderr
    assert not re.search("error|warning|stepping|abort", log, re.I), log[-3000:]
    return np.loadtxt(folder / "table", ndmin=2)


class Subcircuit:
    """The exported subcircuit with a source on each pin, wired by the list at its top."""

    def __init__(self, circuit, path):
        need("ngspice")
        circuit.export(path)
        self.circuit, self.folder, text = circuit, path.parent, path.read_text("ascii")
        shutil.copy(path, self.folder / "copy.sp")
        (self.name,) = re.findall(r"^\.subckt (\w+)", text, re.M)
        self.listed = {"pin": {}, "node": {}, "parameter": {}}
        pattern = r'^\* (pin|node|parameter) (\w+): (?:the output )?("[^"]*")(.*)'
        for kind, word, name, note in re.findall(pattern, text, re.M):
            self.listed[kind][json.loads(name)] = word, "reads its current" in note

    def _run(self, first, waves, analysis, options, mode=""):
        given = dict(zip(names(self.circuit), first.tolist()))
        lines, vectors, pins = [".include copy.sp", f".options {options}"], [], self.listed["pin"]
        for i, (name, (_, forced)) in enumerate(pins.items()):
            wave = waves.get(name, repr(given.get(name, 0.0)))
            lines += [f"V{i} p{i} q{i} 0", f"{'I' if forced else 'V'}drive{i} q{i} 0 {wave}"]
            vectors.append(f"i(V{i})")
        settings = [f"{word}={given[k]!r}" for k, (word, _) in self.listed["parameter"].items()]
        lines.append(" ".join(["X1", *(f"p{i}" for i in range(len(pins))), self.name, *settings]))
        vectors += [f"v(x1.{word})" for word, _ in self.listed["node"].values()]
        return ngspice(self.folder, lines, analysis, [*vectors, "v(x1.outside)"], mode)

    def steady(self, x, options="", mode=""):
        """The values, and the flags."""
        table = np.vstack([self._run(row, {}, "op", options, mode)[:, 1:] for row in x])
        return table[:, :-1], table[:, -1]

    def transient(self, x, times, step):
        """The times and the values, for entries that are linear between those of ``x``."""
        waves = {
            name: f"pwl({' '.join(f'{t:.17g} {v:.17g}' for t, v in zip(times, column))})"
            for name, column in zip(names(self.circuit), x.T)
        }
        table = self._run(x[0], waves, f"tran {step} {times[-1]} 0 {step}", "")
        return table[:, 0], table[:, 1:-1]
