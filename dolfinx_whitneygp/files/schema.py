"""What each format holds, and how older versions are brought up to date.

This file alone decides the names in a stored tree. Classes bind themselves to its records with
`record`, so renaming a class or an attribute cannot change a file.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T", bound=type)

VERSIONS = {"model": 8, "circuit": 8, "dataset": 5, "checkpoint": 2}

#: The branches at the root of each format's tree.
BRANCHES = {
    "circuit": "circuit",
    "model": "space circuit basis profiles info extras physics solutions shapes flux",
    "dataset": "space element parameters periodic numbers totals with_flux with_profile imbalance "
    "outputs physics sources runs entries shapes snapshots",
    "checkpoint": "options summary stages",
}

#: The fields of each record. The docstring of the class that is bound to one defines them.
RECORDS = {
    # Gaussian processes
    "Kernel": "structure family groups angles parameters features theta grading",
    "EdgeKernel": "structure edges states width theta",
    "Posterior": "alpha beta whitener trend trend_covariance noise amplitude norm",
    "Regression": "kernel coordinates features posterior",
    "Calibration": "coordinates scores typical width gain growth round_off imbalance precision",
    "Imbalance": "shares floor",
    "Classifier": "coordinates weights whitener bend noise",
    # A circuit
    "Inputs": "parameters ports periods logarithmic low high varying reference origin affine "
    "differences centre unseen asinh_scales ties entries fields",
    "AsinhScale": "column zero width",
    "Tie": "columns warped low high powers weights tolerance",
    "Sweeps": "columns nominal width",
    "Program": "nodes results",
    "Layout": "inputs states sizes outputs components prescribed",
    "Circuit": "layout terms unit starts logarithm minor_ports outputs",
    "FirstGuesses": "x coordinates states slopes orientation forks",
    "Fork": "normal offset taken places reaches gaps",
    "Output": "name regression sign calibration size",
    "MinorPort": "port logarithm regression",
    # Its terms
    "Laplacian": "mean root",
    "Loads": "shares volume measure outlets",
    "InputLaw": "regressions on_graph",
    "EdgeInputs": "kind partitions terminals unit conditioning embedded",
    "EdgeLaw": "kernel inputs training posterior embedding",
    "Matrices": "factors matrices lifted states",
    "Tensors": "factors tensors lifted starts",
    "Cubature": "program data trial test lifted update",
    "PreviousField": "lifted uniform_states step recurrence rules even ranges vanishing",
    "Recurrence": "factors levels rests has_rate fixed_step starts_from_field",
    "StateMap": "centre half scale linear whitener leading process",
    "Resolvent": "law reference theta shortest longest least readout polynomial",
    "Polynomial": "parameters modes weights whitener",
    "LearntMap": "resolvent capacity outputs prescribed shares scalable localised constants",
    "StateLaw": "law",
    # Its bands
    "ErrorModel": "calibration estimator branches memory rests drift",
    "Drift": "factors memory unit",
    "Estimator": "",
    "Residual": "linear rules unit floor first_order second_order remainder",
    "Truncation": "trailing floor factors",
    "TruncationInTime": "trailing floor factors step_factors limit start_range missed "
    "quadrature_error law_error",
    "MapError": "factors step_factors floor limit",
    "Branch": "program data trial lifted",
    # The user's form
    "Integral": "kind role number points weights features columns program minus varying",
    "FormFacts": "lifted outputs orientation unsupported fingerprint scaled entries multipliers "
    "weighted varying nullity scheme",
    "SchemeFacts": "names places recurrence",
    "InputFacts": "name is_entry kind targets",
    "InputScale": "logarithmic unit bounds",
    # A model
    "Link": "bend low span",
    "Partitioning": "count low span",
    "Responses": "regression link used partitioning",
    "Network": "weights corrects separable band",
    "NetworkBand": "coordinates spacing displacement gain growth linear",
    "BasisParts": "responses network anchors calibration",
    "Outline": "regression scales tolerance cell_sizes",
    "ShapeParts": "network anchors linear box outline centres errors",
    "SolutionParts": "regression calibration limits",
    "Extras": "info history kernels",
}

#: Records that only files before version 4 have. They are read as a `Retired`, from which
#: `circuit/migrations.py` builds today's circuit.
RETIRED = (
    "Equations Wiring Diffusion BoundaryLaw Projection Quadrature Learnt Starts FormStored "
    "DataStored"
).split()


class Retired(SimpleNamespace):
    """The fields of such a record, and its name as ``record``."""


Fields = dict[str, Any]
#: A form changed with version 4 of a dataset, and with version 7 of a model.
_FORM_WITH_FIELDS: dict[str, Callable[[Fields], Fields]] = {
    "Integral": lambda old: old | {"minus": [], "varying": []},
    "FormFacts": lambda old: old | {"varying": [], "nullity": 0},
}
#: And with version 5 of a dataset, and version 8 of a model. The reader rebuilds a missing scheme.
_FORM_WITH_HISTORY: dict[str, Callable[[Fields], Fields]] = {
    "FormFacts": lambda old: old | {"scheme": None}
}
#: The `Recurrence` of a circuit before version 8, whose history is the last field.
_ONE_STEP = {
    "type": "Recurrence",
    "fields": {
        "factors": {
            "type": "Program",
            "fields": {"nodes": [["number", 1.0], ["number", 0.0]], "results": [0, 1]},
        },
        "levels": [1.0],
        "rests": True,
        "has_rate": True,
        "fixed_step": 0.0,
        "starts_from_field": True,
    },
}
#: By version, what turns it into the next: for a record, or for a format's root, a function
#: from the old fields to the new. They see the tree as JSON, before any array is read.
MIGRATIONS: dict[int, dict[str, Callable[[Fields], Fields]]] = {
    1: {
        "Kernel": lambda old: old | {"grading": []},
        "Calibration": lambda old: old | {"imbalance": None, "precision": None},
        "Inputs": lambda old: old | {"knees": [], "ties": [], "entries": None},
        "Equations": lambda old: old | {"faint": [], "outputs": [], "stored": None, "branches": []},
        "Wiring": lambda old: {"known": old.pop("diffusion"), "meters": [], "scalars": 1, **old},
        "Network": lambda old: old | {"separable": True, "band": None},
        "Diffusion": lambda old: old | {"measure": None, "outlets": None},
        "model": lambda old: old | {"physics": None, "solutions": None, "shapes": None},
        "dataset": lambda old: (
            old | dict.fromkeys("imbalance outputs physics sources runs entries shapes".split())
        ),
    },
    2: {
        "FormFacts": lambda old: old | {"weighted": []},
        "Starts": lambda old: old | {"orientation": 0, "forks": [], "uniform": None},
        "FormStored": lambda old: old | {"levels": None, "missed": None, "quadrature_error": 0.0},
        "DataStored": lambda old: old | {"localised": False},
    },
    3: {
        "EdgeLaw": lambda old: old | {"embedding": None},
        "Inputs": lambda old: {"asinh_scales": old.pop("knees"), **old},
        "Imbalance": lambda old: {"floor": old.pop("knee"), **old},
        "Posterior": lambda old: {"trend_covariance": old.pop("spread"), **old},
        "NetworkBand": lambda old: {"displacement": old.pop("slip"), **old},
        "ShapeParts": lambda old: {"errors": old.pop("spread"), **old},
        "model": lambda old: {"flux": old["extras"]["fields"].pop("flux_regression"), **old},
        "dataset": lambda old: old | {"snapshots": None},
        **_FORM_WITH_FIELDS,
    },
    4: {
        "LearntMap": lambda old: old | {"constants": [1.0]},
        "TruncationInTime": lambda old: old | {"law_error": 0.0},
        **_FORM_WITH_HISTORY,
    },
    5: {},  # version 6 only adds the record Tensors
    6: {
        "Inputs": lambda old: old | {"fields": {"fields": {}}},
        "ErrorModel": lambda old: old | {"rests": {"fields": {}}},
        **_FORM_WITH_FIELDS,
    },
    7: {
        "ErrorModel": lambda old: old | {"drift": None},
        "Resolvent": lambda old: old | {"polynomial": None},
        "SolutionParts": lambda old: old | {"limits": None},
        "Tensors": lambda old: old | {"starts": [0, 0]},
        "Cubature": lambda old: old | {"update": None},
        "PreviousField": lambda old: (
            old
            | {"recurrence": _ONE_STEP, "rules": [], "even": False, "ranges": None, "vanishing": []}
        ),
        **_FORM_WITH_HISTORY,
    },
}


#: The records that earlier versions had under another name.
RENAMED = {"Knee": "AsinhScale", "FaintPort": "MinorPort"}


class Binding(NamedTuple):
    """A record's name, its class, and the attribute behind each of its fields."""

    name: str
    cls: type
    attributes: dict[str, str]


