"""A file, described in words."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from dolfinx_whitneygp.circuit.compiled import read_circuit
from dolfinx_whitneygp.circuit.inputs.scaled import input_names
from dolfinx_whitneygp.files import container


def facts_of(file: container.Reader) -> dict[str, object]:
    """What a file holds, from its small arrays only."""
    if file.kind == "checkpoint":
        tree = file.tree()
        stages = {name: _progress(stage) for name, stage in tree["stages"].items()}
        options = {name: value for name, value in tree["options"].items() if value is not None}
        return {"samples": len(tree["summary"]), "options": options, "stages": stages or "none"}
    if file.kind == "dataset":
        return {"cells": _cells(file), **_dataset(file)}
    circuit = read_circuit(file)
    facts: dict[str, object] = {"circuit": circuit.engine.size}
    facts |= _interface(circuit.ports, circuit.outputs, circuit.ranges)
    if file.kind == "circuit":
        return facts
    # The circuit's size is listed already.
    training = {name: value for name, value in file.tree("info").items() if name != "size"}
    return {"cells": _cells(file), **facts, "training": training}


def _cells(file: container.Reader) -> str:
    if not file.has("shapes"):
        return f"{file.shape('cells')[0]:,} ({file.tree('space')['cell']})"
    if file.kind == "model":  # whose records need torch
        return "any, of a family of shapes"
    return f"on {len(file.tree('shapes')['elements']):,} meshes"


def _dataset(file: container.Reader) -> dict[str, object]:
    ports = {name: kind for name, (kind, _) in file.tree("space")["ports"].items()}
    entries = [name for name, kind in ports.items() if kind != "outflow"]
    numbers = file.tree("numbers")
    facts: dict[str, object] = {"samples": len(numbers)}
    if runs := (file.tree("runs") or {}).get("runs", []):
        facts["runs"] = f"{len(runs)}, of {sum(len(run['x']) for run in runs):,} steps in all"
        numbers = np.vstack([*numbers, *(run["x"] for run in runs)])
    if file.shape("form.cells")[0]:
        has_terms = file.shape("term.0")[0]
        facts["physics"] = "stored with the solves" if has_terms else "their unknown alone"
        entries = file.tree("entries")
    names = input_names(file.tree("parameters"), entries)
    ranges = {name: (column.min(), column.max()) for name, column in zip(names, numbers.T)}
    worst = file.tree("imbalance")
    facts["imbalance"] = "not recorded in this version" if worst is None else worst
    return facts | _interface(ports, file.tree("outputs") or (), ranges)


def _interface(
    ports: Mapping[str, str], outputs: Collection[str], ranges: Mapping[str, tuple[float, float]]
) -> dict[str, object]:
    facts: dict[str, object] = {"ports": ports}
    if outputs:
        facts["outputs"] = ", ".join(outputs)
    facts["inputs"] = {
        name: f"always {low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
        for name, (low, high) in ranges.items()
    }
    return facts


def _progress(stage: object) -> str:
    """The steps that a checkpoint's stage has done, if it is a pair of a result and its losses."""
    if isinstance(stage, list | tuple) and len(stage) == 2:
        return f"{len(stage[1]):,} steps"
    return "done"


def listing(facts: dict[str, object], indent: str = "") -> Iterator[str]:
    """A line for each fact."""
    for name, value in facts.items():
        if isinstance(value, dict):
            yield f"{indent}{name}:"
            yield from listing(value, indent + "  ")
        else:
            yield f"{indent}{name}: {format(value, '.3g') if isinstance(value, float) else value}"
