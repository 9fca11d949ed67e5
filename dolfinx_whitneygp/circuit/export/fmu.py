"""The circuit as an FMI 2.0 co-simulation unit, around its C."""

from __future__ import annotations

import hashlib
import io
import re
import uuid
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree as xml

from dolfinx_whitneygp.circuit.bands.model import quantile
from dolfinx_whitneygp.circuit.export import binaries, c
from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.export.names import distinct, identifier, quoted

#: How far a step may pass the stop time, as a share of it. Ten million added steps drift by less.
_ROUND_OFF = 1e-9
_BRIEF = 1e-9  # of the circuit's time constant: a step too short to change its state
#: The unit's own variables, and Modelica's keywords: importers make components of the names.
_RESERVED = re.compile(
    "time|outside|band_z|steady_start|(initial_level|total_source)(_[0-9]+)?|algorithm|and|annotation"
    "|block|break|class|connect|connector|constant|constrainedby|der|discrete|each|else|elseif"
    "|elsewhen|encapsulated|end|enumeration|equation|expandable|extends|external|false|final|flow"
    "|for|function|if|import|impure|in|initial|inner|input|loop|model|not|operator|or|outer|output"
    "|package|parameter|partial|protected|public|pure|record|redeclare|replaceable|return|stream"
    "|then|true|type|when|while|within"
)
_PARTS = {"std": "Standard deviation of", "low": "Lower bound of", "high": "Upper bound of"}


class _Variable(NamedTuple):
    """A ``ScalarVariable`` of the model description.

    Attributes:
        name: Its name.
        reference: Its index among the values of its type, as ``templates/unit.c`` orders them.
        note: Its description.
        role: Its causality, and after a space its variability unless that is continuous.
        settings: Its ``start``, ``min`` and ``max``, where it has them.
        kind: Its type.
    """

    name: str
    reference: int
    note: str
    role: str
    settings: dict[str, object]
    kind: str = "Real"


def write(description: Description, name: str, platforms: list[str] | None = None) -> bytes:
    """The archive. ``name`` is an identifier. By default the binary is this machine's."""
    circuit = f"{name}_circuit"  # apart from other units', and from a C export of the same name
    source, header = c.write(description, circuit)
    guid = f"{{{uuid.UUID(hashlib.sha256(source.encode()).hexdigest()[:32])}}}"
    storage = description.equations.storage
    only_step = storage.only_step if storage else 0.0
    values = {
        "name": name,
        "circuit": circuit,
        "CIRCUIT": circuit.upper(),
        "guid": guid,
        "round_off": c.literal(_ROUND_OFF),
        "predict": description.steady,
        "step": description.timed,
        "ports": len(description.ports),
        "level": c.literal(description.engine.inputs.origin),
        "steady_start": int(description.steady),
        "brief": c.literal(only_step or _BRIEF * description.engine.errors.memory),
        "only_step": f"{only_step:.10g}",
    }
    sources = {"unit.c": _unit(values, source), "circuit.c": source, "circuit.h": header}
    files = {"modelDescription.xml": _model_description(description, name, guid)}
    files |= {f"sources/{file}": text.encode() for file, text in sources.items()}
    if platforms is None:
        files |= binaries.for_this_machine(sources, name)
    else:
        files |= binaries.for_platforms(sources, name, platforms)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as unit:
        for file, content in files.items():
            entry = zipfile.ZipInfo(file)  # with no date, so that equal circuits give equal files
            entry.external_attr = 0o644 << 16
            unit.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return archive.getvalue()


def _unit(values: dict[str, object], circuit: str) -> str:
    """The unit's source, with the lists of names that let it share a program with other units.

    The private names are found by their layout in the templates: static functions and arrays,
    types in lower case, and the members of enumerations that stand on one line.
    """
    bare = c.template("unit.c", values | dict.fromkeys(["renames", "restores", "aliases"], ""))
    code = circuit + bare
    private = re.findall(r"^static [\w ]+ \*?(\w+)[(\[]", code, re.M)
    private += re.findall(r"^(?:\}|typedef double) ([a-z]+);", code, re.M)
    for members in re.findall(r"^enum \{ (.*) \};", code, re.M):
        private += [member.split()[0] for member in members.split(",")]
    private = list(dict.fromkeys(private))
    functions = sorted(set(re.findall(r"\b(?:CALL|NAMED|NO_\w+)\((fmi2\w+)", bare)))
    lists = {
        "renames": [f"#define {word} {values['name']}_private_{word}" for word in private],
        "restores": [f"#undef {word}" for word in private],
        "aliases": [f"ALIAS({function});" for function in functions],
    }
    return c.template("unit.c", values | {key: "\n".join(lines) for key, lines in lists.items()})


