"""A run of a circuit in time."""

from __future__ import annotations

import numbers
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.answers.answer import Answer, Value
from dolfinx_whitneygp.circuit.bands.model import Carried
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.inputs.queries import Entry, Named, read_query
from dolfinx_whitneygp.circuit.solve.sensitivity import run_jacobian


class Start(NamedTuple):
    """Where a run starts.

    Attributes:
        carried: The circuit's history, and what its bands remember.
        stored: How much of each component it holds.
        reasons: The ways in which the run so far has been outside training.
        rest: If it is a steady state, the row of its inputs.
    """

    carried: Carried
    stored: np.ndarray
    reasons: tuple[str, ...] = ()
    rest: np.ndarray | None = None


def read_times(times: ArrayLike) -> np.ndarray:
    """The times of a run as doubles. Raises ValueError unless they are finite and increase."""
    times = np.asarray(times)
    is_series = times.dtype.kind in "fiu" and times.ndim == 1 and len(times) >= 2
    if not (is_series and np.isfinite(times).all()):
        raise ValueError(
            "times must be two or more finite numbers: the start, then each step's end."
        )
    if len(back := np.flatnonzero(np.diff(times.astype(float)) <= 0)):
        earlier, later = times[back[0] : back[0] + 2].tolist()
        fix = "Sort them, and drop repeats."
        if later > earlier:
            fix = "A double cannot tell them apart: subtract the start."
        raise ValueError(
            f"times must increase, but times[{back[0] + 1}] = {later} follows {earlier}. {fix}"
        )
    return times.astype(float)


def at_times(count: int, name: str, table: np.ndarray, most_axes: int = 1) -> np.ndarray:
    """A number as it is, or an input with a row for each of ``count`` times.

    If the table has a row for each step, the start takes the first.
    """
    if table.ndim > most_axes or table.shape[:1] not in ((), (count,), (count - 1,)):
        raise ValueError(
            f"{name!r} has the shape {table.shape}. Give one value, or an array whose length is "
            f"that of times ({count}) or of its steps ({count - 1})."
        )
    return np.concatenate([table[:1], table]) if table.shape[:1] == (count - 1,) else table


def read_run(
    engine: Engine, times: ArrayLike, parameters: Named, boundary: Named, source: Entry | None
) -> tuple[np.ndarray, np.ndarray]:
    """The checked times, and a row of inputs for each of them."""
    engine.require_storage()
    times = read_times(times)
    query, _ = read_query(
        engine.inputs, parameters, boundary, source, partial(at_times, len(times))
    )
    return times, np.broadcast_to(query.x, (len(times), query.x.shape[1])).copy()


def is_steady(initial: object) -> bool:
    """Whether an ``initial`` asks for the steady state."""
    return isinstance(initial, str) and initial == "steady"


def read_level(initial: object, count: int) -> np.ndarray:
    """Each of ``count`` components of a uniform start, from an ``initial`` of no other kind."""
    shapes = [(), (count,)] if count > 1 else [()]
    is_array = isinstance(initial, list | tuple | np.ndarray) and np.shape(initial) in shapes
    if not (is_array or isinstance(initial, numbers.Real)):
        each = f" or {count} of them" * (count > 1)
        raise TypeError(
            f'initial must be a number{each}, "steady" or an earlier result, not '
            f"{type(initial).__name__}. A Surrogate also takes a field."
        )
    level = np.broadcast_to(np.asarray(initial, float), count)
    if not np.isfinite(level).all():
        raise ValueError(f"initial={initial} must be finite.")
    return level


def read_start(engine: Engine, initial: object, x: np.ndarray) -> Start:
    """The start from a number, ``"steady"`` or an earlier `Simulation`.

    ``x`` has the inputs at the first time, as one row.
    """
    engine.require_storage()
    if isinstance(initial, Simulation):
        other = initial.engine.layout
        own = engine.layout
        if other.states != own.states or not np.array_equal(other.sizes, own.sizes):
            raise ValueError("initial is the result of another model. Give a number or a field.")
        return initial.end
    if is_steady(initial):
        starts, reasons = engine.steady_starts(x)
        return start_at(engine, starts.row(0), x)._replace(reasons=tuple(reasons), rest=x)
    level = read_level(initial, engine.layout.components)
    if level.any():
        engine.require_start_from_field()
    return start_at(engine, engine.uniform_start(level), x)


def start_at(engine: Engine, carried: Carried, x: np.ndarray) -> Start:
    """The start from a history, with the amount that it holds at the row of inputs ``x``."""
    return Start(carried, engine.amount(carried.history, x))


class Simulation(Answer):
    """The fluxes and outputs along a run in time, as ``simulate`` returns them.

    Each array has an entry for each step, that is for each of ``times[1:]``. In a system, the
    fluxes, ``source`` and ``stored`` have one more axis, the last, for the components.
    ``interval`` gives the band of a flux or an output. To go on from the end of this run, pass it
    as the ``initial`` of the next.

    Attributes:
        times: The time at the end of each step.
        flux: The outward total of each port, by name, as a mean over the step.
        outputs: The value of each output at the step's end, by name.
        std: The calibrated standard deviation of each flux and output, by name.
        source: The integral of the sources and reactions, as a mean over the step.
        stored: How much the domain holds at the step's end, counted from the field zero. In a step
            it changes by the step's length times the source less the fluxes, to round-off.
        outside: Whether the run has left what was trained, at this step or before.
        warnings: The reasons for that, as a list of sentences. It is empty if there are none.
    """

    def __init__(self, engine: Engine, times: np.ndarray, x: np.ndarray, start: Start) -> None:
        """``x`` has a row of inputs for each step."""
        lengths = np.diff(times)
        self.steps = engine.run(start.carried, x, lengths)
        super().__init__(engine, self.steps.answers, lengths.shape)
        self.warnings = list(dict.fromkeys([*start.reasons, *self.warnings]))
        stored = start.stored + np.cumsum(self._gains(lengths), axis=0)
        self.times = times[1:]
        self.source = self._by_component(self._table("source"))
        self.stored = self._by_component(stored)
        last = self.steps.carried.row(-1)
        self.end = Start(last, stored[-1], tuple(self.warnings))
        self._rest = start.rest

    def __repr__(self) -> str:
        return f"<Simulation of {list(self.std)} over {len(self.times)} steps; {self.warnings}>"

    @cached_property
    def jacobian(self) -> dict[str, dict[str, Value]]:
        """The derivatives at each step, as ``jacobian[port or output][name]``.

        ``name`` is a parameter, a port's entry or ``"source"``, which is changed along the whole
        run. For an input that is a series, it is the derivative by one amount that is added to each
        entry. A steady start moves with the inputs, and any other start stays as it is. The
        derivatives have no band.
        """
        return self._by_input(run_jacobian(self.engine.solver, self.answers.solved, self._rest))
