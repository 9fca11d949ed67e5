"""Whether a circuit's errors add up along a run, and how fast. Nothing here is collective."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.signal

from dolfinx_whitneygp.circuit.bands.drift import DRIFTED, Drift
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.model.storage import Info
from dolfinx_whitneygp.training.solves.steps import Steps
from dolfinx_whitneygp.training.time.trials import Marched, quantile_factors, there_and_back

_DISTURBANCE = 1e-4  # of a run's own change: linear, and far above the solve's precision
_FORGOTTEN = 0.05  # of a disturbance's peak: with less left, held-out runs show all errors
_LASTING = 1e4  # runs of training: the memory of a circuit that forgets nothing
_GROWS = 1.5  # later errors over earlier ones, for one indicator: chance gives less


class FieldErrors(NamedTuple):
    """At the held-out steps, in units of the estimator's deviation of the field.

    Attributes:
        errors: The field's errors.
        deviations: That deviation.
        unit: How much the field varies.
    """

    errors: np.ndarray
    deviations: np.ndarray
    unit: float


def drift_of(
    steps: Steps,
    engine: Engine,
    marched: Marched,
    field: FieldErrors,
    starts: np.ndarray,
    memory: np.ndarray,
) -> Drift | None:
    """The circuit's `Drift`, or None if its errors do not add up.

    They do if a disturbance of a run's start lasts, and either swings or has let held-out errors
    grow. All of the error in a run's later half is then taken to have added up.

    Args:
        steps: The training set.
        engine: The circuit.
        marched: Its held-out steps.
        field: Their field's errors.
        starts: The history at the start of each run.
        memory: The band's running means there.
    """
    longest = int(np.argmax([steps.lengths[run].sum() for run in steps.runs]))
    run = there_and_back(steps.runs[longest])
    changes = _disturbed(engine, starts[longest], memory, steps.x[run], steps.lengths[run])
    sizes = np.linalg.norm(changes, axis=1)
    _, early, _, late = (quarter.max(initial=0) for quarter in np.array_split(sizes, 4))
    if not late > _FORGOTTEN * sizes.max():
        return None
    fading = np.log(max(early / late, 1)) / (steps.lengths[run].sum() / 2)
    lasting = 1 / max(fading, 1 / (_LASTING * steps.duration))

    order = np.argsort(marched.rows)
    errors = np.column_stack([np.abs(marched.errors), field.errors])[order]
    deviations = field.deviations[order]
    kept = np.exp(-steps.usual_step / lasting)
    # The integral of the deviation along each run, as it fades.
    added = (deviations[own] * steps.lengths[own] for own in steps.runs)
    sums = np.concatenate([scipy.signal.lfilter([1], [1, -kept], each) for each in added])
    is_late = _is_late(steps)
    ratios = errors[:, -1] / deviations
    grows = (~is_late).any() and ratios[is_late].mean() > _GROWS * ratios[~is_late].mean()
    swings = np.min(changes[len(changes) // 4 :] @ changes[-1]) < 0
    if not (grows or swings):
        return None
    factors = quantile_factors(errors[is_late] / sums[is_late, None])
    return Drift(factors, float(lasting), field.unit)


def verdict(steps: Steps, marched: Marched, field: FieldErrors) -> Info:
    """The entry "drift" of `Surrogate.info`: in words, how held-out runs go wrong, if they do."""
    if not marched.bounded.all():
        return {"drift": "Beyond the end of a held-out run, the circuit blows up"}
    worst = float(np.quantile(field.errors[_is_late(steps)[marched.rows]], 0.95)) / field.unit
    if worst > DRIFTED:
        return {"drift": f"Held-out runs go wrong by up to {worst:.0%} of the field's variation"}
    return {}


def _is_late(steps: Steps) -> np.ndarray:
    """Mask of the later half of each run. A start is like no other stretch, but its errors fade."""
    return np.concatenate([np.arange(len(run)) >= len(run) // 2 for run in steps.runs])


def _disturbed(
    engine: Engine, start: np.ndarray, memory: np.ndarray, x: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """How a run's states change if its start is moved a little towards later histories."""
    try:
        plain = engine.trial(start, memory, x, lengths).history
        later = plain[[len(x) // 7, len(x) // 2, -1]].mean(0)
        moved = engine.trial(start + _DISTURBANCE * (later - start), memory, x, lengths).history
    except ConvergenceError:
        return np.zeros((len(x), 1))
    return (moved - plain)[:, : engine.layout.states]
