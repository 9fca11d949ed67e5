"""Small collective helpers. They take an mpi4py communicator and import no MPI themselves."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


@contextmanager
def collective(comm: Any) -> Iterator[None]:
    """Raise on every rank an error that the block raises on any. Collective.

    The block itself must not communicate: a rank that has failed would not take part.
    """
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    if comm.size > 1 and comm.allreduce(error is not None):
        first = next(e for e in comm.allgather(_portable(error)) if e is not None)
        error = error or first
    if error is not None:
        raise error


def _portable(error: Exception | None) -> Exception | None:
    """The error, or a plain stand-in if it would not survive being sent to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))  # type: ignore[no-any-return]
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: Any, job: Callable[[], T]) -> T:
    """Run ``job`` on rank 0 and give its (small) result, or its error, to all. Collective."""
    result = None
    with collective(comm):
        if comm.rank == 0:
            result = job()
    return comm.bcast(result)


def shared_map(comm: Any, job: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """``[job(i) for i in items]`` with the items dealt out to the ranks. Collective."""
    with collective(comm):
        mine = [job(item) for item in items[comm.rank :: comm.size]]
    parts = comm.allgather(mine)
    return [parts[i % comm.size][i // comm.size] for i in range(len(items))]


def total(comm: Any, array: Any) -> np.ndarray:
    """Sum of a small array over the ranks. Collective."""
    mine = np.array(array, dtype=np.float64, order="C")
    result = np.empty_like(mine)
    comm.Allreduce(mine, result)
    return result


def extent(comm: Any, array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimum and maximum over the last axis, which is sharded and may be empty. Collective."""
    parts = comm.allgather((array.min(-1, initial=np.inf), array.max(-1, initial=-np.inf)))
    return np.min([p[0] for p in parts], axis=0), np.max([p[1] for p in parts], axis=0)


def thread_share(comm: Any) -> int:
    """Threads for this rank: its cores, shared with the node's other ranks on them. Collective.

    ``OMP_NUM_THREADS`` is an upper limit.
    """
    from mpi4py import MPI

    cores = (
        os.sched_getaffinity(0)
        if hasattr(os, "sched_getaffinity")
        else set(range(os.cpu_count() or 1))
    )
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    rivals = sum(bool(cores & theirs) for theirs in node.allgather(cores))
    node.Free()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(len(cores) // rivals, int(limit) if limit.isdigit() else len(cores)))
