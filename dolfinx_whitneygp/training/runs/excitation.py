"""Whether runs from data alone show enough of the law, and what to add if they do not."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.training.solves.steps import Steps
from dolfinx_whitneygp.training.validation import subsample

#: The running means of a `MapError` amid a run like those of training.
USUAL_MEMORY = np.array([1.0, 0.0])
_RUNS = 4  # that probe the circuit
_JUMPS = 8  # levels that each jumps between
_LONGEST = 40  # steps that a level is held for, at most
_UNKNOWN = 1 / 3  # share of the jumps: rich runs leave a few percent unknown, one waveform most


def lacking(engine: Engine, steps: Steps, starts: np.ndarray) -> str:
    """In words, what the runs lack; empty if nothing. ``starts`` has each step's old state.

    The circuit is probed with jumps between inputs that the runs had. Where it then is in states
    that it does not know, so would a user's query be.
    """
    inputs = engine.inputs
    if not len(inputs.varying):
        if len(steps.runs) > 1:  # they differ in their starts, which is then what is asked
            return ""
        return "No input varies in the run. Add runs in which the inputs jump between levels"
    rng = np.random.default_rng(0)
    lost = list[float]()
    changing = ~steps.held_inputs
    changing[len(inputs.parameters) :] = True
    for index in np.resize(subsample(len(steps.runs), _RUNS), _RUNS):
        first = steps.runs[index][0]
        targets, others = rng.choice(steps.x, (2, _JUMPS))
        if not inputs.ties:  # a square wave has only two levels of its range
            targets = targets + rng.random((_JUMPS, 1)) * (others - targets)
        holds = rng.integers(1, _LONGEST, _JUMPS)
        x = np.repeat(np.where(changing, targets, steps.x[first]), holds, axis=0)
        try:
            run = engine.trial(starts[first], USUAL_MEMORY, x, np.full(len(x), steps.usual_step))
            lost.append(np.logical_or.reduceat(run.lost, np.cumsum(holds) - holds).mean())
        except ConvergenceError:
            lost.append(1.0)
    if np.mean(lost) < _UNKNOWN:
        return ""
    names = [inputs.names[i] for i in inputs.varying if changing[i]]
    return (
        f"Of jumps within the same ranges, {np.mean(lost):.0%} lead to states that the runs never "
        f"showed with those inputs. Add runs in which {names} jump to random levels, held for "
        f"times from one step to about {3 * engine.errors.memory:.2g}"
    )
