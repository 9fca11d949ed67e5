"""The ways in which a posterior is not to be trusted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.stats

from dolfinx_whitneygp.errors import ExtrapolationWarning
from dolfinx_whitneygp.inference.estimate import Estimate
from dolfinx_whitneygp.inference.experiments import Experiments, Run

_FALSE_ALARM = 1e-4  # how often good measurements are said to be unexplained
_BINS = 10  # of an unknown's range, for the entropy of its samples
#: The information, in nats, below which the data say nothing: as if a tenth of the range were cut.
_LEAST_INFORMATION = 0.1
#: The share of the samples that may be outside training, or near an edge. A normal posterior has it
#: there if its peak is within about one standard deviation of the edge.
_LEANING = 0.05
_NEAR = 0.25  # of the posterior's standard deviation
_SAME_EDGE = 0.05  # of the trained range: random solves stop about so far short of its ends
_LONG_STEP = 1.5  # of training's usual one: a logger's clock is more even than that
_SHORT_STEP = 0.01  # likewise: such steps are most likely in another unit


def diagnosed(experiments: Experiments, found: Estimate) -> Iterator[Warning]:
    """The warnings that a posterior calls for, each with its remedy."""
    chains = found.chains
    if not chains.have_mixed:
        yield UserWarning(
            f"The chains have not mixed: they are {chains.length} steps long, and take "
            f"{chains.correlation_time:.0f} or more to forget their start. The posterior may have "
            "several peaks or a curved ridge; see its plot. Allow more steps, narrow the ranges, "
            "or fix an input."
        )
    count = int(found.measured.taken.sum())
    if found.misfit > scipy.stats.chi2.isf(_FALSE_ALARM, count):
        yield UserWarning(
            "No input in these ranges explains the measurements: the best fit misses them by "
            f"{np.sqrt(found.misfit / count):.3g} standard deviations, as a root mean square, "
            f"and {_worst(experiments, found)} most. Check the ranges, the known inputs, the "
            "noise, a run's start, and that fluxes are outward totals."
        )
    if found.unanswered:
        yield UserWarning(
            f"The circuit has no solution in {100 * found.unanswered:.2g}% of the ranges, and "
            "those inputs count as impossible. Keep the ranges near those of training."
        )
    yield from _of_each_unknown(experiments, found)
    if (share := found.readings.outside.mean()) > _LEANING:
        yield ExtrapolationWarning(
            f"The posterior leans on the edge of training: the model flags {share:.0%} of it. "
            + " ".join(found.readings.reasons)
        )
    if isinstance(experiments, Run):
        yield from _of_steps(experiments)


def _worst(experiments: Experiments, found: Estimate) -> str:
    """The measurement that the best fit misses most, in words."""
    measured = found.measured
    best = found.readings.values[0]
    misses = np.abs(best - measured.values) / np.hypot(measured.noise, found.std)
    row, sensor = np.unravel_index(np.nanargmax(misses), misses.shape)
    where = f"in experiment {row}"
    if isinstance(experiments, Run):
        where = f"at the time {experiments.times[row + 1]:.6g}"
    return f"{measured.names[sensor]!r} {where}"


def _of_steps(run: Run) -> Iterator[Warning]:
    """Warnings of steps whose length is unlike training's."""
    storage = run.engine.require_storage()
    usual = storage.usual_step
    longest = np.diff(run.times).max()
    if storage.has_rate and longest > _LONG_STEP * usual:
        yield UserWarning(
            f"A step is {longest:.3g} long, and training's were {usual:.3g}. No band has the error "
            "of long steps, and it can shift the posterior far. Add times in between, with gaps as "
            f"their measurements, or pass --step {usual:.6g}."
        )
    if storage.has_rate and longest < _SHORT_STEP * usual:
        yield UserWarning(
            f"No step is longer than {longest:.3g}, and training's were {usual:.3g}. Check the "
            "unit of the times."
        )


def _of_each_unknown(experiments: Experiments, found: Estimate) -> Iterator[Warning]:
    """Warnings of each unknown that the data do not determine, or that leans on an edge."""
    prior = experiments.prior
    inputs = experiments.engine.inputs
    points = found.chains.points
    beyond = inputs.excess(prior.rows(points, experiments.x[:1])[:, 0])
    measured = found.measured
    remedy = "Measure something that depends on it, or give its value."
    if np.any(found.added[measured.taken] > measured.noise[measured.taken]):
        remedy += " The model's band outweighs the noise, so a better model may tell more."
    for index, (name, column) in enumerate(zip(prior.names, prior.columns)):
        own = points[:, index]
        counts, _ = np.histogram(own, _BINS, (0, 1))
        if np.log(_BINS) - scipy.stats.entropy(counts) < _LEAST_INFORMATION:
            yield UserWarning(
                f"The data say nothing of {name!r}: its posterior is its range. {remedy}"
            )
            continue
        ends = prior.low[index], prior.high[index]
        trained = inputs.low[column], inputs.high[column]
        of_training = ExtrapolationWarning(
            f"The posterior of {name!r} leans on the edge of training, which had {trained[0]:.6g} "
            f"to {trained[1]:.6g}. The true value may lie beyond. Add solves there."
        )
        # The range of an angle that covers its period has no edge.
        wraps = 0 < inputs.periods[column] <= (ends[1] - ends[0]) * (1 + _SAME_EDGE)
        if np.mean(beyond[:, column] > 0) > _LEANING:
            yield of_training
        elif not wraps:
            for side in (0, 1):
                if np.mean(np.abs(own - side) < _NEAR * own.std()) <= _LEANING:
                    continue
                if abs(ends[side] - trained[side]) <= _SAME_EDGE * (trained[1] - trained[0]):
                    yield of_training
                else:
                    yield UserWarning(
                        f"The posterior of {name!r} leans on the edge of its range, "
                        f"{ends[side]:.6g}. If the true value may lie beyond, widen that."
                    )
