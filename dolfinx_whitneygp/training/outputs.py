"""Regress the outputs that no form gives: each is a Gaussian process of the inputs."""

from __future__ import annotations

import dataclasses

import numpy as np

from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.readouts import Output
from dolfinx_whitneygp.gp.points import constant_trend
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes import regress
from dolfinx_whitneygp.training.processes.calibrate import calibrate
from dolfinx_whitneygp.training.solves.samples import Samples
from dolfinx_whitneygp.training.validation import Best

_WIDE = 10.0  # ratio of the largest value to the smallest, above which logarithms are tried
_ROUND_OFF = 1e-10  # of an output: the least standard deviation that its band has
_LARGEST_LOG = 50  # of an error in a logarithm, so that its exponential stays finite


def with_outputs(run: Run, samples: Samples, model: Trained) -> Trained:
    """The model with a regression of each output that its circuit lacks. Collective."""
    engine = model.circuit.engine
    info = model.results.info
    names = [name for name in samples.outputs if name not in engine.layout.outputs]
    fits = [_fit_output(run, samples, name) for name in names]
    errors = info.pop("held_out_output_error", {}) | {output.name: error for output, error in fits}
    if errors:
        info["held_out_output_error"] = errors
    equations = dataclasses.replace(engine.equations, outputs=[output for output, _ in fits])
    return model._replace(circuit=Circuit(equations, engine.errors))


def _fit_output(run: Run, samples: Samples, name: str) -> tuple[Output, float]:
    """The output, and its mean held-out error over its mean size. Collective."""
    run.stage(f"output {name}")
    values = samples.outputs[name][:, None]
    sizes = np.abs(values)
    output, errors = _fit(run, samples, name, 0.0)
    has_one_sign = abs(np.sign(values).mean()) == 1
    if has_one_sign and sizes.max() > _WIDE * sizes.min():
        best = Best((output, errors), _relative(errors / sizes))
        output, errors = _fit(run, samples, name, float(np.sign(values[0, 0])))
        best.offer((output, errors), _relative(errors / sizes), margin=1.0)
        output, errors = best.choice
    return output, _relative(errors, sizes)


def _relative(errors: np.ndarray, sizes: np.ndarray | None = None) -> float:
    """``mean |errors| / mean sizes`` over the solves that have a held-out answer; 1 if none has."""
    answered = ~np.isnan(errors)
    if not answered.any():
        return 1.0
    size = 1.0 if sizes is None else sizes[answered].mean() or 1.0
    return float(np.abs(errors[answered]).mean() / size)


def _fit(run: Run, samples: Samples, name: str, sign: float) -> tuple[Output, np.ndarray]:
    """The regression of the values or, given a sign, of ``log(sign * values)``. Collective.

    It comes with the held-out errors of the values, ``(solves, 1)``. Those are NaN for a solve
    whose trend the other solves do not determine.
    """
    values = samples.outputs[name][:, None]
    points = constant_trend(samples.points) if sign else samples.points
    targets = np.log(sign * values) if sign else values
    stage = f"log output {name}" if sign else f"output {name}"
    structures = ["nonlinear"] if sign else regress.STRUCTURES
    kernel = regress.search(run, stage, samples.inputs, points, targets, structures)

    errors, deviations, untuned = regress.validate(
        run, samples.folds, kernel, points, targets, regress.RETUNE
    )
    calibration = calibrate(
        samples.inputs, points.coordinates, [kernel], errors, deviations, untuned
    )
    size = float(np.sqrt(np.mean(values**2)))
    calibration.round_off = _ROUND_OFF * (1.0 if sign else size)
    regression = regress.regress(run.solver, kernel, points, targets)
    if sign:
        errors = values * np.expm1(np.minimum(errors, _LARGEST_LOG))
    return run.comm.bcast(Output(name, regression, sign, calibration, size)), errors
