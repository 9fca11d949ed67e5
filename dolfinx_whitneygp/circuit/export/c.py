"""The circuit as one C99 file and its header."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.export.names import distinct, identifier, quoted
from dolfinx_whitneygp.circuit.export.tasks import tasks
from dolfinx_whitneygp.circuit.solve.native.instructions import Numbers
from dolfinx_whitneygp.circuit.solve.native.procedure import Procedure
from dolfinx_whitneygp.circuit.solve.native.source import filled, machine
from dolfinx_whitneygp.circuit.terms.recurrence import SAME_STEP
from dolfinx_whitneygp.program.operations import Shape

_TEMPLATES = Path(__file__).with_name("templates")
_ON_A_LINE = {"double": 4, "int": 22}


def template(file: str, values: Mapping[str, object]) -> str:
    """One of the templates, filled in."""
    return filled(_TEMPLATES / file, values)


def literal(value: float) -> str:
    """A double, to the last bit."""
    return repr(float(value)).replace("inf", "HUGE_VAL").replace("nan", "NAN")


def write(description: Description, name: str) -> tuple[str, str]:
    """The source and the header. ``name`` is an identifier, which starts every public name.

    The source repeats the header, so that it compiles alone and under any file name. Private names
    have no underscore, so none can be a public one, whatever the file is called.
    """
    numbers = Numbers()
    query: dict[str, Shape] = {"x": description.engine.inputs.low.shape, "z": ()}
    given: dict[str, dict[str, Shape]] = {
        "predict": query,
        "steady": query,
        "step": query | {"step": (), "rate": ()},
        "uniform": {"uniform": (description.layout.components,)},
    }
    with description.engine.solver.tracing:
        procedures = {
            key: Procedure(task, numbers, given[key]) for key, task in tasks(description).items()
        }
    values = _interface(description, name)
    # The templates read "$if step", and addresses in the work array such as $step_x.
    for key, procedure in procedures.items():
        values[key] = True
        values |= {f"{key}_{part}": span.start for part, (span, _) in procedure.given.items()}
        if "answer" in procedure.results:
            answer = procedure.results["answer"][0]
            values[f"{key}_answer"] = procedure.head["atResults"] + answer.start
    if step := procedures.get("step"):
        values |= {"memory": step.memory, "carried": step.head["hasCarried"]}
        values["states"] = step.memory + step.head["hasCarried"]
        storage = description.engine.require_storage()
        values["only_step"] = literal(storage.only_step)
        values["slack"] = literal(SAME_STEP * storage.only_step if storage.has_rate else np.inf)
    tables = [_table("int", f"{key}Code", each.code) for key, each in procedures.items()]
    size = max(procedure.size for procedure in procedures.values())
    values |= {
        "doubles": size,
        "kilobytes": 8 * size // 1000 + 1,
        "machine": machine(set().union(*(each.operations for each in procedures.values()))),
        "tables": "".join([_table("double", "modelNumbers", numbers.array()), *tables]),
    }
    header = template("model.h", values)
    return template("model.c", values | {"header": header}), header


def _table(kind: str, name: str, values: np.ndarray) -> str:
    words = list(map(literal if kind == "double" else str, values.tolist()))
    step = _ON_A_LINE[kind]
    rows = "".join(f"  {', '.join(words[i : i + step])},\n" for i in range(0, len(words), step))
    return f"static const {kind} {name}[{len(words)}] = {{\n{rows}}};\n"


def _interface(description: Description, name: str) -> dict[str, object]:
    """What the templates say of the inputs and the results."""
    prefix = name.upper()
    inputs = description.inputs
    results = description.results
    ports = len(description.ports)
    ranges = [f", {a:.9g} to {b:.9g}" for a, b in zip(description.low, description.high)]
    # C has no empty arrays, so this has a spare entry, and the others end in 0 or fall back on it.
    positive = np.isin(np.arange(len(inputs) + 1), description.engine.inputs.positive)
    return {
        "name": name,
        "NAME": prefix,
        "inputs": _indices(f"{prefix}_IN", inputs, ranges),
        "results": _indices(f"{prefix}_FLUX", results[:ports], [""] * ports)
        + _indices(f"{prefix}_OUTPUT", results[ports:], [""] * len(results)),
        "scalars": description.layout.components,
        "columns": len(description.engine.inputs.low),
        "input_names": ", ".join([*map(string, inputs), "0"]),
        "result_names": ", ".join([*map(string, results), "0"]),
        "least": ", ".join(map(literal, description.low)) or "0",
        "greatest": ", ".join(map(literal, description.high)) or "0",
        "defaults": ", ".join(map(literal, description.defaults)) or "0",
        "positive": ", ".join(map(str, positive.astype(int))),
    }


def string(text: str) -> str:
    """A C string literal of the text in UTF-8."""
    data = text.encode("utf-8", "replace")
    return '"' + re.sub(rb"[^\w .,\[\]-]", lambda m: b"\\%03o" % m[0][0], data).decode() + '"'


def _indices(prefix: str, names: list[str], notes: list[str]) -> str:
    """The members of an enumeration, each with its original name and a note as a comment."""
    words = distinct(map(identifier, names))
    return "".join(
        f"  {prefix}_{w}, /* {quoted(k)}{n} */\n" for w, k, n in zip(words, names, notes)
    )
