"""Runs in time: what a dataset keeps of them, and the object that users add steps through."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dolfinx
import numpy as np

from dolfinx_whitneygp.errors import MAX_RUNS, MAX_STEPS
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.compressed import Compressed
from dolfinx_whitneygp.fine.conditions import SOURCE
from dolfinx_whitneygp.fine.fields import FieldLike, Flux, Solution
from dolfinx_whitneygp.fine.physics.binding import Binding
from dolfinx_whitneygp.fine.physics.declared.declaration import is_varying
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.scheme import Previous, RunStart
from dolfinx_whitneygp.fine.residual import check_step
from dolfinx_whitneygp.fine.sample import Added, Sample
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective, total

_SAME_SHAPE = 1e-6  # the mean gap between two sources of mean 1 that have one shape


@dataclass
class RunData:
    """One run. Every list but the first two has an entry for each step.

    Attributes:
        times: The start, and the end of each step.
        states: The index of the field at each of those in `Runs.fields`.
        x: The rows of inputs.
        totals: The ports' outward totals, as means over the step.
        sources: The integral of the sources and reactions, likewise.
        outputs: The outputs, in the dataset's order.
        snapshots: As in `Sample`.
        histories: The index in `Runs.histories` of what each starts from, or -1.
    """

    times: list[float]
    states: list[int] = field(default_factory=list)
    x: list[np.ndarray] = field(default_factory=list)
    totals: list[np.ndarray] = field(default_factory=list)
    sources: list[np.ndarray] = field(default_factory=list)
    outputs: list[list[float]] = field(default_factory=list)
    snapshots: list[int] = field(default_factory=list)
    histories: list[int] = field(default_factory=list)


class StepData(NamedTuple):
    """One step's entries of `RunData`, with its field and the history that it starts from."""

    time: float
    values: np.ndarray
    x: np.ndarray
    totals: np.ndarray
    source: np.ndarray
    outputs: list[float]
    snapshot: int
    history: np.ndarray


