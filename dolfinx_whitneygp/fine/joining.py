"""One dataset from the files of many jobs. They are read in turn, on the first's space."""

from __future__ import annotations

import copy
import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, TypeVar

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.errors import MAX_SAMPLES, MAX_STEPS, DamagedFileError, FileFormatError, warn
from dolfinx_whitneygp.files.container import PathLike, Reader
from dolfinx_whitneygp.fine.agreement import Solves, difference, names_of
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions
from dolfinx_whitneygp.fine.physics.snapshots import kept
from dolfinx_whitneygp.fine.repeats import Seen, Signer, are_same
from dolfinx_whitneygp.fine.runs import RunData, Runs, StepData
from dolfinx_whitneygp.fine.sample import Sample
from dolfinx_whitneygp.fine.shapes import Shape, Shapes, check_uniform, layout, refusal, with_layout
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective, total

_MOST_NAMED = 10  # files in one message

SomeSolves = TypeVar("SomeSolves", bound=Solves)


def joined(
    paths: Sequence[PathLike],
    comm: MPI.Intracomm,
    read: Callable[[PathLike, FineSpace | None], SomeSolves],
) -> SomeSolves:
    """The solves and runs of some files, in their order, each once. Collective.

    ``read`` gives one file's dataset, on a space or else on its own.
    """
    with collective(comm):
        if not paths:
            raise ValueError("The list of files is empty. Check the folder and the pattern.")
        if missing := [os.fspath(path) for path in paths if not os.path.isfile(path)]:
            raise FileNotFoundError(
                f"There is no file {', '.join(missing[:_MOST_NAMED])} ({len(missing)} of "
                f"{len(paths)} are missing). Run those jobs again, or list only what is there."
            )
        is_shaped = any(map(_has_shapes, paths))
    empty = None
    union: _Union[SomeSolves] | None = None
    for path in paths:
        # Of a job on many meshes, the first solve's file has just that one.
        space = union.data.space if union and (not is_shaped or _has_shapes(path)) else None
        try:
            with _naming(path):
                data = read(path, space)
                if is_shaped and not data.shaped and len(data):
                    _give_shapes(data, union.data if union else data)
        except DamagedFileError as error:
            warn(f"Left out: {error}")
            continue
        if len(data):
            union = union or _Union(data, path)
            union.add(data, path)
        else:
            empty = data
    if union is not None:
        return union.data
    if empty is None:
        raise FileFormatError(
            f"All {len(paths)} files are damaged, from {paths[0]} on. Run their jobs again."
        )
    return empty


def _has_shapes(path: PathLike) -> bool:
    try:
        return Reader(path, ["dataset"]).has("shapes")
    except DamagedFileError:
        return False


def _give_shapes(data: Solves, like: Solves) -> None:
    """Make solves on one mesh into solves on meshes of their own."""
    if data.form is not None or data.runs.steps:
        raise refusal("physics, a system or runs in time")
    with_layout(data.space, layout(like.space), "first file")
    for sample in data.samples:
        check_uniform(sample.conditions)
    Shapes(data.space).adopt(data.samples)


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if os.fspath(path) in str(error):
            raise
        raise ValueError(f"{path}: {error}") from None


