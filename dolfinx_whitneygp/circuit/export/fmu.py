"""The circuit as an FMI 2.0 co-simulation unit, around its C."""

from __future__ import annotations

import hashlib
import io
import re
import uuid
import zipfile
from statistics import NormalDist
from xml.etree import ElementTree as xml

from dolfinx_whitneygp.circuit.export import binaries, c
from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.export.names import distinct, identifier, quoted

#: How far a step may pass the stop time, as a share of it. Ten million added steps drift by less.
_ROUND_OFF = 1e-9
_BRIEF = 1e-9  # of the circuit's own time: a step that leaves its state as it is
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


def write(description: Description, name: str, platforms: list[str] | None = None) -> bytes:
    """The archive. ``name`` is an identifier. By default the binary is this machine's."""
    circuit = f"{name}_circuit"  # apart from other units', and from a C export of the same name
    source, header = c.write(description, circuit)
    guid = f"{{{uuid.UUID(hashlib.sha256(source.encode()).hexdigest()[:32])}}}"
    only_step = description.equations.storage.only_step if description.equations.storage else 0.0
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
    """The unit's source, with the lists of names that let it share a program with other units."""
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
    outputs, initial = (xml.SubElement(structure, tag) for tag in ("Outputs", "InitialUnknowns"))
    timed = description.timed

    def add(
        word: str, reference: int, note: str, role: str, kind: str = "Real", **of: object
    ) -> None:
        entry = xml.SubElement(table, "ScalarVariable", name=word, valueReference=str(reference))
        entry.attrib |= {
            "description": note,
            **dict(zip(("causality", "variability"), role.split())),
        }
        xml.SubElement(entry, kind, {key: str(value) for key, value in of.items()})
        if role.startswith("output"):  # in time, inputs act through the steps alone
            xml.SubElement(
                outputs, "Unknown", {"dependencies": ""} if timed else {}, index=str(len(table))
            )
            xml.SubElement(initial, "Unknown", index=str(len(table)))

    inputs = description.inputs
    results = description.results
    scalars = description.layout.components
    kinds = ["flux" if i < len(description.ports) else "output" for i in range(len(results))]
    about = [
        f"the outward flux of {quoted(key)}" if kind == "flux" else f"the output {quoted(key)}"
        for kind, key in zip(kinds, results)
    ]
    stems = distinct(map(identifier, results))
    words = [*map(identifier, inputs), *(f"{kind}_{stem}" for kind, stem in zip(kinds, stems))]
    words += [f"{part}_{stem}" for part in _PARTS for stem in stems]
    words = distinct(words, _RESERVED.fullmatch)
    notes = [f"T{note[1:]}" for note in about] + [
        f"{a} {b}" for a in _PARTS.values() for b in about
    ]
    each = [f"_{i}" for i in range(scalars)] if scalars > 1 else [""]

    ranges = (a.tolist() for a in (description.defaults, description.low, description.high))
    for i, (key, start, low, high) in enumerate(zip(inputs, *ranges)):
        note = f"The input {quoted(key)}"
        if not low <= start <= high:  # a source's zero, which importers would clamp or refuse
            note += f", trained from {low:.9g} to {high:.9g}"
        add(words[i], i, note, "input", start=start, min=min(low, start), max=max(high, start))
    note = "Half width of the bands, in standard deviations"
    z = NormalDist().inv_cdf(0.975)
    add("band_z", len(inputs), note, "parameter tunable", start=z, min=0)
    for i, end in enumerate(each if timed else []):
        note = "The uniform initial field"
        origin = float(description.engine.inputs.origin)
        add(f"initial_level{end}", len(inputs) + 1 + i, note, "parameter fixed", start=origin)
    if timed and description.steady:
        note = "Start from the steady state of the first inputs, not from initial_level"
        add("steady_start", 1, note, "parameter fixed", "Boolean", start="true")
    words = words[len(inputs) :] + [f"total_source{end}" for end in each]
    notes += ["The integral of sources and reactions"] * scalars
    for i, (word, note) in enumerate(zip(words, notes), len(inputs) + 1 + scalars):
        add(word, i, note, "output")
    add("outside", 0, "Whether training has been left", "output discrete", "Boolean")
    xml.indent(root)
    return xml.tostring(root, "UTF-8", xml_declaration=True)
