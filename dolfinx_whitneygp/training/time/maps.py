"""Fit `StateMap`s to steps: a linear part by ridge regression, and a process on what it leaves.

From runs alone those are the `Resolvent`, the capacity and the outputs. With a form, `linear_map`
and `with_process` give the law of what it misses.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, cast

import numpy as np
import scipy.linalg

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.terms.learnt import parameters_alone
from dolfinx_whitneygp.circuit.terms.polynomial import Polynomial
from dolfinx_whitneygp.circuit.terms.resolvent import Resolvent
from dolfinx_whitneygp.circuit.terms.state_map import StateMap
from dolfinx_whitneygp.gp.inducing import condition_inducing
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.gp.likelihood import Likelihood
from dolfinx_whitneygp.program.derivative import derivatives
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.routine import Routine
from dolfinx_whitneygp.program.tracing import given
from dolfinx_whitneygp.training.processes.regress import (
    blank_kernel,
    is_same_form,
    kernel_matrix,
)
from dolfinx_whitneygp.training.time.polynomial import PolynomialFit
from dolfinx_whitneygp.training.validation import subsample

_LEADING = 6  # modes that are coordinates of a kernel
#: Of the fields' size: how far a process follows the other modes, at least. A short step after an
#: edge takes G far beyond their trained range, and Newton's method cycles over a clip there.
_MINOR = 0.2
_LEAST_RANGE = 1e-4  # the same for the leading modes, so that none is divided by zero
_INDUCING = 600  # points of a process
_OBSERVED = 20000  # steps that a process is conditioned on, at most
_TUNING = 360  # steps that the hyperparameters are found on, beyond one for each trend
_SEARCH = 30  # steps of L-BFGS
_REFINE = 10  # the same from an earlier model's hyperparameters
_PINNED = 60  # ridges, of a port's range, within which the field shows its value
_PROBES = 24  # steps at which a nonlinear law's slopes are checked for stability
_REFERENCE = 0.3  # the quantile of the steps' lengths that G is the resolvent of
_LINEAR = 1e-4  # of what is supplied: an imbalance that no process is asked to better
#: Of training's step: the least that a process is solved for. The argument of G leaves the trained
#: states as steps shorten, and this much lag is a few 0.1% of a swing on a fast waveform. At 0.05
#: a fast edge could bring SPICE to a singular matrix, where it has no continuation to fall back on.
_SHORTEST = 0.06
_FLIP = -0.3  # a factor on a mode that no step of backward Euler has


class Table(NamedTuple):
    """Steps in a basis of the fields.

    Attributes:
        old: The state before each.
        new: The state after it.
        x: Its inputs.
        lengths: Its length; infinite for a steady solve.
        flows: Its ports' fluxes and the interior port's, less what the inputs prescribe.
        supplied: For each component, its whole source less its whole outflow.
        outputs: Its outputs.
    """

    old: np.ndarray
    new: np.ndarray
    x: np.ndarray
    lengths: np.ndarray
    flows: np.ndarray
    supplied: np.ndarray
    outputs: np.ndarray

    def take(self, rows: np.ndarray, modes: int) -> Table:
        """Some of the steps, in the first modes."""
        return Table(self.old[rows, :modes], self.new[rows, :modes], *(a[rows] for a in self[2:]))


class Scales(NamedTuple):
    """What every map of one circuit shares.

    Attributes:
        inputs: The scaling of the inputs.
        unit: How much the fields vary.
        ridge: The share of that below which a direction of the state counts as never excited.
    """

    inputs: Inputs
    unit: float
    ridge: float


class Scheme(NamedTuple):
    """How the runs were stepped.

    Attributes:
        theta: The weight on a step's end.
        pinned: The inputs that are values of the field, and so are weighted as it is.
        lengths: The lengths of all the steps.
    """

    theta: float
    pinned: np.ndarray
    lengths: np.ndarray


class Pairs(NamedTuple):
    """What a map is fitted to: its rows ``[state, inputs]``, its coordinates, and its values, of
    which the first ``states`` columns are a state."""

    u: np.ndarray
    t: np.ndarray
    values: np.ndarray
    states: int


def linear_map(scales: Scales, pairs: Pairs) -> StateMap:
    """The linear part alone, by least squares."""
    inputs = scales.inputs
    u = pairs.u
    n = u.shape[1] - len(inputs.low)
    low = u.min(0)
    high = u.max(0)
    leading = min(n, _LEADING)
    half = (high - low) / 2
    half[:leading] = np.maximum(half[:leading], _LEAST_RANGE * scales.unit)
    half[leading:n] = np.maximum(half[leading:n], _MINOR * scales.unit)
    scale = np.append(np.full(n, 1 / scales.unit), np.zeros(len(inputs.low)))
    plain = inputs.varying[inputs.periods[inputs.varying] == 0]
    half[n:] = (inputs.high - inputs.low) / 2
    scale[n + plain] = 1 / half[n + plain]
    centre = (high + low) / 2
    centre[n:] = (inputs.high + inputs.low) / 2
    features = np.column_stack([(u - centre) * scale, np.ones(len(u))])
    mean = pairs.values.mean(0)  # the ridge would make slopes out of an offset
    linear, whitener = _ridge_regression(features, pairs.values - mean, scales.ridge)
    linear[-1] += mean
    return StateMap(centre, half, scale, linear, whitener, leading, None)


def find_kernel(
    scales: Scales, pairs: Pairs, structure: str, earlier: Kernel | None = None
) -> tuple[Kernel, list[float]]:
    """The hyperparameters for what the linear part leaves, and the losses of their search.

    It refines those of an ``earlier`` kernel, if that has the same coordinates.
    """
    linear = linear_map(scales, pairs)
    rows = subsample(len(pairs.u), _TUNING + len(linear.linear))
    points = linear.points(pairs.u[rows], pairs.t[rows])
    base = blank_kernel(scales.inputs, structure, "rbf", len(linear.linear))
    more = len(set(base.groups)) + np.arange(points.coordinates.shape[1] - len(base.groups))
    kernel = dataclasses.replace(base, groups=[*base.groups, *more.tolist()], theta=np.zeros(0))
    if earlier is not None and is_same_form(kernel, earlier):
        kernel = earlier
    warm = kernel is earlier
    targets = _rest(linear, pairs)[0][rows]
    problem = Likelihood(kernel, kernel_matrix(kernel, points), points.features, targets)
    return problem.minimise(_REFINE if warm else _SEARCH, afresh=not warm), problem.losses


def with_process(scales: Scales, linear: StateMap, pairs: Pairs, kernel: Kernel | None) -> StateMap:
    """The map with a process of this kernel, if any, on what it leaves."""
    if kernel is None:
        return linear
    rows = subsample(len(pairs.u), _OBSERVED)
    targets, sizes = _rest(linear, pairs)
    points = linear.points(pairs.u[rows], pairs.t[rows])
    process = condition_inducing(kernel, points, targets[rows], _INDUCING, scales.ridge)
    posterior = process.posterior
    posterior.alpha = posterior.alpha * sizes
    posterior.beta = posterior.beta * sizes
    posterior.amplitude = posterior.amplitude * np.outer(sizes, sizes)
    return dataclasses.replace(linear, process=process)


def as_pairs(scales: Scales, table: Table, scheme: Scheme) -> tuple[Resolvent, Pairs]:
    """A resolvent with its linear part, and the pairs ``w -> G(w)`` that the steps are."""
    inputs = scales.inputs
    n = table.old.shape[1]
    theta, pinned, lengths = scheme
    readout = _readout(scales, table) * pinned if pinned.any() else np.zeros((n, len(pinned)))
    reference = theta * float(np.quantile(lengths, _REFERENCE, method="lower"))
    no_law = cast(StateMap, None)  # the pairs need only the scheme, and the law needs the pairs
    resolvent = Resolvent(no_law, reference, theta, lengths.min(), lengths.max(), 1.0, readout)

    change = table.new - table.old
    weights = resolvent.weight(table.lengths)
    middle = table.old + weights[:, None] * change
    x = resolvent.midway(table.old, table.x, table.lengths)
    u = np.hstack([middle - change * (reference / table.lengths)[:, None], x])
    t = resolvent.coordinates(inputs.points(x).coordinates, table.lengths)
    pairs = Pairs(u, t, np.hstack([middle, table.flows]), n)
    return dataclasses.replace(resolvent, law=linear_map(scales, pairs)), pairs


def find_scheme(scales: Scales, table: Table) -> Scheme:
    """Backward Euler, unless the steps are those of Crank-Nicolson. The basis should be rich.

    Uneven steps fit only their own scheme. Even ones fit both, but Crank-Nicolson's stiff modes
    change sign at each step, which backward Euler's never do.
    """
    inputs = scales.inputs
    lengths = table.lengths[np.isfinite(table.lengths)]
    valued = [
        inputs.ports.get(name, inputs.ports.get(name.rpartition("[")[0])) == "value"
        for name in inputs.names
    ]
    gaps = np.abs(table.new @ _readout(scales, table) - table.x).max(0)
    pinned = valued & (gaps < _PINNED * scales.ridge * (inputs.high - inputs.low))
    crank_nicolson = Scheme(0.5, pinned, lengths)
    euler = Scheme(1.0, np.zeros_like(pinned), lengths)
    misses = []
    for scheme in (crank_nicolson, euler):
        resolvent, pairs = as_pairs(scales, table, scheme)
        rest = (pairs.values - resolvent.law(pairs.u, pairs.t))[:, : pairs.states]
        misses.append(float(np.linalg.norm(rest) / np.sqrt(len(rest))) / scheme.theta)
    of_crank_nicolson, of_euler = misses
    # Modes that are smaller than the misfit could get any slopes at all, so the ridge hides them.
    ridge = max(scales.ridge, 3 * of_euler / scales.unit)
    n = pairs.states
    slopes = linear_map(scales._replace(ridge=ridge), pairs).slopes[:n, :n]
    flips = np.linalg.eigvals(slopes).real.min() < _FLIP
    # The signs decide, unless the other scheme fits twice as well.
    return crank_nicolson if of_crank_nicolson < of_euler * (2 if flips else 0.5) else euler


def memory(resolvent: Resolvent, duration: float) -> float:
    """The time in which the linear part's slowest mode decays, up to the length of a run."""
    n = resolvent.states
    h = resolvent.reference
    slowest = np.linalg.eigvals(resolvent.law.slopes[:n, :n]).real.max()
    return float(np.clip(h / max(1 - slowest, 1e-12), resolvent.longest, max(duration, h)))


