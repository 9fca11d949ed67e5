"""Small collective helpers. They take an mpi4py communicator and import no MPI themselves."""

from __future__ import annotations

import gc
import pickle
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.threads import allowed_threads, own_cores

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
Item = TypeVar("Item")


@contextmanager
def collective(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank an error that the block raises on any. Collective.

    The block itself must not communicate: a rank that has failed would not take part.
    """
    try:
        yield
    except Exception as error:
        if comm.size > 1:
            # Ranks that did not fail have dropped the block's locals. See `collecting`.
            traceback.clear_frames(error.__traceback__)
            comm.allreduce(True)
            comm.allgather(_portable(error))
        raise
    if comm.size > 1 and comm.allreduce(False):
        # The error is not named: a local would tie it and the caller's frame into a cycle.
        raise next(error for error in comm.allgather(None) if error is not None)


@contextmanager
def collecting(comm: MPI.Intracomm) -> Iterator[None]:
    """Free cyclic garbage on all ranks before and after a block that differs by rank. Collective.

    DOLFINx's solvers communicate when they are freed, so all ranks must free one at the same call.
    Without this, the block could trigger the collection of a dropped solver on one rank. Or it
    could leave a cycle, as matplotlib's parser and torch's import do, that holds its caller's
    frame and the solvers there. The block's errors must reach all ranks.
    """
    if comm.size > 1:
        gc.collect()
    try:
        yield
    finally:
        if comm.size > 1:
            gc.collect()


def _portable(error: Exception) -> Exception:
    """The error, or a plain stand-in if it would not survive being sent to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Intracomm, job: Callable[[], T]) -> T:
    """Run ``job`` on rank 0 and give its (small) result, or its error, to all. Collective."""
    result = None
    with collective(comm):
        if comm.rank == 0:
            result = job()
    return comm.bcast(result)


def shared_map(comm: MPI.Intracomm, job: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """``[job(i) for i in items]`` with the items dealt out to the ranks. Collective."""
    with collective(comm):
        mine = [job(item) for item in items[comm.rank :: comm.size]]
    parts = comm.allgather(mine)
    return [parts[i % comm.size][i // comm.size] for i in range(len(items))]


def total(comm: MPI.Intracomm, array: ArrayLike) -> np.ndarray:
    """Sum of a small array over the ranks. Collective."""
    mine = np.array(array, dtype=np.float64, order="C")
    result = np.empty_like(mine)
    comm.Allreduce(mine, result)
    return result


def extent(comm: MPI.Intracomm, array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimum and maximum over the last axis, which is sharded and may be empty. Collective."""
    parts = comm.allgather((array.min(-1, initial=np.inf), array.max(-1, initial=-np.inf)))
    return np.min([p[0] for p in parts], axis=0), np.max([p[1] for p in parts], axis=0)


def thread_share(comm: MPI.Intracomm) -> int:
    """Threads for this rank: its cores, shared with the node's other ranks on them. Collective.

    ``OMP_NUM_THREADS`` is an upper limit.
    """
    from mpi4py import MPI

    cores = own_cores()
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    rivals = sum(bool(cores & theirs) for theirs in node.allgather(cores))
    node.Free()
    return allowed_threads(rivals)
