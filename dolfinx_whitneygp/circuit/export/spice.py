"""The circuit as a SPICE subcircuit: its names, its parameters and the notes at its top."""

from __future__ import annotations

import re

import numpy as np

from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.export.dialect import folded
from dolfinx_whitneygp.circuit.export.elements import Elements, Words
from dolfinx_whitneygp.circuit.export.motion import Uniform, uniform_fields
from dolfinx_whitneygp.circuit.export.names import distinct, identifier, quoted
from dolfinx_whitneygp.circuit.export.pins import Pins

#: Words that ngspice reads as its own, and the subcircuit's inner names.
_RESERVED = re.compile(
    r"n_[pr]?\d+|outside|gnd|params?|time|temp|temper|hertz|pi|e|m|v|i|tc1|tc2|dtemp|reciproctc|value"
    r"|table|poly|vol|cur|freq|a?(sin|cos|tan)h?|arctan|exp|ln|log|log10|sqrt?|abs|pow|pwr|max|min"
    r"|n?int|floor|ceil|sgn|u2?|uramp|limit|a?gauss|a?unif|ternary_fcn|pwl|ddt|if|and|or|not|div"
    r"|mod|defined|vec|var|(eq|ne|gt|lt|ge|le)0"
)


def write(description: Description, name: str) -> str:
    """The text of a file to ``.include``. ``name`` is an identifier."""
    storage = description.equations.storage
    if storage and (storage.ages is None or not storage.has_rate):
        raise ValueError(
            "SPICE takes its own steps, so it can carry only a law of the field and its rate. This "
            "model has no rate, or its history has more than earlier fields: a velocity, or a "
            "material's memory. Export to .c or .fmu."
        )
    if not description.steady:
        raise ValueError(
            "SPICE starts from an operating point, and the inputs of this model fix no steady "
            "state. Export to .c or .fmu."
        )
    if len(description.probes) < 2:
        raise ValueError(
            "The circuit has no solution in most of its training ranges, so SPICE would find none. "
            'Add solves, or fit with inputs="boundary".'
        )
    pins = Pins(description)
    ports = len(description.ports)
    given = [i for i in range(len(description.inputs)) if i not in pins.columns]
    settings = [description.inputs[i] for i in given]
    words = distinct(map(identifier, [*settings, *description.results]), _RESERVED.fullmatch)
    keys = dict(zip(given, words))
    nodes = words[len(given) :]
    no_subcircuit = {"gnd", "params", "temper", *map(str.lower, keys.values())}
    (name,) = distinct([name], no_subcircuit.__contains__)

    uniform, starts = _uniform_start(description) if description.timed else (None, [])
    ends = [""] if len(starts) == 1 else [f"_{i}" for i in range(len(starts))]
    taken = {word.lower() for word in [name, *words]}
    initial = distinct([f"initial_level{end}" for end in ends], taken.__contains__)

    defaults = [f"{key}={float(description.defaults[i])!r}" for i, key in keys.items()]
    defaults += [f"{key}={value:.9g}" for key, value in zip(initial, starts)]
    head = [".subckt", name, *nodes[:ports]]
    if defaults:
        head += ["params:", *defaults]
    named = Words(keys, initial, nodes)
    lines = [" ".join(head), *Elements(description, pins, uniform, named).lines, f".ends {name}"]
    notes = _notes(description, pins, named)
    return "".join([*(f"* {note}\n" for note in notes), *map(folded, lines)])


def _uniform_start(description: Description) -> tuple[Uniform, list[float]]:
    """The uniform fields, and the values of the one that is nearest to the first probe's state."""
    x = description.padded(description.probes[0])
    state = description.solve(description.probes[:1])["state"][0]
    uniform = uniform_fields(description.engine.solver, x, state)
    widths = description.padded(description.high - description.low)
    widths = np.where(widths > 0, widths, np.inf)
    units = np.append(np.full(len(state), description.equations.unit), widths)
    fields = np.hstack(uniform) / units
    values = np.linalg.lstsq(fields[1:].T, np.append(state, x) / units - fields[0])[0]
    return uniform, values.tolist()


def _notes(description: Description, pins: Pins, words: Words) -> list[str]:
    inputs = description.inputs
    keys = words.parameters
    nodes = words.results
    ranges = [
        f", trained from {a:.9g} to {b:.9g}" for a, b in zip(description.low, description.high)
    ]
    roles = {inputs[i]: ranges[i] for i in pins.columns}
    roles |= {inputs[i]: f", which is at 0 V and reads its current{ranges[i]}" for i in pins.forced}
    notes = [
        "A surrogate of a conservation law, from dolfinx_whitneygp.",
        "A pin's voltage is its port's value, and the current out of it is the outward flux.",
    ]
    for key, node in zip(description.results, nodes):
        if key in description.ports:
            notes.append(f"pin {node}: {quoted(key)}{roles.get(key, ', whose voltage is ignored')}")
        else:
            notes.append(f"node {node}: the output {quoted(key)}")
    notes += [f"parameter {key}: {quoted(inputs[i])}{ranges[i]}" for i, key in keys.items()]
    notes += [f"{key}: the uniform field from which uic starts" for key in words.initial]
    notes.append("node outside: 1 V while a pin or a parameter is outside training, or else 0")
    if pins.ground >= 0:
        ground = nodes[description.results.index(inputs[pins.ground])]
        notes.append(f"Voltages count from that of {ground}.")
    return notes