def fit_resolvent(
    scales: Scales, table: Table, scheme: Scheme, kernel: Kernel | None, blank: Polynomial | None
) -> Resolvent:
    """G, whose linear part is stable, with the least step at which its slopes are so too."""
    resolvent, pairs = as_pairs(scales, table, scheme)
    theta, _, lengths = scheme
    law = resolvent.law
    n = resolvent.states
    joint = PolynomialFit(law, blank, pairs.u, pairs.values, n, scales.ridge) if blank else None
    law = joint.linear_part() if joint else law
    # Beside a process the linear part only brings back a state that has left, and must do so.
    radius = 1 - resolvent.reference / lengths.sum() * (1e-4 if kernel is None else 1.0)
    slopes = law.slopes[:n, :n]
    change = _stable(slopes, radius, theta < 1) - slopes
    linear = law.linear.copy()
    mean = (pairs.u - law.centre)[:, :n].mean(0)
    linear[:n, :n] += change * scales.unit
    linear[-1, :n] -= mean @ change  # the mean state keeps its image
    law = with_process(scales, dataclasses.replace(law, linear=linear), pairs, kernel)
    resolvent = dataclasses.replace(
        resolvent, law=law, polynomial=joint.beside(law) if joint else None
    )

    rows = subsample(len(pairs.u), 1 if resolvent.is_linear else _PROBES)
    probes = {"u": pairs.u[rows], "t": pairs.t[rows], "end": pairs.values[rows, :n]}
    matrices = [law.slopes[:n, :n], *_slopes(resolvent, probes)]
    g = np.linalg.eigvals(np.array(matrices)).ravel()
    g = g[np.abs(g) < 1 - 1e-9]
    # A step r multiplies such a mode by m = g / (r + (1 - r) g), and |m| <= 1 from this r on.
    least = np.max(2 * (np.abs(g) ** 2 - g.real) / np.abs(1 - g) ** 2, initial=0)
    trained = theta * resolvent.shortest / resolvent.reference
    least = float(np.clip(2 * least, 1e-6 if resolvent.is_linear else trained * _SHORTEST, trained))
    if theta < 1:  # it multiplies by (m - 1 + theta) / theta, which must be above -1
        theta = min(theta + np.max(-g.real, initial=1e-9) / trained, 1.0)
    return dataclasses.replace(resolvent, least=least, theta=float(theta))