class Runs:
    """A dataset's runs. All calls are collective.

    Attributes:
        runs: Those that have a step.
        fields: Their fields: degrees of freedom with physics or of a system, and else cell values.
        histories: What each step starts from, if that is more than the last field.
        steps: The number of their steps.
        source_shape: The shape of the source, with mean 1, once a step has had a source.
    """

    def __init__(self, space: FineSpace) -> None:
        self._space = space
        self.steps = 0
        self.runs: list[RunData] = []
        self.fields: Compressed | None = None
        self.histories: Compressed | None = None
        self.source_shape: np.ndarray | None = None

    def store(self, form: FineForm | None) -> Compressed:
        """`fields`, made on first use."""
        if self.fields is None:
            self.fields = _store_of(form.unknown) if form else _store_on_cells(self._space)
        return self.fields

    def begin(self, run: RunData, start: np.ndarray, form: FineForm | None) -> RunData:
        """Take a run that has only its first time, with its first field."""
        run.states.append(self.store(form).append(start))
        self.runs.append(run)
        return run

    def extend(self, run: RunData, step: StepData, form: FineForm | None) -> None:
        """Add a step to one of the runs."""
        run.states.append(self.store(form).append(step.values))
        run.times.append(step.time)
        run.x.append(step.x)
        run.totals.append(step.totals)
        run.sources.append(step.source)
        run.outputs.append(step.outputs)
        run.snapshots.append(step.snapshot)
        run.histories.append(self._remember(form, step.history))
        self.steps += 1

    def _remember(self, form: FineForm | None, history: np.ndarray) -> int:
        """Put a step's history in `histories` if it is needed, and give its index or -1."""
        if form is None or form.scheme is None or form.scheme.is_last_state:
            return -1
        self.histories = self.histories or _store_of(form.scheme.dofs)
        return self.histories.append(history)

    def check_source(self, sample: Sample) -> None:
        """Raise ValueError unless a step's inputs vary in space as those before it did."""
        space = self._space
        profiles = sample.conditions.profiles
        mean = sample.conditions.numbers[-1]
        if profiles.keys() - {SOURCE}:
            raise TypeError("In a run, each entry in boundary is one number. Split the port.")
        if not (mean or profiles):
            return
        shape = 1 + profiles.get(SOURCE, 0 * space.volumes) / (mean or 1.0)
        if not (mean and self.takes_source(shape)):
            raise ValueError(
                "In runs the source keeps one shape, whose mean is not zero, and only its size "
                "changes. For several heaters, give their mean density as source and each one's "
                "power as a parameter, or use physics."
            )

    def takes_source(self, shape: np.ndarray) -> bool:
        """Whether a source has the runs' shape. The first one sets that."""
        space = self._space
        if self.source_shape is None:
            self.source_shape = shape
        gap = total(space.comm, np.abs(shape - self.source_shape) @ space.volumes)
        return bool(gap <= _SAME_SHAPE * space.complex.volume)

    def describe(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """Their branch of a file's tree, the modes of their fields, and those of the histories."""
        none = np.zeros((0, 0))
        if self.fields is None:
            return None, none, none
        tree, modes = self.fields.describe()
        histories, of_histories = self.histories.describe() if self.histories else (None, none)
        runs = [{name: np.array(values) for name, values in vars(run).items()} for run in self.runs]
        return tree | {"runs": runs, "histories": histories}, modes, of_histories

    def restore(
        self, tree: Any, modes: np.ndarray, of_histories: np.ndarray, form: FineForm | None
    ) -> None:
        """From `describe`. Not collective."""
        self.store(form).restore(tree, modes)
        if form and form.scheme and not form.scheme.is_last_state:
            self.histories = _store_of(form.scheme.dofs)
            self.histories.restore(tree["histories"], of_histories)
        for run in tree["runs"]:
            for name in ("snapshots", "histories"):  # from versions 4 and 5
                run.setdefault(name, np.full(len(run["x"]), -1))
            lengths = {len(values) + (k not in ("times", "states")) for k, values in run.items()}
            is_lacking = run["histories"].max() >= len(self.histories or ())
            if len(lengths) > 1 or is_lacking or run["states"].max() >= len(tree["coefficients"]):
                raise ValueError("the arrays of a run do not fit together")
            self.runs.append(RunData(**{name: list(values) for name, values in run.items()}))
            self.steps += len(run["x"])


def _store_of(unknown: Unknown) -> Compressed:
    parts = [field.dofs for field in unknown.fields]
    return Compressed(unknown.comm, parts, 1.0 * unknown.owned, unknown.update_part)


def _store_on_cells(space: FineSpace) -> Compressed:
    return Compressed(space.comm, [space.volumes > 0], space.volumes / space.complex.volume)


class Trajectory:
    """One run in time, from `Dataset.trajectory`. Its calls are collective.

    Each step goes into the dataset as it is added, and ``len(run)`` is the number of steps so far.
    After an error the run is as it was, and can go on.
    """

    def __init__(
        self,
        space: FineSpace,
        runs: Runs,
        time: float,
        starts: list[RunStart],
        parameters: Mapping[str, float] | None,
        calls: tuple[Callable[..., Sample], Callable[..., Sample], Callable[..., FineForm | None]],
        binding: Binding | None,
    ) -> None:
        if len(runs.runs) >= MAX_RUNS:
            raise ValueError(f"A dataset holds at most {MAX_RUNS:,} runs. Start another.")
        self._space = space
        self._runs = runs
        # What the next step may start from; the first step shows which it was. A field without
        # an axis is the value of a uniform one.
        self._last = starts
        self._binding = binding
        self._read, self._record, self._admit = calls
        self._data = RunData([self._time(time)])
        with collective(space.comm):  # Constants may change before the next step
            self._parameters = {
                k: v if is_varying(v) else np.array(getattr(v, "value", v))
                for k, v in (parameters or {}).items()
            }

    def __len__(self) -> int:
        return len(self._data.x)

    def record(self, t: float, *, outputs: Mapping[str, float] | None = None) -> None:
        """Add the step to the time ``t`` that the physics' unknown and inputs now hold.

        It makes no difference whether the history has been updated yet.

        Args:
            t: The time at the end of the step.
            outputs: Numbers of your own to predict, besides the outputs that the physics declares.

        Raises:
            ValueError: If the dataset has no physics, or the time does not increase. Also if the
                unknown does not solve the form from the last step's history, or the Functions of
                that history did not take their declared next values.
        """
        t = self._next(t)
        step = t - self._data.times[-1]
        starts = self._last
        if self._binding is not None and not len(self):
            starts = starts + self._binding.late_start(starts[-1])
        recorded = []
        for start in starts:
            try:
                recorded.append((start, self._record(outputs, start.for_step(step))))
            except ValueError:
                if start is starts[-1] and not recorded:
                    raise
        # In a short step, a wrong start may leave a residual that passes for the solver's.
        nearest = self._nearest([start for start, _ in recorded], recorded[0][1], step)
        self._append(t, *recorded[nearest])

    def add(
        self,
        t: float,
        u: Solution,
        flux: Flux | None = None,
        *,
        parameters: Mapping[str, float] | None = None,
        boundary: Mapping[str, FieldLike] | None = None,
        source: FieldLike | None = None,
        outputs: Mapping[str, float] | None = None,
        cell_order: str = "local",
    ) -> None:
        """Add a copy of the step that ends at the time ``t``.

        With physics, the form's history moves on as it is declared to.

        Args:
            t: The time at the end of the step.
            u: The field at that time, as in `Dataset.add`.
            flux: The mean flux over the step, as in `Dataset.add`. With physics it may be left
                out, and is then the form's own.
            parameters: The values of parameters in this step. They override those that the run
                was started with.
            boundary: The entry of each port, which in a run cannot vary along the port.
            source: The source density, as in `Dataset.add`. In all runs it keeps one shape, whose
                mean is not zero, and only its size changes.
            outputs: Numbers of your own to predict, besides the outputs that the physics declares.
            cell_order: The order of arrays, as in `Dataset.add`.

        Raises:
            ValueError: If the time does not increase, the source changes its shape, or an
                argument is one that `Dataset.add` refuses.
            TypeError: If an entry varies along its port, or ``flux`` is missing without physics.
        """
        t = self._next(t)
        step = t - self._data.times[-1]
        given = self._parameters | dict(parameters or {})
        added = Added(u, flux, given, boundary, source, outputs, cell_order)
        start = self._last[-1]
        sample = self._read(added, start.for_step(step))
        # Even a truer model's step comes nearest to solving the form from its own start.
        if (nearest := self._nearest(self._last[::-1], sample, step)) > 0:
            start = self._last[::-1][nearest]
            sample = self._read(added, start.for_step(step))
        check_step(self._space, dict(zip(self._space.ports, sample.totals.tolist())), step)
        self._append(t, start, sample)

    def _time(self, t: float | dolfinx.fem.Constant) -> float:
        with collective(self._space.comm):
            t = fields.number("The time", t)
        return float(fields.same_everywhere(self._space, "times", np.array([t]))[0])

    def _next(self, t: float | dolfinx.fem.Constant) -> float:
        if (t := self._time(t)) <= (last := self._data.times[-1]):
            raise ValueError(
                f"Times must increase, but t={t!r} follows {float(last)!r}. Give the end of each "
                "step; for another run, call data.trajectory again."
            )
        if self._runs.steps >= MAX_STEPS:
            raise ValueError(f"A dataset holds at most {MAX_STEPS:,} steps. Start another.")
        return t

    def _nearest(self, starts: list[RunStart], sample: Sample, step: float) -> int:
        """Which of some starts leaves a step the least residual. In doubt it is the first."""
        bare = dataclasses.replace(sample, fields=[])  # the step may still be refused
        if len(starts) == 1 or (form := self._admit(bare)) is None or not form.terms:
            return 0
        x = sample.conditions.numbers
        return int(np.argmin([form.misfit(sample.values, x, s.for_step(step)) for s in starts]))

    def _append(self, t: float, start: RunStart, sample: Sample) -> None:
        data = self._data
        runs = self._runs
        values = sample.u if sample.values is None else sample.values
        if total(self._space.comm, start.field.shape not in ((), values.shape)):
            raise ValueError(
                "This step's u has other components than the run's start. Start the run with a "
                "field like it, or with one number."
            )
        runs.check_source(sample)
        form = self._admit(sample)
        if not data.states:
            ones = np.ones(len(values)) if form is None else form.balance.ones.sum(0)
            runs.begin(data, start.field * (1.0 if start.field.ndim else ones), form)
        x = sample.conditions.numbers
        source = sample.source + x[-1] * self._space.complex.volume
        outputs = list(sample.outputs.values())
        step = StepData(
            t, values, x, sample.totals, source, outputs, sample.snapshot, start.history
        )
        runs.extend(data, step, form)
        after = sample.after or Previous(values, 0.0)
        self._last = [RunStart(values, after.values, after.slack)]
