"""Regress the outputs that no form gives."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.readouts import Output, predictive_deviation
from dolfinx_whitneygp.gp.points import constant_trend
from dolfinx_whitneygp.parallel import shared_map
from dolfinx_whitneygp.training import regress
from dolfinx_whitneygp.training.calibrate import calibrate
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.samples import Samples

_WIDE = 10.0  # ratio of the largest value to the smallest, above which logarithms are tried
_ROUND_OFF = 1e-10


def fit_output(run: Run, samples: Samples, name: str) -> tuple[Output, float]:
    """The output, and its mean held-out error over its mean size. Collective."""
    run.stage(f"output {name}")
    values = samples.outputs[name][:, None]
    sizes = np.abs(values)
    tries = [0.0]
    if abs(np.sign(values).mean()) == 1 and sizes.max() > _WIDE * sizes.min():
        tries.append(float(np.sign(values[0, 0])))
    fits = [_fit(run, samples, name, sign) for sign in tries]
    scale = sizes if len(fits) > 1 else 1.0
    output, errors = min(fits, key=lambda fit: np.mean(np.abs(fit[1]) / scale))
    return output, float(np.abs(errors).mean() / (sizes.mean() or 1.0))


def _fit(run: Run, samples: Samples, name: str, sign: float) -> tuple[Output, np.ndarray]:
    values = samples.outputs[name][:, None]
    points = constant_trend(samples.points) if sign else samples.points
    targets = np.log(sign * values) if sign else values
    stage = f"{'log ' * bool(sign)}output {name}"
    structures = ["nonlinear"] if sign else regress.STRUCTURES
    kernel = regress.search(run, stage, samples.inputs, points, targets, structures)

    def held_out(fold: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        data = (points.take(fold[0]), targets[fold[0]])
        at = points.take(fold[1])
        tuned = regress.likelihood(kernel, *data).minimise(regress.RETUNE)
        own, untuned = (regress.regress(run.solver, k, *data) for k in (tuned, kernel))
        deviations = (predictive_deviation(model, at) for model in (own, untuned))
        table = np.hstack([own.mean(at) - targets[fold[1]], *deviations])
        table[~regress.estimable(data[0].features, at.features)] = np.nan
        return table

    table = np.empty((len(values), 3))
    for (_, held), part in zip(samples.folds, shared_map(run.comm, held_out, samples.folds)):
        table[held] = part
    errors, deviations, untuned = np.hsplit(table, 3)
    calibration = calibrate(
        samples.inputs, points.coordinates, [kernel], errors, deviations, untuned
    )
    size = float(np.sqrt(np.mean(values**2)))
    calibration.round_off = _ROUND_OFF * (1.0 if sign else size)
    regression = regress.regress(run.solver, kernel, points, targets)
    errors = np.nan_to_num(values * np.expm1(np.minimum(errors, 50)) if sign else errors)
    return run.comm.bcast(Output(name, regression, sign, calibration, size)), errors