def fit_capacity(
    scales: Scales, table: Table, resolvent: Resolvent, kernel: Kernel | None, units: np.ndarray
) -> tuple[StateMap, np.ndarray]:
    """What is stored, from its changes; and by how much each step then fails to balance.

    The first modes are the constants and the others have no mean. So without evidence to the
    contrary, the capacity is uniform. ``units`` has the size of each component's fluxes.
    """
    table = table.take(np.flatnonzero(np.isfinite(table.lengths)), table.old.shape[1])
    x, t = parameters_alone(resolvent, scales.inputs, table.x)
    new = np.hstack([table.new, x])
    old = np.hstack([table.old, x])
    frame = linear_map(scales, Pairs(np.vstack([new, old]), t, np.zeros((2 * len(x), 1)), 0))
    steps = table.lengths[:, None]
    supplied = table.supplied
    rates = (frame.features(new) - frame.features(old)) / steps
    ridge = scales.ridge * (np.linalg.norm(rates) / np.sqrt(len(x)) or 1.0)
    linear = _ridge_regression(rates, supplied, ridge)[0]
    capacity = dataclasses.replace(frame, linear=linear)
    rest = supplied - rates @ linear

    def size(rates: np.ndarray) -> float:
        return float(np.linalg.norm(rates / units))

    if kernel is not None and size(rest) > _LINEAR * size(supplied):
        after = frame.points(new, t)
        before = frame.points(old, t)
        ridge *= resolvent.reference
        process = condition_inducing(kernel, after, rest * steps, _INDUCING // 3, ridge, before)
        left = rest - (process.mean(after) - process.mean(before)) / steps
        # The share of the misfit that is left if the process only follows noise.
        free = 1 - (process.posterior.norm + table.old.shape[1]) / len(x)
        if size(left) < free * size(rest) / 2:
            capacity = dataclasses.replace(capacity, process=process)
            rest = left
    return capacity, rest


def output_pairs(scales: Scales, table: Table) -> Pairs:
    """The outputs at the steps' ends."""
    t = scales.inputs.points(table.x).coordinates
    return Pairs(np.hstack([table.new, table.x]), t, table.outputs, 0)


def _slopes(resolvent: Resolvent, rows: dict[str, np.ndarray]) -> np.ndarray:
    """At each row of G's arguments, the derivative of its state by w."""
    n = resolvent.states
    graph = Graph()
    u, t, end = (given(graph, name, table.shape[1]) for name, table in rows.items())
    values = resolvent(u[None], t[None], end[None])[0, :n]
    (by_start,) = derivatives([values], (u, np.eye(n, len(u))))
    (by_end,) = derivatives([values], (end, np.eye(n)))
    found = Routine(graph, {"by_start": by_start, "by_end": by_end})(rows)
    return found["by_start"] @ np.linalg.pinv(np.eye(n) - found["by_end"])


def _readout(scales: Scales, table: Table) -> np.ndarray:
    """The weights of the state that come nearest to each input."""
    return _ridge_regression(table.new / scales.unit, table.x, scales.ridge)[0] / scales.unit


def _rest(linear: StateMap, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """What the linear part leaves, over sizes that give the state as much weight as the rest."""
    rest = pairs.values - linear(pairs.u, pairs.t)
    n = pairs.states
    sizes = np.linalg.norm(rest, axis=0)
    if n:
        sizes[:n] = np.linalg.norm(sizes[:n])
        sizes[n:] = np.linalg.norm(sizes[n:])
    else:  # an output that is linear has only noise left, which must not count as much
        sizes = np.linalg.norm(pairs.values - pairs.values.mean(0), axis=0)
    return rest / (sizes + 1e-300), sizes


def _ridge_regression(
    features: np.ndarray, values: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and W with ``W W^T`` the inverse of the features' regularised Gram matrix."""
    count, size = features.shape
    padded = np.vstack([features, ridge * np.sqrt(count) * np.eye(size)])
    left, sizes, right = np.linalg.svd(padded, full_matrices=False)
    whitener = right.T / sizes
    weights = whitener @ (left[:count].T @ values)
    # One refinement takes the ridge's bias from the directions that the data determine.
    return weights + whitener @ (left[:count].T @ (values - features @ weights)), whitener


def _stable(matrix: np.ndarray, radius: float, monotone: bool) -> np.ndarray:
    """A near matrix with no eigenvalue beyond the radius or, if ``monotone``, outside the disc
    whose diameter is from 0 to it. Only the diagonal blocks of the real Schur form change."""
    upper, basis = scipy.linalg.schur(matrix)
    centre = radius / 2 * monotone
    start = 0
    change = np.zeros_like(upper)
    while start < len(upper):
        size = 2 if start + 1 < len(upper) and upper[start + 1, start] else 1
        part = slice(start, start + size)
        start = start + size
        block = upper[part, part] - centre * np.eye(size)
        if (reach := abs(np.linalg.det(block)) ** (1 / size)) > radius - centre:
            change[part, part] = block * ((radius - centre) / reach - 1)
    return matrix + basis @ change @ basis.T
