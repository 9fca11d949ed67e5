"""The circuit as a SPICE subcircuit, in ngspice's dialect."""

from __future__ import annotations

import re
import textwrap
from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.export.graph import Graph
from dolfinx_whitneygp.circuit.export.names import distinct, identifier, quoted
from dolfinx_whitneygp.circuit.export.netlist import AMPERE, Netlist, size
from dolfinx_whitneygp.circuit.export.pins import Pins
from dolfinx_whitneygp.circuit.export.scalars import Scalars
from dolfinx_whitneygp.circuit.export.steps import Flow, steps_of
from dolfinx_whitneygp.circuit.export.tracing import leaf
from dolfinx_whitneygp.circuit.learnt import Learnt

#: Words that ngspice reads as its own, and the subcircuit's inner names.
_RESERVED = re.compile(
    r"n_[pr]?\d+|outside|gnd|params?|time|temp|temper|hertz|pi|e|m|v|i|tc1|tc2|dtemp|reciproctc|value"
    r"|table|poly|vol|cur|freq|a?(sin|cos|tan)h?|arctan|exp|ln|log|log10|sqrt?|abs|pow|pwr|max|min"
    r"|n?int|floor|ceil|sgn|u2?|uramp|limit|a?gauss|a?unif|ternary_fcn|pwl|ddt|if|and|or|not|div"
    r"|mod|defined|vec|var|(eq|ne|gt|lt|ge|le)0"
)


def write(description: Description, name: str) -> str:
    """The text of a file to ``.include``. ``name`` is an identifier."""
    if not description.steady:
        raise ValueError(
            "SPICE starts from an operating point, and the inputs of this model fix no steady "
            "state. Export to .c or .fmu."
        )
    pins, ports = Pins(description), len(description.ports)
    given = [i for i in range(len(description.inputs)) if i not in pins.columns]
    settings = [description.inputs[i] for i in given]
    words = distinct(map(identifier, [*settings, *description.results]), _RESERVED.fullmatch)
    keys, nodes = dict(zip(given, words)), words[len(given) :]
    (name,) = distinct(
        [name], {"gnd", "params", "temper", *map(str.lower, words[: len(given)])}.__contains__
    )

    defaults = [f"{key}={float(description.defaults[i])!r}" for i, key in keys.items()]
    head = [".subckt", name, *nodes[:ports], *["params:"] * bool(keys), *defaults]
    lines = [" ".join(head), *_elements(description, pins, keys, nodes), f".ends {name}"]
    notes = _notes(description, pins, keys, nodes)
    return "".join([*(f"* {note}\n" for note in notes), *map(_folded, lines)])


def _flow(description: Description, x: Any, x_rates: Any) -> Flow:
    if description.circuit.equations.stored is not None:
        return steps_of(description).flow(x, x_rates)
    solution, equations = description.solve(x, implicit=True)
    unknown, residual = (equations.get(part, x[:0]) for part in ("unknown", "residual"))
    return Flow(unknown, x[:0], residual, description.judge(x, solution)[0].flux[0])


