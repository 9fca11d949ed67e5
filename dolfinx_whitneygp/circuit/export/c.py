"""The circuit as one C99 file and its header."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Mapping
from importlib import resources
from string import Template

import numpy as np

from dolfinx_whitneygp.circuit import newton
from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.export.loops import Loops, Tables, literal
from dolfinx_whitneygp.circuit.export.names import distinct, identifier, quoted
from dolfinx_whitneygp.circuit.export.routines import Search, routines
from dolfinx_whitneygp.circuit.solver import STAGES
from dolfinx_whitneygp.program.routine import Routine

#: The functions of the stages that Newton's method runs.
_STAGES = "prepare", "advance", "evaluate", "linearise"
#: The search that each call starts with, if the circuit has it.
_SEARCHES = {"predict": "rest", "steady": "rest", "step": "move"}


def template(file: str, values: Mapping[str, object]) -> str:
    """One of the templates, filled in. Lines from ``$if key`` to ``$end`` need a true value."""
    text = (resources.files(__package__) / "templates" / file).read_text("ascii")
    innermost = re.compile(r"^\$if (not )?(\w+)\n((?:(?!\$if ).*\n)*?)\$end\n", re.M)
    while innermost.search(text):
        text = innermost.sub(lambda m: m[3] * (bool(values.get(m[2])) != bool(m[1])), text)
    return Template(text).substitute(values)


def write(description: Description, name: str) -> tuple[str, str]:
    """The source and the header. ``name`` is an identifier, which starts every public name.

    The source repeats the header, so that it compiles alone and under any file name.
    """
    calls, searches = routines(description)
    code = _Code(description)
    values = _interface(description, name)
    for key, search in searches.items():
        code.add_search(key, search)
    for key, routine in calls.items():
        search_key = _SEARCHES.get(key, "")
        offsets = code.add_call(key, routine, search_key if search_key in searches else "")
        values |= {key: True} | {f"{key}_{part}": offset for part, offset in offsets.items()}
    solver = _solver(description) if searches else ""
    functions = "\n".join(code.functions)
    values |= {
        "places": ", ".join(f"at{key.title()} = {place}" for key, place in code.places.items()),
        "states": code.places["scratch"] - code.places["history"],
        "doubles": code.sizes[0],
        "long_doubles": code.sizes[1],
        "kilobytes": (8 * code.sizes[0] + 16 * code.sizes[1]) // 1000 + 1,
        "tables": "".join(code.tables.definitions),
        "routines": functions,
        "solver": solver,
        "helpers": _used(functions + solver + "largest(" + "copy("),
    }
    header = template("model.h", values)
    return template("model.c", values | {"header": header}), header


class _Code:
    """The functions of one file, on two work arrays.

    Private names have no underscore, so none can be a public one, whatever the file is called.

    Attributes:
        places: Where the given arrays are, which all routines share. What a run carries is side
            by side, and is followed by the solver's scratch space.
        sizes: The lengths of the work arrays. The routines' own values overlap.
    """

    def __init__(self, description: Description) -> None:
        engine = description.engine
        layout = engine.layout
        sizes = {"x": len(engine.inputs.low), "state": layout.states, "uniform": layout.components}
        sizes |= dict.fromkeys(["rate", "step", "z", "strayed"], 1)
        carried = engine.uniform_start(np.zeros(layout.components)) if description.timed else None
        sizes |= (
            {k: np.size(part) for k, part in carried._asdict().items()}
            if carried
            else {"history": 0}
        )
        sizes["scratch"] = layout.states * (layout.states + 2)
        *starts, self._shared = np.cumsum([0, *sizes.values()]).tolist()
        self.places = dict(zip(sizes, starts))
        self.sizes = [self._shared, 1]
        self.tables = Tables()
        self.functions: list[str] = []

    def add_call(self, key: str, routine: Routine, search: str) -> dict[str, int]:
        """Write ``run<Key>``, which gives 0 if there is no answer. Gives its results' offsets."""
        offsets = self._add(routine, [f"finish{key.title()}"])
        lines = [f"if (!solve{search.title()}(d, e)) return 0;"] if search else []
        lines.append(f"finish{key.title()}(d, e);")
        failed = f"d[{offsets['undetermined']}] == 0" if "undetermined" in offsets else "1"
        self._function(f"int run{key.title()}", [*lines, f"return {failed};"])
        return offsets

    def add_search(self, key: str, search: Search) -> None:
        """Write ``solve<Key>``, which finds the state, and gives 0 if it does not."""
        stages = [stage + key.title() for stage in _STAGES]
        offsets = self._add(search.iteration, stages)
        anchors = ["0", "0"]
        anchored = ["{0}", "{0}"]
        for side, routine in enumerate(search.anchors):
            anchors[side] = f"anchor{key.title()}{side}"
            found = self._add(routine, [anchors[side]])
            anchored[side] = _braced(found[part] for part in ("x", "state", "rate"))
        parts = (offsets.get(part, 0) for part in ("guess", "suspect", "residual", "matrix"))
        timed = int("suspect" in offsets)
        fields = [*stages, _braced(anchors), search.orientation, timed, *parts, _braced(anchored)]
        lines = [f"const equations q = {_braced(fields)};", "return settle(&q, d, e);"]
        self._function(f"int solve{key.title()}", lines)

    def _add(self, routine: Routine, names: list[str]) -> dict[str, int]:
        loops = Loops(routine, self.tables, self.places, self._shared)
        for name, lines in zip(names, loops.stages, strict=True):
            self._function(f"void {name}", ["(void)d, (void)e;", *lines])
        self.sizes = list(map(max, self.sizes, loops.sizes))
        return loops.offsets

    def _function(self, head: str, lines: list[str]) -> None:
        body = textwrap.indent("\n".join(lines), "  ")
        self.functions.append(
            f"static {head}(double *restrict d, long double *restrict e) {{\n{body}\n}}\n"
        )


