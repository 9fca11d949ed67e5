"""What each command does. All are collective."""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_whitneygp.circuit import columns
from dolfinx_whitneygp.circuit.bands.model import quantile
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs.queries import Entry
from dolfinx_whitneygp.cli.facts import facts_of, listing
from dolfinx_whitneygp.files import container, pictures, tables
from dolfinx_whitneygp.inference.table import read_measured, settings
from dolfinx_whitneygp.parallel import collective, on_root
from dolfinx_whitneygp.stack import check_stack

if TYPE_CHECKING:
    from mpi4py import MPI

#: The arguments of `fit` that are flags. It holds their defaults and checks their values.
FIT_FLAGS = {
    "method": (str, "auto, or paper for the transformer, a kernel by edge and bilevel steps"),
    "seed": (int, "seeds the validation folds and the network"),
    "tolerance": (float, "the relative error that will do: the fastest circuit that meets it"),
    "partitions": (int, "size of the partition of unity"),
    "basis": (str, "auto, form, regression, hybrid or network"),
    "kernel": (str, "the flux law's kernel: linear, independent or shared"),
    "inputs": (str, "what an edge's current depends on: boundary, endpoint or gradient"),
    "flux_scale": (str, "auto, linear or log"),
    "optimizer": (str, "soap or shampoo"),
    "steps": (int, "steps of the network's warm-up"),
    "bilevel_steps": (int, "steps of the bilevel stage"),
    "device": (str, "cpu or cuda"),
}


def say(message: str) -> None:
    """Print to standard error."""
    print(f"whitneygp: {message}", file=sys.stderr, flush=True)


def _check_output(path: str, **others: str) -> None:
    """Raise unless ``path`` can be written and is none of the ``others``."""
    target = Path(os.path.realpath(path))
    for role, other in others.items():
        both = target.exists() and os.path.exists(other)
        if str(target) == os.path.realpath(other) or (both and target.samefile(other)):
            raise ValueError(f"{path} is also the {role} file. Give another path to write to.")
    if path.endswith(os.sep) or (os.path.exists(path or ".") and not target.is_file()):
        raise ValueError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"Cannot write {path}: it is read-only. Give another path.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise OSError(
            f"Cannot write {path}: {error.strerror}. Check that the folder exists and is writable."
        ) from error