def _model_description(description: Description, name: str, guid: str) -> bytes:
    root = xml.Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid)
    root.set("description", "A surrogate of a conservation law")
    root.set("generationTool", "dolfinx_whitneygp")
    abilities = "canHandleVariableCommunicationStepSize canGetAndSetFMUstate canSerializeFMUstate"
    flags = dict.fromkeys([*abilities.split(), "canNotUseMemoryManagementFunctions"], "true")
    storage = description.equations.storage
    if storage and not storage.takes_any_steps:
        flags["canHandleVariableCommunicationStepSize"] = "false"
    unit = xml.SubElement(root, "CoSimulation", {"modelIdentifier": name} | flags)
    xml.SubElement(xml.SubElement(unit, "SourceFiles"), "File", name="unit.c")
    xml.SubElement(xml.SubElement(root, "LogCategories"), "Category", name="logStatusError")
    if storage:  # a steady model is as good at any step
        # A step is a difference of times, so its last digits are round-off.
        xml.SubElement(root, "DefaultExperiment", stepSize=f"{storage.usual_step:.10g}")
    table = xml.SubElement(root, "ModelVariables")
    structure = xml.SubElement(root, "ModelStructure")
    outputs = xml.SubElement(structure, "Outputs")
    initial = xml.SubElement(structure, "InitialUnknowns")
    # In time, inputs act on the outputs through the steps alone.
    dependencies = {"dependencies": ""} if description.timed else {}
    for index, variable in enumerate(_variables(description), 1):
        attributes = {
            "name": variable.name,
            "valueReference": str(variable.reference),
            "description": variable.note,
            **dict(zip(("causality", "variability"), variable.role.split())),
        }
        entry = xml.SubElement(table, "ScalarVariable", attributes)
        settings = {key: str(value) for key, value in variable.settings.items()}
        xml.SubElement(entry, variable.kind, settings)
        if attributes["causality"] == "output":
            xml.SubElement(outputs, "Unknown", dependencies, index=str(index))
            xml.SubElement(initial, "Unknown", index=str(index))
    xml.indent(root)
    return xml.tostring(root, "UTF-8", xml_declaration=True)


def _variables(description: Description) -> Iterator[_Variable]:
    """The inputs, ``band_z``, what sets the start of a run, and the results."""
    inputs = description.inputs
    components = description.layout.components
    endings = [f"_{i}" for i in range(components)] if components > 1 else [""]
    result_words, notes = _results(description)
    words = distinct([*map(identifier, inputs), *result_words], _RESERVED.fullmatch)

    settings: dict[str, object]
    ranges = (a.tolist() for a in (description.defaults, description.low, description.high))
    for i, (key, start, low, high) in enumerate(zip(inputs, *ranges)):
        note = f"The input {quoted(key)}"
        if not low <= start <= high:  # a source's zero, which importers would clamp or refuse
            note += f", trained from {low:.9g} to {high:.9g}"
        settings = {"start": start, "min": min(low, start), "max": max(high, start)}
        yield _Variable(words[i], i, note, "input", settings)
    note = "Half width of the bands, in standard deviations"
    settings = {"start": quantile(0.95), "min": 0}
    yield _Variable("band_z", len(inputs), note, "parameter tunable", settings)

    first_level = len(inputs) + 1
    if description.timed:
        note = "The uniform initial field"
        settings = {"start": float(description.engine.inputs.origin)}
        for i, ending in enumerate(endings, first_level):
            yield _Variable(f"initial_level{ending}", i, note, "parameter fixed", settings)
    if description.timed and description.steady:
        note = "Start from the steady state of the first inputs, not from initial_level"
        yield _Variable("steady_start", 1, note, "parameter fixed", {"start": "true"}, "Boolean")

    words = words[len(inputs) :] + [f"total_source{ending}" for ending in endings]
    notes += ["The integral of sources and reactions"] * components
    for i, (word, note) in enumerate(zip(words, notes), first_level + components):
        yield _Variable(word, i, note, "output", {})
    note = "Whether training has been left"
    yield _Variable("outside", 0, note, "output discrete", {}, "Boolean")


def _results(description: Description) -> tuple[list[str], list[str]]:
    """The names and the descriptions of all values, and then of each of their `_PARTS`."""
    stems = distinct(map(identifier, description.results))
    words = []
    subjects = []
    for i, (key, stem) in enumerate(zip(description.results, stems)):
        is_flux = i < len(description.ports)
        words.append(f"flux_{stem}" if is_flux else f"output_{stem}")
        subjects.append(f"{'outward flux of' if is_flux else 'output'} {quoted(key)}")
    notes = [f"The {subject}" for subject in subjects]
    for part, phrase in _PARTS.items():
        words += [f"{part}_{stem}" for stem in stems]
        notes += [f"{phrase} the {subject}" for subject in subjects]
    return words, notes
