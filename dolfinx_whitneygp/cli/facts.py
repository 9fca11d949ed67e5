"""A file, described in words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_whitneygp.circuit.compiled import read_circuit
from dolfinx_whitneygp.circuit.inputs.scaled import input_names
from dolfinx_whitneygp.files import container

if TYPE_CHECKING:
    pass


def facts_of(file: container.Reader) -> dict[str, object]:
    """What a file holds, from its small arrays only."""
    if file.kind == "checkpoint":
        tree = file.tree()
        stages = {name: _progress(stage) for name, stage in tree["stages"].items()}
        options = {name: value for name, value in tree["options"].items() if value is not None}
        return {"samples": len(tree["summary"]), "options": options, "stages": stages or "none"}
    facts: dict[str, object] = {}
    if file.kind != "circuit":
        space = file.tree(key="space")
        facts["cells"] = f"{file.shape('cells')[0]:,} ({space['cell']})"
        if file.kind == "model" and file.has("shapes"):  # whose records need torch
            facts["cells"] = "any, of a family of shapes"
        elif (shapes := file.tree(key="shapes")) is not None:
            facts["cells"] = f"on {len(shapes['elements']):,} meshes"
    if file.kind == "dataset":
        ports = {name: kind for name, (kind, _) in space["ports"].items()}
        entries = [name for name, kind in ports.items() if kind != "outflow"]
        numbers = file.tree(key="numbers")
        runs = (file.tree(key="runs") or {}).get("runs", [])
        facts["samples"] = len(numbers)
        outputs = list(file.tree(key="outputs") or ())
        if runs:
            facts["runs"] = f"{len(runs)}, of {sum(len(run['x']) for run in runs):,} steps in all"
            numbers = np.vstack([*numbers, *(run["x"] for run in runs)])
        if file.shape("form.cells")[0]:
            has_terms = file.shape("term.0")[0]
            facts["physics"] = "stored with the solves" if has_terms else "their unknown alone"
            entries = file.tree(key="entries")
        names = input_names(file.tree(key="parameters"), entries)
        ranges = {name: (column.min(), column.max()) for name, column in zip(names, numbers.T)}
        worst = file.tree(key="imbalance")
        facts["imbalance"] = "not recorded in this version" if worst is None else worst
    else:
        circuit = read_circuit(file)
        ports = circuit.ports
        ranges = circuit.ranges
        outputs = circuit.outputs
        facts["circuit"] = circuit.engine.size
    facts["ports"] = ports
    if outputs:
        facts["outputs"] = ", ".join(outputs)
    facts["inputs"] = {
        name: f"always {low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
        for name, (low, high) in ranges.items()
    }
    if file.kind == "model":
        info = file.tree(key="info")
        facts["training"] = {name: info[name] for name in info if name != "size"}  # the circuit's
    return facts


def _progress(stage: object) -> str:
    """Of a checkpoint's stage: the steps of one that is a result and its losses."""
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