BY_NAME: dict[str, Binding] = {}
BY_CLASS: dict[type, Binding] = {}


def record(name: str, /, **renamed: str) -> Callable[[T], T]:
    """Bind a dataclass to a record. ``renamed`` maps fields to attributes of another name."""

    def bind(cls: T) -> T:
        attributes = {field: renamed.get(field, field) for field in RECORDS[name].split()}
        if set(attributes.values()) != {field.name for field in dataclasses.fields(cls)}:
            raise TypeError(f"{cls.__name__} does not have the fields of the record {name}.")
        BY_NAME[name] = BY_CLASS[cls] = Binding(name, cls, attributes)
        return cls

    return bind


def migrate(kind: str, version: int, tree: Any) -> Any:
    """A stored tree of some version, as the present version would hold it."""
    for old in range(version, VERSIONS[kind]):
        tree = _migrated(tree, MIGRATIONS[old], kind)
    return tree


def _migrated(item: Any, steps: dict[str, Callable[[Fields], Fields]], name: str = "") -> Any:
    if isinstance(item, list):
        return [_migrated(value, steps) for value in item]
    if not isinstance(item, dict) or "fields" not in item:
        return item
    fields = {key: _migrated(value, steps) for key, value in dict(item["fields"]).items()}
    step = steps.get(item.get("type", name))
    return item | {"fields": step(fields) if step else fields}
