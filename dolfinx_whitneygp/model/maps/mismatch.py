"""By how much a mesh that is not quite the shape of its parameters may change the answers.

The circuit knows a shape by its parameters alone. Where the mesh's outline is that of other
parameters, the circuit tells the effect. What no parameters explain counts at a fixed rate.
"""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.bands.extrapolation import MISSHAPEN
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.coarse.shapes import Outline
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.gp.points import constant_trend

_SCATTER = 2.0  # standard deviations of the outline's regression that any mesh may be off by
_EFFECT = 0.75  # standard deviation, in effects: a 95% band has room for half as much again
#: Standard deviation of a flux for each share of a measure, or of the box, that is not explained.
#: A conductance is a ratio of two lengths, and a centroid moves by half as much as an edge.
_RATE = 2.0
_FOREIGN = 0.1  # standard deviation for each tolerance by which a mesh is off, from one on
_GROWTH = 16.0  # of an outline's tolerance, for each range's width outside
_REFINEMENT = 1.3  # ratio of cells' widths to those in training, from which a mesh is flagged
_SHIFT = 0.25  # of a range's width: the size of a shift of parameters that needs no evidence
_UNEXPLAINED = 0.05  # of the largest gap: the noise that a fit of that shift allows in every entry
_PROBE = 1e-3  # of a range's width: the step of a finite difference


def misshapen(engine: Engine, expected: Outline, x: np.ndarray, measured: np.ndarray) -> float:
    """The standard deviation, as a share of the fluxes, for one row and its mesh's `outline`."""
    inputs = engine.inputs
    regression = expected.regression
    point = constant_trend(inputs.points(x))
    mean = regression.mean(point)[0]
    gaps = measured / expected.scales - mean
    variance = regression.variance(point) + regression.noise(point)
    scatter = _SCATTER * np.sqrt(variance * np.abs(regression.posterior.amplitude.diagonal()))
    beyond = np.max(1 - scatter / (np.abs(gaps) + 1e-300), initial=0)

    outside = inputs.excess(x)[0, : len(inputs.parameters)].sum()
    off = np.max(np.abs(gaps) / expected.tolerance) / (1 + _GROWTH * outside)
    foreign = _FOREIGN * off * np.clip(2 * off - 1, 0, 1)
    if not beyond:
        return float(foreign)

    steps = _probes(engine, x)
    slopes = (regression.mean(constant_trend(inputs.points(x + steps))) - mean) / _PROBE
    # A parameter that has no part in the shape must not be made to explain it.
    noise = np.hypot(scatter, _UNEXPLAINED * np.abs(gaps).max())
    weighted = slopes / noise
    normal = weighted @ weighted.T + np.eye(len(steps)) / _SHIFT**2
    shift = np.linalg.solve(normal, weighted @ (gaps / noise))
    rest = np.max(np.abs(gaps - shift @ slopes) - scatter, initial=0)
    effect = _change(engine, x, shift @ steps) / _PROBE
    return float(max(np.hypot(_EFFECT * beyond * effect, _RATE * rest), foreign))


def refined(expected: Outline, size: float) -> float:
    """The standard deviation, as a share of the fluxes, for a `cell_size` unlike training's.

    A flux at a singularity grows with refinement.
    """
    least, greatest = expected.cell_sizes
    ratios = np.log(max(least / size, size / greatest, 1)) / np.log(_REFINEMENT)
    return float(MISSHAPEN * ratios * min(ratios, 1))


def _probes(engine: Engine, x: np.ndarray) -> np.ndarray:
    """A small change of the row for each parameter that varied, on its own scale."""
    inputs = engine.inputs
    columns = inputs.varying[inputs.varying < len(inputs.parameters)]
    widths = inputs.high - inputs.low
    positive = inputs.positive
    widths[positive] = x[0, positive] * np.log(inputs.high[positive] / inputs.low[positive])
    return _PROBE * np.diag(widths)[columns]


def _change(engine: Engine, x: np.ndarray, step: np.ndarray) -> float:
    """What a step of the inputs does to the flux or output that it changes most, as a share."""
    ports = engine.layout.ports.stop
    try:
        before, after = engine.predict(Query(np.vstack([x, x + step]))).band.values
    except ConvergenceError:
        return _PROBE
    fluxes, outputs = np.split(np.abs(before), [ports])
    outputs = np.maximum(outputs, [output.size for output in engine.equations.outputs])
    sizes = np.append(np.full(ports, fluxes.max()), outputs)
    return float(np.max(np.abs(after - before) / (sizes + 1e-300)))
