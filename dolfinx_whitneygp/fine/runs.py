"""Runs in time: what a dataset keeps of them, and the object that users add steps through."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from dolfinx_whitneygp.errors import MAX_STEPS
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.compressed import Compressed
from dolfinx_whitneygp.fine.conditions import SOURCE
from dolfinx_whitneygp.fine.fields import FieldLike, Flux, Solution
from dolfinx_whitneygp.fine.physics.declaration import is_varying
from dolfinx_whitneygp.fine.physics.form import FineForm, Previous
from dolfinx_whitneygp.fine.residual import check_step
from dolfinx_whitneygp.fine.sample import Added, Sample
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective, total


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
    """

    times: list[float]
    states: list[int] = field(default_factory=list)
    x: list[np.ndarray] = field(default_factory=list)
    totals: list[np.ndarray] = field(default_factory=list)
    sources: list[np.ndarray] = field(default_factory=list)
    outputs: list[list[float]] = field(default_factory=list)
    snapshots: list[int] = field(default_factory=list)


class Runs:
    """A dataset's runs. All calls are collective.

    Attributes:
        runs: Those that have a step.
        fields: Their fields: degrees of freedom with physics or of a system, and else cell values.
        steps: The number of their steps.
        source_shape: The shape of the source, with mean 1, once a step has had a source.
    """

    def __init__(self, space: FineSpace) -> None:
        self._space = space
        self.steps = 0
        self.runs: list[RunData] = []
        self.fields: Compressed | None = None
        self.source_shape: np.ndarray | None = None

    def store(self, form: FineForm | None) -> Compressed:
        """`fields`, made on first use."""
        if self.fields is None:
            parts = [self._space.volumes > 0]
            weights = self._space.volumes / self._space.complex.volume
            if form is not None:
                parts = [f.dofs for f in form.unknown.fields]
                weights = 1.0 * form.unknown.owned
            self.fields = Compressed(self._space.comm, parts, weights)
        return self.fields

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
        known = shape if self.source_shape is None else self.source_shape
        if (
            not mean
            or total(space.comm, np.abs(shape - known) @ space.volumes)
            > 1e-6 * space.complex.volume
        ):
            raise ValueError(
                "In runs the source keeps one shape, whose mean is not zero, and only its size "
                "changes. For several heaters, give their mean density as source and each one's "
                "power as a parameter, or use physics."
            )
        self.source_shape = known

    def describe(self) -> tuple[Any, np.ndarray]:
        """Their branch of a file's tree, and their fields' modes."""
        if self.fields is None:
            return None, np.zeros((0, 0))
        coefficients, modes = self.fields.factors()
        runs = [{name: np.array(values) for name, values in vars(run).items()} for run in self.runs]
        return {"runs": runs, "coefficients": coefficients, "counts": self.fields.counts}, modes

    def restore(self, tree: Any, modes: np.ndarray, form: FineForm | None) -> None:
        """From `describe`. Not collective."""
        self.store(form).restore(tree["coefficients"], modes, tree["counts"])
        for run in tree["runs"]:
            run.setdefault("snapshots", np.full(len(run["x"]), -1))  # before version 4
            lengths = {len(values) + (k not in ("times", "states")) for k, values in run.items()}
            if len(lengths) > 1 or run["states"].max() >= len(tree["coefficients"]):
                raise ValueError("the arrays of a run do not fit together")
            self.runs.append(RunData(**{name: list(values) for name, values in run.items()}))
            self.steps += len(run["x"])


class Trajectory:
    """One run, from `Dataset.trajectory`. Its calls are collective.

    After an error the run is as it was, and can go on.
    """

    def __init__(
        self,
        space: FineSpace,
        runs: Runs,
        time: float,
        starts: list[np.ndarray],
        parameters: Mapping[str, float] | None,
        calls: tuple[Callable[..., Sample], Callable[..., Sample], Callable[..., FineForm | None]],
    ) -> None:
        """``starts`` are what the first field may be: the first step shows which it was.

        One without an axis is the value of a uniform field.
        """
        self._space = space
        self._runs = runs
        self._last = starts
        self._read, self._record, self._admit = calls
        self._data = RunData([self._time(time)])
        self._parameters = {}
        with collective(space.comm):  # Constants may change before the next step
            self._parameters = {
                k: v if is_varying(v) else np.array(getattr(v, "value", v))
                for k, v in (parameters or {}).items()
            }

    def __len__(self) -> int:
        return len(self._data.x)

    def record(self, t: float, *, outputs: Mapping[str, float] | None = None) -> None:
        """Add the step to the time ``t`` that the physics' unknown and Constants now hold.

        It makes no difference whether the previous state has been updated yet.

        Raises:
            ValueError: If the unknown does not solve the form from the last step's state.
        """
        t = self._next(t)
        for start in self._last[:-1]:
            try:
                return self._append(
                    t, start, self._record(outputs, Previous(start, t - self._data.times[-1]))
                )
            except ValueError:
                continue
        start = self._last[-1]
        self._append(t, start, self._record(outputs, Previous(start, t - self._data.times[-1])))

    def add(
        self,
        t: float,
        u: Solution,
        flux: Flux,
        *,
        parameters: Mapping[str, float] | None = None,
        boundary: Mapping[str, FieldLike] | None = None,
        source: FieldLike | None = None,
        outputs: Mapping[str, float] | None = None,
        cell_order: str = "local",
    ) -> None:
        """Add the step that ends at the time ``t``. The arguments are those of `Dataset.add`.

        ``flux`` is the mean over the step. ``parameters`` overrides those of the run's start.
        """
        t = self._next(t)
        step = t - self._data.times[-1]
        given = self._parameters | dict(parameters or {})
        added = Added(u, flux, given, boundary, source, outputs, cell_order)
        start = self._last[-1]
        sample = self._read(added, Previous(start, step))
        bare = dataclasses.replace(sample, fields=[])  # the step may still be refused
        if len(self._last) > 1 and (form := self._admit(bare)) is not None and form.terms:
            # Even a truer model's step comes nearest to solving the form from its own start.
            starts = (Previous(each, step) for each in self._last[::-1])
            x = sample.conditions.numbers
            start = min(starts, key=lambda previous: form.misfit(sample.values, x, previous)).values
            sample = self._read(added, Previous(start, step))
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

    def _append(self, t: float, start: np.ndarray, sample: Sample) -> None:
        data = self._data
        runs = self._runs
        values = sample.u if sample.values is None else sample.values
        if total(self._space.comm, start.shape not in ((), values.shape)):
            raise ValueError(
                "This step's u has other components than the run's start. Start the run with a "
                "field like it, or with one number."
            )
        runs.check_source(sample)
        form = self._admit(sample)
        store = runs.store(form)
        if not start.ndim:
            start = start * (np.ones(len(values)) if form is None else form.balance.ones.sum(0))
        if not data.states:
            data.states.append(store.append(start))
            runs.runs.append(data)
        data.states.append(store.append(values))
        data.times.append(t)
        data.x.append(sample.conditions.numbers)
        data.totals.append(sample.totals)
        data.sources.append(
            sample.source + sample.conditions.numbers[-1] * self._space.complex.volume
        )
        data.outputs.append(list(sample.outputs.values()))
        data.snapshots.append(sample.snapshot)
        runs.steps = runs.steps + 1
        self._last = [values]