def _braced(items: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, items)) + "}"


def _interface(description: Description, name: str) -> dict[str, object]:
    """What the templates say of the inputs and the results."""
    prefix = name.upper()
    inputs = description.inputs
    results = description.results
    ports = len(description.ports)
    ranges = [f", {a:.9g} to {b:.9g}" for a, b in zip(description.low, description.high)]
    positive = np.isin(np.arange(len(inputs) + 1), description.engine.inputs.positive)
    return {
        "name": name,
        "NAME": prefix,
        "inputs": _indices(f"{prefix}_IN", inputs, ranges),
        "results": _indices(f"{prefix}_FLUX", results[:ports], [""] * ports)
        + _indices(f"{prefix}_OUTPUT", results[ports:], [""] * len(results)),
        "scalars": description.layout.components,
        "columns": len(description.engine.inputs.low),
        "unknowns": description.layout.states,
        "input_names": ", ".join([*map(string, inputs), "0"]),
        "result_names": ", ".join([*map(string, results), "0"]),
        "least": ", ".join(map(literal, description.low)) or "0",
        "greatest": ", ".join(map(literal, description.high)) or "0",
        "defaults": ", ".join(map(literal, description.defaults)) or "0",
        "positive": ", ".join(map(str, positive.astype(int))),
    }


def _solver(description: Description) -> str:
    equations = description.equations
    constants = {
        "unit": literal(equations.unit),
        "roughness": literal(equations.rough * newton.ROUGHNESS * equations.unit),
        "round_off": literal(newton.ROUND_OFF),
        "tolerance": literal(newton.TOLERANCE),
        "decrease": literal(newton.DECREASE),
        "steps": newton.STEPS,
        "halvings": newton.HALVINGS,
        "stages": ", ".join(map(str, STAGES)),
    }
    return template("solver.c", constants)


def string(text: str) -> str:
    """A C string literal of the text in UTF-8."""
    data = text.encode("utf-8", "replace")
    return '"' + re.sub(rb"[^\w .,\[\]-]", lambda m: b"\\%03o" % m[0][0], data).decode() + '"'


def _indices(prefix: str, names: list[str], notes: list[str]) -> str:
    words = distinct(map(identifier, names))
    return "".join(
        f"  {prefix}_{w}, /* {quoted(k)}{n} */\n" for w, k, n in zip(words, names, notes)
    )


def _used(code: str) -> str:
    """The helpers that the code calls. A compiler warns of any other."""
    kept = ""
    for block in reversed(template("helpers.c", {}).strip().split("\n\n")):
        (name,) = re.findall(r"^static [\w ]+ (\w+)\(", block, re.M)
        if re.search(rf"\b{name}\(", code + kept):
            kept = f"{block}\n\n{kept}"
    return kept
