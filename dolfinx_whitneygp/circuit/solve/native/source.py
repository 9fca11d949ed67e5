"""The C that performs procedures. It has no word and no number of any model."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from decimal import Context, Decimal
from pathlib import Path
from string import Template

from dolfinx_whitneygp.circuit.solve import newton
from dolfinx_whitneygp.circuit.solve.native.instructions import OPERATIONS, PANEL
from dolfinx_whitneygp.circuit.solve.native.procedure import HEAD, ORDERS
from dolfinx_whitneygp.circuit.solve.task import Outcome
from dolfinx_whitneygp.program.operations import ENTRYWISE

_TEMPLATES = Path(__file__).with_name("templates")
#: The entrywise operations that are not the C library's function of their name.
_FORMULAS = {
    "add": "a + b",
    "mul": "a * b",
    "div": "a / b",
    "max": "a > b || a != a ? a : b",
    "min": "a < b || a != a ? a : b",
    "less": "a < b",
    "equal": "a == b",
    "select": "a != 0 ? b : c",
    "sign": "a > 0 ? 1 : a < 0 ? -1 : a",
}
_ROOTS = 32  # of 2, in the table of ``exponential``
#: The constants of Broyden's method, which only the C has.
_SHORT_CUT = {
    # A step is the last if it leaves less than this share of the state;
    "precision": 1e-12,
    # or than this, if Newton's step with a last matrix follows, and must be within its tolerance;
    "first_precision": newton.TOLERANCE / 5,
    # or than this within a run, where no solver of the user's takes differences of the answers.
    "run_precision": 3e-11,
    # It is taken to leave the share of itself that it is of the step before, but no less than this,
    "contraction": 0.03,
    # and this share if it is the first.
    "first_contraction": 0.2,
    # A step is also the last if it stalls, below this share of the state and its unit together,
    "noise": 1e-11,
    # or below this share of a rough term's `newton.ROUGHNESS`.
    "rough_noise": 1e-2,
    # Only a step below this share of the last updates the inverse, which might else be singular.
    "secant": 0.9,
    # The most steps: by then a new matrix would have been cheaper.
    "quick_steps": 24,
    # In a run: the factor by which a step's length may differ from that of the kept matrix,
    "rates": 2,
    # the iterations that a step takes even with a new one,
    "fresh_steps": 4,
    # and the states for which a new one costs one more evaluation of the residual.
    "states_an_evaluation": 4,
}


def filled(path: Path, values: Mapping[str, object]) -> str:
    """A `string.Template`, filled in.

    The lines from ``$if key`` to ``$end`` are kept only if that value is there and true, and those
    from ``$if not key`` only if it is not. Such blocks may nest.
    """
    text = path.read_text("ascii")
    innermost = re.compile(r"^\$if (not )?(\w+)\n((?:(?!\$if ).*\n)*?)\$end\n", re.M)
    while innermost.search(text):
        text = innermost.sub(lambda m: m[3] * (bool(values.get(m[2])) != bool(m[1])), text)
    return Template(text).substitute(values)


def machine(operations: Collection[tuple[str, bool]], vector_functions: bool = False) -> str:
    """The C's static functions, up to ``perform``.

    Args:
        operations: Those that it must know, each with whether it is in extended precision.
        vector_functions: Whether to call glibc's libmvec where the system has it.
    """
    extended = {name for name, is_extended in operations if is_extended} | {"max", "min"}
    values = _SHORT_CUT | {
        "panel": PANEL,
        "operations": ", ".join(_word("do", name) for name in OPERATIONS),
        "cases": _cases((name for name, is_extended in operations if not is_extended), ""),
        "extended_cases": _cases(extended - {"exp"}, "l"),
        "exponential": "exp" in extended,
        "roots": ",\n    ".join(map(_root_of_two, range(_ROOTS))),
        "vector_functions": vector_functions,
        "head": ", ".join(HEAD),
        "outcomes": ", ".join(_word("is", outcome.name) for outcome in Outcome),
        "orders": ORDERS,
        "steps": newton.STEPS,
        "halvings": newton.HALVINGS,
        "tolerance": newton.TOLERANCE,
        "decrease": newton.DECREASE,
        "round_off": newton.ROUND_OFF,
        "roughness": newton.ROUGHNESS,
        "stages": ", ".join(map(str, newton.STAGES)),
    }
    return "\n".join(
        filled(_TEMPLATES / f"{name}.c", values) for name in ("algebra", "loops", "solver")
    )


def library_source(vector_functions: bool) -> str:
    """A whole file with every operation, and with the one function that Python calls."""
    operations = [(name, extended) for name in OPERATIONS for extended in (False, True)]
    return filled(_TEMPLATES / "library.c", {"machine": machine(operations, vector_functions)})


def _root_of_two(power: int) -> str:
    """``2^(power / _ROOTS)`` as two doubles whose sum it is."""
    context = Context(prec=40)
    exact = context.power(2, context.divide(power, _ROOTS))
    high = float(exact)
    low = float(context.subtract(exact, Decimal.from_float(high)))
    return f"{{{high!r}, {low!r}}}"


def _word(prefix: str, name: str) -> str:
    """A private name. It has no underscore, so that no public name of an export is like it."""
    return prefix + name.title().replace("_", "")


def _cases(names: Iterable[str], suffix: str) -> str:
    """A ``case`` for each entrywise operation. libm's suffix is "l" for long doubles."""
    lines = []
    for name in sorted(ENTRYWISE.keys() & set(names)):
        arguments = ", ".join("abc"[: ENTRYWISE[name][0]])
        call = f"{'fabs' if name == 'abs' else name}{suffix}({arguments})"
        lines.append(f"  case {_word('do', name)}: return {_FORMULAS.get(name, call)};\n")
    return "".join(lines)