def train(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    """Fit a model to the datasets, with a checkpoint."""
    checkpoint = args.output + ".checkpoint" if args.checkpoint is None else args.checkpoint

    def check() -> None:
        if len(args.datasets) == 1:  # of several, a damaged one is left out
            container.Reader(args.datasets[0], ["dataset"])
        for dataset in args.datasets:
            _check_output(args.output, dataset=dataset)
            _check_output(checkpoint, dataset=dataset, model=args.output)
        if os.path.exists(checkpoint) and not args.quiet:
            say(f"resuming from {checkpoint}")

    on_root(comm, check)
    with collective(comm):
        check_stack()
    from dolfinx_whitneygp.fine.dataset import Dataset
    from dolfinx_whitneygp.fitting import fit

    options = {name: value for name in FIT_FLAGS if (value := getattr(args, name)) is not None}
    data = Dataset.load(args.datasets if len(args.datasets) > 1 else args.datasets[0], comm)
    model = fit(data, checkpoint=checkpoint, progress=not args.quiet, **options)
    model.save(args.output)
    if args.checkpoint is None:
        on_root(comm, lambda: Path(checkpoint).unlink(missing_ok=True))
    if not args.quiet:
        print(f"Saved {args.output}", *listing(model.info), sep="\n")


def validate(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    """Print a model's report on a dataset."""

    def check() -> None:
        container.Reader(args.model, ["model"])
        if args.plot is not None:
            _check_output(args.plot, model=args.model, dataset=args.dataset)
            pictures.format_of(args.plot)

    on_root(comm, check)
    with collective(comm):
        check_stack()
    from dolfinx_whitneygp.fine.dataset import Dataset
    from dolfinx_whitneygp.model.surrogate import load

    data = Dataset.load(args.dataset, comm)
    report = load(args.model, data.space).validate(data)
    print(report, flush=True)
    if args.plot is not None:
        report.plot(args.plot)


def predict(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    """Answer a table of inputs."""
    _tabulate(args, comm, columns.predicted)


def simulate(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    """Step through a table of inputs."""
    _tabulate(args, comm, columns.simulated, _initial(args), args.time_unit)


def _initial(args: argparse.Namespace) -> float | str | list[float]:
    initial = args.initial or ["steady"]
    return initial if len(initial) > 1 else initial[0]


def infer(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    """Print the posterior that a table of measurements gives."""

    def job() -> None:
        from dolfinx_whitneygp.inference import posterior

        others = {"model": args.model, "measurements": args.measurements}
        for role, path in (("samples", args.output), ("plot", args.plot)):
            if path is not None:
                _check_output(path, **others)
                others[role] = path
        if args.plot is not None:
            pictures.format_of(args.plot)
        quantile(args.level)  # refuses a wrong level before the sampling
        circuit = Circuit.load(args.model)
        unknown = settings("--unknown", args.unknown, "LOW:HIGH")
        known = {k: value for k, (value,) in settings("--known", args.known, "VALUE").items()}
        noise = {k: value for k, (value,) in settings("--noise", args.noise, "STD").items()}
        if not unknown:
            raise ValueError(f"Pass --unknown NAME=LOW:HIGH for some of {list(circuit.ranges)}.")
        if both := [name for name in unknown if name in known]:
            raise ValueError(f"{both} are both --unknown and --known. Drop one of the flags.")
        is_run = bool(circuit.engine.equations.storage) and not args.steady
        flagged: dict[str, Entry] = {**unknown, **known}
        table = read_measured(
            circuit,
            args.measurements,
            flagged,
            noise,
            is_run=is_run,
            decimal=args.decimal,
            time_unit=args.time_unit,
        )
        if args.step is not None:
            table = table.with_steps(args.step)
        options = {k: value for k in ("seed", "steps") if (value := getattr(args, k)) is not None}
        found = posterior.infer(
            circuit,
            table.observations,
            **columns.arguments(circuit, table.inputs),
            times=table.times,
            initial=_initial(args),
            progress=not args.quiet,
            **options,
        )
        summary = {
            name: np.array([found.best[name], own.std(), *found.interval(name, args.level)])
            for name, own in found.samples.items()
        }
        labels = {columns.unused("row", summary): np.array(["best", "std", "low", "high"])}
        _write_table(None, labels | summary)
        if args.output is not None:
            _write_table(args.output, found.samples)
        if args.plot is not None:
            found.plot(args.plot)

    on_root(comm, job)


def _tabulate(
    args: argparse.Namespace,
    comm: MPI.Intracomm,
    answers: Callable[..., columns.ByHeading],
    *more: object,
) -> None:
    """Write the table of ``answers(circuit, inputs, level, decimal, *more)``, on rank 0."""

    def job() -> None:
        if args.output is not None:
            _check_output(args.output, model=args.model, input=args.inputs)
        table = answers(Circuit.load(args.model), args.inputs, args.level, args.decimal, *more)
        _write_table(args.output, table)

    on_root(comm, job)


def _write_table(path: str | None, table: columns.ByHeading) -> None:
    """Write CSV to a file, atomically, or without a path to standard output."""
    lines = tables.format_table(table)
    if path is None:
        return _to_stdout(lines)
    with container.atomic(path) as file:
        header = next(lines)  # Excel takes a file for UTF-8 only if it has a byte-order mark
        file.write(header.encode("utf-8" if header.isascii() else "utf-8-sig"))
        file.writelines(line.encode() for line in lines)


def export(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    """Write the circuit for another simulator."""

    def job() -> None:
        _check_output(args.output, model=args.model)
        if args.output.lower().endswith(".c"):
            _check_output(args.output[:-1] + "h", model=args.model)
        Circuit.load(args.model).export(args.output, platforms=args.platforms)

    on_root(comm, job)


def _to_stdout(lines: Iterator[str]) -> None:
    try:
        sys.stdout.writelines(lines)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def info(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    """Describe a file."""

    def job() -> None:
        file = container.Reader(args.file)
        facts = {"kind": file.kind, "format version": file.version}
        facts["size"] = f"{os.path.getsize(args.file):,} bytes"
        with file.parsing():
            facts |= facts_of(file)
        _to_stdout(f"{line}\n" for line in listing(facts))

    on_root(comm, job)
