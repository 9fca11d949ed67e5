"""Runs a command on any number of ranks. Rank 0 alone prints, and all have one exit status."""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TextIO, cast

from dolfinx_whitneygp.cli.arguments import parser
from dolfinx_whitneygp.cli.commands import say
from dolfinx_whitneygp.errors import ExtrapolationWarning
from dolfinx_whitneygp.files import container

if TYPE_CHECKING:
    from mpi4py import MPI

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK")
_PATIENCE = 30.0  # seconds that a failed rank waits for the others before it aborts the job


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
    # MPI is started only under a launcher, for commands that need DOLFINx, or if it runs already.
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
            args = parser().parse_args(argv)
        except SystemExit as stop:
            return int(stop.code or 0)
    try:
        message = _run(args, comm)
    except KeyboardInterrupt:
        return 130
    if message and comm.rank == 0:
        say(f"error: {message}")
    return int(bool(message))


@contextlib.contextmanager
def _one_voice(comm: MPI.Intracomm) -> Iterator[None]:
    """Drop what ranks other than 0 print."""
    with contextlib.ExitStack() as stack:
        if comm.rank > 0:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        yield


def _run(args: argparse.Namespace, comm: MPI.Intracomm) -> str:
    """Run the command, and return the first rank's error message, or "", on all. Collective."""
    message = ""
    watch = comm.Dup() if comm.size > 1 else None  # apart from the command's own messages
    try:
        with _one_voice(comm), warnings.catch_warnings():
            warnings.simplefilter("default", ExtrapolationWarning)
            warnings.showwarning = lambda text, *_, **__: say(f"warning: {text}")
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
            say(f"error on rank {comm.rank}: {message}")
            comm.Abort(1)
        time.sleep(0.005)
    messages = watch.allgather(message)
    watch.Free()
    return next(filter(None, messages), "")
