"""Choose, from the training inputs alone, a scaling that does not depend on their units."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import AsinhScale, Inputs
from dolfinx_whitneygp.fine.physics.snapshots import HeldOut

_ROUND_OFF = 1e-11  # of an input's size: a smaller range does not count as varying
_INDEPENDENT = 1e-6  # the share of a feature that the earlier ones must leave, for it to be new
_SPARE = 2  # solves beyond the features: one to hold out, and one for the others' noise
_WIDE = 30.0  # ratio of sizes from which a load, or an input of either sign, may span decades
_PER_DOUBLING = 0.4  # standard deviations of margin, each time that a field's modes double
#: A minor mode is a high power of what shapes the field, and so has long tails. It gets so many
#: standard deviations more, up to a small share of the leading mode's.
_TAILS = 5.0
_MINOR = 0.02
_UNUSUAL = 2.0  # times the largest held-out rest: hardly any field like the solves' has more


def describe_inputs(
    x: np.ndarray,
    parameters: list[str],
    periodic: Mapping[str, float],
    ports: dict[str, str],
    unit_flux: np.ndarray,
    origin: float,
    entries: list[str] | None = None,
) -> Inputs:
    """The `Inputs` of training rows ``x``.

    Args:
        x: The rows.
        parameters: The parameters' names.
        periodic: Their periods.
        ports: The ports' kinds.
        unit_flux: The flux that one unit of each load stands for.
        origin: The mean of the fields.
        entries: The ports' entries, if a port may have several.
    """
    count = len(parameters)
    periods = np.zeros(x.shape[1])
    periods[:count] = [periodic.get(name, 0.0) for name in parameters]
    low = x.min(0)
    high = x.max(0)
    for i in np.flatnonzero(periods):
        low[i], high[i] = _arc(x[:, i], periods[i])
    varies = high - low > _ROUND_OFF * np.maximum(np.abs(x).max(0), periods)
    logarithmic = np.zeros(x.shape[1], dtype=bool)
    logarithmic[:count] = [not periods[i] and _spans_decades(x[:, i]) for i in range(count)]

    kinds = [kind for kind in ports.values() if kind != "outflow"]
    if entries == [name for name, kind in ports.items() if kind != "outflow"]:
        entries = None
    kinds = kinds if entries is None else ["other"] * len(entries)
    valued = [i for i, kind in enumerate(kinds) if kind == "value"]
    loads = x[:, count:]
    # The offset is the steadiest port's value, so that an offset of all values changes nothing.
    steadiest = min(
        valued, key=lambda i: (varies[count + i] * np.ptp(loads[:, i]), loads[0, i]), default=-1
    )
    asinh_scales: list[AsinhScale] = []
    for i in np.flatnonzero((varies & ~logarithmic & (periods == 0))[: count + len(kinds) + 1]):
        # A port's value may span decades above a fixed level, such as the room's temperature.
        above = i - count in valued and not varies[count + steadiest]
        for zero in [loads[0, steadiest], 0.0] if above else [0.0]:
            if least := least_of_decades(x[:, i] - zero):
                one_sign = np.all(x[:, i] - zero >= least) or np.all(zero - x[:, i] >= least)
                linear_below = least * (1e-4 if one_sign else 0.5)
                asinh_scales.append(AsinhScale(int(i), float(zero), linear_below))
                break
    centred = all(scale.column != count + steadiest for scale in asinh_scales)
    affine, differences = _features(loads, valued, steadiest, len(kinds) + 1, centred)

    centre = loads.mean(0)
    _, sizes, directions = np.linalg.svd((loads - centre) * unit_flux * varies[count:], False)
    spanned = directions[sizes > 1e-7 * sizes.max()]
    return Inputs(
        parameters=list(parameters),
        ports=ports,
        periods=periods,
        logarithmic=logarithmic,
        low=low,
        high=high,
        varying=np.flatnonzero(varies),
        reference=count + steadiest if valued else -1,
        origin=origin,
        affine=affine,
        differences=differences,
        entries=entries,
        centre=centre,
        unseen=unit_flux[:, None] * (np.eye(len(unit_flux)) - spanned.T @ spanned),
        asinh_scales=asinh_scales,
    )


def with_fields(inputs: Inputs, x: np.ndarray, held_out: Mapping[str, HeldOut]) -> Inputs:
    """The inputs, with the ranges of those that are fields, which the rows ``x`` have.

    A new field has more of a minor mode than the solves that the mode was made of, by up to what
    the held-out ones reach. And the more modes there are, the likelier one passes its range.
    """
    if not held_out:
        return inputs
    low = inputs.low.copy()
    high = inputs.high.copy()
    varying = inputs.varying.tolist()
    usual = {}
    for name, held in held_out.items():
        *columns, rest = inputs.vectors[name].tolist()
        amounts = x[:, columns]
        deviations = amounts.std(0)
        margins = _PER_DOUBLING * np.log2(max(len(columns), 1)) * deviations + held.reach
        margins += np.minimum(_TAILS * deviations, _MINOR * deviations.max(initial=0))
        low[columns] = amounts.min(0) - margins
        high[columns] = amounts.max(0) + margins
        high[rest] = usual[name] = _UNUSUAL * float(held.numbers[:, -1].max(initial=0))
        varying += [column for column in columns if high[column] > low[column]]
    varying = np.array(sorted(varying), dtype=int)
    return dataclasses.replace(inputs, low=low, high=high, varying=varying, fields=usual)


def grading(features: np.ndarray) -> list[float]:
    """Factors that bring each feature that spans decades to 1 at its least; empty if none does."""
    least = [least_of_decades(column) for column in features.T]
    return [1 / (size or 1.0) for size in least] if any(least) else []


def least_of_decades(values: np.ndarray) -> float:
    """The least size of the values but zero, if their sizes clearly span decades; otherwise 0."""
    sizes = np.abs(values[np.abs(values) > 1e-14 * np.abs(values).max()])
    if len(sizes) < 4 or sizes.max() < _WIDE * sizes.min():
        return 0.0
    mostly_small = np.median(np.unique(sizes)) < sizes.max() / 20
    return float(sizes.min()) if mostly_small or _spans_decades(sizes, 0.6) else 0.0


def _arc(angles: np.ndarray, period: float) -> tuple[float, float]:
    """The arc that the angles cover: all of the circle, unless a gap is too wide for chance."""
    ordered = np.sort(angles % period)
    gaps = np.diff(ordered, append=ordered[0] + period)
    widest = int(np.argmax(gaps))
    chance = np.clip((np.log(len(angles)) + 3) / len(angles), 0.1, 0.5)
    if gaps[widest] < min(chance * period, max(2.5 * np.sort(gaps)[-2], 0.1 * period)):
        return 0.0, period
    start = ordered[(widest + 1) % len(ordered)]
    return start, start + period - gaps[widest]


def _spans_decades(values: np.ndarray, lead: float = 1.0) -> bool:
    """Whether positive values over a decade or more are spread more evenly by their logarithm."""
    if values.min() <= 0 or values.max() < 9.99 * values.min():
        return False

    def unevenness(v: np.ndarray) -> float:
        return float(np.abs((v - v[0]) / (v[-1] - v[0]) - np.linspace(0, 1, len(v))).mean())

    distinct = np.unique(values)
    return unevenness(np.log(distinct)) < lead * unevenness(distinct)


def _features(
    loads: np.ndarray, valued: list[int], reference: int, essential: int, centred: bool
) -> tuple[np.ndarray, int]:
    """Independent affine functions of the loads: differences first, then the offset and 1.

    One that the training set cannot tell from earlier ones is left out. A port held at a constant
    value thus takes the place of the 1, and a linear problem scales exactly with it.

    Args:
        loads: The rows of the ports' entries, the source and the profiles' amounts.
        valued: The columns that are Dirichlet values.
        reference: The one of those that is the offset.
        essential: How many leading columns must not be left out for lack of solves.
        centred: Whether the offset is measured from its mean.

    Returns:
        The weights ``(loads + 1, features)`` on ``[loads, 1]``, which give features of unit root
        mean square, and how many of the features are differences.
    """
    samples, size = loads.shape
    unit = np.eye(size + 1)
    candidates = [
        (i, unit[i] - unit[reference] * (i in valued)) for i in range(size) if i != reference
    ]
    if valued:
        middle = loads[:, reference].mean() * centred
        candidates.append((size, unit[reference] - middle * unit[size]))
    candidates.append((size, unit[size]))
    augmented = np.column_stack([loads, np.ones(samples)])
    basis = np.zeros((samples, 0))
    differences = 0
    chosen: list[np.ndarray] = []
    for index, weights in candidates:
        values = augmented @ weights
        norm = np.linalg.norm(values)
        if norm <= _ROUND_OFF * np.linalg.norm(np.abs(augmented) @ np.abs(weights)):
            continue
        rest = values / norm
        for _ in range(2):
            rest = rest - basis @ (basis.T @ rest)
        if np.linalg.norm(rest) < _INDEPENDENT:
            continue
        needed = len(chosen) + 1 + _SPARE
        if needed > samples:
            if index < essential or not chosen:
                raise ValueError(
                    f"Too few samples: {samples} distinct ones cannot both fit and check the "
                    f"response to {len(chosen) + 1} or more independent boundary values and "
                    f"sources. Add solves with other inputs, to at least {needed}."
                )
            break
        basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        chosen.append(weights * np.sqrt(samples) / norm)
        differences += index < size
    return np.array(chosen).T, differences
