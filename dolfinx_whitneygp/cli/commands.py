"""The ``whitneygp`` command. MPI, DOLFINx and torch are imported only where they are needed."""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TextIO, cast

import numpy as np

from dolfinx_whitneygp import __version__
from dolfinx_whitneygp.circuit import columns
from dolfinx_whitneygp.circuit.compiled import Circuit, read_circuit
from dolfinx_whitneygp.circuit.inputs import input_names
from dolfinx_whitneygp.errors import ExtrapolationWarning
from dolfinx_whitneygp.files import container, tables, times
from dolfinx_whitneygp.parallel import collective, on_root
from dolfinx_whitneygp.stack import check_stack

if TYPE_CHECKING:
    from mpi4py import MPI

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK")
_PATIENCE = 30.0  # seconds that a failed rank waits for the others before it aborts the job
#: The arguments of `fit` that are flags. It holds their defaults and checks their values.
_FIT_FLAGS = {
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


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Collective over all ranks.

    Args:
        argv: The arguments; by default the process's.

    Returns:
        The exit status: 0, 1 after an error, 2 for wrong usage, or 130 after an interrupt.
    """
    with _utf8(sys.stdout), _utf8(sys.stderr):
        return _main(list(sys.argv[1:] if argv is None else argv))


@contextlib.contextmanager
def _utf8(stream: TextIO) -> Iterator[None]:
    """Have a stream write UTF-8, whatever the locale, and then put it back as it was."""
    if not isinstance(stream, io.TextIOWrapper):
        yield
        return
    encoding = stream.encoding
    errors = stream.errors
    stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # this flushes, and the reader may have gone
            stream.reconfigure(encoding=encoding, errors=errors)


def _main(argv: list[str]) -> int:
    comm = cast("MPI.Intracomm", container.Alone())
    ranks = [os.environ[name] for name in _RANK_VARIABLES if name in os.environ]
    if ranks or argv[:1] in (["train"], ["validate"]) or sys.modules.get("mpi4py.MPI"):
        try:
            from mpi4py import MPI

            comm = MPI.COMM_WORLD
        except ImportError:
            if ranks and ranks[0] != "0":
                return 0  # the first rank does the work, or says what is missing
    with _one_voice(comm):
        try:
            args = _parser().parse_args(argv)
        except SystemExit as stop:
            return int(stop.code or 0)
    try:
        message = _run(args, comm)
    except KeyboardInterrupt:
        return 130
    if message and comm.rank == 0:
        _say(f"error: {message}")
    return int(bool(message))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="whitneygp",
        description="Train and use conservative surrogates with error bands.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"whitneygp {__version__}")
    commands = parser.add_subparsers(required=True, dest="command")

    def command(
        job: Callable[[argparse.Namespace, MPI.Intracomm], None], summary: str, **files: str
    ) -> Callable[..., argparse.Action]:
        name = job.__name__.lstrip("_")
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(job=job)
        for file, about in files.items():
            sub.add_argument(file, metavar=file.upper(), help=about)
        return sub.add_argument

    add = command(_train, "train a model on a dataset", dataset="a file from Dataset.save")
    add("-o", "--output", required=True, metavar="MODEL", help="the model file to write")
    for name, (kind, about) in _FIT_FLAGS.items():
        add(f"--{name.replace('_', '-')}", type=kind, help=about)
    add("--checkpoint", metavar="PATH", help="keep progress here, not in MODEL.checkpoint")
    add("--quiet", action="store_true", help="print only warnings and errors")

    model = "a model or circuit file"
    inputs = "a CSV file with a column for each input"
    predict = command(
        _predict, "write fluxes with bands for a table of inputs", model=model, inputs=inputs
    )
    simulate = command(
        _simulate,
        "step a model in time through a table of inputs",
        model=model,
        inputs=f"{inputs}, and one called time; its first row is the start",
    )
    for add in (predict, simulate):
        add("-o", "--output", metavar="OUT", help="the CSV file to write, not standard output")
        add("--level", type=float, default=0.95, help="probability of the bands (%(default)s)")
        add("--decimal", choices=("point", "comma"), help="the decimal mark, if it is ambiguous")
    about = "the uniform value at the start, one for each component; by default the steady state"
    simulate("--initial", type=float, nargs="+", metavar="VALUE", help=about)
    about = "the unit of the model's time, to which units and dates are converted; s by default"
    simulate("--time-unit", choices=times.UNITS, help=about)

    add = command(
        _validate,
        "compare a model with solves that it did not see",
        model="a model file",
        dataset="solves on the model's mesh",
    )
    add("--plot", metavar="FILE", help="an image file to draw the report in")

    output = "the file to write: NAME.c, NAME.cir or NAME.fmu"
    command(_export, "write the circuit for other simulators", model=model, output=output)
    command(_info, "describe a file", file="a model, circuit, dataset or checkpoint")
    return parser


@contextlib.contextmanager
def _one_voice(comm: MPI.Intracomm) -> Iterator[None]:
    """Drop what ranks other than 0 print."""
    with contextlib.ExitStack() as stack:
        if comm.rank > 0:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        yield


def _say(message: str) -> None:
    print(f"whitneygp: {message}", file=sys.stderr, flush=True)


def _run(args: argparse.Namespace, comm: MPI.Intracomm) -> str:
    """Run the command, and return the first rank's error message, or "", on all. Collective."""
    message = ""
    watch = comm.Dup() if comm.size > 1 else None  # apart from the command's own messages
    try:
        with _one_voice(comm), warnings.catch_warnings():
            warnings.simplefilter("default", ExtrapolationWarning)
            warnings.showwarning = lambda text, *_, **__: _say(f"warning: {text}")
            args.job(args, comm)
    except (OSError, ValueError, RuntimeError, ImportError) as error:
        message = getattr(error, "strerror", None) or str(error) or repr(error)
        if filename := getattr(error, "filename", None):
            message = f"{filename}: {message}"
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
    if watch is None:
        return message
    # A rank that fails alone, out of memory say, leaves the others waiting for it for ever.
    arrived = watch.Ibarrier()
    deadline = time.monotonic() + _PATIENCE
    while not arrived.Test():
        if message and time.monotonic() > deadline:
            _say(f"error on rank {comm.rank}: {message}")
            comm.Abort(1)
        time.sleep(0.005)
    messages = watch.allgather(message)
    watch.Free()
    return next(filter(None, messages), "")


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


def _train(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    checkpoint = args.output + ".checkpoint" if args.checkpoint is None else args.checkpoint

    def check() -> None:
        container.Reader(args.dataset, ["dataset"])
        _check_output(args.output, dataset=args.dataset)
        _check_output(checkpoint, dataset=args.dataset, model=args.output)
        if os.path.exists(checkpoint) and not args.quiet:
            _say(f"resuming from {checkpoint}")

    on_root(comm, check)
    with collective(comm):
        check_stack()
    from dolfinx_whitneygp.fine.dataset import Dataset
    from dolfinx_whitneygp.fitting import fit

    options = {name: value for name in _FIT_FLAGS if (value := getattr(args, name)) is not None}
    data = Dataset.load(args.dataset, comm)
    model = fit(data, checkpoint=checkpoint, progress=not args.quiet, **options)
    model.save(args.output)
    if args.checkpoint is None:
        on_root(comm, lambda: Path(checkpoint).unlink(missing_ok=True))
    if not args.quiet:
        print(f"Saved {args.output}", *_listing(model.info), sep="\n")


def _validate(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    def check() -> None:
        container.Reader(args.model, ["model"])
        if args.plot is not None:
            _check_output(args.plot, model=args.model, dataset=args.dataset)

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


def _predict(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    _tabulate(args, comm, columns.predicted)


def _simulate(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    initial = args.initial or ["steady"]
    start = initial if initial[1:] else initial[0]
    _tabulate(args, comm, columns.simulated, start, args.time_unit)


def _tabulate(
    args: argparse.Namespace,
    comm: MPI.Intracomm,
    answers: Callable[..., columns.Columns],
    *more: object,
) -> None:
    def job() -> None:
        if args.output is not None:
            _check_output(args.output, model=args.model, input=args.inputs)
        lines = tables.format_table(
            answers(Circuit.load(args.model), args.inputs, args.level, args.decimal, *more)
        )
        if args.output is None:
            return _to_stdout(lines)
        with container.atomic(args.output) as file:
            header = next(lines)  # Excel takes a file for UTF-8 only if it has a byte-order mark
            file.write(header.encode("utf-8" if header.isascii() else "utf-8-sig"))
            file.writelines(line.encode() for line in lines)

    on_root(comm, job)


def _export(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    def job() -> None:
        _check_output(args.output, model=args.model)
        if args.output.lower().endswith(".c"):
            _check_output(args.output[:-1] + "h", model=args.model)
        Circuit.load(args.model).export(args.output)

    on_root(comm, job)


def _to_stdout(lines: Iterator[str]) -> None:
    try:
        sys.stdout.writelines(lines)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _info(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    def job() -> None:
        file = container.Reader(args.file)
        facts = {"kind": file.kind, "format version": file.version}
        facts["size"] = f"{os.path.getsize(args.file):,} bytes"
        with file.parsing():
            facts |= _facts(file)
        _to_stdout(f"{line}\n" for line in _listing(facts))

    on_root(comm, job)


def _facts(file: container.Reader) -> dict[str, object]:
    """What a file holds, from its small arrays only."""
    if file.kind == "checkpoint":
        tree = file.tree()
        stages = {name: _progress(stage) for name, stage in tree["stages"].items()}
        options = {name: value for name, value in tree["options"].items() if value is not None}
        return {"samples": len(tree["summary"]), "options": options, "stages": stages or "none"}
    facts: dict[str, object] = {}
    if file.kind != "circuit":
        space = file.tree(key="space")
        facts["cells"] = f"{file.shape('cells')[0]:,} ({space['cell']})"
        if file.kind == "model" and file.has("shapes"):  # whose records need torch
            facts["cells"] = "any, of a family of shapes"
        elif (shapes := file.tree(key="shapes")) is not None:
            facts["cells"] = f"on {len(shapes['elements']):,} meshes"
    if file.kind == "dataset":
        ports = {name: kind for name, (kind, _) in space["ports"].items()}
        entries = [name for name, kind in ports.items() if kind != "outflow"]
        numbers = file.tree(key="numbers")
        runs = (file.tree(key="runs") or {}).get("runs", [])
        facts["samples"] = len(numbers)
        outputs = list(file.tree(key="outputs") or ())
        if runs:
            facts["runs"] = f"{len(runs)}, of {sum(len(run['x']) for run in runs):,} steps in all"
            numbers = np.vstack([*numbers, *(run["x"] for run in runs)])
        if file.shape("form.cells")[0]:
            has_terms = file.shape("term.0")[0]
            facts["physics"] = "stored with the solves" if has_terms else "their unknown alone"
            entries = file.tree(key="entries")
        names = input_names(file.tree(key="parameters"), entries)
        ranges = {name: (column.min(), column.max()) for name, column in zip(names, numbers.T)}
        worst = file.tree(key="imbalance")
        facts["imbalance"] = "not recorded in this version" if worst is None else worst
    else:
        circuit = read_circuit(file)
        ports = circuit.ports
        ranges = circuit.ranges
        outputs = circuit.outputs
        facts["circuit"] = circuit.engine.size
    facts["ports"] = ports
    if outputs:
        facts["outputs"] = ", ".join(outputs)
    facts["inputs"] = {
        name: f"always {low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
        for name, (low, high) in ranges.items()
    }
    if file.kind == "model":
        info = file.tree(key="info")
        facts["training"] = {name: info[name] for name in info if name != "size"}  # the circuit's
    return facts


def _progress(stage: object) -> str:
    """Of a checkpoint's stage: the steps of one that is a result and its losses."""
    if isinstance(stage, list | tuple) and len(stage) == 2:
        return f"{len(stage[1]):,} steps"
    return "done"


def _listing(facts: dict[str, object], indent: str = "") -> Iterator[str]:
    for name, value in facts.items():
        if isinstance(value, dict):
            yield f"{indent}{name}:"
            yield from _listing(value, indent + "  ")
        else:
            yield f"{indent}{name}: {format(value, '.3g') if isinstance(value, float) else value}"