class _Union(Generic[SomeSolves]):
    """A dataset of the first file's problem, which starts empty. All calls are collective."""

    def __init__(self, first: SomeSolves, path: PathLike) -> None:
        self.data = data = copy.copy(first)
        self._path = path
        self._sign = Signer(data.space.comm)
        self._solves = Seen()
        self._files: list[PathLike] = []  # that of each solve
        self._starts = Seen()
        self._runs: list[np.ndarray] = []  # the signature of each one's start and steps
        data.samples = []
        data.runs = Runs(data.space)
        data.snapshots = []

    def add(self, other: Solves, path: PathLike) -> None:
        """Take what is new in another dataset."""
        data = self.data
        if what := difference(data, other):
            raise ValueError(
                f"{path} does not fit {self._path}: {what}. Leave one out, or run its job again "
                "with the same script."
            )
        if data.form is not None and other.form is not None:
            unknown = data.form.facts.orientation == 0
            data.form.facts.orientation[unknown] = other.form.facts.orientation[unknown]
        file = _Reordered(other, data)
        rivals = [self._add_solve(sample, path) for sample in file.samples()]
        if rival := next(filter(None, rivals), None):
            warn(
                f"{path} and {rival} have solves with the same inputs and other solutions. All are "
                "kept. If that is not noise, one job ran another script: leave its file out."
            )
        for run in other.runs.runs:
            self._add_run(file, run)
        if len(data.samples) > MAX_SAMPLES or data.runs.steps > MAX_STEPS:
            raise ValueError(
                f"With {path} there are more than {MAX_SAMPLES:,} solves or {MAX_STEPS:,} steps, "
                "which a dataset holds at most. List fewer files."
            )

    def _add_solve(self, sample: Sample, path: PathLike) -> PathLike | None:
        """Take a solve if it is new. Give any other file with its inputs and another solution."""
        data = self.data
        solution = sample.u if sample.values is None else sample.values
        if (shape := sample.shape) is not None:  # whose cells are in the order of their writer
            moments = [shape.volumes @ solution, shape.volumes @ solution**2]
            solution = total(data.space.comm, moments)
        given = sample.conditions
        locations = [*data.entries, SOURCE]
        profiles = [given.profiles.get(location, np.zeros(0)) for location in locations]
        means = range(len(data.parameters), len(given.numbers))
        signature = self._sign(solution, given.numbers, [*profiles, *sample.fields], means)
        alike = self._solves.with_inputs_of(signature)
        if any(are_same(signature, self._solves.signatures[index]) for index in alike):
            return None
        self._solves.add(signature)
        self._files.append(path)
        sample.snapshot = kept(data.snapshots, data.form, sample.fields)
        sample.fields = []
        data.samples.append(sample)
        return next((self._files[index] for index in alike if self._files[index] != path), None)

    def _add_run(self, file: _Reordered, run: RunData) -> None:
        """Take a run, or the steps by which it is longer than a known one.

        A job that was killed and started again may have left just the first steps of a run.
        """
        data = self.data
        lengths = np.diff(run.times)
        start = file.start(run)
        signatures = np.array(
            [
                self._sign(np.append(start, step.values), np.append(step.x, length), fields)
                for length, (step, fields) in zip(lengths, file.steps(run))
            ]
        )
        for index in self._starts.with_inputs_of(signatures[0]):
            known = self._runs[index]
            if are_same(signatures[: len(known)], known[: len(signatures)]):
                own = data.runs.runs[index]
                self._runs[index] = max(known, signatures, key=len)
                break
        else:
            own = data.runs.begin(RunData([run.times[0]]), start, data.form)
            self._starts.add(signatures[0])
            self._runs.append(signatures)
        delay = own.times[0] - run.times[0]
        for step, fields in file.steps(run, len(own.x)):
            snapshot = kept(data.snapshots, data.form, fields)
            moved = step._replace(time=step.time + delay, snapshot=snapshot)
            data.runs.extend(own, moved, data.form)


class _Reordered:
    """A file's solves, with their inputs, ports and outputs in the order of another dataset."""

    def __init__(self, data: Solves, like: Solves) -> None:
        self._data = data
        names = names_of(data)
        ports = list(data.space.ports)
        self._inputs = [names.index(name) for name in names_of(like)]
        self._ports = [ports.index(name) for name in like.space.ports]
        self._outputs = [data.outputs.index(name) for name in like.outputs]
        self._output_names = like.outputs
        self._fields = [snapshots.reader() for snapshots in data.snapshots]
        runs = data.runs
        self._states = runs.fields.reader() if runs.fields else None
        self._histories = runs.histories.reader() if runs.histories else None

    def samples(self) -> Iterator[Sample]:
        """Each with its `Sample.fields`. They are copies, so that the file's arrays can go."""
        shapes: dict[Shape, Shape] = {}
        for sample in self._data.samples:
            if sample.shape is not None and sample.shape not in shapes:
                shapes[sample.shape] = sample.shape.renumbered(np.argsort(self._ports).tolist())
            given = sample.conditions
            yield dataclasses.replace(
                sample,
                conditions=Conditions(given.numbers[self._inputs], copy.deepcopy(given.profiles)),
                u=sample.u.copy(),
                facets=copy.copy(sample.facets),
                totals=self._totals(sample.totals),
                outputs={name: sample.outputs[name] for name in self._output_names},
                values=copy.copy(sample.values),
                shape=sample.shape and shapes[sample.shape],
                fields=[field(sample.snapshot) for field in self._fields],
            )

    def start(self, run: RunData) -> np.ndarray:
        """A run's first field."""
        assert self._states is not None
        return self._states(run.states[0])

    def steps(self, run: RunData, first: int = 0) -> Iterator[tuple[StepData, list[np.ndarray]]]:
        """Each from the ``first`` on, with its inputs that are fields."""
        assert self._states is not None
        for i in range(first, len(run.x)):
            step = StepData(
                time=run.times[i + 1],
                values=self._states(run.states[i + 1]),
                x=run.x[i][self._inputs],
                totals=self._totals(run.totals[i]),
                source=run.sources[i],
                outputs=[run.outputs[i][place] for place in self._outputs],
                snapshot=-1,
                history=self._histories(run.histories[i]) if self._histories else np.zeros(0),
            )
            yield step, [field(run.snapshots[i]) for field in self._fields]

    def _totals(self, totals: np.ndarray) -> np.ndarray:
        return totals.reshape(len(self._ports), -1)[self._ports].ravel() if self._ports else totals