def _elements(
    description: Description, pins: Pins, keys: dict[int, str], nodes: list[str]
) -> list[str]:
    """``keys`` has the word of each input that is a parameter; ``nodes`` that of each result."""
    graph, probes, columns = Graph(), description.probes, pins.columns
    x, pin_rates = leaf(graph, len(description.inputs)), leaf(graph, len(columns))
    x_rates = x.lift(np.zeros(len(x)))
    x_rates[columns] = pin_rates
    seen, added = pins.limit(x)
    flow = _flow(description, seen, x_rates)
    wanted = (
        flow.flux[description.columns] + added,
        pins.outside(x, flow.unknown),
        flow.residual,
        seen[columns],
    )

    # A rate is as large as if its quantity crossed its range in the circuit's own time.
    stored: Any = description.circuit.equations.stored
    states = np.tile(description.estimate(probes).state, 2)[:, : len(flow.unknown)]
    # Round-off is relative to the whole state, so no node may be scaled by a minor mode alone.
    states[1:] += 0.02 * size(states) * np.random.default_rng(0).normal(size=states[1:].shape)
    time, scalars = 1.0 if stored is None else stored.memory, Scalars(graph, len(probes))
    entries = scalars.leaves(x.addresses[columns], probes[:, columns], False)
    parameters = scalars.leaves(x.addresses[list(keys)], probes[:, list(keys)], True)
    unknowns = scalars.leaves(flow.unknown.addresses, states, False)
    rates = scalars.leaves(
        flow.rates.addresses, (states - states[0])[:, : len(flow.rates)] / time, False
    )
    entry_rates = scalars.leaves(
        pin_rates.addresses, (probes - probes[0])[:, columns] / time, False
    )
    values, flag, residuals, limited = scalars.expand([x.lift(part).addresses for part in wanted])
    read = {part for term in scalars.terms for part in term.parts}
    moving = [(rate, term) for rate, term in zip(entry_rates, limited) if rate in read]
    moving += zip(rates, unknowns)

    forced = {description.results.index(description.inputs[i]) for i in pins.forced}
    driven = {i: term for i, term in enumerate([*values, *flag]) if i not in forced}
    bounds = {term: ends for term, i in zip(limited, columns) if (ends := pins.bounds(i))}
    roots = [*driven.values(), *residuals, *(term for _, term in moving)]
    # A nonlinear law from runs has round-off near the default tolerances, and short steps magnify
    # that in the rates. In larger units, Newton's method can still stop.
    known = description.wiring.known
    coarse = 100.0 if isinstance(known, Learnt) and not known.linear else 1.0
    netlist = Netlist(scalars.terms, roots, bounds, coarse)
    for term, key in zip(parameters, keys.values()):
        netlist.name(term, key)
    for term, i in zip(entries, columns):
        node = nodes[port := description.results.index(description.inputs[i])]
        netlist.lines += [f"Vn_{port} 0 {node} 0"] * (port in forced)
        netlist.name(term, f"i(Vn_{port})" if port in forced else f"v({node})")
    unit, pace = coarse * size(states), time / coarse**2
    inner = [netlist.node(term, unit) for term in unknowns]
    coils = [netlist.node(rate, size(term.values) / pace) for rate, term in moving]
    netlist.share()
    slopes = description.circuit.equations.solve(description.query(probes[:1])).tangent.matrix
    for node, term in zip(inner, residuals):
        netlist.drive(node, term, -AMPERE / (unit * size(slopes)))
    for node, (_, term) in zip(coils, moving):  # a coil's voltage is its current's derivative
        netlist.lines.append(f"L{node} {node} 0 {float(pace) / AMPERE!r}")
        netlist.drive(node, term, AMPERE / size(term.values))
    for index, term in driven.items():
        node = [*nodes, "outside"][index]
        netlist.lines += [f"Rn_r{index} {node} 0 1"] * (index >= len(description.ports))
        netlist.drive(node, term)
    return netlist.lines


def _notes(
    description: Description, pins: Pins, keys: dict[int, str], nodes: list[str]
) -> list[str]:
    inputs = description.inputs
    ranges = [
        f", trained from {a:.9g} to {b:.9g}" for a, b in zip(description.low, description.high)
    ]
    roles = {inputs[i]: ranges[i] for i in pins.columns}
    roles |= {inputs[i]: f", which is at 0 V and reads its current{ranges[i]}" for i in pins.forced}
    notes = [
        "A surrogate of a conservation law, from dolfinx_whitneygp, for ngspice.",
        "A pin's voltage is its port's value, and the current out of it is the outward flux.",
    ]
    for key, node in zip(description.results, nodes):
        if key in description.ports:
            notes.append(f"pin {node}: {quoted(key)}{roles.get(key, ', whose voltage is ignored')}")
        else:
            notes.append(f"node {node}: the output {quoted(key)}")
    notes += [f"parameter {key}: {quoted(inputs[i])}{ranges[i]}" for i, key in keys.items()]
    notes.append("node outside: 1 V while a pin or a parameter is outside training, or else 0")
    if pins.level >= 0:
        notes.append(
            f"Voltages count from that of {nodes[description.results.index(inputs[pins.level])]}."
        )
    return notes


def _folded(line: str) -> str:
    """With continuation lines, broken at spaces and before brackets that follow an operator."""
    if len(line) <= 200:
        return line + "\n"
    spaced = re.sub(r"(?<=[*+])\(", " (", line)
    return (
        "\n+ ".join(textwrap.wrap(spaced, 200, break_long_words=False, break_on_hyphens=False))
        + "\n"
    )
