"""Expressions in the syntax that ngspice, LTspice, Xyce and PSpice share.

They have no conditional in common, and they disagree on these:

- ``log`` is to base 10 in Xyce, and PSpice has no ``ln`` and no ``asinh``;
- ``pow``, ``pwr`` and ``**`` treat a negative base each in their own way;
- ``exp`` is a straight line above 14 in ngspice's PSpice modes.

So branches are products with ``sgn``, logarithms are ``log10``, and powers have a positive base.
"""

from __future__ import annotations

import math
import re
import textwrap

from dolfinx_whitneygp.circuit.export.scalars import Scalar

_COLUMNS = 132  # the longest line that PSpice reads
_FLAT = 8  # summands in one bracket: ngspice's parser and its derivatives recurse


def number(value: float) -> str:
    """A literal in an expression. ngspice keeps 11 digits of one, so a longer one is a sum."""
    head = float(f"{value:.10e}") + 0.0  # never -0
    text = f"{head:.11g}" if head == value else f"{head:.11g}{value - head:+.6e}"
    return text if head == value >= 0 else f"({text})"


# Newton's iterates leave a function's domain, and a branch that is not taken is evaluated too.
# Neither may stop the simulator, so each formula is finite everywhere.
_TINY = "1e-60"  # stands for zero in a root, a power or a logarithm
_HUGE = "230"  # the logarithm of 1e100: a product of three such numbers does not overflow


def _exp(x: str) -> str:
    return f"({number(math.e)}**min({x},{_HUGE}))"


def _log(x: str) -> str:
    return f"({number(math.log(10))}*log10({x}))"


def bounded(x: str, bound: str) -> str:
    """An expression, clipped to plus and minus a bound."""
    return f"max(min({x},{bound}),-{bound})"


#: ``exp(asinh(x))`` is the first of these over the second. Neither cancels.
_RISING = "(max({0},0)+sqrt(max({0},0)**2+1))"
_FALLING = "(max({0},0)-{0}+sqrt(abs(max({0},0)-{0})**2+1))"
#: ``atan2(y, abs(x))``, and pi with the sign of y. For x < 0, ``atan2(y, x)`` is their difference.
_ANGLE = "2*atan({0}/(sqrt({0}*{0}+{1}*{1}+" + _TINY + ")+abs({1})))"
_HALF_TURN = "sgn(sgn({0})+0.5)*" + number(math.pi)
_FORMULAS = {
    "mul": "({0}*{1})",
    "div": "({0}/{1})",
    "pow": "((abs({0})+" + _TINY + ")**{1})",
    "less": "max(sgn({1}-{0}),0)",
    "equal": "(1-abs(sgn({0}-{1})))",
    "select": "(abs(sgn({0}))*{1}+(1-abs(sgn({0})))*{2})",
    "sqrt": "sqrt(abs({0})+" + _TINY + ")",
    "exp": _exp("{0}"),
    "expm1": f"(2*{_exp('{0}/2')}*sinh({bounded('{0}/2', _HUGE)}))",
    "log": _log("max({0}," + _TINY + ")"),
    "asinh": _log(f"{_RISING}/{_FALLING}"),
    "atan2": f"(sgn(sgn({{1}})+0.5)*{_ANGLE}-min(sgn({{1}}),0)*{_HALF_TURN})",
    "sign": "sgn({0})",
    "rint": "floor({0}+0.5)",
    **{name: f"{name}({bounded('{0}', '1')})" for name in ("acos", "asin")},
    **{name: f"{name}({bounded('{0}', _HUGE)})" for name in ("cosh", "sinh")},
    **{name: name + "({0},{1})" for name in ("max", "min")},
    **{name: name + "({0})" for name in "abs cos sin tan tanh atan floor".split()},
}


def formula(scalar: Scalar, parts: list[str]) -> str:
    """A scalar's text, from those of its parts.

    Raises:
        ValueError: If SPICE lacks its function.
    """
    if scalar.operation != "sum":
        return _template(scalar).format(*parts)
    summands = [t if w == 1 else f"({number(w)}*{t})" for w, t in zip(scalar.weights, parts)]
    if scalar.constant or not summands:
        summands.append(number(scalar.constant))
    return added(summands)


def repeats(scalar: Scalar) -> list[int]:
    """How often a scalar's text has that of each part."""
    if scalar.operation == "sum":
        return [1] * len(scalar.parts)
    return [_template(scalar).count(f"{{{i}}}") for i in range(len(scalar.parts))]


def added(texts: list[str]) -> str:
    """Their sum, as a balanced tree."""
    if len(texts) <= _FLAT:
        return texts[0] if len(texts) == 1 else f"({'+'.join(texts)})"
    return f"({added(texts[: len(texts) // 2])}+{added(texts[len(texts) // 2 :])})"


def folded(line: str) -> str:
    """With continuation lines, broken at spaces and before brackets that follow an operator."""
    if len(line) <= _COLUMNS:
        return line + "\n"
    spaced = re.sub(r"(?<=[*+,(])\(", " (", line)
    pieces = textwrap.wrap(spaced, _COLUMNS - 2, break_long_words=False, break_on_hyphens=False)
    return "\n+ ".join(pieces) + "\n"


def _template(scalar: Scalar) -> str:
    """A function's text, with ``{i}`` for its parts. An odd power keeps its base's sign."""
    name = scalar.operation
    last = scalar.parts[-1]
    if name == "mul" and scalar.parts[0] is last:
        return "(abs({0})**2)"
    if name == "pow" and last.number and last.constant % 2 == 1:
        return "({0}*" + _FORMULAS["pow"].format("{0}", number(last.constant - 1)) + ")"
    if name not in _FORMULAS:
        raise ValueError(f"SPICE has no {name}, which this model uses. Export to .c or .fmu.")
    return _FORMULAS[name]
